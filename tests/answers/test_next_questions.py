"""Reliability index, design point, shortfall and sensitivities, against closed forms."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import cesis_torch as cesis

ERRORS = 4.5  # With 15 degrees of freedom or more, under 1 false alarm in 2,000 a comparison.


def study(model, threshold, budget=1500, **options):
    return cesis.estimate(model, threshold, budget=budget, vectorized=True, seed=0, **options)


def agrees(value, error, exact, precision=0.1):
    return abs(float(value) - exact) < ERRORS * float(error) and error < precision * abs(exact)


def by_name(rows):
    return {row.name: row for row in rows}


def beam(mean=100.0, factor=1.0):
    load = pyro.sample("load", dist.Normal(mean, 20.0))
    strength = pyro.sample("strength", dist.Normal(300.0, 40.0))
    return pyro.sample("margin", dist.Normal(strength - factor * load, 8.0))


SPREAD = math.sqrt(20**2 + 40**2 + 8**2)
BETA = 190 / SPREAD
DENSITY = stats.norm.pdf(BETA)


@pytest.fixture(scope="module")
def noisy():
    return study(beam, 10.0, 3000, tail="lower", inputs=["load", "strength"])


@pytest.fixture(scope="module")
def correlated():
    """``log r - log s`` is normal, so the limit state is a plane in standard normal space."""
    laws = {"r": stats.lognorm(0.1, scale=300), "s": dist.LogNormal(math.log(100), 0.25)}
    return study(cesis.from_function(lambda r, s: r - s, laws, 0.4), 0.0, tail="lower")


NO_PROCESS = cesis.Adaptive(without=["active-learning", "noisy-process"])
LOG_SPREAD = math.sqrt(0.1**2 + 0.25**2 - 2 * 0.4 * 0.1 * 0.25)
LOG_BETA = math.log(3) / LOG_SPREAD


@pytest.fixture(scope="module")
def bounded():
    def model():
        x = pyro.sample("x", dist.Uniform(1.0, 3.0))
        y = pyro.sample("y", cesis.Truncated(dist.Exponential(0.5), 2.0))
        pyro.sample("next", dist.Normal(x, 1.0))
        return torch.where(x > 2.0, y, torch.nan)

    return study(model, 6.0, method=cesis.Crude(), budget=20_000, on_error="safe")


def test_the_reliability_index(noisy):
    index = noisy.reliability_index
    assert agrees(index, index.std_error, BETA, 0.01)
    assert index.std_error == pytest.approx((index.high - index.low) / 4, rel=0.3)
    assert special.ndtr([-index.high, -index.low]) == pytest.approx(noisy.interval())


def test_with_no_failure_the_index_has_only_a_bound():
    result = study(beam, -1000.0, tail="lower", method=cesis.Crude())
    index = result.reliability_index
    assert index == index.std_error == math.inf
    assert 2.5 < index.low < 3
    for question in result.design_point, result.expected_shortfall, result.sensitivity:
        with pytest.raises(ValueError, match="No failed run"):
            question()


def test_the_expected_shortfall(noisy, bounded):
    lower, upper = noisy.expected_shortfall(), bounded.expected_shortfall()
    assert agrees(10 - lower.value, lower.std_error, SPREAD * DENSITY / special.ndtr(-BETA) - 190)
    assert agrees(upper, upper.std_error, 8.0, 0.01)
    assert lower.supported


def test_a_shortfall_that_does_not_exist_is_not_supported():
    def model(cap):
        y = pyro.sample("x", dist.Pareto(1.0, 0.2))
        return torch.where(y > cap, torch.nan, y)

    options = {"method": cesis.Crude(), "on_error": "failure"}
    result = study(model, 100.0, args=(math.inf,), **options)
    assert result.reliable
    assert not result.expected_shortfall().supported
    with pytest.raises(ValueError, match="no mean output"):
        study(model, 100.0, args=(1e4,), **options).expected_shortfall()


@pytest.mark.slow
@pytest.mark.parametrize(("index", "supported"), [(1.0, False), (1.5, False), (20.0, True)])
def test_a_small_study_sees_a_shortfalls_heavy_tail(index, supported):
    """Beyond any threshold a Pareto law keeps its index, and has a variance only above 2."""
    model = cesis.from_function(lambda a: a, {"a": stats.pareto(index)})
    results = [cesis.estimate(model, 1e5 ** (1 / index), budget=200, seed=s) for s in range(3)]
    assert all(result.reliable for result in results)
    assert [result.expected_shortfall().supported for result in results] == [supported] * 3


def test_a_few_runs_show_an_inputs_usual_law_only_if_it_is_independent():
    laws = {"q": stats.norm(150, 30), "r": stats.norm(300, 5), "idle": stats.norm(7, 2)}
    model = cesis.from_function(lambda q, r, idle: r - q, laws, {("q", "r"): -0.6})
    result = cesis.estimate(model, 0.0, tail="lower", budget=200, method=NO_PROCESS, seed=0)
    drivers = by_name(result.drivers())
    assert drivers["q"].clear
    assert not drivers["idle"].clear
    assert [drivers["q"].median, drivers["idle"].median] == pytest.approx([150, 7], rel=1e-6)
    assert math.isnan(drivers["r"].median)
    assert drivers["r"].std_error > 0.1


@pytest.mark.slow
def test_the_design_point_of_correlated_lognormals(correlated):
    point = correlated.design_point()
    exact = 300 * math.exp(-LOG_BETA * (0.1**2 - 0.4 * 0.1 * 0.25) / LOG_SPREAD)
    for name in "rs":
        assert agrees(point[name], point.std_error[name], exact, 0.005)
    assert point.distance == pytest.approx(LOG_BETA, rel=1e-3)
    assert point.supported


def test_noise_takes_its_share_of_the_design_point(noisy):
    point = noisy.design_point()
    assert agrees(point["load"], point.std_error["load"], 100 + BETA * 20**2 / SPREAD, 0.03)
    assert agrees(point["strength"], point.std_error["strength"], 300 - BETA * 1600 / SPREAD, 0.05)
    assert point.distance == pytest.approx(BETA, rel=0.005)
    assert point.importance["strength"] == pytest.approx((40 / SPREAD) ** 2, abs=0.1)


@pytest.mark.slow
def test_the_design_point_is_that_of_the_nearest_region_not_the_likeliest():
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        return torch.maximum(x[..., 0] - 3 - 0.5 * x[..., 1] ** 2, -x[..., 0] - 3.1)

    point = study(model, 0.0).design_point()
    assert point["x"].numpy() == pytest.approx([3, 0], abs=1e-3)


@pytest.mark.slow
def test_at_a_corner_the_nearest_failed_run_stands_in():
    laws = {"a": stats.norm(), "b": stats.norm()}
    model = cesis.from_function(lambda a, b: np.minimum(a - 2, b - 2.5), laws)
    point = study(model, 0.0, method=NO_PROCESS).design_point()
    assert not point.supported
    assert agrees(point["a"], point.std_error["a"], 2.0)
    assert agrees(point["b"], point.std_error["b"], 2.5)


def test_no_design_point_without_normal_coordinates(noisy):
    def counted():
        return pyro.sample("n", dist.Poisson(3.0))

    with pytest.raises(ValueError, match="discrete"):
        study(counted, 5.5, inputs=["n"], method=cesis.Crude()).design_point()
    with pytest.raises(ValueError, match="reweighted"):
        noisy.reweight(beam, kwargs={"mean": 101.0}).design_point()


def test_sensitivities_by_every_parameter_with_noise(noisy):
    exact = {
        "load.loc": DENSITY / SPREAD,
        "load.scale": DENSITY * BETA * 20 / SPREAD**2,
        "strength.loc": -DENSITY / SPREAD,
        "strength.scale": DENSITY * BETA * 40 / SPREAD**2,
    }
    rows = by_name(noisy.sensitivity())
    assert rows.keys() == exact.keys()
    for name, row in rows.items():
        assert row.supported
        assert agrees(row.derivative, row.std_error, exact[name], 0.2)
    row = rows["load.loc"]
    assert row.elasticity == pytest.approx(100 * row.derivative / noisy.probability)


def test_sensitivities_reach_scipy_and_the_copula(correlated):
    rows, slope = by_name(correlated.sensitivity()), stats.norm.pdf(LOG_BETA) / LOG_SPREAD
    exact = {
        "r.scale": -slope / 300,
        "s.loc": slope,
        "s.scale": slope * LOG_BETA * (0.25 - 0.04) / LOG_SPREAD,
        "correlation(r, s)": -slope * LOG_BETA * 0.025 / LOG_SPREAD,
    }
    for name, value in exact.items():
        assert agrees(rows[name].derivative, rows[name].std_error, value)


def test_sensitivities_by_arguments(noisy, tmp_path):
    rows = by_name(noisy.sensitivity({"mean": 100.0, "factor": 1.0}))
    assert agrees(rows["mean"].derivative, rows["mean"].std_error, DENSITY / SPREAD)
    assert math.isnan(rows["factor"].derivative)
    assert not rows["factor"].supported

    def declared(power):
        pyro.sample("load", dist.Normal(math.pow(10, power), 20.0))
        pyro.sample("strength", dist.Normal(300.0, 40.0))

    noisy.save(tmp_path / "beam")
    loaded = cesis.Result.load(tmp_path / "beam")
    (row,) = loaded.sensitivity({"power": 2.0}, model=declared)
    assert agrees(row.derivative, row.std_error, 100 * math.log(10) * DENSITY / SPREAD)
    with pytest.raises(cesis.ModelError, match="as they were in the study"):
        loaded.sensitivity({"power": 2.01}, model=declared)
    with pytest.raises(ValueError, match="Give the model"):
        loaded.sensitivity()


def test_no_derivative_where_the_support_moves_or_the_law_varies(bounded):
    rows = by_name(bounded.sensitivity())
    assert agrees(rows["y.rate"].derivative, rows["y.rate"].std_error, -2 * math.exp(-2))
    for name, remark in ("x.low", "support"), ("x.high", "support"), ("next", "earlier sites"):
        assert np.isnan(rows[name].derivative)
        assert remark in rows[name].remark
        assert not rows[name].supported


def test_the_sensitivity_to_a_discrete_inputs_probability():
    model = cesis.from_function(
        lambda a, n: a * n, {"a": dist.Bernoulli(0.2), "n": stats.poisson(2)}
    )
    rows = by_name(study(model, 3.5, 20_000, inputs=["a", "n"], method=cesis.Crude()).sensitivity())
    assert agrees(rows["a.probs"].derivative, rows["a.probs"].std_error, stats.poisson.sf(3, 2))
    assert agrees(rows["n.mu"].derivative, rows["n.mu"].std_error, 0.2 * stats.poisson.pmf(3, 2))


def test_a_notebook_gets_tables_in_which_names_stay_text():
    name = "<b>$x$"
    result = study(lambda: pyro.sample(name, dist.Normal(0.0, 1.0)), 1.0, method=cesis.Crude())
    for answer in result.drivers(), result.hot_spots(), result.sensitivity():
        assert "&lt;b&gt;$x$" in answer._repr_html_()
        assert name not in answer._repr_html_()
    curve = result.exceedance([0.5, 1.0])
    assert f"<td>0.5</td><td>{curve.probability[0]:.4g}</td>" in curve._repr_html_()
