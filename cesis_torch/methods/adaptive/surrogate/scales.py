"""The scales on which outputs are modelled: zero at the level, finite, and free of units."""

from __future__ import annotations

import math

from torch import Tensor

from cesis_torch.methods.adaptive.evidence import Evidence

STRONG_SKEW = 2.0  # The ratio of the bulk's two halves past which a logarithm is worth a fit.


def own_scale(evidence: Evidence) -> Tensor:
    """The severity, near linear from the bulk to the level, and logarithmic beyond."""
    return _centred(evidence.severity, evidence.failed, evidence.bulk[1])


def log_scale(evidence: Evidence) -> Tensor | None:
    """As :func:`own_scale`, after a shifted logarithm; None unless the output is very skewed."""
    low, middle, high = evidence.bulk
    if not -math.inf < low < middle < high < math.inf:
        return None
    skew = (high - middle) / (middle - low)
    # The origin of the three-parameter lognormal through these quantiles.
    if skew > STRONG_SKEW:
        origin = middle - (high - middle) / (skew - 1)
        gap = low - origin
    elif skew < 1 / STRONG_SKEW:
        origin = middle + (high - middle) / (1 - skew)
        origin, gap = max(origin, evidence.level), origin - high
    else:
        return None
    gap = 0.2 * max(gap, 1e-9 * (high - low))
    logarithm = ((evidence.severity - origin) / gap).asinh()
    return _centred(logarithm, evidence.failed, math.asinh((middle - origin) / gap))


def _boundary(values: Tensor, failed: Tensor) -> Tensor:
    """Midway between the worst safe run and the mildest failure, which matters with ties."""
    mildest = values[failed].min()
    return mildest - 1 if failed.all() else (values[~failed].max() + mildest) / 2


def _centred(values: Tensor, failed: Tensor, typical: float) -> Tensor:
    finite = values[values.isfinite()]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
    margin = 0.1 * (high - low) or max(abs(high), 1.0)
    values = values.clamp(low - margin, high + margin)
    centre = _boundary(values, failed)
    distance = (values - centre).abs()
    bulk_distance = abs(min(max(typical, low), high) - float(centre))
    unit = 2 * max(bulk_distance, float(distance.median())) or float(distance.max())
    return ((values - centre) / unit).asinh()
