"""The same runs under other input distributions: each weight ``f / q`` times ``g / f``."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from cesis_torch.answers import coverage
from cesis_torch.answers.surrogate.population import Population
from cesis_torch.estimation import diagnostics, estimator, intervals
from cesis_torch.estimation.probability import Reporter
from cesis_torch.estimation.records import Note, Round
from cesis_torch.estimation.runs import Runs
from cesis_torch.model.errors import ModelError
from cesis_torch.model.input_law import InputLaw, Scored
from cesis_torch.model.simulator import Simulator
from cesis_torch.storage.record import StudyRecord

REWEIGHTED = "reweighted "
"""Starts the stored name of the method, so that no study resumes from such a record."""

LEAST_MISSED = 0.01  # Of its estimate. A study is not trusted to have missed less than this.
GLIMPSE_LEVEL = 0.8  # One lucky run then shows about a tenth of its weight.
TOLERATED = 0.1  # Of the new estimate. The doubt is a worst case, so this much of it may pass.
SAME_DENSITY = (
    2e-3  # In the log. Float32 leaves this much between a plain call and a vectorized one.
)


def is_reweighted(settings: Mapping[str, Any]) -> bool:
    return str(settings["method"]).startswith(REWEIGHTED)


def stand_in(
    model: Callable[..., Any],
    own: Simulator | None,
    args: Sequence[Any] | None = None,
    kwargs: Mapping[str, Any] | None = None,
) -> Simulator:
    """Another model, with the arguments of the study's ``own`` unless it cannot take them."""
    inherited = ((), {}) if own is None else (own.bound.args, own.bound.kwargs)
    try:
        inspect.signature(model).bind_partial(*inherited[0], **inherited[1])
    except (TypeError, ValueError):
        inherited = (), {}
    args = inherited[0] if args is None else args
    return Simulator(model, args=args, kwargs={**inherited[1], **(kwargs or {})}, inputs_only=True)


def reweighted(
    record: StudyRecord,
    own: Simulator | None,
    other: Simulator,
    population: Population | None,
    *,
    reliable: bool,
) -> tuple[StudyRecord, list[Round] | None]:
    """The record with the weights of ``other`` and their warnings, and the population's too."""
    new = law_of(other, record)
    runs = _densities(record)
    after = new.score_runs(runs.values)
    old = None if own is None else law_of(own, record)
    before = None if old is None else old.score_runs(runs.values)
    if old is None or before is None or not drew(old, before, record):
        old, log_density = None, _recorded_density(record, runs)
    else:
        _check_comparable(old, new)
        log_density = before.log_density
    rounds, log_ratios = _moved(record.rounds, log_density, after)
    notes, emulated, reached = [*record.notes, _REMINDER], None, log_ratios
    if old is None:
        notes.append(_UNCHECKED)
    else:
        if population is not None:
            emulated, drawn = population.drawn_by(old, new)
            emulated, changes = _moved(emulated, drawn.log_density, new.score(drawn.values))
            # Runs surround the likeliest inputs, so there the surrogate vouches as a run would.
            inner = emulated[0].plan.points.square().mean(1) < 1
            reached = torch.cat([log_ratios, changes[inner]])
        notes += _coverage_notes(record, emulated or rounds, old, new, reached)
        unchanged = (log_ratios[log_density.isfinite()].abs() < 1e-12).all()
        if unchanged and old.simulator.reach().digests != other.reach().digests:
            notes.append(_SAME_INPUTS)
    if not reliable:
        notes.append(_not_covered("the study that they come from is not reliable itself"))
    settings = {
        **record.settings,
        "method": REWEIGHTED + record.settings["method"].removeprefix(REWEIGHTED),
        "method_settings": None,
        "probability": None,
    }
    if settings["threshold"] is None:
        settings["threshold"] = record.event.threshold
    return replace(record, rounds=tuple(rounds), notes=tuple(notes), settings=settings), emulated


def _moved(rounds: Sequence[Round], before: Tensor, after: Scored) -> tuple[list[Round], Tensor]:
    """The rounds under the new density, and its log ratio to the one before."""
    # A run that the study's own model rules out has no weight to change.
    log_ratios = torch.where(before.isfinite(), after.log_density - before, -math.inf)
    log_prior = after.log_prior.masked_fill(after.log_density == -math.inf, -math.inf)
    sizes = [len(r) for r in rounds]
    moved = [
        replace(
            r,
            plan=replace(r.plan, log_weights=r.plan.log_weights + change),
            runs=replace(r.runs, log_prior=prior),
        )
        for r, change, prior in zip(
            rounds, log_ratios.split(sizes), log_prior.split(sizes), strict=True
        )
    ]
    return moved, log_ratios


def require_steady_sites(record: StudyRecord, question: str) -> None:
    """Refuse a study in which a run that ended well skipped an input, or met another."""
    if not record.layout.sites:
        raise ModelError(
            f"{question} needs inputs, and this study has only noise. Draw the model's variables "
            "with pyro.sample, and name any discrete ones in `inputs`."
        )
    tables = [r.runs for r in record.rounds]
    skipped = any((runs.values.isnan().any(1) & ~runs.broken).any() for runs in tables)
    strayed = any(runs.strays is not None and runs.strays.any() for runs in tables)
    if skipped or strayed or record.layout.late or any(t.late_values is not None for t in tables):
        raise ModelError(
            f"{question} needs the same inputs in every run, and this study's sites come and go, "
            "as in an episode that ends early. `drivers()` and `failures(n)` work for it."
        )


