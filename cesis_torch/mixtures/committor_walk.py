"""Runs under a committor: their draws, every component's density ratio, and the moves they made."""

from __future__ import annotations

import zlib
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from cesis_torch.mixtures.committor import FAILURE, Values
from cesis_torch.mixtures.tilt import Step, Tilt
from cesis_torch.mixtures.tilted_laws import LEAST_FLATTENED
from cesis_torch.mixtures.walk import Walk, scrambled, uniforms, untilted

TRACED = 5
"""The numbers that a run reports of a draw: its node, move, chance, possible moves and step."""

WANDERING = 200  # Draws that a run may spend on exploring, so that a loop with no bound ends.
BINS = 24  # Of a normal coordinate. Fewer blur its thresholds, and more take longer to explore.
DIGITS = 9  # Of a state, so that 0.1 + 0.2 is the state 0.3.


def _values_of(tilt: Tilt) -> Values | None:
    if tilt.transitions is not None and "values" not in tilt.memo:
        tilt.memo["values"] = Values(tilt.transitions, for_proposals=True)
    return tilt.memo.get("values")


@lru_cache(maxsize=8)
def _bins(spread: float) -> tuple[np.ndarray, np.ndarray]:
    """The edges of bins that a wide normal fills evenly, and their chances under a standard one."""
    edges = spread * ndtri(np.arange(BINS + 1) / BINS)
    lower = np.diff(ndtr(edges[: BINS // 2 + 1]))
    return edges, np.r_[lower, lower[::-1]]


def _hashes(rows: np.ndarray) -> np.ndarray:
    """``(n,)``, of ``(n, k)`` numbers."""
    bits = (rows + 0.0).astype(np.float64).view(np.uint64)  # Adding 0 turns -0 into 0.
    return scrambled(bits + scrambled(np.arange(1, 1 + rows.shape[1], dtype=np.uint64))).sum(1)


class CommittorWalk(Walk):
    """The tilt's last two components aim at the two targets. The others flatten the prior.

    A normal coordinate's moves are bins, within which it keeps its own law.
    """

    def __init__(self, tilt: Tilt, points: np.ndarray) -> None:
        super().__init__(tilt, points)
        self._values, self._step = _values_of(tilt), -1
        self._state: np.ndarray | None = np.zeros((1, 1))
        self._prefixes = np.zeros(self.rows, np.uint64)
        self._has_failed = np.zeros(self.rows, bool)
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
        for element in range(min(step.size, self.tilt.horizon - self.drawn)):
            rows = np.arange(self.rows) if live is None else np.flatnonzero(live[:, element])
            if chances is None:
                edges, p = _bins(self.tilt.spread)
                moves = self._move(rows, np.tile(p, (len(rows), 1)), u[rows, step.size + element])
                drawn[rows, element] = _within(edges, moves, u[rows, element])
            else:
                p = chances[rows % len(chances), element % chances.shape[1]]
                drawn[rows, element] = self._move(rows, p, u[rows, element])
        self.drawn += step.size
        return drawn

    def draw_one(self, step: Step, chances: list[float] | None, features: list[float]) -> Any:
        p = None if chances is None else np.array([[chances]])
        return self.draw(step, p, np.empty(0), None).item()

    def _move(self, rows: np.ndarray, p: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Draw for these rows, whose ``(n, moves)`` chances are ``p``."""
        tilt, each = self.tilt, np.arange(len(rows))
        nodes = scrambled(self._prefixes[rows] + _hashes(p.astype(np.float32))) >> 11
        wide = (p > LEAST_FLATTENED) / (p > LEAST_FLATTENED).sum(1, keepdims=True)
        flattening = tilt.flattening[:, None, None] * (self.drawn < WANDERING)
        q = p + flattening * (wide - p)
        known, is_fatal = self._aim(q[-2:], rows, nodes, p, wide)
        edges = q[self._own[rows], each].cumsum(1)
        moves = (edges <= u[:, None] * edges[:, -1:]).sum(1)
        with np.errstate(divide="ignore"):
            self._log_ratios[rows] += np.log(q[:, each, moves] / p[each, moves]).T
        self._has_failed[rows] |= is_fatal[each, moves]
        self._new_moves[rows] += ~known[each, moves]
        self._prefixes[rows] = scrambled(nodes + moves.astype(np.uint64))
        if tilt.traces:
            self._trace.append(trace := np.zeros((self.rows, TRACED)))
            trace[rows, :-1] = np.stack([nodes, moves, p[each, moves], (wide > 0).sum(1)], 1)
            trace[:, -1] = self._step
        return moves

    def _aim(
        self, q: np.ndarray, rows: np.ndarray, nodes: np.ndarray, p: np.ndarray, wide: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Write both h-transforms into ``q``. Return flags of the known and of the fatal moves."""
        table, known = self.tilt.transitions, np.zeros(p.shape, bool)
        is_fatal, failing, unexplored = known, 0 * p, wide
        if table is not None and self._values is not None:
            at, known = table.find(nodes, p.shape[1])
            failing, unexplored = np.moveaxis(self._values.at(self._step)[at], -1, 0)
            is_fatal = known & (table.direct[0, at, FAILURE] == 1)
            squares = known * failing**2
            # Where a move may lead somewhere new, it is taken to be as good as the others.
            novelty = np.where(known, table.novelty[at], 1.0)
            failing = (
                p * (squares + novelty * ((p * squares).sum(1, keepdims=True) - squares)) ** 0.5
            )
            unexplored = p * np.where(known, unexplored, wide > 0)
            unexplored = np.where(known.any(1, keepdims=True), unexplored, wide)
        # A run that has met its target goes on by the prior.
        is_seeking = ~self._has_failed[rows], self._new_moves[rows] < WANDERING
        for law, odds, seeks in zip(q, (failing, unexplored), is_seeking, strict=True):
            totals = odds.sum(1, keepdims=True)
            np.divide(odds, totals, out=law, where=seeks[:, None] & (totals > 0))
        return known, is_fatal


def _within(edges: np.ndarray, bins: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Standard normals in these bins. An upper bin mirrors a lower one, to keep its precision."""
    lower = np.minimum(bins, len(edges) - 2 - bins)
    low, high = ndtr(edges[lower]), ndtr(edges[lower + 1])
    return np.where(lower == bins, 1, -1) * ndtri(low + u * (high - low))
