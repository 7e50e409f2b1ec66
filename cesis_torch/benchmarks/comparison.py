"""The default method beside OpenTURNS on the structural problems, for error and for time."""

from __future__ import annotations

import math
from collections.abc import Iterator

from cesis_torch import problems
from cesis_torch.benchmarks.store import Cell
from cesis_torch.benchmarks.summary import MISSING, Results, Summary, ratio, show, table
from cesis_torch.problems.problem import BUDGET

CONFIGURATIONS = ("ot-ce:0.25", "ot-ce:0.1", "ot-nais:0.25", "ot-nais:0.1", "ot-subset:0.1")
BEYOND_NAIS = ("RP54", "RP63")
"""A kernel density in 20 or 100 dimensions does not converge at this budget, and is slow."""
MOST_RAISED = 0.1

RECORDED_BEST = {
    **{"RP8": 0.025, "RP22": 0.017, "RP25": 0.047, "RP28": 0.059, "RP33": 0.018, "RP54": 0.028},
    **{"RP55": 0.007, "RP63": 0.037, "RP75": 0.022, "RP107": 0.039, "RP110": 0.247},
    "four_branch": 0.025,
}
"""The least relative error among up to eight configurations of OpenTURNS 1.27 and the TUM ERA
codes, at 13,000 runs and 20 to 40 seeds. It was measured apart from this benchmark."""


def cells() -> list[Cell]:
    return [
        Cell(problem.name, method, BUDGET)
        for problem in problems.suite("structural")
        for method in ("adaptive", *CONFIGURATIONS)
        if not (method.startswith("ot-nais") and problem.name in BEYOND_NAIS)
    ]


def _peers(results: Results, name: str) -> dict[str, Summary]:
    """The configurations that nearly always finished."""
    found = {method: results.summary(Cell(name, method, BUDGET)) for method in CONFIGURATIONS}
    return {m: s for m, s in found.items() if s and s.raised <= MOST_RAISED * s.studies}


def best_error(results: Results, name: str) -> float:
    """The least relative error of any peer, measured here or recorded."""
    measured = (found.relative_error for found in _peers(results, name).values())
    return min([RECORDED_BEST[name], *measured])


def break_even(ours: Summary, peer: Summary) -> float:
    """The seconds a simulator run from which we reach our error sooner than the peer does.

    The peer's error is taken to fall as one over the root of its runs, and its own time not to
    grow at all. Infinite if it needs no more runs than we do.
    """
    extra_runs = peer.runs * ratio(peer.error, ours.error) ** 2 - ours.runs
    return max(0.0, ours.seconds - peer.seconds) / extra_runs if extra_runs > 0 else math.inf


def report(results: Results) -> Iterator[str]:
    yield "Relative error (and CPU seconds) a study. The number in a name is the level's quantile."
    methods = ("adaptive", *CONFIGURATIONS)
    names = list(dict.fromkeys(cell.problem for cell in cells() if results.outcomes(cell)))
    rows = [
        [
            name,
            *(_entry(results, Cell(name, method, BUDGET)) for method in methods),
            f"{RECORDED_BEST[name]:.1%}",
            _winning_cost(results, name),
        ]
        for name in names
    ]
    yield table(["Problem", *methods, "Recorded best", "Sooner from, a run"], rows)
    header = ["Method", "Studies", "Raised", "Mean runs", "Coverage", "Gross misses"]
    yield table(header, [row for method in methods if (row := _totals(results, method))])


def _entry(results: Results, cell: Cell) -> str:
    found = results.summary(cell)
    if found is None:
        return "raised" if results.outcomes(cell) else MISSING
    raised = f", {found.raised} raised" if found.raised else ""
    return f"{found.relative_error:.2%} ({found.seconds:.2f}{raised})"


def _winning_cost(results: Results, name: str) -> str:
    ours, peers = results.summary(Cell(name, "adaptive", BUDGET)), _peers(results, name)
    if ours is None or not peers:
        return MISSING
    cost = max(break_even(ours, peer) for peer in peers.values())
    return "never" if math.isinf(cost) else f"{show(cost * 1e6, '.2f')} µs"


def _totals(results: Results, method: str) -> list[object]:
    chosen = [cell for cell in cells() if cell.method == method]
    summaries = results.summaries(chosen)
    if not summaries:
        return []
    studies = sum(found.studies for found in summaries)
    raised = sum(len(results.outcomes(cell)) for cell in chosen) - studies
    runs = sum(found.runs * found.studies for found in summaries) / studies
    coverage = sum(found.coverage * found.studies for found in summaries) / studies
    gross = sum(found.gross_misses for found in summaries)
    return [method, studies, raised, f"{runs:,.0f}", f"{coverage:.1%}", gross]
