"""What a map is, and the tensor helpers that all maps share."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

Mapped = tuple[Tensor, Tensor | None]


class Map(NamedTuple):
    """Turns standard normals into draws of one distribution, with its parameters of this run.

    Attributes:
        size: The coordinates that one draw takes.
        apply: From ``(*batch, size)`` float64 coordinates to ``(*batch, *event)`` values, and
            their ``batch`` log density ratios or None if the map is exact. ``batch`` may be any
            shape that the distribution's own broadcasts to.
    """

    size: int
    apply: Callable[[Tensor], Mapped]


class NoMap(Exception):
    """The distribution cannot be drawn from given coordinates. The message says why."""


def compact(tensor: Tensor, keep: int = 0) -> Tensor:
    """A parameter in float64, with expanded dimensions other than the last ``keep`` undone."""
    for dim, stride in enumerate(tensor.stride()[: tensor.dim() - keep]):
        if stride == 0 and tensor.shape[dim] > 1:
            tensor = tensor.narrow(dim, 0, 1)
    return tensor.double()


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def like(array: Any, tensor: Tensor) -> Tensor:
    return torch.as_tensor(np.asarray(array), dtype=torch.float64, device=tensor.device)


def normal_cdf(u: Tensor) -> Tensor:
    """Accurate in the lower tail, where ``torch.special.ndtr`` gives 0."""
    return 0.5 * torch.erfc(u * -math.sqrt(0.5))


def normal_log_density(u: Tensor) -> Tensor:
    return -0.5 * (u * u + math.log(2 * math.pi))


def in_double(thing: Any) -> Any:
    """A copy of a distribution in float64, which validates nothing. Networks stay as they are."""
    if isinstance(thing, Tensor):
        return thing.double() if thing.is_floating_point() else thing
    if type(thing) in (list, tuple):
        return type(thing)(map(in_double, thing))
    if not isinstance(thing, Distribution | Transform) or isinstance(thing, torch.nn.Module):
        return thing
    twin = copy.copy(thing)
    for name, value in vars(thing).items():
        # A transform and its inverse point at each other, one of them weakly.
        if name != "_inv" or isinstance(value, Transform):
            vars(twin)[name] = in_double(value)
    if isinstance(twin, Distribution):
        twin._validate_args = False
    return twin


def tensors_of(thing: Any) -> Iterator[Tensor]:
    """The tensors that a distribution holds, and those of the distributions inside it."""
    if isinstance(thing, Tensor):
        yield thing
    elif isinstance(thing, list | tuple):
        for part in thing:
            yield from tensors_of(part)
    elif isinstance(thing, Distribution | Transform):
        yield from tensors_of([part for name, part in vars(thing).items() if name != "_inv"])


def call_in_double(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Call in float64, or in float32 if the function holds a float32 network or matrix."""
    try:
        return function(x).double()
    except RuntimeError as error:
        if not any(word in str(error).lower() for word in ("dtype", "scalar type")):
            raise
        return function(x.float()).double()
