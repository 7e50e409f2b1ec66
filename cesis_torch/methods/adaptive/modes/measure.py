"""Importance sampling from nested half-spaces about each design point."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.special import entr, log_ndtr, ndtri

from cesis_torch.estimation import estimator
from cesis_torch.estimation.diagnostics import MIN_FAILURES
from cesis_torch.estimation.records import Event, Note, Plan, Round
from cesis_torch.methods.adaptive import schedule
from cesis_torch.methods.adaptive.modes.planes import Planes, are_flat, refitted, unseen_chance
from cesis_torch.methods.adaptive.modes.search import MOST_NUMBERS, Search
from cesis_torch.methods.adaptive.protocols import Candidates
from cesis_torch.methods.adaptive.sampling import REPLICATES, draw_runs
from cesis_torch.methods.base import largest_round
from cesis_torch.methods.missing_mass import allowance, allowing_for, heavy_tail, own_error
from cesis_torch.methods.pooling import pooling_weight
from cesis_torch.mixtures.half_spaces import HalfSpaceMixture

MULTIPLES = [1.1 * 3.0**power for power in range(-3, 6)]
"""The inner layers' chances, over the mode's. The one at 1.1 just holds a flat mode."""
BRIDGE = [0.85, 0.65, 0.4, -math.inf]
"""The outer ones' distances, over the last of those. However wrong a plane is, they span the way
from it to the prior, so that the boundary lies between two layers that both have runs."""
LAYERS = len(MULTIPLES) + len(BRIDGE)
FIRST_SHARES, WIDE_SHARE = (1, 1, 2, 8, 4, 3, 2, 1.5, 1, 1, 1, 1, 1), 2
FLAT_DECAY, DECAY = 0.2, 0.6
"""The least that a layer has of the share of the one inside it. Failures out there are heavy, and
too rare to have shown in the runs that the shares are fitted to."""
SWOLLEN = 0.5  # The same for a layer's slightly wider twin, which follows a boundary that bends in.
EVEN = 0.1  # Of the modes' first shares, in case a plane misjudges its mode's probability.
OUTPUTS_SHARE = 0.15  # Spread evenly over several outputs' modes, for their own estimates.
FLOOR = 0.1  # Of all shares, what stays as it was before the fit.
STEPS, FITTED_NUMBERS = 12, 2**21  # Of the fit: its iterations, and failures times components.
FIRST_RUNS, FIRST_SHARE = 128, 1 / 8  # The first round, which only trains the next: the lesser.
GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples fill the unit interval most evenly.
MOST_UNSEEN = 0.25  # Of the estimate. Less only raises the interval's top.
UNMEASURED = Note(
    "hidden-region",
    "A failure mode was found, but next to no run about it has failed, so the estimate may be too "
    "low. If it needs several conditions at once, return each as an output of its own.",
)


@dataclass(frozen=True)
class HalfSpaces:
    """A ``Proposal``, whose replicates are lattices under a random shift."""

    distribution: HalfSpaceMixture
    defensive_share: float = 0.0

    def draw(self, replicates: int, size: int, generator: torch.Generator) -> Candidates:
        steps = torch.arange(size, dtype=torch.float64, device=generator.device)[:, None]
        shifts = steps.new_empty(replicates, 1, 2).uniform_(generator=generator)
        uniforms = (shifts + steps * steps.new_tensor([1 / size, GOLDEN])).frac().flatten(0, 1)
        points = self.distribution.from_uniforms(uniforms, generator)
        log_weights = -self.distribution.log_ratio(points)
        return Candidates(points, log_weights, torch.zeros_like(log_weights))


def plan_measuring(search: Search) -> Plan:
    """A round whose planes and shares are fitted to the earlier ones."""
    context, planes, is_flat, unseen = search.context, search.planes, False, 0.0
    earlier, dimension = search.recent, context.inputs.dimension
    size = max(2 * sum(map(len, search.measured)), min(FIRST_RUNS, FIRST_SHARE * context.remaining))
    size = min(size, MOST_NUMBERS // dimension // 2, 2 * largest_round(dimension))
    size = REPLICATES * math.ceil(size / REPLICATES)
    runs = schedule.whole_batches(size, context.remaining, context.batch)

    if earlier:
        sample = search.sample(earlier)
        is_flat, unseen = are_flat(planes, sample), unseen_chance(planes, sample)
        planes = planes if is_flat else refitted(planes, sample)
    mixture = _mixture(search, planes, is_flat=is_flat)
    if earlier:
        failures = _failures(earlier, context.event, FITTED_NUMBERS // mixture.shares.numel())
        shares = _fitted_shares(mixture, *failures, is_flat=is_flat)
        own = OUTPUTS_SHARE * (len(context.event.parts) > 1)
        mixture.shares = torch.lerp(shares, shares.mean(0), own)

    # A larger round is better stratified, and has better shares.
    is_ready = bool(earlier) and len(failures[0]) >= MIN_FAILURES
    is_ready &= not (search.is_open and search.may_give_way)
    efficiency = is_ready * min(1.0, math.sqrt(2 * runs / context.remaining))
    draws = draw_runs(HalfSpaces(mixture), runs, context.generator)
    plan = draws.plan(pooling_weight(context, runs, efficiency))
    wants_gradients = search.gradients and (search.can_learn or not is_flat)
    estimate = estimator.failure_probability(context.rounds, context.event).value
    return allowing_for(
        replace(plan, proposal=mixture, wants_gradients=wants_gradients),
        allowance(unseen / estimate if estimate else 0.0, UNMEASURED, MOST_UNSEEN),
        own_error(context).when(not is_flat),
        heavy_tail(context, layered=True).when(not is_flat),
    )


def _mixture(search: Search, planes: Planes, *, is_flat: bool) -> HalfSpaceMixture:
    """Shares by the planes' own chances. A case with no mode gets one at the search's reach."""
    cases, like = search.cases, planes.distances
    empty = (planes.cases.bincount(minlength=len(cases.bounds)) == 0).nonzero()[:, 0]
    normals = torch.cat([planes.normals, planes.normals[:1].expand(len(empty), -1)])
    distances = torch.cat([like, like.new_full(empty.shape, search.reach)])
    likely = torch.cat([planes.log_chances.softmax(0), like.new_zeros(len(empty))])

    chances = log_ndtr(-distances).exp()[:, None] * like.new_tensor(MULTIPLES)
    starts = -ndtri(chances.clamp(max=1))
    outer = starts[:, -1:].clamp(min=1e-3) * like.new_tensor(BRIDGE)
    starts = torch.cat([starts, outer.minimum(starts[:, -1:])], 1)
    kinds = [(1.0, 1.0)] + [(1 + normals.shape[1] ** -0.5, SWOLLEN)] * (not is_flat)
    listed = [(scale, part * share) for scale, part in kinds for share in FIRST_SHARES]
    scales, layers = like.new_tensor([*listed, (float(search.wide_scales().max()), WIDE_SHARE)]).T
    starts = torch.cat([starts] * len(kinds) + [starts[:, -1:]], 1)
    shares = ((1 - EVEN) * likely + EVEN / len(likely))[:, None] * layers / layers.sum()
    bounds = cases.bounds[torch.cat([planes.cases, empty])]
    return HalfSpaceMixture(normals, starts, scales, shares, cases.columns, bounds)


def _fitted_shares(
    mixture: HalfSpaceMixture, points: Tensor, weights: Tensor, *, is_flat: bool
) -> Tensor:
    """The shares that minimise the second moment ``Σ w_i f(u_i) / q(u_i)``, over the failures.

    That is convex in them (He and Owen, 2014, "Optimal mixture weights in multiple importance
    sampling"). Here a share is a mode's times a layer's, and each kind is updated in turn.
    """
    ratios = mixture.condition_ratios(points)
    ratios *= mixture.scale_log_ratios(points).clamp(max=100).exp()[:, None]
    first_modes, first_layers = modes, layers = mixture.shares.sum(1), mixture.shares.sum(0)

    def updated(shares: Tensor, parts: Tensor) -> Tensor:
        gains = shares * ((weights / (parts @ shares).square()) @ parts).sqrt()
        return (gains / gains.sum()).clamp(min=1e-12)

    def floored(shares: Tensor, first: Tensor) -> Tensor:
        """With few failures for each share, more stays as it was."""
        count = math.exp(float(entr(first).sum()))
        return torch.lerp(
            shares / shares.sum(), first, max(FLOOR, count / (count + len(points) / 2))
        )

    for _ in range(STEPS * bool(len(points))):
        layers = updated(layers, modes @ ratios)
        modes = floored(updated(modes, ratios @ layers), first_modes)
    nested = layers[:-1].view(-1, LAYERS)
    for layer in range(1, LAYERS):
        nested[:, layer].clamp_(min=(FLAT_DECAY if is_flat else DECAY) * nested[:, layer - 1])
    nested[1:].clamp_(min=SWOLLEN * nested[0])
    return modes[:, None] * floored(layers, first_layers)


def _failures(rounds: Sequence[Round], event: Event, most: int) -> tuple[Tensor, Tensor]:
    """The failed runs and their weights, thinned evenly to about ``most``."""
    points = torch.cat([r.plan.points[event.failed(r)] for r in rounds])
    log_weights = torch.cat([r.run_log_weights[event.failed(r)] for r in rounds])
    stride = 1 + len(points) // max(most, FIRST_RUNS)
    return points[::stride], log_weights[::stride].softmax(0)
