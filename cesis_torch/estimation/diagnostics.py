"""Checks on the recorded runs that decide whether an estimate can be believed."""

from __future__ import annotations

import math
from collections.abc import Sequence

from scipy import special

from cesis_torch.estimation import estimator
from cesis_torch.estimation.records import Event, Note, Round

MIN_FAILURES = 10
MIN_EFFECTIVE_FAILURES = 10
MAX_RUN_SHARE = 0.2
DISAGREEMENT_FALSE_ALARM = 1e-3
LITTLE_GAIN = 2.0


def diagnose(rounds: Sequence[Round], event: Event) -> list[Note]:
    """Every warning that the runs call for, the method's own included."""
    found = _scarce_failures(rounds, event) or _learning(rounds) or _disagreement(rounds, event)
    notes = [found or _little_gain(rounds, event), *rounds[-1].plan.notes]
    return [note for note in notes if note is not None]


def meets_target(rounds: Sequence[Round], event: Event, target_cov: float) -> bool:
    """Whether a study may stop early.

    An error that looks small by luck must not end it: two rounds must count, no check may fail,
    and the target must hold for a 90% upper confidence bound on the error.
    """
    if sum(r.plan.credit > 0 for r in rounds) < 2:
        return False
    estimate = estimator.failure_probability(rounds, event)
    dof = min(estimate.dof, estimator.effective_size(estimator.failure_log_weights(rounds, event)))
    if dof < MIN_EFFECTIVE_FAILURES:
        return False
    if estimate.cov * math.sqrt(dof / special.chdtri(dof, 0.9)) > target_cov:
        return False
    return not any(note.serious for note in diagnose(rounds, event))


def crude_runs(estimate: estimator.Estimate) -> float:
    """How many runs crude Monte Carlo would need for the same standard error."""
    if not estimate.std_error:
        return math.nan
    return max(1 - estimate.value, 0.0) / (estimate.value * estimate.cov**2)


def _scarce_failures(rounds: Sequence[Round], event: Event) -> Note | None:
    if not any(event.failed(r).any() for r in rounds):
        worst = event.sign * max(float(event.severity(r).max()) for r in rounds if len(r))
        return Note(
            "no-failure",
            f"No run reached the threshold {event.threshold:g}; the nearest output was {worst:g}. "
            "Use the interval's upper end as a bound. Check `threshold` and `tail`, name more of "
            "the model's random sites in `inputs`, or raise the budget.",
        )
    log_weights = estimator.failure_log_weights(rounds, event)
    if len(log_weights) < MIN_FAILURES:
        return Note(
            "few-failures",
            f"Only {len(log_weights)} failures count towards the estimate, too few to trust its "
            "error. Raise the budget, or name more of the model's random sites in `inputs`.",
        )
    effective = estimator.effective_size(log_weights)
    largest = float(log_weights.softmax(0).max())
    if effective < MIN_EFFECTIVE_FAILURES or largest > MAX_RUN_SHARE:
        return Note(
            "dominant-weights",
            f"A few runs dominate: {len(log_weights)} failures weigh as much as {effective:.1f} "
            f"equal ones, and one carries {largest:.0%} of the estimate. The proposal has missed "
            "part of the failure region. Raise the budget, or compare several seeds.",
        )
    return None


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
    parts = [estimator.round_mean(r, event.failed(r)) for r in counted]
    shares = estimator.shares(counted) if counted else []
    whole = estimator.pool(shares, parts)
    for split in range(1, len(counted)):
        early = estimator.pool(shares[:split], parts[:split])
        late = estimator.pool(shares[split:], parts[split:])
        # A small part that happened to miss the heavy runs understates its own error.
        fraction = sum(shares[:split])
        error = max(
            math.hypot(early.std_error, late.std_error),
            whole.std_error / math.sqrt(fraction * (1 - fraction)),
            1e-6 * whole.value,
        )
        limit = whole.critical_value(1 - DISAGREEMENT_FALSE_ALARM / (len(counted) - 1))
        matters = abs(whole.value - late.value) > whole.std_error
        if matters and abs(early.value - late.value) > limit * error:
            return Note(
                "rounds-disagree",
                f"The early rounds give {early.value:.3g} and the later ones {late.value:.3g}, "
                "further apart than their errors allow. A failure region was found late, or the "
                "simulator changed during the study. Raise the budget, or compare several seeds.",
            )
    return None


def _little_gain(rounds: Sequence[Round], event: Event) -> Note | None:
    if not any(r.plan.log_weights.any() for r in rounds):
        return None  # This is crude Monte Carlo.
    estimate = estimator.failure_probability(rounds, event)
    gain = crude_runs(estimate) / sum(len(r) for r in rounds)
    if estimate.value > 0.5 or not gain < LITTLE_GAIN:
        return None
    return Note(
        "little-gain",
        f"Little can be gained over crude Monte Carlo here: each run was worth {gain:.2g} crude "
        "runs. That happens when noise, not the inputs, decides failure. If the noise is drawn at "
        "sample sites, name them in `inputs` too.",
        serious=False,
    )
