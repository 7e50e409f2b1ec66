"""Checks of what a distribution declares against what it draws. The sampler defines the law."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform

from cesis_torch.mixtures.distributions import normal_log_density
from cesis_torch.model.maps.base import Map, NoMap, own_draws, parts_of
from cesis_torch.model.maps.density import is_continuous, log_density, support_of
from cesis_torch.model.maps.dispatch import find_map, has_formula, is_stock, to_site

# The first number shows a tail of mass 0.5% that is missing, and the second one of 0.05%.
_DRAWS, _THOROUGH_DRAWS, _FEWEST_DRAWS, _MOST_ELEMENTS = 2**14, 2**17, 64, 2**18
_TIES = 6  # more than the coarse grid of float32 uniforms puts on one extreme value
_TAIL_SHARES = (0.0, 0.002, 0.02, 0.1, 0.25, 0.5)
_SIGMAS = 6.5  # about 1e-9 false alarms a comparison
_DIRECTIONS = 8
_POINTS, _LARGEST_JACOBIAN = 8, 32  # Each row of a Jacobian costs a backward pass.


def check_map(d: Any, passed: set[type], sampler: str = "__call__") -> None:
    """Raise :class:`NoMap` unless each part of ``d`` that has no formula agrees with its sampler.

    It draws from the global generators, so seed them for a verdict that is always the same.
    ``passed`` collects the classes that have passed. Their later sites get a quicker check.
    """
    if not has_formula(d):
        _compare(d, sampler, _DRAWS if is_stock(d) or type(d) in passed else _THOROUGH_DRAWS)
        passed.add(type(d))
    elif (inner := vars(d).get("base_dist", vars(d).get("component_distribution"))) is not None:
        check_map(inner, passed, "rsample" if d.has_rsample and sampler != "sample" else "sample")


def _compare(d: Any, sampler: str, most: int) -> None:
    mapping, size = find_map(d), max(1, math.prod((*d.batch_shape, *d.event_shape)))
    n = max(_FEWEST_DRAWS, min(most, _MOST_ELEMENTS // size))
    draws = own_draws(d, getattr(d, sampler), 2 * n)
    n = len(draws) // 2
    u = torch.randn((n, *d.batch_shape, mapping.size), dtype=torch.float64, device=draws.device)
    mapped, log_ratios = mapping.apply(u)
    weights = u.new_ones(u.shape[:-1]) if log_ratios is None else log_ratios.exp()
    if log_ratios is not None:
        _check_support(d, draws)
        mean, error = float(weights.mean()), float(weights.std()) / math.sqrt(weights.numel())
        if not error < 0.1:
            raise NoMap("it has no quantile function, and no close fit to its log_prob was found")
        if not abs(mean - 1) < _SIGMAS * error + 0.01:
            raise NoMap(
                f"its log_prob integrates to {mean:.3g} (+/- {error:.2g}) around its own draws, "
                "where 1 is needed"
            )
    mapped = to_site(d, mapped, draws.dtype)
    values = torch.cat([mapped, draws[: 2 * n]]).double()
    features = _features(values.reshape(3 * n, math.prod(d.batch_shape), -1))
    if not _same_tails(weights.reshape(n, -1, 1), *features.split(n)):
        raise NoMap("what it draws does not follow its log_prob, its icdf or its parent class")
    if is_continuous(d) and (_is_clipped(draws, mapped) or _is_clipped(-draws, -mapped)):
        raise NoMap("its sampler clips its draws, and its log_prob or icdf does not")


def _is_clipped(draws: Tensor, mapped: Tensor) -> bool:
    """Whether draws pile up on their largest value, which the map passes by more than rounding."""
    top = draws.amax(0)
    margin = 1e-4 * (top.abs() + (top - draws.median(0).values))
    return bool((((draws == top).sum(0) >= _TIES) & (mapped.amax(0) > top + margin)).any())


def _check_support(d: Any, draws: Tensor) -> None:
    support = support_of(d)
    # Supports of vectors and matrices have tolerances, which a sound sampler misses now and then.
    if (
        support
        and not support.event_dim
        and not support.check(to_site(d, draws, draws.dtype)).all()
    ):
        raise NoMap(f"it draws values outside its declared support, {support}")


def _features(values: Tensor) -> Tensor:
    """The ``(draws, batch, event)`` values, and projections of them that show dependence."""
    if values.shape[-1] == 1:
        return values
    centred = values - values.median(0).values
    # Rounding alone moves a coordinate or a sum that is constant, as on a simplex.
    spread = centred.abs().mean(0) + 1e-4 * values.abs().mean(0) + 1e-300
    directions = torch.randn(
        values.shape[-1], _DIRECTIONS, dtype=values.dtype, device=values.device
    )
    scaled = centred / spread
    varying = torch.where(centred.abs().amax(0) > 1e-5 * values.abs().amax(0), values, 0.0)
    return torch.cat([varying, scaled @ directions, scaled.abs() @ directions.abs()[:, :1]], -1)


def _same_tails(weights: Tensor, ours: Tensor, theirs: Tensor, spare: Tensor) -> bool:
    """Two-sample tests of the mass beyond some quantiles of ``spare``, on either side.

    Each element of the batch is tested alone, and all of them together.
    """
    spare = spare.sort(0).values
    for share in _TAIL_SHARES:
        low, high = spare[int(share * len(spare))], spare[-1 - int(share * len(spare))]
        for beyond, level in (torch.lt, low), (torch.le, low), (torch.gt, high), (torch.ge, high):
            terms, count = weights * beyond(ours, level), beyond(theirs, level).sum(0)
            gap = terms.sum(0) - count
            # A count of 0 has a variance too, so take it from both samples.
            variance = terms.square().sum(0) + count + gap.clamp(min=0) / 2
            for g, v in (gap, variance), (gap.sum(0), variance.sum(0)):
                if (g.square() > _SIGMAS**2 * v).any():
                    return False
    return True


def check_density(d: Any, mapping: Map, device: torch.device) -> None:
    """Raise :class:`NoMap` unless ``log_prob`` is the density of what an exact map gives.

    At a few fixed points, ``log p(x) + log |det dx/du|`` must equal ``log phi(u)``.
    """
    parts = list(parts_of(d))
    if all(map(_has_sure_density, parts)):
        return
    fixed = torch.Generator().manual_seed(0)
    u = torch.randn(_POINTS, mapping.size, generator=fixed, dtype=torch.float64, device="cpu")
    u[0], u[1] = 3 / math.sqrt(mapping.size), -3 / math.sqrt(mapping.size)
    u = u.to(device).reshape(_POINTS, *[1] * len(d.batch_shape), -1)
    u = u.expand(_POINTS, *d.batch_shape, -1).clone().requires_grad_()
    with torch.enable_grad():
        x, log_ratio = mapping.apply(u)
        columns = x.reshape(*u.shape[:-1], -1).unbind(-1)
        totals = [column.sum() for column in columns[:_LARGEST_JACOBIAN]]
    try:
        found = log_density(d, x.detach())
    except NotImplementedError as error:
        raise NoMap(str(error)) from None
    if (found == -math.inf).any():
        raise NoMap("it draws values that its declared support or its log_prob leaves out")
    folds = any(isinstance(part, Transform) and not part.bijective for part in parts)
    if folds or log_ratio is not None or len(totals) != mapping.size or not x.requires_grad:
        return
    rows = [torch.autograd.grad(total, u, retain_graph=True)[0] for total in totals]
    expected = normal_log_density(u).sum(-1) - torch.stack(rows, -2).slogdet().logabsdet
    if ((found - expected).abs() > 0.01).any():
        raise NoMap("its log_prob is not the density of what it draws")


def _has_sure_density(part: Any) -> bool:
    if isinstance(part, Transform):
        return type(part).__module__.startswith("torch.") and part.bijective
    return is_stock(part)
