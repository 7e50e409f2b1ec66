"""Probabilities near 1, where the safe runs are the rare ones."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
from scipy import stats

import cesis_torch as cesis
from tests.answers.results import result_of
from tests.estimation.rounds import Z, counted, drawn, fewest_hits, given


def uneven(seed):
    """The weights' total has a standard error of about 0.01."""
    return [drawn(300, seed=2 * seed, credit=0.0), drawn(900, [(0.1, 1.4)], seed=2 * seed + 1)]


@pytest.mark.parametrize("tail", ["upper", "lower"])
@pytest.mark.parametrize(
    "method",
    [cesis.Adaptive(), cesis.Classic(pilot_runs=500, rounds=3), cesis.Crude()],
    ids=lambda method: type(method).__name__,
)
def test_a_mistaken_tail_gets_a_tight_interval_and_a_note(method, tail):
    sign, other = (1, "lower") if tail == "upper" else (-1, "upper")

    def margin():
        return sign * pyro.sample("margin", dist.Normal(6.0, math.sqrt(2)))

    options = {"method": method, "tail": tail, "vectorized": True, "seed": 0}
    result, truth = cesis.estimate(margin, 0.0, budget=2000, **options), stats.norm.cdf(18**0.5)
    low, high = result.interval(1 - 1e-4)
    assert low <= truth <= high
    assert 0.99 < result.interval()[0] < result.probability <= result.interval()[1]
    assert abs(result.probability - truth) < Z * result.std_error < 0.02
    assert (result.warning_codes, result.reliable) == (["near-certain"], True)
    assert f'pass tail="{other}"' in result.warnings[0]


@pytest.mark.parametrize("safe", [1e-6, 2e-3, 0.02, 0.05, 0.2])
def test_intervals_hold_with_no_few_or_many_safe_runs(safe):
    studies, hits = 100, 0
    for seed in range(studies):
        result = result_of(uneven(seed), stats.norm.ppf(safe))
        low, high = result.interval()
        hits += low <= 1 - safe <= high
        assert low < result.probability <= high
        assert high - low < 0.01 + 0.3 * math.sqrt(safe)
    assert hits >= fewest_hits(studies)


def test_every_answer_tells_the_same_probability():
    result = result_of(uneven(0), -2.3)
    table, point = result.table(), result.exceedance(-2.3)
    assert table["weight"][table["failed"]].sum() == pytest.approx(result.probability, rel=1e-12)
    assert result.history[-1]["probability"] == point.probability == result.probability
    assert result.history[-1]["std_error"] == point.std_error == result.std_error
    assert (point.low, point.high) == result.interval()
    assert result.other_choice_probability == result.probability


def test_the_mild_end_of_a_curve_is_tight_and_its_quantiles_invert_it():
    result = result_of(uneven(1), 2.5)
    levels = np.array([-9, -3, -2.5, -2])
    curve = result.exceedance(levels)
    assert (abs(curve.probability - stats.norm.sf(levels)) < Z * curve.std_error).all()
    assert (curve.low[:3] > 0.98).all()
    level = result.quantile(0.99).value
    before, after = result.exceedance([level - 1e-9, level]).probability
    assert before > 0.99 >= after


def test_a_proposal_that_misses_some_inputs_does_not_prove_certain_failure():
    result = result_of([given([1.0] * 400, [0.79, 0.81] * 200)], 0.5)
    assert result.probability == pytest.approx(0.8)
    low, high = result.interval()
    assert (0.79 < low < 0.8, high) == (True, 1)


def test_one_very_light_safe_run_does_not_shrink_the_error():
    result = result_of([given([1.0] * 999 + [0.0], [1.001] * 999 + [1e-9])], 0.5)
    assert result.std_error == pytest.approx(1e-3, rel=0.01)
    assert result.interval()[0] == pytest.approx(1 + math.log(0.025) / 999, abs=1e-5)


def test_the_printed_interval_has_no_idle_digits():
    assert "95% interval    0.958 to 1\n" in str(result_of([counted(70, 70)], 0.5))
