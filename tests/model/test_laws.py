"""Every distribution and transform of torch and Pyro, against its own sampler.

The sweep makes fewer than 20,000 comparisons, each at 5.5 standard errors, so a sound one fails
less than once in 1,000 choices of its seeds.
"""

import inspect

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import transforms as tr

from cesis_torch.model.errors import ModelError
from cesis_torch.model.maps import find_map, to_site
from cesis_torch.model.maps.base import own_draws
from tests.model import laws
from tests.model.helpers import normals, probed, run, standard

pytestmark = [
    pytest.mark.usefixtures("seeded"),
    pytest.mark.filterwarnings("ignore:.*(deprecated|Singular sample|Low df)"),
]

DRAWS, SIGMAS = 10_000, 5.5
DISTRIBUTIONS = laws.EXACT | laws.OTHERS
DISAGREES = "what it draws does not follow its log_prob"
LEFT_AS_NOISE = {
    "AVFMultivariateNormal": "draws in a way of its own",
    "CoalescentTimes": "no bijection",
    "GaussianScaleMixture": "declares no support",
    "LinearHMM": r"log_prob\(\) is not implemented",
    "LKJCholesky, 3 by 3": DISAGREES,
    "MaskedMixture, two supports": "no bijection",
    "OMTMultivariateNormal": "draws in a way of its own",
    "Rejector": "declares no support",
    "RelaxedBernoulliStraightThrough": DISAGREES,
    "RelaxedOneHotCategorical": "no close fit",
    "RelaxedOneHotCategoricalStraightThrough": "integrates to 0",
    "SineBivariateVonMises": DISAGREES,
    "TruncatedPolyaGamma": DISAGREES,
    "Wishart": "no bijection",
}
DISCRETE_WITH_NO_MAP = {
    "DirichletMultinomial": "discrete",
    "Multinomial": "discrete",
    "OneOneMatching": "no bijection",
    "OneTwoMatching": "no bijection",
    "SpanningTree": "does not support batching",
}
UNFIT = LEFT_AS_NOISE | DISCRETE_WITH_NO_MAP
NO_INVERSE = "Abs BlockAutoregressive NeuralAutoregressive Planar Polynomial Radial Sylvester"


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def default_dtype(request):
    before = torch.get_default_dtype()
    torch.set_default_dtype(request.param)
    yield request.param
    torch.set_default_dtype(before)


def assert_same_law(d):
    """``d`` is accepted as an input, and its weighted values have the law of its own draws."""
    simulator = probed(lambda: pyro.sample("x", d), inputs=["x"], inputs_only=True)
    (site,), mapping = simulator.layout.sites, find_map(d)
    u = normals(DRAWS, simulator.dimension).reshape(DRAWS, *d.batch_shape, mapping.size)
    with torch.no_grad():
        values, log_ratios = mapping.apply(u)
        ours = to_site(d, values, site.dtype).reshape(DRAWS, -1).double()
        theirs = own_draws(d, d, DRAWS)
    assert theirs.dtype == site.dtype
    theirs = theirs.reshape(len(theirs), -1).double()
    weights = 1.0 if log_ratios is None else log_ratios.reshape(DRAWS, -1).sum(-1, True).exp()
    if ours.shape[1] > 1:
        mix = normals(ours.shape[1], 2, seed=1)
        ours, theirs = (torch.cat([x, x @ mix], 1) for x in (ours, theirs))
    for share in (0.02, 0.3, 0.7, 0.98):
        level = theirs.nanquantile(share, 0, interpolation="lower")
        level = level + 1e-5 * (level.abs() + 1)  # clear of any atom
        a, b = weights * (ours < level).double(), (theirs < level).double()
        error = (a.var(0) / len(a) + b.var(0) / len(b)).sqrt()
        assert ((a.mean(0) - b.mean(0)).abs() <= SIGMAS * error + 1e-3).all()


def test_no_class_is_left_out():
    kinds = (dist.Distribution, torch.distributions.Distribution, tr.Transform)
    kinds += (dist.ConditionalTransform,)
    found = {
        name
        for module in (torch.distributions, dist, tr)
        for name, thing in vars(module).items()
        if inspect.isclass(thing) and issubclass(thing, kinds)
    }
    assert found - {*DISTRIBUTIONS, *laws.TRANSFORMS, *laws.NOT_SWEPT} == set()


@pytest.mark.parametrize("name", [name for name in DISTRIBUTIONS if name not in UNFIT])
def test_an_input_has_the_law_of_its_sampler(name, default_dtype):
    d = DISTRIBUTIONS[name]()
    assert type(d).__name__ == name.split(",")[0]
    if name == "Delta":  # It has no coordinate, so it cannot be a model's only input.
        assert find_map(d).apply(normals(2, 0))[0].tolist() == [1.5, 1.5]
    else:
        assert_same_law(d)


@pytest.mark.parametrize("name", UNFIT)
def test_any_other_is_noise_and_is_refused_by_name(name):
    def model():
        return standard() + pyro.sample("z", DISTRIBUTIONS[name]()).sum()

    simulator = probed(model)
    assert list(simulator.layout.by_name) == ["x"]
    assert simulator.layout.unmapped == (("z",) if name in LEFT_AS_NOISE else ())
    assert not run(simulator, normals(2, 1)).errors
    with pytest.raises(ModelError, match=f"'z' .* cannot be an input: .*{UNFIT[name]}"):
        probed(model, inputs=["z"])


@pytest.mark.parametrize("name", laws.TRANSFORMS)
def test_a_transform_its_inverse_and_a_composition(name, default_dtype):
    d = laws.TRANSFORMS[name]()
    (transform,) = d.transforms
    assert_same_law(d)
    assert_same_law(dist.TransformedDistribution(d, [tr.AffineTransform(1.0, -2.0), tr.elu()]))
    if name.removeprefix("Conditional").removesuffix("Transform") not in NO_INVERSE.split():
        # The copy keeps the inverse from answering out of the transform's cache.
        back = [tr.AffineTransform(0.0, 1.0), transform.inv]
        assert_same_law(dist.TransformedDistribution(d, back))


@pytest.mark.parametrize("name", ["ELUTransform", "Planar", "StackTransform"])
def test_a_transform_with_an_awkward_density_vectorizes(name):
    d = laws.TRANSFORMS[name]()
    simulator = probed(lambda: pyro.sample("x", d).sum(-1), vectorized=True)
    u = normals(50, 2)
    exact = d.transforms[0](d.base_dist.mean + 0.8 * u.float())
    torch.testing.assert_close(run(simulator, u).values.float(), exact.detach())


def test_transformed_atoms_are_rounded_as_the_sampler_rounds_them():
    d = DISTRIBUTIONS["TransformedDistribution"]()
    simulator = probed(lambda: pyro.sample("x", d), inputs=["x"], vectorized=True)
    assert set(run(simulator, normals(500, 1)).outputs.tolist()) <= set(d((10**5,)).tolist())
