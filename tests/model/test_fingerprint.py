import functools
import os
import subprocess
import sys
import threading

import cloudpickle
import numpy as np
import pandas
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from cesis_torch.model.simulator import Simulator
from tests.model.helpers import probed, rows, run

NOTEBOOK = """
import dataclasses, numpy as np, pyro, pyro.distributions as dist, torch
from pyro.nn import PyroModule, PyroParam

@dataclasses.dataclass
class Settings:
    gain: float
    tags: frozenset

class Network(PyroModule):
    def __init__(self):
        super().__init__()
        self.weight = PyroParam(torch.tensor(2.0), constraint=dist.constraints.positive)

    def forward(self, x):
        return self.weight * x

network, settings = Network(), Settings(3.0, frozenset("abcdef"))
prior, table = dist.LogNormal(0.0, 1.0), np.arange(3.0)

def helper(x):
    return x + table.sum()

def model():
    x = pyro.sample("x", prior)
    if "a" in {"a", "b", "c"}:
        return settings.gain * helper(network(x)) + pyro.param("offset", torch.tensor(0.0))
"""


def notebook(source=NOTEBOOK, offset=5.0):
    cells = {"__name__": "__main__"}
    with pyro.get_param_store().scope():
        pyro.param("offset", torch.tensor(offset))
        exec(source, cells)
        return probed(cells["model"])


def test_another_process_sees_the_same_model(tmp_path):
    simulator = notebook()
    script = NOTEBOOK + (
        "import pickle, sys\n"
        "from cesis_torch.model.simulator import Simulator\n"
        "sent = pickle.load(sys.stdin.buffer)\n"
        "print(sent.run(torch.zeros(1, 1), 'normal', seed=0, first_run=0).outputs.item())\n"
        "pyro.param('offset', torch.tensor(5.0)), pyro.param('unrelated', torch.ones(3))\n"
        "resumed = Simulator(model)\n"
        "resumed.adopt(sent.layout)\n"
        "print(resumed.fingerprint())\n"
    )
    child = subprocess.run(
        [sys.executable, "-c", script],
        input=cloudpickle.dumps(simulator),
        capture_output=True,
        env={**os.environ, "PYTHONHASHSEED": "123"},
        check=False,
    )
    assert child.stdout.decode().split() == ["20.0", simulator.fingerprint()], child.stderr.decode()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("LogNormal(0.0, 1.0)", "LogNormal(0.0, 1.1)"),
        ("LogNormal", "Normal"),
        ("Settings(3.0", "Settings(4.0"),
        ("arange(3.0)", "arange(1.0, 4.0)"),
        ("x + table", "x - table"),
        ("self.weight * x", "self.weight / x"),
        ("tensor(2.0)", "tensor(2.5)"),
    ],
)
def test_a_change_to_the_model_shows(old, new):
    assert notebook(NOTEBOOK.replace(old, new)).fingerprint() != notebook().fingerprint()


def test_parameters_count_and_comments_do_not():
    assert notebook(offset=6.0).fingerprint() != notebook().fingerprint()
    commented = "\n\n" + NOTEBOOK.replace("def model():", 'def model():\n    "Text."  # Note')
    assert notebook(commented).fingerprint() == notebook().fingerprint()


def shifted(shift):
    return pyro.sample("x", dist.Normal(0.0, 1.0)) + shift


@pytest.mark.parametrize(
    "make",
    [
        lambda v: probed(lambda: shifted(v)),
        lambda v: probed(lambda shift=v: shifted(shift)),
        lambda v: probed(shifted, args=(torch.tensor(v),)),
        lambda v: probed(shifted, kwargs={"shift": v}),
        lambda v: probed(functools.partial(shifted, v)),
        lambda v: probed(lambda c: shifted(c["v"][0]), args=({"v": np.array([v])},)),
        lambda v: probed(lambda d: shifted(d.mean()), args=(stats.norm(v),)),
        lambda v: probed(lambda t: shifted(t["v"][0]), args=(pandas.DataFrame({"v": [v]}),)),
        lambda v: probed(pyro.poutine.scale(lambda: shifted(v), scale=2.0)),
    ],
)
def test_values_count_however_they_reach_the_model(make):
    assert make(1.0).fingerprint() == make(1.0).fingerprint() != make(2.0).fingerprint()


def test_what_running_changes_is_left_out():
    calls, log, tally, lock, rare = 0, [], {"calls": 0}, threading.Lock(), []
    generator = np.random.default_rng()

    def model():
        nonlocal calls
        x = shifted(generator.random())
        with lock:
            calls += 1
            tally["calls"] += 1
            log.append(x)
        if x > 7:
            rare.append(x)
        return x

    first = probed(model)
    run(first, rows(0.0, 8.0))
    resumed = Simulator(model)
    resumed.adopt(first.layout)
    assert resumed.fingerprint() == first.fingerprint()
