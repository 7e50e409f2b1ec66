"""Events of a hundred or more inputs, with answers in closed form."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import special
from torch import Tensor

from cesis_torch.problems import classifiers, pendulum, structural
from cesis_torch.problems.problem import Answer, Problem, normal_inputs

DISTANCES = (4.3, 4.4, 4.6)
SLOPES = (1.0, 1.5, 0.8)
PART_WEIGHTS = np.linspace(0.2, 1.0, 50)


def _linear() -> Tensor:
    return normal_inputs(784).sum(-1) / 28


def _two_sided() -> Tensor:
    return normal_inputs(100).sum(-1).abs() / 10


def _three_directions() -> Tensor:
    x = normal_inputs(200)
    # Cosines of different frequencies are orthonormal, so the three margins are independent.
    phases = (torch.arange(200, device=x.device) + 0.5) * math.pi / 200
    directions = torch.cos(phases[:, None] * x.new_tensor([1, 4, 9])) / 10
    return ((x @ directions - x.new_tensor(DISTANCES)) * x.new_tensor(SLOPES)).amax(-1)


def _exponential_sum() -> Tensor:
    return pyro.sample("x", dist.Exponential(1.0).expand([100]).to_event(1)).sum(-1)


def _mixed_sum() -> Tensor:
    families = {
        "uniform": dist.Uniform(-2.0, 2.0),
        "laplace": dist.Laplace(0.0, 1.0),
        "gumbel": dist.Gumbel(0.0, 1.0),
    }
    parts = [pyro.sample(name, f.expand([50]).to_event(1)) for name, f in families.items()]
    return torch.stack(parts).sum(0) @ parts[0].new_tensor(PART_WEIGHTS)


def _mixed_sum_answer(threshold: float) -> Answer:
    """Invert the moment generating function along a line near its saddle point."""
    frequencies, step = np.linspace(-4, 4, 2001, retstep=True)
    t = 0.4 + 1j * frequencies
    a = t[:, None] * PART_WEIGHTS
    generating = (np.sinh(2 * a) / (2 * a) / (1 - a**2) * special.gamma(1 - a)).prod(-1)
    return Answer(float((generating * np.exp(-t * threshold) / t).real.sum() * step / math.tau))


def suite() -> list[Problem]:
    beyond_five = float(special.ndtr(-5))
    any_of_three = -math.expm1(special.log_ndtr(DISTANCES).sum())
    return [
        Problem("linear-784", _linear, 5.0, Answer(beyond_five)),
        Problem("two-sided-100", _two_sided, 5.0, Answer(2 * beyond_five)),
        structural.rp63(),
        Problem("three-directions-200", _three_directions, 0.0, Answer(any_of_three)),
        Problem(
            "exponential-sum-100",
            _exponential_sum,
            150.0,
            Answer(float(special.gammaincc(100, 150))),
        ),
        Problem("mixed-sum-150", _mixed_sum, 62.0, partial(_mixed_sum_answer, 62.0)),
        *classifiers.digits_suite(),
        *pendulum.suite(),
    ]
