"""How busy a study keeps its workers, with a simulator that only sleeps."""

from __future__ import annotations

import argparse
import os
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pyro
import pyro.distributions as dist
from torch import Tensor

from cesis_torch import estimate

TARGET = 0.85


@dataclass(frozen=True)
class Usage:
    """Times in seconds.

    Attributes:
        start_up: From the call until the last worker began its first run.
        busy: The share of the workers' time spent in the simulator, over the whole call.
        busy_once_started: The same from the end of ``start_up``.
    """

    total: float
    start_up: float
    busy: float
    busy_once_started: float


def usage(
    spans: Sequence[tuple[int, float, float]], start: float, end: float, workers: int
) -> Usage:
    """Summarize the ``(worker, began, ended)`` of each run in a call from ``start`` to ``end``.

    >>> usage([(1, 1.0, 4.0), (2, 2.0, 3.0)], start=0.0, end=4.0, workers=2)
    Usage(total=4.0, start_up=2.0, busy=0.5, busy_once_started=0.75)
    """
    first_runs = {worker: began for worker, began, _ in sorted(spans, reverse=True)}
    started = max(first_runs.values())

    def busy(since: float) -> float:
        worked = sum(max(ended - max(began, since), 0.0) for _, began, ended in spans)
        return worked / (workers * (end - since))

    return Usage(end - start, started - start, busy(start), busy(started))


def _sleeper(seconds: float, folder: Path) -> Tensor:
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    began = time.time()
    time.sleep(seconds)
    with open(folder / f"{os.getpid()}.log", "a") as log:
        print(began, time.time(), file=log)
    return pyro.sample("y", dist.Normal(x**2, 1.0))


def measure(workers: int, runs: int, seconds: float, *, checkpoint: bool) -> Usage:
    with tempfile.TemporaryDirectory() as name:
        folder, start = Path(name), time.time()
        estimate(
            _sleeper,
            12.0,
            inputs=["x"],
            args=(seconds, folder),
            budget=runs,
            seed=0,
            executor=workers,
            checkpoint=folder / "study.db" if checkpoint else None,
        )
        end = time.time()
        spans = [
            (int(log.stem), float(began), float(ended))
            for log in folder.glob("*.log")
            if int(log.stem) != os.getpid()  # The probe ran here, not on a worker.
            for began, ended in map(str.split, log.read_text().splitlines())
        ]
    return usage(spans, start, end, workers)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "python -m cesis_torch.benchmarks workers", description=__doc__
    )
    parser.add_argument("--workers", type=int, default=16)
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--seconds", type=float, default=0.2, help="the time of one run")
    parser.add_argument("--checkpoint", action="store_true", help="store each run as it finishes")
    options = parser.parse_args(argv)
    if options.workers < 1 or options.runs < 2 or not options.seconds > 0:
        parser.error("--workers, --runs and --seconds must be positive, with at least 2 runs")
    found = measure(options.workers, options.runs, options.seconds, checkpoint=options.checkpoint)
    print(
        f"{options.workers} workers on {os.cpu_count()} cores, {options.runs:,} runs of "
        f"{options.seconds:g} s: {found.total:.1f} s, of which {found.start_up:.1f} s start-up\n"
        f"busy once started: {found.busy_once_started:.1%} (target {TARGET:.0%})\n"
        f"busy over the whole call: {found.busy:.1%}"
    )
    return 0
