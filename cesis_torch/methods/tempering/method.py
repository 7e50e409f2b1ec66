"""One round: move each mode's Gaussian, look for new modes, and draw."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from cesis_torch.estimation.event import Expectation
from cesis_torch.estimation.records import Plan
from cesis_torch.methods.adaptive import schedule
from cesis_torch.methods.base import Context, largest_round, normal_points
from cesis_torch.methods.pooling import pooling_weight
from cesis_torch.methods.tempering import proposal, search
from cesis_torch.methods.tempering.gaussians import Gaussian, LocalTarget, Observed
from cesis_torch.methods.tempering.regression import RUNS_A_TERM, term_count
from cesis_torch.methods.tempering.search import Mode
from cesis_torch.mixtures.subspace import SubspaceMixture

MOST_INPUTS = 200  # A regression has two terms for each, and a Gaussian their square.
SEARCHING = 0.5  # Of the budget. A mode that is found later has no time to settle.
LEARNING = 0.7  # Of the budget. Later rounds count even if some Gaussian is still moving.
MOST_MODES = 12
POSTERIOR_SHARE = 0.35  # Less than half, since its weights are more even than the failing part's.
PRIOR_SHARE = 0.02  # It bounds every weight.
AROUND_SHARE = 0.1  # Half on the way to each failure mode, for curves; half wide, for other modes.
WIDE_RUNS = 160  # Another mode as near as the first meets about 16 of them.


def suits(context: Context) -> bool:
    """Among categories or very many inputs, an expectation aims at the event ``Y > 0``."""
    if context.event.conditioned or search.recall(context) is not None:
        return True
    fits = not (context.rounds or context.wants_tilt) and context.inputs.dimension <= MOST_INPUTS
    return fits and isinstance(context.event, Expectation)


def plan_tempered(context: Context, spread: float) -> Plan:
    dimension = context.inputs.dimension
    if dimension > MOST_INPUTS:
        raise ValueError(
            f"Given data, the inputs may have {MOST_INPUTS} dimensions, and these have "
            f"{dimension:,}. Leave the sites of the prediction out of `inputs`, or fit the model "
            "and study posterior_predictive(model, ...)."
        )
    prior = Gaussian.standard(dimension, torch.empty(0, dtype=torch.float64, device=context.device))
    scan, rays = prior.scale_tril[:0], torch.empty(0, dtype=torch.long, device=context.device)
    tried = scan
    if (recalled := search.recall(context)) is None:
        modes = _first_modes(context, prior, spread)
    else:
        runs, tried = _observed(context), recalled[1].tried
        modes, arrived = _moved(context, recalled[0], runs, spread)
        if context.spent < SEARCHING * context.budget and len(modes) < MOST_MODES:
            found = _new_modes(context, modes, recalled[1], runs)
            tried = torch.cat([tried, *(m.gaussian.loc[None] for m in found if m.failing)])
            for mode in arrived[:1]:
                scan, rays = _scan(context, mode, modes, runs, spread)
            modes += found
    settled = all(mode.settled for mode in modes)
    counts = settled or context.spent > LEARNING * context.budget
    size = _round_size(context, modes, counts, len(scan))
    mixture = _mixture(context, modes, prior, spread, counts)
    thinning = _thinning(context, modes) if counts and context.rounds else []
    draws = proposal.draw(mixture, thinning, size, context.generator).with_unweighted(scan)
    efficiency = (1.0 if context.rounds[-1].plan.credit else 0.5) if counts else 0.0
    plan = draws.plan(pooling_weight(context, len(draws.points), efficiency))
    return replace(plan, proposal=mixture, state=search.remember(modes, rays, tried))


def _first_modes(context: Context, prior: Gaussian, spread: float) -> list[Mode]:
    if not context.event.conditioned:
        wide = prior._replace(scale_tril=spread * prior.scale_tril)
        return [Mode(prior, settled=True), Mode(wide, failing=True)]
    if context.known is None:
        return [Mode(prior)]
    # Wider than the draws, since a guide is mostly too narrow, and may be a point.
    start = context.known.plan.points
    covariance = 2 * start.T.cov(correction=0).reshape(prior.scale_tril.shape)
    return [Mode(prior.colour(start.mean(0), covariance + 1e-6 * prior.scale_tril))]


def _observed(context: Context) -> Observed:
    event, rounds = context.event, context.rounds
    severity = torch.cat([event.severity(r) for r in rounds])
    ratios = [
        r.plan.points.new_zeros(len(r)) if r.log_ratios is None else r.log_ratios for r in rounds
    ]
    return Observed(
        torch.cat([r.plan.points for r in rounds]), torch.cat(ratios), severity - event.level
    )


def _target(context: Context, mode: Mode, modes: Sequence[Mode], runs: Observed) -> LocalTarget:
    posterior = search.posterior_at(mode.gaussian.loc, modes) if mode.failing else mode.gaussian
    graded = isinstance(context.event, Expectation)
    return LocalTarget(mode.gaussian, posterior, runs, failing=mode.failing, graded=graded)


def _is_followed(context: Context, mode: Mode) -> bool:
    """Without data the posterior is the prior, which needs no runs."""
    return mode.failing or context.event.conditioned


def _moved(
    context: Context, modes: Sequence[Mode], runs: Observed, spread: float
) -> tuple[list[Mode], list[Mode]]:
    """The modes after a step each, and those that have just settled."""
    moved, arrived = [], []
    for mode in modes:
        if not _is_followed(context, mode):
            moved.append(mode)
            continue
        target = _target(context, mode, modes, runs)
        if target.is_blind:
            moved.append(replace(mode, gaussian=search.groping(mode, modes, runs, spread)))
            continue
        gaussian, settled = target.step(context.generator)
        moved.append(Mode(gaussian, mode.failing, settled or mode.settled))
        if settled and not mode.settled:
            arrived.append(moved[-1])
    moved = search.distinct(moved)
    arrived = [mode for mode in arrived if any(mode is kept for kept in moved)]
    moved += [Mode(mode.gaussian, failing=True) for mode in arrived if not mode.failing]
    return moved, sorted(arrived, key=lambda mode: mode.failing)


def _scan(
    context: Context, mode: Mode, modes: Sequence[Mode], runs: Observed, spread: float
) -> tuple[Tensor, Tensor]:
    """Runs with no weight that look for other modes than this one, and the rays they lie on."""
    most = context.budget // 12
    if not mode.failing:
        return search.rays_from(mode.gaussian, runs, most)
    wide = search.wide(mode.gaussian, search.posterior_at(mode.gaussian.loc, modes), spread)
    count = min(most, WIDE_RUNS) * (sum(m.failing and m.settled for m in modes) == 1)
    points = wide.loc + normal_points(count, context) @ wide.scale_tril.T
    return points, points.new_empty(0, dtype=torch.long)


def _new_modes(
    context: Context, modes: Sequence[Mode], kept: search.Memory, runs: Observed
) -> list[Mode]:
    rays = kept.rays
    scan = Observed(*(column[len(column) - len(rays) :] for column in runs))
    found = search.beyond_valleys(scan, rays, modes)
    if all(mode.settled for mode in modes):
        level = 0.0
        if isinstance(context.event, Expectation):  # An output that is far too small is no sign.
            centres = (mode.gaussian for mode in modes if mode.failing)
            level = (
                min(
                    float(
                        runs.margins[
                            g.whiten(runs.points).norm(dim=1).topk(9, largest=False).indices
                        ].median()
                    )
                    for g in centres
                )
                / 4
            )
        found += search.unexplained(runs, level, modes, kept.tried)
    return found


def _round_size(context: Context, modes: Sequence[Mode], counts: bool, scanning: int) -> int:
    """Enough for a regression at each Gaussian that moves; then growth."""
    dimension = context.inputs.dimension
    each = min(RUNS_A_TERM * term_count(dimension, min(dimension, 10)), context.budget / 25)
    each = max(each, min(context.budget / 40, 128), 2 * dimension + 8)
    size = each * min(max(sum(not mode.settled for mode in modes), 1), 3)
    if counts:
        size = min(max(size, context.spent / 2, 64), 2 * largest_round(dimension))
    return schedule.whole_batches(size, context.remaining - scanning, context.batch)


def _mixture(
    context: Context, modes: Sequence[Mode], prior: Gaussian, spread: float, counts: bool
) -> SubspaceMixture:
    """The Gaussians that still move get most of the runs, and later those that carry weight."""
    parts = [(PRIOR_SHARE, proposal.as_mixture([(1.0, prior)]))]
    for failing, share in _shares(context, modes):
        own = [mode for mode in modes if mode.failing == failing]
        origins = [search.posterior_at(mode.gaussian.loc, modes) for mode in own]
        mixtures = [proposal.with_tails(m.gaussian, o) for m, o in zip(own, origins, strict=True)]
        if counts:
            recent = _weighted(context, failing)
            parts.append(
                (share, proposal.polished(mixtures, own[0].gaussian, recent, context.generator))
            )
        else:
            parts += [(0.15 if m.settled else 1.0, x) for m, x in zip(own, mixtures, strict=True)]
        for mode, origin in zip(own, origins, strict=True) if failing else ():
            way = origin.whiten(mode.gaussian.loc[None])[0]
            bridge = origin.colour(way / 2, prior.scale_tril + way.outer(way) / 12)
            extra = [(1.0, bridge), (1.0, search.wide(mode.gaussian, origin, spread))]
            parts.append((AROUND_SHARE / len(own), proposal.as_mixture(extra)))
    return SubspaceMixture.blend(parts)


def _shares(context: Context, modes: Sequence[Mode]) -> list[tuple[bool, float]]:
    """For the posterior and for its failing part, as far as they are followed."""
    kinds = sorted({mode.failing for mode in modes if _is_followed(context, mode)})
    shares = (POSTERIOR_SHARE, 1 - POSTERIOR_SHARE) if len(kinds) == 2 else (1.0,)
    return list(zip(kinds, shares, strict=True))


def _weighted(context: Context, failing: bool) -> proposal.Weighted:
    rounds = context.rounds[-3:]
    log_weights = torch.cat(
        [r.log_weights + r.plan.points.new_tensor(len(r)).log() for r in rounds]
    )
    if failing:
        log_weights += torch.cat([context.event.payoff(r) for r in rounds]).double().log()
    counted = log_weights.isfinite()
    return proposal.Weighted(
        torch.cat([r.plan.points for r in rounds])[counted], log_weights[counted]
    )


def _thinning(context: Context, modes: Sequence[Mode]) -> list[tuple[float, list[LocalTarget]]]:
    runs = _observed(context)
    return [
        (share, [_target(context, m, modes, runs) for m in modes if m.failing == failing])
        for failing, share in _shares(context, modes)
    ]
