"""Rules of a few words that hold at every offset, by sequential covering (Quinlan's FOIL, 1990).

A run that scores is cut down to the words that the other runs bear out. The runs that this rule
explains are set aside, and another is taken.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cesis_torch.methods.tilting.rules import LEAST_PRECISION, Matches, Rule, grown, widened

MOST_SUSPECTS = 8  # Runs without a rule. It bounds the time.
LEAST_SUPPORT = 4  # Runs, for a rule.
LEAST_EVIDENCE = 6.0  # In log-likelihood, against runs that reach the level by other words.
OWN_CAUSE = 0.1  # A quantile of the output given some words, low enough to pass over other causes.


class Rows:
    """The runs' words, with an index from each word to where it stands."""

    least_support = 2  # One run may owe its score to other words.

    def __init__(self, words: np.ndarray, width: int) -> None:
        self.words, self.width, self.length = words, width, words.shape[1]
        self._order = words.ravel().argsort()
        self._sorted = words.ravel()[self._order]

    def like(self, run: int) -> np.ndarray:
        """Flags of the runs that have half of this one's words, in the same places."""
        drawn = self.words[run] < self.width
        return 2 * ((self.words == self.words[run]) & drawn).sum(1) >= drawn.sum()

    def matches(self, rule: Rule) -> Matches:
        """Each alignment at which some word matches."""
        places, words, _ = rule
        spans = self._sorted.searchsorted([words, words + 1]).T
        run, place = np.divmod(np.concatenate([self._order[a:b] for a, b in spans]), self.length)
        places, column = np.unique(places, return_inverse=True)
        column = column.repeat(spans[:, 1] - spans[:, 0])
        keys = (2 * run + 1) * self.length + place - places[column]
        is_met = np.zeros(2 * self.words.size, bool)
        is_met[keys] = True
        row, keys = is_met.cumsum()[keys] - 1, np.flatnonzero(is_met)
        held = np.zeros((len(keys), len(places)), bool)
        held[row, column] = True
        run, offset = np.divmod(keys, 2 * self.length)
        return Matches(run, offset - self.length, held)

    def fillers(self, rule: Rule, run: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, ...]:
        words = self.words[run, at % self.length]
        is_word = (at >= 0) & (at < self.length) & (words < self.width)
        return np.flatnonzero(is_word), words[is_word]


class Proven(NamedTuple):
    """A rule, the severity that it or a part of it gives each run, and where it stands whole."""

    rule: Rule
    reached: np.ndarray
    holders: np.ndarray
    offsets: np.ndarray


def cover(
    rows: Rows,
    severity: np.ndarray,
    explained: np.ndarray,
    target: float,
    chance: float,
    most: int,
    rng: np.random.Generator,
) -> tuple[list[Proven], list[int]]:
    """Up to ``most`` rules that bring a run to ``target``, and some runs that none explains.

    ``explained`` is each run's severity by earlier rules, and ``chance`` the base rate of
    ``target``.
    """
    rules: list[Proven] = []
    seeds: list[int] = []
    unexplained = (severity >= target) & (explained < target)
    left, labels = unexplained & (severity == target), 1 * unexplained - (severity < target)
    while left.any() and len(seeds) < MOST_SUSPECTS:
        seed, found = int(rng.choice(np.flatnonzero(left))), None
        if len(rules) < most and (found := _rule_in(seed, rows, labels, chance)):
            # The seed may hold a part of a common phrase by chance. A supporter holds all of it.
            found = _rule_in(rng.choice(found[2]), rows, labels, chance) or found
        if found is None:
            left &= ~rows.like(seed)
            seeds.append(seed)
            continue
        rule = Rule(*found[:2], target)
        if target == math.inf and len(rule.words) > 1:
            rule = widened(rule, rows, labels)
        rules.append(_proven(rule, rows, severity))
        labels[(rules[-1].reached >= target) & (labels > 0)] = 0
        left &= labels > 0
    rules.sort(key=lambda proven: -len(proven.holders))
    needed = []
    for proven in rules:  # One that was met early may only repeat what better ones say.
        if unexplained[np.unique(proven.holders)].sum() >= LEAST_SUPPORT:
            needed.append(proven)
            unexplained &= proven.reached < target
    return needed, seeds


def _rule_in(
    seed: int, rows: Rows, labels: np.ndarray, chance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The places and words of one run that the others bear out, and those others.

    A run's label is 1 if it speaks for a rule that it holds, -1 if against, and 0 if neither.
    """
    places = np.flatnonzero(rows.words[seed] < rows.width)
    run, _, held = rows.matches(Rule(places, words := rows.words[seed, places]))
    run, held = run[labels[run] != 0], held[labels[run] != 0]
    is_for = labels[run] > 0
    if not len(chosen := grown(held, is_for, chance, LEAST_PRECISION)):
        return None
    matched = held[:, chosen].all(1)
    supporters, precision = np.unique(run[matched & is_for]), is_for[matched].mean()
    if len(supporters) < LEAST_SUPPORT or precision < LEAST_PRECISION:
        return None
    is_clear = len(supporters) * math.log(precision / chance) > LEAST_EVIDENCE
    return (places[chosen] - places[chosen[0]], words[chosen], supporters) if is_clear else None


def _proven(rule: Rule, rows: Rows, severity: np.ndarray) -> Proven:
    """Match a rule to all runs. A partial match explains a low quantile of such runs' severity."""
    run, offset, held = rows.matches(rule)
    is_cut_off = (offset < 0) | (offset + rule.places[-1] >= rows.length)
    parts = 2 * (held @ 2 ** np.arange(held.shape[1])) + is_cut_off
    whole, reached = held.all(1), np.full(len(severity), -math.inf)
    order = np.lexsort((severity[run], parts))
    _, first, sizes = np.unique(parts[order], return_index=True, return_counts=True)
    usual = severity[run[order[first + (OWN_CAUSE * (sizes - 1)).astype(int)]]].repeat(sizes)
    np.maximum.at(reached, run[order], np.where(usual < rule.severity, usual, -math.inf))
    reached[run[whole]] = rule.severity
    return Proven(rule, reached, run[whole], offset[whole])
