"""Reading and changing the ``value Key - comment`` lines of TurbSim and OpenFAST files."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

_VALUE = rb"""("[^"\n]*"|'[^'\n]*'|[^\s,!#%][^\s,]*)"""


@dataclass(frozen=True)
class InputFile:
    """An input file as bytes, so that a change leaves comments and line ends as they were.

    >>> file = InputFile(Path("wind.inp"), b"header\\ntitle\\n 12  URef - speed\\r\\n")
    >>> file.number("uref"), file.with_values({"URef": "7.25"}).content
    (12.0, b'header\\ntitle\\n 7.25  URef - speed\\r\\n')
    """

    path: Path
    content: bytes

    @classmethod
    def read(cls, path: Path) -> InputFile:
        content = path.read_bytes()
        if b"\0" in content:
            raise ValueError(f"{path} is binary or UTF-16. Save it as UTF-8 or Latin-1 text.")
        if b"\r" in content and b"\n" not in content:
            raise ValueError(f"{path} has old Mac line ends. Save it with Unix or Windows ones.")
        return cls(path, content)

    def __contains__(self, key: str) -> bool:
        return self._search(key) is not None

    def text(self, key: str) -> str:
        return os.fsdecode(self._find(key)[1].strip(b"\"'").strip())

    def number(self, key: str) -> float:
        text = self.text(key)
        try:
            value = float(text.lower().replace("d", "e"))  # Fortran may write 6.6D2.
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise ValueError(f"{key} in {self.path} must be a number, but it is {text!r}.")
        return value

    def flag(self, key: str) -> bool:
        return self.text(key).lstrip(".").lower().startswith("t")

    def with_values(self, values: Mapping[str, str]) -> InputFile:
        """The file with these values, and not a byte else, changed."""
        file = self
        for key, value in values.items():
            start, end = file._find(key).span(1)
            content = file.content[:start] + os.fsencode(value) + file.content[end:]
            file = replace(file, content=content)
        return file

    def _find(self, key: str) -> re.Match[bytes]:
        match = self._search(key)
        if match is None:
            raise ValueError(f"{self.path} has no line of the form 'value {key} - comment'.")
        return match

    def _search(self, key: str) -> re.Match[bytes] | None:
        # Both BlPitch(1) and BlPitch1 are in use.
        name = re.escape(key).replace(r"\(", r"\(?").replace(r"\)", r"\)?").encode()
        line = re.compile(rb"^[ \t]*" + _VALUE + rb",?[ \t]+" + name + rb"(?![\w(])", re.I | re.M)
        free_text = self.content.split(b"\n", 2)[:2]  # A header and a title.
        return line.search(self.content, sum(len(text) + 1 for text in free_text))
