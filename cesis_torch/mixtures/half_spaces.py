"""A mixture of standard normals, each conditioned on a half-space."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints
from torch.special import log_ndtr, ndtri

from cesis_torch.mixtures.distributions import BLOCK_NUMBERS, normal_log_density
from cesis_torch.mixtures.expanded import ExpandedDistribution


class HalfSpaceMixture(TorchDistribution):
    """Component ``(j, l)`` is ``scales[l] z``, for a standard normal ``z`` that is conditioned on
    ``normals[j] · z > starts[j, l]``.

    With one layer, this is the density of Owen, Maximov and Chertkov (2019, "Importance sampling
    the union of rare events with an application to power systems analysis"). The coordinates in
    ``columns`` stand for categories. They are not scaled, and lie between ``bounds[j]``.

    Args:
        normals: ``(m, d)`` unit vectors, which are 0 in ``columns``.
        starts: ``(m, L)``, minus infinity for no condition.
        scales: ``(L,)``.
        shares: ``(m, L)``, the components' weights, which sum to 1.
        columns: ``(k,)`` integers.
        bounds: ``(m, k, 2)``.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real_vector

    def __init__(
        self,
        normals: Tensor,
        starts: Tensor,
        scales: Tensor,
        shares: Tensor,
        columns: Tensor,
        bounds: Tensor,
    ) -> None:
        self.normals, self.starts, self.scales, self.shares = normals, starts, scales, shares
        self.columns, self.bounds = columns, bounds
        super().__init__(torch.Size(), normals.shape[1:])

    def tensors(self) -> dict[str, Tensor]:
        """The arguments that rebuild this mixture."""
        names = "normals", "starts", "scales", "shares", "columns", "bounds"
        return {name: getattr(self, name) for name in names}

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> ExpandedDistribution:
        return ExpandedDistribution(self, batch_shape)

    @property
    def centres(self) -> Tensor:
        """``(m, d)``: the mean of each mode's layers."""
        depths = (normal_log_density(self.starts) - log_ndtr(-self.starts)).exp()
        depths = (self.shares * self.scales * depths).sum(1) / self.shares.sum(1)
        middles = -normal_log_density(self.bounds).exp().diff()[..., 0] / mass_between(self.bounds)
        return (depths[:, None] * self.normals).index_copy(1, self.columns, middles)

    @property
    def mean(self) -> Tensor:
        return self.shares.sum(1) @ self.centres

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        uniforms = self.normals.new_empty(math.prod(sample_shape), 2).uniform_()
        return self.from_uniforms(uniforms).reshape(*sample_shape, -1)

    def from_uniforms(self, uniforms: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draws from ``(n, 2)`` uniforms: one picks the component, and one the depth in it."""
        # Layer by layer, so that strata of the first uniform hold runs of about one weight.
        edges = self.shares.T.flatten().cumsum(0)[:-1]
        component = torch.bucketize(uniforms[:, 0].contiguous(), edges, right=True)
        layer, mode = component // len(self.normals), component % len(self.normals)
        beyond = (1 - uniforms[:, 1]) * log_ndtr(-self.starts[mode, layer]).exp()
        depths, normals = -ndtri(beyond.clamp(max=1 - 2.0**-53)), self.normals[mode]
        draws = torch.empty_like(normals).normal_(generator=generator)
        draws.addcmul_(normals, (depths - torch.linalg.vecdot(draws, normals))[:, None])
        draws *= self.scales[layer, None]
        places = torch.empty_like(self.bounds[mode, :, 0]).uniform_(generator=generator)
        draws[:, self.columns] = quantile_between(self.bounds[mode], places)
        return draws

    def condition_ratios(self, points: Tensor) -> Tensor:
        """``(n, m, L)``: one over the chance of each condition that a point meets, and else 0."""
        fixed = points[:, None, self.columns]
        in_case = ((fixed > self.bounds[..., 0]) & (fixed <= self.bounds[..., 1])).all(-1)
        meets = in_case[..., None] & (
            (points @ self.normals.T)[..., None] > self.scales * self.starts
        )
        return meets / (log_ndtr(-self.starts).exp() * mass_between(self.bounds).prod(1)[:, None])

    def scale_log_ratios(self, points: Tensor) -> Tensor:
        """``(n, L)``: the log density of each layer's scaled normal, over the standard one's."""
        squares = points.norm(dim=1).square() - points[:, self.columns].square().sum(1)
        free = points.shape[1] - len(self.columns)
        return squares[:, None] * (1 - self.scales**-2) / 2 - free * self.scales.log()

    def log_ratio(self, points: Tensor) -> Tensor:
        """``log(q / f)`` at ``(n, d)`` points, for the standard normal ``f``."""
        blocks = points.split(max(1, BLOCK_NUMBERS // self.shares.numel()))
        layers = torch.cat([(self.condition_ratios(b) * self.shares).sum(1) for b in blocks])
        return (layers.log() + self.scale_log_ratios(points)).logsumexp(1)

    def log_prob(self, value: Tensor) -> Tensor:
        flat = value.reshape(-1, value.shape[-1]).to(self.normals.dtype)
        return (self.log_ratio(flat) + normal_log_density(flat).sum(1)).reshape(value.shape[:-1])


def mass_between(bounds: Tensor) -> Tensor:
    """The standard normal's mass between ``(..., 2)`` bounds."""
    return _nearer_tail(bounds)[0].diff()[..., 0].abs()


def quantile_between(bounds: Tensor, shares: Tensor | float) -> Tensor:
    """The point that cuts off a share of that mass, from the lower bound up."""
    tails, sign = _nearer_tail(bounds)
    chances = torch.lerp(tails[..., 0], tails[..., 1], shares)
    return sign * ndtri(chances.clamp(1e-300, 1 - 2.0**-53))


def _nearer_tail(bounds: Tensor) -> tuple[Tensor, Tensor]:
    """Mirror bounds in the upper tail, where the distribution function would lose its digits."""
    sign = 1 - 2 * (bounds[..., 0] > 0).to(bounds)
    return log_ndtr(sign[..., None] * bounds).exp(), sign
