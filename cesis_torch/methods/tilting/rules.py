"""Rules that explain failures: conjunctions of words, of which each may have synonyms.

A fault tree's rule is a product of cut sets, such as ``(a or b) and (c or d or e)``. A phrase's is
the same with each clause at its own place, and holds at every offset. Both are found by sequential
covering: a failure gives a rule, which is widened, and the failures that it holds are set aside.
"""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

LEAST_PRECISION = 0.7  # Under 1, since an end of the row may cut a phrase off.
MOST_WORDS = 12  # Of a rule as it grows. It bounds the time.
NEEDED = 0.8  # Of a precise rule's supporters, which a further word must keep.
WIDENINGS = 3  # For each clause, since a new word in one brings more runs for the others.
KEPT = 0.7  # Of a failure's words, in a part of it. A third of the parts then keep any three.


class Rule(NamedTuple):
    """One of the ``words`` of each clause brings the output to ``severity``.

    ``places`` ascend, and name each word's clause. In a phrase they count from its first word.
    """

    places: np.ndarray
    words: np.ndarray
    severity: float = math.inf


class Matches(NamedTuple):
    """``(m,)`` alignments of a rule with runs, and ``(m, clauses)`` flags of what each holds."""

    run: np.ndarray
    offset: np.ndarray
    held: np.ndarray


class Examples(Protocol):
    """Runs, as words below ``width``. A synonym needs ``least_support`` failures."""

    width: int
    least_support: int

    def matches(self, rule: Rule) -> Matches: ...

    def fillers(self, rule: Rule, run: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, ...]:
        """The words that each run has for a clause at that place: positions in ``run``, words."""


def grown(held: np.ndarray, is_for: np.ndarray, chance: float, enough: float) -> np.ndarray:
    """The columns of a rule, grown from the best pair and then pruned.

    ``held`` flags which of one failure's words each example has, and ``chance`` is the base rate of
    failure. A word's gain is ``p log(precision after / precision before)``, for ``p`` failures kept
    (FOIL: Quinlan, 1990). Once the precision is ``enough``, a word must keep most of those.
    """
    if not is_for.any():
        return np.zeros(0, int)
    support, total = _pair_counts(held[is_for]), _pair_counts(held)
    precisions = support / (total + 1e-9)
    gains = support * np.log(precisions / chance + 1e-300)
    gains[np.diag_indices_from(gains)] *= precisions.diagonal() >= enough
    chosen = np.zeros(held.shape[1], bool)
    chosen[first := list(np.unravel_index(gains.argmax(), gains.shape))] = True
    near = held[:, chosen].any(1)
    held, is_for = held[near], is_for[near]

    def precision_of(columns: np.ndarray) -> float:
        matched = held[:, columns].all(1)
        return is_for[matched].sum() / max(matched.sum(), 1) if columns.any() else 0.0

    while chosen.sum() < MOST_WORDS and 0 < (precision := precision_of(chosen)) < 1:
        matched = held[:, chosen].all(1)
        support = held[matched & is_for].sum(0)
        gains = support * np.log(support / (held[matched].sum(0) + 1e-9) / precision + 1e-300)
        if precision >= enough:
            gains *= support >= NEEDED * is_for[matched].sum()
        if gains.max() <= 0:
            break
        chosen[gains.argmax()] = True
    best = precision_of(chosen)
    for word in np.flatnonzero(chosen):  # An early choice may only have stood beside the cause.
        chosen[word] = False
        chosen[word] = precision_of(chosen) < best or not chosen[first].any()
    return np.flatnonzero(chosen)


def _pair_counts(held: np.ndarray) -> np.ndarray:
    several = held[held.sum(1) > 1].astype(np.float32)
    counts = (several.T @ several).astype(float)
    np.fill_diagonal(counts, held.sum(0))
    return counts


def widened(rule: Rule, examples: Examples, labels: np.ndarray) -> Rule:
    """With the words that do as well in the place of one of its own.

    The evidence is in the runs that lack one clause. A run's label is 1 if it speaks for a rule
    that it holds, -1 if against, and 0 if neither. Clauses grow one at a time, so that each new
    word is judged beside all the words of the others.
    """
    places, width = np.unique(rule.places), examples.width
    for _ in range(WIDENINGS * len(places)):
        run, offset, held = examples.matches(rule)
        missing, is_open = len(places) - held.sum(1, dtype=np.int16), labels != 0
        is_open[run[missing == 0]] = False
        near = np.flatnonzero((missing == 1) & is_open[run])
        clause = held[near].argmin(1)
        which, words = examples.fillers(rule, run[near], offset[near] + places[clause])
        cells, is_for = clause[which] * width + words, labels[run[near[which]]] > 0
        support, total = (np.bincount(cells, w, len(places) * width) for w in (is_for, None))
        support *= support >= np.maximum(LEAST_PRECISION * total, examples.least_support)
        if not support.any():
            break
        best = support.reshape(-1, width).sum(1).argmax()
        new = np.flatnonzero(support.reshape(-1, width)[best])
        at = rule.places.searchsorted(places[best], "right").repeat(len(new))
        rule = Rule(
            np.insert(rule.places, at, places[best]), np.insert(rule.words, at, new), rule.severity
        )
    return rule


def parts(flags: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random subset of each row. If it still fails, the rest was not needed.

    This is delta debugging (Zeller and Hildebrandt, 2002), with a round's trials made at once.
    """
    return flags & (rng.random(flags.shape) < KEPT)
