import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given as for_all
from hypothesis import strategies as st
from scipy import stats

from cesis_torch.estimation import estimator
from cesis_torch.estimation.probability import Reporter
from cesis_torch.estimation.rebalancing import rebalance
from cesis_torch.estimation.records import Event
from tests.estimation.rounds import Z, counted, drawn, fewest_hits, given

HALF = Event(0.5)


def interval(rounds, event, level=0.95):
    return Reporter(rounds, event).interval(level)


def test_a_round_gives_the_mean_and_error_of_its_weighted_hits():
    estimate = estimator.failure_probability([given([1, 0, 1, 1], [0.5, 9, 2, 0.1])], HALF)
    terms = [0.5, 0, 2, 0.1]
    assert estimate.value == pytest.approx(np.mean(terms))
    assert estimate.std_error == pytest.approx(stats.sem(terms))
    assert estimate.dof == pytest.approx(3)


def test_groups_are_summed_and_empty_ones_count():
    round_ = given([1, 1, 1, 0], [0.5, 0.25, 2, 7], groups=[0, 0, 3, 1], group_count=5)
    estimate = estimator.failure_probability([round_], HALF)
    sums = [0.75, 0, 0, 2, 0]
    assert (estimate.value, estimate.std_error) == pytest.approx((np.mean(sums), stats.sem(sums)))


def test_density_ratios_enter_the_weights():
    round_ = given([1, 0])
    ratios = torch.tensor([0.1, 5.0]).double().log()
    round_ = replace(round_, runs=replace(round_.runs, log_ratios=ratios))
    assert estimator.failure_probability([round_], HALF).value == pytest.approx(0.05)


def test_rounds_pool_by_credit_or_by_size_when_none_has_any():
    rounds = [counted(2, 10, credit=3), counted(15, 30, credit=1)]
    estimate = estimator.failure_probability(rounds, HALF)
    assert estimate.value == pytest.approx(0.75 * 0.2 + 0.25 * 0.5)
    assert estimate.std_error**2 == pytest.approx(0.75**2 * 0.16 / 9 + 0.25**2 * 0.25 / 29)
    unpaid = [replace(r, plan=replace(r.plan, credit=0.0)) for r in rounds]
    assert estimator.failure_probability(unpaid, HALF).value == pytest.approx(17 / 40)


@pytest.mark.parametrize(
    ("event", "failures"),
    [
        (Event(1.0, "upper", "safe"), 1),
        (Event(1.0, "upper", "failure"), 2),
        (Event(1.0, "lower", "safe"), 2),
        (Event(1.0, "lower", "failure"), 3),
    ],
)
def test_ties_infinities_and_broken_runs(event, failures):
    rounds = [given([-math.inf, 0, 1, math.inf, math.nan])]
    assert estimator.failure_probability(rounds, event).value == pytest.approx(failures / 5)


@pytest.mark.parametrize("threshold", [3.0, 9.0, 30.0])
def test_far_tails_keep_their_accuracy(threshold):
    rounds = [drawn(4000, [(threshold, 1.0)])]
    estimate = estimator.failure_probability(rounds, Event(threshold))
    assert abs(estimate.value - stats.norm.sf(threshold)) < Z * estimate.std_error
    exact_variance = math.expm1(
        threshold**2 + stats.norm.logsf(2 * threshold) - 2 * stats.norm.logsf(threshold)
    )
    assert estimate.cov == pytest.approx(math.sqrt(exact_variance / 4000), rel=0.25)
    low, high = interval(rounds, Event(threshold))
    assert (high - low) / 2 == pytest.approx(1.96 * estimate.std_error, rel=0.1)


def test_a_ratio_has_the_binomial_error_under_equal_weights():
    rounds = [given([2] * 30 + [1] * 70 + [0] * 900)]
    ratio = estimator.pooled_ratio(rounds, [rounds[0].outputs > 1], [rounds[0].outputs > 0])
    assert ratio.value == pytest.approx(0.3)
    assert ratio.std_error == pytest.approx(math.sqrt(0.3 * 0.7 / 100), rel=1e-3)


@pytest.mark.parametrize("chance", [0.002, 0.01, 0.03, 0.3, 0.5, 0.97, 0.98, 0.99, 0.998])
def test_the_exact_coverage_of_crude_intervals(chance):
    runs, coverage = 250, 0.0
    law = stats.binom(runs, chance)
    for failures in range(int(law.ppf(1e-4)), int(law.isf(1e-4)) + 1):
        low, high = interval([counted(failures, runs)], HALF)
        coverage += law.pmf(failures) * (low <= chance <= high)
    assert coverage >= 0.94


def test_weighted_intervals_cover_and_the_estimate_is_unbiased():
    truth, studies = stats.norm.sf(4), 300
    hits, values = 0, []
    for seed in range(studies):
        rounds = [drawn(60, [(2.5, 1.0)], seed=2 * seed), drawn(90, [(4, 1.2)], seed=2 * seed + 1)]
        low, high = interval(rounds, Event(4.0))
        hits += low <= truth <= high
        values.append(estimator.failure_probability(rounds, Event(4.0)).value)
    assert hits >= fewest_hits(studies)
    assert abs(np.mean(values) - truth) < Z * stats.sem(values)


