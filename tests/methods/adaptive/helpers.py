import pyro
import pyro.distributions as dist
from scipy import stats

import cesis_torch as cesis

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
