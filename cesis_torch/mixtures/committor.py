"""The chance of failing from each state, by the Bellman equation of the transitions seen so far.

The best proposal for a move ``a`` in a state ``s`` is ``q(a | s) ∝ p(a | s) V(s, a)``, where ``V``
is the chance of failing after that move (Doob's h-transform). The *committor* ``h`` is its mean:

    h_t(s) = Σ_a p(a | s) V_t(s, a),    V_t(s, a) = fails(s, a) + Σ_s' P(s' | s, a) h_(t+1)(s')

The same equation is solved for a second target: making a move that no run has made. That chance
bounds the probability which the first solution lacks.

Proposals follow a variant of each. Towards failure, the root mean square of ``h_(t+1)`` replaces
its mean: where noise has a part in the next state, that has the least variance, as with ``f
sqrt(s)`` in CE-SIS. Towards new moves, each step is discounted, so that a run has time for many.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

FAILURE, UNEXPLORED = 0, 1
"""The two targets, as the last index of a value."""

DISCOUNT = 0.8  # Large tables are explored twice as fast as at 1. At 0.5, deep states come late.
MOST_VALUES = 2**24  # That are kept: 128 MB. Earlier steps then share one table.
MOST_SWEEPS, MOST_WORK = 5000, 3e8  # Of value iteration; the work, in moves, is about 2 seconds.
SETTLED = 1e-4  # The relative gain of a sweep, in every node, at which the iteration stops.


class Transitions(NamedTuple):
    """``S`` nodes and their ``E`` known moves.

    A *node* is a state together with the draws made since it was recorded, and the chances of the
    next. A *step* lasts from one record of the state to the next.

    Attributes:
        keys: ``(S,)``, the nodes' hashes, in order.
        starts: ``(S,)``, the share of the runs that start at each.
        untried: ``(S,)``, the chance of a move that no run has made there.
        final: ``(S, 2)``, the chance that a run meets each target by being cut off there.
        codes: ``(E,)``, ``width * node + move``, in order.
        chances: ``(E,)``, ``p(a | s)``.
        direct: ``(2, E, 2)``, the chance that a move meets each target at once: before the last
            step, and in it.
        visits: ``(E,)``, how often it was seen to lead somewhere.
        links: ``(2, L)``, a move and a node that followed it; plus ``S`` if in the same step.
        link_chances: ``(L,)``, ``P(s' | s, a)``.
        concentration: After ``n`` visits, a move leads somewhere new with the odds ``this / n``.
        width: More than the number of any move.
        depth: The most draws in one step.
        horizon: The steps after which a run is cut off, or 0 if there is no such bound.
    """

    keys: np.ndarray
    starts: np.ndarray
    untried: np.ndarray
    final: np.ndarray
    codes: np.ndarray
    chances: np.ndarray
    direct: np.ndarray
    visits: np.ndarray
    links: np.ndarray
    link_chances: np.ndarray
    concentration: np.ndarray
    width: np.ndarray
    depth: np.ndarray
    horizon: np.ndarray

    @property
    def is_random(self) -> bool:
        """Whether some move has led to several places."""
        return bool(self.concentration)

    def find(self, keys: np.ndarray, moves: int) -> tuple[np.ndarray, np.ndarray]:
        """``(n, moves)`` positions of these nodes' moves, and flags of those that are known."""
        nodes = self.keys.searchsorted(keys).clip(max=len(self.keys) - 1)
        each = np.arange(moves)
        codes = nodes[:, None] * self.width + each
        at = self.codes.searchsorted(codes).clip(max=len(self.codes) - 1)
        is_met = (self.keys[nodes] == keys)[:, None]
        return at, is_met & (each < self.width) & (self.codes[at] == codes)


class Values:
    """By value iteration, which keeps the relative precision of the smallest chances.

    Args:
        for_proposals: Solve the variants, and keep them for every step.

    Attributes:
        of_start: ``(2,)``, the solutions for a run that is yet to start.
    """

    def __init__(self, table: Transitions, *, for_proposals: bool) -> None:
        nodes, moves = len(table.keys), len(table.codes)
        depth, self._horizon = int(table.depth), int(table.horizon)
        leads = sparse.csr_array((table.link_chances, tuple(table.links)), (moves, 2 * nodes))
        places = table.codes // table.width, np.arange(moves)
        mean = sparse.csr_array((table.chances, places), (nodes, moves))
        sweeps = max(2, int(min(MOST_SWEEPS, MOST_WORK / moves) / depth))
        h = np.tile(table.final, (2, 1))  # Of the next step, and then of this one.
        self._by_steps_left: list[np.ndarray] = []
        for left in range(min(self._horizon or sweeps, sweeps)):
            h[:nodes] = h[nodes:]
            direct = table.direct[int(self._horizon > 0 and not left)]
            for _ in range(depth):
                if for_proposals:
                    values = leads @ np.c_[h[:, FAILURE] ** 2, DISCOUNT * h[:, UNEXPLORED]] + direct
                    values[:, FAILURE] **= 0.5
                else:
                    values = leads @ h + direct
                h[nodes:] = mean @ values
                h[nodes:, UNEXPLORED] += table.untried
            if for_proposals and left < self._horizon and values.size * left < MOST_VALUES:
                self._by_steps_left.append(values)
            if not self._horizon and (h[nodes:] <= (1 + SETTLED) * h[:nodes]).all():
                break
        self._earliest, self.of_start = values, table.starts @ h[nodes:]

    def at(self, step: int) -> np.ndarray:
        """``V`` as ``(E, 2)``."""
        left = self._horizon - 1 - step
        return self._by_steps_left[left] if 0 <= left < len(self._by_steps_left) else self._earliest
