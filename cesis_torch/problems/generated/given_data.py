"""Families of Bayesian models with data, whose posterior tails are from 1e-3 to 1e-9."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import optimize, special, stats
from torch import Tensor

from cesis_torch.problems.generated.case import Case, any_size, normals, orthonormal
from cesis_torch.problems.problem import BUDGET, Answer

GRID = np.linspace(-9, 9, 36_001)  # Of a standard normal, finer than the narrowest mode.


def linear(rng: np.random.Generator) -> Case:
    """Regression on 1 to 10,000 data, with correlated features and an unknown variance.

    The output is the line at a new point, or a new datum there. Either has Student's law.
    """
    width, count = any_size(rng, 1, 10), any_size(rng, 1, 10_000)
    mixing = np.eye(width) + rng.normal(size=(width, width)) * rng.uniform(0, 1)
    x, new = rng.normal(size=(count, width)) @ mixing, rng.normal(size=width)
    shape, rate, spread = rng.uniform(2, 6), 10 ** rng.uniform(-2, 3), 10 ** rng.uniform(0, 1)
    sigma = np.sqrt(rate / rng.gamma(shape))
    y = sigma * (x @ rng.normal(0, spread, width) + rng.normal(size=count))
    predicts = bool(rng.random() < 0.3)

    def model() -> Tensor:
        sigma = pyro.sample("precision", dist.Gamma(_double(shape), rate)) ** -0.5
        prior = dist.Normal(_double(np.zeros(width)), spread * sigma[..., None])
        slopes = pyro.sample("slopes", prior.to_event(1))
        law = dist.Normal(slopes @ _double(x).T, sigma[..., None])
        pyro.sample("y", law.to_event(1), obs=_double(y))
        line = slopes @ _double(new)
        return pyro.sample("next", dist.Normal(line, sigma)) if predicts else line

    covariance = np.linalg.inv(x.T @ x + np.eye(width) / spread**2)
    mean = covariance @ x.T @ y
    squares = 2 * rate + ((y - x @ mean) ** 2).sum() + mean @ mean / spread**2
    variance = squares / (2 * shape + count) * (new @ covariance @ new + predicts)
    return _case(rng, model, stats.t(2 * shape + count, new @ mean, np.sqrt(variance)).sf, 5000)


def rates(rng: np.random.Generator) -> Case:
    """Up to ten Poisson rates with gamma priors. The output is their sum, or the largest."""
    width, count = any_size(rng, 1, 11), any_size(rng, 1, 1000)
    shapes, rate = rng.uniform(0.7, 5, width), 10 ** rng.uniform(-1, 1)
    counts = rng.poisson(rng.gamma(shapes, 1 / rate), (count, width))
    largest = bool(rng.random() < 0.4)

    def model() -> Tensor:
        each = pyro.sample("rates", dist.Gamma(_double(shapes), rate).to_event(1))
        law = dist.Poisson(each[..., None, :].expand(*each.shape[:-1], count, width))
        pyro.sample("counts", law.to_event(2), obs=_double(counts))
        return each.amax(-1) if largest else each.sum(-1)

    def tail(level: float) -> float:
        after = shapes + counts.sum(0)
        each = stats.gamma.sf(level, after if largest else after.sum(), scale=1 / (rate + count))
        return float(-np.expm1(special.log1p(-each).sum()))

    return _case(rng, model, tail, 5000)


def hierarchy(rng: np.random.Generator) -> Case:
    """4 to 48 normal groups about a common mean, with a half-Cauchy spread.

    The output is that mean, one group's, or the largest group's. Given the first two parameters
    the groups are independent normals, so P is a sum over a grid of those.
    """
    groups, kind = any_size(rng, 4, 49), rng.choice(["mean", "group", "largest"], p=[0.5, 0.3, 0.2])
    errors = rng.uniform(0.5, 1.5, groups) * 10 ** rng.uniform(-0.7, 0.3)
    y = rng.normal(
        rng.normal(0, 2) + rng.normal(size=groups) * 10 ** rng.uniform(-0.5, 0.3), errors
    )

    def model() -> Tensor:
        mu = pyro.sample("mu", dist.Normal(_double(0.0), 5.0))
        tau = pyro.sample("tau", dist.HalfCauchy(_double(1.0)))
        prior = dist.Normal(mu[..., None] + _double(np.zeros(groups)), tau[..., None])
        theta = pyro.sample("theta", prior.to_event(1))
        pyro.sample("y", dist.Normal(theta, _double(errors)).to_event(1), obs=_double(y))
        return mu if kind == "mean" else theta[..., 0] if kind == "group" else theta.amax(-1)

    tau = np.geomspace(1e-6, 1e3, 400)[:, None]
    variances = tau**2 + errors**2
    precision = (1 / variances).sum(1, keepdims=True) + 1 / 25
    centre = (y / variances).sum(1, keepdims=True) / precision
    fit = (y**2 / variances + np.log(variances)).sum(1, keepdims=True) - centre**2 * precision
    masses = special.softmax(np.log(tau / (1 + tau**2)) - (fit + np.log(precision)) / 2)[:, 0]
    pull = errors**2 / variances  # Of each group towards the mean.
    own, spreads = (1 - pull) * y + pull * centre, tau * np.sqrt(pull)

    def tail(level: float) -> float:
        if kind == "mean":
            return masses @ special.ndtr((centre - level) * np.sqrt(precision))[:, 0]
        if kind == "group":
            return (
                masses
                @ special.ndtr((own - level) / np.hypot(spreads, pull / np.sqrt(precision)))[:, 0]
            )
        z = np.linspace(-8, 8, 81)[:, None, None]
        below = special.log_ndtr((level - own - pull * z / np.sqrt(precision)) / spreads).sum(2)
        return special.softmax(-(z[:, 0, 0] ** 2) / 2) @ -np.expm1(below) @ masses

    return _case(rng, model, tail, BUDGET)


def mirrored(rng: np.random.Generator) -> Case:
    """Data on a square, which leave its root with two modes, among up to nine other inputs."""
    dimension = any_size(rng, 2, 11)
    axes = orthonormal(rng, dimension, dimension) if rng.random() < 0.5 else torch.eye(dimension)
    middle, root = rng.uniform(-0.7, 0.7), rng.uniform(0.5, 1.8)
    errors = 10 ** rng.uniform(-1.7, -0.3, dimension)
    y = np.append(root**2, rng.normal(size=dimension - 1))
    slopes = rng.normal(size=dimension) * np.append(
        10 ** rng.uniform(-2, 0), np.ones(dimension - 1)
    )

    def model() -> Tensor:
        z = normals(dimension) @ axes.double()
        seen = torch.cat([(z[..., :1] - middle) ** 2, z[..., 1:]], -1)
        pyro.sample("y", dist.Normal(seen, _double(errors)).to_event(1), obs=_double(y))
        return z @ _double(slopes)

    masses = special.softmax(-(GRID**2 + (((GRID - middle) ** 2 - y[0]) / errors[0]) ** 2) / 2)
    shrink = 1 / (1 + errors[1:] ** 2)
    centres = slopes[0] * GRID + slopes[1:] @ (shrink * y[1:])
    spread = np.sqrt(slopes[1:] ** 2 @ (1 - shrink))
    return _case(rng, model, lambda level: masses @ special.ndtr((centres - level) / spread), 5000)


def inspected(rng: np.random.Generator) -> Case:
    """A Gumbel load over a lognormal strength of up to five factors, in 200 runs.

    The strength has been measured with an error, or has withstood a proof load.
    """
    width = any_size(rng, 1, 6)
    spreads, powers = rng.uniform(0.05, 0.2, width), rng.choice([-1.0, 0.5, 1.0, 2.0], width)
    sigma, scatter = float(np.linalg.norm(spreads * powers)), rng.uniform(0.08, 0.25)
    is_proof, mark, error = rng.random() < 0.5, rng.uniform(-1.5, 1), rng.uniform(0.2, 1)

    def model() -> Tensor:
        factors = pyro.sample("factors", dist.LogNormal(0.0, _double(spreads)).to_event(1))
        strength = (factors ** _double(powers)).prod(-1)
        if is_proof:
            pyro.factor("withstood", (strength > np.exp(sigma * mark)).double().log())
        else:
            reading = dist.LogNormal(strength.log(), sigma * error)
            pyro.sample("reading", reading, obs=_double(np.exp(sigma * mark)))
        return pyro.sample("load", dist.Gumbel(_double(1.0), scatter)) / strength

    log_likelihood = (
        np.where(mark < GRID, 0, -np.inf) if is_proof else -(((GRID - mark) / error) ** 2) / 2
    )
    masses = special.softmax(log_likelihood - GRID**2 / 2)

    def tail(level: float) -> float:
        return masses @ stats.gumbel_r.sf(max(level, 0) * np.exp(sigma * GRID), 1, scatter)

    return _case(rng, model, tail, 200, rarest=-6)


def _double(value: float | np.ndarray) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64)


def _case(
    rng: np.random.Generator,
    model: Callable[[], Tensor],
    tail: Callable[[float], float],
    budget: int,
    rarest: float = -9,
) -> Case:
    wanted, far = 10 ** rng.uniform(rarest, -3), 1.0
    while not tail(far) < wanted < tail(-far):
        far *= 4
    threshold = optimize.brentq(lambda t: np.log(tail(t) / wanted + 1e-300), -far, far, rtol=1e-6)
    return Case(model, threshold, lambda t: Answer(float(tail(t))), budget, condition=True)
