import math
from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import torch
from scipy import stats

import cesis_torch as cesis
from cesis_torch.estimation.records import Event, Plan, Round
from cesis_torch.estimation.runs import Runs
from cesis_torch.methods.adaptive.protocols import Prediction, Subspace
from cesis_torch.methods.base import Context

SIGMAS = 4.5
"""A sound estimate strays this many standard errors in under 1e-4 of seeds, at 30 degrees of
freedom or more."""

tail = stats.norm.sf


def normals(dimension):
    return pyro.sample("x", dist.Normal(0.0, 1.0).expand([dimension]).to_event(1))


def study(model, threshold, budget, seed=0, **settings):
    settings = {"inputs": ["x"], "vectorized": True, **settings}
    return cesis.estimate(model, threshold, budget=budget, seed=seed, **settings)


def assert_finds(result, exact, cov):
    """The estimate is right within its own error, and that error is small and believed."""
    assert abs(result.probability - exact) < SIGMAS * result.std_error
    assert result.cov < cov
    assert result.reliable, result.warnings


def context_of(rounds, event, budget, seed=0):
    inputs = SimpleNamespace(dimension=rounds[0].plan.points.shape[1])
    generator = torch.Generator().manual_seed(seed)
    return Context(inputs, event, budget, rounds, generator, torch.device("cpu"))


def after_one_round(output, threshold, dimension, runs=2000, budget=10_000):
    """The context after a round from the prior at twice its spread, with these outputs."""
    generator = torch.Generator().manual_seed(1)
    points = 2 * torch.randn(runs, dimension, generator=generator, dtype=torch.float64)
    log_weights = (math.log(2) - 3 / 8 * points.square()).sum(1)
    plan = Plan(points, "normal", log_weights, None, runs, 0.0)
    noise = torch.randn(runs, generator=generator, dtype=torch.float64)
    return context_of(
        [Round(plan, 0, Runs(points, output(points, noise)[:, None]))], Event(threshold), budget
    )


@dataclass
class Known:
    """A surrogate that is told its log odds."""

    log_odds: Callable
    subspace: Subspace
    boundary: str = "gradual"
    extrapolates: bool = False
    state: dict = field(default_factory=dict)

    @classmethod
    def of(cls, log_odds, dimension):
        basis = torch.eye(dimension, min(dimension, 4), dtype=torch.float64)
        return cls(log_odds, Subspace(basis, basis.T[:0]))

    @property
    def requests(self):
        return self.subspace.modes[:0]

    def predict(self, points):
        return Prediction(self.log_odds(points), torch.zeros_like(points[:, 0]))

    def tail_chance(self, points):
        return None


class Passive(cesis.Adaptive):
    """The default method, with every run drawn and weighted even if the model has no noise."""

    def __init__(self, **settings):
        super().__init__(**settings, without=["active-learning", "design-points"])


def with_surrogate(log_odds):
    """The default method, with a known surrogate in place of its own."""

    class Told(Passive):
        def parts(self, recipe):
            def fit(context, *_):
                return Known.of(log_odds, context.inputs.dimension)

            return fit, super().parts(recipe)[1]

    return Told()
