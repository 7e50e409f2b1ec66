"""Quadratic ridge regression, of numbers that are exact or only bounds."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

RUNS_A_TERM = 2.0  # With fewer, the fit's own noise is as large as what it cannot explain.
FEWEST_TERMS, MOST_TERMS = 70, 600  # The first is all of them among 10 inputs; the second is time.
LINEAR_SCALE = 4.0  # Slopes are expected to be so many times as large as curvatures.
KNEES = (1e3, 1.0, 0.1)  # Of the margins' median size: no warp, a mild one, and nearly a logarithm.
ACTIVE_SETS = 6  # Passes over the bounds, which mostly settle in four.


class Quadratic(NamedTuple):
    """``constant + slope·z + z'Cz / 2``, with the size of its leave-one-out errors.

    ``misfit`` is that ``error`` over the spread of what was fitted.
    """

    constant: Tensor
    slope: Tensor
    curvature: Tensor
    error: float
    misfit: float = 0.0

    def __call__(self, z: Tensor) -> Tensor:
        return self.constant + z @ self.slope + ((z @ self.curvature) * z).sum(1) / 2


def term_count(dimension: int, leading: int) -> int:
    return 1 + 2 * dimension + leading * (2 * dimension - leading - 1) // 2


def leading_inputs(dimension: int, runs: int) -> int:
    """How many of the first inputs get a product with every other.

    A hierarchical model draws its global parameters first, and given those the others are
    independent. So these are the products that matter most.
    """
    most = min(max(runs / RUNS_A_TERM, FEWEST_TERMS), MOST_TERMS)
    return max(k for k in range(dimension + 1) if not k or term_count(dimension, k) <= most)


class Design:
    """The terms of a quadratic at ``(n, d)`` points, with products for the ``leading`` inputs."""

    def __init__(self, z: Tensor, leading: int) -> None:
        rows, columns = torch.triu_indices(z.shape[1], z.shape[1], device=z.device)
        kept = (rows < leading) | (rows == columns)
        self._pairs, self._dimension = (rows[kept], columns[kept]), z.shape[1]
        self.terms = torch.cat([LINEAR_SCALE * z, z[:, rows[kept]] * z[:, columns[kept]]], 1)

    def fit(self, targets: Tensor, weights: Tensor) -> tuple[list[Quadratic], Tensor]:
        """A fit for each row of ``(m, n)`` targets, and its ``(m, n)`` leave-one-out predictions.

        Each takes the penalty with the least leave-one-out error.
        """
        weights = weights / weights.sum()
        centre, means, roots = weights @ self.terms, targets @ weights, weights.sqrt()
        x, y = (self.terms - centre) * roots[:, None], (targets - means[:, None]) * roots
        sizes, axes = torch.linalg.eigh(x.T @ x)
        penalties = (sizes.mean() + 1e-300) * 10 ** torch.arange(-9, 2, 0.5).to(sizes)
        gains, scores = 1 / (sizes.clamp(min=0) + penalties[:, None]), x @ axes
        leverages = gains @ scores.square().T + weights
        solutions = (y @ scores)[:, None] * gains
        errors = (y[:, None] - solutions @ scores.T) / (1 - leverages).clamp(min=1e-9)
        losses, best = errors.square().sum(2).min(1)
        each = torch.arange(len(targets), device=best.device)
        coefficients = solutions[each, best] @ axes.T
        constants = means - coefficients @ centre
        held_out = targets - errors[each, best] / roots
        held_out = held_out.where(weights > 0, constants[:, None] + coefficients @ self.terms.T)
        return list(
            map(self._quadratic, constants, coefficients, losses, y.square().sum(1))
        ), held_out

    def _quadratic(
        self, constant: Tensor, coefficients: Tensor, loss: Tensor, total: Tensor
    ) -> Quadratic:
        upper = coefficients.new_zeros(self._dimension, self._dimension)
        upper[self._pairs] = coefficients[self._dimension :]
        slope = LINEAR_SCALE * coefficients[: self._dimension]
        return Quadratic(
            constant, slope, upper + upper.T, math.sqrt(loss), math.sqrt(loss / (total + 1e-300))
        )


class Margin(NamedTuple):
    """A model of ``asinh(margin / knee)``. A ``knee`` of 0 says that only signs were known."""

    fit: Quadratic
    knee: float


def fit_margin(design: Design, margins: Tensor, weights: Tensor) -> Margin | None:
    """Ties at either end, as at an excess of 0 or in a verdict, are bounds. None if all tie.

    A bound counts only while the fit breaks it, which is the squared hinge loss.
    """
    finite = margins[margins.isfinite()]
    if len(finite.unique()) <= 2:
        margins = finite = (margins > 0).to(margins) * 2 - 1
    lowest, highest = finite.aminmax()
    if lowest == highest:
        return None
    margins = margins.clamp(lowest, highest)
    floor, ceiling = ((margins == end) & ((margins == end).sum() > 1) for end in (lowest, highest))
    exact = ~(floor | ceiling)
    knee, targets = 0.0, margins
    if exact.sum() > 2:
        knees = margins.new_tensor(KNEES)[:, None] * margins[exact].abs().median().clamp(min=1e-300)
        warped, counted = (margins / knees).asinh(), weights * exact
        errors = margins.new_tensor([fit.error for fit in design.fit(warped, counted)[0]])
        # The likeliest warp, as Box and Cox choose it: its Jacobian offsets its smaller errors.
        best = int((errors.log() + margins.hypot(knees).log() @ counted / counted.sum()).argmin())
        knee, targets = float(knees[best]), warped[best]
    active = torch.ones_like(exact)
    for _ in range(ACTIVE_SETS):
        (fit,), (held_out,) = design.fit(targets[None], weights * active)
        before, active = (
            active,
            exact | floor & (held_out > targets) | ceiling & (held_out < targets),
        )
        if torch.equal(before, active) or active.sum() < 3:
            break
    return Margin(fit, knee)
