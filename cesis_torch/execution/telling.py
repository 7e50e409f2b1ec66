"""Ask and tell: a loop's runs done by someone else."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from cesis_torch.execution.batch import Batch, told_runs
from cesis_torch.execution.loop import Loop
from cesis_torch.execution.open_round import OpenRound, Runs
from cesis_torch.execution.running import broken_run
from cesis_torch.execution.worker import Piece, without_outputs


class Desk:
    """Hands out a loop's runs and takes their outputs. Call it inside a session of the loop."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._next_id = 0

    def ask(self, n: int | None) -> Batch:
        loop = self._loop
        ids, values = np.empty(0, np.int64), np.empty((0, loop.simulator.width))
        if not loop.done:
            current = loop.current()
            ids = current.first_run + np.flatnonzero(current.outstanding(loop.settings.on_error))
            if n is not None:
                ids = ids[ids >= self._next_id][:n]
            values = self._inputs(current, ids - current.first_run).columns["values"]
        if len(ids):
            self._next_id = max(self._next_id, int(ids[-1]) + 1)
        named = loop.record.layout.unflatten(torch.from_numpy(values))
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
        rows, told = fresh - current.first_run, told[~stands][first]
        columns = {"outputs": told, "precisions": precisions[~stands][first]}
        loop.add([Runs(rows, self._inputs(current, rows).columns | columns)])
        if loop.settings.on_error == "raise" and np.isnan(told).any():
            raise broken_run(loop, current, int(rows[np.isnan(told)][0]), "its output is NaN")

    def _inputs(self, current: OpenRound, rows: np.ndarray) -> Runs:
        """The whole round is mapped once and stored, so that every process hands out the same."""
        if not current.has_inputs:
            piece = Piece(0, current.plan.points.numpy(force=True))
            self._loop.fix_inputs(without_outputs(self._loop.simulator, current.plan.space, piece))
        return current.runs(rows)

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
            rows = ids[planned] - current.first_run
            known[planned] = current.columns["outputs"][rows]
            stands[planned] = ~current.outstanding(loop.settings.on_error, rows)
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
