"""What the sites of a run add to its log-likelihood, as Pyro's own inference counts it."""

from __future__ import annotations

import math
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution, MaskedDistribution
from torch import Tensor

from cesis_torch.model.calls import sites
from cesis_torch.model.errors import ModelError
from cesis_torch.model.maps.density import in_support, log_prob_in_double, sum_last


def log_likelihood(msg: Any) -> Tensor | None:
    """A finished site's float64 terms, in its batch shape; None if it has none.

    A latent site is drawn from its prior, so only the excess of a scale over 1 is left to count.
    """
    d, name = sites.distribution_of(msg), msg["name"]
    if sites.site_is_subsample(msg) or sites.is_intervened(msg):
        return None
    scale = msg["scale"] if msg["is_observed"] else msg["scale"] - 1
    if msg["is_observed"]:
        if not sites.conditions(msg):
            return None
    elif sites.is_hidden(msg):
        raise ModelError(
            f"The latent site {name!r} is masked, which Pyro takes for a flat prior. With "
            "condition=True every latent site is drawn from its prior, so give it a proper one, "
            "as wide as you like. A prediction needs no mask."
        )
    elif not torch.as_tensor(scale).any():
        return None
    for frame in msg["cond_indep_stack"]:
        if frame.full_size not in (None, frame.size):
            raise ModelError(
                f"The site {name!r} lies in the plate {frame.name!r}, which subsamples. A scaled "
                "part of the data gives a biased likelihood. Give the plate no subsample_size."
            )
    terms = scale * _terms(d, msg["value"].detach())
    return terms if msg["mask"] is None else _masked(terms, msg["mask"])


def _masked(terms: Tensor, mask: Tensor | bool) -> Tensor:
    return torch.where(torch.as_tensor(mask, device=terms.device), terms, 0.0)


def _terms(d: Any, value: Tensor) -> Tensor:
    """``log_prob``, with minus infinity for data off the support, where that would raise."""
    if isinstance(d, MaskedDistribution):
        return _masked(_terms(d.base_dist, value), d._mask)
    if isinstance(d, torch.distributions.Independent):
        return sum_last(_terms(d.base_dist, value), d.reinterpreted_batch_ndims)
    if isinstance(d, ExpandedDistribution):
        terms = _terms(d.base_dist, value)
        return terms.expand(torch.broadcast_shapes(terms.shape, d.batch_shape))
    if isinstance(d, dist.Unit):
        return d.log_prob(value).detach().double()
    missing = sum_last(value.isnan(), len(d.event_shape)) > 0
    terms = torch.where(in_support(d, value), log_prob_in_double(d, value), -math.inf)
    return terms.detach().masked_fill(missing, math.nan)
