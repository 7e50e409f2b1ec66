"""A mixture of tilts that do not look at the state, by weighted EM.

Where the sites' probabilities are fixed, it is a mixture of categorical and normal distributions.
The M-step takes the posterior mean under a hierarchical Dirichlet prior: a slot's frequencies are
shrunk to those of its neighbours, and theirs to those of the whole family.

Cross-validation sets the strength of each shrinkage, and held-out runs the number of components.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, softmax

from cesis_torch.methods.elite import effective_size
from cesis_torch.methods.tilting.elite import Elite
from cesis_torch.methods.tilting.history import Family, History, Table, by_group

FOLDS = 4
PSEUDO_COUNTS = np.array([0.3, 1.0, 4.0, 16.0, 64.0, 256.0, 1024.0, 4096.0, 1e12])
MOST_COMPONENTS, MOST_CELLS = 16, 2**17  # Over all components, which bounds the time of a fit.
ITERATIONS = 4
LEAST_GAIN = 0.03  # In held-out log-likelihood a run, for which the components are doubled.
LEAST_MEMBERS = 3.0
MOST_CATEGORIES, STRETCHES = 2048, (512, 64, 8)
"""Of a variable drawn once a run. With more, a fit to each keeps to the few that runs have met."""
POOLED = 0.5  # The mixing weight of a mixture's defence, beside about 1 for the tables.
EVEN = 0.2  # Added to the mixing weights in equal parts, so that a small mode keeps some runs.


class Mixture(NamedTuple):
    shares: np.ndarray
    tables: list[Table]


def fit_table(elite: Elite, base: Table) -> Table:
    """Maximise ``Σ w log q`` over the elite, with shrinkage towards ``base``."""
    return _m_step(elite.runs, elite.weights, base)


def defended_mixture(elite: Elite, base: Table, rng: np.random.Generator) -> Mixture:
    """``fit_mixture`` beside one tilt for all slots that play one part.

    Tables that are fitted to a few runs keep their accidents, and then draw more of the same.
    """
    shares, tables = fit_mixture(elite, base, rng)
    families = elite.runs.families
    pooled = {f.kind: fit_family(f, elite.weights[f.run], None, 3, [f.shared]) for f in families}
    return Mixture(np.r_[shares, POOLED], [*tables, pooled])


def best_multiple(elite: Elite, table: Table) -> Table:
    multiples = (scaled(table, factor) for factor in (0, 0.5, 0.75, 1, 1.3))
    return max(multiples, key=lambda each: elite.weights @ log_ratios(elite.runs, each))


def fit_mixture(elite: Elite, base: Table, rng: np.random.Generator) -> Mixture:
    """The same for a mixture, whose components are split in two while the held-out fit improves.

    ``members`` are the ``(K, n)`` responsibilities.
    """
    runs, weights = elite.runs, elite.weights
    most = min(MOST_COMPONENTS, MOST_CELLS // max(1, sum(f.slots * f.width for f in runs.families)))
    if most < 2 or len(runs) < 16:
        return Mixture(np.ones(1), [fit_table(elite, base)])
    held = rng.random(len(runs)) < 0.3
    train, test = weights * ~held, weights * held / max(weights @ held, 1e-300)
    design = design_matrix(runs)
    design = sparse.hstack([design, design @ sharing_matrix(runs)], format="csr")
    members, scores = _em_steps(runs, train, np.ones((1, len(runs))), base, 1)
    while 2 * len(members) <= most:
        halves = np.concatenate([_split(design, train, row, rng) for row in members])
        trial, trial_scores = _em_steps(runs, train, halves, base, ITERATIONS)
        gain = trial_scores - scores
        std_error = math.sqrt(test**2 @ (gain - test @ gain) ** 2)
        if len(trial) <= len(members) or test @ gain < LEAST_GAIN + 0.5 * std_error:
            break
        members, scores = trial, trial_scores
    tables = [_m_step(runs, weights * row, base) for row in members]
    return Mixture(members @ weights / weights.sum() + EVEN / len(tables), tables)


def scaled(table: Table, factor: float) -> Table:
    return {kind: factor * theta for kind, theta in table.items()}


def _em_steps(
    runs: History, weights: np.ndarray, members: np.ndarray, base: Table, iterations: int
) -> tuple[np.ndarray, np.ndarray]:
    """The ``(K, n)`` responsibilities after some EM steps, and each run's log ratio ``q / p``."""
    for _ in range(iterations):
        masses = members @ weights
        members = members[masses >= min(LEAST_MEMBERS, masses.max())]
        joint = np.stack([log_ratios(runs, _m_step(runs, weights * m, base, 1)) for m in members])
        masses = members @ weights
        joint += np.log(masses / max(masses.sum(), 1e-300) + 1e-300)[:, None]
        members = softmax(joint, 0)
    return members, logsumexp(joint, 0)


