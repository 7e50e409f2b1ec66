"""A model as bytes for workers in other processes."""

from __future__ import annotations

import io
import sys
from types import ModuleType
from typing import Any

import cloudpickle

from cesis_torch.execution.executors import Pool
from cesis_torch.model.generators import global_generators


def check_sendable(pool: Pool | None, model: object) -> None:
    """Refuse a model that the pool's workers could not be sent."""
    if pool is not None and not pool.shares_memory:
        pickled(model)


def pickled(model: object, by_value: ModuleType | None = None) -> bytes:
    """The module ``by_value`` is sent too, for workers that cannot import it."""
    if by_value and by_value.__name__ in cloudpickle.list_registry_pickle_by_value():
        by_value = None
    try:
        if by_value:
            cloudpickle.register_pickle_by_value(by_value)
        with io.BytesIO() as buffer:
            _Pickler(buffer).dump(model)
            return buffer.getvalue()
    except Exception as error:
        raise TypeError(
            f"The model cannot be sent to workers ({error}). Open files, locks and connections "
            "inside the model, not around it, or leave `executor` out."
        ) from error
    finally:
        if by_value:
            cloudpickle.unregister_pickle_by_value(by_value)


def home_module(model: Any) -> ModuleType | None:
    return sys.modules.get(getattr(getattr(model, "func", model), "__module__", ""))


class _Pickler(cloudpickle.Pickler):
    """Sends a global generator, which any SciPy distribution holds, as the worker's own."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._places = {id(g): place for place, g in enumerate(global_generators())}

    def reducer_override(self, thing: Any) -> Any:
        if id(thing) in self._places:
            return _global_generator, (self._places[id(thing)],)
        return super().reducer_override(thing)


def _global_generator(place: int) -> Any:
    return global_generators()[place]
