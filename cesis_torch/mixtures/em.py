"""Weighted expectation-maximisation, with all restarts in one batch.

It minimises ``-Σ w_i log q(x_i)``: the EM of Dempster, Laird and Rubin (1977, JRSS B 39), with each
point's responsibilities multiplied by its importance weight, as in Cao and Choe (2019).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cesis_torch.mixtures.distributions import (
    GaussianMixture,
    Mixture,
    StudentTMixture,
    student_t_log_constant,
)
from cesis_torch.mixtures.points import WeightedPoints

CONDITION_LIMIT = 1e5
RIDGE = 1e-12
"""Relative to a second moment: far above its rounding error, and far below any real variance."""
FEW_POINTS_A_DIMENSION = 5
LEAST_LOG_RESPONSIBILITY = -80.0
"""Keeps every component's mass positive, and ``exp`` away from its slow underflow path."""


class Components(NamedTuple):
    """Mixtures on the standardised points, with the leading shape ``(restarts, k)``."""

    mass: Tensor
    loc: Tensor
    covariance: Tensor


@dataclass(frozen=True)
class Shrinkage:
    """A prior that moves a covariance ``S`` to ``(n S + count * covariance) / (n + count)``.

    Here ``n`` is the component's share of ``sample_size``, by default the points' effective size.
    ``covariance`` is ``(d, d)``, or ``(k, d, d)``, in the points' own units.
    """

    covariance: Tensor
    count: float
    sample_size: float | None = None


@dataclass(frozen=True)
class Fit:
    """The best restart, in the points' own units.

    Attributes:
        logits: ``(k,)``, normalised.
        loc: ``(k, d)``.
        covariance: ``(k, d, d)``; scale matrices for Student-t components.
        df: None for Gaussian components.
        cross_entropy: ``-sum_i w_i log q(x_i)`` of these parameters, for weights with sum 1.
        ill_share: The share of ill-conditioned restarts. This one is among them only if it is 1.
    """

    logits: Tensor
    loc: Tensor
    covariance: Tensor
    df: float | None
    cross_entropy: float
    ill_share: float

    @property
    def parameter_count(self) -> int:
        k, d = self.loc.shape
        return k * parameters_a_component(d) - 1

    def mixture(self, dtype: torch.dtype = torch.float64) -> Mixture:
        parts = [
            p.to(dtype) for p in (self.logits, self.loc, torch.linalg.cholesky(self.covariance))
        ]
        if self.df is None:
            return GaussianMixture(*parts)
        return StudentTMixture(parts[0], parts[1], parts[2], self.df)


def parameters_a_component(dimension: int) -> int:
    """A weight, a centre and a symmetric matrix."""
    return (dimension + 1) * (dimension + 2) // 2


@torch.no_grad()
def run_em(
    points: WeightedPoints,
    components: int,
    generator: torch.Generator,
    *,
    restarts: int = 1,
    start: Fit | Mixture | None = None,
    max_steps: int = 10,
    tolerance: float = 1e-3,
    df: float | None = None,
    shrinkage: Shrinkage | None = None,
) -> Fit:
    """Minimise the weighted cross-entropy over mixtures of one order. Arguments are not checked.

    Args:
        start: The first restart begins here: at its heaviest components if it has too many, and
            with new ones away from the others if it has too few.
        tolerance: Stop once no restart's cross-entropy changes by this many nats in a step.
        df: Fit Student-t components with these degrees of freedom.
    """
    if components == 1:
        restarts, max_steps = 1, (1 if df is None else max_steps)
    warm = None if start is None else _standardise(points, start, components)
    if warm is not None and restarts == 1 and warm.mass.shape[1] == components:
        current = warm
    else:
        current = _scatter(points, components, restarts, generator, warm)
    prior = None
    if shrinkage is not None:
        count = shrinkage.count / (shrinkage.sample_size or points.effective_size)
        prior = count, shrinkage.covariance / points.scale.outer(points.scale)

    losses, mass, moments = _expect(points, current, df)
    for _ in range(max_steps):
        current, previous = _maximise(mass, moments, prior), losses
        losses, mass, moments = _expect(points, current, df)
        if tolerance and float(torch.dist(previous, losses, math.inf)) < tolerance:
            break

    ill = _ill_conditioned(points, current)
    ill_share = int(ill.sum()) / restarts
    best = int((losses if ill_share == 1 else losses.masked_fill(ill, math.inf)).argmin())
    return Fit(
        logits=current.mass[best].log().log_softmax(0),
        loc=torch.addcmul(points.centre, current.loc[best], points.scale),
        covariance=current.covariance[best] * points.scale.outer(points.scale),
        df=df,
        cross_entropy=float(losses[best] + points.scale.log().sum()),
        ill_share=ill_share,
    )


def _standardise(points: WeightedPoints, start: Fit | Mixture, most: int) -> Components:
    if isinstance(start, Fit):
        covariance = start.covariance
    else:
        covariance = start.scale_tril.double() @ start.scale_tril.double().mT
    kept = start.logits.argsort(descending=True, stable=True)[:most]
    return Components(
        start.logits[kept].double().softmax(0).clamp_min(1e-30)[None],
        ((start.loc[kept] - points.centre) / points.scale)[None],
        (covariance[kept] / points.scale.outer(points.scale))[None],
    )


