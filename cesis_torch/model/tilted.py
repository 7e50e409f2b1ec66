"""One call of the model, with each input drawn from a tilt when the run gets to it."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import MaskedDistribution
from torch import Tensor

from cesis_torch.estimation.runs import Runs
from cesis_torch.estimation.steps import declare
from cesis_torch.mixtures.tilt import Step, Tilt, stem_of
from cesis_torch.mixtures.walk import Walk
from cesis_torch.model import sites
from cesis_torch.model.errors import too_many_sites, unsteady_input
from cesis_torch.model.features import Features
from cesis_torch.model.handlers import BoundModel, Call, Finished, misshapen_site, unfit_input
from cesis_torch.model.layout import MAX_DIMENSION, Layout
from cesis_torch.model.maps import NoMap, check_map, find_map, to_site
from cesis_torch.model.maps.categories import as_array, categories_of, chances_of, form_of
from cesis_torch.model.maps.density import log_prior, unwrap
from cesis_torch.model.outputs import precision_of
from cesis_torch.model.seeding import isolated, start_run

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class Stepper:
    """Draws the sites of one call's runs, and keeps what the next tilt will be fitted to.

    A site's distribution must have the runs as its leading ``lead`` dimensions.
    """

    def __init__(self, layout: Layout, tilt: Tilt, points: np.ndarray, lead: int) -> None:
        self.layout, self.tilt, self.lead, self.rows = layout, tilt, lead, len(points)
        self.walk = Walk(tilt, points)
        self.log_prior = np.zeros(self.rows)
        self.values: dict[str, np.ndarray] = {}
        self.visits: list[Step] = []
        self.blocks: list[np.ndarray] = []
        self.leaves: list[tuple[Tensor, np.ndarray, np.ndarray]] = []
        self._places = points[:, 2].astype(np.intp)
        self.features = Features(layout, self.rows)

    def step_of(self, msg: Any, d: Any) -> Step | None:
        """The site as an input, or None if it is noise."""
        name, site = msg["name"], self.layout.by_name.get(msg["name"])
        if not isinstance(d, torch.distributions.Distribution):
            if site is not None:
                raise unsteady_input(name, "has a distribution in some runs only")
            return None
        if site is None and not sites.is_late_input(msg, self.layout):
            return None
        core = unwrap(d)
        count = categories_of(core)
        key = name, type(core), d.batch_shape[self.lead :], d.event_shape, count
        # Only what is wrapped in a stock class can differ under one key.
        if key not in self.tilt.memo or not (count or type(core) is dist.Normal):
            self.tilt.memo[key] = self._describe(name, d, count)
        return self.tilt.memo[key]

    def _describe(self, name: str, d: Any, count: int) -> Step | None:
        site, batch = self.layout.by_name.get(name), tuple(d.batch_shape[self.lead :])
        while self.lead and batch[:1] == (1,):
            batch = batch[1:]
        family: type = type(unwrap(d))
        one_hot = form_of(family) == "one-hot"
        shape = (batch + tuple(d.event_shape))[: -1 if one_hot else None]
        if site is not None and math.prod(shape) != site.width:
            if self.lead:
                raise misshapen_site(name, tuple(d.shape()), (self.rows, *site.shape))
            raise unsteady_input(name, f"has shape {site.shape} in one run, {shape} in another")
        try:
            size = math.prod(shape) if count else math.prod(batch) * find_map(d).size
            dtype = self._late_dtype(name, d) if site is None else site.dtype
        except NoMap as reason:
            if site is not None:
                raise unfit_input(name, d, str(reason)) from None
            return None
        return Step(name, count, size, shape, str(dtype).removeprefix("torch."), one_hot)

    def _late_dtype(self, name: str, d: Any) -> torch.dtype:
        """Check a site that the probe did not meet, as the probe would have: once a family."""
        key = stem_of(name), type(d), type(unwrap(d))
        if key not in self.tilt.memo:
            self.tilt.memo[key] = None
            with isolated(), torch.no_grad():
                start_run(1)
                dtype = d().dtype
                with suppress(Exception):
                    check_map(d, set())
                    self.tilt.memo[key] = dtype
        if self.tilt.memo[key] is None:
            raise NoMap("its map does not follow its sampler")
        return self.tilt.memo[key]

    def draw(self, step: Step, d: Any, mask: Any, *, gradients: bool = False) -> Tensor:
        if step.name in self.values:
            raise unsteady_input(step.name, "is sampled twice in a run")
        if self.walk.drawn + step.size > MAX_DIMENSION:
            raise too_many_sites(step.name, MAX_DIMENSION)
        features = self.features.before(step)
        live = None if mask is None and d is unwrap(d) else self._live(step, d, mask)
        if step.categories:
            value, draws, more = self._category(step, d, features, live, gradients)
        else:
            draws, more = self.walk.draw(step, None, features, live), []
            value = self._mapped(step, d, draws)
        self.visits.append(step)
        if self.tilt.window:
            draws = draws if live is None else np.where(live, draws, np.nan)
            self.blocks += [features, draws, *more]
            self.features.after(step, draws)
        return value

    def _live(self, step: Step, d: Any, mask: Any) -> np.ndarray | None:
        """The draws that neither ``poutine.mask`` nor ``.mask()`` hides, or None for all."""
        masks, inner = [(mask, d.batch_shape)], d
        while inner is not unwrap(inner):
            if isinstance(inner, MaskedDistribution):
                own = len(inner.event_shape)
                masks.append((inner._mask, d.shape()[: len(d.shape()) - own]))
            inner = inner.base_dist
        live = None
        for flags, shape in masks:
            if isinstance(flags, Tensor) and step.size and not flags.all():
                with suppress(ValueError):  # A mask of another shape only costs some variance.
                    each = np.broadcast_to(flags.numpy(force=True), shape).reshape(self.rows, -1)
                    each = each.repeat(step.size // each.shape[1], 1)
                    live = each if live is None else live & each
        return live

    def _category(
        self, step: Step, d: Any, features: np.ndarray, live: np.ndarray | None, gradients: bool
    ) -> tuple[Tensor, np.ndarray, list[np.ndarray]]:
        core, count, rows = unwrap(d), step.categories, self.rows
        family: type = type(core)
        shape = d.batch_shape + d.event_shape
        p = chances_of(core, form_of(family) or "index")
        if p.size == count:
            p = p.reshape(1, 1, count)
        else:
            draws = shape[: len(shape) - step.one_hot]
            p = p.reshape((1,) * (len(draws) + 1 - p.ndim) + p.shape)
            lead = (
                draws[: self.lead] if math.prod(p.shape[: self.lead]) > 1 else p.shape[: self.lead]
            )
            p = np.broadcast_to(p, (*lead, *draws[self.lead :], count))
            p = p.reshape(-1, step.size, count)
        if not p.min() >= 0:
            raise ValueError(f"The site {step.name!r} has probabilities that are NaN or negative.")
        codes = self.walk.draw(step, p, features, live)
        self.values[step.name] = codes
        more, width = [], self.tilt.window_of(count)
        if codes.size == 1 and width == count:
            self.log_prior += math.log(p[0, 0, codes[0, 0]])
            more, window = [p[0]], np.arange(count)[None] if gradients else codes
        else:
            at = np.arange(rows)[:, None] % len(p), np.arange(step.size) % p.shape[1]
            self.log_prior += np.log(p[(*at, codes)]).sum(1)
            window = (self._places[:, None] * width + np.arange(width)) % count
            more = [p[at[0][..., None], at[1][:, None], window[:, None]].reshape(rows, -1)]
        dtype, device = getattr(torch, step.dtype), core._param.device
        if not step.one_hot:
            return torch.tensor(codes.reshape(shape), dtype=dtype, device=device), codes, more
        index = torch.tensor(codes.reshape(*shape[:-1], 1), device=device)
        value = torch.zeros(shape, dtype=dtype, device=device).scatter_(-1, index, 1)
        if gradients:
            more.append(np.zeros((rows, step.size * width)))
            self.leaves.append((value.requires_grad_(), window, more[-1]))
            value = value.clone()
        return value, codes, more

    def _mapped(self, step: Step, d: Any, u: np.ndarray) -> Tensor:
        core, dtype = unwrap(d), getattr(torch, step.dtype)
        if type(core) is dist.Normal and core is d and u.size == 1:
            scale, coordinate = d.scale.item(), u.item()
            self.log_prior -= 0.5 * coordinate**2 + math.log(scale) + _LOG_ROOT_TWO_PI
            value = torch.add(d.loc, d.scale, alpha=coordinate)
        else:
            mapping = find_map(d)
            given = torch.tensor(u.reshape(*d.batch_shape, mapping.size), device=self.layout.device)
            value, log_ratio = mapping.apply(given)
            value = to_site(d, value, dtype).clone(memory_format=torch.contiguous_format)
            self.log_prior += self._per_run(log_prior(d, value.detach()))
            if log_ratio is not None:
                self.walk.reweigh(self._per_run(log_ratio))
        self.values[step.name] = as_array(value).reshape(self.rows, -1)
        return value

    def _per_run(self, terms: Tensor) -> np.ndarray:
        return as_array(terms).reshape(self.rows, -1).sum(1)


class TiltedInputs(Call):
    """Draws the inputs of one run, or of a matrix of ``points`` at once, from a tilt."""

    def __init__(
        self,
        bound: BoundModel,
        layout: Layout,
        points: Tensor,
        tilt: Tilt,
        *,
        gradients: bool = False,
        stop: bool = False,
    ) -> None:
        super().__init__(bound, len(points) if points.dim() == 2 else None, layout.nesting)
        self.layout, self.points, self.tilt = layout, points, tilt
        self.gradients, self.stop = gradients, stop
        given = points.numpy(force=True).reshape(-1, 3)
        self.stepper = Stepper(layout, tilt, given, points.dim() - 1)
        self._recorded: dict[str, np.ndarray] = {}

    def draw(self, msg: Any) -> None:
        d = sites.distribution_of(msg)
        step = self.stepper.step_of(msg, d)
        if step is None:
            return
        if self.rows is not None and d.batch_shape[:1] != (self.rows,):
            raise misshapen_site(step.name, tuple(d.shape()), (self.rows, *step.shape))
        msg["value"] = self.stepper.draw(step, d, msg["mask"], gradients=self.gradients)
        if self.stop and self.layout.by_name.keys() <= self.stepper.values.keys():
            raise Finished

    def record(self, name: str, value: Tensor) -> None:
        if self.layout.state:
            self.stepper.features.observe(name, value)
        if name in self.layout.recorded_sites and not value.is_complex():
            self._recorded[name] = as_array(value)

    def differentiate(self, outputs: Tensor) -> bool:
        """Enter the gradients of the one-hot inputs. False if none of them leads to the output."""
        leaves, finite = self.stepper.leaves, outputs.isfinite()
        if not leaves or not finite.any():
            return True
        if not outputs.requires_grad:
            return False
        slopes = torch.autograd.grad(
            outputs[finite].sum(), [leaf for leaf, _, _ in leaves], allow_unused=True
        )
        for slope, (_, window, block) in zip(slopes, leaves, strict=True):
            if slope is not None:
                each = slope.reshape(len(block), -1, slope.shape[-1])
                index = torch.as_tensor(window, device=each.device)[:, None]
                # Only differences between categories have a meaning.
                seen = each.gather(2, index.expand(*each.shape[:2], -1)) - each.mean(2, True)
                block[:] = as_array(seen.nan_to_num(0, 0, 0)).reshape(block.shape)
        return any(slope is not None for slope in slopes)

    def runs(self, outputs: Tensor | None = None) -> Runs:
        """The call's rows of the table. Without ``outputs``, they are NaN."""
        stepper, layout, rows = self.stepper, self.layout, self.rows or 1
        values = np.full((rows, layout.width), np.nan)
        late = []
        for name, value in stepper.values.items():
            if (site := layout.by_name.get(name)) is None:
                late.append(value)
            else:
                values[:, site.values] = value
        places = self.tilt.places
        new = [step for step in stepper.visits if step not in places]
        numbers = iter(range(len(places), len(places) + len(new)))
        visits = [1 + (places[s][0] if s in places else next(numbers)) for s in stepper.visits]
        given = np.full(rows, np.nan) if outputs is None else as_array(outputs)
        columns = {
            "values": values,
            "outputs": given.reshape(rows, -1),
            "precisions": np.full((rows, given.size // rows), precision_of(outputs), np.uint8),
            "log_prior": stepper.log_prior,
            "log_ratios": stepper.walk.log_weights(),
            "visits": np.array([visits], np.int32).repeat(rows, 0),
        }
        if stepper.blocks:
            columns["steps"] = np.concatenate(stepper.blocks, 1, dtype=np.float32)
        if new:
            columns["new_steps"] = declare(new)[None].repeat(rows, 0)
        if late:
            columns["late_values"] = np.concatenate(late, 1, dtype=np.float64)
        if layout.recorded:
            columns["recorded"] = np.full((rows, len(layout.recorded_names)), np.nan)
            for name, value in self._recorded.items():
                site = layout.recorded_sites[name]
                if value.size in (site.width, rows * site.width):
                    columns["recorded"][:, site.values] = value.reshape(-1, site.width)
        table = Runs(**{name: torch.from_numpy(column) for name, column in columns.items()})
        return table if self.points.is_cpu else table.to(self.points.device)
