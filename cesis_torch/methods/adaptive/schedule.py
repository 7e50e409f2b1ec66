"""How large each round is, and how much it counts."""

from __future__ import annotations

import math

from cesis_torch.methods.adaptive.thinning import REPLICATES
from cesis_torch.methods.base import Context, largest_round


def round_size(context: Context) -> int:
    """A small first round, then growth: early runs mostly teach, and later ones mostly measure."""
    dimension, budget = context.inputs.dimension, context.budget
    first = min(max(0.035 * budget, min(budget / 5, 128)), 512)
    first = max(first, min(dimension, budget / 12))
    spent = budget - context.remaining
    growth = 0.5 if spent < 15_000 else 1.0
    size = min(max(first, growth * spent), 2 * largest_round(dimension))
    size = REPLICATES * max(1, round(size / REPLICATES))
    return context.remaining if context.remaining < 1.5 * size else size


def credit(context: Context, runs: int, efficiency: float) -> float:
    """Give a round its share of the credit that is left; the last round takes all of it.

    ``efficiency`` is what a run is expected to be worth now, against one in a later round. The
    credits of a finished study sum to its budget whatever the outputs were, so it is unbiased.
    """
    left = context.budget - math.fsum(r.plan.credit for r in context.rounds)
    later = context.remaining - runs
    return left * efficiency * runs / (efficiency * runs + later) if later else left
