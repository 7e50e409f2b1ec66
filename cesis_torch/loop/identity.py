"""Whether a study's stored runs came from the model that is about to add to them.

The fingerprint decides where it can. Where it cannot, stored runs are repeated.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

import numpy as np
import torch

from cesis_torch.estimation.records import Note, Plan
from cesis_torch.model.errors import ModelError
from cesis_torch.model.fingerprint import Differences, listed
from cesis_torch.model.outcome import Outcome
from cesis_torch.model.reach import Reach
from cesis_torch.model.simulator import Simulator
from cesis_torch.storage.open_round import OpenRound
from cesis_torch.storage.record import StudyRecord
from cesis_torch.workers import tasks
from cesis_torch.workers.repeating import close, repeat

COMPARED_INPUTS = 8
VOUCH = (
    "If the change cannot alter a finished run, as when a crash is mended or a file is moved, "
    "pass same_model=True. Otherwise restore the model"
)

Verdict = Literal["same", "plausible", "unrepeatable", "different"]
"""What repeated runs show. A count or a flag that comes out the same is only plausible."""


class OtherModelError(Exception):
    """Its arguments are the reason and the remedy."""


class _StoredRound(NamedTuple):
    """A round's plan, and those of its runs that gave an output."""

    plan: Plan
    first_run: int
    outcome: Outcome


def differences(
    record: StudyRecord, digests: Mapping[str, str], reach: Reach, *, in_memory: bool
) -> Differences:
    if record.fingerprint is None:
        return Differences([], [], ["the whole model"], [])
    found = record.fingerprint.differences(digests, reach)
    # In the process that made the runs, files are not read again, and hidden state is the same.
    return found._replace(suspect=[], unseen=[]) if in_memory else found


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
    paths = found.changed or found.indirect or found.suspect or found.unseen
    what = f"its model differs in {listed(paths)}"
    if record.fingerprint is None or paths is found.unseen:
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
    enough = ("same",) if found.suspect else ("same", "plausible")
    if not (found.changed or found.indirect) and verdict in enough:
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
    found = [
        (r.plan, r.first_run, Outcome(r.first_run + np.arange(len(r)), r.runs.to("cpu")))
        for r in record.rounds
    ]
    if open_round is not None and open_round.finished.any():
        outcome = open_round.outcome(open_round.ids[open_round.finished])
        found.append((open_round.plan, open_round.first_run, outcome))
    for plan, first_run, outcome in found:
        if len(sound := outcome.select(~outcome.runs.broken.numpy())):
            yield _StoredRound(plan, first_run, sound)


def _same_inputs(simulator: Simulator, rounds: list[_StoredRound]) -> bool:
    """Map a few stored points again, which costs no run. Other sites raise ``ModelError``."""
    simulator.to_natural(torch.zeros(1, simulator.dimension, device="cpu"))
    for plan, first_run, outcome in rounds:
        if plan.space == "normal":
            points = plan.points[outcome.ids[:COMPARED_INPUTS] - first_run].cpu()
            values = simulator.to_natural(points)[0]
            # Another first row gives other noise, and an input that follows noise proves nothing.
            again = simulator.to_natural(torch.cat([points[:1] + 1, points]))[0]
            steady = (again[1:] == values).all(0)
            return close(values[:, steady], outcome.values[:COMPARED_INPUTS, steady])
    return True


def _repeat(simulator: Simulator, record: StudyRecord, rounds: list[_StoredRound]) -> Verdict:
    """Repeat the calls that gave the worst output and the median one.

    A vectorized call is many runs, so only one is repeated, from the first and smallest round.
    """
    if not rounds:
        return "same"
    stored = Outcome.join([r.outcome for r in rounds[: 1 if simulator.vectorized else None]])
    severity = record.event.severity(stored)
    ranked = stored.ids[severity.argsort(stable=True).numpy()].tolist()
    for run in dict.fromkeys(
        [ranked[-1], ranked[-1 if simulator.vectorized else len(ranked) // 2]]
    ):
        plan, first_run, outcome = next(r for r in reversed(rounds) if r.first_run <= run)
        piece = tasks.piece_with(simulator, plan, first_run, run)
        if (agreement := repeat(simulator, tasks.Job.of(plan, record), piece, outcome)) != "same":
            return agreement
    return "same" if 2 * len(severity.unique()) > len(severity) else "plausible"
