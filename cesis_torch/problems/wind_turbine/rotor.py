"""The rotor in time: blade-element forces, a lagging wake, bending blades and a rigid shaft.

Tensors end in the axes ``(blades, runs)``, which are flattened wherever a matrix acts on them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cesis_torch.problems.wind_turbine.blade import (
    AIR_DENSITY,
    ANGLES,
    BLADES,
    DAMPING_RATIO,
    TIP_RADIUS,
    Blade,
    load_blade,
)
from cesis_torch.problems.wind_turbine.controller import GEAR_RATIO, Controller

HUB_HEIGHT = 90.0
SHEAR = 0.2
GRAVITY = 9.80665
_TILT = math.radians(5)
_CONE = math.radians(2.5)
_HUB_AND_GENERATOR_INERTIA = 115926 + 534.116 * GEAR_RATIO**2
_WAKE_EVERY = 4  # The wake takes seconds to move, so it need not be updated at every step.


class Flow(NamedTuple):
    """The air that each element meets, before the wake slows it, in m/s."""

    axial: Tensor
    tangential: Tensor


class Wake:
    """Induced velocities: momentum theory with Prandtl's tip loss, lagged as in Oye's model."""

    def __init__(self, blade: Blade, wind_speed: Tensor, pitch: Tensor, step: float) -> None:
        # A first guess, which the transient forgets.
        induction = 0.3 / (1 + 12 * pitch)
        self.axial = (induction * wind_speed).expand(len(blade.radius), BLADES, -1)
        self.swirl = torch.zeros_like(self.axial)
        self._far = self.axial
        far_time = 1.1 / (1 - 1.3 * induction) * TIP_RADIUS / wind_speed
        near_time = (0.39 - 0.26 * (blade.radius / TIP_RADIUS) ** 2) * far_time
        self._far_rate = -torch.expm1(-step / far_time)
        self._near_rate = -torch.expm1(-step / near_time)
        self._tip_gap = -BLADES / 2 * (TIP_RADIUS / blade.radius - 1)
        self._unit_thrust = AIR_DENSITY / math.pi * blade.annulus / BLADES

    def advance(self, flow: Flow, thrust: Tensor) -> None:
        wind = flow.axial.clamp(min=0.5)
        inflow = ((wind - self.axial) / flow.tangential).clamp_(min=0.01)
        tip_loss = (self._tip_gap / inflow).clamp_(min=-20).exp_().acos_()
        loading = (thrust / (self._unit_thrust * tip_loss * wind * wind)).clamp_(-1, 2)
        # Madsen's cubic follows momentum theory, and Glauert's correction at high loading.
        steady = wind * loading * (0.2460 + loading * (0.0586 + 0.0883 * loading))
        self._far = self._far.lerp(steady, self._far_rate)
        self.axial = self.axial.lerp(self._far.lerp(steady, 0.6), self._near_rate)
        self.swirl = self.axial * inflow


class Rotor:
    """A batch of turbines. ``pitch`` (rad) and ``speed`` (rad/s) are their ``(n,)`` first state."""

    def __init__(self, wind_speed: Tensor, pitch: Tensor, speed: Tensor, step: float) -> None:
        self.blade = blade = load_blade(wind_speed.device)
        self.speed = speed
        self.controller = Controller(pitch, speed, step)
        self._wind_speed = wind_speed
        self._upflow = wind_speed * math.sin(_TILT)
        self._step = step
        self._steps_taken = 0
        self._wake = Wake(blade, wind_speed, pitch, step * _WAKE_EVERY)
        self._inertia = BLADES * blade.inertia + _HUB_AND_GENERATOR_INERTIA
        self._azimuth = speed.new_tensor(range(BLADES))[:, None] * (math.tau / BLADES) + 0 * speed
        self._deflection = speed.new_zeros(2, BLADES * len(speed))
        self._velocity = torch.zeros_like(self._deflection)
        self._forcing = torch.zeros_like(self._deflection)
        # Leapfrog steps raise an oscillator's frequency; this stiffness gives the true one.
        self._stiffness = (2 / step * torch.sin(blade.frequency * step / 2)) ** 2
        self._damping = 2 * DAMPING_RATIO * blade.frequency
        self._radial_normal = blade.body_loads[:, 1:2]
        self._radial_chordwise = blade.body_loads[:, 3:4]
        self._height = blade.radius / HUB_HEIGHT
        elements = speed.new_tensor(range(len(blade.radius)))[:, None, None]
        self._zero_angle = elements * (ANGLES + 1) + ANGLES / 2 + 0.5

    def advance(self, gusts: Tensor) -> Tensor:
        """Take a step in ``(elements, blades, n)`` gusts, and return the root moments in N m.

        They are ``(3, blades, n)``: flapwise, edgewise and in the rotor's plane.
        """
        blade, step = self.blade, self._step
        cos, sin = self.controller.pitch.cos(), self.controller.pitch.sin()
        up, sideways = self._azimuth.cos(), self._azimuth.sin()
        spin = (self.speed * self.speed).expand(BLADES, -1).reshape(-1)

        restoring = torch.addcmul(self._stiffness, blade.stiffening, spin).mul_(self._deflection)
        restoring.addcmul_(self._damping, self._velocity)
        # Leapfrog keeps velocities half a step behind, and the air must see the present ones.
        velocity = self._velocity.add(self._forcing - restoring, alpha=step / 2)
        flow = self._flow(gusts, up, sideways)
        force = self._element_forces(flow, velocity, cos, sin)
        aerodynamic = blade.force_loads @ force.view(-1, len(spin))

        body = self._body_accelerations(up, sideways, spin, cos, sin)
        loads = torch.addmm(aerodynamic[:4], blade.body_loads, body)

        normal, chordwise = aerodynamic[4:].view(2, BLADES, -1).sum(1)
        torque = torch.addcmul(chordwise * cos, normal, sin) - self.controller.advance(self.speed)
        spin_up, lag = self._spin_up(torque, loads[:2] - restoring, cos, sin)
        loads.view(4, BLADES, -1).addcmul_(lag[:, None], spin_up, value=-1)

        self._forcing = loads[:2]
        acceleration = self._forcing - restoring
        moments = torch.addmm(loads[2:], blade.mode_inertia, acceleration, alpha=-1)
        moments.addmm_(blade.mode_relief, self._deflection * spin, alpha=-1)
        flapwise, edgewise = moments.view(2, BLADES, -1)

        self._velocity.add_(acceleration, alpha=step)
        self._deflection.add_(self._velocity, alpha=step)
        self.speed = self.speed.add(spin_up, alpha=step)
        self._azimuth.add_(self.speed, alpha=step)
        if self._steps_taken % _WAKE_EVERY == 0:
            self._wake.advance(flow, (force[0] * cos).addcmul_(force[1], sin, value=-1))
            self._azimuth.remainder_(math.tau)
        self._steps_taken += 1
        return torch.stack([flapwise, edgewise, (edgewise * cos).addcmul_(flapwise, sin)])

    def _flow(self, gusts: Tensor, up: Tensor, sideways: Tensor) -> Flow:
        profile = (self._height * up).add_(1).log_().mul_(SHEAR).exp_()
        return Flow(
            torch.addcmul(gusts, profile, self._wind_speed),
            torch.addcmul(self._upflow * sideways, self.blade.radius, self.speed),
        )

    def _element_forces(self, flow: Flow, velocity: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        """``(2, elements, blades, n)`` normal and chordwise forces."""
        axial, tangential = flow.axial - self._wake.axial, flow.tangential + self._wake.swirl
        across, along = (self.blade.shape @ velocity).view(2, *axial.shape)
        across = across.neg_().addcmul_(axial, cos).addcmul_(tangential, sin, value=-1)
        along = along.addcmul_(axial, sin).addcmul_(tangential, cos)
        angle = torch.atan2(across, along)
        index = torch.add(self._zero_angle, angle, alpha=ANGLES / math.tau).long().view(1, -1)
        force = self.blade.force.gather(1, index.expand(2, -1)).view(2, *axial.shape)
        return force.mul_(across.mul_(across).addcmul_(along, along))

    def _spin_up(
        self, torque: Tensor, bending: Tensor, cos: Tensor, sin: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The shaft's acceleration, and the ``(4, n)`` loads by which a unit of it drags a blade.

        ``bending`` is the modes' acceleration on a steady shaft. Shaft and modes share inertia.
        """
        lag = (self._radial_normal * sin).addcmul_(self._radial_chordwise, cos)
        shared = lag[:2] * self.blade.modal_mass
        reaction = (shared[:, None] * bending.view(2, BLADES, -1)).sum((0, 1))
        inertia = self._inertia.sub((shared * lag[:2]).sum(0), alpha=BLADES)
        return (torque - reaction) / inertia, lag

    @staticmethod
    def _body_accelerations(
        up: Tensor, sideways: Tensor, spin: Tensor, cos: Tensor, sin: Tensor
    ) -> Tensor:
        """Gravity, and per metre of radius the centrifugal pull on a blade that is coned."""
        downwind = (GRAVITY * math.sin(_TILT)) - (GRAVITY * math.sin(_CONE)) * up
        forward = GRAVITY * sideways
        pull = spin.view_as(up) * math.sin(_CONE)
        normal = (downwind * cos).addcmul_(forward, sin)
        chordwise = (forward * cos).addcmul_(downwind, sin, value=-1)
        return torch.stack([normal, pull * cos, chordwise, (pull * sin).neg_()]).view(4, -1)
