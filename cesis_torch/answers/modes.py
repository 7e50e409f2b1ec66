"""Each output's own chance of failing, and its part in the system's."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from cesis_torch.answers.curve import Curve, Exceedance
from cesis_torch.answers.display import Answer, Rows
from cesis_torch.estimation import estimator, intervals
from cesis_torch.estimation.event import Event
from cesis_torch.estimation.probability import Reporter
from cesis_torch.estimation.records import Round


@dataclass(frozen=True, repr=False)
class Mode(Answer):
    """One output's failure, whatever the others do.

    Attributes:
        low, high: The 95% interval of ``probability``. If it is not ``supported``, the top allows
            for failures where no run went.
        share: The chance that this output has failed, given that the system has. Outputs can fail
            together, so shares may sum to more than 1.
        supported: False if too few runs show this failure to trust ``probability``.
    """

    name: str
    threshold: float
    probability: float
    std_error: float
    low: float
    high: float
    share: float
    share_std_error: float
    supported: bool
    rests_on: str = "runs"


class Modes(Rows[Mode]):
    """In the order of the thresholds. A name serves as an index too."""

    noun = "output"


def curve_of(rounds: Sequence[Round], event: Event, place: int, reliable: bool) -> Curve:
    """The distribution of one output.

    The pooling weights suit the system's failure. An output that cannot fail the system alone
    mostly fails elsewhere, so it gets those for the safe side at every level.
    """
    part = event.parts[place]
    if (place,) in event.cut_sets:
        return Curve(Reporter(rounds, part), reliable)
    worst = max(float(part.severity(r).nan_to_num(posinf=-math.inf).max()) for r in rounds)
    beyond = replace(part, threshold=part.sign * max(worst, part.level))
    return Curve(Reporter(rounds, beyond), reliable, aimed=False)


def find_modes(
    rounds: Sequence[Round], event: Event, chances: Iterable[Exceedance], reliable: bool
) -> Modes:
    failed = [event.failed(r) for r in rounds]
    any_failure = estimator.failure_probability(rounds, event).value > 0
    modes = Modes()
    for place, (name, part, alone) in enumerate(
        zip(event.names, event.parts, chances, strict=True)
    ):
        share = estimator.Estimate(math.nan, math.nan)
        if any_failure:
            both = [flags & part.failed(r) for r, flags in zip(rounds, failed, strict=True)]
            certain = all(place in members for members in event.cut_sets)
            share = estimator.pooled_ratio(rounds, both, failed, spread=float(not certain))
        value, error, low, high = map(
            float, (alone.probability, alone.std_error, alone.low, alone.high)
        )
        if not (supported := reliable and bool(alone.supported)):
            # An output that fails the system by itself is no likelier than the system's failure.
            bounded = reliable and (place,) in event.cut_sets
            most = Reporter(rounds, event).interval()[1] if bounded else 1.0
            high = max(high, min(high + intervals.unseen_bound(rounds, 0.95), most))
        modes.append(
            Mode(
                name,
                part.threshold,
                value,
                error,
                low,
                high,
                share.value,
                share.std_error,
                supported,
                alone.rests_on,
            )
        )
    return modes
