"""A surrogate for a few hundred noisy runs: one Gaussian process for the mean, one for the noise.

The second is fitted to the first's leave-one-out residuals, and then weighs its runs (after
Kersting and others, 2007, "Most likely heteroscedastic Gaussian process regression").
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from cesis_torch.methods.adaptive.evidence import Evidence, training_set
from cesis_torch.methods.adaptive.protocols import Boundary, Prediction, Subspace
from cesis_torch.methods.adaptive.surrogate.gaussian_process import (
    Kernel,
    Margins,
    Process,
    fit_kernel,
)
from cesis_torch.methods.adaptive.surrogate.kriging import (
    Scale,
    Tail,
    evenly_by_rank,
    margin_scales,
)
from cesis_torch.methods.adaptive.surrogate.power_tail import StudentTail, fit_student_tail
from cesis_torch.methods.adaptive.surrogate.units import fit_units
from cesis_torch.methods.base import Context
from cesis_torch.methods.state import Slot, State

KERNEL_RUNS = 160  # The kernels are fitted to so many: that is most of the time.
MOST_RUNS = 600  # The processes are conditioned on so many. Their time grows as the cube.
REFIT = 1.9  # They are fitted again once the runs have about doubled.
MEAN_SIZE = math.sqrt(2 / math.pi)  # Of a standard normal.
LARGEST_RESIDUAL = 5.0  # In mean sizes, so that one outlier does not set the noise's level.
TAIL_START = 1.0  # The standardised residual from which the upper tail's shape is judged.
LIGHT_TAIL_ODDS = 1.5  # Nats in favour of the lightest tail, which costs the fewest runs.
SKEW_ERRORS = 2.0  # Standard errors of the skewness. A false alarm costs only a few runs.
DETAIL, RUNS_FOR_DETAIL = 0.3, 50  # A short length, and the runs along each input that resolve it.


TAILS = Tail(1.5, 0.2), Tail(1.6, 0.0), Tail(1.25, 0.0), Tail(0.9, 0.0)


def likeliest_tail(residuals: Tensor) -> Tail:
    """Few runs lie in the tail itself, so skew, which all of them show, rules out a normal one."""
    centred = (residuals - residuals.mean()) / residuals.std()
    skewed = float(centred.pow(3).mean()) > SKEW_ERRORS * math.sqrt(6 / len(residuals))

    def log_posterior(tail: Tail) -> float:
        """With the residuals short of the tail censored."""
        odds = tail(residuals.clamp(min=TAIL_START))
        density = logsigmoid(-odds) + (tail.slope + 2 * tail.bend * residuals.abs()).log()
        log_likelihood = float((logsigmoid(odds) + density * (residuals > TAIL_START)).sum())
        return log_likelihood + LIGHT_TAIL_ODDS * (tail is TAILS[0])

    return max(TAILS[skewed:], key=log_posterior)


class NoisyKernels(NamedTuple):
    """Both kernels' log parameters, the output's scale, and the runs that they were fitted to."""

    mean: Tensor
    spread: Tensor
    scale: Tensor
    runs: Tensor


KERNELS = Slot("heteroscedastic", NoisyKernels)


@dataclass(frozen=True)
class NoisyProcess:
    """The warped margin is ``mean`` plus noise of the size ``exp(offset + spread)``.

    ``residuals`` are the runs' leave-one-out errors, standardised.
    """

    scale: Scale
    residuals: Tensor
    mean: Process
    spread: Process
    offset: float
    bounds: tuple[float, float]
    tail: Tail
    power: StudentTail | None
    kernels: NoisyKernels

    def log_odds(self, points: Tensor) -> Tensor:
        return self.tail(self.score(points)).clamp(-600, 600)

    def score(self, points: Tensor) -> Tensor:
        """The predicted margin, in standard deviations of the prediction and the noise."""
        mean, variance = self.mean.predict(points)
        log_spread = (self.offset + self.spread.mean(points)).clamp(*self.bounds)
        return (mean / (variance + (2 * log_spread).exp()).sqrt()).nan_to_num(0.0)


def fit_noisy_process(
    points: Tensor,
    severity: Tensor,
    level: float,
    values: Tensor | None = None,
    last: NoisyKernels | None = None,
    *,
    swept: bool = False,
) -> NoisyProcess:
    """Fit the mean, the noise's size to its residuals, then both again. Early runs come first."""
    units = fit_units(points, values, swept=swept)
    kept = evenly_by_rank(severity, level, MOST_RUNS).sort().values
    points, severity = points[kept], severity[kept]
    rows = evenly_by_rank(severity, level, KERNEL_RUNS)
    scales = list(margin_scales(severity, level).values())
    if last is None or last.scale >= len(scales):
        fits = [fit_kernel(Margins(points, s.margins).at(rows), units, "noisy") for s in scales]
        slopes = [float(s.log_slopes[rows].sum()) for s in scales]
        scale = min(range(len(fits)), key=lambda i: fits[i][1] - slopes[i])
        kernel, last = fits[scale][0], None
    else:
        kernel, scale = Kernel(last.mean, units), int(last.scale)
    runs = Margins(points, scales[scale].margins)
    fitted_to = len(points) if last is None or len(points) >= REFIT * last.runs else int(last.runs)

    # A start on the logarithm of the residuals' size, then a scoring step of gamma regression.
    mean = Process(kernel, runs)
    size = (mean.targets - mean.leave_one_out()[0]).abs()
    log_size = (size + 0.05 * size.mean() + 1e-12).log()
    sizes = Margins(points, log_size - log_size.mean())
    if last is None or fitted_to == len(points):
        spread_kernel, _ = fit_kernel(sizes.at(rows), units, "spread", last and last.spread)
    else:
        spread_kernel = Kernel(last.spread, units)
    log_spread = Process(spread_kernel, sizes).mean(points)

    runs = runs._replace(noise=(2 * log_spread).exp())
    if last is not None and fitted_to == len(points):
        kernel = _refitted(kernel, runs.at(rows))
    mean = Process(kernel, runs)
    predicted, variance = mean.leave_one_out()
    residuals = (mean.targets - predicted) / variance.sqrt()
    tail = likeliest_tail(residuals)
    scores = log_spread + (residuals.abs() / MEAN_SIZE).clamp(max=LARGEST_RESIDUAL) - 1
    offset = math.log(kernel.nugget) / 2 + float(scores.mean())
    spread = Process(spread_kernel, Margins(points, scores - scores.mean()))
    low, high = (offset + spread.mean(points)).aminmax()
    kernels = NoisyKernels(
        kernel.parameters, spread_kernel.parameters, *points.new_tensor([scale, fitted_to])
    )
    power = fit_student_tail(residuals, -predicted / variance.sqrt())
    bounds = float(low), float(high)
    return NoisyProcess(
        scales[scale], residuals, mean, spread, offset, bounds, tail, power, kernels
    )


