import math
import resource
import signal
import sqlite3
from contextlib import closing, contextmanager

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import cesis_torch as cesis
from cesis_torch.storage import entries, journal
from tests.models import assert_identical, counted, crashing, run, simple


@pytest.fixture
def path(tmp_path):
    return tmp_path / "étude #1 100%?.db"


@contextmanager
def refused(path, error, message):
    before = path.read_bytes()
    with pytest.raises(error, match=message):
        yield
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def interrupt(path, **options):
    with pytest.raises(KeyboardInterrupt, match="same call again") as caught:
        run(counted(KeyboardInterrupt(), at=60)[0], checkpoint=path, **options)
    return caught.value


@pytest.mark.slow
def test_ctrl_c_leaves_a_file_that_resumes_with_its_own_seed(path):
    assert str(path) in str(interrupt(path))
    assert cesis.Result.load(path).runs == 41
    model, runs = counted()
    result = run(model, checkpoint=path, seed=None)
    assert runs() == 120 - 59
    assert_identical(result, run())
    assert result.warnings == run().warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [cesis.Crude(), cesis.Classic(), None, cesis.Adaptive(gradients=True)]
)
def test_every_method_resumes_to_the_last_bit(path, method):
    calls = 0

    def model():
        nonlocal calls
        y = simple()
        calls += 1
        if armed.args and calls % 23 == 0:
            raise KeyboardInterrupt
        return y

    armed = Exception()  # Its arguments are no part of the model's fingerprint.
    options = {"method": method, "budget": 1500, "vectorized": True, "memory_limit": 3000}
    expected = run(model, **options)
    cesis.Study(model, 2.0, inputs=["x"], seed=1, checkpoint=path, inputs_only=False, **options)
    armed.args, result, stops = (True,), None, 0
    while result is None:
        try:
            result = run(model, checkpoint=path, **options)
        except KeyboardInterrupt:
            stops += 1
    assert stops >= 2
    assert_identical(result, expected)


def test_a_finished_study_is_returned_without_a_run_or_a_write(path):
    expected, before = run(counted()[0], checkpoint=path), path.read_bytes()
    model, runs = counted()
    assert_identical(run(model, checkpoint=path), expected)
    assert (runs(), path.read_bytes()) == (0, before)


@pytest.mark.slow
@pytest.mark.parametrize("saved", [False, True])
def test_a_larger_budget_continues_a_checkpoint_or_a_saved_result(path, saved):
    first = run(counted()[0], budget=81, checkpoint=None if saved else path)
    if saved:
        first.save(path)
    model, runs = counted()
    assert_identical(run(model, budget=161, checkpoint=path), run(budget=161))
    assert runs() == 80


@pytest.mark.slow
def test_a_tighter_target_continues_a_study(path):
    options = {"budget": 20_000, "vectorized": True, "method": cesis.Crude()}
    loose = run(target_cov=0.3, checkpoint=path, **options)
    tight = run(target_cov=0.1, checkpoint=path, **options)
    assert loose.runs < tight.runs
    assert_identical(tight, run(target_cov=0.1, **options))


@pytest.mark.slow
def test_a_study_that_aims_at_a_probability_resumes(path):
    options = {"threshold": None, "probability": 0.01}
    interrupt(path, **options)
    assert_identical(run(counted()[0], checkpoint=path, **options), run(**options))


@pytest.mark.slow
def test_a_broken_run_is_not_repeated_when_it_is_to_count(path):
    with pytest.raises(cesis.SimulationError):
        run(counted(OSError(), at=60)[0], checkpoint=path)
    model, runs = counted()
    result = run(model, checkpoint=path, on_error="failure")
    assert (runs(), result.broken_runs) == (60, 1)
    with refused(path, ValueError, "1 broken runs"):
        run(model, checkpoint=path)


@pytest.mark.parametrize(
    "change",
    [
        {"threshold": 2.5},
        {"tail": "lower"},
        {"seed": 2},
        {"budget": 100},
        {"method": cesis.Crude()},
        {"inputs": ["x", "y"]},
        {"output": "y"},
        {"vectorized": True},
    ],
)
def test_other_settings_are_refused(path, change):
    interrupt(path)
    model, runs = counted()
    with refused(path, cesis.CheckpointMismatchError, f"{next(iter(change))}="):
        run(model, checkpoint=path, **change)
    assert runs() == 0


def other_noise():
    return pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 0.76))


def other_prior():
    return pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.1)), 0.75))


def other_shape():
    return pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1)).sum()


@pytest.mark.parametrize(
    ("model", "same_model", "message"),
    [
        (other_noise, False, "same_model=True"),
        (other_prior, True, "another distribution"),
        (other_shape, True, "another distribution"),
    ],
)
def test_another_model_is_refused(path, model, same_model, message):
    interrupt(path)
    with refused(path, cesis.CheckpointMismatchError, message):
        run(model, checkpoint=path, same_model=same_model)


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_mended_model_goes_on_with_a_warning_until_the_user_vouches(path, vectorized):
    options = {"vectorized": vectorized, "budget": 200, "seed": 4}
    with pytest.raises(cesis.SimulationError):
        run(crashing, checkpoint=path, **options)
    result = run(simple, checkpoint=path, **options)
    assert_identical(result, run(**options))
    assert "model-changed" in result.warning_codes
    assert not result.reliable
    vouched = run(simple, checkpoint=path, same_model=True, **options)
    assert "model-changed" not in vouched.warning_codes


