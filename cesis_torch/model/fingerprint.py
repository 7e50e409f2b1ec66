"""A description of a model that is the same in every process, so that a checkpoint knows its own.

It follows the user's code through the functions, objects and values that it names. Installed
libraries count by name only. Comments, docstrings, line numbers and file names do not count.
"""

from __future__ import annotations

import dis
import enum
import functools
import hashlib
import itertools
import os
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from pyro.poutine.messenger import Messenger

from cesis_torch.model.generators import own_generators

_DEEPEST, _MOST_VALUES = 40, 100_000
_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, slice, enum.Enum, np.generic)
_NAMED = (torch.dtype, torch.device, np.dtype, type(Ellipsis))
_LIBRARY_FOLDERS = tuple(
    {os.path.realpath(sysconfig.get_path(key)) + os.sep for key in ("stdlib", "purelib", "platlib")}
)
# Traces of past calls, which say nothing of what the next one will do.
_CACHES = {"prototype_trace", "trace", "_pyro_context", "_cached_x_y", "_inv", "_args_kwargs"}
_OPEN_LIBRARIES = (
    *("torch.nn", "torch.distributions", "pyro", "cesis_torch"),
    *("scipy", "sklearn", "types", "argparse"),
)


def describe(roots: Mapping[str, Any]) -> dict[str, str]:
    """A digest of each value that can be reached from ``roots``, by a readable path to it."""
    return _Walk(roots).digests


def generators_in(roots: Mapping[str, Any]) -> tuple[Any, ...]:
    """The generators that can be reached from ``roots``, in the same order in every process."""
    return own_generators(_Walk(roots, digesting=False).seen.values())


def changed(before: Mapping[str, str], after: Mapping[str, str]) -> set[str]:
    """The paths that differ, without those that lie under another."""
    paths = {path for path in before.keys() | after.keys() if before.get(path) != after.get(path)}
    return {path for path in paths if not _under(path.rpartition("/")[0], paths)}


def summarize(digests: Mapping[str, str], without: set[str]) -> str:
    kept = sorted(item for item in digests.items() if not _under(item[0], without))
    return _digest(repr(kept).encode())


def _under(path: str, parents: set[str]) -> bool:
    while path and path not in parents:
        path = path.rpartition("/")[0]
    return bool(path)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


class _Walk:
    def __init__(self, roots: Mapping[str, Any], *, digesting: bool = True) -> None:
        self._digesting = digesting
        self.digests: dict[str, str] = {}
        self.seen: dict[int, Any] = {}  # holds each object, so that no id is used again
        for path, thing in roots.items():
            self.visit(path, thing, 0)

    def visit(self, path: str, thing: Any, depth: int) -> None:
        if len(self.digests) >= _MOST_VALUES:
            return
        # An object that cannot be read counts by its path alone, and must not stop the study.
        self.digests[path] = ""
        if not self._digesting and isinstance(thing, torch.Tensor | np.ndarray):
            return
        with suppress(Exception):
            plain = _plain(thing)
            self.digests[path] = _digest(_label(thing).encode() if plain is None else plain)
            if plain is None and id(thing) not in self.seen and depth < _DEEPEST:
                self.seen[id(thing)] = thing
                for name, part in _parts(thing):
                    self.visit(f"{path}/{name}", part, depth + 1)


def _plain(thing: Any) -> bytes | None:
    """The bytes of a value that leads to no other object."""
    if isinstance(thing, (*_ATOMS, *_NAMED)):
        return repr(thing).encode()
    if isinstance(thing, PurePath):
        return os.fsencode(thing)
    if type(thing).__module__.startswith("pandas") and hasattr(thing, "to_csv"):
        return thing.to_csv().encode()
    if isinstance(thing, torch.Tensor):
        header = f"{thing.dtype}{tuple(thing.shape)}".encode()
        if thing.is_meta or torch.nn.parameter.is_lazy(thing):
            return header
        dense = thing.detach().to_dense().cpu().resolve_conj().reshape(-1).clone()
        return header + dense.view(torch.uint8).numpy().tobytes()
    if isinstance(thing, np.ndarray):
        content = repr(thing.size).encode() if thing.dtype.hasobject else thing.tobytes()
        return f"{thing.dtype}{thing.shape}".encode() + content
    if isinstance(thing, set | frozenset):
        return repr(sorted(_plain(item) or b"" for item in thing)).encode()
    if isinstance(thing, list | tuple) and all(isinstance(item, _ATOMS) for item in thing):
        return repr(list(thing)).encode()
    return None


def _label(thing: Any) -> str:
    if isinstance(thing, types.FunctionType) and not _is_library(thing.__module__):
        return _instructions(thing.__code__)
    if isinstance(thing, list | tuple | Mapping):
        return f"{len(thing)} items"
    if isinstance(thing, type | types.ModuleType):
        return thing.__name__
    if isinstance(thing, types.FunctionType | types.BuiltinFunctionType | np.ufunc):
        return thing.__name__
    return type(thing).__name__


