import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from torch.distributions import constraints

from cesis_torch.mixtures import GaussianMixture, StudentTMixture
from cesis_torch.model.errors import ModelError
from cesis_torch.model.maps import NoMap, find_map, to_site
from cesis_torch.model.maps.base import in_double
from tests.model.helpers import assert_mean, normals, probed, rows, run, shifted_terms

T = torch.tensor
FAR = [-12.0, -9.0, -5.0, -1.5, -0.25, 0.01, 0.75, 3.0, 6.0, 9.0, 12.0]


def mapped(d, u):
    return find_map(d).apply(torch.as_tensor(u, dtype=torch.float64).unsqueeze(-1))[0]


def tails(below, above):
    return type("Tails", (), {"cdf": staticmethod(below), "sf": staticmethod(above)})


def kumaraswamy_log_tail(x):
    return 20 * np.log1p(-(x**1.5))


# Float32 parameters, all exact in binary.
SCALARS = {
    "normal": (dist.Normal(3.0, 0.25), stats.norm(3, 0.25)),
    "lognormal": (dist.LogNormal(1.0, 0.5), stats.lognorm(0.5, scale=math.e)),
    "exponential": (dist.Exponential(4.0), stats.expon(scale=0.25)),
    "weibull": (dist.Weibull(3.0, 1.5), stats.weibull_min(1.5, scale=3)),
    "gumbel": (dist.Gumbel(2.0, 3.0), stats.gumbel_r(2, 3)),
    "laplace": (dist.Laplace(2.0, 3.0), stats.laplace(2, 3)),
    "logistic": (dist.Logistic(2.0, 3.0), stats.logistic(2, 3)),
    "cauchy": (dist.Cauchy(2.0, 3.0), stats.t(1, 2, 3)),
    "half normal": (dist.HalfNormal(3.0), stats.chi(1, scale=3)),
    "half cauchy": (
        dist.HalfCauchy(3.0),
        tails(lambda x: np.arctan(x / 3) * 2 / np.pi, lambda x: np.arctan(3 / x) * 2 / np.pi),
    ),
    "gamma": (dist.Gamma(2.0, 4.0), stats.gamma(2, scale=0.25)),
    "spiked gamma": (dist.Gamma(0.125, 4.0), stats.gamma(0.125, scale=0.25)),
    "narrow gamma": (dist.Gamma(4096.0, 4.0), stats.gamma(4096, scale=0.25)),
    "chi2": (dist.Chi2(5.0), stats.chi2(5)),
    "inverse gamma": (dist.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2)),
    "beta": (dist.Beta(0.5, 40.0), stats.beta(0.5, 40)),
    "student": (dist.StudentT(5.0, 1.0, 2.0), stats.t(5, 1, 2)),
    "wild student": (dist.StudentT(0.5), stats.t(0.5)),
    "mild student": (dist.StudentT(1024.0), stats.t(1024)),
    "f": (dist.FisherSnedecor(3.0, 7.0), stats.f(3, 7)),
    "kumaraswamy": (
        dist.Kumaraswamy(1.5, 20.0),
        tails(
            lambda x: -np.expm1(kumaraswamy_log_tail(x)), lambda x: np.exp(kumaraswamy_log_tail(x))
        ),
    ),
    "asymmetric laplace": (
        dist.AsymmetricLaplace(1.0, 2.0, 0.5),
        stats.laplace_asymmetric(0.5, 1, 2),
    ),
    "skew logistic": (dist.SkewLogistic(1.0, 2.0, 0.5), stats.genlogistic(0.5, 1, 2)),
    "soft laplace": (dist.SoftLaplace(1.0, 2.0), stats.hypsecant(1, 2)),
    "generalized pareto": (
        torch.distributions.GeneralizedPareto(0.0, 2.0, 0.25),
        stats.genpareto(0.25, 0, 2),
    ),
    "masked": (dist.Gumbel(2.0, 3.0).mask(False), stats.gumbel_r(2, 3)),
    "transformed": (
        dist.TransformedDistribution(
            dist.Gamma(2.0, 1.0), [dist.transforms.AffineTransform(T(0.0), T(8.0))]
        ),
        stats.gamma(2, scale=8),
    ),
}


@pytest.mark.parametrize("copies", [1, 40], ids=["direct", "tabulated"])
@pytest.mark.parametrize("name", SCALARS)
def test_both_tails_are_exact(name, copies):
    d, reference = SCALARS[name]
    u = np.array(FAR * copies)
    x = mapped(d, u).numpy()
    found = np.where(u < 0, reference.cdf(x), reference.sf(x))
    np.testing.assert_allclose(found, special.ndtr(-np.abs(u)), rtol=1e-6)


def test_tails_at_a_bound_keep_their_digits():
    tail = special.ndtr(-12.0)
    assert float(mapped(dist.Uniform(0.0, 2.0), -12.0)) == pytest.approx(2 * tail, rel=1e-12, abs=0)
    assert float(mapped(dist.Uniform(-2.0, 0.0), 12.0)) == pytest.approx(
        -2 * tail, rel=1e-12, abs=0
    )
    assert float(mapped(dist.Pareto(2.0, 4.0), 12.0)) == pytest.approx(2 * tail**-0.25)


