"""Weighted points, prepared so that each half of an EM step is one matrix product."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from cesis_torch.mixtures.distributions import BLOCK_NUMBERS

MAX_DIMENSION = 1024
NEGLIGIBLE_LOG_WEIGHT = -90.0
STORED_NUMBERS = 2**25
"""Features that would take more than this (256 MB) are rebuilt block by block."""


class WeightedPoints:
    """Standardised points ``z`` with their features ``[1, z, upper triangle of z z']``.

    A Gaussian log density is linear in the features, and their weighted sums are the statistics
    that EM needs. Build this once, and fit any number of orders to it.

    Args:
        x: ``(n, d)``.
        log_weights: ``(n,)``, up to a constant, and not all minus infinity. Points with less than
            ``1e-39`` of the largest weight are dropped.

    Attributes:
        z: ``(d, n)``, float64, equal to ``(x - centre) / scale``.
        weights: ``(n,)``, with sum 1.
        effective_size: Kish's effective sample size.
        constant: ``(d,)``, whether all points share the coordinate.
    """

    def __init__(self, x: Tensor, log_weights: Tensor) -> None:
        self.dimension = d = x.shape[1]
        if d > MAX_DIMENSION:
            raise ValueError(
                f"Full covariances are fitted in at most {MAX_DIMENSION} dimensions, not {d}. "
                "Project the points on the directions that matter first."
            )
        log_weights = log_weights.double()
        kept = log_weights - log_weights.max() > NEGLIGIBLE_LOG_WEIGHT
        x = x[kept].double()
        self.weights = log_weights[kept].softmax(0)
        self.effective_size = float(1 / self.weights.square().sum())

        # Measured from one of the points, a constant coordinate is exactly zero.
        origin = x[self.weights.argmax()]
        x = x - origin
        shift = self.weights @ x
        x -= shift
        spread = (self.weights @ x.square()).sqrt()
        self.centre = origin + shift
        self.constant = spread <= 1e-15 * self.centre.abs()
        self.scale = torch.where(self.constant, self.centre.abs().clamp_min(1.0), spread)
        self.z = (x / self.scale).T.contiguous()

        rows, columns = torch.triu_indices(d + 1, d + 1, device=x.device)
        self._upper = rows * (d + 1) + columns
        self._multiplicity = 2 - (rows == columns).double()
        position = rows.new_empty((d + 1, d + 1))
        position[rows, columns] = position[columns, rows] = torch.arange(len(rows), device=x.device)
        self._position = position.flatten()
        fits = len(rows) * len(x) <= STORED_NUMBERS
        self._features = self._build_features(self.z) if fits else None

    def __len__(self) -> int:
        return len(self.weights)

    def blocks(self, forms: int) -> Iterator[tuple[Tensor, Tensor]]:
        """``(features, m)`` features and ``(m,)`` weights, sized for this many quadratic forms."""
        size = max(256, BLOCK_NUMBERS // forms)
        if self._features is None:
            size = max(1, min(size, STORED_NUMBERS // 8 // len(self._upper)))
        for start in range(0, len(self), size):
            block = slice(start, start + size)
            if self._features is None:
                yield self._build_features(self.z[:, block]), self.weights[block]
            else:
                yield self._features[:, block], self.weights[block]

    def pack(self, matrices: Tensor) -> Tensor:
        """Coefficients on the features of the forms ``[1, z] A [1, z]'``, a row a matrix."""
        flat = matrices.reshape(-1, len(self._position))
        return flat.index_select(1, self._upper) * self._multiplicity

    def unpack(self, sums: Tensor) -> Tensor:
        """Rows of summed features as ``(d + 1, d + 1)`` sums of ``[1, z]' [1, z]``."""
        return sums.index_select(1, self._position).unflatten(1, (self.dimension + 1, -1))

    def _build_features(self, z: Tensor) -> Tensor:
        d = self.dimension
        features = z.new_empty((len(self._upper), z.shape[1]))
        features[0], features[1 : d + 1] = 1.0, z
        start = d + 1
        for i in range(d):
            torch.mul(z[i], z[i:], out=features[start : start + d - i])
            start += d - i
        return features
