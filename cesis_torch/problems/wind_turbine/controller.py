"""The NREL 5MW baseline controller: generator torque below rated wind, blade pitch above it."""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

GEAR_RATIO = 97.0

# Speeds are the generator's, in rad/s; torques in N m.
_FILTER_CORNER = 1.570796
_CUT_IN_SPEED = 70.16224
_OPTIMAL_FROM = 91.21091
_FULL_POWER_SPEED = 121.6805
_TARGET_SPEED = 122.9096
_OPTIMAL_GAIN = 2.332287
_POWER = 5296610.0
_MAX_TORQUE = 47402.91
_SYNCHRONOUS_SPEED = _FULL_POWER_SPEED / 1.1
_START_SLOPE = _OPTIMAL_GAIN * _OPTIMAL_FROM**2 / (_OPTIMAL_FROM - _CUT_IN_SPEED)
_SLIP_SLOPE = _POWER / _FULL_POWER_SPEED / (_FULL_POWER_SPEED - _SYNCHRONOUS_SPEED)
_FULL_POWER_PITCH = math.radians(1)

_PROPORTIONAL_GAIN = 0.01882681
_INTEGRAL_GAIN = 0.008068634
_GAIN_HALVED_AT = 0.1099965
_MAX_PITCH_RATE = math.radians(8)

# The turbine's steady operating curve, by wind speed in m/s.
_STEADY_RPM = {3: 7.0, 5: 7.5, 7: 8.5, 8: 9.2, 10: 11.4, 11.4: 12.1}
_STEADY_PITCH = {11.4: 0.0, 12: 3.83, 13: 6.6, 14: 8.7, 16: 12.06, 18: 14.92, 20: 17.47, 25: 23.47}


def operating_point(wind_speed: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The NREL 5MW turbine's pitch (degrees) and rotor speed (rpm) in a steady wind.

    >>> [float(value) for value in operating_point(12.0)]
    [3.83, 12.1]
    """
    speed = np.asarray(wind_speed, dtype=float)
    pitch, rpm = (
        np.interp(speed, list(curve), list(curve.values()))
        for curve in (_STEADY_PITCH, _STEADY_RPM)
    )
    return pitch, rpm


class Controller:
    """The controllers of a batch of turbines. ``pitch`` is in radians, rotor speeds in rad/s."""

    def __init__(self, pitch: Tensor, rotor_speed: Tensor, step: float) -> None:
        self.pitch = pitch
        self._step = step
        self._smoothing = 1 - math.exp(-step * _FILTER_CORNER)
        self._speed = GEAR_RATIO * rotor_speed
        self._integral = pitch * (1 + pitch / _GAIN_HALVED_AT)

    def advance(self, rotor_speed: Tensor) -> Tensor:
        """Move the pitch by one time step, and return the generator's torque on the rotor."""
        self._speed = speed = self._speed.lerp(GEAR_RATIO * rotor_speed, self._smoothing)
        error = speed - _TARGET_SPEED
        self._integral = self._integral.add(error, alpha=_INTEGRAL_GAIN * self._step).relu_()
        demand = self._integral.add(error, alpha=_PROPORTIONAL_GAIN).relu_()
        demand /= 1 + self.pitch / _GAIN_HALVED_AT
        most = _MAX_PITCH_RATE * self._step
        self.pitch = self.pitch + (demand - self.pitch).clamp_(-most, most)

        starting = (speed - _CUT_IN_SPEED).relu_() * _START_SLOPE
        optimal = speed * speed * _OPTIMAL_GAIN
        slipping = (speed - _SYNCHRONOUS_SPEED) * _SLIP_SLOPE
        full = (_POWER / speed).clamp_(max=_MAX_TORQUE)
        partial = starting.minimum(optimal).maximum(slipping).minimum(full)
        return GEAR_RATIO * torch.where(self.pitch >= _FULL_POWER_PITCH, full, partial)
