"""Answers whose errors come from few independent groups, or from a surface that does not fit."""

import math
import re
from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import cesis_torch as cesis
from cesis_torch import plots

LEVEL = 3.9
SHORTFALL = stats.norm.pdf(LEVEL) / stats.norm.sf(LEVEL)


def normals(count, loc=0.0):
    return pyro.sample("x", dist.Normal(loc, 1.0).expand([count]).to_event(1))


def first(loc=0.0):
    return normals(2, loc)[..., 0]


def split(model, threshold, budget=5000, seed=0, **options):
    options |= {"method": cesis.Splitting(), "vectorized": True}
    return cesis.estimate(model, threshold, budget=budget, seed=seed, **options)


@pytest.fixture(scope="module")
def sound():
    return split(first, LEVEL, 20_000)


def from_chains(result, count):
    """The same runs, as if all had stemmed from so few of the first draws."""
    rounds = [
        r
        if r.plan.groups is None
        else replace(r, plan=replace(r.plan, groups=r.plan.groups % count))
        for r in result.record.rounds
    ]
    return cesis.Result(replace(result.record, rounds=rounds))


def answers(result):
    return [
        result.expected_shortfall(),
        result.quantile(stats.norm.sf(LEVEL)),
        result.exceedance(LEVEL),
        *result.modes(),
        *result.hot_spots(),
        *result.drivers(),
        *result.sensitivity(model=first),
    ]


@pytest.mark.slow
def test_many_chains_support_every_answer(sound):
    assert all(answer.supported for answer in answers(sound))
    shortfall = sound.expected_shortfall()
    assert abs(shortfall.value - SHORTFALL) < 4 * shortfall.std_error < 0.1
    assert "unknown" not in repr(answers(sound))


@pytest.mark.slow
@pytest.mark.parametrize("chains", [1, 3])
def test_a_few_chains_support_none_and_give_no_tiny_error(sound, chains):
    result = from_chains(sound, chains)
    for few, many in zip(answers(result), answers(sound), strict=True):
        assert not few.supported
        assert few.std_error > many.std_error
    assert result.expected_shortfall().std_error > 0.9 * (SHORTFALL - LEVEL) / chains
    assert chains > 1 or result.quantile(stats.norm.sf(LEVEL)).high == math.inf
    assert not any(driver.clear for driver in result.drivers())


def test_a_reweighting_of_a_few_chains_is_not_reliable(sound, tmp_path):
    from_chains(sound, 3).save(path := tmp_path / "few.db")
    assert sound.reweight(first, kwargs={"loc": 0.02}).reliable
    assert not cesis.Result.load(path, first).reweight(first, kwargs={"loc": 0.02}).reliable


@pytest.mark.slow
def test_small_splitting_studies_have_their_shortfall_within_its_error():
    """The error is rough, but by the delta method alone one chain's is 0."""
    found = [split(first, LEVEL, 1000, seed) for seed in range(12)]
    shortfalls = [result.expected_shortfall() for result in found if result.probability]
    assert len(shortfalls) >= 6
    assert all(abs(s.value - SHORTFALL) < 10 * s.std_error for s in shortfalls)


@pytest.mark.slow
def test_no_printed_form_gives_an_unsupported_answer_an_error(sound):
    result = from_chains(sound, 1)
    for answer in answers(result):
        assert not re.search(r"(std_error|low|high)=(array\()?\d", repr(answer))
    for table in result.modes(), result.hot_spots(), result.drivers(), result.exceedance([LEVEL]):
        assert "<td>unknown</td>" in table._repr_html_()
    band = plots.exceedance(result, [LEVEL, 4.0]).collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == 1


@pytest.mark.slow
def test_the_report_of_an_unreliable_result_states_no_error(sound, tmp_path):
    doubt = cesis.estimation.records.Note("hidden-region", "Doubt.")
    result = cesis.Result(replace(sound.record, notes=[doubt]))
    assert "standard error" not in result.report(tmp_path / "page.html").read_text("utf-8")
    assert not plots.convergence(result).collections
    assert "unknown" in repr(result.design_point())


def test_an_output_that_the_runs_pass_by_has_a_wide_interval():
    """The second output fails on both sides, and the system's failures show only one."""

    def model():
        x = normals(2)
        return torch.stack([x[..., 0] + x[..., 1], x[..., 1].abs()], -1)

    mode = split(model, [5.0, 3.6], 3000, system="all").modes()[1]
    assert not mode.supported
    assert mode.low < 2 * stats.norm.sf(3.6) < mode.high
    assert mode.high > 5 * mode.probability
    assert "low=unknown, high=unknown" in repr(mode)


def ridge(count, slope, involved=1):
    """A kink across the sum of some inputs. The design point lies on it."""
    across = torch.zeros(count)
    across[1 : 1 + involved] = involved**-0.5

    def model():
        x = normals(count)
        return x[..., 0] - slope * (x @ across - 0.2).abs()

    return model, 3.5, {}, (0.2 * across + 3.5 * torch.eye(count)[0]).tolist()


@pytest.mark.parametrize(
    ("model", "threshold", "options", "truth"),
    [
        (lambda: normals(3), [2.5, 2.0, 3.8], {"system": [[0, 1], [2]]}, [2.5, 2.0, 0.0]),
        (lambda: normals(3), [2.0, 1.5, 1.0], {"system": "all"}, [2.0, 1.5, 1.0]),
        (lambda: (normals(2) - torch.tensor([2.5, 2.0])).amin(-1), 0.0, {}, [2.5, 2.0]),
        ridge(2, 0.15),
        ridge(3, 0.4, involved=2),
        ridge(10, 0.06),
    ],
)
def test_a_design_point_at_a_kink_is_within_its_error_or_unsupported(
    model, threshold, options, truth
):
    point = split(model, threshold, **options).design_point()
    errors = (point["x"] - torch.tensor(truth)).abs() / point.std_error["x"]
    assert not point.supported or errors.max() < 2
    assert np.linalg.norm(point["x"] - torch.tensor(truth)) < 0.6 * math.sqrt(len(truth))


def test_noise_does_not_hide_a_kink():
    model, threshold, _, truth = ridge(6, 0.1)

    def noisy():
        return pyro.sample("y", dist.Normal(model(), 0.01))

    point = split(noisy, threshold, 10_000, inputs=["x"]).design_point()
    assert point.supported
    assert ((point["x"] - torch.tensor(truth)).abs() < 2 * point.std_error["x"]).all()


def test_a_smooth_design_point_under_splitting_stays_supported():
    def model():
        x = normals(2)
        return x[..., 0].exp() - x[..., 1] ** 2

    point = split(model, 30.0).design_point()
    assert point.supported
    assert (point["x"] - torch.tensor([math.log(30), 0])).abs().max() < 0.05
    assert point.std_error["x"].max() < 0.05
