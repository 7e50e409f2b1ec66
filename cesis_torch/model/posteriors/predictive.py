"""A fitted Bayesian model as a forward model of its posterior predictive distribution."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC
from pyro.infer.autoguide import AutoGuide
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from cesis_torch.estimation.posteriors import DRAW_SITE
from cesis_torch.model.calls import posterior_usage
from cesis_torch.model.calls.sites import DERIVED, DRIVES, NOISE, is_latent
from cesis_torch.model.errors import unknown_site
from cesis_torch.model.maps.base import normal_cdf
from cesis_torch.model.maps.density import unwrap
from cesis_torch.model.posteriors import chain, forecast
from cesis_torch.model.posteriors.plates import Subsample, check_not_shared
from cesis_torch.model.posteriors.replay import Draw, Replay, misfit

_MOST_AXES = 4


def posterior_predictive(
    model: Callable[..., Any],
    *,
    guide: Callable[..., Any] | None = None,
    samples: Mapping[str, Tensor] | MCMC | None = None,
    sites: Collection[str] | None = None,
) -> Callable[..., Any]:
    """A model whose latent sites follow the posterior, and whose observed sites are drawn afresh.

    The result takes the model's arguments and returns what the model does. Factors are dropped,
    since the posterior already holds them. In ``inputs``, name latent sites as the model does.

    Args:
        model: The model as it was fitted, with its reparameterisers. Or a fitted ``Forecaster`` or
            ``HMCForecaster``, which brings its own posterior: the result then takes the data and
            the covariates, and returns one forecast.
        guide: A fitted SVI guide, automatic or written by hand. It gets the model's arguments. A
            study's error leaves out how far it is from the posterior.
        samples: Or an ``MCMC`` that has run, or draws from the posterior in the order in which
            they were made, ``(draws, *shape)`` a site. Each is used with equal probability, and a
            study's error includes theirs.
        sites: The latent sites to take from the posterior. Default: all that it has. Leave out
            those that belong to single data points, and they are drawn for the new ones.

    Example:
        >>> def model(data=None):
        ...     mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        ...     return pyro.sample("y", dist.Normal(mean, 0.01), obs=data)
        >>> predictive = posterior_predictive(model, samples={"mean": torch.tensor([2.9, 3.1])})
        >>> round(float(predictive()))
        3
    """
    if forecast.is_forecaster(model):
        model, *own = forecast.parts_of(model)
        guide, samples = own if guide is None and samples is None else (guide, samples)
    if (guide is None) == (samples is None):
        raise ValueError("Give either guide=, a fitted guide, or samples=, draws of the posterior.")
    wanted = None if sites is None else frozenset([sites] if isinstance(sites, str) else sites)
    if guide is not None:
        return _FromGuide(model, guide, wanted)
    return _FromSamples(model, draws_by_site(samples), wanted)


def draws_by_site(samples: Any) -> Mapping[str, Any]:
    if isinstance(samples, MCMC):
        try:
            samples = samples.get_samples()
        except AttributeError:
            raise ValueError("The MCMC has no draws yet. Call mcmc.run(...) first.") from None
    if not hasattr(samples, "items"):
        raise TypeError(
            "samples must be an MCMC that has run, or a dict of draws by site name, as from "
            f"mcmc.get_samples(); got a {type(samples).__name__}. A guide goes in guide=."
        )
    return dict(samples.items())


def _predict(model: Callable[..., Any], draw: Draw, args: Any, kwargs: Any) -> Any:
    handler = forecast.Forecast if forecast.is_forecasting_model(model) else Replay
    return handler(draw).run(model, args, kwargs)


class _Collect(Messenger):
    """Keeps a guide's values and subsamples, and lets its point masses be named as inputs."""

    def __init__(self, known: Collection[str], wanted: Collection[str] | None) -> None:
        self.known, self.wanted = known, wanted
        self.names: list[str] = []
        self.values: dict[str, Tensor] = {}
        self._plates: dict[str, Subsample] = {}
        self._is_used: dict[str, bool] = {}
        self._hidden: set[str] = set()  # An outer poutine.block sets "stop" too.

    @property
    def plates(self) -> dict[str, Subsample]:
        """Without those whose sites are all left out: the model has new data points there."""
        return {name: x for name, x in self._plates.items() if self._is_used.get(name, True)}

    def _pyro_sample(self, msg: Any) -> None:
        name, infer = msg["name"], msg["infer"]
        self.names.append(name)
        if site_is_subsample(msg):
            check_not_shared(msg)
        if not is_latent(msg):
            msg["stop"] = True  # The model has plates of the same names.
            self._hidden.add(name)
        elif infer.get("is_auxiliary"):
            own = name.removesuffix("_unconstrained")
            drives = (own,) if own in self.known else tuple(self.known)
            unwanted = bool(drives) and not any(map(self._wants, drives))
            msg["infer"] = {**infer, NOISE: True} if unwanted else {**infer, DRIVES: drives}
        elif not self._wants(name):
            # The model will draw its own under this name.
            msg["name"], msg["infer"] = f"{name}_of_guide", {**infer, NOISE: True}
        elif isinstance(unwrap(msg["fn"]), dist.Delta):
            msg["infer"] = {**infer, DERIVED: True}

    def _pyro_post_sample(self, msg: Any) -> None:
        if site_is_subsample(msg):
            self._plates[msg["name"]] = Subsample.of(msg)
        elif not (msg["name"] in self._hidden or msg["infer"].get("is_auxiliary")):
            used = not msg["infer"].get(NOISE)
            if used:
                self.values[msg["name"]] = msg["value"]
            for frame in msg["cond_indep_stack"]:
                self._is_used[frame.name] = used or self._is_used.get(frame.name, False)

    def _wants(self, name: str) -> bool:
        return self.wanted is None or name in self.wanted


