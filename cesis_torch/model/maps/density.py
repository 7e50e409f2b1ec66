"""A site's support and density, without the traps of ``support`` and ``log_prob``."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import pyro.distributions as pyro_dist
import torch
import torch.distributions as dist
from pyro.distributions.torch_distribution import ExpandedDistribution, MaskedDistribution
from torch import Tensor
from torch.distributions import biject_to, constraints

from cesis_torch.model.maps.base import call_in_double, in_double, on_device_of

# These declare the whole real line, on which their densities repeat.
_ANGLES = (dist.VonMises, pyro_dist.SineBivariateVonMises, pyro_dist.SineSkewed)
_WRAPPERS = (dist.Independent, MaskedDistribution, ExpandedDistribution)
_ATOMS = (pyro_dist.Delta, pyro_dist.Empirical, pyro_dist.ZeroInflatedDistribution)
_STABLE_BLOCK = 256  # Pyro integrates for each value, in about 50 kB of temporaries.


# Distributions are abstract classes, for which isinstance is slow. A run asks dozens of times.
_is_a: Callable[[type, Any], bool] = lru_cache(maxsize=1024)(issubclass)


def unwrap(d: Any) -> Any:
    """The distribution under any ``to_event``, ``mask`` and ``expand``."""
    while _is_a(type(d), _WRAPPERS):
        d = d.base_dist
    return d


def support_of(d: Any) -> constraints.Constraint | None:
    """The support of one element or event, or None if the distribution declares none."""
    d = unwrap(d)
    if _is_a(type(d), _ANGLES):
        return constraints.interval(-math.pi, math.pi)
    if _is_a(type(d), dist.MixtureSameFamily):
        parts = support_of(d.component_distribution)
        if any(isinstance(getattr(parts, a, None), Tensor) for a in ("lower_bound", "upper_bound")):
            return constraints.real
        return parts
    try:
        support = d.support
    except (AttributeError, NotImplementedError):
        return None
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return None if constraints.is_dependent(support) else support


def is_continuous(d: Any) -> bool:
    d = unwrap(d)
    if _is_a(type(d), dist.MixtureSameFamily):
        return is_continuous(d.component_distribution)
    if _is_a(type(d), dist.TransformedDistribution):
        return is_continuous(d.base_dist)
    support = support_of(d)
    return not _is_a(type(d), _ATOMS) and not (support is not None and support.is_discrete)


def has_density(d: Any) -> bool:
    """Whether the values have a density over all their dimensions, as a simplex's do not."""
    support = support_of(d)
    if support is None or not is_continuous(d):
        return False
    if support.event_dim == 0:
        return True
    try:
        return tuple(biject_to(support).inverse_shape(d.event_shape)) == tuple(d.event_shape)
    except NotImplementedError:
        return False


def log_density(d: Any, x: Tensor, inside: Tensor | None = None) -> Tensor:
    """``log_prob`` in float64, which no mask hides, and minus infinity off the support.

    There ``log_prob`` raises for the whole batch, or gives any number. If ``inside`` is given, it
    stands in for such values meanwhile. Raises ``NotImplementedError`` if there is no density to
    be had, as for a flow that inverts only its own latest draw.
    """
    try:
        inside = None if inside is None else on_device_of(d, inside)
        return _log_density(d, on_device_of(d, x), inside).to(x.device)
    except (NotImplementedError, LookupError, AssertionError, ValueError) as error:
        raise NotImplementedError(f"its support or its log_prob raises {error!r}") from error


def log_prior(d: Any, x: Tensor) -> Tensor:
    """The log density of a value that ``d`` gave, quickly; NaN if ``d`` has none."""
    try:
        if type(d) is pyro_dist.Normal and x.numel() == 1:  # Floats are far quicker than tensors.
            z = (x.item() - d.loc.item()) / (scale := d.scale.item())
            log_p = -z * z / 2 - math.log(scale * math.sqrt(2 * math.pi))
            return torch.full_like(x, log_p, dtype=torch.float64)
        # In float32, log_prob puts a floor of 1e-7 under a discrete value's probability.
        return _log_prob(unwrap(d), x).double() if is_continuous(d) else log_density(d, x)
    except Exception:
        return x.new_full(d.batch_shape, math.nan, dtype=torch.float64)


def _log_prob(d: Any, x: Tensor) -> Tensor:
    if type(d) is not pyro_dist.Stable or x.numel() <= _STABLE_BLOCK:
        return d.log_prob(x)
    columns = torch.broadcast_tensors(x, d.stability, d.skew, d.scale, d.loc)
    blocks = torch.stack(columns).flatten(1).split(_STABLE_BLOCK, 1)
    family = partial(pyro_dist.Stable, coords=d.coords, validate_args=False)
    parts = [family(*parameters).log_prob(values) for values, *parameters in blocks]
    return torch.cat(parts).reshape(columns[0].shape)


def log_prob_in_double(d: Any, x: Tensor) -> Tensor:
    """Computed in float64 too, unless ``d`` holds a float32 network or takes ``x`` as an index."""
    try:
        return _log_prob(in_double(d), x.double()).double()
    except (RuntimeError, IndexError):
        return call_in_double(d.log_prob, x) if x.is_floating_point() else d.log_prob(x).double()


def _log_density(d: Any, x: Tensor, inside: Tensor | None) -> Tensor:
    event_dim, core = len(d.event_shape), unwrap(d)
    extra = event_dim - len(core.event_shape)
    if type(core).log_prob is dist.MixtureSameFamily.log_prob:
        parts = _log_density(core.component_distribution, x.unsqueeze(extra - event_dim - 1), None)
        weights = in_double(core.mixture_distribution).logits
        return sum_last((parts + weights).logsumexp(-1), extra)
    valid = in_support(d, x)
    if inside is not None:
        x = torch.where(valid.reshape(valid.shape + (1,) * event_dim), x, inside)
    result = sum_last(log_prob_in_double(core, x), extra)
    return torch.where(valid & ~result.isnan(), result, -math.inf)


def in_support(d: Any, x: Tensor) -> Tensor:
    event_dim, core = len(d.event_shape), unwrap(d)
    support = support_of(core) or constraints.real
    valid = sum_last(~support.check(x), event_dim - support.event_dim) == 0
    # A shifted Weibull declares the whole real line, so ask the distribution that it is made from.
    plain = type(core).log_prob is dist.TransformedDistribution.log_prob
    if plain and all(transform.bijective for transform in core.transforms):
        for transform in reversed(core.transforms):
            x = call_in_double(transform.inv, x.double())
        below = in_support(core.base_dist, x)
        valid = valid & (sum_last(~below, below.dim() - valid.dim()) == 0)
    return valid


def sum_last(x: Tensor, dims: int) -> Tensor:
    return x.flatten(-dims).sum(-1) if dims else x
