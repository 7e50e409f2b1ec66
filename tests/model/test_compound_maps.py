import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats
from torch.distributions import constraints

from cesis_torch.mixtures import GaussianMixture, StudentTMixture
from cesis_torch.model.errors import ModelError
from cesis_torch.model.maps import NoMap, find_map
from tests.model.helpers import assert_mean, normals, probed, rows, run, shifted_terms

T = torch.tensor

TRIL = T([[2.0, 0.0], [-1.0, 0.5]])
PARTS = {"logits": T([0.0, 1.0]), "loc": T([[0.0, 9.0], [4.0, 1.0]])}
PARTS["scale_tril"] = torch.stack([TRIL, TRIL / 3])


class Triangle(dist.TorchDistribution):
    """Density 2 x on (0, 1), with no quantile function."""

    arg_constraints = {}  # noqa: RUF012
    support = constraints.unit_interval

    def sample(self, sample_shape=()):
        return torch.rand(sample_shape).sqrt()

    def log_prob(self, value):
        return (2 * value).log()


class TriangleWithCdf(Triangle):
    def cdf(self, value):
        return value**2


class Doubled(dist.Normal):
    def rsample(self, sample_shape=()):
        return 2 * super().rsample(sample_shape)


class ScoredDoubled(Doubled):
    def log_prob(self, value):
        return super().log_prob(value / 2) - math.log(2)


class Ordered(dist.TorchDistribution):
    """Two sorted standard normals."""

    arg_constraints = {}  # noqa: RUF012
    support = dist.constraints.ordered_vector

    def __init__(self):
        super().__init__(event_shape=torch.Size([2]))

    def sample(self, sample_shape=()):
        return torch.randn(*sample_shape, 2).sort().values

    def log_prob(self, value):
        return -value.square().sum(-1) / 2 - math.log(math.pi)


class Renamed(dist.Gumbel):
    pass


OTHERS = {
    "multivariate normal": dist.MultivariateNormal(T([1.0, -2.0]), scale_tril=TRIL),
    "low rank": dist.LowRankMultivariateNormal(T([1.0, -2.0]), T([[1.0], [3.0]]), T([0.25, 4.0])),
    "multivariate t": dist.MultivariateStudentT(3.0, T([1.0, -2.0]), TRIL),
    "dirichlet": dist.Dirichlet(T([0.5, 4.0, 2.0])),
    "sphere": dist.ProjectedNormal(T([1.0, -0.5])),
    "independent": dist.Gamma(T([[1.0, 5.0]]), T([[1.0], [3.0]])).to_event(2),
    "affine beta": dist.AffineBeta(2.0, 5.0, -3.0, 10.0),
    "stable": dist.Stable(1.5, 0.5, 2.0, 3.0),
    "folded": dist.FoldedDistribution(dist.Normal(1.0, 2.0)),
    "mixture": dist.MixtureSameFamily(
        dist.Categorical(T([0.2, 0.8])), dist.Gamma(T([1.0, 9.0]), T([2.0, 1.0]))
    ),
    "gaussian mixture": GaussianMixture(**PARTS),
    "t mixture": StudentTMixture(df=T([2.0, 9.0]), **PARTS),
    "one hot": dist.OneHotCategorical(T([0.2, 0.5, 0.3])),
    "empirical": dist.Empirical(T([[1.0, 2.0], [5.0, 0.0], [3.0, 3.0]]), T([0.0, 1.0, -1.0])),
    "zero inflated": dist.ZeroInflatedPoisson(T(4.0), gate=T(0.3)),
    "von mises": dist.VonMises(2.0, 1.5),
    "ordered": Ordered(),
    "relaxed": dist.RelaxedBernoulli(T(2.0), T(0.2)),
    "density only": Triangle(),
    "cdf": TriangleWithCdf(),
    "overridden": ScoredDoubled(1.0, 1.0),
    "renamed": Renamed(1.0, 2.0),
}


