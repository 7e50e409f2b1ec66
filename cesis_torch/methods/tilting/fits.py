"""The components that are fitted to the runs so far, by role."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from cesis_torch.methods.adaptive.state import Slot
from cesis_torch.methods.base import Context
from cesis_torch.methods.tilting import cut_sets, modes, network
from cesis_torch.methods.tilting.elite import Elite, effective_size
from cesis_torch.methods.tilting.history import History, Table
from cesis_torch.methods.tilting.network import suits_network
from cesis_torch.methods.tilting.phrases import fit_phrase
from cesis_torch.methods.tilting.portfolio import (
    Component,
    Role,
    earned,
    fitted_shares,
)
from cesis_torch.methods.tilting.regression import fit_effects, fit_pieces
from cesis_torch.methods.tilting.tables import Mixture, fit_tables, log_ratios
from cesis_torch.mixtures.tilt import FEW_CATEGORIES, Tilt

MOST_SEARCH_DESIGNS = 256
RUNGS = np.array([0.75, 1.0, 1.3])  # Multiples of the regression's tilt, which is only a guess.
STRAY_DRAWS = 0.05  # In a fitted component's run, so that no category's ratio is unbounded.
CHANCE_GAIN = 20.0  # The log-likelihood that a network gains by fitting noise.
GOOD_ENOUGH = 0.15  # A round's effective failures a run, from which no network is tried unasked.


class Memory(NamedTuple):
    roles: Tensor
    strength: Tensor
    cut_set_mass: Tensor


MEMORY = Slot("tilt", Memory)


def worth(history: History, level: float) -> float:
    """The effective number of the last round's failures, as a share of its runs."""
    last = history.round == history.round[-1]
    log_weights = history.log_weights[last & (history.severity > level)]
    peak = log_weights.max(initial=-1e300)
    return effective_size(np.exp(log_weights - peak)) / last.sum()


class Fits:
    """``parts`` compete for shares. ``scouts`` and the search for cut sets get fixed ones."""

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

        self.scouts: list[Component] = []
        self.unexplained = 0
        if not stateful and any(f.width > 2 for f in history.families):
            self._add_other_modes(elite, mixture, level)

        self.networks = {}
        # With no state a network is a long shot, and it slows a plain loop down.
        for f in elite.runs.families if stateful or worth(history, level) < GOOD_ENOUGH else ():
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

    def _add_other_modes(self, elite: Elite, mixture: Mixture, level: float) -> None:
        def add(role: Role, shares: Sequence[float], tables: Sequence[Table]) -> None:
            if any(tables):
                pairs = zip(shares, tables, strict=True)
                self.parts[role] = [Component(share, t, self.stray) for share, t in pairs]

        families = elite.runs.families
        phrase = fit_phrase(elite, max(families, key=lambda f: f.slots * f.width))
        placed = [] if phrase is None else [self.single | table for table in phrase.tables]
        if phrase is not None:
            add(Role.PHRASE, phrase.shares.tolist(), placed)
        if any(f.width > FEW_CATEGORIES for f in families):
            pieces = fit_pieces(self.history, level, self.rng)
            add(Role.PIECES, [1.0] * len(pieces), pieces)
            known = mixture.tables + placed + pieces
            found = modes.find_modes(self.history, elite, known, level, self.rng)
            self.scouts = [Component(1.0, table, self.stray) for table in found.left_over]
            self.unexplained = found.unexplained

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
