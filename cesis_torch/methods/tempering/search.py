"""The modes that the Gaussians follow, and the search for more."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cesis_torch.methods.base import Context
from cesis_torch.methods.state import Slot, State
from cesis_torch.methods.tempering.gaussians import Gaussian, Observed, reach

FIRST_STEP, STEP_RATIO = 3.0, 1.6  # Along a ray, in standard deviations. A double well shows.
FARTHEST = 4.0  # The prior's standard deviations, in any input, at which a ray ends.
RAYS_TO_RUNS = 8  # Beside the axes, which miss modes that differ in several inputs.
RISE = 1.0  # In nats, out of a valley. Less is rounding, or too shallow to part two modes.
BEYOND = 0.4  # Of the way to a failure mode: a failure that is no further along belongs elsewhere.
NEW_MODES = 2  # In one round. Each takes runs, and most turn out to be known ones.


@dataclass(frozen=True)
class Mode:
    """A mode of the posterior or, if ``failing``, of its failing part."""

    gaussian: Gaussian
    failing: bool = False
    settled: bool = False


class Memory(NamedTuple):
    """The modes; the ray of each of the last round's final runs; and where searches began."""

    locs: Tensor
    scale_trils: Tensor
    failing: Tensor
    settled: Tensor
    rays: Tensor
    tried: Tensor


MEMORY = Slot("tempering", Memory)


def recall(context: Context) -> tuple[list[Mode], Memory] | None:
    if not context.rounds or (kept := MEMORY.read(context)) is None:
        return None
    gaussians = map(Gaussian, kept.locs, kept.scale_trils)
    return list(map(Mode, gaussians, kept.failing.tolist(), kept.settled.tolist())), kept


def remember(modes: Sequence[Mode], rays: Tensor, tried: Tensor) -> State:
    locs, scale_trils = map(torch.stack, zip(*(mode.gaussian for mode in modes), strict=True))
    flags = torch.tensor([(mode.failing, mode.settled) for mode in modes], device=locs.device)
    return MEMORY.write(Memory(locs, scale_trils, flags[:, 0], flags[:, 1], rays, tried))


def posterior_at(point: Tensor, modes: Sequence[Mode]) -> Gaussian:
    """The nearest of the posterior's Gaussians."""
    return min((m.gaussian for m in modes if not m.failing), key=lambda g: g.distance(point))


def distinct(modes: Sequence[Mode]) -> list[Mode]:
    """Without those that have come to an earlier one of their kind."""
    kept: list[Mode] = []
    for mode in modes:
        near = 1.5 + math.sqrt(len(mode.gaussian.loc)) / 4
        alike = (m.gaussian for m in kept if m.failing == mode.failing and m.settled)
        if all(gaussian.distance(mode.gaussian.loc) > near for gaussian in alike):
            kept.append(mode)
    return kept


def rays_from(mode: Gaussian, runs: Observed, most: int) -> tuple[Tensor, Tensor]:
    """Points at growing distances from a mode, and the number of each one's ray.

    The rays lead to the far runs that are highest for their distance, to the prior's centre, and
    both ways along each principal axis and each input.
    """
    distances, heights = mode.whiten(runs.points).norm(dim=1), runs.log_posterior
    falls = ((heights.max() - heights) / distances**2).where(
        distances > reach(len(mode.loc)), math.inf
    )
    best = falls.argsort()[: min(RAYS_TO_RUNS, int(falls.isfinite().sum()))]
    axes = torch.cat([torch.linalg.svd(mode.scale_tril).U.T, torch.ones_like(mode.loc).diag()])
    ways = torch.cat(
        [runs.points[best] - mode.loc, -mode.loc[None], torch.stack([axes, -axes], 1).flatten(0, 1)]
    )
    ways = ways / mode.whiten(mode.loc + ways).norm(dim=1, keepdim=True)
    lengths = FIRST_STEP * STEP_RATIO ** torch.arange(30).to(ways)
    points = mode.loc + ways[:, None] * lengths[:, None]
    inside = (points.abs() <= (mode.loc.abs() + 1).clamp(min=FARTHEST)).all(2)
    inside &= inside.sum(1, keepdim=True) > 1
    return points[inside][:most], inside.nonzero()[:most, 0]


def wide(failing: Gaussian, posterior: Gaussian, spread: float) -> Gaussian:
    """The posterior, so wide that a tenth of it lies as far as this failure mode, in any way."""
    scale = min(max(posterior.distance(failing.loc) / 1.3, 1.5), 1.5 * spread)
    return posterior._replace(scale_tril=scale * posterior.scale_tril)


def beyond_valleys(scan: Observed, rays: Tensor, modes: Sequence[Mode]) -> list[Mode]:
    """New modes where the posterior rises again along a ray: the hill-valley test."""
    heights = scan.log_posterior
    risen = (rays[1:] == rays[:-1]) & (heights[1:] > heights[:-1] + RISE)
    found: list[Mode] = []
    for point in scan.points[1:][risen][heights[1:][risen].argsort(descending=True)]:
        known = posterior_at(point, modes)
        distance = known.distance(point)
        others = (known.distance(known.loc + point - mode.gaussian.loc) for mode in found)
        if (
            len(found) < NEW_MODES
            and distance > FIRST_STEP
            and all(d > distance / 2 for d in others)
        ):
            # The other mode may be as far from the ray as the ray's points are apart.
            scales = (distance / 10 * known.scale_tril.norm(dim=1)).clamp(max=0.5)
            found.append(Mode(Gaussian(point, scales.maximum(known.scale_tril.diagonal()).diag())))
    return found


def unexplained(runs: Observed, level: float, modes: Sequence[Mode], tried: Tensor) -> list[Mode]:
    """New modes at the likeliest runs above ``level`` that lie towards no known or tried one."""
    failed = (runs.margins > level) & (runs.log_likelihood > -math.inf)
    points = runs.points[failed][runs.log_posterior[failed].argsort(descending=True)]
    found: list[Mode] = []
    waiting = [*tried, *(mode.gaussian.loc for mode in modes if mode.failing)]
    while waiting:
        centre = waiting.pop()
        posterior = posterior_at(centre, modes)
        way = posterior.whiten(centre[None])[0]
        # Where failure is common there is no direction, and ordinary runs meet every mode.
        points = points[(posterior.whiten(points) @ way < BEYOND * way @ way) & (way.norm() > 1)]
        if not waiting and len(points) and len(found) < NEW_MODES:
            waiting.append(points[0])
            found.append(Mode(posterior_at(points[0], modes)._replace(loc=points[0]), failing=True))
    return found


def groping(mode: Mode, modes: Sequence[Mode], runs: Observed, spread: float) -> Gaussian:
    """With no slope to follow: go to the nearest run inside the target, or else grow wider."""
    gaussian, inside = mode.gaussian, runs.log_likelihood > -math.inf
    origin = Gaussian.standard(len(gaussian.loc), gaussian.loc)
    if mode.failing:
        origin, inside = posterior_at(gaussian.loc, modes), inside & (runs.margins > 0)
    width = float((gaussian.scale_tril.diagonal() / origin.scale_tril.diagonal()).max())
    if not inside.any():
        growth = max(min(1.5, 1.5 * spread / width), 1.0)
        return gaussian._replace(scale_tril=growth * gaussian.scale_tril)
    nearest = runs.points[inside][gaussian.whiten(runs.points[inside]).norm(dim=1).argmin()]
    return Gaussian(nearest, min(1 / width, 0.7) * gaussian.scale_tril)
