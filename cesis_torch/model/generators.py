"""Generators that a model keeps between its runs, such as a module's ``np.random.default_rng()``.

Left alone, each worker and each resumed study would have a copy of the same stream. So they are
seeded for each run, and put back afterwards, like the global ones.
"""

from __future__ import annotations

import random
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

_GOLDEN_STEP = 2654435761  # Torch reads 32 bits of a seed. This spreads a run's seeds over them.


def global_generators() -> tuple[Any, ...]:
    """The objects behind the functions of ``numpy.random``, ``random`` and torch."""
    numpy: Any = np.random
    python: Any = random
    return (
        numpy.rand.__self__,
        numpy.get_bit_generator(),
        python.seed.__self__,
        torch.default_generator,
    )


def own_generators(things: Iterable[Any]) -> tuple[Any, ...]:
    """The generators among ``things``, once each, without the global ones."""
    found = {}
    for thing in things:
        if isinstance(thing, np.random.Generator):
            thing = thing.bit_generator
        if _is_seedable(thing) and not any(thing is g for g in global_generators()):
            found[id(thing)] = thing
    return tuple(found.values())


def _is_seedable(thing: Any) -> bool:
    if isinstance(thing, np.random.RandomState):
        return state_of(thing)["bit_generator"] == "MT19937"
    return (
        isinstance(thing, np.random.BitGenerator | torch.Generator) or type(thing) is random.Random
    )


def reseed(generator: Any, seed: int, place: int) -> None:
    """Give the generator at ``place`` among a model's own its stream for the run with ``seed``."""
    if isinstance(generator, np.random.BitGenerator):
        generator.state = type(generator)([seed, 2, place]).state
    elif isinstance(generator, np.random.RandomState):
        generator.seed([seed, 2, place])
    elif isinstance(generator, torch.Generator):
        generator.manual_seed((seed + _GOLDEN_STEP * (place + 1)) % 2**32)
    else:
        generator.seed(f"{seed} {place}")


def state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.BitGenerator):
        return generator.state
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    if isinstance(generator, torch.Generator):
        return generator.get_state().numpy()
    return generator.getstate()


def restore(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.BitGenerator):
        generator.state = state
    elif isinstance(generator, np.random.RandomState):
        generator.set_state(state)
    elif isinstance(generator, torch.Generator):
        generator.set_state(torch.from_numpy(state))
    else:
        generator.setstate(state)
