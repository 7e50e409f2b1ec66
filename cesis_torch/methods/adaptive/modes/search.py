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

from cesis_torch.estimation import estimator
from cesis_torch.estimation.records import Event, Plan, Round
from cesis_torch.methods.adaptive import schedule
from cesis_torch.methods.adaptive.collapse import is_scarce
from cesis_torch.methods.adaptive.evidence import MOST_INPUTS, noise_level
from cesis_torch.methods.adaptive.modes import trails
from cesis_torch.methods.adaptive.modes.cases import Cases
from cesis_torch.methods.adaptive.modes.findings import NEGLIGIBLE, Findings
from cesis_torch.methods.adaptive.modes.planes import NEAR, ON, Planes, Sample, sample_of
from cesis_torch.methods.adaptive.modes.trails import ASIDE, ROOT_RUNS, Stage, Trail
from cesis_torch.methods.adaptive.proposal.exploration import WIDEST
from cesis_torch.methods.base import Context, largest_round, normal_points
from cesis_torch.methods.state import Slot
from cesis_torch.mixtures.half_spaces import HalfSpaceMixture

MOST_SHARE, TRIAL_SHARE, ROUGH_SHARE = 0.7, 0.35, 0.15
"""Of the budget: in all; while a surrogate may yet take over; and if that is likely."""
REFINING_SHARE = 0.35  # Past this, a plane that is not yet settled is left to its refit.
TRIAL_ROUNDS = 2  # Of sampling about the planes, which show whether they are good enough.
POOR = 3.0  # A `run_variance`. A surrogate with ample runs has about a third of it.
MOST_RUNS, MOST_NUMBERS = 12_000, 2**25  # Of the rounds that are read again, and runs times inputs.
FARTHEST = 12.0  # A mode past it has P below 1e-32.
LEAST_STEP, STEP_A_NOISE = 0.01, 20  # Of a difference: far above rounding, and above any noise.
SAME = 0.98  # The cosine of two gradients that lead to one design point.
COPIES = 4  # Of each new mode. Those that fail are copied in turn, so all like parts are reached.

# A sweep of wide runs.
SWEEP_SHARE, LEAST_SWEEP, MOST_SWEEP = 0.04, 24, 600  # Of the budget, and in runs.
SPARE_SHARE, NEEDED, MOST_SPARE = 0.2, 600, 2000  # For more sweeps: of the runs past those needed.
SOUGHT, HITS = 0.1, 6  # So many fall in a mode with this share of the likeliest one's probability.
CROWDED = 0.3  # The most that may fall in the known modes, which would mask a new one.
SIZES = (0.7, 1.15)  # Their scales vary, so that the smallest failures point to the nearest modes.
WIDENING = 0.6  # Of those scales, in each later sweep. Only very wide runs hit a narrow corner.
MOST_SUSPECTS = 48
RUNS_A_CASE = 15  # At the crowded rate, they miss one mode in 25.
FRUITLESS_SHARE, LEAST_PATIENCE, MOST_PATIENCE = 0.06, 2, 12  # Suspects that may lead nowhere.


class Stored(NamedTuple):
    """The trails, of which the first ``asked`` have runs in the round. Wide runs follow theirs."""

    points: Tensor
    normals: Tensor
    figures: Tensor
    asked: Tensor
    fruitless: Tensor
    is_swept: Tensor
    swept: Tensor


SEARCH = Slot("modes", Stored)


