"""Checks on the recorded runs that decide whether an estimate can be believed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from cesis_torch.estimation import estimator
from cesis_torch.estimation.event import Expectation, SystemEvent
from cesis_torch.estimation.posteriors import posterior_notes
from cesis_torch.estimation.probability import Reporter
from cesis_torch.estimation.records import Event, Note, Round
from cesis_torch.estimation.replicates import shows_noise
from cesis_torch.estimation.tails import NO_INTERVAL, heavy_tail, tail_shape
from cesis_torch.estimation.unresolved import unresolved_output
from cesis_torch.estimation.wording import apart

MIN_FAILURES = 10
"""A count of ten has a coefficient of variation of a third. Below it, the error is a guess."""

MIN_EFFECTIVE_FAILURES = 10
"""The same limit for the effective sample size of weighted failures."""

MAX_RUN_SHARE = 0.2
"""One run can carry up to a third of an effective sample size of ten, so it has its own limit."""

MIN_STRATIFIED_FAILURES = 5
"""Where the surrogate's doubt gives the error, failures need only bear out its failure region."""

SURE_COV = 0.1
"""Up to here the surrogate is sure enough for that. Beyond, the runs must speak for themselves."""

TRIFLE = 0.01  # Of the estimate. Nearly exact rounds may differ by so much beyond their errors.
DISAGREEMENT_FALSE_ALARM = 1e-3
"""For a whole study, shared among its splits (Bonferroni). Low, since the warning is serious."""

LITTLE_GAIN = 2.0
"""Crude runs a run. Below it, importance sampling has not even halved the cost."""

SUSPECT_TAIL = 0.9
"""A failure this likely is more often a mistaken `tail` or `threshold` than the question meant."""

MORE_INPUTS = "name more of the model's random sites in `inputs`"
"""What the user of a Pyro model can do to help the search, beside raising the budget."""


def diagnose(rounds: Sequence[Round], event: Event, remedy: str = MORE_INPUTS) -> list[Note]:
    """Every warning that the runs call for, the method's own included."""
    found = _scarce_failures(rounds, event, remedy) or _learning(rounds)
    found = found or _disagreement(rounds, event)
    reporter = Reporter(rounds, event)
    estimate = reporter.estimate()
    if event.conditioned:
        found = _unresolved_posterior(rounds) or found
    if event.conditioned or isinstance(event, Expectation):
        found = found or heavy_tail(estimator.failure_log_weights(rounds, event))
    notes = [found]
    if not isinstance(event, Expectation):
        gain = None if event.conditioned else _little_gain(rounds, estimate, remedy)
        notes = [found or gain, _near_certain(rounds, event)]
    covered = found.code if found and found.serious else None
    notes += [
        unresolved_output(rounds, event),
        reporter.lower_bound_warning,
        *(note for note in rounds[-1].plan.notes if note.code != covered),
    ]
    chance = (
        Reporter(rounds, event.parts[0]).estimate() if isinstance(event, Expectation) else estimate
    )
    notes += [reporter.jumps.warning(chance.value), *posterior_notes(rounds, estimate)]
    return [note for note in notes if note is not None]


def crude_runs(estimate: estimator.Estimate) -> float:
    """How many runs crude Monte Carlo would need for the same standard error of the runs."""
    estimate = estimate.of_runs
    if not estimate.std_error or estimate.value >= 1:
        return math.nan
    return (1 - estimate.value) / (estimate.value * estimate.cov**2)


def growth_for(estimate: estimator.Estimate, target_cov: float) -> float:
    """How many times the runs would meet the target. Infinite if a posterior's draws forbid it."""
    room = target_cov**2 - (estimate.draws.std_error / estimate.value) ** 2
    return estimate.of_runs.cov**2 / room if room > 0 else math.inf


def is_even(log_weights: Tensor, fewest: float = MIN_EFFECTIVE_FAILURES) -> bool:
    """Whether enough runs share the sum of these weights, and none carries too much of it."""
    return (
        estimator.effective_size(log_weights) >= fewest
        and float(log_weights.softmax(0).max()) <= MAX_RUN_SHARE
    )


