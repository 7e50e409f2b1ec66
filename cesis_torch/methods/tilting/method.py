"""One round: fit tilts to the runs so far, mix them with defensive ones, and draw."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cesis_torch.estimation.records import Plan
from cesis_torch.estimation.steps import known_steps
from cesis_torch.methods.adaptive.schedule import pooling_weight
from cesis_torch.methods.adaptive.state import Slot
from cesis_torch.methods.base import Context, largest_round, tilted_points
from cesis_torch.methods.tilting import cut_sets, network
from cesis_torch.methods.tilting.elite import Elite, choose_elite, effective_size
from cesis_torch.methods.tilting.history import History, Table, read_history
from cesis_torch.methods.tilting.network import suits_network
from cesis_torch.methods.tilting.portfolio import (
    Component,
    Role,
    as_distribution,
    assemble,
    earned,
    fitted_shares,
)
from cesis_torch.methods.tilting.regression import fit_effects
from cesis_torch.methods.tilting.tables import fit_tables, log_ratios
from cesis_torch.methods.tilting.unseen import unseen_share
from cesis_torch.mixtures.tilt import Kind, Network, Tilt

PRIOR_SHARE = 0.03  # It bounds every weight, and shows the mild outputs.
EXPLORING, MEASURING = 0.25, 0.08  # The share of exploration while the study learns, and after.
SEARCHING, WATCHING = 0.5, 0.12  # The same for the search for cut sets.
MOST_SEARCH_DESIGNS = 256
LEARNING_SHARE, LEARNING_RUNS = 0.3, 6000  # Rounds have no pooling weight up to the lesser.
RUNGS = np.array([0.75, 1.0, 1.3])  # Multiples of the regression's tilt, which is only a guess.
STRAY_DRAWS = 0.05  # In a fitted component's run, so that no category's ratio is unbounded.
SHORTEST_HORIZON, LONGEST_RUN = 200, 6000
POOR, GOOD_ENOUGH = 0.03, 0.15  # A round's effective failures a run.
CHANCE_GAIN = 20.0  # The log-likelihood that a network gains by fitting noise.
WINDOW_NUMBERS, GRADIENT_NUMBERS = 64, 1024  # What a run reports of its sites with many categories.


class Memory(NamedTuple):
    roles: Tensor
    strength: Tensor
    cut_set_mass: Tensor


MEMORY = Slot("tilt", Memory)


def round_size(context: Context) -> int:
    """Many small rounds first, since each takes the proposal only one level further."""
    first = min(max(context.budget / 26, min(context.budget / 8, 100), 2), 512)
    growth = 0.2 if context.spent < 15_000 else 0.6
    size = round(
        min(max(first, growth * context.spent), 8 * largest_round(context.inputs.dimension))
    )
    return context.remaining if context.remaining < 1.5 * size else size


def plan_tilted(context: Context, *, gradients: bool, spread: float) -> Plan:
    device = context.device
    rng = np.random.default_rng(
        int(torch.randint(2**62, (), generator=context.generator, device=device))
    )
    runs, history = round_size(context), read_history(context)
    draws = max(context.inputs.dimension, 1) if history is None else history.draws
    elite = None
    if history is not None and history.families and (last := MEMORY.read(context)):
        followed = last.roles[context.rounds[-1].plan.points[:, 0].long()].numpy(force=True)
        guided = (followed != Role.EXPLORATION) & (followed != Role.SEARCH)
        elite = choose_elite(history, context.event.level, guided)
    progress = context.spent / min(LEARNING_SHARE * context.budget, LEARNING_RUNS)
    parts = {Role.PRIOR: [Component(1.0)], Role.EXPLORATION: _exploration(draws, spread)}
    shares = {Role.PRIOR: 0.2, Role.EXPLORATION: 0.8}
    networks: dict[Kind, Network] = {}
    strength, efficiency, mass, growth, doubt = 1.0, 0.0, 0.0, 0.0, 0.0
    if history and elite:
        learning = progress < 1 or elite.level is not None
        fits = _Fits(context, history, elite, rng)
        parts[Role.EXPLORATION] += fits.near_misses()
        shares = {Role.PRIOR: PRIOR_SHARE, Role.EXPLORATION: EXPLORING if learning else MEASURING}
        if search := fits.search(
            round(runs * (SEARCHING if learning or fits.doubt > 1 else WATCHING))
        ):
            parts[Role.SEARCH], shares[Role.SEARCH] = search, len(search) / runs
        left = 1 - sum(shares.values())
        shares |= {role: left * share for role, share in fits.shares().items()}
        parts, networks, strength = parts | fits.parts, fits.networks, fits.strength
        (mass, growth), doubt = fits.cut_set_growth(), fits.doubt
        efficiency = (
            0.0
            if learning
            else min(1.0, progress / 2) * min(1.0, _worth(history, context.event.level) / POOR)
        )

    fields, roles = assemble(parts, shares, history.families if history else [])
    steps = known_steps(context.rounds)
    tilt = Tilt(
        **fields,
        steps=steps,
        networks=networks,
        horizon=_horizon(context, elite),
        runs=min(runs, 256),
        window=math.ceil((GRADIENT_NUMBERS if gradients else WINDOW_NUMBERS) / draws),
    )
    # Systematic sampling, shuffled: each run alone is a draw from the mixture.
    marks = (rng.random() + np.arange(runs)) / runs
    chosen = rng.permutation(tilt.shares.cumsum()[:-1].searchsorted(marks))
    points = tilted_points(torch.from_numpy(chosen), context)
    memory = Memory(torch.as_tensor(roles, device=device), *points.new_tensor([strength, mass]))
    unseen, notes = unseen_share(context, elite, growth, doubt)
    return Plan(
        points,
        tilt,
        points.new_zeros(runs),
        None,
        runs,
        pooling_weight(context, runs, efficiency),
        level=elite.level if elite else None,
        state=MEMORY.write(memory),
        wants_gradients=gradients,
        proposal=None if history is None else as_distribution(tilt, history, device),
        notes=notes,
        unseen_share=unseen,
    )


def _exploration(draws: float, spread: float) -> list[Component]:
    """From about one unusual draw a run to nothing else, since failure may need few or many."""
    chances = np.geomspace(min(1.5 / draws, 0.3), 0.95, 5)
    return [Component(1.0, None, c, math.sqrt(1 + c * (spread**2 - 1))) for c in chances]


def _worth(history: History, level: float) -> float:
    """The effective number of the last round's failures, as a share of its runs."""
    last = history.round == history.round[-1]
    log_weights = history.log_weights[last & (history.severity > level)]
    peak = log_weights.max(initial=-1e300)
    return effective_size(np.exp(log_weights - peak)) / last.sum()