def _is_drawn(site: Mapping[str, Any]) -> bool:
    """Some guides strip their copy of the model's trace down to a few keys."""
    return site.get("type", "sample") == "sample" and not site.get("is_observed")


class _FromGuide:
    def __init__(
        self, model: Callable[..., Any], guide: Callable[..., Any], wanted: frozenset[str] | None
    ) -> None:
        self.model, self.guide, self.wanted = model, guide, wanted
        self.known: tuple[str, ...] = ()
        if isinstance(guide, pyro.poutine.guide.GuideMessenger):
            raise ValueError(
                "A messenger guide cannot run without its data. Draw from it with "
                "pyro.infer.Predictive, and pass the latent sites' draws as samples=."
            )
        if isinstance(guide, AutoGuide):
            if guide.prototype_trace is None:
                raise ValueError("The guide has never run. Fit it with SVI first.")
            nodes = guide.prototype_trace.nodes
            self.known = tuple(name for name, site in nodes.items() if _is_drawn(site))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        posterior_usage.report_guide()
        with _Collect(self.known, self.wanted) as collected:
            self.guide(*args, **kwargs)
        for name in (self.wanted or frozenset()) - collected.values.keys():
            raise unknown_site("entry of sites=", name, collected.names)
        values = collected.values
        draw = Draw(values, lambda msg: values[msg["name"]], collected.plates)
        return _predict(self.model, draw, args, kwargs)


