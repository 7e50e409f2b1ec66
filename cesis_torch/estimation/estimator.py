"""The importance-sampling estimate, pooled over rounds, and its standard error.

A run at ``x``, drawn from the proposal ``q`` in place of the inputs' density ``f``, has the
importance weight ``w = f(x) / q(x)``. With ``G_t`` independent groups in round ``t``, and pooling
weights ``a_t`` that sum to 1, the mean of ``h`` is estimated by

    sum_t  a_t / G_t  sum_i  w_ti h_ti

Cao and Choe (2019) pool with equal ``a_t``. Only this package combines weights with outputs.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from scipy import special
from torch import Tensor

from cesis_torch.estimation.draws import DrawError, draw_error
from cesis_torch.estimation.records import Event, Round
from cesis_torch.estimation.runs import widened

FEWEST_HITS = 9
"""A count of nine has a coefficient of variation of a third."""

DOUBT_DOF = 7.0
"""Those of a pool's eight replicates. The rest of a surrogate's doubt is about as rough a guess."""


@dataclass(frozen=True)
class Estimate:
    """A mean under the inputs' own distribution, with the degrees of freedom of its error.

    ``draws`` is the part of that error which a posterior's draws bring, if it is included.
    """

    value: float
    std_error: float
    dof: float = math.inf
    draws: DrawError = DrawError()  # noqa: RUF009 (immutable)

    @property
    def cov(self) -> float:
        """The coefficient of variation, ``std_error / |value|``; infinite for a value of zero."""
        return self.std_error / abs(self.value) if self.value else math.inf

    @property
    def one_hit(self) -> float:
        """The share of each, among equal and independent hits that would give the same error.

        A Markov chain's failures count as about one, and so do those of one posterior draw.
        """
        return min(self.cov, 1.0) ** 2

    @property
    def has_enough_hits(self) -> bool:
        """Whether the error is more than a guess."""
        return self.one_hit <= 1 / FEWEST_HITS and not self.draws.too_few

    @property
    def of_runs(self) -> Estimate:
        """With only the error that more runs would reduce."""
        if not self.draws.std_error:
            return self
        share = min(self.draws.std_error / self.std_error, 1.0)
        return Estimate(self.value, self.std_error * math.sqrt(1 - share**2), self.dof)

    def critical_value(self, level: float) -> float:
        """Student's t quantile: the standard errors that a two-sided interval reaches."""
        check_level(level)
        return float(special.stdtrit(min(max(self.dof, 1.0), 1e9), 0.5 + level / 2))


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")


def shares(rounds: Sequence[Round]) -> list[float]:
    """The pooling weights: the rounds' credits scaled to sum to 1, or their sizes if all are 0."""
    credits = [r.plan.credit for r in rounds]
    if not any(credits):
        credits = [0.0 if r.plan.only_teaches else float(len(r)) for r in rounds]
    if not any(credits):
        credits = [1.0] * len(rounds)
    return [credit / sum(credits) for credit in credits]


def pooled_log_weights(rounds: Sequence[Round]) -> list[Tensor]:
    """Log weights, a tensor a round, whose sum over the failed runs is the pooled estimate."""
    return [
        r.log_weights + (math.log(share / r.plan.group_count) if share else -math.inf)
        for r, share in zip(rounds, shares(rounds), strict=True)
    ]


