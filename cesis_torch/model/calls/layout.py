"""Where each input site lies in a flat row of coordinates and in a flat row of values."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from cesis_torch.estimation.rare_values import NoiseValue
from cesis_torch.estimation.structure import Category, Plate
from cesis_torch.model.calls.names import element_of

MAX_COORDINATES = 2**18  # A colour image of 295 by 295. A run then takes 4 to 6 MB.
MAX_DIMENSION = 10_000  # The draws of a run under a tilt.
MAX_WIDTH = 20_000  # Of the table, when the runs have different sites.
MAX_STATE = 256
MAX_CASES = 10_000  # Choices of the categories. Each takes several runs of its own to look into.
MAX_RECORDED, MAX_RECORDED_IN_ALL, MIN_RECORDED = 1000, 2**25, 8
"""Recorded values a run. A large budget gets fewer, so that they take at most 256 MiB in all."""

_SITE_LISTS = ("sites", "recorded", "noise")


@dataclass(frozen=True)
class Site:
    """One input site, or a recorded one, which has no coordinates.

    Attributes:
        shape: Of its value in one run.
        coordinates: Its columns in a row of standard normal coordinates.
        values: Its columns in a row of values.
        event_dim: How many of the last dimensions of ``shape`` belong to one draw.
        one_hot: If not 0, the model gets each value as a one-hot vector of this length.
    """

    name: str
    shape: tuple[int, ...]
    dtype: torch.dtype
    coordinates: slice
    values: slice
    event_dim: int = 0
    one_hot: int = 0

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.shape[: len(self.shape) - self.event_dim]

    @property
    def dimension(self) -> int:
        return self.coordinates.stop - self.coordinates.start

    @property
    def width(self) -> int:
        return math.prod(self.shape)

    def cut(self, flat: Tensor) -> Tensor:
        """The site's ``(..., *shape)`` values among flat rows of them."""
        return flat[..., self.values].reshape(flat.shape[:-1] + self.shape)

    def as_drawn(self, flat: Tensor) -> Tensor:
        """The same as the model got them, unless its dtype cannot hold a NaN or a fraction."""
        value = self.cut(flat)
        if self.one_hot:
            hot = value.unsqueeze(-1) == torch.arange(self.one_hot, device=value.device)
            return hot.to(self.dtype).masked_fill_(value.isnan().unsqueeze(-1), math.nan)
        fits = self.dtype.is_floating_point or (value == value.round()).all()
        return value.to(self.dtype) if fits else value


