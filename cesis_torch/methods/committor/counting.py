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

    def count(flags: np.ndarray) -> np.ndarray:
        return np.bincount(move[flags], minlength=len(codes))

    goes_on = count(~draws.is_last) > 0
    is_fatal, is_ending = _fatal_moves(draws, move, goes_on, count(~draws.failed) > 0)
    is_late = is_ending & (draws.step == draws.step.max())
    is_bounded = (is_late & goes_on[move]).sum() >= CUT_OFF
    is_late &= is_bounded

    # Each move's successors: a node of the next step, a node of the same step, or an ending.
    stays = ~draws.is_last & (draws.step == np.roll(draws.step, -1))
    places = 2 * len(keys) + 2
    successor = np.where(
        draws.is_last, places - 1 - draws.failed, np.roll(node, -1) + stays * len(keys)
    )
    is_counted = (~draws.is_last | (is_ending & ~is_late)) & ~is_fatal[move]
    pairs, counts = np.unique((move * places + successor)[is_counted], return_counts=True)
    links, visits = np.array(np.divmod(pairs, places)), count(is_counted)
    is_link, some = links[1] < places - 2, np.maximum(visits, 1)

    failures = count(is_counted & draws.is_last & draws.failed)
    late, late_failures = count(is_late), count(is_late & draws.failed)
    is_new = (visits == 0) & ~is_fatal
    direct = np.zeros((2, len(codes), 2))
    direct[..., FAILURE], direct[0, :, UNEXPLORED] = np.maximum(failures / some, is_fatal), is_new
    direct[1, is_new, FAILURE] = (late_failures / np.maximum(late, 1))[is_new]
    direct[1, :, UNEXPLORED] = is_new & (late == 0)
    links, link_chances = links[:, is_link], (counts / some[links[0]])[is_link]
    final = np.zeros((len(keys), 2))
    if late_failures[goes_on].sum() > failures[goes_on].sum():
        ended, failed = (
            np.bincount(links[1], link_chances * n[links[0]], 2 * len(keys))[: len(keys)]
            for n in (late, late_failures)
        )
        final[:, FAILURE], final[:, UNEXPLORED] = failed / np.maximum(ended, 1e-300), ended == 0

    firsts = node[np.roll(draws.is_last, 1)]
    return Transitions(
        keys=keys.astype(np.uint64),
        starts=np.bincount(firsts, minlength=len(keys)) / len(firsts),
        untried=untried,
        final=final,
        codes=codes,
        chances=chances,
        direct=direct,
        visits=visits.astype(np.int32),
        concentration=_concentration(visits, len(pairs)),
        links=links.astype(np.int32),
        link_chances=link_chances,
        width=np.array(width),
        depth=np.diff(np.flatnonzero(~stays), prepend=-1).max(keepdims=True).squeeze(),
        horizon=np.array(is_bounded * (int(draws.step.max()) + 1)),
    )


def _fatal_moves(
    draws: Draws, move: np.ndarray, goes_on: np.ndarray, was_safe: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Flags of the moves that fail a run for good, and of the draws whose ending tells of them.

    Most models stop at a failure. If one goes on, the ending says nothing of the last move. Then
    any move that no safe run has made is taken to be fatal, until a run that tries it stays safe.
    """
    ends = np.flatnonzero(draws.is_last)
    has_suspect = np.logical_or.reduceat(~was_safe[move], np.r_[0, ends[:-1] + 1])
    stops_at_failure = (~was_safe & ~goes_on)[move[ends[has_suspect]]].all()
    if stops_at_failure:
        return np.zeros_like(was_safe), draws.is_last
    is_ending = draws.is_last.copy()
    is_ending[ends[has_suspect]] = False
    return ~was_safe, is_ending


def _concentration(visits: np.ndarray, successors: int) -> np.ndarray:
    """That of a Chinese restaurant process, which is 0 where the draws decide the next state.

    For a small one ``c``, ``n`` visits show ``1 + c (1 + 1/2 + ... + 1/(n - 1))`` successors.
    """
    seen = visits[visits > 0]
    return np.array((successors - len(seen)) / max((digamma(seen) - digamma(1)).sum(), 1.0))
