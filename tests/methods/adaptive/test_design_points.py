"""Every failure mode gets a component, whatever its units, its case or the number of inputs."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import cesis_torch as cesis
from cesis_torch.mixtures.half_spaces import HalfSpaceMixture
from cesis_torch.problems import generated
from tests.methods.adaptive.helpers import SIGMAS, assert_finds, normals, study, tail

WITH_CASES = {"inputs": ["case", "x"]}


def directions(dimension, count):
    draws = torch.randn(dimension, count, generator=torch.Generator().manual_seed(0))
    return torch.linalg.qr(draws).Q


def worst_margin(dimension, distances, gains, noise=0.0):
    """The steeper a margin, the lower it scores on the way to failure."""
    axes = directions(dimension, len(distances))

    def model():
        margins = normals(dimension) @ axes - torch.tensor(distances)
        margins = margins + noise * pyro.sample("noise", dist.Normal(0.0, 1.0))[..., None]
        return (torch.tensor(gains) * (0.3 * margins).expm1()).amax(-1)

    return model


def regimes(chances, distances, dimension=6):
    axes = directions(dimension, len(chances)).T

    def model():
        case = pyro.sample("case", dist.Categorical(torch.tensor(chances)))
        return (normals(dimension) * axes[case]).sum(-1) - torch.tensor(distances)[case]

    return model, torch.tensor(chances).numpy() * tail(distances)


@pytest.mark.parametrize(("dimension", "gradients"), [(5, False), (90, False), (12_000, True)])
def test_modes_in_different_units_are_all_measured(dimension, gradients):
    distances = [5.0, 4.8, 5.1, 4.9]
    model = worst_margin(dimension, distances, [0.1, 30.0, 1.0, 5.0])
    result = study(model, 0.0, 2000, method=cesis.Adaptive(gradients=gradients))
    assert_finds(result, tail(distances).sum(), 0.02)
    assert result.recipe == "design-points"
    assert sum(r.plan.credit for r in result.record.rounds) == pytest.approx(2000, abs=20)


def test_slight_noise_does_not_hide_a_mode():
    result = study(worst_margin(30, [5.0, 4.8], [1.0, 3.0], noise=0.03), 0.0, 3000)
    assert_finds(result, tail([5.0, 4.8]).sum() * math.exp(0.03**2 * 12), 0.06)


@pytest.mark.parametrize("seed", range(3))
def test_a_steep_mode_does_not_hide_the_noise_of_a_shallow_one(seed):
    """Differences that were too short for that noise would lose a mode, and two fifths of P."""
    distances = torch.tensor([4.2, 4.0, 4.4])
    model = worst_margin(12, distances.tolist(), [2e5, 0.003, 12.0], noise=0.1)
    result = study(model, 0.0, 3000, seed=seed)
    assert abs(result.probability - tail(distances / 1.01**0.5).sum()) < SIGMAS * result.std_error
    assert result.cov < 0.2


def test_like_parts_need_no_gradient_each():
    """A gradient for each of the 60 would take 7,000 runs."""

    def model():
        parts = pyro.sample("x", dist.Normal(0.0, 1.0).expand([60, 2]).to_event(2))
        return (parts @ torch.tensor([0.6, 0.8])).amax(-1)

    assert_finds(study(model, 5.5, 2000), 60 * tail(5.5), 0.03)


def test_more_modes_than_the_budget_can_find_are_flagged():
    result = study(worst_margin(60, [5.0] * 20, [1.0] * 20), 0.0, 1000)
    assert result.probability < 0.8 * 20 * tail(5.0)
    assert "hidden-region" in result.warning_codes


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "cases"), [(300, 1), (6, 100)])
def test_a_budget_too_small_for_the_search_is_flagged(dimension, cases):
    margin = worst_margin(dimension, [4.5, 4.4], [0.2, 5.0])

    def model():
        pyro.sample("case", dist.Categorical(torch.ones(cases)))
        return margin()

    result = study(model, 0.0, 500, **(WITH_CASES if cases > 1 else {}))
    assert any("too small to search" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_design_point_far_behind_most_failures_does_not_mislead():
    """Skewed terms add to the sum in every run, but not at the design point, which lies at 7.5."""

    def model():
        return pyro.sample("x", dist.Exponential(1.0).expand([100]).to_event(1)).sum(-1)

    result = study(model, 150.0, 3500)
    assert result.recipe == "design-points"
    assert abs(result.probability - stats.gamma(100).sf(150)) < SIGMAS * result.std_error
    assert result.cov < 0.3


def beside_a_plane(hidden):
    axes = directions(30, 4)
    return lambda: torch.maximum((z := (x := normals(30)) @ axes)[..., 0] - 4.8, hidden(z, x))


@pytest.mark.parametrize("limits", [[2.7, 2.7], [3.0, 1.2, 2.0]])
def test_a_hidden_mode_that_needs_several_conditions_is_found(limits):
    def hidden(z, _):
        return 10 * (z[..., 1 : 1 + len(limits)] - torch.tensor(limits)).amin(-1)

    assert_finds(study(beside_a_plane(hidden), 0.0, 6000), tail(4.8) + tail(limits).prod(), 0.2)


@pytest.mark.parametrize("seed", range(3))
def test_a_hidden_slab_is_found_from_either_of_its_sides(seed):
    model = beside_a_plane(lambda z, _: 20 * (0.15 - (z[..., 1] - 4).abs()))
    assert_finds(study(model, 0.0, 4000, seed=seed), tail(4.8) + tail(3.85) - tail(4.15), 0.06)


@pytest.mark.slow
def test_a_narrow_corner_is_mostly_allowed_for():
    """Six conditions hold most of P. One study in ten misses them, and one in three would if the
    sweeps did not widen. At the first rate, four misses in twelve come once in forty times."""
    axes = directions(20, 7)

    def model():
        z = normals(20) @ axes
        return torch.maximum(z[..., 0] - 5, 15 * (z[..., 1:] - 1.25).amin(-1))

    tops = [study(model, 0.0, 12_000, seed=seed).interval()[1] for seed in range(12)]
    assert sum(top < tail(5.0) + tail(1.25) ** 6 for top in tops) < 4


@pytest.mark.parametrize("seed", range(3))
def test_failures_on_the_far_flanks_of_curved_modes_raise_no_alarm(seed):
    """Wide runs fail where the load is low and one strength absurdly so."""

    def model():
        x = normals(13)
        load = 1 - 0.08 * (-torch.special.log_ndtr(x[..., 0])).log()
        return load / (0.15 * x[..., 1:]).exp().amin(-1)

    assert study(model, 2.2, 8000, seed=seed).reliable


@pytest.mark.slow
def test_a_sum_that_wide_runs_fail_by_their_size_is_not_taken_for_many_modes():
    result = study(lambda: (0.3 * normals(65)).exp().sum(-1), 80.9, 3000)
    assert result.recipe != "splitting"
    assert result.cov < 0.1


@pytest.mark.slow
def test_a_hidden_mode_that_no_half_space_holds_is_flagged():
    """Each of its design points is remote, but it has ten times the plane's chance."""
    model = beside_a_plane(lambda _, x: x.square().sum(-1) - stats.chi2(30).isf(10 * tail(4.8)))
    assert not study(model, 0.0, 1000).reliable


