"""Checks that each run's wind and waves are the ones asked for, and do not repeat."""

from __future__ import annotations

from cesis_torch.problems.wind_turbine.openfast.input_file import InputFile

LARGEST_SEED = 2**31 - 1
_TABULATED_MODELS = ("USRVKM", "TIMESR")  # Their default profiles are USR and TS.
_IRREGULAR_WAVES = ("2", "3", "4")
_ROUNDING_SECONDS = 1e-6


def wave_seed(seed: int) -> int:
    """Half the range away from the wind's seed: both can feed RANLUX, and would share phases.

    >>> wave_seed(1), wave_seed(LARGEST_SEED)
    (1073741825, 1073741824)
    """
    return (seed + LARGEST_SEED // 2) % LARGEST_SEED + 1


def check_wind(wind: InputFile) -> None:
    """Refuse a TurbSim file that writes no field, or one that does not depend on ``URef``."""
    if not wind.flag("WrADFF"):
        raise ValueError(f"Set WrADFF to True in {wind.path}, so that it writes a .bts file.")
    profile, kind, model = (
        wind.text(key).upper() if key in wind else ""
        for key in ("WindProfileType", "IEC_WindType", "TurbModel")
    )
    if profile in ("USR", "TS") or (profile == "DEFAULT" and model in _TABULATED_MODELS):
        key, remedy = "WindProfileType", '"PL"'
    elif "EWM" in kind:
        key, remedy = "IEC_WindType", '"NTM"'
    else:
        return
    raise ValueError(
        f"{key} in {wind.path} is {wind.text(key)}, with which TurbSim ignores URef, so every run "
        f"would have the same mean wind. Choose another, such as {remedy}."
    )


def check_lengths(wind: InputFile, sea: InputFile | None, end: float, transient: float) -> None:
    """A periodic series must span the scored window, and any other the whole run."""
    if wind.text("UsableTime").upper() == "ALL":
        _check_period(wind, "AnalysisTime", "wind", end - transient)
    elif wind.number("UsableTime") < end:
        raise ValueError(
            f"UsableTime in {wind.path} is {wind.number('UsableTime'):g} s, but TMax is {end:g} s, "
            "so the wind would run out. Raise UsableTime."
        )
    if sea and "WaveTMax" in sea and "WaveMod" in sea and sea.text("WaveMod") in _IRREGULAR_WAVES:
        _check_period(sea, "WaveTMax", "waves", end - transient)


def _check_period(file: InputFile, key: str, what: str, window: float) -> None:
    if file.number(key) + _ROUNDING_SECONDS < window:
        raise ValueError(
            f"{key} in {file.path} is {file.number(key):g} s, but {window:g} s are scored from the "
            f"transient to TMax, so the {what} would silently repeat. Raise {key}."
        )
