"""Reading what OpenFAST writes and prints."""

from __future__ import annotations

import re
import struct
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from cesis_torch.programs.folder import ProgramError

# The programs break a line in mid-word only when one word fills all 98 columns.
_BROKEN_WORD = re.compile(r"(\S{98})\r?\n (?=\S)")


@dataclass(frozen=True)
class Output:
    """A table of ``(times, channels)`` values. Columns are found by name, in any letter case."""

    names: list[str]
    units: list[str]
    values: np.ndarray

    def channel(self, name: str) -> np.ndarray:
        lowered = [known.lower() for known in self.names]
        if name.lower() not in lowered:
            raise ProgramError(
                f"OpenFAST wrote no channel {name!r}. Add it to an OutList, or choose from "
                f"{', '.join(self.names)}."
            )
        column = lowered.index(name.lower())
        # openfast-io takes the first and last letters of INVALID for brackets.
        if "nvali" in self.units[column].lower():
            raise ProgramError(
                f"OpenFAST marks {name!r} as invalid for this model, and wrote zeros."
            )
        return self.values[:, column]


def read_output(path: Path) -> Output:
    """Read a text ``.out`` or a binary ``.outb`` file."""
    try:
        output = _read_binary(path) if path.suffix == ".outb" else _read_text(path)
    except (ValueError, struct.error) as error:
        raise ProgramError(f"{path.name} is cut short or damaged: {error}") from error
    if not len(output.values):
        raise ProgramError(f"{path.name} holds no time steps.")
    return output


def binary_reader() -> Callable[[str], Any]:
    try:
        from openfast_io.FAST_output_reader import load_binary_output
    except ImportError as error:
        raise ImportError(
            "OpenFAST's binary output needs openfast-io: pip install 'cesis_torch[openfast]'."
        ) from error
    return load_binary_output


def unwrap(log: str) -> str:
    """Rejoin the words that TurbSim and OpenFAST break at the end of a line."""
    return _BROKEN_WORD.sub(r"\1", log)


def _read_binary(path: Path) -> Output:
    # A diverged run has infinite scales. The caller refuses the values that they give.
    with np.errstate(all="ignore"):
        values, info, *_ = binary_reader()(str(path))
    return Output(info["attribute_names"], info["attribute_units"], values)


def _read_text(path: Path) -> Output:
    """openfast-io's text reader fails on a Latin-1 title, which OpenFAST copies to its output."""
    rows = [words for line in path.read_bytes().splitlines() if (words := line.split())]
    for index, (names, units) in enumerate(pairwise(rows)):
        if names[0] == b"Time" and units[0].startswith(b"(s"):
            table = rows[index + 2 :]
            if len(units) != len(names):  # A unit has a space in it.
                units = re.findall(rb"\([^)]*\)+|\S+", b" ".join(units))
            if any(len(row) != len(names) for row in [units, *table]):
                raise ValueError(f"not every row has {len(names)} columns")
            return Output(
                [name.decode("latin-1") for name in names],
                [unit.decode("latin-1").strip("()") for unit in units],
                np.array([[_number(word) for word in row] for row in table]),
            )
    raise ValueError("it has no header that starts with Time")


def _number(word: bytes) -> float:
    """Fortran prints stars for a number that does not fit its column."""
    return np.nan if word.startswith(b"*") else float(word)
