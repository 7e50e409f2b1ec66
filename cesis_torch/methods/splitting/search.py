"""The search for a failure region that the levels lead away from.

Splitting follows the output upwards, so it misses a region whose approach scores low. Such a region
shows in runs drawn wide: shrunk back to the prior's size, its failures rank no higher than other
runs. Their tangent planes then tell whether the region is near enough to matter.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from scipy import special
from torch import Tensor

from cesis_torch.estimation.records import Plan
from cesis_torch.methods.base import Context, normal_points
from cesis_torch.methods.splitting import chains, tangents
from cesis_torch.methods.splitting.tangents import Stencil
from cesis_torch.methods.state import Slot

TRIAL, WIDE, SHRUNK, FIRST, SECOND = range(5)  # Its rounds, in order.
TRIAL_RUNS, WIDE_RUNS, MOST_SHRUNK, MOST_SUSPECTS = 40, 130, 24, 4
FEWEST_RUNS = 1000  # The search takes 250 runs, and up to 400 if it finds something.
DEPTH = 1.35  # At the wide scale, one run in 11 falls in a half-space as likely as the estimate.
MOST_RATE = 0.15  # If more wide runs fail, their ranks say little, and the scale is lowered.
STENCILS = {FIRST: Stencil(tangents.COARSE_STEPS), SECOND: Stencil(tangents.FINE_STEPS)}


class Search(NamedTuple):
    """``figures`` are the round, the pilot's first run and reliability index, and the wide runs'
    scale and rate of failure. ``suspects`` are the failures that the round looks into."""

    figures: Tensor
    suspects: Tensor


SEARCH = Slot("search", Search)


def start(context: Context, log_chance: float, first_run: int) -> Plan | None:
    """The first wide runs, or None if no search is needed or affordable."""
    beta = -float(special.ndtri_exp(log_chance))
    # Chains lose no region of a common failure. A study of a quantile has no event yet.
    if beta < 2 * DEPTH or context.remaining < FEWEST_RUNS or context.probability is not None:
        return None
    points = beta / DEPTH * normal_points(TRIAL_RUNS, context)
    return _plan(points, [TRIAL, first_run, beta, beta / DEPTH, 0.0], points[:0])


def advance(context: Context, search: Search) -> Plan | None:
    """The next round: wide runs, their failures shrunk, then tangent planes. None at the end."""
    step, first_run, beta, scale, rate = search.figures.tolist()
    last, event, suspects = context.rounds[-1], context.event, search.suspects
    margins = event.severity(last) - event.level
    if step == TRIAL:
        scale = _narrowed(scale, float((margins > 0).double().mean()))
        points = scale * normal_points(WIDE_RUNS, context)
    elif step == WIDE:
        rate = float((margins > 0).double().mean())
        mildest = margins.masked_fill(margins <= 0, math.inf).argsort()
        suspects = last.plan.points[mildest[: min(MOST_SHRUNK, int((margins > 0).sum()))]]
        points = suspects / scale
    else:
        if step == SHRUNK:
            ordinary = event.severity(next(r for r in context.rounds if r.first_run == first_run))
            rank = (ordinary > event.severity(last)[:, None]).double().mean(1)
            # Shrunk, a failure of the known region ranks among the worst ``rate`` of ordinary runs.
            suspects = suspects[rank > 1.5 * rate + 0.15][:MOST_SUSPECTS]
        elif step == FIRST:
            distances = STENCILS[FIRST].distances(margins)
            matters = STENCILS[FIRST].matters(distances.min(), beta)
            suspects = suspects[distances.argmin()][None] if matters else suspects[:0]
        else:
            return None
        points = STENCILS[int(step) + 1].points(suspects, context.generator)
    figures = [step + 1, first_run, beta, scale, rate]
    return _plan(points, figures, suspects) if len(points) else None


def found_hidden_region(context: Context, reliability_index: float) -> bool:
    for r in context.rounds:
        if (search := SEARCH.of(r.plan.state)) is not None and search.figures[0] == SECOND:
            distance = STENCILS[SECOND].distances(context.event.severity(r) - context.event.level)
            return bool(STENCILS[SECOND].matters(distance, reliability_index))
    return False


def _narrowed(scale: float, rate: float) -> float:
    """The scale for ``MOST_RATE``, if this rate came from several half-spaces equally far away."""
    if rate <= 1.5 * MOST_RATE:
        return scale
    count = math.log1p(-min(rate, 1 - 0.5 / TRIAL_RUNS)) / math.log1p(-special.ndtr(-DEPTH))
    return max(scale * DEPTH / -float(special.ndtri(MOST_RATE / count)), 1.5)


def _plan(points: Tensor, figures: list[float], suspects: Tensor) -> Plan:
    return chains.unweighted(points, SEARCH.write(Search(points.new_tensor(figures), suspects)))
