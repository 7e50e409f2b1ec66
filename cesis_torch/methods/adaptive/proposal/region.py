"""The failure region of a Gaussian process, as a mixture fitted by cross-entropy steps.

The process's log odds rise towards failure everywhere, so tempered weights climb to it from the
prior even when no run has failed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import logsigmoid

from cesis_torch.estimation.estimator import effective_size
from cesis_torch.methods.adaptive.evidence import TrainingSet
from cesis_torch.methods.adaptive.proposal import markov_chains
from cesis_torch.methods.adaptive.proposal.balance import BALANCE, Balance
from cesis_torch.methods.adaptive.proposal.cross_entropy import LAST_FIT, LastFit, tempered, widened
from cesis_torch.methods.adaptive.proposal.defensive import Component, DefensiveMixture
from cesis_torch.methods.adaptive.proposal.exploration import scale_to_reach, wide_mixture
from cesis_torch.methods.base import Context
from cesis_torch.methods.state import State
from cesis_torch.mixtures.rqmc import draw_replicates
from cesis_torch.mixtures.subspace import SubspaceMixture
from cesis_torch.mixtures.subspace_fitting import fit_in_subspace

CANDIDATES = 4096  # In a step.
ENOUGH_CANDIDATES = 300  # An effective sample size that supports the fit.
MOST_STEPS = 6  # The next round goes on from where these end.
ANCHORS = 6  # Failed runs that get a component each, so that no region seen is lost again.
UNCOVERED_SHARE = 0.08  # The share of the candidates for a part that the fit neglects.
FARTHEST = 9.0  # A reliability index past which the search does not follow the process.


class Region(NamedTuple):
    """A proposal for the region, and the last step's candidates with their log weights and odds.

    Attributes:
        beta: The reliability index by the process.
        uncertain_share: ``E[3 s (1 - s)] / E[s]``, the part of ``P`` that is not yet classified.
        balance: In a sweep, the weights include it, and so do the two figures.
    """

    proposal: DefensiveMixture
    points: Tensor
    log_weights: Tensor
    log_odds: Tensor
    beta: float
    uncertain_share: float
    balance: Balance
    state: State


def find(
    context: Context,
    log_odds: Callable[[Tensor], Tensor],
    training: TrainingSet,
    spread: float,
    *,
    swept: bool = False,
) -> Region:
    """Fit a mixture to ``f s`` plus the uncertain mass ``3 f s (1 - s)``, by the process."""
    dimension, generator = context.inputs.dimension, context.generator
    basis = torch.eye(dimension, dtype=torch.float64, device=context.device)
    anchors, last = _anchors(training, context.event.level, basis), LAST_FIT.read(context)
    fitted = widened(anchors)
    if last is not None and last.basis.shape == basis.shape:
        fitted = SubspaceMixture(**last._asdict()).rebased(basis)
    uncovered = chain_ends = basis[:0]
    if context.uses("markov-chains"):
        chain_ends = markov_chains.walk_inwards(
            log_odds, basis, scale_to_reach(fitted, spread), generator
        )
    for _ in range(MOST_STEPS):
        source = _defended(fitted, anchors, uncovered, spread).gaussians
        points, log_weights, _ = draw_replicates(source, 1, CANDIDATES, generator)
        odds = log_odds(points)
        importance = log_weights + logsigmoid(odds)
        log_probability = float(importance.logsumexp(0)) - math.log(CANDIDATES)
        balance = Balance.of(points, importance) if swept else Balance()
        log_weights, importance = log_weights + balance(points), importance + balance(points)
        uncertain = log_weights + logsigmoid(odds) + logsigmoid(-odds) + math.log(3)
        log_mass = float(importance.logsumexp(0))
        log_target = importance.logaddexp(
            uncertain - (uncertain.logsumexp(0) - log_mass).clamp(min=0)
        )
        fitted = fit_to(points, log_target, generator)
        plain = _defended(fitted, anchors, basis[:0], spread).gaussians
        before = len(uncovered)
        uncovered = markov_chains.neglected(chain_ends, plain, log_probability)
        if effective_size(log_target) > ENOUGH_CANDIDATES and (before or not len(uncovered)):
            break
    beta = -float(special.ndtri_exp(min(log_mass - math.log(CANDIDATES), math.log(0.5))))
    uncertain_share = math.exp(min(float(uncertain.logsumexp(0)) - log_mass, 50))
    state = LAST_FIT.write(LastFit(**fitted.tensors())) | BALANCE.write(balance)
    proposal = _defended(fitted, anchors, uncovered, spread)
    beta = min(beta, FARTHEST)
    return Region(proposal, points, log_weights, odds, beta, uncertain_share, balance, state)


def fit_to(points: Tensor, log_target: Tensor, generator: torch.Generator) -> SubspaceMixture:
    """One cross-entropy step towards the density that these log weights give to the points."""
    dimension = points.shape[1]
    basis = torch.eye(dimension, dtype=points.dtype, device=points.device)
    # A covariance has so many entries among many inputs that few components can have one.
    orders = (8,) if dimension <= 4 else (1, 2, 4) if dimension <= 10 else (1, 2)
    return fit_in_subspace(points, _flattened(log_target), basis, generator, orders, 0.05)


def _flattened(log_weights: Tensor) -> Tensor:
    """Cap the heaviest weights. Tempering alone cannot even out those of a process that is sure."""
    flattened, _ = tempered(log_weights, ENOUGH_CANDIDATES / 2)
    if effective_size(flattened) >= ENOUGH_CANDIDATES / 2:
        return flattened
    return log_weights.clamp(max=float(log_weights.topk(ENOUGH_CANDIDATES // 2).values[-1]))


def _defended(
    fitted: SubspaceMixture, anchors: SubspaceMixture, uncovered: Tensor, spread: float
) -> DefensiveMixture:
    """The fit, with fallbacks that bound the weights. It neglects the points ``uncovered``.

    Here ``runs`` only shares out the defensive strata, which go mostly to the wide component.
    """
    wide = wide_mixture(fitted.basis, scale_to_reach(fitted, spread))
    parts = [
        Component(fitted, candidates=0.6, runs=0.01),
        Component(widened(fitted), candidates=0.2, runs=0.01),
        Component(anchors, candidates=0.05, runs=0.05),
        Component(wide, candidates=0.15, runs=1.0),
    ]
    if len(uncovered):
        share = min(UNCOVERED_SHARE * len(uncovered), 0.6)
        parts.append(Component(_unit_normals(uncovered, fitted.basis), share, 0.01))
    return DefensiveMixture(parts)


def _anchors(training: TrainingSet, level: float, basis: Tensor) -> SubspaceMixture:
    """Unit normals at the likeliest failed runs that lie apart, or at the worst run."""
    failed = training.points[training.severity > level]
    if not len(failed):
        failed = training.points[training.severity.argmax()][None]
    chosen: list[Tensor] = []
    while len(failed) and len(chosen) < ANCHORS:
        chosen.append(failed[failed.norm(dim=1).argmin()])
        failed = failed[failed @ chosen[-1] < 0.7 * failed.norm(dim=1) * chosen[-1].norm()]
    return _unit_normals(torch.stack(chosen), basis)


def _unit_normals(centres: Tensor, basis: Tensor) -> SubspaceMixture:
    return SubspaceMixture.spherical(basis, [(1.0, 1.0, 1.0)] * len(centres)).replace(loc=centres)
