import functools
from dataclasses import dataclass
from typing import Any

import pyro.distributions as dist
import pytest
import torch

import cesis_torch as cesis
from cesis_torch.settings import describe


@dataclass(frozen=True)
class Method:
    pilot: Any = None
    rounds: int = 10


def pilots(scale):
    wide = torch.full((20,), scale)
    return [
        dist.Uniform(-scale, scale),
        dist.Normal(0.0, wide).to_event(1),
        dist.LogNormal(0.0, scale),
        dist.MultivariateNormal(torch.zeros(20), covariance_matrix=wide.diag()),
        dist.Beta(scale, 2.0),
        dist.Bernoulli(logits=scale),
        dist.TransformedDistribution(
            dist.Normal(0.0, 1.0), [dist.transforms.AffineTransform(0.0, scale)]
        ),
        cesis.GaussianMixture(torch.zeros(1), wide[None], torch.eye(20)[None]),
    ]


def test_defaults_are_left_out():
    assert describe(Method()) == "Method()"
    assert describe(Method(rounds=3)) == "Method(rounds=3)"


@pytest.mark.parametrize("index", range(len(pilots(1.0))))
def test_a_pilot_is_known_by_its_parameters_and_not_by_its_use(index):
    pilot, other = pilots(5.0)[index], pilots(6.0)[index]
    before = describe(Method(pilot))
    pilot.log_prob(pilot.sample())
    assert describe(Method(pilot)) == before == describe(Method(pilots(5.0)[index]))
    assert describe(Method(other)) != before


def test_callables_are_described_without_an_address():
    assert describe(functools.partial(round, ndigits=2)) == "partial[round, [], {'ndigits': 2}]"
    assert "0x" not in describe(Method(pilot=[lambda x: x, object()]))
