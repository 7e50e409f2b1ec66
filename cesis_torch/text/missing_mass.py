"""What a study of text is likely to have missed, and the warnings that follow.

Rare prefixes can hold most of the probability. Where they are many, the terms have a heavy tail.
Where they are few, each is a discovery, after which its runs are even and their scatter shows
nothing. So the discoveries are counted, as Good and Turing count species.
"""

from __future__ import annotations

from dataclasses import replace

from cesis_torch.estimation import estimator, tails
from cesis_torch.estimation.held_out import MEMORISED
from cesis_torch.estimation.records import Note
from cesis_torch.methods.base import Context
from cesis_torch.text.goal import Gains
from cesis_torch.text.sampling import Trail
from cesis_torch.text.tree import Tree

NO_MEAN = 1.0
"""The Pareto shape that is serious here. Terms of text are bounded and nearly lognormal, which
Hill's estimate overrates: from 0.7 to 1, intervals held about as often as below."""

STILL_FINDING = replace(
    MEMORISED,
    message="The estimate rests on a few texts that the study has only just found. As many again "
    "may be unfound, so it is only a lower bound. Raise the budget.",
)


def of(trail: Trail, gains: Gains, tree: Tree, context: Context) -> tuple[float, tuple[Note, ...]]:
    """The share of the estimate that may be missing: the later half's discoveries, and one more."""
    rounds, event = context.rounds, context.event
    if not (whole := max(estimator.failure_probability(rounds, event).value, tree.known)):
        return 0.0, ()
    found = trail.log_chances.cumsum(1).exp() * gains.failing * trail.is_first() / whole
    # What the first tenth of the texts met was no luck: any study meets it.
    one_more = min(float(found[len(found) // 10 :].square().sum()), 1.0)
    share = min(float(found[len(found) // 2 :].sum()) + one_more, tree.unknown / whole)
    if share > 1:
        return share, (STILL_FINDING,)
    notes, log_terms = [], estimator.failure_log_weights(rounds, event)
    if (note := tails.heavy_tail(log_terms)) and note.serious:
        notes.append(replace(note, serious=tails.tail_shape(log_terms) > NO_MEAN))
    if tree.known > whole / 2 and tree.unknown > whole / 2:
        message = (
            f"{tree.known / whole:.0%} of the estimate is from failing texts that the study found "
            "and then repeated. The interval allows for more like them, but not for a failure of "
            "another kind that no run came near. If that matters, compare several seeds."
        )
        notes.append(Note("few-prompts", message, serious=False))
    return share, tuple(notes)
