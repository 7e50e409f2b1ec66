"""The outcome of a study."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

from torch.distributions import Distribution

from cesis_torch.answers import broken, tables
from cesis_torch.estimation import diagnostics, estimator
from cesis_torch.estimation.records import Note, Space

if TYPE_CHECKING:
    from cesis_torch.execution.record import StudyRecord


class Result:
    """A failure probability with its error, computed from the recorded runs alone."""

    def __init__(self, record: StudyRecord, simulator: Any = None) -> None:
        self.record = record
        self._simulator = simulator
        self._rounds = tuple(record.rounds)
        self._event = record.event

    @cached_property
    def _estimate(self) -> estimator.Estimate:
        return estimator.failure_probability(self._rounds, self._event)

    @property
    def probability(self) -> float:
        return min(self._estimate.value, 1.0)

    @property
    def std_error(self) -> float:
        return self._estimate.std_error

    @property
    def cov(self) -> float:
        return self._estimate.cov

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        return estimator.probability_interval(self._rounds, self._event, level)

    @property
    def threshold(self) -> float:
        return self._event.threshold

    @property
    def runs(self) -> int:
        return self.record.probe_runs + sum(len(r) for r in self._rounds)

    @property
    def stop_reason(self) -> str:
        return self.record.stop_reason

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        found = [
            *diagnostics.diagnose(self._rounds, self._event),
            *broken.notes(self._rounds, self._event),
            *self.record.notes,
        ]
        return tuple(sorted(dict.fromkeys(found), key=lambda note: not note.serious))

    @property
    def warnings(self) -> list[str]:
        return [note.message for note in self.notes]

    @property
    def warning_codes(self) -> list[str]:
        return [note.code for note in self.notes]

    @property
    def reliable(self) -> bool:
        return not any(note.serious for note in self.notes)

    @cached_property
    def broken_runs(self) -> int:
        return broken.count(self._rounds)

    @cached_property
    def other_choice_probability(self) -> float:
        return broken.other_probability(self._rounds, self._event)

    @cached_property
    def history(self) -> list[tables.HistoryRow]:
        return tables.history(self._rounds, self._event, self.record.probe_runs)

    @property
    def proposal(self) -> Distribution | None:
        return self._rounds[-1].plan.proposal

    @property
    def proposal_space(self) -> Space:
        return self._rounds[-1].plan.space

    @cached_property
    def guide(self) -> Callable[..., Any]:
        from cesis_torch.model.guide import make_guide

        if self._simulator is None:
            raise ValueError("A guide needs the model, and a loaded result has none.")
        return make_guide(self._simulator, self.proposal, self.proposal_space)

    def save(self, path: str | os.PathLike[str]) -> None:
        from cesis_torch.execution import storage

        storage.save(path, self.record)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Result:
        from cesis_torch.execution import storage

        return cls(storage.load(path))

    def __repr__(self) -> str:
        low, high = self.interval()
        lines = [
            f"P = {self.probability:.4g} +/- {self.std_error:.2g}, 95% interval "
            f"[{low:.4g}, {high:.4g}], {self.runs:,} runs",
            *([] if self.reliable else ["NOT RELIABLE"]),
            *self.warnings,
        ]
        return "\n".join(lines)
