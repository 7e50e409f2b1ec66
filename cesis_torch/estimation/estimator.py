"""The pooled weighted estimate and its error. No other module combines weights with outputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from scipy import special
from torch import Tensor

from cesis_torch.estimation.records import Event, Round

BANDS = 32
RUNS_PER_BAND = 100
NEAR_MISS_POWER = 2.5


@dataclass(frozen=True)
class Estimate:
    """A mean under the inputs' own distribution, with the degrees of freedom of its error."""

    value: float
    std_error: float
    dof: float = math.inf

    @property
    def cov(self) -> float:
        """The coefficient of variation, infinite for an estimate of zero."""
        return self.std_error / abs(self.value) if self.value else math.inf

    def critical_value(self, level: float) -> float:
        """How many standard errors a two-sided interval at this level reaches."""
        check_level(level)
        return float(special.stdtrit(min(max(self.dof, 1.0), 1e9), 0.5 + level / 2))


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")


def shares(rounds: Sequence[Round]) -> list[float]:
    """Each round's part in the pooled estimate; by size while no round has any credit."""
    credits = [r.plan.credit for r in rounds]
    if not any(credits):
        credits = [float(len(r)) for r in rounds]
    return [credit / sum(credits) for credit in credits]


def pooled_log_weights(rounds: Sequence[Round]) -> list[Tensor]:
    """Log weights, a tensor a round, whose sum over the failed runs is the pooled estimate."""
    return [
        r.log_weights + (math.log(share / r.plan.group_count) if share else -math.inf)
        for r, share in zip(rounds, shares(rounds), strict=True)
    ]


def round_mean(round_: Round, quantity: Tensor) -> Estimate:
    """Estimate the mean of ``quantity``, a value for each run, from one round alone."""
    plan = round_.plan
    counted = quantity.nonzero().squeeze(-1)
    log_weights = round_.log_weights[counted]
    peak = float(log_weights.max()) if len(counted) else -math.inf
    if peak == -math.inf:
        return Estimate(0.0, 0.0)
    sums = (log_weights - peak).exp() * quantity[counted]
    count = plan.group_count
    if plan.groups is not None:
        sums = sums.new_zeros(count).index_add_(0, plan.groups[counted], sums)
    mean = float(sums.sum()) / count
    scale = math.exp(peak)
    if count < 2:
        return Estimate(scale * mean, scale * abs(mean), 1.0)
    squares = float((sums - mean).square().sum()) + (count - len(sums)) * mean**2
    return Estimate(scale * mean, scale * math.sqrt(squares / (count * (count - 1))), count - 1)


def pool(weights: Sequence[float], parts: Sequence[Estimate]) -> Estimate:
    """The weighted average of estimates from successive rounds.

    Given the past, each round's error has mean zero, so the variances add. The degrees of freedom
    follow Welch and Satterthwaite.
    """
    pairs = [(weight / sum(weights), part) for weight, part in zip(weights, parts, strict=True)]
    value = math.fsum(share * part.value for share, part in pairs)
    error = math.hypot(*(share * part.std_error for share, part in pairs))
    if not error:
        return Estimate(value, 0.0)
    dof = 1 / sum((share * part.std_error / error) ** 4 / part.dof for share, part in pairs)
    return Estimate(value, error, dof)


def pooled_mean(rounds: Sequence[Round], quantity: Callable[[Round], Tensor]) -> Estimate:
    """Estimate the mean of ``quantity(round)``, a value for each run, from all rounds."""
    return pool(shares(rounds), [round_mean(r, quantity(r)) for r in rounds])


def pooled_ratio(
    rounds: Sequence[Round], parts: Sequence[Tensor], wholes: Sequence[Tensor]
) -> Estimate:
    """Estimate the ratio of two means, each given as a tensor a round. The error is linearised."""

    def mean(quantities: Sequence[Tensor]) -> Estimate:
        pairs = zip(rounds, quantities, strict=True)
        return pool(shares(rounds), [round_mean(r, quantity) for r, quantity in pairs])

    total = mean(wholes).value
    ratio = mean(parts).value / total
    residual = mean([a.double() - ratio * b.double() for a, b in zip(parts, wholes, strict=True)])
    return Estimate(ratio, residual.std_error / abs(total), residual.dof)


