import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import cesis_torch as cesis
from cesis_torch.programs import children, digests
from cesis_torch.programs.folder import ProgramError
from cesis_torch.programs.program import Program

PYTHON = [sys.executable, "-S", "-X", "utf8", "-c"]
ECHO = [*PYTHON, "import sys; sys.stdout.buffer.write(open('in.txt', 'rb').read())"]
# Starts a child in its own group and one that may leave it, notes all three, and waits or exits.
FAMILY = """
import os, subprocess, sys, time
ways = {'detach': {'start_new_session': True}, 'exit': {'process_group': 0}}
kinds = [{}, ways.get(sys.argv[2], {})]
pids = [subprocess.Popen(['sleep', '60'], **kind).pid for kind in kinds] + [os.getpid()]
print('started', flush=True)
open(sys.argv[1] + '.part', 'w').write(' '.join(map(str, pids)))
os.rename(sys.argv[1] + '.part', sys.argv[1])
time.sleep(0 if sys.argv[2] == 'exit' else 60)
"""
posix = pytest.mark.skipif(os.name != "posix", reason="needs sessions and signals")


def printed(folder):
    return (folder / "stdout.txt").read_bytes()


def wait_for(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def alive(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def assert_all_end(note):
    wait_for(lambda: not any(alive(pid) for pid in note.read_text().split()))


@pytest.fixture
def runs(tmp_path):
    return tmp_path / "dossier d'été" / "runs"


def test_a_real_program_runs_on_paths_with_spaces_and_accents(runs, monkeypatch):
    runs.parent.mkdir()
    monkeypatch.chdir(runs.parent)
    Path("mon solveur").write_text('#!/bin/sh\ncat "à lire/in.txt" données/table; echo "$1 $MODE"')
    Path("mon solveur").chmod(0o755)
    Path("données").mkdir()
    Path("données/table").write_text("table\n")
    Path("modèle").write_bytes(b"\xb0 ${HOME} {x} {{ x }}\r\n")
    program = Program(
        [Path("./mon solveur"), "--seed={{seed}}"],
        printed,
        templates={"à lire/in.txt": Path("modèle")},
        files=["données"],
        directory="runs",
        env={"MODE": "fast"},
    )
    monkeypatch.chdir(runs.parent.parent)
    assert program(x=2, seed=7) == b"\xb0 ${HOME} {x} 2\r\ntable\n--seed=7 fast\n"
    assert not list(runs.iterdir())


@given(st.floats(allow_nan=False), st.sampled_from([torch.float32, torch.float64]))
def test_numbers_keep_every_digit(number, dtype):
    value = torch.tensor(number, dtype=dtype, requires_grad=True)
    echo = Program(["cat", "in.txt"], printed, templates={"in.txt": "{{x}}"})
    assert float(echo(x=value, seed=1)) == value.item()


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (np.float64(0.1), b"0.1"),
        (torch.tensor(3), b"3"),
        (2**70, b"1180591620717411303424"),
        (torch.tensor([True, False]), b"1 0"),
        (np.array([[1.0, 2.5], [3.0, 4.0]]), b"1.0 2.5\n3.0 4.0"),
    ],
)
def test_how_values_are_written(value, text):
    assert Program(ECHO, printed, templates={"in.txt": "{{x}}"})(x=value, seed=1) == text


def test_text_stays_text():
    text = r"a b; $(echo c) * \1 {{seed}} 'é'"
    program = Program([*PYTHON, "import sys; print(sys.argv[1], end='')", "{{label}}"], printed)
    assert program(label=text, seed=1).decode() == text


def test_every_run_has_a_fresh_folder(runs):
    program = Program([*PYTHON, "open('made', 'x')"], lambda f: f, directory=runs, keep=True)
    folders = {program(seed=1), program(seed=1)}
    assert set(runs.iterdir()) == folders
    assert len(folders) == 2


def test_a_failure_shows_the_end_of_both_streams_and_can_be_pickled(runs):
    script = "import sys; print(*range(10**5), sep='\\n'); sys.stderr.buffer.write(b'bad \\xff');"
    with pytest.raises(ProgramError, match="exit code 3") as caught:
        Program([*PYTHON, script + "sys.exit(3)"], printed, directory=runs)(seed=1)
    error = pickle.loads(pickle.dumps(caught.value))
    assert str(error) == str(caught.value)
    assert "99999\nbad" in error.output
    assert len(str(error)) < 1000
    assert error.returncode == 3
    assert str(error.folder) in str(error)
    assert printed(error.folder).startswith(b"0\n1\n")


def test_exit_codes_say_which_runs_are_good(runs):
    command = [*PYTHON, "print(7); raise SystemExit({{code}})"]
    program = Program(command, lambda f: int(printed(f)), exit_codes=[1, 4], directory=runs)
    assert program(code=1, seed=1) == program(code=4, seed=1) == 7
    assert not list(runs.iterdir())
    for code in (0, 2):
        with pytest.raises(ProgramError, match=rf"exit code {code}\. .* only \[1, 4\]") as caught:
            program(code=code, seed=1)
        assert caught.value.returncode == code


def test_a_crash_names_its_signal(runs):
    with pytest.raises(ProgramError, match="signal 9"):
        Program([*PYTHON, "import os; os.kill(os.getpid(), 9)"], printed, directory=runs)(seed=1)


