"""Making a run again in this process, to see whether it was made by the same model."""

from __future__ import annotations

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from cesis_torch.estimation.runs import Runs
from cesis_torch.model.outcome import Outcome
from cesis_torch.model.simulator import Simulator
from cesis_torch.workers.tasks import Bundle, Job, Piece

Agreement = Literal["same", "different", "unrepeatable"]
LAST_BITS = 1e-6  # Those of float32, which may differ on another machine.


def repeat(simulator: Simulator, job: Job, piece: Piece, earlier: Outcome) -> Agreement:
    """Compare a piece's outputs with those in ``earlier``, and if they differ, with themselves."""
    expected = earlier.select(np.isin(earlier.ids, piece.ids))

    def outputs() -> Tensor:
        (outcome,) = Bundle().run(simulator, job, [piece], 0.0).outcomes()
        return compared(outcome.select(np.isin(outcome.ids, expected.ids)).runs)

    def compared(runs: Runs) -> Tensor:
        """Other data leave the outputs as they were, and show only in the likelihood."""
        if not simulator.bound.condition or runs.log_ratios is None:
            return runs.outputs
        return torch.column_stack([runs.outputs, runs.log_ratios])

    if _close(found := outputs(), compared(expected.runs)):
        return "same"
    return "different" if _close(outputs(), found) else "unrepeatable"


def _close(found: Tensor, stored: Tensor) -> bool:
    return torch.allclose(found, stored, rtol=LAST_BITS, atol=0, equal_nan=True)
