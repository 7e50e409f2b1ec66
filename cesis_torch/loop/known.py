"""Runs that the user already has, as a round that teaches the method and has no weight."""

from __future__ import annotations

import difflib
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from cesis_torch.estimation.records import Event, Note, Plan, Round
from cesis_torch.loop.cells import decimal_marks, readings
from cesis_torch.loop.sheets import says_broken
from cesis_torch.model import inverse
from cesis_torch.model.calls.layout import Layout
from cesis_torch.model.simulator import Simulator
from cesis_torch.storage.record import StudyRecord

MOST_RUNS = 100_000  # Far more than any surrogate here learns from.


class Known(Protocol):
    """What a study knows before its first run."""

    def as_round(self, simulator: Simulator, device: torch.device) -> tuple[Round, list[Note]]: ...
    def matches(self, stored: Round | None, simulator: Simulator) -> bool: ...


class KnownRuns:
    """A table of inputs and outputs by column name. All that needs no model is checked at once."""

    def __init__(self, table: Any, event: Event) -> None:
        self._guess: Tensor | None = None
        self._is_typed = not isinstance(table, StudyRecord)
        if isinstance(table, StudyRecord):
            table, self._guess = _columns_of(table)
        elif isinstance(table, np.ndarray) and table.dtype.names:
            table = {name: table[name] for name in table.dtype.names}
        if not hasattr(table, "keys"):
            raise TypeError(
                "known_runs must be a Result, a dict of columns or a DataFrame; "
                f"got {type(table).__name__}."
            )
        self._table = {str(name): table[name] for name in table}
        self._rows: int | None = None
        self.outputs = torch.cat([self._column("output", name) for name in event.names], 1)
        if event.on_error == "raise" and (broken := self.outputs.isnan().any(1)).any():
            raise ValueError(
                f"Row {int(broken.nonzero()[0])} of known_runs has no output. Leave it out, or "
                "count broken runs with on_error='failure' or on_error='safe'."
            )

    def values(self, layout: Layout) -> Tensor:
        """A site may have one column of arrays, or a column for each of its entries."""
        columns = []
        for site in layout.sites:
            if {site.name, f"input:{site.name}"} & self._table.keys():
                columns.append(self._column("input", site.name, site.width))
            else:
                columns += [self._column("input", name) for name in layout.value_names[site.values]]
        return torch.cat(columns, 1)

    def matches(self, stored: Round | None, simulator: Simulator) -> bool:
        """Whether a study that began with these runs would have stored those."""
        if stored is None:
            return False
        values = self.values(simulator.layout)
        given = torch.cat([values, self.outputs], 1)
        if len(given) > len(stored):
            given = given[~inverse.place(simulator, values, self._guess).missed.any(1).cpu()]
        kept = torch.cat([stored.values, stored.runs.outputs], 1).cpu()
        return kept.shape == given.shape and torch.allclose(kept, given, 0, 0, equal_nan=True)

    def as_round(self, simulator: Simulator, device: torch.device) -> tuple[Round, list[Note]]:
        """Without the rows that this study's inputs cannot give, and with a note on those."""
        layout = simulator.layout
        if layout.stepwise or any(site.dimension != site.width for site in layout.sites):
            raise ValueError(
                "known_runs needs one normal coordinate for each input value, which categories, "
                "episodes with a state, mixtures and simplices lack. Leave it out for this study."
            )
        values = self.values(layout)
        # A study's own run may have broken before it reached an input.
        for row, column in (~values.isfinite() & self._is_typed).nonzero()[:1].tolist():
            raise ValueError(
                f"{_cell(values, row, column, layout)}, which is outside the support of any "
                "input. Fill it in, or leave the row out."
            )
        points, runs, missed = inverse.place(simulator, values, self._guess)
        for column in inverse.decided_by_noise(simulator, points).nonzero()[:1, 0].tolist():
            raise ValueError(
                f"known_runs cannot be placed: {layout.value_names[column]} depends on noise that "
                "is drawn before it. Make that noise an input too, or leave known_runs out."
            )
        notes, kept = _left_out(values, missed, layout), ~missed.any(1).to(device)
        runs = replace(runs, values=values, outputs=self.outputs).to(device)
        return Round(Plan.for_teaching(points.to(device)[kept]), 0, runs[kept]), notes

    def _column(self, kind: str, name: str, width: int = 1) -> Tensor:
        key = next((k for k in (f"{kind}:{name}", name) if k in self._table), None)
        if key is None:
            nearest = difflib.get_close_matches(name, self._table, n=6, cutoff=0)
            raise ValueError(
                f"known_runs has no column {name!r} for that {kind}; the nearest are {nearest}. "
                "Name the columns as `Result.table()` does."
            )
        array = _numbers(self._table[key], key, width, is_output=kind == "output")
        self._rows = len(array) if self._rows is None else self._rows
        if len(array) != self._rows or array.size != self._rows * width:
            raise ValueError(
                f"The column {key!r} of known_runs has the shape {array.shape}, and must have "
                f"{self._rows:,} rows of {width}."
            )
        if not 1 <= len(array) <= MOST_RUNS:
            raise ValueError(
                f"known_runs must have from 1 to {MOST_RUNS:,} rows, not {len(array):,}."
            )
        return torch.from_numpy(array.reshape(self._rows, width).copy())


