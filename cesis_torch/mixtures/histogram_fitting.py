"""Histograms of weighted points' coordinates, with as much detail as the points bear out.

The range is halved again and again, and each split has a beta prior, as in a Pólya tree (Lavine,
1992, Annals of Statistics 20). The prior's centre and strength are chosen by empirical Bayes. So a
sharp bound is followed closely, and a coordinate that does not matter keeps its own law.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d
from torch.special import ndtr

from cesis_torch.mixtures.histogram import Histogram

HALVINGS, REACH = 8, 6.0  # Bins of a twentieth of a standard deviation, out to so many.
STRENGTHS = (1.0, 4.0, 16.0, 64.0, 1e5)  # Pseudo-counts. The last leaves a split at its centre.
EM_STEPS = 8
BESIDE = 0.4  # The least that a bin has of its neighbour's density, as when a bound cuts it.
UNTILTED = 0.05  # Coordinates of a point that keep the normal's law, so that no bin is empty.


def fit_histograms(points: Tensor, weights: Tensor, *, each: bool) -> list[Histogram]:
    """One for all coordinates of ``(n, d)`` points; and if ``each``, one with a row for each."""
    dimension, bins = points.shape[1], 2**HALVINGS
    inner = torch.linspace(-REACH, REACH, bins + 1).to(points)[1:-1]
    edges = torch.cat([inner.new_zeros(1), ndtr(inner), inner.new_ones(1)])
    effective = weights * weights.sum() / weights.square().sum()
    counts = points.new_zeros(dimension, bins)
    counts.scatter_add_(1, torch.bucketize(points, inner).T, effective.expand(dimension, -1))

    pooled, own = points.new_ones(1), points.new_ones(dimension, 1)
    for nodes in (2**level for level in range(HALVINGS)):
        halves, normal = (x.unflatten(-1, (nodes, 2, -1)).sum(-1) for x in (counts, edges.diff()))
        normal = normal / normal.sum(-1, keepdim=True)
        shared = _splits(halves.sum(0), [normal])
        pooled = (pooled[:, None] * shared).flatten()
        if each:
            own = (own[..., None] * _splits(halves, [shared[None], normal[None]])).flatten(1)
    return [_defended(Histogram(edges, m), dimension) for m in (pooled, own)[: 1 + each]]


def _defended(histogram: Histogram, dimension: int) -> Histogram:
    """A bin that points have missed by chance must still be drawn, or no later fit would see it."""
    widths = histogram.edges.diff()
    ratios = histogram.masses / widths
    beside = max_pool1d(ratios.reshape(-1, len(widths)), 3, 1, 1).view_as(ratios)
    masses = widths * (ratios.maximum(BESIDE * beside) + UNTILTED / dimension)
    return histogram._replace(masses=masses / masses.sum(-1, keepdim=True))


def _splits(counts: Tensor, centres: list[Tensor]) -> Tensor:
    """The posterior mean chances of ``(m, ..., 2)`` counts, under a mixture of beta priors.

    Those have any of the ``centres`` or an even one, at any strength. The ``m`` splits are taken to
    be alike, and the priors' mixing weights are fitted to them by EM.
    """
    listed = [strength * centre for centre in centres for strength in STRENGTHS]
    priors = torch.stack([*listed, torch.full_like(centres[0], 0.5)])
    posteriors = priors + counts
    log_evidence = _log_beta(posteriors) - _log_beta(priors)
    members = log_evidence.softmax(0)
    for _ in range(EM_STEPS):
        members = (log_evidence + (members.sum(1, keepdim=True) + 0.05).log()).softmax(0)
    return (members[..., None] * posteriors / posteriors.sum(-1, keepdim=True)).sum(0)


def _log_beta(parameters: Tensor) -> Tensor:
    return parameters.lgamma().sum(-1) - parameters.sum(-1).lgamma()
