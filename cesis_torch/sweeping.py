"""The failure probability as a function of one of the model's arguments, from one set of runs."""

from __future__ import annotations

import dataclasses
import inspect
import math
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import pyro
import pyro.distributions as dist
import torch
from numpy.typing import ArrayLike
from torch.distributions import ExpTransform

from cesis_torch import plots
from cesis_torch.answers import display, report
from cesis_torch.answers.sweep import GRID, Bounds, Chance, Figure, SweptReading
from cesis_torch.distributions.function import FunctionModel
from cesis_torch.driver import estimate
from cesis_torch.limits import Thresholds
from cesis_torch.methods.adaptive import Adaptive
from cesis_torch.methods.adaptive.sweeping import LEAST_BUDGET, Sweeping
from cesis_torch.model.simulator import site_names
from cesis_torch.result import Result
from cesis_torch.settings import MAX_BUDGET, whole_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

REFUSED = "probability", "target_cov", "state", "proposal", "known_runs", "condition", "posterior"


def sweep(
    model: Callable[..., Any],
    threshold: Thresholds,
    *,
    over: Mapping[str, tuple[float, float]],
    budget: int,
    **options: Any,
) -> Sweep:
    """Estimate ``P(Y > threshold)`` over a range of one keyword argument of the model.

    Args:
        over: The argument's name, and its range. The model gets it as a float; or with
            ``vectorized=True`` as a tensor, like the value of a scalar site.
        options: Those of :func:`~cesis_torch.estimate`, such as ``tail``, ``inputs``, ``seed``,
            ``executor`` and ``checkpoint``. A ``method`` must be an ``Adaptive``.

    Example:
        >>> def model(strength):
        ...     return pyro.sample("load", dist.Normal(10.0, 2.0)) / strength
        >>> curve = sweep(model, 1.0, over={"strength": (15, 20)}, budget=60, seed=0)
        >>> f"{curve.at(15.5).probability:.1e}", round(curve.solve(1e-4).value, 1)
        ('3.0e-03', 17.4)
    """
    name, low, high = _range(over)
    whole_number("budget", budget, LEAST_BUDGET, MAX_BUDGET)
    for option in (option for option in REFUSED if not _is_off(options.get(option))):
        raise TypeError(f"A sweep takes no {option}=. Leave it out, or call estimate().")
    if type(method := options.pop("method", None) or Adaptive()) is not Adaptive:
        raise TypeError(f"A sweep's method must be an Adaptive(); got {method!r}.")
    if method.surrogate is not None or method.gradients:
        raise TypeError("A sweep learns with its own Gaussian process: no surrogate or gradients.")
    _check_argument(model, name, options.get("args", ()), options.get("kwargs") or {})
    swept = Swept(model, name, low, high, options.get("device"))
    if (inputs := site_names(options.get("inputs"), "inputs")) is not None:
        options["inputs"] = [swept.site, *inputs]
    method = Sweeping(**dataclasses.asdict(method), name=name, low=low, high=high)
    return Sweep(estimate(swept, threshold, budget=budget, method=method, **options))


