import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal

from cesis_torch import SubspaceMixture


def lopsided(seed, dimension, rank, components, shifts):
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    factor = normal(components, rank, rank)
    return SubspaceMixture(
        torch.linalg.qr(normal(dimension, rank)).Q,
        normal(components + shifts),
        3 * normal(components, rank),
        torch.linalg.cholesky(factor @ factor.mT + 0.1 * torch.eye(rank)),
        normal(components).exp(),
        2 * normal(shifts, dimension),
    )


def written_out(q):
    identity = torch.eye(len(q.basis), dtype=torch.float64)
    inside = q.basis @ q.scale_tril
    outside = q.outside[:, None, None] ** 2 * (identity - q.basis @ q.basis.T)
    covariance = torch.cat([inside @ inside.mT + outside, identity.expand(len(q.shifts), -1, -1)])
    loc = torch.cat([q.loc @ q.basis.T, q.shifts])
    return MixtureSameFamily(Categorical(logits=q.logits), MultivariateNormal(loc, covariance))


@given(
    st.integers(0, 999), st.integers(1, 3), st.integers(0, 3), st.integers(1, 3), st.integers(0, 2)
)
def test_density_and_moments_match_the_full_covariances(seed, rank, extra, components, shifts):
    q = lopsided(seed, rank + extra, rank, components, shifts)
    dense = written_out(q)
    points = torch.linspace(-4, 5, 6 * (rank + extra), dtype=torch.float64).view(2, 3, -1)
    torch.testing.assert_close(q.log_prob(points), dense.log_prob(points))
    torch.testing.assert_close(q.mean, dense.mean)
    torch.testing.assert_close(q.variance, dense.variance)


@pytest.mark.parametrize(("dimension", "rank"), [(2, 2), (5, 2)])
def test_draws_have_the_stated_moments(dimension, rank):
    q, draws = lopsided(1, dimension, rank, 2, 2), 50_000
    with torch.random.fork_rng():
        torch.manual_seed(0)
        points = pyro.sample("u", q.expand([draws]))
    squares = (points - q.mean) ** 2
    # Five standard errors: a false alarm in under 1e-5 of seeds.
    assert ((points.mean(0) - q.mean).abs() < 5 * (q.variance / draws).sqrt()).all()
    assert ((squares.mean(0) - q.variance).abs() < 5 * squares.std(0) / draws**0.5).all()


def test_a_blend_is_the_weighted_sum_of_its_parts():
    first = lopsided(2, 4, 2, 2, 1)
    second = lopsided(3, 4, 2, 1, 2).replace(basis=first.basis)
    points = torch.linspace(-3, 4, 20, dtype=torch.float64).view(5, 4)
    expected = 0.2 * first.log_prob(points).exp() + 0.8 * second.log_prob(points).exp()
    blend = SubspaceMixture.blend([(1.0, first), (4.0, second)])
    torch.testing.assert_close(blend.log_prob(points), expected.log())
