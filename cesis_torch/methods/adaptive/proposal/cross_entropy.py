"""Mixtures fitted by the cross-entropy method: ``q`` maximises ``Σ w_i log q(u_i)``, by weighted EM
with its order from the cross-entropy information criterion (Cao and Choe, 2019)."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from cesis_torch.estimation.estimator import effective_size
from cesis_torch.methods.adaptive.evidence import Evidence
from cesis_torch.methods.base import Context
from cesis_torch.methods.state import Slot, State
from cesis_torch.mixtures.rqmc import draw_replicates
from cesis_torch.mixtures.subspace import SubspaceMixture
from cesis_torch.mixtures.subspace_fitting import fit_in_subspace

ORDERS = (1, 2, 3, 5, 8, 12)  # Thinning mends a rough fit, so a sparse search will do.
CANDIDATES = 3072  # In a step. They cost no runs, only time.
ENOUGH_CANDIDATES = 300  # An effective sample size that supports the largest order.
SLAB = 0.4  # Covers the fall past an edge at 3 to 6, and a centre that is a quarter off.
MOST_STEPS = 5  # The next round goes on from where these end.


class LastFit(NamedTuple):
    basis: Tensor
    logits: Tensor
    loc: Tensor
    scale_tril: Tensor
    outside: Tensor
    shifts: Tensor


LAST_FIT = Slot("mixture", LastFit)


class DensityFit(NamedTuple):
    """``shaped`` lies along the basis; ``mixture`` also has a shift for each failure mode."""

    shaped: SubspaceMixture
    mixture: SubspaceMixture
    log_mass: float

    @property
    def state(self) -> State:
        return LAST_FIT.write(LastFit(**self.shaped.tensors()))


def fit_failures(evidence: Evidence, basis: Tensor, generator: torch.Generator) -> SubspaceMixture:
    """Plain weighted EM on the latest failures, which owes nothing to the surrogate."""
    failed = evidence.failed
    recent = failed & (evidence.rounds >= evidence.rounds[failed].max() - 1)
    log_weights, _ = tempered(evidence.log_weights[recent], min(int(recent.sum()) / 4, 10))
    return fit_in_subspace(evidence.points[recent], log_weights, basis, generator, (1, 2, 4), 1.0)


def widened(mixture: SubspaceMixture, stretch: float = 1.0) -> SubspaceMixture:
    """A copy with tails like the prior's, where the fit's own would let the weights grow."""
    covariance = 1.3 * mixture.scale_tril @ mixture.scale_tril.mT
    variances, axes = torch.linalg.eigh(covariance)
    covariance = axes * variances.clamp(min=0.8)[:, None] @ axes.mT
    return mixture.replace(
        loc=stretch * mixture.loc,
        scale_tril=torch.linalg.cholesky(covariance),
        shifts=stretch * mixture.shifts,
    )


def fit_density(
    context: Context,
    log_importance: Callable[[Tensor], Tensor],
    failures: SubspaceMixture,
    wide: SubspaceMixture,
    modes: Tensor,
    effort: int = 1,
) -> DensityFit:
    """Cross-entropy steps towards ``f exp(log_importance)``, on candidates, which cost no runs.

    ``effort`` multiplies their number, for an edge that is sharp.
    """
    generator, start = context.generator, _warm_start(context, failures)
    shifts, shift_logits = _along(modes, log_importance, generator)
    slabs = effort > 1 and start.basis.shape[0] == start.basis.shape[1]
    with_modes = partial(_with_slabs if slabs else _with_shifts, shifts=shifts, logits=shift_logits)
    fitted = with_modes(start)
    for _ in range(MOST_STEPS):
        source = SubspaceMixture.blend([(0.55, fitted), (0.25, widened(fitted)), (0.2, wide)])
        points, log_weights, _ = draw_replicates(source, 1, effort * CANDIDATES, generator)
        log_weights = log_weights + log_importance(points)
        flattened, power = tempered(log_weights, effort * ENOUGH_CANDIDATES / 2)
        orders = ORDERS if power > 0.7 else (6,)
        shaped = fit_in_subspace(points, flattened, start.basis, generator, orders, 0.05, effort)
        fitted = with_modes(shaped)
        if effective_size(log_weights) > effort * ENOUGH_CANDIDATES:
            break
    return DensityFit(shaped, fitted, float(log_weights.logsumexp(0)) - math.log(len(points)))


def _warm_start(context: Context, failures: SubspaceMixture) -> SubspaceMixture:
    if (last := LAST_FIT.read(context)) is None or not context.uses("warm-start"):
        return failures
    rebased = failures.replace(**last._asdict()).rebased(failures.basis)
    return SubspaceMixture.blend([(0.75, rebased), (0.25, failures)])


def _along(
    modes: Tensor, log_importance: Callable[[Tensor], Tensor], generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The density's centre and log mass along each mode's direction."""
    if not len(modes):
        return modes, modes.new_zeros(0)
    lengths = torch.arange(0.5, 10, 0.5, dtype=modes.dtype, device=modes.device)
    # A typical point is far from the origin in the other directions, and the trend may know that.
    aside = modes.new_empty(modes.shape).normal_(generator=generator)
    aside -= (aside * modes).sum(1, keepdim=True) * modes
    points = aside[:, None] + lengths[:, None] * modes[:, None]
    log_mass = log_importance(points.flatten(0, 1)).view(len(modes), -1) - lengths**2 / 2
    return (log_mass.softmax(1) @ lengths).clamp(min=1)[:, None] * modes, log_mass.logsumexp(1)


def _with_shifts(mixture: SubspaceMixture, shifts: Tensor, logits: Tensor) -> SubspaceMixture:
    """With a unit normal at each failure mode, weighted by the root of its mass."""
    logits = torch.cat(
        [mixture.logits.log_softmax(0), (0.5 * logits).log_softmax(0).clamp(min=-30)]
    )
    return mixture.replace(logits=logits, shifts=shifts)


def _with_slabs(mixture: SubspaceMixture, shifts: Tensor, logits: Tensor) -> SubspaceMixture:
    """In a full basis a mode can have a Gaussian that is narrow across its sharp edge."""
    if not len(shifts):
        return mixture
    loc = shifts @ mixture.basis
    across = torch.nn.functional.normalize(loc, dim=1)
    identity = torch.eye(loc.shape[1], dtype=loc.dtype, device=loc.device)
    covariance = identity - (1 - SLAB**2) * across[:, :, None] * across[:, None]
    logits = (0.75 * logits).log_softmax(0).clamp(min=-30)
    slabs = SubspaceMixture(
        mixture.basis, logits, loc, torch.linalg.cholesky(covariance), torch.ones_like(logits)
    )
    return SubspaceMixture.blend([(0.4, mixture), (0.6, slabs)])


def tempered(log_weights: Tensor, size: float) -> tuple[Tensor, float]:
    """Raise the weights to a power below 1 until their effective sample size is ``size``."""
    power = 1.0
    while power > 1e-3 and effective_size(power * log_weights) < size:
        power *= 0.8
    return power * log_weights, power
