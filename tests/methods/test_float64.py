"""Many Pyro users set torch's default dtype to float64."""

import pyro.distributions as dist
import pytest
import torch

import cesis_torch as cesis
from cesis_torch import baselines, problems
from cesis_torch.mixtures import fit_mixture
from tests.methods.adaptive.helpers import SIGMAS, normals, study, tail


@pytest.fixture(autouse=True)
def default_float64():
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(before)


def assert_near(result, exact):
    assert abs(result.probability - exact) < SIGMAS * result.std_error < exact


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("dimension", [2, 9, 30])
def test_adaptive(dimension, gradients):
    def model():
        x = normals(dimension).sum(-1) / dimension**0.5
        return (0.96 * x + 0.28 * torch.randn_like(x)).exp()

    result = study(model, 20.0, 1500, method=cesis.Adaptive(gradients=gradients))
    assert_near(result, tail(2.995732))


def test_an_output_that_only_passes_or_fails():
    assert_near(study(lambda: (normals(6)[..., 0] > 2.5).double(), 0.5, 1500), tail(2.5))


@pytest.mark.parametrize(
    "method",
    [
        lambda _: cesis.Crude(),
        lambda _: cesis.Classic(rounds=3),
        lambda _: cesis.Classic(dist.Uniform(-5.0, 5.0), rounds=3, family="student_t"),
        lambda problem: baselines.OptimalSIS(problem.s),
        lambda _: baselines.MetamodelSIS(baselines.NormalSpline(), dist.Uniform(-5.0, 5.0)),
        lambda _: baselines.MetamodelSIS(baselines.QuadraticLogistic(), dist.Uniform(-5.0, 5.0)),
    ],
    ids=["crude", "classic", "student-t", "optimal", "spline", "logistic"],
)
def test_other_methods(method):
    problem = problems.cannamela()
    assert_near(problem.estimate(method=method(problem), budget=4000, seed=0), problem.probability)


@pytest.mark.parametrize("family", ["gaussian", "student_t"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_mixture_has_the_dtype_of_its_data(family, dtype):
    x = torch.randn(200, 2, dtype=dtype, generator=torch.Generator().manual_seed(0))
    q = fit_mixture(x, components=2, family=family)
    assert q.sample((3,)).dtype == q.log_prob(x).dtype == q.mean.dtype == dtype
