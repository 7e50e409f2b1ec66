"""An upright pendulum, held by a saturating feedback controller with noisy sensors."""

from __future__ import annotations

from functools import partial

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from cesis_torch.problems.problem import Problem
from cesis_torch.problems.stored import stored_answer

TIME_STEP = 0.05  # s
GRAVITY = 9.81  # g / length, in 1 / s^2
ANGLE_GAIN, RATE_GAIN = 25.0, 6.0
LARGEST_TORQUE = 5.0  # Torques are given as angular accelerations, in rad / s^2.
SAFE_ANGLE = 0.25  # rad
SENSOR_ERRORS = (0.02, 0.05)  # Angle in rad, and rate in rad / s.


def largest_angle(steps: int, gust_size: float = 2.4, sensor_scale: float = 1.0) -> Tensor:
    """The Pyro model: the inputs are a gust a step, and the noise is the sensors' errors."""
    gusts = pyro.sample("gusts", dist.Normal(0.0, gust_size).expand([steps]).to_event(1))
    spreads = sensor_scale * gusts.new_tensor(SENSOR_ERRORS)
    errors = pyro.sample("sensors", dist.Normal(0.0, spreads).expand([steps, 2]).to_event(2))
    angle = rate = largest = torch.zeros_like(gusts[..., 0])
    for gust, error in zip(gusts.unbind(-1), errors.unbind(-2), strict=True):
        command = -ANGLE_GAIN * (angle + error[..., 0]) - RATE_GAIN * (rate + error[..., 1])
        torque = command.clamp(-LARGEST_TORQUE, LARGEST_TORQUE)
        rate = rate + TIME_STEP * (GRAVITY * torch.sin(angle) + torque + gust)
        angle = angle + TIME_STEP * rate
        largest = torch.maximum(largest, angle.abs())
    return largest


def _problem(name: str, steps: int, **settings: float) -> Problem:
    model = partial(largest_angle, steps, **settings)
    return Problem(name, model, SAFE_ANGLE, partial(stored_answer, name), inputs=("gusts",))


def suite() -> list[Problem]:
    return [
        *(_problem(f"pendulum-{steps}", steps) for steps in (20, 50, 100)),
        _problem("pendulum-50-noisy", 50, gust_size=1.6, sensor_scale=3.5),
    ]
