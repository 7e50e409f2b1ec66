"""A Gaussian mixture in many dimensions that has structure in only a few."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from cesis_torch.mixtures.distributions import BLOCK_NUMBERS
from cesis_torch.mixtures.expanded import ExpandedDistribution


class SubspaceMixture(TorchDistribution):
    """A mixture of Gaussians with full covariance in a subspace, and spherical outside it.

    With ``V = basis``, component ``j`` has the mean ``V loc[j]`` and the covariance
    ``V L L' V' + outside[j]^2 (I - V V')``, where ``L = scale_tril[j]``. A draw or a density costs
    time linear in the dimension. After these ``k`` components may come ``m`` that are the standard
    normal, each moved by a shift of its own in any direction.

    Args:
        basis: ``(d, r)`` with orthonormal columns.
        logits: ``(k + m,)``, the log of the components' weights, up to a constant.
        loc: ``(k, r)``.
        scale_tril: ``(k, r, r)``.
        outside: ``(k,)``, the standard deviation in the other ``d - r`` directions.
        shifts: ``(m, d)``; by default there are none.

    >>> one = torch.ones(1)
    >>> q = SubspaceMixture(torch.eye(100, 1), one, 3 * one[None], one[None, None], one)
    >>> q.sample((5,)).shape, float(q.mean[0])
    (torch.Size([5, 100]), 3.0)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "basis": constraints.real,
        "logits": constraints.real,
        "loc": constraints.real,
        "scale_tril": constraints.lower_cholesky,
        "outside": constraints.positive,
        "shifts": constraints.real,
    }
    support = constraints.real_vector

    def __init__(
        self,
        basis: Tensor,
        logits: Tensor,
        loc: Tensor,
        scale_tril: Tensor,
        outside: Tensor,
        shifts: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self.basis, self.logits, self.loc = basis, logits, loc
        self.scale_tril, self.outside = scale_tril, outside
        self.shifts = basis.new_zeros(0, len(basis)) if shifts is None else shifts
        super().__init__(torch.Size(), basis.shape[:1], validate_args=validate_args)

    @classmethod
    def spherical(cls, basis: Tensor, parts: list[tuple[float, float, float]]) -> SubspaceMixture:
        """Centred components, each given as its weight, and its scales in and off the basis."""
        weights, inside, outside = basis.new_tensor(parts).T
        identity = torch.eye(basis.shape[1], dtype=basis.dtype, device=basis.device)
        loc = basis.new_zeros(len(parts), basis.shape[1])
        return cls(basis, weights.log(), loc, inside[:, None, None] * identity, outside)

    @classmethod
    def blend(cls, parts: Sequence[tuple[float, SubspaceMixture]]) -> SubspaceMixture:
        """One mixture from several on the same basis, each with its share."""
        mixtures = [mixture for _, mixture in parts]
        logits = [mixture.logits.log_softmax(0) + math.log(share) for share, mixture in parts]
        rest = {
            name: torch.cat([getattr(mixture, name) for mixture in mixtures])
            for name in ("loc", "scale_tril", "outside", "shifts")
        }
        return cls(mixtures[0].basis, cls.line_up(mixtures, logits), **rest, validate_args=None)

    @staticmethod
    def line_up(mixtures: Sequence[SubspaceMixture], values: Sequence[Tensor]) -> Tensor:
        """Join a value for each component of each mixture, in the order of their :meth:`blend`."""
        pairs = list(zip(mixtures, values, strict=True))
        return torch.cat([v[: len(m.loc)] for m, v in pairs] + [v[len(m.loc) :] for m, v in pairs])

    def replace(self, **changes: Tensor) -> SubspaceMixture:
        return SubspaceMixture(**{**self.tensors(), **changes}, validate_args=self._validate_args)

    def shifted_to(self, centres: Tensor, weights: Tensor) -> SubspaceMixture:
        """On the same basis, in effect only a unit normal at each of the ``(m, d)`` centres."""
        prior = self.spherical(self.basis, [(math.exp(-30), 1.0, 1.0)])
        return prior.replace(logits=torch.cat([prior.logits, weights.log()]), shifts=centres)

    def rebased(self, basis: Tensor) -> SubspaceMixture:
        """The mixture with the same moments along a new basis."""
        overlap = basis.T @ self.basis
        factor = overlap @ self.scale_tril
        identity = torch.eye(len(overlap), dtype=basis.dtype, device=basis.device)
        uncovered = identity - overlap @ overlap.T
        covariance = factor @ factor.mT + (self.outside[:, None, None].square() + 1e-9) * uncovered
        scale_tril = torch.linalg.cholesky(covariance + 1e-12 * identity)
        return self.replace(basis=basis, loc=self.loc @ overlap.T, scale_tril=scale_tril)

    def tensors(self) -> dict[str, Tensor]:
        """The arguments that rebuild this mixture."""
        return {name: getattr(self, name) for name in self.arg_constraints}

    @property
    def mean(self) -> Tensor:
        return self.logits.softmax(0) @ self._means()

    @property
    def variance(self) -> Tensor:
        inside = (self.basis @ self.scale_tril).square().sum(-1)
        outside = self.outside[:, None].square() * (1 - self.basis.square().sum(1))
        within = torch.cat([inside + outside, torch.ones_like(self.shifts)])
        return self.logits.softmax(0) @ (within + (self._means() - self.mean).square())

    def _means(self) -> Tensor:
        return torch.cat([self.loc @ self.basis.T, self.shifts])

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> ExpandedDistribution:
        return ExpandedDistribution(self, batch_shape)

    @property
    def uniforms(self) -> int:
        """The number that :meth:`from_uniforms` takes for a draw."""
        return 1 + self.loc.shape[1]

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        uniforms = self.loc.new_empty(math.prod(sample_shape), self.uniforms).uniform_()
        return self.from_uniforms(uniforms).reshape(*sample_shape, -1)

    def from_uniforms(self, uniforms: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draws from ``(n, 1 + r)`` uniforms: one picks the component, the rest a place in it."""
        dimension, rank = self.basis.shape
        edges = self.logits.softmax(0).cumsum(0)[:-1]
        component = torch.bucketize(uniforms[:, 0].contiguous(), edges)
        normals = torch.special.ndtri(uniforms[:, 1:].clamp(min=torch.finfo(uniforms.dtype).tiny))
        shifted = component >= len(self.loc)
        shaped = component.clamp(max=len(self.loc) - 1)
        inside = self.loc[shaped]
        rows = max(1, BLOCK_NUMBERS // rank**2)
        for block, chosen, noise in zip(
            inside.split(rows), shaped.split(rows), normals.split(rows), strict=True
        ):
            block += (self.scale_tril[chosen] * noise[:, None]).sum(-1)
        if len(self.shifts):
            inside[shifted] = normals[shifted]
        if rank == dimension:
            draws = inside @ self.basis.T
        else:
            # Drawn in float32, which is several times as quick; no tail is sought here.
            draws = inside.new_empty(len(inside), dimension, dtype=torch.float32)
            draws = draws.normal_(generator=generator).to(inside.dtype)
            draws *= self.outside[shaped].masked_fill_(shifted, 1.0)[:, None]
            draws.addmm_(inside - draws @ self.basis, self.basis.T)
        if len(self.shifts):
            draws[shifted] += self.shifts[component[shifted] - len(self.loc)]
        return draws

    def component_log_probs(self, value: Tensor) -> Tensor:
        """The ``(k + m, n)`` log of each component's weighted density at ``(n, d)`` points."""
        dimension, rank = self.basis.shape
        identity = torch.eye(rank, dtype=self.loc.dtype, device=self.loc.device)
        whiten = torch.linalg.solve_triangular(self.scale_tril, identity, upper=False)
        constant = (
            -self.scale_tril.diagonal(dim1=1, dim2=2).log().sum(1)
            - (dimension - rank) * self.outside.log()
        )
        shift = -(whiten @ self.loc[:, :, None]).flatten(0, 1)
        inside = value @ self.basis
        distances = torch.cat(
            [
                torch.addmm(shift, whiten.flatten(0, 1), block.T)
                .square_()
                .unflatten(0, (-1, rank))
                .sum(1)
                for block in inside.split(max(1, BLOCK_NUMBERS // len(shift)))
            ],
            dim=1,
        )
        if rank < dimension or len(self.shifts):
            squares = value.norm(dim=1).square()
        if rank < dimension:
            distances += (squares - inside.square().sum(1)) / self.outside[:, None].square()
        logs = distances.mul_(-0.5).add_(constant[:, None])
        if len(self.shifts):
            plain = torch.addmm(
                -0.5 * self.shifts.square().sum(1, keepdim=True), self.shifts, value.T
            )
            logs = torch.cat([logs, plain.sub_(0.5 * squares)])
        return logs.add_(
            self.logits.log_softmax(0)[:, None] - dimension / 2 * math.log(2 * math.pi)
        )

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        flat = value.reshape(-1, value.shape[-1]).to(self.loc.dtype)
        return self.component_log_probs(flat).logsumexp(0).reshape(value.shape[:-1])
