"""Families of episodes with a discrete state. Each is a :func:`.chain`, which finds its answer."""

from __future__ import annotations

from itertools import product

import numpy as np

from cesis_torch.problems.generated.case import Case
from cesis_torch.problems.generated.chain import Moves, State, chain, changed

RIGHT, DOWN, UP, LEFT = (0, 1), (1, 0), (-1, 0), (0, -1)


def lake(rng: np.random.Generator) -> Case:
    """A walker who crosses a grid by its middle row, and slips now and then, among pits.

    Half of these say only pass or fail.
    """
    size, slip = int(rng.integers(9, 15)), 10 ** rng.uniform(-2.3, -1.3)
    middle = size // 2
    spots = rng.integers(size, size=(int(rng.integers(5, 14)), 2)).tolist()
    pits = [(row, column) for row, column in spots if abs(row - middle) >= 3] or [(0, 0)]
    return _crossing((size, size), pits, slip, 3 * size, graded=rng.random() < 0.5)


def lane(rng: np.random.Generator) -> Case:
    """The same on a long, narrow grid, whose three to five pits are all about as likely."""
    length, slip = int(rng.integers(16, 24)), 10 ** rng.uniform(-2.3, -1.9)
    columns = rng.choice(np.arange(1, length - 1, 3), int(rng.integers(3, 6)), replace=False)
    pits = [(6 * int(rng.integers(2)), column) for column in columns.tolist()]
    return _crossing((7, length), pits, slip, length + 4, graded=True)


def blind_lane(rng: np.random.Generator) -> Case:
    """The same with no ``state``."""
    return lane(rng)._replace(state=None)


def _crossing(
    shape: tuple[int, int], pits: list[tuple[int, int]], slip: float, steps: int, *, graded: bool
) -> Case:
    middle = shape[0] // 2

    def on_grid(row: int, column: int) -> State:
        return min(max(row, 0), shape[0] - 1), min(max(column, 0), shape[1] - 1)

    def moves(state: State) -> Moves:
        row, column = state
        if state == (middle, shape[1] - 1):
            return []
        wanted = RIGHT if row == middle else DOWN if row < middle else UP
        return [
            (1 - 3 * slip if (r, c) == wanted else slip, on_grid(row + r, column + c))
            for r, c in (RIGHT, DOWN, UP, LEFT)
        ]

    def score(state: State) -> int:
        return -min(abs(state[0] - row) + abs(state[1] - column) for row, column in pits)

    return chain((middle, 0), moves, score, steps, graded=graded)


def queues(rng: np.random.Generator) -> Case:
    """Two to four queues in a row. Does any buffer overflow before all are empty?"""
    count = int(rng.integers(2, 5))
    service = rng.uniform(2.5, 5, count)
    room = (rng.integers(8, 14, count) + (8 if count == 2 else 0)).tolist()

    def served(lengths: State, i: int) -> State:
        if not lengths[i]:
            return lengths
        lengths = changed(lengths, i, -1)
        return changed(lengths, i + 1, 1) if i + 1 < count else lengths

    def moves(lengths: State) -> Moves:
        if not any(lengths):
            return []
        services = [(service[i], served(lengths, i)) for i in range(count)]
        return [(1.0, changed(lengths, 0, 1)), *services]

    def score(lengths: State) -> int:
        return max(length - most for length, most in zip(lengths, room, strict=True))

    return chain((1,) + (0,) * (count - 1), moves, score, 120)


