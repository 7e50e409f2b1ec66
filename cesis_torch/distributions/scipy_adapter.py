"""SciPy's distributions as Pyro's."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from cesis_torch.distributions.base import MappedDistribution, between
from cesis_torch.distributions.scipy_tails import Law
from cesis_torch.mixtures.distributions import normal_log_density
from cesis_torch.model.maps.base import like, to_numpy


def from_scipy(frozen: Any, *, dtype: torch.dtype = torch.float64) -> Any:
    """A frozen ``scipy.stats`` distribution as a Pyro one, exact far into both tails.

    It takes any univariate one, and ``multivariate_normal``, ``multivariate_t`` and ``dirichlet``.

    Example:
        >>> from scipy import stats
        >>> wind = from_scipy(stats.weibull_min(2.0, scale=10.0))
        >>> wind.sample((3,)).shape, round(float(wind.icdf(torch.tensor(0.5))), 3)
        (torch.Size([3]), 8.326)
    """
    kind = type(frozen).__name__

    def tensors(*names: str) -> list[Any]:
        return [torch.tensor(np.array(getattr(frozen, name)), dtype=dtype) for name in names]

    if kind == "multivariate_normal_frozen":
        return dist.MultivariateNormal(*tensors("mean", "cov"))
    if kind == "multivariate_t_frozen":
        df, loc, shape = tensors("df", "loc", "shape")
        return dist.MultivariateStudentT(df, loc, torch.linalg.cholesky(shape))
    if kind == "dirichlet_frozen":
        return dist.Dirichlet(*tensors("alpha"))
    return ScipyDistribution(_law_of(frozen), dtype)


def as_pyro(law: Any, what: str) -> Any:
    """A Pyro distribution as it is, and a SciPy one adapted."""
    if isinstance(law, dist.Distribution):
        return law
    if any(base.__module__.startswith("scipy.stats") for base in type(law).__mro__):
        return from_scipy(law)
    raise TypeError(
        f"{what} must be a distribution from scipy.stats or pyro.distributions, such as "
        f"scipy.stats.norm(10, 2); got {law!r}."
    )


class ScipyDistribution(MappedDistribution):
    """What :func:`from_scipy` gives. Autograd does not reach its parameters."""

    def __init__(self, law: Law, dtype: torch.dtype) -> None:
        self.law, self.dtype, self.device = law, dtype, torch.device("cpu")
        self.low, self.high = torch.from_numpy(law.call("support"))
        if self.low.isnan().any():
            raise ValueError(f"SciPy does not allow the parameters of {self}. Check their ranges.")
        if self.low.dim() and not law.parameters:
            raise ValueError(f"Give {self} one number for each parameter, and use .expand().")
        super().__init__(self.low.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        if self.law.discrete:
            return constraints.integer_interval(self.low, self.high)
        return between(self.low, self.high)

    def from_normal(self, u: Tensor) -> Tensor:
        u = self._broadcast(u)
        x = like(self.law.quantile(to_numpy(u)), u)
        if u.requires_grad and not self.law.discrete:
            slope = (normal_log_density(u.detach()) - self.log_prob(x)).exp().nan_to_num(0, 0)
            x = x + slope * (u - u.detach())
        return x

    def to_normal(self, value: Tensor) -> Tensor:
        return like(self.law.score(to_numpy(self._broadcast(value))), value)

    def log_prob(self, value: Tensor) -> Tensor:
        return like(self.law.log_density(to_numpy(value.double())), value)

    def cdf(self, value: Tensor) -> Tensor:
        return like(self.law.call("cdf", to_numpy(value.double())), value)

    def icdf(self, value: Tensor) -> Tensor:
        return like(self.law.call("ppf", to_numpy(value.double())), value)

    @property
    def mean(self) -> Tensor:
        return like(self.law.call("mean"), self.low)

    @property
    def variance(self) -> Tensor:
        name = "var" if hasattr(self.law.family, "var") else "variance"
        return like(self.law.call(name), self.low)

    def _broadcast(self, x: Tensor) -> Tensor:
        return torch.broadcast_tensors(x.double(), self.low)[0]

    def __repr__(self) -> str:
        family, given = self.law.family, self.law.parameters.items()
        listed = ", ".join(f"{name}={value}" for name, value in given)
        return f"from_scipy({family.name}({listed}))" if given else f"from_scipy({family})"


def _law_of(frozen: Any) -> Law:
    from scipy import stats  # It takes half a second, which only its users should pay.

    families = stats.rv_continuous, stats.rv_discrete
    if isinstance(frozen, families):
        if frozen.numargs and not hasattr(frozen, "xk"):
            raise TypeError(f"Give {frozen.name} its parameters: {frozen.name}({frozen.shapes}).")
        frozen = frozen()
    family: Any = getattr(frozen, "dist", None)
    if isinstance(family, families):
        discrete = isinstance(family, stats.rv_discrete)
        if family.name == "poisson_binom":  # Its one parameter is a vector, and no batch.
            return Law(frozen, {}, discrete)
        defaults = {"loc": 0.0} if discrete else {"loc": 0.0, "scale": 1.0}
        shapes = (family.shapes or "").replace(",", " ").split()
        given = defaults | dict(zip([*shapes, *defaults], frozen.args, strict=False)) | frozen.kwds
        if family.name == "vonmises":
            family = stats.vonmises_line  # The other's density repeats over the whole line.
        arrays = {name: _as_array(given[name]) for name in (*shapes, *defaults)}
        return Law(family, arrays, discrete)
    if all(hasattr(frozen, name) for name in ("icdf", "iccdf", "logpdf", "support")):
        bases = {base.__name__ for base in type(frozen).__mro__}
        return Law(frozen, {}, "DiscreteDistribution" in bases)
    raise TypeError(
        "from_scipy takes a univariate distribution of scipy.stats, such as scipy.stats.norm(10, "
        f"2), or multivariate_normal, multivariate_t or dirichlet; got a {type(frozen).__name__}."
    )


def _as_array(value: Any) -> np.ndarray:
    if isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled():
        raise ValueError(
            "A SciPy distribution was given a parameter that needs a gradient, which SciPy cannot "
            "pass on. Use a Pyro distribution here, or pass gradients=False."
        )
    return np.array(to_numpy(value) if isinstance(value, Tensor) else value, dtype=np.float64)
