"""All that is kept of a study. A result is computed from this alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from cesis_torch.estimation.adoption import PROPOSAL_RECIPE, weighted_rounds
from cesis_torch.estimation.conditioning import normalised
from cesis_torch.estimation.rare_values import allowing_for
from cesis_torch.estimation.records import Event, Note, Round

if TYPE_CHECKING:
    from cesis_torch.model.calls.layout import Layout
    from cesis_torch.model.identity.fingerprint import Fingerprint


@dataclass(frozen=True)
class StudyRecord:
    """The finished rounds of a study, with what is needed to read them.

    Attributes:
        probe_runs: The runs that checked the model.
        stop_reason: ``"budget"``, ``"target_cov"`` or ``"unfinished"``.
        notes: The study's own warnings, such as a missed target.
        settings: The study's ``Settings``, as JSON values.
        fingerprint: The model's, or None in a file of format 1.
        known: The runs that the user had before. They are in no estimate and in no count. Given
            data, they are the draws of ``posterior=``.
        superseded: A digest of a round's outputs before each correction of them, oldest first.
    """

    event: Event
    layout: Layout
    rounds: Sequence[Round]
    probe_runs: int
    stop_reason: str
    notes: Sequence[Note]
    settings: Mapping[str, Any]
    fingerprint: Fingerprint | None = None
    known: Round | None = None
    superseded: tuple[str, ...] = ()

    def weighted(self) -> StudyRecord:
        """As estimates read it: each pass of splitting one round, and rare noise allowed for."""
        rounds = normalised(weighted_rounds(self.rounds), self.event)
        own = [r for r in self.rounds if r.plan.recipe != PROPOSAL_RECIPE]
        defence = weighted_rounds(own) if len(own) < len(self.rounds) else None
        rounds = allowing_for(self.layout.noise_values, rounds, self.event, defence)
        return replace(self, rounds=rounds)

    @property
    def round_runs(self) -> int:
        """The runs of the finished rounds, and so the number of the next run."""
        return sum(map(len, self.rounds))

    @property
    def reruns(self) -> int:
        return sum(r.reruns for r in self.rounds)

    @property
    def spent(self) -> int:
        return self.probe_runs + self.reruns + self.round_runs