@pytest.mark.parametrize(("budget", "is_enough"), [(500, False), (4000, True)])
def test_cases_with_hidden_rivals_are_each_searched_or_flagged(budget, is_enough):
    axes, distances = directions(60, 60).T.view(30, 2, 60), torch.linspace(4, 5, 60).view(30, 2)

    def model():
        case = pyro.sample("case", dist.Categorical(torch.ones(30)))
        margins = (normals(60)[..., None, :] * axes[case]).sum(-1) - distances[case]
        return (margins * torch.tensor([20.0, 1.0])).amax(-1)

    result = study(model, 0.0, budget, method=cesis.Adaptive(gradients=True), **WITH_CASES)
    if is_enough:
        assert_finds(result, tail(distances).sum() / 30, 0.03)
    else:
        assert "hidden-region" in result.warning_codes


@pytest.mark.slow
def test_a_21st_input_is_no_cliff():
    def model(dimension):
        return lambda: (x := normals(dimension))[..., 0] + 0.02 * x[..., 1:].square().sum(-1)

    fewer, more = (study(model(dimension), 4.4, 1600) for dimension in (20, 21))
    assert fewer.recipe == more.recipe == "active-learning"


@pytest.mark.slow
def test_a_small_study_loses_little_to_unused_inputs():
    assert_finds(study(lambda: normals(24)[..., 0], 4.0, 100), tail(4.0), 0.03)


def test_each_of_many_outputs_gets_its_plane_from_one_set_of_differences():
    problem = generated.draw("series", seed=8)  # 8 outputs in 123 inputs
    result = problem.estimate(budget=1200, seed=0)
    assert_finds(result, problem.probability, 0.03)


@pytest.mark.slow
def test_several_outputs_keep_their_precision_past_a_small_budget():
    result = study(lambda: normals(3) - torch.tensor([4.3, 4.5, 4.8]), [0.0] * 3, 1600)
    assert_finds(result, tail([4.3, 4.5, 4.8]).sum(), 0.004)