def _horizon(context: Context, elite: Elite | None) -> int:
    """Half as long again as the elite's loops, and well short of the most that a run may draw."""
    longest = context.inputs.dimension
    if elite is None:
        return max(SHORTEST_HORIZON, longest)
    loops = [f for f in elite.runs.families if len(f.run)]
    lengths = [np.quantile(np.bincount(f.run) / f.kind.size, 0.98) for f in loops]
    most = LONGEST_RUN / max(1, sum(f.kind.size for f in loops if f.sites > 1))
    return max(longest, int(min(max(SHORTEST_HORIZON, 1.5 * max(lengths, default=0)), most)))


class _Fits:
    """The components that are fitted to the runs, by role."""

    def __init__(
        self, context: Context, history: History, elite: Elite, rng: np.random.Generator
    ) -> None:
        self.history, self.rng, self.stray = history, rng, STRAY_DRAWS / history.draws
        last, memory = context.rounds[-1].plan.space, MEMORY.read(context)
        assert isinstance(last, Tilt)
        assert memory is not None
        self.last, self.roles = last, memory.roles.numpy(force=True)
        self.earnings = earned(elite, history.round[-1], len(self.roles))
        self._known_mass = float(memory.cut_set_mass)
        self.parts: dict[Role, list[Component]] = {}
        self.strength = self._next_strength(float(memory.strength))
        level, stateful = context.event.level, context.state_width > 0

        effects = {} if stateful else fit_effects(history, level, rng)
        if effects:
            tables = [_scaled(effects, self.strength * rung) for rung in RUNGS]
            self.parts[Role.REGRESSION] = [Component(1.0, t, self.stray) for t in tables]

        # A mixture takes long to fit, and is of no use beside a network that has outdone it.
        mixed = last.shares[self.roles == Role.NETWORK].sum() < 0.6
        self.single, mixture = fit_tables(elite, effects, rng, mixed=mixed)
        shares = mixture.shares + 0.2 / len(mixture.shares)
        pairs = zip(shares, mixture.tables, strict=True)
        self.parts[Role.TABLES] = [Component(share, t, self.stray) for share, t in pairs]

        self.networks = {}
        # With no state a network is a long shot, and it slows a plain loop down.
        for f in elite.runs.families if stateful or _worth(history, level) < GOOD_ENOUGH else ():
            if suits_network(f):
                weights = elite.weights[f.run]
                fitted = network.fit_network(f, weights, last.networks.get(f.kind), rng)
                gain = weights @ network.log_ratios(f, fitted)
                gain -= elite.weights @ log_ratios(elite.runs, {f.kind: self.single[f.kind]})
                if stateful or gain > CHANCE_GAIN + 0.1 * elite.weights.sum():
                    self.networks[f.kind] = fitted
        if self.networks:
            rest = {kind: t for kind, t in self.single.items() if kind not in self.networks}
            self.parts[Role.NETWORK] = [
                Component(share, rest, self.stray, gain=gain)
                for share, gain in ((4, 0.99), (1, 0.8))
            ]

        # Where chances change from step to step, few runs share a rule, and the output says more.
        self.is_verdict = len(np.unique(history.severity)) <= 2
        moving = any(f.chances is not None and f.sites > 8 for f in history.families)
        tried = self.is_verdict or not (stateful or moving)
        self.cut_sets = (
            cut_sets.find_cut_sets(history, level, is_verdict=self.is_verdict) if tried else None
        )
        if self.cut_sets is not None and self.cut_sets.explained < 0.1:
            self.cut_sets = None
        if (found := self.cut_sets) is not None:
            # Some runs for each, however unlikely: a false rule is refuted only by trying it.
            shares = found.masses / found.masses.sum() + 0.15 / len(found.rules)
            pairs = zip(
                shares, cut_sets.as_tables(found.rules, found, history, self.single), strict=True
            )
            self.parts[Role.CUT_SETS] = [Component(share, t, self.stray) for share, t in pairs]

    @property
    def doubt(self) -> float:
        """About how many sets that have failed may still hold an unknown cut set that matters."""
        earns = self.history.round[-1] < 6 or self.shares().get(Role.CUT_SETS, 0) > 0.2
        return float(self.cut_sets.doubt.sum()) if self.cut_sets and earns else 0.0

    def shares(self) -> dict[Role, float]:
        return fitted_shares(list(self.parts), self.roles, self.last.shares, self.earnings)

    def cut_set_growth(self) -> tuple[float, float]:
        """The cut sets' probability, and its share that is new if they carry the estimate."""
        mass = 0.0 if self.cut_sets is None else float(self.cut_sets.masses.sum())
        relied_on = self.last.shares[self.roles == Role.CUT_SETS].sum() > 0.25
        return mass, max(0.0, 1 - self._known_mass / mass) if mass and relied_on else 0.0

    def near_misses(self) -> list[Component]:
        """Exploration about the fitted tilt."""
        chance = min(0.5, 1.5 / self.history.draws)
        return [Component(3.0, self.single, chance, math.sqrt(1 + 3 * chance))]

    def search(self, runs: int) -> list[Component]:
        # Where cut sets earn little, there are too many to list, or they do not hold.
        share = self.shares().get(Role.CUT_SETS, 0)
        if not self.is_verdict or (self.history.round[-1] >= 3 and self.doubt < 1):
            runs = round(runs * min(1.0, share * (3 if self.is_verdict else 1)))
        if (found := self.cut_sets) is None or not runs:
            return []
        designs = cut_sets.search_designs(
            found, min(runs, MOST_SEARCH_DESIGNS * (3 if self.doubt > 1 else 1)), self.rng
        )
        return [
            Component(1.0, t) for t in cut_sets.as_tables(designs, found, self.history, self.single)
        ]

    def _next_strength(self, strength: float) -> float:
        """Move towards the rung whose runs earned most."""
        got = self.earnings[self.roles == Role.REGRESSION]
        return (
            float(np.clip(strength * np.prod(RUNGS ** (got / got.sum())), 0.3, 3))
            if got.sum()
            else strength
        )


def _scaled(table: Table, factor: float) -> Table:
    return {kind: factor * theta for kind, theta in table.items()}
