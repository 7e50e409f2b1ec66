"""Ten minutes of the NREL 5MW turbine in turbulent wind, for many wind speeds at once."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from cesis_torch.problems.wind_turbine.controller import operating_point
from cesis_torch.problems.wind_turbine.rotor import Rotor
from cesis_torch.problems.wind_turbine.turbulence import sample_turbulence

LOADS = ("flapwise", "edgewise", "in_plane")
CUT_IN, CUT_OUT = 3.0, 25.0
TRANSIENT = 40.0
DURATION = TRANSIENT + 600.0
STEPS = 8192
LARGEST_BATCH = 400  # A run's wind takes 0.8 MB.


def blade_loads(wind_speed: Tensor | ArrayLike) -> dict[str, Tensor]:
    """Simulate ten minutes at each mean wind speed, and return the largest root moments.

    Every entry gets a turbulent wind field of its own, from torch's global generator. A call
    costs about as much for one speed as for a hundred, so pass many at once. Memory is bounded:
    long vectors run in batches. The arithmetic is in single precision and has no gradient.

    Args:
        wind_speed: Mean speeds at hub height, from 3 to 25 m/s, of any shape.

    Returns:
        The maxima over time and the three blades, in kNm, under ``"flapwise"``, ``"edgewise"`` and
        ``"in_plane"``. Each has the shape, device and floating type of ``wind_speed``.

    >>> loads = blade_loads(torch.tensor([5.0, 13.0]))
    >>> (loads["flapwise"] > 9000).tolist()
    [False, True]
    """
    speed = checked_speeds(wind_speed)
    maxima = speed.new_empty(len(LOADS), speed.numel())
    if speed.numel():
        batches = math.ceil(speed.numel() / LARGEST_BATCH)
        parts = speed.reshape(-1).float().tensor_split(batches)
        maxima.copy_(torch.cat([_maxima(part) for part in parts], dim=1))
    return {name: row.view(speed.shape) for name, row in zip(LOADS, maxima, strict=True)}


def checked_speeds(wind_speed: Tensor | ArrayLike) -> Tensor:
    """``wind_speed`` as a floating-point tensor, if the turbine runs at all of them."""
    speed = wind_speed.detach() if isinstance(wind_speed, Tensor) else torch.tensor(wind_speed)
    if not speed.is_floating_point():
        speed = speed.to(torch.get_default_dtype())
    outside = speed[~((speed >= CUT_IN) & (speed <= CUT_OUT))]
    if len(outside):
        raise ValueError(
            f"The turbine runs only from {CUT_IN:g} to {CUT_OUT:g} m/s, but got a wind speed of "
            f"{outside[0].item()}. Draw speeds from TruncatedRayleigh(), or clip them."
        )
    return speed


def root_moments(wind_speed: Tensor, steps: int = STEPS) -> Iterator[tuple[Tensor, Rotor]]:
    """Yield the ``(3, blades, n)`` moments in N m, and the rotor, at steps past the transient."""
    degrees, rpm = operating_point(wind_speed.tolist())
    pitch = wind_speed.new_tensor(degrees).deg2rad()
    rotor_speed = wind_speed.new_tensor(rpm) * (math.tau / 60)
    step = DURATION / steps
    rotor = Rotor(wind_speed, pitch, rotor_speed, step)
    for index, gusts in enumerate(sample_turbulence(wind_speed, rotor_speed, DURATION, steps)):
        moments = rotor.advance(gusts)
        if index * step >= TRANSIENT:
            yield moments, rotor


def _maxima(wind_speed: Tensor) -> Tensor:
    with torch.inference_mode():
        largest = wind_speed.new_tensor(-math.inf)
        for moments, _ in root_moments(wind_speed):
            largest = largest.maximum(moments)
        return largest.amax(1) / 1000
