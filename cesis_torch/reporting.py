"""What goes into the report of a result: the answer, warnings, plots, settings and versions."""

from __future__ import annotations

import importlib.util
import io
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from cesis_torch import plots
from cesis_torch.answers import display, page, report
from cesis_torch.answers.face import ResultLike
from cesis_torch.answers.failures import Drivers
from cesis_torch.answers.laws import input_laws
from cesis_torch.answers.tables import only_learn
from cesis_torch.model.simulator import Simulator

SHOWN_ROWS = 12  # Of a table with a row an input. A colleague reads the first few.
FIGURE_INCHES, DOTS_AN_INCH = (5.2, 3.6), 150  # Sharp at half the page's width.


def write_report(
    result: ResultLike, summary: report.Summary, simulator: Simulator | None, path: Path
) -> None:
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(15)
        if start == b"SQLite format 3":
            raise ValueError(f"{path} holds a study. Give the report a path of its own.")
        # Any other file may be a sheet with outputs that are nowhere else.
        if start not in (b"", b"<!DOCTYPE html>") and path.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"{path} is no HTML page. Give the report a path of its own.")
    summary = {**summary, "quantity": plots.quantity(result)}
    sections = _sections(result, summary, simulator)
    text = page.page(report.headline(summary), sections, alarm=not result.reliable)
    path.write_text(text, encoding="utf-8", errors="replace")


def _sections(
    result: ResultLike, summary: report.Summary, simulator: Simulator | None
) -> Iterator[str]:
    drivers = Drivers()
    for label, text in report.warnings(summary):
        yield page.paragraph(f"{label}: {text}", label.split()[0])
    facts = (row for row in report.rows(summary) if row[0] != "inputs")
    yield page.section("Answer", page.facts([*facts, *_measures(result)]))
    yield page.section("Model", *_model(result, simulator))
    if len(result.record.event.names) > 1:
        yield page.section("Failure modes", _modes(result))
    with suppress(ValueError):  # No failure counts, as a warning says.
        drivers = result.drivers()
    yield page.section("Plots", _plots(result, [driver.name for driver in drivers[:2]]))
    if drivers:
        header = "name", "influence", "error", "beyond chance", "median", "median given failure"
        fields = "name", "influence", "std_error", "clear", "median", "failure_median"
        rows = display.picked(drivers[:SHOWN_ROWS], *fields)
        scale = "Influence is 0 if failure does not depend on a value, and 1 if it alone decides."
        yield page.section(
            "What drives failure",
            page.paragraph(scale + _basis(*drivers)),
            display.table(header, rows),
            _sobol(drivers),
        )
        yield page.section("Failure regions", _or_reason(_regions, result))
        yield page.section("Design point", _or_reason(_design_point, result))
    yield page.section("Rounds", _rounds(result))
    settings = {**result.record.settings, "recipe": summary["recipe"]}.items()
    given = ((k, v) for k, v in settings if v is not None and k != "method_settings")
    yield page.section("Settings", page.facts(given))
    yield page.section("Versions that wrote this page", page.facts(page.versions()))


def _model(result: ResultLike, simulator: Simulator | None) -> Iterator[str]:
    record = result.record
    function = getattr(simulator and simulator.model, "func", simulator and simulator.model)
    name = getattr(function, "__name__", "")
    returned = f"Y, which {name if name.isidentifier() else 'the model'} returns"
    outputs = (plots.output_name(result, j, returned) for j in range(len(record.event.names)))
    yield page.paragraph(f"Output: {display.listed(list(outputs))}.")
    try:
        yield display.table(("input", "distribution"), list(input_laws(record, simulator).items()))
    except ValueError as reason:
        names = display.listed(list(record.layout.by_name)) or "none, only noise"
        yield page.paragraph(f"Inputs: {names}. {reason if simulator is None else ''}")


def _rounds(result: ResultLike) -> str:
    """Until a round counts, the only estimate is the surrogate's."""
    learning, rows = only_learn(result.history), []
    for row in result.history:
        figures = row["probability"], row["std_error"] if result.reliable else display.UNKNOWN
        if row["round"] < learning or not row["probability"]:
            guess = row["surrogate_probability"]
            figures = (
                (math.nan, "") if guess is None else (float(f"{guess:.2g}"), "surrogate, unchecked")
            )
        rows.append(
            [row["round"], row["runs"], row["broken"], row["share"], row["level"], *figures]
        )
    header = "round", "runs", "broken", "pooling weight", "aimed at", "estimate so far", "error"
    return display.table(header, rows)


