"""Confidence limits for a sum of importance weights over rare hits."""

from __future__ import annotations

import math
from collections.abc import Sequence

from scipy import special

from cesis_torch.estimation import draws, estimator
from cesis_torch.estimation.estimator import Estimate
from cesis_torch.estimation.records import Event, Round

LEAST_COV = 1e-7
"""About float32's precision, which a model seldom beats. No interval is then a point."""


def gamma_interval(
    estimate: Estimate, level: float, weight: float = 0.0, most: float = 1.0
) -> tuple[float, float]:
    """The gamma interval of Fay and Feuer (1997, Statistics in Medicine 16, 791-801), adapted.

    For an estimate ``y`` with variance ``v``, the bottom is a quantile of the gamma distribution
    with that mean and variance. The top allows for one more hit of weight ``w``: its gamma has the
    mean ``y + w`` and the variance ``v + w^2``.

    Their ``v`` is that of Poisson counts. Ours is measured on a few groups, so it is widened by the
    squared ratio of Student's quantile to the normal one. Their ``w`` is the largest weight there
    is. Ours is ``weight``, and at least ``v / y``, the weight of equal hits with that variance.
    The mean is known not to pass ``most``.
    """
    value = min(estimate.value, most)
    if not value:
        return 0.0, most
    widening = estimate.critical_value(level) / float(special.ndtri(0.5 + level / 2))
    # In units of the value, whose square may underflow.
    cov = max(widening * estimate.std_error / value, LEAST_COV)
    extra = max(weight / value, cov * cov)
    low = _gamma_quantile(cov, 0.5 - level / 2)
    high = (1 + extra) * _gamma_quantile(math.hypot(cov, extra) / (1 + extra), 0.5 + level / 2)
    return value * min(low, 1.0), min(value * max(high, 1.0), most)


def _gamma_quantile(cov: float, chance: float) -> float:
    """Of the gamma distribution with mean 1 and this coefficient of variation."""
    return float(special.gammaincinv(cov**-2, chance)) * cov**2


def largest_chance_weight(rounds: Sequence[Round], event: Event) -> float:
    """The largest pooled weight of a failed run, as far as that run was a matter of chance.

    Safe runs are left out: importance sampling gives them vast weights on purpose. And under
    stratification a heavy failure that every group has is no luck, so a weight counts only up to
    the lead of its group's sum over the mean of its round, or over what was expected of it.
    """
    largest = 0.0
    pooled = estimator.pooled_log_weights(rounds)
    for r, log_weights, share in zip(rounds, pooled, estimator.shares(rounds), strict=True):
        if r.plan.expected is not None:
            _, residuals, scale = estimator.stratified_terms(r, event.payoff(r))
            largest = max(largest, share * scale * float(residuals.max()))
            continue
        weights = (log_weights + event.payoff(r).double().log()).exp()
        if not weights.any():
            continue
        sums, groups, count = weights, r.plan.groups, r.plan.group_count
        if groups is not None:
            sums = weights.new_zeros(count).index_add_(0, groups, weights)[groups]
        largest = max(largest, float(weights.minimum(sums - weights.sum() / count).max()))
    return largest


def unseen_bound(rounds: Sequence[Round], level: float) -> float:
    """An upper confidence bound on the probability of an event that no run has shown.

    For ``n`` crude runs it is the exact binomial bound ``1 - (1 - level)^(1 / n)``, the "rule of
    three". A round whose weights stay below ``w`` hits any event at least as often as ``1 / w``
    crude runs would. The largest weight seen stands in for that ceiling. The event may also lie
    beyond all of a posterior's draws, whose own bound is added.
    """
    runs = crude_runs(rounds)
    bound = -math.expm1(math.log1p(-level) / runs) if runs else 1.0
    return min(bound + beyond_draws(rounds, level), 1.0)


def crude_runs(rounds: Sequence[Round]) -> float:
    """So many crude runs would hit any event no more often than these rounds do."""
    runs = 0.0
    for r in rounds:
        heaviest = math.exp(float(r.log_weights.max())) / r.plan.group_count if len(r) else 0.0
        runs += min(len(r), 1 / heaviest) if heaviest else 0.0
    return runs


def beyond_draws(rounds: Sequence[Round], level: float) -> float:
    """The same bound on the posterior's mass where it has no draw. 0 if the model has no draws."""
    named = (draws.independent_draws(r.runs.draws) for r in rounds if r.runs.draws is not None)
    return -math.expm1(math.log1p(-level) / min(named, default=math.inf))
