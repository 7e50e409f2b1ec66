"""Missing mass: the probability that a study is likely to miss. It raises the interval's top.

An unbiased estimate can still be too low in most studies, if a few heavy failures make up for them.
Every recipe records its signs of that in the same way.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from cesis_torch.estimation import estimator, tails
from cesis_torch.estimation.records import Note, Plan
from cesis_torch.methods.base import Context

LARGE = 0.4  # Of the estimate: a share that is worth a warning.
LEAST_FAILURES = 50  # For a tail to be fitted.
LARGEST_SHAPE = 0.9  # At 1 the mean would be infinite, which a probability is not.

HEAVY_WEIGHTS = Note(
    "heavy-weights",
    "The importance weights of the failures have a heavy tail: the proposal seldom draws some "
    "likely failures, so the estimate may be far too low. Raise the budget.",
)


class MissingMass(NamedTuple):
    """A share of the estimate, with a warning if it is large."""

    share: float = 0.0
    notes: tuple[Note, ...] = ()

    def when(self, applies: bool) -> MissingMass:
        return self if applies else MissingMass()


def allowance(share: float, warning: Note, large: float = LARGE) -> MissingMass:
    return MissingMass(share, (warning,) if share > large else ())


def hidden_region(cause: str, remedy: str = "Raise the budget.") -> MissingMass:
    """A failure mode of unknown size, which is taken to be as likely as the known ones."""
    message = f"{cause}, so the estimate may be too low. {remedy}"
    return MissingMass(1.0, (Note("hidden-region", message),))


def allowing_for(plan: Plan, *signs: MissingMass) -> Plan:
    """The plan with these shares added to its own, and with the first warning of each code."""
    notes: dict[str, Note] = {}
    for note in [*(note for sign in signs for note in sign.notes), *plan.notes]:
        notes.setdefault(note.code, note)
    share = plan.unseen_share + sum(sign.share for sign in signs)
    return replace(plan, notes=tuple(notes.values()), unseen_share=share)


def own_error(context: Context) -> MissingMass:
    """Where a proposal only roughly follows the boundary, most studies miss about so much."""
    return MissingMass(min(estimator.failure_probability(context.rounds, context.event).cov, 1.0))


def heavy_tail(context: Context, *, layered: bool = False) -> MissingMass:
    """What failures heavier than any so far would add.

    The ``M = sqrt(n)`` largest weights give the tail's Pareto shape ``k``. Past the largest to be
    expected, ``w_(M+1) M^k``, such a tail holds ``1 / (1 - k)`` times that weight, of which the
    interval already allows for one. The steps between a ``layered`` proposal's weights only look
    like a tail, so there the shape must also show in the largest weights' share of the sum.
    """
    if not any(r.plan.credit for r in context.rounds):
        return MissingMass()
    log_weights = estimator.failure_log_weights(context.rounds, context.event)
    if len(log_weights) < LEAST_FAILURES:
        return MissingMass()
    top, shape = tails.pareto_fit(log_weights.log_softmax(0))
    shape = min(tails.tail_shape(log_weights) if layered else shape, LARGEST_SHAPE)
    largest = math.exp(top[-1]) * (len(top) - 1) ** shape
    return allowance(largest * shape / (1 - shape), HEAVY_WEIGHTS)
