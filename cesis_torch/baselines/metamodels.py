"""The paper's three models of ``s(x)``. They are fitted with SciPy, on the CPU."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from cesis_torch.baselines.density import FailureChance
from cesis_torch.baselines.splines import Array, ExtremeValue, Noise, Normal, fit_location_scale
from cesis_torch.mixtures.arguments import require_count

LOGISTIC_RIDGE = 1e-3
"""Keeps the coefficients finite when a quadric separates the failures from the rest."""


@dataclass(frozen=True)
class _SplineModel:
    segments: int | None = None

    def __post_init__(self) -> None:
        if self.segments is not None:
            require_count("segments", self.segments)

    def _fit(
        self, inputs: Tensor, outputs: Tensor, threshold: float, noise: Noise
    ) -> FailureChance:
        model = fit_location_scale(_array(inputs), _array(outputs), noise, self.segments)
        return _on_tensors(lambda x: model.exceedance(x, threshold))


@dataclass(frozen=True)
class NormalSpline(_SplineModel):
    """A normal output whose mean and log spread are penalised cubic splines.

    The splines add over the inputs, and are constant beyond the pilot's range. ``segments`` is the
    number of pieces an input: by default one for every 30 runs, at most 80.

    >>> x = torch.linspace(-1, 1, 200, dtype=torch.float64)[:, None]
    >>> s = NormalSpline()(x, x[:, 0] + 0.1 * torch.cos(1000 * x[:, 0]), 0.0)
    >>> s(torch.tensor([[-0.5], [0.5]])).round().tolist()
    [0.0, 1.0]
    """

    def __call__(self, inputs: Tensor, outputs: Tensor, threshold: float) -> FailureChance:
        return self._fit(inputs, outputs, threshold, Normal())


@dataclass(frozen=True)
class GEVSpline(_SplineModel):
    """A generalised extreme value output: ``P(Y <= y) = exp(-(1 + xi z)^(-1 / xi))``.

    Here ``z = (y - location) / scale``. The location and the log scale are splines as in
    :class:`NormalSpline`, and the shape ``xi`` is one fitted number.
    """

    def __call__(self, inputs: Tensor, outputs: Tensor, threshold: float) -> FailureChance:
        return self._fit(inputs, outputs, threshold, ExtremeValue())


@dataclass(frozen=True)
class QuadraticLogistic:
    """``s(x) = sigmoid(a + b . x + c . x^2)``, fitted to the failures by least squares."""

    def __call__(self, inputs: Tensor, outputs: Tensor, threshold: float) -> FailureChance:
        from scipy.optimize import least_squares

        x, failed = _array(inputs), _array(outputs > threshold)
        centre, spread = x.mean(0), np.where(x.std(0) > 0, x.std(0), 1.0)

        def terms(x: Array) -> Array:
            z = (x - centre) / spread
            return np.column_stack([np.ones(len(z)), z, z**2])

        design = terms(x)
        ridge = LOGISTIC_RIDGE * np.eye(design.shape[1])

        def residuals(theta: Array) -> Array:
            return np.concatenate([special.expit(design @ theta) - failed, ridge @ theta])

        def jacobian(theta: Array) -> Array:
            s = special.expit(design @ theta)
            return np.vstack([(s * (1 - s))[:, None] * design, ridge])

        theta = least_squares(residuals, np.zeros(len(ridge)), jacobian, max_nfev=100).x
        return _on_tensors(lambda x: special.expit(terms(x) @ theta))


def _array(tensor: Tensor) -> Array:
    return tensor.detach().double().cpu().numpy()


def _on_tensors(s: Callable[[Array], Array]) -> FailureChance:
    def chance(values: Tensor) -> Tensor:
        finite = np.clip(np.nan_to_num(_array(values)), -1e100, 1e100)
        return torch.from_numpy(s(finite)).to(values.device)

    return chance
