"""Whether a checkpoint's runs came from the model that is about to add to them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cesis_torch.estimation.records import Note, Plan
from cesis_torch.execution import worker
from cesis_torch.execution.codec import as_arrays
from cesis_torch.execution.errors import CheckpointMismatchError
from cesis_torch.execution.open_round import OpenRound, Runs
from cesis_torch.execution.record import StudyRecord
from cesis_torch.model.errors import ModelError
from cesis_torch.model.simulator import Simulator

COMPARED_INPUTS = 8
CHANGED_MODEL = Note(
    "model-changed",
    "The model's code or data changed in mid-study. The stored runs that were repeated gave the "
    "same outputs, but others might not. If the change cannot alter a finished run, make the same "
    "call with same_model=True. Otherwise start again with a new checkpoint.",
)


@dataclass(frozen=True)
class _StoredRound:
    plan: Plan
    first_run: int
    runs: Runs


def model_settings(simulator: Simulator) -> dict[str, Any]:
    """What a checkpoint keeps to know its model again."""
    inputs = simulator.program.inputs
    return {
        "inputs": inputs and list(inputs),
        "output": simulator.program.output,
        "inputs_only": simulator.inputs_only,
        "model": simulator.fingerprint(),
    }


def mismatch(path: Path, reason: str, remedy: str) -> CheckpointMismatchError:
    return CheckpointMismatchError(
        f"The checkpoint {path} belongs to another study: {reason}. It has not been changed. "
        f"{remedy}, or choose a new path."
    )


def checked_notes(
    path: Path,
    simulator: Simulator,
    record: StudyRecord,
    open_round: OpenRound | None,
    *,
    same_model: bool,
) -> list[Note]:
    """Refuse a checkpoint of another model; otherwise return the notes to go on with.

    A changed fingerprint may be only a mended crash. An interrupted study then goes on, with a
    warning, if repeated runs give their stored outputs. ``same_model`` is the user's word for it.
    """
    stored, given = record.settings, model_settings(simulator)
    for name in ("inputs", "output"):
        if stored.get(name) != given[name]:
            reason = f"it has {name}={stored.get(name)!r}, not {given[name]!r}"
            raise mismatch(path, reason, "Give the same settings")
    if stored.get("inputs_only") and simulator.vectorized and not simulator.inputs_only:
        reason = "it was made by ask and tell, which never checked the model's vectorization"
        raise mismatch(path, reason, "Go on with ask and tell")
    notes = [note for note in record.notes if not (same_model and note == CHANGED_MODEL)]
    if stored.get("model") == given["model"]:
        return notes

    rounds = list(_stored_rounds(record, open_round))
    try:
        if not _same_inputs(simulator, rounds):
            raise mismatch(path, "its model's inputs have another distribution", "Restore them")
        if same_model:
            return notes
        resumable = record.stop_reason == "unfinished" and not simulator.inputs_only
        if resumable and _same_outputs(simulator, record, rounds):
            return list(dict.fromkeys([*notes, CHANGED_MODEL]))
    except ModelError as error:
        raise mismatch(path, f"its model has other sites ({error})", "Restore them") from error
    raise mismatch(
        path,
        "the model's code, arguments or data are not those that made it",
        "If the change cannot alter a finished run, as when a crash is mended or a file is "
        "moved, pass same_model=True. Otherwise restore the model",
    )


def _stored_rounds(record: StudyRecord, open_round: OpenRound | None) -> Iterator[_StoredRound]:
    for r in record.rounds:
        columns = as_arrays({"values": r.values, "outputs": r.outputs})
        yield _StoredRound(r.plan, r.first_run, Runs(np.arange(len(r)), columns))
    if open_round is not None:
        runs = open_round.runs(np.flatnonzero(open_round.finished))
        yield _StoredRound(open_round.plan, open_round.first_run, runs)


def _same_inputs(simulator: Simulator, rounds: list[_StoredRound]) -> bool:
    """Map a few stored points again, which costs no run. Other sites raise ``ModelError``."""
    simulator.to_natural(rounds[0].plan.points.new_zeros(1, simulator.dimension))
    for stored in rounds:
        runs = stored.runs.select(~np.isnan(stored.runs.columns["outputs"]))
        if stored.plan.space == "normal" and len(runs.rows):
            points = stored.plan.points[runs.rows[:COMPARED_INPUTS]]
            values = simulator.to_natural(points)[0].numpy(force=True)
            # Another first row gives other noise, and an input that follows noise proves nothing.
            again = simulator.to_natural(torch.cat([points[:1] + 1, points]))[0]
            steady = (again[1:].numpy(force=True) == values).all(0)
            return _close(values[:, steady], runs.columns["values"][:COMPARED_INPUTS, steady])
    return True


def _same_outputs(simulator: Simulator, record: StudyRecord, rounds: list[_StoredRound]) -> bool:
    """Repeat the calls that gave the worst output and the median one.

    A vectorized call is many runs, so only one is repeated, from the first and smallest round.
    Only an output that no other run gave is evidence: any model can repeat a count or a flag.
    """
    outputs = np.concatenate([stored.runs.columns["outputs"] for stored in rounds])
    distinct, places, counts = np.unique(outputs, return_index=True, return_counts=True)
    places = places[(counts == 1) & np.isfinite(distinct)][:: int(record.event.sign)]
    if 2 * len(places) <= len(outputs):
        return False
    chosen = places[[-1, len(places) // 2]]
    if simulator.vectorized:
        chosen = places[places < len(rounds[0].runs.rows)][-1:]
    starts = np.cumsum([0, *(len(stored.runs.rows) for stored in rounds)])
    for place in set(chosen):
        number = int(np.searchsorted(starts, place, side="right")) - 1
        stored = rounds[number]
        row = stored.runs.rows[place - starts[number]]
        piece = worker.piece_with(simulator, stored.plan, int(row))
        job = worker.Job.of(stored.plan, stored.first_run, record)
        (again,) = worker.Bundle().run(simulator, job, [piece], 0.0).runs()
        kept = np.isin(stored.runs.rows, piece.rows) & ~np.isnan(stored.runs.columns["outputs"])
        found = again.columns["outputs"][stored.runs.rows[kept] - piece.start]
        if not _close(found, stored.runs.columns["outputs"][kept], 1e-12):
            return False
    return len(chosen) > 0


def _close(found: np.ndarray, stored: np.ndarray, tolerance: float = 1e-6) -> bool:
    return bool(np.allclose(found, stored, rtol=tolerance, atol=0))
