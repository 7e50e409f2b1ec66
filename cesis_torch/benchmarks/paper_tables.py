"""Tables 1 to 4 of Cao and Choe (2019), with the default method and the limit beside them."""

from __future__ import annotations

import csv
import math
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from cesis_torch import problems
from cesis_torch.benchmarks.store import Cell
from cesis_torch.benchmarks.summary import (
    MISSING,
    Results,
    geometric_mean,
    ratio,
    show,
    table,
)
from cesis_torch.problems.problem import BUDGET

OPTIMAL_BUDGET = 10_000
"""Optimal SIS needs no pilot, and the paper does not give it the pilot's runs."""
TITLES = {
    1: "the size of the probability",
    2: "distinct inputs a run, m/n",
    3: "the input's distribution",
    4: "dimension and noise",
}
LABELS = {"classic": "CE-SIS", "metamodel": "Metamodel", "optimal": "Optimal SIS"}
UNIT = 1e-6
HEADER = (
    *("Problem", "Method", "Studies", "Mean", "S.E.", "Robust", "CMC ratio"),
    *("Paper's mean", "Paper's S.E.", "Paper's CMC"),
)


class Published(NamedTuple):
    table: int
    problem: str
    input_ratio: float
    method: str
    mean: float
    std_error: float
    cmc_percent: float

    @property
    def cell(self) -> Cell:
        budget = OPTIMAL_BUDGET if self.method == "optimal" else BUDGET
        return Cell(self.problem, f"{self.method}:{self.input_ratio:g}", budget)


def published() -> list[Published]:
    text = Path(__file__).with_name("published.csv").read_text(encoding="utf-8")
    return [
        Published(int(number), problem, float(input_ratio), method, *map(float, figures))
        for number, problem, input_ratio, method, *figures in csv.reader(text.splitlines()[1:])
    ]


def cells() -> list[Cell]:
    ours = [Cell(problem.name, "adaptive", BUDGET) for problem in problems.suite("paper")]
    return [*(entry.cell for entry in published()), *ours]


def report(results: Results) -> Iterator[str]:
    yield "Means and errors are in units of 1e-6. The limit is for 13,000 runs."
    yield "### All 16 problems"
    yield _overview(results)
    for number, entries in groupby(published(), lambda entry: entry.table):
        rows = [
            row
            for _, block in groupby(entries, lambda entry: (entry.problem, entry.input_ratio))
            for row in _block(results, list(block))
        ]
        yield f"### Table {number}: {TITLES[number]}"
        yield table(HEADER, rows)


def _in_units(value: float) -> str:
    scaled = value / UNIT
    return show(scaled, ".0f" if scaled >= 100 else ".1f" if scaled >= 10 else ".2f")


def _measured(results: Results, cell: Cell) -> list[object]:
    found = results.summary(cell)
    if found is None:
        return [0, *[MISSING] * 4]
    sizes = map(_in_units, (found.mean, found.spread, found.robust_spread))
    return [found.studies, *sizes, show(found.cmc_ratio, ".2%")]


def _block(results: Results, entries: list[Published]) -> Iterator[list[object]]:
    first = entries[0]
    if not any(cell.problem == first.problem for cell in results.cells):
        return
    problem = problems.get(first.problem)
    label = f"m/n = {first.input_ratio}" if first.table == 2 else problem.name
    probability, limit = problem.probability, problem.limit()
    best_ratio = f"{BUDGET * limit**2 / (probability * (1 - probability)):.2%}"
    exact = [MISSING, _in_units(probability), _in_units(limit), MISSING, best_ratio]
    yield [f"**{label}**", "Exact, and limit", *exact]
    for entry in entries:
        figures = f"{entry.mean / UNIT:.0f}", f"{entry.std_error / UNIT:.0f}"
        measured = _measured(results, entry.cell)
        yield ["", LABELS[entry.method], *measured, *figures, f"{entry.cmc_percent:.2f}%"]
    yield ["", "Adaptive", *_measured(results, Cell(problem.name, "adaptive", BUDGET))]


def _overview(results: Results) -> str:
    """Geometric means over the problems, at the paper's usual ratio of inputs to runs."""
    usual = {entry.cell: entry.std_error for entry in published() if entry.input_ratio == 0.3}
    methods = {
        label: {cell: error for cell, error in usual.items() if cell.method.startswith(name)}
        for name, label in LABELS.items()
    }
    methods["Adaptive"] = {cell: math.nan for cell in cells() if cell.method == "adaptive"}
    rows = []
    for label, errors in methods.items():
        ratios = [
            (
                found.error / found.problem.limit(),
                ratio(error, found.problem.limit()),
                found.spread / error,
                found.robust_spread / error,
            )
            for cell, error in errors.items()
            if (found := results.summary(cell))
        ]
        means = (show(geometric_mean(column)) for column in zip(*ratios, strict=True))
        rows.append([label, len(ratios), *means])
    header = ["RMS error / limit", "Paper's S.E. / limit", "S.E. / paper's", "Robust / paper's"]
    return table(["Method", "Problems", *header], rows)
