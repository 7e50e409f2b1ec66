"""The last tilt of an earlier study of categories or episodes, as a proposal."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from cesis_torch.estimation.records import Plan, Round
from cesis_torch.estimation.steps import known_steps, starts, visited
from cesis_torch.methods.base import Context, tilted_points
from cesis_torch.methods.state import State
from cesis_torch.mixtures.tilt import Tilt
from cesis_torch.mixtures.walk import Walk
from cesis_torch.proposals.source import Source


class EarlierTilt(Source):
    """A tilt holds a share of the prior, so its weights are bounded and need no cap."""

    is_capped = False

    def __init__(self, tilt: Tilt, state_width: int, description: str) -> None:
        self._tilt, self._state_width = tilt, state_width
        self.description = description

    def draw(self, parameters: State, runs: int, log_cap: float, context: Context) -> Plan:
        shares = torch.from_numpy(self._tilt.shares).to(context.device)
        components = shares.multinomial(runs, replacement=True, generator=context.generator)
        points = tilted_points(components, context)
        return Plan(points, self._tilt, points.new_zeros(runs), None, runs, 0.0)

    def log_weights(self, parameters: State, round_: Round, context: Context) -> Tensor:
        """From the steps that the runs reported. NaN if those do not tell the density."""
        runs, drawn_by, steps = round_.runs, round_.plan.space, known_steps([round_])
        if (
            not isinstance(drawn_by, Tilt)
            or self._tilt.aims
            or runs.steps is None
            or any(drawn_by.window_of(step.categories) < step.categories for step in steps)
        ):
            return torch.full_like(round_.plan.log_weights, math.nan)
        visits, blocks = visited(runs, steps, len(drawn_by.steps)), runs.steps.numpy(force=True)
        leads = [step.kind.features(self._state_width) for step in steps]
        lengths = [
            lead + s.size * (1 + s.categories * (1 + (s.one_hot and round_.plan.wants_gradients)))
            for s, lead in zip(steps, leads, strict=True)
        ]
        offsets, walk = starts(visits, lengths), Walk(self._tilt, np.zeros((len(runs), 3)))
        for number, (step, lead) in enumerate(zip(steps, leads, strict=True)):
            rows, visit = np.nonzero(visits == number)
            columns = offsets[rows, visit, None] + np.arange(
                lead + step.size * (1 + step.categories)
            )
            block = blocks[rows[:, None], columns].astype(np.float64)
            features, draws, chances = np.split(block, [lead, lead + step.size], 1)
            if len(rows) and step.size:
                walk.score(step, rows, chances.reshape(len(rows), step.size, -1), features, draws)
        return torch.from_numpy(walk.log_weights()).to(round_.plan.log_weights)
