"""Maps for distributions with no formula here, from their ``icdf``, ``cdf`` or ``log_prob``.

All work on the unconstrained scale of ``biject_to``. Where a map is not exact, the ratio of the
true density to the one that it produces goes into the weight, so it costs variance and never bias.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints

from cesis_torch.model.maps.base import (
    Map,
    Mapped,
    NoMap,
    call_in_double,
    in_double,
    normal_cdf,
    normal_log_density,
)
from cesis_torch.model.maps.density import log_density, sum_last, support_of

_TRUSTED = 6.0  # 1 - Phi(6) still has seven digits
_NEGLIGIBLE = -100.0
_DRAWS, _FEWEST_DRAWS, _MOST_ELEMENTS = 512, 32, 2**18
_QUARTILE = 0.6744897501960817


def from_quantile_function(d: Any, *, has_icdf: bool, has_log_prob: bool) -> Map:
    """Use a scalar's own ``icdf``, or invert its ``cdf``.

    Their tails lose digits, so beyond six standard deviations the map goes on along a straight line
    in ``asinh`` of the unconstrained value, with a density ratio.
    """
    twin = in_double(d)

    def quantile(u: Tensor) -> Tensor:
        return call_in_double(twin.icdf, normal_cdf(u)) if has_icdf else _invert(twin, u)

    if not has_log_prob or support_of(d) is None:
        return Map(1, lambda u: (quantile(u.squeeze(-1).clamp(-37.0, 8.2)), None))

    def apply(u: Tensor) -> Mapped:
        u = u.squeeze(-1)
        edge = u.clamp(-_TRUSTED, _TRUSTED)
        exact, far = quantile(edge), u != edge
        if not far.any():
            return exact, torch.zeros_like(u)
        to_support = _bijection(d)
        outer, inner = (to_support.inv(x).asinh() for x in (exact, quantile(edge * 0.99)))
        slope = torch.where(far, (outer - inner) / (0.01 * edge), 1.0)
        s = torch.where(far, outer + slope * (u - edge), outer).clamp(-700, 700)
        x, log_ratio = _weigh(d, to_support, s.sinh(), u, slope.log() + s.cosh().log(), exact)
        return torch.where(far, x, exact), torch.where(far, log_ratio, 0.0)

    return Map(1, apply)


def _invert(d: Any, u: Tensor) -> Tensor:
    """Bisect ``cdf``, and attach the implicit gradient."""
    to_support, p = _bijection(d), normal_cdf(u)
    reach = 700.0 if support_of(d) is constraints.real else 6.5
    with torch.no_grad():
        s = torch.zeros_like(p)
        for _ in range(58):
            reach /= 2
            s = s + torch.where(call_in_double(d.cdf, to_support(s.sinh())) < p, reach, -reach)
        x = to_support(s.sinh())
    if not torch.is_grad_enabled():
        return x
    miss = p - call_in_double(d.cdf, x)
    return x + (miss - miss.detach()) * (-log_density(d, x)).exp().detach().nan_to_num(0, 0)


def from_density(d: Any) -> Map:
    """Draw from a wide base, placed by the distribution's own draws, and weigh by the ratio.

    The base is ``u (1 + c exp(k u**2))`` a coordinate: nearly normal in the bulk, which keeps the
    ratios mild, with the tail of ``|z|**(-1 / (2 k))``, which keeps them bounded.
    """
    to_support = _bijection(d)
    event_shape = torch.Size(to_support.inverse_shape(d.event_shape))
    # The logarithm in a constrained scale has already tamed any power tail.
    c, k = (0.05, 0.5) if support_of(d) is constraints.real else (0.1, 0.125)

    def apply(u: Tensor) -> Mapped:
        u = u.reshape(u.shape[:-1] + event_shape)
        centre, spread = _locate(d, to_support.inv, u.device)
        growth = c * (k * u.square()).clamp(max=600).exp()
        z = centre + spread * u * (1 + growth)
        log_slope = spread.log() + (growth * (1 + 2 * k * u.square())).log1p()
        return _weigh(d, to_support, z, u, log_slope, to_support(centre.expand_as(z)))

    return Map(event_shape.numel(), apply)


def _bijection(d: Any) -> Transform:
    support = support_of(d)
    if support is None:
        raise NoMap("it declares no support")
    try:
        return biject_to(constraints.independent(support, len(d.event_shape) - support.event_dim))
    except NotImplementedError:
        raise NoMap(f"torch has no bijection to its support, {support}") from None


def _locate(
    d: Any, unconstrain: Callable[[Tensor], Tensor], device: torch.device
) -> tuple[Tensor, Tensor]:
    """The median and the normal-equivalent spread, from draws that leave the run's noise alone."""
    count = max(_FEWEST_DRAWS, min(_DRAWS, _MOST_ELEMENTS // max(1, d.shape().numel())))
    with torch.random.fork_rng([device] if device.type == "cuda" else []), torch.no_grad():
        torch.default_generator.manual_seed(0)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(0)
        draws = unconstrain(d.sample((count,)).double()).sort(0).values
    low, centre, high = (draws[count * quarter // 4] for quarter in (1, 2, 3))
    spread = (high - low) / (2 * _QUARTILE)
    return centre, torch.where(spread > 0, spread, 1e-6 * (1 + centre.abs()))


def _weigh(
    d: Any, to_support: Transform, z: Tensor, u: Tensor, log_slope: Tensor, inside: Tensor
) -> tuple[Tensor, Tensor]:
    """The value of ``z`` and its log ratio. A value with no weight is swapped for ``inside``."""
    x = to_support(z)
    with torch.no_grad():
        log_ratio = (
            log_density(d, x, inside)
            + to_support.log_abs_det_jacobian(z, x)
            + sum_last(log_slope - normal_log_density(u), to_support.domain.event_dim)
        )
    # The far tail of the base reaches values that would only crash a simulator.
    counts = log_ratio.isfinite() & (log_ratio > _NEGLIGIBLE)
    x = torch.where(counts.reshape(counts.shape + (1,) * len(d.event_shape)), x, inside)
    return x, torch.where(counts, log_ratio, -math.inf)
