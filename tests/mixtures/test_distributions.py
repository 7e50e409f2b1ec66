import math

import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions

from cesis_torch.mixtures import GaussianMixture, StudentTMixture

PROBS = torch.tensor([0.8, 0.2], dtype=torch.float64)
LOC = torch.tensor([[100.0, -3.0], [160.0, -2.0]], dtype=torch.float64)
TRIL = torch.tensor([[[20.0, 0], [0.3, 0.1]], [[5.0, 0], [-0.4, 0.7]]], dtype=torch.float64)
DF = torch.tensor([9.0, 14.0], dtype=torch.float64)
GAUSSIAN = GaussianMixture(PROBS.log() + 3, LOC, TRIL)
STUDENT = StudentTMixture(PROBS.log() + 3, LOC, TRIL, DF)
both = pytest.mark.parametrize("mixture", [GAUSSIAN, STUDENT], ids=["gaussian", "student"])
shapes = st.lists(st.integers(1, 3), max_size=2).map(tuple)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


@both
def test_density_matches_scipy_across_blocks(mixture):
    x = mixture.draw(70_000, seeded())
    parts = [
        stats.multivariate_normal(loc, tril @ tril.T)
        if mixture is GAUSSIAN
        else stats.multivariate_t(loc, tril @ tril.T, float(df))
        for loc, tril, df in zip(LOC.numpy(), TRIL.numpy(), DF, strict=True)
    ]
    expected = 0.8 * parts[0].pdf(x.numpy()) + 0.2 * parts[1].pdf(x.numpy())
    torch.testing.assert_close(mixture.log_prob(x), torch.from_numpy(expected).log())


@both
def test_draws_have_the_exact_distribution_along_a_slanted_direction(mixture):
    direction = torch.tensor([0.02, -1.0], dtype=torch.float64)
    part = stats.norm if mixture is GAUSSIAN else stats.t(DF.numpy())
    centres, spreads = (LOC @ direction).numpy(), (direction @ TRIL).norm(dim=-1).numpy()
    projected = (mixture.draw(50_000, seeded()) @ direction).numpy()
    levels = part.cdf((projected[:, None] - centres) / spreads) @ PROBS.numpy()
    assert stats.kstest(levels, "uniform").pvalue > 1e-4


@both
def test_moments_match_the_draws(mixture):
    x = mixture.draw(100_000, seeded(1))
    for values, exact in ((x, mixture.mean), ((x - mixture.mean).square(), mixture.variance)):
        # Four standard errors: a false alarm once in 16,000 comparisons.
        assert ((values.mean(0) - exact).abs() < 4 * values.std(0) / math.sqrt(len(x))).all()


def test_moments_that_do_not_exist_are_not_numbers():
    assert StudentTMixture(PROBS.log(), LOC, TRIL, 1.0).mean.isnan().all()
    assert StudentTMixture(PROBS.log(), LOC, TRIL, 2.0).variance.isinf().all()


@given(shapes, shapes, st.integers(1, 4), st.integers(1, 3), st.integers(0, 99))
def test_any_batch_agrees_with_torchs_own_mixture(sample_shape, batch, k, d, seed):
    noise = torch.randn(*batch, k, d + 2, d, generator=seeded(seed), dtype=torch.float64)
    logits, loc = noise[..., 0, 0], 5 * noise[..., 1, :]
    covariance = noise[..., 2:, :] @ noise[..., 2:, :].mT + torch.eye(d)
    ours = GaussianMixture(logits, loc, covariance_matrix=covariance)
    theirs = distributions.MixtureSameFamily(
        distributions.Categorical(logits=logits), distributions.MultivariateNormal(loc, covariance)
    )
    x = ours.sample(sample_shape)
    assert x.shape == (*sample_shape, *batch, d)
    torch.testing.assert_close(ours.log_prob(x), theirs.log_prob(x))
    one = x.reshape(-1, d)[0]
    torch.testing.assert_close(ours.log_prob(one), theirs.log_prob(one))
    torch.testing.assert_close(ours.variance, theirs.variance)


def test_each_member_of_a_batch_draws_from_its_own_components():
    loc = torch.tensor([[[0.0], [10.0]], [[20.0], [30.0]]])
    mixture = StudentTMixture(None, loc, 1e-3 * torch.eye(1), 50.0, probs=torch.eye(2))
    x = mixture.expand((3, 2)).draw(50, seeded())
    assert (x[..., 0].round() == torch.tensor([0.0, 30.0])).all()


@both
def test_works_under_nested_plates(mixture):
    def model():
        with pyro.plate("outer", 3), pyro.plate("inner", 4):
            return pyro.sample("x", mixture)

    trace = pyro.poutine.trace(model).get_trace()
    x = trace.nodes["x"]["value"]
    assert x.shape == (4, 3, 2)
    assert len(x.unique()) == x.numel()
    torch.testing.assert_close(trace.log_prob_sum(), mixture.log_prob(x).sum())


@both
def test_tensors_rebuild_it_exactly_and_a_generator_keeps_draws_private(mixture):
    state = torch.get_rng_state()
    rebuilt = type(mixture)(**mixture.tensors())
    x = mixture.draw(100, seeded())
    assert torch.equal(rebuilt.draw(100, seeded()), x)
    assert torch.equal(rebuilt.log_prob(x), mixture.log_prob(x))
    assert torch.equal(torch.get_rng_state(), state)


@both
def test_no_points_and_infinite_points(mixture):
    assert mixture.log_prob(mixture.draw(0)).shape == (0,)
    assert mixture.log_prob(LOC.new_tensor([math.inf, 0.0])) == -math.inf


def test_log_prob_has_correct_gradients():
    def log_prob(logits, loc, tril, df, x):
        return StudentTMixture(logits, loc, tril.tril(), df).log_prob(x)

    arguments = [part.clone().requires_grad_() for part in (PROBS, LOC, TRIL, DF, LOC + 1)]
    assert torch.autograd.gradcheck(log_prob, arguments)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: GaussianMixture(PROBS, LOC[0], TRIL), "loc must be"),
        (lambda: GaussianMixture(PROBS[:1], LOC, TRIL), "shapes"),
        (lambda: GaussianMixture(PROBS, LOC, TRIL[:, :1]), "shapes"),
        (lambda: GaussianMixture(PROBS, LOC, TRIL, probs=PROBS), "either"),
        (lambda: GaussianMixture(None, LOC, TRIL, probs=-PROBS), "not negative"),
        (lambda: GaussianMixture(None, LOC, TRIL, probs=0 * PROBS), "not all zero"),
        (lambda: GaussianMixture(PROBS, LOC * math.nan, TRIL), "finite"),
        (lambda: GaussianMixture(PROBS, LOC, TRIL.mT), "scale_tril"),
        (lambda: GaussianMixture(PROBS, LOC, covariance_matrix=TRIL), "symmetric"),
        (lambda: StudentTMixture(PROBS, LOC, TRIL), "Give df"),
        (lambda: StudentTMixture(PROBS, LOC, TRIL, -1.0), "df"),
        (lambda: GAUSSIAN.log_prob(torch.zeros(3)), "event_shape"),
        (lambda: GAUSSIAN.expand((2,)).expand((1,)), "Cannot expand"),
    ],
)
def test_refuses_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()
