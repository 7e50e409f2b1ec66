"""A site's support and density, without the traps of ``support`` and ``log_prob``."""

from __future__ import annotations

import math
from typing import Any

import pyro.distributions as pyro_dist
import torch
import torch.distributions as dist
from pyro.distributions.torch_distribution import ExpandedDistribution, MaskedDistribution
from torch import Tensor
from torch.distributions import biject_to, constraints

from cesis_torch.model.maps.base import call_in_double, in_double

# These declare the whole real line, on which their densities repeat.
_ANGLES = (dist.VonMises, pyro_dist.SineBivariateVonMises, pyro_dist.SineSkewed)
_WRAPPERS = (dist.Independent, MaskedDistribution, ExpandedDistribution)
_ATOMS = (pyro_dist.Delta, pyro_dist.Empirical, pyro_dist.ZeroInflatedDistribution)


def unwrap(d: Any) -> Any:
    """The distribution under any ``to_event``, ``mask`` and ``expand``."""
    while isinstance(d, _WRAPPERS):
        d = d.base_dist
    return d


def support_of(d: Any) -> constraints.Constraint | None:
    """The support of one element or event, or None if the distribution declares none."""
    d = unwrap(d)
    if isinstance(d, _ANGLES):
        return constraints.interval(-math.pi, math.pi)
    if isinstance(d, dist.MixtureSameFamily):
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
    if isinstance(d, dist.MixtureSameFamily):
        return is_continuous(d.component_distribution)
    if isinstance(d, dist.TransformedDistribution):
        return is_continuous(d.base_dist)
    support = support_of(d)
    return not isinstance(d, _ATOMS) and not (support is not None and support.is_discrete)


def has_density(d: Any) -> bool:
    """Whether the values have a density over all their dimensions, as a simplex's do not."""
    support = support_of(d)
    if support is None or not is_continuous(d):
        return False
    try:
        return tuple(biject_to(support).inverse_shape(d.event_shape)) == tuple(d.event_shape)
    except NotImplementedError:
        return False


def log_density(d: Any, x: Tensor, inside: Tensor | None = None) -> Tensor:
    """``log_prob`` in float64, which no mask hides.

    Given ``inside``, a value in the support with the shape of ``x``, it is minus infinity off the
    support. There ``log_prob`` raises for the whole batch, or gives any number.
    """
    event_dim, core = len(d.event_shape), unwrap(d)
    valid, support = None, support_of(core)
    if inside is not None and support is not None:
        valid = support.check(x)
        x = torch.where(valid.reshape(valid.shape + (1,) * support.event_dim), x, inside)
    try:
        result = in_double(core).log_prob(x.double()).double()
    except (RuntimeError, IndexError):
        result = call_in_double(core.log_prob, x) if x.is_floating_point() else core.log_prob(x)
    result = sum_last(result.double(), event_dim - len(core.event_shape))
    if valid is None or support is None:
        return result
    outside = sum_last(~valid, event_dim - support.event_dim) > 0
    return torch.where(outside | result.isnan(), -math.inf, result)


def sum_last(x: Tensor, dims: int) -> Tensor:
    return x.flatten(-dims).sum(-1) if dims else x
