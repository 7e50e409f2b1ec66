"""Problems with many inputs: error with and without gradients, and the runs needed for 10%."""

from __future__ import annotations

from collections.abc import Iterator

from cesis_torch import problems
from cesis_torch.benchmarks.accuracy import HONESTY, honesty, totals
from cesis_torch.benchmarks.store import Cell
from cesis_torch.benchmarks.summary import MISSING, Results, Summary, ratio, show, table
from cesis_torch.problems.problem import BUDGET

OURS = ("adaptive", "adaptive-gradients")
SUBSET = "ot-subset:0.1"
SMALLER_BUDGETS = (1500, 4000)
WANTED_ERROR = 0.1


def _names() -> list[str]:
    return [problem.name for suite in ("many", "mnist") for problem in problems.suite(suite)]


def cells() -> list[Cell]:
    return [Cell(name, method, BUDGET) for name in _names() for method in (*OURS, SUBSET)]


def ladder_cells() -> list[Cell]:
    smaller = [Cell(n, m, budget) for budget in SMALLER_BUDGETS for n in _names() for m in OURS]
    return [*cells(), *smaller]


def report(results: Results) -> Iterator[str]:
    yield "Errors are root-mean-square distances from the reference, at about 13,000 runs."
    for method in (*OURS, SUBSET):
        summaries = results.summaries(cell for cell in cells() if cell.method == method)
        rows = [
            [
                *(found.problem.name, f"{found.problem.probability:.3g}", found.studies),
                show(found.problem.limit() / found.problem.probability or float("nan"), ".1%"),
                *(f"{found.relative_error:.1%}", *honesty(found)),
            ]
            for found in summaries
        ]
        yield f"### Method: {method}"
        yield table(["Problem", "P", "Studies", "Limit", "Error", *HONESTY], rows)
        if summaries:
            yield totals(summaries)


def _scaled_runs(found: Summary) -> float:
    return found.runs * (found.relative_error / WANTED_ERROR) ** 2


def runs_needed(results: Results, name: str, method: str) -> tuple[float, bool] | None:
    """The least budget from which every measured error is small enough, and True.

    If even the largest misses, its runs scaled by the square-root law, and False. That law is
    never used downwards: a method that learns needs its runs to learn from.
    """
    budgets = sorted((*SMALLER_BUDGETS, BUDGET), reverse=True)
    needed = None
    for found in results.summaries(Cell(name, method, budget) for budget in budgets):
        if found.relative_error > WANTED_ERROR:
            return needed or (_scaled_runs(found), False)
        needed = found.runs, True
    return needed


def ladder_report(results: Results) -> Iterator[str]:
    budgets = ", ".join(f"{budget:,}" for budget in (*SMALLER_BUDGETS, BUDGET))
    yield (
        f"Runs for an error of {WANTED_ERROR:.0%}. Ours are the least of {budgets} that reached "
        "it; ~ marks a figure scaled from 13,000 runs by the square-root law."
    )
    rows = []
    for name in _names():
        subset = results.summary(Cell(name, SUBSET, BUDGET))
        theirs = _scaled_runs(subset) if subset else float("nan")
        row = [name, f"~{theirs:,.0f}" if subset else MISSING]
        for method in OURS:
            runs, measured = runs_needed(results, name, method) or (float("nan"), True)
            row += [
                ("" if measured else "~") + show(runs, ",.0f"),
                show(ratio(theirs, runs), ".1f"),
            ]
        if set(row[1:]) != {MISSING}:
            rows.append(row)
    header = ["Subset sampling", "Adaptive", "Times fewer", "With gradients", "Times fewer"]
    yield table(["Problem", *header], rows)
