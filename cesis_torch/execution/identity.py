"""Whether a study's stored runs came from the model that is about to add to them.

The fingerprint decides where it can. Where it cannot, stored runs are repeated.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import torch

from cesis_torch.estimation.records import Note, Plan
from cesis_torch.execution import worker
from cesis_torch.execution.codec import as_arrays
from cesis_torch.execution.open_round import OpenRound, Runs
from cesis_torch.execution.record import StudyRecord
from cesis_torch.model.errors import ModelError
from cesis_torch.model.fingerprint import Differences, listed
from cesis_torch.model.reach import Reach
from cesis_torch.model.simulator import Simulator

COMPARED_INPUTS = 8
VOUCH = (
    "If the change cannot alter a finished run, as when a crash is mended or a file is moved, "
    "pass same_model=True. Otherwise restore the model"
)

Verdict = Literal["same", "plausible", "unrepeatable", "different"]
"""What repeated runs show. A count or a flag that comes out the same is only plausible."""


class OtherModelError(Exception):
    """Its arguments are the reason and the remedy."""


@dataclass(frozen=True)
class _StoredRound:
    plan: Plan
    first_run: int
    runs: Runs


def differences(
    record: StudyRecord, digests: Mapping[str, str], reach: Reach, *, in_memory: bool
) -> Differences:
    if record.fingerprint is None:
        return Differences([], ["the whole model"], [])
    found = record.fingerprint.differences(digests, reach)
    # In the process that made the runs, files are not read again, and hidden state is the same.
    return (
        Differences(found.changed, [p for p in found.suspect if p in digests], [])
        if in_memory
        else found
    )


def check(
    found: Differences,
    simulator: Simulator,
    record: StudyRecord,
    open_round: OpenRound | None,
    *,
    same_model: bool,
    lenient: bool,
) -> list[Note]:
    """Raise :class:`OtherModelError`, or return the warnings to go on with.

    A change may be only a mended crash, so an interrupted study goes on if repeated runs give their
    stored outputs. ``same_model`` is the user's word that no finished run would differ. Be
    ``lenient`` where the runs are in no file, and a refusal could lose them.
    """
    rounds = list(_stored_rounds(record, open_round))
    paths = found.changed or found.suspect or found.unseen
    what = f"its model differs in {listed(paths)}"
    if record.fingerprint is None or not (found.changed or found.suspect):
        what = "its model may have changed where that cannot be seen"
    try:
        if not _same_inputs(simulator, rounds):
            raise OtherModelError(
                f"{what}, and its inputs have another distribution", "Restore them"
            )
        if same_model or (simulator.inputs_only and not found.changed):
            return []
        finished = record.stop_reason != "unfinished"
        if found.changed and (finished or simulator.inputs_only):
            raise OtherModelError(what, VOUCH)
        verdict = _repeat(simulator, record, rounds)
    except ModelError as error:
        raise OtherModelError(f"{what}, and has other sites ({error})", "Restore them") from error
    if verdict == "different":
        raise OtherModelError(f"{what}, and stored runs now give other outputs", VOUCH)
    if found.changed and verdict != "same" and not lenient:
        raise OtherModelError(what, VOUCH)
    if not found.changed and verdict in ("same", "same" if found.suspect else "plausible"):
        return []
    shown = "gave the same outputs, but others might not"
    if verdict == "unrepeatable":
        shown = "prove nothing, because the model's noise does not follow the study's seed"
    message = (
        f"The study went on although {what}. The stored runs that were repeated {shown}. If no "
        "finished run would differ, go on with same_model=True. Otherwise start a new study."
    )
    return [Note("model-changed", message, serious=not lenient or verdict != "same")]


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


def _repeat(simulator: Simulator, record: StudyRecord, rounds: list[_StoredRound]) -> Verdict:
    """Repeat the calls that gave the worst output and the median one.

    A vectorized call is many runs, so only one is repeated, from the first and smallest round.
    """
    outputs = np.concatenate([stored.runs.columns["outputs"] for stored in rounds])
    usable = np.flatnonzero(
        ~np.isnan(outputs[: len(rounds[0].runs.rows) if simulator.vectorized else None])
    )
    if not len(usable):
        return "same"
    usable = usable[np.argsort(record.event.sign * outputs[usable], kind="stable")]
    chosen = usable[[-1] if simulator.vectorized else [-1, len(usable) // 2]]
    starts = np.cumsum([0, *(len(stored.runs.rows) for stored in rounds)])
    for place in dict.fromkeys(chosen):
        number = int(np.searchsorted(starts, place, side="right")) - 1
        stored = rounds[number]
        piece = worker.piece_with(
            simulator, stored.plan, int(stored.runs.rows[place - starts[number]])
        )
        kept = np.isin(stored.runs.rows, piece.rows) & ~np.isnan(stored.runs.columns["outputs"])
        job = worker.Job.of(stored.plan, stored.first_run, record)
        again = partial(_outputs, simulator, job, piece, stored.runs.rows[kept])
        if not _close(found := again(), stored.runs.columns["outputs"][kept]):
            return "different" if _close(again(), found) else "unrepeatable"
    return "same" if 2 * len(np.unique(outputs[usable])) > len(usable) else "plausible"


def _outputs(
    simulator: Simulator, job: worker.Job, piece: worker.Piece, rows: np.ndarray
) -> np.ndarray:
    (runs,) = worker.Bundle().run(simulator, job, [piece], 0.0).runs()
    return runs.columns["outputs"][rows - piece.start]


def _close(found: np.ndarray, stored: np.ndarray) -> bool:
    """To the last bits of float32, which may differ on another machine."""
    return bool(np.allclose(found, stored, rtol=1e-6, atol=0, equal_nan=True))
