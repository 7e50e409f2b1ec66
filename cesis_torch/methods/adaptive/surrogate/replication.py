"""Whether the simulator has noise, by repeated runs.

Two runs that tie show little: the output may sit at a floor or a ceiling, be a count, or jump only
rarely. So the runs repeated are the outliers, which the surrogate explains worst. If those come
out the same again, they are the surrogate's misfit. If noise made them, they do not.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from cesis_torch.estimation import replicates
from cesis_torch.methods.adaptive.evidence import Evidence
from cesis_torch.methods.adaptive.surrogate.power_tail import FEWEST_FOR_STUDENT
from cesis_torch.methods.base import Context

REPLICATED_RUNS = 2  # The first round ends by repeating so many runs, which shows most noise.
REPEATS = 3  # In later rounds, so that one outlier of misfit does not hide noise behind the next.
MOST_RUNS, MOST_NUMBERS = 100_000, 2e7
"""Runs, and runs times inputs. Later rounds repeat nothing, since matching would take long."""


def check_noise(
    context: Context, evidence: Evidence, runs: int, outliers: Tensor
) -> tuple[bool, Tensor]:
    """Whether to allow for noise, and the ``outliers`` to repeat in a round of so many ``runs``.

    A last round presumes noise if no outlier has been repeated.
    """
    most = min(MOST_RUNS, MOST_NUMBERS / context.inputs.dimension)
    rounds = [r for r in context.rounds if r.first_run < most]
    columns = ((r.plan.points, r.plan.log_weights, context.event.severity(r)) for r in rounds)
    points, log_weights, severity = map(torch.cat, zip(*columns, strict=True))
    first, again = replicates.pairs(points)
    spread = evidence.bulk[2] - evidence.bulk[0]
    tolerance = replicates.ROUNDING * spread if math.isfinite(spread) else 0.0
    if not torch.isclose(severity[first], severity[again], rtol=0, atol=tolerance).all():
        return True, outliers[:0]
    if runs == context.remaining:
        were_outliers = log_weights[again].isneginf() & (again >= len(rounds[0]))
        return not were_outliers.any(), outliers[:0]
    in_time = runs > 0 and context.spent + runs >= FEWEST_FOR_STUDENT and context.spent < most
    return False, outliers[: REPEATS * in_time]
