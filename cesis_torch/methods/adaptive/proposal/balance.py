"""Equal attention to every value of a swept parameter, which is the first normal coordinate.

Failures crowd where the parameter makes them likely. With each weight divided by ``P`` at its own
value of the parameter, they spread evenly, and an error counts relative to that ``P``.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cesis_torch.methods.state import Slot

BANDS = 8  # Of the parameter's range. Log P is about straight across each.
DEEPEST = math.log(1e-12)  # Of the likeliest band. Failure may be impossible in part of the range.


class Balance(NamedTuple):
    """The log of the factor on the weights in the middle of each band. None outside a sweep."""

    log_factors: Tensor | None = None

    @classmethod
    def of(cls, points: Tensor, log_terms: Tensor) -> Balance:
        """From candidates, and each one's log weight plus its log chance of failure."""
        bands = _places(points).floor().clamp(max=BANDS - 1)
        masses = torch.stack([log_terms[bands == band].logsumexp(0) for band in range(BANDS)])
        masses = (masses - masses.max()).nan_to_num(0.0).clamp(min=DEEPEST)
        return cls(masses.mean() - masses)

    def __call__(self, points: Tensor) -> Tensor:
        if self.log_factors is None:
            return torch.zeros_like(points[:, 0])
        places = _places(points) - 0.5
        left = places.floor().clamp(0, BANDS - 2).long()
        return torch.lerp(self.log_factors[left], self.log_factors[left + 1], places - left)


def _places(points: Tensor) -> Tensor:
    """In bands, which are Chebyshev's: an end of the range has runs on only one side of it."""
    return BANDS / math.pi * (1 - 2 * torch.special.ndtr(points[:, 0])).acos()


BALANCE = Slot("balance", Balance)
