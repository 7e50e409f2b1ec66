"""A mixture with components whose coordinates are independent, and follow histograms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints
from torch.special import ndtri

from cesis_torch.mixtures.distributions import normal_log_density
from cesis_torch.mixtures.subspace import SubspaceMixture


class Histogram(NamedTuple):
    """The standard normal, with the mass of each bin between ``edges`` changed to ``masses``."""

    edges: Tensor  # (bins + 1,), on the scale of the normal's distribution function: from 0 to 1
    masses: Tensor  # (bins,) for all coordinates alike, or (d, bins)

    def log_ratio(self, points: Tensor) -> Tensor:
        """For ``(n, d)`` points, the log of the product density over the standard normal's."""
        ratios = (self.masses / self.edges.diff()).log().expand(points.shape[1], -1)
        return ratios.T.gather(0, torch.bucketize(points, ndtri(self.edges[1:-1]))).sum(1)

    def from_uniforms(self, uniforms: Tensor) -> Tensor:
        masses, uniforms = self.masses.expand(uniforms.shape[1], -1), uniforms.T.contiguous()
        tops = masses.cumsum(1)
        bins = torch.searchsorted(tops, uniforms).clamp(max=masses.shape[1] - 1)
        below_top = ((tops.gather(1, bins) - uniforms) / masses.gather(1, bins)).clamp(0, 1)
        chances = self.edges[bins + 1] - below_top * self.edges.diff()[bins]
        return ndtri(chances.clamp(1e-300, 1 - 2.0**-53)).T

    @property
    def mean(self) -> Tensor:
        """A bin from ``a`` to ``b`` has the mean ``(φ(a) - φ(b)) / (Φ(b) - Φ(a))``."""
        return self.masses / self.edges.diff() @ -normal_log_density(ndtri(self.edges)).exp().diff()


class HistogramMixture(TorchDistribution):
    """A :class:`Histogram` that all coordinates share, with the probability ``share``; if given,
    one with ``own_masses`` for each coordinate; and else the ``SubspaceMixture`` of the ``rest``.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real_vector

    def __init__(
        self,
        edges: Tensor,
        masses: Tensor,
        share: Tensor,
        own_masses: Tensor | None = None,
        **rest: Tensor,
    ) -> None:
        self.histograms = [Histogram(edges, m) for m in (masses, own_masses) if m is not None]
        self.shares = torch.cat([share.reshape(-1), 1 - share.sum()[None]])
        self.rest = SubspaceMixture(**rest, validate_args=None)
        self.uniforms = self.rest.uniforms
        super().__init__(torch.Size(), self.rest.event_shape)

    def tensors(self) -> dict[str, Tensor]:
        masses = dict(
            zip(("masses", "own_masses"), (h.masses for h in self.histograms), strict=False)
        )
        edges = self.histograms[0].edges
        return {"edges": edges, "share": self.shares[:-1], **masses, **self.rest.tensors()}

    @property
    def mean(self) -> Tensor:
        means = [*(histogram.mean for histogram in self.histograms), self.rest.mean]
        return self.shares @ torch.stack(torch.broadcast_tensors(*means))

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        uniforms = self.shares.new_empty(math.prod(sample_shape), self.uniforms).uniform_()
        return self.from_uniforms(uniforms).reshape(*sample_shape, -1)

    def from_uniforms(self, uniforms: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """As ``SubspaceMixture``'s. The first uniform picks the part, and then the component."""
        first, starts = uniforms[:, 0].contiguous(), self.shares.cumsum(0)[:-1]
        part = torch.bucketize(first, starts)
        within = (first - starts[-1]) / self.shares[-1]
        points = self.rest.from_uniforms(
            torch.cat([within[:, None], uniforms[:, 1:]], 1), generator
        )
        for number, histogram in enumerate(self.histograms):
            own = torch.empty_like(points[part == number]).uniform_(generator=generator)
            points[part == number] = histogram.from_uniforms(own)
        return points

    def component_log_probs(self, points: Tensor) -> Tensor:
        """The weighted densities of the histograms, and then those of the rest's components."""
        own = torch.stack([each.log_ratio(points) for each in self.histograms])
        own += normal_log_density(points).sum(1) + self.shares[:-1, None].log()
        return torch.cat([own, self.rest.component_log_probs(points) + self.shares[-1].log()])

    def log_prob(self, value: Tensor) -> Tensor:
        flat = value.reshape(-1, value.shape[-1]).to(self.shares.dtype)
        return self.component_log_probs(flat).logsumexp(0).reshape(value.shape[:-1])
