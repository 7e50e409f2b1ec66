import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from cesis_torch.model.maps import find_map, to_site
from cesis_torch.model.maps.base import in_double
from tests.model.helpers import normals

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
