"""The NREL 5MW blade, reduced to a few aerodynamic elements and two bending modes.

Vectors in a blade's cross-section have a *normal* part (flapwise, downwind at zero pitch) and a
*chordwise* part (edgewise, towards the leading edge). Units are SI.
"""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import torch
from numpy.polynomial import Polynomial
from scipy.integrate import cumulative_trapezoid
from torch import Tensor

BLADES = 3
HUB_RADIUS = 1.5
TIP_RADIUS = 63.0
AIR_DENSITY = 1.225
DAMPING_RATIO = 0.00477

# Metres from the root. The cylinder inboard of the first edge lifts nothing and has no lever arm.
_EDGES = np.array([8.2, 16.4, 24.6, 32.8, 41.0, 47.15, 53.3, 58.1, 61.5])
_SPANS = (_EDGES[1:] + _EDGES[:-1]) / 2
RADII = _SPANS + HUB_RADIUS
ANGLES = 7200  # Steps of 0.05 degrees: fine enough to look a force up without interpolating.


@dataclass(frozen=True)
class Blade:
    """Constant tables of one blade, for ``E`` elements and two modes (flap, edge).

    Pairs of directions are (normal, chordwise).

    Attributes:
        radius: ``(E, 1, 1)`` distance from the shaft.
        annulus: ``(E, 1, 1)`` the area that an element sweeps.
        force: ``(2, E * (ANGLES + 1))`` force over squared air speed, by element and flow angle.
        shape: ``(2 * E, 2)`` the elements' displacement for a unit of each mode.
        force_loads: ``(6, 2 * E)`` from element forces to the two modal accelerations, the two
            root moments, and the two moments about the shaft.
        body_loads: ``(4, 4)`` from a uniform acceleration and one that grows with the radius
            (normal parts first) to the modal accelerations and the root moments.
        mode_inertia: ``(2, 2)`` root moments that a unit of modal acceleration takes up.
        mode_relief: ``(2, 2)`` root moments that a unit of deflection sheds, over the squared
            rotor speed.
        modal_mass: ``(2, 1)`` generalised masses.
        frequency: ``(2, 1)`` natural frequencies at rest, in rad/s.
        stiffening: ``(2, 1)`` growth of the squared frequencies with the squared rotor speed.
        inertia: The blade's moment of inertia about the shaft.
    """

    radius: Tensor
    annulus: Tensor
    force: Tensor
    shape: Tensor
    force_loads: Tensor
    body_loads: Tensor
    mode_inertia: Tensor
    mode_relief: Tensor
    modal_mass: Tensor
    frequency: Tensor
    stiffening: Tensor
    inertia: Tensor


@cache
def load_blade(device: torch.device) -> Blade:
    """The blade's tables, in single precision on ``device``."""
    tables = json.loads(files(__package__).joinpath("blade.json").read_text(encoding="utf-8"))
    arrays = {
        "radius": RADII[:, None, None],
        "annulus": (2 * math.pi * RADII * np.diff(_EDGES))[:, None, None],
        "force": _element_forces(tables),
        **_modes(tables["structure"]),
    }
    return Blade(
        **{k: torch.tensor(v, dtype=torch.float32, device=device) for k, v in arrays.items()}
    )


def _element_forces(tables: dict[str, Any]) -> np.ndarray:
    stations = tables["aerodynamics"]
    flow = np.linspace(-math.pi, math.pi, ANGLES + 1)
    forces = []
    for span, length in zip(_SPANS, np.diff(_EDGES), strict=True):
        nearest = np.abs(np.array(stations["span"]) - span).argmin()
        polar = tables[stations["airfoil"][nearest]]
        attack = np.degrees(flow) - np.interp(span, stations["span"], stations["twist"])
        lift, drag = (np.interp(attack, polar["angle"], polar[k]) for k in ("lift", "drag"))
        area = length * np.interp(span, stations["span"], stations["chord"])
        normal = lift * np.cos(flow) + drag * np.sin(flow)
        chordwise = lift * np.sin(flow) - drag * np.cos(flow)
        forces.append(AIR_DENSITY / 2 * area * np.stack([normal, chordwise]))
    return np.concatenate(forces, axis=1)


def _modes(structure: dict[str, Any]) -> dict[str, np.ndarray]:
    """Rayleigh-Ritz on the published mode shapes, each bending about the twisted local axes."""
    length = TIP_RADIUS - HUB_RADIUS
    span = np.linspace(0, length, 616)
    radius = span + HUB_RADIUS

    def along(name: str) -> np.ndarray:
        return np.interp(span / length, structure["fraction"], structure[name])

    def running(values: np.ndarray) -> np.ndarray:
        return cumulative_trapezoid(values, span, initial=0)

    def total(values: np.ndarray) -> np.ndarray:
        return running(values)[..., -1]

    mass, twist = along("mass"), np.radians(along("twist"))
    kinds = ("flap", "edge")
    curvature = np.stack(
        [Polynomial(structure[f"{k}_shape"]).deriv(2)(span / length) / length**2 for k in kinds]
    )
    axes = np.array([[np.cos(twist), np.sin(twist)], [-np.sin(twist), np.cos(twist)]])
    slope = running(curvature[:, None] * axes)
    shape = running(slope)  # (mode, direction, span)

    modal_mass = total(mass * (shape**2).sum(1))[:, None]
    stiffness = total(np.stack([along(f"{k}_stiffness") for k in kinds]) * curvature**2)[:, None]
    tension = total(mass * radius) - running(mass * radius)
    stiffening = total(tension * (slope**2).sum(1) - mass * shape[:, 1] ** 2)[:, None]

    at_elements = np.array([[np.interp(_SPANS, span, part) for part in mode] for mode in shape])
    at_elements = at_elements.reshape(2, -1)
    fields = np.stack([np.ones_like(span), radius])
    modal_body = total(mass * shape[:, :, None] * fields).reshape(2, 4) / modal_mass
    # In the rotor plane the centrifugal force points away from the shaft, not along the blade.
    relief_arm = np.stack([radius, np.full_like(span, HUB_RADIUS)])
    return {
        "shape": at_elements.T,
        "force_loads": np.vstack(
            [at_elements / modal_mass, np.kron(np.eye(2), _SPANS), np.kron(np.eye(2), RADII)]
        ),
        "body_loads": np.vstack([modal_body, np.kron(np.eye(2), total(mass * span * fields))]),
        "mode_inertia": total(mass * span * shape).T,
        "mode_relief": total(mass * relief_arm * shape).T,
        "modal_mass": modal_mass,
        "frequency": np.sqrt(stiffness / modal_mass),
        "stiffening": stiffening / modal_mass,
        "inertia": total(mass * radius**2),
    }
