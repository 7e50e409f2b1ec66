"""Given data, ``P = E[L g] / E[L]``: self-normalised importance sampling.

A run's log-likelihood is in its ``log_ratios``. Once the weights are divided by their total, every
answer reads them as it would any others. The ratio is consistent, with a bias of the order of its
squared coefficient of variation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from cesis_torch.estimation import estimator
from cesis_torch.estimation.records import Event, Round

LARGEST_LOG_WEIGHT = 300.0  # Only a round that does not count can pass it. Its square is finite.


def log_evidence(rounds: Sequence[Round]) -> float:
    """The log of the pooled estimate of ``E[L]``."""
    return float(torch.cat(estimator.pooled_log_weights(rounds)).logsumexp(0))


def normalised(rounds: Sequence[Round], event: Event) -> tuple[Round, ...]:
    """The rounds with pooled weights that sum to 1, if the event is conditioned on data."""
    if not (event.conditioned and rounds) or (total := log_evidence(rounds)) == -math.inf:
        return tuple(rounds)

    def divided(r: Round) -> Round:
        excess = (r.log_weights - total - LARGEST_LOG_WEIGHT).clamp(min=0)
        log_weights = r.plan.log_weights - total - excess
        return replace(r, plan=replace(r.plan, log_weights=log_weights, normalised=True))

    return tuple(map(divided, rounds))
