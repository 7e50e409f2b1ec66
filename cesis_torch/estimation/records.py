"""What a study asks for and what it gets back. Every result is computed from these alone."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol, runtime_checkable

from torch import Tensor
from torch.distributions import Distribution

from cesis_torch.estimation.event import Event as Event
from cesis_torch.estimation.event import OnError as OnError
from cesis_torch.estimation.event import Tail as Tail
from cesis_torch.estimation.runs import HasRuns, Runs
from cesis_torch.mixtures.distributions import normal_log_density
from cesis_torch.mixtures.tilt import Tilt

Space = Literal["normal", "natural", "guided"] | Tilt
"""Coordinates of a point: independent standard normals, or the flattened inputs' own units, or a
component and a key of random numbers, from which a tilt draws the inputs as the run meets them; or
normal coordinates with a guide's values for some of the inputs."""


@runtime_checkable
class Proposal(Protocol):
    """A distribution of the inputs' standard normal coordinates. Any of torch's will do."""

    def sample(self, sample_shape: tuple[int], /) -> Tensor:
        """``(n, dimension)`` independent points for the shape ``(n,)``, from torch's generator."""

    def log_prob(self, points: Tensor, /) -> Tensor:
        """Their ``(n,)`` normalised log density, minus infinity off the support."""


def draws_of(proposal: Proposal, count: int) -> Tensor:
    drawn: Any = proposal.sample((count,))
    if not isinstance(drawn, Tensor):
        raise TypeError(
            f"{type(proposal).__name__}.sample must return a torch tensor, as its log_prob must; "
            f"got {type(drawn).__name__}. Convert both with torch.as_tensor."
        )
    return drawn


@dataclass(frozen=True)
class Note:
    """A warning for the user: what happened and what to try.

    ``code`` names its entry in the manual. A ``serious`` note makes the result unreliable.
    """

    code: str
    message: str
    serious: bool = True


@dataclass(frozen=True)
class Plan:
    """One round of ``n`` runs, fixed before any of their outputs is seen.

    The runs fall into ``group_count`` independent groups. Over any one group, the sum of
    ``weight * failed`` is an unbiased estimate of the failure probability. The round's estimate is
    the mean of those sums, and their scatter gives its error. In a stratified round, which has
    ``expected``, only that mean is unbiased, and the error comes from the runs' residuals.

    Attributes:
        points: ``(n, dimension)``, float64, a row a run.
        space: The coordinates of ``points`` and ``proposal``.
        log_weights: ``(n,)``, float64, the log importance weights ``log f - log q``.
        groups: ``(n,)`` integers below ``group_count``, or None for one group a run.
        group_count: Includes groups with no run, such as draws outside the inputs' support.
        credit: The round's pooling weight, relative to those of the other rounds. The estimate is
            unbiased if the pooling weights of a finished study have a sum fixed in advance.
        proposal: The distribution that the points were drawn from, before any thinning.
        adopted: ``(m, 2)``, log weights and groups for the ``m`` runs before this round, which then
            count as its own. See ``estimation.adoption``.
        level: The lower threshold aimed at, as a severity, if not the study's own.
        notes: Warnings from the method. Those of the latest round reach the result.
        state: What the method wants back when it plans the next round.
        wants_gradients: Whether to record the output's gradient with respect to each point.
        unseen_share: By what share of itself the method expects the estimate to fall short, unless
            a very rare and heavy failure turns up. The latest round's raises the interval's top.
        expected: ``(n,)``, if each run stands for a stratum: the log of its weight times the chance
            of failure that the surrogate gave it.
        doubt: The coefficient of variation that the surrogate expects of a stratified round.
        recipe: For the default method, the name of the one that made this plan.
        unmeasured: The chance of the values of noise that too few runs have met, which raises the
            interval's top too. No method sets it, and no file stores it: see ``rare_values``.
        normalised: Whether the weights were divided by their pooled total, whose error then counts
            too. No method sets it either: see ``conditioning``.
        emulated: The outputs are a surrogate's, and no runs': see ``surrogate.population``. The
            later half of the groups repeats the earlier under its error's draws. No file stores it.
    """

    points: Tensor
    space: Space
    log_weights: Tensor
    groups: Tensor | None
    group_count: int
    credit: float
    proposal: Distribution | None = None
    level: float | None = None
    notes: tuple[Note, ...] = ()
    state: Mapping[str, Tensor] = field(default_factory=dict)
    wants_gradients: bool = False
    unseen_share: float = 0.0
    expected: Tensor | None = None
    doubt: float = 0.0
    adopted: Tensor | None = None
    recipe: str | None = None
    unmeasured: float = 0.0
    normalised: bool = False
    emulated: bool = False

    def __len__(self) -> int:
        return len(self.points)

    @classmethod
    def drawn_from(cls, proposal: Any, runs: int) -> Plan:
        """Independent draws of a :class:`Proposal`, with a pooling weight of one a run."""
        if not (isinstance(runs, numbers.Integral) and runs >= 1):
            raise ValueError(f"runs must be a whole number of at least 1, not {runs!r}.")
        drawn = draws_of(proposal, runs)
        points, log_q = drawn.double().reshape(runs, -1), proposal.log_prob(drawn).double()
        log_weights = normal_log_density(points).sum(1) - log_q.reshape(runs, -1).sum(1)
        return cls(points, "normal", log_weights, None, runs, runs, proposal)

    @classmethod
    def for_teaching(cls, points: Tensor) -> Plan:
        """Runs at these normal points, which enter no estimate."""
        return cls(
            points, "normal", points.new_full((len(points),), -math.inf), None, len(points), 0.0
        )

    def scaled(self, log_factors: Tensor) -> Plan:
        """With a factor on each run's weight, and on what was expected of it."""
        expected = None if self.expected is None else self.expected + log_factors
        return replace(self, log_weights=self.log_weights + log_factors, expected=expected)

    @property
    def only_teaches(self) -> bool:
        """Whether the runs were chosen, not drawn, so that none has a weight."""
        return bool(self.log_weights.isneginf().all())


@dataclass(frozen=True)
class Round(HasRuns):
    """A plan with all its runs. ``first_run`` is the study-wide number of the first."""

    plan: Plan
    first_run: int
    runs: Runs

    @property
    def reruns(self) -> int:
        return 0 if self.runs.reruns is None else int(self.runs.reruns.sum())

    @property
    def log_weights(self) -> Tensor:
        if self.log_ratios is None:
            return self.plan.log_weights
        return self.plan.log_weights + self.log_ratios

    @property
    def run_log_weights(self) -> Tensor:
        """As if each run were a group: ``log f / q``, on one scale for rounds of any design."""
        return self.log_weights + math.log(len(self) / self.plan.group_count)
