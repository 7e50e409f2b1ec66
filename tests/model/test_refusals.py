import random

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from cesis_torch.model import current_seed
from cesis_torch.model.errors import ModelError
from cesis_torch.model.simulator import Simulator
from tests.model.helpers import probed, rows, run, standard


def vector(size=3):
    return pyro.sample("x", dist.Normal(torch.zeros(size), 1.0).to_event(1))


def load():
    return pyro.deterministic("stress", standard("wind_speed") + standard("gust"))


def observed():
    return pyro.sample("y", dist.Normal(standard(), 1.0), obs=torch.tensor(1.0))


def factored():
    x = standard()
    pyro.factor("penalty", -(x**2))
    return x


def swallowing():
    try:
        return observed()
    except ValueError:
        return 0.0


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (load, {"inputs": ["windspeed"]}, "Did you mean 'wind_speed'"),
        (load, {"output": "stres"}, "Did you mean 'stress'"),
        (load, {"inputs": ["stress"]}, "'stress' cannot be an input"),
        (load, {"inputs": []}, "one site or more"),
        (lambda: [standard(), None][1], {}, "no output"),
        (vector, {}, r"shape \(3,\)"),
        (lambda: {"y": standard()}, {}, "is a dict"),
        (lambda: standard() * 1j, {}, "complex"),
        (observed, {}, "'y' is observed.*posterior_predictive"),
        (swallowing, {}, "'y' is observed"),
        (poutine.condition(load, {"gust": torch.tensor(0.0)}), {}, "'gust' is observed"),
        (factored, {}, "'penalty' is a pyro.factor"),
        (lambda: pyro.sample("k", dist.Poisson(1.0)), {}, r"no continuous.*\['k'\]"),
        (lambda: 1.0, {}, "pyro.sample"),
        (lambda: standard() + standard(), {}, "'x' is sampled twice"),
        (lambda: pyro.sample("x", torch.distributions.Normal(0, 1)), {}, "pyro.distributions"),
        (lambda: pyro.sample("x", lambda: torch.rand(())), {"inputs": "x"}, "not a torch distr"),
        (lambda: vector(262_145).sum(), {}, "most supported is 262,144"),
    ],
)
def test_a_malformed_model_is_refused(model, options, message):
    with pytest.raises(ModelError, match=message):
        probed(model, **options)


@pytest.mark.parametrize(
    ("usual", "rare", "message"),
    [
        (lambda: standard("z"), lambda: pyro.sample("z", dist.Normal(torch.zeros(2), 1)), "shape"),
        (lambda: 0.0, lambda: pyro.factor("z", torch.tensor(1.0)), "pyro.factor"),
        (lambda: 0.0, lambda: None, "no output"),
    ],
)
def test_a_fault_in_a_rare_branch_is_no_mere_broken_run(usual, rare, message):
    simulator = probed(lambda: rare() if standard() > 6 else usual())
    with pytest.raises(ModelError, match=message):
        run(simulator, torch.full((1, simulator.dimension), 7.0))


def test_noise_may_come_and_go():
    simulator = probed(lambda: standard("z") * 0 if standard() > 6 else 1.0, inputs=["x"])
    assert run(simulator, rows(0.0, 7.0)).outputs.tolist() == [1.0, 0.0]


def scalar_plus_plate(as_site):
    x = standard()
    with pyro.plate("plate", 3):
        total = standard("z").sum(-1)
    return pyro.sample("y", dist.Normal(x + total, 1.0)).mean(-1) if as_site else x + total


def subsampled():
    x = standard()
    with pyro.plate("data", 100, subsample_size=3) as index:
        return x + index.sum()


def blocked():
    x = standard()
    with poutine.block():
        return x + standard("z")


def unseen_noise(shape):
    """A draw that no torch function shows, as in compiled code."""
    with torch._C.DisableTorchFunction():
        return torch.randn(shape)


def of_x(finish):
    return lambda: finish(standard())


