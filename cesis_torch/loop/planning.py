"""Asking the method for the next round."""

from __future__ import annotations

import numpy as np
import torch

from cesis_torch.estimation.records import Plan
from cesis_torch.loop import memory, reruns
from cesis_torch.methods.base import Context, Inputs
from cesis_torch.model.noise import seeding
from cesis_torch.proposals.checked import Checked
from cesis_torch.proposals.defended import Defended
from cesis_torch.proposals.source import Source
from cesis_torch.settings import Settings
from cesis_torch.storage.record import StudyRecord


def next_plan(
    record: StudyRecord,
    settings: Settings,
    inputs: Inputs,
    device: torch.device,
    source: Source | None,
) -> Plan:
    # The generator must not repeat the stream of a run, which would tie noise to inputs.
    sequence = np.random.SeedSequence(settings.seed, spawn_key=(len(record.rounds),))
    private, shared = (int(word) >> 1 for word in sequence.generate_state(2))
    context = Context(
        inputs=inputs,
        event=record.event,
        budget=reruns.rounds_budget(record, settings.budget),
        rounds=record.rounds,
        generator=torch.Generator(device).manual_seed(private),
        device=device,
        stepwise=record.layout.stepwise,
        state_width=sum(record.layout.state_widths),
        target_cov=settings.target_cov,
        probability=settings.probability,
        known=record.known,
        categories=record.layout.categories,
        plates=record.layout.plates,
    )
    method = Checked(settings.method)
    with seeding.isolated(), torch.no_grad():
        seeding.start_run(shared)  # For a user's pilot, whose sample() takes no generator.
        plan = (method if source is None else Defended(method, source)).plan(context)
    if not 1 <= len(plan) <= context.remaining:
        raise RuntimeError(
            f"{record.settings['method']} planned {len(plan)} runs, with {context.remaining} "
            "left in the budget. A method must plan from 1 to all of them."
        )
    if plan.wants_gradients and settings.inputs_only:
        raise ValueError(
            "Gradients need the simulator inside the model, and ask and tell keep it outside. "
            "Use estimate(), or pass gradients=False."
        )
    # A study with a target may stop long before its budget.
    ahead = len(plan) if settings.target_cov else context.remaining
    last = record.rounds[-1].runs if record.rounds else None
    memory.check_fits(record.layout, ahead, gradients=plan.wants_gradients, last=last)
    return reruns.compensated(plan, record, settings.budget)