@given(st.floats(-1.5, 4), st.floats(-1.5, 4), st.floats(-12, 12))
def test_beta_quantile_for_any_shape(log_a, log_b, u):
    a, b = T(10**log_a, dtype=torch.float64), T(10**log_b, dtype=torch.float64)
    # The mirror image keeps the digits of a value near 1.
    x, mirrored = float(mapped(dist.Beta(a, b), u)), float(mapped(dist.Beta(b, a), -u))
    assert x + mirrored == pytest.approx(1)
    if x > 0.5:
        a, b, x, u = b, a, mirrored, -u
    if x > 1e-300:
        found = (special.betainc if u < 0 else special.betaincc)(float(a), float(b), x)
        assert found == pytest.approx(special.ndtr(-abs(u)), rel=1e-6, abs=0)


def test_tables_serve_several_shapes_and_points_beyond_them():
    df = T([3.0, 7.0, 3.0])
    u = 6 * normals(400, 3)
    x = mapped(dist.StudentT(df).expand([400, 3]), u)
    assert u.abs().max() > 13
    tail = stats.t(df.numpy()).sf(x.abs().numpy())
    np.testing.assert_allclose(tail, special.ndtr(-u.abs().numpy()), rtol=1e-6)


@pytest.mark.parametrize("name", SCALARS)
def test_the_slope_is_the_ratio_of_densities(name):
    d, _ = SCALARS[name]
    u = T([-7.0, -1.0, 0.3, 2.0, 7.0], dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(mapped(d, u).sum(), u)
    step = (mapped(d, u.detach() + 1e-5) - mapped(d, u.detach() - 1e-5)) / 2e-5
    torch.testing.assert_close(slope, step, rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    "family", [dist.StudentT, lambda a: dist.Gamma(a, 2.0), lambda a: dist.Beta(2.0, a)]
)
def test_gradients_reach_shape_parameters(family):
    shape = T([1.5, 6.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda a: mapped(family(a), [-2.0, 1.0]), shape, rtol=1e-4)


COUNTS = {
    "poisson": (dist.Poisson(3.5), stats.poisson(3.5)),
    "large poisson": (dist.Poisson(2.0**20), stats.poisson(2**20)),
    "binomial": (dist.Binomial(200, 0.25), stats.binom(200, 0.25)),
    "short binomial": (dist.Binomial(3, logits=T(0.0)), stats.binom(3, 0.5)),
    "geometric": (dist.Geometric(0.125), stats.geom(0.125, loc=-1)),
    "negative binomial": (dist.NegativeBinomial(2.5, 0.75), stats.nbinom(2.5, 0.25)),
    "gamma poisson": (dist.GammaPoisson(2.5, 3.0), stats.nbinom(2.5, 0.75)),
    "beta binomial": (in_double(dist.BetaBinomial(2.0, 3.0, 9)), stats.betabinom(9, 2, 3)),
}


@pytest.mark.parametrize("name", COUNTS)
def test_counts_are_the_exact_quantiles(name):
    d, reference = COUNTS[name]
    u = np.array(FAR)
    k, tail = mapped(d, u).numpy(), special.ndtr(-np.abs(u))
    assert k.tolist() == [float(mapped(d, one)) for one in FAR]
    lower = (reference.cdf(k - 1) < tail) & (tail <= reference.cdf(k))
    upper = (reference.sf(k) <= tail) & (tail < reference.sf(k - 1))
    assert np.where(u < 0, lower, upper).all()


def test_a_rare_outcome_has_its_own_probability():
    edge = -special.ndtri(1e-12)
    rare = dist.Bernoulli(1e-12)
    rare.log_prob(T(1.0))  # caches logits, floored at 1e-7
    for d in (rare, rare.expand([2]), dist.Bernoulli(logits=T(math.log(1e-12)))):
        assert mapped(d, [edge - 1e-4, edge + 1e-4]).tolist() == [0, 1]
    assert mapped(dist.Bernoulli(logits=T(-math.log(1e-12))), [-edge - 1e-4, -7]).tolist() == [0, 1]
    categories = dist.Categorical(T([1e-12, 0.0, 1.0, 1e-12, 0.0]))
    assert mapped(categories, [-30, -edge + 1e-4, edge - 1e-4, 30]).tolist() == [0, 2, 2, 3]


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
        lambda: pyro.sample("x", dist.LKJCholesky(3, 2.0))[..., 0, 0], vectorized=True
    )
    outcome = run(simulator, normals(20_000, 3))
    factor, weights = outcome.values.reshape(-1, 3, 3), outcome.log_ratios.exp()
    assert weights.max() < 12
    for i, j in [(1, 0), (2, 0), (2, 1)]:
        assert_mean(weights * (factor @ factor.mT)[:, i, j] ** 2, 1 / 6)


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


@pytest.mark.parametrize(
    "d",
    [dist.Uniform(1.0, 2.0), dist.Beta(0.1, 0.1), dist.Gamma(0.01, 1.0), dist.Pareto(1.0, 0.1)],
    ids=lambda d: type(d).__name__,
)
def test_float32_values_stay_inside_the_support(d):
    x = to_site(d, mapped(d, [-40.0, -12.0, 12.0, 40.0]), torch.float32)
    assert x.dtype == torch.float32
    assert x.isfinite().all()
    assert d.log_prob(x).isfinite().all()
