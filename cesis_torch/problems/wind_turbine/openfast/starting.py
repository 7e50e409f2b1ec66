"""Whether a case can be started from the NREL 5MW turbine's operating curve."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from cesis_torch.problems.wind_turbine.blade import TIP_RADIUS
from cesis_torch.problems.wind_turbine.controller import GEAR_RATIO, operating_point
from cesis_torch.problems.wind_turbine.openfast.case import Case

Start = Callable[[float], tuple[Any, Any]]

# Degrees. The NREL 5MW turbine works at 24 or less, and is parked at about 90.
FEATHERED_FROM = 45.0
# Size alone cannot tell turbines apart: the NREL 2.8 MW rotor is within 1% of this one.
NREL_5MW = {
    "TipRad": TIP_RADIUS,
    "HubRad": 1.5,
    "NumBl": 3,
    "GBRatio": GEAR_RATIO,
    "GenIner": 534.116,
}
_ROUNDING = 1e-3  # A file may give 534 for 534.116.


def default_start(case: Case) -> Start | None:
    """The operating curve, or None for a parked rotor. Any other case is refused."""
    structure, held = case.structure, _why_the_start_lasts(case)
    feathered = any(abs(structure.number(key)) >= FEATHERED_FROM for key in case.pitch_keys)
    if feathered or (held and structure.number("RotSpeed") == 0):
        return None
    if held:
        raise _refusal(f"{held}, so it would hold for the whole run")
    if "TipRad" not in structure:
        raise _refusal(f"{structure.path.name} has no TipRad by which to know the rotor")
    for key, value in NREL_5MW.items():
        if key in structure and not math.isclose(structure.number(key), value, rel_tol=_ROUNDING):
            raise _refusal(f"{key} is {structure.text(key)}, not {value:g}")
    return operating_point


def _why_the_start_lasts(case: Case) -> str | None:
    """The setting, if any, that keeps the pitch or the rotor speed at its starting value."""
    if "GenDOF" in case.structure and not case.structure.flag("GenDOF"):
        return "GenDOF is off"
    if "CompServo" in case.main and case.main.number("CompServo") == 0:
        return "CompServo is 0"
    servo = case.servo
    if servo and "PCMode" in servo and servo.number("PCMode") == 0:
        return "PCMode is 0"
    if servo and "TPCOn" in servo and servo.number("TPCOn") >= case.duration:
        return "TPCOn is past TMax"
    return None


def _refusal(reason: str) -> ValueError:
    return ValueError(
        f"The default starting state is that of a working NREL 5MW turbine, but {reason}. Pass "
        "start=, a function from wind speed to (pitch in degrees, rpm), or start=None to keep the "
        "file's own."
    )
