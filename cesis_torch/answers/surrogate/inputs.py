"""The inputs' values as functions of their normal coordinates, learnt from the runs.

A file holds no model, and a loaded result answers as a fresh one does. So the model is not asked.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from cesis_torch.methods.adaptive.surrogate.gaussian_process import Margins, Process, fit_kernel
from cesis_torch.methods.adaptive.surrogate.kriging import KERNEL_RUNS, margin_scales
from cesis_torch.methods.adaptive.surrogate.units import Units, own_map
from cesis_torch.storage.record import StudyRecord

Column = Callable[[Tensor], Tensor]

TOLERANCE = 0.01  # Of an input's spread, within which a map must give back the median run.
REACH, HALVINGS = 9.0, 36  # Standard deviations to search either way, to far below that tolerance.


class InputMap:
    """Each value rises or falls with its own coordinate, and may depend on the earlier ones."""

    def __init__(self, columns: list[Column]) -> None:
        self._columns = columns

    def values(self, points: Tensor) -> Tensor:
        return torch.stack([column(points) for column in self._columns], 1)

    def points(self, values: Tensor) -> Tensor:
        """The inverse, by bisection."""
        points = torch.zeros_like(values)
        for place, column in enumerate(self._columns):
            step = points.new_zeros(points.shape[1]).index_fill_(
                0, points.new_tensor(place).long(), 1
            )
            direction = (column(points + step) - column(points - step)).sign()
            for halving in range(1, HALVINGS):
                short = (values[:, place] - column(points)).sign() * direction
                points[:, place] += short * REACH / 2**halving
        return points


def learn_inputs(record: StudyRecord) -> InputMap | None:
    """None if some input is discrete, has several coordinates, or depends on noise."""
    points = torch.cat([r.plan.points for r in record.rounds])
    values = torch.cat([r.values for r in record.rounds])
    if points.shape != values.shape:
        return None
    reached = values.isfinite().all(1)
    points, values, columns = points[reached], values[reached], []
    for place, wanted in enumerate(values.T):
        if 2 * len(wanted.unique()) < len(wanted):
            return None
        column = _by_spline(points, wanted, place) or _by_process(points, wanted, place)
        if column is None:
            return None
        columns.append(column)
    return InputMap(columns)


def _by_spline(points: Tensor, values: Tensor, place: int) -> Column | None:
    spline = own_map(points[:, place].numpy(force=True), values.numpy(force=True))
    if spline is None:
        return None
    return lambda at: at.new_tensor(spline(at[:, place].numpy(force=True)))


def _by_process(points: Tensor, values: Tensor, place: int) -> Column | None:
    stride = -(-len(values) // KERNEL_RUNS)
    points, values = points[::stride, : place + 1], values[::stride]
    # A positive input is taken as its logarithm, which keeps it positive.
    *_, scale = margin_scales(values, float(values.median())).values()
    runs = Margins(points, scale.margins)
    process = Process(fit_kernel(runs, Units(), "exact")[0], runs)
    if process.residuals_by_point()[0].abs().median() > TOLERANCE:
        return None
    return lambda at: scale.severity(process.kernel.unwarped(process.mean(at[:, : place + 1])))
