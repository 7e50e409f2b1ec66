"""From the moves that runs made, and how the runs ended, to a table of transitions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import digamma
from torch import Tensor

from cesis_torch.estimation.records import Event, Round
from cesis_torch.mixtures.committor import FAILURE, UNEXPLORED, Transitions
from cesis_torch.mixtures.committor_walk import TRACED

CHANCE = 2  # Its place among the numbers of a draw.
CUT_OFF = 3  # Runs that stop together at moves which elsewhere go on. Fewer may be chance.


class Draws(NamedTuple):
    """An entry for each draw, run after run. ``failed`` tells of its whole run."""

    node: np.ndarray
    move: np.ndarray
    chance: np.ndarray
    options: np.ndarray
    step: np.ndarray
    is_last: np.ndarray
    failed: np.ndarray

    def lonely_share(self) -> float:
        """Of the draws after the first step, those whose node was met only once."""
        visits = np.unique(self.node[self.step > 0], return_counts=True)[1]
        return (visits == 1).sum() / max(visits.sum(), 1)


def draws_made(moves: Tensor) -> Tensor:
    """``(n,)``, from the runs' column ``moves``. A masked draw has no chance there."""
    return moves[:, CHANCE::TRACED].count_nonzero(1)


def read_draws(rounds: Sequence[Round], event: Event) -> Draws | None:
    parts = []
    for r in rounds:
        if r.runs.moves is not None:
            traces = r.runs.moves.numpy(force=True).reshape(len(r), -1, TRACED)
            run, place = np.nonzero(traces[..., CHANCE])
            failed = event.failed(r).numpy(force=True)[run]
            parts.append((*traces[run, place].T, np.diff(run, append=-1) != 0, failed))
    draws = Draws(*map(np.concatenate, zip(*parts, strict=True))) if parts else None
    return draws if draws and len(draws.node) else None


def count_transitions(draws: Draws) -> Transitions:
    """The maximum-likelihood table: each move leads where it has led, as often as it has."""
    keys, node = np.unique(draws.node, return_inverse=True)
    width = int(draws.move.max()) + 1
    codes, move = np.unique(node * width + draws.move.astype(int), return_inverse=True)
    chances, options = np.empty(len(codes)), np.empty(len(keys))
    chances[move], options[node] = draws.chance, draws.options
    # The difference from 1 has rounding errors far above the chances that matter.
    untried = np.maximum(1 - np.bincount(codes // width, chances), np.finfo(float).eps)
    untried *= np.bincount(codes // width) < options

    # A move leads to a node of the next step, to one of the same step, or to one of two endings.
    endings, places = _Endings(draws, move), 2 * len(keys) + 2
    stays = ~draws.is_last & (draws.step == np.roll(draws.step, -1))
    onward = np.roll(node, -1) + stays * len(keys)
    successor = np.where(draws.is_last, places - 1 - draws.failed, onward)
    pairs, counts = np.unique((move * places + successor)[endings.is_counted], return_counts=True)
    is_link = pairs % places < places - 2
    links = np.array(np.divmod(pairs[is_link], places), np.int32)
    link_chances = counts[is_link] / endings.visits[links[0]]

    firsts = node[np.roll(draws.is_last, 1)]
    return Transitions(
        keys=keys.astype(np.uint64),
        starts=np.bincount(firsts, minlength=len(keys)) / len(firsts),
        untried=untried,
        final=endings.final(links, link_chances, len(keys)),
        codes=codes,
        chances=chances,
        direct=endings.direct(),
        visits=endings.visits.astype(np.int32),
        concentration=_concentration(endings.visits, len(pairs)),
        links=links,
        link_chances=link_chances,
        width=np.array(width),
        depth=np.array(np.diff(np.flatnonzero(~stays), prepend=-1).max()),
        horizon=np.array(endings.horizon),
    )


class _Endings:
    """What the runs' endings tell of each move. ``move`` numbers those of the draws.

    Attributes:
        horizon: The number of steps at which runs are cut off, or 0. Such an ending is *late*, and
            does not tell where its move leads.
        is_counted: Flags of the draws that do, and ``visits`` their number for each move.
    """

    def __init__(self, draws: Draws, move: np.ndarray) -> None:
        self._move = move
        self._goes_on = self._count(~draws.is_last) > 0
        self._is_fatal, is_ending = self._fatal_moves(draws)
        is_late = is_ending & (draws.step == draws.step.max())
        is_bounded = (is_late & self._goes_on[move]).sum() >= CUT_OFF
        is_late &= is_bounded
        self.horizon = is_bounded * (int(draws.step.max()) + 1)
        self.is_counted = (~draws.is_last | (is_ending & ~is_late)) & ~self._is_fatal[move]
        self.visits = self._count(self.is_counted)
        self._failures = self._count(self.is_counted & draws.is_last & draws.failed)
        self._late, self._late_failures = self._count(is_late), self._count(is_late & draws.failed)

    def direct(self) -> np.ndarray:
        """``Transitions.direct``. A move that was only ever made late is known for that step."""
        is_new = (self.visits == 0) & ~self._is_fatal
        direct = np.zeros((2, len(is_new), 2))
        direct[..., FAILURE] = np.maximum(self._failures / self.visits.clip(1), self._is_fatal)
        direct[1, is_new, FAILURE] = (self._late_failures / self._late.clip(1))[is_new]
        direct[..., UNEXPLORED] = is_new, is_new & (self._late == 0)
        return direct

    def final(self, links: np.ndarray, link_chances: np.ndarray, nodes: int) -> np.ndarray:
        """``Transitions.final``. If the last state alone can fail a run, each must be tried."""
        if self._late_failures[self._goes_on].sum() <= self._failures[self._goes_on].sum():
            return np.zeros((nodes, 2))
        ended, failed = (
            np.bincount(links[1], link_chances * count[links[0]], 2 * nodes)[:nodes]
            for count in (self._late, self._late_failures)
        )
        return np.c_[failed / ended.clip(1e-300), ended == 0]

    def _fatal_moves(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        """Flags of the moves that fail a run for good, and of the endings that none explains.

        Most models stop at a failure. If one goes on, the ending says nothing of the last move.
        Then a move that no safe run has made is taken to be fatal, until one that does stays safe.
        """
        is_suspect, ends = self._count(~draws.failed) == 0, np.flatnonzero(draws.is_last)
        explained = ends[np.logical_or.reduceat(is_suspect[self._move], np.r_[0, ends[:-1] + 1])]
        if (is_suspect & ~self._goes_on)[self._move[explained]].all():
            return np.zeros_like(is_suspect), draws.is_last
        is_ending = draws.is_last.copy()
        is_ending[explained] = False
        return is_suspect, is_ending

    def _count(self, flags: np.ndarray) -> np.ndarray:
        return np.bincount(self._move[flags], minlength=self._move.max() + 1)


def _concentration(visits: np.ndarray, successors: int) -> np.ndarray:
    """That of a Chinese restaurant process, which is 0 where the draws decide the next state.

    For a small one ``c``, ``n`` visits show ``1 + c (1 + 1/2 + ... + 1/(n - 1))`` successors.
    """
    seen = visits[visits > 0]
    return np.array((successors - len(seen)) / max((digamma(seen) - digamma(1)).sum(), 1.0))
