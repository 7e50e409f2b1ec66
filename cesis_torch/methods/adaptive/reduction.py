"""The few coordinates of a point that the model of ``s`` and the mixture work in."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from cesis_torch.methods.adaptive.directions import distinct_directions, principal_directions
from cesis_torch.methods.adaptive.evidence import Evidence
from cesis_torch.methods.adaptive.index import Index, measure_saturation, terms
from cesis_torch.methods.adaptive.index_prior import Parts
from cesis_torch.methods.adaptive.index_training import train_index

FEW_INPUTS = 4
ALWAYS_KEPT = 8
MOST_DIRECTIONS = 12
FAINTEST_DIRECTION = 0.05
GRADIENT_DIRECTIONS = 32
MOST_LEADERS = 1024


@dataclass(frozen=True)
class Reduction:
    """Directions that matter, and past a few inputs the index too.

    Attributes:
        basis: ``(dimension, r)``, orthonormal.
        relevance: ``(r,)``, how strongly the output varies along each direction, at most 1.
        overfitted: Whether the index can be trusted only on the runs held out from it.
        routes: ``(m, dimension)`` unit vectors, the ways to fail that the index suggests.
        state: Where the next round's fit starts.
    """

    basis: Tensor
    relevance: Tensor
    routes: Tensor
    index: Index | None = None
    overfitted: bool = False
    state: Mapping[str, Tensor] = field(default_factory=dict)

    def __call__(self, points: Tensor) -> Tensor:
        coordinates = points @ self.basis * self.relevance
        if self.index is None:
            return coordinates
        return torch.cat([self.index(points).double()[:, None], coordinates], 1)


def reduce(
    evidence: Evidence, state: Mapping[str, Tensor], generator: torch.Generator
) -> Reduction:
    """Fit the index, starting from the last round's, and read the directions off its slopes."""
    points = evidence.points
    dimension = points.shape[1]
    if dimension <= FEW_INPUTS:
        identity = torch.eye(dimension, dtype=points.dtype, device=points.device)
        return Reduction(identity, points.new_ones(dimension), identity[:0])
    leaders = _leaders(evidence)
    gradient_axes = None
    if evidence.gradients is not None:
        axes, strength = principal_directions(evidence.gradients[leaders], GRADIENT_DIRECTIONS)
        gradient_axes = (axes * strength).float()
    last = Parts(*(state[name] for name in Parts._fields)) if "free" in state else None
    saturation = measure_saturation(points[: len(evidence.values)], evidence.values)
    parts, overfitted = train_index(evidence, saturation, last, gradient_axes, generator)
    index = parts.assemble(saturation)
    basis, strength = principal_directions(index.gradients(points[leaders]), MOST_DIRECTIONS)
    if dimension > ALWAYS_KEPT:
        kept = max(2, int((strength > FAINTEST_DIRECTION).sum()))
        basis, strength = basis[:, :kept], strength[:kept]
    usage = index.evaluate(*terms(points[leaders], saturation))[1].mean(1)
    busiest = usage.argsort(descending=True)[: int((usage > 0.02 / len(usage)).sum())]
    routes = distinct_directions(index.slopes.T[busiest], 0.95)[1]
    return Reduction(basis, strength / strength[0], routes, index, overfitted, parts._asdict())


def _leaders(evidence: Evidence) -> Tensor:
    """The failures and each round's worst runs: where the output's slope matters."""
    chosen = evidence.failed
    for number in evidence.rounds.unique():
        in_round = evidence.rounds == number
        cut = evidence.severity[in_round].topk(int(in_round.sum()) // 5 + 1).values[-1]
        chosen = chosen | (in_round & (evidence.severity > cut))
    rows = chosen.nonzero().squeeze(-1)
    return rows[:: math.ceil(len(rows) / MOST_LEADERS)]
