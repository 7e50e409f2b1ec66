"""Noise whose tail falls only as a power, and so never quite ends."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

TAIL_SHARE = 0.1
FEWEST_IN_TAIL = 20
LEAST_SHAPE = 0.08


class PowerTail(NamedTuple):
    """A generalised Pareto law for the largest ``TAIL_SHARE`` of the residuals."""

    start: float
    scale: float
    shape: float

    @classmethod
    def fit(cls, residuals: Tensor) -> PowerTail | None:
        """Fit by probability-weighted moments; None unless the tail is heavier than exponential."""
        count = int(TAIL_SHARE * len(residuals))
        if count < FEWEST_IN_TAIL:
            return None
        largest = residuals.topk(count + 1).values.double()
        excess = largest[:-1] - largest[-1]
        survival = (torch.arange(count, device=excess.device) + 0.35) / count
        mean, weighted = float(excess.mean()), float((excess * survival).mean())
        if not mean > 2 * weighted > 0:
            return None
        shape = 2 - mean / (mean - 2 * weighted)
        # For an exponential tail, the shape's standard error is about 1 / sqrt(count).
        if shape < max(LEAST_SHAPE, 1 / math.sqrt(count)):
            return None
        return cls(float(largest[-1]), mean * (1 - shape), shape)

    def chance(self, residual: Tensor) -> Tensor:
        """Of a residual larger than this; 0 short of the tail, where it has nothing to say."""
        excess = (residual - self.start).clamp(min=0) / self.scale
        return TAIL_SHARE * (excess > 0) * (1 + self.shape * excess) ** (-1 / self.shape)
