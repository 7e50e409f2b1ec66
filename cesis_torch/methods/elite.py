"""The runs that the next proposal is fitted to, and their weights (the cross-entropy method)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

ELITE_SHARE = 0.12  # Of a round. The method's usual tenth, and a little for its defensive runs.
LEAST_EFFECTIVE_SIZE = 80  # Weights are tempered up to it, so that a fit has something to go on.
FADING = 0.8  # A round's weight, against the next: truncation ties it to a poorer proposal.
NEAR = 2.5  # In log weight. Weights that lie so close are comparable.


class Scores(NamedTuple):
    """For each run: its severity, log weight and round, and whether a fit led to it."""

    severity: np.ndarray
    log_weights: np.ndarray
    round: np.ndarray
    is_guided: np.ndarray


def effective_size(weights: np.ndarray) -> float:
    """The effective sample size, ``(Σ w)² / Σ w²``."""
    return float(weights.sum() ** 2 / max(weights @ weights, 1e-300))


class EliteRows(NamedTuple):
    """Rows of the runs, with tempered weights, and the level that they reach."""

    rows: np.ndarray
    weights: np.ndarray
    level: float | None


def elite_rows(runs: Scores, level: float, among: np.ndarray) -> EliteRows | None:
    """The cross-entropy method's elite (de Boer et al., 2005) of the runs that ``among`` flags.

    Exploration may fail at once, but with weights too small to fit to. So the threshold is lowered
    until many runs have comparable weights, though not below what the fitted components reached.
    The weights are then tempered, ``w^power``, until their effective sample size is enough.
    """
    if not among.any():
        return None
    age = runs.round[-1] - runs.round
    sizes, guided = np.bincount(age), runs.is_guided[among & (age == 0)]
    severity, log_weights, age = runs.severity[among], runs.log_weights[among], age[among]
    wanted = max(8, round(ELITE_SHARE * (age == 0).sum()))
    chosen = _above_quantile(severity, severity, wanted, level)
    if not chosen.any():
        return None
    own = severity[age == 0][guided]
    widest = (
        _above_quantile(severity, own, max(4, round(ELITE_SHARE * len(own))), level)
        if len(own)
        else chosen
    )
    for count in np.geomspace(wanted, max(widest.sum(), wanted), 8)[1:]:
        if _comparable_weights(log_weights[chosen]) >= wanted / 2:
            break
        chosen = chosen | (widest & _above_quantile(severity, severity, round(count), math.inf))
    reached = None if severity[chosen].min() > level else float(severity[chosen].min())
    rows = np.flatnonzero(chosen & (log_weights > -math.inf))
    if not len(rows):
        return None
    enough = min(
        LEAST_EFFECTIVE_SIZE,
        0.4 * len(rows),
        max(wanted / 2, 0.5 * _comparable_weights(log_weights[rows])),
    )
    for power in 0.8 ** np.arange(30):
        weights = _pooled_weights(power * log_weights[rows], age[rows], sizes)
        if effective_size(weights) >= enough:
            break
    return EliteRows(np.flatnonzero(among)[rows], weights, reached)


def _above_quantile(
    severity: np.ndarray, among: np.ndarray, count: int, level: float
) -> np.ndarray:
    """Flags of runs as severe as the top ``count`` of ``among``, or of failures if they suffice."""
    failed = severity > level
    if 2 * (among > level).sum() >= count:
        return failed
    cut = np.sort(among)[-min(count, len(among))]
    tied = 4 * (among > cut).sum() < count and cut > among.min()
    return failed | (severity >= cut if tied else severity > cut)


def _comparable_weights(log_weights: np.ndarray) -> int:
    """How many weights are near the largest. Unlike the effective size, a few outliers leave it."""
    top = np.sort(log_weights)[-min(len(log_weights), 1 + round(math.sqrt(len(log_weights)) / 2))]
    return int((log_weights > top - NEAR).sum())


def _pooled_weights(log_weights: np.ndarray, age: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Pool the rounds' truncated weights, each round by its effective size and its recency.

    A round that found less probability than the others counts less in proportion.
    """
    weights, masses, counts = _truncated_by_round(log_weights, age, sizes)
    counts *= FADING ** np.arange(len(sizes))
    usual = logsumexp(masses, b=counts / counts.sum())
    return weights * (counts * np.exp(np.minimum(masses - usual + 0.5, 0)))[age]


def log_probability(runs: Scores, rows: np.ndarray) -> tuple[float, float]:
    """The pooled importance sampling estimate of ``log P(rows)``, and its effective sample size."""
    age = runs.round[-1] - runs.round
    _, masses, counts = _truncated_by_round(runs.log_weights[rows], age[rows], np.bincount(age))
    mass = logsumexp(masses, b=counts / counts.sum())
    return float(mass), float(counts @ np.exp(np.minimum(masses - mass + 0.5, 0)))


def _truncated_by_round(
    log_weights: np.ndarray, age: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights that sum to 1 in each round, and each round's log estimate and effective size.

    Truncated importance sampling (Ionides, 2008): no weight is above ``sqrt(n)`` times the mean of
    its round's ``n`` truncated weights. ``age`` is 0 for the last round, and indexes ``sizes``.
    """
    weights, masses, counts = np.zeros(len(age)), np.full(len(sizes), -np.inf), np.zeros(len(sizes))
    for value in np.unique(age):
        own = log_weights[age == value]
        ranked = np.sort(own)[::-1]
        rests = np.logaddexp.accumulate(ranked[::-1])[::-1]
        room = math.sqrt(len(own)) - np.arange(len(own))
        caps = rests[room > 0] - np.log(room[room > 0])
        cap = min(caps[np.argmax(caps >= ranked[: len(caps)] - 1e-9)], ranked[0])
        capped = np.exp(np.minimum(own, cap) - cap)
        masses[value] = cap + math.log(capped.sum() / sizes[value])
        counts[value] = effective_size(capped)
        weights[age == value] = capped / capped.sum()
    return weights, masses, counts
