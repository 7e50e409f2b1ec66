"""Runs under a tilt, site by site: their draws, and the density ratio of every component."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from cesis_torch.mixtures.tilt import Kind, Step, Tilt

LEAST_FLATTENED = 1e-20
"""A category rarer than this is taken for forbidden, as by a logit of -100, and is not explored."""

LARGEST_TILT = 60.0  # exp(θ) then neither overflows nor leaves a category without any chance.
_BLOCK_NUMBERS = 2**21
_MEMO_NUMBERS, _MEMO_ENTRIES = 2**11, 2**12


def uniforms(keys: np.ndarray, start: int, count: int) -> np.ndarray:
    """Numbers ``start`` onwards of each key's stream, by SplitMix64 (Steele, Lea and Flood, 2014).

    So a run's inputs do not depend on which other runs share its call.
    """
    counters = np.arange(start + 1, start + count + 1, dtype=np.uint64)
    z = keys[:, None] + counters * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


class Walk:
    """The runs of one call. ``live`` flags the ``(rows, size)`` draws that are not masked.

    Attributes:
        drawn: The draws and coordinates of a run so far.
    """

    def __init__(self, tilt: Tilt, points: np.ndarray) -> None:
        self.tilt, self.rows, self.drawn = tilt, len(points), 0
        self._own, self._keys = points[:, 0].astype(np.intp), points[:, 1].astype(np.uint64)
        self._log_ratios = np.zeros((self.rows, len(tilt.shares)))
        self._ahead = np.empty((self.rows, 0))

    def log_weights(self) -> np.ndarray:
        """``(rows,)``, the log of ``p / q`` for the draws so far."""
        joint = self._log_ratios + np.log(self.tilt.shares)
        peak = joint.max(1)
        return -peak - np.log(np.exp(joint - peak[:, None]).sum(1))

    def reweigh(self, log_ratios: np.ndarray) -> None:
        """Take in the ``(rows,)`` density ratios of a map that is not exact."""
        self._log_ratios -= log_ratios[:, None]

    def normal(self, step: Step, features: np.ndarray, live: np.ndarray | None) -> np.ndarray:
        """``(rows, size)`` coordinates."""
        tilted, tilt = self.drawn < self.tilt.horizon, self.tilt
        u = ndtri(self._next(step.size))
        if not tilted:
            return u
        table, network = self._table(step), tilt.networks.get(step.kind)
        spreads = tilt.spreads[:, None]
        for rows in self._blocks(len(spreads) * step.size):
            own, means = self._own[rows], table
            if network is not None:
                means = table + tilt.gains[:, None] * network(features[rows])[:, None]
            centre = means[own] if network is None else means[np.arange(len(own)), own]
            moved = centre + spreads[own] * u[rows]
            u[rows] = moved if live is None else np.where(live[rows], moved, u[rows])
            scaled = (moved[:, None] - means) / spreads
            terms = 0.5 * ((moved * moved)[:, None] - scaled * scaled) - np.log(spreads)
            self._log_ratios[rows] += (terms if live is None else terms * live[rows, None]).sum(2)
        return u

    def category(
        self, step: Step, chances: np.ndarray, features: np.ndarray, live: np.ndarray | None
    ) -> np.ndarray:
        """``(rows, size)`` categories, given ``(rows or 1, size or 1, categories)`` chances."""
        tilted = self.drawn < self.tilt.horizon
        u = self._next(step.size)
        if not tilted:
            return _search(chances.cumsum(-1), np.arange(self.rows) % len(chances), u)
        shared = len(chances) == 1 and step.kind not in self.tilt.networks
        each = len(self.tilt.shares) * step.size
        if shared and self.rows == 1 and live is None and each * step.categories <= _MEMO_NUMBERS:
            return self._from_memo(step, chances, u)
        codes = np.empty(u.shape, np.intp)
        wide = each * step.categories if step.kind in self.tilt.networks else each
        for rows in self._blocks(wide + (0 if shared else step.size * step.categories)):
            p, own = chances[rows] if len(chances) > 1 else chances, self._own[rows]
            codes[rows], terms = self._tilted(step, p, features[rows], own, u[rows])
            if live is not None:
                plain = _search(p.cumsum(-1), np.arange(len(own)) % len(p), u[rows])
                codes[rows] = np.where(live[rows], codes[rows], plain)
                terms = terms * live[rows, :, None]
            self._log_ratios[rows] += terms.sum(1)
        return codes

    def _tilted(
        self, step: Step, p: np.ndarray, features: np.ndarray, own: np.ndarray, u: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The categories, and each component's ``(rows, size, K)`` log ratios for them."""
        tilt, factors, network = self.tilt, self._table(step), self.tilt.networks.get(step.kind)
        rows, elements = np.arange(len(own)), np.arange(step.size)
        flat = (p > LEAST_FLATTENED) / (p > LEAST_FLATTENED).sum(-1, keepdims=True)
        if network is None:
            totals = (p.swapaxes(0, 1) @ factors.transpose(1, 2, 0)).swapaxes(0, 1)
            used, which = np.unique(own, return_inverse=True) if len(p) == 1 else (own, rows)
            q = p * factors[tilt.table_of[used]]
        else:
            logits = network(features).reshape(len(own), 1, step.size, -1)
            bends = np.exp(tilt.gains[:, None, None] * logits.clip(-LARGEST_TILT, LARGEST_TILT))
            factors = factors[tilt.table_of] * bends
            totals = (p[:, None] * factors).sum(-1).swapaxes(1, 2)
            used, which, q = own, rows, p * factors[rows, own]
        chance = tilt.flattening[used, None, None]
        q = q * ((1 - chance) / q.sum(-1, keepdims=True)) + chance * flat
        codes = _search(q.cumsum(-1), which, u)
        if network is None:
            ratios = factors.transpose(1, 2, 0)[elements % factors.shape[1], codes] / totals
            ratios = ratios[..., tilt.table_of]
        else:
            ratios = factors[rows[:, None], :, elements, codes] / totals
        at = rows[:, None] % len(p), elements % p.shape[1], codes
        evened = (flat[at] / p[at])[..., None]
        return codes, np.log((1 - tilt.flattening) * ratios + tilt.flattening * evened)

    def _from_memo(self, step: Step, chances: np.ndarray, u: np.ndarray) -> np.ndarray:
        """One run's draw. A plain loop meets the same few distributions again and again."""
        tilt, key = self.tilt, (step, chances.tobytes())
        if (found := tilt.memo.get(key)) is None:
            p, chance = chances[0], tilt.flattening[:, None, None]
            q = p * self._table(step)[tilt.table_of]
            flat = (p > LEAST_FLATTENED) / (p > LEAST_FLATTENED).sum(-1, keepdims=True)
            q = q * ((1 - chance) / q.sum(-1, keepdims=True)) + chance * flat
            q = np.broadcast_to(q, (len(q), step.size, step.categories))
            edges = q.cumsum(-1)
            with np.errstate(divide="ignore", invalid="ignore"):  # Such a category is never drawn.
                found = edges / edges[..., -1:], np.log(q / p).transpose(1, 2, 0).copy()
            if len(tilt.memo) < _MEMO_ENTRIES:
                tilt.memo[key] = found
        edges, terms = found
        if step.size == 1:
            codes = edges[self._own[0], 0].searchsorted(u, "right")
            self._log_ratios += terms[0, codes[0, 0]]
            return codes
        codes = (edges[self._own] <= u[..., None]).sum(-1)
        self._log_ratios += terms[np.arange(step.size), codes[0]].sum(0)
        return codes

    def _table(self, step: Step) -> np.ndarray:
        """``exp(θ)`` by table for categories, and ``θ`` by component for normal coordinates."""
        tilt, kind = self.tilt, step.kind
        table = tilt.tables.get(kind)
        site = tilt.places.get(step, (0, 0))[1] if table is not None and table.shape[1] > 1 else 0
        key: tuple[Kind, int] = kind, site
        if (found := tilt.memo.get(key)) is None:
            theta = np.zeros((tilt.table_of.max() + 1, 1, max(kind.categories, 1)))
            if table is not None:
                theta = table[:, site].astype(np.float64).clip(-LARGEST_TILT, LARGEST_TILT)
            found = np.exp(theta) if kind.categories else theta[tilt.table_of, :, 0]
            tilt.memo[key] = found
        return found

    def _next(self, count: int) -> np.ndarray:
        if self._ahead.shape[1] < count:
            self._ahead = uniforms(self._keys, self.drawn, max(count, 128 // self.rows))
        taken, self._ahead = self._ahead[:, :count], self._ahead[:, count:]
        self.drawn += count
        return taken

    def _blocks(self, numbers_a_row: int) -> Iterator[slice]:
        size = max(1, _BLOCK_NUMBERS // max(numbers_a_row, 1))
        return (slice(start, start + size) for start in range(0, self.rows, size))


def _search(edges: np.ndarray, which: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The category of each ``u[i, e]`` under the running sums ``edges[which[i], e]``."""
    count = edges.shape[-1]
    at = which[:, None], np.arange(u.shape[1]) % edges.shape[1]
    marks = u * edges[(*at, -1)]
    if u.size * count <= 2**14 or count <= 4:
        return (edges[at] <= marks[..., None]).sum(-1)
    low, high = np.zeros(u.shape, np.intp), np.full(u.shape, count - 1)
    for _ in range(count.bit_length()):
        middle = (low + high) // 2
        above = edges[(*at, middle)] <= marks
        low, high = np.where(above, middle + 1, low), np.where(above, high, middle)
    return low
