"""All that is kept of a study. A result is computed from this alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from cesis_torch.estimation.records import Event, Note, Round

if TYPE_CHECKING:
    from cesis_torch.model.layout import Layout


@dataclass(frozen=True)
class StudyRecord:
    """The finished rounds of a study, with what is needed to read them.

    Attributes:
        rounds: At least one.
        probe_runs: Runs spent on checking the model. They count against the budget.
        stop_reason: ``"budget"``, ``"target_cov"`` or ``"unfinished"``.
        notes: The study's own warnings, such as a missed target.
        settings: JSON values under ``method`` (its description as text), ``seed``, ``budget``,
            ``target_cov`` and ``probability``. The last two may be None.
    """

    event: Event
    layout: Layout
    rounds: Sequence[Round]
    probe_runs: int
    stop_reason: str
    notes: Sequence[Note]
    settings: Mapping[str, Any]
