"""A proposal as a Pyro guide for the input sites."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import get_plates
from torch import Tensor
from torch.distributions import Distribution

from cesis_torch.estimation.records import Plan, Space
from cesis_torch.mixtures.distributions import normal_log_density
from cesis_torch.mixtures.tilt import Tilt
from cesis_torch.model.calls import sites
from cesis_torch.model.calls.handlers import Finished, site_map
from cesis_torch.model.calls.layout import Site
from cesis_torch.model.errors import ModelError
from cesis_torch.model.guides.from_tilt import ProposeTilted, own_log_prob
from cesis_torch.model.maps import to_site
from cesis_torch.model.noise.seeding import isolated, start_run
from cesis_torch.model.simulator import Simulator

_PLAIN_DRAWS, _VECTORIZED_DRAWS, _MOST_REDRAWS = 2**12, 2**16, 1000


def guide_of(simulator: Simulator | None, plan: Plan) -> Callable[..., dict[str, Tensor]]:
    """The guide that draws as this round did."""
    if simulator is None:
        raise ValueError(
            "A guide needs the model, which a file does not hold. Give it when you load: "
            "Result.load(path, model). `failures(n)` draws failing inputs without it."
        )
    if plan.proposal is None and not isinstance(plan.space, Tilt) and plan.log_weights.any():
        raise ValueError(
            "This result has no guide. Its last round has no proposal, as under splitting; or "
            "the proposal was your own code, which a file does not hold. `failures(n)` draws "
            "failing inputs without one."
        )
    return make_guide(simulator, plan.proposal, plan.space)


def make_guide(
    simulator: Simulator, proposal: Distribution | None, space: Space
) -> Callable[..., dict[str, Tensor]]:
    """A guide that draws the simulator's inputs from ``proposal``, and returns them by name.

    ``proposal`` is over flat points in ``space``; None stands for the inputs' own distribution. The
    guide runs the model as far as its last input, with the model's own arguments unless it is given
    others. Noise sites before that point are in the guide too, drawn as the model draws them.

    The model's log density at the guide's sites, less the guide's, is the log importance weight.
    Noise sites that come later must be left out of it, which ``pyro.infer.Importance`` does not do.

    A proposal in natural space is cut to the inputs' support. The share of it that lies inside is
    estimated once, from 4,096 draws (65,536 for a vectorized model).

    Example:
        >>> import pyro
        >>> simulator = Simulator(lambda: pyro.sample("x", dist.Exponential(1.0)))
        >>> _ = simulator.probe(seed=0)
        >>> guide = make_guide(simulator, dist.Normal(torch.tensor([6.0]), 0.1), "normal")
        >>> trace = pyro.poutine.trace(guide).get_trace()
        >>> bool(pyro.poutine.replay(simulator.model, trace=trace)() > 15)
        True
    """
    return _Guide(
        simulator, proposal, "normal" if proposal is None and space == "natural" else space
    )


class _Guide:
    def __init__(self, simulator: Simulator, proposal: Distribution | None, space: Space) -> None:
        self.simulator, self.proposal, self.space = simulator, proposal, space

    def __call__(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        bound, layout = self.simulator.bound, self.simulator.layout
        if not args and not kwargs:
            args, kwargs = bound.args, dict(bound.kwargs)
        sizes = {frame.dim: frame.size for frame in get_plates() if frame.dim is not None}
        shape = tuple(sizes.get(dim, 1) for dim in range(min(sizes, default=0), 0))
        handler: _Propose | ProposeTilted
        if isinstance(self.space, Tilt):
            handler = ProposeTilted(layout, self.space, shape)
        else:
            points, log_q = self._draw(math.prod(shape))
            if self.space == "normal":  # Over all coordinates, even those that the run leaves out.
                log_q = log_q - normal_log_density(points).sum(-1)
            points = points.to(layout.device).reshape(*shape, -1)
            handler = _Propose(self, points, log_q.to(layout.device).reshape(shape))
        with suppress(Finished), handler:
            bound.model(*args, **kwargs)
        return handler.inputs

    def _draw(self, n: int) -> tuple[Tensor, Tensor]:
        """``n`` points, and the log density of each."""
        if self.proposal is None:
            layout = self.simulator.layout
            points = torch.randn(n, layout.dimension, dtype=torch.float64, device=layout.device)
            return points, normal_log_density(points).sum(-1)
        draws = self.proposal.sample((n,))
        log_share = self._redraw_outside(self.proposal, draws) if self.space == "natural" else 0.0
        log_q = self.proposal.log_prob(draws).double().reshape(n, -1).sum(-1)
        return draws.double().reshape(n, -1), log_q - log_share

    def _redraw_outside(self, proposal: Distribution, draws: Tensor) -> float:
        pending = torch.arange(len(draws), device=draws.device)
        for _ in range(_MOST_REDRAWS):
            pending = pending[~self._inside(draws[pending])]
            if not len(pending):
                return math.log(self._share_inside)
            draws[pending] = proposal.sample((len(pending),))
        raise ValueError("The proposal lies almost wholly outside the inputs' support.")

    def _inside(self, draws: Tensor) -> Tensor:
        return self.simulator.log_density(draws.reshape(len(draws), -1)) > -math.inf

    @cached_property
    def _share_inside(self) -> float:
        assert self.proposal is not None
        n = _VECTORIZED_DRAWS if self.simulator.vectorized else _PLAIN_DRAWS
        with isolated():
            start_run(1)
            draws = self.proposal.sample((n,))
        return max(int(self._inside(draws).sum()), 1) / n


class _Propose(Messenger):
    """Turns each input site into a point mass that carries its part of the guide's density."""

    def __init__(self, guide: _Guide, points: Tensor, log_q: Tensor) -> None:
        self.layout, self.space = guide.simulator.layout, guide.space
        self.points, self.log_q = points, log_q
        self.inputs: dict[str, Tensor] = {}

    def _pyro_sample(self, msg: Any) -> None:
        site = self.layout.by_name.get(msg["name"])
        if msg["is_observed"] or sites.restore_record(msg):
            msg["stop"] = True
        if site is None or not sites.is_latent(msg):
            return
        d, outer = sites.distribution_of(msg), self._outer_shape(site)
        batch = (*outer, *site.batch_shape)
        if self.space == "natural":
            value = self.points[..., site.values].reshape((*outer, *site.shape))
            value, log_density = to_site(d, value, site.dtype), value.new_zeros(batch)
        else:
            mapping = site_map(site, d)
            u = self.points[..., site.coordinates].reshape((*batch, mapping.size))
            value, log_ratio = mapping.apply(u)
            value = to_site(d, value, site.dtype)
            # The model's own density cancels, which leaves phi(u) / q(u) as the weight.
            own = scale_and_mask(own_log_prob(d, value), msg["scale"], msg["mask"])
            log_density = own.expand(batch)
            if log_ratio is not None:
                log_density = log_density - log_ratio
        if not self.inputs:
            each = self.log_q.reshape(outer + (1,) * len(site.batch_shape))
            log_density = log_density + each / math.prod(site.batch_shape)
        self.inputs[site.name] = value
        point_mass = dist.Delta(value, log_density, len(d.event_shape), validate_args=False)
        msg.update(fn=point_mass, args=(), kwargs={}, scale=1.0, mask=None)

    def _pyro_post_sample(self, msg: Any) -> None:
        if msg["name"] in self.inputs:
            # The outer handlers have their value. The model may overwrite the one that it gets.
            self.inputs[msg["name"]], msg["value"] = msg["value"], msg["value"].clone()
        if len(self.inputs) == len(self.layout.sites):
            raise Finished

    def _outer_shape(self, site: Site) -> tuple[int, ...]:
        """The shape of the caller's plates, to the left of the site's own batch dimensions."""
        shape, own = tuple(self.log_q.shape), len(site.batch_shape)
        outer = shape[: max(len(shape) - own, 0)]
        if math.prod(outer) != math.prod(shape):
            raise ModelError(
                f"A plate around the guide collides with the batch dimensions of the site "
                f"{site.name!r}. Declare them with pyro.plate or .to_event(), and give the outer "
                f"plate dim={-1 - self.layout.nesting}."
            )
        return outer
