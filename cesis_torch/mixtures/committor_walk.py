"""Runs under a committor: their draws, every component's density ratio, and the moves they made."""

from __future__ import annotations

import zlib
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import ndtr, ndtri

from cesis_torch.mixtures.committor import FAILURE, Values
from cesis_torch.mixtures.tilt import Step, Tilt
from cesis_torch.mixtures.tilted_laws import LEAST_FLATTENED
from cesis_torch.mixtures.walk import Walk, scrambled, uniforms, untilted

TRACED = 5
"""The numbers that a run reports of a draw: its node, move, chance, possible moves and step."""

WANDERING = 200  # Draws that a run may spend on exploring, so that a loop with no bound ends.
BINS = 24  # Of a normal coordinate. Fewer blur its thresholds, and more take longer to explore.
TAIL_EDGES = np.linspace(1.5, 0.3, 5)  # Beyond those, in spreads: by default out to 8 deviations.
DIGITS = 9  # Of a state, so that 0.1 + 0.2 is the state 0.3.


def _values_of(tilt: Tilt) -> Values | None:
    if tilt.transitions is not None and "values" not in tilt.memo:
        tilt.memo["values"] = Values(tilt.transitions, for_proposals=True)
    return tilt.memo.get("values")


@lru_cache(maxsize=8)
def _bins(spread: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their edges, and their chances under a standard normal and under a wide one."""
    inner = ndtri(np.arange(1, BINS // 2 + 1) / BINS)
    lower = np.r_[-np.inf, inner[0] - TAIL_EDGES, inner]
    masses = (np.diff(ndtr(scale * lower)) for scale in (spread, 1))
    p, wide = (np.r_[half, half[::-1]] for half in masses)
    return spread * np.r_[lower, -lower[-2::-1]], p, wide


def _hashes(rows: np.ndarray) -> np.ndarray:
    """``(n,)``, of ``(n, k)`` numbers."""
    bits = (rows + 0.0).astype(np.float64).view(np.uint64)  # Adding 0 turns -0 into 0.
    return scrambled(bits + scrambled(np.arange(1, 1 + rows.shape[1], dtype=np.uint64))).sum(1)


class CommittorWalk(Walk):
    """The tilt's last component aims at new moves, and the one before it at failure.

    Each other does as that one until its ``log q / p`` reaches the component's goal, and then
    follows its own flattened prior. So does a run after a fatal move, or past the horizon.

    A normal coordinate's moves are bins, within which it keeps its own law.
    """

    def __init__(self, tilt: Tilt, points: np.ndarray) -> None:
        super().__init__(tilt, points)
        self._values, self._step = _values_of(tilt), -1
        self._state: np.ndarray | None = np.zeros((1, 1))
        self._prefixes = np.zeros(self.rows, np.uint64)
        self._is_aiming = np.tile(tilt.goals > 0, (self.rows, 1))
        self._new_moves = np.zeros(self.rows, int)
        self._trace: list[np.ndarray] = []

    def observe(self, state: list[Any]) -> None:
        self._state = np.stack(np.broadcast_arrays(*state), -1).reshape(-1, len(state))

    def columns(self) -> dict[str, np.ndarray]:
        return super().columns() | ({"moves": np.hstack(self._trace)} if self._trace else {})

    def draw(
        self, step: Step, chances: np.ndarray | None, features: np.ndarray, live: np.ndarray | None
    ) -> np.ndarray:
        u = uniforms(self._keys, step.name, np.arange(2 * step.size, dtype=np.uint64))
        drawn = untilted(chances, u[:, : step.size])
        if self._state is not None:
            self._prefixes[:] = _hashes(self._state.round(DIGITS))
            self._state, self._step = None, self._step + 1
        self._prefixes += zlib.crc32(step.kind.stem.encode())
        if self.drawn >= self.tilt.horizon:
            self._is_aiming[:], self._new_moves[:] = False, WANDERING
        for element in range(step.size):
            rows = np.arange(self.rows) if live is None else np.flatnonzero(live[:, element])
            if chances is None:
                edges, *laws = _bins(self.tilt.spread)
                p, wide = (np.tile(law, (len(rows), 1)) for law in laws)
                moves = self._move(rows, p, u[rows, step.size + element], wide)
                drawn[rows, element] = _within(edges, moves, u[rows, element])
            else:
                p = chances[rows % len(chances), element % chances.shape[1]]
                drawn[rows, element] = self._move(rows, p, u[rows, element])
        self.drawn += step.size
        return drawn

    def draw_one(self, step: Step, chances: list[float] | None, features: list[float]) -> Any:
        p = None if chances is None else np.array([[chances]])
        return self.draw(step, p, np.empty(0), None).item()

    def _move(
        self, rows: np.ndarray, p: np.ndarray, u: np.ndarray, wide: np.ndarray | None = None
    ) -> np.ndarray:
        """Draw for these rows by ``(n, moves)`` chances. Bins have ``wide`` ones to explore by."""
        tilt, each = self.tilt, np.arange(len(rows))
        nodes = scrambled(self._prefixes[rows] + _hashes(p.astype(np.float32))) >> 11
        are_bins = wide is not None
        if wide is None:
            wide = (p > LEAST_FLATTENED) / (p > LEAST_FLATTENED).sum(1, keepdims=True)
        flattening = tilt.flattening[:, None, None] * (self.drawn < WANDERING)
        failing, exploring, known, is_fatal = self._aim(rows, nodes, p, wide, are_bins)
        q = np.where(self._is_aiming[rows].T[..., None], failing, p + flattening * (wide - p))
        q[-1] = exploring
        edges = q[self._own[rows], each].cumsum(1)
        moves = (edges <= u[:, None] * edges[:, -1:]).sum(1)
        with np.errstate(divide="ignore"):
            self._log_ratios[rows] += np.log(q[:, each, moves] / p[each, moves]).T
        is_short = self._log_ratios[rows, -2:-1] < tilt.goals
        self._is_aiming[rows] &= is_short & ~is_fatal[each, moves, None]
        self._new_moves[rows] += ~known[each, moves]
        self._prefixes[rows] = scrambled(nodes + moves.astype(np.uint64))
        if tilt.traces:
            self._trace.append(trace := np.zeros((self.rows, TRACED)))
            trace[rows, :-1] = np.stack([nodes, moves, p[each, moves], (wide > 0).sum(1)], 1)
            trace[:, -1] = self._step
        return moves

    def _aim(
        self, rows: np.ndarray, nodes: np.ndarray, p: np.ndarray, wide: np.ndarray, are_bins: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The h-transforms towards both targets, and flags of the known and of the fatal moves."""
        table, known = self.tilt.transitions, np.zeros(p.shape, bool)
        is_fatal, failing, unexplored = known, 0 * p, wide
        if table is not None and self._values is not None:
            at, known = table.find(nodes, p.shape[1])
            failing, unexplored = np.moveaxis(self._values.at(self._step)[at], -1, 0)
            is_fatal = known & (table.direct[0, at, FAILURE] == 1)
            visits = known * table.visits[at].clip(1)
            failing = p * _smoothed(known * failing, p, visits, table.concentration, are_bins)
            unexplored = p * np.where(known, unexplored, wide > 0)
            unexplored = np.where(known.any(1, keepdims=True), unexplored, wide)
        is_exploring = self._new_moves[rows, None] < WANDERING
        return _normalised(failing, p), _normalised(is_exploring * unexplored, p), known, is_fatal


def _normalised(odds: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    totals = odds.sum(1, keepdims=True)
    return np.divide(odds, totals, out=otherwise.copy(), where=totals > 0)


def _smoothed(
    values: np.ndarray, p: np.ndarray, visits: np.ndarray, concentration: np.ndarray, are_bins: bool
) -> np.ndarray:
    """Allow for what few visits hide, in the mean square.

    A move that leads somewhere new is taken to be as good as the others. And a threshold may cut a
    bin, so that a part of it is as good as its neighbour.
    """
    squares = values**2
    novelty = np.where(visits, concentration / (visits + concentration).clip(1), 1.0)
    smoothed = squares + novelty * ((p * values).sum(1, keepdims=True) ** 2 - squares)
    if are_bins:
        smoothed = np.maximum(smoothed, maximum_filter1d(squares, 3) / (visits + 1))
    return smoothed**0.5


def _within(edges: np.ndarray, bins: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Standard normals in these bins. An upper bin mirrors a lower one, to keep its precision."""
    lower = np.minimum(bins, len(edges) - 2 - bins)
    low, high = ndtr(edges[lower]), ndtr(edges[lower + 1])
    return np.where(lower == bins, 1, -1) * ndtri(low + u * (high - low))
