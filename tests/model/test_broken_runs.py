import math
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from cesis_torch.model import repeat_run
from cesis_torch.model.errors import ModelError
from cesis_torch.model.seeding import run_seed
from cesis_torch.model.simulator import Simulator
from tests.model.helpers import (
    both,
    noisy,
    normals,
    probed,
    rows,
    run,
    standard,
)


def fragile():
    x = standard()
    if (x > 3).any():
        raise OverflowError("too large")
    return pyro.sample("y", dist.Normal(x, 0.01)) + 0 * (x + 3).sqrt()


@both
def test_broken_runs_are_reported_and_spoil_no_others(vectorized):
    simulator = probed(fragile, vectorized=vectorized)
    points = torch.zeros(40, 2, dtype=torch.float64)
    points[:, 0] = torch.linspace(-1, 1, 40)
    points[[7, 31], 0] = torch.tensor([4.0, -4.0], dtype=torch.float64)
    outcome = pickle.loads(pickle.dumps(run(simulator, points)))
    raised, undefined = outcome.errors
    assert (raised.run, undefined.run) == (7, 31)
    assert raised.exception == "OverflowError: too large"
    assert "in fragile" in raised.traceback
    assert outcome.values[7, 0] == 4.0
    assert "NaN" in undefined.exception
    assert outcome.values[7].isnan().tolist() == [False, True]
    expected = points[:, 0].where(points[:, 0].abs() < 3, math.nan)
    torch.testing.assert_close(outcome.outputs, expected, equal_nan=True)
    assert (outcome.runs.reruns.sum() if vectorized else 0) == 40 * vectorized


def test_a_crash_caused_by_noise_survives_the_search_for_its_row():
    def model(strict):
        y = noisy()
        if strict and (y > 2.5).any():
            raise ValueError
        return y

    strict, lenient = (
        run(probed(model, inputs=["x"], args=(s,), vectorized=True), normals(1000, 1))
        for s in (True, False)
    )
    expected = lenient.outputs.where(lenient.outputs <= 2.5, math.nan)
    assert len(strict.errors) == expected.isnan().sum() > 3
    torch.testing.assert_close(strict.outputs, expected, equal_nan=True, rtol=0, atol=0)


def test_a_crash_that_cannot_be_traced_to_a_row_is_refused():
    def model():
        x = standard()
        if x.numel() > 50:
            raise ValueError("by chance")
        return x

    with pytest.raises(ModelError, match="run at fault cannot be found"):
        run(probed(model, vectorized=True), normals(100, 1))


def test_a_broken_run_repeats_alone_with_its_noise():
    def model():
        x, angle = standard(), pyro.sample("angle", dist.VonMises(0.0, 1.0))
        raise KeyError(f"{x} {angle} {standard('z')} {torch.rand(())} {np.random.rand()}")

    outcome = run(probed(model, inputs=["x", "angle"]), rows([0.3, 1.0]), first_run=17)
    (error,), (x, angle) = outcome.errors, outcome.values[0].tolist()
    with pytest.raises(KeyError) as caught:
        repeat_run(model, {"x": x, "angle": angle}, run_seed(0, 17))
    assert error.exception == f"KeyError: {caught.value}"
    with pytest.raises(ModelError, match="Did you mean 'x'"):
        repeat_run(standard, {"xx": 1.0}, 1)


def test_an_unlucky_probe_tries_again():
    calls = []

    def model():
        x = standard()
        calls.append(1)
        if len(calls) < 3:
            raise RuntimeError
        return x + standard("z")

    simulator = Simulator(model)
    assert simulator.probe(seed=0).runs == 3
    assert simulator.dimension == 2
    with pytest.raises(ZeroDivisionError):
        probed(lambda: 1 / 0)