class Search:
    """The search as the finished rounds leave it.

    Attributes:
        can_learn: Whether a surrogate would have the runs to learn a rough boundary.
        may_give_way: Whether it would, and the planes have yet to prove good enough.
        measured, recent: The rounds of sampling about the planes: all, and the last few.
        is_swept: Whether wide runs have searched since a trail last led to a new mode.
        swept: The runs of all sweeps.
        fruitless: The failures that have been followed since then.
    """

    def __init__(self, context: Context, spread: float, *, gradients: bool) -> None:
        self.context, self.cases, self.gradients = context, Cases.of(context), gradients
        self.widest, self.reach = WIDEST * spread, min(2 * WIDEST * spread, FARTHEST)
        self.step = min(max(STEP_A_NOISE * math.sqrt(noise_level(context)), LEAST_STEP), 1.0)
        self.slope_runs = slope_runs(context, gradients=gradients)
        is_ample = context.inputs.dimension <= MOST_INPUTS and (gradients or not is_scarce(context))
        self.can_learn = is_ample and self.cases.are_common
        self.measured = self.recent = [r for r in context.rounds if is_measuring(r)]
        most = min(MOST_NUMBERS // context.inputs.dimension, MOST_RUNS)
        while sum(map(len, self.recent[1:])) >= most:
            self.recent = self.recent[1:]
        is_tried = len(self.measured) >= TRIAL_ROUNDS
        have_proved = is_tried and run_variance(self.measured[-1], context.event) < POOR
        self.may_give_way = self.can_learn and not have_proved
        own = [r for r in context.rounds if is_search(r)]
        self.spent = sum(map(len, own))
        self.findings = self._findings_of([] if own else self._starts())
        self.fruitless, self.is_swept, self.swept = 0, False, 0
        if own:
            self._read(own[-1])
            for later in (r for r in self.recent if r.first_run > own[-1].first_run):
                self._suspect(self.sample([later], gradients=False))

    @property
    def trails(self) -> Sequence[Trail]:
        return self.findings.trails

    @property
    def planes(self) -> Planes:
        return self.findings.planes

    @property
    def room(self) -> int:
        """The runs left to it. A rough boundary has no end of design points, so it gets fewer."""
        context = self.context
        on_trial = ROUGH_SHARE if self.findings.is_rough else TRIAL_SHARE
        share = on_trial if self.may_give_way else MOST_SHARE
        return min(int(share * context.budget) - self.spent, 3 * context.remaining // 4)

    @property
    def is_open(self) -> bool:
        """Whether there may well be modes left to find."""
        found = self.planes.cases
        # One sweep shows whether cases have several modes. If so, each case needs its own hits.
        owed = RUNS_A_CASE * len(self.cases.bounds) * (len(found) > len(found.unique()))
        is_thorough = self.is_swept and self.swept >= owed
        return bool(self._suspects()) or (self._patience() > 0 and not is_thorough)

    @property
    def is_outnumbered(self) -> bool:
        """Whether the first two modes are flat, and have many more like them than could be found.

        The first sweep's rate of failure counts them. About one curved mode, wide runs also fail by
        their sheer size, so a second mode must bear that count out.
        """
        findings, rounds = self.findings, self.context.rounds
        are_flat = [t.slopes <= 1 and t.is_settled for t in findings.found]
        if are_flat != [True, True] or not findings.has_several_modes:
            return False
        sweeps = (r for r in rounds if (own := SEARCH.of(r.plan.state)) and not own.asked)
        if (sweep := next(sweeps, None)) is None:
            return False
        rate = float(self.context.event.failed(sweep).sum()) / (len(sweep) + 1)
        scales = sweep.plan.points.square().mean(1).sqrt()
        each = float(ndtr(-self.planes.distances.min() / scales).mean())
        return -math.log1p(-rate) / max(each, 1e-9) > 2 + self.room / self.slope_runs

    def plan(self) -> Plan | None:
        """The next round. None if nothing is left to look into, or no runs for it."""
        largest = max(largest_round(self.context.inputs.dimension), self.slope_runs)
        asked = self._choose(min(self.room, largest))
        count = sum(map(self._cost, asked))
        # Flat modes with no noise take few runs to measure, which leaves more to seek narrow ones.
        spare = min(SPARE_SHARE * (self.context.budget - NEEDED), MOST_SPARE)
        is_exact = self.findings.is_flat and self.step == LEAST_STEP
        may_spare = is_exact and self.swept < spare and self._patience() > 0
        sweeps = not (asked or self._suspects()) and (self.is_open or may_spare)
        wide = self._sweep_runs() * sweeps
        wide += -(count + wide) % self.context.batch
        if not 0 < count + wide <= self.room:
            return None
        points = torch.cat([*map(self._requests, asked), self._wide_points(wide)])
        chosen = set(map(id, asked))
        ordered = asked + [t for t in self.trails if id(t) not in chosen]
        fruitless = self.fruitless + sum(t.stage == Stage.SUSPECT for t in asked)
        counts = [len(asked), fruitless, self.is_swept or sweeps, self.swept + wide]
        state = SEARCH.write(Stored(*trails.packed(ordered), *points.new_tensor(counts)))
        wants = self.gradients and any(t.stage not in (Stage.COPY, Stage.ROOT) for t in asked)
        return replace(Plan.for_teaching(points), state=state, wants_gradients=wants)

    def sample(self, rounds: Sequence[Round], *, gradients: bool = True) -> Sample:
        return sample_of(rounds, self.context.event, self.cases, gradients=gradients)

    def wide_scales(self) -> Tensor:
        """For each case, the scale at which a sweep would hit a mode that matters."""
        planes = self.planes
        count = float((planes.log_chances - planes.likeliest).exp().sum()) / len(self.cases.bounds)
        rate = min(HITS * len(self.cases.bounds) / self._sweep_runs(), CROWDED / (1 + count))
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
        """How many more failures to follow, if none of them leads to a new mode."""
        affordable = FRUITLESS_SHARE * self.context.budget / (self.slope_runs + 2 * ROOT_RUNS)
        most = int(min(max(affordable, LEAST_PATIENCE), MOST_PATIENCE))
        in_all = most * len(self.cases.bounds) - self.fruitless
        return max(min(in_all, most - self.findings.far(Stage.FOLLOWED)), 0)

    def _suspects(self) -> list[Trail]:
        return [t for t in self.trails if t.stage == Stage.SUSPECT] if self._patience() else []

    def _choose(self, room: int) -> list[Trail]:
        """Rays under way come first, then gradients at their ends, and then new failures."""
        rays = [t for t in self.trails if t.stage in (Stage.START, Stage.COPY, Stage.ROOT)]
        spare = int(REFINING_SHARE * self.context.budget - self.spent) // self.slope_runs
        rough = sorted((t for t in self.trails if t.stage == Stage.SLOPE), key=lambda t: t.distance)
        # Trails from failures of one mode would repeat each other, so few go at once.
        together = max(1, len(self.planes.cases) // 4, LEAST_SWEEP // self.slope_runs)
        together = min(together, self._patience() * len(self.cases.bounds))
        # Past its share, a ray that has met nothing is retried only for a failure or a first mode.
        owed = [t for t in rough if t.is_suspect or t.case not in self.planes.cases]
        rough = rough[: max(spare, 0)] or [t for t in owed if t.distance == math.inf]
        wanted = rays or rough or self._suspects()[:together]
        return [t for t in wanted if (room := room - self._cost(t)) >= 0]

    def _cost(self, trail: Trail) -> int:
        return {Stage.COPY: 1, Stage.ROOT: ROOT_RUNS}.get(trail.stage, self.slope_runs)

    def _requests(self, trail: Trail) -> Tensor:
        points = trail.centre[None]
        if trail.stage == Stage.ROOT:
            noise = self.cases.freed(normal_points(ASIDE, self.context))
            points = trails.root_points(trail, self.step, noise)
        elif self._cost(trail) > 1:
            points = trails.simplex(trail.centre, self.step, self.context.generator)
        return self.cases.placed(points, self.cases.columns.new_full((len(points),), trail.case))

    def _sweep_runs(self) -> int:
        budget = schedule.OPEN_BUDGET if self.context.target_cov else self.context.budget
        runs = int(min(max(SWEEP_SHARE * budget, LEAST_SWEEP), MOST_SWEEP))
        return runs + len(self.cases.bounds) - 1

    def _wide_points(self, count: int) -> Tensor:
        """Those that no plane explains, as far as there are any."""
        generator, points = self.context.generator, normal_points(2 * count, self.context)
        cases = self.cases.columns.new_empty(len(points))
        cases.random_(len(self.cases.bounds), generator=generator)
        sizes = torch.empty_like(points[:, 0]).uniform_(*SIZES, generator=generator)
        sizes *= 1 + WIDENING * self.swept / self._sweep_runs()
        points *= (sizes * self.wide_scales()[cases]).clamp(1, self.widest)[:, None]
        rows = self.planes.explain(points, cases).byte().argsort(stable=True)[:count]
        return self.cases.placed(points[rows], cases[rows])

    def _read(self, last: Round) -> None:
        """Move on each trail that had runs in the round, and queue the wide runs' failures."""
        stored, runs = SEARCH.of(last.plan.state), self.sample([last])
        assert stored is not None
        self.fruitless, self.is_swept = int(stored.fruitless), bool(stored.is_swept)
        self.swept = int(stored.swept)
        known = trails.unpacked(stored.points, stored.normals, stored.figures)
        self.findings = self._findings_of(known)
        # A case or a copy is given up where it could not matter. Other far modes explain failures.
        limits = self._distances(self.planes.likeliest + math.log(NEGLIGIBLE)).tolist()
        nearest, moved, start = self._distances(self.planes.likeliest).tolist(), [], 0
        for trail in known[: int(stored.asked)]:
            goes_far = trail.is_suspect or len(limits) == 1 <= trail.slopes
            reach = self.reach if goes_far else limits[trail.case]
            own = runs.rows(slice(start, start := start + self._cost(trail)))
            moved += trails.moved_on(trail, own, self.step, reach)
            # A failure behind a remote tangent plane is on the flank of a curved mode, and no lead.
            if trail.stage == Stage.SUSPECT and moved[-1].foretold < nearest[trail.case]:
                moved.append(trail._replace(stage=Stage.FOLLOWED))
        self.findings = self._findings_of(self._admitted(known[int(stored.asked) :], moved))
        self._suspect(runs.rows(slice(start, None)))

    def _admitted(self, kept: list[Trail], moved: Sequence[Trail]) -> list[Trail]:
        """Keep each trail that has not turned into another. A new mode revives the search."""
        likeliest = self._findings_of([*kept, *moved]).planes.likeliest
        for trail in moved:
            alike = [t for t in kept if (t.case, t.output) == (trail.case, trail.output)]
            is_fresh = trail.stage == Stage.ROOT and not trail.moves
            if is_fresh and _closeness(trail.heading[None], alike, Stage.ROOT) > SAME:
                continue
            kept.append(trail)
            least = NEGLIGIBLE if trail.is_settled else SOUGHT
            own = self._findings_of([trail]).planes.likeliest
            matters = own >= likeliest + math.log(least) > -math.inf
            if matters and _closeness(trail.normal[None], alike, Stage.SLOPE) < NEAR:
                self.fruitless, self.is_swept = 0, False
                if trail.stage == Stage.DONE:
                    kept += self._copies(trail, [trail, *alike])
        return kept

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
            point, case, output = runs.points[row].clone(), int(runs.cases[row]), int(outputs[row])
            queue.append(Trail(point, point, Stage.SUSPECT, case, output, is_suspect=True))
        if queue:
            sizes = torch.stack([t.point for t in queue]).norm(dim=1)
            order = (sizes + self.findings.explain(queue, NEAR) * sizes.max()).argsort()
            order = order[~self.findings.explain(queue, ON)[order]]
            queue = [queue[row] for row in order[:MOST_SUSPECTS].tolist()]
            others = [t for t in self.trails if t.stage != Stage.SUSPECT]
            self.findings = self._findings_of(others + queue)

    def _findings_of(self, among: Sequence[Trail]) -> Findings:
        return Findings(among, self.cases, self.context.rounds[0].plan.points[0])

    def _distances(self, log_chance: float) -> Tensor:
        """For each case, the distance of a half-space that has this probability."""
        given = (math.exp(log_chance) / self.cases.chances).clamp(max=0.5)
        return (-ndtri(given)).clamp(trails.NEAREST, self.reach)


def is_search(round_: Round) -> bool:
    return SEARCH.of(round_.plan.state) is not None


def is_measuring(round_: Round) -> bool:
    return isinstance(round_.plan.proposal, HalfSpaceMixture)


def run_variance(round_: Round, event: Event) -> float:
    """The squared coefficient of variation of one of its runs."""
    return len(round_) * estimator.round_mean(round_, event.failed(round_)).cov ** 2


def slope_runs(context: Context, *, gradients: bool) -> int:
    """The cost of a gradient. Among several outputs, a run has that of only one."""
    return 1 if gradients and len(context.event.parts) == 1 else context.inputs.dimension + 1


def _closeness(directions: Tensor, others: Sequence[Trail], stage: Stage) -> Tensor:
    """Each direction's largest cosine with that of a trail which has come as far as ``stage``."""
    rays = [t.heading for t in others if stage <= t.stage <= Stage.ROOT]
    taken = rays + [t.normal for t in others if t.stage >= stage and t.distance < math.inf]
    return (directions @ torch.stack([0 * directions.sum(0), *taken]).T).amax(1)
