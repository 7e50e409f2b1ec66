"""Regression on radial basis functions, with leave-one-out predictions."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
import os
W=float(os.environ.get("W",1.0))

BLOCK = 2048
FULL_QUADRATIC = 5


@dataclass(frozen=True)
class Features:
    """A constant, linear and quadratic terms, and Gaussian bumps centred on some of the runs.

    A bump is as wide as the gaps between its neighbours, so detail is resolved where the runs
    are dense, and the runs are dense where detail matters.
    """

    origin: Tensor
    unit: float
    exponents: Tensor  # (coordinates + 2, bumps), over [z, |z|^2, 1]
    pairs: Tensor

    @classmethod
    def around(cls, coordinates: Tensor, centres: Tensor) -> Features:
        origin = coordinates.mean(0)
        unit = max(float(coordinates.std(0).max()), 1e-9)
        centres = (centres - origin) / unit
        gaps = torch.cdist(centres, centres).sort(1).values
        count, size = centres.shape
        # Mostly narrow bumps, and some wide ones to carry a shape across empty space.
        rank = torch.arange(count, device=centres.device)
        neighbour = torch.where(rank % 8 == 7, 16, 4).clamp(max=count - 1)
        precision = 0.5 / (W * gaps[rank, neighbour]).clamp(min=1e-5).square()
        exponents = torch.cat(
            [2 * centres.T, -centres.new_ones(1, count), -centres.square().sum(1)[None]]
        )
        pairs = torch.triu_indices(size, size, device=centres.device)
        pairs = pairs[:, (pairs[0] == pairs[1]) | (pairs[1] < FULL_QUADRATIC)]
        return cls(origin, unit, exponents * precision, pairs)

    @property
    def trend_terms(self) -> int:
        return 1 + len(self.origin) + self.pairs.shape[1]

    def __call__(self, coordinates: Tensor) -> Tensor:
        """The ``(n, features)`` design matrix, in float32 since it only steers."""
        z = (coordinates - self.origin) / self.unit
        ones = z.new_ones(len(z), 1)
        trend = self.trend_terms
        design = z.new_empty(len(z), trend + self.exponents.shape[1], dtype=torch.float32)
        design[:, :trend] = torch.cat(
            [10 * ones, 3 * z, 0.5 * z[:, self.pairs[0]] * z[:, self.pairs[1]]], 1
        )
        lifted = torch.cat([z, z.square().sum(1, keepdim=True), ones], 1)
        for rows, block in zip(design.split(BLOCK // 4), lifted.split(BLOCK // 4), strict=True):
            # Denormal numbers would slow every later product many times over.
            rows[:, trend:] = (block @ self.exponents).float().clamp_(min=-25).exp_()
        return design


class Ridge:
    """Weighted ridge regression whose penalty is chosen by generalised cross-validation."""

    def __init__(self, design: Tensor, weights: Tensor | None = None) -> None:
        self.design = design
        self.weights = design.new_ones(len(design)) if weights is None else weights / weights.mean()
        gram = design.T @ (design * self.weights[:, None])
        eigenvalues, self.axes = torch.linalg.eigh(gram.double())
        self.eigenvalues = eigenvalues.clamp(min=0)
        # Below this the rounding of float32 would decide the fit.
        least = max(3e-8 * float(eigenvalues[-1]), 1e-4)
        self.penalties = least * 2.5 ** torch.arange(16, dtype=torch.float64, device=design.device)
        self.squares = (design @ self.axes.float()).square_()

    def fit(self, target: Tensor, caution: float = 1.2) -> tuple[Tensor, Tensor]:
        """Coefficients, and each run's prediction from all the other runs."""
        weighted = self.weights * target
        moments = self.axes.T @ (weighted @ self.design).double()
        inverse = 1 / (self.eigenvalues + self.penalties[:, None])
        candidates = (moments * inverse).float() @ self.axes.T.float()
        residuals = target - candidates @ self.design.T
        leverage = (inverse.float() @ self.squares.T * self.weights).clamp(max=0.99)
        residuals /= 1 - leverage
        best = (residuals.abs() @ self.weights.sqrt()).argmin()
        return candidates[best], target - residuals[best]


def logistic(design: Tensor, outcome: Tensor, offset: Tensor, precision: Tensor, start: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Coefficients and leave-one-out log odds of a logistic regression, by damped Newton steps."""
    coefficients = design.new_zeros(design.shape[1]) if start is None else start

    def loss(candidate: Tensor) -> float:
        odds = offset + design @ candidate
        misfit = torch.nn.functional.binary_cross_entropy_with_logits(odds, outcome, reduction="sum")
        return float(misfit + 0.5 * precision @ candidate.square())

    current = loss(coefficients)
    for _ in range(12):
        chance = (offset + design @ coefficients).clamp(-30, 30).sigmoid()
        curvature = chance * (1 - chance)
        active = curvature > 1e-4
        hessian = design[active].T @ (design[active] * curvature[active, None])
        hessian = hessian.double() + torch.diag(precision.double() + 1e-6 * hessian.diagonal())
        factor = torch.linalg.cholesky_ex(hessian).L
        slope = (outcome - chance) @ design - precision * coefficients
        step = torch.cholesky_solve(slope.double()[:, None], factor)[:, 0].float()
        gain = 0.0
        for _ in range(8):
            trial = loss(coefficients + step)
            if trial < current:
                coefficients, gain, current = coefficients + step, current - trial, trial
                break
            step = step / 3
        if gain < 0.5 + 0.004 * current:
            break
    odds = offset + design @ coefficients
    chance = odds.clamp(-30, 30).sigmoid()
    variance = torch.linalg.solve_triangular(factor.float(), design.T, upper=False).square().sum(0)
    leverage = (variance * chance * (1 - chance)).clamp(max=0.9)
    return coefficients, odds - variance * (outcome - chance) / (1 - leverage)
