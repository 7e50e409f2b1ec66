"""Location-scale regression: ``y = m(u) + v(u) e``, so that ``s(u) = P(e > (level - m) / v)``."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from cesis_torch.methods.adaptive.surrogate.power_tail import (
    PowerTail,
    StudentTail,
    fit_tail,
    without_runaway,
)
from cesis_torch.methods.adaptive.surrogate.smoother import Ridge

SOFT_LIMIT = 50.0  # Of the log odds, so that one surprising run cannot sway the calibration.
JUMP = 2.2  # The log of a ninefold ratio of spreads, which smooth noise seldom reaches.
MOST_PRECISION = 10.0  # Times the median, so that a few quiet runs do not decide the location.


@dataclass(frozen=True)
class LocationScale:
    """The output on one scale, as a location, a spread and the residuals' own distribution.

    Every run informs all three, failed or not, and no shape of noise is assumed. The output is
    ``jumpy`` if residuals reach further than an exponential tail would, or if it is far noisier
    at some failures than elsewhere. Either is the mark of a rare jump, which no trend announces.
    ``outliers`` are the fitted rows, by falling residual.
    """

    location: Tensor
    log_spread: Tensor
    spread_range: tuple[float, float]
    knots: Tensor
    knot_odds: Tensor
    jumpy: bool
    tail: PowerTail | StudentTail | None
    outliers: Tensor

    def log_odds(self, design: Tensor) -> Tensor:
        return self.odds_of_residual(self.needed_residual(design))

    def needed_residual(self, design: Tensor) -> Tensor:
        """How many spreads the output must rise above its location to fail."""
        log_spread = (design @ self.log_spread).clamp(*self.spread_range)
        return -(design @ self.location) / log_spread.exp()

    def odds_of_residual(self, residual: Tensor) -> Tensor:
        """The log odds that a standardised residual exceeds this; linear past the last knots."""
        right = torch.searchsorted(self.knots, residual).clamp(1, len(self.knots) - 1)
        slopes = self.knot_odds.diff() / self.knots.diff()
        odds = self.knot_odds[right - 1] + slopes[right - 1] * (residual - self.knots[right - 1])
        return SOFT_LIMIT * (odds / SOFT_LIMIT).asinh()


def fit_location_scale(plain: Ridge, target: Tensor) -> tuple[LocationScale, Tensor]:
    """Two passes of weighted least squares and a spread fit. Also each run's leave-one-out odds."""
    _, predicted = plain.fit(target)
    _, log_spread = _fit_spread(plain, target - predicted)
    weights = (-2 * log_spread).exp()
    weights = weights.clamp(max=MOST_PRECISION * float(weights.median()))
    weighted = Ridge(plain.design, plain.weights * weights)
    location, predicted = weighted.fit(target)
    spread, log_spread = _fit_spread(plain, target - predicted)
    residuals, needed = (target - predicted) / log_spread.exp(), -predicted / log_spread.exp()
    relevant = plain.weights > plain.weights.max() / 3
    tail = fit_tail(residuals[relevant], needed[relevant])
    outliers = residuals.masked_fill(~relevant, -torch.inf).argsort(descending=True)
    residuals = without_runaway(residuals, needed)
    knots, knot_odds = _residual_odds(residuals, plain.weights.square())
    at_failures = log_spread[(target > 0) & relevant]
    jumpy = bool(knots[-1] > -1.2 * knot_odds[-1]) or bool(
        len(at_failures) and at_failures.quantile(0.8) - log_spread.quantile(0.2) > JUMP
    )
    spread_range = float(log_spread.min()), float(log_spread.max())
    model = LocationScale(location, spread, spread_range, knots, knot_odds, jumpy, tail, outliers)
    return model, model.odds_of_residual(needed)


def _fit_spread(plain: Ridge, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """Gamma regression of the residuals' size: a start on their logarithm, then a scoring step."""
    size = residuals.abs()
    size = size + 0.05 * size.median() + 1e-6
    _, log_spread = plain.fit(size.log())
    log_spread = log_spread + (size / log_spread.exp()).clamp(max=10).mean().log()
    coefficients, log_spread = plain.fit(log_spread + (size / log_spread.exp()).clamp(max=6) - 1)
    return coefficients, log_spread.clamp(float(size.min().log()), float(size.max().log()))


def _residual_odds(residuals: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The residuals' survival function, at knots evenly spaced in log odds."""
    count = len(residuals)
    reach = max(1.0, float(residuals.new_tensor(count / 5).log()))
    odds = torch.linspace(reach, -reach, 9, dtype=residuals.dtype, device=residuals.device)
    residuals, order = residuals.sort()
    below = weights[order].cumsum(0)
    knots = residuals[torch.searchsorted(below, (-odds).sigmoid() * below[-1]).clamp(max=count - 1)]
    gaps = knots.diff().clamp(min=0.02)
    return torch.cat([knots[:1], knots[0] + gaps.cumsum(0)]), odds
