"""The tilted runs so far as training data: an entry for each draw, by family of sites."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cesis_torch.estimation.records import Round
from cesis_torch.estimation.steps import known_steps, starts, visited
from cesis_torch.methods.base import Context
from cesis_torch.methods.elite import Scores
from cesis_torch.methods.tilting.roles import LOOKING, MEMORY
from cesis_torch.mixtures.tilt import FEW_CATEGORIES, Kind, Step, Tilt

FIRST_ROUNDS, LAST_ROUNDS = 6, 10  # The first explored most, and the last are nearest to failure.
MOST_RUNS, MOST_DRAWS = 3000, 250_000  # Of one round. More would teach little, and cost time.
BORROWED = 8.0  # The pseudo-count that the slots of its group have in a slot's mean chances.
ENOUGH_CHANCES = 2**20  # Of a large vocabulary, from the latest rounds, for the same reason.

Table = dict[Kind, np.ndarray]
"""One component's ``θ``: for a family, ``(slots, categories or 1)``. An absent family has 0."""


@dataclass(frozen=True)
class Family:
    """The draws of sites of one kind. Arrays of length ``m`` have an entry for each draw made.

    A *slot* is one scalar of one site, and a *cell* one category of a slot: one ``θ`` of a table.
    A family of several sites, a loop, starts with the slots of a stand-in for those yet to be met.

    Attributes:
        run: ``(m,)``, with ``slot`` and ``value``: a category or a normal coordinate.
        features: ``(m, features)``, what a network would have seen at the draw.
        chances: ``(m, categories)``, where those are few and differ from run to run.
        prior: ``(slots, categories)``, the mean chances.
        slopes: ``(slots, categories)``, the output's mean gradient, if it was taken.
        gradients: ``(m, categories)``, each draw's own, if the runs reported all of it.
        later_ratio: ``(m,)``, the run's ``log p / q`` from the draw's site on, by its component.
        is_fixed: Whether the draws are categories, with the same chances in every run.
    """

    kind: Kind
    sites: int
    run: np.ndarray
    slot: np.ndarray
    value: np.ndarray
    features: np.ndarray
    chances: np.ndarray | None = None
    prior: np.ndarray | None = None
    slopes: np.ndarray | None = None
    is_fixed: bool = False
    gradients: np.ndarray | None = None
    later_ratio: np.ndarray | None = None

    @property
    def slots(self) -> int:
        return (self.sites + (self.sites > 1)) * self.kind.size

    @property
    def width(self) -> int:
        return max(self.kind.categories, 1)

    @cached_property
    def shared(self) -> np.ndarray:
        """For each slot, a group that plays one part: a draw of a loop's step, or a whole site."""
        return np.arange(self.slots) % (self.kind.size if self.sites > 1 else 1)

    @cached_property
    def cell(self) -> np.ndarray:
        """Each entry's place in a flattened table."""
        return self.slot * self.width + self.value if self.kind.categories else self.slot

    @cached_property
    def amount(self) -> np.ndarray:
        """What each entry adds to its cell."""
        return np.ones(len(self.run)) if self.kind.categories else self.value

    def of(self, numbers: np.ndarray) -> Family:
        """The entries of the runs whose new number is not -1."""
        kept = np.flatnonzero(numbers[self.run] >= 0)
        return replace(self.at(kept), run=numbers[self.run[kept]])

    def at(self, entries: np.ndarray) -> Family:
        columns: dict[str, Any] = {name: own[entries] for name, own in self._columns().items()}
        return replace(self, gradients=None, **columns)

    def joined(self, other: Family) -> Family:
        """With the entries of another sample of this family."""
        theirs = other._columns()
        columns: dict[str, Any] = {n: np.r_[own, theirs[n]] for n, own in self._columns().items()}
        return replace(self, gradients=None, **columns)

    def _columns(self) -> dict[str, np.ndarray]:
        names = "run", "slot", "value", "features", "chances", "later_ratio"
        return {name: own for name in names if (own := getattr(self, name)) is not None}


@dataclass(frozen=True)
class History:
    """Runs, with the ``(n,)`` severity, log weight, round and component's role of each.

    ``fitted_ratio`` is the ``log q / p`` of the fitted components of the run's own round.
    """

    steps: tuple[Step, ...]
    families: list[Family]
    severity: np.ndarray
    log_weights: np.ndarray
    round: np.ndarray
    role: np.ndarray
    fitted_ratio: np.ndarray

    def __len__(self) -> int:
        return len(self.severity)

    @property
    def scores(self) -> Scores:
        return Scores(self.severity, self.log_weights, self.round, ~np.isin(self.role, LOOKING))

    @property
    def draws(self) -> float:
        """In a run, on average."""
        return max(1.0, sum(len(f.run) for f in self.families) / max(len(self), 1))

    def of(self, rows: np.ndarray) -> History:
        """Only these runs, numbered anew."""
        numbers = np.full(len(self), -1)
        numbers[rows] = np.arange(len(rows))
        columns = (self.severity, self.log_weights, self.round, self.role, self.fitted_ratio)
        return History(
            self.steps, [f.of(numbers) for f in self.families], *(c[rows] for c in columns)
        )


