"""A model as bytes, so that workers in other processes run it as it is now.

A worker that merely imported the user's modules would miss settings changed since, and weights
loaded later. So the user's own code and variables go by value, into private copies of the modules.
The worker then walks the model that it got, and compares it with the caller's.
"""

from __future__ import annotations

import functools
import importlib
import io
import pickle
import sys
import threading
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from cesis_torch.model import fingerprint
from cesis_torch.model.contents import CachedFunction, cached_calls
from cesis_torch.model.generators import global_generators
from cesis_torch.model.simulator import Simulator

_registry = threading.Lock()


def pickled(
    simulator: Simulator, *, by_value: bool = True, unchecked: Collection[str] = ()
) -> bytes:
    """Without ``by_value``, workers import the user's modules, for code that cannot be copied.

    Args:
        unchecked: The paths in the model at which a worker's copy may differ.
    """
    reach = simulator.reach()
    expected = {p: reach.digests[p] for p in reach.values if not fingerprint.is_under(p, unchecked)}
    variables = {name: found for name, found in reach.globals.items() if name != "__main__"}
    cargo = simulator, expected
    if by_value:
        with suppress(Exception):
            return _dumps(cargo, variables, {})
        with suppress(Exception):
            return _dumps(cargo, variables, _unsendable(variables))
    try:
        return _dumps(cargo, {}, {})
    except Exception as error:
        raise TypeError(
            f"The model cannot be sent to workers ({error}). Open files, locks and connections "
            "inside the model or at the top of its module, or leave `executor` out."
        ) from error


def unpickled(data: bytes) -> Simulator:
    """Raises ``ValueError`` if the model that arrives is not the one that was sent."""
    loader = _Unpickler(io.BytesIO(data))
    (simulator, expected), variables = loader.load()
    for name, values in variables.items():
        vars(loader.module(name)).update(values)
    simulator.modules = loader.modules
    digests = simulator.reach().digests
    if differing := sorted(p for p in expected if digests.get(p, expected[p]) != expected[p]):
        raise ValueError(
            f"its copy differs from yours in {fingerprint.listed(differing)}, which cannot be "
            "sent. Set that inside the model, or restart the workers; if it cannot alter a run, "
            "pass same_model=True"
        )
    return simulator


def _unsendable(variables: Mapping[str, Mapping[str, Any]]) -> dict[int, tuple[str, str]]:
    """The variables, such as locks and loaded libraries, that a worker must get by importing."""
    found = {}
    for module, values in variables.items():
        for name, value in values.items():
            try:
                cloudpickle.dumps(None if isinstance(value, FunctionType | ModuleType) else value)
            except Exception:
                found[id(value)] = module, name
    return found


def _dumps(
    cargo: object, variables: Mapping[str, Any], unsendable: Mapping[int, tuple[str, str]]
) -> bytes:
    names = {*variables, *(n for v in variables for n in _parents(v))} & sys.modules.keys()
    with io.BytesIO() as buffer, _sent_by_value([sys.modules[name] for name in names]):
        _Pickler(buffer, names, unsendable).dump((cargo, dict(variables)))
        return buffer.getvalue()


def _parents(name: str) -> Iterator[str]:
    while name := name.rpartition(".")[0]:
        yield name


@contextmanager
def _sent_by_value(modules: list[ModuleType]) -> Iterator[None]:
    with _registry:
        already = cloudpickle.list_registry_pickle_by_value()
        added = [module for module in modules if module.__name__ not in already]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)


class _Pickler(cloudpickle.Pickler):
    def __init__(
        self, file: io.BytesIO, modules: set[str], unsendable: Mapping[int, tuple[str, str]]
    ) -> None:
        super().__init__(file)
        # A global generator, which any SciPy distribution holds, stands for the worker's own.
        self._known: dict[int, tuple[Any, ...]] = {
            id(generator): ("generator", n) for n, generator in enumerate(global_generators())
        }
        self._known |= {key: ("variable", *place) for key, place in unsendable.items()}
        for name in modules:
            # cloudpickle gives the functions of one module this dict as their globals.
            namespace = self.globals_ref.setdefault(id(vars(sys.modules[name])), {})
            self._known[id(namespace)] = ("namespace", name)
            self._known[id(sys.modules[name])] = ("module", name)
        self._modules = modules

    def persistent_id(self, thing: Any) -> Any:
        return self._known.get(id(thing))

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, CachedFunction) and (
            thing.__module__ in self._modules or thing.__module__ == "__main__"
        ):
            arguments = thing.__wrapped__, thing.cache_parameters()
            return _cached, arguments, (cached_calls(thing),), None, None, _refill
        return super().reducer_override(thing)


def _cached(function: Any, parameters: Mapping[str, Any]) -> Any:
    stored: dict[tuple[Any, ...], Any] = {}

    def call(*args: Any, **kwargs: Any) -> Any:
        return stored.pop(args) if args in stored and not kwargs else function(*args, **kwargs)

    cached: Any = functools.update_wrapper(functools.lru_cache(**parameters)(call), function)
    cached.stored = stored
    return cached


def _refill(cached: Any, state: tuple[Mapping[tuple[Any, ...], Any]]) -> None:
    """The caller may have changed a cached object, such as by loading its weights."""
    cached.stored.update(state[0])
    for arguments in state[0]:
        cached(*arguments)


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.modules: dict[str, ModuleType] = {}

    def persistent_load(self, key: Any) -> Any:
        kind, *place = key
        if kind == "generator":
            return global_generators()[place[0]]
        if kind == "variable":
            return getattr(importlib.import_module(place[0]), place[1])
        return self.module(*place) if kind == "module" else vars(self.module(*place))

    def module(self, name: str) -> ModuleType:
        """A private copy. The real one is imported if it can be, for what importing it does."""
        if name not in self.modules:
            copy = self.modules[name] = ModuleType(name)
            copy.__package__ = name.rpartition(".")[0]
            with suppress(Exception):
                vars(copy).update(vars(importlib.import_module(name)))
            parent, _, child = name.rpartition(".")
            if parent and not callable(getattr(self.module(parent), child, None)):
                setattr(self.module(parent), child, copy)
        return self.modules[name]