@dataclass(frozen=True)
class Layout:
    """What a probe found out about a model. It needs no model once it is made.

    Attributes:
        sites: The inputs, in the order in which the model draws them.
        device: Where the model's tensors are.
        weighted: Whether some input adds a density ratio to the weight.
        nesting: The most batch dimensions of any site. Runs are stacked to the left of them.
        row_bytes: The most memory that one row of a vectorized call has in use at once.
        unmapped: Continuous sites left as noise by default, because they have no fit map.
        parameters: The names that the model read from Pyro's parameter store.
        graph_bytes: All the memory that such a row allocates, which autograd may keep.
        recorded: The ``pyro.deterministic`` sites whose values are kept.
        generators: How many generators the model names, once it has run.
        unseeded: The sources of its noise that the study cannot seed, in words.
        stepwise: Whether the inputs call for a tilt: some are categories, or there is a state.
        categories: If each is a single draw beside continuous inputs, and there is no state.
        patterns: Those of ``inputs``; None if every continuous site is an input.
        late: How many of the last ``sites`` only the study's runs met. They have no coordinates.
        state: Its names and patterns. Its parts ``state_keys`` have ``state_widths``.
        noisy: Whether a run draws random numbers beside its inputs and its discrete sites.
        noise_values: Those of the discrete sites that are left as noise.
        noise: Such sites, as far as runs record them.

    Example:
        >>> x = Site("x", (2,), torch.float32, slice(0, 2), slice(0, 2))
        >>> layout = Layout.from_json(Layout((x,)).to_json())
        >>> layout.value_names
        ('x[0]', 'x[1]')
        >>> layout.unflatten(torch.zeros(5, 2))["x"].shape
        torch.Size([5, 2])
    """

    sites: tuple[Site, ...]
    device: torch.device = torch.device("cpu")  # noqa: RUF009 (immutable)
    weighted: bool = False
    nesting: int = 0
    row_bytes: int = 0
    unmapped: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()
    graph_bytes: int = 0
    generators: int = 0
    unseeded: tuple[str, ...] = ()
    recorded: tuple[Site, ...] = ()
    stepwise: bool = False
    patterns: tuple[str, ...] | None = ()
    late: int = 0
    state: tuple[str, ...] = ()
    state_keys: tuple[str, ...] = ()
    state_widths: tuple[int, ...] = ()
    noisy: bool = False
    noise_values: tuple[NoiseValue, ...] = ()
    noise: tuple[Site, ...] = ()
    categories: tuple[Category, ...] = ()

    @property
    def probed(self) -> Layout:
        """Without the late sites. It is the same all through a study."""
        return replace(self, sites=self.sites[: -self.late], late=0) if self.late else self

    @cached_property
    def state_spans(self) -> dict[str, slice]:
        """Where each part of the state lies among a step's features, which start with its time."""
        edges = itertools.pairwise(itertools.accumulate(self.state_widths, initial=1))
        return {key: slice(*span) for key, span in zip(self.state_keys, edges, strict=True)}

    @property
    def dimension(self) -> int:
        """The number of standard normal coordinates."""
        return self.sites[-1].coordinates.stop if self.sites else 0

    @property
    def width(self) -> int:
        """The number of flattened values."""
        return self.sites[-1].values.stop if self.sites else 0

    @cached_property
    def plates(self) -> tuple[Plate, ...]:
        spans: dict[int, list[slice]] = {}
        for site in self.sites:
            if site.shape and site.dimension and not site.dimension % site.shape[0]:
                spans.setdefault(site.shape[0], []).append(site.coordinates)
        return tuple(Plate(size, tuple(each)) for size, each in spans.items())

    @cached_property
    def by_name(self) -> dict[str, Site]:
        return {site.name: site for site in self.sites}

    @cached_property
    def recorded_sites(self) -> dict[str, Site]:
        return {site.name: site for site in self.recorded}

    @cached_property
    def noise_names(self) -> frozenset[str]:
        return frozenset(site.name for site in self.noise)

    @cached_property
    def value_names(self) -> tuple[str, ...]:
        """A name for each column of values, such as ``x`` or ``x[2]`` or ``x[0,1]``."""
        return _names(self.sites)

    @cached_property
    def recorded_names(self) -> tuple[str, ...]:
        return _names(self.recorded)

    def unflatten(self, values: Tensor) -> dict[str, Tensor]:
        """Cut ``(..., width)`` values into a ``(..., *shape)`` tensor a site, in its own dtype.

        A site that some run made longer than the probe's is flat, and as long as the longest.
        """
        if values.shape[-1:] != (self.width,):
            raise ValueError(f"Expected rows of {self.width} values, got {tuple(values.shape)}.")
        parts: dict[str, list[Tensor]] = {}
        for place, site in enumerate(self.sites):
            whole = element_of(site.name)[0] if place >= len(self.sites) - self.late else ""
            parts.setdefault(whole if whole in parts else site.name, []).append(
                site.as_drawn(values)
            )
        return {name: _joined(each, values.shape[:-1]) for name, each in parts.items()}

    def to_json(self) -> dict[str, Any]:
        sites = {key: [_write_site(s) for s in getattr(self, key)] for key in _SITE_LISTS}
        return asdict(self) | sites | {"device": str(self.device)}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Layout:
        fields: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()}
        fields |= {key: tuple(map(_read_site, fields.get(key, ()))) for key in _SITE_LISTS}
        fields["noise_values"] = tuple(NoiseValue(*v) for v in fields.get("noise_values", ()))
        categories = fields.get("categories", ())
        fields["categories"] = tuple(Category(a, b, tuple(edges)) for a, b, edges in categories)
        return cls(**fields | {"device": torch.device(fields["device"])})


def _joined(parts: list[Tensor], lead: torch.Size) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    return torch.cat([p.reshape(*lead, math.prod(p.shape[len(lead) :])) for p in parts], -1)


def entry_name(name: str, index: Sequence[int]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def _names(sites: Sequence[Site]) -> tuple[str, ...]:
    return tuple(
        entry_name(site.name, index)
        for site in sites
        for index in itertools.product(*map(range, site.shape))
    )


def _write_site(site: Site) -> dict[str, Any]:
    spans = {key: [s.start, s.stop] for key, s in vars(site).items() if isinstance(s, slice)}
    return vars(site) | spans | {"dtype": str(site.dtype).removeprefix("torch.")}


def _read_site(fields: dict[str, Any]) -> Site:
    dtype = vars(torch).get(fields["dtype"])
    if not isinstance(dtype, torch.dtype):
        raise TypeError(f"{fields['dtype']!r} is not a dtype")
    spans: Any = {key: slice(*fields[key]) for key in ("coordinates", "values")}
    return Site(**fields | spans | {"dtype": dtype, "shape": tuple(fields["shape"])})