def test_no_failure_and_no_safe_run_give_the_rule_of_three():
    bound = 1 - 0.05 ** (1 / 1000)
    assert interval([counted(0, 1000)], HALF) == pytest.approx((0, bound))
    assert interval([counted(1000, 1000)], HALF) == pytest.approx((1 - bound, 1))


def test_a_proposal_inside_the_failure_region_does_not_claim_certain_failure():
    low, high = interval([given([1.0] * 400, [1e-3, 3e-3] * 200)], HALF)
    assert low < 2e-3 < high < 3e-3


@for_all(
    st.lists(st.tuples(st.booleans(), st.floats(-200, 3)), min_size=1, max_size=30),
    st.floats(0.5, 0.999),
)
def test_an_interval_holds_its_estimate_and_is_no_point(runs, level):
    rounds = [given([float(hit) for hit, _ in runs], [math.exp(log) for _, log in runs])]
    low, high = interval(rounds, HALF, level)
    assert 0 <= low <= Reporter(rounds, HALF).estimate().value <= high <= 1
    assert low < high


@pytest.mark.parametrize("level", [0, 1, 95, math.nan])
def test_a_senseless_level_is_refused(level):
    with pytest.raises(ValueError, match=r"such as 0\.95"):
        interval([counted(0, 10)], HALF, level)


def test_effective_size():
    assert estimator.effective_size(torch.tensor([1.0, 1, 2]).log() - 80) == pytest.approx(16 / 6)
    assert estimator.effective_size(torch.tensor([-math.inf])) == 0


@pytest.mark.parametrize(
    ("tail", "chance", "expected"), [("upper", 0.25, 8), ("lower", 0.25, 3), ("upper", 1e-3, 10)]
)
def test_threshold_for(tail, chance, expected):
    rounds = [given([4, 9, 1, 7, 2, 10, 3, 8, 6, 5])]
    assert estimator.threshold_for(rounds, Event(0.0, tail), chance) == expected


def test_rebalancing_leaves_crude_rounds_and_failures_as_they_were():
    crude = [drawn(runs, seed=runs) for runs in (300, 700, 2000)]
    weights = torch.cat(estimator.pooled_log_weights(rebalance(crude, Event(2.0)))).exp()
    assert weights.tolist() == pytest.approx([1 / 3000] * 3000)

    rounds = [drawn(500, credit=0.0), drawn(900, [(3, 1.0)], seed=1), drawn(50, [(2, 1.0)], seed=2)]
    before = estimator.failure_probability(rounds, Event(3.0))
    after = estimator.failure_probability(rebalance(rounds, Event(3.0)), Event(3.0))
    assert (after.value, after.std_error) == pytest.approx((before.value, before.std_error))


def test_rebalancing_sets_aside_a_round_that_never_visits_the_bulk():
    def noisy(points, generator):
        return points[:, 0] + 4 * torch.randn(len(points), generator=generator)

    rounds = [
        drawn(1000, credit=0.0, simulate=noisy),
        drawn(4000, [(5, 0.3)], seed=1, simulate=noisy),
    ]
    estimate = estimator.failure_probability(rebalance(rounds, Event(14.0)), Event(2.0))
    assert abs(estimate.value - stats.norm.sf(2 / math.sqrt(17))) < Z * estimate.std_error
    assert estimate.cov < 0.06


def test_rebalancing_does_not_favour_rounds_whose_heavy_runs_missed():
    def noisy(points, generator):
        return points[:, 0] + 0.75 * torch.randn(len(points), generator=generator)

    focused, level, values = [(3.2, 0.8)] * 9 + [(0.0, 1.3)], 1.25 * stats.norm.isf(0.07), []
    for study in range(0, 900, 6):
        rounds = [drawn(120, seed=study, credit=0.0, simulate=noisy)]
        rounds += [drawn(400, focused, seed=study + k, simulate=noisy) for k in range(1, 6)]
        balanced = rebalance(rounds, Event(5.0))
        values.append(estimator.failure_probability(balanced, Event(level)).value)
    assert abs(np.mean(values) - 0.07) < Z * stats.sem(values)


def test_runs_repeated_at_one_point_do_not_pass_for_light_weights():
    pilot = drawn(1000)
    repeated = given([0.5] * 2000, groups=[0] * 1000 + [1] * 1000, group_count=2000)
    repeated = replace(repeated, plan=replace(repeated.plan, points=torch.zeros(2000, 1)))
    assert estimator.runs_at_point(repeated).unique().tolist() == [2000]
    balanced = rebalance([pilot, repeated], Event(3.0))
    estimate = estimator.failure_probability(balanced, Event(0.0))
    assert abs(estimate.value - 0.5) < Z * math.sqrt(0.25 / 1000)
