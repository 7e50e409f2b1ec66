"""One round: solve for the committor, and explore until what is left could hardly matter."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cesis_torch.estimation import estimator
from cesis_torch.estimation.records import Note, Plan, Round
from cesis_torch.estimation.steps import known_steps
from cesis_torch.methods.adaptive.schedule import whole_batches
from cesis_torch.methods.base import Context, largest_round, numpy_generator, shuffled_points
from cesis_torch.methods.committor.counting import count_transitions, read_draws
from cesis_torch.methods.pooling import pooling_weight
from cesis_torch.methods.state import Slot
from cesis_torch.methods.tilting.missing_mass import heavy_tail
from cesis_torch.mixtures.committor import Transitions, Values
from cesis_torch.mixtures.tilt import Tilt

MOST_MOVES, MOST_DRAWS = 500_000, 4_000_000  # In the table, and read for it: about 500 MB.
LONGEST_RUN = 6000  # Draws. A longer run goes on by the prior.
FIRST_ROUND, GROWTH = 32, 0.3  # A round finds moves only near the known ones, so they start small.

# Shares of the budget. The first runs are the test that the state is Markov, so none may be saved.
# By the second the study chooses its method for good. An exact table needs few runs after the last.
EARLY, MIDWAY, LATE = 0.04, 0.3, 0.75

# The unexplored probability over the known one. Up to LATE it falls about a hundredfold more.
NEGLIGIBLE, SMALL, LARGE, OUT_OF_REACH = 1e-3, 0.01, 0.1, 10.0
LONELY = 0.25, 0.95  # Draws in a state met only once, that are too many: after EARLY, and at once.
RUNS_FOR_A_TILT = 2000  # With fewer, its network is seldom reliable.

# The effective share of failures among the runs that aim at failure.
NEARLY_ALL, POOR = 0.98, 0.02
MISFIT = 2.0  # The factor between the table's probability and the runs' that refutes the table.

FLATTENING = 0.0, 0.03, 0.2, 0.9  # The prior, which bounds the weights, and three that explore.
LEARNING_DEFENCE, MEASURING_DEFENCE = 0.16, 0.025  # Their share: a run's relative variance.
EXPLORING = 0.002, 0.7  # The least and the largest share of the rest that aims at new moves.

UNEXPLORED = Note(
    "unexplored-transitions",
    "The runs have not tried every likely move in every likely state, and those left could add "
    "much to the estimate. The interval's top allows for them. Raise the budget.",
)


class Solution(NamedTuple):
    """The table's chances of failure and of a new move, and the level that it was solved for."""

    known: Tensor
    unexplored: Tensor
    level: Tensor

    @property
    def gap(self) -> float:
        return float((self.unexplored / self.known).nan_to_num(0.0, 1e300))


SOLUTION = Slot("committor", Solution)


def suits(context: Context) -> bool:
    """A study with a state starts so. Once it has given way, it does not come back."""
    if context.rounds:
        return SOLUTION.read(context) is not None
    return context.state_width > 0 and context.inputs.dimension <= LONGEST_RUN


