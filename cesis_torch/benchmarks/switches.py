"""Ways to switch off one part of ``Adaptive``. They patch its modules, for one study at a time."""

from __future__ import annotations

import math
import pkgutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple
from unittest import mock

import torch

Reach = Literal["all", "few", "index", "many"]
"""The problems that a part acts on: all, or those with up to 20, over 4, or over 20 inputs."""


class Switch(NamedTuple):
    """``change`` turns the object at ``target``, in ``methods.adaptive``, into its stand-in."""

    part: str
    reach: Reach
    target: str
    change: Callable[[Any], Any]


def _set(value: object) -> Callable[[Any], Any]:
    return lambda _: value


def _gives(value: object) -> Callable[[Any], Any]:
    return _set(lambda *_: value)


def _then(edit: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda function: lambda *args: edit(function(*args))


def _component(name: str, part: str, reach: Reach = "all") -> Switch:
    drop = _then(lambda listed: {key: c for key, c in listed.items() if key != name})
    return Switch(part, reach, "proposal.defensive.components", drop)


def _plain_uniforms(replicates: int, size: int, width: int, generator: torch.Generator) -> Any:
    shape = replicates * size, width
    return torch.rand(shape, generator=generator, dtype=torch.float64, device=generator.device)


_FIT, _PRIOR = "proposal.cross_entropy.", "surrogate.index_prior."
_REGRESSION, _TRAINING = "surrogate.regression.", "surrogate.index_training."
_FIRST = _set(lambda first, *_: first)

SWITCHES = {
    "widened": _component("widened", "Defensive: the fit, widened"),
    "failures": _component("failures", "Defensive: the fit to the failures"),
    "bridge": _component("bridge", "Defensive: the bridge to the prior"),
    "wide": _component("wide", "Defensive: the prior and wider copies"),
    "climb": _component("climb", "Runs beyond an intermediate level"),
    "sharp": Switch(
        "Defensive: more at a sharp boundary", "all", "proposal.defensive.SHARP_RUNS", _set(0)
    ),
    "jumpy": Switch(
        "Defensive: more if the output jumps", "all", "proposal.defensive.JUMPY_RUNS", _set(0)
    ),
    "early": Switch(
        "Defensive: more in early rounds", "all", "proposal.defensive.EARLY_RUNS", _set(0)
    ),
    "power-tail": Switch(
        "The noise's power tail", "few", "surrogate.location_scale.fit_power_tail", _gives(None)
    ),
    "hidden-region": Switch(
        "The search for hidden regions", "many", "proposal.exploration.THOUGHT_SAFE", _set(1e-300)
    ),
    "bearing": Switch(
        "The search's bearing",
        "many",
        "proposal.exploration.Tally.follow",
        _set(lambda _, wide: wide),
    ),
    "certain": Switch(
        "Runs where failure is certain", "all", "optimal.CERTAIN_FAILURE", _set(1e-9)
    ),
    "faint": Switch("No runs for faint chances", "all", "optimal.FAINT_FAILURES", _set(1e-200)),
    "warm-start": Switch(
        "The mixture's warm start", "all", _FIT + "_warm_start", _set(lambda _, failures: failures)
    ),
    "shifts": Switch(
        "A shift for each failure mode",
        "index",
        _FIT + "_along",
        lambda along: lambda modes, *rest: along(modes[:0], *rest),
    ),
    "rqmc": Switch(
        "Randomised quasi-Monte Carlo",
        "all",
        "cesis_torch.mixtures.rqmc.shifted_sobol",
        _set(_plain_uniforms),
    ),
    "thinning": Switch("Thinning", "all", "schedule.oversampling", _gives(1.0)),
    "ordering": Switch(
        "Thinning in order of contribution",
        "all",
        "sampling._by_contribution",
        lambda order: lambda keys: order(torch.zeros_like(keys)),
    ),
    "steady": Switch(
        "Pooling: less while the fit changes", "all", "schedule.STEADY_LOG_MASS", _set(math.inf)
    ),
    "learning": Switch(
        "Pooling: less early among many inputs", "index", "schedule.LEARNING_RUNS_AN_INPUT", _set(0)
    ),
    "uneven": Switch(
        "Pooling: less after uneven weights", "many", "schedule.EVEN_WEIGHTS", _set(1e-9)
    ),
    "poor-rounds": Switch(
        "Pooling: none for poor rounds", "all", "schedule.LEAST_EFFICIENCY", _set(0)
    ),
    "log-scale": Switch(
        "Regression on a log scale", "all", "surrogate.scales.STRONG_SKEW", _set(math.inf)
    ),
    "relevance": Switch("Less weight on far runs", "all", _REGRESSION + "LEAST_RELEVANCE", _set(1)),
    "heavy-centres": Switch(
        "Bumps on the heaviest failures",
        "all",
        _REGRESSION + "_centres",
        _then(lambda rows: (rows[0], rows[1][:0])),
    ),
    "correction": Switch("The logistic correction", "all", _REGRESSION + "PENALTIES", _set((1e4,))),
    "precision": Switch(
        "Less weight on noisy runs", "all", "surrogate.location_scale.MOST_PRECISION", _set(1e-9)
    ),
    "held-out": Switch(
        "Calibration on held-out runs", "index", _TRAINING + "OVERFIT", _set(math.inf)
    ),
    "saturation": Switch(
        "Index: bounded inputs level off",
        "index",
        "surrogate.reduction.measure_saturation",
        _then(torch.zeros_like),
    ),
    "filter": Switch("Index: the sliding filter", "index", _PRIOR + "FILTER_DIMENSIONS", _set(())),
    "idle-filter": Switch(
        "Index: an idle filter is dropped", "index", _TRAINING + "FILTER_TRIAL", _set(math.inf)
    ),
    "waves": Switch("Index: a prior on slow waves", "index", _PRIOR + "WAVES", _set(0)),
    "last-slopes": Switch(
        "Index: a prior from the last slopes",
        "index",
        _TRAINING + "Prior",
        lambda prior: lambda last, index, _, *rest: prior(last, index, None, *rest),
    ),
    "curvature": Switch(
        "Index: each input's square", "index", _PRIOR + "CURVATURE_SCALE", _set(1e-4)
    ),
    "reseeding": Switch("Index: idle planes are moved", "index", _TRAINING + "_reseeded", _FIRST),
    "mean-seeds": Switch(
        "Index: planes move to means of runs", "many", _TRAINING + "_after_means", _FIRST
    ),
    "undershoot": Switch(
        "Index: falling short costs more", "index", _TRAINING + "UNDERSHOOT_COST", _set(1)
    ),
    "shell": Switch(
        "Index: less weight on wide runs", "index", _TRAINING + "LEAST_SHELL_WEIGHT", _set(1)
    ),
}


@contextmanager
def switched_off(name: str) -> Iterator[None]:
    _, _, target, change = SWITCHES[name]
    if not target.startswith("cesis_torch."):
        target = f"cesis_torch.methods.adaptive.{target}"
    with mock.patch(target, change(pkgutil.resolve_name(target))):
        yield
