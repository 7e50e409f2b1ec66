"""One call of the model, with its inputs set from given points."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from cesis_torch.estimation.records import Space
from cesis_torch.estimation.runs import Runs
from cesis_torch.model.calls import sites
from cesis_torch.model.calls.generator_usage import GeneratorUsage
from cesis_torch.model.calls.layout import Layout, Site
from cesis_torch.model.calls.likelihood import log_likelihood
from cesis_torch.model.calls.outputs import (
    Shapes,
    precision_of,
    read_output,
    read_outputs,
    unknown_output,
)
from cesis_torch.model.calls.plate import RunsPlate
from cesis_torch.model.calls.posterior_usage import Usage
from cesis_torch.model.calls.rare_chances import rare_chance
from cesis_torch.model.calls.site_draws import Recorder
from cesis_torch.model.errors import (
    ModelError,
    misshapen_site,
    no_density,
    passing_input,
    unfit_input,
    unknown_site,
    unsteady_input,
)
from cesis_torch.model.maps import (
    Map,
    NoMap,
    check_density,
    find_map,
    has_density,
    log_density,
    to_site,
)
from cesis_torch.model.maps.base import on_device_of
from cesis_torch.model.maps.density import log_prior

RUNS_PLATE = "cesis_runs"


class Finished(BaseException):
    """Stops a model after its last input. A model's ``except Exception`` lets it pass."""


