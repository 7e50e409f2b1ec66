"""Runs under a tilt, site by site: their draws, and the density ratio of every component."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from cesis_torch.mixtures.tilt import Kind, Step, Tilt, TwoNormals

LEAST_FLATTENED = 1e-20
"""A category rarer than this is taken for forbidden, as by a logit of -100, and is not explored."""

LARGEST_TILT = 60.0  # exp(θ) then neither overflows nor leaves a category without any chance.
_OPEN = 2.0**-60, 1 - 2.0**-53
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
        self._visits: dict[Kind, int] = {}

    def log_weights(self) -> np.ndarray:
        """``(rows,)``, the log of ``p / q`` for the draws so far."""
        joint = self._log_ratios + np.log(self.tilt.shares)
        peak = joint.max(1)
        return -peak - np.log(np.exp(joint - peak[:, None]).sum(1))

    def reweigh(self, log_ratios: np.ndarray) -> None:
        """Take in the ``(rows,)`` density ratios of a map that is not exact."""
        self._log_ratios -= log_ratios[:, None]

    def draw(
        self, step: Step, chances: np.ndarray | None, features: np.ndarray, live: np.ndarray | None
    ) -> np.ndarray:
        """``(rows, size)`` categories, by ``(rows or 1, size or 1, categories)`` chances.

        With no chances, normal coordinates.
        """
        kind, u = step.kind, self._next(step.size)
        visit = self._visits[kind] = self._visits.get(kind, -1) + 1
        if visit >= self.tilt.horizon or not step.size:
            return _untilted(chances, u)
        each, bent = len(self.tilt.shares) * step.size, kind in self.tilt.networks
        if self.rows == 1 and live is None:
            if chances is not None and not bent and each * step.categories <= _MEMO_NUMBERS:
                return self._from_memo(step, chances, u)
            drawn, terms = self._tilted(step, chances, features, self._own, u)
            self._log_ratios += terms.sum(1)
            return drawn
        varies = chances is not None and len(chances) > 1
        drawn = np.empty(u.shape, np.intp if kind.categories else float)
        active = np.arange(self.rows)
        if live is not None:
            drawn, active = _untilted(chances, u), np.flatnonzero(live.any(1))
        size = max(1, _BLOCK_NUMBERS // (each + (varies or bent) * step.size * step.categories))
        for rows in np.split(active, range(size, len(active), size)) if len(active) else ():
            p = chances[rows] if varies and chances is not None else chances
            moved, terms = self._tilted(step, p, features[rows], self._own[rows], u[rows])
            if live is not None:
                moved, terms = np.where(live[rows], moved, drawn[rows]), terms * live[rows, :, None]
            drawn[rows] = moved
            self._log_ratios[rows] += terms.sum(1)
        return drawn

    def _tilted(
        self, step: Step, p: np.ndarray | None, features: np.ndarray, own: np.ndarray, u: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The draws, and each component's ``(rows, size, K)`` log ratios for them."""
        network = self.tilt.networks.get(step.kind)
        outputs = None if network is None else network(features).reshape(*u.shape, -1)
        if p is None:
            return self._normal(self._table(step), outputs, own, u)
        return self._category(self._table(step), p, outputs, own, u)

    def _normal(
        self, means: np.ndarray, outputs: np.ndarray | None, own: np.ndarray, u: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        tilt = self.tilt
        centre, scale = means[own], tilt.spreads[own, None]
        if outputs is not None:
            # The uniform picks one of three normals, and what is left of it draws from that one.
            two, gain = TwoNormals.of(outputs), tilt.gains[own, None]
            edge = gain * two.share
            second, bent = u < edge, u < gain
            low = np.where(bent, edge * ~second, gain)
            u = ((u - low) / (np.where(second, edge, np.where(bent, gain, 1.0)) - low)).clip(*_OPEN)
            centre = np.where(bent, two.shift + second * two.offset, centre)
            scale = np.where(second, two.scale, np.where(bent, 1.0, scale))
        x = centre + scale * ndtri(u)
        scaled = (x[..., None] - means.T) / tilt.spreads
        terms = ((x * x)[..., None] - scaled * scaled) / 2 - tilt.log_spreads
        if outputs is not None:
            follows, ignores = tilt.log_gains
            terms = np.logaddexp(terms + ignores, np.logaddexp(*two.parts(x))[..., None] + follows)
        return x, terms

    def _category(
        self,
        factors: np.ndarray,
        p: np.ndarray,
        outputs: np.ndarray | None,
        own: np.ndarray,
        u: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        tilt, rows, elements = self.tilt, np.arange(len(own)), np.arange(u.shape[1])
        allowed = p > LEAST_FLATTENED
        flat = allowed / allowed.sum(-1, keepdims=True)
        alike = len(p) == 1 and outputs is None and len(own) > 1
        used, which = np.unique(own, return_inverse=True) if alike else (own, rows)
        q = p * factors[tilt.table_of[used]]
        q /= q.sum(-1, keepdims=True)
        if outputs is not None:
            bent = p * np.exp(outputs.clip(-LARGEST_TILT, LARGEST_TILT))
            bent /= bent.sum(-1, keepdims=True)
            gain = tilt.gains[own, None, None]
            q = (1 - gain) * q + gain * bent
        chance = tilt.flattening[used, None, None]
        codes = _search(((1 - chance) * q + chance * flat).cumsum(-1), which, u)
        by_element = factors.transpose(1, 2, 0)
        totals = (p.swapaxes(0, 1) @ by_element).swapaxes(0, 1)
        ratios = (by_element[elements % len(by_element), codes] / totals)[..., tilt.table_of]
        at = rows[:, None] % len(p), elements % p.shape[1], codes
        chosen = p[at][..., None]
        if outputs is not None:
            followed = bent[rows[:, None], elements, codes][..., None] / chosen
            ratios = (1 - tilt.gains) * ratios + tilt.gains * followed
        evened = flat[at][..., None] / chosen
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


def _untilted(chances: np.ndarray | None, u: np.ndarray) -> np.ndarray:
    if chances is None:
        return ndtri(u)
    return _search(chances.cumsum(-1), np.arange(len(u)) % len(chances), u)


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
