"""What counts as a failure, as a function of the table of runs."""

from __future__ import annotations

import difflib
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from cesis_torch.estimation.runs import PRECISIONS, HasRuns, Runs, widened

Tail = Literal["upper", "lower"]
OnError = Literal["raise", "failure", "safe"]

SHOWN_NAMES = 4
STRONG_SKEW = 2.0  # The ratio of the bulk's two halves past which an output becomes a logarithm.
SKEW_LEFT = 0.7  # The most that a ratio's logarithm keeps of its skewness.
FARTHEST_MARGIN = 10.0
"""In scales. Among outputs that seem further from their limits, chance in the first round would
decide which one a climb follows. An output that never moved counts as this far too."""


@dataclass(frozen=True)
class Event:
    """The output in one ``column`` passes a threshold. A run that broke has the output NaN.

    If ``conditioned``, its probability is that given the model's data.
    """

    threshold: float
    tail: Tail = "upper"
    on_error: OnError = "raise"
    column: int = 0
    conditioned: bool = field(default=False, kw_only=True)

    @property
    def sign(self) -> float:
        return 1.0 if self.tail == "upper" else -1.0

    @property
    def level(self) -> float:
        """The threshold on the scale of :meth:`severity`."""
        return self.sign * self.threshold

    @property
    def names(self) -> tuple[str, ...]:
        return ("output",)

    @property
    def parts(self) -> tuple[Event, ...]:
        """The event of each output by itself."""
        return (self,)

    @property
    def cut_sets(self) -> tuple[tuple[int, ...], ...]:
        return ((0,),)

    def output(self, runs: Runs | HasRuns) -> Tensor:
        """The ``(n,)`` numbers that are compared with the threshold."""
        return widened("outputs", _table(runs).outputs, self.column + 1)[:, self.column]

    def severity(self, runs: Runs | HasRuns) -> Tensor:
        """``(n,)`` outputs turned so that larger is worse, with broken runs at either infinity.

        An output that equals the threshold in its own dtype is put exactly at the level, as torch
        and NumPy compare them: 0.3 in float32 does not exceed 0.3.
        """
        outputs, precisions = self.output(runs), _table(runs).precisions
        if precisions is not None:
            exact = torch.tensor(self.threshold, dtype=torch.float64, device="cpu")
            for place, dtype in enumerate(PRECISIONS[1:], 1):
                rounded = float(exact.to(dtype))
                if rounded != self.threshold and (ties := outputs == rounded).any():
                    ties &= precisions[:, self.column] == place
                    outputs = outputs.masked_fill(ties, self.threshold)
        broken = math.inf if self.on_error == "failure" else -math.inf
        return torch.nan_to_num(self.sign * outputs, broken, math.inf, -math.inf)

    def failed(self, runs: Runs | HasRuns) -> Tensor:
        return self.severity(runs) > self.level

    def margins(self, runs: Runs | HasRuns) -> Tensor:
        """A row for each run and a column for each output, above 0 where that fails."""
        return self.severity(runs)[:, None] - self.level

    def payoff(self, runs: Runs | HasRuns) -> Tensor:
        """The ``(n,)`` numbers ``g >= 0`` whose mean is estimated. Only failures have any."""
        return self.failed(runs)

    def check(self, runs: Runs | HasRuns) -> None:
        """Raise ``ValueError`` for an output that has no payoff."""

    @property
    def symbol(self) -> str:
        return f"P({self}{' | data' * self.conditioned})"

    def place_of(self, output: str | int | None) -> int:
        """The position of an output, given by its name or its position."""
        names = self.names
        if output is None and len(names) == 1:
            return 0
        if isinstance(output, str) and output in names:
            return names.index(output)
        if (
            isinstance(output, int | np.integer)
            and type(output) is not bool
            and 0 <= output < len(names)
        ):
            return int(output)
        if len(names) == 1:
            raise ValueError(f"No output is {output!r}. The study has only one: leave output= out.")
        nearest = (
            names[:SHOWN_NAMES]
            if output is None
            else difflib.get_close_matches(str(output), names, cutoff=0)
        )
        cause = "The study has several outputs" if output is None else f"No output is {output!r}"
        raise ValueError(
            f"{cause}. Give output= a position below {len(names)}, or a name such as "
            f"{', '.join(map(repr, nearest))}."
        )

    def with_scales(self, runs: HasRuns, log_weights: Tensor) -> Event:
        """The event once these runs have shown the outputs' spreads. One output needs none."""
        return self

    def to_json(self) -> dict[str, Any]:
        return {k: v for k, v in asdict(self).items() if k != "conditioned" or v}

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> Event:
        if stored.get("expectation"):
            return Expectation(**stored)
        if "limits" not in stored:
            return Event(**stored)
        fields: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()}
        limits = tuple(Limit(**limit) for limit in stored["limits"])
        return SystemEvent(**fields | {"limits": limits, "sets": tuple(map(tuple, stored["sets"]))})

    def __str__(self) -> str:
        return f"Y {'>' if self.tail == 'upper' else '<'} {self.threshold:.6g}"


