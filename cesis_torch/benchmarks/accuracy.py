"""The default method's error, error bars and warnings, suite by suite."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from cesis_torch import problems
from cesis_torch.benchmarks import comparison
from cesis_torch.benchmarks.store import Cell
from cesis_torch.benchmarks.summary import Results, Summary, geometric_mean, ratio, show, table
from cesis_torch.problems.problem import BUDGET

SUITES = ("paper", "noise", "structural", "forms")
TARGET_COV = 0.1
TARGET_BUDGET = 30_000
HONESTY = ("Coverage", "Stated / true", "Alarms", "Gross misses", "CPU s")


def default_cells(suite: str) -> list[Cell]:
    return [Cell(problem.name, "adaptive", BUDGET) for problem in problems.suite(suite)]


def cells() -> list[Cell]:
    return [cell for suite in SUITES for cell in default_cells(suite)]


def target_cells() -> list[Cell]:
    return [
        Cell(problem.name, f"adaptive-target:{TARGET_COV}", TARGET_BUDGET)
        for suite in ("paper", "noise", "structural")
        for problem in problems.suite(suite)
    ]


def honesty(found: Summary) -> list[object]:
    """The columns of :data:`HONESTY`."""
    stated = show(ratio(found.stated_error, found.error))
    shares = f"{found.coverage:.0%}", f"{found.alarms:.0%}"
    return [shares[0], stated, shares[1], found.gross_misses, f"{found.seconds:.2f}"]


def over_limit(found: Summary) -> float:
    return ratio(found.error, found.problem.limit())


def report(results: Results) -> Iterator[str]:
    def gain(found: Summary) -> float:
        return ratio(comparison.best_error(results, found.problem.name), found.relative_error)

    yield "Errors are root-mean-square distances from the reference, at 13,000 runs."
    for suite in SUITES:
        found = results.summaries(default_cells(suite))
        yield f"### Suite: {suite}"
        if suite == "structural":
            yield from _suite(found, "Best peer's / ours", gain)
        else:
            yield from _suite(found, "Error / limit", over_limit)
    yield "### All suites"
    yield totals(results.summaries(cells()))


def _suite(
    summaries: Sequence[Summary], title: str, score: Callable[[Summary], float]
) -> Iterator[str]:
    rows = [
        [
            *(found.problem.name, f"{found.problem.probability:.3g}", found.studies),
            *(show(found.relative_error, ".2%"), show(score(found)), *honesty(found)),
        ]
        for found in summaries
    ]
    yield table(["Problem", "P", "Studies", "Error", title, *HONESTY], rows)
    scores = [value for found in summaries if not np.isnan(value := score(found))]
    if len(scores) > 1:
        span = f"from {min(scores):.2f} to {max(scores):.2f}"
        yield f"{title}: **{geometric_mean(scores):.2f}** in geometric mean, {span}."
    if summaries:
        yield totals(summaries)


def totals(summaries: Sequence[Summary]) -> str:
    """Coverage and alarms over all studies. An alarm about an impossible event is not false."""
    possible = [found for found in summaries if found.problem.probability > 0]
    if not possible:
        return "No studies yet."
    counts = [found.studies for found in possible]
    coverage = np.average([found.coverage for found in possible], weights=counts)
    alarms = np.average([found.alarms for found in possible], weights=counts)
    worst = min(possible, key=lambda found: found.coverage)
    return (
        f"Over {sum(counts):,} studies, {coverage:.1%} of intervals hold the truth (least: "
        f"{worst.coverage:.0%}, on {worst.problem.name}), {alarms:.1%} are marked unreliable, and "
        f"{sum(found.gross_misses for found in possible)} are gross misses."
    )


def target_report(results: Results) -> Iterator[str]:
    yield f"With `target_cov={TARGET_COV}` and a budget of {TARGET_BUDGET:,} runs."
    summaries = results.summaries(target_cells())
    rows = [
        [
            *(found.problem.name, found.studies, f"{found.runs:,.0f}"),
            f"{found.mean / found.problem.probability - 1:+.1%}",
            *(f"{found.relative_error:.1%}", *honesty(found)),
        ]
        for found in summaries
    ]
    yield table(["Problem", "Studies", "Mean runs", "Mean off by", "Error", *HONESTY], rows)
    if summaries:
        yield totals(summaries)
