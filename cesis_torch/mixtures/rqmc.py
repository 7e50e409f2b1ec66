"""Randomised quasi-Monte Carlo draws from a mixture.

Each replicate is one scrambled Sobol sequence under a random digital shift of its own, so its
points have low discrepancy, yet each is exactly uniform (L'Ecuyer and Lemieux, 2002, "Recent
advances in randomized quasi-Monte Carlo methods").
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from cesis_torch.mixtures.distributions import normal_log_density
from cesis_torch.mixtures.histogram import HistogramMixture
from cesis_torch.mixtures.subspace import SubspaceMixture

SOBOL_BITS = 30  # All that torch's engine has.


def shifted_sobol(replicates: int, size: int, width: int, generator: torch.Generator) -> Tensor:
    """``(replicates * size, width)`` uniforms, on the generator's device."""
    seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
    with torch.device("cpu"):
        sequence = SobolEngine(width, scramble=True, seed=seed).draw(size, dtype=torch.float64)
    digits = (sequence * 2**SOBOL_BITS).int().to(generator.device)
    shifts = digits.new_empty(replicates, 1, width).random_(2**SOBOL_BITS, generator=generator)
    rest = shifts.double().uniform_(generator=generator)  # The digits past the sequence's own.
    return (rest + (digits ^ shifts)).mul_(2.0**-SOBOL_BITS).clamp_(max=1 - 2.0**-53).flatten(0, 1)


def draw_replicates(
    mixture: SubspaceMixture | HistogramMixture,
    replicates: int,
    size: int,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor, Tensor]:
    """Points, their log weights for a standard normal, and each component's responsibility."""
    uniforms = shifted_sobol(replicates, size, mixture.uniforms, generator)
    points = mixture.from_uniforms(uniforms, generator)
    shares, log_weights = [], []
    for block in points.split(8192):
        joint = mixture.component_log_probs(block)
        peak = joint.amax(0)
        total = joint.sub_(peak).clamp_(min=-200).exp_().sum(0)
        shares.append(joint.div_(total))
        log_weights.append(normal_log_density(block).sum(1) - (peak + total.log()))
    return points, torch.cat(log_weights), torch.cat(shares, 1)
