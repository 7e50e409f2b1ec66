"""A tangent plane for each of many outputs, and the design points that those give.

All outputs are regressed on the same runs at once, each with most weight near its own limit. So a
plane settles at the mean gradient around the design point, which is the cross-entropy shift.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from scipy import optimize
from torch import Tensor
from torch.special import log_ndtr

from cesis_torch.estimation.event import SystemEvent
from cesis_torch.methods.adaptive.evidence import Evidence
from cesis_torch.methods.adaptive.protocols import Boundary, Prediction, Subspace
from cesis_torch.methods.adaptive.surrogate.max_affine import measure_saturation, terms
from cesis_torch.methods.adaptive.surrogate.reduction import MOST_DIRECTIONS
from cesis_torch.methods.base import Context
from cesis_torch.methods.state import Slot, State

NEAR = 2.0  # The distance from its limit, in standard deviations, at which a run has half weight.
SHELL = 0.25  # The same for its excess scale, since far from the prior a plane may be another.
STEPS, LEAST_STEPS = 30, 5  # Of conjugate gradients. The next round goes on from where they end.
FIT_OPERATIONS = 40000000000.0  # Multiplications in a fit, about a second. Past it, fewer steps.
EXACT = 0.01  # A residual this small, over the slope, moves no design point: keep the planes.
LEAST_NOISE = 0.03  # Over the slope. It leaves runs just inside the limit a chance of selection.
LEADING_CORRELATION = 0.7  # One of two sides at right angles has 0.6.
LEAST_CORRELATION = 0.35  # A remote output's plane may have turned, but one of a size has about 0.
JUMP = 15.0  # Median residuals: ten standard deviations of a normal one.
MISFITS = 0.05  # Of the outputs. Among many, a few fail those tests by chance.
LEARNED = 0.85  # Of the variance that so many runs could explain, what a ridge regression gets.
RUNS_AN_INPUT = 2  # With fewer runs even an exact plane predicts badly.
FARTHEST = 12.0  # Design points past it have P below 1e-32.
FAINTEST_MODE = 1e-4  # Of the likeliest cut set's chance.
MOST_MODES = 1000


class Planes(NamedTuple):
    """``margin_j = v @ slopes[:, j] + offsets[j]``, with residuals of the size ``noise[j]``.

    Margins are in their scales, and ``v`` is the point after ``max_affine.terms``. At a point
    ``1 + e`` times as far out as the prior's shell, residuals gain ``e (swell_j ± scatter_j)``.
    """

    slopes: Tensor
    offsets: Tensor
    noise: Tensor
    saturation: Tensor
    swell: Tensor
    scatter: Tensor

    @property
    def lengths(self) -> Tensor:
        return self.slopes.norm(dim=0).clamp(min=1e-6)

    @property
    def distances(self) -> Tensor:
        """The reliability index of each output, its residuals counted as noise."""
        return -self.offsets / self.lengths.hypot(self.noise)


PLANES = Slot("planes", Planes)


@dataclass(frozen=True)
class PlaneOdds:
    """A ``Surrogate`` of each output, by a probit of its plane."""

    subspace: Subspace
    boundary: Boundary
    requests: Tensor
    state: State
    _planes: Planes
    extrapolates: bool = False  # It does aim at the threshold, but gains from a climb too.

    @classmethod
    def of(cls, planes: Planes, event: SystemEvent, state: State) -> PlaneOdds:
        """With a failure mode at each likely cut set's design point, and a basis for them."""
        points = design_points(planes, event.sets)
        alone = design_points(planes, tuple((j,) for j in range(len(event.limits))))
        log_chances = log_ndtr(-points.norm(dim=1))
        likely = int((log_chances >= log_chances.max() + math.log(FAINTEST_MODE)).sum())
        chosen = log_chances.topk(min(likely, MOST_MODES))
        modes = torch.nn.functional.normalize(points[chosen.indices], dim=1)
        leading = (modes * chosen.values.softmax(0).sqrt()[:, None])[: 4 * MOST_DIRECTIONS]
        basis = torch.linalg.svd(leading.T, full_matrices=False).U[:, :MOST_DIRECTIONS]
        centres = alone[alone.norm(dim=1) < FARTHEST - 1e-3]
        subspace = Subspace(basis, modes, centres=centres)
        return cls(subspace, "gradual", points[:0], state, planes)

    def predict(self, points: Tensor) -> Prediction:
        planes = self._planes
        margins = torch.addmm(planes.offsets, _linear(points, planes.saturation), planes.slopes)
        excess = _excess_scale(points)[:, None]
        noise = planes.noise.maximum(LEAST_NOISE * planes.lengths) + excess * planes.scatter
        scores = ((margins + excess * planes.swell) / noise).clamp(-20, 20)
        log_odds = (log_ndtr(scores) - log_ndtr(-scores)).double()
        return Prediction(log_odds, log_odds.new_zeros(len(points)))

    def tail_chance(self, points: Tensor) -> Tensor | None:
        return None


