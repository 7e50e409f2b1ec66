"""References that took long runs to find. ``python -m cesis_torch.problems.references`` does so."""

from __future__ import annotations

import json
from pathlib import Path

from cesis_torch.problems.problem import Answer

REFERENCES = Path(__file__).with_name("references.json")


def stored_answer(name: str) -> Answer:
    entry = json.loads(REFERENCES.read_text(encoding="utf-8"))[name]
    return Answer(entry["probability"], entry["noise"], entry["error"])
