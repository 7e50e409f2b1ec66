"""One round: solve for the committor, and explore until what is left could hardly matter."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cesis_torch.estimation import estimator
from cesis_torch.estimation.records import Note, Plan
from cesis_torch.estimation.steps import known_steps
from cesis_torch.methods.adaptive.schedule import whole_batches
from cesis_torch.methods.base import Context, largest_round, numpy_generator, tilted_plan
from cesis_torch.methods.committor.counting import count_transitions, draws_made, read_draws
from cesis_torch.methods.missing_mass import allowance, allowing_for, heavy_tail
from cesis_torch.methods.pooling import pooling_weight
from cesis_torch.methods.state import Slot
from cesis_torch.methods.tilting.missing_mass import committor_interval
from cesis_torch.mixtures.committor import Transitions, Values
from cesis_torch.mixtures.committor_walk import WANDERING
from cesis_torch.mixtures.tilt import Tilt

MOST_MOVES, MOST_DRAWS = 500_000, 4_000_000  # In the table, and read for it: about 500 MB.
LONGEST_RUN = 6000  # Draws. A longer run goes on by the prior.
FIRST_ROUND, GROWTH = 32, 0.3  # A round finds moves only near the known ones, so they start small.

# Shares of the budget. The first runs are the test that the state is Markov, so none may be saved.
# By the second the study chooses its method for good. An exact table needs few runs after the last.
EARLY, MIDWAY, LATE = 0.15, 0.3, 0.75
AMPLE_BUDGET = 13_000  # A larger one needs no more runs to test a table that is nearly whole.

# The unexplored probability over the known one. Up to LATE it falls about a hundredfold more.
NEGLIGIBLE, SMALL, LARGE, OUT_OF_REACH = 1e-3, 0.01, 0.1, 10.0
LONELY = 0.95  # Draws in a state that was met only once. More show that the state is continuous.
RUNS_FOR_THE_USUAL = 400  # By then, most ordinary runs of a chain within reach make no new move.
RUNS_FOR_A_TILT = 2000  # With fewer, its network is seldom reliable.

# The effective share of failures among the runs that aim at failure.
NEARLY_ALL, POOR = 0.98, 0.02
MISFIT = 1.5  # A table's probability is refuted if it lies so far outside the runs' interval.

# The defence: the prior, which bounds the weights, and flattened copies of it; and runs that give
# up on their way to failure, at these shares of log(1 / P). They meet what the state leaves out.
FLATTENING, NEAR_MISSES = (0.0, 0.05, 0.5), (0.3, 0.45, 0.6, 0.75, 0.88)
DEFENCE = 0.04  # Its share of the runs that count, which is about their relative variance.
CHECKING = 0.7, 0.15  # Its share before: once little is left to explore, and else.
EXPLORING = 0.002, 0.7  # The least and the largest share of the rest that aims at new moves.

UNEXPLORED = Note(
    "untried-categories",
    "The runs have not tried every likely move in every likely state, and those left could add "
    "much to the estimate. The interval's top allows for them. Raise the budget.",
)


class Solution(NamedTuple):
    """The table's chances of failure and of a new move."""

    known: Tensor
    unexplored: Tensor

    @property
    def gap(self) -> float:
        return float((self.unexplored / self.known).nan_to_num(0.0, 1e300))


SOLUTION = Slot("committor", Solution)


def suits(context: Context) -> bool:
    """A study with a state starts so. Once it has given way, it does not come back."""
    if context.rounds:
        return SOLUTION.read(context) is not None
    # A table covers only its own threshold, so it could not find the one that has a probability.
    has_threshold = context.probability is None
    return has_threshold and context.state_width > 0 and context.inputs.dimension <= LONGEST_RUN


def plan_by_committor(context: Context, spread: float) -> Plan | None:
    """None if the states seldom repeat, are too many, or do not tell what follows."""
    if (solved := _solved_table(context)) is None:
        return None
    table, solution = solved
    learning = context.spent < _learning_runs(solution, context) and not _is_full(context)
    if table is not None and _has_just_learned(context):
        is_refuted = not learning and _is_refuted(solution, context)
        if is_refuted or _is_out_of_reach(table, solution, context):
            return None

    runs = _round_size(context, learning)
    tilt = _tilt(table, solution, context, spread, learning=learning)
    credit = pooling_weight(context, runs, float(not learning))
    gap = _pooled_gap(context, solution, credit)
    plan = tilted_plan(tilt, runs, credit, numpy_generator(context), context)
    plan = replace(plan, state=SOLUTION.write(solution))
    plan = allowing_for(plan, heavy_tail(context), allowance(gap, UNEXPLORED, LARGE))
    # An early gap must not delay a `target_cov`.
    return plan if credit else replace(plan, unseen_share=0.0)


