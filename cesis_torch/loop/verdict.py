"""Whether a study stops, and what its user should hear of that."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from cesis_torch.estimation import diagnostics, estimator
from cesis_torch.estimation.probability import Reporter
from cesis_torch.estimation.records import Event, Note, Round
from cesis_torch.estimation.stopping import meets_target
from cesis_torch.loop import reruns
from cesis_torch.methods.adaptive.recipe import Recipe
from cesis_torch.settings import Settings
from cesis_torch.storage.record import StudyRecord

STRATUM = 1.5  # Over a round's runs, about the share of P in a stratum off the level aimed at.
PASSING = ("unfinished", "missed-target", "split-calls")
"""The warnings that are worded anew after each round. Any other stays with the study."""


def judged(record: StudyRecord, settings: Settings, *, in_mid_round: bool) -> StudyRecord:
    """The record with its threshold, its reason to stop and its warnings brought up to date."""
    event = settings.event()
    if record.rounds:
        event = event.with_scales(record.rounds[0], record.rounds[0].log_weights)
    if settings.probability is not None and record.rounds:
        event = _at_quantile(record.weighted().rounds, event, settings.probability)
    # Whether the model was ever checked as a simulator is a fact of the study's start.
    origin = {"inputs_only": record.settings.get("inputs_only", settings.inputs_only)}
    record = replace(record, event=event, settings=settings.to_json() | origin)
    reason, verdict = _reason(
        record.weighted(), settings, may_stop=bool(record.rounds) and not in_mid_round
    )
    meant = {"constant-seed"} if settings.frozen_noise else set()
    standing = [
        replace(note, serious=False) if note.code in meant else note
        for note in record.notes
        if note.code not in PASSING
    ]
    notes = (*standing, *reruns.notes(record, settings.budget), *verdict)
    return replace(record, stop_reason=reason, notes=notes)


def _at_quantile(rounds: Sequence[Round], event: Event, probability: float) -> Event:
    """The event with the finite threshold that is nearest to having this probability.

    Active learning measures precisely only the level that it aimed at. If that is near, it stands.
    """
    last = rounds[-1].plan
    if last.recipe == Recipe.ACTIVE_LEARNING and last.level is not None:
        aimed = replace(event, threshold=event.sign * last.level)
        found = estimator.failure_probability(rounds, aimed).value
        if abs(found / probability - 1) < STRATUM / len(last):
            return aimed
    threshold = estimator.threshold_for(rounds, event, probability)
    if math.isinf(threshold):
        outputs = torch.cat([r.outputs[r.outputs.isfinite()] for r in rounds])
        extreme = outputs.max if threshold > 0 else outputs.min
        threshold = float(extreme()) if len(outputs) else 0.0
    return replace(event, threshold=threshold)


def _reason(record: StudyRecord, settings: Settings, *, may_stop: bool) -> tuple[str, list[Note]]:
    spent, target = record.spent, settings.target_cov
    noisy = record.layout.noisy and not settings.frozen_noise
    if may_stop and target and meets_target(record.rounds, record.event, target, noisy=noisy):
        return "target_cov", []
    if not may_stop or record.round_runs < reruns.rounds_budget(record, settings.budget):
        message = (
            f"The study is unfinished: this estimate uses {spent:,} of {settings.budget:,} runs. "
            "Go on with it for the final one."
        )
        return "unfinished", [Note("unfinished", message, serious=False)]
    if not target or (found := Reporter(record.rounds, record.event).estimate()).cov <= target:
        return "budget", []
    remedy = "Go on from a checkpoint with a larger budget"
    if found.value and math.isinf(growth := diagnostics.growth_for(found, target)):
        remedy = "The posterior's draws alone err by more than that: give more of them"
    elif found.value:
        remedy += f" of about {spent * growth:,.0f} runs"
    message = (
        f"The budget ran out at a coefficient of variation of {found.cov:.3g}, short of "
        f"target_cov={target:g}. {remedy}."
    )
    return "budget", [Note("missed-target", message, serious=False)]
