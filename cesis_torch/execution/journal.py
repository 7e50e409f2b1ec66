"""Keeps a checkpoint file in step with a study in memory."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from cesis_torch.execution import codec, entries
from cesis_torch.execution.errors import CheckpointError
from cesis_torch.execution.open_round import OpenRound, Runs
from cesis_torch.execution.record import StudyRecord
from cesis_torch.execution.spool import Spool

COMMIT_SECONDS = 1.0
"""Runs that finish within this time of a commit wait in the spool for the next one."""


@dataclass(frozen=True)
class _Stored:
    """What the file is known to hold."""

    record: StudyRecord | None = None
    rounds: int = 0
    plans: int = 0
    asked: int | None = None


class Journal:
    """A checkpoint. It is locked only while held, so an idle study keeps no process from it.

    Attributes:
        is_current: False after a write has failed, until one succeeds.
    """

    def __init__(self, path: Path, *, patient: bool = False) -> None:
        self.path = path
        self._patient = patient
        self.is_current = True
        self._file: entries.EntryFile | None = None
        self._revision: object = None
        self._stored = _Stored()
        self._spool = Spool(path)
        self._unstored: list[tuple[int, np.ndarray]] = []
        self._next_commit = 0.0

    @contextmanager
    def held(self) -> Iterator[None]:
        """Lock the file for the calls of :meth:`news` and :meth:`write` inside."""
        is_new = not self.path.exists()
        with entries.locked(self.path, patient=self._patient) as file:
            self._file = file
            try:
                yield
            finally:
                self._file = None
                with suppress(CheckpointError, OSError):
                    if is_new and file.revision() is None:
                        self.path.unlink()

    def news(self, device: torch.device | None) -> tuple[StudyRecord, OpenRound | None] | None:
        """The study in the file, if that is not as this journal left it.

        Call :meth:`accept` to go on from it.
        """
        assert self._file is not None
        revision = self._file.revision()
        if revision is None:
            self._stored = _Stored()
            return None
        spooled = self._spool.read(revision)
        if revision == self._revision and not spooled:
            return None
        record, open_round = codec.read_study(self._file, device)
        if open_round is not None:
            for runs in spooled:
                open_round.add(runs)
        return record, open_round

    def accept(self, record: StudyRecord, open_round: OpenRound | None) -> None:
        self._mark_stored(record, open_round)
        self.queue(len(record.rounds), self._spool.read(self._revision))

    def queue(self, number: int, finished: Sequence[Runs]) -> None:
        """Have the next write store these runs of round ``number``."""
        self._unstored += [(number, runs.rows) for runs in finished]

    def spool(self, finished: Sequence[Runs]) -> bool:
        """Keep queued runs safe from a kill without a write. False if a write is due instead."""
        if not self.is_current or time.monotonic() >= self._next_commit:
            return False
        try:
            for runs in finished:
                self._spool.append(self._revision, runs)
        except OSError:
            return False  # The write will succeed, or say what is wrong with the disk.
        return True

    def write(self, record: StudyRecord, open_round: OpenRound | None) -> None:
        """Store whatever the file lacks, all or nothing."""
        assert self._file is not None
        file, stored, finished = self._file, self._stored, len(record.rounds)
        plans = [r.plan for r in record.rounds] + ([open_round.plan] if open_round else [])
        header = None if record is stored.record else codec.study_entry(record)
        if header and stored.record and header == codec.study_entry(stored.record):
            header = None
        unstored = self._unstored_runs(finished, open_round) if open_round else []
        asked = []
        if open_round and open_round.has_inputs and stored.asked != finished:
            asked = [open_round.runs(np.arange(len(open_round.plan)))]
        if not (header or unstored or asked or stored.plans < len(plans)):
            self._stored = replace(stored, record=record)
            self._spool.clear()
            return
        self.is_current = False
        with file.transaction():
            if stored.record is None:
                file.create()
            if stored.rounds < finished:
                file.remove("runs")
                file.remove("asked")
            for number in range(stored.plans, len(plans)):
                for entry in codec.plan_entries(number, plans[number]):
                    file.append(entry)
            for number in range(stored.rounds, finished):
                file.append(codec.round_entry(number, record.rounds[number]))
            for kind, batches in (("asked", asked), ("runs", unstored)):
                for runs in batches:
                    file.append(codec.runs_entry(kind, finished, runs))
            if header:
                file.remove("study")
                file.append(header)
        self._mark_stored(record, open_round)
        self._spool.clear()
        self._next_commit = time.monotonic() + COMMIT_SECONDS

    def _unstored_runs(self, number: int, open_round: OpenRound) -> list[Runs]:
        wanted = np.full(len(open_round.plan), self._stored.plans <= number)
        for queued_number, rows in self._unstored:
            if queued_number == number:
                wanted[rows] = True
        rows = np.flatnonzero(wanted & open_round.finished)
        return [open_round.runs(rows)] if len(rows) else []

    def _mark_stored(self, record: StudyRecord, open_round: OpenRound | None) -> None:
        assert self._file is not None
        rounds = len(record.rounds)
        asked = rounds if open_round and open_round.has_inputs else None
        self._stored = _Stored(record, rounds, rounds + (open_round is not None), asked)
        self._unstored.clear()
        self._revision = self._file.revision()
        self.is_current = True
