"""The emulator's design point, and that of each draw of its error, by constrained minimisation."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from cesis_torch.answers.design_point import MAX_REGIONS, MOST_SWING, SLACK, DesignPoint
from cesis_torch.answers.surrogate.emulator import DRAWS
from cesis_torch.answers.surrogate.inputs import InputMap
from cesis_torch.answers.surrogate.population import Population

STEP = 0.01  # Of a central difference: well above the process's rounding, and far below its detail.
SAME_REGION = 0.7  # The cosine between two starts that would reach the same point.
STEPS, SETTLED = 40, 1e-6


def emulated_design_point(population: Population, inputs: InputMap) -> DesignPoint:
    left = population.points[population.failed[: len(population.points)]]
    nearest = float(left.norm(dim=1).min())
    found: list[Tensor] = []
    while len(left) and len(found) < MAX_REGIONS:
        start = left[left.norm(dim=1).argmin()]
        found.append(_nearest_failure(population, start, 0))
        left = left[left @ start < SAME_REGION * left.norm(dim=1) * start.norm()]
        left = left[left.norm(dim=1) < nearest + 1]  # A further region has a hundredth of the mass.
    best = min(found, key=lambda point: float(point.norm()))
    points = torch.stack([best, *(_nearest_failure(population, best, 1 + k) for k in range(DRAWS))])

    values = inputs.values(points)
    errors = (values[1:] - values[0]).square().mean(0).sqrt()
    swing = float((points[1:] - best).square().mean(0).max().sqrt())
    supported = swing <= MOST_SWING and (1 - SLACK) * float(best.norm()) <= nearest
    point, value, error = (part.numpy(force=True) for part in (best, values[0], errors))
    return DesignPoint.of(population.record.layout, point, value, error, supported, "surrogate")


def _nearest_failure(population: Population, start: Tensor, column: int) -> Tensor:
    """Every output of the cut set that fails worst at the start is a constraint."""
    emulator = population.emulator
    steps = STEP * torch.eye(len(start), dtype=start.dtype, device=start.device)
    stencil = torch.cat([0 * steps[:1], steps, -steps])

    @lru_cache(1)
    def around(*point: float) -> np.ndarray:
        margins = emulator.margins(start.new_tensor(point) + stencil)[:, column]
        return (margins + population.shifts[column]).numpy(force=True)

    first = start.numpy(force=True)
    members = list(max(emulator.event.cut_sets, key=lambda s: around(*first)[0, s].min()))
    constraint = {
        "type": "ineq",
        "fun": lambda u: around(*u)[0, members],
        "jac": lambda u: np.subtract(*np.split(around(*u)[1:, members], 2)).T / (2 * STEP),
    }
    found = optimize.minimize(
        lambda u: (u @ u / 2, u),
        first,
        jac=True,
        method="SLSQP",
        constraints=constraint,
        options={"maxiter": STEPS, "ftol": SETTLED},
    )
    # A search that ends among safe points has found nothing, and its distance must show that.
    is_failure = around(*found.x)[0, members].min() > -STEP
    return start.new_tensor(found.x) if is_failure else 2 * start
