"""Runs under a tilt, site by site: their draws, and the density ratio of every component."""

from __future__ import annotations

import hashlib
import math
from bisect import bisect_right
from functools import lru_cache
from itertools import accumulate
from operator import mul
from statistics import NormalDist
from typing import Any

import numpy as np
from scipy.special import ndtri

from cesis_torch.mixtures import tilted_laws as laws
from cesis_torch.mixtures.tilt import LOG_SCALE, MOST_SHARE, Kind, Step, Tilt
from cesis_torch.mixtures.tilted_laws import LARGEST_TILT, LEAST_FLATTENED, OPEN

_BLOCK_NUMBERS, _ALL_BITS = 2**21, 2**64 - 1
_normal_quantile = NormalDist().inv_cdf


@lru_cache(maxsize=2**15)
def _first_counter(name: str) -> int:
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest()) >> 1


def uniforms(keys: Any, name: str, elements: Any) -> Any:
    """By SplitMix64 (Steele, Lea and Flood, 2014), for Python's integers or arrays of uint64.

    A draw then depends on its run's key and its site's name, and not on the other runs of a call.
    """
    z = (keys + (_first_counter(name) + elements) * 0x9E3779B97F4A7C15) & _ALL_BITS
    z = ((z ^ (z >> 30)) * 0xBF58476D1CE4E5B9) & _ALL_BITS
    z = ((z ^ (z >> 27)) * 0x94D049BB133111EB) & _ALL_BITS
    return (((z ^ (z >> 31)) >> 12) + 0.5) * 2.0**-52


