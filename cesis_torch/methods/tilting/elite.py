"""The elite of a tilt's runs, with their draws."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cesis_torch.methods.elite import EliteRows, effective_size, elite_rows
from cesis_torch.methods.tilting.history import History

MOST_DRAWS = 150_000


class Elite(NamedTuple):
    """``weights`` sum to their effective size. ``level`` is the intermediate threshold, if any."""

    runs: History
    weights: np.ndarray
    level: float | None

    @classmethod
    def at(cls, history: History, found: EliteRows) -> Elite:
        return cls(history.of(found.rows), found.weights, found.level).thinned()

    @classmethod
    def among(cls, history: History, level: float, flags: np.ndarray) -> Elite | None:
        found = elite_rows(history.scores, level, flags)
        return None if found is None else cls.at(history, found)

    def thinned(self, most_draws: int = MOST_DRAWS) -> Elite:
        """Resampled, if the runs hold too many draws to fit quickly."""
        most = max(200, int(most_draws / self.runs.draws))
        rows, weights = resampled(np.arange(len(self.runs)), self.weights, most)
        weights *= effective_size(weights) / weights.sum()
        return Elite(self.runs.of(rows), weights, self.level)


def effective_share(history: History, level: float) -> float:
    """The effective number of the last round's failures, as a share of its runs."""
    last = history.round == history.round[-1]
    log_weights = history.log_weights[last & (history.severity > level)]
    peak = log_weights.max(initial=-1e300)
    return effective_size(np.exp(log_weights - peak)) / last.sum()


def resampled(rows: np.ndarray, weights: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most ``most`` runs: the heavy ones, and a systematic sample that stands for the others."""
    least = weights.sum() / max(most, 4 * len(rows) * (len(rows) <= most))
    kept = np.diff(np.floor(np.minimum(weights / least, 1).cumsum() + 0.5), prepend=0) > 0
    return rows[kept], np.maximum(weights[kept], least)
