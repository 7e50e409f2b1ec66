"""A failure region's reliability index (Hasofer and Lind, 1974), by differences at one point.

Runs drawn wide fail in any region that is near enough to matter, whatever the outputs on the way
there. But many also fail by their sheer size. The tangent plane tells the two apart. It lies at
``(u · g - margin) / |g|`` for the gradient ``g`` at ``u``. A step along ``u`` gives the first term,
and random steps give ``|g|``, as well in 10,000 dimensions as in two.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cesis_torch.estimation.records import Note

COARSE_STEPS, FINE_STEPS = 20, 100  # Random steps, which give the distance to 16% and 7%.
STEP = 0.7  # Long beside noise in the output, and short beside the wide runs' own spread.
RADIAL_STEPS = (0.92, 0.92, 1.08, 1.08)  # Each twice, which shows the noise.
MARGIN = 0.3  # A half-space this much further than the estimate's adds a third to a tenth of it.
ERRORS = 1.5  # Standard errors by which a distance may be overstated.
MOST_NOISE = 0.3  # Its share of the steps' variance, past which they say nothing of the slope.
HIDDEN_REGION = Note(
    "hidden-region",
    "Exploring runs found a failure mode that the output's trend does not lead to, and it seems "
    "likely enough to matter, so the estimate may be far too low. Return the margin of each "
    "failure mode as a separate output, with its own threshold.",
)


class Stencil(NamedTuple):
    """Finite differences: 4 radial steps, and ``steps`` in random directions."""

    steps: int

    def points(self, centres: Tensor, generator: torch.Generator) -> Tensor:
        """The runs around each of ``(m, d)`` centres in turn."""
        steps = centres.new_empty(len(centres), self.steps, centres.shape[1])
        steps.normal_(std=STEP, generator=generator)
        radial = centres.new_tensor(RADIAL_STEPS)[:, None] * centres[:, None]
        return torch.cat([radial, centres[:, None] + steps], 1).flatten(0, 1)

    def distances(self, margins: Tensor) -> Tensor:
        """Each tangent plane's, from the runs' margins. Infinite where they show no slope."""
        radial, around = margins.view(-1, 4 + self.steps).split([4, self.steps], 1)
        near, far = radial.view(-1, 2, 2).mean(2).T
        noise = radial.view(-1, 2, 2).var(2).mean(1)
        outward = (far - near) / (RADIAL_STEPS[-1] - RADIAL_STEPS[0])
        distances = (outward - (far + near) / 2) * STEP / (around.var(1) - noise).sqrt()
        graded = (around.sort(1).values.diff() != 0).double().mean(1) > 0.5
        telling = graded & (noise < MOST_NOISE * around.var(1))
        # A plane that has the origin fail is no half-space of rare failure, but a wrinkle.
        return torch.where(telling & (distances > 1), distances, math.inf)

    def matters(self, distances: Tensor, reliability_index: float) -> Tensor:
        """Flags of the planes that may be about as near as the estimate's own index."""
        return distances < (reliability_index + MARGIN) * (1 + ERRORS / math.sqrt(2 * self.steps))
