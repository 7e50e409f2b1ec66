"""A NumPy generator whose draws are sample sites."""

from __future__ import annotations

import functools
import glob
from collections.abc import Callable
from typing import Any

import numpy as np
import pyro
import torch
from pyro.poutine import runtime

from cesis_torch.distributions.numpy_laws import LAWS, categorical, integer_range
from cesis_torch.model.calls.generator_usage import GeneratorUsage
from cesis_torch.model.calls.handlers import Call
from cesis_torch.model.calls.sites import GENERATED
from cesis_torch.model.errors import ModelError
from cesis_torch.model.noise.generators import global_generators


class _ScratchBits(np.random.PCG64):
    _is_no_noise_ = True


_scratch = np.random.Generator(_ScratchBits(0))
"""Each draw is first made here, and dropped. So NumPy's own code checks the arguments, and gives
the shape and type of the result."""


def generator(name: str) -> SiteGenerator:
    """A ``numpy.random.Generator`` whose draws are the sample sites ``name_0``, ``name_1``, ...

    A study can then importance-sample code that knows nothing of Pyro. Make it inside the model.

    >>> def day():
    ...     rng = generator("shop")
    ...     return rng.exponential(5.0, size=rng.poisson(3.0)).sum()
    >>> pyro.poutine.trace(day).get_trace().stochastic_nodes
    ['shop_0', 'shop_1']
    """
    if not isinstance(name, str) or not name:
        raise TypeError(
            f'generator takes a name for its sites, as in generator("shop"); got {name!r}. It '
            "needs no seed: the study seeds each run."
        )
    return SiteGenerator(name)


class SiteGenerator(np.random.Generator):
    """What :func:`generator` gives. Outside a study or a Pyro handler it draws as NumPy does."""

    def __init__(self, name: str) -> None:
        # A study seeds NumPy's global generator for each run.
        super().__init__(global_generators()[1])
        self.name, self._own_usage = name, GeneratorUsage()

    def record_state(self, *parts: Any) -> None:
        """Name the state for the next draws: numbers or arrays, of one size in all."""
        if not runtime.am_i_wrapped():
            return
        try:
            state = np.concatenate([np.asarray(part, np.float64).ravel() for part in parts])
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"record_state takes numbers or arrays, as in record_state(row, speeds); got "
                f"{parts!r}."
            ) from error
        usage, prefix = self._usage(), f"{self.name}_state"
        usage.state.add(f"{glob.escape(prefix)}_*")
        pyro.deterministic(usage.next_name(prefix), torch.from_numpy(state))

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: bool = True,
        p: Any = None,
        axis: int = 0,
        shuffle: bool = True,
    ) -> Any:
        if not replace or not runtime.am_i_wrapped():
            return self._as_noise("choice", a, size, replace, p, axis, shuffle)
        if p is None:
            return super().choice(a, size, axis=axis)  # It calls `integers`.
        _scratch.choice(a, size, p=p, axis=axis)
        drawn = self._site(_sized(categorical(p), np.shape(_scratch.random(size))))
        index = int(drawn) if size is None else drawn.astype(np.int64)
        return np.asarray(a).take(index, axis) if np.ndim(a) else index

    def spawn(self, n_children: int) -> list[SiteGenerator]:  # type: ignore[override]
        usage, prefix = self._usage(), f"{self.name}_child"
        return [SiteGenerator(usage.next_name(prefix)) for _ in range(n_children)]

    def _draw(self, method: str, /, *args: Any, **kwargs: Any) -> Any:
        if method not in LAWS or not runtime.am_i_wrapped():
            return self._as_noise(method, *args, **kwargs)
        example = getattr(_scratch, method)(*args, **kwargs)
        if not np.size(example) and method == "integers":  # Its range may be empty too.
            return example
        is_constant = all(map(np.isscalar, (*args, *kwargs.values())))
        law = (_cached_law if is_constant else _law)(method, np.shape(example), *args, **kwargs)
        if law is None:
            return self._as_noise(method, *args, **kwargs)
        value = self._site(law)
        if method == "integers":
            value = value + integer_range(*args, **kwargs)[0]
        if not isinstance(example, np.ndarray):
            return type(example)(value)
        example[...] = value
        return example

    def _site(self, law: Any) -> np.ndarray:
        name = self._usage().next_name(self.name)
        infer: Any = {GENERATED: True}
        return pyro.sample(name, law, infer=infer).numpy(force=True)

    def _as_noise(self, method: str, /, *args: Any, **kwargs: Any) -> Any:
        self._usage().noise.add(f"{self.name}.{method}")
        return getattr(np.random.Generator(self.bit_generator), method)(*args, **kwargs)

    def _usage(self) -> GeneratorUsage:
        """That of the run in progress, if there is one."""
        call = next((h for h in reversed(runtime._PYRO_STACK) if isinstance(h, Call)), None)
        if call is None:
            return self._own_usage
        if call.rows is not None:
            raise ModelError(
                f"generator({self.name!r}) draws for one run at a time. Pass vectorized=False."
            )
        return call.generators

    def __reduce__(self) -> tuple[Any, ...]:
        return generator, (self.name,)

    def __repr__(self) -> str:
        return f"generator({self.name!r})"

    __str__ = __repr__


def _law(method: str, shape: tuple[int, ...], /, *args: Any, **kwargs: Any) -> Any:
    """None where NumPy allows parameters that no site can have."""
    try:
        with np.errstate(divide="ignore"):
            return _sized(LAWS[method](*args, **kwargs), shape)
    except ValueError:
        return None


_cached_law = functools.lru_cache(maxsize=256)(_law)  # To make one costs more than to draw from it.


def _sized(law: Any, shape: tuple[int, ...]) -> Any:
    return law.expand(shape).to_event(len(shape)) if shape else law


def _redirected(method: str) -> Callable[..., Any]:
    @functools.wraps(getattr(np.random.Generator, method))
    def draw(self: SiteGenerator, *args: Any, **kwargs: Any) -> Any:
        return self._draw(method, *args, **kwargs)

    return draw


# NumPy's `multivariate_normal` calls `standard_normal`, and so draws a site as it is.
_KEPT = {"bit_generator", "multivariate_normal", *vars(SiteGenerator)}
for _method in vars(np.random.Generator).keys() - _KEPT:
    if not _method.startswith("_"):
        setattr(SiteGenerator, _method, _redirected(_method))
