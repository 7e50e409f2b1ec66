"""The answers from real studies, by every method."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import cesis_torch as cesis
from tests.estimation.rounds import Z

METHODS = [cesis.Adaptive(), cesis.Classic(pilot_runs=2000, rounds=3), cesis.Crude()]
LEFT, RIGHT = stats.norm.sf(2.6), stats.norm.sf(2.2)


def beam(mean=20.0):
    """The margin falls below 0 if the load is 2.2 deviations high, or 2.6 low."""
    load = pyro.sample("load", dist.Normal(mean, 3.0))
    pyro.sample("idle", dist.Normal(-4.0, 0.1))
    return 2.4 - ((load - mean) / 3 + 0.2).abs()


@pytest.fixture(scope="module", params=METHODS, ids=lambda method: type(method).__name__)
def result(request):
    options = {"tail": "lower", "vectorized": True, "seed": 0}
    return cesis.estimate(beam, 0.0, budget=6000, method=request.param, **options)


def test_the_curve_and_a_quantile(result):
    margins = np.array([-0.2, 0.0, 0.5, 1.5])
    curve = result.exceedance(margins)
    exact = stats.norm.sf(2.2 - margins) + stats.norm.sf(2.6 - margins)
    assert (abs(curve.probability - exact) < Z * curve.std_error).all()
    quantile = result.quantile(exact[2])
    assert abs(quantile.value - 0.5) < Z * quantile.std_error


def test_hot_spots_drivers_and_failures(result):
    high, low = result.hot_spots()
    assert abs(high.share - RIGHT / (LEFT + RIGHT)) < Z * high.std_error
    assert low.example["load"] < 12.2 < 26.6 < high.example["load"]
    assert [(d.name, d.clear) for d in result.drivers()] == [("load", True), ("idle", False)]
    loads = result.failures(10_000)["load"]
    assert loads.dtype == torch.get_default_dtype()
    assert abs((loads > 20).double().mean() - high.share) < Z * math.sqrt(0.25 / 10_000)


def test_a_loaded_result_has_the_same_guide_once_it_has_the_model(result, tmp_path):
    result.save(tmp_path / "beam.cesis")
    loaded = cesis.Result.load(tmp_path / "beam.cesis", beam, args=(20.0,))
    assert str(loaded) == str(result)
    draws = []
    for guide in (result.guide, loaded.guide):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            draws.append(guide())
    assert draws[0] == draws[1]


def test_a_study_aimed_at_a_probability_finds_its_quantile():
    def model():
        return pyro.sample("gust", dist.Exponential(0.5))

    result = cesis.estimate(model, probability=1e-6, budget=3000, vectorized=True, seed=0)
    quantile = result.quantile(1e-6)
    assert quantile.value == result.threshold
    assert abs(quantile.value + 2 * math.log(1e-6)) < Z * quantile.std_error < 1
