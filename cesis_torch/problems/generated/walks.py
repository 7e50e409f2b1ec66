"""Families of first passage by a continuous state, ``x = drift(x) + kick`` from ``x = 0``.

The chance of passing within ``t`` steps from each state follows from that within ``t - 1`` by an
integral, which is taken on Gauss-Legendre nodes (Nyström's method).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import special, stats
from torch import Tensor

from cesis_torch.problems.generated.case import Case, any_size
from cesis_torch.problems.generated.integrals import any_of
from cesis_torch.problems.passage import autoregression
from cesis_torch.problems.problem import Answer

NODES = 301  # Over the widest range here, that is five to a kick's standard deviation.


def walks(rng: np.random.Generator) -> Case:
    """Up to six independent particles, each held by a force that weakens far out, with a ``state``.

    Does any pass its barrier within 20 to 69 steps? Half of these have one on either side.
    """
    count = int(rng.integers(1, 7))
    pulls, softenings = rng.uniform(0.1, 0.5, count), rng.uniform(0, 1, count)
    barriers = rng.uniform(5.3, 6.3) / np.sqrt(pulls * (2 - pulls))
    steps, two_sided = int(rng.integers(20, 70)), rng.random() < 0.5

    def model() -> Tensor:
        pull, softening, barrier = map(torch.tensor, (pulls, softenings, barriers))
        x, worst = torch.zeros_like(barrier), torch.tensor(0.0).double()
        for t in range(steps):
            pyro.deterministic(f"state_{t}", x, event_dim=1)
            kicks = dist.Normal(0 * barrier, 1.0).to_event(1).mask(worst <= 1)
            x = _drift(pull, softening, barrier, x) + pyro.sample(f"move_{t}", kicks)
            worst = worst.maximum(((x.abs() if two_sided else x) / barrier).amax(-1))
        return worst

    def answer_at(level: float) -> Answer:
        chances = [
            _passage(
                partial(_drift, pull, soft, barrier), level * barrier, barrier, two_sided, steps
            )
            for pull, soft, barrier in zip(pulls, softenings, barriers, strict=True)
        ]
        return Answer(float(any_of(np.array(chances))))

    return Case(model, 1.0, answer_at, inputs=("move_*",), state="state_*")


def drifts(rng: np.random.Generator) -> Case:
    """Two or three free walks, of which any may end too high. The ``state`` leaves the last out."""
    count, steps, index = int(rng.integers(2, 4)), int(rng.integers(10, 30)), rng.uniform(4, 5)

    def model() -> Tensor:
        x = torch.zeros(count).double()
        for t in range(steps):
            pyro.deterministic(f"state_{t}", x[..., :-1], event_dim=1)
            kicks = [
                pyro.sample(f"move_{name}_{t}", dist.Normal(0.0, 1.0)) for name in "abc"[:count]
            ]
            x = x + torch.stack(kicks, -1)
        return x.amax(-1) / steps**0.5

    def answer_at(level: float) -> Answer:
        return Answer(float(any_of(np.full(count, stats.norm.sf(level)))))

    return Case(model, index, answer_at, inputs=("move_*",), state="state_*")


def stages(rng: np.random.Generator) -> Case:
    """A mission of up to 20 stages, which may end before any. The sum of one's loads fails it."""
    steps, loads = int(rng.integers(6, 21)), int(rng.integers(2, 13))
    stop, index = rng.uniform(0.05, 0.3), rng.uniform(4, 5)

    def model() -> Tensor:
        going, worst = torch.tensor(True), torch.tensor(-10.0)
        for t in range(steps):
            going = going & (pyro.sample(f"stop_{t}", dist.Bernoulli(stop).mask(going)) == 0)
            law = dist.Normal(0.0, 1.0).expand([loads]).to_event(1).mask(going)
            total = pyro.sample(f"loads_{t}", law).sum(-1) / loads**0.5
            worst = worst.maximum(total.where(going, worst))
            going = going & (worst <= index)
        return worst

    def answer_at(level: float) -> Answer:
        reached = (1 - stop) * ((1 - stop) * stats.norm.cdf(level)) ** np.arange(steps)
        return Answer(float(reached.sum() * stats.norm.sf(level)))

    return Case(model, index, answer_at, inputs=("*",))


def sequence(rng: np.random.Generator) -> Case:
    """An autoregression of 100 to 600 steps, whose kicks are one long input. There is no ``state``.

    Does it ever pass a barrier? Half of these have one on either side.
    """
    steps, memory, sides = any_size(rng, 100, 601), rng.uniform(0.5, 0.95), int(rng.integers(1, 3))
    barrier = rng.uniform(5, 6.5) / np.sqrt(1 - memory**2)

    def answer_at(level: float) -> Answer:
        return Answer(_passage(lambda x: memory * x, level, barrier, sides == 2, steps))

    return Case(autoregression(steps, memory, sides), barrier, answer_at)


def _drift(pull: Any, softening: Any, barrier: Any, x: Any) -> Any:
    """On tensors or on arrays."""
    return x - pull * x / (1 + softening * (x / barrier) ** 2)


def _passage(
    drift: Callable[[np.ndarray], np.ndarray],
    level: float,
    reach: float,
    two_sided: bool,
    steps: int,
) -> float:
    """The chance that ``x``, or ``|x|``, passes ``level``.

    With one side, paths that fall below ``-reach`` are dropped, so that must be rare.
    """
    bottom = -level if two_sided else -reach
    nodes, weights = special.roots_legendre(NODES)
    nodes, weights = bottom + (nodes + 1) * (level - bottom) / 2, weights * (level - bottom) / 2
    means = drift(np.r_[0.0, nodes])
    leaves = stats.norm.sf(level - means) + two_sided * stats.norm.cdf(bottom - means)
    stays = stats.norm.pdf(nodes - means[:, None]) * weights
    chances = np.zeros_like(means)
    for _ in range(steps):
        chances = leaves + stays @ chances[1:]
    return float(chances[0])
