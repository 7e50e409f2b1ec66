"""A copy of a user's input files, laid out so that their relative paths still hold."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path

from cesis_torch.execution.program import FOLDER_PREFIX, RunFolder

MOST_FILES = 10_000
MOST_BYTES = 256 * 2**20
LARGEST_UNNAMED = 8 * 2**20

# An old result must never pass for the result of a run.
_RESULTS = {".out", ".outb", ".bts", ".wnd", ".twr", ".sum", ".ech", ".dbg", ".log", ".vtp"}
# A study's own files change as it goes, and must not make its checkpoint look like another model's.
_STUDY_FILES = {".py", ".ipynb", ".sh", ".md", ".csv", ".json", ".jsonl", ".err"}
_LIBRARY = re.compile(r"\.(so|dll|dylib)(\.\d+)*$", re.I)
_QUOTED = re.compile(rb"\"([^\"\r\n]+)\"|(?<!\w)'([^'\r\n]+)'")
_BARE = re.compile(rb"(?<![^\s,@])[^\s,\"'@]*(?:\.[A-Za-z]|/)[^\s,\"']*")


class Snapshot:
    """Files held in memory under their full paths, so that a study never sees a later edit."""

    def __init__(self) -> None:
        self.files: dict[Path, bytes] = {}
        self._folders: set[Path] = set()
        self._followed: set[Path] = set()
        self._size = 0

    def add_folder(self, folder: Path) -> None:
        """Take the small text files and libraries, which a controller may open unannounced."""
        self._folders.add(folder)
        for parent, folders, names in os.walk(folder):
            folders[:] = sorted(n for n in folders if not n.startswith((".", FOLDER_PREFIX)))
            for path in (Path(parent, name) for name in sorted(names) if name[0] != "."):
                if content := _unnamed_input(path):
                    self.add(path, content)

    def add(self, path: Path, content: bytes) -> None:
        self._size += len(content) - len(self.files.get(path, b""))
        self.files[path] = content
        self._folders.add(path.parent)
        if self._size > MOST_BYTES or len(self.files) > MOST_FILES:
            raise ValueError(
                f"At {path} the inputs pass the limit of {MOST_FILES} files or "
                f"{MOST_BYTES >> 20} MB. Put the case in a folder of its own, and name large files "
                "by full paths, which are not copied."
            )

    def reach(self, base: Path, name: str) -> Path:
        """Where ``name`` leads from ``base`` in the copy, which needs every folder on the way."""
        if Path(name).is_absolute():
            return Path(os.path.normpath(name))
        for part in Path(name).parts:
            self._folders.add(base)
            base = base.parent if part == ".." else base / part
        return base

    def follow(self, path: Path, source: Path, content: bytes, cwd: Path) -> None:
        """Take a file, and all that it names relative to itself or to ``cwd``, and so on.

        ``source`` is where the original is, which symbolic links can make differ from ``path``.
        """
        if path in self._followed:
            return
        self._followed.add(path)
        self.add(path, content)
        if b"\0" in content:
            return
        for base, real_base in dict.fromkeys([(path.parent, source.parent), (cwd, cwd)]):
            for name in _named_files(content, real_base):
                target = self.reach(base, name)
                if target not in self._followed:
                    self.follow(target, real_base / name, (real_base / name).read_bytes(), cwd)

    def write(self, folder: RunFolder) -> Path:
        """Write the copy, and return the original folder that ``folder`` then stands for."""
        root = Path(os.path.commonpath(list(self._folders)))
        for path in self._folders:
            (folder.path / path.relative_to(root)).mkdir(parents=True, exist_ok=True)
        for path, content in self.files.items():
            written = folder.write(path.relative_to(root), content)
            if _LIBRARY.search(path.name):
                written.chmod(0o755)
        return root


def _is_input(path: Path) -> bool:
    return path.suffix.lower() not in _RESULTS and os.path.isfile(path) and os.access(path, os.R_OK)


def _unnamed_input(path: Path) -> bytes | None:
    if not _is_input(path) or path.suffix.lower() in _STUDY_FILES:
        return None
    if _LIBRARY.search(path.name):
        return path.read_bytes()
    content = path.read_bytes() if path.stat().st_size <= LARGEST_UNNAMED else b""
    return None if b"\0" in content else content


def _named_files(content: bytes, base: Path) -> Iterator[str]:
    """The words of a file that are relative paths of files. This needs no list of keys."""
    quoted = [double or single for double, single in _QUOTED.findall(content)]
    for word in dict.fromkeys(quoted + _BARE.findall(content)):
        name = os.fsdecode(word.strip())
        if not name or Path(name).anchor:
            continue
        if _is_input(base / name):
            yield name
        elif word in quoted and Path(name).name and not os.path.isdir(base / name):
            # Hydrodynamic tables are named by a root, to which the program adds .1, .3, .hst.
            family = sorted(glob.glob(glob.escape(name) + ".*", root_dir=base))
            yield from (member for member in family if _is_input(base / member))
