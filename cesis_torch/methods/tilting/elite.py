"""The runs that the next proposal is fitted to, and their weights (the cross-entropy method)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cesis_torch.methods.tilting.history import History

ELITE_SHARE = 0.12  # Of a round. The method's usual tenth, and a little for its defensive runs.
LEAST_EFFECTIVE_SIZE = 80  # Weights are tempered up to it, so that a fit has something to go on.
FADING = 0.8  # A round's say, against the next: truncation ties it to a poorer proposal.
MOST_DRAWS = 100_000


class Elite(NamedTuple):
    """``weights`` sum to their effective sample size. ``level`` is None once failures suffice."""

    runs: History
    weights: np.ndarray
    level: float | None


def effective_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / max(weights @ weights, 1e-300))


def choose_elite(history: History, level: float) -> Elite | None:
    """None while no run stands out from the others."""
    severity = history.severity
    wanted = max(8, round(ELITE_SHARE * (history.round == history.round[-1]).sum()))
    cut = np.sort(severity)[-min(wanted, len(severity))]
    chosen, reached = severity > level, None
    if 2 * chosen.sum() < wanted and not chosen.all():
        above = severity > cut
        tied = 4 * above.sum() < wanted and cut > severity.min()
        wider = severity >= cut if tied else above
        if wider.sum() > chosen.sum():
            chosen, reached = wider, float(severity[wider].min())
    rows = np.flatnonzero(chosen & (history.log_weights > -math.inf))
    if not len(rows):
        return None
    runs = history.of(rows[-max(200, int(MOST_DRAWS / history.draws)) :])
    for power in 0.8 ** np.arange(30):
        weights = _pooled(power * runs.log_weights, history.round[-1] - runs.round)
        if effective_size(weights) >= min(LEAST_EFFECTIVE_SIZE, 0.4 * len(runs)):
            break
    return Elite(runs, weights * effective_size(weights) / weights.sum(), reached)


def _pooled(log_weights: np.ndarray, age: np.ndarray) -> np.ndarray:
    """Each round counts by its effective size, with no run above ``1 / sqrt(n)`` of it."""
    weights = np.zeros(len(age))
    for value in np.unique(age):
        own = log_weights[age == value]
        ranked = np.sort(own)[::-1]
        rests = np.logaddexp.accumulate(ranked[::-1])[::-1]
        room = math.sqrt(len(own)) - np.arange(len(own))
        caps = rests[room > 0] - np.log(room[room > 0])
        cap = caps[np.argmax(caps >= ranked[: len(caps)] - 1e-9)]
        capped = np.exp(np.minimum(own, cap) - min(cap, ranked[0]))
        weights[age == value] = FADING**value * capped * effective_size(capped) / capped.sum()
    return weights
