"""The number of components, by the cross-entropy information criterion (CIC) of Cao and Choe."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from cesis_torch.mixtures.em import Fit, parameters_a_component


def cic(fit: Fit, sample_size: float) -> float:
    """``cross_entropy + parameters / sample_size``: the paper's CIC over the mean weight."""
    return fit.cross_entropy + fit.parameter_count / sample_size


def largest_order(sample_size: float, dimension: int) -> int:
    """The most components that have no more parameters than there are points; at least 1."""
    return max(1, int((sample_size + 1) / parameters_a_component(dimension)))


def select_order(
    fit_order: Callable[[int], Fit], orders: Iterable[int], sample_size: float, window: int = 4
) -> Fit:
    """Call ``fit_order(k)`` for rising orders, and return the fit with the least CIC.

    The search ends when the moving average of the CIC over ``window`` orders rises, or when more
    than half of an order's restarts are ill-conditioned. Such an order is returned only if it is
    the first.
    """
    fits: list[Fit] = []
    scores: list[float] = []
    for k in orders:
        fit = fit_order(k)
        if fit.ill_share > 0.5:
            fits = fits or [fit]
            break
        fits.append(fit)
        scores.append(cic(fit, sample_size))
        # Successive averages differ by the score that enters less the one that leaves.
        if len(scores) > window and scores[-1] > scores[-1 - window]:
            break
    return min(fits, key=lambda fit: cic(fit, sample_size))
