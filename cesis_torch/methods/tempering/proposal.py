"""From the modes' Gaussians to a defensive mixture, and to a round's weighted runs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from cesis_torch.estimation.estimator import effective_size
from cesis_torch.methods.adaptive.sampling import REPLICATES, Draws, thin
from cesis_torch.methods.tempering.gaussians import Gaussian, LocalTarget, reach
from cesis_torch.mixtures.rqmc import draw_replicates
from cesis_torch.mixtures.subspace import SubspaceMixture
from cesis_torch.mixtures.subspace_fitting import fit_in_subspace

LEAST_SHARE = 0.25  # Of equal shares, whatever the runs so far suggest.
POLISHED_RUNS = 4  # Effective runs an input, from which EM can improve on the Gaussians.
FEWEST_REPLICATES = 4  # In a small round, which more would leave too few runs each to stratify.
CANDIDATES = 20_000  # In a round. They cost no runs, only time.
MOST_THINNED = 0.8  # The share of the runs that the regressions place. The rest bound their error.


class Weighted(NamedTuple):
    """Recent runs, with the log weights under which they follow one target."""

    points: Tensor
    log_weights: Tensor


def as_mixture(parts: Sequence[tuple[float, Gaussian]]) -> SubspaceMixture:
    locs, scale_trils = map(torch.stack, zip(*(gaussian for _, gaussian in parts), strict=True))
    logits = locs.new_tensor([share for share, _ in parts]).log()
    basis = torch.eye(locs.shape[1]).to(locs)
    return SubspaceMixture(basis, logits, locs, scale_trils, torch.ones_like(logits))


def widened(gaussian: Gaussian, mode: Gaussian, scale: float = 1.0) -> Gaussian:
    """At least as wide as the posterior's ``mode`` in each direction, times ``scale``."""
    ratio = torch.linalg.solve_triangular(mode.scale_tril, gaussian.scale_tril, upper=False)
    variances, axes = torch.linalg.eigh(ratio @ ratio.T)
    covariance = scale**2 * axes * variances.clamp(min=1) @ axes.T
    return mode.colour(mode.whiten(gaussian.loc[None])[0], covariance)


def with_tails(gaussian: Gaussian, mode: Gaussian) -> SubspaceMixture:
    """A scale mixture, whose tails are like Student's. Among many inputs a little is a lot."""
    step = 1 + 1 / math.sqrt(len(gaussian.loc) + 1)
    wider = [widened(gaussian, mode, step**power) for power in (0.5, 2)]
    return as_mixture([(0.7, gaussian), (0.2, wider[0]), (0.1, wider[1])])


def polished(
    parts: Sequence[SubspaceMixture], frame: Gaussian, runs: Weighted, generator: torch.Generator
) -> SubspaceMixture:
    """The parts, and a fit by weighted EM that owes nothing to the regressions.

    Their shares are fitted to the runs too. Each half of the runs serves one of the two fits.
    """
    fitting, judging = (Weighted(*(column[half::2] for column in runs)) for half in (0, 1))
    if effective_size(fitting.log_weights) >= POLISHED_RUNS * len(frame.loc):
        z, basis = frame.whiten(fitting.points), parts[0].basis
        fit = fit_in_subspace(z, fitting.log_weights, basis, generator, (1, 2, 4, 8), 1.0)
        loc = frame.loc + fit.loc @ frame.scale_tril.T
        parts = [*parts, fit.replace(loc=loc, scale_tril=1.1 * frame.scale_tril @ fit.scale_tril)]
    shares = frame.loc.new_full((len(parts),), 1 / len(parts))
    if effective_size(judging.log_weights):
        densities = torch.stack([part.log_prob(judging.points) for part in parts], 1)
        for _ in range(5):
            shares = judging.log_weights.softmax(0) @ (densities + shares.log()).softmax(1)
    shares = (1 - LEAST_SHARE) * shares + LEAST_SHARE / len(parts)
    return SubspaceMixture.blend(list(zip(shares.tolist(), parts, strict=True)))


def draw(
    mixture: SubspaceMixture,
    targets: Sequence[tuple[float, Sequence[LocalTarget]]],
    runs: int,
    generator: torch.Generator,
) -> Draws:
    """Independent replicates, thinned towards each target with its share, if any is given."""
    count = min(max(runs // REPLICATES, FEWEST_REPLICATES), REPLICATES, runs)
    size, larger = divmod(runs, count)
    pool = max(size + bool(larger), min(CANDIDATES // count, 100 * size) if targets else 0)
    points, log_weights, _ = draw_replicates(mixture, count, pool, generator)
    rates = order = chances = log_weights.new_ones(count, pool)
    if targets:
        log_q = -log_weights - points.square().sum(1) / 2
        wanted = torch.stack([share * _ratios(each, points, log_q) for share, each in targets])
        error = max(target.error for _, each in targets for target in each)
        trust = MOST_THINNED * math.exp(-(error**2))
        rates = (1 - trust + trust * wanted.sum(0)).view(count, pool)
        # Sorted by target first, so that every replicate has as many runs for each.
        order, chances = 1000.0 * wanted.argmax(0).view_as(rates), wanted.sum(0).view_as(rates)
    kept, log_inclusion = [], []
    for group, parts in enumerate(zip(rates, order, chances, strict=True)):
        rows, logs = thin(*(part[None] for part in parts), size + (group < larger), generator)
        kept.append(group * pool + rows)
        log_inclusion.append(logs)
    rows = torch.cat(kept)
    log_weights = log_weights[rows] - torch.cat(log_inclusion) - math.log(pool)
    return Draws(points[rows], log_weights, (rows // pool).int(), count)


def _ratios(targets: Sequence[LocalTarget], points: Tensor, log_q: Tensor) -> Tensor:
    """The target over the proposal, with a mean of 1. Each mode keeps its share of the proposal."""
    whitened = [target.gaussian.whiten(points) for target in targets]
    distances, nearest = torch.stack([z.norm(dim=1) for z in whitened]).min(0)
    ratios = torch.zeros_like(log_q)
    for place, (target, z) in enumerate(zip(targets, whitened, strict=True)):
        own = (nearest == place) & (distances < 1.5 * reach(points.shape[1]))
        if own.any():
            logs = target.log_density(z[own]) - log_q[own]
            logs = logs.clamp(max=logs.quantile(0.99))  # A regression may run wild at its rim.
            ratios[own] = logs.softmax(0) * own.sum()
    return ratios / ratios.mean().clamp(min=1e-300)
