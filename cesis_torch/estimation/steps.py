"""How a tilted run's steps lie in the columns ``visits``, ``steps`` and ``new_steps``.

``visits`` numbers the sites in the order in which the run met them, from 1. A number past those of
the tilt's known steps counts on into the run's own ``new_steps``. ``steps`` has a block for each
visit: the time, the state, the draws, a window of their probabilities, and one of their gradients.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterator, Sequence

import numpy as np

from cesis_torch.estimation.records import Round
from cesis_torch.estimation.runs import Runs
from cesis_torch.mixtures.tilt import Step, Tilt


def declare(steps: Sequence[Step]) -> np.ndarray:
    """A row of ``new_steps``."""
    return np.frombuffer(zlib.compress(json.dumps(steps).encode(), 1), np.uint8).copy()


def declared(runs: Runs) -> Iterator[tuple[int, list[Step]]]:
    """Each row that met sites which its tilt did not know, with those sites."""
    if runs.new_steps is None:
        return
    texts = runs.new_steps.numpy(force=True)
    read: dict[bytes, list[Step]] = {}
    for row in np.flatnonzero(texts[:, 0]).tolist():
        if (text := texts[row].tobytes()) not in read:
            stored = json.loads(zlib.decompressobj().decompress(text))  # It ignores the padding.
            read[text] = [Step.from_json(step) for step in stored]
        yield row, read[text]


def known_steps(rounds: Sequence[Round]) -> tuple[Step, ...]:
    """Every site that the tilted rounds met, in the order of its first run."""
    if not rounds or not isinstance(tilt := rounds[-1].plan.space, Tilt):
        return ()
    lists = {id(steps): steps for _, steps in declared(rounds[-1].runs)}
    return tuple(dict.fromkeys([*tilt.steps, *(s for steps in lists.values() for s in steps)]))


def visited(runs: Runs, steps: Sequence[Step], known: int) -> np.ndarray:
    """``(n, visits)`` positions in ``steps``, or -1. The runs' tilt knew the first ``known``."""
    if runs.visits is None:
        return np.full((len(runs), 0), -1)
    visits = runs.visits.numpy(force=True).astype(np.intp) - 1
    places = {step: place for place, step in enumerate(steps)}
    numbers: dict[int, np.ndarray] = {}
    for row, new in declared(runs):
        if id(new) not in numbers:
            numbers[id(new)] = np.array([places[step] for step in new])
        visits[row, visits[row] >= known] = numbers[id(new)]
    return visits


def starts(visits: np.ndarray, lengths: Sequence[int]) -> np.ndarray:
    """Where each visit's block starts in its row, given the length of each step's block."""
    each = np.array([*lengths, 0])[visits]
    return each.cumsum(1) - each
