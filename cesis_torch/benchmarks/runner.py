"""Run the studies that a store lacks, on several cores with one thread each."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from dataclasses import replace
from itertools import islice
from typing import Any

import loky
import torch
from tqdm import tqdm

from cesis_torch.benchmarks.methods import run_study
from cesis_torch.benchmarks.store import Job, Outcome, Store

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
WARM_UP_RUNS = 1000


def run_jobs(jobs: Sequence[Job], store: Store, workers: int, *, isolated: bool = False) -> None:
    """Store each outcome as it arrives. ``isolated`` gives each study a new process, in turn."""
    finished = _in_fresh_processes(jobs) if isolated else _in_pool(jobs, workers)
    # Off a terminal, the bar is a log: keep it short.
    interval = 0.1 if sys.stderr.isatty() else 30.0
    for job, outcome in tqdm(
        finished, total=len(jobs), unit="study", mininterval=interval, disable=not jobs
    ):
        store.add(job, outcome)


def _pool(workers: int) -> Any:
    return loky.ProcessPoolExecutor(
        workers, env=ONE_THREAD, initializer=torch.set_num_threads, initargs=(1,)
    )


def _in_pool(jobs: Sequence[Job], workers: int) -> Iterator[tuple[Job, Outcome]]:
    if not jobs:
        return
    pool, waiting = _pool(min(workers, len(jobs))), iter(jobs)
    running: dict[Any, Job] = {}
    try:
        while True:
            for job in islice(waiting, 2 * workers - len(running)):
                running[pool.submit(run_study, job)] = job
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        pool.shutdown(kill_workers=bool(running))


def _in_fresh_processes(jobs: Sequence[Job]) -> Iterator[tuple[Job, Outcome]]:
    for job in jobs:
        with _pool(1) as pool:
            yield job, pool.submit(_measure, job).result()


def _measure(job: Job) -> Outcome:
    # A small study first pays for the imports, which are no part of a study's time.
    run_study(Job(job.cell._replace(budget=WARM_UP_RUNS), job.seed))
    outcome = run_study(job)
    if sys.platform == "win32":
        return outcome
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return replace(outcome, peak_bytes=unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
