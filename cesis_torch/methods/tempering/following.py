"""From one round's modes to the next's: a step for each, and the search for more."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from cesis_torch.estimation.event import Expectation
from cesis_torch.estimation.records import Round
from cesis_torch.methods.base import Context, normal_points
from cesis_torch.methods.state import Slot, State
from cesis_torch.methods.tempering import search
from cesis_torch.methods.tempering.gaussians import Gaussian, clusters_of
from cesis_torch.methods.tempering.search import Mode
from cesis_torch.methods.tempering.target import LocalTarget, Observed

MOST_MODES = 12  # Each needs regressions of its own, and the runs for them.
SEARCHING = 0.4  # Of the budget. Later, only strong signs of another mode are followed.
LEARNING = 0.7  # Of the budget. Later, none is, and rounds count even if a Gaussian still moves.
WIDE_RUNS = 160  # Another failure mode as near as the first meets about 16 of them.
SCAN_SHARE = 12  # One search takes at most the budget over this.
STEP_DOWN = 3.0  # In nats. A likelihood that only takes such a step is learned as a constraint.


class Memory(NamedTuple):
    """The modes, and the state of the search.

    ``rays`` are those of the last round's final runs, and ``tried`` the failures from which a mode
    was sought. A search ``is_overdue`` if it was needed when the budget no longer allowed it.
    """

    locs: Tensor
    scale_trils: Tensor
    failing: Tensor
    settled: Tensor
    rays: Tensor
    tried: Tensor
    is_overdue: Tensor


MEMORY = Slot("tempering", Memory)


class Progress(NamedTuple):
    """The modes, and points to run with no weight in search of more.

    ``unfinished`` has True while a failure mode may be missing, and False for one of the posterior.
    """

    modes: list[Mode]
    scan: Tensor
    unfinished: set[bool]
    state: State


def advance(context: Context, spread: float) -> Progress:
    """Move each mode, add any that the runs reveal, and search about one that has just settled."""
    scan = tried = normal_points(0, context)
    rays = torch.empty(0, dtype=torch.long, device=context.device)
    neglected: list[Mode] = []
    is_overdue = False
    if not context.rounds or (memory := MEMORY.read(context)) is None:
        modes = _first_modes(context, Gaussian.standard(scan.shape[1], scan), spread)
    else:
        gaussians = map(Gaussian, memory.locs, memory.scale_trils)
        before = list(map(Mode, gaussians, memory.failing.tolist(), memory.settled.tolist()))
        runs, tried, spent = observed(context), memory.tried, context.spent / context.budget
        modes, arrived = _moved(context, before, runs, spread)
        found, is_pressing, sought = _new_modes(context, modes, memory, runs)
        has_room = spent < (LEARNING if is_pressing else SEARCHING) and len(modes) < MOST_MODES
        if has_room or not found:
            modes, tried = modes + found, sought
        elif is_pressing:
            neglected = found
        due = arrived or [mode for mode in modes if mode.failing and memory.is_overdue]
        if due and spent < LEARNING:
            scan, rays = _scan(context, due[0], modes, spread)
        is_overdue = bool(due) and spent >= LEARNING and _are_more_likely(modes)
    locs, scale_trils = map(torch.stack, zip(*(mode.gaussian for mode in modes), strict=True))
    failing, settled = torch.tensor([(m.failing, m.settled) for m in modes], device=locs.device).T
    memory = Memory(
        locs, scale_trils, failing, settled, rays, tried, failing.new_tensor(is_overdue)
    )
    unfinished = {mode.failing for mode in (*modes, *neglected) if not mode.settled}
    return Progress(
        modes, scan, unfinished | {True} if is_overdue else unfinished, MEMORY.write(memory)
    )


def is_graded(context: Context) -> bool:
    """Whether a failure counts by its size."""
    return isinstance(context.event, Expectation)


def observed(context: Context) -> Observed:
    """All runs so far. A likelihood with only two values, far apart, becomes a hard constraint."""

    def of(r: Round) -> Observed:
        likelihood = torch.zeros_like(r.log_weights) if r.log_ratios is None else r.log_ratios
        margins = context.event.severity(r) - context.event.level
        return Observed(r.plan.points, r.values, likelihood, margins, r.run_log_weights)

    runs = Observed(*map(torch.cat, zip(*map(of, context.rounds), strict=True)))
    heights = runs.log_likelihood
    if len(heights.unique()) > 2:
        return runs
    return runs._replace(
        log_likelihood=heights.where(heights > heights.max() - STEP_DOWN, -math.inf)
    )


def _first_modes(context: Context, prior: Gaussian, spread: float) -> list[Mode]:
    if not context.event.conditioned:
        wide = prior._replace(scale_tril=spread * prior.scale_tril)
        return [Mode(prior, settled=True), Mode(wide, failing=True)]
    if context.known is None:
        return [Mode(prior)]
    return _modes_of_draws(context.known.plan.points, prior)


def _modes_of_draws(draws: Tensor, prior: Gaussian, cuts: int = 2) -> list[Mode]:
    """A mode for each cluster of a fit's draws, however small."""
    weights = torch.ones_like(draws[:, 0]) / len(draws)
    if cuts and len(clusters := clusters_of(draws, weights, least=0.5 / len(draws))) > 1:
        return [mode for rows in clusters for mode in _modes_of_draws(draws[rows], prior, cuts - 1)]
    # Wider than the draws, since a guide is mostly too narrow, and may be a point.
    covariance = 1.5 * draws.T.cov(correction=0).reshape(prior.scale_tril.shape)
    return [Mode(prior.colour(draws.mean(0), covariance + 1e-6 * prior.scale_tril))]