def _tilt(
    table: Transitions | None,
    solution: Solution,
    context: Context,
    spread: float,
    *,
    learning: bool,
) -> Tilt:
    exploring = np.clip(solution.gap / NEGLIGIBLE if learning else solution.gap, *EXPLORING)
    defence = DEFENCE if not learning else CHECKING[solution.gap > NEGLIGIBLE]
    aimed = (1 - defence) * np.array([1 - exploring, exploring])
    count = len(FLATTENING) + len(NEAR_MISSES)
    goals = -np.log(float(solution.known) + 1e-300) * np.array(NEAR_MISSES)
    return Tilt(
        shares=np.r_[[defence / count] * count, aimed],
        flattening=np.r_[FLATTENING, 0 * goals, 0, 0],
        goals=np.r_[np.zeros(len(FLATTENING)), goals, np.inf, 0],
        gains=np.zeros(count + 2),
        table_of=np.zeros(count + 2, int),
        steps=known_steps(context.rounds),
        horizon=_horizon(context),
        spread=spread,
        traces=learning,
        transitions=table,
    )


def _learning_runs(solution: Solution, context: Context) -> float:
    if solution.gap > SMALL:
        return LATE * context.budget
    can_improve = solution.gap > NEGLIGIBLE or _efficiency(context) < NEARLY_ALL
    ample = RUNS_FOR_A_TILT if context.target_cov else AMPLE_BUDGET
    return (MIDWAY if can_improve else EARLY) * min(context.budget, ample)


def _is_full(context: Context) -> bool:
    traces = (r.runs.moves for r in context.rounds if r.runs.moves is not None)
    return sum(int(draws_made(moves).sum()) for moves in traces) > MOST_DRAWS


def _has_just_learned(context: Context) -> bool:
    return bool(context.rounds) and context.rounds[-1].runs.moves is not None


def _is_out_of_reach(table: Transitions, solution: Solution, context: Context) -> bool:
    """With few runs left, an exact table that states its gap is a better answer than a tilt's."""
    if _is_full(context):
        return solution.gap > LARGE
    if not table.is_random and context.remaining < RUNS_FOR_A_TILT:
        return False
    is_midway = context.spent >= MIDWAY * context.budget
    is_lost = solution.unexplored > 0.5 and (is_midway or context.spent >= RUNS_FOR_THE_USUAL)
    return bool(is_lost) or (is_midway and solution.gap > OUT_OF_REACH)


def _solved_table(context: Context) -> tuple[Transitions | None, Solution] | None:
    """None if there is too much to keep, or little repeats."""
    table = None
    if context.rounds and not _has_just_learned(context):
        last, solution = context.rounds[-1].plan.space, SOLUTION.read(context)
        if isinstance(last, Tilt) and solution:
            return last.transitions, solution
    if draws := read_draws(context.rounds, context.event):
        table = count_transitions(draws)
        if len(table.codes) > MOST_MOVES or draws.lonely_share() > LONELY:
            return None
    chances = (0.0, 1.0) if table is None else Values(table, for_proposals=False).of_start
    numbers = torch.tensor(chances, dtype=torch.float64, device=context.device)
    return table, Solution(*numbers)


def _horizon(context: Context) -> int:
    """The draws that are aimed: thrice those of a long failure, by the failures' weights.

    A table that overrates a move would otherwise keep runs circling round it.
    """
    lengths, log_weights = [torch.zeros(0)], [torch.zeros(0)]
    for r in context.rounds:
        if r.runs.moves is not None:
            failed = context.event.failed(r)
            lengths.append(draws_made(r.runs.moves[failed]).cpu())
            log_weights.append(r.log_weights[failed].cpu())
    ranked, order = torch.cat(lengths).sort()
    if not len(ranked):
        return LONGEST_RUN
    long = int(ranked[torch.cat(log_weights)[order].softmax(0).cumsum(0) >= 0.99][0])
    return min(max(3 * long, 2 * WANDERING, 2 * context.inputs.dimension), LONGEST_RUN)


def _round_size(context: Context, learning: bool) -> int:
    size = max(FIRST_ROUND, (GROWTH if learning else 1) * context.spent)
    most = context.budget / 12 if learning else 8 * largest_round(context.inputs.dimension)
    return whole_batches(min(size, most), context.remaining, context.batch)


def _efficiency(context: Context) -> float:
    """The effective share of failures among the latest runs that aimed at failure."""
    if not context.rounds:
        return 0.0
    last = context.rounds[-1]
    aimed = last.plan.points[:, 0] == len(FLATTENING) + len(NEAR_MISSES)
    size = estimator.effective_size(last.log_weights[aimed & context.event.failed(last)])
    return size / max(int(aimed.sum()), 1)


def _is_refuted(solution: Solution, context: Context) -> bool:
    """Whether the runs contradict a table that has little left to explore."""
    if not solution.known or solution.gap > LARGE:
        return False
    low, high = committor_interval(context)
    return _efficiency(context) < POOR or not low / MISFIT < solution.known < high * MISFIT


def _pooled_gap(context: Context, solution: Solution, credit: float) -> float:
    """Pooled over the rounds as the estimate is, since each has the gaps of its own table."""
    rounds = [(r.plan.credit, SOLUTION.of(r.plan.state)) for r in context.rounds]
    counted = [(c, own.gap) for c, own in [*rounds, (credit, solution)] if c and own]
    if not counted:
        return solution.gap
    return math.fsum(c * gap for c, gap in counted) / math.fsum(c for c, _ in counted)
