"""What must hold for a study to go on from stored runs."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from cesis_torch.loop import identity
from cesis_torch.loop.known import Known
from cesis_torch.model.errors import ModelError
from cesis_torch.model.identity.fingerprint import Fingerprint
from cesis_torch.model.simulator import Simulator
from cesis_torch.settings import Settings
from cesis_torch.storage.errors import CheckpointMismatchError
from cesis_torch.storage.open_round import OpenRound
from cesis_torch.storage.record import StudyRecord


def check_settings(record: StudyRecord, settings: Settings, path: Path | None) -> None:
    if conflicts := settings.conflicts(record.settings):
        raise _refusal(path, "; ".join(conflicts), "Give the same settings")
    if settings.on_error == "raise" and record.event.on_error != "raise":
        # A finished round has shaped later ones, so its broken runs cannot be done again.
        broken = sum(int(r.runs.broken.sum()) for r in record.rounds)
        if broken:
            raise ValueError(
                f"The study's finished rounds hold {broken:,} broken runs, which must count as "
                "something. Go on with on_error='failure' or on_error='safe'."
            )


def check_known(
    record: StudyRecord, known: Known | None, simulator: Simulator, path: Path | None
) -> None:
    if known is not None and not known.matches(record.known, simulator):
        had = "no" if record.known is None else "other"
        raise _refusal(path, f"it began with {had} known_runs", "Leave known_runs out")


def with_model(
    record: StudyRecord,
    open_round: OpenRound | None,
    simulator: Simulator,
    path: Path | None,
    *,
    same_model: bool,
    in_memory: bool,
) -> StudyRecord:
    """The record as that of the model as it is now, unless that is another model."""
    kept = [n for n in record.notes if not (same_model and n.code == "model-changed")]
    digests, reach = simulator.describe()
    found = identity.differences(record, digests, reach, in_memory=in_memory)
    if not any(found):
        return replace(record, notes=kept)
    try:
        notes = identity.check(
            found, simulator, record, open_round, same_model=same_model, lenient=path is None
        )
    except identity.OtherModelError as error:
        raise _refusal(path, *error.args) from error.__cause__
    fingerprint = Fingerprint.of(digests, reach).following(record.fingerprint)
    fingerprint = fingerprint.after_runs(digests, simulator.describe()[0])  # Runs were repeated.
    if record.fingerprint is None:
        record = replace(record, layout=replace(record.layout, generators=len(reach.generators)))
        simulator.adopt(record.layout)
    return replace(record, notes=list(dict.fromkeys(kept + notes)), fingerprint=fingerprint)


def _refusal(path: Path | None, reason: str, remedy: str) -> ValueError:
    if path is None:
        return ModelError(f"The study cannot go on: {reason}. {remedy}, or start a new study.")
    return CheckpointMismatchError(
        f"The checkpoint {path} belongs to another study: {reason}. It has not been changed. "
        f"{remedy}, or choose a new path."
    )
