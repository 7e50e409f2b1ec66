"""Where each input site lies in a flat row of coordinates and in a flat row of values."""

from __future__ import annotations

import itertools
import json
import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

MAX_DIMENSION = 10_000


@dataclass(frozen=True)
class Site:
    """One input site.

    Attributes:
        shape: Of its value in one run.
        coordinates: Its columns in a row of standard normal coordinates.
        values: Its columns in a row of values.
        event_dim: How many of the last dimensions of ``shape`` belong to one draw.
    """

    name: str
    shape: tuple[int, ...]
    dtype: torch.dtype
    coordinates: slice
    values: slice
    event_dim: int = 0

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.shape[: len(self.shape) - self.event_dim]

    @property
    def dimension(self) -> int:
        return self.coordinates.stop - self.coordinates.start

    @property
    def width(self) -> int:
        return math.prod(self.shape)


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
        generators: How many generators the model names, once it has run.
        unseeded: The sources of its noise that the study cannot seed, in words.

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

    @property
    def dimension(self) -> int:
        """The number of standard normal coordinates."""
        return self.sites[-1].coordinates.stop if self.sites else 0

    @property
    def width(self) -> int:
        """The number of flattened values."""
        return self.sites[-1].values.stop if self.sites else 0

    @cached_property
    def by_name(self) -> dict[str, Site]:
        return {site.name: site for site in self.sites}

    @cached_property
    def value_names(self) -> tuple[str, ...]:
        """A name for each column of values, such as ``x`` or ``x[2]`` or ``x[0,1]``."""
        return tuple(
            f"{site.name}[{','.join(map(str, index))}]" if index else site.name
            for site in self.sites
            for index in itertools.product(*map(range, site.shape))
        )

    def unflatten(self, values: Tensor) -> dict[str, Tensor]:
        """Cut ``(..., width)`` values into a ``(..., *shape)`` tensor a site, in its own dtype."""
        if values.shape[-1:] != (self.width,):
            raise ValueError(f"Expected rows of {self.width} values, got {tuple(values.shape)}.")
        return {
            site.name: values[..., site.values]
            .reshape(values.shape[:-1] + site.shape)
            .to(site.dtype)
            for site in self.sites
        }

    def to_json(self) -> str:
        fields = asdict(self)
        fields["device"] = str(self.device)
        for site in fields["sites"]:
            site["dtype"] = str(site["dtype"]).removeprefix("torch.")
            for columns in ("coordinates", "values"):
                site[columns] = [site[columns].start, site[columns].stop]
        return json.dumps(fields, sort_keys=True)

    @classmethod
    def from_json(cls, text: str) -> Layout:
        """Read what :meth:`to_json` wrote. Raises ``ValueError`` on anything else."""
        try:
            fields = json.loads(text)
            return cls(
                tuple(_read_site(site) for site in fields["sites"]),
                torch.device(fields["device"]),
                bool(fields["weighted"]),
                int(fields["nesting"]),
                int(fields["row_bytes"]),
                tuple(fields["unmapped"]),
                tuple(fields["parameters"]),
                int(fields.get("graph_bytes", fields["row_bytes"])),
                int(fields.get("generators", 0)),
                tuple(fields.get("unseeded", ())),
            )
        except (KeyError, TypeError, RuntimeError, json.JSONDecodeError) as error:
            raise ValueError(f"Not a stored layout of inputs: {error!r}.") from error


def _read_site(fields: dict[str, Any]) -> Site:
    dtype = vars(torch).get(fields["dtype"])
    if not isinstance(dtype, torch.dtype):
        raise TypeError(f"{fields['dtype']!r} is not a dtype")
    return Site(
        str(fields["name"]),
        tuple(fields["shape"]),
        dtype,
        slice(*fields["coordinates"]),
        slice(*fields["values"]),
        int(fields["event_dim"]),
    )