@pytest.mark.parametrize("name", OTHERS)
def test_weighted_draws_match_the_distributions_own(name):
    d, n = OTHERS[name], 20_000
    simulator = probed(lambda: pyro.sample("x", d), inputs=["x"], vectorized=True, inputs_only=True)
    values, log_ratios = simulator.to_natural(normals(n, simulator.dimension))
    values = simulator.layout.unflatten(values)["x"].reshape(n, -1).double()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        direct = d(torch.Size([n])).reshape(n, -1).double()
    weights = log_ratios.exp()
    assert weights.max() < 12
    assert weights.sum() ** 2 / weights.square().sum() > 0.7 * n
    mix = normals(values.shape[1], 3, seed=1)
    for ours, theirs in zip((values @ mix).T, (direct @ mix).T, strict=True):
        for level in theirs.quantile(T([0.05, 0.5, 0.95], dtype=torch.float64)) + 1e-4:
            a, b = weights * (ours < level), (theirs < level).double()
            assert abs(a.mean() - b.mean()) <= 4.5 * ((a.var() + b.var()) / n).sqrt()


def test_correlation_matrices_follow_their_density():
    simulator = probed(
        lambda: pyro.sample("x", dist.LKJCholesky(2, 2.0))[..., 0, 0], vectorized=True
    )
    outcome = run(simulator, normals(20_000, 1))
    weights = outcome.log_ratios.exp()
    assert weights.max() < 12
    assert_mean(weights * outcome.values[:, 2] ** 2, 1 / 5)


def test_a_subclass_is_not_taken_for_its_parent():
    with pytest.raises(NoMap, match="way of its own"):
        find_map(Doubled(0.0, 1.0))

    def model():
        return pyro.sample("x", dist.Normal(0.0, 1.0)) + pyro.sample("z", Doubled(0.0, 1.0))

    assert list(probed(model).layout.by_name) == ["x"]
    with pytest.raises(ModelError, match=r"'z' \(Doubled\) cannot be an input"):
        probed(model, inputs=["x", "z"])


def test_an_unnormalised_density_is_not_used():
    class Unnormalised(Triangle):
        def log_prob(self, value):
            return value.log()

    def model():
        return pyro.sample("x", dist.Normal(0.0, 1.0)) + pyro.sample("z", Unnormalised())

    simulator = probed(model)
    assert simulator.layout.unmapped == ("z",)
    assert not run(simulator, rows(0.0)).errors
    with pytest.raises(ModelError, match=r"integrates to 0\.5"):
        probed(model, inputs=["z"])


class Rayleigh(dist.TorchDistribution):
    arg_constraints = {}  # noqa: RUF012
    support = constraints.positive

    def sample(self, sample_shape=()):
        return (-2 * (1 - torch.rand(sample_shape)).log()).sqrt()

    def log_prob(self, value):
        return value.log() - value**2 / 2


class RayleighWithIcdf(Rayleigh):
    def icdf(self, value):
        return (-2 * (1 - value).log()).sqrt()


@pytest.mark.parametrize(
    ("family", "level", "shift"),
    [(RayleighWithIcdf, 4.0, 3.4), (RayleighWithIcdf, 9.5, 9.0), (Rayleigh, 9.5, 9.0)],
)
def test_far_tail_of_a_users_class(family, level, shift):
    simulator = probed(lambda: pyro.sample("x", family()), vectorized=True)
    assert_mean(shifted_terms(simulator, level, shift, 40_000), math.exp(-(level**2) / 2))


@pytest.mark.parametrize("rows", [1, 2000], ids=["on a grid", "too many for a grid"])
def test_ratios_stay_bounded_for_a_cauchy_tail(rows):
    class Wild(dist.Cauchy):
        def rsample(self, sample_shape=()):
            return super().rsample(sample_shape)

        def log_prob(self, value):
            return super().log_prob(value)

    u = torch.linspace(-12, 12, 49, dtype=torch.float64).reshape(-1, 1, 1).expand(-1, rows, 1)
    log_ratios = find_map(Wild(1e6 + torch.arange(rows), 1e3)).apply(u)[1]
    assert log_ratios.max() < math.log(30)


def test_a_grid_gives_each_element_its_own_distribution():
    concentration = T([0.5, 30.0])

    def model():
        return pyro.sample("x", dist.VonMises(0.0, concentration).to_event(1))

    simulator = probed(model, vectorized=True, inputs_only=True)
    u = normals(500, 2)
    values, log_ratios = simulator.to_natural(u)
    found = stats.vonmises(concentration.numpy()).cdf(values.numpy())
    np.testing.assert_allclose(found, special.ndtr(u.numpy()), atol=1e-3)
    assert log_ratios.abs().max() < 0.1
