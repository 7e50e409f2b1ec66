import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from cesis_torch.estimation import intervals
from cesis_torch.estimation.estimator import Estimate
from cesis_torch.estimation.probability import Reporter
from cesis_torch.estimation.records import Event
from tests.estimation.rounds import counted, given

HALF = Event(0.5)


def interval(*rounds):
    return Reporter(rounds, HALF).interval()


def test_equal_weights_give_the_exact_poisson_interval():
    exact = stats.chi2.ppf(0.025, 14) / 2, stats.chi2.ppf(0.975, 16) / 2
    found = intervals.gamma_interval(Estimate(7e-6, math.sqrt(7) * 1e-6), 0.95, 1e-6)
    assert np.array(found) * 1e6 == pytest.approx(exact)


def test_the_top_adds_the_largest_weight_as_fay_and_feuer_do():
    runs, hits = 50_000, np.array([0.1] * 60 + [0.9])
    round_ = given([1.0] * 61 + [0.0] * (runs - 61), [*hits, *[1.0] * (runs - 61)])
    total, variance = hits.sum(), np.square(hits).sum()

    def gamma(mean, variance):
        return stats.gamma(mean**2 / variance, scale=variance / mean / runs)

    exact = gamma(total, variance).ppf(0.025), gamma(total + 0.9, variance + 0.81).ppf(0.975)
    assert interval(round_) == pytest.approx(exact, rel=1e-3)


def test_a_heavy_failure_that_every_stratified_group_has_does_not_widen_the_interval():
    weights = [w for group in range(16) for w in (1e-3, 1e-4 + 1e-8 * group)]
    groups = [group for group in range(16) for _ in range(2)]
    low, high = interval(given([1.0] * 32, weights, groups=groups, group_count=16))
    assert (high - low) / low < 2e-4  # One such run is 6% of the estimate.


def test_few_groups_get_students_interval():
    sums = 1e-3 * np.array([1.0, 1.001, 0.9995, 1.0002])
    low, _ = interval(given([1.0] * 4, sums.tolist()))
    assert (sums.mean() - low) / stats.sem(sums) == pytest.approx(stats.t.isf(0.025, 3), rel=0.01)


def test_the_latest_unseen_share_raises_the_top_alone():
    plain = counted(50, 1000)
    wary = replace(plain, plan=replace(plain.plan, unseen_share=0.4))
    low, high = interval(plain, plain)
    assert interval(plain, wary) == pytest.approx((low, high + 0.4 * 0.05))
    assert interval(wary, plain) == (low, high)


@pytest.mark.parametrize(("heaviest", "worth"), [(20.0, 50), (0.5, 1000)])
def test_the_bound_with_no_failure_counts_runs_by_their_heaviest_weight(heaviest, worth):
    round_ = given([0.0] * 1000, [heaviest] + [0.5] * 999)
    assert interval(round_) == pytest.approx((0, 1 - 0.05 ** (1 / worth)))
