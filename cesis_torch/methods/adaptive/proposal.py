"""The mixtures that make up a proposal, each fitted by weighted EM or made from the prior."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from cesis_torch.estimation.estimator import effective_size
from cesis_torch.methods.adaptive.thinning import EvenSampler, standard_log_prob
from cesis_torch.mixtures import Shrinkage, WeightedPoints, run_em, select_order
from cesis_torch.mixtures.subspace import SubspaceMixture

ORDERS = (1, 2, 3, 5, 8, 12)
CANDIDATES = 3072
FITTED_POINTS = 1024
ENOUGH_CANDIDATES = 300
import os


def spherical(basis: Tensor, parts: list[tuple[float, float, float]]) -> SubspaceMixture:
    """Centred components, each given as its weight and its scales inside and outside the basis."""
    weights, inside, outside = basis.new_tensor(parts).T
    identity = torch.eye(basis.shape[1], dtype=basis.dtype, device=basis.device)
    loc = basis.new_zeros(len(parts), basis.shape[1])
    return SubspaceMixture(basis, weights.log(), loc, inside[:, None, None] * identity, outside)


def widened(mixture: SubspaceMixture) -> SubspaceMixture:
    """A copy with tails like the prior's, where the fit's own would let the weights grow."""
    covariance = 1.3 * mixture.scale_tril @ mixture.scale_tril.mT
    variances, axes = torch.linalg.eigh(covariance)
    covariance = axes * variances.clamp(min=0.8)[:, None] @ axes.mT
    return SubspaceMixture(
        **{**mixture.tensors(), "scale_tril": torch.linalg.cholesky(covariance)}
    )


def rebased(mixture: SubspaceMixture, basis: Tensor) -> SubspaceMixture:
    """The mixture with the same moments along a new basis."""
    overlap = basis.T @ mixture.basis
    factor = overlap @ mixture.scale_tril
    uncovered = torch.eye(len(overlap), dtype=basis.dtype, device=basis.device) - overlap @ overlap.T
    covariance = factor @ factor.mT + (mixture.outside[:, None, None].square() + 1e-9) * uncovered
    covariance.diagonal(dim1=1, dim2=2).add_(1e-12)
    scale_tril = torch.linalg.cholesky(covariance)
    return SubspaceMixture(basis, mixture.logits, mixture.loc @ overlap.T, scale_tril, mixture.outside)


def fit_points(
    points: Tensor,
    log_weights: Tensor,
    basis: Tensor,
    generator: torch.Generator,
    orders: tuple[int, ...] = ORDERS,
    caution: float = 0.3,
) -> SubspaceMixture:
    """Weighted EM along the basis, with the order chosen by CIC, and one scale outside it."""
    dimension, rank = basis.shape
    size = min(effective_size(log_weights), FITTED_POINTS)
    # Resampling spends EM's time on the points that have weight.
    edges = log_weights.softmax(0).cumsum(0)
    marks = torch.arange(FITTED_POINTS, dtype=edges.dtype, device=edges.device).add_(0.5)
    rows, counts = torch.searchsorted(edges, marks / FITTED_POINTS).unique(return_counts=True)
    points = points[rows]
    inside = points @ basis
    prepared = WeightedPoints(inside, counts.double().log())
    identity = torch.eye(rank, dtype=basis.dtype, device=basis.device)
    shrinkage = Shrinkage(identity, caution * rank, size)
    fit = select_order(
        lambda k: run_em(prepared, k, generator, max_steps=12, tolerance=4e-3, shrinkage=shrinkage),
        [k for k in orders if k == 1 or k <= size / 3],
        2 * size,
        window=2,
    )
    outside = 1.0
    if rank < dimension:
        rest = (points.square().sum(1) - inside.square().sum(1)) / (dimension - rank)
        outside = math.sqrt((float(rest @ prepared.weights) * size + 1) / (size + 1))
    scale_tril = torch.linalg.cholesky(fit.covariance)
    return SubspaceMixture(basis, fit.logits, fit.loc, scale_tril, torch.full_like(fit.logits, outside))


def fit_target(
    log_importance: Callable[[Tensor], Tensor],
    start: SubspaceMixture,
    explorer: SubspaceMixture,
    generator: torch.Generator,
) -> tuple[SubspaceMixture, float]:
    """Fit the prior times ``importance`` by cross-entropy steps on candidates, which cost no run.

    Also returns the log of that product's integral.
    """
    for _ in range(5):
        source = SubspaceMixture.blend([(0.55, start), (0.25, widened(start)), (0.2, explorer)])
        points, log_weights, _ = EvenSampler(source, CANDIDATES, generator).draw(1, CANDIDATES)
        log_weights = log_weights + log_importance(points)
        flattened, power = tempered(log_weights, ENOUGH_CANDIDATES / 2)
        settled = effective_size(log_weights) > ENOUGH_CANDIDATES
        if os.environ.get("V"): print("   cand ess", round(effective_size(log_weights)), power)
        start = fit_points(points, flattened, start.basis, generator, ORDERS if power > 0.7 else (6,), 0.05)
        if settled:
            break
    return start, float(log_weights.logsumexp(0)) - math.log(CANDIDATES)


def tempered(log_weights: Tensor, size: float) -> tuple[Tensor, float]:
    """Raise the weights to a power below 1 until they are as even as ``size`` equal ones."""
    power = 1.0
    while power > 1e-3 and effective_size(power * log_weights) < size:
        power *= 0.8
    return power * log_weights, power
