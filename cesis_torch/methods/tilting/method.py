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
from cesis_torch.methods.pooling import pooling_weight
from cesis_torch.methods.tilting.elite import Elite, effective_share
from cesis_torch.methods.tilting.failure_modes import FailureModes, elite_of_every_mode
from cesis_torch.methods.tilting.fits import Fits
from cesis_torch.methods.tilting.history import read_history
from cesis_torch.methods.tilting.missing_mass import (
    GROWING,
    CoverageGaps,
    forgotten_failures,
    missing_mass,
    settled_late,
)
from cesis_torch.methods.tilting.portfolio import Component, as_distribution, assemble
from cesis_torch.methods.tilting.roles import MEMORY, Memory, Role
from cesis_torch.mixtures.tilt import Kind, Network, Tilt

PRIOR_SHARE = 0.03  # It bounds every weight. MOST_LOOKING can cut it to about a third of this.
EXPLORERS = 5  # Components that explore with no help from a fit.
EXPLORING, MEASURING = 0.25, 0.08  # The share of exploration while the study learns, and after.
SEARCHING, WATCHING = 0.5, 0.12  # The same for the search for cut sets.
OTHER_MODES = 0.08, 0.25  # The same for the search for other modes, when idle and with a lead.
REPLAYING = 0.03, 0.12  # The same for failures replayed at other times, after and while it learns.
NEARBY = 0.06, 0.6  # The same for local search: more where few prompts hold the probability.
REPEATING = 0.04, 0.2  # The same for the likeliest failures, which then carry the estimate.
MOST_LOOKING = 0.85  # All of those together, so that the fits still get runs to be judged by.
LEARNING_SHARE, LEARNING_RUNS = 0.3, 6000  # Rounds have no pooling weight up to the lesser.
LATEST_LEADS = 0.6  # Of the budget. Rounds that may lack a rule have no weight up to there.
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
    progress = own.spent / learning_runs
    elite, modes, unmeasured = FailureModes()
    if history is not None and history.families and MEMORY.read(context):
        elite, modes, unmeasured = elite_of_every_mode(history, context, early=progress < 1)
    parts = {Role.PRIOR: [Component(1.0)], Role.EXPLORATION: _exploration(draws)}
    shares = {Role.PRIOR: 0.2, Role.EXPLORATION: 0.8}
    networks: dict[Kind, Network] = {}
    strength, pieces, efficiency, gaps = 1.0, np.zeros((0, 0)), 0.0, CoverageGaps()
    if history and elite:
        learning = progress < 1 or elite.level is not None
        fits = Fits(context, history, elite, modes, rng)
        parts[Role.EXPLORATION] += fits.near_misses()
        gaps = fits.coverage_gaps()._replace(unmeasured_modes=unmeasured)
        has_leads = gaps.partial_phrases > 0 or gaps.new_cut_sets > GROWING
        learning |= has_leads and own.spent < LATEST_LEADS * own.budget
        searches, shares = _searches(fits, gaps, runs, learning)
        left = 1 - sum(shares.values())
        shares |= {role: left * share for role, share in fits.shares().items()}
        parts, networks = parts | searches | fits.parts, fits.networks
        strength, pieces = fits.strength, fits.pieces
        if not learning:
            evenness = min(1.0, effective_share(history, context.event.level) / POOR)
            efficiency = min(1.0, progress / 2) * evenness

    fields, roles = assemble(parts, shares, history.families if history else [])
    steps = known_steps(context.rounds)
    tilt = Tilt(
        **fields,
        steps=steps,
        networks=networks,
        horizon=_horizon(context, elite),
        runs=min(runs, 256 if gradients else 512),
        window=math.ceil((GRADIENT_NUMBERS if gradients else WINDOW_NUMBERS) / draws),
        spread=spread,
        searches=gaps.local_search,
    )
    memory = Memory(
        *(torch.as_tensor(np.array(v), device=device) for v in (roles, strength, pieces))
    )
    missing, notes = missing_mass(context, elite, gaps)
    if runs == context.remaining and elite and elite.level is None:
        forgotten, warning = forgotten_failures(context)
        missing, notes = missing + forgotten, notes + warning + settled_late(own, learning_runs)
    return replace(
        tilted_plan(tilt, runs, pooling_weight(context, runs, efficiency), rng, context),
        level=elite.level if elite else None,
        state=MEMORY.write(memory),
        wants_gradients=gradients,
        proposal=None if history is None else as_distribution(tilt, history, device),
        notes=notes,
        unseen_share=missing,
    )


def _searches(
    fits: Fits, gaps: CoverageGaps, runs: int, learning: bool
) -> tuple[dict[Role, list[Component]], dict[Role, float]]:
    """The components that look for new failure modes, and the shares of all that are not fits."""
    parts: dict[Role, list[Component]] = {}
    shares = {Role.PRIOR: PRIOR_SHARE, Role.EXPLORATION: EXPLORING if learning else MEASURING}
    searching = learning or gaps.new_cut_sets > GROWING / 2
    if search := fits.cut_set_search(round(runs * (SEARCHING if searching else WATCHING))):
        parts[Role.SEARCH], shares[Role.SEARCH] = search, len(search) / runs
    if phrases := fits.searches.get(Role.PHRASE_SEARCH):
        parts[Role.PHRASE_SEARCH] = phrases
        shares[Role.PHRASE_SEARCH] = SEARCHING if learning or gaps.partial_phrases else WATCHING
    if replays := fits.searches.get(Role.REPLAYS):
        parts[Role.REPLAYS], shares[Role.REPLAYS] = replays, REPLAYING[learning]
    if uncovered := fits.searches.get(Role.UNCOVERED):
        has_lead = learning or gaps.unexplained_failures > 0 or gaps.other_events
        parts[Role.UNCOVERED], shares[Role.UNCOVERED] = uncovered, OTHER_MODES[has_lead]
    if (near := fits.neighbours) and near.searching:
        parts[Role.NEIGHBOURS] = [Component(1.0, table) for table in near.searching]
        shares[Role.NEIGHBOURS] = NEARBY[near.few]
    if near and near.known:
        parts[Role.KNOWN_FAILURES] = list(map(Component, near.shares, near.known))
        shares[Role.KNOWN_FAILURES] = REPEATING[near.few]
    scale = min(1.0, MOST_LOOKING / sum(shares.values()))
    return parts, {role: share * scale for role, share in shares.items()}


def _exploration(draws: float) -> list[Component]:
    """Flattened copies of the prior, from about one unusual draw a run to nearly all of them."""
    chances = np.geomspace(min(1.5 / draws, 0.3), 0.95, EXPLORERS)
    return [Component(1.0, None, c) for c in chances]


def _horizon(context: Context, elite: Elite | None) -> int:
    """How many steps are tilted: 1.5 times the elite's loops, within what a run may draw."""
    longest = context.inputs.dimension
    if elite is None:
        return max(SHORTEST_HORIZON, longest)
    loops = [f for f in elite.runs.families if len(f.run)]
    lengths = [np.quantile(np.bincount(f.run) / f.kind.size, 0.98) for f in loops]
    most = LONGEST_RUN / max(1, sum(f.kind.size for f in loops if f.sites > 1))
    return max(longest, int(min(max(SHORTEST_HORIZON, 1.5 * max(lengths, default=0)), most)))
