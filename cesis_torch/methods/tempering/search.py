"""Where other modes of the posterior, or of its failing part, may lie."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from cesis_torch.methods.tempering.gaussians import Gaussian, match_moments, reach
from cesis_torch.methods.tempering.target import LocalTarget, Observed

FIRST_STEP, STEP_RATIO = 3.0, 1.6  # Along a ray, in standard deviations. A double well shows.
LONGEST_STEP = 0.35  # In the prior's standard deviations, on as many rays as there are runs for.
FARTHEST = 6.0  # The prior's standard deviations, in any input, at which a ray ends.
RAYS_TO_RUNS = 8  # Beside the axes, which miss modes that differ in several inputs.
SAME_WAY = 1 - 1e-9  # A cosine. In one dimension, and for independent inputs, rays coincide.
RISE = 1.0  # In nats, out of a valley. Less is rounding, or too shallow to part two modes.
TOWARDS = 0.4  # Of the way to a failure mode. A failure further along may be the mode's own.
BEYOND = 0.85  # The same for one that is about past the mode's tangent plane.
FEWEST_SURPRISES, SURPRISING_SHARE = 3, 0.1  # A mode as near as one of nine known ones gives that.
PLAUSIBLE = 3.5  # Times a Gaussian's reach, which its widest copy's draws seldom pass.
LEADS_A_MODE = 4  # Two rounds of them.
OUTSIZE = 100.0  # Times the output at the known modes.
NEW_MODES = 2  # In one round. Each takes runs, and most turn out to be known ones.


@dataclass(frozen=True)
class Mode:
    """A mode of the posterior or, if ``failing``, of its failing part."""

    gaussian: Gaussian
    failing: bool = False
    settled: bool = False
    target: LocalTarget | None = None  # What moved it in this round.


def posterior_at(point: Tensor, modes: Sequence[Mode]) -> Gaussian:
    """The nearest of the posterior's Gaussians."""
    return min((m.gaussian for m in modes if not m.failing), key=lambda g: g.distance(point))


def distinct(modes: Sequence[Mode]) -> list[Mode]:
    """Without those that have come to an earlier one of their kind. The settled come first."""
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: not mode.settled):
        near = 1.5 + math.sqrt(len(mode.gaussian.loc)) / 4
        alike = (m.gaussian for m in kept if m.failing == mode.failing)
        own = mode.gaussian
        if all(max(other.distance(own.loc), own.distance(other.loc)) > near for other in alike):
            kept.append(mode)
    return kept


def _too_high(mode: Gaussian, runs: Observed) -> Tensor:
    """Ways in which the posterior falls less than this Gaussian does.

    The first is the trend of that excess over all far runs. The others lead to single runs.
    """
    z, heights = mode.whiten(runs.points), runs.log_posterior
    far = (z.norm(dim=1) > reach(z.shape[1])) & heights.isfinite()
    z, falls = z[far], heights.max() - heights[far]
    if len(z) <= z.shape[1]:
        return z[:0]
    ranks = (z.square().sum(1) / 2 - falls).argsort().argsort().to(z)
    trend = (z - z.mean(0)).pinverse() @ ranks
    single = z[(falls / z.square().sum(1)).argsort()[:RAYS_TO_RUNS]]
    return torch.cat([trend[None], single]) @ mode.scale_tril.T


def rays_from(mode: Gaussian, runs: Observed, most: int) -> tuple[Tensor, Tensor]:
    """Points at growing distances from a mode, and the number of each one's ray.

    They lead where the runs are too high, and both ways along each principal axis and each input.
    """
    axes = torch.cat([torch.linalg.svd(mode.scale_tril).U.T, torch.ones_like(mode.loc).diag()])
    both_ways = torch.stack([axes, -axes], 1).flatten(0, 1)
    ways = torch.cat([_too_high(mode, runs), both_ways])
    ways = ways[~(normalize(ways) @ normalize(ways).T > SAME_WAY).tril(-1).any(1)]
    ways = ways / mode.whiten(mode.loc + ways).norm(dim=1, keepdim=True)
    room = (mode.loc.abs() + 1).clamp(min=FARTHEST) - mode.loc * ways.sign()
    ends = (room / ways.abs()).amin(1, keepdim=True)
    longest = LONGEST_STEP / ways.abs().amax(1, keepdim=True)

    def along(fine: int) -> tuple[Tensor, Tensor]:
        """The first ``fine`` rays never take a step longer than ``longest``."""
        limits = torch.cat([longest[:fine], longest[fine:] + math.inf])
        lengths = [torch.full_like(ends, FIRST_STEP)]
        while (lengths[-1] < ends).any():
            lengths.append((STEP_RATIO * lengths[-1]).minimum(lengths[-1] + limits))
        table = torch.cat(lengths, 1)
        inside = (table.roll(1, 1) < ends) & (ends > FIRST_STEP * STEP_RATIO)
        inside[:, 0] = ends[:, 0] > FIRST_STEP * STEP_RATIO  # A peak takes three points to show.
        points = mode.loc + ways[:, None] * table.minimum(ends)[..., None]
        return points[inside], inside.nonzero()[:, 0]

    fine = len(ways)
    while fine > 1 and len(along(fine)[0]) > most:
        fine //= 2
    points, rays = along(fine)
    return points[:most], rays[:most]


def wide(failing: Gaussian, posterior: Gaussian, spread: float, graded: bool) -> Gaussian:
    """The posterior, so wide that a tenth of it passes any plane as far as this failure mode.

    Where a failure counts by its size, one much further off may matter as much.
    """
    scale = min(
        math.inf if graded else max(posterior.distance(failing.loc) / 1.3, 1.5), 1.5 * spread
    )
    return posterior._replace(scale_tril=scale * posterior.scale_tril)


