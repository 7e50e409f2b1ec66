import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cesis_torch as cesis
from tests.methods.adaptive.helpers import SIGMAS, normals, study, tail, with_surrogate


def noisy():
    return pyro.sample("y", dist.Normal(normals(1)[..., 0], 0.5))


def exact(threshold):
    return tail(threshold / math.sqrt(1.25))


def assert_covers(results, probability):
    """Fails in under 1e-4 of seeds if 95% intervals hold the truth 95% of the time."""
    held = sum(low <= probability <= high for low, high in (r.interval() for r in results))
    assert held >= stats.binom(len(results), 0.95).ppf(1e-4)


def assert_centred(results, probability):
    estimates = np.array([result.probability for result in results])
    error = estimates.std(ddof=1) / math.sqrt(len(estimates))
    assert abs(estimates.mean() - probability) < SIGMAS * error
    return error / probability


@pytest.mark.slow
def test_a_wrong_surrogate_causes_no_bias():
    backwards = with_surrogate(lambda u: -2 - 1.5 * u[:, 0])
    results = [study(noisy, 1.0, 80, seed, method=backwards) for seed in range(250)]
    # The mean is sharp enough to expose a bias of a quarter.
    assert assert_centred(results, exact(1.0)) < 0.25 / SIGMAS


@pytest.mark.slow
def test_small_studies_are_unbiased_and_their_intervals_hold():
    results = [study(noisy, 2.5, 250, seed) for seed in range(140)]
    assert assert_centred(results, exact(2.5)) < 0.03
    assert_covers(results, exact(2.5))


@pytest.mark.slow
def test_intervals_hold_when_a_target_stops_the_study():
    results = [study(noisy, 3.0, 50_000, seed, target_cov=0.12) for seed in range(40)]
    assert all(result.runs < 10_000 and result.cov <= 0.12 for result in results)
    assert_covers(results, exact(3.0))


@pytest.mark.slow
@given(st.integers(20, 300), st.floats(-2, 7), st.integers(0, 99))
def test_credits_sum_to_the_budget_whatever_the_outputs(budget, threshold, seed):
    def inputs():
        normals(2)

    run = cesis.Study(inputs, threshold, budget=budget, seed=seed)
    while not run.done:
        batch = run.ask()
        run.tell(batch, batch["x"].prod(-1))
    result = run.result()
    low, high = result.interval()
    assert 0 <= low <= result.probability <= high <= 1
    assert result.runs == budget
    credits = [r.plan.credit for r in result.record.rounds]
    assert min(credits) >= 0
    assert sum(credits) == pytest.approx(budget)


def test_noise_that_decides_failure_is_about_as_good_as_crude_and_says_so():
    def model():
        return pyro.sample("y", dist.Normal(0.02 * normals(2)[..., 0], 1.0))

    result, probability = study(model, 2.0, 6000), tail(2 / math.hypot(1, 0.02))
    assert abs(result.probability - probability) < SIGMAS * result.std_error
    assert result.std_error < 1.6 * math.sqrt(probability / 6000)
    assert "little-gain" in result.warning_codes


def test_a_power_tail_of_noise_that_no_run_can_show_is_not_passed_over():
    def model():
        return pyro.sample("y", dist.StudentT(2.0, normals(1)[..., 0], 0.003))

    # Ordinary inputs fail once in 5 million runs, and that is most of the probability.
    result = study(model, 5.3, 8000)
    x = np.linspace(-8, 8, 400_001)
    probability = np.trapezoid(stats.norm.pdf(x) * stats.t(2).sf((5.3 - x) / 0.003), x)
    assert result.probability < 0.5 * probability
    assert "heavy-tailed-noise" in result.warning_codes
    assert not result.reliable


@pytest.mark.slow
def test_a_region_that_the_trend_hides_among_many_inputs_is_found_or_flagged():
    def model():
        x = normals(150)
        return torch.maximum(0.3 * (x[..., :75].sum(-1) - 38), 30 * (x[..., 75:].sum(-1) - 33))

    result = study(model, 0.0, 8000)
    low, high = result.interval(0.9999)
    probability = tail(38 / math.sqrt(75)) + tail(33 / math.sqrt(75))
    assert low <= probability <= high or "hidden-region" in result.warning_codes


def test_wide_runs_that_keep_failing_unforeseen_raise_the_alarm():
    def model():
        x = normals(40)
        return torch.maximum(x[..., 0] - 4.5, 30 * (x[..., 1:].sum(-1) / math.sqrt(39) - 3.5))

    blind_to_the_second_region = with_surrogate(lambda u: 8 * (u[:, 0] - 4.5))
    result = study(model, 0.0, 3000, method=blind_to_the_second_region)
    assert "hidden-region" in result.warning_codes


@pytest.mark.slow
def test_an_impossible_event_gets_a_bound_and_a_certain_one_gets_one():
    impossible = study(lambda: normals(1)[..., 0].tanh(), 2.0, 1000)
    assert (impossible.probability, impossible.reliable) == (0, False)
    assert 0 < impossible.interval()[1] < 0.2
    certain = study(lambda: normals(3).sum(-1), -5000.0, 1000)
    assert certain.probability == pytest.approx(1, abs=1e-12)
    assert 0.99 < certain.interval()[0] < 1
