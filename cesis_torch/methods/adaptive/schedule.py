"""How large each round is, and what its runs are worth."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from cesis_torch.estimation.estimator import effective_size
from cesis_torch.methods.adaptive.evidence import MANY_INPUTS, Evidence
from cesis_torch.methods.adaptive.sampling import REPLICATES
from cesis_torch.methods.base import Context, largest_round
from cesis_torch.methods.state import Slot

MOST_CANDIDATES_A_RUN = 8  # Each costs a prediction, and the gain falls as one over their number.
SPARE_CANDIDATES = 400_000  # In a round, so that the library costs about what a cheap model does.
CANDIDATE_NUMBERS = 2e7  # The same bound among many inputs, on candidates times inputs.
STEADY_LOG_MASS = 0.1  # The surrogate's refit alone moves the log mass by about this.
LEARNING_RUNS_AN_INPUT = 20  # A failure mode among many inputs takes so many to come to light.
EVEN_WEIGHTS = 1 / 6  # The effective share of the failures below which a proposal is still poor.
SMALL_BUDGET = 1500  # Past it, rounds are large enough to stratify as independent replicates.
HALF_LEARNING_RUNS = 10  # In such a study, so many times (d + 2) runs learn half of `s`.
OPEN_BUDGET = 2000  # A study that may stop early starts as one of this size would.
CLIMBING = 0.4  # Of the rounds' growth, below the threshold. Each rises by only one level.
LEAST_EFFICIENCY = 0.08  # A poorer round mostly gives too little, and rarely far too much.


class Progress(NamedTuple):
    log_mass: Tensor


PROGRESS = Slot("schedule", Progress)


def is_small(context: Context) -> bool:
    """Whether a study with few inputs has shown its first outputs, and may end on few runs."""
    if not context.rounds or context.rounds[0].log_ratios is not None:
        return False
    reach = 2 * context.spent if context.target_cov else context.budget
    return context.inputs.dimension <= MANY_INPUTS and min(reach, context.budget) <= SMALL_BUDGET


def pilot_size(context: Context) -> float:
    """The runs that explore before the outputs are trusted to lead."""
    dimension, budget = context.inputs.dimension, context.budget
    if context.target_cov and dimension <= MANY_INPUTS:
        budget = min(budget, OPEN_BUDGET)
    return max(min(max(0.035 * budget, min(budget / 9, 128)), 512), min(dimension, budget / 12))


def lacks_pilot(context: Context) -> bool:
    """Whether a study that began as a small one has yet to explore as its budget asks."""
    return context.spent < pilot_size(context) / 4 < context.remaining / 8


def round_size(context: Context) -> int:
    """A small first round, then growth: early runs mostly train, and later ones estimate."""
    dimension, spent = context.inputs.dimension, context.spent
    # Once there is little left to learn, fewer rounds save the time of fitting.
    growth = 0.5 if spent < 15_000 else 1.0 if spent < 100_000 else 3.0
    if context.rounds and context.rounds[-1].plan.level is not None:
        growth *= CLIMBING
    size = min(max(pilot_size(context), growth * spent), 2 * largest_round(dimension))
    size = REPLICATES * max(1, round(size / REPLICATES))
    if not spent and dimension <= MANY_INPUTS and not context.wants_tilt:
        # Without noise so few are enough, which matters if runs are scarce or the study may stop.
        if context.target_cov:
            size = REPLICATES
        if size == REPLICATES and (context.budget < 4 * size or len(context.known or ()) >= size):
            size //= 2
    if not spent and size < context.batch <= context.remaining / 1.5:
        return context.batch  # A study of one round would learn nothing.
    return whole_batches(size, context.remaining, context.batch)


def whole_batches(size: float, room: int, batch: int) -> int:
    """Whole batches; or all the room, if the rest would make a poor round."""
    runs = batch * max(1, round(size / batch))
    return room if room < max(1.5 * runs, runs + batch) else runs


def oversampling(context: Context, runs: int) -> float:
    """Candidates a run. So large a round that thinning would be its main cost goes without."""
    if runs > SPARE_CANDIDATES / 2 or not context.uses("thinning"):
        return 1.0
    affordable = max(3, CANDIDATE_NUMBERS / (runs * context.inputs.dimension))
    return min(MOST_CANDIDATES_A_RUN, affordable, 1 + SPARE_CANDIDATES / runs)


def efficiency(context: Context, evidence: Evidence, log_mass: float) -> float:
    """The inverse variance expected of this round's runs, relative to a later round's: 0 to 1.

    The optimal density's mass is proportional to the error that it predicts. While that changes,
    later rounds will do better. Among many inputs, so they will after very uneven weights.
    """
    last, dimension = PROGRESS.read(context), context.inputs.dimension
    if is_small(context):
        half_learnt, spent = (
            HALF_LEARNING_RUNS * (dimension + 2),
            context.spent + len(context.known or ()),
        )
        later = spent + context.remaining / 2
        worth = (spent / (spent + half_learnt) * (later + half_learnt) / later) ** 2
        return 0.0 if (evidence.climbing and last is None) or worth < LEAST_EFFICIENCY else worth
    if evidence.climbing and (last is None or dimension > MANY_INPUTS):
        return 0.0
    if last is None:
        worth = 0.3
    else:
        worth = math.exp(-2 * max(abs(log_mass - float(last.log_mass)) - STEADY_LOG_MASS, 0.0))
    learning = min(max(150, LEARNING_RUNS_AN_INPUT * dimension), 0.3 * context.budget)
    worth *= (context.spent / (context.spent + learning)) ** 2
    weights = evidence.log_weights[evidence.failed & (evidence.rounds == len(context.rounds) - 1)]
    if len(weights) >= 10 and dimension > MANY_INPUTS:
        worth *= min(1.0, (effective_size(weights) - 1) / len(weights) / EVEN_WEIGHTS)
    return worth if worth >= LEAST_EFFICIENCY else 0.0