def _scatter(
    points: WeightedPoints,
    k: int,
    restarts: int,
    generator: torch.Generator,
    warm: Components | None,
) -> Components:
    """Start from weighted k-means++ centres, each as wide as the gaps between them."""
    z, weights, d = points.z, points.weights, points.dimension
    given = 0 if warm is None else warm.mass.shape[1]
    lengths = z.square().sum(0)
    uniforms = z.new_empty((k, restarts, 1)).uniform_(generator=generator)
    gaps = z.new_ones((restarts, len(points)))
    centres = []
    for j, uniform in enumerate(uniforms):
        edges = (gaps * weights).cumsum_(1)
        centre = z.T[torch.searchsorted(edges, uniform * edges[:, -1:])[:, 0]]
        if warm is not None and j < given:
            centre[0] = warm.loc[0, j]
        centres.append(centre)
        distances = torch.addmm(lengths, centre, z, alpha=-2)
        distances.add_(centre.square().sum(1, keepdim=True)).clamp_min_(0)
        gaps = torch.minimum(gaps, distances) if j else distances
    variance = (gaps @ weights / d).clamp_min(RIDGE)
    covariance = torch.diag_embed(variance[:, None, None].expand(-1, k, d))
    mass = z.new_full((restarts, k), 1 / k)
    if warm is not None:
        mass[0, :given], covariance[0, :given] = warm.mass[0] * given / k, warm.covariance[0]
    return Components(mass, torch.stack(centres, 1), covariance)


def _expect(
    points: WeightedPoints, current: Components, df: float | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Each restart's cross-entropy, and each component's mass and moments of ``[1, z]``."""
    restarts, k, d = current.loc.shape
    factor = torch.linalg.cholesky(current.covariance)
    identity = torch.eye(d, dtype=factor.dtype, device=factor.device).expand_as(factor)
    centring = torch.cat([-current.loc.unsqueeze(-1), identity], -1)
    whiten = torch.linalg.solve_triangular(factor, centring, upper=False)
    forms = points.pack(whiten.mT @ whiten)
    offset = current.mass.log() - factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    if df is None:
        constant = -d / 2 * math.log(2 * math.pi)
        forms.mul_(-0.5)[:, 0].add_(offset.flatten())
    else:
        constant = float(student_t_log_constant(forms.new_tensor(df), d))

    losses = forms.new_full((restarts,), -constant)
    mass, sums = torch.zeros_like(offset), torch.zeros_like(forms)
    for features, weights in points.blocks(restarts * k):
        joint = (forms @ features).view(restarts, k, -1)
        if df is not None:
            stretch = joint.clamp_min_(0).div_(df)
            joint = stretch.log1p().mul_(-(df + d) / 2).add_(offset.unsqueeze(-1))
        peak = joint.amax(1, keepdim=True)
        shares = joint.sub_(peak).clamp_min_(LEAST_LOG_RESPONSIBILITY).exp_()
        total = shares.sum(1, keepdim=True)
        shares.mul_(weights / total)
        losses.addmv_(total.log_().add_(peak).squeeze(1), weights, alpha=-1)
        if df is not None:
            # A Student-t is a normal with a random precision: far points count for less.
            mass += shares.sum(-1)
            shares.div_(stretch.add_(1)).mul_((df + d) / df)
        sums.addmm_(shares.view(restarts * k, -1), features.T)
    moments = points.unpack(sums).view(restarts, k, d + 1, d + 1)
    return losses, moments[..., 0, 0] if df is None else mass, moments


def _maximise(mass: Tensor, moments: Tensor, prior: tuple[float, Tensor] | None) -> Components:
    first, second = moments[..., 1:, :1], moments[..., 1:, 1:]
    loc = first / moments[..., :1, :1]
    scatter = torch.addcmul(second, loc, first.mT, value=-1)
    ridge = second.diagonal(dim1=-2, dim2=-1) + mass.unsqueeze(-1)
    scatter.diagonal(dim1=-2, dim2=-1).add_(ridge, alpha=RIDGE)
    divisor = mass[..., None, None]
    if prior is not None:
        count, target = prior
        scatter, divisor = scatter.add_(target, alpha=count), divisor + count
    return Components(mass, loc.squeeze(-1), scatter.div_(divisor))


def _ill_conditioned(points: WeightedPoints, current: Components) -> Tensor:
    """Whether each restart has a flat or a collapsed component.

    The condition number is that of the correlation matrix, so units do not matter. It cannot see
    a variance that collapses along an axis, least of all in one dimension. So a variance must also
    stay clear of the ridge, and may be tiny only if many points bear that out.
    """
    d = points.dimension
    variance = current.covariance.diagonal(dim1=-2, dim2=-1)
    narrowest = variance.masked_fill(points.constant, 1.0)
    few = current.mass * points.effective_size < FEW_POINTS_A_DIMENSION * (d + 1)
    collapsed = (narrowest < 10 * RIDGE * (1 + current.loc.square())).any(-1)
    ill = collapsed | (few & (narrowest.amin(-1) < 1 / CONDITION_LIMIT))
    if d > 1:
        inverse = variance.rsqrt()
        correlation = current.covariance * inverse.unsqueeze(-1) * inverse.unsqueeze(-2)
        spectrum = torch.linalg.eigvalsh(correlation)
        ill |= spectrum[..., -1] > CONDITION_LIMIT * spectrum[..., 0]
    return ill.any(-1)
