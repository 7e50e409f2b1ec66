"""From a proposal to weighted runs: independent replicates, thinned with known probabilities."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cesis_torch.estimation.records import Plan
from cesis_torch.methods.adaptive.protocols import Candidates, Proposal

REPLICATES = 16  # Enough degrees of freedom for an error bar; more would be less even each.
BLOCK_NUMBERS = 2**19  # Candidates are drawn in blocks that stay in the processor's cache.
LEAST_OPTIMAL_SHARE = 0.2  # However much the defensive components claim.

Density = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From points to the log ratio of the wanted density to ``f``, and the chance of failure."""


class Draws(NamedTuple):
    """Weighted points, with the meanings that ``Plan`` gives to these fields."""

    points: Tensor
    log_weights: Tensor
    groups: Tensor | None
    group_count: int
    expected: Tensor | None = None
    doubt: float = 0.0
    unseen_share: float = 0.0

    def with_unweighted(self, points: Tensor) -> Draws:
        """End with runs at these points, which enter no estimate."""
        nothing, groups = points.new_full((len(points),), -math.inf), self.groups
        return self._replace(
            points=torch.cat([self.points, points]),
            log_weights=torch.cat([self.log_weights, nothing]),
            groups=None if groups is None else torch.cat([groups, groups[-1:].expand(len(points))]),
            expected=None if self.expected is None else torch.cat([self.expected, nothing]),
        )

    def plan(self, pooling_weight: float) -> Plan:
        return Plan(space="normal", credit=pooling_weight, **self._asdict())


def draw_evenly(proposal: Proposal, runs: int, generator: torch.Generator) -> Draws:
    """One replicate, for a round too small to split. Its error is taken as of independent runs."""
    drawn = proposal.draw(1, runs, generator)
    return Draws(drawn.points, drawn.log_weights, None, runs)


def draw_runs(
    proposal: Proposal,
    runs: int,
    generator: torch.Generator,
    wanted: Density | None = None,
    oversampling: float = 1.0,
) -> Draws:
    """Draw ``runs`` points in independent replicates, each an unbiased estimator by itself.

    Of a replicate's ``M`` candidates, one that is kept with the probability ``π`` has the weight
    ``f / (M q π)`` (Horvitz and Thompson, 1952, JASA 47).
    """
    dimension = proposal.distribution.event_shape[0]
    # More replicates in a large round keep each one's candidates within a few blocks.
    count = math.ceil(runs * oversampling * dimension / BLOCK_NUMBERS / 4)
    count = min(runs, max(REPLICATES, count))
    sizes = [runs // count + (i < runs % count) for i in range(count)]
    points, log_weights = [], []
    for size, alike in itertools.groupby(sizes):
        pool, left = math.ceil(size * oversampling), len(list(alike))
        while together := min(left, max(1, BLOCK_NUMBERS // (pool * max(dimension, 16)))):
            drawn = proposal.draw(together, pool, generator)
            kept, weights = drawn.points, drawn.log_weights
            if wanted is not None and pool > size:
                rates, chances = selection_rates(drawn, pool, wanted, proposal.defensive_share)
                rows, log_inclusion = thin(rates, weights.view_as(rates), chances, size, generator)
                kept, weights = kept[rows], weights[rows] - log_inclusion
            points.append(kept)
            log_weights.append(weights - math.log(pool))
            left -= together
    groups = torch.arange(count, dtype=torch.int32, device=points[0].device)
    groups = groups.repeat_interleave(groups.new_tensor(sizes))
    return Draws(torch.cat(points), torch.cat(log_weights), groups, count)


def selection_rates(
    drawn: Candidates, pool: int, wanted: Density, defensive_share: float
) -> tuple[Tensor, Tensor]:
    """Rates of selection that give the wanted density plus the defensive components, and ``s``."""
    log_ratio, chances = wanted(drawn.points)
    optimal = (drawn.log_weights + log_ratio).view(-1, pool).softmax(1) * pool
    share = max(LEAST_OPTIMAL_SHARE, 1 - defensive_share)
    return share * optimal + drawn.defensive_rates.view(-1, pool), chances.view(-1, pool)


def thin(
    rates: Tensor, log_weights: Tensor, chances: Tensor, size: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Keep ``size`` of each row's candidates, in proportion to ``rates``.

    This is systematic sampling (Madow, 1949, Annals of Mathematical Statistics 20). The candidates
    are sorted by their expected contribution, so every sample holds nearly the same mix of them.
    That removes what a control variate would, and cannot turn negative.

    Returns the flat positions kept, and the log of the number of times each is expected to be.
    """
    inclusion = size * rates / rates.sum(1, keepdim=True)
    for _ in range(4):  # Running a candidate twice gains less than running another.
        inclusion = inclusion.clamp(max=1)
        inclusion = size * inclusion / inclusion.sum(1, keepdim=True)
    order = (log_weights + (chances / inclusion).log()).argsort(dim=1, stable=True)
    edges = inclusion.gather(1, order).cumsum(1)
    marks = edges.new_empty(len(edges), 1).uniform_(generator=generator)
    marks = marks + torch.arange(size, device=edges.device)
    kept = order.gather(1, torch.searchsorted(edges, marks).clamp(max=edges.shape[1] - 1))
    first = torch.arange(len(edges), device=edges.device)[:, None] * edges.shape[1]
    return (first + kept).flatten(), inclusion.gather(1, kept).log().flatten()
