"""What a step's network sees. ``Kind.features`` lists it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from torch import Tensor

from cesis_torch.mixtures.tilt import Kind, Step, extremes_of, time_of
from cesis_torch.model.calls.layout import Layout
from cesis_torch.model.calls.names import state_key
from cesis_torch.model.errors import ModelError
from cesis_torch.model.maps.categories import as_array

MEMORY = 0.8  # Of the moving average, which then spans about five steps.


class Features:
    """Follows the state of ``rows`` runs, or their draws if there is none.

    A feature is a ``(rows,)`` array, or a float for one run, since that is far quicker.
    """

    def __init__(self, layout: Layout, rows: int) -> None:
        self.layout, self.rows, self.width = layout, rows, sum(layout.state_widths)
        self._state: list[Any] = [math.nan] * (self.width + extremes_of(self.width))
        self._own: dict[Kind, list[Any]] = {}

    def observe(self, name: str, value: Tensor) -> list[Any]:
        """Take in a recorded site. If it is part of the state, return the whole state."""
        span = self.layout.state_spans.get(state_key(name, self.layout.state) or "")
        if span is None:
            return []
        size, width, state = span.stop - span.start, self.width, self._state
        if value.numel() not in (size, self.rows * size):
            raise ModelError(
                f"The state {name!r} has shape {tuple(value.shape)}, but it had {size} numbers a "
                "run before. Give it one size, with any runs stacked on the left."
            )
        parts: Any
        if self.rows == 1:
            parts, highest, lowest = map(float, value.reshape(-1).tolist()), _fmax, _fmin
        else:
            parts, highest, lowest = as_array(value).reshape(-1, size).T, np.fmax, np.fmin
        for place, part in enumerate(parts, span.start - 1):
            state[place] = part
            if len(state) > width:
                state[place + width] = highest(state[place + width], part)
                state[place + 2 * width] = lowest(state[place + 2 * width], part)
        return state[:width]

    def before_one(self, step: Step) -> list[Any]:
        """The features as they are when the step is drawn."""
        seen = self._state if self.width else self._own.get(step.kind)
        if seen is None:
            seen = self._own[step.kind] = [0.0] * (step.kind.features(0) - 1)
        return [time_of(step.name), *seen]

    def before(self, step: Step) -> np.ndarray:
        """The same, as ``(rows, features)``."""
        parts = self.before_one(step)
        if self.rows == 1:
            return np.array([parts])
        features = np.empty((len(parts), self.rows))
        for row, part in zip(features, parts, strict=True):
            row[:] = part
        return features.T

    def after(self, step: Step, draws: np.ndarray) -> None:
        """Take in the step's ``(rows, size)`` draws, NaN where they were masked."""
        if not self.width and self._own[step.kind]:
            draws = draws if step.categories else np.where(draws == draws, draws, 0.0)
            self.after_one(step, *(draws[0].tolist() if self.rows == 1 else draws.T))

    def after_one(self, step: Step, *draws: Any) -> None:
        if not self.width and (seen := self._own[step.kind]):
            if step.categories:
                draws = tuple([draw == c for draw in draws for c in range(step.categories)])
            for place, amount in enumerate(draws):
                seen[place] = seen[place] + amount
                seen[place + len(draws)] = MEMORY * seen[place + len(draws)] + amount


def _fmax(old: Any, new: Any, /) -> Any:
    return new if new > old or old != old else old


def _fmin(old: Any, new: Any, /) -> Any:
    return new if new < old or old != old else old
