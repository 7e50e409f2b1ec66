import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cesis_torch.methods.adaptive.proposal.defensive import Component, DefensiveMixture
from cesis_torch.methods.adaptive.sampling import draw_runs, thin
from cesis_torch.mixtures.subspace import SubspaceMixture
from tests.methods.adaptive.helpers import SIGMAS, tail


def off_centre(dimension, rank):
    basis = torch.eye(dimension, rank, dtype=torch.float64)
    mixture = SubspaceMixture.spherical(basis, [(0.3, 1.0, 1.0), (0.7, 1.4, 1.1)])
    mixture = mixture.replace(loc=mixture.loc + torch.tensor([[0.0], [1.5]]))
    return DefensiveMixture([Component(mixture, 1.0, 0.3)])


def perverse(points):
    """Prefers the side that does not fail, and foretells failure there."""
    chances = torch.sigmoid(-points[..., 0])
    return chances.log(), chances


def test_each_candidate_is_kept_as_often_as_its_weight_assumes():
    rows, size = 20_000, 3
    rates = torch.tensor([50.0, 1, 2, 3, 0.2, 8], dtype=torch.float64).expand(rows, -1)
    order = torch.tensor([0.3, 0.9, 0.1, 0.5, 0.7, 0.2], dtype=torch.float64).expand(rows, -1)
    kept, log_inclusion = thin(rates, 0 * rates, order, size, torch.Generator().manual_seed(0))
    assert (kept.view(rows, size) // 6 == torch.arange(rows)[:, None]).all()
    for candidate in range(6):
        chosen = kept % 6 == candidate
        expected = float(log_inclusion[chosen][0].exp())
        error = math.sqrt(expected % 1 * (1 - expected % 1) / rows)
        assert abs(int(chosen.sum()) / rows - expected) <= SIGMAS * error + 1e-9


@pytest.mark.parametrize(("dimension", "rank"), [(1, 1), (6, 2)])
def test_replicates_are_unbiased_and_their_scatter_is_their_error(dimension, rank):
    generator, rounds = torch.Generator().manual_seed(0), 300
    sums = torch.zeros(rounds, 16, dtype=torch.float64)
    for row in sums:
        draws = draw_runs(off_centre(dimension, rank), 70, generator, perverse, 4.5)
        failed = draws.points.sum(1) / math.sqrt(dimension) > 1
        row.index_add_(0, draws.groups, draws.log_weights.exp() * failed)
    assert abs(sums.mean() - tail(1)) < SIGMAS * sums.std() / math.sqrt(sums.numel())
    ratio = sums.mean(1).var() / (sums.var(1).mean() / 16)
    low, high = stats.f(rounds - 1, 15 * rounds).ppf([1e-5, 1 - 1e-5])
    assert low < ratio < high


@given(st.integers(1, 200), st.sampled_from([1.0, 1.01, 3.0, 8.0]), st.integers(1, 4))
def test_a_round_has_exactly_its_runs_in_near_equal_replicates(runs, oversampling, dimension):
    generator = torch.Generator().manual_seed(runs)
    draws = draw_runs(off_centre(dimension, 1), runs, generator, perverse, oversampling)
    sizes = draws.groups.bincount()
    assert draws.points.shape == (runs, dimension)
    assert len(sizes) == draws.group_count
    assert sizes.max() - sizes.min() <= 1
    assert draws.log_weights.isfinite().all()


def test_repeats_leave_every_replicates_estimate_as_it_was():
    draws = draw_runs(off_centre(2, 2), 40, torch.Generator().manual_seed(0))

    def sums(d):
        values = d.log_weights.exp() * d.points[:, 0].exp()
        return values.new_zeros(d.group_count).index_add_(0, d.groups, values)

    repeated = draws.with_unweighted(draws.points[:2])
    assert torch.equal(repeated.points[:2], repeated.points[-2:])
    torch.testing.assert_close(sums(repeated), sums(draws))


def test_thinning_in_order_of_contribution_removes_nearly_all_of_its_own_variance():
    rows, pool, size = 200, 400, 50
    generator = torch.Generator().manual_seed(0)
    failed = (torch.rand(rows, pool, generator=generator) < 0.3).double()
    rates = torch.ones_like(failed)
    kept, _ = thin(rates, 0 * rates, 0.01 + 0.98 * failed, size, generator)
    # In order, a systematic sample is within one failure of its due. In any order, about three.
    found = failed.flatten()[kept].view(rows, size).sum(1)
    assert (found - failed.sum(1) * size / pool).abs().max() <= 1
