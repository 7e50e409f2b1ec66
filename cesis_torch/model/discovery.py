"""The first call of a model, which finds its inputs."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from cesis_torch.model import sites
from cesis_torch.model.errors import ModelError, unknown_site
from cesis_torch.model.handlers import Call, Finished, Program, unfit_input
from cesis_torch.model.layout import MAX_DIMENSION, Layout, Site
from cesis_torch.model.maps import Map, NoMap, find_map, to_site

_CHECK_DRAWS, _CHECK_ELEMENTS = 4096, 2**18


class Discovery(Call):
    """Draws each input through its map, and notes where it will lie.

    Attributes:
        coordinates: Those of each input in the first row.
        latent: With ``keep``, every latent site's value in the first row, for later comparison.
        noise: Each noise site, with the seed that torch's generator had last been given.
    """

    def __init__(
        self,
        program: Program,
        generator: torch.Generator,
        *,
        rows: int | None = None,
        nesting: int = 0,
        keep: bool = False,
        stop: bool = False,
    ) -> None:
        super().__init__(program, rows, nesting)
        self.generator, self.keep, self.stop = generator, keep, stop
        self.latent: list[tuple[str, Tensor]] = []
        self.coordinates: list[Tensor] = []
        self.noise: dict[str, int] = {}
        self.deepest = nesting
        self._sites: list[Site] = []
        self._device = torch.device("cpu")
        self._weighted = False
        self._latest_noise: str | None = None
        self._unmapped: list[str] = []
        self._parameters: set[str] = set()

    @property
    def found_named_inputs(self) -> bool:
        named = self.program.inputs
        return named is not None and all(name in self.inputs for name in named)

    def layout(self) -> Layout:
        """What the call found. Refuses if that is not what the user named."""
        for name in self.program.inputs or ():
            if name not in self.names and name not in self.inputs:
                raise unknown_site("input", name, self.names)
            if name not in self.inputs:
                raise ModelError(
                    f"The site {name!r} cannot be an input: its value is computed or fixed, as by "
                    "pyro.deterministic, a reparameterisation or a replay. Name the sites that it "
                    f"is computed from, among {[*self.noise, *self.inputs]}."
                )
        if not any(site.dimension for site in self._sites):
            remedy = "Draw its random inputs with pyro.sample."
            if names := list(self.noise)[:10]:
                remedy = f"Name some of its sites in `inputs`, discrete or not: {names}."
            raise ModelError(
                f"The model has no continuous latent site to use as an input. {remedy}"
            )
        return Layout(
            tuple(self._sites),
            self._device,
            self._weighted,
            self.deepest,
            unmapped=tuple(self._unmapped),
            parameters=tuple(sorted(self._parameters)),
        )

    def draw(self, msg: Any) -> None:
        name, d, named = msg["name"], sites.distribution_of(msg), self.program.inputs
        depth = len(getattr(d, "batch_shape", ())) - (self.rows is not None)
        self.deepest = max(self.deepest, depth)
        if self.rows is not None and depth > self.nesting:
            raise RuntimeError(f"The site {name!r} has batch dimensions to the left of the runs.")
        if named is None:
            wanted = sites.is_default_input(msg)
        else:
            wanted = name in named or any(n in named for n in msg["infer"].get(sites.DRIVES, ()))
        if wanted:
            try:
                self._add(msg, d)
            except NoMap as reason:
                if named is not None:
                    raise unfit_input(name, d, str(reason)) from None
                self._unmapped.append(name)
        if name not in self.inputs:
            self.noise[name], self._latest_noise = torch.initial_seed(), name
        if self.stop and self.found_named_inputs:
            raise Finished

    def _add(self, msg: Any, d: Any) -> None:
        mapping, batch = find_map(d), tuple(d.batch_shape)
        if self.rows is not None:
            batch = batch[1:]
            while batch[:1] == (1,):
                batch = batch[1:]
        shape = batch + tuple(d.event_shape)
        so_far = Layout(tuple(self._sites))
        dimension = so_far.dimension + math.prod(batch) * mapping.size
        if dimension > MAX_DIMENSION:
            raise ModelError(
                f"With the site {msg['name']!r} the inputs have {dimension:,} dimensions, and the "
                f"most supported is {MAX_DIMENSION:,}. List fewer sites in `inputs`: the others "
                "are then noise, which may be of any size."
            )
        example = d.sample()
        u = self._normal((*d.batch_shape, mapping.size), example)
        value, log_ratio = mapping.apply(u)
        if log_ratio is not None:
            self._check_ratios(mapping, d, example)
            self._weighted = True
        self.give(msg, to_site(d, value, example.dtype))
        self.coordinates.append((u if self.rows is None else u[0]).flatten().cpu())
        if not self._sites:
            self._device = example.device
        coordinates = slice(so_far.dimension, dimension)
        values = slice(so_far.width, so_far.width + math.prod(shape))
        self._sites.append(
            Site(msg["name"], shape, example.dtype, coordinates, values, len(d.event_shape))
        )

    def _normal(self, shape: tuple[int, ...], near: Tensor) -> Tensor:
        u = torch.randn(shape, generator=self.generator, dtype=torch.float64, device="cpu")
        return u.to(near.device)

    def _check_ratios(self, mapping: Map, d: Any, example: Tensor) -> None:
        """Density ratios average 1, unless ``log_prob`` is not the density on the support."""
        draws = max(64, min(_CHECK_DRAWS, _CHECK_ELEMENTS // max(1, example.numel())))
        # Fixed points, so that the verdict on a site does not depend on the study's seed.
        fixed = torch.Generator().manual_seed(0)
        u = torch.randn(
            (draws, *d.batch_shape, mapping.size),
            generator=fixed,
            dtype=torch.float64,
            device="cpu",
        )
        log_ratios = mapping.apply(u.to(example.device))[1]
        assert log_ratios is not None
        ratios = log_ratios.exp()
        mean, error = float(ratios.mean()), float(ratios.std()) / math.sqrt(ratios.numel())
        if not (error < 0.1 and abs(mean - 1) < 6 * error + 0.01):
            raise NoMap(
                f"it has no quantile function, and its log_prob integrates to {mean:.3g} "
                f"(+/- {error:.2g}) over its declared support, where 1 is needed"
            )

    def _pyro_post_sample(self, msg: Any) -> None:
        super()._pyro_post_sample(msg)
        name, value = msg["name"], msg["value"]
        drawn = name in self.inputs or name == self._latest_noise
        if self.keep and drawn and isinstance(value, Tensor):
            self.latent.append((name, (value if self.rows is None else value[0]).detach().clone()))

    def _pyro_param(self, msg: Any) -> None:
        self._parameters.add(msg["name"])
