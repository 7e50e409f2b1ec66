"""Mixing weights for rival fits, which follow how each one's last runs did."""

from __future__ import annotations

import numpy as np

from cesis_torch.methods.elite import effective_size

LEAST_SHARE = 0.04  # A fit that has done badly may yet find what the others lost.
INERTIA = 4.0  # Effective runs that back the last shares, so that one heavy run cannot turn them.


def fitted_shares(last: np.ndarray, members: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The ``K`` fits' next mixing weights, above a common floor. A new fit gets an equal part.

    The estimate's second moment is least where each component's runs hold as much of ``Σ w²`` as
    its mixing weight (He and Owen, 2014, "Optimal mixture weights in multiple importance
    sampling"). So the next weights are those parts, in the last round's elite, which no fit had
    seen. ``members`` is ``(K, n)``: how far each of its runs came from each fit.
    """
    moments = members @ weights**2 * effective_size(weights) / max(weights @ weights, 1e-300)
    wanted, is_old = moments + INERTIA * last, last > 0
    wanted[~is_old] = wanted[is_old].mean() if is_old.any() else 1.0
    return LEAST_SHARE + (1 - LEAST_SHARE * len(last)) * wanted / wanted.sum()