def test_a_changed_model_needs_the_users_word_where_repeats_prove_nothing(path):
    def passes_or_fails(level, error=None):
        inner = counted(error, at=60 if error else None)[0]
        return lambda: inner() > level

    with pytest.raises(KeyboardInterrupt):
        run(passes_or_fails(2.0, KeyboardInterrupt()), 0.5, checkpoint=path)
    with refused(path, cesis.CheckpointMismatchError, "same_model=True"):
        run(passes_or_fails(1.9), 0.5, checkpoint=path)


def test_a_finished_study_is_never_passed_off_as_a_changed_models(path):
    expected = run(checkpoint=path)
    with refused(path, cesis.CheckpointMismatchError, "same_model=True"):
        run(counted()[0], checkpoint=path)
    assert_identical(run(counted()[0], checkpoint=path, same_model=True), expected)


def test_an_ask_and_tell_file_does_not_skip_the_check_of_vectorization(path):
    cesis.Study(simple, 2.0, inputs=["x"], budget=120, seed=1, vectorized=True, checkpoint=path)
    with refused(path, cesis.CheckpointMismatchError, "vectorization"):
        run(method=None, vectorized=True, checkpoint=path)


def test_a_refused_study_leaves_no_file(path):
    with pytest.raises(cesis.ModelError, match="Did you mean"):
        run(inputs=["xx"], checkpoint=path)
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize(
    ("name", "message"), [("no/such.db", "folder does not"), (".", "folder or")]
)
def test_an_unusable_path_is_refused_before_any_run(tmp_path, name, message):
    model, runs = counted()
    with pytest.raises(cesis.CheckpointError, match=message):
        run(model, checkpoint=tmp_path / name)
    assert runs() == 0


@pytest.mark.parametrize("content", [b"x", b"load,stress\n" * 50, None])
def test_a_file_of_another_kind_is_refused(path, content):
    if content is None:
        with closing(sqlite3.connect(path)) as database:
            database.execute("CREATE TABLE customers (name)")
    else:
        path.write_bytes(content)
    with refused(path, cesis.CheckpointError, "not a cesis_torch checkpoint"):
        run(checkpoint=path)


def test_an_empty_file_starts_a_study(path):
    path.touch()
    assert_identical(run(checkpoint=path), run())


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 99", "format version 99, newer"),
        ("UPDATE entries SET arrays = zeroblob(length(arrays)) WHERE kind = 'runs'", "checksum"),
        ("UPDATE entries SET fields = replace(fields, '2.0', '2.5')", "checksum"),
        ("DELETE FROM entries WHERE kind = 'round'", "a part is missing"),
        ("DELETE FROM entries", "a part is missing"),
        ("DROP TABLE entries", "damaged"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(path, statement, message):
    interrupt(path)
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute(statement)
    with refused(path, cesis.CheckpointError, message):
        run(counted()[0], checkpoint=path)
    with refused(path, cesis.CheckpointError, message):
        cesis.Result.load(path)


@contextmanager
def disk_of(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.slow
@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize(("seconds", "room"), [(0, 8192), (math.inf, 0)])
def test_a_full_disk_loses_nothing(path, from_file, seconds, room, monkeypatch):
    interrupt(path, budget=400)  # So many rounds that the file must grow.
    # The limit is on each file, so make this one larger than a round's spool.
    with entries.locked(path) as file, file.transaction():
        file.append(entries.Entry("padding", 0, {}, {"zeros": np.zeros(20_000)}))
    monkeypatch.setattr(journal, "COMMIT_SECONDS", seconds)
    # Else the first run is committed, and whether that needs a new page is a matter of luck.
    monkeypatch.setattr(journal.Journal, "_next_commit", seconds, raising=False)
    model, runs = counted()
    with (
        disk_of(path.stat().st_size + room),
        pytest.raises(cesis.CheckpointError, match="disk is full") as caught,
    ):
        run(model, budget=400, checkpoint=path)
    # Which write fails depends on the free pages. The runs counted below show that none is lost.
    assert 41 <= cesis.Result.load(path).runs <= caught.value.study.result().runs
    result = run(model, budget=400, checkpoint=path) if from_file else caught.value.study.run()
    assert 341 <= runs() <= 341 + (from_file and not seconds)  # The spool still had room.
    assert_identical(result, run(budget=400))
    assert_identical(cesis.Result.load(path), result)


def test_a_failed_save_keeps_the_old_file(path):
    run().save(path)
    other = run(seed=2)
    with refused(path, cesis.CheckpointError, "Cannot save"), disk_of(4096):
        other.save(path)


def test_a_second_study_is_refused_while_the_first_holds_the_file(path, monkeypatch):
    monkeypatch.setattr(entries, "LOCK_WAIT_SECONDS", 0.01)
    result = run(checkpoint=path)
    with refused(path, cesis.CheckpointError, "in use"), entries.locked(path):
        run(checkpoint=path)
    with refused(path, cesis.CheckpointError, "in use"), entries.locked(path):
        result.save(path)


def test_a_result_is_not_saved_over_runs_that_it_lacks(path):
    study = interrupt(path).study
    with refused(path, cesis.CheckpointError, "mid-round"):
        study.result().save(path)
