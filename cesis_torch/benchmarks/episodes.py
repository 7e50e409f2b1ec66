"""The default method on tokens, fault trees and episodes."""

from __future__ import annotations

from collections.abc import Iterator

from cesis_torch.benchmarks import accuracy
from cesis_torch.benchmarks.store import Cell
from cesis_torch.benchmarks.summary import Results, show, table
from cesis_torch.problems.problem import BUDGET

SUITES = ("tokens", "trees", "episodes")
WITH_GRADIENTS = Cell("scored-positions", "adaptive-gradients", BUDGET)


def cells() -> list[Cell]:
    return [WITH_GRADIENTS, *(cell for suite in SUITES for cell in accuracy.default_cells(suite))]


def report(results: Results) -> Iterator[str]:
    rows = [
        [
            cell.problem + ", with gradients" * (cell == WITH_GRADIENTS),
            *(f"{found.problem.probability:.2g}", found.studies),
            *(show(found.relative_error, ".1%"), *accuracy.honesty(found)),
        ]
        for cell in cells()
        for found in results.summaries([cell])
    ]
    yield table(["Problem", "P", "Studies", "Error", *accuracy.HONESTY], rows)
    yield accuracy.totals(results.summaries(cells()))