def read_history(context: Context) -> History | None:
    """The first and the latest tilted rounds as one table. None before the first."""
    rounds = [r for r in context.rounds if isinstance(r.plan.space, Tilt) and r.plan.space.window]
    if not rounds:
        return None
    rounds = rounds[:FIRST_ROUNDS] + rounds[FIRST_ROUNDS:][-LAST_ROUNDS:]
    steps = known_steps(context.rounds)
    members: dict[Kind, list[int]] = {}
    for number, step in enumerate(steps):
        members.setdefault(step.kind, []).append(number)
    readers = [_Reader(kind, numbers, steps) for kind, numbers in members.items() if kind.size]
    columns, first = [], 0
    for number, r in enumerate(rounds):
        count = _read_round(r, steps, readers, first, context)
        each = (context.event.severity(r), r.log_weights, r.plan.points[:, 0].long())
        severity, log_weights, component = (c[:count].numpy(force=True) for c in each)
        memory = MEMORY.of(r.plan.state)
        role = 0 * component if memory is None else memory.roles.numpy(force=True)[component]
        ratios = r.runs.part_log_ratios
        fitted = np.zeros(count) if ratios is None else ratios[:count, 0].numpy(force=True)
        columns.append((severity, log_weights, np.full(count, number), role, fitted))
        first += count
    severity, log_weights, *rest = map(np.concatenate, zip(*columns, strict=True))
    families = [reader.family(log_weights) for reader in readers if reader.parts]
    return History(steps, families, severity, log_weights, *rest)


def _read_round(
    round_: Round, steps: Sequence[Step], readers: list[_Reader], first: int, context: Context
) -> int:
    """Enter the first runs of a round, which are a random sample of it. Returns their number."""
    tilt = round_.plan.space
    assert isinstance(tilt, Tilt)
    runs = round_.runs[:MOST_RUNS]
    visits = visited(runs, steps, len(tilt.steps))
    draws = np.array([*(step.size for step in steps), 0])[visits].sum(1).cumsum()
    count = min(len(runs), max(tilt.runs, int(draws.searchsorted(MOST_DRAWS))))
    if runs.steps is None:
        return count
    visits = visits[:count]
    sloped = [step.one_hot and round_.plan.wants_gradients for step in steps]
    lengths = [
        step.kind.features(context.state_width)
        + step.size * (1 + tilt.window_of(step.categories) * (1 + slope))
        for step, slope in zip(steps, sloped, strict=True)
    ]
    blocks, offsets = runs.steps.numpy(force=True), starts(visits, lengths)
    later = np.zeros(visits.shape)
    if runs.step_ratios is not None:
        later = runs.step_ratios.numpy(force=True)[:count, ::-1].cumsum(1, float)[:, ::-1]
    # The gradients of the worse half tell most about failure.
    ranks = context.event.severity(runs)[:count].numpy(force=True).argsort().argsort()
    emphasis = ((1 + ranks) / count) ** 2 * (1 + first) ** 0.5
    for reader in readers:
        row, visit = np.nonzero(reader.site_of[visits] >= 0)
        if len(row):
            step, at = visits[row, visit], offsets[row, visit]
            slopes = emphasis[row] * np.array(sloped)[step] * context.event.sign
            width = tilt.window_of(reader.kind.categories)
            lead = reader.kind.features(context.state_width)
            reader.add(blocks, row, at, step, first, lead, width, slopes, later[row, visit])
    return count


