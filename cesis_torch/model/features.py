"""What a step's network sees. ``Kind.features`` lists it."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from cesis_torch.mixtures.tilt import FEW_FEATURES, Kind, Step, time_of
from cesis_torch.model.errors import ModelError
from cesis_torch.model.layout import Layout
from cesis_torch.model.maps.categories import as_array
from cesis_torch.model.names import state_key

MEMORY = 0.8  # Of the moving average, which then spans about five steps.


class Features:
    """Follows the state of ``rows`` runs, or their draws if there is none."""

    def __init__(self, layout: Layout, rows: int) -> None:
        self.layout, self.rows, self.width = layout, rows, sum(layout.state_widths)
        self._state = np.full((rows, Kind("", 0, 0).features(self.width)), np.nan)
        self._own: dict[Kind, np.ndarray] = {}

    def observe(self, name: str, value: Tensor) -> None:
        """Take in a recorded site, if it is part of the state."""
        span = self.layout.state_spans.get(state_key(name, self.layout.state) or "")
        if span is None:
            return
        size, width = span.stop - span.start, self.width
        if value.numel() not in (size, self.rows * size):
            raise ModelError(
                f"The state {name!r} has shape {tuple(value.shape)}, but it had {size} numbers a "
                "run before. Give it one size, with any runs stacked on the left."
            )
        self._state[:, span] = as_array(value).reshape(-1, size)
        if width <= FEW_FEATURES:
            now, highest, lowest = self._state[:, 1:].reshape(-1, 3, width).swapaxes(0, 1)
            np.fmax(highest, now, out=highest)
            np.fmin(lowest, now, out=lowest)

    def before(self, step: Step) -> np.ndarray:
        """``(rows, features)``, as they are when the step is drawn."""
        features = self._state if self.width else self._own.get(step.kind)
        if features is None:
            features = self._own[step.kind] = np.zeros((self.rows, step.kind.features(0)))
        features[:, 0] = time_of(step.name)
        return features.copy()

    def after(self, step: Step, draws: np.ndarray) -> None:
        """Take in the step's ``(rows, size)`` draws, NaN where they were masked."""
        if self.width or (half := self._own[step.kind].shape[1] // 2) == 0:
            return
        if step.categories:
            amounts = (draws[..., None] == np.arange(step.categories)).reshape(self.rows, half)
        else:
            amounts = np.where(draws == draws, draws, 0.0)
        features = self._own[step.kind]
        features[:, 1 : 1 + half] += amounts
        features[:, 1 + half :] = MEMORY * features[:, 1 + half :] + amounts

    def after_one(self, step: Step, draw: float) -> None:
        """The same for one draw of one run."""
        if self.width or (half := len(features := self._own[step.kind][0]) // 2) == 0:
            return
        place, amount = (1 + int(draw), 1.0) if step.categories else (1, draw)
        features[1 + half :] *= MEMORY
        features[place] += amount
        features[place + half] += amount