def _refitted(kernel: Kernel, runs: Margins) -> Kernel:
    """From the last kernel, and from one that takes some of its noise for fine detail."""
    count, dimension = runs.points.shape
    starts = [kernel.parameters]
    if (
        count >= RUNS_FOR_DETAIL**dimension
        and (wiggly := kernel.with_short_lengths(DETAIL)) is not None
    ):
        starts.append(wiggly)
    fits = (fit_kernel(runs, kernel.units, "noisy", start) for start in starts)
    return min(fits, key=lambda fit: fit[1])[0]


@dataclass(frozen=True)
class Heteroscedastic:
    """The process as a ``Surrogate``."""

    process: NoisyProcess
    subspace: Subspace
    requests: Tensor
    state: State
    boundary: Boundary = "gradual"
    extrapolates: bool = True

    def predict(self, points: Tensor) -> Prediction:
        log_odds = self.process.log_odds(points)
        return Prediction(log_odds, torch.zeros_like(log_odds))

    def tail_chance(self, points: Tensor) -> Tensor | None:
        power = self.process.power
        return None if power is None else power.chance(-self.process.score(points))


def fit_heteroscedastic(context: Context, evidence: Evidence, runs: int) -> Heteroscedastic:
    training, level = training_set(context), context.event.level
    last = KERNELS.read(context)
    process = fit_noisy_process(training.points, training.severity, level, training.values, last)
    basis = torch.eye(training.points.shape[1], dtype=torch.float64, device=context.device)
    state = KERNELS.write(process.kernels)
    return Heteroscedastic(process, Subspace(basis, basis[:0]), basis[:0], state)
