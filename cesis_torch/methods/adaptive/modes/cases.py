"""The cases of a study: each choice of its categories, as a box in their normal coordinates."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from cesis_torch.estimation.records import Round
from cesis_torch.estimation.structure import Category
from cesis_torch.methods.base import Context
from cesis_torch.mixtures.half_spaces import mass_between, quantile_between

FEW, COMMON = 12, 0.02  # A surrogate can learn such cases along their coordinates.


class Cases(NamedTuple):
    """``(k,)`` coordinates of the categories, and ``(cases, k, 2)`` bounds on them.

    A study with no category has one case.
    """

    columns: Tensor
    bounds: Tensor

    @classmethod
    def of(cls, context: Context) -> Cases:
        each = (itertools.pairwise([-math.inf, *c.edges, math.inf]) for c in context.categories)
        boxes, device = list(itertools.product(*each)), context.device
        bounds = torch.tensor(boxes, dtype=torch.float64, device=device)
        columns = torch.tensor(
            [c.coordinate for c in context.categories], dtype=torch.long, device=device
        )
        return cls(columns, bounds.view(len(boxes), len(columns), 2))

    @property
    def chances(self) -> Tensor:
        return mass_between(self.bounds).prod(1)

    @property
    def are_common(self) -> bool:
        """Whether they are few and none is rare, which holds too if there is no category."""
        return len(self.bounds) <= FEW and float(self.chances.min()) >= COMMON

    def placed(self, points: Tensor, cases: Tensor) -> Tensor:
        """The points, each moved to the middle of its case."""
        return points.index_copy(1, self.columns, quantile_between(self.bounds[cases], 0.5))

    def freed(self, vectors: Tensor) -> Tensor:
        """The vectors with only their continuous part left, in place."""
        return vectors.index_fill_(-1, self.columns, 0.0)

    def around(self, points: Tensor) -> Tensor:
        """The case of each point: the first whose upper bounds hold it."""
        return (points[:, None, self.columns] <= self.bounds[..., 1]).all(-1).byte().argmax(1)

    def hold_in(self, round_: Round, categories: Sequence[Category]) -> bool:
        """Whether each case gave the same values in all runs, as with fixed chances."""
        cases = self.around(round_.plan.points)[~round_.runs.broken]
        values = round_.values[~round_.runs.broken][:, [c.column for c in categories]]
        return len(torch.cat([cases[:, None], values], 1).unique(dim=0)) == len(cases.unique())
