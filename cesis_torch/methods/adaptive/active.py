"""Active learning, for a simulator with few inputs and little noise.

Most runs form the experimental design of a Gaussian process of the limit state, and have no weight.
The rest are drawn from strata that the process marks out, and they alone give the estimate.
A *stage* is such a design with its measuring round. ``s`` is the process's chance of failure.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import logsigmoid

from cesis_torch.estimation.records import Note, Plan
from cesis_torch.methods.adaptive import acquisition, schedule, strata
from cesis_torch.methods.adaptive.evidence import MANY_INPUTS, TrainingSet, training_set
from cesis_torch.methods.adaptive.proposal import region
from cesis_torch.methods.adaptive.proposal.region import Region
from cesis_torch.methods.adaptive.surrogate import glitches
from cesis_torch.methods.adaptive.surrogate.replication import REPLICATED_RUNS
from cesis_torch.methods.adaptive.system.kriging import Learner, fit_learner, learnt_events
from cesis_torch.methods.base import Context
from cesis_torch.methods.missing_mass import MissingMass, allowing_for, own_error
from cesis_torch.methods.pooling import pooling_weight
from cesis_torch.methods.state import Slot, State

LEARNING_SHARE = 0.7  # Of a stage's runs. The error falls faster by learning than by sampling.
MOST_LEARNING = 220  # Runs in a stage, about what the process can hold.
LEAST_ROUND = 4  # Smaller rounds gain little for their round trips.
GROWTH = 0.1  # A round's size, as a share of the runs so far. Past the first stage it rises.
LEAST_UNCERTAIN = 0.002  # A `Region.uncertain_share` that leaves less error than integration does.
FIRST_STAGE = 100  # Runs, for a study that may stop early. Each later stage doubles them.
FEWEST_MEASURED = 24  # Runs that end a stage early.
FEWEST_STRATA = 8  # For enough failures to bear the process out.
RUNS_A_REPEAT = 200  # Of the budget, for each outlier that is run again to see if it was noise.
MOST_DIPS = 2  # Checked besides as many as those. At a kink or a jump, every round has one.
MOST_UNCERTAIN = 0.5  # A `Region.uncertain_share` at which the regression does as well.
MOST_INPUTS = 30  # About where it is no better than design points, and takes ten times as long.
MOST_INPUTS_WITH_FEW_RUNS = 64  # A gradient is then dear. The process holds too few runs for more.
RUNS_AN_INPUT = 3  # Past `MANY_INPUTS`. With fewer, it cannot learn even a plane and then measure.
MOST_BUDGET = 20_000  # Past it, the regression's error is as small as that of integration.
THIN = 1 / 6  # The share of measured runs that fail. With more, a regression resolves the set.
MOST_AIMS, AIM_TOLERANCE = 3, 0.05  # Fits in a round, and about how well candidates give P.
POOL = 1600  # Candidates, times the root of the runs and up to four inputs.
POOL_WORK = 2.5e7  # Candidates times the process's runs: about half a second.

# Noise, as the scatter of repeated runs. Slight noise is only the process's nugget. Under moderate
# noise a small study can state a small error, so it too must explore before it is believed.
SLIGHT_NOISE, MODERATE_NOISE = 0.003, 0.7
NOISY_SHARE, NOISY_TRAINING = 0.28, 28  # The least training runs there: the lesser.

# Shares of the measured runs.
NEYMAN_RUNS = 0.3  # Neyman's allocation, by the process's own uncertainty.
DEPTH_RUNS = 0.36  # Evenly over the log of the mass from the boundary, in case it is too sure.
FAILURE_RUNS = 0.28  # In proportion to P, for the questions that are asked of failed runs.
WIDE_RUNS = 0.06  # Where the prior and its wider copies lie.
FAINT = 0.003  # A chance below which that share fades: the round would not see such a failure.
SAFE_DECAY = 0.3  # The power by which that even spread fades beyond P on the safe side.

# The coefficient of variation that the process predicts (`Plan.doubt`), past which it cannot tell
# what was missed. Among many inputs, it and a surprising run are the only signs of a second mode.
MOST_COV, MOST_COV_UNCOVERED, COVERED_INPUTS = 0.3, 0.08, 4
SELF_CHECKING = 1000  # Runs, from which the wide ones that are measured would find that mode.
UNLEARNT = Note(
    "unlearnt-boundary",
    "The runs were too few to learn the boundary of the failure region, so much of the probability "
    "may lie where none was made. Go on with a larger budget.",
)
UNLEARNT_WITH_KNOWN = Note(
    UNLEARNT.code,
    "The study could not learn the boundary of the failure region, so much of the probability may "
    "lie where no run was made. Known runs from another model, or with a wrong cell, can cause "
    "this: try without them.",
)


class Stage(NamedTuple):
    """The runs spent when the last stage ended, and those that have explored."""

    measured: Tensor
    explored: Tensor


class Forecast(NamedTuple):
    """The level aimed at, and the process's own probability of it, which no run has checked."""

    level: Tensor
    probability: Tensor