def plan_by_committor(context: Context, spread: float) -> Plan | None:
    """None if the states seldom repeat, are too many, or do not tell what follows."""
    if (solved := _solved_table(context)) is None:
        return None
    table, solution = solved
    progress, is_random = context.spent / context.budget, table is not None and table.is_random
    efficiency, probability = _aimed_runs(context.rounds[-1], context) if context.rounds else (0, 0)
    can_improve = solution.gap > NEGLIGIBLE or efficiency < NEARLY_ALL
    learning = progress < (LATE if solution.gap > SMALL else MIDWAY if can_improve else EARLY)
    if table is not None and _has_just_learned(context):
        fits = efficiency > POOR and 1 / MISFIT < probability / solution.known < MISFIT
        is_refuted = is_random and not learning and not fits
        is_too_large = progress >= MIDWAY and solution.gap > OUT_OF_REACH
        if is_refuted or (is_too_large and _has_alternative(table, context)):
            return None

    runs = _round_size(context, learning)
    defence = LEARNING_DEFENCE if learning else MEASURING_DEFENCE
    exploring = np.clip(solution.gap / NEGLIGIBLE if learning else solution.gap, *EXPLORING)
    aimed = (1 - defence) * np.array([1 - exploring, exploring])
    shares = np.r_[[defence / len(FLATTENING)] * len(FLATTENING), aimed]
    tilt = Tilt(
        shares=shares,
        flattening=np.r_[FLATTENING, 0, 0],
        gains=0 * shares,
        table_of=np.zeros(len(shares), int),
        steps=known_steps(context.rounds),
        horizon=LONGEST_RUN,
        spread=spread,
        aims=True,
        traces=learning,
        transitions=table,
    )
    credit = pooling_weight(context, runs, float(not learning))
    gap = _pooled_gap(context, solution, credit)
    tail, notes = heavy_tail(context) if is_random else (0.0, ())
    points = shuffled_points(tilt, runs, numpy_generator(context), context)
    return Plan(
        points,
        tilt,
        points.new_zeros(runs),
        None,
        runs,
        credit,
        notes=notes + (UNEXPLORED,) * (gap > LARGE),
        state=SOLUTION.write(solution),
        unseen_share=gap + tail,
    )


def _has_just_learned(context: Context) -> bool:
    return bool(context.rounds) and context.rounds[-1].runs.moves is not None


def _has_alternative(table: Transitions, context: Context) -> bool:
    """With few runs left, an exact table that states its gap is a better answer than a tilt's."""
    return table.is_random or context.remaining >= RUNS_FOR_A_TILT


def _solved_table(context: Context) -> tuple[Transitions | None, Solution] | None:
    """None if there is too much to count, or little repeats."""
    level, table = context.event.level, None
    if context.rounds and not _has_just_learned(context):
        last, solution = context.rounds[-1].plan.space, SOLUTION.read(context)
        if isinstance(last, Tilt) and solution and solution.level == level:
            return last.transitions, solution
    if draws := read_draws(context.rounds, context.event):
        if len(draws.node) > MOST_DRAWS:
            return None
        table = count_transitions(draws)
        has_tried = context.spent >= EARLY * context.budget and _has_alternative(table, context)
        if len(table.codes) > MOST_MOVES or draws.lonely_share() > LONELY[not has_tried]:
            return None
    chances = (0.0, 1.0) if table is None else Values(table, for_proposals=False).of_start
    numbers = torch.tensor([*chances, level], dtype=torch.float64, device=context.device)
    return table, Solution(*numbers)


def _round_size(context: Context, learning: bool) -> int:
    size = max(FIRST_ROUND, (GROWTH if learning else 1) * context.spent)
    most = context.budget / 12 if learning else 8 * largest_round(context.inputs.dimension)
    return whole_batches(min(size, most), context.remaining, context.batch)


def _aimed_runs(round_: Round, context: Context) -> tuple[float, float]:
    """The effective share of failures among the runs that aimed at failure, and the estimate."""
    aimed, failed = round_.plan.points[:, 0] == len(FLATTENING), context.event.failed(round_)
    size = estimator.effective_size(round_.log_weights[aimed & failed])
    return size / max(int(aimed.sum()), 1), estimator.round_mean(round_, failed).value


def _pooled_gap(context: Context, solution: Solution, credit: float) -> float:
    """Pooled over the rounds as the estimate is, since each has the gaps of its own table."""
    rounds = [(r.plan.credit, SOLUTION.of(r.plan.state)) for r in context.rounds]
    counted = [(c, own.gap) for c, own in [*rounds, (credit, solution)] if c and own]
    if not counted:
        return solution.gap
    return math.fsum(c * gap for c, gap in counted) / math.fsum(c for c, _ in counted)
