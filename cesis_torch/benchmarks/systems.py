"""Several outputs, thin failure sets, and deep tails beside OpenTURNS' subset sampling."""

from __future__ import annotations

import math
from collections.abc import Iterator

from cesis_torch import problems
from cesis_torch.benchmarks import accuracy
from cesis_torch.benchmarks.store import Cell
from cesis_torch.benchmarks.summary import Results, show, table
from cesis_torch.problems.problem import BUDGET

DEEP_METHODS = {"adaptive": "Default", "splitting": "`Splitting()`", "ot-subset:0.1": "OpenTURNS"}
BESIDE_PEER = "worst-of-nine-rivals-784", "worst-of-cnn"  # With 3,072 inputs it runs out of memory.


def cells() -> list[Cell]:
    plain = [cell for s in ("systems", "networks", "thin") for cell in accuracy.default_cells(s)]
    return [*plain, *(c._replace(method="adaptive-gradients") for c in plain if "cnn" in c.problem)]


def report(results: Results) -> Iterator[str]:
    rows = [
        [
            cell.problem + ", with gradients" * (cell.method != "adaptive"),
            *(f"{found.problem.probability:.2g}", found.studies, show(found.relative_error, ".1%")),
            *(show(accuracy.over_limit(found)), *accuracy.honesty(found)),
        ]
        for cell in cells()
        for found in results.summaries([cell])
    ]
    yield table(["Problem", "P", "Studies", "Error", "Error / limit", *accuracy.HONESTY], rows)
    yield accuracy.totals(results.summaries(cells()))


def deep_cells() -> list[Cell]:
    cells = [
        Cell(p.name, method, BUDGET) for p in problems.suite("worst") for method in DEEP_METHODS
    ]
    return [c for c in cells if DEEP_METHODS[c.method] != "OpenTURNS" or c.problem in BESIDE_PEER]


def deep_report(results: Results) -> Iterator[str]:
    rows = [
        [
            *(
                cell.problem,
                DEEP_METHODS[cell.method],
                found.studies,
                show(_log_error(results, cell)),
            ),
            *(f"{found.coverage:.0%}", f"{found.alarms:.0%}", f"{found.runs:,.0f}"),
        ]
        for cell in deep_cells()
        for found in results.summaries([cell])
    ]
    yield table(["Problem", "Method", "Studies", "Log error", "Coverage", "Alarms", "Runs"], rows)


def _log_error(results: Results, cell: Cell) -> float:
    """The root-mean-square natural logarithm of the estimate over the truth."""
    truth = problems.get(cell.problem).probability
    ratios = [o.probability / truth for o in results.outcomes(cell) if not o.failure]
    return math.sqrt(sum(math.log(r) ** 2 if r else math.inf for r in ratios) / len(ratios))
