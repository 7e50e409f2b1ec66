"""A reparameteriser must not change the posterior predictive distribution."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive, autoguide, reparam
from scipy import stats

from cesis_torch.model import ModelError, posterior_predictive
from tests.model.helpers import normals, probed, run

pytestmark = [
    pytest.mark.usefixtures("seeded"),
    pytest.mark.filterwarnings("ignore:.*does not commute with initialization"),
]
N, STEPS = 3000, 4
DATA = torch.full((2, STEPS), 0.5)
sources = pytest.mark.parametrize("source", ["guide", "samples"])


def assert_same_law(found, expected):
    # One false alarm in 100,000 comparisons.
    assert stats.ks_2samp(found.detach().flatten(), expected.detach().flatten()).pvalue > 1e-5


def outputs(predictive, *args):
    simulator = probed(predictive, args=args, vectorized=True)
    outcome = run(simulator, normals(N, simulator.dimension))
    assert not outcome.errors
    if outcome.log_ratios is None:
        return outcome.outputs
    return outcome.outputs[torch.multinomial(outcome.log_ratios.exp(), N // 6, True)]


def series(family):
    return lambda loc: family(loc[..., None] + torch.zeros(STEPS)).to_event(1)


def hmm(loc):
    step, one = dist.StudentT(3.0, torch.zeros(1), 1.0).to_event(1), torch.ones(1, 1)
    start = dist.Normal(loc[..., None], 1.0).to_event(1)
    return dist.LinearHMM(start, one, step, one, step, duration=STEPS)


normal = series(lambda loc: dist.Normal(loc, 2.0))
log_normal = series(lambda loc: dist.LogNormal(loc, 0.5))
student = series(lambda loc: dist.StudentT(3.0, loc, 2.0))
stable = series(lambda loc: dist.Stable(1.5, 0.0, 2.0, loc))
skewed = series(lambda loc: dist.Stable(1.5, 0.6, 2.0, loc))


class OwnStudentT(reparam.reparam.Reparam):
    """A user's reparameteriser, of which nothing is known."""

    def apply(self, msg):
        return reparam.StudentTReparam().apply(msg)


def on_y(*makers):
    def wrap(model):
        for make in makers:
            model = poutine.reparam(model, {"y": make()})
        return model

    return wrap


def decentre():
    return reparam.LocScaleReparam(0.0)


EITHER = {
    "loc-scale": (normal, on_y(decentre)),
    "learnt-loc-scale": (normal, on_y(reparam.LocScaleReparam)),
    "transform": (log_normal, on_y(reparam.TransformReparam)),
    "haar": (normal, on_y(reparam.HaarReparam)),
    "cosine": (normal, on_y(reparam.DiscreteCosineReparam)),
    "split": (normal, on_y(lambda: reparam.SplitReparam([1, 3], -1))),
    "student": (student, on_y(reparam.StudentTReparam)),
    "stacked": (student, on_y(reparam.StudentTReparam, decentre)),
    "own": (student, on_y(OwnStudentT)),
    "symmetric-stable": (stable, on_y(reparam.SymmetricStableReparam)),
    "stable": (skewed, on_y(reparam.StableReparam)),
    "hmm": (hmm, on_y(lambda: reparam.LinearHMMReparam(None, *[reparam.StudentTReparam()] * 2))),
    "minimal": (stable, lambda model: reparam.MinimalReparam()(model)),
    "auto": (skewed, lambda model: reparam.AutoReparam()(model)),
    "auto-nested": (
        series(lambda loc: dist.TransformedDistribution(dist.Stable(1.5, 0.0, 2.0, loc), SHIFT)),
        lambda model: reparam.AutoReparam()(model),
    ),
}
SHIFT = [dist.transforms.AffineTransform(1.0, 2.0)]
LATENT = {
    "latent-stable": (skewed, on_y(reparam.LatentStableReparam)),
    "projected": (
        lambda loc: dist.ProjectedNormal(loc[..., None] + torch.arange(4.0)),
        on_y(reparam.ProjectedNormalReparam),
    ),
    "softmax": (
        lambda loc: dist.RelaxedOneHotCategorical(
            torch.tensor(2.0), logits=loc[..., None] * torch.arange(4.0)
        ),
        on_y(reparam.GumbelSoftmaxReparam),
    ),
}


