"""Numbers in messages."""

from __future__ import annotations


def apart(first: float, second: float, digits: int = 3) -> tuple[str, str]:
    """Both numbers, with as many more digits as it takes to show that they differ."""
    while first != second and digits < 17 and f"{first:.{digits}g}" == f"{second:.{digits}g}":
        digits += 1
    return f"{first:.{digits}g}", f"{second:.{digits}g}"