def design_points(planes: Planes, sets: tuple[tuple[int, ...], ...]) -> Tensor:
    """For each cut set the nearest point at which all its planes fail, within ``FARTHEST``.

    ``min |u|`` with ``A u ≥ β``, by non-negative least squares (Lawson and Hanson, 1974, ch. 23).
    """
    spreads = planes.lengths.hypot(planes.noise)
    normals, distances = (planes.slopes / spreads).T.double(), planes.distances.double()
    points = (normals * distances.clamp(0.1, 10 * FARTHEST)[:, None])[[s[0] for s in sets]]
    for row, members in enumerate(map(list, sets)):
        if len(members) > 1:
            own = (planes.noise / spreads)[members].diag()  # Each residual is one more coordinate.
            matrix = torch.cat([normals[members], own, distances[members, None]], 1).T
            target = [0.0] * (len(matrix) - 1) + [1.0]
            multipliers = matrix.new_tensor(
                optimize.nnls(matrix.cpu().numpy(), target, maxiter=10**5)[0]
            )
            residual = (1 - multipliers @ distances[members]).clamp(min=1e-6)
            points[row] = multipliers @ normals[members] / residual
    return points.renorm(2, 0, FARTHEST)


def fit_planes(
    context: Context, event: SystemEvent, evidence: Evidence, *, must_fit: bool
) -> PlaneOdds | None:
    """Regress each output's margin on the inputs. None if some that matter are far from linear.

    With few runs an input, that is judged only if the planes ``must_fit``.
    """
    last = PLANES.read(context)
    if evidence.log_ratios is not None:
        return None
    runs, held_out = _Runs(event, evidence), evidence.held_out
    tested = planes = runs.with_noise(last or runs.flat_planes(), held_out)
    measured = _mean_gradients(event, evidence, runs.nearness(tested))
    if (tested.noise > EXACT * tested.lengths).any():
        for _ in range(2):
            tested = runs.with_noise(_regress(runs, ~held_out, tested, measured), held_out)
        # The held-out runs are a fifth of the evidence. With them the error can only be less.
        planes = _regress(runs, torch.ones_like(held_out), tested, measured)
    learned = torch.where(measured.any(0), last is None, runs.plentiful) | must_fit
    correlation = runs.correlation(tested, held_out & (evidence.rounds == 0))
    # From n runs in d inputs, about n / d of an exact plane's variance can be learned.
    attainable = math.sqrt(min(1.0, LEARNED * int((~held_out).sum()) / len(runs.saturation)))
    correlation = torch.where(measured.any(0), correlation, correlation / attainable)
    correlation = correlation.masked_fill(runs.jumps(planes, evidence.rounds == 0), -1.0)
    misfits = learned & (correlation < _needed_correlation(planes, event, runs))
    if misfits.sum() > MISFITS * len(misfits):
        return None
    return PlaneOdds.of(runs.with_swell(planes), event, PLANES.write(tested))


class _Runs:
    """The evidence in float32, as a regression of all outputs sees it."""

    def __init__(self, event: SystemEvent, evidence: Evidence) -> None:
        points, margins = evidence.points, event.standardised(event.margins(evidence.table))
        self.saturation = measure_saturation(points[: len(evidence.values)], evidence.values)
        self.design = _linear(points, self.saturation)
        self.margins = margins.nan_to_num(0.0, 0.0, 0.0).clamp(-1e6, 1e6).float()
        self.excess = _excess_scale(points)[:, None]
        self.usable = margins.isfinite() / (1 + (self.excess / SHELL) ** 6)
        self.plentiful = len(points) >= RUNS_AN_INPUT * points.shape[1]

    def flat_planes(self) -> Planes:
        zeros = torch.zeros_like(self.margins[0])
        slopes = zeros.repeat(len(self.saturation), 1)
        return Planes(
            slopes, self.margins.median(0).values, zeros + 1, self.saturation, zeros, zeros
        )

    def fitted(self, planes: Planes, rows: Tensor | slice = slice(None)) -> Tensor:
        return torch.addmm(planes.offsets, self.design[rows], planes.slopes)

    def nearness(self, planes: Planes, rows: Tensor | slice = slice(None)) -> Tensor:
        """Weights that favour runs near each plane: more sharply once there are runs to spare."""
        away = self.fitted(planes, rows) / planes.lengths.hypot(planes.noise)
        return self.usable[rows] / (1 + (away / NEAR) ** (4 if self.plentiful else 2))

    def with_noise(self, planes: Planes, rows: Tensor) -> Planes:
        """Match the noise to the residuals' upper side, since only that makes runs fail.

        For a normal, the fourth moment of that side is ``1.5 noise^4``.
        """
        residuals = self.margins[rows] - self.fitted(planes, rows)
        weights = self.nearness(planes, rows)
        above = (residuals - _mean(residuals, weights**2)).clamp(min=0)
        return planes._replace(noise=(_mean(above**4, weights**2) / 1.5) ** 0.25)

    def correlation(self, planes: Planes, rows: Tensor) -> Tensor:
        pair = self.margins[rows], self.fitted(planes, rows)
        seen, fitted = (x - _mean(x, self.usable[rows]) for x in pair)
        return torch.cosine_similarity(seen, fitted, dim=0)

    def jumps(self, planes: Planes, rows: Tensor) -> Tensor:
        """Which outputs leap far above their plane in some run, as by a kink or a rare event."""
        residuals = (self.margins[rows] - self.fitted(planes, rows))[self.excess[rows, 0] < SHELL]
        if not len(residuals):
            return torch.zeros_like(planes.noise, dtype=torch.bool)
        residuals = residuals - residuals.median(0).values
        return residuals.amax(0) > (JUMP * residuals.abs().median(0).values).maximum(planes.lengths)

    def with_swell(self, planes: Planes) -> Planes:
        """Fit how residuals grow for wide runs. By medians, so that a hidden mode stands out."""
        if not (wide := self.excess[:, 0] > 2 * SHELL).any():
            return planes
        rates = (self.margins[wide] - self.fitted(planes, wide)) / self.excess[wide]
        swell = rates.median(0).values
        return planes._replace(swell=swell, scatter=1.5 * (rates - swell).abs().median(0).values)


