"""Families of expectations, with up to 20 inputs and 2,000 runs.

Each is so far in the tail that crude sampling would need over a million runs for an error of 2%.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import integrate, stats
from torch import Tensor

from cesis_torch.problems.generated.case import Case, any_size, normals, orthonormal
from cesis_torch.problems.problem import Answer


def options(rng: np.random.Generator) -> Case:
    """A call or a put far out of the money, on a geometric basket or on the best of up to three."""
    dimension = any_size(rng, 1, 21)
    baskets = orthonormal(rng, dimension, min(dimension, int(rng.choice([1, 1, 2, 3]))))
    spot, volatility, side = 10 ** rng.uniform(0, 4), rng.uniform(0.1, 0.8), rng.choice([-1, 1])
    depth = rng.uniform(3.2, 5.5)
    strike = spot * np.exp(side * volatility * depth)

    def model() -> Tensor:
        prices = spot * (volatility * normals(dimension) @ baskets).exp()
        return (side * (prices - strike)).amax(-1).clamp(min=0)

    def slope_times_tail(z: float) -> float:
        beyond = -np.expm1(baskets.shape[1] * stats.norm.logcdf(z))
        return volatility * spot * np.exp(side * volatility * z) * beyond

    return _case(model, _integral(slope_times_tail, depth, depth + 10))


def losses(rng: np.random.Generator) -> Case:
    """The excess of a sum of gamma losses over a retention: as it is, capped, or squared."""
    shapes = torch.tensor(10 ** rng.uniform(-0.2, 1, any_size(rng, 1, 21)))
    scale, power = 10 ** rng.uniform(-2, 6), int(rng.choice([1, 1, 2]))
    total = stats.gamma(float(shapes.sum()))
    retention = total.isf(10 ** rng.uniform(-8, -3))
    cap = rng.choice([rng.uniform(0.5, 4), 200.0])

    def model() -> Tensor:
        each = pyro.sample("losses", dist.Gamma(shapes, 1 / scale).to_event(1))
        return (each.sum(-1) - scale * retention).clamp(0, scale * cap) ** power

    mean = _integral(lambda x: power * x ** (power - 1) * total.sf(retention + x), 0, cap)
    return _case(model, scale**power * mean)


def growth(rng: np.random.Generator) -> Case:
    """The exponential of a quadratic form, which is never 0 and spans many orders of magnitude."""
    dimension = any_size(rng, 1, 21)
    axes = orthonormal(rng, dimension, dimension)
    slopes = orthonormal(rng, dimension, 1)[:, 0] * rng.uniform(2.7, 4.5)
    bends = torch.tensor(rng.uniform(-0.5, 0.2, dimension) / np.sqrt(dimension))

    def model() -> Tensor:
        z = normals(dimension) @ axes
        return (z @ slopes + z.square() @ bends / 2).exp()

    return _case(model, float(((slopes**2 / (1 - bends) - (1 - bends).log()).sum() / 2).exp()))


def _integral(function: Callable[[float], float], low: float, high: float) -> float:
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-9)[0]


def _case(model: Callable[[], Tensor], mean: float) -> Case:
    return Case(model, None, lambda _: Answer(mean), 2000)
