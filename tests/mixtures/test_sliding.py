import torch
from hypothesis import given
from hypothesis import strategies as st

from cesis_torch.mixtures.sliding import SlidingMixture
from cesis_torch.mixtures.subspace import SubspaceMixture


def lopsided(dimension, length, steps, seed):
    """A mixture, and the same one with every shift written out."""
    generator = torch.Generator().manual_seed(seed)

    def draw(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    taps, common, along, across, logits = draw(length), draw(dimension), *draw(3, 2, steps)
    base = SubspaceMixture.spherical(torch.eye(dimension, 1).double(), [(3.0, 1, 1), (1.0, 2, 1.5)])
    laid = torch.zeros(steps, dimension, dtype=torch.float64)
    for step in range(steps):
        for lag in range(max(0, step - dimension + 1), min(length, step + 1)):
            laid[step, step - lag] = taps[lag]
    shifts = (along[..., None] * laid + across[..., None] * common).flatten(0, 1)
    written_out = base.replace(logits=torch.cat([base.logits, logits.flatten()]), shifts=shifts)
    return SlidingMixture(taps, common, along, across, logits, **base.tensors()), written_out


@given(st.integers(2, 12), st.integers(1, 6), st.integers(1, 20), st.integers(0, 100))
def test_the_density_is_that_of_the_shifts_written_out(dimension, length, steps, seed):
    mixture, written_out = lopsided(dimension, length, steps, seed)
    points = 2 * torch.randn(9, dimension, generator=torch.Generator().manual_seed(1)).double()
    torch.testing.assert_close(mixture.log_prob(points), written_out.log_prob(points))
    torch.testing.assert_close(
        SlidingMixture(**mixture.tensors()).log_prob(points), mixture.log_prob(points)
    )


def test_so_are_the_draws():
    mixture, written_out = lopsided(7, 3, 9, seed=0)
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        draws = mixture.sample((100_000,))
    squares = (draws - written_out.mean).square()
    # 14 checks at 5 standard errors: a false alarm once in 100,000.
    for terms, exact in ((draws, written_out.mean), (squares, written_out.variance)):
        assert ((terms.mean(0) - exact).abs() < 5 * terms.std(0) / len(terms) ** 0.5).all()
