"""All that is kept of a study. A result is computed from this alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from cesis_torch.estimation.records import Event, Note, Round
from cesis_torch.execution.repeats import Repeats

if TYPE_CHECKING:
    from cesis_torch.model.fingerprint import Fingerprint
    from cesis_torch.model.layout import Layout


@dataclass(frozen=True)
class StudyRecord:
    """The finished rounds of a study, with what is needed to read them.

    Attributes:
        probe_runs: Runs in no round: checks of the model, and ``repeats``. They count as spent.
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
    repeats: Repeats = field(default_factory=Repeats)
    fingerprint: Fingerprint | None = None

    @property
    def round_runs(self) -> int:
        """The runs of the finished rounds, and so the number of the next run."""
        return self.rounds[-1].first_run + len(self.rounds[-1]) if self.rounds else 0
