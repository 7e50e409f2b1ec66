"""From what the user gave as ``proposal=`` to a source of runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import torch

from cesis_torch.estimation.records import Proposal
from cesis_torch.mixtures.tilt import Tilt, stem_of
from cesis_torch.model.calls.layout import Layout
from cesis_torch.proposals.earlier_tilt import EarlierTilt
from cesis_torch.proposals.guide import Guide
from cesis_torch.proposals.source import Source
from cesis_torch.proposals.whole import Failures, Whole
from cesis_torch.storage.record import StudyRecord

MOST_FAILURES = 4096  # Enough to tell the directions of failure.


class Earlier(NamedTuple):
    record: StudyRecord
    reliable: bool


def source_for(proposal: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Source:
    if isinstance(proposal, Earlier):
        return _of_earlier(*proposal)
    if isinstance(proposal, Proposal) and not isinstance(proposal, torch.nn.Module):
        return Whole(proposal, f"a {type(proposal).__name__}")
    if callable(proposal):
        return Guide(proposal, args, kwargs)
    raise TypeError(
        "proposal must be a Pyro guide, an earlier Result, or a distribution of standard normal "
        f"coordinates; got {proposal!r}. For a saved study, give Result.load(path)."
    )


def _of_earlier(record: StudyRecord, reliable: bool) -> Source:
    plan, name = record.rounds[-1].plan, "an earlier result"
    source: Source
    if isinstance(plan.space, Tilt) and (plan.space.window or plan.space.aims):
        source = EarlierTilt(plan.space, sum(record.layout.state_widths), name)
    elif plan.space == "normal" and plan.proposal is not None:
        source = Whole(plan.proposal, name, _failures_of(record) if reliable else None)
    else:
        raise ValueError(
            "The earlier result has no proposal to draw from: its study ended in splitting or "
            "crude sampling, or drew in the inputs' own units, or from a guide or a distribution "
            "that a file cannot hold. Give that guide itself, or the result of a milder threshold."
        )
    source.inputs = record.layout.probed
    return source


def _failures_of(record: StudyRecord) -> Failures:
    """Those of the last round."""
    last = record.rounds[-1]
    rows = record.event.failed(last).nonzero()[:, 0]
    rows = rows[:: 1 + len(rows) // MOST_FAILURES]
    return Failures(last.plan.points[rows], last.log_weights[rows], frozenset(record.event.names))


def check_inputs(source: Source | None, layout: Layout) -> None:
    """Refuse a proposal that is not of this model's inputs."""
    if source is None:
        return
    if source.inputs is not None:
        by_site = isinstance(source, EarlierTilt)
        theirs, ours = (
            _inputs_of(each, by_site=by_site) for each in (source.inputs, layout.probed)
        )
        for their, our in zip_longest(theirs, ours, fillvalue="no more"):
            if their != our:
                raise ValueError(
                    f"The earlier result has other inputs: {their} where this study has {our}. "
                    "Give both models the same sites, in the same order and shapes, and the same "
                    "`inputs` and `state`."
                )
    source.check(layout.probed)


def _inputs_of(layout: Layout, *, by_site: bool) -> list[str]:
    """A tilt takes a loop of any length, and its steps in any order."""
    found = [
        f"{stem_of(s.name) if by_site else s.name!r} of shape {s.shape} ({s.dimension} coordinates)"
        for s in layout.sites
    ]
    state = [f"a state of {width} numbers" for width in layout.state_widths]
    return (sorted(set(found)) if by_site else found) + state