def repair(rng: np.random.Generator) -> Case:
    """Three to six kinds of spare parts and one repairer. Does a kind run out before all is mended?

    The state counts the broken parts of each kind, and ends with whether any has broken yet.
    Half of these say only pass or fail.
    """
    kinds = int(rng.integers(3, 7))
    parts = rng.integers(3, 6, kinds).tolist()
    rates = 10 ** (rng.uniform(-8, -7, kinds) / parts)

    def moves(state: State) -> Moves:
        down, begun = state[:-1], state[-1]
        waiting = [i for i in range(kinds) if down[i]]
        if begun and not waiting:
            return []
        breaks = [
            ((parts[i] - down[i]) * rates[i], (*changed(down, i, 1), 1)) for i in range(kinds)
        ]
        return [*breaks, (1.0, changed(state, waiting[0], -1)) if waiting else (0.0, state)]

    def score(state: State) -> int:
        return max(down - most for down, most in zip(state[:-1], parts, strict=True))

    return chain((0,) * (kinds + 1), moves, score, 40, graded=rng.random() < 0.5)


def plant(rng: np.random.Generator) -> Case:
    """8 to 16 unlike units, each with its own failure and repair: up to 32 kinds of event.

    Is too much capacity lost before all is mended? The state has a flag for each unit that is down,
    and ends with whether any has failed yet.
    """
    units, limit = int(rng.integers(8, 17)), int(rng.integers(8, 12))
    capacities = rng.integers(2, 5, units).tolist()
    failing = 10 ** (rng.uniform(-4, -2.5) + rng.uniform(-0.7, 0.7, units))
    mending = 10 ** rng.uniform(-0.5, 0.5, units)

    def moves(state: State) -> Moves:
        down, begun = state[:-1], state[-1]
        if begun and not any(down):
            return []
        failures = [
            (0.0, state) if down[i] else (failing[i], (*changed(down, i, 1), 1))
            for i in range(units)
        ]
        repairs = [
            (mending[i], changed(state, i, -1)) if down[i] else (0.0, state) for i in range(units)
        ]
        return [*failures, *repairs]

    def score(state: State) -> int:
        lost = sum(size for size, down in zip(capacities, state[:-1], strict=True) if down)
        return min(lost - limit, 0)

    return chain((0,) * (units + 1), moves, score, 30)


def channel(rng: np.random.Generator) -> Case:
    """A link that is sometimes bad. Are 5 to 9 packets lost in a row, among up to 249?"""
    turns = 10 ** rng.uniform(-2.5, -1.5), rng.uniform(0.4, 0.8)
    loses = 10 ** rng.uniform(-2, -1.3), rng.uniform(0.1, 0.4)
    burst = int(rng.integers(5, 10))

    def moves(state: State) -> Moves:
        bad, in_a_row = state
        return [
            (
                _mass(turned, turns[bad]) * _mass(lost, loses[bad]),
                (bad ^ turned, (in_a_row + 1) * lost),
            )
            for turned, lost in product((0, 1), repeat=2)
        ]

    return chain((0, 0), moves, lambda state: state[1] - burst, int(rng.integers(60, 250)))


def store(rng: np.random.Generator) -> Case:
    """Stock with reordering, a late supplier and lumpy demand. Does the backlog pass a limit?

    The state is the stock, and the days until an order is due, or 0 if there is none.
    """
    full, lead, limit = int(rng.integers(25, 45)), int(rng.integers(2, 5)), int(rng.integers(8, 25))
    demands, late = rng.uniform(0.35, 0.6) ** np.arange(7), 10 ** rng.uniform(-1.7, -0.7)

    def after(state: State, sold: int, delayed: int) -> State:
        stock, due = state[0] - sold, state[1]
        if not due:
            return stock, lead if stock < full // 3 else 0
        if delayed:
            return stock, due
        return (full, 0) if due == 1 else (stock, due - 1)

    def moves(state: State) -> Moves:
        return [
            (demand * _mass(delayed, late), after(state, sold, delayed))
            for sold, demand in enumerate(demands)
            for delayed in (0, 1)
        ]

    steps = int(rng.integers(40, 100))
    return chain((full, 0), moves, lambda state: min(-state[0] - limit, 0), steps)


def _mass(happened: int, chance: float) -> float:
    return chance if happened else 1 - chance