class Walk:
    """The runs of one call. ``drawn`` counts the draws and coordinates of a run so far."""

    def __init__(self, tilt: Tilt, points: np.ndarray) -> None:
        self.tilt, self.rows, self.drawn = tilt, len(points), 0
        self._own, self._keys = points[:, 0].astype(np.intp), points[:, 1:2].astype(np.uint64)
        self._first = int(points[0, 0]), int(points[0, 1])
        self._log_ratios = np.zeros((self.rows, len(tilt.shares)))
        self._visits: dict[Kind, int] = {}
        self._unscored: dict[Kind, list[tuple[Any, ...]]] = {}

    def log_weights(self) -> np.ndarray:
        """``(rows,)``, the log of ``p / q`` for the draws so far."""
        while self._unscored:
            self._score_together(*self._unscored.popitem())
        return -np.logaddexp.reduce(self._log_ratios + np.log(self.tilt.shares), 1)

    def reweigh(self, log_ratios: np.ndarray) -> None:
        """Take in the ``(rows,)`` density ratios of a map that is not exact."""
        self._log_ratios -= log_ratios[:, None]

    def draw(
        self, step: Step, chances: np.ndarray | None, features: np.ndarray, live: np.ndarray | None
    ) -> np.ndarray:
        """``(rows, size)`` categories, by ``(rows or 1, size or 1, categories)`` chances.

        With no chances, normal coordinates. A draw that is not ``live`` follows its own law.
        """
        tilt, network = self.tilt, self.tilt.networks.get(step.kind)
        u = uniforms(self._keys, step.name, np.arange(step.size, dtype=np.uint64))
        if not self._is_tilted(step):
            return _untilted(chances, u)
        drawn, active = np.empty(u.shape, np.intp if step.categories else float), np.arange(len(u))
        if live is not None:
            drawn, active = _untilted(chances, u), np.flatnonzero(live.any(1))
        table, varies = self._table(step), chances is not None and len(chances) > 1
        numbers = len(tilt.shares) + (varies or network is not None) * step.categories
        size = max(1, _BLOCK_NUMBERS // (step.size * numbers))
        for rows in (active[start : start + size] for start in range(0, len(active), size)):
            outputs = network and network(features[rows]).reshape(len(rows), step.size, -1)
            if chances is None:
                moved = laws.draw_normal(tilt, table, outputs, self._own[rows], u[rows])
                terms = laws.score_normal(tilt, table, outputs, moved)
            else:
                p = chances[rows] if varies else chances
                moved = laws.draw_category(tilt, table, p, outputs, self._own[rows], u[rows])
                terms = laws.score_category(tilt, table, p, outputs, moved)
            if live is not None:
                moved, terms = np.where(live[rows], moved, drawn[rows]), terms * live[rows, :, None]
            drawn[rows] = moved
            self._log_ratios[rows] += terms.sum(1)
        return drawn

    def draw_one(self, step: Step, chances: list[float] | None, features: np.ndarray) -> Any:
        """The same as :meth:`draw` for one draw of one run, at a tenth of the cost.

        It works on Python's numbers, and leaves the ratios until the weight is asked for.
        """
        own, key = self._first
        u = uniforms(key, step.name, 0)
        if not self._is_tilted(step):
            edges = list(accumulate(chances or ()))
            return bisect_right(edges, u * edges[-1]) if edges else _normal_quantile(u)
        if (found := self.tilt.memo.get((step, own))) is None:
            found = self.tilt.memo[step, own] = self._component(step, own)
        kind, table, row, network, gain, flattening, spread, latest = found
        if chances is not None:
            if gain:
                bends = np.exp(network(features[0]).clip(-LARGEST_TILT, LARGEST_TILT)).tolist()
                edges = _edges(chances, [(row, 1 - gain), (bends, gain)], flattening)
            elif not (edges := latest.get(listed := tuple(chances), [])):
                latest.clear()
                edges = latest[listed] = _edges(chances, [(row, 1.0)], flattening)
            x = bisect_right(edges, u * edges[-1])
        else:
            low, high, centre, scale = gain, 1.0, row, spread
            if u < gain:
                centre, offset, wide, share = network(features[0]).tolist()
                low, high, scale = gain * MOST_SHARE / 2 * (1 + math.tanh(share)), gain, 1.0
                if u < low:
                    low, high, centre = 0.0, low, centre + offset
                    scale = math.exp(LOG_SCALE * math.tanh(wide))
            x = centre + scale * _normal_quantile(
                min(max((u - low) / (high - low), OPEN[0]), OPEN[1])
            )
        self._unscored.setdefault(kind, []).append((table, features, chances, x))
        return x

    def _component(self, step: Step, own: int) -> tuple[Any, ...]:
        tilt, table, network = self.tilt, self._table(step), self.tilt.networks.get(step.kind)
        row = table[tilt.table_of[own] if step.categories else own, 0].tolist()
        gain = 0.0 if network is None else float(tilt.gains[own])
        flattening, spread = float(tilt.flattening[own]), float(tilt.spreads[own])
        return step.kind, table, row, network, gain, flattening, spread, {}

    def _score_together(self, kind: Kind, draws: list[tuple[Any, ...]]) -> None:
        """A loop's single draws, as if they were those of one site."""
        tables, features, chances, values = zip(*draws, strict=True)
        tilt, network = self.tilt, self.tilt.networks.get(kind)
        outputs = network and network(np.concatenate(features))[None]
        table, x = np.concatenate(tables, 1), np.array([values])
        if kind.categories:
            terms = laws.score_category(tilt, table, np.array([chances]), outputs, x)
        else:
            terms = laws.score_normal(tilt, table, outputs, x)
        self._log_ratios += terms.sum(1)

    def _is_tilted(self, step: Step) -> bool:
        """Count a visit, and tell whether it lies within the horizon."""
        kind = step.kind
        self.drawn += step.size
        visit = self._visits[kind] = self._visits.get(kind, -1) + 1
        return visit < self.tilt.horizon and step.size > 0

    def _table(self, step: Step) -> np.ndarray:
        """``exp(θ)`` by table for categories, and ``θ`` by component for normal coordinates."""
        tilt, kind = self.tilt, step.kind
        table = tilt.tables.get(kind)
        site = tilt.places.get(step, (0, 0))[1] if table is not None and table.shape[1] > 1 else 0
        if (found := tilt.memo.get((kind, site))) is None:
            theta = np.zeros((tilt.table_of.max() + 1, 1, max(kind.categories, 1)))
            if table is not None:
                theta = table[:, site].astype(np.float64).clip(-LARGEST_TILT, LARGEST_TILT)
            found = np.exp(theta) if kind.categories else theta[tilt.table_of, :, 0]
            tilt.memo[kind, site] = found
        return found


def _edges(
    chances: list[float], tilts: list[tuple[list[float], float]], flattening: float
) -> list[float]:
    """The running sums of a flattened mixture of tilts, each given by its factors and its share."""
    allowed = [p > LEAST_FLATTENED for p in chances]
    each = flattening / sum(allowed)
    q = [each * flag for flag in allowed]
    for factors, share in tilts:
        tilted = list(map(mul, chances, factors))
        scale = (1 - flattening) * share / sum(tilted)
        q = [a + scale * b for a, b in zip(q, tilted, strict=True)]
    return list(accumulate(q))


def _untilted(chances: np.ndarray | None, u: np.ndarray) -> np.ndarray:
    if chances is None:
        return ndtri(u)
    return laws.search(chances.cumsum(-1), np.arange(len(u)) % len(chances), u)
