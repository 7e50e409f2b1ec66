"""The Cannamela and Ackley examples of the CE-SIS paper: normal noise about a wavy mean."""

from __future__ import annotations

import math
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from cesis_torch.problems.problem import Answer, Problem
from cesis_torch.problems.quadrature import integrate, normal_tail, quantile


def cannamela(
    threshold: float = 9.13,
    *,
    df: float | None = None,
    weibull_shape: float | None = None,
    name: str | None = None,
) -> Problem:
    """One input ``x``, and a normal output whose mean and spread both oscillate.

    The mean is ``0.95 x^2 (1 + 0.5 cos 5x + 0.5 cos 10x)`` and the standard deviation
    ``1 + 0.7 |x| + 0.4 cos x + 0.3 cos 14x``. The input is standard normal, or Student-t with
    ``df`` degrees of freedom, or Weibull with scale 1 and shape ``weibull_shape``.

    >>> round(cannamela(16.97, df=5).probability, 5)
    0.01
    """
    if df is not None and weibull_shape is not None:
        raise ValueError("The input has one distribution: give df or weibull_shape, not both.")
    prior: dist.TorchDistribution = dist.Normal(0.0, 1.0)
    family = "normal"
    if df is not None:
        prior, family = dist.StudentT(float(df), validate_args=True), f"t{df:g}"
    if weibull_shape is not None:
        prior = dist.Weibull(1.0, float(weibull_shape), validate_args=True)
        family = f"weibull{weibull_shape:g}"
    return Problem(
        name or f"cannamela-{family}-above-{threshold:g}",
        partial(_cannamela_model, prior),
        threshold,
        partial(_cannamela_answer, threshold, df, weibull_shape),
        inputs=("x",),
        s=partial(_cannamela_s, threshold),
    )


def _cannamela_moments(x: Tensor) -> tuple[Tensor, Tensor]:
    mean = 0.95 * x**2 * (1 + 0.5 * torch.cos(5 * x) + 0.5 * torch.cos(10 * x))
    spread = 1 + 0.7 * x.abs() + 0.4 * torch.cos(x) + 0.3 * torch.cos(14 * x)
    return mean, spread


def _cannamela_model(prior: dist.TorchDistribution) -> Tensor:
    x = pyro.sample("x", prior)
    return pyro.sample("y", dist.Normal(*_cannamela_moments(x)))


def _cannamela_s(threshold: float, x: Tensor) -> Tensor:
    mean, spread = _cannamela_moments(x[..., 0].double())
    return normal_tail((threshold - mean) / spread)


def _cannamela_answer(threshold: float, df: float | None, weibull_shape: float | None) -> Answer:
    from scipy import stats

    prior = stats.norm()
    if df is not None:
        prior = stats.t(df)
    if weibull_shape is not None:
        prior = stats.weibull_min(weibull_shape)
    return integrate(lambda z: _cannamela_s(threshold, quantile(prior, z)), 1)


def ackley(
    threshold: float = 10.27, *, dimension: int = 1, sd: float = 1.0, name: str | None = None
) -> Problem:
    """Standard normal inputs ``x``, and normal noise of size ``sd`` about Ackley's function.

    The mean is ``20 (1 - exp(-0.2 sqrt(mean(x^2)))) + e - exp(mean(cos 2 pi x))``.

    >>> round(ackley(10.86, dimension=2, sd=2).probability, 6)
    0.010016
    """
    if dimension < 1 or not sd > 0:
        raise ValueError(f"dimension and sd must be positive, not {dimension} and {sd}.")
    s = partial(_ackley_s, threshold, sd)
    return Problem(
        name or f"ackley-d{dimension}-sd{sd:g}-above-{threshold:g}",
        partial(_ackley_model, dimension, float(sd)),
        threshold,
        partial(integrate, s, dimension),
        inputs=("x",),
        s=s,
    )


def _ackley_mean(x: Tensor) -> Tensor:
    radius = torch.linalg.vector_norm(x, dim=-1) / math.sqrt(x.shape[-1])
    ripple = torch.cos(2 * math.pi * x).mean(-1)
    return 20 * (1 - torch.exp(-0.2 * radius)) + math.e - torch.exp(ripple)


def _ackley_model(dimension: int, sd: float) -> Tensor:
    x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([dimension]).to_event(1))
    return pyro.sample("y", dist.Normal(_ackley_mean(x), sd))


def _ackley_s(threshold: float, sd: float, x: Tensor) -> Tensor:
    return normal_tail((threshold - _ackley_mean(x.double())) / sd)


ACKLEY_THRESHOLDS = {
    1: {1: 10.27, 2: 11.43, 4: 14.98},
    2: {1: 9.37, 2: 10.86, 4: 14.85},
    4: {1: 8.70, 2: 10.48, 4: 14.76},
}
"""By dimension, then by the noise's standard deviation."""


def suite() -> list[Problem]:
    return [
        cannamela(9.13, name="cannamela-1e-2"),
        cannamela(14.60, name="cannamela-1e-3"),
        cannamela(24.29, name="cannamela-1e-4"),
        cannamela(16.97, df=5, name="cannamela-t5"),
        cannamela(12.02, df=10, name="cannamela-t10"),
        cannamela(23.57, weibull_shape=1, name="cannamela-weibull1"),
        cannamela(10.38, weibull_shape=1.5, name="cannamela-weibull1.5"),
        *(
            ackley(threshold, dimension=dimension, sd=sd, name=f"ackley-d{dimension}-sd{sd}")
            for dimension, thresholds in ACKLEY_THRESHOLDS.items()
            for sd, threshold in thresholds.items()
        ),
    ]
