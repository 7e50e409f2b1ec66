"""One round: fit tilts to the runs so far, mix them with defensive ones, and draw."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch

from cesis_torch.estimation.records import Plan
from cesis_torch.estimation.steps import known_steps
from cesis_torch.methods.adaptive.schedule import whole_batches
from cesis_torch.methods.base import Context, largest_round, numpy_generator, tilted_plan
from cesis_torch.methods.missing_mass import allowing_for
from cesis_torch.methods.pooling import pooling_weight
from cesis_torch.methods.tilting import missing_mass
from cesis_torch.methods.tilting.elite import Elite, effective_share
from cesis_torch.methods.tilting.failure_modes import elite_of_every_mode
from cesis_torch.methods.tilting.fits import Training, first_parts, fit_parts
from cesis_torch.methods.tilting.history import History, read_history
from cesis_torch.methods.tilting.portfolio import LastRound, as_distribution, assemble
from cesis_torch.methods.tilting.roles import MEMORY, Memory, Role
from cesis_torch.mixtures.tilt import Tilt

LEARNING_SHARE, LEARNING_RUNS = 0.3, 6000  # Rounds have no pooling weight up to the lesser.
LATEST_LEADS = 0.6  # Of the budget. Rounds that may lack a failure mode have no weight up to there.
SHORTEST_HORIZON, LONGEST_RUN = 200, 6000
POOR = 0.03  # A round's effective failures a run, below which the next one counts less.
WINDOW_NUMBERS, GRADIENT_NUMBERS = 64, 1024  # What a run reports of its sites with many categories.


def round_size(context: Context) -> int:
    """Many small rounds first, since each takes the proposal only one level further."""
    first = min(max(context.budget / 26, min(context.budget / 8, 100), 2), 512)
    growth = 0.2 if context.spent < 15_000 else 0.6
    most = 8 * largest_round(context.inputs.dimension)
    size = round(min(max(first, growth * context.spent), most))
    return whole_batches(size, context.remaining, context.batch)


def plan_tilted(context: Context, *, gradients: bool, spread: float) -> Plan:
    """One cross-entropy step: choose the elite, fit the components, and draw from their mixture."""
    device, rng = context.device, numpy_generator(context)
    # If a committor came first and gave way, the tilt's schedule starts afresh.
    own = context.keeping([r for r in context.rounds if not getattr(r.plan.space, "aims", False)])
    runs, history = round_size(own), read_history(own)
    draws = max(context.inputs.dimension, 1) if history is None else history.draws
    learning_runs = min(LEARNING_SHARE * own.budget, LEARNING_RUNS)
    if t := _training(context, history, runs, rng, is_early=own.spent < learning_runs):
        parts, elite = fit_parts(t), t.elite
        signs = [*(part.missing for part in parts), t.modes.missing]
    else:
        parts, elite, signs = first_parts(draws), None, []

    efficiency = 0.0
    has_lead = any(sign.notes for sign in signs) and own.spent < LATEST_LEADS * own.budget
    if t and not (t.is_learning or has_lead):
        evenness = min(1.0, effective_share(t.history, t.level) / POOR)
        efficiency = min(1.0, own.spent / learning_runs / 2) * evenness
    signs += missing_mass.of_runs(context, elite)
    if runs == context.remaining and elite and elite.level is None:
        signs.append(missing_mass.forgotten_failures(context))
        signs.append(missing_mass.settled_late(own, learning_runs))

    fields, roles = assemble(parts, history.families if history else [])
    tilt = Tilt(
        **fields,
        steps=known_steps(context.rounds),
        horizon=_horizon(context, elite),
        runs=min(runs, 256 if gradients else 512),
        window=math.ceil((GRADIENT_NUMBERS if gradients else WINDOW_NUMBERS) / draws),
        spread=spread,
        searches=t is not None and Role.NEIGHBOURS in roles and not t.is_pass_fail,
    )
    pieces = next((part.pieces for part in parts if part.pieces is not None), np.zeros((0, 0)))
    memory = Memory(*(torch.as_tensor(array, device=device) for array in (roles, pieces)))
    plan = replace(
        tilted_plan(tilt, runs, pooling_weight(context, runs, efficiency), rng, context),
        level=elite.level if elite else None,
        state=MEMORY.write(memory),
        wants_gradients=gradients,
        proposal=None if history is None else as_distribution(tilt, history, device),
    )
    return allowing_for(plan, *signs)


def _training(
    context: Context,
    history: History | None,
    runs: int,
    rng: np.random.Generator,
    *,
    is_early: bool,
) -> Training | None:
    """None until a tilt's runs have an elite."""
    if history is None or not history.families or (memory := MEMORY.read(context)) is None:
        return None
    if (modes := elite_of_every_mode(history, context, early=is_early)) is None:
        return None
    tilt = context.rounds[-1].plan.space
    assert isinstance(tilt, Tilt)
    last = LastRound(tilt, *(tensor.numpy(force=True) for tensor in memory))
    is_learning = is_early or modes.elite.level is not None
    return Training(context, history, modes, last, runs, is_learning, rng)


def _horizon(context: Context, elite: Elite | None) -> int:
    """How many steps are tilted: 1.5 times the elite's loops, within what a run may draw."""
    longest = context.inputs.dimension
    if elite is None:
        return max(SHORTEST_HORIZON, longest)
    loops = [f for f in elite.runs.families if len(f.run)]
    lengths = [np.quantile(np.bincount(f.run) / f.kind.size, 0.98) for f in loops]
    most = LONGEST_RUN / max(1, sum(f.kind.size for f in loops if f.sites > 1))
    return max(longest, int(min(max(SHORTEST_HORIZON, 1.5 * max(lengths, default=0)), most)))
