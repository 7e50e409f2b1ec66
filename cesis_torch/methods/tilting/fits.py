"""The components that are fitted to the runs so far, by role."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from cesis_torch.methods.base import Context
from cesis_torch.methods.tilting import cut_set_search, cut_sets, network, trigger_tilts
from cesis_torch.methods.tilting.change_points import fit_change_points
from cesis_torch.methods.tilting.elite import Elite, effective_share
from cesis_torch.methods.tilting.history import FIRST_ROUNDS, Family, History, Table
from cesis_torch.methods.tilting.max_affine import fit_pieces
from cesis_torch.methods.tilting.missing_mass import CoverageGaps
from cesis_torch.methods.tilting.neighbours import Neighbours, find_neighbours
from cesis_torch.methods.tilting.network import suits_network
from cesis_torch.methods.tilting.one_step import weighted_steps
from cesis_torch.methods.tilting.other_events import search_other_events
from cesis_torch.methods.tilting.other_tokens import fit_uncovered
from cesis_torch.methods.tilting.phrases import fit_phrase
from cesis_torch.methods.tilting.portfolio import Component, contributions, fitted_shares
from cesis_torch.methods.tilting.regression import fit_effects
from cesis_torch.methods.tilting.retiming import replays
from cesis_torch.methods.tilting.roles import MEMORY, Role
from cesis_torch.methods.tilting.tables import Mixture, entry_log_ratios, fit_tables, scaled
from cesis_torch.methods.tilting.triggers import find_triggers
from cesis_torch.mixtures.tilt import FEW_CATEGORIES, Kind, Network, Tilt, extremes_of

MOST_SEARCH_RUNS = 512  # Each is a component, which every run is weighed against.
MULTIPLES = np.array([0.75, 1.0, 1.3])  # Of the regression's tilt, which is only a guess.
FLATTENED_DRAWS = 0.05  # In a fitted component's run, so that no draw's ratio is unbounded.
CHANCE_GAIN = 20.0  # The log-likelihood that a network gains by fitting noise.
RELIED_ON = 0.2  # The cut sets' share among the fits, from which their gaps count.
IN_USE = 0.2  # The networks' share from which a good round is put down to them, and they stay.
BESIDE_RULES = 0.15  # The aligned phrase's share, which covers a round in which a rule is false.
MANY_MODES = 4  # From so many, each has too few of the elite to be learned from whole runs.
GOOD_ENOUGH = 0.15  # A round's effective failures a run, from which no network is tried unasked.


class Fits:
    """This round's components. Each ``_add_`` step fits one kind, if it is switched on and suits.

    Attributes:
        parts: By role, the components whose mixing weights are adapted.
        searches: By role, those that look for uncovered modes, with fixed mixing weights.
        single: The cross-entropy fit with one component. Others use it for their other sites.
        gaps: The signs of missing mass that the fits came across.
        strength: The multiple of the regression's tilt that has done best so far.
        pieces: The max-affine fit's parameters, from which the next round's starts.
        by_steps: Whether networks learn from one-step weights. They then need the other fits' runs.
        flattening: The chance that a fitted component's draw is uniform, or wide.
    """

    def __init__(
        self, context: Context, history: History, elite: Elite, modes: int, rng: np.random.Generator
    ) -> None:
        last, memory = context.rounds[-1].plan.space, MEMORY.read(context)
        assert isinstance(last, Tilt)
        assert memory is not None
        self.history, self.elite, self.rng, self.uses = history, elite, rng, context.uses
        self.level, self.state_width = context.event.level, context.state_width
        is_crowded = modes >= MANY_MODES and any(map(suits_network, elite.runs.families))
        self.by_steps = is_crowded and self.state_width > 0 and self.uses("one-step-weights")
        self.flattening = FLATTENED_DRAWS / history.draws
        self.is_pass_fail = len(np.unique(history.severity[np.isfinite(history.severity)])) <= 2

        # What the last round drew from, and how each of its components did.
        self.last, self.roles = last, memory.roles.numpy(force=True)
        self.contributions = contributions(elite, history.round[-1], len(self.roles))
        self.strength = self._next_strength(float(memory.strength))
        self.pieces = memory.pieces.numpy(force=True)

        self.parts: dict[Role, list[Component]] = {}
        self.searches: dict[Role, list[Component]] = {}
        self.gaps = CoverageGaps()
        # Later fits read ``single``, and the last one reads ``cut_sets``.
        self.single, mixture = self._add_tables(self._add_regression())
        self._add_tokens(mixture)
        self.neighbours = self._neighbours()
        self.networks = self._add_networks()
        self._add_change_points()
        self._add_replays()
        self.cells = cut_sets.Cells.of(history)
        self.cut_sets = self._add_cut_sets()
        self._add_other_events()

    def shares(self) -> dict[Role, float]:
        """The mixing weights of ``parts`` among themselves."""
        return fitted_shares(list(self.parts), self.roles, self.last.shares, self.contributions)

    def coverage_gaps(self) -> CoverageGaps:
        return self.gaps._replace(
            new_cut_sets=self._new_cut_sets(),
            local_search=self.neighbours is not None and not self.is_pass_fail,
        )

    def near_misses(self) -> list[Component]:
        """Exploration about the fitted tilt: about 1.5 draws a run are flattened."""
        chance = min(0.5, 1.5 / self.history.draws)
        plain = Component(1.0, self.single)
        fit = self.parts.get(Role.NETWORK, [plain])[0] if self.by_steps else plain
        return [fit._replace(share=3.0, flattening=chance)]

    def cut_set_search(self, runs: int) -> list[Component]:
        """Up to ``runs`` components of one run each, which look for new cut sets."""
        # Where cut sets get a small share, they do not hold, or other fits serve better.
        if not self.is_pass_fail or self.history.round[-1] >= FIRST_ROUNDS:
            runs = round(runs * min(1.0, self.shares().get(Role.CUT_SETS, 0) / RELIED_ON))
        if self.cells is None or self.cut_sets is None or not runs:
            return []
        sets = cut_set_search.search(self.cut_sets, min(runs, MOST_SEARCH_RUNS), self.rng)
        return [Component(1.0, t) for t in self.cells.tables(sets, self.single, alone=True)]

    def _add(self, role: Role, shares: Iterable[float], tables: Sequence[Table]) -> None:
        if any(tables):
            pairs = zip(shares, tables, strict=True)
            self.parts[role] = [Component(share, t, self.flattening) for share, t in pairs]

    def _add_regression(self) -> Table:
        """Three multiples of the additive model's tilt, which is returned."""
        if self.state_width or not self.uses("additive-effects"):
            return {}
        effects = fit_effects(self.history, self.level, self.rng)
        tables = [scaled(effects, self.strength * multiple) for multiple in MULTIPLES]
        self._add(Role.REGRESSION, np.ones(len(tables)), tables)
        return effects

    def _next_strength(self, strength: float) -> float:
        """The geometric mean of last round's multiples, weighted by their contributions."""
        got = self.contributions[self.roles == Role.REGRESSION]
        if not got.sum():
            return strength
        return float(np.clip(strength * np.prod(MULTIPLES ** (got / got.sum())), 0.3, 3))

    def _add_tables(self, effects: Table) -> tuple[Table, Mixture]:
        """The cross-entropy fit. A mixture is slow, and of no use where a network does better."""
        has_network = self.state_width > 0 and any(map(suits_network, self.history.families))
        mixed = self.uses("table-mixture") and self._network_share() < 0.6 and not has_network
        single, mixture = fit_tables(self.elite, effects, self.rng, mixed=mixed)
        self._add(Role.TABLES, mixture.shares + 0.2 / len(mixture.shares), mixture.tables)
        return single, mixture

    def _add_tokens(self, mixture: Mixture) -> None:
        """For sequences with no state: one phrase aligned by EM, and phrases mined as rules.

        If no such rule explains the failures, a large vocabulary gets fits of its own.
        """
        widest = max(f.width for f in self.history.families)
        if self.state_width or widest <= 2:
            return
        aligned = self._add_aligned_phrase()
        rules = self._add_phrase_rules(has_phrase=bool(aligned))
        if rules or widest <= FEW_CATEGORIES:
            return
        known = mixture.tables + aligned + self._add_max_affine()
        if self.uses("other-tokens"):
            tables, failures = fit_uncovered(self.history, self.elite, known, self.level, self.rng)
            self.searches[Role.UNCOVERED] = [Component(1.0, t, self.flattening) for t in tables]
            self.gaps = self.gaps._replace(unexplained_failures=failures)

    def _add_aligned_phrase(self) -> list[Table]:
        f = _largest(self.elite.runs.families)
        if not self.uses("aligned-phrase") or (phrase := fit_phrase(self.elite, f)) is None:
            return []
        tables = [self.single | table for table in phrase.tables]
        self._add(Role.PHRASE, phrase.shares, tables)
        return tables

    def _add_phrase_rules(self, *, has_phrase: bool) -> list[Component]:
        """A search for phrases, and the components of those that fail, which are returned."""
        # Mining for rules is slow, and is dropped once it has failed beside plenty of failures.
        is_early = self.elite.level is not None or self.history.round[-1] < 2
        is_promising = is_early or has_phrase or Role.PHRASE_SEARCH in self.roles
        if not (is_promising and self.uses("phrase-rules")):
            return []
        f = _largest(self.history.families)
        if (found := find_triggers(self.history, f, self.level, self.rng)) is None:
            return []
        self.searches[Role.PHRASE_SEARCH] = trigger_tilts.searching(found, f, self.single, self.rng)
        if not found.failing:
            return []
        self.gaps = self.gaps._replace(partial_phrases=len(found.leads) + len(found.suspects))
        aligned = self.parts.get(Role.PHRASE, [])
        scale = BESIDE_RULES / max(sum(c.share for c in aligned), 1e-300)
        rules = trigger_tilts.measuring(found, f, self.single)
        rules = [c._replace(flattening=self.flattening) for c in rules]
        self.parts[Role.PHRASE] = [c._replace(share=scale * c.share) for c in aligned] + rules
        return rules

    def _add_max_affine(self) -> list[Table]:
        if not self.uses("max-affine"):
            return []
        self.pieces, tables, merged = fit_pieces(self.history, self.level, self.pieces, self.rng)
        self._add(Role.MAX_AFFINE, [1.0] * len(tables), tables)
        self.gaps = self.gaps._replace(merged_scores=merged)
        return tables

    def _neighbours(self) -> Neighbours | None:
        suits = self.uses("local-search") and not self.state_width
        return find_neighbours(self.history, self.level) if suits else None

    def _add_networks(self) -> dict[Kind, Network]:
        """One for each loop. With no state it is a long shot, and must beat the single tilt."""
        in_use = self.state_width or self._network_share() > IN_USE
        wanted = in_use or effective_share(self.history, self.level) < GOOD_ENOUGH
        if not (wanted and self.uses("network")):
            return {}
        networks, extremes = {}, extremes_of(self.state_width)
        for whole, f in zip(self.history.families, self.elite.runs.families, strict=True):
            if not suits_network(f):
                continue
            weights, start = self.elite.weights[f.run], self.last.networks.get(f.kind)
            training = f, weights
            if self.by_steps:
                draws, own = weighted_steps(whole, self.history, self.level, self.state_width)
                training = draws, own * weights.sum() / own.sum()
            fitted = network.fit_network(*training, start, extremes, self.rng)
            gain = network.log_ratios(f, fitted) - entry_log_ratios(f, self.single[f.kind])
            if self.state_width or weights @ gain > CHANCE_GAIN + 0.1 * self.elite.weights.sum():
                networks[f.kind] = fitted
        if networks:
            rest = {kind: t for kind, t in self.single.items() if kind not in networks}
            self.parts[Role.NETWORK] = [
                Component(share, rest, self.flattening, gain=gain)
                for share, gain in ((4, 0.99), (1, 0.8))
            ]
            if self.by_steps:
                self.parts.pop(Role.TABLES, None)
        return networks

    def _network_share(self) -> float:
        return self.last.shares[self.roles == Role.NETWORK].sum()

    def _add_change_points(self) -> None:
        suits = self.uses("change-points") and not self.by_steps
        if suits and (by_step := fit_change_points(self.elite, self.single)):
            self._add(Role.CHANGE_POINTS, *by_step)

    def _is_episode(self) -> bool:
        """Whether there is a state, or a long loop whose probabilities change from run to run."""
        changing = (f.chances is not None and f.sites > 8 for f in self.history.families)
        return self.state_width > 0 or any(changing)

    def _add_replays(self) -> None:
        if self.uses("replays") and self._is_episode() and not self.by_steps:
            tables = replays(self.elite, self.rng)
            self.searches[Role.REPLAYS] = [Component(1.0, t, self.flattening) for t in tables]

    def _add_cut_sets(self) -> cut_sets.CutSets | None:
        """Few episodes share a cut set, nor does one decide beside continuous inputs.

        There a graded output guides better.
        """
        history, cells = self.history, self.cells
        if cells is None or not self.uses("cut-sets"):
            return None
        is_tree = len(cells.families) == len(history.families) and not self._is_episode()
        if not (is_tree or self.is_pass_fail):
            return None
        failed, age = history.severity > self.level, history.round[-1] - history.round
        found = cut_sets.cover(cells.sets(len(history)), failed, age, cells.chance)
        if not found.rules:
            return None
        shares, drawn = cut_sets.components(found)
        self._add(Role.CUT_SETS, shares, cells.tables(drawn, self.single))
        return found

    def _add_other_events(self) -> None:
        """A search among the runs that lack the known failures' rare events."""
        history = self.history
        is_wide = any(f.width > FEW_CATEGORIES for f in history.families)
        if is_wide or self.by_steps or not self.uses("other-events"):
            return
        settled = np.zeros(len(history), bool) if self.cut_sets is None else self.cut_sets.explained
        if other := search_other_events(history, self.elite, settled, self.level, self.rng):
            self.gaps = self.gaps._replace(other_events=other.unmeasured)
            self.searches[Role.UNCOVERED] = [
                Component(share / len(tables), table)
                for share, tables in ((1, other.exploring), (2, other.fitted))
                for table in tables
            ]

    def _new_cut_sets(self) -> float:
        """With a graded output the other fits climb to failure too, so cut sets must lead.

        They must do so for two rounds, since one small round's shares swing by chance.
        In a loop of random length every longer path is another, so new ones say nothing.
        """
        if any(map(_has_random_length, self.history.families)):
            return 0.0
        share, had = self.shares().get(Role.CUT_SETS, 0), self.last.shares
        before = had[self.roles == Role.CUT_SETS].sum()
        leads = share >= 0.5 and before >= 0.5 * had[np.isin(self.roles, list(self.parts))].sum()
        is_relied_on = share >= RELIED_ON if self.is_pass_fail else leads
        return self.cut_sets.growth if self.cut_sets and is_relied_on else 0.0


def _has_random_length(f: Family) -> bool:
    """Whether each run draws the sites from the first on, and some stop sooner than others."""
    draws = np.bincount(f.run)[f.run]
    return f.sites > 1 and len(np.unique(draws)) > 1 and bool((f.slot - f.kind.size < draws).all())


def _largest(families: list[Family]) -> Family:
    return max(families, key=lambda f: f.slots * f.width)
