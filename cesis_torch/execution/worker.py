"""Running pieces of a round, in this process or in a worker."""

from __future__ import annotations

import functools
import gc
import math
import os
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace

import loky.process_executor
import numpy as np
import psutil
import torch

from cesis_torch.estimation.records import Plan, Space
from cesis_torch.execution.codec import as_arrays
from cesis_torch.execution.dask_noise import keep_dask_apart
from cesis_torch.execution.numerics import Numerics
from cesis_torch.execution.open_round import COLUMNS, Runs
from cesis_torch.execution.record import StudyRecord
from cesis_torch.execution.sending import unpickled
from cesis_torch.model.outcome import Outcome
from cesis_torch.model.seeding import isolated
from cesis_torch.model.simulator import Simulator

KEPT_MODELS = 2
TASK_SECONDS = 0.05
"""The time for which quick pieces are bundled. A worker hands back what is left at twice that."""

local_models: dict[str, Simulator] = {}
"""The models of studies that this process drives, for executors whose workers are its threads."""

_received_models: dict[str, Simulator | bytes] = {}
_tasks_done: Counter[str] = Counter()
_home_process = os.getpid()


@dataclass(frozen=True)
class Job:
    """What all the runs of a round share."""

    space: Space
    seed: int
    first_run: int
    gradients: bool
    stop_at_broken: bool

    @classmethod
    def of(cls, plan: Plan, first_run: int, record: StudyRecord) -> Job:
        raising = record.event.on_error == "raise"
        return cls(plan.space, record.settings["seed"], first_run, plan.wants_gradients, raising)


@dataclass(frozen=True)
class Piece:
    """The runs of one call of the model: a single run, unless the model is vectorized."""

    start: int
    points: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        return np.arange(self.start, self.start + len(self.points))


@dataclass(frozen=True)
class Task:
    """Pieces for a worker.

    Attributes:
        token: Names the model.
        model: The pickled simulator, sent only to a worker that has asked for it.
    """

    job: Job
    pieces: list[Piece]
    token: str
    model: bytes | None
    numerics: Numerics
    serial: int


@dataclass(frozen=True)
class Reply:
    """The runs of a task's first ``pieces``. A reply with none asks for the model.

    Attributes:
        worker: Its address, on a Dask cluster.
        unseeded: Whether the runs have made a generator that the probe did not find.
    """

    runs: list[Runs]
    pieces: int = 0
    seconds: float = 0.0
    load_error: str | None = None
    worker: str = ""
    unseeded: bool = False


class Bundle:
    """Pieces that are run one by one and passed on together, which halves the cost of a quick run.

    Whatever stops :meth:`run`, the pieces that had finished are still in :meth:`runs`.
    """

    def __init__(self) -> None:
        self.finished: list[tuple[Piece, Outcome]] = []

    def run(
        self, simulator: Simulator, job: Job, pieces: Iterable[Piece], seconds: float
    ) -> Bundle:
        """Stop after the piece that passes ``seconds``, or that breaks and must end the job."""
        deadline = time.perf_counter() + seconds
        with simulator.calls(job.space, seed=job.seed, gradients=job.gradients) as call:
            for piece in pieces:
                outcome = call(torch.from_numpy(piece.points).clone(), job.first_run + piece.start)
                self.finished.append((piece, outcome))
                if time.perf_counter() >= deadline or (job.stop_at_broken and outcome.errors):
                    break
        return self

    def runs(self) -> list[Runs]:
        if not self.finished:
            return []
        rows = np.concatenate([piece.rows for piece, _ in self.finished])
        outcomes = [outcome for _, outcome in self.finished]
        joined = Outcome.join(outcomes)
        columns = as_arrays({name: getattr(joined, name) for name in COLUMNS})
        if joined.repeats:
            columns["repeats"] = _repeats(outcomes)
        errors = {int(rows[e.row]): (e.exception, e.traceback) for e in joined.errors[:1]}
        return [Runs(rows, columns, errors)]


