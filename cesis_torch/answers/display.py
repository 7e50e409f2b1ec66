"""Answers as HTML tables, for notebooks and for the report. Every name in them stays text."""

from __future__ import annotations

import dataclasses
import html
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

Row = TypeVar("Row")

MOST_ROWS, MOST_NUMBERS = 100, 6  # Of a table, and of one cell. The object itself has them all.


class Rows(list[Row]):
    """A list of dataclasses, which a notebook shows as a table."""

    def _repr_html_(self) -> str:
        fields = [field.name for field in dataclasses.fields(self[0])] if self else []  # type: ignore[arg-type]
        return table(fields, [[getattr(row, field) for field in fields] for row in self])


def table(header: Sequence[str], rows: Sequence[Iterable[Any]]) -> str:
    head = "".join(f"<th>{html.escape(name)}</th>" for name in header)
    body = "".join(f"<tr>{''.join(_cells(row))}</tr>" for row in rows[:MOST_ROWS])
    if len(rows) > MOST_ROWS:
        body += f'<tr><td colspan="{len(header)}">and {len(rows) - MOST_ROWS:,} more</td></tr>'
    # The classes stop notebooks from reading a site name with dollar signs as mathematics.
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><thead><tr>{head}</tr></thead>'
        f"<tbody>{body}</tbody></table>"
    )


def _cells(row: Iterable[Any]) -> Iterator[str]:
    return (f"<td>{html.escape(_text(value))}</td>" for value in row)


def _text(value: Any) -> str:
    if isinstance(value, Tensor | np.ndarray | np.generic):
        value = value.item() if math.prod(value.shape) == 1 else value.flatten().tolist()
    if isinstance(value, Mapping):
        return _listed([f"{name} = {_text(part)}" for name, part in value.items()])
    if isinstance(value, list):
        return f"[{_listed([_text(part) for part in value])}]"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.4g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _listed(parts: list[str]) -> str:
    return ", ".join(parts[:MOST_NUMBERS]) + (", ..." if len(parts) > MOST_NUMBERS else "")