@dataclass(frozen=True)
class BoundModel:
    """A model with its arguments, and the names of its inputs and output if the user gave them."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]
    inputs: tuple[str, ...] | None
    output: str | None
    state: tuple[str, ...] | None = None
    shapes: Shapes = ()
    guided: frozenset[str] = frozenset()
    condition: bool = False

    @cached_property
    def output_sites(self) -> frozenset[str]:
        names = (self.output, *(key for key, _ in self.shapes))
        return frozenset(name for name in names if name is not None)

    @cached_property
    def output_count(self) -> int:
        return sum(length or 1 for _, length in self.shapes) or 1


class Call(Messenger):
    """Watches one call: scores or refuses observed data, and keeps the output.

    ``rows`` runs are stacked to the left of ``nesting`` batch dimensions; None is a plain call.
    Subclasses set the inputs in :meth:`draw`. ``on_noise`` gets each latent site that they leave,
    and ``noise`` keeps the values of those in ``noise_names``.
    """

    on_noise: Callable[[Any], None] | None = None
    noise_names: frozenset[str] = frozenset()
    rare_chances: list[Any] | None = None  # If they are wanted, those of each site of noise.
    precisions: list[int] | None = None  # Of several outputs, once they are read.

    def __init__(self, bound: BoundModel, rows: int | None, nesting: int) -> None:
        self.bound, self.rows, self.nesting = bound, rows, nesting
        self.names: list[str] = []
        self.free: list[str] = []
        self.inputs: dict[str, Tensor] = {}
        self.records: dict[str, Tensor] = {}
        self.noise: dict[str, Tensor] = {}
        self.likelihoods: list[tuple[str, Tensor]] = []  # By site, a number a run.
        self.posteriors, self.generators = Usage(), GeneratorUsage()
        self.recorder = Recorder(bound.guided, rows or 1, default_inputs=bound.inputs is None)
        self._outputs: dict[str, list[Any]] = {}
        self._refusal: ModelError | None = None

    def execute(self) -> Any:
        """Call the model, and return what it does. None, if it stopped after its last input."""
        stack: Any = nullcontext()
        if self.rows is not None:
            stack = RunsPlate(RUNS_PLATE, self.rows, dim=-1 - self.nesting, device="cpu")
        try:
            with (
                self,
                stack,
                self.posteriors,
                self.recorder if self.bound.guided else nullcontext(),
            ):
                return self.bound.model(*self.bound.args, **self.bound.kwargs)
        except Finished:
            return None
        finally:
            # The model may have caught the refusal, or turned it into an error of its own.
            if self._refusal is not None:
                raise self._refusal

    def output(self, returned: Any) -> Tensor:
        """``(rows,)`` for one output, and ``(rows, k)`` for several."""
        name, shapes = self.bound.output, self.bound.shapes
        if name is not None and name not in self._outputs:
            raise unknown_output(name, returned, self.names)
        for twice in (key for key, values in self._outputs.items() if len(values) > 1):
            raise ModelError(f"The output {twice!r} is set twice in a run. Give each its own name.")
        value = returned if name is None else self._outputs[name][0]
        if not shapes:
            return read_output(value, name, self.rows)
        found = {key: values[0] for key, values in self._outputs.items()}
        outputs, self.precisions = read_outputs(value, found, self.names, shapes, self.rows)
        return outputs

    def no_such_input(self, name: str) -> ModelError:
        """The refusal of a name that the finished call did not take as an input."""
        if name not in self.names:
            return unknown_site("input", name, self.names)
        return ModelError(
            f"The site {name!r} cannot be an input: its value is computed or fixed, as by "
            "pyro.deterministic, a reparameterisation, poutine.do or poutine.replay. Leave it out, "
            f"or name the sites that it is computed from, among {self.free[:20]}."
        )

    def is_free(self, msg: Any) -> bool:
        return sites.is_latent(msg) and not sites.is_intervened(msg)

    def draw(self, msg: Any) -> None:
        """Set the value of a latent site, or leave it to be drawn as noise."""

    def _pyro_sample(self, msg: Any) -> None:
        try:
            sites.restore_record(msg)
            if sites.is_intervened(msg) and msg["name"] in self.bound.output_sites:
                raise ModelError(
                    f"The output {msg['name']!r} is fixed by poutine.do. Name a site that is not."
                )
            if self.is_free(msg):
                sites.check_callable(msg)
                self.free.append(msg["name"])
                self.draw(msg)
                if msg["value"] is None:
                    self._note_noise(msg)
            elif msg["is_observed"] and not self.bound.condition:
                sites.check_unconditioned(msg)
        except ModelError as refusal:
            self._refusal = refusal
            raise

    def _note_noise(self, msg: Any) -> None:
        if self.rare_chances is not None and not msg["infer"].get(sites.NOISE):
            self.rare_chances.append(rare_chance(sites.distribution_of(msg), self.rows))
        if self.on_noise is not None:
            self.on_noise(msg)

    def _pyro_post_sample(self, msg: Any) -> None:
        if not sites.site_is_subsample(msg):
            self.names.append(msg["name"])
        if msg["name"] in self.noise_names and isinstance(msg["value"], Tensor):
            self.noise[msg["name"]] = msg["value"].detach().clone()
        try:
            if self.bound.condition and (terms := log_likelihood(msg)) is not None:
                self.score(msg["name"], terms)
            if msg["name"] in self.bound.output_sites:
                value = msg["value"].clone() if isinstance(msg["value"], Tensor) else msg["value"]
                self._outputs.setdefault(msg["name"], []).append(value)
            elif msg["infer"].get("_deterministic"):
                self.record(msg["name"], msg["value"])
        except ModelError as refusal:
            self._refusal = refusal
            raise

    def score(self, name: str, terms: Tensor) -> None:
        if self.rows is not None and (terms.dim() != self.nesting + 1 or len(terms) != self.rows):
            expected = (self.rows, *terms.shape[terms.dim() - self.nesting :])
            raise misshapen_site(name, tuple(terms.shape), expected)
        self.likelihoods.append((name, terms.reshape(self.rows or 1, -1).sum(1)))

    def record(self, name: str, value: Tensor) -> None:
        if self.keeps(name):
            self.records[name] = value.detach().clone()

    def keeps(self, name: str) -> bool:
        """Whether to record a ``pyro.deterministic`` site."""
        return False

    def give(self, msg: Any, value: Tensor) -> None:
        """Keep an input's value, and hand the model a copy that it may overwrite."""
        if msg["name"] in self.inputs:
            raise unsteady_input(msg["name"], "is sampled twice in a run")
        self.inputs[msg["name"]] = value.detach()
        msg["value"] = value.clone(memory_format=torch.contiguous_format)