def _split(
    design: sparse.csr_array, weights: np.ndarray, member: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Halve a component across its principal axis, which power iteration finds."""
    own = weights * member / max(weights @ member, 1e-300)
    side = rng.normal(size=len(own))
    for _ in range(12):
        side = design @ (design.T @ (own * (side - own @ side)))
        side /= max(abs(side).max(), 1e-300)
    return np.stack([side > own @ side, side <= own @ side]) * member


def design_matrix(runs: History) -> sparse.csr_array:
    """A row a run, and a column for each cell of the families' tables, one after another."""
    blocks = [
        sparse.csr_array((f.amount, (f.run, f.cell)), shape=(len(runs), f.slots * f.width))
        for f in runs.families
    ]
    return sparse.hstack(blocks, format="csr")


def sharing_matrix(runs: History) -> sparse.csr_array:
    """From the cells of the tables to those of the groups of slots that play one part."""
    blocks = []
    for f in runs.families:
        columns = (f.shared[:, None] * f.width + np.arange(f.width)).ravel()
        blocks.append(
            sparse.csr_array((np.ones(len(columns)), columns, np.arange(len(columns) + 1)))
        )
    return sparse.block_diag(blocks, format="csr")


def log_ratios(runs: History, table: Table) -> np.ndarray:
    """Each run's ``log q / p`` under one tilt. With many categories, by their mean chances."""
    total = np.zeros(len(runs))
    for f in runs.families:
        if f.kind in table:
            total += np.bincount(f.run, entry_log_ratios(f, table[f.kind]), len(runs))
    return total


def entry_log_ratios(f: Family, theta: np.ndarray) -> np.ndarray:
    """Each draw's ``log q / p``: ``θ_a - log Σ p exp(θ)``, or ``θ u - θ² / 2`` if it is normal."""
    chosen = theta.ravel()[f.cell]
    if f.prior is None:
        return chosen * (f.value - chosen / 2)
    if f.chances is None:
        return chosen - np.log(_dot(f.prior, np.exp(theta)))[f.slot]
    return chosen - np.log(_dot(f.chances, np.exp(theta)[f.slot]))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)


def _m_step(runs: History, weights: np.ndarray, base: Table, scalings: int = 3) -> Table:
    """The tilt of one component, from run weights that are rescaled to their effective size."""
    weights = weights * effective_size(weights) / max(weights.sum(), 1e-300)
    return {
        f.kind: fit_family(f, weights[f.run], base.get(f.kind), scalings) for f in runs.families
    }