def test_unreadable_output_is_a_failure_too(runs):
    program = Program([*PYTHON, "print('diverged')"], lambda f: float(printed(f)), directory=runs)
    with pytest.raises(ProgramError, match=r"(?s)ValueError.*\ndiverged") as caught:
        program(seed=1)
    assert isinstance(caught.value.__cause__, ValueError)
    assert caught.value.folder.is_dir()


@posix
def test_the_time_limit_ends_the_children(runs, tmp_path):
    note = tmp_path / "pids"
    with pytest.raises(ProgramError, match=r"(?s)time limit of 3 s.*started"):
        Program([*PYTHON, FAMILY, note, "detach"], printed, timeout=3, directory=runs)(seed=1)
    assert_all_end(note)


@posix
def test_children_do_not_outlive_a_good_run(tmp_path):
    Program([*PYTHON, FAMILY, tmp_path / "pids", "exit"], printed)(seed=1)
    assert_all_end(tmp_path / "pids")


@posix
def test_ctrl_c_ends_the_children_and_removes_the_folder(runs, tmp_path):
    note = tmp_path / "pids"

    def press():
        wait_for(note.exists)
        os.kill(os.getpid(), signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=press).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            Program([*PYTHON, FAMILY, note, "detach"], printed, directory=runs)(seed=1)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert_all_end(note)
    assert not list(runs.iterdir())


@posix
def test_the_program_ends_when_python_is_killed(tmp_path):
    note = tmp_path / "pids"
    # The program waits a moment, so that the kill comes while it is being watched.
    command = [*PYTHON, "import time; time.sleep(0.5)" + FAMILY, str(note), "stay"]
    script = f"import runpy; runpy.run_path({children.__file__!r})['run_child']({command!r}, None)"
    with subprocess.Popen([sys.executable, "-c", script]) as parent:
        wait_for(note.exists)
        parent.kill()
    assert_all_end(note)


def test_a_study_hands_each_run_a_seed_of_its_own():
    def seeds(study_seed):
        seen = []
        program = Program(["echo", "{{seed}}", "{{x}}"], lambda f: printed(f).split())

        def model():
            seed, x = program(x=pyro.sample("x", dist.Normal(0.0, 1.0)))
            seen.append(int(seed))
            return float(x)

        cesis.estimate(model, 0.0, budget=10, method=cesis.Crude(), seed=study_seed)
        return seen

    first = seeds(0)
    assert first == seeds(0)
    assert len({*first, *seeds(1)}) == 20
    assert all(1 <= seed < 2**31 for seed in first)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"command": "cat in.txt"}, "must be a list"),
        ({"command": []}, "empty"),
        ({"command": ["no-such-solver"]}, "not on the PATH"),
        ({"templates": {"../in.txt": ""}}, "relative name"),
        ({"templates": {"stdout.txt": ""}}, "relative name"),
        ({"files": ["no-such-file"]}, "does not exist"),
        ({"files": [Path(__file__).parent], "directory": Path(__file__).parent}, "made inside"),
        ({"timeout": 0}, "positive"),
        *[({"exit_codes": codes}, "exit_codes must") for codes in (1, (), "01", [0, -9], [0.5])],
        ({"read": "out.txt"}, "function"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises((TypeError, ValueError, FileNotFoundError), match=message):
        Program(**{"command": ECHO, "read": printed} | options)


@pytest.mark.parametrize(
    ("values", "message"),
    [({}, r"asks for \['x'\]"), ({"x": 1, "y": 2}, "never reach"), ({"x": None}, "must be text")],
)
def test_bad_values_are_refused_before_a_folder_is_made(runs, values, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Program(ECHO, printed, templates={"in.txt": "{{x}}"}, directory=runs)(seed=1, **values)
    assert not runs.exists()


def differing(before, after):
    return {key for key in before.keys() | after.keys() if before.get(key) != after.get(key)}


@pytest.mark.parametrize(
    ("options", "keys"),
    [
        ({"directory": "elsewhere", "keep": True, "exit_codes": [0, 0]}, set()),
        ({"command": [*ECHO, "--fast"]}, {"command"}),
        ({"read": str}, {"read"}),
        ({"templates": {"in.txt": "{{x}} 2"}}, {"template in.txt"}),
        ({"env": {"MODE": "fast"}}, {"env"}),
        ({"timeout": 5}, {"timeout"}),
        ({"exit_codes": (0, 1)}, {"exit_codes"}),
    ],
)
def test_the_identity_holds_the_settings_that_can_alter_a_run(options, keys):
    usual = {"command": ECHO, "read": printed, "templates": {"in.txt": "{{x}}"}}
    assert differing(Program(**usual)._identity_(), Program(**usual | options)._identity_()) == keys


def test_the_identity_follows_the_contents_of_files(tmp_path, monkeypatch):
    solver, mesh, law, table = (tmp_path / n for n in ("solver", "mesh", "law", "data/deep/table"))
    table.parent.mkdir(parents=True)
    keys = {path: f"content of {path}" for path in (solver, mesh, law)}
    keys[table] = "file data/deep/table"
    for path in keys:
        path.write_text("old")
    solver.chmod(0o755)
    program = Program([solver, mesh, f"--law={law}", tmp_path], printed, files=[tmp_path / "data"])
    for path, key in keys.items():
        before = program._identity_()
        os.utime(path, (0, 0))
        assert program._identity_() == before
        path.write_text("new")
        assert differing(before, program._identity_()) == {key}

    monkeypatch.setattr(digests, "LARGEST_DIGESTED", 2)
    before = program._identity_()
    os.utime(mesh, (0, 0))
    assert differing(before, program._identity_()) == {keys[mesh]}
