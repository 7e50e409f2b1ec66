"""The default method on several outputs, thin sets and deep tails, against exact answers."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from scipy import stats

import cesis_torch as cesis
from cesis_torch import problems
from cesis_torch.estimation.records import Plan
from cesis_torch.estimation.runs import Runs
from cesis_torch.methods.adaptive.evidence import gather
from cesis_torch.methods.adaptive.system.planes import Planes, design_points
from cesis_torch.methods.adaptive.system.surrogate import system_odds
from cesis_torch.methods.base import Context
from cesis_torch.methods.splitting.tangents import Stencil
from cesis_torch.mixtures.histogram import HistogramMixture
from cesis_torch.mixtures.histogram_fitting import fit_histograms
from cesis_torch.mixtures.subspace import SubspaceMixture
from cesis_torch.problems import references, systems
from cesis_torch.problems.networks import rivals, worst_only
from cesis_torch.problems.problem import Answer, Problem, normal_inputs
from cesis_torch.settings import Settings

Z = 4.5  # Each comparison is a false alarm once in 2,000, with a round's 15 degrees of freedom.


def check(problem, most_cov, **options):
    result = problem.estimate(seed=0, **options)
    assert abs(result.probability - problem.probability) < Z * result.std_error
    assert result.cov < most_cov
    return result


@pytest.mark.parametrize(
    "problem",
    [
        systems.common_load("", [1.5, 1.0, 2.0], 0.3, [[0, 1], [2]]),
        systems.noisy_plane("", [1.5, 1.0, 2.0, 1.0], 0.5, [[0, 1], [2, 3], [1, 3]]),
        replace(problems.get("oscillator"), answer=partial(systems._oscillator_answer, 2000)),
    ],
)
def test_a_reference_agrees_with_a_plain_count(problem):
    with torch.random.fork_rng(), pyro.plate("runs", 30_000):
        torch.manual_seed(0)
        outputs = problem.model()
    outputs = torch.stack(list(outputs.values()), 1) if isinstance(outputs, dict) else outputs
    settings = Settings(
        problem.threshold,
        None,
        9,
        "upper",
        cesis.Crude(),
        True,
        None,
        0,
        "raise",
        system=problem.system,
    )
    failed = settings.event().failed(Runs(outputs, outputs.double()))
    assert stats.binomtest(int(failed.sum()), len(failed), problem.probability).pvalue > 1e-4


def test_a_rare_output_gets_its_own_probability_beside_a_common_one():
    result = check(systems.common_load("", [3.0, 5.0], 0.3, [[0], [1]]), 0.02, budget=3000)
    for mode, exact in zip(result.modes(), stats.norm.sf([3.0, 5.0]), strict=True):
        assert mode.supported
        assert abs(mode.probability - exact) < Z * mode.std_error


@pytest.mark.slow
def test_the_parts_of_a_parallel_system_get_their_own_probabilities():
    result = check(problems.get("parallel-2"), 0.03, budget=6000)
    for mode, exact in zip(result.modes(), stats.norm.sf([3.0, 3.3]), strict=True):
        assert abs(mode.probability - exact) < Z * mode.std_error < exact


def test_noisy_outputs_come_near_the_limit():
    problem = problems.get("noisy-parallel-3")
    check(problem, 2 * problem.limit(3000) / problem.probability, budget=3000)


@pytest.mark.slow
@pytest.mark.parametrize("gradients", [False, True])
def test_many_rivals_among_many_inputs_get_a_design_point_each(gradients):
    problem = rivals("", 150, np.linspace(6, 6.5, 30).tolist(), np.linspace(0.01, 50, 30).tolist())
    check(
        problem,
        0.08,
        budget=1000 if gradients else 2500,
        method=cesis.Adaptive(gradients=gradients),
    )


def test_a_parallel_system_among_many_inputs():
    problem = rivals("", 60, [3.0, 3.5, 2.5])
    exact = Answer(float(stats.norm.sf([3.0, 3.5, 2.5]).prod()))
    check(Problem("", problem.model, problem.threshold, exact, system="all"), 0.15, budget=2000)


@pytest.mark.slow
def test_an_output_with_two_sides_is_not_taken_for_a_plane():
    def model():
        x = normal_inputs(24)
        return torch.stack([x[..., :4].sum(-1).abs() / 2, x[..., -1]], -1)

    exact = 1 - (1 - 2 * stats.norm.sf(4)) * stats.norm.cdf(4.5)
    result = check(Problem("", model, [4.0, 4.5], Answer(exact)), 0.1, budget=3000)
    assert "planes.slopes" not in result.record.rounds[-1].plan.state


def test_a_cut_sets_design_point_is_its_nearest_corner():
    slopes = torch.tensor([[2.0, 0.0, 1.0], [0.0, 0.5, 1.0]])
    zeros = torch.zeros(3)
    planes = Planes(slopes, torch.tensor([-6.0, -2.0, -1.0]), zeros, zeros[:2], zeros, zeros)
    points = design_points(planes, ((0, 1, 2), (0, 2), (1,)))
    assert torch.allclose(points, torch.tensor([[3.0, 4], [3, 0], [0, 4]]).double(), atol=1e-4)


def test_system_odds_go_from_independence_to_the_frechet_bounds():
    odds = torch.tensor([[1e-3, 2e-3, 1e-6]]).double().logit()
    chances = [float(system_odds(odds, ((0, 1), (2,)), d).sigmoid()) for d in (0.0, 1.0)]
    assert chances == pytest.approx([3e-6, 1e-3], rel=1e-3)


@pytest.mark.slow
def test_a_thin_band_is_resolved():
    check(problems.get("resonance"), 0.05, budget=4000)


@pytest.mark.slow
def test_a_bound_on_every_input_is_learned_and_stored(tmp_path):
    def model():
        return normal_inputs(30).amax(-1)

    problem = Problem("", model, 0.6, Answer(stats.norm.cdf(0.6) ** 30), "lower")
    check(problem, 0.05, budget=3000).save(tmp_path / "result.db")
    loaded = cesis.Result.load(tmp_path / "result.db", model)
    assert isinstance(loaded.proposal, HistogramMixture)
    assert poutine.trace(loaded.guide).get_trace().nodes["x"]["value"].shape == (30,)


@pytest.mark.parametrize("seed", range(5))
def test_a_histogram_mixtures_sampler_and_density_agree(seed):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        data = (torch.randn(20, 2).double() * 0.5 + torch.randn(())).clamp(max=1.0)
        shared, own = fit_histograms(data, torch.rand(20).double(), each=True)
        rest = SubspaceMixture.spherical(torch.eye(2, 1).double(), [(1.0, 1.2, 1.2), (2.0, 1, 1)])
        shares = torch.tensor([0.2, 0.5]).double()
        mixture = HistogramMixture(*shared, shares, own.masses, **rest.tensors())
        points = mixture.sample((40_000,))
    weights = (
        torch.distributions.Normal(0, 1).log_prob(points).sum(1) - mixture.log_prob(points)
    ).exp()
    pairs = [(weights, 1.0), (weights * (points[:, 0] > 0.7), stats.norm.sf(0.7))]
    for terms, exact in [*pairs, *zip(points.T, mixture.mean, strict=True)]:
        assert abs(terms.mean() - exact) < Z * terms.std() / 200


def test_histograms_follow_each_inputs_own_bound_and_leave_idle_inputs_alone():
    uniforms = torch.rand(300, 40, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    tops = torch.cat([torch.linspace(0.2, 0.8, 10), torch.ones(30)]).double()
    points = torch.special.ndtri(uniforms * tops)
    _, own = fit_histograms(points[:150], torch.ones(150).double(), each=True)
    # The best density has the log ratio 7.7. Plain frequencies of 256 bins would lose hundreds.
    assert own.log_ratio(points[150:]).mean() > -tops.log().sum() - 2


def test_a_bin_that_a_bound_cuts_is_drawn_though_no_point_fell_in_it():
    uniforms = torch.rand(500, 100, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    points = torch.special.ndtri(uniforms * stats.norm.cdf(1.5))  # A bin begins there.
    (shared,) = fit_histograms(points, torch.ones(500).double(), each=False)
    assert shared.log_ratio(torch.tensor([[1.51]]).double()) > -1.5


@pytest.mark.slow
def test_unlike_bounds_on_many_inputs_are_learned():
    bounds = torch.linspace(0.3, 2.0, 24)
    answer = Answer(stats.norm.cdf(bounds).prod())
    check(
        Problem("", lambda: (bounds - normal_inputs(24)).amin(-1), 0.0, answer), 0.05, budget=6000
    )


@pytest.mark.slow
def test_the_third_largest_of_many_inputs_is_measured():
    answer = Answer(stats.binom.sf(2, 30, stats.norm.sf(2.9)))
    problem = Problem("", lambda: normal_inputs(30).topk(3).values[..., -1], 2.9, answer)
    check(problem, 0.1, budget=8000)


def test_a_tangent_plane_has_a_half_spaces_distance_and_a_spheres_radius():
    generator, stencil = torch.Generator().manual_seed(0), Stencil(400)
    point = 4 * torch.randn(1, 300, generator=generator, dtype=torch.float64)
    point[0, 0] = 7.0

    def distance(margin):
        return float(stencil.distances(margin(stencil.points(point, generator))))

    error = Z / math.sqrt(2 * 400)
    assert distance(lambda u: 50 * (u[:, 0] - 6.5)) == pytest.approx(6.5, rel=error)
    assert distance(lambda u: u.norm(dim=1) - 60) == pytest.approx(60, rel=error)


@pytest.mark.slow
def test_the_default_switches_to_splitting_when_it_cannot_learn():
    result = worst_only(rivals("", 400, [5.5] * 12)).estimate(budget=6000, seed=0)
    assert "switched-to-splitting" in result.warning_codes
    assert abs(math.log(result.probability / (12 * stats.norm.sf(5.5)))) < Z * 0.65


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "switches"), [(0.0, True), (30.0, False)])
def test_weights_still_uneven_at_half_time_end_in_splitting_unless_noise_rules(noise, switches):
    def model():
        x = normal_inputs(22)
        wrinkled = (40 * x).sin().sum(-1)
        return wrinkled + noise * pyro.sample("noise", pyro.distributions.Normal(0.0, 1.0))

    result = cesis.estimate(
        model, 14 + 5 * noise, inputs=["x"], budget=3600, vectorized=True, seed=0
    )
    assert ("switched-to-splitting" in result.warning_codes) == switches


def test_shifted_runs_give_a_linear_classifiers_exact_answer():
    problem = rivals("", 20, [5.0, 5.2], [1.0, 7.0])
    value, error = references.shifted(problem, 20_000)
    assert abs(value - problem.probability) < Z * error < 0.2 * value


def test_a_plane_takes_over_from_a_stalled_index():
    learning = cesis.Adaptive(without=["design-points"])
    result = check(worst_only(rivals("", 500, [7.0])), 0.05, budget=4000, method=learning)
    assert "planes.slopes" in result.record.rounds[-1].plan.state


@dataclass(frozen=True)
class FarTooWide:
    def plan(self, context):
        points = torch.randn(context.remaining, 100, generator=context.generator).double()
        scales = (
            torch.ones(len(points), 1).double().index_fill(0, torch.arange(0, len(points), 2), 4)
        )
        squares = (scales * points).square().sum(1)
        wide = squares * (1 - 1 / 16) / 2 - 100 * math.log(4)
        log_weights = math.log(2) - torch.nn.functional.softplus(wide)
        return Plan(scales * points, "normal", log_weights, None, len(points), 1.0)


def test_an_interval_that_the_runs_cannot_support_is_not_printed():
    problem = worst_only(rivals("", 100, [5.0]))
    result = problem.estimate(budget=600, method=FarTooWide(), seed=0)
    assert result.interval()[1] > problem.probability > 1e50 * result.probability > 0
    assert "none that the runs can support" in str(result)


def test_wide_failures_with_no_weight_do_not_end_the_climb():
    record = (
        worst_only(rivals("", 100, [5.0])).estimate(budget=600, method=FarTooWide(), seed=0).record
    )
    context = Context(
        None, record.event, 2000, record.rounds, torch.Generator(), torch.device("cpu")
    )
    assert record.event.failed(record.rounds[0]).sum() > 15
    assert gather(context).climbing


def pair(inputs, second):
    def model():
        x = normal_inputs(inputs)
        return torch.stack([x[..., 0], second(x[..., 1]).float()], -1)

    return model


@pytest.mark.parametrize(
    ("second", "level", "method", "flagged"),
    [
        (lambda x: 0.1 * x + torch.randn_like(x), 3.7, cesis.Adaptive(), True),
        (lambda x: 0.1 * x + torch.randn_like(x), 7.0, cesis.Adaptive(), False),
        (lambda x: x > 3.5, 0.5, cesis.Splitting(), True),
        (lambda x: x > 5.5, 0.5, cesis.Adaptive(), False),
    ],
)
def test_an_output_that_is_hard_to_fail_is_flagged_if_it_matters(second, level, method, flagged):
    result = cesis.estimate(
        pair(3, second), [4.2, level], budget=2000, vectorized=True, method=method, seed=0
    )
    assert ("unresolved-output" in result.warning_codes) == flagged


@pytest.mark.slow
def test_a_skewed_output_among_many_inputs_gets_its_plane_on_a_logarithm():
    exact = Answer(1 - stats.norm.cdf(4) * stats.norm.cdf(3.7))
    check(
        Problem("", pair(60, lambda x: (2 * x).exp()), [4.0, math.exp(7.4)], exact),
        0.1,
        budget=2000,
    )


@pytest.mark.slow
@pytest.mark.parametrize(("gap", "flagged"), [(3.5, True), (12.0, False)])
def test_a_cut_set_with_a_flat_member_is_flagged_if_it_matters(gap, flagged):
    def pounding():
        x = normal_inputs(30)
        overload, sway = (x[..., :28].unflatten(-1, (2, 14)).sum(-1) / math.sqrt(14)).unbind(-1)
        return torch.stack([overload, (sway - gap).relu(), x[..., 29]], -1)

    settings = {"system": [[0], [1, 2]], "budget": 2000, "vectorized": True}
    exact = stats.norm.sf(5.2) + stats.norm.sf(gap + 0.5) * stats.norm.sf(2.0)
    # Five studies in eight measure the cut set, and need no warning. Sixteen do once in 2,000.
    for seed in range(16 if flagged else 2):
        result = cesis.estimate(pounding, [5.2, 0.5, 2.0], seed=seed, **settings)
        low, high = result.interval(0.999)
        assert low < exact < high or not result.reliable
        if warned := "unresolved-output" in result.warning_codes:
            break
    assert warned == flagged


@pytest.mark.slow
def test_many_like_members_under_one_load_each_get_a_plane_on_their_logarithm():
    def utilisations():
        x = normal_inputs(41)
        return (0.1 * x[..., :1] - 0.17 * x[..., 1:]).exp()

    result = cesis.estimate(utilisations, [2.8] * 40, budget=3000, vectorized=True, seed=0)
    loads, weights = np.polynomial.hermite_e.hermegauss(100)
    safe = 40 * stats.norm.logcdf((math.log(2.8) - 0.1 * loads) / 0.17)
    exact = weights @ -np.expm1(safe) / weights.sum()
    low, high = result.interval(0.999)
    assert low < exact < high
    assert result.cov < 0.06  # Forty exact planes leave 3 to 4%.


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_parallel_system_of_two_sided_limits_keeps_its_lesser_corners(seed):
    def braces():
        return (normal_inputs(4) + 0.3).abs()

    result = cesis.estimate(braces, [3.0] * 4, system="all", budget=300, vectorized=True, seed=seed)
    low, high = result.interval(0.999)
    assert low < (stats.norm.sf(2.7) + stats.norm.sf(3.3)) ** 4 < high