def _linear(points: Tensor, saturation: Tensor) -> Tensor:
    return terms(points, saturation)[0] if saturation.any() else points.float()


def _excess_scale(points: Tensor) -> Tensor:
    """How far points lie outside the prior's shell, with room for the shift to a design point."""
    return (points.norm(dim=1) / math.sqrt(points.shape[1] + FARTHEST**2) - 1).clamp(min=0).float()


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(0) / weights.sum(0).clamp(min=1e-30)


def _mean_gradients(event: SystemEvent, evidence: Evidence, weights: Tensor) -> Tensor:
    """``(d, k)`` unit vectors, and zeros for an output that no run has differentiated."""
    which = evidence.table.differentiated
    if evidence.gradients is None:
        return weights.new_zeros(evidence.points.shape[1], weights.shape[1])
    which = torch.zeros_like(evidence.rounds) if which is None else which
    signs = weights.new_tensor([part.sign for part in event.parts])[which]
    pull = signs * weights.gather(1, which[:, None])[:, 0]
    units = torch.nn.functional.normalize(evidence.gradients, dim=1, eps=1e-300).float()
    sums = units.new_zeros(weights.shape[1], units.shape[1])
    sums.index_add_(0, which, units * pull[:, None])
    return torch.nn.functional.normalize(sums, dim=1, eps=1e-30).T


def _regress(runs: _Runs, rows: Tensor, start: Planes, measured: Tensor) -> Planes:
    """Weighted ridge regression of all outputs at once. A ``measured`` direction is only scaled."""
    design, margins, weights = runs.design, runs.margins, runs.nearness(start) * rows[:, None]
    weights = weights / weights.amax(0).clamp(min=1e-30)
    slopes = start.slopes

    def centred(values: Tensor) -> Tensor:
        return weights * (values - _mean(values, weights))

    if not measured.any(0).all():
        # Half of the residual is taken for noise, and the rest for slopes not yet learned.
        penalty = 0.5 * design.shape[1] * start.noise.clamp(max=1).square() * weights.mean(0)
        residual = design.T @ centred(margins - design @ slopes) - penalty * slopes
        direction, size = residual, residual.square().sum(0)
        steps = FIT_OPERATIONS / 3 / (2 * design.numel() * max(margins.shape[1], 16))
        for _ in range(int(min(max(steps, LEAST_STEPS), STEPS))):
            image = design.T @ centred(design @ direction) + penalty * direction
            step = size / (direction * image).sum(0).clamp(min=1e-30)
            slopes, residual = slopes + step * direction, residual - step * image
            size, earlier = residual.square().sum(0), size
            direction = residual + size / earlier.clamp(min=1e-30) * direction
    if measured.any():
        along = design @ measured
        gains = (centred(along) * margins).sum(0) / (centred(along) * along).sum(0).clamp(min=1e-30)
        slopes = torch.where(measured.any(0), gains * measured, slopes)
    slopes = slopes.nan_to_num(0.0, 0.0, 0.0)
    return start._replace(slopes=slopes, offsets=_mean(margins - design @ slopes, weights))


def _needed_correlation(planes: Planes, event: SystemEvent, runs: _Runs) -> Tensor:
    """Of each plane with its output, among the first round's runs."""
    used = torch.zeros_like(planes.offsets, dtype=torch.bool)
    used[[j for members in event.sets for j in members]] = True
    distances, nearest = planes.distances, planes.distances[used].min()
    may_matter = used & ((distances < 2 * nearest) | (runs.margins > 0).any(0))
    leading = used & (distances < nearest + 1)
    return torch.where(leading, LEADING_CORRELATION, torch.where(may_matter, LEAST_CORRELATION, -2))
