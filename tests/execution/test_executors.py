import multiprocessing
import os
import signal
import sys
import threading
import time
import types
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import loky
import pyro
import pyro.distributions as dist
import pytest
import torch

import cesis_torch as cesis
from cesis_torch.model.seeding import waiting
from tests.execution.models import all_generators, assert_identical, counted, crashing, run, simple


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        yield executor


@pytest.fixture(scope="module")
def dask():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=None,
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as executor:
        yield executor


@pytest.fixture(params=["processes", "dask", "threads"])
def executor(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def closure():
    """A model with a Pyro parameter, whose bits depend on the default dtype and thread count."""
    gain = torch.nn.Linear(1, 1, dtype=torch.float64)

    def model():
        scatter = torch.randn(70_000).sum() / 1000
        return gain(all_generators().reshape(1))[0] + pyro.param("offset") + scatter

    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(2)
    with pyro.get_param_store().scope():
        pyro.param("offset", torch.tensor(0.3))
        yield model
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float32)


def test_a_closure_gives_the_same_bits_everywhere(executor, closure):
    assert_identical(run(closure, budget=60, executor=executor), run(closure, budget=60))


@pytest.mark.parametrize("method", [cesis.Classic(), cesis.Adaptive(gradients=True)])
def test_vectorized_pieces_give_the_same_bits_everywhere(executor, method):
    options = {"method": method, "budget": 800, "vectorized": True, "memory_limit": 10_000}
    assert_identical(run(executor=executor, **options), run(**options))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_forked_workers_give_the_same_bits_after_openmp_has_started(closure):
    expected = run(closure, budget=20)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as forked:
        assert_identical(run(closure, budget=20, executor=forked), expected)


def test_workers_validate_only_if_the_study_does(processes):
    def model():
        return simple() + dist.Normal(0.0, -1.0).rsample()

    with pyro.validation_enabled(False):
        assert_identical(run(model, executor=processes), run(model))
    with pytest.raises(cesis.SimulationError, match="scale"):
        run(model, executor=processes)


def test_a_broken_run_in_a_worker_keeps_the_rest(executor, tmp_path):
    options = {"executor": executor, "checkpoint": tmp_path / "study.db"}
    with pytest.raises(cesis.SimulationError, match="diverged") as caught:
        run(crashing, **options)
    assert "in crashing" in str(caught.value.__cause__)
    assert_identical(run(crashing, on_error="safe", **options), run(crashing, on_error="safe"))


def test_a_malformed_model_is_refused_from_a_worker_too(executor):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        return x.expand(2) if x > 2.5 else x

    with pytest.raises(cesis.ModelError):
        run(model, executor=executor, on_error="safe")


def test_runs_under_way_at_an_error_are_kept(threads):
    model, runs = counted(OSError(), at=50)
    with pytest.raises(cesis.SimulationError) as caught:
        run(model, executor=threads)
    assert_identical(caught.value.study.run(executor=threads), run())
    assert runs() == 121


def test_dasks_own_threads_take_nothing_from_a_slow_runs_noise(dask):
    def model(seconds):
        time.sleep(seconds)  # Dask's heartbeats go on meanwhile.
        return all_generators()

    expected = run(model, args=(0,), budget=3)
    assert_identical(run(model, args=(0.6,), budget=3, executor=dask), expected)
    assert_identical(run(model, args=(0.6,), budget=3), expected)


def test_slow_runs_among_quick_ones_are_all_done_once(threads):
    inner, runs = counted()

    def model():
        y = inner()
        time.sleep(0.11 if y > 3.2 else 0)  # Long enough for a worker to hand back its bundle.
        return y

    assert_identical(run(model, executor=threads), run())
    assert runs() == 120


def test_threads_overlap_while_they_wait(threads):
    barrier = threading.Barrier(2, timeout=60)

    def model():
        y = all_generators()
        if threading.current_thread() is not threading.main_thread():
            with waiting():
                barrier.wait()
        return y + torch.randn(())

    assert_identical(run(model, budget=3, executor=threads), run(model, budget=3))


def test_a_model_whose_module_the_workers_lack_is_sent_whole(processes, monkeypatch):
    module = types.ModuleType("only_on_the_driver")
    module.simple = simple
    exec("def model():\n    return simple()", vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    assert_identical(run(module.model, executor=processes), run())
    with pytest.raises(RuntimeError, match=r"could not load the model.*only_on_the_driver"):
        run(lambda: module.model(), executor=processes)


def test_a_model_that_cannot_be_sent_is_refused_before_any_run():
    (inner, runs), lock = counted(), threading.Lock()

    def model():
        with lock:
            return inner()

    with pytest.raises(TypeError, match="cannot be sent to workers"):
        run(model, executor=2)
    assert runs() == 0


def dying_once(marker):
    """`all_generators`, but the first worker process that draws a large output is killed."""
    driver = os.getpid()

    def model():
        y = all_generators()
        if y > 2.5 and os.getpid() != driver:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return y
            os.kill(os.getpid(), signal.SIGKILL)
        return y

    return model


def test_killing_a_dask_worker_in_mid_round_changes_nothing(dask, tmp_path):
    result = run(dying_once(tmp_path / "killed"), executor=dask, checkpoint=tmp_path / "s.db")
    assert (tmp_path / "killed").exists()
    assert_identical(result, run(all_generators))
    dask.wait_for_workers(2)


def test_killing_a_local_worker_changes_nothing_and_none_outlives_the_study(tmp_path):
    before = set(loky.backend.get_context().active_children())
    result = run(dying_once(tmp_path / "killed"), executor=2)
    assert (tmp_path / "killed").exists()
    assert_identical(result, run(all_generators))
    assert set(loky.backend.get_context().active_children()) <= before


def test_a_run_that_always_kills_its_worker_is_a_broken_run():
    expected = run(budget=6).record.rounds[0]
    fatal, driver = float(expected.outputs[2]), os.getpid()

    def model():
        y = simple()
        if float(y) == fatal and os.getpid() != driver:
            os.kill(os.getpid(), signal.SIGKILL)
        return y

    found = run(model, budget=6, executor=1, on_error="failure").record.rounds[0]
    assert found.outputs.isnan().tolist() == [False, False, True, False, False]
    assert torch.equal(found.values, expected.values)
