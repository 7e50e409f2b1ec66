"""What a method is given, and what it must do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from cesis_torch.estimation.records import Event, Plan, Round


class Inputs(Protocol):
    """The inputs' own distribution. Asking it runs the model only as far as its last input."""

    @property
    def dimension(self) -> int:
        """The number of standard normal coordinates."""

    @property
    def width(self) -> int:
        """The number of flattened input values. A simplex has more values than coordinates."""

    def to_natural(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Map ``(n, dimension)`` normal points to ``(n, width)`` values and ``(n,)`` log ratios."""

    def log_density(self, values: Tensor) -> Tensor:
        """The ``(n,)`` log density of ``(n, width)`` values, minus infinity off the support.

        Raises ``ValueError``, naming the site, if an input has no density in its own units.
        """


@dataclass(frozen=True)
class Context:
    """Everything that a method may use to plan the next round.

    Attributes:
        event: In a study that aims at a probability, its threshold moves from round to round, and
            means nothing before the first.
        budget: The runs available to the method over the whole study, probes aside. It grows
            when a finished study is continued.
        rounds: The finished rounds, on ``device``.
        generator: The only source of randomness, seeded by the study's seed and the round.
    """

    inputs: Inputs
    event: Event
    budget: int
    rounds: Sequence[Round]
    generator: torch.Generator
    device: torch.device

    @property
    def spent(self) -> int:
        return sum(len(r) for r in self.rounds)

    @property
    def remaining(self) -> int:
        return self.budget - self.spent


@runtime_checkable
class Method(Protocol):
    """A frozen dataclass of settings. It keeps no state, so a stored study resumes exactly."""

    def plan(self, context: Context) -> Plan:
        """Plan from 1 to ``context.remaining`` runs. Raise ``ValueError`` if the study is unfit."""


def largest_round(dimension: int) -> int:
    """A bound on a round's size that keeps its working memory small."""
    return max(2048, 2**21 // max(dimension, 2))
