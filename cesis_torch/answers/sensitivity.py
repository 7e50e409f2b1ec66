"""The derivative of the failure probability by a parameter of the inputs' distribution.

This is the score function method (Rubinstein, 1986): ``dP/dt = E[failed * d log f(x; t) / dt]``.
The score is a central difference of the density. Autograd would not reach SciPy's parameters, and
would silently miss one that passes through ``math.log``.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cesis_torch.answers import coverage, reweighting
from cesis_torch.answers.display import Answer, basis_of
from cesis_torch.answers.failures import FailedRuns
from cesis_torch.answers.surrogate.population import Population
from cesis_torch.distributions.function import FunctionModel
from cesis_torch.distributions.parameters import Parameter, copula_parameters, parameters_of
from cesis_torch.estimation import estimator
from cesis_torch.model.errors import ModelError
from cesis_torch.model.input_law import in_model_form
from cesis_torch.model.maps import find_map, log_density, to_site
from cesis_torch.model.simulator import Simulator
from cesis_torch.storage.record import StudyRecord

FIRST_STEP = 0.01  # Of the parameter's size.
LARGEST_CHANGE = 0.03  # Of a log density. The difference's relative error is its square over 6.
STEP_TRIALS = 6  # Each may shrink the step tenfold or more, down to float32's last digit.
MAX_PARAMETERS = 200  # Each costs a few passes over the failed runs.

MOVING = "It moves an end of the support, where the runs cannot give a derivative."
IDLE = "It changes no input's density. Only parameters of the inputs' distributions are taken."
STUCK = "It cannot be varied both ways."
VARYING = "Its distribution depends on earlier sites. Name arguments of the model."
OPAQUE = "Its distribution cannot be taken apart. Name arguments of the model."


@dataclass(frozen=True, repr=False)
class Sensitivity(Answer):
    """How the failure probability changes with one parameter.

    Attributes:
        value: The parameter's.
        derivative: ``dP / d(parameter)``; NaN if there is none to give.
        elasticity: The change of ``P`` in percent, for 1% more of the parameter.
        supported: False if there is no derivative, the result is not reliable, or its failures
            stem from a few chains.
        remark: Why there is no derivative.
    """

    name: str
    value: float
    derivative: float = math.nan
    std_error: float = math.nan
    elasticity: float = math.nan
    supported: bool = False
    remark: str = ""
    rests_on: str = "runs"


class _Density(NamedTuple):
    """A law at one value of a parameter: its log density, and values from its farthest reaches."""

    of: Callable[[Tensor], Tensor]
    extremes: Callable[[], Tensor]


def find_sensitivities(
    record: StudyRecord,
    population: Population | None,
    own: Simulator | None,
    model: Callable[..., Any] | None,
    arguments: Mapping[str, float] | None,
    *,
    reliable: bool,
) -> list[Sensitivity]:
    simulator = own if model is None else reweighting.stand_in(model, own)
    if simulator is None:
        raise ValueError(
            "Sensitivities need the inputs' distributions, which a file does not hold. Give the "
            "model: sensitivity(model=model), or Result.load(path, model)."
        )
    if arguments is None:
        return list(_Derivatives(record, population, simulator, reliable).by_distribution())
    try:
        given = {name: float(value) for name, value in arguments.items()}
    except (AttributeError, TypeError, ValueError):
        raise TypeError(
            "Give keyword arguments of the model, each with the one number that it had in the "
            f"study, as in sensitivity({{'mean': 10.0}}); got {arguments!r}."
        ) from None
    with_arguments = partial(reweighting.stand_in, simulator.model, simulator, None)
    derivatives = _Derivatives(record, population, with_arguments(given), reliable)
    return list(derivatives.by_argument(with_arguments, given))


class _Derivatives:
    """The derivatives that a study's failed runs give, or the failures of its population."""

    def __init__(
        self,
        record: StudyRecord,
        population: Population | None,
        simulator: Simulator,
        reliable: bool,
    ) -> None:
        self._record, self._reliable, rounds = record, reliable, record.rounds
        self._law = law = reweighting.law_of(simulator, record)
        scored = law.score_runs(torch.cat([r.values for r in rounds]))
        if not reweighting.drew(law, scored, record):
            raise ModelError(
                "The runs do not show that they came from this model's input distributions. "
                "Give the model, and the parameters' values, as they were in the study."
            )
        if population is not None:
            rounds, scored = population.drawn_by(law)
        self._failed = FailedRuns(rounds, record.event)
        self._values = self._failed.gather(lambda r: r.values)
        self._terms = scored.terms[torch.cat(self._failed.masks)]
        self._probability = estimator.failure_probability(rounds, record.event).value

    def by_distribution(self) -> Iterator[Sensitivity]:
        """For each parameter of each input's distribution."""
        law, terms = self._law, self._terms
        sites, model = dict(self._record.layout.by_name), law.simulator.model
        found: list[tuple[Parameter, Tensor]] = []
        # A marginal of a copula also shapes the sites after its own, so they vary together.
        if (
            isinstance(model, FunctionModel)
            and model.copula
            and sites.keys() >= {*model.correlated}
        ):
            joint = torch.stack([sites.pop(n).cut(self._values) for n in model.correlated], -1)
            found += [(p, joint) for p in copula_parameters(model.copula, model.correlated)]
        for name, site in sites.items():
            d, values = law.distributions[name], in_model_form(site, self._values)
            in_runs = terms[:, self._record.layout.sites.index(site)]
            fixed = torch.allclose(_density_of(d).of(values), in_runs, rtol=1e-9, atol=1e-9)
            own = (
                list(itertools.islice(parameters_of(d, name), MAX_PARAMETERS + 1)) if fixed else []
            )
            found += [(parameter, values) for parameter in own]
            if not own:
                yield Sensitivity(name, math.nan, remark=OPAQUE if fixed else VARYING)
        if len(found) > MAX_PARAMETERS:
            raise ValueError(
                f"The inputs' distributions have more than {MAX_PARAMETERS} parameters. Make those "
                "of interest arguments of the model, and name them: sensitivity({'mean': 10.0})."
            )
        for parameter, values in found:
            at = partial(_density_at, parameter)
            yield self._row(parameter.name, parameter.value, at, values)

    def by_argument(
        self, simulator_with: Callable[[Mapping[str, float]], Simulator], given: Mapping[str, float]
    ) -> Iterator[Sensitivity]:
        """For keyword arguments of a model, whose values in the study were those ``given``."""
        noise = self._law.noise

        def at(name: str, value: float) -> _Density:
            law = reweighting.law_of(simulator_with({**given, name: value}), self._record)
            if law.noise != noise:
                raise ModelError(
                    f"The argument {name!r} changes a site that is not an input. Make a study with "
                    f"these in `inputs` too: {list(noise)}."
                )
            return _Density(
                lambda values: law.score(values).log_density,
                lambda: law.draw(coverage.wide_normals(law.dimension)[0]).values,
            )

        for name, value in given.items():
            yield self._row(name, value, partial(at, name), self._values)

    def _row(
        self, name: str, value: float, at: Callable[[float], _Density], values: Tensor
    ) -> Sensitivity:
        scores = _scores(at, value, values)
        if isinstance(scores, str):
            return Sensitivity(name, value, remark=scores)
        slope = estimator.reported_mean(self._failed.rounds, self._failed.times(scores))
        # The scores of a few chains may cancel by luck.
        typical = self._probability * math.sqrt(self._failed.weights @ scores.double().square())
        # Quasi-random runs can be more precise than the difference is.
        error = math.hypot(slope.std_error, LARGEST_CHANGE**2 / 2 * slope.value)
        error = math.hypot(error, typical * self._failed.total.one_hit)
        supported = self._reliable and self._failed.are_enough
        elasticity = slope.value * value / self._probability
        figures = slope.value, error, elasticity, supported
        return Sensitivity(name, value, *figures, rests_on=basis_of(self._failed.rounds))