def model_of(family):
    def model(data=None):
        centre = pyro.sample("centre", dist.Normal(0.0, 3.0))
        with pyro.plate("units", 2):
            y = pyro.sample("y", family(centre), obs=data)
        last = y[..., -1, 0] if family is hmm else y[..., -1]
        return pyro.deterministic("last", last[..., -1:])

    return model


def narrow_guide(model, *args):
    """Far from the prior, so that a site taken from the wrong one of the two shows."""
    guide = autoguide.AutoNormal(model, init_scale=0.2)
    guide(*args)
    for loc in guide.locs.parameters():
        loc.data.fill_(0.9)
    return guide


def draws_of(guide, *args):
    with pyro.plate("draws", N, dim=-2), torch.no_grad():
        return guide(*args)


def posterior(source, guide, *args):
    return {source: guide if source == "guide" else draws_of(guide, *args)}


def replayed(model, draws, *args):
    with pyro.plate("draws", N, dim=-2), torch.no_grad():
        return poutine.condition(model, draws)(*args)


@sources
@pytest.mark.parametrize("case", EITHER)
def test_an_observed_site_is_drawn_from_its_own_distribution(case, source):
    family, wrap = EITHER[case]
    plain, shaped = model_of(family), DATA[..., None] if family is hmm else DATA
    model = wrap(plain)
    guide = narrow_guide(model, shaped)
    trace = poutine.trace(replayed).get_trace(model, draws_of(guide, shaped), shaped)
    expected = replayed(plain, {"centre": trace.nodes["centre"]["value"]})
    predictive = posterior_predictive(model, **posterior(source, guide, shaped))
    assert_same_law(outputs(predictive, shaped), expected)
    assert_same_law(outputs(predictive), expected)


@sources
@pytest.mark.parametrize("case", EITHER | LATENT)
def test_a_latent_site_agrees_with_pyros_replay(case, source):
    family, wrap = (EITHER | LATENT)[case]
    inner = model_of(family)
    model = wrap(lambda: pyro.sample("z", dist.Normal(inner(), 0.001)))
    guide = narrow_guide(poutine.block(model, hide=["z"]))
    predictive = posterior_predictive(model, **posterior(source, guide))
    assert_same_law(outputs(predictive), replayed(model, draws_of(guide)))


@sources
@pytest.mark.parametrize("case", ["loc-scale", "split", "stacked", "latent-stable", "haar"])
def test_a_posterior_in_the_models_own_variables_is_used(case, source):
    family, wrap = (EITHER | LATENT)[case]
    plain = model_of(family)
    guide = narrow_guide(model_of(normal))
    predictive = posterior_predictive(wrap(plain), **posterior(source, guide))
    assert_same_law(outputs(predictive), 0.9 + 0.2 * normals(N, 1, seed=1))


@pytest.mark.parametrize("case", ["loc-scale", "split", "student", "own"])
def test_a_site_left_out_follows_its_prior(case):
    family, wrap = EITHER[case]
    model = wrap(model_of(family))
    guide = narrow_guide(model)
    expected = replayed(model_of(family), {"centre": draws_of(guide)["centre"]})
    assert_same_law(outputs(posterior_predictive(model, guide=guide, sites="centre")), expected)


