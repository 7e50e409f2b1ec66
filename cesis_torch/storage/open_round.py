"""The round under way: a plan, and those of its runs that have finished."""

from __future__ import annotations

import numpy as np
import torch

from cesis_torch.estimation.records import OnError, Plan, Round
from cesis_torch.estimation.runs import Runs, blank, widened
from cesis_torch.model.outcome import Outcome


class OpenRound:
    """Collects a round's runs on the CPU, in any order. Runs are named by their study-wide ids.

    Attributes:
        has_inputs: Whether it holds the inputs of unfinished runs too, as ask and tell need.
    """

    def __init__(self, plan: Plan, first_run: int) -> None:
        self.plan = plan
        self.first_run = first_run
        self.ids = first_run + np.arange(len(plan))
        self.has_inputs = False
        self.finished = np.zeros(len(plan), dtype=bool)
        self._broken = np.zeros(len(plan), dtype=bool)
        self._columns: dict[str, torch.Tensor] = {}

    def add(self, outcome: Outcome) -> None:
        rows = self._enter(outcome)
        self._broken[rows] = outcome.runs.broken.numpy()
        self.finished[rows] = True  # Last, so that Ctrl-C cannot leave a run half entered.

    def fix_inputs(self, unfinished: Outcome) -> None:
        self._enter(unfinished)
        self.has_inputs = True

    def _enter(self, outcome: Outcome) -> np.ndarray:
        rows, given = outcome.ids - self.first_run, outcome.runs.columns()
        for name in given.keys() - self._columns.keys():
            self._columns[name] = blank(name, given[name], len(self.plan))
        for name, column in self._columns.items():
            # A run that is done again starts afresh.
            entries = given[name] if name in given else blank(name, column, len(rows))
            wide = self._columns[name] = widened(name, column, entries.shape[-1])
            wide.numpy()[rows] = widened(name, entries, wide.shape[-1]).numpy()
        return rows

    def outcome(self, ids: np.ndarray) -> Outcome:
        """What is entered for these runs. Something must be, for some run."""
        return Outcome(ids, Runs(**self._columns)[torch.from_numpy(ids - self.first_run)])

    def outstanding(self, on_error: OnError, ids: np.ndarray | None = None) -> np.ndarray:
        """Which runs are still to be done. Under ``"raise"``, a broken run is one of them."""
        rows = slice(None) if ids is None else ids - self.first_run
        return ~self.finished[rows] | (self._broken[rows] & (on_error == "raise"))

    def is_complete(self, on_error: OnError) -> bool:
        # argmin stops at the first unfinished run, which keeps a check after every run cheap.
        return bool(self.finished[self.finished.argmin()]) and not self.outstanding(on_error).any()

    def close(self) -> Round:
        return Round(self.plan, self.first_run, Runs(**self._columns).to(self.plan.points.device))
