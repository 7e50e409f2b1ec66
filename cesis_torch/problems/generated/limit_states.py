"""Families with one output and no noise, as in structural reliability."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import optimize, signal, stats
from torch import Tensor

from cesis_torch.problems.generated.case import Case, any_budget, any_size, normals, orthonormal
from cesis_torch.problems.generated.integrals import MASSES, NODES, any_of, paraboloid_tail
from cesis_torch.problems.problem import Answer

FEW_RUNS = 60, 300
CLAIM_CELLS = 20_000


def beams(rng: np.random.Generator) -> Case:
    """A normal and a Gumbel load, less a capacity that is a product of powers of lognormals.

    It is smooth, and has few runs. The capacity is lognormal itself, so P is the Gumbel's tail,
    integrated over the capacity and the normal load.
    """
    factors = int(rng.integers(1, 9))
    powers = rng.choice([-1.0, 0.5, 1.0, 2.0, 3.0], factors)
    spreads = rng.uniform(0.04, 0.2, factors) / np.abs(powers) / np.sqrt(factors)
    dead_spread, live_scale = rng.uniform(0.03, 0.15), rng.uniform(0.03, 0.3)
    nodes, masses = NODES[::20], 20 * MASSES[::20]  # Coarser, since the grid has two axes.
    dead = 1 + dead_spread * nodes[:, None]
    capacities = np.exp(np.linalg.norm(powers * spreads) * nodes)

    def chance(median: float, level: float) -> float:
        live = level + median * capacities - dead
        return float(masses @ stats.gumbel_r.sf(live, 1, live_scale) @ masses)

    wanted = 10 ** rng.uniform(-7, -2.5)
    median = optimize.brentq(lambda median: chance(median, 0.0) - wanted, 1, 100)
    exponents, scales = torch.tensor(powers), torch.tensor(spreads)

    def model() -> Tensor:
        one = torch.tensor(1.0).double()
        sizes = pyro.sample("sizes", dist.LogNormal(0 * scales, scales).to_event(1))
        dead = pyro.sample("dead", dist.Normal(one, dead_spread))
        live = pyro.sample("live", dist.Gumbel(one, live_scale))
        return dead + live - median * (sizes**exponents).prod(-1)

    return Case(model, 0.0, lambda level: Answer(chance(median, level)), any_size(rng, *FEW_RUNS))


def paraboloids(rng: np.random.Generator) -> Case:
    """A turned paraboloid with curvatures of either sign, and an output that grows exponentially.

    It is smooth, and has few runs. P is the tail of a quadratic form in normals.
    """
    dimension, distance = int(rng.integers(2, 11)), rng.uniform(3, 5.5)
    # At a curvature of 1 / distance, the vertex would cease to be the design point.
    curvatures = rng.uniform(-1.5, 0.7, dimension - 1) / distance
    axes, growth = orthonormal(rng, dimension, dimension), rng.uniform(0.02, 0.5)
    halves = torch.tensor(curvatures / 2)

    def model() -> Tensor:
        z = normals(dimension) @ axes
        return (growth * (z[..., 0] + z[..., 1:].square() @ halves - distance)).exp()

    def answer_at(level: float) -> Answer:
        return Answer(paraboloid_tail(curvatures, distance + np.log(level) / growth))

    return Case(model, 1.0, answer_at, any_size(rng, *FEW_RUNS))


def planes(rng: np.random.Generator) -> Case:
    """The worst of up to five margins in different units, each of them bent, in 2 to 127 inputs.

    The margins are at right angles, so they fail independently, each with a normal tail.
    """
    dimension = any_size(rng, 2, 128)
    count = int(rng.integers(1, min(dimension, 5) + 1))
    directions = orthonormal(rng, dimension, count)
    distances = torch.tensor(rng.uniform(3, 6) + rng.uniform(0, 0.6, count))
    gains = torch.tensor(10 ** rng.uniform(-0.5, 0.5, count))
    bends = torch.tensor(rng.uniform(0.01, 0.6, count))

    def model() -> Tensor:
        margins = normals(dimension) @ directions - distances
        return (gains * (bends * margins).expm1() / bends).amax(-1)

    def answer_at(level: float) -> Answer:
        margins = (level * bends / gains).clamp_min(-1).log1p() / bends
        return Answer(float(any_of(stats.norm.sf((distances + margins).numpy()))))

    return Case(model, 0.0, answer_at, any_budget(rng, dimension))


def members(rng: np.random.Generator) -> Case:
    """Up to 45 lognormal members under one Gumbel load: the worst ratio of load to strength.

    Given the load they fail independently, so P is an integral over the load.
    """
    count = any_size(rng, 2**0.5, 2**5.5)
    spreads, scale = rng.uniform(0.05, 0.2, count), rng.uniform(0.03, 0.15)
    means = np.log(1 + scale * rng.uniform(7, 14)) + spreads * rng.uniform(1, 3, count)

    def model() -> Tensor:
        law = dist.LogNormal(torch.tensor(means), torch.tensor(spreads))
        strength = pyro.sample("strength", law.to_event(1))
        load = pyro.sample("load", dist.Gumbel(torch.tensor(1.0).double(), scale))
        return load / strength.amin(-1)

    def answer_at(level: float) -> Answer:
        loads = 1 - scale * np.log(-stats.norm.logcdf(NODES))
        chances = stats.lognorm.cdf(loads[:, None] / level, spreads, scale=np.exp(means))
        return Answer(float(MASSES @ any_of(chances)))

    return Case(model, 1.0, answer_at, any_budget(rng, count + 1))


def claims(rng: np.random.Generator) -> Case:
    """A sum of up to 45 lognormal claims. Its tail is one large claim, or many middling ones."""
    count, spread = any_size(rng, 2, 2**5.5), rng.uniform(0.3, 1.5)
    law = stats.lognorm(spread)
    last_node = count * law.mean() + law.isf(10 ** rng.uniform(-8, -4))

    def model() -> Tensor:
        claim = dist.LogNormal(torch.zeros(count).double(), spread)
        return pyro.sample("claims", claim.to_event(1)).sum(-1)

    def answer_at(level: float) -> Answer:
        return Answer(float(_passing_chances(law, level, count).sum()))

    return Case(model, last_node * (1 + 0.5 / CLAIM_CELLS), answer_at, any_budget(rng, count))


def compound(rng: np.random.Generator) -> Case:
    """The same for a Poisson number of claims, 1 to 30 on average: a site of changing length."""
    rate, spread = 30 ** rng.random(), rng.uniform(0.5, 2.0)
    law = stats.lognorm(spread)
    level = 2 * rate * law.mean() + law.isf(10 ** rng.uniform(-7, -4))
    claim = dist.LogNormal(torch.tensor(0.0).double(), spread)

    def model() -> Tensor:
        count = int(pyro.sample("count", dist.Poisson(torch.tensor(rate).double())))
        return pyro.sample("claims", claim.expand([count]).to_event(1)).sum()

    def answer_at(level: float) -> Answer:
        comes = stats.poisson.sf(np.arange(int(3 * rate) + 30), rate)
        return Answer(float(comes @ _passing_chances(law, level, len(comes))))

    return Case(model, level, answer_at, inputs=("count", "claims"), vectorized=False)


def _passing_chances(law: Any, level: float, count: int) -> np.ndarray:
    """For each of so many claims, the chance that it is the one to take the total past ``level``.

    Claims are rounded to a fine grid and convolved. No small number comes from a difference.
    """
    tails = law.sf((np.arange(CLAIM_CELLS + 1) + 0.5) * level / (CLAIM_CELLS + 0.5))
    masses = -np.diff(tails, prepend=1.0)
    chances, below = [tails[-1]], masses
    for _ in range(count - 1):
        chances.append(below @ tails[::-1])
        below = signal.fftconvolve(below, masses)[: len(masses)]
    return np.array(chances)


def regimes(rng: np.random.Generator) -> Case:
    """A category beside 2 to 31 normals. Each regime has its own linear margin, in its own units.

    A rare regime has a near margin, so that each holds a share of P, which is a sum of normal
    tails.
    """
    count, dimension = int(rng.integers(2, 9)), any_size(rng, 2, 32)
    chances = np.r_[1, 10 ** rng.uniform(-4, -0.5, count - 1)]
    chances /= chances.sum()
    shares = 10 ** (rng.uniform(-8, -5) + rng.uniform(-1, 0, count))
    distances = torch.tensor(stats.norm.isf(shares / chances))
    gains = torch.tensor(10 ** rng.uniform(-0.3, 0.3, count))
    directions = torch.cat([orthonormal(rng, dimension, 1) for _ in range(count)], 1).T

    def model() -> Tensor:
        regime = pyro.sample("regime", dist.Categorical(torch.tensor(chances)))
        along = (normals(dimension) * directions[regime]).sum(-1)
        return gains[regime] * (along - distances[regime])

    def answer_at(level: float) -> Answer:
        return Answer(float(chances @ stats.norm.sf((distances + level / gains).numpy())))

    return Case(model, 0.0, answer_at, any_budget(rng, count * dimension), ("regime", "x"))