def law_of(simulator: Simulator, record: StudyRecord) -> InputLaw:
    require_steady_sites(record, "Weighing the runs by their density")
    values = record.rounds[0].values
    return InputLaw(simulator, record.layout, values[values.isnan().sum(1).argmin()])


def drew(law: InputLaw, scored: Scored, record: StudyRecord) -> bool:
    """Whether the runs show that they came from this law. ``scored`` holds all of them."""
    stored = _densities(record).log_prior
    if stored is not None and (known := stored.isfinite()).any():
        return torch.allclose(scored.log_prior[known], stored[known], 1e-5, SAME_DENSITY)
    first = record.rounds[0]
    if first.plan.space != "normal" or first.plan.points.shape[1] != law.dimension:
        return False
    reached = ~first.values.isnan()
    values = law.draw(first.plan.points).values
    return torch.allclose(values[reached], first.values[reached], rtol=1e-6, atol=0)


def _densities(record: StudyRecord) -> Runs:
    """All runs, without the columns that may be large."""
    tables = (r.runs for r in record.rounds)
    return Runs.join([Runs(t.values, t.outputs, log_prior=t.log_prior) for t in tables])


def _recorded_density(record: StudyRecord, runs: Runs) -> Tensor:
    weighed = torch.cat([r.log_weights for r in record.rounds]) > -math.inf
    if runs.log_prior is None or not runs.log_prior[weighed].isfinite().all():
        raise ModelError(
            "Reweighting needs the density of each run's inputs, which this study has not kept for "
            "all of them. Give the model as it was when the runs were made: "
            "Result.load(path, model)."
        )
    return runs.log_prior


def _check_comparable(old: InputLaw, new: InputLaw) -> None:
    kinds = old.kinds()
    for name, kind in new.kinds().items():
        if kind != kinds[name]:
            raise ModelError(
                f"The input {name!r} is discrete, or on a simplex, in only one of the two models, "
                "so its densities have no ratio. Make a new study."
            )
    for name, digests in new.noise.items():
        if digests != old.noise.get(name):
            raise ModelError(
                f"The other model adds or changes the site {name!r}, which is not an input of the "
                "study. Only inputs can be reweighted. Make a study with it in `inputs`."
            )


def _coverage_notes(
    record: StudyRecord, rounds: Sequence[Round], old: InputLaw, new: InputLaw, log_ratios: Tensor
) -> Iterator[Note]:
    event = record.event
    study, estimate = Reporter(record.rounds, event), Reporter(rounds, event).estimate()
    found = study.estimate().value
    counted = torch.cat(estimator.pooled_log_weights(record.rounds)) > -math.inf
    tolerance = max(TOLERATED * estimate.value, 2 * estimate.std_error)
    glimpsed, deeper = 0.0, False
    if not rounds[-1].plan.emulated:  # A surrogate has learnt from every run, and fills the gaps.
        # Rounds that only explore have no weight, but may have seen failures that others did not.
        failed = torch.cat([event.failed(r) for r in rounds])
        reach = log_ratios.masked_fill(~(failed & counted), -math.inf).max() + coverage.ROUNDING
        beyond = failed & (log_ratios > reach)
        parts = zip(rounds, beyond.split([len(r) for r in rounds]), strict=True)
        glimpses = (estimator.round_mean(*part) for part in parts)
        glimpsed = max(intervals.gamma_interval(part, GLIMPSE_LEVEL)[0] for part in glimpses)
        # Strata leave the depths of the failure region bare, whatever ratios other runs have.
        stratified = any(r.plan.expected is not None for r in rounds)
        deeper = stratified and bool(failed[log_ratios.topk(len(failed) // 4).indices].any())
    hidden = coverage.doubt(
        old,
        new,
        torch.cat([r.values for r in record.rounds])[counted].cpu(),
        None if deeper else log_ratios.cpu(),
        allowance=max(study.interval()[1] - found, LEAST_MISSED * found),
        negligible=tolerance / 10 or 1.0,
    )
    serious = any(note.serious for note in diagnostics.diagnose(rounds, event))
    if serious or not estimate.has_enough_hits:
        yield _not_covered("too few failed runs lie where those distributions put their weight")
    elif max(hidden, glimpsed) > tolerance:
        yield _not_covered(
            f"failures with a probability of about {max(hidden, glimpsed):.1g} could lie where the "
            "study has too few runs to count them"
        )


def _not_covered(reason: str) -> Note:
    return Note(
        "not-covered",
        f"The runs do not cover the other input distributions: {reason}. Make a study of the other "
        "model itself.",
    )


_REMINDER = Note(
    "reweighted",
    "These are the runs of a study of other input distributions, reweighted. The simulator and its "
    "noise are that study's.",
    serious=False,
)
_UNCHECKED = Note(
    "coverage-unchecked",
    "Without the study's own model as it was when the runs were made, it cannot be checked that "
    "they cover the other distributions, or that the support has not grown. Leave that model "
    "unchanged, and give it when you load: Result.load(path, model).",
)
_SAME_INPUTS = Note(
    "same-inputs",
    "The other model differs from the study's, but its inputs have the same distributions, so this "
    "is the study's own estimate. A change to the simulator or its noise needs a new study.",
)