@dataclass(frozen=True)
class Expectation(Event):
    """The payoff is the output itself. To a method, a run fails if that is above 0."""

    threshold: float = 0.0
    expectation: bool = True  # Tells it from an event in a file.

    @property
    def parts(self) -> tuple[Event, ...]:
        return (Event(0.0, on_error=self.on_error, conditioned=self.conditioned),)

    @property
    def symbol(self) -> str:
        return f"E[Y{' | data' * self.conditioned}]"

    def payoff(self, runs: Runs | HasRuns) -> Tensor:
        """A broken run that counts as a failure gets the largest of the others."""
        outputs = self.output(runs)
        if self.on_error == "failure" and len(outputs):
            return outputs.nan_to_num(float(outputs.nan_to_num(0.0).max()))
        return outputs.nan_to_num(0.0)

    def check(self, runs: Runs | HasRuns) -> None:
        outputs = self.output(runs)
        if (outputs < 0).any():
            raise ValueError(
                f"A run gave {float(outputs[outputs < 0][0]):.6g}, but an expectation needs an "
                "output that is never negative. Split it: study y.clamp(min=0) and "
                "(-y).clamp(min=0), subtract the second value from the first, and add the squares "
                "of their errors."
            )
        if outputs.isinf().any():
            raise ValueError(
                "A run gave an infinite output, so the mean is infinite too. If that is an "
                "overflow, compute in float64 or cap the output."
            )


@dataclass(frozen=True)
class Limit:
    """One output's limit state."""

    name: str
    threshold: float
    tail: Tail


