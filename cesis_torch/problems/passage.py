"""First passage of an autoregression over many steps, with its exact probability."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import stats
from torch import Tensor

from cesis_torch.problems.problem import Answer, Problem

NODES = 400  # The quadrature agrees to 9 digits with half as many.


def autoregression(steps: int, memory: float, sides: int = 2) -> Callable[[], Tensor]:
    """The largest ``x_t``, or ``|x_t|`` with two sides, where ``x_t = memory x_(t-1) + kick_t``."""

    def model() -> Tensor:
        kicks = pyro.sample("kicks", dist.Normal(0.0, 1.0).expand([steps]).to_event(1))
        states = [kicks[..., 0]]
        for kick in kicks.unbind(-1)[1:]:
            states.append(memory * states[-1] + kick)
        path = torch.stack(states)
        return (path.abs() if sides == 2 else path).amax(0)

    return model


def passage_probability(steps: int, memory: float, level: float, sides: int = 2) -> float:
    """By Nyström's method, forwards in time on the density of the paths that are still inside."""
    nodes, weights = (level * part for part in np.polynomial.legendre.leggauss(NODES))
    moves = weights[:, None] * stats.norm.pdf(nodes[:, None] - memory * nodes)
    exits = stats.norm.sf(level - memory * nodes)
    exits += (sides == 2) * stats.norm.cdf(-level - memory * nodes)
    inside, total = weights * stats.norm.pdf(nodes), sides * stats.norm.sf(level)
    for _ in range(steps - 1):
        inside, total = moves @ inside, total + exits @ inside
    return float(total)


def _answer(steps: int) -> Answer:
    return Answer(passage_probability(steps, 0.9, 13.0))


def suite() -> list[Problem]:
    return [
        Problem(f"passage-{steps}", autoregression(steps, 0.9), 13.0, partial(_answer, steps))
        for steps in (150, 300, 1000, 3000)
    ]