def _moved(
    context: Context, modes: Sequence[Mode], runs: Observed, spread: float
) -> tuple[list[Mode], list[Mode]]:
    """The modes after a step each, and those that have just settled."""
    moved, arrived, graded = [], [], is_graded(context)
    for mode in modes:
        if not (mode.failing or context.event.conditioned):
            moved.append(mode)
            continue
        origin = search.posterior_at(mode.gaussian.loc, modes) if mode.failing else mode.gaussian
        target = LocalTarget(mode.gaussian, origin, runs, failing=mode.failing, graded=graded)
        known = (m.target for m in moved if m.failing and m.settled and m.target)
        if mode.failing and any(map(target.is_outweighed_by, known)):
            continue  # It set out from a mode of the posterior that never fails.
        if target.is_blind:
            moved.append(Mode(search.blind_step(mode, modes, runs, spread), mode.failing))
            continue
        rivals = [m.gaussian for m in modes if m.failing == mode.failing and m is not mode]
        # A curved ridge splits again and again, and each part would take its share of the runs.
        may_split = (
            not mode.settled and len(modes) < MOST_MODES and sum(not m.settled for m in modes) == 1
        )
        (gaussian, *others), settled = target.step(context.generator, rivals, may_split)
        # The failures must be sought in time, even from a posterior that is not yet well fitted.
        settled |= context.spent > SEARCHING * context.budget and mode is modes[0]
        moved.append(Mode(gaussian, mode.failing, settled or mode.settled, target))
        if settled and not mode.settled:
            arrived.append(moved[-1])
        moved += [Mode(other, mode.failing) for other in others]
    moved = search.distinct(moved)
    arrived = [mode for mode in moved if any(mode is other for other in arrived)]
    moved += [Mode(mode.gaussian, failing=True) for mode in arrived if not mode.failing]
    return moved, sorted(arrived, key=lambda mode: mode.failing)


def _are_more_likely(modes: Sequence[Mode]) -> bool:
    """Where the search has found other failure modes, it must go on until it finds none."""
    return sum(m.failing for m in modes) > sum(not m.failing for m in modes) + 1


def _scan(
    context: Context, mode: Mode, modes: Sequence[Mode], spread: float
) -> tuple[Tensor, Tensor]:
    """Runs with no weight that look for other modes than this one, and the rays they lie on."""
    most = context.budget // SCAN_SHARE
    if not mode.failing:
        return search.rays_from(mode.gaussian, observed(context), most)
    wide = search.wide(
        mode.gaussian, search.posterior_at(mode.gaussian.loc, modes), spread, is_graded(context)
    )
    settled = [m.settled for m in modes if m.failing]
    count = min(most, WIDE_RUNS) * (sum(settled) == 1 or (all(settled) and _are_more_likely(modes)))
    points = wide.loc + normal_points(count, context) @ wide.scale_tril.T
    return points, points.new_empty(0, dtype=torch.long)


def _new_modes(
    context: Context, modes: Sequence[Mode], memory: Memory, runs: Observed
) -> search.Finds:
    scan = runs.at(slice(len(runs.points) - len(memory.rays), None))
    if found := search.posterior_mode_at(search.second_peaks(scan, memory.rays), modes):
        return search.Finds(found, True, memory.tried)
    if not (known := [m.target for m in modes if m.failing and m.settled and m.target]):
        return search.Finds([], False, memory.tried)
    level = 0.0
    if is_graded(context):  # An output far below those that count is no sign.
        level = max(min(target.typical_margin for target in known) / 4, 0.0)
    failures = runs.at(search.plausible(runs, modes) & (runs.margins > level))
    return search.failure_modes(failures, modes, memory.tried, is_graded(context))
