"""What the trails have found so far, and what that says of the boundary."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from scipy import special
from torch import Tensor

from cesis_torch.methods.adaptive.modes.cases import Cases
from cesis_torch.methods.adaptive.modes.planes import NEAR, Planes
from cesis_torch.methods.adaptive.modes.trails import NEAREST, Stage, Trail

NEGLIGIBLE = 0.003  # Of the likeliest mode's probability.
APART = 0.5  # The cosine below which a design point is not just further along a curved mode.
MANY_LOST = 24  # Failures that were not followed. Remote one by one, they may be one near mode.


class Findings:
    """``found`` are the trails that have reached a boundary. ``like`` is any point."""

    def __init__(self, trails: Sequence[Trail], cases: Cases, like: Tensor) -> None:
        self.trails, self.cases, self.like = trails, cases, like
        self.found = [t for t in trails if t.distance < math.inf]

    @cached_property
    def planes(self) -> Planes:
        found, like = self.found, self.like
        normals = torch.stack([t.normal for t in found]) if found else like[None][:0]
        distances = like.new_tensor([t.distance for t in found])
        outputs = self.cases.columns.new_tensor([t.output for t in found])
        cases = outputs.new_tensor([t.case for t in found])
        return Planes(normals, distances, outputs, cases, self.cases.chances[cases].log())

    @property
    def has_several_modes(self) -> bool:
        """Whether one that matters lies apart from the visible one, which a surrogate follows."""
        planes, visible = self.planes, self._visible
        matter = planes.log_chances > planes.log_chances[visible] + math.log(NEGLIGIBLE)
        return bool((matter & (planes.normals @ planes.normals[visible] < APART)).any())

    @property
    def is_flat(self) -> bool:
        """Whether one gradient has found the visible mode, as it does a plane."""
        return bool(self.found) and self.found[self._visible].slopes <= 1

    @property
    def is_rough(self) -> bool:
        """Whether more trails but copies have ended unsettled, or are slow, than have settled."""
        slow = sum(not t.is_settled and (t.stage == Stage.DONE or t.slopes > 2) for t in self.found)
        return slow > sum(t.is_settled and t.slopes > 0 for t in self.found)

    @property
    def has_lost_failures(self) -> bool:
        """Whether wide runs fail far from all planes, for no cause that their trails have found."""
        return self.far(Stage.FOLLOWED) > 0 or self.far(Stage.SUSPECT) > MANY_LOST

    def far(self, stage: Stage) -> int:
        """The number of failures at this stage that are far from every plane.

        In a case whose origin fails, no plane describes the failures, and none is needed. Nor do
        suspects count that lie where the inputs hardly ever reach, in any direction.
        """
        common = {t.case for t in self.found if t.distance <= NEAREST}
        failures = [t for t in self.trails if t.stage == stage and t.case not in common]
        if stage == Stage.SUSPECT:
            most = special.chdtri(len(self.like), NEGLIGIBLE * math.exp(self.planes.likeliest))
            failures = [t for t in failures if t.point @ t.point < most]
        return int((~self.explain(failures, NEAR)).sum()) if failures else 0

    def explain(self, failures: Sequence[Trail], share: float) -> Tensor:
        cases = self.cases.columns.new_tensor([t.case for t in failures])
        return self.planes.explain(torch.stack([t.point for t in failures]), cases, share)

    @property
    def _visible(self) -> int:
        """The likeliest of the modes that the output leads to from ordinary runs."""
        chances = self.planes.log_chances.tolist()
        return max(range(len(chances)), key=lambda n: (not self.found[n].is_suspect, chances[n]))
