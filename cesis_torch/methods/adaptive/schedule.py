"""How large each round is, and its pooling weight."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from cesis_torch.estimation.estimator import effective_size
from cesis_torch.methods.adaptive.evidence import MANY_INPUTS, Evidence
from cesis_torch.methods.adaptive.sampling import REPLICATES
from cesis_torch.methods.adaptive.state import Slot
from cesis_torch.methods.base import Context, largest_round

MOST_CANDIDATES_A_RUN = 8  # Each costs a prediction, and the gain falls as one over their number.
SPARE_CANDIDATES = 400_000  # In a round, so that the library costs about what a cheap model does.
CANDIDATE_NUMBERS = 2e7  # The same bound among many inputs, on candidates times inputs.
STEADY_LOG_MASS = 0.1  # The surrogate's refit alone moves the log mass by about this.
LEARNING_RUNS_AN_INPUT = 20  # A failure mode among many inputs takes so many to come to light.
EVEN_WEIGHTS = 1 / 6  # The effective share of the failures below which a proposal is still poor.
LEAST_EFFICIENCY = 0.08  # A poorer round mostly gives too little, and rarely far too much.


class Progress(NamedTuple):
    log_mass: Tensor


PROGRESS = Slot("schedule", Progress, released=True)


def round_size(context: Context) -> int:
    """A small first round, then growth: early runs mostly teach, and later ones mostly measure."""
    dimension, budget, spent = context.inputs.dimension, context.budget, context.spent
    first = min(max(0.035 * budget, min(budget / 9, 128)), 512)
    first = max(first, min(dimension, budget / 12))
    # Once there is little left to learn, fewer rounds save the time of fitting.
    growth = 0.5 if spent < 15_000 else 1.0 if spent < 100_000 else 3.0
    size = min(max(first, growth * spent), 2 * largest_round(dimension))
    size = REPLICATES * max(1, round(size / REPLICATES))
    return context.remaining if context.remaining < 1.5 * size else size


def oversampling(runs: int, dimension: int) -> float:
    """Candidates a run. So large a round that thinning would be its main cost goes without."""
    most = min(MOST_CANDIDATES_A_RUN, max(3, CANDIDATE_NUMBERS / (runs * dimension)))
    return min(most, 1 + SPARE_CANDIDATES / runs) if runs <= SPARE_CANDIDATES / 2 else 1.0


def efficiency(context: Context, evidence: Evidence, log_mass: float) -> float:
    """What a run of this round should be worth, against one of a later round.

    The optimal density's mass is proportional to the error that it predicts. While that changes,
    later rounds will do better. Among many inputs, so they will after very uneven weights.
    """
    last, dimension = PROGRESS.read(context), context.inputs.dimension
    if last is None:
        worth = 0.0 if evidence.climbing else 0.3
    else:
        worth = math.exp(-2 * max(abs(log_mass - float(last.log_mass)) - STEADY_LOG_MASS, 0.0))
    learning = min(max(150, LEARNING_RUNS_AN_INPUT * dimension), 0.3 * context.budget)
    worth *= (context.spent / (context.spent + learning)) ** 2
    weights = evidence.log_weights[evidence.failed & (evidence.rounds == len(context.rounds) - 1)]
    if len(weights) >= 10 and dimension > MANY_INPUTS:
        worth *= min(1.0, (effective_size(weights) - 1) / len(weights) / EVEN_WEIGHTS)
    return worth if worth >= LEAST_EFFICIENCY else 0.0


def pooling_weight(context: Context, runs: int, efficiency: float) -> float:
    """A round's share of the weight that is left, by inverse variance. The last takes all of it.

    So the weights of a finished study sum to its budget whatever the outputs were, and each is
    fixed before its own outputs. That makes the pooled estimate unbiased.
    """
    left = context.budget - math.fsum(r.plan.credit for r in context.rounds)
    later = context.remaining - runs
    return left * efficiency * runs / (efficiency * runs + later) if later else left
