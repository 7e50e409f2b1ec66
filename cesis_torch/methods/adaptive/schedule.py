"""How large each round is, and how much it counts."""

from __future__ import annotations

import math

from cesis_torch.estimation.estimator import effective_size
from cesis_torch.methods.adaptive.evidence import MANY_INPUTS, Evidence
from cesis_torch.methods.adaptive.thinning import REPLICATES
from cesis_torch.methods.base import Context, largest_round

MOST_CANDIDATES_A_RUN = 8
SPARE_CANDIDATES = 400_000
CANDIDATE_NUMBERS = 2e7
LEAST_EFFICIENCY = 0.08


def round_size(context: Context) -> int:
    """A small first round, then growth: early runs mostly teach, and later ones mostly measure."""
    dimension, budget = context.inputs.dimension, context.budget
    first = min(max(0.035 * budget, min(budget / 9, 128)), 512)
    first = max(first, min(dimension, budget / 12))
    spent = context.spent
    # Once there is little left to learn, fewer rounds save the time of fitting.
    growth = 0.5 if spent < 15_000 else 1.0 if spent < 100_000 else 3.0
    size = min(max(first, growth * spent), 2 * largest_round(dimension))
    size = REPLICATES * max(1, round(size / REPLICATES))
    return context.remaining if context.remaining < 1.5 * size else size


def oversampling(runs: int, dimension: int) -> float:
    """Candidates a run. So large a round that thinning would be its main cost goes without."""
    most = min(MOST_CANDIDATES_A_RUN, max(3, CANDIDATE_NUMBERS / (runs * dimension)))
    return min(most, 1 + SPARE_CANDIDATES / runs) if runs <= SPARE_CANDIDATES / 2 else 1.0


def youth(context: Context) -> float:
    """From 1 at the start towards 0, as exploring gives way to measuring."""
    return min(1.0, min(600, 0.1 * context.budget) / context.spent)


def efficiency(context: Context, evidence: Evidence, log_mass: float) -> float:
    """What a run of this round should be worth, against one of a later round.

    The mass of the aim is proportional to the error that it predicts. While that changes, later
    rounds will do better. Among many inputs, so they will after very uneven weights.
    """
    last = context.rounds[-1].plan.state.get("log_mass")
    if last is None:
        worth = 0.3 if evidence.level == context.event.level else 0.0
    else:
        worth = math.exp(-2 * max(abs(log_mass - float(last)) - 0.1, 0.0))
    # Among many inputs, a way to fail can take thousands of runs to come to light.
    schooling = min(max(150, 20 * context.inputs.dimension), 0.3 * context.budget)
    worth *= (context.spent / (context.spent + schooling)) ** 2
    weights = evidence.log_weights[evidence.failed & (evidence.rounds == len(context.rounds) - 1)]
    if len(weights) >= 10 and context.inputs.dimension > MANY_INPUTS:
        worth *= min(1.0, 6 * (effective_size(weights) - 1) / len(weights))
    # A poor round mostly gives too little and rarely far too much: leave it out altogether.
    return worth if worth >= LEAST_EFFICIENCY else 0.0


def credit(context: Context, runs: int, efficiency: float) -> float:
    """Give a round its share of the credit that is left; the last round takes all of it.

    ``efficiency`` is what a run is expected to be worth now, against one in a later round. The
    credits of a finished study sum to its budget whatever the outputs were, so it is unbiased.
    """
    left = context.budget - math.fsum(r.plan.credit for r in context.rounds)
    later = context.remaining - runs
    return left * efficiency * runs / (efficiency * runs + later) if later else left
