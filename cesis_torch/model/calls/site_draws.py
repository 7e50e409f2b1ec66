"""The draws of some sites with their log densities: a guide's offers, and what a run made of them.

A run's draws lie one after another in a row of numbers, since loops make them differ from run to
run. Each has its name's key, its size, its log density and its values. Zeros pad the row.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.distributions.torch_distribution import MaskedDistribution
from pyro.poutine.messenger import Messenger
from torch import Tensor

from cesis_torch.mixtures.tilt import stem_of
from cesis_torch.model.calls import sites
from cesis_torch.model.errors import ModelError
from cesis_torch.model.maps.categories import form_of
from cesis_torch.model.maps.density import is_continuous, log_density, unwrap

_HEADER = 3


class Draws(NamedTuple):
    """One site in ``n`` runs: ``(n, size)`` values and ``(n,)`` log densities, float64 on the CPU.

    Both are NaN for a run that did not draw it. A one-hot value is kept as its index.
    """

    values: Tensor
    log_density: Tensor
    continuous: bool

    @classmethod
    def of(cls, d: Any, value: Tensor, log_densities: Tensor, drawn: Tensor) -> Draws:
        """From a site's value in one call, of whose rows only those that are ``drawn`` count."""
        flat = (value.argmax(-1) if _is_one_hot(d) else value).detach().reshape(len(drawn), -1)
        return cls(
            flat.to("cpu", torch.float64).where(drawn[:, None], math.nan),
            per_row(log_densities.detach().double(), len(drawn)).where(drawn, math.nan),
            is_continuous(d),
        )

    @property
    def drawn(self) -> Tensor:
        return ~self.log_density.isnan()

    def select(self, rows: Tensor | slice) -> Draws:
        return Draws(self.values[rows], self.log_density[rows], self.continuous)

    def in_place_of(self, own: Tensor, d: Any, name: str, wanted: Tensor) -> Tensor:
        """``own``, a draw of ``d``, with these values in the ``wanted`` rows."""
        shape = own.shape[: own.dim() - _is_one_hot(d)]
        if self.continuous != is_continuous(d):
            raise ModelError(
                f"The site {name!r} is continuous in only one of the model and the guide, so "
                "their densities cannot be compared. Give it the same kind of distribution in both."
            )
        if self.values.numel() != shape.numel():
            sizes = sorted([self.values.shape[1], shape.numel() // len(wanted)])
            raise ModelError(
                f"The site {name!r} has {sizes[0]} numbers in one of the model and the guide, and "
                f"{sizes[1]} in the other. Give it the same shape in both."
            )
        given = self.values.to(own.device).reshape(shape)
        if _is_one_hot(d):
            given = given[..., None] == torch.arange(own.shape[-1], device=own.device)
        rows = wanted.to(own.device).repeat_interleave(own.numel() // len(wanted))
        return torch.where(rows.reshape(own.shape), given.to(own.dtype), own)


@lru_cache(maxsize=2**15)
def key_of(name: str) -> float:
    """A number for a site's name, which is not 0 and which float64 holds exactly."""
    return float(1 + int.from_bytes(hashlib.blake2b(name.encode(), digest_size=6).digest()))


def per_row(terms: Tensor, rows: int) -> Tensor:
    return terms.reshape(rows, -1).sum(1).cpu()


def masks_of(msg: Any, d: Any) -> list[tuple[Tensor, Any]]:
    """The site's masks that may differ from run to run, each with the distribution under it."""
    masks = [(msg["mask"], d)]
    while d is not unwrap(d):
        if isinstance(d, MaskedDistribution):
            masks.append((d._mask, d))
        d = d.base_dist
    return [(mask, masked) for mask, masked in masks if isinstance(mask, Tensor)]


def live_rows(msg: Any, d: Any, rows: int) -> Tensor:
    """The rows in which no mask hides the whole site, as one does once an episode has ended."""
    live = torch.ones(rows, dtype=torch.bool, device="cpu")
    for mask, masked in masks_of(msg, d):
        shape = torch.broadcast_shapes(mask.shape, masked.batch_shape)
        live &= mask.expand(shape).reshape(rows, -1).any(1).cpu()
    return live


def site_density(name: str, d: Any, value: Tensor, inside: Tensor | None = None) -> Tensor:
    try:
        return log_density(d, value, inside)
    except NotImplementedError as reason:
        raise ModelError(
            f"The site {name!r} has no density, which a guide's weight needs: {reason}. Leave it "
            "out of the guide."
        ) from None


def pack(found: Mapping[float, Draws], rows: int) -> Tensor:
    """The ``(rows, any)`` table of these draws, by the keys of their names."""
    table = np.zeros((rows, 1 + sum(_HEADER + d.values.shape[1] for d in found.values())))
    ends = np.zeros(rows, np.intp)
    for key, draws in found.items():
        drawn, size = np.flatnonzero(draws.drawn.numpy()), draws.values.shape[1]
        block = np.empty((rows, _HEADER + size))
        block[:, :2] = key, size if draws.continuous else -size
        block[:, 2], block[:, _HEADER:] = draws.log_density.numpy(), draws.values.numpy()
        table[drawn[:, None], ends[drawn, None] + np.arange(_HEADER + size)] = block[drawn]
        ends[drawn] += _HEADER + size
    return torch.from_numpy(table[:, : ends.max() + 1].copy())


def unpack(packed: Tensor) -> dict[float, Draws]:
    table, found = packed.numpy(force=True), {}
    ends = np.zeros(len(table), np.intp)
    while (keys := table[np.arange(len(table)), ends]).any():
        for key in set(keys.tolist()) - {0.0}:
            rows = np.flatnonzero(keys == key)
            size = int(table[rows[0], ends[rows[0]] + 1])
            if key not in found:
                found[key] = np.full((len(table), 1 + abs(size)), np.nan), size > 0
            block = found[key][0]
            block[rows] = table[rows[:, None], ends[rows, None] + 2 + np.arange(block.shape[1])]
            ends[rows] += 2 + block.shape[1]
    return {
        key: Draws(torch.from_numpy(block[:, 1:]), torch.from_numpy(block[:, 0]), continuous)
        for key, (block, continuous) in found.items()
    }


class Recorder(Messenger):
    """Keeps what one call of the model draws at the sites of a guide, with the model's densities.

    ``stems`` are the names of the guide's sites without their numbers. If the user named no inputs,
    a discrete one among them becomes an input.
    """

    def __init__(self, stems: frozenset[str], rows: int, *, default_inputs: bool) -> None:
        self.stems, self.rows, self._default_inputs = stems, rows, default_inputs
        self._found: dict[float, Draws] = {}
        self._awaited: Any = None

    def columns(self, device: torch.device) -> dict[str, Tensor]:
        """Those of the call's rows in the table of runs."""
        self._enter_awaited()  # A call that stops at its last input never finishes that site.
        return {"guide_sites": pack(self._found, self.rows).to(device)} if self.stems else {}

    def enter(self, name: str, draws: Draws) -> None:
        self._found[key_of(name)], self._awaited = draws, None

    def _pyro_sample(self, msg: Any) -> None:
        free = sites.is_latent(msg) and not sites.is_intervened(msg)
        is_law = isinstance(msg["fn"], torch.distributions.Distribution)
        if free and is_law and stem_of(msg["name"]) in self.stems:
            self._awaited = msg
            if self._default_inputs and not is_continuous(msg["fn"]):
                msg["infer"] = {**msg["infer"], sites.GUIDED: True}

    def _pyro_post_sample(self, msg: Any) -> None:
        self._enter_awaited()

    def _enter_awaited(self) -> None:
        if (msg := self._awaited) is not None and msg["value"] is not None:
            name, d, value = msg["name"], sites.distribution_of(msg), msg["value"].detach()
            live = live_rows(msg, d, self.rows)
            self.enter(name, Draws.of(d, value, site_density(name, d, value), live))


def _is_one_hot(d: Any) -> bool:
    family: type = type(unwrap(d))
    return form_of(family) == "one-hot"
