"""A fit of the posterior as normal points, which only tell the method where to start."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch
from pyro import poutine
from pyro.infer import MCMC
from torch import Tensor

from cesis_torch.estimation.records import Note, Plan, Round
from cesis_torch.estimation.wording import choices
from cesis_torch.model import inverse
from cesis_torch.model.calls.layout import Layout
from cesis_torch.model.noise.seeding import start_run
from cesis_torch.model.posteriors.predictive import draws_by_site
from cesis_torch.model.simulator import Simulator

DRAWS_AN_INPUT, FEWEST_DRAWS = 6, 100  # A rough covariance will do: the first round corrects it.


class PosteriorStart:
    """It stands where known runs do, and is stored as they are, with no outputs."""

    def __init__(self, posterior: Any) -> None:
        if isinstance(posterior, MCMC | Mapping):
            posterior = draws_by_site(posterior)
        elif not callable(posterior):
            raise TypeError(
                "posterior must be an MCMC that has run, a dict of draws by site name, or a fitted "
                f"guide; got a {type(posterior).__name__}."
            )
        self._posterior = posterior

    def matches(self, stored: Round | None, simulator: Simulator) -> bool:
        """A study that has begun needs no start, so any will do."""
        return True

    def as_round(self, simulator: Simulator, device: torch.device) -> tuple[Round, list[Note]]:
        layout = simulator.layout
        if any(site.dimension != site.width for site in layout.sites):
            raise ValueError(
                "posterior= needs one normal coordinate for each input value, which mixtures and "
                "simplices lack. Leave it out: the study finds the posterior by itself."
            )
        count = max(FEWEST_DRAWS, DRAWS_AN_INPUT * layout.dimension)
        draws = self._posterior
        if not isinstance(draws, Mapping):
            draws = _guide_draws(draws, simulator, count)
        points, runs, missed = inverse.place(simulator, _values(draws, layout, count))
        # What the draws lack, such as a prediction, follows its prior.
        generator = torch.Generator(points.device).manual_seed(1)
        points = torch.where(missed, torch.empty_like(points).normal_(generator=generator), points)
        return Round(Plan.for_teaching(points.to(device)), 0, runs.to(device)), []


def _guide_draws(guide: Any, simulator: Simulator, count: int) -> dict[str, Tensor]:
    bound = simulator.bound
    with simulator.running():
        start_run(1)
        traces = [poutine.trace(guide).get_trace(*bound.args, **bound.kwargs) for _ in range(count)]
    names = set.intersection(*(set(trace.stochastic_nodes) for trace in traces))
    return {name: torch.stack([trace.nodes[name]["value"] for trace in traces]) for name in names}


def _values(draws: Mapping[str, Any], layout: Layout, count: int) -> Tensor:
    """``(count, width)``, evenly spaced among the draws, and NaN for the inputs that they lack."""
    if not draws.keys() & layout.by_name.keys():
        raise ValueError(
            f"posterior= has none of the inputs, only {list(draws)[:10]}. "
            f"{choices(next(iter(draws), ''), layout.by_name)}"
        )
    values = torch.full((count, layout.width), math.nan, dtype=torch.float64, device=layout.device)
    for site in (site for site in layout.sites if site.name in draws):
        column = torch.as_tensor(draws[site.name]).detach().to(values)
        shape = tuple(column.shape)
        if not column.numel() or not any(
            math.prod(shape[lead:]) == site.width for lead in (1, 2)[: len(shape)]
        ):
            raise ValueError(
                f"The draws of {site.name!r} in posterior= have the shape {shape}, and the model's "
                f"site has {site.shape}. Give them as (draws, *shape), from a fit to the same data."
            )
        column = column.reshape(-1, site.width)
        values[:, site.values] = column[torch.arange(count) * len(column) // count]
    return values