def _scores(at: Callable[[float], _Density], value: float, values: Tensor) -> Tensor | str:
    """``d log f / dt`` at each of the values, or the reason why there is none."""
    centre, step = at(value).of(values), FIRST_STEP * (abs(value) or 1.0)
    for _ in range(STEP_TRIALS):
        # A model may keep the parameter in float32, which must not round the step.
        low, high = (float(np.float32(value + side * step)) for side in (-1, 1))
        if abs(high - value - step) + abs(value - low - step) > step / 100:
            low, high = value - step, value + step
        try:
            below, above = at(low), at(high)
            down, up = below.of(values) - centre, above.of(values) - centre
        except ModelError:
            raise
        except ValueError:  # The step has left the parameter's range.
            step /= 10
            continue
        change = float(np.quantile(torch.maximum(down.abs(), up.abs()).clamp(max=9).cpu(), 0.9))
        if change > LARGEST_CHANGE:
            step *= 0.8 * LARGEST_CHANGE / change
            continue
        for one, other in (below, above), (above, below):
            ends = one.extremes()
            if (one.of(ends).isfinite() & (other.of(ends) == -math.inf)).any():
                return MOVING
        return (up.exp() - down.exp()) / (high - low) if up.any() or down.any() else IDLE
    return STUCK


def _density_at(parameter: Parameter, value: float) -> _Density:
    return _density_of(parameter.varied(value))


def _density_of(d: Any) -> _Density:
    def of(values: Tensor) -> Tensor:
        terms = log_density(d, values).reshape(len(values), -1).sum(1)
        return terms.masked_fill(values.reshape(len(values), -1).isnan().any(1), 0.0)

    def extremes() -> Tensor:
        mapping = find_map(d)
        u = coverage.wide_normals(mapping.size * math.prod(d.batch_shape))[0]
        return to_site(d, mapping.apply(u.reshape(-1, *d.batch_shape, mapping.size))[0], u.dtype)

    return _Density(of, extremes)