def is_vouched_for(rounds: Sequence[Round], event: Event) -> bool:
    """Whether the runs that count are stratified, and bear out a surrogate that is sure."""
    counted = [r for r, share in zip(rounds, estimator.shares(rounds), strict=True) if share]
    return (
        all(r.plan.expected is not None for r in counted)
        and len(estimator.failure_log_weights(rounds, event)) >= MIN_STRATIFIED_FAILURES
        and estimator.failure_probability(rounds, event).cov <= SURE_COV
    )


def _scarce_failures(rounds: Sequence[Round], event: Event, remedy: str) -> Note | None:
    failed = sum(int(event.failed(r).sum()) for r in rounds)
    if not failed:
        return _no_failure(rounds, event, remedy)
    if is_vouched_for(rounds, event):
        return None
    log_weights = estimator.failure_log_weights(rounds, event)
    if len(log_weights) < MIN_FAILURES:
        return _few_failures(failed, len(log_weights), remedy)
    effective = estimator.effective_size(log_weights)
    largest = float(log_weights.softmax(0).max())
    if effective < MIN_EFFECTIVE_FAILURES or largest > MAX_RUN_SHARE:
        return Note(
            "dominant-weights",
            f"A few runs dominate: the {len(log_weights):,} failures that count have an effective "
            f"sample size of {effective:.1f}, and one carries {largest:.0%} of the estimate. The "
            "proposal has missed part of the failure region. Raise the budget.",
        )
    return None


def _unresolved_posterior(rounds: Sequence[Round]) -> Note | None:
    """The same checks for the ratio's denominator, which rests on every run."""
    if not any(r.log_ratios is not None and r.log_ratios.any() for r in rounds):
        return Note(
            "no-data",
            "No run met an observed site or a factor, so the answer is the prior's. If the "
            "model takes its data as arguments, give them in `args` or `kwargs`.",
        )
    log_weights = torch.cat(estimator.pooled_log_weights(rounds))
    if is_even(log_weights) and tail_shape(log_weights) <= NO_INTERVAL:
        return None
    return Note(
        "unresolved-posterior",
        f"The runs are worth only {estimator.effective_size(log_weights):,.0f} draws of the "
        "posterior, or a few carry much of it, so part of it may be missing. Check that `inputs` "
        "has every site that the data depend on, and raise the budget.",
    )


def _no_failure(rounds: Sequence[Round], event: Event, remedy: str) -> Note:
    if isinstance(event, Expectation):
        return Note(
            "no-failure",
            "No run gave an output above 0, so nothing bounds the mean. Name more of the model's "
            "random sites in `inputs`, or raise the budget.",
        )
    worst = event.sign * max(float(event.severity(r).max()) for r in rounds if len(r))
    threshold, nearest = apart(event.threshold, worst, 6)
    all_broken = all(r.runs.broken.all() for r in rounds)
    seen = "every run broke" if all_broken else f"the nearest output was {nearest}"
    what = f"went {'above' if event.tail == 'upper' else 'below'} the threshold {threshold}; {seen}"
    if isinstance(event, SystemEvent) and not all_broken:
        what = f"showed the event ({event})"
    return Note(
        "no-failure",
        f"No run {what}. The interval's upper end is a bound on the probability. If `threshold` "
        f"and `tail` are right, {remedy}, or raise the budget.",
    )


def _few_failures(failed: int, counted: int, remedy: str) -> Note:
    runs = "1 run" if failed == 1 else f"{failed:,} runs"
    if counted == failed:
        seen = f"Only {runs} failed"
    else:
        part = f"only {counted}" if counted else "none"
        seen = (
            f"{runs} failed, but {part} with any weight in the estimate (rounds that only explore "
            "have none)"
        )
    return Note(
        "few-failures",
        f"{seen}: too few to trust the estimate or its error. Raise the budget, or {remedy}.",
    )