def failure_probability(rounds: Sequence[Round], event: Event) -> Estimate:
    """The pooled estimate. Near 1 it can exceed 1, since weights only average 1."""
    return pooled_mean(rounds, lambda r: event.failed(r))


def failure_log_weights(rounds: Sequence[Round], event: Event) -> Tensor:
    """The log of each failed run's contribution to the pooled estimate, where it has one."""
    pooled = zip(rounds, pooled_log_weights(rounds), strict=True)
    log_weights = torch.cat([weights[event.failed(r)] for r, weights in pooled])
    return log_weights[log_weights > -math.inf]


def effective_size(log_weights: Tensor) -> float:
    """Kish's effective sample size: how many equal weights would be as informative."""
    if not len(log_weights) or float(log_weights.max()) == -math.inf:
        return 0.0
    return float(1 / log_weights.softmax(0).square().sum())


def repeats(round_: Round) -> Tensor:
    """For each run, how many runs in a row share its point. They are not independent evidence."""
    points = round_.plan.points
    fresh = points.new_ones(len(points), dtype=torch.bool)
    fresh[1:] = (points[1:] != points[:-1]).any(1)
    stretches = fresh.cumsum(0) - 1
    return stretches.bincount()[stretches]


def unseen_bound(rounds: Sequence[Round], level: float) -> float:
    """An upper confidence bound on the probability of an event that no run has shown.

    A round whose weights stay below ``w`` hits any event at least as often as ``1 / w`` draws of
    crude Monte Carlo would. The largest weight seen stands in for that ceiling.
    """
    crude_runs = 0.0
    for r in rounds:
        heaviest = math.exp(float(r.log_weights.max())) / r.plan.group_count if len(r) else 0.0
        crude_runs += min(len(r), 1 / heaviest) if heaviest else 0.0
    return -math.expm1(math.log1p(-level) / crude_runs) if crude_runs else 1.0


def probability_interval(
    rounds: Sequence[Round], event: Event, level: float = 0.95
) -> tuple[float, float]:
    """A confidence interval for the failure probability, within [0, 1] and never a point."""
    check_level(level)
    if not any(event.failed(r).any() for r in rounds):
        return 0.0, unseen_bound(rounds, level)
    estimate = failure_probability(rounds, event)
    low, high = _gamma_interval(estimate, level)
    if estimate.value <= 0.5:
        return low, min(high + rounds[-1].plan.unseen_share * estimate.value, 1.0)
    # Here the safe runs are the rare ones, and their count is the skewed one.
    if all(event.failed(r).all() for r in rounds):
        return min(low, 1 - unseen_bound(rounds, level)), 1.0
    safe = pooled_mean(rounds, lambda r: ~event.failed(r))
    return min(low, 1 - _gamma_interval(safe, level)[1]), high


def _gamma_interval(estimate: Estimate, level: float) -> tuple[float, float]:
    """The interval of Fay and Feuer (1997) for a sum of rare weighted hits.

    Such a sum is skewed like a Poisson count. The interval allows for that, and tends to the
    usual one as the hits grow in number.
    """
    if not estimate.value:
        return 0.0, 1.0
    value = min(estimate.value, 1.0)
    reach = estimate.critical_value(level) * estimate.std_error
    error = max(reach / float(special.ndtri(0.5 + level / 2)), 1e-7 * value)
    shape = (value / error) ** 2
    low = value * float(special.gammaincinv(shape, 0.5 - level / 2)) / shape
    high = value * float(special.gammaincinv(shape + 1, 0.5 + level / 2)) / shape
    return min(low, value), min(high, 1.0)


