"""An episode's failure modes, each with an elite and intermediate thresholds of its own.

With one elite, the mode that is a little ahead is fitted better and reaches the next threshold
alone, and the others are never drawn again. So the exploring runs are used to find which extremes
of the state make a run bad, such as either side of a road or any of several queues.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cesis_torch.methods.base import Context
from cesis_torch.methods.elite import EliteRows, elite_rows, log_probability
from cesis_torch.methods.missing_mass import MissingMass, hidden_region
from cesis_torch.methods.tilting.elite import Elite
from cesis_torch.methods.tilting.extremes import path_extremes
from cesis_torch.methods.tilting.history import History
from cesis_torch.methods.tilting.roles import UNGUIDED

MOST_MODES = 16  # More would leave each too few of a round's runs to climb by.
BARS = 0.88, 0.7  # Quantiles from which a run is bad. A state lags the output, so also a low one.
LEAST_EXPLAINED, LEAST_PART = 4, 0.02  # Of the bad runs, net of good ones. Fewer may be chance.
LEARNED = 100.0  # Effective runs. A mode with fewer is underrated, and keeps its weight.
MEASURED = 100.0  # Effective failures. A mode without its equal part may hold more than it shows.
NEGLIGIBLE = 1e-3  # Of the estimate, for the chance of reaching a level short of failure.


UNMEASURED = hidden_region(
    "The episode has several failure modes, and one has too few failures to be measured"
)


class FailureModes(NamedTuple):
    """One elite for all of them, their number, and what those with few failures may hold."""

    elite: Elite
    found: int
    missing: MissingMass


def elite_of_every_mode(history: History, context: Context, *, early: bool) -> FailureModes | None:
    """The modes' elites, mixed with weights ``sqrt(P_mode / P)``, or more while one has few runs.

    While it is ``early``, no mode is given up.
    """
    level, scores = context.event.level, history.scores
    if (overall := elite_rows(scores, level, np.ones(len(history), bool))) is None:
        return None
    extremes = path_extremes(history, context.state_width)
    apart = sort_into_modes(history, extremes, level) if context.uses("mode-elites") else []
    found = (elite_rows(scores, level, own) for own in apart)
    modes = [mode for mode in found if mode is not None]
    modes = modes if len(modes) > 1 else [overall]
    log_total, weights = log_probability(scores, overall.rows)[0], np.zeros(len(history))
    unmeasured = 0
    for mode in modes:
        mass, size = log_probability(scores, mode.rows)
        share = math.exp(min(mass - log_total, 0.0))
        may_matter = early or mode.level is None or share > NEGLIGIBLE
        mixing_weight = max(math.sqrt(share), may_matter * min(1.0, LEARNED / size))
        weights[mode.rows] = mixing_weight * mode.weights / mode.weights.sum()
        if len(modes) > 1 and may_matter and history.severity[mode.rows].max() > level:
            unmeasured += mode.level is not None or size < MEASURED / len(modes)
    rows = np.flatnonzero(weights)
    elite = Elite.at(history, EliteRows(rows, weights[rows], overall.level))
    return FailureModes(elite, len(modes), UNMEASURED.when(unmeasured > 0))


def sort_into_modes(history: History, extremes: np.ndarray, level: float) -> list[np.ndarray]:
    """For each mode, ``(n,)`` flags of the runs that went furthest in it. Empty unless several."""
    if not extremes.size:
        return []
    explored = np.isin(history.role, UNGUIDED)
    severity, usual = history.severity[explored], np.median(extremes[explored], 0)
    extremes = extremes - usual
    bars = np.minimum(np.quantile(severity, BARS, method="lower"), level)
    cuts = max((_decision_list(extremes[explored], severity > bar) for bar in bars), key=len)
    if len(cuts) < 2:
        return []
    furthest = (extremes[:, list(cuts)] / list(cuts.values())).argmax(1)
    return [furthest == mode for mode in np.unique(furthest)]


def _decision_list(extremes: np.ndarray, bad: np.ndarray) -> dict[int, float]:
    """Greedy rules ``extremes[:, column] >= cut`` that pick out the bad runs, as column: cut."""
    cuts: dict[int, float] = {}
    least = max(LEAST_EXPLAINED, LEAST_PART * bad.sum())
    while len(cuts) < MOST_MODES and len(extremes):
        order = np.argsort(-extremes, 0)
        values = np.take_along_axis(extremes, order, 0)
        gains = np.where(bad, 1, -1)[order].cumsum(0)
        gains[(values <= 0) | (np.diff(values, axis=0, append=-np.inf) == 0)] = 0
        row, column = np.unravel_index(gains.argmax(), gains.shape)
        if gains[row, column] < least:
            break
        cuts[int(column)] = values[row, column]
        left = extremes[:, column] < values[row, column]
        extremes, bad = extremes[left], bad[left]
    return cuts
