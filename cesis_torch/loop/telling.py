"""Ask and tell: a loop's runs done by someone else."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from cesis_torch.estimation.runs import Runs
from cesis_torch.loop.batch import Batch, told_runs
from cesis_torch.loop.loop import Loop
from cesis_torch.loop.running import broken_run
from cesis_torch.model.errors import RunError
from cesis_torch.model.outcome import Outcome
from cesis_torch.storage.open_round import OpenRound
from cesis_torch.workers.tasks import Piece, without_outputs


class Desk:
    """Hands out a loop's runs and takes their outputs. Call it inside a session of the loop."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._next_id = 0

    def ask(self, n: int | None) -> Batch:
        loop = self._loop
        ids, values = np.empty(0, np.int64), torch.empty(0, loop.simulator.width, device="cpu")
        if not loop.done:
            current = loop.current()
            ids = current.ids[current.outstanding(loop.settings.on_error)]
            if n is not None:
                ids = ids[ids >= self._next_id][:n]
            values = self._inputs(current, ids).values
        if len(ids):
            self._next_id = max(self._next_id, int(ids[-1]) + 1)
        named = loop.record.layout.unflatten(values)
        return Batch(ids.tolist(), named, loop.record.settings["seed"])

    def tell(self, runs: Any, outputs: Any) -> None:
        loop, current = self._loop, self._loop.open
        ids, told, precisions = told_runs(runs, outputs)
        known, stands = self._known(ids)
        if isinstance(runs, Batch):
            self._check_origin(runs)
        _check_agreement(ids[stands], told[stands], known[stands])
        fresh, first, inverse = np.unique(ids[~stands], return_index=True, return_inverse=True)
        _check_agreement(ids[~stands], told[~stands], told[~stands][first][inverse])
        if current is None or not len(fresh):
            return
        column, kinds = (torch.from_numpy(c[~stands][first, None]) for c in (told, precisions))
        table = replace(self._inputs(current, fresh), outputs=column, precisions=kinds)
        loop.add([Outcome(fresh, table)])
        if loop.settings.on_error == "raise" and table.broken.any():
            run = int(fresh[table.broken.numpy()][0])
            raise broken_run(loop, current, RunError(run, "its output is NaN"))

    def _inputs(self, current: OpenRound, ids: np.ndarray) -> Runs:
        """The whole round is mapped once and stored, so that every process hands out the same."""
        if not current.has_inputs:
            piece = Piece(current.first_run, current.plan.points.numpy(force=True))
            self._loop.fix_inputs(without_outputs(self._loop.simulator, current.plan.space, piece))
        return current.outcome(ids).runs

    def _known(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs that are already entered for these runs, and which of them stand."""
        loop, current = self._loop, self._loop.open
        known, stands = np.full(len(ids), np.nan), np.zeros(len(ids), bool)
        planned = np.zeros(len(ids), bool)
        for r in loop.record.rounds:
            inside = (r.first_run <= ids) & (ids < r.first_run + len(r))
            known[inside] = r.outputs.numpy(force=True)[ids[inside] - r.first_run]
            stands |= inside
        if current is not None:
            planned = (current.first_run <= ids) & (ids < current.first_run + len(current.plan))
            stands[planned] = ~current.outstanding(loop.settings.on_error, ids[planned])
            if (entered := planned & stands).any():
                known[entered] = current.outcome(ids[entered]).outputs.numpy()
            planned &= current.has_inputs
        unknown = ids[~(stands | planned)]
        if len(unknown):
            raise ValueError(
                f"Run {unknown[0]} is unknown: this study has not asked for it. None of these "
                "outputs was entered. Use the ids of a batch from ask()."
            )
        return known, stands

    def _check_origin(self, batch: Batch) -> None:
        record = self._loop.record
        same_sites = batch.values.keys() == record.layout.by_name.keys()
        if batch.study_seed != record.settings["seed"] or not same_sites:
            raise ValueError("This batch was asked for by another study. Tell it to that one.")


def _check_agreement(ids: np.ndarray, told: np.ndarray, known: np.ndarray) -> None:
    differs = np.flatnonzero((told != known) & ~(np.isnan(told) & np.isnan(known)))
    if len(differs):
        at = differs[0]
        raise ValueError(
            f"Conflicting outputs for run {ids[at]}: it already has {known[at]}, and is now told "
            f"{told[at]}. None of these outputs was entered. Leave that run out."
        )
