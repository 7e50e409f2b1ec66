"""One Gaussian for a mode of the target, and the step that moves it towards that mode."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from cesis_torch.estimation.estimator import effective_size
from cesis_torch.methods.tempering.regression import (
    Design,
    Margin,
    Quadratic,
    fit_margin,
    leading_inputs,
)

MOST_RUNS = 1200  # Twice the most terms of a regression.
TRUSTED_ERROR = 2.0  # In nats. The log-likelihood is tempered until its fit errs by no more.
MOST_GROWTH = 2.0  # Of a spread in one step, where the fit has no curvature or the wrong one.
SOFTEST_EDGE = 0.03  # In standard deviations. Beside a sharper edge, no candidate might be inside.
MOST_STEPS = 20  # On candidates, which cost no runs. Each moves by about one standard deviation.


class Gaussian(NamedTuple):
    loc: Tensor
    scale_tril: Tensor

    @classmethod
    def standard(cls, dimension: int, like: Tensor) -> Gaussian:
        return cls(like.new_zeros(dimension), like.new_ones(dimension).diag())

    def whiten(self, points: Tensor) -> Tensor:
        centred = (points - self.loc).T
        return torch.linalg.solve_triangular(self.scale_tril, centred, upper=False).T

    def distance(self, point: Tensor) -> float:
        """Mahalanobis's."""
        return float(self.whiten(point[None]).norm())

    def colour(self, loc: Tensor, covariance: Tensor) -> Gaussian:
        """The Gaussian that has these moments in this one's whitened coordinates."""
        ridge = 1e-12 * covariance.diagonal().max() * torch.eye(len(loc)).to(loc)
        factor = torch.linalg.cholesky(covariance + ridge)
        return Gaussian(self.loc + self.scale_tril @ loc, self.scale_tril @ factor)

    def divergence(self, other: Gaussian) -> float:
        """Kullback and Leibler's, of ``other`` from this one."""
        ratio = torch.linalg.solve_triangular(self.scale_tril, other.scale_tril, upper=False)
        spread = (ratio.square().sum() - len(ratio)) / 2 - ratio.diagonal().log().sum()
        return float(spread) + self.distance(other.loc) ** 2 / 2

    def sparse(self, leading: int) -> Gaussian:
        """With the later coordinates independent, given the ``leading`` ones."""
        factor = self.scale_tril.clone()
        factor[leading:, leading:] = factor[leading:, leading:].norm(dim=1).diag()
        return Gaussian(self.loc, factor)


class Observed(NamedTuple):
    """All runs so far. A margin is above 0 where the payoff is."""

    points: Tensor
    log_likelihood: Tensor
    margins: Tensor

    @property
    def log_posterior(self) -> Tensor:
        return self.log_likelihood - self.points.square().sum(1) / 2


def reach(dimension: int) -> float:
    """The distance from a Gaussian within which its runs tell about the target."""
    return 2 * math.sqrt(dimension + 4)


