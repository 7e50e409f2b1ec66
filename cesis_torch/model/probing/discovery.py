"""The first call of a model, which finds its inputs."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cesis_torch.estimation.structure import Category
from cesis_torch.mixtures.tilted_laws import LEAST_FLATTENED
from cesis_torch.model.calls import sites
from cesis_torch.model.calls.handlers import BoundModel, Call, Finished
from cesis_torch.model.calls.layout import (
    MAX_CASES,
    MAX_COORDINATES,
    MAX_STATE,
    Layout,
    Site,
)
from cesis_torch.model.calls.names import matches, patterns_among, state_key
from cesis_torch.model.calls.site_draws import masks_of
from cesis_torch.model.errors import ModelError, unfit_input
from cesis_torch.model.maps import NoMap, check_map, find_map, to_site
from cesis_torch.model.maps.base import normal_edges, tensors_of
from cesis_torch.model.maps.categories import MAX_CATEGORIES, categories_of, chances_of, form_of
from cesis_torch.model.maps.density import unwrap
from cesis_torch.model.noise.seeding import isolated, start_run, torch_state
from cesis_torch.model.probing.discrete_noise import Law, law_of

RAREST_SWITCH = 1e-5  # The first round's wide draws turn such a switch on dozens of times.
FEW_BESIDE_A_SWITCH = 8  # Inputs in all. Among more, wide draws have too little weight.
RARE_BEFORE_DATA = 0.05  # The first round meets a likelier value often, at all sorts of inputs.
_CHECK_SEED = 1  # fixed, so that the verdict on a distribution does not depend on the study's seed


class Discovery(Call):
    """Draws each input through its map, and notes where it will lie.

    Attributes:
        coordinates: Those of each input in the first row.
        latent: With ``keep``, every latent site's value in the first row, for later comparison.
        patterns: The entries of ``inputs`` that have a wildcard and are not ``literal`` names.
        noise_laws: Those of the discrete sites that are left as noise.
        rare_before_data: The discrete sites with a rare value that come before an observed one.
    """

    def __init__(
        self,
        bound: BoundModel,
        generator: torch.Generator,
        *,
        rows: int | None = None,
        nesting: int = 0,
        keep: bool = False,
        stop: bool = False,
        literal: Collection[str] = (),
    ) -> None:
        super().__init__(bound, rows, nesting)
        self.generator, self.keep, self.stop = generator, keep, stop
        self.latent: list[tuple[str, Tensor]] = []
        self.coordinates: list[Tensor] = []
        self.deepest = nesting
        self._sites: list[Site] = []
        self._device = torch.device("cpu")
        self._weighted = False
        self._latest_noise: str | None = None
        self._unmapped: dict[str, ModelError] = {}
        self._discrete: set[str] = set()  # A plain callable shows this only by its value.
        self._passed: set[type] = set()
        self._parameters: set[str] = set()
        self.patterns = tuple(p for p in patterns_among(bound.inputs) if p not in literal)
        self._categorical = False
        self._switches = 0
        self._rare: list[str] = []
        self.rare_before_data: list[str] = []
        self._categories: list[Category | None] = []  # None for a site that is no case.
        self._state: dict[str, int] = {}
        self.noise_laws: dict[str, Law] = {}
        self._stream, self._drew_otherwise = b"", False

    def execute(self) -> Any:
        self._stream = torch_state()
        return super().execute()

    @property
    def drew_other_noise(self) -> bool:
        """Just after the call: whether anything but those sites drew from torch's generators."""
        return self._drew_otherwise or torch_state() != self._stream

    @property
    def unmatched(self) -> list[str]:
        return [p for p in self.patterns if not any(matches(n, (p,)) for n in self.inputs)]

    @property
    def misread(self) -> list[str]:
        """The patterns that have turned out to be a site's own name, and took in other sites."""
        exact = (p for p in self.patterns if p in self.inputs)
        return [p for p in exact if any(n != p and matches(n, (p,)) for n in self.inputs)]

    @property
    def found_named_inputs(self) -> bool:
        named = self.bound.inputs
        return named is not None and all(name in self.inputs for name in named)

    @property
    def _state_names(self) -> tuple[str, ...]:
        return tuple(sorted({*(self.bound.state or ()), *self.generators.state}))

    @property
    def _has_empty_site(self) -> bool:
        """Such an input has elements in other runs."""
        return any(not site.width for site in self._sites)

    def layout(self) -> Layout:
        """What the call found. Refuses if that is not what the user named."""
        for name in self.bound.inputs or ():
            if name not in self.inputs and not (name in self.patterns and self.inputs):
                raise next(iter(self._unmapped.values()), None) or self.no_such_input(name)
        for name in self.bound.state or ():
            if not any(state_key(found, (name,)) for found in self.records):
                raise ModelError(
                    f"The state {name!r} matches no pyro.deterministic site of the model. Record "
                    'it before each step, as in pyro.deterministic(f"state_{t}", state). The '
                    f"recorded sites are {list(self.records)[:10]}."
                )
        if sum(self._state.values()) > MAX_STATE:
            raise ModelError(
                f"The state has {sum(self._state.values()):,} numbers, and the most supported is "
                f"{MAX_STATE}. Record the few that tell how near failure is."
            )
        patterns = tuple(p for p in self.patterns if p not in self.inputs)
        # One switch has no cut sets, and a few normal coordinates beside it do better than a tilt.
        beside_few = 1 < Layout(tuple(self._sites)).dimension <= FEW_BESIDE_A_SWITCH
        categorical = self._categorical or self._switches > beside_few
        varies = self._has_empty_site or set(self.unmatched) & set(patterns)
        return Layout(
            tuple(self._sites),
            self._device,
            self._weighted,
            self.deepest,
            unmapped=tuple(name for name in self._unmapped if name not in self._discrete),
            parameters=tuple(sorted(self._parameters)),
            stepwise=bool(categorical or varies or self._state),
            patterns=None if self.bound.inputs is None else patterns,
            state=self._state_names,
            state_keys=tuple(self._state),
            state_widths=tuple(self._state.values()),
            categories=() if varies or self._state else self._single_categories(),
        )

    def _single_categories(self) -> tuple[Category, ...]:
        """Those of all the categorical sites, if other inputs stand beside them."""
        single = tuple(filter(None, self._categories))
        few = math.prod(len(category.edges) + 1 for category in single) <= MAX_CASES
        beside = len(self._categories) == len(single) < Layout(tuple(self._sites)).dimension
        return single if few and beside else ()

    def require_inputs(self) -> None:
        """Refuse a model whose randomness is all noise."""
        if self._has_empty_site or any(site.dimension for site in self._sites):
            return
        remedy = "Draw its random inputs with pyro.sample"
        if names := [name for name in dict.fromkeys(self.free) if name not in self._unmapped]:
            remedy = f"Name some of its sites in `inputs`, discrete or not: {names[:10]}"
        elif self._unmapped:
            raise next(iter(self._unmapped.values()))
        crude = (
            "" if self.stop else ". For plain Monte Carlo, which needs none, pass method=Crude()"
        )
        raise ModelError(
            f"The model has no continuous latent site to use as an input. {remedy}{crude}."
        )

    def recorded(self, most: int) -> tuple[Site, ...]:
        """The ``pyro.deterministic`` sites, in order, that fit in ``most`` values a run."""
        found, start = [], 0
        for name, value in self.records.items():
            shape = tuple(value.shape[self.rows is not None and value.shape[:1] == (self.rows,) :])
            stop = start + math.prod(shape)
            if start < stop <= most and not value.is_complex() and name not in self.inputs:
                found.append(Site(name, shape, value.dtype, slice(0, 0), slice(start, stop)))
                start = stop
        return tuple(found)

    def score(self, name: str, terms: Tensor) -> None:
        self.rare_before_data = list(self._rare)
        self.deepest = max(self.deepest, terms.dim() - (self.rows is not None))

    def keeps(self, name: str) -> bool:
        return not self.stop or self.bound.state is not None

    def record(self, name: str, value: Tensor) -> None:
        super().record(name, value)
        if key := state_key(name, self._state_names):
            stacked = self.rows is not None and value.shape[:1] == (self.rows,)
            self._state[key] = math.prod(value.shape[stacked:])

    def draw(self, msg: Any) -> None:
        name, d, named = msg["name"], sites.distribution_of(msg), self.bound.inputs
        depth = len(getattr(d, "batch_shape", ())) - (self.rows is not None)
        self.deepest = max(self.deepest, depth)
        if self.rows is not None and depth > self.nesting:
            raise RuntimeError(f"The site {name!r} has batch dimensions to the left of the runs.")
        if named is None:
            wanted = sites.is_default_input(msg)
        else:
            wanted = name in named or any(n in named for n in msg["infer"].get(sites.DRIVES, ()))
        if self.bound.condition and (law := law_of(d, self.rows)):
            rarest = law.chances[law.chances > LEAST_FLATTENED].min(initial=1.0)
            self._rare += [name] * bool(law.rest or rarest < RARE_BEFORE_DATA)
        if wanted or sites.fits_pattern(msg, self.patterns):
            try:
                self._add(msg, d)
            except NoMap as reason:
                self._unmapped[name] = unfit_input(name, d, str(reason))
                if named is not None and wanted:
                    raise self._unmapped[name] from None
        if name not in self.inputs:
            self._latest_noise = name
            if not msg["infer"].get(sites.NOISE) and (law := law_of(d, self.rows)):
                self.noise_laws[name] = law
                self._drew_otherwise |= torch_state() != self._stream
        if self.stop and self.found_named_inputs:
            raise Finished

    def _add(self, msg: Any, d: Any) -> None:
        _check_float64(msg["name"], d)
        mapping, batch = find_map(d), tuple(d.batch_shape)
        if self.rows is not None:
            batch = batch[1:]
            while batch[:1] == (1,):
                batch = batch[1:]
        shape = batch + tuple(d.event_shape)
        family: type = type(unwrap(d))
        count = categories_of(d)
        if count > MAX_CATEGORIES:
            raise NoMap(
                f"it has {count:,} categories, and the most supported is {MAX_CATEGORIES:,}"
            )
        one_hot = count * (form_of(family) == "one-hot")
        shape = shape[:-1] if one_hot else shape
        so_far = Layout(tuple(self._sites))
        dimension = so_far.dimension + math.prod(batch) * mapping.size
        if dimension > MAX_COORDINATES:
            raise ModelError(
                f"With the site {msg['name']!r} the inputs have {dimension:,} dimensions, and the "
                f"most supported is {MAX_COORDINATES:,}. List fewer sites in `inputs`: the others "
                "are then noise, which may be of any size."
            )
        with isolated(), torch.no_grad():  # Inputs take nothing from the run's generators.
            start_run(_CHECK_SEED)
            example = d()
            with _failure_means_no_map():
                check_map(d, self._passed)
        u = self._normal((*d.batch_shape, mapping.size), example)
        with _failure_means_no_map():
            value, log_ratio = mapping.apply(u)
        self._weighted |= log_ratio is not None
        self.give(msg, to_site(d, value, example.dtype))
        self.coordinates.append((u if self.rows is None else u[0]).flatten().cpu())
        if not self._sites:
            self._device = example.device
        coordinates = slice(so_far.dimension, dimension)
        values = slice(so_far.width, so_far.width + math.prod(shape))
        is_switch = count == 2 and not one_hot and math.prod(shape) == 1 and not self.patterns
        is_switch = is_switch and _rarest_category(d) >= RAREST_SWITCH
        self._switches += is_switch
        self._categorical |= count > 0 and not is_switch
        if count and math.prod(shape) == 1 and not masks_of(msg, d):  # A masked draw is a step.
            edges = normal_edges(torch.from_numpy(_chances(d).reshape(-1, count)[0])).unique()
            inner = tuple(edges[edges.isfinite()].tolist())
            self._categories.append(Category(coordinates.start, values.start, inner))
        elif count:
            self._categories.append(None)
        event_dim = len(d.event_shape) - bool(one_hot)
        self._sites.append(
            Site(msg["name"], shape, example.dtype, coordinates, values, event_dim, one_hot)
        )

    def _normal(self, shape: tuple[int, ...], near: Tensor) -> Tensor:
        u = torch.randn(shape, generator=self.generator, dtype=torch.float64, device="cpu")
        return u.to(near.device)

    def _pyro_post_sample(self, msg: Any) -> None:
        super()._pyro_post_sample(msg)
        name, value = msg["name"], msg["value"]
        if isinstance(value, int | str) or (
            torch.is_tensor(value) and not value.is_floating_point()
        ):
            self._discrete.add(name)
        if name in self.noise_laws:
            self._stream = torch_state()
        drawn = name in self.inputs or name == self._latest_noise
        if self.keep and drawn and isinstance(value, Tensor):
            self.latent.append((name, (value if self.rows is None else value[0]).detach().clone()))

    def _pyro_param(self, msg: Any) -> None:
        self._parameters.add(msg["name"])


def _chances(d: Any) -> np.ndarray:
    core = unwrap(d)
    family: type = type(core)
    return chances_of(core, form_of(family) or "index")


def _rarest_category(d: Any) -> float:
    chances = _chances(d)
    return float(chances[chances > LEAST_FLATTENED].min(initial=1.0))


@contextmanager
def _failure_means_no_map() -> Iterator[None]:
    """The sampler works, so an error here is not the model's: it never calls what raised."""
    try:
        yield
    except NoMap:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".removesuffix(": ")
        raise NoMap(f"mapping normal coordinates to it raised {cause}") from error


def _check_float64(name: str, d: Any) -> None:
    for device in {tensor.device for tensor in tensors_of(d)}:
        try:
            torch.empty(0, dtype=torch.float64, device=device)
        except (TypeError, RuntimeError):
            raise ModelError(
                f"The input {name!r} has parameters on {device}, which has no float64, and rare "
                "values cannot be drawn without it. Keep the parameters on the CPU and move the "
                f"draw, as in pyro.sample(...).to({str(device)!r}). Return the output with .cpu()."
            ) from None
