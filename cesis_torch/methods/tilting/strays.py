"""Ways of failing that lack an extreme which the known ones need.

Exploration seldom shows such a way. It makes every rare event common, so that an actuator's fault
hides the failures without one; or the way needs two extremes at once, as a pit in a corner does.
So the runs that follow no known way climb levels of their own, whether or not one has failed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from cesis_torch.methods.tilting.elite import LEARNED, Worst, measure, worst_runs
from cesis_torch.methods.tilting.history import History
from cesis_torch.methods.tilting.roles import UNGUIDED

MOST_STRAYS = 3  # Each is sought among the runs that follow none of those before it.
UNUSUAL = 0.995  # A quantile of an extreme, under the inputs' own law.
MINORITY = 0.3  # Of a way's elite, which may lack an extreme that the way is said to need.
FOLLOWS = 0.5  # Of the distance from the usual extreme, so that a near miss belongs to its way.
SEARCHING, WATCHING = 0.5, 0.25  # The say of a way that may not exist, early on and later.
EASY = 0.12  # Effective failures a run. With fewer, the known ways have no runs to spare.
KNOWN = 20.0  # Effective failures, from which a way's own needs can be told.
VANGUARD, VANGUARD_SAY = 8, 1.0  # Runs ahead of a tied level, and their say beside its 1.
UNDERRATED = 25.0  # In its say. Truncated weights show so much less of a way that is not learned.
LIKELY_MISSED = 3.0  # The same for the interval's top, by when it has had its runs.


class Stray(NamedTuple):
    """An elite, its say beside the main one's 1, and what it may yet add to the estimate."""

    way: Worst
    say: float
    unseen: float


def find_strays(
    history: History,
    reach: np.ndarray,
    known: Sequence[Worst],
    level: float,
    log_probability: float,
    *,
    early: bool,
) -> Iterator[Stray]:
    failed, last = history.severity > level, history.round == history.round[-1]
    apart = np.ones(len(history), bool)
    for _ in range(MOST_STRAYS):
        for other in known:
            apart &= ~followers(history, reach, other)
        if not apart.any() or (way := worst_runs(history, level, apart)) is None:
            return
        log_mass, size = _measured(history, failed & apart)
        part, doubt = math.exp(min(log_mass - log_probability, 0.0)), LEARNED / max(size, LEARNED)
        say = max(SEARCHING if early else WATCHING, doubt * math.sqrt(min(UNDERRATED * part, 1)))
        spare = _measured(history, failed & last & ~apart)[1] / last.sum() / EASY
        yield Stray(
            _past_a_tie(history, way, apart), say * min(spare, 1.0), LIKELY_MISSED * part * doubt
        )
        if way.level is not None or size < KNOWN:
            return
        known = [way]


def _past_a_tie(history: History, way: Worst, apart: np.ndarray) -> Worst:
    """With a say for the few runs that went further, if most of a way's are tied at its level.

    Near misses of the known ways may fill that level, and their weights would hold it for good.
    """
    if way.level is None or np.median(history.severity[way.rows]) > way.level:
        return way
    ahead = np.flatnonzero(
        apart & (history.severity > way.level) & (history.log_weights > -math.inf)
    )
    ahead = ahead[np.lexsort((history.log_weights[ahead], history.severity[ahead]))[-VANGUARD:]]
    weights = np.zeros(len(history))
    weights[way.rows] = way.weights / way.weights.sum()
    weights[ahead] += VANGUARD_SAY / VANGUARD
    return Worst(rows := np.flatnonzero(weights), weights[rows], way.level)


def followers(history: History, reach: np.ndarray, way: Worst) -> np.ndarray:
    """Flags of the runs that go well towards every extreme in which most of a way's are unusual.

    Exploration adds extremes to a run, but cannot take away those that its way of failing needs.
    """
    explored = np.isin(history.role, UNGUIDED)
    usual, bound = _quantiles(reach[explored], softmax(history.log_weights[explored]), 0.5, UNUSUAL)
    [most] = _quantiles(reach[way.rows], way.weights / way.weights.sum(), MINORITY)
    return (reach >= usual + FOLLOWS * (most - usual))[:, most > bound].all(1)


def _measured(history: History, flags: np.ndarray) -> tuple[float, float]:
    rows = np.flatnonzero(flags & (history.log_weights > -math.inf))
    return measure(history, rows) if len(rows) else (-math.inf, 0.0)


def _quantiles(columns: np.ndarray, shares: np.ndarray, *chances: float) -> list[np.ndarray]:
    order = columns.argsort(0)
    ranked, below = np.take_along_axis(columns, order, 0), shares[order].cumsum(0)[:-1]
    return [ranked[(below < chance).sum(0), np.arange(ranked.shape[1])] for chance in chances]