def threshold_for(rounds: Sequence[Round], event: Event, probability: float) -> float:
    """The threshold that is passed with this probability; the worst output if none is so rare.

    Only the tail and the treatment of broken runs are taken from ``event``.
    """
    severity = torch.cat([event.severity(r) for r in rounds])
    weights = torch.cat(pooled_log_weights(rounds)).exp()
    severity, order = severity.sort(descending=True)
    passed = weights[order].cumsum(0)
    position = int(torch.searchsorted(passed, passed.new_tensor(probability), right=True))
    return event.sign * float(severity[min(position, len(severity) - 1)])


def rebalance(rounds: Sequence[Round], event: Event) -> list[Round]:
    """The same runs, weighted for questions about the safe side of the threshold too.

    The rounds' credits suit the failure event. Milder outputs are better covered by the pilot and
    the climbing rounds, which may have no credit. So the safe outputs are cut into bands, and in
    each band the rounds get shares that sum to 1 and favour those with light weights there.
    Shares chosen from the runs that they weigh would favour rounds that were low by luck, so each
    half of the groups is weighed by the shares that the other half suggests.

    Failed runs keep their pooled weights. Only sums over all the returned rounds have a meaning.
    """
    severities = [event.severity(r) for r in rounds]
    edges = _band_edges(torch.cat(severities), event.level)
    bands = len(edges) + 1
    sums = edges.new_zeros(2, len(rounds), 2 * bands)
    cells = []
    for index, (r, severity) in enumerate(zip(rounds, severities, strict=True)):
        groups = r.plan.groups
        halves = (torch.arange(len(r), device=edges.device) if groups is None else groups) % 2
        cells.append(halves * bands + torch.bucketize(severity, edges))
        weights = 2 * r.log_weights.exp() / r.plan.group_count
        sums[:, index].index_add_(1, cells[-1], torch.stack([weights, weights**2 * repeats(r)]))
    band_shares = _band_shares(*sums.unflatten(2, (2, bands))).flip(1)
    band_shares[..., -1] = edges.new_tensor(shares(rounds))[:, None]
    log_factors = (len(rounds) * band_shares).log().flatten(1)
    return [
        replace(r, plan=replace(r.plan, log_weights=r.plan.log_weights + row[cell], credit=1.0))
        for r, cell, row in zip(rounds, cells, log_factors, strict=True)
    ]


def _band_edges(severity: Tensor, level: float) -> Tensor:
    """The upper ends of bands that hold about equal numbers of safe runs."""
    safe = severity[severity < level].sort().values
    step = max(RUNS_PER_BAND, len(safe) // BANDS)
    return torch.cat([safe[step::step], safe.new_tensor([level])]).unique()


def _band_shares(mass: Tensor, squares: Tensor) -> Tensor:
    """Shares inverse to each round's mean squared error, from its sums of ``w`` and ``w^2``.

    All three are ``(rounds, halves, bands)``. A round estimates a mass ``m`` with a variance of
    about ``m * sum(w^2) / sum(w)``. A heavy run in a milder band might have landed in this one, so
    it counts too, the less the commoner its own output is.
    """
    beyond = mass.mean((0, 1)).flip(0).cumsum(0).flip(0)
    nearness = (beyond / beyond[:, None]).nan_to_num(1.0).clamp(max=1)
    near = nearness**NEAR_MISS_POWER
    # A round that never visits some region has light weights and a low estimate. Its shortfall
    # from the mass that another round has proved is a bias, which similar rounds would share.
    seen, spread = mass @ nearness, (squares @ nearness.square()).sqrt()
    proved = (seen - 2 * spread).amax(0)
    shortfall = torch.where(proved > 0, 1 - (seen + 2 * spread) / proved, 0.0).clamp(min=0)
    errors = (squares @ near) / (mass @ near) + len(mass) * shortfall.square() * beyond
    return (-errors.log()).nan_to_num(-1e300, -1e300).softmax(0)
