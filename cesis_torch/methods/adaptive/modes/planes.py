"""Failure modes as half-spaces, and their refit to the runs that were drawn about them.

At a design point all other directions are 0, while in a run they are standard normal. So where the
boundary is curved or rough, the mean tangent plane of such runs fits better than the point's own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize
from torch.special import log_ndtr

from cesis_torch.estimation.records import Event, Round
from cesis_torch.methods.adaptive.evidence import within_reach
from cesis_torch.methods.adaptive.modes.cases import Cases

ON, NEAR = 0.985, 0.8
"""Shares of a mode's distance. Its own error is within the first, and its curvature may well cause
failures from the second on."""
MISJUDGED = 0.02  # Runs, for each that failed.
FEWEST_RUNS = 16  # Of a mode, to place its plane.
DEPTH = 2.0  # Runs further short of the boundary mostly show another mode's margin.
LEFT_OUT = 0.25  # The most failures short of a plane. A corner or a slab fills little of its own.
FITTED_OPERATIONS = 2e9  # Runs times inputs squared in a regression: about a third of a second.
PENALTIES = [10 ** (n / 2) for n in range(-6, 6)]  # Over the mean squared singular value.


class Planes(NamedTuple):
    """The half-spaces ``normals · u > distances``, each of one output and in one case.

    Attributes:
        log_priors: The log chance of each one's case.
    """

    normals: Tensor
    distances: Tensor
    outputs: Tensor
    cases: Tensor
    log_priors: Tensor

    @property
    def log_chances(self) -> Tensor:
        return self.log_priors + log_ndtr(-self.distances)

    @property
    def likeliest(self) -> float:
        return float(self.log_chances.max()) if len(self.cases) else -math.inf

    def heights(self, points: Tensor, cases: Tensor) -> Tensor:
        """``(n, m)``: how far points are past the planes. Minus infinity in another case."""
        heights = points @ self.normals.T - self.distances
        return heights.masked_fill_(cases[:, None] != self.cases, -math.inf)

    def explain(self, points: Tensor, cases: Tensor, share: float = ON) -> Tensor:
        """``(n,)`` flags of the points that pass this share of some plane's distance."""
        return (self.heights(points, cases) > (share - 1) * self.distances).any(1)


class Sample(NamedTuple):
    """Runs in the continuous coordinates alone, and how far each output is past its limit."""

    points: Tensor
    cases: Tensor
    margins: Tensor
    gradients: Tensor | None

    def rows(self, rows: Tensor | slice) -> Sample:
        gradients = None if self.gradients is None else self.gradients[rows]
        return Sample(self.points[rows], self.cases[rows], self.margins[rows], gradients)


def sample_of(rounds: Sequence[Round], event: Event, cases: Cases, *, gradients: bool) -> Sample:
    points, table = torch.cat([r.plan.points for r in rounds]), [r.runs for r in rounds]
    margins = torch.cat([event.margins(runs) for runs in table])
    each = [runs.gradients for runs in table if gradients and runs.gradients is not None]
    slopes = cases.freed(torch.cat(each)).mul_(event.sign) if len(each) == len(table) else None
    around = cases.around(points)
    return Sample(cases.freed(points), around, margins, slopes)


def are_flat(planes: Planes, runs: Sample) -> bool:
    """Whether next to no run near them lies clearly on the wrong side."""
    failed = (runs.margins > 0).any(1)
    inside, on, near = (planes.explain(runs.points, runs.cases, x) for x in (2 - ON, ON, NEAR))
    return bool(torch.where(failed, near & ~on, inside).sum() < MISJUDGED * failed.sum())


def unseen_chance(planes: Planes, runs: Sample) -> float:
    """By the rule of three, what may lie past planes where runs have hardly ever failed."""
    past = planes.heights(runs.points, runs.cases) > 0
    past &= past.sum(1, keepdim=True) == 1
    tried, failed = past.sum(0), past[(runs.margins > 0).any(1)].sum(0)
    return float(
        (3 * planes.log_chances.exp() / tried)[(tried >= FEWEST_RUNS) & (failed < 3)].sum()
    )


def refitted(planes: Planes, runs: Sample) -> Planes:
    """Each plane from the runs that it is nearest to, if they are enough."""
    heights, nearest = planes.heights(runs.points, runs.cases).max(1)
    normals, distances = planes.normals.clone(), planes.distances.clone()
    for mode in (nearest.bincount() >= FEWEST_RUNS).nonzero()[:, 0].tolist():
        margins = runs.margins[:, planes.outputs[mode]]
        own = (nearest == mode) & heights.isfinite() & within_reach(runs.points)
        if not (failed := own & (margins > 0)).any():
            continue
        own &= heights > heights[failed].quantile(0.1).clamp(max=0) - DEPTH
        rows = own.nonzero()[-max(int(FITTED_OPERATIONS / normals.shape[1] ** 2), 1000) :, 0]
        if len(rows) >= FEWEST_RUNS and failed[rows].any():
            near = runs.rows(rows)._replace(margins=margins[rows])
            normals[mode], distances[mode] = _mean_plane(normals[mode], near)
    return planes._replace(normals=normals, distances=distances)


def _mean_plane(normal: Tensor, runs: Sample) -> tuple[Tensor, Tensor]:
    """The normal that orders the runs better, and the height that as many pass as have failed."""
    points, _, margins, gradients = runs
    heights = points @ normal
    # Ranks put the margins on the heights' scale, whatever their units and their skew.
    scores = heights.sort().values[margins.argsort().argsort()]
    if gradients is None:
        turned, predicted = _ridge(normal, points, scores)
    else:
        turned = normalize(normalize(gradients, dim=1).sum(0), dim=0)
        predicted = points @ turned
    # Safe runs may show another mode's margin, and in a slab the margin falls again. So the new
    # normal must also tell the failures better, and still have them far out.
    failed = margins > 0
    fits = torch.corrcoef(torch.stack([scores, failed.to(scores), heights, predicted]))[:2]
    if (fits[:, 3] > fits[:, 2]).all() and predicted[failed].mean() > NEAR * heights[failed].mean():
        normal, heights = turned, predicted
    ordered, safe = heights.sort().values, int((~failed).sum())
    ordered = torch.cat([ordered[:1] - DEPTH, ordered, ordered[-1:]])
    return normal, ordered[safe : safe + 2].mean().minimum(heights[failed].quantile(LEFT_OUT))


def _ridge(normal: Tensor, points: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    """A regression that penalises all slopes but the normal's, and its leave-one-out heights."""
    heights = points @ normal
    free = torch.linalg.qr(torch.stack([torch.ones_like(heights), heights], 1)).Q
    rest, target = points - free @ (free.T @ points), scores - free @ (free.T @ scores)
    left, sizes, right = torch.linalg.svd(rest, full_matrices=False)
    kept = sizes**2 / (sizes**2 + sizes.new_tensor(PENALTIES)[:, None] * sizes.square().mean())
    along = kept * (left.T @ target)
    residuals = target - along @ left.T
    left_out = residuals / (1 - kept @ left.square().T - free.square().sum(1))
    best = left_out.square().sum(1).argmin()
    across = (along[best] / sizes.clamp(min=1e-9)) @ right
    centred = heights - heights.mean()
    slopes = across + normal * (centred @ (scores - points @ across)) / (centred @ centred)
    predicted = points @ slopes + residuals[best] - left_out[best]
    return slopes / slopes.norm(), predicted / slopes.norm()
