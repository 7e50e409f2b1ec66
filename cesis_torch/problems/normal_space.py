"""A problem as a plain function of standard normal points, for references and for peers.

It shares no code with the library's own handling of models, so that each checks the other.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyro
import torch
from pyro import poutine
from torch import Tensor
from torch import distributions as dist

from cesis_torch.problems.problem import Problem

# Keeps a quantile function finite; the mass given up is far below any probability estimated here.
_EDGE = 1e-15


class NormalSpace:
    """Maps ``(n, dimension)`` points to ``(n,)`` margins, which are positive on failure.

    ``sites`` are driven by the points, and default to every site. The others are drawn afresh.
    They must be independent of each other, with a quantile function, in a vectorized model.
    """

    def __init__(self, problem: Problem, sites: Sequence[str] | None = None) -> None:
        with torch.random.fork_rng(devices=[]):
            trace = poutine.trace(problem.model).get_trace()
        self.problem = problem
        self.sites: dict[str, Any] = {
            name: trace.nodes[name] for name in sites or trace.stochastic_nodes
        }
        self.sizes = [site["value"].numel() for site in self.sites.values()]
        self.dimension = sum(self.sizes)

    @torch.no_grad()
    def __call__(self, points: Tensor) -> Tensor:
        values = {}
        for (name, site), z in zip(self.sites.items(), points.split(self.sizes, -1), strict=True):
            value = _from_normal(site["fn"], z.reshape(len(z), *site["value"].shape))
            values[name] = value.to(site["value"].dtype)
        with pyro.validation_enabled(False), pyro.plate("runs", len(points)):
            outputs = poutine.condition(self.problem.model, data=values)()
        margins = outputs.double() - self.problem.threshold
        return margins if self.problem.tail == "upper" else -margins


def _from_normal(prior: dist.Distribution, z: Tensor) -> Tensor:
    while isinstance(prior, dist.Independent):
        prior = prior.base_dist
    if isinstance(prior, dist.Normal):
        return prior.loc + prior.scale * z
    if isinstance(prior, dist.Uniform):
        return prior.low + (prior.high - prior.low) * torch.special.ndtr(z)
    return prior.icdf(torch.special.ndtr(z.double()).clamp(_EDGE, 1 - _EDGE))
