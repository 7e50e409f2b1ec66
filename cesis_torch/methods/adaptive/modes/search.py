"""A failure that no component explains becomes one.

The search starts a trail from an ordinary point in each case, for each output. Wide runs then look
for failures outside the half-spaces that it knows, and each such failure starts another trail. Its
rounds have no weight, so nothing in it can cause bias.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor
from torch.special import ndtr, ndtri

from cesis_torch.estimation.records import Plan, Round
from cesis_torch.methods.adaptive import schedule
from cesis_torch.methods.adaptive.collapse import is_scarce
from cesis_torch.methods.adaptive.evidence import MOST_INPUTS, noise_level
from cesis_torch.methods.adaptive.modes import trails
from cesis_torch.methods.adaptive.modes.cases import Cases
from cesis_torch.methods.adaptive.modes.planes import NEAR, Planes, Sample, sample_of
from cesis_torch.methods.adaptive.modes.trails import ASIDE, ROOT_RUNS, Stage, Trail
from cesis_torch.methods.adaptive.proposal.exploration import WIDEST
from cesis_torch.methods.base import Context, largest_round, normal_points
from cesis_torch.methods.state import Slot
from cesis_torch.mixtures.half_spaces import HalfSpaceMixture

MOST_SHARE, ROUGH_SHARE = 0.7, 0.15  # Of the budget.
REFINING_SHARE = {True: 0.1, False: 0.35}
"""The same for further gradients of a mode, by whether a surrogate may take over."""
TRIAL_ROUNDS = 2  # Of sampling about the planes, which show whether they are good enough.
NEGLIGIBLE = 0.003  # Of the likeliest mode's probability.
FARTHEST = 12.0  # A mode past it has P below 1e-32.
LEAST_STEP, STEP_A_NOISE = 0.01, 20  # Of a difference: far above rounding, and above any noise.
SAME = 0.98  # The cosine of two gradients that lead to one design point.
COPIES = 4  # Of each new mode. Those that fail are copied in turn, so all like parts are reached.

# A sweep of wide runs.
SWEEP_SHARE, LEAST_SWEEP, MOST_SWEEP = 0.04, 24, 600  # Of the budget, and in runs.
SOUGHT, HITS = 0.1, 6  # So many fall in a mode with this share of the likeliest one's probability.
CROWDED = 0.3  # The most that may fall in the known modes, which would mask a new one.
SIZES = (0.7, 1.15)  # Their scales vary, so that the smallest failures point to the nearest modes.
MOST_SUSPECTS = 48
FRUITLESS_SHARE, LEAST_PATIENCE, MOST_PATIENCE = 0.04, 2, 16  # Gradients that may lead nowhere.


class Stored(NamedTuple):
    """The trails, of which the first ``asked`` have runs in the round. Wide runs follow theirs."""

    points: Tensor
    normals: Tensor
    figures: Tensor
    asked: Tensor
    fruitless: Tensor
    is_swept: Tensor


SEARCH = Slot("modes", Stored)


class Search:
    """The search as the finished rounds leave it.

    Attributes:
        can_learn: Whether a surrogate would have the runs to learn a rough boundary.
        may_give_way: Whether it would, and the planes have yet to prove good enough.
        is_swept: Whether wide runs have searched since a trail last led to a new mode.
        fruitless: The gradients that have been taken for failures since then.
        unseen: How many more modes as near as the likeliest the last round suggests, if it swept.
    """

    def __init__(self, context: Context, spread: float, *, gradients: bool) -> None:
        self.context, self.cases = context, Cases.of(context)
        self.widest, self.reach = WIDEST * spread, min(2 * WIDEST * spread, FARTHEST)
        self.step = min(max(STEP_A_NOISE * math.sqrt(noise_level(context)), LEAST_STEP), 1.0)
        self.slope_runs = slope_runs(context, gradients=gradients)
        is_ample = context.inputs.dimension <= MOST_INPUTS and (gradients or not is_scarce(context))
        self.can_learn = is_ample and self.cases.are_common
        self.may_give_way = (
            self.can_learn and sum(map(is_measuring, context.rounds)) <= TRIAL_ROUNDS
        )
        own = [n for n, r in enumerate(context.rounds) if is_search(r)]
        self.spent = sum(len(context.rounds[n]) for n in own)
        self.trails: list[Trail] = [] if own else self._starts()
        self.fruitless, self.is_swept, self.unseen = 0, False, 0.0
        if own:
            self._read(context.rounds[own[-1]])
            for later in context.rounds[own[-1] + 1 :]:
                if is_measuring(later):
                    self._suspect(self.sample([later], gradients=False))

    @property
    def planes(self) -> Planes:
        return self._planes_of(self.trails)

    @property
    def room(self) -> int:
        """The runs left to it. A rough boundary has no end of design points, so it gets fewer."""
        context = self.context
        settled = [t.is_settled for t in self.trails if t.distance < math.inf]
        is_rough = 2 * sum(settled) < len(settled)
        share = ROUGH_SHARE if is_rough and self.may_give_way else MOST_SHARE
        return min(int(share * context.budget) - self.spent, 3 * context.remaining // 4)

    @property
    def has_several_modes(self) -> bool:
        """Whether those that matter lie in more than one direction."""
        planes = self.planes
        normals = planes.normals[planes.log_chances > planes.likeliest + math.log(NEGLIGIBLE)]
        return bool((normals @ normals[:1].T < NEAR).any())

    @property
    def is_open(self) -> bool:
        """Whether there may well be modes left to find."""
        return bool(self._suspects()) or (self._patience() > 0 and not self.is_swept)

    @property
    def is_outnumbered(self) -> bool:
        """Whether the first mode is flat, and has many more like it than could be found.

        About a curved mode, wide runs also fail by their sheer size, and their count means nothing.
        """
        slopes = [t.slopes for t in self.trails if t.distance < math.inf]
        return slopes == [1] and self.unseen > 1 + self.room / self.slope_runs

    def plan(self) -> Plan | None:
        """The next round. None if nothing is left to look into, or no runs for it."""
        largest = max(largest_round(self.context.inputs.dimension), self.slope_runs)
        asked = self._choose(min(self.room, largest))
        count = sum(map(self._cost, asked))
        sweeps = self.is_open and not asked and not self._suspects()
        wide = self._sweep_runs() * sweeps
        wide += -(count + wide) % self.context.batch
        if not 0 < count + wide <= self.room:
            return None
        points = torch.cat([*map(self._requests, asked), self._wide_points(wide)])
        chosen = set(map(id, asked))
        ordered = asked + [t for t in self.trails if id(t) not in chosen]
        fruitless = self.fruitless + sum(t.stage == Stage.SUSPECT for t in asked)
        fruitless += sum(t.stage == Stage.SLOPE for t in asked) * bool(self.fruitless)
        counts = points.new_tensor([len(asked), fruitless, self.is_swept or sweeps])
        state = SEARCH.write(Stored(*trails.packed(ordered), *counts))
        return replace(Plan.for_teaching(points), state=state)

    def sample(self, rounds: Sequence[Round], *, gradients: bool = True) -> Sample:
        return sample_of(rounds, self.context.event, self.cases, gradients=gradients)

    def wide_scales(self) -> Tensor:
        """For each case, the scale at which a sweep would hit a mode that matters."""
        planes = self.planes
        count = float((planes.log_chances - planes.likeliest).exp().sum())
        rate = min(HITS / self._sweep_runs(), CROWDED / (1 + count))
        distances = self._distances(planes.likeliest + math.log(SOUGHT))
        return (distances / -special.ndtri(rate)).clamp(1, self.widest)

    def _starts(self) -> list[Trail]:
        """At the worst ordinary run. At the origin, like modes would all tie."""
        first = self.context.rounds[0]
        ordinary = first.plan.points.norm(dim=1).argsort()[: math.ceil(len(first) / 3)]
        worst = ordinary[self.context.event.severity(first)[ordinary].argmax()]
        point = self.cases.freed(first.plan.points[worst].clone())
        return [Trail(point, point, Stage.START, n, 0) for n in range(len(self.cases.bounds))]

    def _patience(self) -> int:
        affordable = FRUITLESS_SHARE * self.context.budget / (self.slope_runs + 2 * ROOT_RUNS)
        return max(int(min(max(affordable, LEAST_PATIENCE), MOST_PATIENCE)) - self.fruitless, 0)

    def _suspects(self) -> list[Trail]:
        return [t for t in self.trails if t.stage == Stage.SUSPECT][: self._patience()]

    def _choose(self, room: int) -> list[Trail]:
        """Rays under way come first, then gradients at their ends, and then new failures."""
        rays = [t for t in self.trails if t.stage in (Stage.START, Stage.COPY, Stage.ROOT)]
        share = REFINING_SHARE[self.may_give_way]
        spare = int(share * self.context.budget - self.spent) // self.slope_runs
        rough = sorted((t for t in self.trails if t.stage == Stage.SLOPE), key=lambda t: t.distance)
        # Trails from failures of one mode would repeat each other, so few go at once.
        together = max(1, len(self.planes.cases) // 4, LEAST_SWEEP // self.slope_runs)
        wanted = rays or rough[: max(spare, 0)] or self._suspects()[:together]
        return [t for t in wanted if (room := room - self._cost(t)) >= 0]

    def _cost(self, trail: Trail) -> int:
        return {Stage.COPY: 1, Stage.ROOT: ROOT_RUNS}.get(trail.stage, self.slope_runs)

    def _requests(self, trail: Trail) -> Tensor:
        points = trail.point[None]
        if trail.stage == Stage.ROOT:
            noise = self.cases.freed(normal_points(ASIDE, self.context))
            points = trails.root_points(trail, self.step, noise)
        elif self._cost(trail) > 1:
            points = trails.simplex(trail.point, self.step, self.context.generator)
        return self.cases.placed(points, self.cases.columns.new_full((len(points),), trail.case))

    def _sweep_runs(self) -> int:
        budget = schedule.OPEN_BUDGET if self.context.target_cov else self.context.budget
        return int(min(max(SWEEP_SHARE * budget, LEAST_SWEEP), MOST_SWEEP))

    def _wide_points(self, count: int) -> Tensor:
        """Those that no plane explains, as far as there are any."""
        generator, points = self.context.generator, normal_points(2 * count, self.context)
        cases = self.cases.columns.new_empty(len(points))
        cases.random_(len(self.cases.bounds), generator=generator)
        sizes = torch.empty_like(points[:, 0]).uniform_(*SIZES, generator=generator)
        points *= (sizes * self.wide_scales()[cases]).clamp(1, self.widest)[:, None]
        rows = self.planes.explain(points, cases).byte().argsort(stable=True)[:count]
        return self.cases.placed(points[rows], cases[rows])

    def _read(self, last: Round) -> None:
        """Move on each trail that had runs in the round, and queue the wide runs' failures."""
        stored, runs = SEARCH.of(last.plan.state), self.sample([last])
        assert stored is not None
        self.fruitless, self.is_swept = int(stored.fruitless), bool(stored.is_swept)
        self.trails = trails.unpacked(stored.points, stored.normals, stored.figures)
        # A case or a copy is given up where it could not matter. Other far modes explain failures.
        limits = self._distances(self.planes.likeliest + math.log(NEGLIGIBLE)).tolist()
        moved, start = [], 0
        for trail in self.trails[: int(stored.asked)]:
            reach = limits[trail.case] if len(limits) > 1 or not trail.slopes else self.reach
            own = runs.rows(slice(start, start := start + self._cost(trail)))
            moved += trails.moved_on(trail, own, self.step, reach)
        del self.trails[: int(stored.asked)]
        self._admit(moved)
        self._suspect(runs.rows(slice(start, None)))
        if not start and len((planes := self.planes).cases):
            rate = float((runs.margins > 0).any(1).sum()) / (len(last) + 1)
            scales = runs.points.square().mean(1).sqrt()
            each = float(ndtr(-planes.distances.min() / scales).mean())
            self.unseen = -math.log1p(-rate) / max(each, 1e-9)

    def _admit(self, moved: Sequence[Trail]) -> None:
        """Keep each trail that has not turned into another. A new mode revives the search."""
        likeliest = self._planes_of([*self.trails, *moved]).likeliest
        for trail in moved:
            alike = [t for t in self.trails if (t.case, t.output) == (trail.case, trail.output)]
            is_fresh = trail.stage == Stage.ROOT and not trail.moves
            if is_fresh and _closeness(trail.heading[None], alike, Stage.ROOT) > SAME:
                continue
            self.trails.append(trail)
            least = NEGLIGIBLE if trail.is_settled else SOUGHT
            matters = self._planes_of([trail]).likeliest >= likeliest + math.log(least) > -math.inf
            if matters and _closeness(trail.normal[None], alike, Stage.SLOPE) < NEAR:
                self.fruitless, self.is_swept = 0, False
                if trail.stage == Stage.DONE:
                    self.trails += self._copies(trail, [trail, *alike])

    def _copies(self, trail: Trail, alike: Sequence[Trail]) -> list[Trail]:
        """The mode moved on to other entries of a plate, where no trail is yet."""
        copies = trails.shifted(trail.normal, self.context.plates, self.context.generator)
        copies = copies[_closeness(copies, alike, Stage.COPY) < NEAR][:COPIES]
        radius = trail.distance + trails.BEYOND
        return [Trail(radius * c, c, Stage.COPY, trail.case, trail.output) for c in copies]

    def _suspect(self, runs: Sample) -> None:
        """Queue the failures that no plane explains: those far from all, and small, first."""
        queue, planes = [t for t in self.trails if t.stage == Stage.SUSPECT], self.planes
        worst, outputs = runs.margins.max(1)
        rows = ((worst > 0) & ~planes.explain(runs.points, runs.cases)).nonzero()[:, 0]
        for row in rows[runs.points[rows].norm(dim=1).argsort()[:MOST_SUSPECTS]].tolist():
            point = runs.points[row]
            queue.append(
                Trail(point, point, Stage.SUSPECT, int(runs.cases[row]), int(outputs[row]))
            )
        self.trails = [t for t in self.trails if t.stage != Stage.SUSPECT]
        if queue:
            points, cases = torch.stack([t.point for t in queue]), [t.case for t in queue]
            near = planes.explain(points, rows.new_tensor(cases), NEAR)
            order = (points.norm(dim=1) + near * points.norm(dim=1).max()).argsort()
            order = order[~planes.explain(points, rows.new_tensor(cases))[order]]
            self.trails += [queue[row] for row in order[:MOST_SUSPECTS].tolist()]

    def _planes_of(self, among: Sequence[Trail]) -> Planes:
        found = [t for t in among if t.distance < math.inf]
        none = self.context.rounds[0].plan.points[:0]
        normals = torch.stack([t.normal for t in found]) if found else none
        distances = none.new_tensor([t.distance for t in found])
        outputs = self.cases.columns.new_tensor([t.output for t in found])
        cases = outputs.new_tensor([t.case for t in found])
        return Planes(normals, distances, outputs, cases, self.cases.chances[cases].log())

    def _distances(self, log_chance: float) -> Tensor:
        """For each case, the distance of a half-space that has this probability."""
        given = (math.exp(log_chance) / self.cases.chances).clamp(max=0.5)
        return (-ndtri(given)).clamp(trails.NEAREST, self.reach)


def is_search(round_: Round) -> bool:
    return SEARCH.of(round_.plan.state) is not None


def is_measuring(round_: Round) -> bool:
    return isinstance(round_.plan.proposal, HalfSpaceMixture)


def slope_runs(context: Context, *, gradients: bool) -> int:
    """The cost of a gradient. Among several outputs, a run has that of only one."""
    return 1 if gradients and len(context.event.parts) == 1 else context.inputs.dimension + 1


def _closeness(directions: Tensor, others: Sequence[Trail], stage: Stage) -> Tensor:
    """Each direction's largest cosine with that of a trail which has come as far as ``stage``."""
    taken = [t.heading if t.stage == Stage.ROOT else t.normal for t in others if t.stage >= stage]
    return (directions @ torch.stack([0 * directions.sum(0), *taken]).T).amax(1)
