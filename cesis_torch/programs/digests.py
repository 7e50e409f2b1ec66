"""Digests of the files that an outside program reads, by which a checkpoint knows the program."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

LARGEST_DIGESTED = 256 * 2**20
"""Bytes. Up to this size a file is read in about a second."""


def file_digest(path: Path) -> str:
    """The SHA-256 of a file. A larger or unreadable one counts by its size and time of change."""
    status = path.stat()
    if status.st_size > LARGEST_DIGESTED or not os.access(path, os.R_OK):
        return f"{status.st_size} bytes, changed at {status.st_mtime_ns} ns"
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def tree_digests(path: Path, name: str) -> Iterator[tuple[str, str]]:
    """The name and digest of each file at or under ``path``, if that is called ``name``."""
    if path.is_dir():
        for entry in sorted(path.iterdir()):
            yield from tree_digests(entry, f"{name}/{entry.name}")
    elif path.is_file():
        yield name, file_digest(path)


def files_in_command(command: Sequence[str]) -> Iterator[tuple[int, str]]:
    """The position and path of each file named by full path, as a word or as ``--key=path``."""
    for position, word in enumerate(command):
        for name in (word, word.partition("=")[2]):
            if os.path.isabs(name) and os.path.isfile(name):
                yield position, name
