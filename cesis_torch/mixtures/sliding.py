"""A Gaussian mixture with a component for every step of a long sequence."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from scipy.fft import next_fast_len
from torch import Tensor
from torch.distributions import constraints

from cesis_torch.mixtures.distributions import normal_log_density
from cesis_torch.mixtures.subspace import SubspaceMixture

BLOCK_NUMBERS = 2**18  # Rows are taken in blocks that stay in the processor's cache.


def filtered(rows: Tensor, taps: Tensor, steps: int) -> Tensor:
    """``r[t] = Σ_j taps[j] rows[t - j]`` for ``t < steps``, by the fast Fourier transform."""
    size = next_fast_len(max(rows.shape[-1] + taps.shape[-1], steps), real=True)
    return torch.fft.irfft(torch.fft.rfft(rows, size) * torch.fft.rfft(taps, size), size)[
        ..., :steps
    ]


class SlidingMixture(TorchDistribution):
    """A :class:`SubspaceMixture` beside standard normals that are shifted by a sliding filter.

    With ``h_t`` the filter laid on the inputs that precede step ``t``, component ``(k, t)`` has the
    mean ``along[k, t] h_t + across[k, t] common``. These are the design points of a linear system's
    first passage (Au and Beck, 2001, Probabilistic Engineering Mechanics 16). A draw or a density
    costs ``d log d``, where as many plain shifts would cost ``d^2``.

    Args:
        taps: ``(L,)``, the filter, newest input first.
        common: ``(d,)``, a direction that all steps share.
        step_logits: ``(k, T)``, the log weights, on one scale with ``logits`` of the other part.
        base: The arguments of that part.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real_vector

    def __init__(
        self,
        taps: Tensor,
        common: Tensor,
        along: Tensor,
        across: Tensor,
        step_logits: Tensor,
        **base: Any,
    ) -> None:
        self.taps, self.common, self.along, self.across = taps, common, along, across
        self.step_logits, self.base = step_logits, SubspaceMixture(**base)
        steps = along.shape[1]
        energy = filtered(torch.ones_like(common), taps.square(), steps)
        cross = filtered(common, taps, steps)
        squares = along**2 * energy + 2 * along * across * cross + across**2 * (common @ common)
        self._logits = torch.cat([self.base.logits, step_logits.flatten()]).log_softmax(0)
        self._constants = self._logits[len(self.base.logits) :].view_as(along) - squares / 2
        super().__init__(torch.Size(), common.shape, validate_args=False)

    def tensors(self) -> dict[str, Tensor]:
        """The arguments that rebuild this mixture."""
        own = ("taps", "common", "along", "across", "step_logits")
        return {name: getattr(self, name) for name in own} | self.base.tensors()

    @property
    def uniforms(self) -> int:
        return 1 + self.base.loc.shape[1]

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        uniforms = self.taps.new_empty(math.prod(sample_shape), self.uniforms).uniform_()
        return self.from_uniforms(uniforms).reshape(*sample_shape, -1)

    def from_uniforms(self, uniforms: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draws from ``(n, uniforms)`` numbers, of which the first picks the component."""
        edges, count = self._logits.exp().cumsum(0), len(self.base.logits)
        component = torch.bucketize(uniforms[:, 0].contiguous(), edges[:-1]) - count
        slides = component >= 0
        chosen, dimension = component[slides], len(self.common)
        lags = chosen[:, None] % self.along.shape[1] - torch.arange(dimension, device=edges.device)
        taps = torch.nn.functional.pad(self.taps, (1, 1))[lags.clamp(-1, len(self.taps)) + 1]
        means = self.along.flatten()[chosen, None] * taps
        means += self.across.flatten()[chosen, None] * self.common
        draws = uniforms.new_empty(len(uniforms), dimension)
        # Drawn in float32, which is several times as quick; no tail is sought here.
        draws[slides] = means + torch.empty_like(means, dtype=torch.float32).normal_(
            generator=generator
        )
        rest = uniforms[~slides]
        rest[:, 0] /= edges[count - 1]
        draws[~slides] = self.base.from_uniforms(rest, generator)
        return draws

    def part_log_probs(self, value: Tensor) -> Tensor:
        """``(1 + k, n)``: the log weighted density of the base, and of each row of components."""
        share = self._logits[: len(self.base.logits)].logsumexp(0)
        parts = []
        for block in value.split(max(1, BLOCK_NUMBERS // self.along.numel())):
            response = filtered(block, self.taps, self.along.shape[1])
            logs = torch.addcmul(self._constants[:, None], self.along[:, None], response)
            logs.addcmul_(self.across[:, None], (block @ self.common)[:, None])
            peak = logs.amax(2, keepdim=True)
            parts.append(logs.sub_(peak).clamp_(min=-200).exp_().sum(2).log_() + peak[..., 0])
        sliding = torch.cat(parts, 1) + normal_log_density(value).sum(1)
        return torch.cat([(share + self.base.log_prob(value))[None], sliding])

    def log_prob(self, value: Tensor) -> Tensor:
        flat = value.reshape(-1, value.shape[-1]).to(self.taps.dtype)
        return self.part_log_probs(flat).logsumexp(0).reshape(value.shape[:-1])
