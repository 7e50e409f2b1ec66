"""Each part alone, through its protocol."""

import math

import pyro.distributions as dist
import pytest
import torch

import cesis_torch as cesis
from cesis_torch.methods.adaptive.evidence import gather
from cesis_torch.methods.adaptive.proposal.gaussian import GaussianFamily
from cesis_torch.methods.adaptive.protocols import Adaptation, Candidates
from cesis_torch.methods.adaptive.surrogate.regression import fit_regression
from cesis_torch.methods.missing_mass import MissingMass
from tests.methods.adaptive.helpers import (
    SIGMAS,
    Known,
    after_one_round,
    assert_finds,
    normals,
    study,
    tail,
)


def surrogate_of(output, threshold, dimension):
    context = after_one_round(output, threshold, dimension)
    return fit_regression(context, gather(context), 500)


@pytest.mark.parametrize("dimension", [2, 10])
def test_the_regression_predicts_the_chance_of_failure(dimension):
    surrogate = surrogate_of(lambda x, noise: 100 - 30 * x[:, 1] + 15 * noise, 190.0, dimension)
    points = torch.zeros(3, dimension, dtype=torch.float64)
    points[:, 1] = torch.tensor([-2.5, -3.0, -3.5])
    exact = torch.tensor(tail([1.0, 0.0, -1.0]))
    # About 200 runs lie near the boundary, which puts the log odds within about 0.2.
    assert (surrogate.predict(points).log_odds - exact.logit()).abs().max() < SIGMAS * 0.2
    assert surrogate.subspace.basis[1].norm() > 0.99
    assert surrogate.tail_chance(points) is None


@pytest.mark.parametrize(
    ("output", "boundary"),
    [
        (lambda x, noise: x[:, 0], "sharp"),
        (lambda x, noise: x[:, 0] + noise, "gradual"),
        (lambda x, noise: 3.0 * (x[:, 0] + noise > 2), "jumpy"),
    ],
)
def test_the_regression_tells_how_failure_sets_in(output, boundary):
    assert surrogate_of(output, 2.0, 2).boundary == boundary


@pytest.mark.parametrize("dimension", [2, 30])
def test_the_gaussian_family_fits_the_optimal_density_and_weights_its_draws(dimension):
    context = after_one_round(lambda x, _: -x[:, 1], 2.5, dimension)
    surrogate = Known.of(lambda u: 4 * (-u[:, 1] - 2.5), dimension)
    fit = GaussianFamily(2.5).adapt(context, gather(context), surrogate, thinned=True)

    u = torch.linspace(-8, 8, 4001, dtype=torch.float64)
    s = (4 * (u - 2.5)).sigmoid()
    mass = float(torch.trapezoid((s * (1 - s)).sqrt() * dist.Normal(0, 1).log_prob(u).exp(), u))
    assert math.exp(fit.log_mass) == pytest.approx(mass, rel=0.2)
    assert fit.proposal.distribution.mean[1] < -1

    points, log_weights, rates = fit.proposal.draw(40, 200, context.generator)
    prior = dist.Normal(0, 1).log_prob(points).sum(1)
    torch.testing.assert_close(log_weights, prior - fit.proposal.distribution.log_prob(points))
    for values, exact in (
        (log_weights.exp() * (points[:, 1] < -2.5), tail(2.5)),
        (rates, fit.proposal.defensive_share),
    ):
        means = values.view(40, 200).mean(1)
        assert abs(means.mean() - exact) < SIGMAS * means.std() / math.sqrt(40)


def test_another_family_of_proposals_needs_only_the_protocols():
    class Laplace:
        distribution = dist.Laplace(torch.zeros(2, dtype=torch.float64), 2.0).to_event(1)
        defensive_share = 0.1

        def draw(self, replicates, size, generator):
            uniforms = torch.rand(replicates * size, 2, generator=generator, dtype=torch.float64)
            points = self.distribution.base_dist.icdf(uniforms)
            prior = dist.Normal(0, 1).log_prob(points).sum(1)
            rates = torch.full_like(prior, self.defensive_share)
            return Candidates(points, prior - self.distribution.log_prob(points), rates)

        def explore(self, context):
            return self

        def adapt(self, context, evidence, surrogate, thinned):
            return Adaptation(self, 0.0, False, MissingMass(), lambda points: {})

    class WithLaplace(cesis.Adaptive):
        def parts(self, context):
            return fit_regression, Laplace()

    assert_finds(study(lambda: normals(2)[..., 0], 3.0, 2000, method=WithLaplace()), tail(3), 0.1)
