"""Noise whose tail falls only as a power, and so never quite ends."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

TAIL_SHARE = 0.04
FEWEST_IN_TAIL = 20
LEAST_SHAPE = 0.1


class PowerTail(NamedTuple):
    """A generalised Pareto law for the largest ``TAIL_SHARE`` of the residuals."""

    start: float
    scale: float
    shape: float

    @classmethod
    def fit(cls, residuals: Tensor, far: Tensor) -> PowerTail | None:
        """Fit by probability-weighted moments; None unless the tail is heavier than exponential.

        The tail must show in the runs marked ``far`` from failure too. Otherwise it is only the
        output running away once failure is near, as in an unstable system.
        """
        count = int(TAIL_SHARE * len(residuals))
        if count < FEWEST_IN_TAIL:
            return None
        largest = residuals.topk(count + 1).values.double()
        if (residuals[far] > largest[count // 4]).sum() < max(1, int(far.sum()) * TAIL_SHARE / 16):
            return None
        excess = largest[:-1] - largest[-1]
        survival = (torch.arange(count, device=excess.device) + 0.35) / count
        mean, weighted = float(excess.mean()), float((excess * survival).mean())
        if not mean > 2 * weighted > 0:
            return None
        shape = 2 - mean / (mean - 2 * weighted)
        error = 1 / math.sqrt(count)  # About the shape's, for an exponential tail.
        if shape < max(LEAST_SHAPE, error):
            return None
        # Too light a tail gives a confident wrong number, and too heavy a one only costs runs.
        return cls(float(largest[-1]), mean * (1 - shape), shape + 2 * error)

    def chance(self, residual: Tensor) -> Tensor:
        """Of a residual larger than this; 0 short of the tail, where it has nothing to say."""
        excess = (residual - self.start).clamp(min=0) / self.scale
        return TAIL_SHARE * (excess > 0) * (1 + self.shape * excess) ** (-1 / self.shape)
