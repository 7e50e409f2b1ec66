"""A whole surrogate for each output, on that output's own scale."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cesis_torch.estimation.event import Event, SystemEvent
from cesis_torch.methods.adaptive.evidence import Evidence, bulk_of, next_level
from cesis_torch.methods.adaptive.proposal.cross_entropy import fit_failures
from cesis_torch.methods.adaptive.protocols import (
    Boundary,
    FitSurrogate,
    Prediction,
    Subspace,
    Surrogate,
)
from cesis_torch.methods.adaptive.surrogate.reduction import MOST_DIRECTIONS
from cesis_torch.methods.base import Context
from cesis_torch.methods.state import State

SETTLED = 100.0  # The log odds of an output that has failed in every run; negated, in none.
CLIMB = 1.3  # Runs this far beyond an intermediate level let the next be much higher.
AMPLE_SHARE = 0.2  # Of the system's failures: such an output needs no runs of its own.


@dataclass(frozen=True)
class EachOutput:
    """A ``Surrogate`` of each output. One that always or never failed has log odds for a fit."""

    subspace: Subspace
    boundary: Boundary
    requests: Tensor
    state: State
    extrapolates: bool
    _fits: list[Surrogate | float]
    _alone: list[Surrogate]

    def predict(self, points: Tensor) -> Prediction:
        ones = points.new_ones(len(points))
        each = [fit if isinstance(fit, float) else fit.predict(points) for fit in self._fits]
        odds = [p * ones if isinstance(p, float) else p.log_odds for p in each]
        log_ratio = next(p.log_ratio for p in each if not isinstance(p, float))
        return Prediction(torch.stack(odds, 1), log_ratio)

    def tail_chance(self, points: Tensor) -> Tensor | None:
        chances = [c for fit in self._alone if (c := fit.tail_chance(points)) is not None]
        return torch.stack(chances).amax(0) if chances else None


def fit_each_output(
    fit_one: FitSurrogate, context: Context, event: SystemEvent, evidence: Evidence, runs: int
) -> EachOutput | None:
    """Apply ``fit_one`` to each. None if none has both failed and not, or one is a sequence."""
    own = [_own_evidence(context, event, part, evidence) for part in event.parts]
    mixed = [j for j, seen in enumerate(own) if seen.failed.any() and not seen.failed.all()]
    if not mixed:
        return None
    asking = mixed[len(context.rounds) % len(mixed)]  # Each in turn may end the round with repeats.
    climbs = {j: seen for j, part in enumerate(event.parts) if (seen := _climbing(own[j], part))}
    # One that has not failed is fitted at its own intermediate level, only to find its direction.
    fits = {
        j: fit_one(_own_context(context, event.parts[j]), seen, runs * (j == asking))
        for j, seen in (climbs | {j: own[j] for j in mixed}).items()
    }
    if any(fit.subspace.passage is not None for fit in fits.values()):
        return None
    shares, centres = evidence.log_weights[evidence.failed].softmax(0), [evidence.points[:0]]
    for j, seen in climbs.items():
        if (j,) not in event.sets or shares[own[j].failed[evidence.failed]].sum() < AMPLE_SHARE:
            centres.append(_centres(seen, fits[j].subspace.basis, context.generator))
    state = {_prefix(j) + key: t for j, fit in fits.items() for key, t in fit.state.items()}
    fits = {j: fits[j] for j in mixed}
    kinds = {fit.boundary for fit in fits.values()}
    basis = _spanning([fit.subspace.basis for fit in fits.values()])
    alone = [fit for j, fit in fits.items() if (j,) in event.sets]
    modes = torch.cat([basis.T[:0], *(fit.subspace.modes for fit in alone)])
    return EachOutput(
        Subspace(basis, modes, centres=torch.cat(centres)),
        "jumpy" if "jumpy" in kinds else "gradual" if "gradual" in kinds else "sharp",
        fits[asking].requests,
        state,
        fits[asking].extrapolates,
        [fits.get(j, SETTLED if seen.failed.any() else -SETTLED) for j, seen in enumerate(own)],
        alone,
    )


def _own_evidence(
    context: Context, event: SystemEvent, part: Event, evidence: Evidence
) -> Evidence:
    """An intermediate level of the system lowers each output's by as many of its own scales."""
    first, gradients, table = context.rounds[0], evidence.gradients, evidence.table
    if gradients is not None and table.differentiated is not None:
        gradients = gradients * (table.differentiated == part.column)[:, None]
    return replace(
        evidence,
        severity=part.severity(table),
        level=event.level_of(part.column, evidence.level),
        gradients=gradients,
        bulk=bulk_of(part.severity(first), first.log_weights),
    )


def _own_context(context: Context, part: Event) -> Context:
    """The study as it would be with this output alone, its memory included."""
    *earlier, last = context.rounds
    prefix, stored = _prefix(part.column), last.plan.state
    state = {key.removeprefix(prefix): t for key, t in stored.items() if key.startswith(prefix)}
    return replace(
        context, event=part, rounds=[*earlier, replace(last, plan=replace(last.plan, state=state))]
    )


def _prefix(column: int) -> str:
    return f"output{column}."


def _spanning(bases: list[Tensor]) -> Tensor:
    """The leading directions of several bases, each of which has its strongest first."""
    ranked = [b / torch.arange(1, b.shape[1] + 1, device=b.device) for b in bases]
    directions, strength, _ = torch.linalg.svd(torch.cat(ranked, 1), full_matrices=False)
    return directions[:, : min(MOST_DIRECTIONS, int((strength > 1e-6).sum()))]


def _climbing(own: Evidence, part: Event) -> Evidence | None:
    """The evidence at the output's own intermediate level, whatever the system's is."""
    level = next_level(own.points, own.severity, part.level)
    return None if level is None else replace(own, level=level, climbing=level < part.level)


def _centres(own: Evidence, basis: Tensor, generator: torch.Generator) -> Tensor:
    """Where an output fails, or comes nearest to it: the means of a cross-entropy fit."""
    # All rounds count alike, since the latest may have passed this output by.
    fit = fit_failures(replace(own, rounds=torch.zeros_like(own.rounds)), basis, generator)
    return (CLIMB if own.climbing else 1.0) * fit.loc @ basis.T
