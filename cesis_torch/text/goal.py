"""What counts as a failure of a text: the little in which phrases and scores differ."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from cesis_torch.text.regression import Embeddings
from cesis_torch.text.sampling import Trail, Twist


class Past(NamedTuple):
    """Finished texts with their ``(n,)`` severities, which fail above ``threshold``."""

    trail: Trail
    severities: Tensor
    threshold: float


class Gains(NamedTuple):
    """What is known after each token of some texts. All are ``(n, l)``.

    Attributes:
        failing: The chance of failing at once. Its weighted sum over a text estimates P.
        nearly: The same with near misses, of which there are always some.
        going_on: The chance of another prefix, which may fail too.
    """

    failing: Tensor
    nearly: Tensor
    going_on: Tensor


class Goal(Protocol):
    @property
    def event(self) -> str | None:
        """In words, unless it is that of a threshold."""

    def twist(self, embeddings: Embeddings, past: Past | None) -> Twist:
        """Learn from the past, if there is one."""

    def gains(self, past: Past) -> Gains: ...

    def runs(self, trail: Trail, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The ``(n, l)`` tokens that the texts report, and their ``(n,)`` log weights."""