class Sweep:
    """The failure probability along a parameter. Nothing here runs the simulator.

    Attributes:
        name, bounds: The parameter's.
        result: The study behind it, for its ``table()``. There the parameter is an input.
    """

    def __init__(self, result: Result) -> None:
        method = result.record.settings.get("method_settings") or {}
        if method.get("class") != Sweeping.__name__:
            raise ValueError("This study is no sweep. Read it with Result.load.")
        self.result, self.name, self.bounds = (
            result,
            method["name"],
            Bounds(method["low"], method["high"]),
        )
        self._reading = SweptReading(result.record, self.name, self.bounds)

    def at(self, value: ArrayLike) -> Chance:
        """The probability at a value of the parameter, or at an array of them."""
        return self._reading.at(value)

    def solve(self, probability: float, *, between: tuple[float, float] | None = None) -> Figure:
        """The value of the parameter that has this probability; if several do, that ``between``.

        Raises:
            ValueError: No value in the range has it, or several do.
        """
        return self._reading.solve(probability, between)

    def ratio(self, value: float, other: float) -> Figure:
        """How many times as likely failure is at ``value`` as at ``other``."""
        return self._reading.ratio(value, other)

    def plot(self, target: float | None = None, *, ax: Axes | None = None) -> Axes:
        """The curve with its 95% interval, and the value that meets a ``target`` probability."""
        curve = self.at(self._reading.grid(2 * GRID - 1))
        met = None if target is None else (self.solve(target).value, target)
        ax = plots.axes_for(ax, self.reliable)
        plots.along(curve, (self.name, plots.quantity(self.result)), met, ax)
        ax.set_xscale("log" if self.bounds.is_logarithmic else "linear")
        return ax

    @property
    def runs(self) -> int:
        return self.result.runs

    @property
    def reliable(self) -> bool:
        """False if any warning is serious. No answer is then ``supported``."""
        return self._reading.reliable

    @property
    def warnings(self) -> list[str]:
        return [note.message for note in self._reading.notes]

    @property
    def warning_codes(self) -> list[str]:
        return [note.code for note in self._reading.notes]

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write every run to one file, which :meth:`load` reads without the model."""
        self.result.save(path, overwrite=overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Sweep:
        """Read a saved sweep, or the checkpoint of one."""
        return cls(Result.load(path))

    def __repr__(self) -> str:
        title = f"{plots.quantity(self.result)} against {self.name}, from {self.runs:,} runs"
        rows = self.at(self._reading.grid()).rows()
        rows = [{self.name: row.pop("parameter")} | row for row in rows]
        notes = report.warning_lines({"warnings": list(map(vars, self._reading.notes))})
        lines = ["NOT RELIABLE: " * (not self.reliable) + title, display.text_table(rows), *notes]
        return "\n".join(lines)


class Swept:
    """The model with its argument drawn as the first input."""

    def __init__(
        self, func: Callable[..., Any], name: str, low: float, high: float, device: Any
    ) -> None:
        self.func, self.name, self.site = func, name, f"sweep.{name}"
        self.bounds, self.device = (low, high), None if device is None else str(device)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        ends = torch.tensor(self.bounds, dtype=torch.float64, device=self.device)
        law = dist.Uniform(*ends)
        if Bounds(*self.bounds).is_logarithmic:
            law = dist.TransformedDistribution(dist.Uniform(*ends.log()), ExpTransform())
        value = pyro.sample(self.site, law)
        given = value.to(torch.get_default_dtype()) if value.dim() else value.item()
        return self.func(*args, **kwargs, **{self.name: given})


def _is_off(option: Any) -> bool:
    return option is None or option is False


def _range(over: Any) -> tuple[str, float, float]:
    try:
        ((name, (low, high)),) = over.items()
        low, high = sorted((float(low), float(high)))
        if isinstance(name, str) and -math.inf < low < high < math.inf:
            return name, low, high
    except (AttributeError, TypeError, ValueError):
        pass
    raise ValueError(
        "over must name one keyword argument of the model, with the two ends of its range, as in "
        f"{{'depth': (0.85, 1.15)}}; got {over!r}."
    )


def _check_argument(model: Any, name: str, args: Any, kwargs: Mapping[str, Any]) -> None:
    is_function = isinstance(model, FunctionModel)
    if name in kwargs or (is_function and name in model.laws):
        raise ValueError(f"{name!r} is swept, so it can have no value in kwargs, and no law.")
    try:
        inspect.signature(model.func if is_function else model).bind_partial(*args, **{name: 0.0})
    except TypeError as error:
        raise TypeError(f"The model cannot take {name!r} as a keyword argument: {error}.") from None
    except ValueError:
        pass  # A compiled function may not tell.
