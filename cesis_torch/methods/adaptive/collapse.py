"""When importance sampling among many inputs gets nowhere, and what takes over.

A proposal needs a few runs an input for each failure mode, and splitting needs none. The choice
looks only at runs that are already in, and their pooling weights stand, so it causes no bias.
"""

from __future__ import annotations

import math
from dataclasses import replace

from cesis_torch.estimation import estimator
from cesis_torch.estimation.records import Note, Plan
from cesis_torch.methods.adaptive.evidence import MANY_INPUTS, Evidence, noise_level, within_reach
from cesis_torch.methods.base import Context
from cesis_torch.methods.splitting import Splitting

FEWEST_RUNS = 1500  # With fewer left, splitting would be no more reliable.
EARLIEST, LATEST = 0.16, 0.45  # Shares of the budget: for a stalled climb, and for uneven weights.
LAST_CHANCE = 0.7  # Later still, too little is left for splitting to do better.
AMPLE_RUNS = 40  # An input. Enough for the max-affine regression to learn ten failure modes.
IN_SIGHT = 3  # Failures with weight. Once there are some, the cross-entropy fit has a hold.
BRISK_CLIMB = 3.0  # Nats a round. At this pace the rounds that are left reach P = 1e-10.
NOISY = 0.25  # A `noise_level` at which an eighth of the variance is noise, and chains stick.
DEGENERATE = 4.0  # An effective sample size that gives an error of a half.
SWITCHED = Note(
    "switched-to-splitting",
    "Importance sampling could not learn the failure modes among so many inputs, so the rest of "
    "the budget went to splitting. That is unbiased too, with a larger error. For a smaller one, "
    "return the margin of each failure mode as a separate output, with its own threshold.",
    serious=False,
)


def is_scarce(context: Context) -> bool:
    """Whether the budget has too few runs an input for a surrogate of several failure modes."""
    return context.budget <= AMPLE_RUNS * context.inputs.dimension


def has_stalled(context: Context, evidence: Evidence) -> bool:
    """Whether next to no run has failed, and the intermediate thresholds rise too slowly."""
    if not (is_scarce(context) and _may_switch(context, EARLIEST)) or len(context.rounds) < 2:
        return False
    failures = evidence.points[evidence.severity > context.event.level]
    if int(within_reach(failures).sum()) >= IN_SIGHT:
        return False
    last, severity = context.rounds[-1], context.event.severity(context.rounds[-1])
    if last.plan.level is None:
        return True
    last_chance, next_chance = (
        estimator.round_mean(last, severity > level).value
        for level in (last.plan.level, evidence.level)
    )
    return not 0 < next_chance < last_chance * math.exp(-BRISK_CLIMB)


def has_degenerated(context: Context) -> bool:
    """Whether the weights have degenerated in the last two rounds, and no round counts much."""
    if context.wants_tilt or not _may_switch(context, LATEST):
        return False
    recent = context.rounds[-2:]
    if recent[-1].plan.level is not None and _is_arriving(context):
        return False
    sizes = [estimator.effective_size(r.log_weights[context.event.failed(r)]) for r in recent]
    counted = math.fsum(r.plan.credit for r in context.rounds) / context.budget
    return max(sizes) < DEGENERATE and counted < 0.05 and noise_level(context) < NOISY


def _is_arriving(context: Context) -> bool:
    """Whether the intermediate thresholds are past halfway, so that weights may yet settle."""
    levels = [r.plan.level for r in context.rounds if r.plan.level is not None]
    return levels[-1] > (levels[0] + context.event.level) / 2


def plan_splitting(context: Context) -> Plan:
    plan = Splitting().plan(context.whole or context)
    return replace(plan, notes=(*plan.notes, SWITCHED), recipe="splitting")


def may_split(context: Context) -> bool:
    return (
        context.uses("splitting")
        and context.inputs.dimension > MANY_INPUTS
        and context.probability is None
        and context.remaining >= FEWEST_RUNS
    )


def _may_switch(context: Context, share: float) -> bool:
    study = context.whole or context
    # The next round is half as large as all before it, and may leave too few.
    is_due = (
        study.spent >= share * study.budget or study.remaining < FEWEST_RUNS + context.spent / 2
    )
    return may_split(study) and is_due and study.spent <= LAST_CHANCE * study.budget