def _hierarchy(f: Family) -> list[np.ndarray]:
    """Ever finer groups of slots: all of a loop's steps, stretches of them, and single slots."""
    slots, parts = np.arange(f.slots), f.shared[-1] + 1
    levels = [f.shared] if f.slots > parts else []
    if (length := f.slots // parts) >= 12:
        stretch = slots // parts // round(math.sqrt(length))
        levels.append(stretch * parts + f.shared)
    return [*levels, slots]


def fit_family(
    f: Family,
    weights: np.ndarray,
    base: np.ndarray | None,
    scalings: int,
    levels: Sequence[np.ndarray] = (),
) -> np.ndarray:
    """The ``(slots, width)`` tilt ``θ`` whose mean matches the draws', under their ``weights``.

    It starts at ``base``, and each of the ``levels``, by default those of ``_hierarchy``, corrects
    the one above. Categories take ``scalings`` steps of iterative scaling (Darroch and Ratcliff,
    1972), ``θ += log(target / mean q)``.
    """
    theta = np.zeros((f.slots, f.width)) if base is None else base
    cells = f.slots * f.width
    seen = np.bincount(f.run % FOLDS * cells + f.cell, weights * f.amount, FOLDS * cells)
    seen = seen.reshape(FOLDS, f.slots, f.width).swapaxes(0, 1)
    sizes = np.bincount(f.slot * FOLDS + f.run % FOLDS, weights, f.slots * FOLDS)
    sizes = sizes.reshape(f.slots, FOLDS, 1)
    if f.slots == 1 and f.width > MOST_CATEGORIES:
        return _by_stretches(f, weights, seen, sizes)
    for groups in levels or _hierarchy(f):
        counts, totals = by_group(seen, groups), by_group(sizes, groups)
        if f.prior is None:
            residuals = by_group(seen - sizes * theta[:, None], groups)
            theta = theta + _shrunk_shift(residuals, totals)[groups]
            continue
        parent = _expected(f, theta, weights, sizes.sum(1), groups)
        if (target := _shrunk_frequencies(counts, totals, parent)) is None:
            continue
        for scaling in range(scalings):
            now = _expected(f, theta, weights, sizes.sum(1), groups) if scaling else parent
            theta = (theta + np.log(target / now)[groups]).clip(-50, 50)
    return theta


def _by_stretches(
    f: Family, weights: np.ndarray, seen: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """The tilt of ever shorter stretches of one variable's categories, such as a year's hours."""
    theta, slot = np.zeros((1, f.width)), np.arange(1)
    for starts in (np.arange(0, f.width, length) for length in STRETCHES):
        parent = np.add.reduceat(_expected(f, theta, weights, sizes.sum(1), slot), starts, 1)
        target = _shrunk_frequencies(np.add.reduceat(seen, starts, 2), sizes, parent)
        if target is not None:
            theta += np.log(target / parent).repeat(np.diff([*starts, f.width]), 1)
    return theta


def _expected(
    f: Family, theta: np.ndarray, weights: np.ndarray, sizes: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """The mean tilted chances of each group."""
    assert f.prior is not None
    factors = np.exp(theta)
    sums = f.prior * factors
    sums *= (1e-9 + sizes * (f.chances is None)) / sums.sum(1, keepdims=True)
    if f.chances is not None:
        each = weights / _dot(f.chances, factors[f.slot])
        sums += factors * np.stack([np.bincount(f.slot, each * c, f.slots) for c in f.chances.T], 1)
    sums = by_group(sums, groups)
    return sums / sums.sum(1, keepdims=True) + 1e-300


def _shrunk_frequencies(
    counts: np.ndarray, totals: np.ndarray, parent: np.ndarray
) -> np.ndarray | None:
    """``(counts + m parent) / (totals + m)``, with ``m`` by cross-validation. None if ``m = ∞``."""
    group, fold, category = np.nonzero(counts)
    held, whole, size = counts[group, fold, category], counts.sum(1), totals.sum(1)
    others, rest = whole[group, category] - held, size[group, 0] - totals[group, fold, 0]
    alphas = PSEUDO_COUNTS[:, None]
    guesses = (others.clip(0) + alphas * parent[group, category]) / (rest + alphas)
    alpha = PSEUDO_COUNTS[np.argmax(np.log(guesses) @ held)]
    return None if alpha == PSEUDO_COUNTS[-1] else (whole + alpha * parent) / (size + alpha)


def _shrunk_shift(residuals: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """``residuals / (totals + m)``: a normal mean, shrunk by a cross-validated ``m``."""
    whole, size = residuals.sum(1), totals.sum(1)
    guesses = (whole[:, None] - residuals) / (
        size[:, None] - totals + PSEUDO_COUNTS[:, None, None, None]
    )
    scores = (guesses * (residuals - totals * guesses / 2)).sum((1, 2, 3))
    return whole / (size + PSEUDO_COUNTS[np.argmax(scores)])
