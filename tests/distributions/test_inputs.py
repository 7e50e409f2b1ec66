import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from torch.distributions.transforms import AbsTransform, AffineTransform

import cesis_torch as cesis
from cesis_torch.distributions import GaussianCopula, Truncated, from_function, from_scipy
from cesis_torch.model.maps import find_map
from cesis_torch.model.simulator import Simulator

U = np.array([-12.0, -8.4, -5.5, -1.0, 0.3, 5.5, 8.4, 12.0])
BELOW, ABOVE = special.ndtr(U), special.ndtr(-U)
ERRORS = 4.5  # With 15 degrees of freedom or more, under 1 false alarm in 2,000.


def double(value):
    return torch.tensor(value, dtype=torch.float64)


def mapped(d, u=U):
    values, log_ratio = find_map(d).apply(double(u)[..., None])
    assert log_ratio is None
    return values.numpy()


class Logistic(stats.rv_continuous):
    """As users write one: SciPy takes its upper tail for 1 minus the lower."""

    def _pdf(self, x):
        return special.expit(x) * special.expit(-x)

    def _cdf(self, x):
        return special.expit(x)

    def _ppf(self, q):
        return special.logit(q)


class PowerTail(stats.rv_continuous):
    def _pdf(self, x):
        return 1.5 * (1 + x) ** -2.5

    def _cdf(self, x):
        return 1 - (1 + x) ** -1.5

    def _ppf(self, q):
        return (1 - q) ** (-1 / 1.5) - 1


EXPONENTIAL = -special.log_ndtr(-U)


@pytest.mark.parametrize(
    ("frozen", "exact"),
    [
        (stats.lognorm(0.3, scale=2e5), 2e5 * np.exp(0.3 * U)),
        (stats.weibull_min(1.7, scale=9), 9 * EXPONENTIAL ** (1 / 1.7)),
        (stats.gumbel_r(30, 4), 30 - 4 * np.log(-special.log_ndtr(U))),
        (Logistic()(loc=5, scale=1e-3), 5 + 1e-3 * np.log(BELOW / ABOVE)),
        (PowerTail(a=0), np.expm1(EXPONENTIAL / 1.5)),
        (stats.triang(0, loc=-1), -np.sqrt(ABOVE)),
    ],
)
def test_scipy_is_exact_in_both_far_tails(frozen, exact):
    d = from_scipy(frozen)
    assert mapped(d) == pytest.approx(exact, rel=1e-7, abs=3e-16 * (exact[0] == -1))
    assert d.to_normal(double(exact[3:7])).numpy() == pytest.approx(U[3:7], abs=1e-6)


def test_parameters_may_be_arrays():
    scale = np.array([1.0, 50.0])
    values = mapped(from_scipy(Logistic()(scale=scale)), np.stack([U, U], 1))
    assert values == pytest.approx(np.log(BELOW / ABOVE)[:, None] * scale, rel=1e-7)


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy 1.15")
def test_scipys_newer_objects():
    assert mapped(from_scipy(stats.Normal(mu=3.0, sigma=2.0))) == pytest.approx(3 + 2 * U)


def test_a_count_reaches_its_far_tail():
    counts = mapped(from_scipy(stats.poisson(3.0)))[3:]
    assert (special.pdtrc(counts, 3) <= ABOVE[3:]).all()
    assert (special.pdtrc(counts - 1, 3) > ABOVE[3:]).all()
    listed = stats.rv_discrete(values=([0.5, 2.25, 7.0], [0.9, 0.1 - 1e-9, 1e-9]))
    assert mapped(from_scipy(listed), [0.0, 5.5, 6.5]).tolist() == [0.5, 2.25, 7.0]


@pytest.mark.skipif(not hasattr(stats, "poisson_binom"), reason="needs SciPy 1.15")
def test_a_vector_parameter_is_no_batch():
    assert mapped(from_scipy(stats.poisson_binom([0.1, 0.6])), [-6, 0, 6]).tolist() == [0, 1, 2]


def test_multivariate_scipy_laws_keep_their_density():
    shape, x = [[2.0, 0.6], [0.6, 1.0]], [0.3, 0.7]
    for frozen in (
        stats.multivariate_normal([1, 2], shape),
        stats.multivariate_t([1, 2], shape, df=4),
        stats.dirichlet([2, 5]),
    ):
        assert float(from_scipy(frozen).log_prob(double(x))) == pytest.approx(frozen.logpdf(x))


@given(st.floats(-25, 25), st.floats(0.01, 10), st.booleans())
def test_a_truncated_normal_is_scipys(low, width, from_pyro):
    base = dist.Normal(double(3.0), 2.0) if from_pyro else stats.norm(3, 2)
    d, exact = (
        Truncated(base, 3 + 2 * low, 3 + 2 * (low + width)),
        stats.truncnorm(low, low + width, 3, 2),
    )
    x = mapped(d, U[3:5])
    assert x == pytest.approx(exact.ppf(BELOW[3:5]), rel=1e-9)
    assert d.log_prob(double(x)).numpy() == pytest.approx(exact.logpdf(x), abs=1e-8)
    assert d.cdf(double(x)).numpy() == pytest.approx(BELOW[3:5], rel=1e-7)


def test_truncation_is_exact_far_out_and_next_to_its_end():
    assert mapped(Truncated(dist.Exponential(double(2.0)), 40.0)) == pytest.approx(
        40 + EXPONENTIAL / 2, rel=1e-12
    )
    falling = dist.TransformedDistribution(dist.Exponential(double(2.0)), AffineTransform(1, -1))
    assert mapped(Truncated(falling, None, 0.0), -U) == pytest.approx(
        -EXPONENTIAL / 2, rel=1e-6, abs=0
    )