FAULTY = {
    "if": (of_x(lambda x: x if x > 0 else -x), "torch.where"),
    "item": (of_x(lambda x: x.item()), "torch.where"),
    "sum": (lambda: vector().sum(), "shape"),
    "first row": (lambda: vector()[0], "shape"),
    "first row of four": (lambda: vector(4)[0], "rows mix"),
    "square output": (lambda: scalar_plus_plate(False), r"shape \(4, 4\)"),
    "square site": (lambda: scalar_plus_plate(True), r"'y' has shape \(4, 4\)"),
    "added sum": (of_x(lambda x: x + x.sum()), "rows mix"),
    "faint mean": (of_x(lambda x: 1e-12 * (x + 0.01 * x.mean())), "rows mix"),
    "maximum": (of_x(lambda x: x - x.max()), "rows mix"),
    "running sum": (of_x(lambda x: x.reshape(-1).cumsum(0)), "rows mix"),
    "flip": (of_x(lambda x: x.reshape(-1).flip(0)), "rows mix"),
    "numpy sum": (of_x(lambda x: x.numpy() + x.numpy().sum()), "rows mix"),
    "under noise": (of_x(lambda x: pyro.sample("y", dist.Normal(x.sum(), 1.0))), "site 'y'"),
    "mixed noise": (of_x(lambda x: x + standard("z").mean()), "rows mix"),
    "with raw noise": (of_x(lambda x: x.sum() + torch.randn_like(x)), "rows mix"),
    "pass or fail": (of_x(lambda x: (x + x.sum() > 50).float()), "rows mix"),
    "torch": (of_x(lambda x: x + torch.randn(())), "share.*test_refusals.py"),
    "torch, hidden": (of_x(lambda x: x + torch.randn(()) > 50), "share"),
    "torch, partly": (of_x(lambda x: x + torch.randn_like(x) + torch.rand(())), "share"),
    "torch, in place": (of_x(lambda x: x + torch.empty(()).normal_()), "share"),
    "dropout": (of_x(lambda x: x + torch.nn.functional.dropout(torch.ones(1))), "share"),
    "torch, out of sight": (of_x(lambda x: x + unseen_noise(())), "share"),
    "numpy": (of_x(lambda x: x + np.random.normal()), "share.*numpy"),
    "numpy beside torch": (of_x(lambda x: torch.randn_like(x) + np.random.rand()), "share.*numpy"),
    "random": (of_x(lambda x: x + random.gauss(0, 1)), "share.*random"),
    "own generator": (of_x(lambda x: x + np.random.default_rng(current_seed()).normal()), "share"),
    "subsample": (subsampled, "share"),
    "blocked site": (blocked, "share"),
}


@pytest.mark.parametrize("name", FAULTY)
def test_a_model_that_does_not_vectorize_is_refused(name):
    model, message = FAULTY[name]
    for seed in range(3):
        with pytest.raises(ModelError, match=message):
            Simulator(model, inputs=["x"], vectorized=True).probe(seed)


def own_generator(x):
    return np.random.default_rng(current_seed()).random(x.shape)


def rejection(x):
    first = pyro.sample("a", dist.Gamma(x.exp(), 1.0))
    return pyro.sample("b", dist.Poisson(30 * first + 1)) + torch.randn_like(x)


def square_root(x):
    root = torch.ones_like(x)
    while ((root**2 - x.exp()).abs() > 1e-5 * x.exp()).any():
        root = (root + x.exp() / root) / 2
    return root


SOUND = {
    "constant": of_x(torch.zeros_like),
    "pass or fail": of_x(lambda x: x + standard("z") > 0),
    "coin": of_x(lambda x: pyro.sample("y", dist.Bernoulli(logits=x))),
    "raw coin": of_x(lambda x: torch.rand_like(x) < x.sigmoid()),
    "ties": of_x(lambda x: (x + torch.randn_like(x)).round().clamp(min=0)),
    "numpy": of_x(lambda x: x.numpy() + np.random.normal(size=x.shape)),
    "numpy counts": of_x(lambda x: np.random.poisson(3 * x.exp().numpy())),
    "raw gamma": of_x(lambda x: dist.Gamma(x.exp(), 1.0).sample() + torch.rand_like(x)),
    "loop": of_x(lambda x: torch.stack([row + torch.randn(()) for row in x.reshape(-1)])),
    "random loop": of_x(lambda x: np.array([random.random() < 0.5 for _ in x.reshape(-1)])),
    "own generator": of_x(own_generator),
    "out of sight": of_x(lambda x: x + unseen_noise(x.shape) * torch.ones(()).norm()),
    "sparse": of_x(lambda x: (torch.eye(4).to_sparse() @ torch.ones(4, 1)).sum() + x),
    "own coin": of_x(lambda x: own_generator(x) < 0.5),
    "seeded": of_x(lambda x: np.random.default_rng(np.random.randint(2**31)).random(x.shape)),
    "rejection": of_x(rejection),
    "solver": of_x(square_root),
    "nan": of_x(torch.sqrt),
    "infinite": of_x(lambda x: x * torch.inf),
    "parameter": of_x(lambda x: x * pyro.param("w", torch.randn(2)).sum()),
    "undeclared batch": lambda: pyro.sample("x", dist.Normal(torch.zeros(4), 1.0)).sum(-1),
    "batches only": lambda: vector()[:, 0],
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_model_passes_in_few_rows(name):
    spent = [Simulator(SOUND[name], inputs=["x"], vectorized=True).probe(s).runs for s in range(8)]
    assert np.median(spent) <= 28


def test_the_probe_counts_every_row_and_keeps_to_a_budget():
    counted = []

    def model():
        x = standard()
        counted.append(x.numel())
        return pyro.sample("y", dist.Normal(x, 1.0))

    assert Simulator(model, inputs=["x"], vectorized=True).probe(0).runs == sum(counted) == 13
    counted.clear()
    with pytest.raises(ModelError, match="budget of 10"):
        Simulator(model, vectorized=True).probe(0, budget=10)
    assert sum(counted) <= 10
