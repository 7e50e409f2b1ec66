"""A proposal that is applied inside a run: a mixture of exponential tilts of each site's own law.

Component ``k`` draws a category with ``q(a) = (1 - ε) p(a) exp(θ_a) / Z + ε / |support|``, and a
normal coordinate from ``N(θ, σ²)``. A run follows one component, and multiplies up the ratio
``q / p`` of every component as it goes. Its weight ``1 / sum_k α_k q_k / p`` is then exact whatever
sites it meets, and at most ``1 / α`` of a component with no tilt (Hesterberg's defensive mixture).

It is written in NumPy, whose operations on a few numbers cost a fifth of torch's.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

FEW_CATEGORIES = 16
"""Up to so many, a run reports the probability of every category. Beyond, of a window of them."""

_NUMBER = re.compile(r"\d+")


@lru_cache(maxsize=2**15)
def stem_of(name: str) -> str:
    """A site's name without its numbers, which the steps of a loop share."""
    return _NUMBER.sub("#", name)


class Kind(NamedTuple):
    """What the sites of one family have in common."""

    stem: str
    categories: int
    size: int


class Step(NamedTuple):
    """An input site as a run met it.

    Attributes:
        categories: Of each draw, or 0 for a site that is drawn through normal coordinates.
        size: The number of its draws or coordinates.
        shape: Of its value in one run, where a one-hot vector counts as its index.
    """

    name: str
    categories: int
    size: int
    shape: tuple[int, ...]
    dtype: str
    one_hot: bool

    @property
    def kind(self) -> Kind:
        return Kind(stem_of(self.name), self.categories, self.size)

    @classmethod
    def from_json(cls, stored: list[Any]) -> Step:
        return cls(*stored)._replace(shape=tuple(stored[3]))


class Network(NamedTuple):
    """One hidden layer, from a step's time and state to a further ``θ``."""

    centre: np.ndarray
    scale: np.ndarray
    inner: np.ndarray
    inner_bias: np.ndarray
    outer: np.ndarray
    outer_bias: np.ndarray

    def __call__(self, features: np.ndarray) -> np.ndarray:
        # fmin and fmax pass over NaN, so a state that is not yet set lies at one edge.
        standard = np.fmax(np.fmin((features - self.centre) / self.scale, 6.0), -6.0)
        return np.tanh(standard @ self.inner + self.inner_bias) @ self.outer + self.outer_bias


@dataclass(frozen=True, eq=False)
class Tilt:
    """The parameters of ``K`` components. A run's point is its component, a key, and its row.

    Attributes:
        shares: ``(K,)``, the mixture weights ``α``.
        flattening: ``(K,)``, the chance ``ε`` of drawing a category uniformly.
        spreads: ``(K,)``, the standard deviation ``σ`` of a normal coordinate.
        gains: ``(K,)``, by which the networks' outputs are multiplied.
        table_of: ``(K,)``, which row of the tables each component reads.
        steps: The sites met so far, in order.
        tables: For a family, ``θ`` of shape ``(rows, 1 + sites, size, categories or 1)``. The first
            site stands for any that is not yet known. Either middle dimension may be 1.
        horizon: After so many draws a run goes on untilted, so that a loop still ends.
        runs: Of the round, whose windows together must cover every category.
        window: The least number of a site's many categories that a run reports on.
    """

    shares: np.ndarray
    flattening: np.ndarray
    spreads: np.ndarray
    gains: np.ndarray
    table_of: np.ndarray
    steps: tuple[Step, ...] = ()
    tables: Mapping[Kind, np.ndarray] = field(default_factory=dict)
    networks: Mapping[Kind, Network] = field(default_factory=dict)
    horizon: int = 0
    runs: int = 1
    window: int = 0

    @classmethod
    def none(cls, steps: tuple[Step, ...] = ()) -> Tilt:
        """The inputs' own distribution."""
        one = np.ones(1)
        return cls(one, 0 * one, one, 0 * one, np.zeros(1, int), steps)

    @cached_property
    def places(self) -> dict[Step, tuple[int, int]]:
        """Each known site's number among all, from 0, and within its family, from 1."""
        counts: dict[Kind, int] = {}
        places = {}
        for number, step in enumerate(self.steps):
            counts[step.kind] = counts.get(step.kind, 0) + 1
            places[step] = number, counts[step.kind]
        return places

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """What the runs of one process have worked out, and may use again."""
        return {}

    def window_of(self, categories: int) -> int:
        """For how many of a draw's categories a run reports the probability and the gradient."""
        if not self.window or categories <= FEW_CATEGORIES:
            return categories if self.window else 0
        return min(categories, max(self.window, math.ceil(categories / self.runs)))

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """JSON values and arrays."""
        given = {f.name: getattr(self, f.name) for f in fields(self)}
        arrays = {name: given.pop(name) for name, v in [*given.items()] if type(v) is np.ndarray}
        arrays |= {f"table.{i}": table for i, table in enumerate(self.tables.values())}
        for i, network in enumerate(self.networks.values()):
            arrays |= {f"network.{i}.{name}": array for name, array in network._asdict().items()}
        return given | {"tables": list(self.tables), "networks": list(self.networks)}, arrays

    @classmethod
    def from_stored(cls, values: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Tilt:
        parts: dict[str, Any] = {name: array for name, array in arrays.items() if "." not in name}
        parts["steps"] = tuple(map(Step.from_json, values["steps"]))
        parts["tables"] = {Kind(*k): arrays[f"table.{i}"] for i, k in enumerate(values["tables"])}
        parts["networks"] = {
            Kind(*kind): Network(*(arrays[f"network.{i}.{name}"] for name in Network._fields))
            for i, kind in enumerate(values["networks"])
        }
        return cls(**{**values, **parts})

    def __reduce__(self) -> tuple[Any, ...]:
        return Tilt.from_stored, self.stored()

    def __repr__(self) -> str:
        return f"<Tilt of {len(self.steps)} sites, with {len(self.shares)} components>"
