"""The runs' texts, kept with their plans, so that a stored result reads without the tokenizer."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from cesis_torch.estimation.records import Round

TEXTS, QUESTION = "transcript.texts", "transcript.question"


def packed(value: Any) -> Tensor:
    return torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)


def unpacked(stored: Tensor) -> Any:
    return json.loads(stored.numpy(force=True).tobytes())


def texts_of(rounds: Sequence[Round]) -> list[str]:
    return [text for r in rounds for text in unpacked(r.plan.state[TEXTS])]