def _near_certain(rounds: Sequence[Round], event: Event) -> Note | None:
    # Broken runs would fail on the other tail too, so they are no sign of a mistaken one.
    if Reporter(rounds, replace(event, on_error="safe")).estimate().value <= SUSPECT_TAIL:
        return None
    side, other = ("above", "lower") if event.tail == "upper" else ("below", "upper")
    advice = (
        f'with tail="{event.tail}", an output {side} {event.threshold:g} fails. If you meant the '
        f'other side, pass tail="{other}". That is also the way to measure a small chance of '
        "staying safe."
    )
    if isinstance(event, SystemEvent):
        advice = "`modes()` shows which outputs fail. Check the `tail` of each."
    return Note(
        "near-certain",
        f"Failure is the rule here, not a rare event: {advice}",
        serious=False,
    )


def _learning(rounds: Sequence[Round]) -> Note | None:
    if any(r.plan.credit for r in rounds):
        return None
    return Note(
        "still-learning",
        "The rounds so far were only meant to find the failures, and their estimate is often too "
        "low. Go on with the study.",
    )


def _disagreement(rounds: Sequence[Round], event: Event) -> Note | None:
    """Compare the rounds before and after each point of the study."""
    counted = [r for r in rounds if r.plan.credit > 0]
    parts = [estimator.round_mean(r, event.payoff(r)) for r in counted]
    shares = estimator.shares(counted) if counted else []
    whole = estimator.pool(shares, parts)
    for split in range(1, len(counted)):
        early = estimator.pool(shares[:split], parts[:split])
        late = estimator.pool(shares[split:], parts[split:])
        # A small part that happened to miss the heavy runs understates its own error.
        fraction = sum(shares[:split])
        least_error = max(
            whole.std_error / math.sqrt(fraction * (1 - fraction)), 1e-6 * whole.value
        )
        limit = whole.critical_value(1 - DISAGREEMENT_FALSE_ALARM / (len(counted) - 1))
        matters = abs(whole.value - late.value) > max(whole.std_error, TRIFLE * whole.value)
        is_far = abs(early.value - late.value) > limit * least_error
        if matters and is_far and _differ(early, late, limit):
            before, after = apart(early.value, late.value)
            return Note(
                "rounds-disagree",
                f"The early rounds give {before} and the later ones {after}, further apart than "
                "their errors allow. Unless the simulator changed during the study, a failure "
                "region was found late. Raise the budget.",
            )
    return None


def _differ(first: estimator.Estimate, second: estimator.Estimate, errors: float) -> bool:
    """Whether they are so many errors apart. A sum of few hits is skewed, and far less likely to
    be near 0 than its error suggests. Its cube root is nearly normal (Wilson and Hilferty, 1931).
    """
    roots = [part.value ** (1 / 3) for part in (first, second)]
    spreads = (x * part.cov / 3 for x, part in zip(roots, (first, second), strict=True) if x)
    return abs(roots[0] - roots[1]) > errors * math.hypot(*spreads)


def _little_gain(rounds: Sequence[Round], estimate: estimator.Estimate, remedy: str) -> Note | None:
    if not any(r.plan.log_weights.any() for r in rounds):
        return None  # This is crude Monte Carlo.
    gain = crude_runs(estimate) / sum(len(r) for r in rounds)
    if estimate.value > 0.5 or not gain < LITTLE_GAIN:
        return None
    if any(shows_noise(r) for r in rounds):
        cause = (
            "The model is noisy, and importance sampling cannot help where noise decides failure. "
            "If the noise is drawn at sample sites, name them in `inputs` too."
        )
    else:
        cause = (
            "That happens when failure is common, or the budget is too small to learn a good "
            f"proposal. Raise it, or {remedy}."
        )
    return Note(
        "little-gain",
        f"Little was gained over crude Monte Carlo here: each run was worth {gain:.2g} crude "
        f"runs. {cause}",
        serious=False,
    )
