"""Evenly spread draws from a mixture, thinned with known probabilities."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from cesis_torch.mixtures.subspace import SubspaceMixture

REPLICATES = 16
SOBOL_BITS = 30
BLOCK_NUMBERS = 2**19

Preference = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
"""From candidates ``(g, m, d)``, their log weights ``(g, m)`` and the components' shares of the
density ``(k, g, m)``: positive rates of selection, and the chances of failure, both ``(g, m)``."""


@dataclass(frozen=True)
class Draws:
    points: Tensor
    log_weights: Tensor
    groups: Tensor
    group_count: int

    def with_repeats(self, points: Tensor) -> Draws:
        """End with runs at these points, which have no weight and so enter no estimate."""
        return Draws(
            torch.cat([self.points, points]),
            torch.cat([self.log_weights, points.new_full((len(points),), -math.inf)]),
            torch.cat([self.groups, self.groups[-1:].expand(len(points))]),
            self.group_count,
        )


class EvenSampler:
    """Independent random digital shifts of one scrambled Sobol sequence."""

    def __init__(self, mixture: SubspaceMixture, size: int, generator: torch.Generator) -> None:
        self.mixture, self.generator = mixture, generator
        device = mixture.loc.device
        seed = int(torch.randint(2**62, (), generator=generator, device=device))
        with torch.device("cpu"):
            engine = SobolEngine(1 + mixture.loc.shape[1], scramble=True, seed=seed)
            sequence = engine.draw(size, dtype=torch.float64)
        self.digits = (sequence * 2**SOBOL_BITS).int().to(device)

    def draw(self, replicates: int, size: int) -> tuple[Tensor, Tensor, Tensor]:
        """Points, their log weights, and each component's share of the density."""
        digits = self.digits[:size]
        shifts = digits.new_empty(replicates, 1, digits.shape[1])
        shifts.random_(2**SOBOL_BITS, generator=self.generator)
        # Digits past the sequence's own make every point exactly uniform.
        rest = shifts.double().uniform_(generator=self.generator)
        uniforms = (rest + (digits ^ shifts)).mul_(2.0**-SOBOL_BITS).clamp_(max=1 - 2.0**-53)
        points = self.mixture.from_uniforms(uniforms.flatten(0, 1), self.generator)
        shares, log_density = [], []
        for block in points.split(8192):
            joint = self.mixture.component_log_probs(block)
            peak = joint.amax(0)
            joint = joint.sub_(peak).clamp_(min=-200).exp_()
            total = joint.sum(0)
            shares.append(joint.div_(total))
            log_density.append(peak + total.log())
        log_weights = standard_log_prob(points) - torch.cat(log_density)
        return points, log_weights, torch.cat(shares, 1)


def standard_log_prob(points: Tensor) -> Tensor:
    squares = points.square().sum(-1) if points.shape[-1] < 16 else points.norm(dim=-1).square()
    return -0.5 * (squares + points.shape[-1] * math.log(2 * math.pi))


def draw_runs(
    mixture: SubspaceMixture,
    runs: int,
    generator: torch.Generator,
    preference: Preference | None = None,
    oversampling: float = 1.0,
) -> Draws:
    """Draw ``runs`` points in independent replicates, each an unbiased estimator by itself."""
    dimension = mixture.event_shape[0]
    # More replicates in a large round keep each one's candidates within a block.
    count = min(
        runs, max(REPLICATES, math.ceil(runs * oversampling * dimension / BLOCK_NUMBERS / 4))
    )
    size, longer = divmod(runs, count)
    sizes = [size + 1] * longer + [size] * (count - longer)
    points, log_weights = [], []
    done = 0
    while done < count:
        size = sizes[done]
        pool = math.ceil(size * oversampling)
        together = min(
            sizes[done:].count(size), max(1, BLOCK_NUMBERS // (pool * max(dimension, 16)))
        )
        candidates, weights, shares = EvenSampler(mixture, pool, generator).draw(together, pool)
        if preference is not None and pool > size:
            rates, chances = preference(
                candidates.unflatten(0, (together, pool)),
                weights.view(together, pool),
                shares.unflatten(1, (together, pool)),
            )
            rows, log_inclusion = thin(
                rates, weights.view(together, pool), chances, size, generator
            )
            candidates, weights = candidates[rows], weights[rows] - log_inclusion
        points.append(candidates)
        log_weights.append(weights - math.log(pool))
        done += together
    groups = torch.arange(count, dtype=torch.int32, device=mixture.loc.device)
    groups = groups.repeat_interleave(groups.new_tensor(sizes))
    return Draws(torch.cat(points), torch.cat(log_weights), groups, count)


def thin(
    rates: Tensor, log_weights: Tensor, chances: Tensor, size: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Keep ``size`` of each row's candidates by systematic sampling, in proportion to ``rates``.

    The candidates are lined up by their expected contribution, so every sample holds nearly the
    same mix of them. That removes what a control variate would, and cannot turn negative.

    Returns the flat positions kept, and the log of the number of times each is expected to be.
    """
    inclusion = size * rates / rates.sum(1, keepdim=True)
    for _ in range(4):  # Running a candidate twice teaches less than running another.
        inclusion = inclusion.clamp(max=1)
        inclusion = size * inclusion / inclusion.sum(1, keepdim=True)
    order = (log_weights + (chances / inclusion).log()).argsort(dim=1, stable=True)
    edges = inclusion.gather(1, order).cumsum(1)
    marks = edges.new_empty(len(edges), 1).uniform_(generator=generator)
    marks = marks + torch.arange(size, device=edges.device)
    kept = order.gather(1, torch.searchsorted(edges, marks).clamp(max=edges.shape[1] - 1))
    first = torch.arange(len(edges), device=edges.device)[:, None] * edges.shape[1]
    return (first + kept).flatten(), inclusion.gather(1, kept).log().flatten()