class GivenInputs(Call):
    """Sets the inputs from ``points``: one row for a plain call, or a matrix for a vectorized one.

    With ``stop``, the call ends after the last input. With ``tabled``, it keeps what :meth:`runs`
    needs beyond the inputs.
    """

    def __init__(
        self,
        bound: BoundModel,
        layout: Layout,
        points: Tensor,
        space: Space,
        *,
        stop: bool = False,
        tabled: bool = False,
    ) -> None:
        super().__init__(bound, len(points) if points.dim() == 2 else None, layout.nesting)
        self.layout, self.points, self.space, self.stop = layout, points, space, stop
        self.log_ratio: Tensor | None = None
        self.tabled = tabled
        self._log_priors: list[Tensor] = []
        self._strayed = self._returned = False

    def execute(self) -> Any:
        returned = super().execute()
        self._returned = True
        # Normal coordinates that a run leaves unused do no harm: their weights average 1.
        if self.space == "natural" and len(self.inputs) < len(self.layout.sites):
            missing = next(s.name for s in self.layout.sites if s.name not in self.inputs)
            raise passing_input(missing)
        return returned

    def values(self) -> Tensor:
        """The flat inputs, NaN for any that the call did not reach."""
        lead = self.points.shape[:-1]
        columns = [
            self._flat(site).reshape(*lead, site.width).to(self.points)
            if site.name in self.inputs
            else self.points.new_full((*lead, site.width), math.nan)
            for site in self.layout.sites
        ]
        columns = columns or [self.points.new_empty((*lead, 0))]
        return columns[0] if len(columns) == 1 else torch.cat(columns, -1)

    def _flat(self, site: Site) -> Tensor:
        return self.inputs[site.name].argmax(-1) if site.one_hot else self.inputs[site.name]

    def is_free(self, msg: Any) -> bool:
        # A layout stored by the first release may list the stand-in of a site fixed by `do`.
        return sites.is_latent(msg) if msg["name"] in self.layout.by_name else super().is_free(msg)

    def runs(self, outputs: Tensor | None = None) -> Runs:
        """The call's rows of the table. Without ``outputs``, they are NaN."""
        rows, like = self.rows or 1, self.points
        outputs = like.new_full((rows,), math.nan) if outputs is None else outputs
        outputs = outputs.detach().reshape(rows, -1)
        log_ratios = self.log_ratio
        if log_ratios is None and self.layout.weighted and self.space == "normal":
            log_ratios = like.new_zeros(rows)
        reached = len(self._log_priors)
        complete = reached > 0 and (self._returned or reached == len(self.layout.sites))
        recorded = [self._recorded(site, rows) for site in self.layout.recorded]
        return Runs(
            self.values().reshape(rows, self.layout.width),
            outputs.double(),
            precisions=torch.full_like(outputs, precision_of(outputs), dtype=torch.uint8),
            recorded=torch.cat(recorded, 1) if recorded else None,
            log_prior=reduce(torch.add, self._log_priors).reshape(rows) if complete else None,
            log_ratios=None if log_ratios is None else log_ratios.reshape(rows),
            strays=like.new_ones(rows, dtype=torch.bool) if self._strayed else None,
            **self.posteriors.columns(rows, like.device),
            **self.recorder.columns(like.device),
        )

    def keeps(self, name: str) -> bool:
        return self.tabled and name in self.layout.recorded_sites

    def _recorded(self, site: Site, rows: int) -> Tensor:
        """NaN if the run did not reach the site, or gave it another size."""
        value = self.records.get(site.name)
        if value is None or value.numel() not in (site.width, rows * site.width):
            return self.points.new_full((rows, site.width), math.nan)
        return value.to(self.points).reshape(-1, site.width).expand(rows, -1)

    def draw(self, msg: Any) -> None:
        site = self.layout.by_name.get(msg["name"])
        if site is None:
            self.draw_noise(msg)
            return
        d = sites.distribution_of(msg)
        if self.rows is None and self.space == "normal" and sites.has_changed(site, d):
            self._strayed = True  # Its coordinates do not fit it. A tilt can draw it.
            self.draw_noise(msg)
            return
        self._check_shape(site, d)
        self.give(msg, value := self.draw_input(site, d))
        if self.tabled:
            self._log_priors.append(self.per_run(log_prior(d, value.detach())))
        if self.stop and len(self.inputs) == len(self.layout.sites):
            raise Finished

    def draw_noise(self, msg: Any) -> None:
        if not self._strayed and sites.is_late_input(msg, self.layout):
            with suppress(NoMap):
                find_map(msg["fn"])
                self._strayed = True

    def draw_input(self, site: Site, d: Any) -> Tensor:
        if self.space == "natural":
            return on_device_of(d, site.as_drawn(self.points).reshape(d.shape()))
        mapping = site_map(site, d)
        u = self.points[..., site.coordinates].reshape((*d.batch_shape, mapping.size))
        value, log_ratio = mapping.apply(u)
        if log_ratio is not None:
            total = self.per_run(log_ratio)
            self.log_ratio = total if self.log_ratio is None else self.log_ratio + total
        return to_site(d, value, site.dtype)

    def per_run(self, terms: Tensor) -> Tensor:
        return terms.detach().reshape(*self.points.shape[:-1], -1).sum(-1).to(self.points.device)

    def _check_shape(self, site: Site, d: Any) -> None:
        expected = site.shape
        if self.rows is not None:
            expected = (self.rows,) + (1,) * (self.nesting - len(site.batch_shape)) + site.shape
        if not isinstance(d, torch.distributions.Distribution):
            raise unsteady_input(site.name, "has a distribution in some runs only")
        shape = tuple(d.batch_shape + d.event_shape)
        expected += (site.one_hot,) * bool(site.one_hot)
        if shape != expected and self.rows is None:
            raise unsteady_input(
                site.name, f"has shape {site.shape} in one run, {shape} in another"
            )
        if shape != expected:
            raise misshapen_site(site.name, shape, expected)