class LocalTarget:
    """The target near a Gaussian, as regressions on the runs there have it.

    Args:
        mode: The posterior's Gaussian, whose coordinates and curvature the regressions start from.
        failing: Whether the target is the failing part of the posterior.
        graded: Whether a failure counts by its margin, as in an expectation.

    Attributes:
        error: Of the log-likelihood's fit, in nats.
        is_blind: Whether too few runs are inside the target to fit, and the others do not show the
            way there: their likelihood is 0, or their outputs tie.
    """

    def __init__(
        self, gaussian: Gaussian, mode: Gaussian, runs: Observed, *, failing: bool, graded: bool
    ) -> None:
        self.gaussian, self._graded = gaussian, graded
        dimension = len(gaussian.loc)
        distances = gaussian.whiten(runs.points).norm(dim=1)
        count = min(max(int((distances < reach(dimension)).sum()), dimension + 4), MOST_RUNS)
        distances, rows = distances.topk(min(count, len(distances)), largest=False)
        runs = Observed(*(column[rows] for column in runs))
        weights = 1 / (1 + (2 * distances / reach(dimension)) ** 6)

        leading = leading_inputs(dimension, len(rows))
        mode = mode.sparse(leading)
        self._frame = Gaussian(gaussian.loc, mode.scale_tril)
        design = Design(self._frame.whiten(runs.points), leading)
        self._smooth = self._fit_smooth(design, mode, runs, weights)
        self.error = self._smooth.error

        possible = runs.log_likelihood > -math.inf
        self._support = fit_margin(design, possible.double(), weights)
        self._margin = fit_margin(design, runs.margins, weights) if failing else None
        # A cubic term, which the fits lack, outgrows what they gain at about this distance.
        misfits = [edge.fit.misfit for edge in (self._support, self._margin) if edge is not None]
        misfit = max([self._smooth.misfit * min(self.error, 1.0), *misfits, 1e-9])
        self._limit = min(max(misfit**-0.5, 1.0), reach(dimension) / 2 + 1)
        is_flat = failing and (runs.margins == runs.margins.min()).sum() > len(rows) / 2
        self.is_blind = (
            int((possible & (runs.margins > 0) if is_flat else possible).sum()) < dimension + 3
        )

    def _fit_smooth(
        self, design: Design, mode: Gaussian, runs: Observed, weights: Tensor
    ) -> Quadratic:
        """The log posterior, as a function of the Gaussian's own whitened coordinates."""
        heights, possible = runs.log_posterior, runs.log_likelihood > -math.inf
        zeros = torch.zeros_like(mode.loc)
        fit = Quadratic(zeros.sum(), zeros, zeros.diag(), 0.0)
        if possible.sum() > 2:
            # Far below the best runs a log-likelihood may plunge, which must not bend the fit.
            depths = heights.max() - heights
            weights = weights / (1 + (depths / depths[possible].median().clamp(min=1)) ** 2) ** 2
            excess = heights - heights.max() + mode.whiten(runs.points).square().sum(1) / 2
            (fit,), _ = design.fit(excess.where(weights > 0, 0.0)[None], weights)
        slope = fit.slope - mode.whiten(self.gaussian.loc[None])[0]
        curvature = fit.curvature - torch.ones_like(slope).diag()
        turn = torch.linalg.solve_triangular(mode.scale_tril, self.gaussian.scale_tril, upper=False)
        return fit._replace(slope=slope @ turn, curvature=turn.T @ curvature @ turn)

    def log_density(self, z: Tensor, power: float = 1.0) -> Tensor:
        """At whitened points, up to a constant. The smooth part is raised to ``power``."""
        precisions, axes = self._precisions(power)
        total = power * z @ self._smooth.slope - (z @ axes).square() @ precisions / 2
        if self._support is not None:
            total += self._log_edge(self._support, z, graded=False)
        if self._margin is not None:
            total += self._log_edge(self._margin, z, graded=self._graded)
        return total

    def _precisions(self, power: float) -> tuple[Tensor, Tensor]:
        curvatures, axes = torch.linalg.eigh(self._smooth.curvature)
        return (1 - power - power * curvatures).clamp(min=min(self._limit, MOST_GROWTH) ** -2), axes

    def _log_edge(self, margin: Margin, z: Tensor, *, graded: bool) -> Tensor:
        """The log of the chance that the margin is positive, or of its expected positive part."""
        turn = torch.linalg.solve_triangular(
            self._frame.scale_tril, self.gaussian.scale_tril, upper=False
        )
        steepness = float((margin.fit.slope @ turn).norm())
        width = max(
            margin.fit.error / 1.7, SOFTEST_EDGE * steepness, 1e-300
        )  # Logistic, as normal.
        scores = margin.fit(z @ turn.T) / width
        if not (graded and margin.knee):
            return logsigmoid(scores)
        warped = width * softplus(scores.clamp(min=-30))
        return warped + (-(-2 * warped).expm1()).log() + (scores + 30).clamp(max=0)

    def step(self, generator: torch.Generator) -> tuple[Gaussian, bool]:
        """The next Gaussian, and whether the target is so near that it has settled.

        It matches the moments of ``q^(1 - power) target^power``, as far as the runs reach. One
        that is stopped short is stretched along its way, so that a long way takes few rounds.
        """
        dimension = len(self.gaussian.loc)
        power, limit = min(1.0, TRUSTED_ERROR / max(self.error, 1e-9)), self._limit
        if self._support is None and self._margin is None:
            loc, covariance, arrived = self._newton(power, limit)
        else:
            target = lambda z: self.log_density(z, power)  # noqa: E731
            loc, covariance, arrived = _match_moments(target, self.gaussian.loc, limit, generator)
        moved = self.gaussian.colour(loc, covariance + (not arrived) * loc.outer(loc) / 4)
        is_near = self.gaussian.divergence(moved) < power * (1 + dimension / 10)
        return moved, arrived and is_near

    def _newton(self, power: float, limit: float) -> tuple[Tensor, Tensor, bool]:
        """With no edge, the moments have a closed form."""
        arrived = True
        while True:
            precisions, axes = self._precisions(power)
            loc = axes @ (power * self._smooth.slope @ axes / precisions)
            if not loc.norm() > limit:
                return loc, axes / precisions @ axes.T, arrived
            power, arrived = 0.8 * power, False


def _match_moments(
    log_density: Callable[[Tensor], Tensor], like: Tensor, limit: float, generator: torch.Generator
) -> tuple[Tensor, Tensor, bool]:
    """Tempered cross-entropy steps from the standard normal, until the mean is ``limit`` away."""
    dimension = len(like)
    count = min(max(2048, 200 * dimension), 10_000)
    noise = like.new_empty(count // 2, dimension).normal_(generator=generator)
    noise = torch.cat([noise, -noise])  # With exact moments, only the weights bring an error.
    noise = Gaussian(0 * like, torch.linalg.cholesky(noise.T @ noise / count)).whiten(noise)
    log_noise, current, arrivals = -noise.square().sum(1) / 2, Gaussian.standard(dimension, like), 0
    for _ in range(MOST_STEPS):
        z = current.loc + noise @ current.scale_tril.T
        log_weights = (log_density(z) - log_noise).nan_to_num(-1e300)
        power = 1.0
        while effective_size(power * log_weights) < count / 4:
            power *= 0.7
        weights = (power * log_weights).softmax(0)
        mean = weights @ noise
        current = current.colour(mean, (noise - mean).T * weights @ (noise - mean))
        arrivals += power == 1
        if arrivals == 2 or current.loc.norm() > limit:
            break
    return current.loc, current.scale_tril @ current.scale_tril.T, arrivals == 2