@pytest.mark.parametrize("observed", [False, True])
@pytest.mark.parametrize("joint", ["neutra", "structured"])
def test_a_whole_model_can_be_reparameterised_by_a_guide(joint, observed):
    plain = model_of(student)
    inner, args = on_y(reparam.StudentTReparam)(plain), (DATA,) if observed else ()
    if joint == "neutra":
        flow, make = autoguide.AutoDiagonalNormal(inner), reparam.NeuTraReparam
    else:
        flow, make = autoguide.AutoStructured(inner), reparam.StructuredReparam
    flow(*args)
    model = make(flow).reparam(inner)
    guide = narrow_guide(model, *args)
    fitted = Predictive(model, guide=guide, num_samples=150, return_sites=["centre", "last"])(*args)
    expected = fitted["last"]
    if observed:
        expected = dist.StudentT(3.0, fitted["centre"], 2.0).sample((10,))
    predictive = posterior_predictive(model, guide=guide)
    simulator = probed(predictive, args=args, inputs=list(guide(*args)))
    assert_same_law(run(simulator, normals(150, simulator.dimension)).outputs, expected)

    # Draws that were transformed back, as NeuTraReparam.transform_sample does.
    predictive = posterior_predictive(model, samples={"centre": torch.tensor([7.0])})
    assert_same_law(outputs(predictive, *args), dist.StudentT(3.0, 7.0, 2.0).sample((N,)))


def test_a_conjugate_site_follows_its_updated_distribution():
    def model():
        pyro.sample("other", dist.Normal(0.0, 1.0))
        with poutine.reparam(config={"p": reparam.ConjugateReparam(dist.Beta(8.0, 2.0))}):
            return pyro.sample("p", dist.Beta(2.0, 3.0))

    def guide():
        pyro.sample("other", dist.Normal(1.0, 1.0))

    expected = dist.Beta(9.0, 4.0).sample((N,))
    assert_same_law(outputs(posterior_predictive(model, guide=guide)), expected)


def test_the_noise_of_new_observations_can_be_inputs_and_of_any_number():
    @poutine.reparam(config={"y": reparam.SymmetricStableReparam()})
    def model(n, data=None):
        centre = pyro.sample("centre", dist.Normal(0.0, 1.0))
        with pyro.plate("days", n):
            return pyro.sample("y", dist.Stable(1.5, 0.0, 1.0, centre), obs=data).sum()

    guide = narrow_guide(model, 4, DATA[0])
    sites = probed(posterior_predictive(model, guide=guide), args=(7,)).layout.by_name
    assert sites["y_exponential_anew"].shape == sites["y"].shape == (7,)


@pytest.mark.parametrize("outside", [False, True])
def test_plates_and_data_may_be_outside_the_reparameteriser(outside):
    def model():
        centre = pyro.sample("centre", dist.Normal(0.0, 1.0))
        with pyro.plate("days", 4), poutine.reparam(config={"y": decentre()}):
            y = pyro.sample("y", dist.Normal(centre, 2.0), obs=None if outside else DATA[0])
        return y[..., :1] - y[..., 1:2]

    conditioned = poutine.condition(model, {"y": DATA[0]} if outside else {})
    predictive = posterior_predictive(conditioned, samples={"centre": torch.ones(1)})
    assert_same_law(outputs(predictive), 8**0.5 * normals(N, 1, seed=1))


def test_a_new_strategy_without_data_is_refused_every_time():
    plain = model_of(stable)
    guide = narrow_guide(reparam.MinimalReparam()(plain), DATA)
    predictive = posterior_predictive(reparam.MinimalReparam()(plain), guide=guide)
    for _ in range(2):
        with pytest.raises(ModelError, match="whether the Stable site 'y' was observed"):
            predictive()
    assert (predictive(DATA) != 0.5).all()


def test_part_of_a_split_site_is_refused():
    model = EITHER["split"][1](model_of(normal))
    with pytest.raises(ModelError, match="not 'y_split_1'"):
        posterior_predictive(model, samples={"y_split_0": torch.ones(3, 2, 1)})()


def test_a_block_that_hides_the_reparameteriser_is_refused():
    model = poutine.block(on_y(decentre)(model_of(normal)), expose=["centre", "y"])
    with pytest.raises(ModelError, match="hide="):
        posterior_predictive(model, samples={"centre": torch.ones(3)})(DATA)
