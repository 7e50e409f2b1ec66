"""The laws of NumPy's ``Generator``, each from the arguments of its method, in float64."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from cesis_torch.distributions.scipy_adapter import from_scipy
from cesis_torch.mixtures.tilt import FEW_CATEGORIES

MOST_INTEGERS = 2**32  # Beyond, as for a seed, a float64 quantile would not give each its chance.


def _torch(family: Callable[..., Any], *parameters: Any) -> Any:
    """Raises ``ValueError`` for a degenerate law, such as that of a scale of 0."""
    arrays = [np.array(parameter, np.float64) for parameter in parameters]
    if not all(np.isfinite(array).all() for array in arrays):
        raise ValueError("A parameter is not finite.")
    tensors: list[Tensor] = list(map(torch.from_numpy, arrays))
    return family(*tensors, validate_args=True)


def _scipy(family: str, *shapes: Any, **others: Any) -> Any:
    from scipy import stats  # It takes half a second, which only its users should pay.

    return from_scipy(getattr(stats, family)(*shapes, **others))


def _random(size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
    # No value may round to 1.
    return _torch(dist.Uniform, 0.0, 1.0 if np.dtype(dtype) == np.float64 else 1 - 2**-24)


def _gamma(shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
    return _torch(dist.Gamma, shape, np.divide(1, scale))


def _binomial(n: Any, p: Any, size: Any = None) -> Any:
    return _torch(dist.Bernoulli, p) if np.all(np.equal(n, 1)) else _torch(dist.Binomial, n, p)


def _triangular(left: Any, mode: Any, right: Any, size: Any = None) -> Any:
    width = np.subtract(right, left)
    return _scipy("triang", np.subtract(mode, left) / width, loc=left, scale=width)


def integer_range(
    low: Any, high: Any = None, size: Any = None, dtype: Any = None, endpoint: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The least value of ``integers``, and the number of its values."""
    low, high = (0, low) if high is None else (low, high)
    low, high = (np.trunc(np.array(bound, np.float64)) for bound in (low, high))
    return low, high - low + endpoint


def _integers(*args: Any, **kwargs: Any) -> Any:
    """From 0. A few values are unordered categories, such as actions, and many are a quantity."""
    low, count = integer_range(*args, **kwargs)
    if (abs(low) + count > MOST_INTEGERS).any():
        raise ValueError("The integers are too large.")
    if count.ndim or count > FEW_CATEGORIES:
        return _scipy("randint", 0, count)
    return categorical(np.ones(int(count)))


def categorical(chances: Any) -> Any:
    return _torch(dist.Categorical, chances)


LAWS: dict[str, Callable[..., Any]] = {
    "random": _random,
    "uniform": lambda low=0.0, high=1.0, size=None: _torch(dist.Uniform, low, high),
    "triangular": _triangular,
    "beta": lambda a, b, size=None: _torch(dist.Beta, a, b),
    "standard_normal": lambda *_, **__: _torch(dist.Normal, 0.0, 1.0),
    "normal": lambda loc=0.0, scale=1.0, size=None: _torch(dist.Normal, loc, scale),
    "lognormal": lambda mean=0.0, sigma=1.0, size=None: _torch(dist.LogNormal, mean, sigma),
    "standard_t": lambda df, size=None: _torch(dist.StudentT, df, 0.0, 1.0),
    "standard_cauchy": lambda size=None: _torch(dist.Cauchy, 0.0, 1.0),
    "laplace": lambda loc=0.0, scale=1.0, size=None: _torch(dist.Laplace, loc, scale),
    "logistic": lambda loc=0.0, scale=1.0, size=None: _torch(dist.Logistic, loc, scale),
    "gumbel": lambda loc=0.0, scale=1.0, size=None: _torch(dist.Gumbel, loc, scale),
    "standard_exponential": lambda *_, **__: _torch(dist.Exponential, 1.0),
    "exponential": lambda scale=1.0, size=None: _torch(dist.Exponential, np.divide(1, scale)),
    "standard_gamma": lambda shape, *_, **__: _gamma(shape),
    "gamma": _gamma,
    "chisquare": lambda df, size=None: _gamma(np.divide(df, 2), 2.0),
    "weibull": lambda a, size=None: _torch(dist.Weibull, 1.0, a),
    "rayleigh": lambda scale=1.0, size=None: _torch(
        dist.Weibull, np.multiply(scale, math.sqrt(2)), 2.0
    ),
    "pareto": lambda a, size=None: _scipy("lomax", a),
    "wald": lambda mean, scale, size=None: _scipy("invgauss", np.divide(mean, scale), scale=scale),
    "integers": _integers,
    "binomial": _binomial,
    "poisson": lambda lam=1.0, size=None: _torch(dist.Poisson, lam),
    "geometric": lambda p, size=None: _scipy("geom", p),
    "negative_binomial": lambda n, p, size=None: _torch(
        dist.NegativeBinomial, n, np.subtract(1, p, dtype=np.float64)
    ),
}
