"""The table of runs. The same one passes from the model to workers, files, methods and results."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

PRECISIONS = (torch.float64, torch.float32, torch.float16, torch.bfloat16)
"""The dtypes that an output may have had. Files store positions in this list."""

_UNKNOWN_IF_ABSENT = ("values", "outputs", "recorded", "log_prior", "noise")


@dataclass(frozen=True)
class Runs:
    """A row for each of ``n`` runs. Numbers are float64, and NaN where a run did not get to them.

    Attributes:
        values: ``(n, width)``, the inputs as the model got them. A layout cuts them by site.
        outputs: ``(n, k)``, NaN for a broken run.
        precisions: ``(n, k)``, each output's own dtype, as a position in ``PRECISIONS``.
        recorded: ``(n, r)``, the flattened ``pyro.deterministic`` sites.
        log_prior: ``(n,)``, the log density of the inputs, each given the sites before it.
        log_ratios: ``(n,)``, the part of the log importance weight that only the run can tell.
        gradients: ``(n, dimension)``, of the output with respect to the point.
        differentiated: ``(n,)``, among several outputs, the one that a gradient belongs to.
        noise: ``(n, m)``, what the discrete sites that are left as noise drew.
        rare_chances: ``(n,)``, the sum of their unlikely values' chances in that run.
        reruns: ``(n,)``, the further runs that it took to find that this one had raised.
        strays: ``(n,)``, whether a run that was not tilted met an input that the probe had not.
        visits: With ``steps`` and ``new_steps``, what a tilted run met: see ``estimation.steps``.
        part_log_ratios: ``(n, 2)``, ``log q / p`` of a tilt's fitted and exploring components.
        step_ratios: For each visit, ``log p / q`` by the run's own component of the tilt.
        moves: What a run under a committor reports of each draw: see ``mixtures.committor_walk``.
        late_values: Those of the inputs that the probe had not met, until they get their columns.
        draws: ``(n, 4 c)``, the posterior draws that a run took: see ``estimation.draws``.
        guided: ``(n,)``, whether a run drew from a guide in place of a posterior.
        guide_sites: The draws at the sites of the user's proposal: see ``model.site_draws``.

    A column's width may differ from one table to the next. The narrower is padded in a join.

    Example:
        >>> runs = Runs(torch.zeros(3, 2), torch.arange(3.0)[:, None])
        >>> Runs.join([runs, runs[1:]]).outputs.flatten()
        tensor([0., 1., 2., 1., 2.])
    """

    values: Tensor
    outputs: Tensor
    precisions: Tensor | None = None
    recorded: Tensor | None = None
    log_prior: Tensor | None = None
    log_ratios: Tensor | None = None
    gradients: Tensor | None = None
    differentiated: Tensor | None = None
    reruns: Tensor | None = None
    strays: Tensor | None = None
    visits: Tensor | None = None
    steps: Tensor | None = None
    new_steps: Tensor | None = None
    late_values: Tensor | None = None
    draws: Tensor | None = None
    guided: Tensor | None = None
    noise: Tensor | None = None
    rare_chances: Tensor | None = None
    part_log_ratios: Tensor | None = None
    guide_sites: Tensor | None = None
    moves: Tensor | None = None
    step_ratios: Tensor | None = None

    def __len__(self) -> int:
        return self.outputs.shape[0]

    def __getitem__(self, rows: Any) -> Runs:
        return Runs(**{name: column[rows] for name, column in self.columns().items()})

    @property
    def broken(self) -> Tensor:
        return self.outputs.isnan().any(1)

    def columns(self) -> dict[str, Tensor]:
        return {name: column for name, column in vars(self).items() if column is not None}

    def only_outputs(self) -> Runs:
        """Without the columns that may be large."""
        return Runs(
            self.values[:, :0], self.outputs, self.precisions, differentiated=self.differentiated
        )

    def to(self, device: torch.device | str) -> Runs:
        return Runs(**{name: column.to(device) for name, column in self.columns().items()})

    @classmethod
    def join(cls, parts: Sequence[Runs]) -> Runs:
        """One table after another. A column that only some have is filled in for the others."""
        if len(parts) == 1:
            return parts[0]
        tables = [part.columns() for part in parts]
        joined = {}
        for name, like in {name: c for table in tables for name, c in table.items()}.items():
            each = [t[name] if name in t else blank(name, like, len(t["outputs"])) for t in tables]
            width = max(column.shape[-1] for column in each)
            joined[name] = torch.cat([widened(name, column, width) for column in each])
        return cls(**joined)

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: column.numpy(force=True) for name, column in self.columns().items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Runs:
        # The copy has torch's own alignment, on which the last bit of a matrix product can depend.
        return cls(**{name: torch.from_numpy(array).clone() for name, array in arrays.items()})

    def __reduce__(self) -> tuple[Any, ...]:
        # Between processes, torch would pass each column through shared memory.
        return Runs.from_arrays, (self.arrays(),)


def blank(name: str, like: Tensor, rows: int) -> Tensor:
    """A column for runs that have no entry in it."""
    return like.new_full((rows, *like.shape[1:]), math.nan if name in _UNKNOWN_IF_ABSENT else 0)


def widened(name: str, column: Tensor, width: int) -> Tensor:
    """A column of several entries a run, padded to at least ``width`` of them."""
    if column.dim() < 2 or column.shape[1] >= width:
        return column
    padding = math.nan if name in _UNKNOWN_IF_ABSENT else 0
    return torch.nn.functional.pad(column, (0, width - column.shape[1]), value=padding)


class HasRuns:
    """Short names for the columns of a table ``runs``."""

    runs: Runs

    def __len__(self) -> int:
        return len(self.runs)

    @property
    def values(self) -> Tensor:
        return self.runs.values

    @property
    def outputs(self) -> Tensor:
        """``(n,)`` for a model with one output, and otherwise ``(n, k)``."""
        return self.runs.outputs.squeeze(1)

    @property
    def log_ratios(self) -> Tensor | None:
        return self.runs.log_ratios

    @property
    def gradients(self) -> Tensor | None:
        return self.runs.gradients
