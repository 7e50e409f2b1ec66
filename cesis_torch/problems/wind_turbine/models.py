"""The turbine as Pyro models: wind speed is the input, and turbulence is the noise."""

from __future__ import annotations

from functools import partial

import pyro
from torch import Tensor

from cesis_torch.problems.problem import Problem
from cesis_torch.problems.wind_turbine.bank import checked_load, stored_bank, wind_distribution
from cesis_torch.problems.wind_turbine.simulator import blade_loads

FLAPWISE_THRESHOLD = 13_800.0


def model(load: str = "flapwise") -> Tensor:
    """Draw the site ``"wind_speed"``, simulate ten minutes, and return the load's maximum in kNm.

    It works under an outer plate. Use ``vectorized=True``: a run is far cheaper in a batch.

    >>> with pyro.plate("runs", 4):
    ...     model("in_plane").shape
    torch.Size([4])
    """
    checked_load(load)
    return blade_loads(pyro.sample("wind_speed", wind_distribution()))[load]


def bank_model(load: str = "flapwise") -> Tensor:
    """Like :func:`model`, but the maximum is drawn from stored runs, in microseconds.

    >>> 1_000 < float(bank_model()) < 20_000
    True
    """
    return stored_bank(load).draw(pyro.sample("wind_speed", wind_distribution()))


def bank_problem(load: str = "flapwise", threshold: float | None = None) -> Problem:
    """:func:`bank_model` with its exact failure probability.

    The default threshold is the paper's 13,800 kNm flapwise, and otherwise the bank's 5% level.

    >>> round(bank_problem("in_plane").probability, 3)
    0.05
    """
    bank = stored_bank(load)
    if threshold is None:
        threshold = FLAPWISE_THRESHOLD if load == "flapwise" else bank.level(0.05)
    return Problem(
        name=f"wind-{load}",
        model=partial(bank_model, load),
        threshold=threshold,
        answer=bank.answer(threshold),
        s=lambda inputs: bank.exceedance(inputs[:, 0], threshold),
    )
