"""What a method is given, and what it must do."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from cesis_torch.estimation.records import Event, Plan, Round
from cesis_torch.estimation.structure import Category, Plate
from cesis_torch.methods.parts import PARTS
from cesis_torch.mixtures.tilt import Tilt

Ours = TypeVar("Ours")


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
        stepwise: Whether some inputs are categories, or depend on a state.
        state_width: The numbers in that state.
        categories: The sites that draw one category each, if nothing else makes it stepwise.
        plates: The sites whose entries may be like parts.
        target_cov: If given, the study may stop long before its budget.
        probability: What the study aims at, if not at a threshold.
        known: Runs from outside the study, which train surrogates but have no weight.
        batch: The least size of a round, which a method sets for its own parts.
        learns: Whether a run of a larger study is worth more, likewise.
        without: The names of the parts that it is to do without, likewise.
        whole: The study, if this is a view of it that leaves some rounds and their runs out.
        weightings: For a user's method, those of the plans that it has had ours make.
    """

    inputs: Inputs
    event: Event
    budget: int
    rounds: Sequence[Round]
    generator: torch.Generator
    device: torch.device
    stepwise: bool = False
    state_width: int = 0
    target_cov: float | None = None
    probability: float | None = None
    known: Round | None = None
    batch: int = 1
    weightings: list[Tensor] | None = None
    without: tuple[str, ...] = ()
    learns: bool = False
    categories: tuple[Category, ...] = ()
    plates: tuple[Plate, ...] = ()
    whole: Context | None = None

    def uses(self, part: str) -> bool:
        """Whether one of ``methods.parts.PARTS`` is switched on."""
        assert part in PARTS
        return part not in self.without

    def keeping(self, rounds: Sequence[Round]) -> Context:
        """A view of the study with only these rounds, and as many runs left."""
        budget = self.remaining + sum(map(len, rounds))
        return replace(self, rounds=rounds, budget=budget, whole=self)

    @property
    def wants_tilt(self) -> bool:
        """Whether normal coordinates fit the inputs badly, or lack some that runs have met.

        Sites that first turn up in the second half of a study stay noise: a tilt starts afresh.
        """
        strays = (r.runs.strays is not None and r.runs.strays.any() for r in self.rounds)
        tilted = bool(self.rounds) and isinstance(self.rounds[-1].plan.space, Tilt)
        return self.stepwise or tilted or (2 * self.spent <= self.budget and any(strays))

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


def vouched(plan: Callable[[Ours, Context], Plan]) -> Callable[[Ours, Context], Plan]:
    """Mark one of our methods, whose plans a user's method may then pass on with no check."""

    @wraps(plan)
    def noted(method: Ours, context: Context) -> Plan:
        made = plan(method, context)
        if context.weightings is not None:
            context.weightings.append(weighting_of(made))
        return made

    return noted


def weighting_of(plan: Plan) -> Tensor:
    """A flat copy of all that the plan's being unbiased rests on."""
    count = plan.points.new_tensor(plan.group_count)
    parts = plan.points, plan.log_weights, plan.adopted, count
    return torch.cat([part.flatten().double() for part in parts if part is not None])


def largest_round(dimension: int) -> int:
    """A bound on a round's size that keeps its working memory small."""
    return max(2048, 2**21 // max(dimension, 2))


def normal_points(n: int, context: Context) -> Tensor:
    """``n`` draws of the inputs' own distribution, in standard normal coordinates."""
    size, device = (n, context.inputs.dimension), context.device
    return torch.randn(size, generator=context.generator, dtype=torch.float64, device=device)


def tilted_points(components: Tensor, context: Context) -> Tensor:
    """The points of runs that follow these components of a tilt."""
    count, device = len(components), context.device
    keys = torch.randint(2**53, (count,), generator=context.generator, device=device)
    return torch.stack(
        [components.to(device), keys, torch.arange(count, device=device)], 1
    ).double()


def numpy_generator(context: Context) -> np.random.Generator:
    seed = torch.randint(2**62, (), generator=context.generator, device=context.device)
    return np.random.default_rng(int(seed))


def tilted_plan(
    tilt: Tilt, runs: int, credit: float, rng: np.random.Generator, context: Context
) -> Plan:
    """By systematic sampling of the components, shuffled: each run alone follows the mixture."""
    marks = (rng.random() + np.arange(runs)) / runs
    chosen = rng.permutation(tilt.shares.cumsum()[:-1].searchsorted(marks))
    points = tilted_points(torch.from_numpy(chosen), context)
    return Plan(points, tilt, points.new_zeros(runs), None, runs, credit)
