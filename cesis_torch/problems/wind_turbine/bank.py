"""Stored runs of the simulator, which stand in for it where a study is repeated many times."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from cesis_torch.problems.problem import Answer
from cesis_torch.problems.wind_turbine.rayleigh import TruncatedRayleigh
from cesis_torch.problems.wind_turbine.simulator import (
    CUT_IN,
    CUT_OUT,
    LOADS,
    blade_loads,
    checked_speeds,
)

SPEEDS = 111
RUNS = 400


def wind_distribution() -> TruncatedRayleigh:
    """The paper's distribution of wind speed, in double precision."""
    return TruncatedRayleigh(low=torch.tensor(CUT_IN, dtype=torch.float64), high=CUT_OUT)


@dataclass(frozen=True)
class Bank:
    """One load's ``(speeds, runs)`` maxima in kNm, at evenly spaced speeds from 3 to 25 m/s.

    A draw picks one of the two stored speeds around the one asked for, the nearer the likelier,
    and then one of its runs. So the chance of failure is linear between stored speeds, and the
    failure probability is known exactly.

    >>> bank = Bank(torch.tensor([[1.0, 2.0], [3.0, 4.0]]))
    >>> bank.exceedance(torch.tensor([3.0, 14.0, 25.0]), 1.5).tolist()
    [0.5, 0.75, 1.0]
    """

    maxima: Tensor

    def draw(self, wind_speed: Tensor) -> Tensor:
        """A stored maximum for each speed, chosen by torch's global generator."""
        speed = checked_speeds(wind_speed)
        below, fraction = self._locate(speed)
        row = below + (torch.rand_like(fraction) < fraction)
        run = torch.randint_like(row, self.maxima.shape[1])
        return self.maxima.to(speed)[row, run]

    def exceedance(self, wind_speed: Tensor, threshold: float) -> Tensor:
        """``s``: the chance that a draw at each speed is above ``threshold``."""
        below, fraction = self._locate(wind_speed)
        share = (self.maxima > threshold).double().mean(1).to(fraction)
        return share[below].lerp(share[below + 1], fraction)

    def answer(self, threshold: float) -> Answer:
        """The failure probability and the limit's numerator, by quadrature in each interval."""
        nodes, weights = (self.maxima.new_tensor(a) for a in np.polynomial.legendre.leggauss(24))
        intervals = len(self.maxima) - 1
        width = (CUT_OUT - CUT_IN) / intervals
        speed = CUT_IN + width * (nodes.new_tensor(range(intervals))[:, None] + (nodes + 1) / 2)
        mass = wind_distribution().log_prob(speed).exp() * weights * width / 2
        s = self.exceedance(speed, threshold)
        return Answer(float((mass * s).sum()), float((mass * (s * (1 - s)).sqrt()).sum()))

    def level(self, probability: float) -> float:
        """The lowest stored load that is exceeded with at most this probability."""
        if not 0 < probability < 1:
            raise ValueError(f"probability must lie between 0 and 1, not {probability}.")
        levels = self.maxima.unique().tolist()
        return levels[
            bisect_left(levels, True, key=lambda y: self.answer(y).probability <= probability)
        ]

    def _locate(self, wind_speed: Tensor) -> tuple[Tensor, Tensor]:
        intervals = len(self.maxima) - 1
        position = ((wind_speed.double() - CUT_IN) / (CUT_OUT - CUT_IN)).clamp(0, 1) * intervals
        below = position.long().clamp(max=intervals - 1)
        return below, position - below


def checked_load(load: str) -> str:
    if load not in LOADS:
        raise ValueError(f"There is no load called {load!r}. Choose one of {LOADS}.")
    return load


@cache
def stored_bank(load: str = "flapwise") -> Bank:
    """The packaged runs of one load: 400 at each of 111 speeds, rounded to 1 kNm.

    >>> stored_bank("in_plane").maxima.shape
    torch.Size([111, 400])
    """
    with files(__package__).joinpath("bank.npz").open("rb") as file, np.load(file) as arrays:
        return Bank(torch.from_numpy(arrays[checked_load(load)].astype(np.float64)))


def write_bank(path: Path, speeds: int = SPEEDS, runs: int = RUNS) -> None:
    """Simulate a bank and save it. The runs at the i-th speed have the seed i."""
    batches = []
    with torch.random.fork_rng(devices=[]):
        for seed, speed in enumerate(tqdm(np.linspace(CUT_IN, CUT_OUT, speeds), disable=None)):
            torch.default_generator.manual_seed(seed)
            batches.append(blade_loads(torch.full((runs,), speed, device="cpu")))
    arrays: dict[str, Any] = {
        load: torch.stack([batch[load] for batch in batches]).round().numpy().astype(np.uint16)
        for load in LOADS
    }
    np.savez_compressed(path, **arrays)
