"""Plain cross-entropy fits to the elite runs, as rivals of the fit to the surrogate.

A thin set is far narrower than any bump of a regression, and gets Gaussians with no shrinkage. A
set that bounds or counts single inputs has no trend to follow, and gets histograms of them. Each
fit's share of the runs follows its success.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from cesis_torch.methods.adaptive.evidence import Evidence, noise_level
from cesis_torch.methods.adaptive.proposal.defensive import Component, DefensiveMixture
from cesis_torch.methods.adaptive.protocols import Subspace
from cesis_torch.methods.adaptive.surrogate.reduction import FEW_INPUTS
from cesis_torch.methods.base import Context
from cesis_torch.methods.elite import EliteRows, Scores, effective_size, elite_rows
from cesis_torch.methods.shares import fitted_shares
from cesis_torch.methods.state import Slot, State
from cesis_torch.mixtures.distributions import normal_log_density
from cesis_torch.mixtures.histogram import Histogram
from cesis_torch.mixtures.histogram_fitting import fit_histograms
from cesis_torch.mixtures.subspace import SubspaceMixture
from cesis_torch.mixtures.subspace_fitting import fit_in_subspace

FIRST_SHARES = (0.55, 0.15, 0.15, 0.15)  # The surrogate's, the thin fit's and two histograms'.
FEWEST_ELITES = 8
ELITES_A_DIRECTION = 4  # For a covariance with no shrinkage.
MOST_INPUTS = 300  # For a histogram of each. The elite of a study could not teach more.
THIN = 0.12  # A standard deviation below that of any half-space's failures, down to P = 1e-20.
NO_SHRINKAGE = 1e-12
INFLATION = 1.25  # Of a thin fit's standard deviations, since few runs understate them.
CAPPED = 3  # The heaviest runs count alike for the shares, since one alone is mostly chance.


class Memory(NamedTuple):
    """Each fit's share, and the ``(fits - 1, n)`` log ratio ``q / f`` of the rivals at the runs."""

    shares: Tensor
    log_ratios: Tensor


MEMORY = Slot("elites", Memory)


class Rivals(NamedTuple):
    """The fits to the elite, and the shares of all fits. One that is not made has none."""

    thin: SubspaceMixture | None
    histograms: list[Histogram]
    shares: Tensor

    def beside(self, parts: Sequence[Component]) -> DefensiveMixture:
        """The proposal, given the fit to the surrogate with its defensive components."""
        kept, thin, *shares = self.shares.tolist()
        scale = kept / sum(part.candidates for part in parts)
        parts = [Component(p.mixture, scale * p.candidates, kept * p.runs) for p in parts]
        if self.thin is not None:
            parts.append(Component(self.thin, thin, thin))
        return DefensiveMixture(parts, list(zip(self.histograms, shares, strict=False)))

    def state(self, points: Tensor) -> State:
        ratios = points.new_zeros(len(self.shares) - 1, len(points))
        if self.thin is not None:
            ratios[0] = self.thin.log_prob(points) - normal_log_density(points).sum(1)
        for row, histogram in enumerate(self.histograms, 1):
            ratios[row] = histogram.log_ratio(points)
        return MEMORY.write(Memory(self.shares, ratios))


def fit_rivals(
    context: Context, evidence: Evidence, subspace: Subspace, log_mass: float
) -> Rivals | None:
    """None with noise: the best density is then far wider than the failures'."""
    if noise_level(context) > 0 or (elite := _elite(context, evidence, log_mass)) is None:
        return None
    points, weights = evidence.points[elite.rows], evidence.points.new_tensor(elite.weights)
    thin = _thin_fit(points, elite.weights, subspace.basis, context.generator)
    histograms, dimension = [], points.shape[1]
    # A surrogate of each of several outputs knows their bounds and counts already.
    if dimension > FEW_INPUTS and subspace.centres is None:
        histograms = fit_histograms(points, weights, each=dimension <= MOST_INPUTS)
    if thin is None and not histograms:
        return None
    are_made = np.array([True, thin is not None, len(histograms) > 0, len(histograms) > 1])
    shares = are_made * np.array(FIRST_SHARES)
    if (last := MEMORY.read(context)) is not None:
        level = context.event.level if elite.level is None else elite.level
        members, heavy = _last_elite(context, last, level)
        before = last.shares.numpy(force=True)[are_made]
        shares[are_made] = fitted_shares(before, members[are_made], heavy)
    return Rivals(thin, histograms, points.new_tensor(shares / shares.sum()))


def _elite(context: Context, evidence: Evidence, log_mass: float) -> EliteRows | None:
    """Without wide runs. Those are severe by their size alone, and would teach only that."""
    squares, dimension = evidence.points.square().sum(1), evidence.points.shape[1]
    near = (squares < special.chdtri(dimension, 1e-3) - 2 * min(log_mass, 0)).numpy(force=True)
    columns = evidence.severity, evidence.log_weights, evidence.rounds
    scores = Scores._make([*(column.numpy(force=True) for column in columns), near])
    elite = elite_rows(scores, context.event.level, near)
    return elite if elite is not None and len(elite.rows) >= FEWEST_ELITES else None


def _thin_fit(
    points: Tensor, weights: np.ndarray, basis: Tensor, generator: torch.Generator
) -> SubspaceMixture | None:
    """None unless it is thin. Any other would keep to the few failure modes that it has met."""
    if len(points) < ELITES_A_DIRECTION * basis.shape[1]:
        return None
    most = effective_size(weights) / (ELITES_A_DIRECTION * (basis.shape[1] + 1))
    orders = tuple(k for k in (1, 2, 4, 8, 16) if k <= max(most, 1))
    log_weights = points.new_tensor(weights).log()
    fit = fit_in_subspace(points, log_weights, basis, generator, orders, NO_SHRINKAGE)
    fit = fit.replace(scale_tril=INFLATION * fit.scale_tril)
    thickness = float(fit.logits.softmax(0) @ torch.linalg.svdvals(fit.scale_tril)[:, -1])
    return fit if thickness < THIN else None


def _last_elite(context: Context, memory: Memory, level: float) -> tuple[np.ndarray, np.ndarray]:
    """For the last round's runs that reach the level: each fit's part in them, and their weights.

    A fit with the share ``a`` has the part ``a q / q_all = a (q / f) w`` of a run of weight ``w``.
    """
    last = context.rounds[-1]
    log_weights = last.run_log_weights
    rows = ((context.event.severity(last) >= level) & log_weights.isfinite()).nonzero()[:, 0]
    rivals = memory.shares[1:, None] * (memory.log_ratios[:, rows] + log_weights[rows]).exp()
    rivals = rivals / rivals.sum(0).clamp(min=1)
    members = torch.cat([1 - rivals.sum(0, keepdim=True), rivals])
    weights = log_weights[rows].softmax(0).numpy(force=True)
    cap = np.sort(weights)[-CAPPED:].min(initial=1.0)
    return members.numpy(force=True), weights.clip(max=cap)
