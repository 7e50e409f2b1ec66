"""The distribution of the ten-minute mean wind speed."""

from __future__ import annotations

import math
from typing import Any

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions.utils import broadcast_all

_PAPER_SCALE = 10 * math.sqrt(2 / math.pi)  # A mean of 10 m/s before the cut.


class TruncatedRayleigh(TorchDistribution):
    """A Rayleigh distribution cut to ``[low, high]``. The defaults are the paper's, in m/s.

    The density is proportional to ``x exp(-x^2 / (2 scale^2))``. ``cdf`` and ``icdf`` are exact.

    >>> wind = TruncatedRayleigh()
    >>> wind.icdf(torch.tensor([0.0, 0.5, 1.0])).round(decimals=2)
    tensor([ 3.0000,  9.8100, 25.0000])
    """

    arg_constraints = {  # noqa: RUF012
        "scale": constraints.positive,
        "low": constraints.nonnegative,
        "high": constraints.positive,
    }
    has_rsample = True

    def __init__(
        self,
        scale: Tensor | float = _PAPER_SCALE,
        low: Tensor | float = 3.0,
        high: Tensor | float = 25.0,
        validate_args: bool | None = None,
    ) -> None:
        self.scale, self.low, self.high = broadcast_all(scale, low, high)
        if not (self.low < self.high).all():
            raise ValueError(f"low must be below high, but they are {low} and {high}.")
        super().__init__(self.scale.shape, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.interval(self.low, self.high)

    def expand(self, batch_shape: Any, _instance: Any = None) -> TruncatedRayleigh:
        scale, low, high = (p.expand(batch_shape) for p in (self.scale, self.low, self.high))
        return TruncatedRayleigh(scale, low, high, self._validate_args)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.icdf(self.scale.new_empty(self._extended_shape(sample_shape)).uniform_())

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        density = (value / self.scale**2 / self._mass(self.high)).log() - self._hazard(value)
        return density.masked_fill((value < self.low) | (value > self.high), -math.inf)

    def cdf(self, value: Tensor) -> Tensor:
        return self._mass(value.clamp(self.low, self.high)) / self._mass(self.high)

    def icdf(self, value: Tensor) -> Tensor:
        hazard = -torch.log1p(-value * self._mass(self.high))
        return (self.low**2 + 2 * self.scale**2 * hazard).sqrt().clamp(self.low, self.high)

    def _hazard(self, value: Tensor) -> Tensor:
        """Minus the log of the uncut chance of passing ``value``, given that ``low`` is passed."""
        return (value - self.low) * (value + self.low) / (2 * self.scale**2)

    def _mass(self, value: Tensor) -> Tensor:
        return -torch.expm1(-self._hazard(value))