STAGE, FORECAST = Slot("stage", Stage), Slot("forecast", Forecast)


def suits(context: Context) -> bool:
    """Whether a Gaussian process can learn this output. Once it cannot, it is not tried again."""
    most = MOST_INPUTS_WITH_FEW_RUNS if context.budget <= schedule.SMALL_BUDGET else MOST_INPUTS
    most_inputs = max(MANY_INPUTS, min(context.budget / RUNS_AN_INPUT, most))
    if not context.rounds or context.inputs.dimension > most_inputs:
        return False
    if context.rounds[0].log_ratios is not None:
        return False
    if (2 * context.spent if context.target_cov else context.budget) > MOST_BUDGET:
        return False
    if STAGE.read(context) is None and len(context.rounds) > 1:
        return False
    if training_set(context).severity.min() > context.event.level:
        return False
    each = (training_set(context, event) for event in learnt_events(context.event))
    noise = MODERATE_NOISE if schedule.is_small(context) else SLIGHT_NOISE
    return all(runs.graded and runs.repeats > 0 and runs.scatter <= noise for runs in each)


def plan_actively(context: Context, spread: float, *, swept: bool = False) -> Plan | None:
    """One round. None if the process cannot learn the limit state.

    A stage first adds runs to the experimental design, until the region is ``settled`` and no
    exploring runs are ``due``, or its room ends. It then measures ``P`` in one stratified round.
    """
    context, model, found, state = _learn(context, spread, swept=swept)
    training = training_set(context)
    stage = STAGE.read(context)
    measured, explored = (0, 0) if stage is None else (int(stage.measured), int(stage.explored))
    end = _stage_end(context, measured)
    far_due, due = (
        n - explored for n in acquisition.least_exploration(context.inputs.dimension, end)
    )
    settled = found.uncertain_share < max(LEAST_UNCERTAIN, (context.target_cov or 0) / 2)
    room = (_learning_end(context, measured, end) - context.spent) // context.batch * context.batch
    learns = room >= max(context.batch, 2) and not (settled and due <= 0)
    noisy = scatter(context) > SLIGHT_NOISE
    uncertain, missing = found.uncertain_share > MOST_UNCERTAIN, MissingMass()
    if uncertain and measured and not learns and (before := _before_thin_set(context)):
        missing = own_error(context)  # The earlier process goes on, and is too sure of itself.
        _, model, found, state = _learn(before, spread, swept=swept)
        uncertain = found.uncertain_share > MOST_UNCERTAIN
    if uncertain and _is_training_futile(context, noisy=noisy, learns=learns):
        return None

    if learns:
        size = due if settled else _learning_size(context.spent)
        runs = schedule.whole_batches(max(size, LEAST_ROUND), room, context.batch)
        one_in = 2 if noisy and due > 0 else 4
        exploring = min(runs, due) if settled else math.ceil(runs / one_in)
        far = min(max(far_due, exploring // 3), exploring)
        again = _outlier_replicates(model, training, end // RUNS_A_REPEAT)[: runs - exploring]
        counts = runs - exploring - len(again), far, exploring - far
        points = acquisition.choose(context, model, found, counts, spread)
        plan, explored = Plan.for_teaching(torch.cat([points, again])), explored + exploring
    else:
        size = end - context.spent
        size = min(size, FEWEST_MEASURED) if context.target_cov and not measured else size
        runs = schedule.whole_batches(size, context.remaining, context.batch)
        verifies = not swept and runs >= 2 * FEWEST_STRATA and schedule.is_small(context)
        plan = measure(context, model.log_odds, model.cost, found, runs, deep=verifies)
        plan = allowing_for(plan, missing, _unlearnt(context, model, plan))
        measured = context.spent + runs
        if context.probability is not None:
            plan = replace(plan, level=context.event.level)
    stage = Stage(*plan.points.new_tensor([measured, explored]))
    state = {**STAGE.write(stage), **state}
    return replace(plan, proposal=found.proposal.distribution, state=state)


def _learn(
    context: Context, spread: float, *, swept: bool
) -> tuple[Context, Learner, Region, State]:
    """Fit the process and find its region. Under a ``probability``, move the level to have it.

    A small move is left for the next round's fit.
    """
    aim, last = context.probability, FORECAST.read(context)
    level = context.event.level if aim is None or last is None else float(last.level)
    for _ in range(MOST_AIMS):
        if aim is not None:
            event = replace(context.event, threshold=context.event.sign * level)
            context = replace(context, event=event)
        model, state = fit_learner(context, swept=swept)
        found = region.find(context, model.log_odds, training_set(context), spread, swept=swept)
        if aim is None or len(model.members) > 1:
            break
        severity, order = model.members[0].severity(found.points).sort(descending=True)
        passed = found.log_weights[order].exp().cumsum(0) / (aim * len(order))
        reached = float(passed[(severity > level).sum().clamp(min=1) - 1])
        level = float(severity[(passed < 1).sum().clamp(max=len(order) - 1)])
        if abs(reached - 1) < AIM_TOLERANCE:
            break
    forecast = Forecast(*found.points.new_tensor([level, aim or special.ndtr(-found.beta)]))
    return (
        context,
        model,
        found,
        {**state, **found.state, **FORECAST.write(None if swept else forecast)},
    )


def _before_thin_set(context: Context) -> Context | None:
    """The study before its last measured round, if that showed the failure set to be thin.

    Runs that crowd so sharp a ridge confuse a process, and a regression cannot resolve it either.
    """
    last = max(n for n, r in enumerate(context.rounds) if r.plan.credit)
    is_thin = context.event.failed(context.rounds[last]).double().mean() < THIN
    return context.keeping(context.rounds[:last]) if is_thin else None


def scatter(context: Context) -> float:
    """That of repeated runs, for the noisiest output."""
    return max(training_set(context, event).scatter for event in learnt_events(context.event))


def _is_training_futile(context: Context, *, noisy: bool, learns: bool) -> bool:
    """Whether more training is unlikely to help, since no training removes noise."""
    if not noisy:
        return context.spent > MOST_LEARNING
    trained = context.spent - len(context.rounds[0]) + len(context.known or ())
    return not learns or trained >= min(NOISY_SHARE * context.budget, NOISY_TRAINING)


def _outlier_replicates(model: Learner, training: TrainingSet, extra: int) -> Tensor:
    """Replicates that check outliers: one of a run far too severe, one beside a run too safe."""
    may_repeat = training.repeats <= REPLICATED_RUNS + extra
    may_pair = len(glitches.pairs(training.points)[0]) < MOST_DIPS + extra
    outliers = torch.cat([member.outlier() for member in model.members])[:may_repeat]
    dips = torch.cat([member.dip() for member in model.members])[:may_pair]
    return torch.cat([outliers, glitches.near_replicates(dips)])


def _stage_end(context: Context, measured: int) -> int:
    """A large budget has two stages, so that the runs of the first train the second."""
    if context.target_cov:
        end = max(FIRST_STAGE, 2 * measured, 4 * context.batch)
    else:
        end = context.budget // 4 if context.budget > 4 * MOST_LEARNING else 0
    fits = context.spent + FEWEST_MEASURED / 2 < end < context.budget / 1.5
    return end if fits else context.budget


def _learning_size(spent: int) -> float:
    return min(GROWTH * spent * max(1, spent / FIRST_STAGE), MOST_LEARNING / 2)


def _learning_end(context: Context, measured: int, end: int) -> int:
    """The runs spent by which the design of a stage from ``measured`` to ``end`` must be whole."""
    most = len(context.rounds[0]) + MOST_LEARNING
    if measured:  # Many measured runs already crowd the boundary.
        most = MOST_LEARNING // 2 if measured < 2 * MOST_LEARNING else 0
    learning = round(min(LEARNING_SHARE * (end - measured), most))
    return min(measured + learning, end - max(context.batch, FEWEST_STRATA))


def measure(
    context: Context,
    odds_at: Callable[[Tensor], Tensor],
    cost: int,
    found: Region,
    runs: int,
    *,
    deep: bool = False,
) -> Plan:
    """Stratified importance sampling: one run from each stratum of the process's log odds.

    A prediction's ``cost`` is the runs that the process holds. If ``deep``, the last run has no
    weight, and lies far inside the failure region.
    """
    pool = POOL * math.sqrt(context.spent + runs) * min(context.inputs.dimension, 4)
    pool = min(pool, POOL_WORK / (cost + 60))  # A draw costs as 60 runs do.
    pool = pool if runs == context.remaining or context.target_cov else pool / 4
    size = 2 ** round(math.log2(max(pool, 4 * runs) / strata.POOL_REPLICATES))
    drawn = found.proposal.draw(strata.POOL_REPLICATES, size, context.generator)
    drawn = drawn._replace(log_weights=drawn.log_weights + found.balance(drawn.points))
    log_odds = odds_at(drawn.points)
    order = log_odds.argsort(stable=True)
    log_odds = log_odds.clamp(-200, 200)
    rates, preference = _allocate(drawn.log_weights, log_odds, order, drawn.defensive_rates)
    extra = acquisition.deep_failure(found)[:deep]
    count = runs - len(extra)
    draws = strata.pick(drawn, log_odds, order, rates, preference, count, context.generator)
    efficiency = ((context.spent + runs) / context.budget) ** 1.5  # Later stages know more.
    plan = draws.with_unweighted(extra).plan(pooling_weight(context, runs, efficiency))
    return plan.scaled(-found.balance(plan.points))


def _unlearnt(context: Context, model: Learner, plan: Plan) -> MissingMass:
    """Warn if the process predicts a large error, or if a run hints at another failure mode."""
    if context.inputs.dimension <= COVERED_INPUTS:
        unlearnt = plan.doubt > MOST_COV
    else:
        is_small = context.spent + len(plan) < SELF_CHECKING
        surprised = is_small and any(member.is_surprised() for member in model.members)
        unlearnt = surprised or plan.doubt > MOST_COV_UNCOVERED
    note = UNLEARNT if context.known is None else UNLEARNT_WITH_KNOWN
    return MissingMass(0.0, (note,)).when(unlearnt)


def _allocate(
    log_weights: Tensor, log_odds: Tensor, order: Tensor, defensive_rates: Tensor
) -> tuple[Tensor, Tensor]:
    """Each candidate's share of the runs, by the four rules above, and its odds in its stratum.

    Neyman's rule is ``f sqrt(s (1 - s))``. The graded one is ``f / depth``, where a candidate's
    depth is the mass between it and the limit state, in the order of ``s``.
    """
    fails, holds = log_odds.sigmoid(), (-log_odds).sigmoid()
    mass = (log_weights - (log_weights + logsigmoid(log_odds)).logsumexp(0)).clamp(-200, 200).exp()
    neyman = mass * fails * (holds / (fails + FAINT)).sqrt()
    # The mass between a candidate and the boundary, summed outwards so that none is rounded away.
    ordered, safe = mass[order], int((log_odds < 0).sum())
    depth = torch.empty_like(mass)
    depth[order] = torch.cat([ordered[:safe].flip(0).cumsum(0).flip(0), ordered[safe:].cumsum(0)])
    graded = (
        mass
        / (depth + max(float(neyman.sum()), LEAST_UNCERTAIN))
        / (1 + holds * depth) ** SAFE_DECAY
    )

    def share(rates: Tensor, part: float) -> Tensor:
        return rates * (part / rates.sum().clamp(min=1e-200))

    near = share(neyman, NEYMAN_RUNS) + share(graded, DEPTH_RUNS)
    rates = near + share(defensive_rates * holds, WIDE_RUNS) + share(mass * fails, FAILURE_RUNS)
    # Where failure is likely, a pick in proportion to mass gives the stratum's mass exactly. The
    # factor joins the two rules in the stratum that has both sides.
    factor = (near / mass)[order[max(safe - 1, 0)]]
    return rates, torch.where(log_odds > 0, factor * mass * fails.sqrt(), rates).clamp(min=1e-250)
