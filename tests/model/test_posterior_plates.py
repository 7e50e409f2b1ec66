"""Under a subsampled plate, each value of the posterior must stay with its own data point."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro import poutine
from pyro.infer import autoguide, reparam
from scipy import stats

from cesis_torch.model import ModelError, posterior_predictive
from tests.model.helpers import assert_mean, both, normals, probed, run, shifted_terms

pytestmark = pytest.mark.usefixtures("seeded")
SIZE = 12
DATA = 10.0 * torch.arange(SIZE)
SAMPLES = {"level": DATA + 0.01 * normals(5, SIZE).float()}
SOME = torch.tensor([7, 2, 9])


def model_with(size=SIZE, **plate):
    """Its output is near 0 only if each level is that of its own data point."""

    def model():
        with pyro.plate("data", size, **plate):
            data = pyro.subsample(DATA[:size], event_dim=0)
            level = pyro.sample("level", dist.Normal(0.0, 100.0))
            y = pyro.sample("y", dist.Normal(level, 0.01), obs=data)
        return (y - data).abs().amax(-1, keepdim=True)

    return model


def guide_with(**plate):
    def guide():
        with pyro.plate("data", SIZE, **plate) as i:
            pyro.sample("level", dist.Normal(DATA[i], 0.01))

    return guide


def automatic(model, **plate):
    create = (lambda: pyro.plate("data", SIZE, dim=-1, **plate)) if plate else None
    guide = autoguide.AutoNormal(model, init_scale=0.01, create_plates=create)
    guide()
    guide.locs.level_unconstrained.data.copy_(DATA)
    return guide


def assert_aligned(predictive, **options):
    simulator = probed(predictive, **options)
    outcome = run(simulator, normals(10, simulator.dimension))
    assert not outcome.errors
    assert outcome.outputs.max() < 0.2  # 14 standard deviations, and 1/50 of a wrong point's.


def test_a_subsampled_guide_has_the_exact_probability():
    def model():
        with pyro.plate("data", SIZE, subsample_size=1) as i:
            level = pyro.sample("level", dist.Normal(0.0, 100.0))
            return (pyro.sample("y", dist.Normal(level, 0.01), obs=DATA[i]) - DATA[i])[0]

    simulator = probed(posterior_predictive(model, guide=guide_with(subsample_size=1)))
    terms = shifted_terms(simulator, 0.04, [2.0, 2.0], 500)
    assert_mean(terms, stats.norm.sf(0.04 / (0.01 * 2**0.5)))


@pytest.mark.parametrize("make", ["by hand", "automatic"])
@pytest.mark.parametrize(
    ("of_model", "of_guide"),
    [
        ({"subsample_size": 3}, {"subsample_size": 3}),
        ({}, {"subsample_size": 3}),
        ({"subsample_size": 3}, {}),
    ],
)
def test_random_subsamples_agree_or_are_refused_if_shared(of_model, of_guide, make):
    model = model_with(**of_model)
    guide = guide_with(**of_guide) if make == "by hand" else automatic(model, **of_guide)
    predictive = posterior_predictive(model, guide=guide)
    assert_aligned(predictive)
    with pytest.raises(ModelError, match="share one random subsample"):
        probed(predictive, vectorized=True)


@both
@settings(max_examples=5)
@given(st.lists(st.integers(0, SIZE - 1), min_size=1, max_size=SIZE - 1))
def test_any_fixed_subsample_agrees(vectorized, indices):
    fixed = {"subsample": torch.tensor(indices)}
    for model, posterior in [
        (model_with(**fixed), {"guide": guide_with(**fixed)}),
        (model_with(**fixed), {"guide": guide_with()}),
        (model_with(), {"guide": guide_with(**fixed)}),
        (model_with(**fixed), {"samples": SAMPLES}),
    ]:
        assert_aligned(posterior_predictive(model, **posterior), vectorized=vectorized)


@both
def test_an_automatic_guide_can_create_a_fixed_subsample(vectorized):
    model = model_with(subsample=SOME)
    predictive = posterior_predictive(model, guide=automatic(model, subsample=SOME))
    assert_aligned(predictive, vectorized=vectorized)


def test_samples_follow_a_random_subsample():
    assert_aligned(posterior_predictive(model_with(subsample_size=3), samples=SAMPLES))
    model = poutine.reparam(model_with(subsample_size=3), {"level": reparam.LocScaleReparam(0.0)})
    samples = {"level_decentered": SAMPLES["level"] / 100}
    assert_aligned(posterior_predictive(model, samples=samples))


GRID = DATA.reshape(3, 4, 1) + torch.tensor([0.0, 5.0])


def nested(as_guide=False):
    with (
        pyro.plate("rows", 3, subsample_size=2, dim=-2),
        pyro.plate("columns", 4, subsample_size=2, dim=-1),
    ):
        data = pyro.subsample(GRID, event_dim=1)
        level = pyro.sample("level", dist.Normal(data * as_guide, 0.01).to_event(1))
    return (level - data).abs().max()


def looped(as_guide=False):
    level, worst = pyro.sample("level", dist.Normal(0.0, 0.001)), torch.zeros(())
    for i in pyro.plate("rows", 3, subsample_size=2):
        with pyro.plate(f"columns_{i}", 4, subsample_size=2) as j:
            z = pyro.sample(f"z_{i}", dist.Normal(GRID[i, j, 1] * as_guide, 0.01))
        worst = worst.maximum((level + z - GRID[i, j, 1]).abs().max())
    return worst


@pytest.mark.parametrize(
    ("model", "samples"),
    [
        (nested, {"level": GRID[None]}),
        (looped, {"level": torch.zeros(1)} | {f"z_{i}": GRID[None, i, :, 1] for i in range(3)}),
    ],
)
def test_nested_and_sequential_plates_agree(model, samples):
    assert_aligned(posterior_predictive(model, guide=lambda: model(True)), inputs=["level"])
    assert_aligned(posterior_predictive(model, samples=samples), inputs=["level"])


def test_a_misspelt_site_is_refused_beside_a_subsampled_loop():
    samples = {f"{name}_{i}": GRID[None, i, :, 1] for i in range(3) for name in "zx"}
    with pytest.raises(ModelError, match="'x_0'"):
        posterior_predictive(looped, samples=samples)()


def test_new_data_points_do_not_get_the_guides_subsample():
    def guide():
        pyro.sample("mean", dist.Normal(0.0, 1.0))
        guide_with(subsample_size=3)()

    def model():
        pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("data", SIZE):
            return pyro.sample("level", dist.Normal(0.0, 1.0))

    assert posterior_predictive(model, guide=guide, sites=["mean"])().shape == (SIZE,)


@pytest.mark.parametrize(
    ("model", "posterior", "message"),
    [
        (model_with(subsample=SOME), {"guide": guide_with(subsample=SOME + 1)}, "different"),
        (model_with(subsample_size=2), {"guide": guide_with(subsample_size=3)}, "different"),
        (model_with(size=3), {"guide": guide_with(subsample_size=3)}, "to which"),
        (model_with(subsample_size=3), {"samples": {"level": torch.ones(5, 3)}}, "to which"),
        (model_with(subsample=torch.arange(SIZE).flip(0)), {"samples": SAMPLES}, "to which"),
    ],
)
def test_values_that_cannot_be_placed_are_refused(model, posterior, message):
    with pytest.raises(ModelError, match=message):
        posterior_predictive(model, **posterior)()