def beyond_valleys(scan: Observed, rays: Tensor) -> Tensor:
    """The points, highest first, where the posterior has a second peak along a ray."""
    heights = scan.log_posterior
    risen = (rays[1:] == rays[:-1]) & (heights[1:] > heights[:-1] + RISE)
    peaks = risen[:-1] & (rays[2:] == rays[1:-1]) & (heights[2:] < heights[1:-1])
    return scan.points[1:-1][peaks][heights[1:-1][peaks].argsort(descending=True)]


def climbing_from(points: Tensor, modes: Sequence[Mode]) -> list[Mode]:
    """A new mode of the posterior at the first point that lies towards no other known one."""
    first, *others = (mode.gaussian for mode in modes if not mode.failing)
    if others:
        points = points[elsewhere(points, [other.loc for other in others], [Mode(first)])]
    for point in points[:1]:
        # Narrow enough to stay on its own side of the valley.
        scales = (first.distance(point) / 10 * first.scale_tril.norm(dim=1)).clamp(max=0.3)
        return [Mode(Gaussian(point, scales.diag()))]
    return []


def elsewhere(
    points: Tensor, centres: Iterable[Tensor], modes: Sequence[Mode], part: float = TOWARDS
) -> Tensor:
    """Which points are less than a ``part`` of the way from the posterior to each centre."""
    flags = torch.ones_like(points[:, 0], dtype=torch.bool)
    for centre in centres:
        posterior = posterior_at(centre, modes)
        way = posterior.whiten(centre[None])[0]
        # Where failure is common there is no direction, and ordinary runs meet every mode.
        flags &= (posterior.whiten(points) @ way < part * way @ way) & (way.norm() > 1)
    return flags


def plausible(runs: Observed, modes: Sequence[Mode]) -> Tensor:
    """The runs that are no further from the posterior than wide draws go, or no lower.

    A failure where the data rule the inputs out, as in the first rounds, shows no failure mode.
    """
    farthest, heights = PLAUSIBLE * reach(runs.points.shape[1]), runs.log_posterior
    distances = [m.gaussian.whiten(runs.points).norm(dim=1) for m in modes if not m.failing]
    is_near = torch.stack(distances).amin(0) < farthest
    return runs.inside(failing=False) & (is_near | (heights > heights.max() - farthest**2 / 2))


class Finds(NamedTuple):
    """New modes, whether it would be unsafe to leave them alone, and where they were sought."""

    modes: list[Mode]
    are_pressing: bool
    tried: Tensor


def failure_modes(
    failures: Observed,
    modes: Sequence[Mode],
    tried: Tensor,
    graded: bool,
    generator: torch.Generator,
) -> Finds:
    """New modes at the likeliest failures that no known one explains.

    A failure that a mode's regression predicts, but that lies aside from it, is first followed on
    that regression. That costs no runs, and mostly leads back to the mode.
    """
    failures = failures.at(failures.log_posterior.argsort(descending=True))
    failing = [mode for mode in modes if mode.failing]
    distances = torch.stack([m.gaussian.whiten(failures.points).norm(dim=1) for m in failing])
    far = int((distances.amin(0) > reach(failures.points.shape[1])).sum())
    failures = failures.at(elsewhere(failures.points, tried, modes))
    points = failures.points
    aside = elsewhere(points, [mode.gaussian.loc for mode in failing], modes)
    targets = [m.target for m in failing if m.settled and m.target and m.target.knows_margin]
    surprising = torch.ones_like(aside)
    for mode in failing:
        part = BEYOND if mode.target in targets else TOWARDS
        surprising &= elsewhere(points, [mode.gaussian.loc], modes, part)
    predicted = torch.stack([~torch.ones_like(aside), *(t.predicts(failures) for t in targets)])
    if graded:  # An ordinary output has no direction, and only its size can give another mode away.
        largest = max(mode.target.typical_margin for mode in failing if mode.target)
        surprising |= failures.margins > OUTSIZE * largest
        far = 0
    surprising &= ~predicted.any(0)

    starts = _spread_out(points[surprising if surprising.any() else aside], modes)
    found = [Mode(posterior_at(start, modes)._replace(loc=start), True) for start in starts]
    if surprising.any():
        are_many = int(surprising.sum()) >= max(FEWEST_SURPRISES, SURPRISING_SHARE * far)
        # After many false leads, it is the regressions that do not reach so far.
        has_hope = len(tried) < LEADS_A_MODE * sum(mode.settled for mode in failing)
        return Finds(found, are_many and has_hope, torch.cat([tried, starts]))
    ends = []
    for start, mode in zip(starts, found, strict=True):
        row = int((points == start).all(1).byte().argmax())
        target = targets[int(predicted[1:, row].byte().argmax())]
        end, arrived = match_moments(mode.gaussian, target.log_density, math.inf, generator)
        ends.append(Mode(end if arrived else mode.gaussian, failing=True))
    found = [mode for mode in distinct([*modes, *ends]) if any(mode is end for end in ends)]
    return Finds(found, bool(found), torch.cat([tried, starts]))


def _spread_out(points: Tensor, modes: Sequence[Mode]) -> Tensor:
    """The first few that lie in different directions."""
    chosen = points[:0]
    while len(points) and len(chosen) < NEW_MODES:
        chosen = torch.cat([chosen, points[:1]])
        points = points[elsewhere(points, points[:1], modes)]
    return chosen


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