def _basis(*answers: Any) -> str:
    emulated = any(answer.rests_on == "surrogate" for answer in answers)
    return " These figures come from a surrogate of the model, checked by the runs." * emulated


def _sobol(drivers: Drivers) -> str:
    if not drivers.sobol:
        return ""
    indices = sorted(drivers.sobol, key=lambda index: -index.total)[:SHOWN_ROWS]
    fields = "name", "first_order", "first_order_std_error", "total", "total_std_error"
    text = (
        "Sobol indices: the share of failure's variance that is due to an input alone, and in all."
    )
    header = "input", "first order", "error", "total", "error"
    return page.paragraph(text) + display.table(header, display.picked(indices, *fields))


def _measures(result: ResultLike) -> Iterator[tuple[str, str]]:
    if result.record.settings.get("expectation"):
        return
    index = result.reliability_index
    if math.isinf(index):
        bound = f"below {index.high:.3g}" if index < 0 else f"above {index.low:.3g}"
        yield "reliability index", bound
        return
    yield "reliability index", report.with_error(index, index.std_error, result.reliable)
    with suppress(ValueError):  # Some failures have no output, or there are several.
        mean = result.expected_shortfall()
        shown = report.with_error(mean.value, mean.std_error, mean.supported)
        yield "mean output given failure", shown


def _or_reason(part: Callable[[ResultLike], str], result: ResultLike) -> str:
    try:
        return part(result)
    except ValueError as reason:
        return page.paragraph(str(reason))


def _modes(result: ResultLike) -> str:
    modes = sorted(result.modes(), key=lambda mode: -mode.share)[:SHOWN_ROWS]
    header = "output", "threshold", "probability", "error", "supported", "share of failures"
    fields = "name", "threshold", "probability", "std_error", "supported", "share"
    return page.paragraph(_basis(*modes)) + display.table(header, display.picked(modes, *fields))


def _regions(result: ResultLike) -> str:
    spots = (replace(spot, std_error=round(spot.std_error, 4)) for spot in result.hot_spots())
    rows = display.picked(spots, "share", "std_error", "mean")
    return display.table(("share", "error", "mean inputs"), rows)


def _design_point(result: ResultLike) -> str:
    point = result.design_point()
    text = f"The likeliest failure, at a distance of {point.distance:.3g} in standard normal space."
    doubt = "" if point.supported else " The runs give only a rough guess of it."
    rows = [row.values() for row in point.rows()]
    header = "input", "value", "error", "importance factor"
    return page.paragraph(text + doubt + _basis(point)) + display.table(header, rows[:SHOWN_ROWS])


def _plots(result: ResultLike, leading: list[str]) -> str:
    if importlib.util.find_spec("matplotlib") is None:
        return page.paragraph('Plots need matplotlib: pip install "cesis_torch[plot]".')
    from matplotlib.figure import Figure  # Not pyplot, which would keep the figures and show them.

    drawings: list[tuple[str, Callable[..., Any], list[str]]] = [
        ("The estimate after each round.", plots.convergence, []),
        ("The chance of passing other levels.", plots.exceedance, []),
        ("The runs. A failure's area shows its weight, if it has one.", plots.failures, leading),
        ("Each failure's share of the estimate. Flat is good.", plots.weights, []),
    ]
    if only_learn(result.history):
        drawings.pop()  # A surrogate's strata have uneven weights by design.
    pictures, missing = [], ""
    for caption, draw, names in drawings:
        figure, buffer = Figure(FIGURE_INCHES, DOTS_AN_INCH, layout="constrained"), io.BytesIO()
        try:
            draw(result, *names, ax=figure.subplots())
            figure.savefig(buffer, format="png", metadata={"Software": None})
        except ValueError as reason:
            missing += page.paragraph(f"The plot of {draw.__name__} cannot be drawn: {reason}")
        else:
            pictures.append((caption, buffer.getvalue()))
    return page.figures(pictures) + missing