@dataclass(frozen=True)
class SystemEvent(Event):
    """Every output of some cut set passes its limit.

    Its one "output" is the system's margin ``max over sets of min over j of (y_j - t_j) / s_j``,
    with the threshold 0. The ``scales`` only put outputs on a par for a method that needs one
    number. Whether a run failed does not depend on them. ``on_error`` applies output by output.

    >>> limits = Limit("drift", 0.08, "upper"), Limit("strength", 200.0, "lower")
    >>> runs = Runs(torch.zeros(3, 1), torch.tensor([[0.1, 250], [0.1, 150], [0.0, 250]]).double())
    >>> SystemEvent(0.0, limits=limits, sets=((0,), (1,))).failed(runs).tolist()
    [True, True, False]
    >>> SystemEvent(0.0, limits=limits, sets=((0, 1),)).failed(runs).tolist()
    [False, True, False]
    """

    limits: tuple[Limit, ...] = ()
    sets: tuple[tuple[int, ...], ...] = ()
    scales: tuple[float, ...] = ()
    reaches: tuple[float, ...] = ()  # From a skewed output's origin to its limit; 0 for any other.
    knees: tuple[float, ...] = ()  # The distance from that origin within which it stays linear.

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(limit.name for limit in self.limits)

    @cached_property
    def parts(self) -> tuple[Event, ...]:
        return tuple(
            Event(limit.threshold, limit.tail, self.on_error, j, conditioned=self.conditioned)
            for j, limit in enumerate(self.limits)
        )

    @property
    def cut_sets(self) -> tuple[tuple[int, ...], ...]:
        return self.sets

    def margins(self, runs: Runs | HasRuns) -> Tensor:
        """``(n, k)``: how far each output is past its limit, in its own units."""
        table = _table(runs)
        outputs = widened("outputs", table.outputs, len(self.limits))
        margins = self.excess(outputs)
        thresholds = outputs.new_tensor([limit.threshold for limit in self.limits])
        if table.precisions is not None:
            precisions = widened("precisions", table.precisions, len(self.limits))
            for place in range(1, int(precisions.max()) + 1 if len(table) else 0):
                ties = (outputs == thresholds.to(PRECISIONS[place])) & (precisions == place)
                margins.masked_fill_(ties, 0.0)
        broken = math.inf if self.on_error == "failure" else -math.inf
        return margins.nan_to_num_(broken, math.inf, -math.inf)

    def excess(self, outputs: Tensor) -> Tensor:
        """The same for bare outputs, differentiably."""
        thresholds = outputs.new_tensor([limit.threshold for limit in self.limits])
        return outputs.new_tensor([part.sign for part in self.parts]) * (outputs - thresholds)

    def standardised(self, margins: Tensor) -> Tensor:
        if any(self.reaches):
            reaches, knees = margins.new_tensor(self.reaches), margins.new_tensor(self.knees)
            logs = ((margins + reaches) / knees).asinh() - (reaches / knees).asinh()
            logs = torch.where(margins > 0, logs.clamp(min=1e-30), logs.clamp(max=0))
            margins = torch.where(reaches > 0, logs, margins)
        return margins / margins.new_tensor(self.scales) if self.scales else margins

    def level_of(self, place: int, severity: float) -> float:
        """The level of one output at which its standardised margin is this."""
        margin, reach = severity * self.scales[place], self.reaches[place]
        if reach and margin:
            knee = self.knees[place]
            margin = knee * math.sinh(max(margin + math.asinh(reach / knee), -700)) - reach
        return self.parts[place].level + margin

    def combined(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The largest over cut sets of the least of ``(n, k)`` values, and whose value that is."""
        if len(self.sets) == len(self.limits) and all(len(s) == 1 for s in self.sets):
            return values.max(1)
        best, whose = values.new_full((len(values),), -math.inf), None
        for members in self.sets:
            least, place = values[:, members].min(1)
            chosen = place.new_tensor(members)[place]
            whose = chosen if whose is None else torch.where(least > best, chosen, whose)
            best = best.maximum(least)
        assert whose is not None
        return best, whose

    def output(self, runs: Runs | HasRuns) -> Tensor:
        return self.severity(runs)

    def severity(self, runs: Runs | HasRuns) -> Tensor:
        return self.combined(self.standardised(self.margins(runs)))[0]

    def with_scales(self, runs: HasRuns, log_weights: Tensor) -> SystemEvent:
        """Each scale is the output's standard deviation, from its mean absolute deviation.

        A ratio, such as a load over a strength, becomes its logarithm. Any other skewed output's
        origin is that of the lognormal through three of its quantiles.
        """
        margins, order = self.margins(runs).T.contiguous().sort(1)
        chances = margins.new_tensor([0.05, 0.5, 0.95]).repeat(len(margins), 1)
        places = torch.searchsorted(
            log_weights.softmax(0)[order].cumsum(1).nan_to_num(0.0), chances
        )
        low, middle, high = margins.gather(1, places.clamp(max=len(runs) - 1)).T
        skew = (high - middle) / (middle - low)
        depth = (high - middle) / (skew - 1)
        skewed = (skew > STRONG_SKEW) & skew.isfinite() & (middle < depth)
        reaches, knees = (depth - middle).where(skewed, 0.0), (0.1 * depth).where(skewed, 1.0)
        levels = margins.new_tensor([part.level for part in self.parts])
        ratios = _is_ratio(margins + levels[:, None]) & (levels > 0)
        reaches = levels.where(ratios, reaches)
        knees = (0.1 * (middle + levels)).where(ratios, knees)
        bent = replace(
            self, scales=(), reaches=tuple(reaches.tolist()), knees=tuple(knees.tolist())
        )
        margins = bent.standardised(self.margins(runs))
        weights = log_weights.softmax(0)[:, None] * margins.isfinite()
        weights, margins = weights / weights.sum(0), margins.nan_to_num(0.0, 0.0, 0.0)
        means = (weights * margins).sum(0)
        spreads = math.sqrt(math.pi / 2) * (weights * (margins - means).abs()).sum(0)
        scales = spreads.maximum(means.abs() / FARTHEST_MARGIN)
        usable = scales.isfinite() & (scales > 0)
        return replace(bent, scales=tuple(torch.where(usable, scales, 1.0).tolist()))

    def __str__(self) -> str:
        def said(members: tuple[int, ...]) -> str:
            limits = (self.limits[j] for j in members)
            each = (f"{x.name} {'>' if x.tail == 'upper' else '<'} {x.threshold:g}" for x in limits)
            text = " and ".join(each)
            return f"({text})" if len(members) > 1 < len(self.sets) else text

        if sum(map(len, self.sets)) <= SHOWN_NAMES:
            return " or ".join(map(said, self.sets))
        if all(len(members) == 1 for members in self.sets):
            return f"any of {len(self.sets):,} outputs fails"
        if len(self.sets) == 1:
            return f"all of {len(self.sets[0]):,} outputs fail"
        return f"any of {len(self.sets):,} cut sets fails"


def _is_ratio(outputs: Tensor) -> Tensor:
    """Which rows of positive outputs are more symmetric as logarithms.

    A row's own skewness is rough, so what the others show counts as much.
    """

    def skewness(values: Tensor) -> Tensor:
        centred = values - values.mean(1, keepdim=True)
        return centred.pow(3).mean(1) / centred.square().mean(1) ** 1.5

    own, logarithms = skewness(outputs), skewness(outputs.log())
    gains = own.abs() - logarithms.abs()
    return (gains + gains.nanmean() > 0) & (own > 0) & (logarithms < SKEW_LEFT * own)


def _table(runs: Runs | HasRuns) -> Runs:
    return runs if isinstance(runs, Runs) else runs.runs