def _columns_of(record: StudyRecord) -> tuple[Mapping[str, Tensor], Tensor | None]:
    """An earlier study's runs, its own known ones included, and their points if they are normal."""
    rounds = [r for r in (record.known, *record.rounds) if r is not None]
    values = torch.cat([r.values for r in rounds]).unbind(1)
    table = {f"input:{name}": x for name, x in zip(record.layout.value_names, values, strict=True)}
    for name, part in zip(record.event.names, record.event.parts, strict=True):
        table[f"output:{name}"] = torch.cat([part.output(r) for r in rounds])
    normal = all(r.plan.space == "normal" for r in rounds)
    return table, torch.cat([r.plan.points for r in rounds]).cpu() if normal else None


def _left_out(values: Tensor, missed: Tensor, layout: Layout) -> list[Note]:
    """Runs of other distributions may lie out of reach. Nearly all do if the units are wrong."""
    if not (count := int(missed.any(1).sum())):
        return []
    row, column = missed.nonzero()[0].tolist()
    cause = (
        f"{_cell(values, row, column, layout)}, which is outside the support of that input, or "
        f"over {inverse.REACH:g} standard deviations out in normal space. {count:,} of the "
        f"{len(values):,} rows are like this"
    )
    if len(values) - count <= layout.dimension:  # Not even a plane can be fitted to the rest.
        raise ValueError(f"{cause}. Check the units, or leave known_runs out.")
    message = f"{cause}, and were left out. If that is a surprise, check their units."
    return [Note("known-runs-left-out", message, serious=False)]


def _cell(values: Tensor, row: int, column: int, layout: Layout) -> str:
    name = layout.value_names[column]
    return f"Row {row} of known_runs has {name} = {float(values[row, column]):g}"


def _numbers(column: Any, key: str, width: int, *, is_output: bool) -> np.ndarray:
    """A column in float64, with NaN for what is missing. Text is read as a sheet's is."""
    if isinstance(column, Tensor):
        column = (column if column.is_complex() else column.double()).numpy(force=True)
    with suppress(TypeError, ValueError, RuntimeError):
        if (array := np.asanyarray(column)).dtype.kind in "biuf":
            return np.atleast_1d(np.ma.filled(array.astype(np.float64), np.nan))
    cells = [column] if isinstance(column, str) or not np.iterable(column) else list(column)
    texts = [cell for cell in cells if isinstance(cell, str)]
    marks = decimal_marks(texts)
    rows = []
    for row, cell in enumerate(cells):
        try:
            rows.append(_entries(cell, marks=marks, is_output=is_output).reshape(width))
        except (TypeError, ValueError):
            each = "" if width == 1 else f", {width} in a row"
            remedy = ' Write "crashed" for a run that broke.' * is_output
            raise ValueError(
                f"Row {row} of known_runs has {cell!r:.80} in the column {key!r}, which must hold "
                f"numbers{each}, with no unit and no doubt about the decimal mark.{remedy} Mend "
                "the cell, or leave the row out."
            ) from None
    return np.array(rows).reshape(len(rows), width)


def _entries(cell: Any, *, marks: set[str], is_output: bool) -> np.ndarray:
    """The numbers in one cell. ``marks`` are the decimal marks that its column shows."""
    if isinstance(cell, str):
        if is_output and says_broken(cell):
            return np.array(math.nan)
        found = readings(cell)
        if len(set(found.values())) > 1 and len(marks) == 1:
            return np.array(float(found[min(marks)]))
        if len(set(found.values())) > 1 and not marks and "," not in cell:
            return np.array(float(found["."]))
        (number,) = set(found.values())
        return np.array(float(number))
    if cell is None or type(cell).__name__ == "NAType":  # pandas' missing value.
        return np.array(math.nan)
    array = cell.numpy(force=True) if isinstance(cell, Tensor) else np.asarray(cell)
    if array.dtype.kind in "cmM":
        raise TypeError
    return array.astype(np.float64)
