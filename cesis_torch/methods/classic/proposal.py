"""The mixture that the next round draws from, fitted to all earlier rounds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from cesis_torch.estimation.records import Event, Round
from cesis_torch.methods.base import Context
from cesis_torch.methods.classic.pilot import normal_points
from cesis_torch.mixtures import Fit, Mixture, WeightedPoints, largest_order, run_em, select_order

MAX_EM_STEPS = 30
EM_TOLERANCE = 0.01
"""The paper stops at a gain of 1% of a cross-entropy that shifts with the inputs' units and can
be zero. This is 1% of its exponential, the perplexity, which has neither fault."""
ELITE_SHARE = 0.1
SPREAD_POINTS = 256
NORMAL_QUARTILE_RANGE = 1.349


def failing_inputs(rounds: Sequence[Round], event: Event, n: int) -> tuple[Tensor, Tensor]:
    """The distinct inputs that have failed, and their ``log(h w)``.

    ``h = sqrt(s (1 - s) / n + s^2)``, where ``s`` is the share of the input's runs that failed.
    """
    values, log_weights = [], []
    for r in rounds:
        groups = r.plan.groups
        if groups is None:
            groups = torch.arange(len(r), device=r.outputs.device)
        counts = groups.unique_consecutive(return_counts=True)[1]
        last = counts.cumsum(0) - 1
        failures = event.failed(r.outputs).cumsum(0)[last]
        s = failures.diff(prepend=failures.new_zeros(1)).double() / counts
        h = (s * (1 - s) / n + s.square()).sqrt()
        log_weight = (h * counts).log() + r.log_weights[last]
        kept = log_weight > -math.inf
        values.append(r.values[last[kept]])
        log_weights.append(log_weight[kept])
    return torch.cat(values).double(), torch.cat(log_weights)


def enough_failures(width: int) -> int:
    """How many distinct failing inputs make their own spread a usable guide."""
    return 10 * (width + 1)


def lower_event(context: Context) -> Event:
    """What the worst tenth of the latest round reached, or the study's event if that is lower."""
    event = context.event
    severity = event.severity(context.rounds[-1].outputs)
    level = float(severity.kthvalue(max(1, int((1 - ELITE_SHARE) * len(severity)))).values)
    if level == float(severity.max()):
        level = math.nextafter(level, -math.inf)  # Outputs that tie at the top all count.
    return replace(event, threshold=event.sign * min(level, event.level))


def fit_proposal(
    values: Tensor,
    log_weights: Tensor,
    context: Context,
    restarts: int,
    df: float | None,
    widen: bool,
) -> Mixture:
    """The mixture of least CIC.

    The inputs' own variances are added to it on request, and when the points cannot show their
    spread. A climb needs that: a fit to a tail is narrower than the next step up.
    """
    points = WeightedPoints(values, log_weights)
    drawn = sum(r.plan.group_count for r in context.rounds)

    def fit_order(k: int) -> Fit:
        return run_em(
            points,
            k,
            context.generator,
            restarts=restarts,
            max_steps=MAX_EM_STEPS,
            tolerance=EM_TOLERANCE,
            df=df,
        )

    orders = range(1, largest_order(len(points), points.dimension) + 1)
    fit = select_order(fit_order, orders, drawn)
    scarce = len(points) < enough_failures(points.dimension)
    if widen or scarce or fit.ill_share == 1 or points.constant.any():
        fit = replace(fit, covariance=fit.covariance + _input_variances(context).diag())
    return fit.mixture()


def _input_variances(context: Context) -> Tensor:
    """From quartiles, which heavy tails do not upset."""
    values = context.inputs.to_natural(normal_points(SPREAD_POINTS, context))[0].double()
    low, high = values.quantile(values.new_tensor([0.25, 0.75]), 0)
    return ((high - low) / NORMAL_QUARTILE_RANGE).square()
