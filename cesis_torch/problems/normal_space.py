"""A problem as a plain function of standard normal points, for references and for peers.

It shares no code with the library's own handling of models, so that each checks the other.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch import distributions as dist

from cesis_torch.problems.problem import Problem

# Keeps a quantile function finite; the mass given up is far below any probability estimated here.
_EDGE = 1e-15


class NormalSpace:
    """Maps ``(n, dimension)`` points to ``(n,)`` margins, which are positive on failure.

    ``sites`` are driven by the points, and default to every site. The others are drawn afresh.
    The model must be vectorized, and the driven sites must have quantile functions.
    """

    def __init__(self, problem: Problem, sites: Sequence[str] | None = None) -> None:
        with torch.random.fork_rng(devices=[]):
            trace = poutine.trace(problem.model).get_trace()
        self.problem = problem
        self.examples: dict[str, Any] = {
            name: trace.nodes[name]["value"] for name in sites or trace.stochastic_nodes
        }
        self.sizes = [example.numel() for example in self.examples.values()]
        self.dimension = sum(self.sizes)

    @torch.no_grad()
    def __call__(self, points: Tensor) -> Tensor:
        parts = dict(zip(self.examples, points.split(self.sizes, -1), strict=True))
        with (
            pyro.validation_enabled(False),
            pyro.plate("runs", len(points)),
            _Drive(parts, self.examples),
        ):
            margins = self.problem.model().double() - self.problem.threshold
        return margins if self.problem.tail == "upper" else -margins


class _Drive(Messenger):
    """Set each site from its distribution in this run, which may depend on earlier sites."""

    def __init__(self, parts: dict[str, Tensor], examples: dict[str, Tensor]) -> None:
        super().__init__()
        self.parts, self.examples = parts, examples

    def _pyro_sample(self, message: Any) -> None:
        if message["name"] in self.parts:
            example = self.examples[message["name"]]
            z = self.parts[message["name"]].reshape(-1, *example.shape)
            message["value"] = _from_normal(message["fn"], z).to(example.dtype)


def _from_normal(prior: dist.Distribution, z: Tensor) -> Tensor:
    while isinstance(prior, dist.Independent):
        prior = prior.base_dist
    if isinstance(prior, dist.Normal):
        return prior.loc + prior.scale * z
    if isinstance(prior, dist.Uniform):
        return prior.low + (prior.high - prior.low) * torch.special.ndtr(z)
    return prior.icdf(torch.special.ndtr(z.double()).clamp(_EDGE, 1 - _EDGE))