def _repeats(outcomes: Sequence[Outcome]) -> np.ndarray:
    """Put each call's repeats down to its first broken run: they lapse if that is mended."""
    parts = [np.zeros(len(outcome.outputs), np.int64) for outcome in outcomes]
    for part, outcome in zip(parts, outcomes, strict=True):
        part[outcome.errors[0].row if outcome.errors else 0] = outcome.repeats
    return np.concatenate(parts)


def piece_with(simulator: Simulator, plan: Plan, row: int) -> Piece:
    """The call that makes the run at ``row`` of a round, unless rows are run alone."""
    spans = simulator.pieces(len(plan), gradients=plan.wants_gradients)
    span = next(span for span in spans if row in span)
    return Piece(span.start, plan.points[span.start : span.stop].numpy(force=True))


def without_outputs(simulator: Simulator, space: Space, piece: Piece) -> Runs:
    """The runs' inputs in their own units, with NaN for outputs. No run is spent."""
    columns = {"values": piece.points, "outputs": np.full(len(piece.points), np.nan)}
    if space == "normal":
        values, log_ratios = simulator.to_natural(torch.from_numpy(piece.points).clone())
        weighted = simulator.layout.weighted
        columns |= as_arrays({"values": values, "log_ratios": log_ratios if weighted else None})
    return Runs(piece.rows, columns)


def work(task: Task) -> Reply:
    """What an executor calls."""
    keep_dask_apart()
    simulator, forked = local_models.get(task.token), os.getpid() != _home_process
    if simulator is not None and not forked:
        return _run_task(simulator, task)
    if forked and task.numerics.threads > 1:
        return _fresh_thread(os.getpid()).submit(_work_away, simulator, task).result()
    return _work_away(simulator, task)


@functools.cache
def _fresh_thread(_process: int) -> ThreadPoolExecutor:
    """After a fork, OpenMP waits forever for the old thread's team. A new thread gets its own."""
    return ThreadPoolExecutor(1)


def receive(token: str, model: Simulator | bytes) -> None:
    """Keep a model in this worker, in place of the oldest."""
    _received_models.pop(token, None)
    for oldest in list(_received_models)[: 1 - KEPT_MODELS]:
        _received_models.pop(oldest, None)
        _tasks_done.pop(oldest, None)
    _received_models[token] = model


def _work_away(simulator: Simulator | None, task: Task) -> Reply:
    with task.numerics.applied():
        with isolated():  # Of a worker's threads, the first loads the model for all.
            model = simulator or _received_models.get(task.token) or task.model
            if isinstance(model, bytes):
                try:
                    receive(task.token, model := unpickled(model))
                except Exception as error:
                    _received_models.pop(task.token, None)
                    text = f"{type(error).__name__}: {error}"
                    return Reply([], load_error=text, worker=_dask_address())
        if model is None:
            return Reply([], worker=_dask_address())
        reply = _run_task(model, task)
        _tasks_done[task.token] += 1
        if _tasks_done[task.token].bit_count() > 1:  # Look ever more rarely.
            return reply
        return replace(reply, unseeded=len(model.reach().generators) > model.layout.generators)


def _dask_address() -> str:
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker().address
    return ""


def _run_task(simulator: Simulator, task: Task) -> Reply:
    started = time.perf_counter()
    bundle = Bundle().run(simulator, task.job, task.pieces, 2 * TASK_SECONDS)
    return Reply(bundle.runs(), len(bundle.finished), time.perf_counter() - started)


def start_local_worker(parent: int) -> None:
    """Have this worker end if the study's process is killed, so that it cannot run on unseen."""
    gc.freeze()  # loky collects garbage between tasks, and need not walk through all of torch.
    # It would also take a large model for a leak, and start a new worker after every run.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = math.inf

    def watch() -> None:
        with suppress(psutil.Error):  # On Windows, getppid() still names a parent that has ended.
            study = psutil.Process(parent)
            while study.is_running() and study.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os.kill(os.getpid(), signal.SIGINT)  # Lets the model end the programs that it started.
        time.sleep(1.0)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
