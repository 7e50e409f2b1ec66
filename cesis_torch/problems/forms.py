"""Ways of writing a model that make a careless estimator wrong without an error."""

from __future__ import annotations

import math
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from cesis_torch.problems.problem import Answer, Problem
from cesis_torch.problems.quadrature import integrate, normal_tail


def _noise_site() -> Tensor:
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    return pyro.sample("y", dist.Normal(x, 0.5))


def _noise_site_s(x: Tensor) -> Tensor:
    return normal_tail((5 - x[..., 0].double()) / 0.5)


def _moving_support() -> Tensor:
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    return pyro.sample("y", dist.Uniform(x, x + 1))


def _plates() -> Tensor:
    pair = pyro.sample("pair", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    with pyro.plate("parts", 5, dim=-1):
        parts = pyro.sample("part", dist.Normal(0.0, 1.0))
    return (pair.sum(-1) + parts.sum(-1, keepdim=True)).squeeze(-1)


def _control_flow() -> Tensor:
    z = pyro.sample("z", dist.Normal(0.0, 1.0))
    return z if z.item() > 0 else -z / 2


def _single(prior: dist.TorchDistribution) -> Tensor:
    return pyro.sample("x", prior)


def _correlated() -> Tensor:
    covariance = torch.tensor([[1.0, 0.8], [0.8, 1.0]])
    return pyro.sample("x", dist.MultivariateNormal(torch.zeros(2), covariance)).sum(-1)


def _curved() -> Tensor:
    z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([5]).to_event(1))
    return z[..., 0] - z[..., 1:].square().sum(-1)


def suite() -> list[Problem]:
    normal = partial(_single, dist.Normal(0.0, 1.0))
    noisy = partial(integrate, _noise_site_s, 1)
    gumbel = partial(_single, dist.Gumbel(0.0, 1.0))
    gamma = partial(_single, dist.Gamma(2.0, 1.0))
    return [
        Problem("noise-site", _noise_site, 5.0, noisy, inputs=("x",), s=_noise_site_s),
        Problem("moving-support", _moving_support, 5.0, Answer(7.09180e-6)),
        Problem("plates", _plates, 10.0, Answer(7.85261e-5)),
        Problem("control-flow", _control_flow, 4.0, Answer(3.16712e-5), vectorized=False),
        Problem("far-tail", normal, 9.0, Answer(math.erfc(9 / math.sqrt(2)) / 2)),
        Problem("clamped-quantile", gumbel, 20.0, Answer(-math.expm1(-math.exp(-20)))),
        Problem("no-quantile", gamma, 20.0, Answer(21 * math.exp(-20))),
        Problem("certain", normal, -5000.0, Answer(1.0)),
        Problem("correlated", _correlated, 8.0, Answer(1.24133e-5)),
        Problem("curved", _curved, 3.5, Answer(2.81017e-6)),
        Problem("impossible", partial(_single, dist.Uniform(0.0, 1.0)), 2.0, Answer(0.0)),
    ]