class Scoring(GivenInputs):
    """Adds up the log density of given values, without showing the model any off the support."""

    def __init__(self, bound: BoundModel, layout: Layout, values: Tensor) -> None:
        super().__init__(bound, layout, values, "natural", stop=True)
        self.terms: dict[str, Tensor] = {}

    @property
    def log_density(self) -> Tensor:
        terms = torch.stack(list(self.terms.values()))
        return torch.where((terms == -math.inf).any(0), -math.inf, terms.sum(0))

    def draw_input(self, site: Site, d: Any) -> Tensor:
        if not has_density(d):
            raise no_density(site.name, "it is discrete, derived from others, or on a simplex")
        mapping = site_map(site, d)
        try:
            check_density(d, mapping, self.points.device)
        except NoMap as reason:
            raise no_density(site.name, str(reason)) from None
        centre = self.points.new_zeros((*d.batch_shape, mapping.size))
        inside = to_site(d, mapping.apply(centre)[0], site.dtype)
        value = on_device_of(d, self.points[..., site.values].reshape(d.shape()))
        terms = log_density(d, value, inside.double())
        self.terms[site.name] = self.per_run(terms)
        off = (terms == -math.inf).reshape(terms.shape + (1,) * len(d.event_shape))
        return torch.where(off, inside, to_site(d, value, site.dtype))


def site_map(site: Site, d: Any) -> Map:
    """The map of an input's distribution in this run."""
    try:
        mapping = find_map(d)
    except NoMap as reason:
        raise unfit_input(site.name, d, str(reason)) from None
    if mapping.size * math.prod(site.batch_shape) != site.dimension:
        raise unsteady_input(site.name, "changes its kind of distribution between runs")
    return mapping
