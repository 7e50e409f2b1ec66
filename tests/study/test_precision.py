"""An output meets its threshold as torch or NumPy would compare them."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import cesis_torch as cesis

KINDS = {
    "float32": lambda k: k.float() / 10,
    "float16": lambda k: k.half() / 10,
    "bfloat16": lambda k: k.bfloat16() / 10,
    "float64": lambda k: k.double() / 10,
    "widened": lambda k: (k.float() / 10).double(),
    "numpy32": lambda k: k.numpy().astype(np.float32) / np.float32(10),
    "numpy16": lambda k: k.numpy().astype(np.float16) / np.float16(10),
}
OPTIONS = {"inputs": ["k"], "budget": 120, "method": cesis.Crude(), "seed": 0}


def count():
    return pyro.sample("k", dist.Binomial(10, 0.5))


def expected(result, kind, threshold, tail="upper"):
    outputs = KINDS[kind](torch.as_tensor(result.table()["k"]))
    return np.asarray(outputs > threshold if tail == "upper" else outputs < threshold)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(("threshold", "tail"), [(0.6, "upper"), (0.7, "lower"), (0.4, "lower")])
def test_a_tie_is_judged_in_the_outputs_own_dtype(kind, vectorized, threshold, tail, tmp_path):
    result = cesis.estimate(
        lambda: KINDS[kind](count()), threshold, tail=tail, vectorized=vectorized, **OPTIONS
    )
    failed = expected(result, kind, threshold, tail)
    assert (result.table()["failed"] == failed).all()
    assert result.probability == pytest.approx(failed.mean())
    result.save(tmp_path / "result.db")
    assert cesis.Result.load(tmp_path / "result.db").probability == result.probability


@pytest.mark.parametrize("kind", KINDS)
def test_so_is_each_level_of_the_curve(kind):
    result = cesis.estimate(lambda: KINDS[kind](count()), 0.05, **OPTIONS)
    levels = [0.3, 0.4, 0.6, 0.7]
    shares = [expected(result, kind, level).mean() for level in levels]
    assert result.exceedance(levels).probability == pytest.approx(shares)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("container", [lambda outputs: outputs, list])
def test_so_is_a_told_output(kind, container):
    study = cesis.Study(count, 0.6, **OPTIONS)
    batch = study.ask()
    study.tell(batch, container(KINDS[kind](batch["k"])))
    assert (study.result().table()["failed"] == expected(study.result(), kind, 0.6)).all()


def test_each_run_keeps_its_own_dtype():
    def model():
        tie = torch.tensor(0.3, dtype=torch.float32)
        return tie if count() > 5 else tie.item()

    table = cesis.estimate(model, 0.3, **OPTIONS).table()
    assert (table["failed"] == (table["k"] <= 5)).all()
