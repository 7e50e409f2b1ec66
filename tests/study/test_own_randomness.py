"""Models that keep generators of their own, or seed torch's."""

import pickle
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pytest
import torch
from scipy import stats

import cesis_torch as cesis
from cesis_torch.execution.sending import pickled
from cesis_torch.model.seeding import waiting
from tests.execution.models import assert_identical, counted, run, simple
from tests.model import helpers
from tests.model.helpers import normals, probed, standard


def from_torch():
    generator = torch.Generator().manual_seed(0)
    return lambda: float(torch.randn((), generator=generator))


def from_scipy():
    frozen = stats.norm()
    frozen.random_state = np.random.default_rng(0)
    return frozen.rvs


DRAWS = {
    "numpy": lambda: np.random.default_rng(0).normal,
    "legacy numpy": lambda: np.random.RandomState(0).normal,
    "random": lambda: random.Random(0).random,
    "torch": from_torch,
    "scipy": from_scipy,
}


@pytest.mark.parametrize("name", DRAWS)
def test_a_copy_of_the_model_does_not_repeat_its_generators_stream(name):
    first, second = DRAWS[name](), DRAWS[name]()
    simulator = probed(lambda: 0 * standard().double() + first() - second())
    copy, points = pickle.loads(pickled(simulator)), normals(20, 1)
    whole = helpers.run(simulator, points).outputs
    assert len(whole.unique()) == 20
    assert torch.equal(helpers.run(copy, points[10:], first_run=10).outputs, whole[10:])
    assert first() == DRAWS[name]()()


def test_a_copy_of_the_model_still_draws_from_the_global_generators():
    draws = stats.norm().rvs, np.random.rand, random.random, random.gauss
    simulator = probed(lambda: standard() + sum(draw() for draw in draws))
    copy, points = pickle.loads(pickled(simulator)), normals(5, 1)
    assert torch.equal(helpers.run(copy, points).outputs, helpers.run(simulator, points).outputs)


def test_threads_that_wait_keep_their_own_streams():
    rng = np.random.default_rng()

    def model():
        y = simple() + rng.normal()
        with waiting():
            pass
        return y + rng.normal()

    with ThreadPoolExecutor(3) as threads:
        assert_identical(run(model, executor=threads), run(model))
    assert cesis.repeat_run(model, {"x": 0.0}, 5) == cesis.repeat_run(model, {"x": 0.0}, 5)


def test_rows_may_not_share_a_draw_of_a_kept_generator():
    rng = np.random.default_rng()
    probed(lambda: (x := standard()).numpy() + rng.normal(size=x.shape), vectorized=True)
    with pytest.raises(cesis.ModelError, match="share"):
        probed(lambda: standard() + rng.normal(), vectorized=True)


@pytest.mark.parametrize(
    ("seed", "inputs", "reliable"),
    [
        (lambda: 1, ["x"], False),
        (lambda: 1, ["x", "y"], True),
        (cesis.current_seed, ["x"], None),
        (lambda: random.randrange(2**30), ["x"], None),
    ],
)
def test_a_constant_seed_in_the_model_is_reported(seed, inputs, reliable, tmp_path):
    inner, runs = counted()

    def model():
        pyro.set_rng_seed(seed())
        return inner()

    result = run(model, inputs=inputs, checkpoint=tmp_path / "s.db")
    assert runs() == result.runs == 120
    notes = cesis.Result.load(tmp_path / "s.db").record.notes
    found = [not note.serious for note in notes if note.code == "constant-seed"]
    assert found == ([] if reliable is None else [reliable])
