"""A Gaussian mixture in many dimensions that has structure in only a few."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

BLOCK_ELEMENTS = 2**17


class SubspaceMixture(TorchDistribution):
    """A mixture of Gaussians with full covariance in a subspace, and spherical outside it.

    With ``V = basis``, component ``j`` has the mean ``V loc[j]`` and the covariance
    ``V L L' V' + outside[j]^2 (I - V V')``, where ``L = scale_tril[j]``. A draw or a density costs
    time linear in the dimension.

    Args:
        basis: ``(d, r)`` with orthonormal columns.
        logits: ``(k,)``, the log of the components' weights, up to a constant.
        loc: ``(k, r)``.
        scale_tril: ``(k, r, r)``.
        outside: ``(k,)``, the standard deviation in the other ``d - r`` directions.

    >>> one = torch.ones(1)
    >>> q = SubspaceMixture(torch.eye(100, 1), one, 3 * one[None], one[None, None], one)
    >>> q.sample((5,)).shape, float(q.mean[0])
    (torch.Size([5, 100]), 3.0)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "basis": constraints.real,
        "logits": constraints.real,
        "loc": constraints.real,
        "scale_tril": constraints.lower_cholesky,
        "outside": constraints.positive,
    }
    support = constraints.real_vector

    def __init__(
        self,
        basis: Tensor,
        logits: Tensor,
        loc: Tensor,
        scale_tril: Tensor,
        outside: Tensor,
        validate_args: bool | None = None,
    ) -> None:
        self.basis, self.logits, self.loc = basis, logits, loc
        self.scale_tril, self.outside = scale_tril, outside
        super().__init__(torch.Size(), basis.shape[:1], validate_args=validate_args)

    @classmethod
    def blend(cls, parts: Sequence[tuple[float, SubspaceMixture]]) -> SubspaceMixture:
        """One mixture from several on the same basis, each with its share."""
        return cls(
            parts[0][1].basis,
            torch.cat([part.logits.log_softmax(0) + math.log(share) for share, part in parts]),
            torch.cat([part.loc for _, part in parts]),
            torch.cat([part.scale_tril for _, part in parts]),
            torch.cat([part.outside for _, part in parts]),
        )

    def tensors(self) -> dict[str, Tensor]:
        """The arguments that rebuild this mixture."""
        return {name: getattr(self, name) for name in self.arg_constraints}

    @property
    def mean(self) -> Tensor:
        return self.basis @ (self.logits.softmax(0) @ self.loc)

    @property
    def variance(self) -> Tensor:
        weights = self.logits.softmax(0)
        centred = self.loc - weights @ self.loc
        moments = self.scale_tril @ self.scale_tril.mT + centred[:, :, None] * centred[:, None]
        inside = (self.basis @ torch.einsum("k,kij->ij", weights, moments) * self.basis).sum(1)
        return inside + (weights @ self.outside.square()) * (1 - self.basis.square().sum(1))

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        uniforms = self.loc.new_empty(math.prod(sample_shape), 1 + self.loc.shape[1]).uniform_()
        return self.from_uniforms(uniforms).reshape(*sample_shape, -1)

    def from_uniforms(self, uniforms: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draws from ``(n, 1 + r)`` uniforms, which pick the component and the place in the subspace."""
        dimension, rank = self.basis.shape
        edges = self.logits.softmax(0).cumsum(0)[:-1]
        component = torch.bucketize(uniforms[:, 0].contiguous(), edges)
        normals = torch.special.ndtri(uniforms[:, 1:].clamp(min=torch.finfo(uniforms.dtype).tiny))
        inside = self.loc[component]
        rows = max(1, BLOCK_ELEMENTS // rank**2)
        for block, chosen, noise in zip(
            inside.split(rows), component.split(rows), normals.split(rows), strict=True
        ):
            block += (self.scale_tril[chosen] * noise[:, None]).sum(-1)
        if rank == dimension:
            return inside @ self.basis.T
        # Drawn in float32, which is several times as quick; no tail is explored out here.
        rest = inside.new_empty(len(inside), dimension, dtype=torch.float32)
        rest = rest.normal_(generator=generator).to(inside.dtype).mul_(self.outside[component, None])
        return rest.addmm_(inside - rest @ self.basis, self.basis.T)

    def component_log_probs(self, value: Tensor) -> Tensor:
        """The ``(k, n)`` log of each component's weight times its density at ``(n, d)`` points."""
        dimension, rank = self.basis.shape
        identity = torch.eye(rank, dtype=self.loc.dtype, device=self.loc.device)
        whiten = torch.linalg.solve_triangular(self.scale_tril, identity, upper=False)
        constant = (
            self.logits.log_softmax(0)
            - self.scale_tril.diagonal(dim1=1, dim2=2).log().sum(1)
            - (dimension - rank) * self.outside.log()
            - dimension / 2 * math.log(2 * math.pi)
        )
        shift = -(whiten @ self.loc[:, :, None]).flatten(0, 1)
        inside = value @ self.basis
        distances = torch.cat(
            [
                torch.addmm(shift, whiten.flatten(0, 1), block.T).square_().unflatten(0, (-1, rank)).sum(1)
                for block in inside.split(max(1, BLOCK_ELEMENTS // len(shift)))
            ],
            dim=1,
        )
        if rank < dimension:
            rest = value.norm(dim=1).square() - inside.square().sum(1)
            distances = distances + rest / self.outside[:, None].square()
        return constant[:, None] - 0.5 * distances

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        flat = value.reshape(-1, value.shape[-1]).to(self.loc.dtype)
        return self.component_log_probs(flat).logsumexp(0).reshape(value.shape[:-1])
