"""The library's own time and memory, on a model that costs next to nothing."""

from __future__ import annotations

import math
from collections.abc import Iterator

from cesis_torch.benchmarks.store import Cell
from cesis_torch.benchmarks.summary import Results, ratio, show, table

PROBLEMS = ("cannamela-1e-2", "ackley-d4-sd1")
BUDGETS = (13_000, 130_000, 13_000_000)
METHODS = ("adaptive", "crude")


def cells() -> list[Cell]:
    return [Cell(p, method, budget) for p in PROBLEMS for budget in BUDGETS for method in METHODS]


def report(results: Results) -> Iterator[str]:
    yield (
        "Median CPU seconds of a whole study on one thread, the vectorized model's included, and "
        "the peak memory of its process, torch's included."
    )
    rows = []
    for name in PROBLEMS:
        for budget in BUDGETS:
            ours, crude = (Cell(name, method, budget) for method in METHODS)
            if results.outcomes(ours) or results.outcomes(crude):
                times = _seconds(results, ours), _seconds(results, crude)
                memory = _gigabytes(results, ours), _gigabytes(results, crude)
                rows.append([name, f"{budget:,}", *map(show, (*times, ratio(*times), *memory))])
    header = ["Adaptive, s", "Crude, s", "Ratio", "Adaptive, GB", "Crude, GB"]
    yield table(["Problem", "Runs", *header], rows)


def _seconds(results: Results, cell: Cell) -> float:
    found = results.summary(cell)
    return found.seconds if found else math.nan


def _gigabytes(results: Results, cell: Cell) -> float:
    peaks = [outcome.peak_bytes for outcome in results.outcomes(cell) if outcome.peak_bytes]
    return max(peaks, default=math.nan) / 1e9
