"""The probability that a result reports, with its error and its interval, at any threshold.

Importance weights only average 1, so near 1 the sum over the failed runs is mostly the noise of
their total. There the safe runs are the rare event, and 1 minus their sum is reported.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch

from cesis_torch.estimation import conditioning, estimator, held_out, intervals
from cesis_torch.estimation.estimator import Estimate
from cesis_torch.estimation.event import Expectation
from cesis_torch.estimation.jumps import Jumps, find_jumps
from cesis_torch.estimation.rebalancing import rebalance
from cesis_torch.estimation.records import Event, Note, Round

NEAR_CERTAIN = 0.95
"""Above this the safe runs give the estimate. Further from 1 the failed ones do better, since the
proposal aims at them. The value is fixed: to take the smaller error would favour lucky runs."""

DEGENERATE = 3.0
"""An effective number of failures below which their scatter bounds nothing."""

MOST_MISSING_ERRORS = 3.0
"""The standard errors by which all weights may sum to less than 1. Chance alone does that in about
one study in 700. Beyond it, the proposal is taken to have missed a part of the inputs' law."""


class Reporter:
    """The probability of the study's event, or of passing another ``threshold`` on its tail.

    For an expectation it is the mean output, which has no upper limit and no safe side.
    """

    def __init__(self, rounds: Sequence[Round], event: Event) -> None:
        self._rounds = conditioning.normalised(rounds, event)
        self._event = event

    @cached_property
    def balanced(self) -> list[Round]:
        return rebalance(self._rounds, self._event)

    @cached_property
    def lower_bound_warning(self) -> Note | None:
        return held_out.lower_bound_warning(self._rounds, self._event)

    @cached_property
    def jumps(self) -> Jumps:
        # Given data, a third of the runs are ordinary ones, which measure jumps themselves.
        return Jumps() if self._event.conditioned else find_jumps(self._rounds, self._event)

    def question(self, threshold: float | None = None) -> tuple[Sequence[Round], Event]:
        """The rounds as weighted for this threshold, and the event of passing it."""
        event = self._event if threshold is None else replace(self._event, threshold=threshold)
        return self._rounds if event.level >= self._event.level else self.balanced, event

    def estimate(self, threshold: float | None = None) -> Estimate:
        """An estimate within [0, 1], which never rises as the threshold gets more severe."""
        rounds, event = self.question(threshold)
        direct = estimator.reported_mean(rounds, [event.payoff(r) for r in rounds])
        if direct.value <= 0.5 or isinstance(event, Expectation) or not self.is_complete:
            return direct
        safe = self._safe(event)
        if 1 - safe.value > NEAR_CERTAIN:
            # The scatter of few safe runs, or none, hides that one more might have turned up.
            error = max(safe.std_error, self._largest_weight)
            draws = safe.draws._replace(effective=direct.draws.effective)
            return Estimate(1 - safe.value, error, safe.dof, draws)
        if direct.value <= NEAR_CERTAIN:
            return direct
        # The two sides disagree about the limit. It lies between them, and keeps the curve falling.
        sides = direct, replace(safe, value=1 - safe.value)
        error, dof = min((math.hypot(s.std_error, s.value - NEAR_CERTAIN), s.dof) for s in sides)
        return Estimate(NEAR_CERTAIN, error, dof, direct.draws)

    def interval(self, level: float = 0.95, threshold: float | None = None) -> tuple[float, float]:
        """A confidence interval around :meth:`estimate`, within [0, 1] and never a point."""
        estimator.check_level(level)
        rounds, event = self.question(threshold)
        if isinstance(event, Expectation):
            return self._mean_interval(level)
        if not any(event.failed(r).any() for r in rounds):
            return 0.0, intervals.unseen_bound(self._rounds, level)
        estimate = self.estimate(threshold)
        if estimate.value > NEAR_CERTAIN and self.is_complete:
            low, high = self._safe_interval(event, level)
            return 1 - high, 1 - low
        weight = max(intervals.largest_chance_weight(rounds, event), estimate.draws.heaviest)
        low, high = intervals.gamma_interval(estimate, level, weight)
        effective = estimator.effective_size(estimator.failure_log_weights(rounds, event))
        if effective < DEGENERATE or self.lower_bound_warning:
            # Such failures may be ever so light beside those that the proposal has missed.
            high = max(high, intervals.unseen_bound(self._rounds, level))
        if estimate.draws.too_few:
            high = min(high + intervals.beyond_draws(rounds, level), 1.0)
        high = min(high + rounds[-1].plan.unmeasured + self.jumps.chance, 1.0)
        if estimate.value <= 0.5:
            return low, min(high + rounds[-1].plan.unseen_share * estimate.value, 1.0)
        # Past one half the skew is that of the safe side, which either sum can show.
        safe, rest = self._safe(event), replace(estimate, value=1 - estimate.value)
        low = min(low, 1 - min(intervals.gamma_interval(s, level)[1] for s in (safe, rest)))
        if (most := 1 - safe.value) > NEAR_CERTAIN:
            high = max(high, most)  # The part that no run stands for may fail too.
        return low, high

    def threshold_for(self, probability: float) -> float:
        """The inverse of :meth:`estimate`: the threshold that is passed with this probability."""
        event = self._event
        if probability > NEAR_CERTAIN and self.is_complete:
            return estimator.threshold_for(
                self.balanced, event, self._total.value - 1 + probability
            )
        threshold = estimator.threshold_for(self._rounds, event, probability)
        if event.sign * threshold >= event.level:
            return threshold
        return estimator.threshold_for(self.balanced, event, probability)

    def _mean_interval(self, level: float) -> tuple[float, float]:
        """Nothing bounds the outputs that no run has shown, so a few hits give no upper end."""
        rounds, event, estimate = self._rounds, self._event, self.estimate()
        weight = max(intervals.largest_chance_weight(rounds, event), estimate.draws.heaviest)
        low, high = intervals.gamma_interval(estimate, level, weight, math.inf)
        effective = estimator.effective_size(estimator.failure_log_weights(rounds, event))
        if effective < DEGENERATE or self.lower_bound_warning or estimate.draws.too_few:
            return low, math.inf
        unmet = rounds[-1].plan.unmeasured + self.jumps.chance
        high += unmet * estimator.typical_payoff(rounds, event)
        return low, high + rounds[-1].plan.unseen_share * estimate.value

    def _safe(self, event: Event) -> Estimate:
        return estimator.reported_mean(self.balanced, [~event.failed(r) for r in self.balanced])

    def _safe_interval(self, event: Event, level: float) -> tuple[float, float]:
        safe = self._safe(event)
        if all(event.failed(r).all() for r in self._rounds):
            return 0.0, intervals.unseen_bound(self._rounds, level)
        # Safe runs too light to count, even at weight 0, must not pass for a proof of certainty.
        some = replace(safe, value=max(safe.value, intervals.LEAST_COV * self._largest_weight))
        low, high = intervals.gamma_interval(some, level, self._largest_weight)
        return min(low, safe.value), high

    @cached_property
    def _largest_weight(self) -> float:
        """Over all runs, as Fay and Feuer have it: nothing kept the safe runs' weights small."""
        return estimator.largest_weight(self.balanced)

    @cached_property
    def _total(self) -> Estimate:
        return estimator.pooled_mean(self.balanced, lambda r: torch.ones_like(r.log_weights))

    @cached_property
    def is_complete(self) -> bool:
        """Whether the weights account for all of the inputs' law, as 1 - P(safe) assumes."""
        error = max(self._total.std_error, intervals.LEAST_COV)
        return 1 - self._total.value <= MOST_MISSING_ERRORS * error