class _FromSamples:
    """Picks a draw by a few standard normals, one for each principal axis of the draws.

    The first cuts the draws into slabs along the first axis, the second cuts each slab along the
    second, and so on. Every draw keeps its probability, and near coordinates pick near draws.
    """

    def __init__(
        self, model: Callable[..., Any], samples: Mapping[str, Any], wanted: frozenset[str] | None
    ) -> None:
        for name in (wanted or frozenset()) - samples.keys():
            raise unknown_site("entry of sites=", name, samples)
        kept = {n: torch.as_tensor(v).detach() for n, v in samples.items() if n in (wanted or [n])}
        counts = {value.shape[:1] for value in kept.values()}
        if len(counts) != 1 or counts & {(), (0,)}:
            shapes = {name: tuple(value.shape) for name, value in kept.items()}
            raise ValueError(f"samples needs the same number of draws for each site; got {shapes}.")
        flat = torch.cat([v.reshape(len(v), -1).double() for v in kept.values()], 1)
        if not flat.isfinite().all():
            raise ValueError("samples holds NaN or infinite values. Check the fit.")
        scores = _principal_scores(flat)
        self.model, self.axes = model, scores.shape[1]
        self.slabs = math.ceil(len(flat) ** (1 / self.axes))
        order = _nested_order(scores, self.slabs)
        self.samples = {name: value[order] for name, value in kept.items()}
        positions, batch = chain.batches(flat.cpu().numpy())
        labels = len(flat), batch, positions[order.cpu().numpy()], np.arange(len(flat))
        self.labels = torch.as_tensor(np.column_stack(np.broadcast_arrays(*labels))).to(order).int()

    def _identity_(self) -> dict[str, Any]:
        """What a checkpoint knows it by. The labels change no run."""
        named = {name: value for name, value in sorted(vars(self).items()) if name != "labels"}
        return {"class": type(self)} | named

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        first = next(iter(self.samples.values()))
        zeros = torch.zeros(self.axes, dtype=torch.float64, device=first.device)
        infer: Any = {DRIVES: tuple(self.samples), "is_auxiliary": True}
        u = pyro.sample(DRAW_SITE, dist.Normal(zeros, 1.0).to_event(1), infer=infer)
        index = self._index(normal_cdf(u.detach()), len(first))
        posterior_usage.report_draws(self.labels[index])

        def look_up(msg: Any) -> Tensor:
            draws, event_dim = self.samples[msg["name"]], msg["fn"].event_dim
            # Predictive pads its draws on the left with dimensions of size 1.
            while draws.dim() - 1 > event_dim and draws.shape[1] == 1:
                draws = draws[:, 0]
            own, wanted_dim = draws.dim() - 1 - event_dim, len(msg["fn"].shape())
            if draws.dim() - 1 > wanted_dim:
                raise misfit(msg, draws[0])
            value = draws[index.reshape(index.shape[: max(index.dim() - own, 0)])]
            return value[(None,) * (wanted_dim - value.dim())]

        return _predict(self.model, Draw(self.samples, look_up), args, kwargs)

    def _index(self, p: Tensor, draws: int) -> Tensor:
        """Go down the slabs of :func:`_nested_order`, each with a chance in step with its size."""
        start = torch.zeros_like(p[..., 0], dtype=torch.long)
        size = start + draws
        for axis in range(self.axes):
            rank = torch.minimum((p[..., axis] * size).long(), size - 1)
            step = (size + self.slabs - 1) // self.slabs if axis < self.axes - 1 else 1
            offset = rank // step * step
            start, size = start + offset, (size - offset).clamp(max=step)
        return start


def _principal_scores(flat: Tensor) -> Tensor:
    """The draws on their main axes, after each column is given unit spread."""
    centred = flat - flat.mean(0)
    centred = centred / centred.square().mean(0).sqrt().clamp(min=1e-300)
    left, spread, _ = torch.linalg.svd(centred, full_matrices=False)
    axes = min(_MOST_AXES, max(1, int((spread > 1e-6 * spread[0]).sum())))
    scores = left[:, :axes]
    # Fix each axis's sign, which the decomposition leaves open.
    return scores * scores.gather(0, scores.abs().argmax(0, keepdim=True)).sign()


def _nested_order(scores: Tensor, slabs: int) -> Tensor:
    order = scores[:, 0].argsort(stable=True)
    if scores.shape[1] == 1:
        return order
    parts = order.split(math.ceil(len(order) / slabs))
    return torch.cat([part[_nested_order(scores[part, 1:], slabs)] for part in parts])
