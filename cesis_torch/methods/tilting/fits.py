"""The parts of a tilt. Each is a function of the runs so far, and gives nothing unless it suits."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cesis_torch.methods.base import Context
from cesis_torch.methods.elite import log_probability
from cesis_torch.methods.missing_mass import hidden_region
from cesis_torch.methods.tilting import cut_set_search, cut_sets, network, trigger_tilts, uncovered
from cesis_torch.methods.tilting.elite import Elite, effective_share
from cesis_torch.methods.tilting.failure_modes import FailureModes
from cesis_torch.methods.tilting.history import FIRST_ROUNDS, Family, History, Table
from cesis_torch.methods.tilting.max_affine import fit_pieces
from cesis_torch.methods.tilting.missing_mass import new_cut_sets
from cesis_torch.methods.tilting.neighbours import find_neighbours
from cesis_torch.methods.tilting.offsets import fit_offsets
from cesis_torch.methods.tilting.one_step import weighted_steps
from cesis_torch.methods.tilting.portfolio import Component, LastRound, Part, with_shares
from cesis_torch.methods.tilting.regression import fit_effects
from cesis_torch.methods.tilting.retiming import replays
from cesis_torch.methods.tilting.roles import Role
from cesis_torch.methods.tilting.tables import (
    best_multiple,
    defended_mixture,
    entry_log_ratios,
    fit_mixture,
    fit_table,
    scaled,
)
from cesis_torch.methods.tilting.triggers import find_triggers
from cesis_torch.mixtures.tilt import FEW_CATEGORIES, extremes_of

PRIOR_SHARE = 0.03  # It bounds every weight. Busy searches can cut it to about a third of this.
IDLE = 0.08  # The share of each part that looks for failure modes, while it has no lead.
EXPLORING, SEARCHING = 0.25, 0.5  # With one: of a part that looks at random, and of one that aims.
EXPLORERS = 5  # Flattened copies of the prior.
MOST_SEARCH_RUNS = 512  # Each is a component, which every run is weighed against.
RUNS_A_SUSPECT = 3  # With fewer, the search stalls while failures still hold unknown cut sets.
MULTIPLES = 0.75, 1.0, 1.3  # Of the regression's tilt, which is only a guess.
FLATTENED_DRAWS = 0.05  # In a fitted component's run, so that no draw's ratio is unbounded.
CHANCE_GAIN = 20.0  # The log-likelihood that a network gains by fitting noise.
IN_USE, LEADING = 0.2, 0.6  # A fit's share of all fits' runs, from which it counts as such.
MANY_MODES = 4  # From so many, each has too few of the elite to be learned from whole runs.
GOOD_ENOUGH = 0.15  # A round's effective failures a run, from which no network is tried unasked.

MERGED_SCORES = hidden_region(
    "The output seems to be the largest of several scores that are not yet told apart",
    "Return the scores as separate outputs, and give each a threshold.",
)
PARTIAL_PHRASES = hidden_region(
    "Some words raise the output, and may belong to a failing phrase not yet found"
)


@dataclass(frozen=True)
class Training:
    """What the parts are fitted to. ``runs`` is the size of the round that they are for."""

    context: Context
    history: History
    modes: FailureModes
    last: LastRound
    runs: int
    is_learning: bool
    rng: np.random.Generator

    @property
    def elite(self) -> Elite:
        return self.modes.elite

    @property
    def level(self) -> float:
        return self.context.event.level

    @property
    def flattening(self) -> float:
        return FLATTENED_DRAWS / self.history.draws

    @property
    def is_pass_fail(self) -> bool:
        return len(np.unique(self.history.severity[np.isfinite(self.history.severity)])) <= 2

    def components(self, tables: Sequence[Table], shares: Iterable[float] = ()) -> list[Component]:
        pairs = zip(list(shares) or [1.0] * len(tables), tables, strict=True)
        return [Component(share, table, self.flattening) for share, table in pairs if table]

    def share(self, busy: float, *, has_lead: bool = False) -> float:
        return busy if self.is_learning or has_lead else IDLE


def first_parts(draws: float) -> list[Part]:
    """With nothing to fit to: the prior and exploration, for runs of so many ``draws``."""
    exploring = [Component(1.0, None, chance) for chance in uncovered.flattenings(draws, EXPLORERS)]
    return [Part(Role.PRIOR, [Component(1.0)], 0.2), Part(Role.EXPLORATION, exploring, 0.8)]


def fit_parts(t: Training) -> list[Part]:
    """Each part that is switched on and suits, with its share of the round.

    ``single`` is the plain cross-entropy fit. A part takes it for the sites that it leaves alone.
    """
    uses, effects = t.context.uses, {}
    if uses("additive-effects") and not t.context.state_width:
        effects = fit_effects(t.history, t.level, t.rng)
    single = fit_table(t.elite, base := best_multiple(t.elite, effects))
    parts = [Part(Role.REGRESSION, t.components([scaled(effects, m) for m in MULTIPLES]))]
    fits = {
        "network": _networks,
        "offsets": _offsets,
        "replays": _replays,
        "cut-sets": _cut_sets,
        "phrase-rules": _phrase_rules,
        "max-affine": _max_affine,
        "local-search": _local_search,
    }
    parts += [part for name, fit in fits.items() if uses(name) for part in fit(t, single)]
    explained = np.any([part.explained for part in parts if part.explained is not None], 0)
    parts.append(_tables(t, base, single, explained))
    if uses("uncovered"):
        parts.append(_uncovered(t, explained))
    return with_shares([*_defensive(t, single), *parts], t.elite, t.last, t.history.round[-1])


def _defensive(t: Training, single: Table) -> list[Part]:
    """The prior, and exploration: about the prior, and about the fit with a draw or two astray."""
    prior, exploring = first_parts(t.history.draws)
    near_misses = Component(3.0, single, min(0.5, 1.5 / t.history.draws))
    return [
        prior._replace(share=PRIOR_SHARE),
        Part(Role.EXPLORATION, [*exploring.components, near_misses], t.share(EXPLORING)),
    ]


def _tables(t: Training, base: Table, single: Table, explained: np.ndarray) -> Part:
    """A mixture for the runs that hold no rule. It is slow, and of no use where a network leads."""
    if not t.context.uses("table-mixture") or t.last.share_of(Role.NETWORK) > LEADING:
        return Part(Role.TABLES, t.components([single]))
    if explained.any() and (rest := Elite.among(t.history, t.level, ~explained)):
        shares, tables = defended_mixture(rest, base, t.rng)
    else:
        shares, tables = fit_mixture(t.elite, base, t.rng)
    return Part(Role.TABLES, t.components(tables, shares))


def _networks(t: Training, single: Table) -> Iterator[Part]:
    """One for each loop. With no state it is a long shot, and must beat the single table.

    Among many failure modes, half of what it learns is from all runs' one-step weights. Among few,
    their rough committor does more harm than good.
    """
    width, networks = t.context.state_width, {}
    in_use = width or t.last.share_of(Role.NETWORK) > IN_USE
    if not in_use and effective_share(t.history, t.level) >= GOOD_ENOUGH:
        return
    for whole, f in zip(t.history.families, t.elite.runs.families, strict=True):
        if not network.suits_network(f):
            continue
        training = f, (weights := t.elite.weights[f.run])
        if width and t.modes.found >= MANY_MODES and t.context.uses("one-step-weights"):
            draws, own = weighted_steps(whole, t.history, t.level, width)
            training = f.joined(draws), np.r_[weights, own * weights.sum() / own.sum()] / 2
        start = t.last.tilt.networks.get(f.kind)
        fitted = network.fit_network(*training, start, extremes_of(width), t.rng)
        gain = network.log_ratios(f, fitted) - entry_log_ratios(f, single[f.kind])
        if width or weights @ gain > CHANCE_GAIN + 0.1 * t.elite.weights.sum():
            networks[f.kind] = fitted
    if networks:
        rest = {kind: theta for kind, theta in single.items() if kind not in networks}
        components = [Component(4, rest, t.flattening, 0.99), Component(1, rest, t.flattening, 0.8)]
        yield Part(Role.NETWORK, components, networks=networks)


def _offsets(t: Training, single: Table) -> Iterator[Part]:
    if mixture := fit_offsets(t.elite, single):
        yield Part(Role.OFFSETS, t.components(mixture.tables, mixture.shares))


def _replays(t: Training, single: Table) -> Iterator[Part]:
    if _is_episode(t) and (components := t.components(replays(t.elite, t.rng))):
        yield Part(Role.REPLAYS, components, t.share(EXPLORING))


def _cut_sets(t: Training, single: Table) -> Iterator[Part]:
    """Components for the known minimal cut sets, and a search for more.

    Few episodes share a cut set, nor does one decide beside continuous inputs. There a graded
    output guides better.
    """
    history = t.history
    if (cells := cut_sets.Cells.of(history)) is None:
        return
    has_others = len(cells.families) < len(history.families)
    if not t.is_pass_fail and (has_others or _is_episode(t)):
        return
    failed, age = history.severity > t.level, history.round[-1] - history.round
    found = cut_sets.cover(cells.sets(len(history)), failed, age, cells.chance)
    if not found.rules:
        return
    if has_others and (own := Elite.among(history, t.level, found.explained)):
        single = fit_table(own, {})  # Other failure modes may need other tilts.

    # New rules matter as far as the estimate rests on rules. In a loop of random length every
    # longer path is another, so there they say nothing.
    estimate = np.exp(log_probability(history.scores, np.flatnonzero(failed))[0])
    reliance = min(t.last.share_of(Role.CUT_SETS), found.mass / estimate)
    is_open_ended = any(map(_has_random_length, history.families))
    growth = 0.0 if is_open_ended else found.growth
    lead = new_cut_sets(min(1.0, reliance / LEADING) * growth)
    # A graded output guides the other fits to failure too, and they need no list of cut sets.
    excess = max(reliance - LEADING, 0.0) / (1 - LEADING)
    missing = lead if t.is_pass_fail else new_cut_sets(excess * growth)
    shares, drawn = cut_sets.components(found)
    measuring = t.components(cells.tables(drawn, single), shares)
    yield Part(Role.CUT_SETS, measuring, missing=missing, explained=found.explained)

    wanted = min(RUNS_A_SUSPECT * len(found.suspects) / t.runs, SEARCHING)
    share = max(t.share(SEARCHING, has_lead=bool(lead.notes)), wanted)
    if not t.is_pass_fail or history.round[-1] >= FIRST_ROUNDS:  # Other fits may serve better.
        share *= min(1.0, reliance / IN_USE)
    if runs := min(round(share * t.runs), MOST_SEARCH_RUNS):
        tables = cells.tables(cut_set_search.search(found, runs, t.rng), single, alone=True)
        yield Part(Role.CUT_SET_SEARCH, [Component(1.0, each) for each in tables], runs / t.runs)


def _is_episode(t: Training) -> bool:
    """Whether there is a state, or a long loop whose probabilities change from run to run."""
    changing = (f.chances is not None and f.sites > 8 for f in t.history.families)
    return t.context.state_width > 0 or any(changing)


def _has_random_length(f: Family) -> bool:
    """Whether each run draws the sites from the first on, and some stop sooner than others."""
    draws = np.bincount(f.run)[f.run]
    return f.sites > 1 and len(np.unique(draws)) > 1 and bool((f.slot - f.kind.size < draws).all())


def _tokens(t: Training) -> Family | None:
    """The largest family, if it has a vocabulary and there is no state."""
    f = max(t.history.families, key=lambda f: f.slots * f.width)
    return f if f.width > FEW_CATEGORIES and not t.context.state_width else None


def _phrase_rules(t: Training, single: Table) -> Iterator[Part]:
    """Components for the failing phrases, and a search for more."""
    # Mining for rules is slow, and is dropped once it has failed beside plenty of failures.
    is_early = t.elite.level is not None or t.history.round[-1] < 2
    is_promising = is_early or np.isin([Role.OFFSETS, Role.PHRASE_SEARCH], t.last.roles).any()
    if not is_promising or (f := _tokens(t)) is None:
        return
    if (found := find_triggers(t.history, f, t.level, t.rng)) is None:
        return
    has_lead = bool(found.failing and (found.leads or found.suspects))
    share, missing = t.share(SEARCHING, has_lead=has_lead), PARTIAL_PHRASES.when(has_lead)
    yield Part(Role.PHRASE_SEARCH, trigger_tilts.searching(found, f, single, t.rng), share, missing)
    if found.failing:
        shares, tables = trigger_tilts.measuring(found, f, single)
        yield Part(Role.PHRASES, t.components(tables, shares))


def _max_affine(t: Training, single: Table) -> Iterator[Part]:
    if _tokens(t) and not t.last.share_of(Role.PHRASES):
        pieces, tables, merged = fit_pieces(t.history, t.level, t.last.pieces, t.rng)
        missing = MERGED_SCORES.when(merged)
        yield Part(Role.MAX_AFFINE, t.components(tables), missing=missing, pieces=pieces)


def _local_search(t: Training, single: Table) -> Iterator[Part]:
    """Kernels about the best prompts, and about the likeliest failures."""
    if not t.context.state_width and (near := find_neighbours(t.history, t.level)):
        searching = [Component(1.0, table) for table in near.searching]
        yield Part(Role.NEIGHBOURS, searching, SEARCHING if near.few else IDLE)
        yield Part(Role.KNOWN_FAILURES, list(map(Component, near.shares, near.known)))


def _uncovered(t: Training, explained: np.ndarray) -> Part:
    flags = uncovered.uncovered_runs(t.history) & ~explained
    fitted = uncovered.fit_uncovered(t.history, flags, t.level, t.rng)
    exploring = uncovered.explorers(t.elite, t.level, t.rng)
    components = [
        Component(share / len(tables), table)
        for share, tables in ((1, exploring), (2, fitted))
        for table in tables
    ]
    missing = uncovered.unmeasured(t.history, flags, t.level)
    share = t.share(EXPLORING, has_lead=bool(missing.notes))
    return Part(Role.UNCOVERED, components, share, missing)