@functools.lru_cache(maxsize=256)
def _instructions(code: types.CodeType) -> str:
    steps = []
    for step in dis.get_instructions(code):
        argument = step.argval
        if isinstance(argument, types.CodeType):
            argument = _instructions(argument)
        elif isinstance(argument, frozenset):
            argument = _plain(argument)
        steps.append((step.opname, argument))
    return repr(steps)


def _names(code: types.CodeType, *operations: str) -> set[str]:
    """The names that the given operations take, in the code and in the functions inside it."""
    names = {step.argval for step in dis.get_instructions(code) if step.opname in operations}
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names |= _names(constant, *operations)
    return names


def _appended_to(code: types.CodeType) -> set[str]:
    names = {
        owner.argval
        for owner, method in itertools.pairwise(dis.get_instructions(code))
        if owner.opname in ("LOAD_DEREF", "LOAD_GLOBAL") and method.argval in ("append", "extend")
    }
    return names.union(*(_appended_to(c) for c in code.co_consts if isinstance(c, types.CodeType)))


def _parts(thing: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(thing, types.FunctionType):
        yield from _function_parts(thing)
    elif isinstance(thing, types.MethodType):
        yield from (("function", thing.__func__), ("self", thing.__self__))
    elif isinstance(thing, types.BuiltinMethodType):
        yield from (("self", owner) for owner in own_generators([thing.__self__]))
    elif isinstance(thing, functools.partial):
        yield from (("function", thing.func), ("args", thing.args), ("kwargs", thing.keywords))
    elif isinstance(thing, staticmethod | classmethod):
        yield "function", thing.__func__
    elif isinstance(thing, property):
        yield "function", thing.fget
    elif isinstance(thing, dict | types.MappingProxyType):
        keyed = [(repr(key), value) for key, value in thing.items() if isinstance(key, _ATOMS)]
        yield from sorted(keyed, key=lambda item: item[0])
    elif isinstance(thing, list | tuple):
        yield from ((str(i), item) for i, item in enumerate(thing))
    elif isinstance(thing, type):
        for base in thing.__mro__:
            if not _is_library(base.__module__):
                members = sorted(vars(base).items())
                yield from ((f"{base.__name__}.{n}", m) for n, m in members if _is_member(n, m))
    elif _is_open(thing):
        yield "class", type(thing)
        state = getattr(thing, "__dict__", {})
        slots = {name: getattr(thing, name, None) for name in getattr(type(thing), "__slots__", ())}
        for name, value in sorted({**slots, **state}.items()):
            if name not in _CACHES and "_hook" not in name and not _is_cached(thing, name):
                yield name, value


def _is_member(name: str, member: Any) -> bool:
    return isinstance(member, types.FunctionType) or not name.startswith(("__", "_abc"))


def _is_cached(thing: Any, name: str) -> bool:
    """Whether the attribute appears only once it has been asked for."""
    if isinstance(thing, torch.distributions.Distribution) and name in ("probs", "logits"):
        return True  # `_param` holds whichever was given
    lazy = (functools.cached_property, torch.distributions.utils.lazy_property)
    return any(isinstance(vars(base).get(name), lazy) for base in type(thing).__mro__)


def _is_open(thing: Any) -> bool:
    """Whether an object's attributes describe the model. Those of a lock or a logger do not."""
    if isinstance(thing, types.ModuleType):
        return False
    module = type(thing).__module__ or ""
    known = isinstance(thing, Messenger) or module.startswith(_OPEN_LIBRARIES)
    return known or not _is_library(module)


def _function_parts(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    code = function.__code__
    # A variable that the code rebinds or appends to is a counter, a cache or a log, not a setting.
    rebound = _names(code, "STORE_DEREF", "STORE_GLOBAL") | _appended_to(code)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        if name not in rebound and cell != types.CellType():
            yield name, cell.cell_contents
    if _is_library(function.__module__):
        return
    yield "defaults", (function.__defaults__, function.__kwdefaults__)
    attributes = _names(code, "LOAD_ATTR", "LOAD_METHOD")
    for name in sorted(_names(code, "LOAD_GLOBAL", "LOAD_NAME") - rebound):
        value = function.__globals__.get(name)
        yield name, value
        if isinstance(value, types.ModuleType) and not _is_library(value.__name__):
            for attribute in sorted(attributes & vars(value).keys()):
                yield f"{name}.{attribute}", vars(value)[attribute]


def _is_library(module: str | None) -> bool:
    if module is None or module == "__main__":
        return False
    if module.startswith("cesis_torch.problems"):
        return False
    if module.partition(".")[0] in {*sys.stdlib_module_names, "cesis_torch"}:
        return True
    file = getattr(sys.modules.get(module), "__file__", None)
    return file is not None and os.path.realpath(file).startswith(_LIBRARY_FOLDERS)
