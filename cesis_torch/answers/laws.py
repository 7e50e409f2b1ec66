"""The inputs' distributions in words, for a report."""

from __future__ import annotations

import itertools
from collections import defaultdict
from typing import Any

from cesis_torch.answers import display, reweighting
from cesis_torch.distributions.function import FunctionModel
from cesis_torch.distributions.parameters import parameters_of
from cesis_torch.model.input_law import InputLaw
from cesis_torch.model.maps.density import unwrap
from cesis_torch.model.simulator import Simulator
from cesis_torch.storage.record import StudyRecord

MOST_PARAMETERS = 1000  # Of one site. Only the first few of each are shown.


def input_laws(record: StudyRecord, simulator: Simulator | None) -> dict[str, str]:
    """By site. Raises ``ValueError`` with the reason, if they cannot be read."""
    if simulator is None:
        raise ValueError(
            "A file does not hold their distributions. Result.load(path, model) adds them here."
        )
    if isinstance(model := simulator.model, FunctionModel):
        laws = {name: _worded(law) for name, law in model.laws.items()}
        if model.copula is not None:
            pairs = itertools.combinations(enumerate(model.correlated), 2)
            matrix = model.copula.correlation
            laws |= {
                f"correlation of {a} and {b}": f"{matrix[i, j]:.4g}"
                for (i, a), (j, b) in pairs
                if matrix[i, j]
            }
        return laws
    one = reweighting.law_of(simulator, record).distributions
    other = InputLaw(simulator, record.layout, record.rounds[-1].values[-1]).distributions
    return {
        name: text
        if (text := _worded(d)) == _worded(other[name])
        else f"{type(unwrap(d)).__name__}, given the earlier inputs"
        for name, d in one.items()
    }


def _worded(d: Any) -> str:
    d, values = unwrap(d), defaultdict(list)
    if type(d).__module__.startswith("cesis_torch."):  # Ours print as they were written.
        return repr(d)
    for parameter in itertools.islice(parameters_of(d, ""), MOST_PARAMETERS):
        values[parameter.name.lstrip(".").partition("[")[0]].append(parameter.value)
    given = {key: each[0] if len(set(each)) == 1 else each for key, each in values.items()}
    return f"{type(d).__name__}({display.as_text(given)})"
