"""Linear and quadratic ridge regression, of numbers that are exact or only bounds."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

RUNS_A_TERM = 2.0  # With fewer, the fit's own noise is as large as what it cannot explain.
FEWEST_TERMS, MOST_TERMS = 70, 500  # The first is all of them among 10 inputs; the second is time.
LINEAR_SCALE = 4.0  # Slopes are expected to be so many times as large as curvatures.
KNEES = (1e3, 3.0, 0.5, 0.05)  # Of the margins' median size: from no warp to nearly a logarithm.
SIMPLER = 0.2  # Of the log error, which an earlier and simpler design may lose by.
EXACT = 1e-3  # Of the margins' spread. Smaller errors do not tell designs apart.
PASSES = 4  # Over the bounds and the outliers, which have mostly settled by then.

Coordinates = Callable[[Tensor], Tensor]


class Quadratic(NamedTuple):
    """``constant + slope·z + z'Cz / 2``, in coordinates ``z`` of a point.

    ``error`` is the size of its leave-one-out errors, and ``spread`` that of what was fitted.
    """

    coordinates: Coordinates
    constant: Tensor
    slope: Tensor
    curvature: Tensor
    error: float
    spread: float

    def __call__(self, points: Tensor) -> Tensor:
        z = self.coordinates(points)
        return self.constant + z @ self.slope + ((z @ self.curvature) * z).sum(1) / 2

    @property
    def misfit(self) -> float:
        return self.error / (self.spread + 1e-300)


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
    """The terms of a quadratic, with products for the ``leading`` inputs. None gives a plane."""

    def __init__(self, coordinates: Coordinates, points: Tensor, leading: int | None) -> None:
        z = coordinates(points)
        rows, columns = torch.triu_indices(z.shape[1], z.shape[1], device=z.device)
        kept = rows < 0 if leading is None else (rows < leading) | (rows == columns)
        self.dimension = z.shape[1]
        self._pairs, self._coordinates = (rows[kept], columns[kept]), coordinates
        self._terms = torch.cat([LINEAR_SCALE * z, z[:, rows[kept]] * z[:, columns[kept]]], 1)

    def fit(self, targets: Tensor, weights: Tensor) -> tuple[list[Quadratic], Tensor]:
        """A fit for each row of ``(m, n)`` targets, and its ``(m, n)`` leave-one-out predictions.

        Each takes the penalty with the least leave-one-out error.
        """
        weights = weights / weights.sum()
        centre, means, roots = weights @ self._terms, targets @ weights, weights.sqrt()
        x, y = (self._terms - centre) * roots[:, None], (targets - means[:, None]) * roots
        sizes, axes = torch.linalg.eigh(x.T @ x)
        penalties = (sizes.mean() + 1e-300) * 10 ** torch.arange(-9, 2, 0.5).to(sizes)
        gains, scores = 1 / (sizes.clamp(min=0) + penalties[:, None]), x @ axes
        leverages = gains @ scores.square().T + weights
        solutions = (y @ scores)[:, None] * gains
        errors = (y[:, None] - solutions @ scores.T) / (1 - leverages).clamp(min=1e-12)
        sizes, best = errors.norm(dim=2).min(1)
        each = torch.arange(len(targets), device=best.device)
        coefficients = solutions[each, best] @ axes.T
        constants = means - coefficients @ centre
        held_out = targets - errors[each, best] / roots
        held_out = held_out.where(weights > 0, constants[:, None] + coefficients @ self._terms.T)
        figures = constants, coefficients, sizes.tolist(), y.norm(dim=1).tolist()
        return list(map(self._quadratic, *figures)), held_out

    def _quadratic(self, constant: Tensor, terms: Tensor, error: float, spread: float) -> Quadratic:
        dimension = self.dimension
        upper = terms.new_zeros(dimension, dimension)
        upper[self._pairs] = terms[dimension:]
        slope = LINEAR_SCALE * terms[:dimension]
        return Quadratic(self._coordinates, constant, slope, upper + upper.T, error, spread)


class Margin(NamedTuple):
    """A model of ``asinh(margin / knee)``, which is at most ``ceiling``.

    The knee is infinite if only signs were known.
    """

    fit: Quadratic
    knee: float
    ceiling: float


def fit_margin(designs: Sequence[Design], margins: Tensor, weights: Tensor) -> Margin | None:
    """Ties at either end, as at an excess of 0 or in a verdict, are bounds. None if all tie.

    A bound counts only while the fit breaks it, which is the squared hinge loss. Outliers, such as
    the failures of another mode, lose their weight.
    """
    finite = margins[margins.isfinite()]
    is_cliff = margins.isposinf().any() and not (finite > 0).any()  # Only broken runs fail.
    if is_cliff or len(finite.unique()) <= min(designs[0].dimension + 4, len(margins) / 2):
        margins = finite = (margins > 0).to(margins) * 2 - 1
    lowest, highest = finite.aminmax()
    if lowest == highest:
        return None
    margins, weights = margins.clamp(lowest, highest), weights / weights.sum()
    floor, ceiling = ((margins == end) & ((margins == end).sum() > 1) for end in (lowest, highest))
    exact = ~(floor | ceiling)
    knees = margins.new_tensor(KNEES)[:, None] * margins[margins != 0].abs().median()
    knees = knees if exact.any() else knees[:1]
    if lowest > 0:
        knees = torch.cat([knees, (KNEES[-1] * lowest).reshape(1, 1)])  # A logarithm throughout.
    warped = (margins / knees).asinh()
    # The likeliest warp, as Box and Cox choose it: its Jacobian offsets its smaller errors.
    jacobians = margins.hypot(knees).log() @ weights

    def refined(design: Design) -> tuple[float, Margin]:
        kept = weights
        for _ in range(PASSES):
            fits, held_out = design.fit(warped, kept)
            best = int((margins.new_tensor([f.error for f in fits]).log() + jacobians).argmin())
            errors = held_out[best] - warped[best]
            errors *= exact | floor & (errors > 0) | ceiling & (errors < 0)
            typical = 5 * float(errors[errors != 0].abs().median().nan_to_num(0.0)) + 1e-300
            if not errors.count_nonzero() > 2 or (exact.all() and errors.abs().max() < 2 * typical):
                break
            kept = weights * (errors != 0) / (1 + (exact * errors / typical) ** 2)
        loss = (weights @ errors.abs() + EXACT * fits[best].spread).log() + jacobians[best]
        # Bounds that hold count too, as errors of 0.
        error = math.sqrt(weights @ errors.clamp(-typical, typical).square())
        if not exact.any():  # Signs leave the edge anywhere between the nearest runs.
            error = max(error, fits[best].error / 2)
        spread = math.sqrt(weights @ (held_out[best] - weights @ held_out[best]).square())
        knee = float(knees[best]) if exact.any() else math.inf
        top = float(warped[best].max()) if ceiling.any() else math.inf
        return float(loss), Margin(fits[best]._replace(error=error, spread=spread), knee, top)

    losses, found = zip(*map(refined, designs), strict=True)
    return found[next(i for i, loss in enumerate(losses) if not loss > min(losses) + SIMPLER)]
