"""The joint distribution of a study's inputs under any model that declares them.

The model runs as far as its last input, so no run is spent.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cesis_torch.model.calls import sites
from cesis_torch.model.calls.handlers import BoundModel, Call, Finished
from cesis_torch.model.calls.layout import Layout, Site
from cesis_torch.model.errors import ModelError
from cesis_torch.model.identity.contents import SOFT
from cesis_torch.model.identity.reach import Reach
from cesis_torch.model.maps import NoMap, check_density, check_map, find_map, log_density, to_site
from cesis_torch.model.maps.base import on_device_of
from cesis_torch.model.maps.density import has_density, is_continuous, log_prior, support_of
from cesis_torch.model.noise.seeding import start_run
from cesis_torch.model.simulator import Simulator

NUMBERS_A_CALL = 2**18  # Keeps a vectorized call's temporaries within some tens of MiB.
COMPARED_ROWS = 12  # Run one at a time too, to see that a vectorized call gives the same.
REPEATED_ROWS = 128  # Enough to show noise that has no site, unless it is rare and discrete.

Source = Callable[[Site, Any], Tensor]
"""From a site and its distribution in this call to its float64 values."""


class Scored(NamedTuple):
    """Rows of inputs with their densities.

    Attributes:
        terms: ``(n, sites)`` log densities in float64, minus infinity off the support.
        log_prior: ``(n,)``, their sum as a study records it, in the sites' own precision.
    """

    values: Tensor
    terms: Tensor
    log_prior: Tensor

    @property
    def log_density(self) -> Tensor:
        return torch.where((self.terms == -math.inf).any(1), -math.inf, self.terms.sum(1))


class InputLaw:
    """Scores and draws the inputs of ``layout``, as the model of ``simulator`` declares them.

    Attributes:
        distributions: Each input's, given the inputs ``example``.
        noise: For each other site that is drawn before the last input, digests of its distribution.
        dimension: The standard normal coordinates that :meth:`draw` takes.
    """

    def __init__(self, simulator: Simulator, layout: Layout, example: Tensor) -> None:
        self.simulator, self.layout = simulator, layout
        self._vectorized: bool | None = None
        self._coordinates: dict[str, slice] = {}
        self.dimension = 0
        with simulator.running():
            start_run(1)
            first = self._call(example, self._given)
            self.distributions = first.distributions
            self.noise = {name: _digests(d) for name, d in first.noise.items()}
            for name, d in self.distributions.items():
                start, self.dimension = (
                    self.dimension,
                    self.dimension + _checked_size(name, d, layout),
                )
                self._coordinates[name] = slice(start, self.dimension)

    @property
    def is_vectorized(self) -> bool:
        """Whether the rows so far were taken many at a call."""
        return bool(self._vectorized)

    def kinds(self) -> dict[str, tuple[bool, ...]]:
        """What each density is taken against. Only densities of one kind have a ratio."""
        return {
            name: (is_continuous(d), has_density(d), getattr(support_of(d), "is_discrete", False))
            for name, d in self.distributions.items()
        }

    def score(self, values: Tensor) -> Scored:
        """The densities at ``(n, width)`` values. NaN marks a site that a run did not reach."""
        return self._rows(values, self._given, seed=1)

    def score_runs(self, values: Tensor) -> Scored:
        """As :meth:`score`, but refuses densities that depend on noise, which no study keeps."""
        scored = self.score(values)
        count = len(values) if self.noise or self._vectorized else REPEATED_ROWS
        again = self._rows(values[:count], self._given, seed=2)
        steady = torch.isclose(scored.terms[:count], again.terms, rtol=1e-9).all(0)
        for site, is_steady in zip(self.layout.sites, steady, strict=True):
            if not is_steady:
                raise ModelError(
                    f"The distribution of the input {site.name!r} depends on noise that is drawn "
                    "before it, and a study keeps no noise. So its density in each run is not "
                    "known. Make a study with those sites in `inputs` too."
                )
        return scored

    def draw(self, u: Tensor) -> Scored:
        """The inputs at ``(n, dimension)`` standard normal coordinates."""
        return self._rows(u, self._mapped, seed=1)

    def _given(self, rows: Tensor) -> Source:
        return lambda site, d: in_model_form(site, rows).reshape(d.shape())

    def _mapped(self, rows: Tensor) -> Source:
        def source(site: Site, d: Any) -> Tensor:
            mapping = find_map(d)
            u = rows[..., self._coordinates[site.name]].reshape(*d.batch_shape, mapping.size)
            return to_site(d, mapping.apply(u)[0], site.dtype).double()

        return source

    def _rows(self, rows: Tensor, source: Callable[[Tensor], Source], seed: int) -> Scored:
        def scored(pieces: Any) -> Scored:
            parts = [self._call(piece, source).scored() for piece in pieces]
            return Scored(
                *(torch.cat(column).to(rows.device) for column in zip(*parts, strict=True))
            )

        with self.simulator.running():
            start_run(seed)
            if self._vectorized is not False:
                # Most models can declare their inputs for many rows, even if they cannot run so.
                with suppress(Exception):
                    whole = scored(rows.split(max(1, NUMBERS_A_CALL // self.layout.width)))
                    some = torch.linspace(0, len(rows) - 1, COMPARED_ROWS, device="cpu").long()
                    if self._vectorized or torch.allclose(
                        whole.terms[some], scored(rows[some]).terms, rtol=1e-5, atol=1e-5
                    ):
                        self._vectorized = True
                        return whole
            self._vectorized = False
            return scored(rows)

    def _call(self, rows: Tensor, source: Callable[[Tensor], Source]) -> _Reading:
        count = len(rows) if rows.dim() == 2 else None
        given = source(rows.to(self.layout.device))
        call = _Reading(self.simulator.bound, self.layout, count, given)
        call.execute()
        for site in self.layout.sites:
            if site.name not in call.inputs:
                raise ModelError(
                    f"The model did not draw the study's input {site.name!r}. It must draw each of "
                    "them in every run, under the same name: sites that come and go are not taken."
                )
        return call


class _Reading(Call):
    """One call, which never shows the model a value off the support."""

    def __init__(self, bound: BoundModel, layout: Layout, rows: int | None, source: Source) -> None:
        super().__init__(bound, rows, layout.nesting)
        self.layout, self.source = layout, source
        self.distributions: dict[str, Any] = {}
        self.noise: dict[str, Any] = {}
        self._columns: dict[str, tuple[Tensor, Tensor, Tensor]] = {}

    def scored(self) -> Scored:
        columns = zip(*(self._columns[site.name] for site in self.layout.sites), strict=True)
        values, terms, priors = (torch.cat(column, 1) for column in columns)
        return Scored(values, terms, priors.sum(1))

    def draw(self, msg: Any) -> None:
        name, d = msg["name"], sites.distribution_of(msg)
        site = self.layout.by_name.get(name)
        if site is None:
            self.noise[name] = d
            return
        if not isinstance(d, torch.distributions.Distribution):
            raise _no_density(name, "it is not a torch distribution")
        shape = tuple(d.batch_shape + d.event_shape)
        expected = site.shape + (site.one_hot,) * bool(site.one_hot)
        if self.rows is None and shape != expected:
            raise ModelError(f"The site {name!r} has shape {shape}, and the study's {expected}.")
        self.distributions[name], value = d, on_device_of(d, self.source(site, d))
        try:
            # A category that does not exist would be an index out of range.
            terms = log_density(d, value, None if is_continuous(d) else _centre(name, d, value))
        except NotImplementedError as reason:
            raise _no_density(name, str(reason)) from None
        shown = value
        if (off := terms == -math.inf).any():
            off = off.reshape(off.shape + (1,) * len(d.event_shape))
            shown = torch.where(off, _centre(name, d, value), value)
        if site.one_hot:
            value = value.argmax(-1).double().masked_fill(value.isnan().any(-1), math.nan)
        self.give(msg, shown := to_site(d, shown, site.dtype))
        value, terms, prior = (
            column.reshape(self.rows or 1, -1).to(self.layout.device)
            for column in (value, terms, log_prior(d, shown))
        )
        terms = terms.sum(1, keepdim=True).masked_fill(value.isnan().any(1, keepdim=True), 0.0)
        self._columns[name] = value, terms, prior.sum(1, keepdim=True)
        if len(self.inputs) == len(self.layout.sites):
            raise Finished


def in_model_form(site: Site, rows: Tensor) -> Tensor:
    """A site's values among flat rows, one-hot where the model draws them so, in float64."""
    return site.as_drawn(rows).double() if site.one_hot else site.cut(rows)


def _centre(name: str, d: Any, like: Tensor) -> Tensor:
    try:
        mapping = find_map(d)
    except NoMap as reason:
        raise _no_density(name, str(reason)) from None
    return mapping.apply(like.new_zeros(*d.batch_shape, mapping.size))[0].double()


def _checked_size(name: str, d: Any, layout: Layout) -> int:
    """The site's coordinates, once its ``log_prob`` has proved to be the density of its draws."""
    try:
        mapping = find_map(d)
        check_map(d, set())
        if has_density(d):
            check_density(d, mapping, layout.device)
    except NoMap as reason:
        raise _no_density(name, str(reason)) from None
    return mapping.size * math.prod(d.batch_shape)


def _digests(d: Any) -> dict[str, str]:
    return {path: digest for path, digest in Reach({"": d}).digests.items() if SOFT not in path}


def _no_density(name: str, reason: str) -> ModelError:
    return ModelError(
        f"The input {name!r} has no density to weigh the runs with: {reason}. Give it another "
        "distribution, or make a new study."
    )
