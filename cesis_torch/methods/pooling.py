"""The pooling weight of a round, for every method that one study may switch between."""

from __future__ import annotations

import math

from cesis_torch.methods.base import Context

HALF_LEARNT = 1000  # A run of a study of B runs is worth about (B / (B + this))² of a late one.


def pooling_weight(context: Context, runs: int, efficiency: float) -> float:
    """``W e n / (e n + later runs)``: the inverse-variance share of the weight ``W`` that is left.

    Here ``n`` is ``runs`` and ``e`` their ``efficiency``. The last round takes all of ``W``, so the
    weights have a sum that only the budgets decide, and each is fixed before its own outputs. That
    makes the pooled estimate unbiased.
    """
    context = context.whole or context
    left = max(_total_weight(context) - math.fsum(r.plan.credit for r in context.rounds), 1e-9)
    later = context.remaining - runs
    return left * efficiency * runs / (efficiency * runs + later) if later else left


def _total_weight(context: Context) -> float:
    """The budget; or more if the study once finished, and its method had less to learn from."""
    weight, spent = 0.0, 0
    for r in context.rounds if context.learns else ():
        weight, spent = weight + r.plan.credit, spent + len(r)
        if weight > spent * (1 - 1e-9):  # Only a last round brings the weights up to the runs.
            whole = context.budget + sum(r.reruns for r in context.rounds)
            gain = whole / (whole + HALF_LEARNT) * (weight + HALF_LEARNT) / weight
            return context.budget * max(gain, 1.0) ** 2
    return context.budget
