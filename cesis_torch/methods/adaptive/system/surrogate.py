"""The chance that a system fails, from the chances that its outputs do."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from cesis_torch.estimation.event import Limit, SystemEvent
from cesis_torch.methods.adaptive.collapse import has_stalled, is_scarce
from cesis_torch.methods.adaptive.evidence import MANY_INPUTS, Evidence
from cesis_torch.methods.adaptive.protocols import (
    Boundary,
    FitSurrogate,
    Prediction,
    Subspace,
    Surrogate,
    TrySurrogate,
)
from cesis_torch.methods.adaptive.system.by_output import fit_each_output
from cesis_torch.methods.adaptive.system.planes import PLANES, fit_planes
from cesis_torch.methods.base import Context
from cesis_torch.methods.state import State

MOST_FITS = 12  # Each output's own surrogate costs as much time as a study of one output.
FEW_FITS, SOME_FITS = 4, 6  # The same among many inputs: in place of planes, or after them.
DEPENDENCES = (0.0, 0.5, 1.0)
JUDGED_RUNS = 2000  # Enough to choose among three values.
SURE = 600.0  # Log odds whose exponential float64 still holds.


@dataclass(frozen=True)
class SystemSurrogate:
    """A ``Surrogate`` of the system, from one whose predictions have ``(n, k)`` log odds.

    ``_dependence`` is that of the outputs' noise: see :func:`system_odds`.
    """

    subspace: Subspace
    boundary: Boundary
    requests: Tensor
    state: State
    extrapolates: bool
    _outputs: Surrogate
    _event: SystemEvent
    _dependence: float

    def predict(self, points: Tensor) -> Prediction:
        log_odds, log_ratio = self._outputs.predict(points)
        return Prediction(system_odds(log_odds, self._event.sets, self._dependence), log_ratio)

    def tail_chance(self, points: Tensor) -> Tensor | None:
        return self._outputs.tail_chance(points)


def with_outputs(fit_one: FitSurrogate) -> TrySurrogate:
    """Fit each of several outputs by ``fit_one`` where that is affordable, or else by a plane.

    If neither serves, ``fit_one`` learns the system's margin as if it were the only output. One
    output goes the other way: a plane takes over if ``fit_one`` stalls, since it needs fewer runs.
    """

    def fit(context: Context, evidence: Evidence, runs: int) -> Surrogate | None:
        event, stalled = _as_system(context), has_stalled(context, evidence)
        outputs: Surrogate | None = None
        if context.uses("planes") and (stalled or _takes_planes(context)):
            outputs = fit_planes(context, event, evidence, must_fit=stalled)
        if outputs is None and stalled:
            return None
        may_fit_each = _can_afford_each(context) or len(event.limits) <= SOME_FITS
        if outputs is None and event is context.event and may_fit_each:
            outputs = fit_each_output(fit_one, context, event, evidence, runs)
        if outputs is None:
            return fit_one(context, evidence, runs)
        face = outputs.subspace, outputs.boundary, outputs.requests, outputs.state
        return SystemSurrogate(
            *face, outputs.extrapolates, outputs, event, _best_dependence(outputs, event, evidence)
        )

    return fit


def _can_afford_each(context: Context) -> bool:
    """Whether there is time, and there are runs, for a whole surrogate of each output."""
    count = len(context.event.parts)
    if context.inputs.dimension <= MANY_INPUTS:
        return count <= MOST_FITS
    return count <= FEW_FITS and not is_scarce(context)


def _takes_planes(context: Context) -> bool:
    """They are tried at the first fit of too many outputs, and kept for as long as they fit."""
    is_first_fit = not context.rounds[-1].plan.state
    too_many = isinstance(context.event, SystemEvent) and not _can_afford_each(context)
    return (is_first_fit and too_many) or PLANES.read(context) is not None


def _as_system(context: Context) -> SystemEvent:
    event, first = context.event, context.rounds[0]
    if isinstance(event, SystemEvent):
        return event
    limits = (Limit("output", event.threshold, event.tail),)
    system = SystemEvent(0.0, on_error=event.on_error, limits=limits, sets=((0,),))
    return system.with_scales(first, first.log_weights)


def system_odds(log_odds: Tensor, sets: tuple[tuple[int, ...], ...], dependence: float) -> Tensor:
    """From independent noise, at ``dependence`` 0, to the Fréchet bounds of comonotone noise, at 1.

    A cut set's chance then goes from its members' product to their least, and the system's odds
    from the sum of the sets' to their largest.
    """
    if any(len(members) > 1 for members in sets) or len(sets) < log_odds.shape[1]:
        chances = logsigmoid(log_odds)
        each = [chances[:, members] for members in sets]
        joint = torch.stack([torch.lerp(c.sum(1), c.amin(1), dependence) for c in each], 1)
        joint = joint.clamp(max=-1e-30)
        log_odds = joint - (-joint.expm1()).log()
    return torch.lerp(log_odds.logsumexp(1), log_odds.amax(1), dependence).clamp(-SURE, SURE)


def _best_dependence(outputs: Surrogate, event: SystemEvent, evidence: Evidence) -> float:
    """The one of ``DEPENDENCES`` with the least log loss on the latest runs."""
    log_odds = outputs.predict(evidence.points[-JUDGED_RUNS:]).log_odds
    signs = 1 - 2 * evidence.failed[-JUDGED_RUNS:].double()
    return min(
        DEPENDENCES,
        key=lambda d: float(softplus(signs * system_odds(log_odds, event.sets, d)).sum()),
    )
