"""The design point: the failing inputs that are nearest the origin of standard normal space.

A quadratic response surface is fitted to the runs around each failure region, and its design point
is found by the iteration of Hasofer, Lind, Rackwitz and Fiessler. The scatter about the surface
counts as one more normal coordinate, which is how noise enters.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cesis_torch.answers import display, regions
from cesis_torch.answers.failures import FailedRuns
from cesis_torch.answers.reweighting import is_reweighted, require_steady_sites
from cesis_torch.estimation.diagnostics import MIN_FAILURES
from cesis_torch.estimation.records import Event, Round
from cesis_torch.estimation.wording import choices
from cesis_torch.model.calls.layout import Layout
from cesis_torch.storage.record import StudyRecord

Floats = NDArray[np.float64]

MAX_INPUTS = 100  # The fits' time grows with its square.
MAX_CROSSED = 20  # With more inputs, the surface has no cross terms: they would number hundreds.
RUNS_A_TERM, LEAST_RUNS_A_TERM = 16, 4  # Half of the runs must still fix the surface.
NEAR_SHARE = 0.1  # Of all runs, if that is more: so many lie close to the failure region.
MISFIT = 1.15  # A scatter that is measured on a few hundred runs grows by less through chance.
MAX_REGIONS, RECENTRINGS, FOLDS, STEPS = 8, 4, 8, 300
SETTLED = 1e-6  # The last step of the iteration, in standard deviations.
SMOOTH = 0.01  # The scatter's share of the squared distance, below which its law cannot matter.
TIE = 1e-5  # Of a typical margin: rounding, and no noise.
KINK_TURN = 2.5  # A kink turns by up to five times its misfit over the width: two errors of this.
MOST_SWING = 0.25  # In standard deviations. The nearest failed run is mostly about as near.
MOST_COMPARED = 2000  # Runs that are searched for neighbours. The work grows with the square.
SLACK = 0.02  # The share by which a failed run may be nearer than a smooth surface's point.


class DesignPoint(dict[str, Tensor]):
    """The design point's values by site name, in the inputs' own units.

    Attributes:
        std_error: Their errors, by site name. They cover chance, and the surface's misfit.
        distance: From the origin of standard normal space: FORM's reliability index.
        importance: By site name, its share of the squared distance. Noise has the rest.
        supported: False if the result is not reliable, or if no smooth surface fits. The point is
            then the nearest failed run.
    """

    std_error: dict[str, Tensor]
    distance: float
    importance: dict[str, float]
    supported: bool
    rests_on: str = "runs"

    @classmethod
    def of(
        cls,
        layout: Layout,
        point: Floats,
        values: Floats,
        errors: Floats,
        supported: bool,
        rests_on: str,
    ) -> DesignPoint:
        """From flat arrays. The normal ``point`` may end with coordinates of noise."""

        def by_site(flat: Floats) -> dict[str, Tensor]:
            return {site.name: site.cut(torch.from_numpy(flat)) for site in layout.sites}

        answer = cls(by_site(values))
        answer.std_error, answer.distance = by_site(errors), float(np.linalg.norm(point))
        shares = display.chopped(np.square(point / (answer.distance or 1.0)), TIE)
        answer.importance = {s.name: float(shares[s.coordinates].sum()) for s in layout.sites}
        answer.supported, answer.rests_on = supported, rests_on
        return answer

    def rows(self) -> list[dict[str, Any]]:
        """A row a site, the most important first."""
        return [
            {
                "name": name,
                "value": display.chopped(self[name], self.std_error[name] / 10),
                "std_error": self.std_error[name] if self.supported else display.UNKNOWN,
                "importance": self.importance[name],
            }
            for name in sorted(self, key=lambda name: -self.importance[name])
        ]

    def __repr__(self) -> str:
        return f"{self._title}\n{display.text_table(self.rows())}"

    def _repr_html_(self) -> str:
        rows = self.rows()
        return f"<p>{self._title}</p>" + display.table(list(rows[0]), [r.values() for r in rows])

    @property
    def _title(self) -> str:
        facts = f"distance={self.distance:.4g}, supported={self.supported}"
        return f"DesignPoint: {facts}, rests_on={self.rests_on}"

    def __missing__(self, name: str) -> Tensor:
        raise KeyError(f"No input is {name!r}. {choices(name, self)}")


class _Sample(NamedTuple):
    """Runs: their normal coordinates, their margins over the threshold, and their inputs."""

    points: Floats
    margins: Floats
    values: Floats

    def rows(self, chosen: NDArray[np.intp] | NDArray[np.bool_]) -> _Sample:
        return _Sample(*(column[chosen] for column in self))

    def nearest(self, centre: Floats, count: int) -> _Sample:
        return self.rows(np.argsort(np.square(self.points - centre).sum(1), kind="stable")[:count])


class _Solution(NamedTuple):
    point: Floats
    noise: float
    values: Floats
    settled: bool
    scatter: float
    runs: int
    residuals: Floats  # How far each run is off the surface, in standard deviations of an input.
    units: Floats  # How much each value changes over one standard deviation.
    curvature: Floats

    @property
    def distance(self) -> float:
        return float(np.hypot(np.linalg.norm(self.point), self.noise))


def find_design_point(failed: FailedRuns, record: StudyRecord, reliable: bool) -> DesignPoint:
    _check_coordinates(failed, record)
    layout = record.layout
    sample = _usable_runs(record.rounds, record.event, layout)
    size, dimension = sample.points.shape
    crossed = dimension <= MAX_CROSSED and size >= RUNS_A_TERM * _terms(dimension, True)
    if size < (least := LEAST_RUNS_A_TERM * _terms(dimension, crossed)):
        raise ValueError(f"A design point among these inputs needs {least} runs. Raise the budget.")
    fewest = max(RUNS_A_TERM * _terms(dimension, crossed), int(NEAR_SHARE * size))

    def search(start: Floats) -> _Solution:
        for _ in range(RECENTRINGS):
            found = _solve(sample.nearest(start, fewest), start, crossed)
            # More runs average more noise away. Take them until their misfit shows in the scatter.
            limit = MISFIT * found.scatter
            while found.runs < size:
                wider = _solve(sample.nearest(start, 2 * found.runs), start, crossed)
                if wider.scatter > limit:
                    break
                found = wider
            start = found.point
        return found

    points, weights = (
        failed.gather(lambda r: r.plan.points).cpu().numpy(),
        failed.weights.cpu().numpy(),
    )
    labels, peaks = regions.split(points, weights)
    largest = np.argsort(-np.bincount(labels, weights))[:MAX_REGIONS]
    solutions = {int(label): search(points[peaks[label]]) for label in largest}
    label = min(solutions, key=lambda k: (not solutions[k].settled, solutions[k].distance))
    best = solutions[label]

    near = sample.nearest(best.point, best.runs)
    folds = np.arange(len(near.points)) % FOLDS
    jackknife = [_solve(near.rows(folds != k), best.point, crossed).values for k in range(FOLDS)]
    closer = _solve(near.nearest(best.point, len(near.points) // 2), best.point, crossed)
    # The misfit falls more slowly than the runs do, so it is about twice what halving them shows.
    variance = (FOLDS - 1) * np.var(jackknife, 0) + np.square(2 * (closer.values - best.values))
    values = np.nan_to_num(failed.gather(lambda r: r.values).cpu().numpy())
    radii = np.linalg.norm(points, axis=1)
    swing = _swing(near.points, best, is_exact=_repeats_agree(sample))
    variance += np.square(swing * best.units)
    fits = best.settled and closer.settled and near.margins.min() <= 0 < near.margins.max()
    noisy = best.noise**2 > SMOOTH * best.distance**2
    if swing > MOST_SWING:
        fits = False
    elif noisy:
        # Noise need not be normal. The region's mean assumes nothing, and lies close to its mode.
        members = labels == label
        variance += np.square(np.average(values[members], 0, weights[members]) - best.values)
    elif radii.min() < (1 - SLACK) * best.distance:
        fits = False
    if not fits:  # As at a corner or a jump. The nearest failed run is then the better guess.
        rows = np.argsort(radii)[:MIN_FAILURES]
        best = best._replace(point=points[rows[0]], noise=0.0, values=values[rows[0]])
        variance = np.square(values[rows] - best.values).mean(0)
    point, errors = np.append(best.point, best.noise), np.hypot(variance**0.5, TIE * best.units)
    inside = np.clip(best.values, sample.values.min(0), sample.values.max(0))
    return DesignPoint.of(layout, point, inside, errors, reliable and bool(fits), "runs")


def in_normal_space(failed: FailedRuns, record: StudyRecord) -> bool:
    """Whether the runs' points are standard normal under the inputs' distributions."""
    ratios = failed.gather(lambda r: r.log_weights - r.plan.log_weights)
    natural = any(r.plan.space != "normal" for r in record.rounds)
    return not (natural or is_reweighted(record.settings) or failed.weights @ ratios.abs() > SLACK)


def _check_coordinates(failed: FailedRuns, record: StudyRecord) -> None:
    require_steady_sites(record, "A design point")
    layout = record.layout
    if not in_normal_space(failed, record):
        raise ValueError(
            "A design point lies in the inputs' standard normal space, and these runs do not: the "
            "method works in natural units or on categories, the result is reweighted, or an "
            "input has no exact map. `hot_spots()` gives the mean of each failure region."
        )
    if layout.dimension > MAX_INPUTS:
        raise ValueError(
            f"A design point is found among at most {MAX_INPUTS} input variables, and there are "
            f"{layout.dimension:,}. `hot_spots()` gives the mean of each failure region."
        )


def _usable_runs(rounds: Sequence[Round], event: Event, layout: Layout) -> _Sample:
    sample = _Sample(
        torch.cat([r.plan.points for r in rounds]).cpu().numpy(),
        torch.cat([event.severity(r) - event.level for r in rounds]).cpu().numpy(),
        torch.cat([r.values for r in rounds]).cpu().numpy(),
    )
    sample = sample.rows(np.isfinite(sample.margins) & np.isfinite(sample.values).all(1))
    for site in layout.sites:
        values = sample.values[:, site.values]
        if site.dimension != site.width or (len(values) and (values == values.round()).all()):
            raise ValueError(
                f"A design point needs a continuous value for each normal coordinate, and "
                f"{site.name!r} is discrete, a mixture or the like. See `hot_spots()`."
            )
    return sample


def _repeats_agree(sample: _Sample) -> bool:
    """Whether some runs were repeated, and gave their outputs again."""
    near = sample.rows(np.argsort(sample.points.sum(1), kind="stable"))
    repeated = (near.points[1:] == near.points[:-1]).all(1)
    gaps = abs(np.diff(near.margins))[repeated]
    graded = len(np.unique(near.margins)) > len(near.margins) / 2  # Counts may tie by chance.
    return bool(graded and len(gaps) and gaps.max() <= TIE * np.median(abs(near.margins)))


def _swing(points: Floats, fit: _Solution, *, is_exact: bool) -> float:
    """How far the surface's misfit could move the point, in standard deviations.

    Over the runs' width it turns the surface, and the point swings with the normal. Misfit along
    the normal alone, as of an output that grows exponentially, turns nothing.
    """
    along = np.vander((points - fit.point) @ fit.point / (fit.distance or 1.0), 5)
    residuals = fit.residuals - along @ np.linalg.lstsq(along, fit.residuals, rcond=None)[0]
    share = 1.0 if is_exact else _misfit_share(points, residuals, fit.curvature)
    lever = 1 + KINK_TURN * fit.distance / max(math.sqrt(points.var(0).mean()), SETTLED)
    return lever * math.sqrt(share * np.square(residuals).mean())


def _misfit_share(points: Floats, residuals: Floats, curvature: Floats) -> float:
    """The share of the scatter that is surely no noise: what neighbouring runs have in common.

    Among many inputs no runs are near. So neighbours are also taken along each input alone, and
    along each axis of the surface's curvature, since a kink shows in the fit as a bend.
    """
    stride = -(-len(points) // MOST_COMPARED)
    x, r = points[::stride] - points.mean(0), residuals[::stride]
    gaps = np.square(x).sum(1) - 2 * x @ x.T
    np.fill_diagonal(gaps, np.inf)
    lines = np.hstack([x, x @ np.linalg.eigh(curvature)[1]])
    ordered = r[lines.argsort(0, kind="stable")]
    products = [r * r[gaps.argmin(1)], *(ordered[1:] * ordered[:-1]).T]
    most = max(p.mean() - 3 * p.std() / math.sqrt(len(p)) for p in products)
    return float(np.clip(most / np.square(r).mean(), 0, 1)) if r.any() else 0.0


def _terms(dimension: int, crossed: bool) -> int:
    return 1 + dimension + (dimension * (dimension + 1) // 2 if crossed else dimension)


def _solve(near: _Sample, centre: Floats, crossed: bool) -> _Solution:
    """Fit the surface around ``centre``, and the inputs too, which then need no model."""
    dimension = len(centre)
    left, right = np.triu_indices(dimension) if crossed else np.diag_indices(dimension)

    def features(points: Floats) -> Floats:
        x = points - centre
        return np.concatenate([np.ones_like(x[..., :1]), x, x[..., left] * x[..., right]], -1)

    design = features(near.points)
    fit: Any = np.linalg.lstsq(design, np.column_stack([near.margins, near.values]), rcond=None)[0]
    surface, curvature = fit[:, 0], np.zeros((dimension, dimension))
    curvature[left, right] = surface[1 + dimension :]
    curvature = curvature + curvature.T
    freedom = max(len(design) - len(surface), 1)
    residuals = near.margins - design @ surface
    scatter = float(np.sqrt(np.square(residuals).sum() / freedom))
    residuals /= np.linalg.norm(surface[1 : 1 + dimension]) or 1.0
    units = np.linalg.norm(fit[1 : 1 + dimension, 1:], axis=0)
    shown = scatter, len(design), residuals, units, curvature
    point, noise, reach = centre, 0.0, float(np.linalg.norm(near.points - centre, axis=1).max())
    for _ in range(STEPS):
        slope = surface[1 : 1 + dimension] + curvature @ (point - centre)
        if not (steepness := slope @ slope + scatter**2) > 0:
            break
        length = (slope @ point - features(point) @ surface) / steepness
        move, noise = length * slope - point, length * scatter
        if np.linalg.norm(point + move - centre) > 4 * reach + 1:
            move *= reach / np.linalg.norm(move)  # The surface means nothing far from its runs.
        if np.linalg.norm(move) < SETTLED:
            inside = bool(np.linalg.norm(point - centre) <= reach)
            return _Solution(point, noise, features(point) @ fit[:, 1:], inside, *shown)
        # Full steps oscillate where the surface curves strongly away from the origin.
        damping = 1 / (1 + abs(length) * np.abs(curvature).sum(1).max())
        point = point + damping * move
    return _Solution(centre, noise, fit[0, 1:], False, *shown)
