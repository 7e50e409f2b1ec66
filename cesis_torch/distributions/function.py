"""A model from a plain function and the distributions of its arguments."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from cesis_torch.distributions.copula import Conditional, GaussianCopula
from cesis_torch.distributions.marginal import Marginal
from cesis_torch.distributions.scipy_adapter import as_pyro
from cesis_torch.model.maps.density import is_continuous


def from_function(
    function: Callable[..., Any] | None,
    laws: Mapping[str, Any],
    correlation: Any = None,
    *,
    tensors: bool = False,
) -> FunctionModel:
    """A model that draws each of ``laws`` at a site of its name, and calls ``function`` with them.

    Args:
        function: Takes the inputs by name, and returns the output. It also gets the model's keyword
            arguments, as in a sweep. None gives a model that only declares the inputs.
        laws: By name, a distribution of SciPy's or Pyro's.
        correlation: That of a :class:`GaussianCopula`, so of the normal scores: a matrix in the
            order of ``laws``, or pairs such as ``{("r", "s"): 0.3}``.
        tensors: Pass tensors. By default the function gets floats, or NumPy arrays for a vector
            and with ``vectorized=True``.

    Example:
        >>> from scipy import stats
        >>> import cesis_torch as cesis
        >>> model = from_function(lambda r, s: r - s, {"r": stats.norm(7), "s": stats.norm(2)})
        >>> result = cesis.estimate(model, 0, tail="lower", budget=1000, vectorized=True, seed=0)
        >>> abs(result.probability - 2.035e-4) < 4 * result.std_error
        True
    """
    if not isinstance(laws, Mapping) or not laws or not all(isinstance(n, str) for n in laws):
        raise TypeError(
            f"laws must be a dict from argument names to distributions, such as "
            f"{{'load': scipy.stats.norm(10, 2)}}; got {laws!r}."
        )
    if function is not None:
        _check_arguments(function, list(laws))
    adapted = {name: as_pyro(law, f"The law of {name!r}") for name, law in laws.items()}
    return FunctionModel(function, adapted, correlation, tensors)


class FunctionModel:
    """What :func:`from_function` gives.

    Attributes:
        correlated: The names of the variables that ``copula`` joins, in its order.
    """

    def __init__(
        self, func: Callable[..., Any] | None, laws: dict[str, Any], correlation: Any, tensors: bool
    ) -> None:
        self.func, self.laws, self.tensors = func, laws, tensors
        self.correlated: list[str] = []
        self.copula: GaussianCopula | None = None
        if correlation is not None:
            self.correlated, matrix = _correlated(list(laws), correlation)
            for name in self.correlated:
                Marginal(laws[name], f"The correlated variable {name!r}")
            if self.correlated:
                self.copula = GaussianCopula([laws[name] for name in self.correlated], matrix)

    def __call__(self, **fixed: Any) -> Any:
        # Discrete ones are noise by default. Drawn first, `reweight` can see that they are kept.
        alone = [name for name in self.laws if name not in self.correlated]
        values = {n: pyro.sample(n, self.laws[n]) for n in alone if not is_continuous(self.laws[n])}
        values |= self._draw_correlated()
        values |= {name: pyro.sample(name, self.laws[name]) for name in alone if name not in values}
        if self.func is None:
            return None
        given = {name: self._plain(x) if torch.is_tensor(x) else x for name, x in fixed.items()}
        return self.func(**given, **{name: self._plain(values[name]) for name in self.laws})

    def _draw_correlated(self) -> dict[str, Tensor]:
        if self.copula is None:
            return {}
        values: dict[str, Tensor] = {}
        normals: list[Tensor] = []
        zero = self.copula.scale_tril.new_zeros(())
        rows = self.copula.scale_tril.tolist()
        for name, part, row in zip(self.correlated, self.copula.parts, rows, strict=True):
            centre = sum((weight * u for weight, u in zip(row, normals, strict=False)), zero)
            law = Conditional(part, centre, row[len(normals)])
            values[name] = pyro.sample(name, law)
            normals.append((law.score(values[name]).to(centre.device) - centre) / law.spread)
        return values

    def _plain(self, value: Tensor) -> Any:
        if self.tensors:
            return value
        array = (value.double() if value.is_floating_point() else value).numpy(force=True)
        return array if array.ndim else array.item()


def _check_arguments(function: Callable[..., Any], names: list[str]) -> None:
    if not callable(function):
        raise TypeError(f"from_function takes the function first, then the laws; got {function!r}.")
    try:
        signature = inspect.signature(function)
    except ValueError:
        return  # A compiled function may not tell.
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise TypeError(
            f"The function takes {signature}, and cannot be called with {names} by name: {error}. "
            "Give each of its arguments a law, or a default."
        ) from None


def _correlated(names: list[str], correlation: Any) -> tuple[list[str], np.ndarray]:
    """The variables that are correlated with any other, and their matrix."""
    size = len(names)
    if isinstance(correlation, Mapping):
        matrix = np.eye(size)
        for pair, value in correlation.items():
            if not (isinstance(pair, tuple) and len(pair) == len(set(pair) & set(names)) == 2):
                raise ValueError(f"The correlation's key {pair!r} is not a pair of {names}.")
            if correlation.get(pair[::-1], value) != value:
                raise ValueError(f"The pair {pair} is given two different correlations.")
            first, second = map(names.index, pair)
            matrix[first, second] = matrix[second, first] = value
    else:
        if hasattr(correlation, "columns") and set(correlation.columns) == set(names):
            correlation = correlation.loc[names, names]  # A pandas table has an order of its own.
        matrix = np.array(correlation.tolist() if torch.is_tensor(correlation) else correlation)
        if size == 2 and not matrix.ndim:
            matrix = np.array([[1, matrix], [matrix, 1]])
    if matrix.shape != (size, size):
        raise ValueError(
            f"The correlation of {names} must be a {size} by {size} matrix, or pairs such as "
            f"{{('r', 's'): 0.3}}; got the shape {matrix.shape}."
        )
    linked = (matrix != np.eye(size)).any(0) | (matrix != np.eye(size)).any(1)
    return [n for n, is_in in zip(names, linked, strict=True) if is_in], matrix[linked][:, linked]
