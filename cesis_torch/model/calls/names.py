"""Sites by name or by pattern."""

from __future__ import annotations

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import lru_cache

from cesis_torch.mixtures.tilt import stem_of

_ELEMENT = re.compile(r"(.+)\[(\d+)\]")


@lru_cache(maxsize=2**15)
def element_of(name: str) -> tuple[str, int]:
    """The site and the flat index that a name such as ``claims[3]`` stands for, or ``("", 0)``."""
    found = _ELEMENT.fullmatch(name)
    return (found[1], int(found[2])) if found else ("", 0)


def patterns_among(names: Sequence[str] | None) -> tuple[str, ...]:
    """Those that have a wildcard, as in ``fnmatch``."""
    return tuple(name for name in names or () if any(mark in name for mark in "*?["))


@lru_cache(maxsize=2**15)
def matches(name: str, patterns: tuple[str, ...]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


@lru_cache(maxsize=2**15)
def state_key(name: str, state: tuple[str, ...]) -> str | None:
    """The part of the state that a recorded site sets, if any. A loop's sites set the same one."""
    if name in state:
        return name
    return stem_of(name) if matches(name, patterns_among(state)) else None
