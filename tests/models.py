"""Small models, and the comparison of two studies, for the tests of studies and executors."""

import math
import random
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import special

import cesis_torch as cesis
from cesis_torch.estimation.records import Plan

THRESHOLD = 2.0
EXACT = float(special.ndtr(-THRESHOLD / 1.25))


def simple():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    return pyro.sample("y", dist.Normal(x, 0.75))


def all_generators():
    """The same distribution as `simple`, with noise from all three global generators."""
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    noise = float(torch.randn(())) + np.random.randn() + random.gauss(0, 1)
    return x + 0.75 * noise / math.sqrt(3)


def counted(error=None, at=None):
    """`simple`, and a function that gives its runs so far. Run number `at` raises `error`."""
    runs = 0

    def model():
        nonlocal runs, error, at  # What running a model changes is no edit.
        y = simple()
        runs += y.numel()
        if runs == at:
            raised, error, at = error, None, None
            raise raised
        return y

    return model, lambda: runs


def crashing():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    y = pyro.sample("y", dist.Normal(x, 0.75))
    if (y > 3.2).any():
        raise ArithmeticError(f"diverged at {y.max().item()!r}")
    return y


def run(model=simple, threshold=THRESHOLD, **options):
    defaults = {"inputs": ["x"], "budget": 120, "seed": 1, "method": Rounds()}
    return cesis.estimate(model, threshold, **defaults | options)


class Rounds:
    """A cheap method with short rounds, each of which depends on all the outputs before it."""

    def plan(self, context):
        n = min(40, context.remaining)
        shift = 1 + 0.3 * math.tanh(sum(float(r.outputs.nansum()) for r in context.rounds) / 200)
        shape = (n, context.inputs.dimension)
        u = torch.randn(shape, generator=context.generator, dtype=torch.float64, device="cpu")
        log_weights = (-shift * u - shift**2 / 2).sum(1)
        return Plan(u + shift, "normal", log_weights, None, n, credit=n)


def assert_identical(result, expected):
    """The same to the last bit, in the answer and in every run."""
    assert (result.probability, result.std_error, result.runs, result.threshold) == (
        expected.probability,
        expected.std_error,
        expected.runs,
        expected.threshold,
    )
    for ours, theirs in zip(result.record.rounds, expected.record.rounds, strict=True):
        for name in ("values", "outputs", "log_weights"):
            torch.testing.assert_close(
                getattr(ours, name), getattr(theirs, name), rtol=0, atol=0, equal_nan=True
            )


def scripted(gain):
    network = torch.nn.Linear(1, 1, bias=False)
    network.load_state_dict({"weight": torch.tensor([[gain]])})
    with warnings.catch_warnings(action="ignore"):
        return torch.jit.script(network)
