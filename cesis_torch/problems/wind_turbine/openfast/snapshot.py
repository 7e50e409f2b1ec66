"""A copy of a user's input files, laid out so that their relative paths still hold."""

from __future__ import annotations

import glob
import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from cesis_torch.programs.digests import file_digest
from cesis_torch.programs.folder import FOLDER_PREFIX, RunFolder

MOST_FILES = 10_000
MOST_BYTES = 256 * 2**20
LARGEST_UNNAMED = 8 * 2**20

# An old result must never pass for the result of a run.
_RESULT = re.compile(r"\.(outb?|bts|wnd|twr|sum|sum\.yaml|ech|dbg\d*|log|vtp|lin|chkp)$", re.I)
# Such as log.txt, run_stdout, or a batch scheduler's job.o12345.
_LOG = re.compile(r"(^|[._-])(log|stdout|stderr)[\d._-]*(\.txt)?$|\.p?[oe]\d+([.-]\d+)?$", re.I)
# What a controller's settings are usually called.
_SETTINGS = {
    ".in",
    ".inp",
    ".ipt",
    ".dat",
    ".nml",
    ".cfg",
    ".conf",
    ".ini",
    ".yaml",
    ".yml",
    ".toml",
}
# A study's own files change as it goes, and must not make its checkpoint look like another model's.
_STUDY_FILES = {".py", ".ipynb", ".sh", ".md", ".csv", ".json", ".jsonl", ".err"}
_LIBRARY = re.compile(r"\.(so|dll|dylib)(\.\d+)*$", re.I)
# How a library, on Linux and on macOS, says that its own libraries lie near it.
_FROM_ITS_PLACE = re.compile(rb"\$\{?ORIGIN|@loader_path")
_QUOTED = re.compile(rb"\"([^\"\r\n]+)\"|(?<!\w)'([^'\r\n]+)'")
_BARE = re.compile(rb"(?<![^\s,@])[^\s,\"'@]*(?:\.[A-Za-z]|/)[^\s,\"']*")


class Snapshot:
    """Files held in memory under their full paths, so that a study never sees a later edit."""

    def __init__(self) -> None:
        self.files: dict[Path, bytes] = {}
        self._folders: set[Path] = set()
        self._followed: set[Path] = set()
        self._unannounced: set[Path] = set()
        # By the file that names them: those that are read where they are, and not copied.
        self._in_place: dict[Path, list[Path]] = {}
        self._redirected: dict[Path, dict[str, Path]] = {}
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
                original = real_base / name
                if Path(name).anchor:
                    self._leave_in_place(path, original)
                elif _needs_its_place(original):
                    original = original.parent.resolve() / original.name
                    self._redirected.setdefault(path, {}).setdefault(name, original)
                    self._leave_in_place(path, original)
                elif (target := self.reach(base, name)) not in self._followed:
                    self.follow(target, original, original.read_bytes(), cwd)

    def _leave_in_place(self, named_by: Path, original: Path) -> None:
        """Note a file that runs read where it is, and all that it names in turn."""
        known = self._in_place.setdefault(named_by, [])
        if any(map(original.samefile, known)):
            return
        known.append(original)
        content = original.read_bytes() if original.stat().st_size <= LARGEST_UNNAMED else b""
        if b"\0" not in content:
            for name in _named_files(content, original.parent):
                self._leave_in_place(named_by, original.parent / name)

    def expect_unannounced(self, cwd: Path) -> None:
        """Find which of the files that no input names a controller's library is likely to open.

        They are those whose names the library holds, other libraries, files named as settings
        are, and whatever these name. OpenFAST itself opens only what its inputs name.
        """
        code = [self.files[path] for path in self._followed if _LIBRARY.search(path.name)]
        in_place = {path for paths in self._in_place.values() for path in paths}
        code += [path.read_bytes() for path in in_place if _LIBRARY.search(path.name)]
        unnamed = self.files.keys() - self._followed if code else set()
        waiting = {
            path
            for path in unnamed
            if path.suffix.lower() in _SETTINGS
            or _LIBRARY.search(path.name)
            or any(os.fsencode(path.name) in library for library in code)
        }
        while waiting:
            self._unannounced.add(path := waiting.pop())
            for base in () if _LIBRARY.search(path.name) else {path.parent, cwd}:
                names = _named_files(self.files[path], base)
                named = {Path(os.path.normpath(base / name)) for name in names}
                waiting |= (named & unnamed) - self._unannounced

    def digests(self, root: Path, changed: Mapping[Path, bytes]) -> dict[str, object]:
        """A digest of each input, by its path from ``root``.

        One that is read in place goes by the file that names it, as ``root`` may move without it.
        """
        files = {**self.files, **changed}
        digests = {
            f"file {relative_name(path, root)}": hashlib.sha256(files[path]).hexdigest()
            for path in sorted(self._followed | self._unannounced)
        }
        for named_by, originals in self._in_place.items():
            for path in originals:
                key = f"file {path.name}, through {relative_name(named_by, root)}"
                digest = file_digest(path) if path.is_file() else "missing"
                digests[key] = digests.get(key, "") + digest  # Two may have one name.
        return dict(digests)

    def write(self, folder: RunFolder, changed: Mapping[Path, bytes]) -> Path:
        """Write the copy, and return the original folder that ``folder`` then stands for."""
        root = Path(os.path.commonpath(list(self._folders)))
        for path in self._folders:
            (folder.path / path.relative_to(root)).mkdir(parents=True, exist_ok=True)
        for path, content in {**self.files, **changed}.items():
            for name, original in self._redirected.get(path, {}).items():
                content = _with_full_path(content, name, original)
            written = folder.write(path.relative_to(root), content)
            if _LIBRARY.search(path.name):
                written.chmod(0o755)
        return root


def relative_name(path: Path, root: Path) -> str:
    return Path(os.path.relpath(path, root)).as_posix()


def _needs_its_place(path: Path) -> bool:
    """Whether a copy of a library would not load. A link would not do: it has its own $ORIGIN."""
    return bool(_LIBRARY.search(path.name) and _FROM_ITS_PLACE.search(path.read_bytes()))


def _with_full_path(content: bytes, name: str, path: Path) -> bytes:
    word = re.escape(os.fsencode(name))
    mention = rb"""(["']) *%b *\1|(?<![^\s,])%b(?![^\s,])""" % (word, word)
    return re.sub(mention, lambda _: b'"%b"' % os.fsencode(path), content)


def _is_input(path: Path) -> bool:
    return not _RESULT.search(path.name) and os.path.isfile(path) and os.access(path, os.R_OK)


def _unnamed_input(path: Path) -> bytes | None:
    if not _is_input(path) or path.suffix.lower() in _STUDY_FILES or _LOG.search(path.name):
        return None
    if _LIBRARY.search(path.name):
        return path.read_bytes()
    content = path.read_bytes() if path.stat().st_size <= LARGEST_UNNAMED else b""
    return None if b"\0" in content else content


def _named_files(content: bytes, base: Path) -> Iterator[str]:
    """The words of a file that are paths of files. This needs no list of keys."""
    quoted = [double or single for double, single in _QUOTED.findall(content)]
    for word in dict.fromkeys(quoted + _BARE.findall(content)):
        name = os.fsdecode(word.strip())
        if not name:
            continue
        if _is_input(base / name):
            yield name
        elif word in quoted and Path(name).name and not os.path.isdir(base / name):
            # Hydrodynamic tables are named by a root, to which the program adds .1, .3, .hst.
            family = sorted(glob.glob(glob.escape(name) + ".*", root_dir=base))
            yield from (member for member in family if _is_input(base / member))