def round_mean(round_: Round, quantity: Tensor) -> Estimate:
    """Estimate the mean of ``quantity``, a value for each run, from one round alone.

    Runs in a group may be stratified or share a point, so the error comes from the scatter of the
    groups' sums, as with the replicates of randomised quasi-Monte Carlo.
    """
    plan = round_.plan
    if plan.expected is not None:
        return _stratified_mean(round_, quantity)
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
    if plan.emulated:  # More points would not lessen the surrogate's error, which each pair shows.
        pairs = sums.view(2, -1)
        variance = pairs.diff(dim=0).square().mean() + pairs.mean(0).var() / (count // 2)
        return Estimate(scale * mean, scale * math.sqrt(variance), count // 2 - 1)
    squares = float((sums - mean).square().sum()) + (count - len(sums)) * mean**2
    return Estimate(scale * mean, scale * math.sqrt(squares / (count * (count - 1))), count - 1)


def _stratified_mean(round_: Round, quantity: Tensor) -> Estimate:
    """With one run a stratum there is no scatter, so the error is that of a regression estimator.

    Its variance is the sum of the squared residuals (Särndal, Swensson and Wretman, 1992, "Model
    Assisted Survey Sampling"). That is 0 when no run contradicts the surrogate, so the surrogate's
    own doubt is a floor under it.
    """
    terms, residuals, scale = stratified_terms(round_, quantity)
    total, squares = float(terms.sum()), residuals.square()
    seen, doubted = float(squares.sum()), (round_.plan.doubt * total) ** 2
    if not seen + doubted:
        return Estimate(scale * total, 0.0)
    # Few large residuals give a rough variance (Satterthwaite), and many small ones a good one.
    # They say nothing of how good the doubt is, where that is the larger.
    dof = 2 * seen**2 / float(squares.square().sum()) if seen**2 > doubted**2 else 0.0
    return Estimate(scale * total, scale * math.sqrt(max(seen, doubted)), max(dof, DOUBT_DOF))


def stratified_terms(round_: Round, quantity: Tensor) -> tuple[Tensor, Tensor, float]:
    """Each run's term of the mean, its residual from the expected one, and the unit of both.

    The expected terms are scaled to fit, so that any quantity and any reweighting has residuals.
    """
    assert round_.plan.expected is not None
    log_weights = round_.log_weights.masked_fill(quantity == 0, -math.inf)
    peak = float(log_weights.max())
    if peak == -math.inf:
        return torch.zeros_like(log_weights), torch.zeros_like(log_weights), 0.0
    terms, expected = (log_weights - peak).exp() * quantity, round_.plan.expected.softmax(0)
    residuals = terms - terms.sum() * expected
    # The fit takes up a share of each residual, all of it if one run is expected to carry the sum.
    residuals /= (1 - expected).clamp(min=0.25).sqrt()
    return terms, residuals, math.exp(peak) / round_.plan.group_count


def pool(weights: Sequence[float], parts: Sequence[Estimate]) -> Estimate:
    """The weighted average of estimates from successive rounds.

    Given the past, each round's error has mean zero, so the variances add. The degrees of freedom
    follow Welch and Satterthwaite: ``(sum v_t)^2 / sum(v_t^2 / dof_t)`` for the variances ``v_t``.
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


def reported_mean(rounds: Sequence[Round], quantities: Sequence[Tensor]) -> Estimate:
    """The pooled mean of a tensor a round, with the error of any posterior's draws added."""
    pairs = zip(rounds, quantities, strict=True)
    mean = pool(shares(rounds), [round_mean(r, quantity) for r, quantity in pairs])
    if mean.value and rounds[0].plan.normalised:  # A ratio's error, by the delta method.
        quantities = [quantity.double() - mean.value for quantity in quantities]
        parts = list(map(round_mean, rounds, quantities))
        mean = replace(pool(shares(rounds), parts), value=mean.value)
    draws = _draw_error(rounds, quantities)
    if not draws.std_error:
        return replace(mean, draws=draws)
    error = math.hypot(mean.std_error, draws.std_error)
    dof = 1 / sum((part.std_error / error) ** 4 / part.dof for part in (mean, draws))
    return Estimate(mean.value, error, dof, draws)


def _draw_error(rounds: Sequence[Round], quantities: Sequence[Tensor]) -> DrawError:
    """From the rounds that name their draws, which those of earlier releases do not."""
    if not (widths := [r.runs.draws.shape[1] for r in rounds if r.runs.draws is not None]):
        return DrawError()
    parts, named, unpaired, first_group = [], 0.0, 0.0, 0
    each = zip(rounds, quantities, pooled_log_weights(rounds), shares(rounds), strict=True)
    for r, quantity, log_weights, share in each:
        if r.runs.draws is not None and share:
            rows = ((quantity != 0) & (log_weights > -math.inf)).nonzero()[:, 0]
            groups = first_group + (rows if r.plan.groups is None else r.plan.groups[rows].long())
            column = widened("draws", r.runs.draws[rows], max(widths))
            parts.append((log_weights[rows], quantity[rows].double(), groups, column))
            named, unpaired = named + share, unpaired + share**2 / r.plan.group_count
            first_group += max(r.plan.group_count, len(r))
    if not any(len(part[0]) for part in parts):
        return DrawError()
    log_weights, values, groups, column = map(torch.cat, zip(*parts, strict=True))
    # In units of the largest term, since fourth powers are taken.
    log_terms = log_weights + values.abs().log()
    terms, scale = (log_terms - log_terms.max()).exp() * values.sign(), float(log_terms.max().exp())
    found = draw_error(terms / named, groups, column, 1 - unpaired / named**2 or 1.0)
    return found._replace(std_error=scale * found.std_error, heaviest=scale * found.heaviest)


def pooled_ratio(
    rounds: Sequence[Round], parts: Sequence[Tensor], wholes: Sequence[Tensor], spread: float = 0.0
) -> Estimate:
    """Estimate the ratio of two means, each a tensor a round. The error is by the delta method.

    That gives 0 if one group holds the whole, and too little if a few do. So the error allows for
    one more independent hit, whose own ratio is ``spread`` away.
    """
    total = reported_mean(rounds, wholes)
    ratio = reported_mean(rounds, parts).value / total.value
    pairs = zip(parts, wholes, strict=True)
    residual = reported_mean(rounds, [a.double() - ratio * b.double() for a, b in pairs])
    error = math.hypot(residual.std_error / abs(total.value), spread * total.one_hit)
    return Estimate(ratio, error, residual.dof)


def failure_probability(rounds: Sequence[Round], event: Event) -> Estimate:
    """The unbiased estimate. It can exceed 1; ``probability.Reporter`` gives the one to report."""
    return pooled_mean(rounds, event.payoff)


def failure_log_weights(rounds: Sequence[Round], event: Event) -> Tensor:
    """The log of each failed run's contribution to the pooled estimate, where it has one."""
    pooled = zip(rounds, pooled_log_weights(rounds), strict=True)
    log_weights = torch.cat([weights + event.payoff(r).double().log() for r, weights in pooled])
    return log_weights[log_weights > -math.inf]


def typical_payoff(rounds: Sequence[Round], event: Event) -> float:
    """``E[g^2] / E[g]``, the payoff of the runs that carry the mean: 1 for a probability."""
    mean = failure_probability(rounds, event).value
    return (
        mean * pooled_mean(rounds, lambda r: (event.payoff(r) / mean) ** 2).value if mean else 1.0
    )


def effective_size(log_weights: Tensor) -> float:
    """Kish's effective sample size, ``(sum w)^2 / sum(w^2)``."""
    if not len(log_weights) or float(log_weights.max()) == -math.inf:
        return 0.0
    return float(1 / log_weights.softmax(0).square().sum())


def runs_at_point(round_: Round) -> Tensor:
    """For each run, how many runs in a row share its point. They are not independent evidence."""
    points = round_.plan.points
    fresh = points.new_ones(len(points), dtype=torch.bool)
    fresh[1:] = (points[1:] != points[:-1]).any(1)
    stretches = fresh.cumsum(0) - 1
    return stretches.bincount()[stretches]


def largest_weight(rounds: Sequence[Round]) -> float:
    """The most that any run, failed or safe, would add to a pooled probability."""
    return float(torch.cat(pooled_log_weights(rounds)).max().exp())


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