def test_the_copula_of_lognormals_is_a_lognormal_vector():
    correlation = np.array([[1, 0.8, -0.3], [0.8, 1, 0.1], [-0.3, 0.1, 1]])
    falling = dist.TransformedDistribution(dist.Normal(double(0.0), 1.0), AffineTransform(4, -2))
    d = GaussianCopula([stats.lognorm(0.5), dist.LogNormal(double(0.0), 2.0), falling], correlation)
    u = np.array([[9.0, -3.0, 1.0], [-11.0, 0.5, 7.0]])
    z = u @ np.linalg.cholesky(correlation).T
    x = np.stack([np.exp(0.5 * z[:, 0]), np.exp(2 * z[:, 1]), 4 + 2 * z[:, 2]], 1)
    assert find_map(d).apply(double(u))[0].numpy() == pytest.approx(x, rel=1e-10)
    density = stats.multivariate_normal(cov=correlation).logpdf(z) - np.log(2 * x[:, 0] * x[:, 1])
    assert d.log_prob(double(x)).numpy() == pytest.approx(density, rel=1e-9)
    assert float(d.log_prob(double([-1.0, 1.0, 1.0]))) == -math.inf


LAWS = {"r": stats.lognorm(0.1, scale=300), "s": dist.LogNormal(math.log(100), 0.25)}
EXACT = special.ndtr(-math.log(3) / math.sqrt(0.1**2 + 0.25**2 - 2 * 0.4 * 0.1 * 0.25))


def joined():
    x = pyro.sample("x", GaussianCopula(list(LAWS.values()), 0.4))
    return x[..., 0] - x[..., 1]


@pytest.mark.parametrize(
    "model", [joined, from_function(lambda s, r: r - s, LAWS, {("s", "r"): 0.4})]
)
def test_a_study_of_correlated_inputs(model):
    result = cesis.estimate(model, 0, tail="lower", budget=1000, vectorized=True, seed=0)
    assert result.reliable
    assert abs(result.probability - EXACT) < ERRORS * result.std_error < 0.5 * EXACT


def test_named_variables_have_the_copulas_values_and_density():
    laws = {"a": dist.Gumbel(double(3.0), 2.0), "b": stats.beta(2, 0.05), "c": stats.gamma(3)}
    correlation = [[1, 0.5, 0.2], [0.5, 1, -0.4], [0.2, -0.4, 1]]
    simulator = Simulator(from_function(None, laws, correlation), inputs_only=True)
    simulator.probe(0)
    u = double([[1.0, -3.0, 0.5], [6.0, 4.0, -1.0]])  # In the second, b rounds to 1.
    runs, copula = (
        simulator.without_outputs(u, "normal"),
        GaussianCopula(laws.values(), correlation),
    )
    assert runs.values.numpy() == pytest.approx(copula.from_normal(u).numpy(), rel=1e-12)
    assert float(runs.log_prior[0]) == pytest.approx(float(copula.log_prob(runs.values[0])))


def test_the_function_gets_plain_numbers_and_its_study_resumes(tmp_path):
    def margin(r, s, factor=1.0):
        assert type(r) is type(s) is float
        return factor * r - s

    def study(function, laws):
        options = {"budget": 20, "method": cesis.Crude(), "checkpoint": tmp_path / "study"}
        return cesis.estimate(from_function(function, laws, 0.4), 200, **options)

    assert study(margin, LAWS).summary() == study(margin, LAWS).summary()
    for other in (margin, LAWS | {"r": stats.lognorm(0.1, scale=301)}), (lambda r, s: r, LAWS):
        with pytest.raises(cesis.CheckpointMismatchError):
            study(*other)


def test_gradients_pass_through_the_maps():
    u = double([0.4, -6.0]).requires_grad_()
    d = GaussianCopula([Truncated(stats.gumbel_r(), 0.0, 3.0), stats.gamma(3)], 0.5)
    assert torch.autograd.gradcheck(d.from_normal, u, atol=1e-8)


FOLDED = dist.TransformedDistribution(dist.Normal(0.0, 1.0), AbsTransform())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: from_scipy(stats.gamma), "its parameters"),
        (lambda: from_scipy(stats.norm(0, -1)), "does not allow"),
        (lambda: from_scipy(stats.wishart(3, 1)), "univariate"),
        (lambda: Truncated(stats.norm(), 2, 1), "low below high"),
        (lambda: Truncated(dist.Uniform(0.0, 1.0), 2, 3), "no probability"),
        (lambda: Truncated(dist.Poisson(1.0), 2, 3), "not a continuous"),
        (lambda: Truncated(FOLDED, 2, 3), "no exact quantile"),
        (lambda: GaussianCopula([stats.norm()] * 2, [[4, 1], [1, 4]]), "1 on its diagonal"),
        (lambda: GaussianCopula([stats.norm()] * 2, 1.0), "positive definite"),
        (lambda: GaussianCopula([stats.norm()] * 3, 0.5), "3 by 3"),
        (lambda: from_function(lambda r, load: 0, LAWS), "cannot be called with"),
        (lambda: from_function(None, {"r": 3.0}), "law of 'r'"),
        (lambda: from_function(None, LAWS, {("r", "t"): 0.1}), "not a pair"),
        (lambda: from_function(None, LAWS, [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: cesis.estimate(lambda: pyro.sample("x", stats.norm()), 1, budget=9), "from_scipy"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
