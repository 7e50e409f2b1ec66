"""Exact answers from a known ``s``, by integration over standard normal coordinates."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cesis_torch.problems.problem import Answer

REACH = 8.0
GRID_POINTS = {1: 2**18, 2: 1200}
SCRAMBLES = 8
SOBOL_POINTS = 2**17
WIDENING = 1.4


def normal_tail(z: Tensor) -> Tensor:
    """``P(Z > z)``. Unlike ``Normal.cdf``, it keeps its accuracy far out."""
    return 0.5 * torch.special.erfc(z / math.sqrt(2))


def quantile(distribution: Any, z: Tensor) -> Tensor:
    """Map standard normal values to a frozen SciPy distribution, accurately in both tails."""
    beyond = normal_tail(z.abs()).numpy()
    upper = z.numpy() > 0
    values = np.empty_like(beyond)
    values[upper] = distribution.isf(beyond[upper])
    values[~upper] = distribution.ppf(beyond[~upper])
    return torch.from_numpy(values)


def integrate(s: Callable[[Tensor], Tensor], dimension: int) -> Answer:
    """Integrate ``s``, a function of ``(n, dimension)`` standard normal points.

    One or two dimensions use an even grid, whose error is negligible for a smooth ``s``. More use
    scrambled Sobol points from a wider normal, and report the error over the scrambles.
    """
    if dimension in GRID_POINTS:
        axis = torch.linspace(
            -REACH, REACH, GRID_POINTS[dimension], dtype=torch.float64, device="cpu"
        )
        points = torch.cartesian_prod(*[axis] * dimension).reshape(-1, dimension)
        return Answer(*_means(s(points), -0.5 * points.square().sum(-1)))
    estimates = np.array([_sobol_means(s, dimension, seed) for seed in range(SCRAMBLES)])
    probability, noise = estimates.mean(0).tolist()
    return Answer(probability, noise, float(estimates[:, 0].std(ddof=1)) / math.sqrt(SCRAMBLES))


def _sobol_means(s: Callable[[Tensor], Tensor], dimension: int, seed: int) -> tuple[float, float]:
    from scipy.stats import qmc

    uniform = qmc.Sobol(dimension, seed=seed, bits=52).random(SOBOL_POINTS)
    z = torch.special.ndtri(torch.from_numpy(uniform))
    return _means(s(WIDENING * z), -0.5 * (WIDENING**2 - 1) * z.square().sum(-1))


def _means(chances: Tensor, log_weights: Tensor) -> tuple[float, float]:
    weights = log_weights.softmax(0)
    spreads = (chances * (1 - chances)).clamp_min(0).sqrt()
    return float(weights @ chances), float(weights @ spreads)
