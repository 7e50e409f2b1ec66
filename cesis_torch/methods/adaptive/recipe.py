"""Which kind of surrogate and proposal suits a study's next round."""

from __future__ import annotations

from enum import StrEnum

from cesis_torch.estimation.estimator import failure_probability
from cesis_torch.methods.adaptive import active, collapse, schedule
from cesis_torch.methods.adaptive.evidence import training_set
from cesis_torch.methods.adaptive.modes import method as modes
from cesis_torch.methods.adaptive.surrogate.power_tail import FEWEST_RUNS
from cesis_torch.methods.base import Context
from cesis_torch.methods.committor import method as committor
from cesis_torch.methods.splitting.method import is_under_way
from cesis_torch.methods.tempering import method as tempering

LEAST_SHARE = 0.01  # Of P. An output with so much fails in about ten of the process's runs.


class Recipe(StrEnum):
    """The values are what ``Result.recipe`` says, and files store them."""

    TEMPERING = "tempering"
    SPLITTING = "splitting"
    COMMITTOR = "committor"
    TILT = "tilt"
    OWN_SURROGATE = "own-surrogate"
    DESIGN_POINTS = "design-points"
    ACTIVE_LEARNING = "active-learning"
    NOISY_PROCESS = "noisy-process"
    REGRESSION = "regression"


def choose(context: Context, *, own_surrogate: bool, gradients: bool) -> Recipe:
    """The first that suits, from the inputs, the budget and the runs so far."""
    if tempering.suits(context):
        return Recipe.TEMPERING
    if is_under_way(context):
        return Recipe.SPLITTING
    searches = context.uses("design-points") and not own_surrogate
    if searches and modes.suits(context, gradients=gradients):
        return Recipe.DESIGN_POINTS
    if collapse.has_degenerated(context):
        return Recipe.SPLITTING
    if context.wants_tilt:
        repeats = context.uses("committor") and committor.suits(context)
        return Recipe.COMMITTOR if repeats else Recipe.TILT
    if own_surrogate:
        return Recipe.OWN_SURROGATE
    if context.uses("active-learning") and _may_learn_actively(context):
        return Recipe.ACTIVE_LEARNING
    few_runs = schedule.is_small(context) and context.spent < FEWEST_RUNS
    if context.uses("noisy-process") and few_runs and training_set(context).graded:
        return Recipe.NOISY_PROCESS
    return Recipe.REGRESSION


def _may_learn_actively(context: Context) -> bool:
    """Unless runs are scarce, each of several outputs is owed an estimate of its own.

    The process samples only the system's failure. That will do while each output has a part in it.
    """
    event = context.event
    if len(event.parts) > 1 and not schedule.is_small(context):
        if any(len(members) > 1 for members in event.cut_sets):
            return False
        if any(r.plan.credit for r in context.rounds):
            whole, *each = (failure_probability(context.rounds, e) for e in (event, *event.parts))
            if min(own.value for own in each) < LEAST_SHARE * whole.value:
                return False
    return active.suits(context)