@pytest.mark.parametrize("tail_", ["upper", "lower"])
def test_each_case_has_its_own_design_point(tail_):
    model, parts = regimes([0.9, 0.0, 0.0999, 1e-4], [5.5, 1.0, 5.0, 3.2])
    sign = 1 if tail_ == "upper" else -1
    result = study(lambda: sign * model(), 0.0, 1500, tail=tail_, **WITH_CASES)
    assert_finds(result, parts.sum(), 0.03)
    cases = result.cases()
    assert [case.values for case in cases] == [{"case": n} for n in (3, 2, 0)]
    for case in cases:
        exact = parts[case.values["case"]] / parts.sum()
        assert abs(case.share - exact) < SIGMAS * case.std_error < 0.1
    assert result.cases("case") == cases
    with pytest.raises(ValueError, match="No input of one value is 'x'"):
        result.cases("x")


def test_a_rare_case_that_always_fails_is_measured():
    model, parts = regimes([1 - 1e-6, 1e-6], [4.8, -3.0])
    assert_finds(study(model, 0.0, 2000, **WITH_CASES), parts.sum(), 0.06)


def test_chances_that_depend_on_other_inputs_are_left_to_a_tilt():
    def model():
        x = normals(3)
        logits = torch.stack([0 * x[..., 0], 3 * x[..., 0] - 6, -3 * x[..., 0] - 6], -1)
        return x[..., 1] + pyro.sample("case", dist.Categorical(logits=logits))

    assert study(model, 4.0, 1000, **WITH_CASES).recipe == "tilt"


def test_the_masked_draws_of_an_episode_are_no_cases():
    def model():
        going, total = torch.tensor(True), torch.tensor(0.0)
        for t in range(8):
            going = going & (pyro.sample(f"stop_{t}", dist.Bernoulli(0.1).mask(going)) == 0)
            total = total + going * pyro.sample(f"load_{t}", dist.Normal(0.0, 1.0).mask(going))
        return total

    result = study(model, 6.0, 600, inputs=["*"])
    assert not any("too small to search" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [150, 1000])
def test_an_idle_category_costs_no_precision(budget):
    def model():
        pyro.sample("case", dist.Categorical(torch.ones(3)))
        x = normals(3)
        return x[..., 0] + 0.05 * x[..., 1] ** 2

    plain, mixed = study(model, 4.0, budget), study(model, 4.0, budget, **WITH_CASES)
    assert abs(mixed.probability - plain.probability) < SIGMAS * math.hypot(
        mixed.std_error, plain.std_error
    )
    assert mixed.cov < 0.02


def test_a_study_stopped_in_its_search_goes_on_exactly_and_has_a_guide(tmp_path):
    model, _ = regimes([0.999, 0.001], [4.5, 3.0])
    options = {"budget": 600, "seed": 0, "vectorized": True, **WITH_CASES}
    whole = cesis.estimate(model, 0.0, **options)

    calls = iter(range(10**6))

    def breaking():
        if next(calls) == 9:
            raise KeyboardInterrupt
        return model()

    path = tmp_path / "study.db"
    with pytest.raises(KeyboardInterrupt):
        cesis.estimate(breaking, 0.0, checkpoint=path, **options)
    assert (
        cesis.estimate(breaking, 0.0, checkpoint=path, **options).probability == whole.probability
    )
    loaded = cesis.Result.load(path, breaking)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        outputs = [pyro.condition(model, loaded.guide())() for _ in range(40)]
    assert (torch.stack(outputs) > 0).sum() > 10


def test_every_round_is_a_whole_batch():
    model = worst_margin(8, [4.0, 4.1], [1.0, 9.0])
    result = study(model, 0.0, 3000, method=cesis.Adaptive(batch=25))
    assert_finds(result, tail([4.0, 4.1]).sum(), 0.02)
    assert all(len(r) % 25 == 0 for r in result.record.rounds[:-1])


@settings(max_examples=10)
@given(st.integers(0, 99))
def test_the_mixtures_sampler_and_density_agree(seed):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        axes = torch.nn.functional.normalize(torch.randn(2, 2).double(), dim=1)
        edge, shares = float(torch.randn(())), 1 + torch.rand(2, 3).double()
        mixture = HalfSpaceMixture(
            torch.nn.functional.pad(axes, (1, 0)),
            torch.tensor([[1.5, 0.3, -math.inf], [2.0, -0.5, -math.inf]]).double(),
            torch.tensor([1.0, 1.3, 1.1]).double(),
            shares / shares.sum(),
            torch.tensor([0]),
            torch.tensor([[[-math.inf, edge]], [[edge, math.inf]]]).double(),
        )
        points = mixture.sample((20_000,))
    weights = (dist.Normal(0.0, 1.0).log_prob(points).sum(1) - mixture.log_prob(points)).exp()
    corner = (points[:, 0] > 0.4) & (points[:, 1] > 1)
    pairs = [(weights, 1.0), (weights * corner, tail(0.4) * tail(1.0))]
    for terms, exact in [*pairs, *zip(points.T, mixture.mean, strict=True)]:
        assert abs(terms.mean() - exact) < SIGMAS * terms.std() / math.sqrt(len(terms))