class _Reader:
    """Collects one family's entries, round by round."""

    def __init__(self, kind: Kind, numbers: list[int], steps: Sequence[Step]) -> None:
        self.kind, self.sites = kind, len(numbers)
        self.site_of = np.full(len(steps) + 1, -1)
        self.site_of[numbers] = np.arange(self.sites) + (self.sites > 1)
        self.slots = (self.sites + (self.sites > 1)) * kind.size
        self.parts: list[tuple[np.ndarray, ...]] = []
        self._chances: list[tuple[Any, ...]] = []
        self._slopes: list[tuple[np.ndarray, ...]] = []
        self._gradients: list[np.ndarray] = []

    def add(
        self,
        blocks: np.ndarray,
        row: np.ndarray,
        at: np.ndarray,
        step: np.ndarray,
        first: int,
        lead: int,
        width: int,
        emphasis: np.ndarray,
        later_ratio: np.ndarray,
    ) -> None:
        """Unpack visits at ``blocks[row, at:]``: features, values, chances, then gradients."""
        size, count = self.kind.size, self.kind.categories
        values = blocks[row[:, None], at[:, None] + lead + np.arange(size)]
        visit, element = np.nonzero(~np.isnan(values))
        row, at, emphasis = row[visit, None], at[visit, None], emphasis[visit]
        slot = self.site_of[step[visit]] * size + element
        value = values[visit, element].astype(np.intp if count else np.float64)
        features = blocks[row, at + np.arange(lead)]
        self.parts.append((first + row[:, 0], slot, value, features, later_ratio[visit]))
        if not count:
            return
        start = at + lead + size + element[:, None] * width
        self._chances.append((blocks, row, start, slot, width))
        if (has := emphasis != 0).any():
            cells, slopes = self._window(
                blocks, row[has], start[has] + size * width, slot[has], width
            )
            if width == count and has.all():
                own = np.zeros_like(slopes)
                np.put_along_axis(own, cells % count, slopes * np.sign(emphasis[:, None]), 1)
                self._gradients.append(np.nan_to_num(own, posinf=0.0, neginf=0.0))
            weights = abs(emphasis[has]).repeat(width)
            self._slopes.append((cells, slopes * emphasis[has, None], weights))

    def _window(
        self, blocks: np.ndarray, row: np.ndarray, start: np.ndarray, slot: np.ndarray, width: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cells that each entry reported on, and the numbers for them."""
        count, each = self.kind.categories, np.arange(width)
        return slot[:, None] * count + (row * width + each) % count, blocks[row, start + each]

    def family(self, log_weights: np.ndarray) -> Family:
        """All entries, with each slot's mean chances shrunk to its group's, and mean gradients."""
        run, slot, value, features, later = map(np.concatenate, zip(*self.parts, strict=True))
        family = Family(self.kind, self.sites, run, slot, value, features, later_ratio=later)
        if not self.kind.categories:
            return family
        while self.kind.categories > FEW_CATEGORIES and (
            sum(len(slot) * width for *_, slot, width in self._chances[1:]) > ENOUGH_CHANCES
        ):
            del self._chances[0]
        windows = [self._window(*where) for where in self._chances]
        cells, chances = (_flat(column) for column in zip(*windows, strict=True))
        counts, sums = self._sums(cells, None), self._sums(cells, chances)
        prior = sums / np.maximum(counts, 1)
        varies = bool((abs(prior.ravel()[cells] - chances) > 1e-4 * chances).any())
        # A slot that few runs reached borrows from its like.
        pooled = _pooled(sums, family.shared) / np.maximum(_pooled(counts, family.shared), 1)
        if varies and counts[counts.any(1)].mean() < BORROWED:
            # Few runs report on each word of a huge vocabulary. The weighted draws show more.
            drawn = self._sums(family.cell, np.exp(log_weights[run])) + 1e-300
            pooled = drawn / drawn.sum(1, keepdims=True)
        borrowed = BORROWED * varies + (counts == 0)
        prior = (sums + borrowed * pooled) / (counts + borrowed) + 1e-300
        family = replace(family, prior=prior / prior.sum(1, keepdims=True), is_fixed=not varies)
        if varies and self.kind.categories <= FEW_CATEGORIES:
            family = replace(family, chances=chances.reshape(len(family.run), -1).astype(float))
        if self._slopes:
            cells, slopes, weights = (_flat(column) for column in zip(*self._slopes, strict=True))
            total = np.maximum(self._sums(cells, weights), math.ulp(1.0))
            family = replace(family, slopes=self._sums(cells, slopes) / total)
        if len(self._gradients) == len(self.parts):
            family = replace(family, gradients=np.concatenate(self._gradients))
        return family

    def _sums(self, cells: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        sums = np.bincount(cells, weights, self.slots * self.kind.categories)
        return sums.reshape(self.slots, -1)


def _flat(parts: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([part.ravel() for part in parts])


def by_group(rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The sums of the rows of each group."""
    if len(groups) == groups[-1] + 1:
        return rows
    sums = np.zeros((groups.max() + 1, *rows.shape[1:]))
    if rows[0].size < 64:
        np.add.at(sums, groups, rows)
    else:
        for group, row in zip(groups, rows, strict=True):
            sums[group] += row
    return sums


def _pooled(rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each row, the sum over its group."""
    return by_group(rows, groups)[groups]
