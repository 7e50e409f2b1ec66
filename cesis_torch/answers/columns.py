"""The inputs and the recorded sites of a table of runs, by name."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from cesis_torch.estimation.runs import Runs
from cesis_torch.model.calls.layout import Layout


class Columns:
    """Numbers the flattened inputs from 0, and the flattened recorded sites after them."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.names = layout.value_names + layout.recorded_names
        self.places = range(len(self.names))

    def is_recorded(self, column: int) -> bool:
        return column >= self.layout.width

    def of(self, runs: Runs, column: int) -> Tensor:
        """NaN where a run did not reach the site."""
        if not self.is_recorded(column):
            return runs.values[:, column]
        if runs.recorded is None:
            return runs.values.new_full((len(runs),), math.nan)
        return runs.recorded[:, column - self.layout.width]

    def by_site(self, runs: Runs) -> dict[str, Tensor]:
        """In each site's own dtype, unless some run gave it a value which that cannot hold."""
        named = self.layout.unflatten(runs.values)
        for site in self.layout.recorded if runs.recorded is not None else ():
            value = site.cut(runs.recorded)  # type: ignore[arg-type]
            narrow = value.to(site.dtype)
            named[site.name] = (
                narrow if torch.allclose(narrow.double(), value, 0, 0, True) else value
            )
        return named
