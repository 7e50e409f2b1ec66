"""The round under way: a plan, and those of its runs that have finished."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import torch

from cesis_torch.estimation.records import OnError, Plan, Round

COLUMNS = ("values", "outputs", "log_ratios", "gradients", "precisions")


@dataclass(frozen=True)
class Runs:
    """Some finished runs of one round. NumPy arrays are cheap to index, send and store.

    Attributes:
        rows: The runs' positions in the round.
        columns: ``values`` and ``outputs``, and perhaps ``log_ratios`` and ``gradients``, as in a
            :class:`Round`. A vectorized call that raised adds ``repeats``.
        errors: The exception and traceback of the first broken run, by its position.
    """

    rows: np.ndarray
    columns: dict[str, np.ndarray]
    errors: dict[int, tuple[str, str]] = field(default_factory=dict)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Runs:
        columns = dict(arrays)
        return cls(columns.pop("rows"), columns)

    def arrays(self) -> dict[str, np.ndarray]:
        return {"rows": self.rows, **self.columns}

    @property
    def any_broken(self) -> bool:
        return bool(np.isnan(self.columns["outputs"]).any())

    def select(self, mask: np.ndarray) -> Runs:
        if mask.all():
            return self
        columns = {name: column[mask] for name, column in self.columns.items()}
        return Runs(self.rows[mask], columns, self.errors)


class OpenRound:
    """Collects a round's runs, in any order.

    Attributes:
        has_inputs: Whether ``columns`` has the inputs of unfinished runs too, as ask and tell need.
    """

    def __init__(self, plan: Plan, first_run: int) -> None:
        self.plan = plan
        self.first_run = first_run
        self.has_inputs = False
        self.finished = np.zeros(len(plan), dtype=bool)
        self.columns = {"outputs": np.full(len(plan), np.nan)}

    @property
    def repeats(self) -> int:
        """The rows that were run a second time, because their vectorized call raised."""
        return int(self.columns["repeats"].sum()) if "repeats" in self.columns else 0

    def add(self, runs: Runs) -> None:
        if "repeats" in self.columns:
            self.columns["repeats"][runs.rows] = 0  # A run done again starts afresh.
        self._enter(runs)
        self.finished[runs.rows] = True  # Last, so that Ctrl-C cannot leave a run half entered.

    def fix_inputs(self, unfinished: Runs) -> None:
        self._enter(unfinished)
        self.has_inputs = True

    def _enter(self, runs: Runs) -> None:
        for name, column in runs.columns.items():
            if name not in self.columns:
                self.columns[name] = np.zeros((len(self.plan), *column.shape[1:]), column.dtype)
            self.columns[name][runs.rows] = column

    def runs(self, rows: np.ndarray) -> Runs:
        return Runs(rows, {name: column[rows] for name, column in self.columns.items()})

    def outstanding(self, on_error: OnError, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Which runs are still to be done. Under ``"raise"``, a broken run is one of them."""
        if on_error == "raise":
            return ~self.finished[rows] | np.isnan(self.columns["outputs"][rows])
        return ~self.finished[rows]

    def is_complete(self, on_error: OnError) -> bool:
        # argmin stops at the first unfinished run, which keeps a check after every run cheap.
        return bool(self.finished[self.finished.argmin()]) and not self.outstanding(on_error).any()

    def close(self) -> Round:
        device = self.plan.points.device
        tensors = {
            n: torch.from_numpy(c).to(device) for n, c in self.columns.items() if n in COLUMNS
        }
        return Round(self.plan, self.first_run, **tensors)
