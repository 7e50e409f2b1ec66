"""What a method may know of the inputs beyond their number."""

from __future__ import annotations

from typing import NamedTuple


class Category(NamedTuple):
    """A site that draws one category: its normal coordinate, its column of values, and the points
    on that coordinate at which one category gives way to the next."""

    coordinate: int
    column: int
    edges: tuple[float, ...]


class Plate(NamedTuple):
    """The coordinates of the sites that have so many entries along their first dimension."""

    size: int
    spans: tuple[slice, ...]
