"""Families of chains that are written as users write them, and not as a committor would like.

All have the same kind of chain: two or three counters, each pushed up rarely and pulled down often.
A run fails if a weighted sum of them reaches a limit.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from cesis_torch.problems.generated.case import Case
from cesis_torch.problems.problem import Answer

Move = Callable[[int, Tensor, Tensor], Tensor]
"""Draws the move of a step, from its chances, for the runs that are still going."""


class Counters(NamedTuple):
    """Move ``i`` raises counter ``i``, and move ``count + i`` lowers it, between 0 and ``top``."""

    rates: Tensor
    weights: Tensor
    top: int
    steps: int

    @classmethod
    def drawn(cls, rng: np.random.Generator, most: int = 3) -> Counters:
        count = int(rng.integers(2, most + 1))
        rates = np.r_[rng.uniform(0.1, 0.4, count), np.ones(count)]
        weights = torch.tensor(rng.integers(1, 3, count)).double()
        top, steps = int(rng.integers(10, 20)), int(rng.integers(25, 60))
        return cls(torch.tensor(rates / rates.sum()), weights, top, steps)

    def moved(self, counters: Tensor, move: Tensor) -> Tensor:
        changes = torch.eye(len(self.weights)).double()
        return (counters + torch.cat([changes, -changes])[move]).clamp(0, self.top)

    def answer_at(self, level: float, *, at_the_end: bool = False) -> Answer:
        count = len(self.weights)
        states = torch.cartesian_prod(*[torch.arange(self.top + 1.0).double()] * count)
        places = (self.top + 1.0) ** torch.arange(count).flip(0).double()
        following = (self.moved(states[:, None], torch.arange(2 * count)) @ places).long()
        chance = (passed := states @ self.weights > level).double()
        for _ in range(self.steps):
            chance = (chance[following] @ self.rates).masked_fill(passed & (not at_the_end), 1.0)
        return Answer(float(chance[0]))

    def case(self, move: Move, *, stops: bool = True, shown: int | None = None) -> Case:
        def model() -> Tensor:
            counters, worst = 0 * self.weights, torch.tensor(0.0).double()
            for t in range(self.steps):
                pyro.deterministic(f"state_{t}", counters[..., :shown], event_dim=1)
                going = (worst < self.top) | (not stops)
                counters = self.moved(counters, move(t, self.rates, going))
                worst = worst.maximum(counters @ self.weights)
            return worst

        return Case(model, self.top - 0.5, self.answer_at, inputs=("move_*",), state="state_*")


def _category(t: int, chances: Tensor, going: Tensor) -> Tensor:
    return pyro.sample(f"move_{t}", dist.Categorical(chances).mask(going))


def restless(rng: np.random.Generator) -> Case:
    """A run goes on after it has failed, and its state does not say that it has."""
    return Counters.drawn(rng).case(_category, stops=False)


def hidden(rng: np.random.Generator) -> Case:
    """The state leaves one counter out, so it is not Markov."""
    return Counters.drawn(rng).case(_category, shown=-1)


def deadline(rng: np.random.Generator) -> Case:
    """Only the last state counts."""
    chain = Counters.drawn(rng)

    def model() -> Tensor:
        counters = 0 * chain.weights
        for t in range(chain.steps):
            pyro.deterministic(f"state_{t}", counters, event_dim=1)
            counters = chain.moved(counters, _category(t, chain.rates, torch.tensor(True)))
        return counters @ chain.weights

    def answer_at(level: float) -> Answer:
        return chain.answer_at(level, at_the_end=True)

    return Case(model, chain.top - 0.5, answer_at, inputs=("move_*",), state="state_*")


def slippery(rng: np.random.Generator) -> Case:
    """The input says up or down, and noise says which counter: the transitions are random."""

    def move(t: int, chances: Tensor, going: Tensor) -> Tensor:
        by_direction = chances.reshape(2, -1)
        down = _category(t, by_direction.sum(1), going)
        counter = pyro.sample(f"noise_{t}", dist.Categorical(by_direction[down]))
        return down * by_direction.shape[1] + counter

    return Counters.drawn(rng).case(move)


def branches(rng: np.random.Generator) -> Case:
    """A step has two or three draws: the direction, the counter, and an idle one after a rise."""

    def move(t: int, chances: Tensor, going: Tensor) -> Tensor:
        by_direction = chances.reshape(2, -1)
        down = _category(t, by_direction.sum(1), going)
        counter = pyro.sample(f"move_of_{t}", dist.Categorical(by_direction[down]).mask(going))
        pyro.sample(f"move_idle_{t}", dist.Bernoulli(0.5).mask(going & (down == 0)))
        return down * by_direction.shape[1] + counter

    return Counters.drawn(rng).case(move)


def dice(rng: np.random.Generator) -> Case:
    """A uniform number picks the move, as in Gymnasium."""

    def move(t: int, chances: Tensor, going: Tensor) -> Tensor:
        u = pyro.sample(f"move_{t}", dist.Uniform(0 * chances[0], 1.0).mask(going))
        return (u[..., None] > chances.cumsum(0)[:-1]).sum(-1)

    return Counters.drawn(rng).case(move)


def clocks(rng: np.random.Generator) -> Case:
    """Each move has an exponential clock, and the first to ring happens."""

    def move(t: int, chances: Tensor, going: Tensor) -> Tensor:
        times = pyro.sample(f"move_{t}", dist.Exponential(chances).to_event(1).mask(going))
        return times.argmin(-1)

    return Counters.drawn(rng, 2).case(move)
