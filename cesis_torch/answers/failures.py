"""The distribution of the inputs given failure."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cesis_torch.answers.columns import Columns
from cesis_torch.answers.display import Answer, Rows, basis_of, chopped
from cesis_torch.estimation import estimator
from cesis_torch.estimation.records import Event, Round
from cesis_torch.estimation.runs import Runs

# Effective numbers of runs under the inputs' own law, of which a small study has only a handful.
SPARSE_PRIOR = 100  # Below it, the runs show that law worse than an input's normal coordinate does.
FEWEST_FOR_MEDIAN = 10  # Below it, their median errs by over 0.4 standard deviations.

ROUNDING = 1e-6  # Of a typical value, in float32.


@dataclass(frozen=True, repr=False)
class Driver(Answer):
    """How far failure moves the distribution of one input value.

    Attributes:
        influence: The most by which failure changes the chance of any range of the value
            (Kuiper's distance): 0 if failure does not depend on it, 1 if it alone decides.
        clear: Whether the influence is more than chance would give an irrelevant input.
        median: The value's median over all of its distribution, in the runs that reach it. NaN
            if too few runs are ordinary to show it.
        failure_median: Its median given failure.
        recorded: Whether it is a ``pyro.deterministic`` site, and no input.
        supported: False if the result is not reliable, or its failures stem from a few chains.
    """

    name: str
    influence: float
    std_error: float
    clear: bool
    median: float
    failure_median: float
    recorded: bool = False
    supported: bool = True
    rests_on: str = "runs"


class Drivers(Rows[Driver]):
    """``sobol`` has the Sobol indices of failure by site. It is empty without a surrogate."""

    noun = "input"
    sobol: Rows[Any] = Rows()

    def __repr__(self) -> str:
        return super().__repr__() + (f"\n\nsobol\n{self.sobol}" if self.sobol else "")

    def _repr_html_(self) -> str:
        return super()._repr_html_() + (self.sobol._repr_html_() if self.sobol else "")


def require_some(any_failure: bool) -> None:
    if not any_failure:
        raise ValueError(
            "No failed run counts towards the estimate, so the study cannot answer this. See the "
            "result's `warnings`; `table()` lists every run."
        )


class FailedRuns:
    """The failed runs that count towards the estimate, with weights that sum to 1."""

    def __init__(self, rounds: Sequence[Round], event: Event) -> None:
        self.rounds = rounds
        pooled = estimator.pooled_log_weights(rounds)
        self.masks = [
            event.failed(r) & (log_weights > -math.inf)
            for r, log_weights in zip(rounds, pooled, strict=True)
        ]
        self.payoffs = [event.payoff(r) * mask for r, mask in zip(rounds, self.masks, strict=True)]
        self.weights = estimator.failure_log_weights(rounds, event).softmax(0)
        require_some(len(self.weights) > 0)

    @cached_property
    def total(self) -> estimator.Estimate:
        return estimator.reported_mean(self.rounds, self.payoffs)

    @property
    def are_enough(self) -> bool:
        """Whether enough of them are independent to give a mean over them an error."""
        return self.total.has_enough_hits

    def gather(self, field: Callable[[Round], Tensor]) -> Tensor:
        """The failed runs' rows of ``field(round)``, in the order of ``weights``."""
        pairs = zip(self.rounds, self.masks, strict=True)
        return torch.cat([field(r)[mask] for r, mask in pairs if mask.any()])

    def draw(self, count: int, seed: int) -> Runs:
        """``count`` runs, by sampling-importance resampling, with replacement."""
        generator = torch.Generator("cpu").manual_seed(seed)
        uniform = torch.rand(count, generator=generator, dtype=torch.float64, device="cpu")
        running = self.weights.cumsum(0)
        rows = torch.searchsorted(running, uniform.to(running) * running[-1])
        pairs = zip(self.rounds, self.masks, strict=True)
        return Runs.join([r.runs[mask] for r, mask in pairs])[rows]

    def share(self, members: Tensor) -> estimator.Estimate:
        """The part of the failure probability that lies in ``members``, a flag a failed run."""
        return estimator.pooled_ratio(self.rounds, self.times(members), self.payoffs, spread=1.0)

    def times(self, factors: Tensor) -> list[Tensor]:
        """Each round's payoffs times ``factors``, a number a failed run."""
        pieces = factors.split([int(mask.sum()) for mask in self.masks])
        return [
            payoffs * factors.new_zeros(len(mask)).masked_scatter(mask, piece)
            for payoffs, mask, piece in zip(self.payoffs, self.masks, pieces, strict=True)
        ]


def prior_weights(balanced: Sequence[Round]) -> Tensor:
    """Self-normalised importance weights, under which the runs follow the inputs' own law."""
    return torch.cat(estimator.pooled_log_weights(balanced)).softmax(0)


def find_drivers(
    balanced: Sequence[Round],
    event: Event,
    columns: Columns,
    places: range,
    in_normal_space: bool,
    reliable: bool,
) -> list[Driver]:
    """The influence on failure of the inputs and recorded values at these places."""
    names, basis, emulated = columns.names, basis_of(balanced), balanced[-1].plan.emulated
    payoffs = [event.payoff(r) for r in balanced]
    log_weights = torch.cat(estimator.pooled_log_weights(balanced))
    laws = torch.stack([log_weights, log_weights + torch.cat(payoffs).double().log()]).softmax(1)
    sharing = torch.cat([estimator.runs_at_point(r) for r in balanced])
    prior_variance, failure_variance = (laws.square() * sharing).sum(1).tolist()
    sparse = prior_variance > 1 / SPARSE_PRIOR
    whole = estimator.reported_mean(balanced, payoffs)
    probability, supported = whole.value, reliable and whole.has_enough_hits
    failure_variance = max(failure_variance, whole.one_hit)  # A chain's runs are alike too.
    total = estimator.pooled_mean(balanced, lambda r: torch.ones_like(r.log_weights)).value

    def values_of(r: Round, column: int) -> Tensor:
        """A site that a run did not reach counts as one more value, above the others."""
        return columns.of(r.runs, column).nan_to_num(math.inf, math.inf, -math.inf)

    def is_output(column: int) -> bool:
        copies = (r.runs.broken | (columns.of(r.runs, column) == event.output(r)) for r in balanced)
        return columns.is_recorded(column) and all(same.all() for same in copies)

    def driver(column: int) -> Driver:
        values = torch.cat([values_of(r, column) for r in balanced])
        steps, step_of_run = values.unique(return_inverse=True)
        cdfs = laws.new_zeros(2, len(steps)).index_add_(1, step_of_run, laws).cumsum(1)
        normals = None
        if (sparse or emulated) and in_normal_space and not columns.is_recorded(column):
            normals = _own_coordinate(balanced, column, step_of_run)
        if normals is not None:
            cdfs[0] = torch.special.ndtr(normals)
        gap = cdfs[1] - cdfs[0]
        start, stop = sorted((int(gap.argmin()), int(gap.argmax())))
        usual, given_failure = (cdfs[:, stop] - cdfs[:, start]).tolist()

        def residual(r: Round) -> Tensor:
            value = values_of(r, column)
            inside = ((value > steps[start]) & (value <= steps[stop])).double()
            among_failures = event.payoff(r) * (inside - given_failure) / probability
            return among_failures - (normals is None) * (inside - usual) / total

        influence = abs(given_failure - usual)
        scatter = estimator.reported_mean(balanced, [residual(r) for r in balanced])
        error = math.hypot(scatter.std_error, whole.one_hit)
        reached = (laws * values.isfinite()).sum(1, keepdim=True)
        medians = steps[(cdfs < reached / 2).sum(1)].masked_fill(reached[:, 0] == 0, math.nan)
        median, failure_median = medians.tolist()
        variance = failure_variance
        if normals is not None:
            median = float(np.interp(0, normals.cpu(), steps.cpu(), math.nan, math.nan))
        else:
            variance += prior_variance
            # One more ordinary run could have fallen in a range that shows none.
            error = math.hypot(error, sparse * prior_variance)
            median = median if prior_variance <= 1 / FEWEST_FOR_MEDIAN else math.nan
        # Kuiper's statistic passes this for an irrelevant input in under 1 study in 1,000.
        noise = math.sqrt((6.5 + math.log(len(names)) / 2) * variance)
        # A surrogate's points are many, and its own error is what could mislead.
        clear = influence > noise + 3 * error * emulated
        size = ROUNDING * float(values.abs().median().nan_to_num(0.0, 0.0))
        figures = influence, error, clear, chopped(median, size), chopped(failure_median, size)
        return Driver(names[column], *figures, columns.is_recorded(column), supported, basis)

    return [driver(column) for column in places if not is_output(column)]


def _own_coordinate(rounds: Sequence[Round], column: int, step_of_run: Tensor) -> Tensor | None:
    """The normal coordinate of each distinct value, if the value rises with that one alone."""
    if any(r.plan.points.shape[1] != r.values.shape[1] for r in rounds):
        return None
    coordinates = torch.cat([r.plan.points[:, column] for r in rounds]).double()
    normals, ranks = coordinates.unique(return_inverse=True)
    return normals if torch.equal(ranks, step_of_run) else None
