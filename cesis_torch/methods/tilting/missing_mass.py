"""The signs of missing mass in a study of categories or episodes."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from cesis_torch.estimation import estimator
from cesis_torch.estimation.intervals import gamma_interval
from cesis_torch.estimation.records import Note
from cesis_torch.estimation.runs import Runs
from cesis_torch.methods.base import Context
from cesis_torch.methods.missing_mass import LARGE, MissingMass, allowance, heavy_tail
from cesis_torch.methods.tilting.elite import Elite
from cesis_torch.methods.tilting.history import MOST_RUNS
from cesis_torch.mixtures.tilt import FEW_CATEGORIES, Tilt

FAVOURED = 20.0  # Times as frequent among the failures as by the inputs' own law.
GROWING = 0.1  # Of the cut sets' probability. If the latest rounds added more, others may too.
LAST_OF_COMMITTOR = 3  # Rounds, which hold over half of its runs and follow its best tables.
LEAST_DUE = 1000  # Runs, without which the rounds are too small to be judged by their weights.
DEVIATIONS = 3.0  # A miss is of a whole prompt or more, so it is far from normal.
FEWEST_PROMPTS = 4.0  # An effective number. Fewer say nothing of how likely an unfound one may be.
LONGEST = 24  # Tokens. No one sequence of more holds much of a probability.

NEW_CUT_SETS = Note(
    "new-cut-sets",
    "The study was still finding new minimal cut sets, the combinations of events that fail, so "
    "the estimate may be too low. Raise the budget.",
)
UNTRIED_CATEGORIES = Note(
    "untried-categories",
    "Failure depends on rare categories, and the runs were too few to try all of them, so the "
    "estimate may be far too low. Raise the budget.",
)
FORGOTTEN = Note(
    "rounds-disagree",
    "Early rounds found far more probability than the later ones, so the estimate is too low. Put "
    "all that decides failure into the state.",
)
FEW_PROMPTS = Note(
    "few-prompts",
    "A few single prompts or texts hold most of the estimate. Others like them may lie where no "
    "run came near, so the estimate is nearly a lower bound. Raise the budget.",
)
SETTLED_LATE = Note(
    "settled-late",
    "The proposal was still changing late in the study, so it may cover only some of the failure "
    "modes, and the estimate may be far too low. Raise the budget.",
)


def of_runs(context: Context, elite: Elite | None) -> list[MissingMass]:
    """The signs that the runs themselves show, whatever was fitted to them."""
    categories, prompts = untried_categories(context, elite), unfound_prompts(context, elite)
    few_prompts = replace(FEW_PROMPTS, serious=prompts > DEVIATIONS / math.sqrt(FEWEST_PROMPTS))
    return [
        heavy_tail(context),
        allowance(categories, UNTRIED_CATEGORIES, 2 * GROWING),
        allowance(prompts, few_prompts),
    ]


def new_cut_sets(growth: float) -> MissingMass:
    """Later rounds may add as much as the latest ones did. Past a little, so may the unfound."""
    return MissingMass(1 + growth, (NEW_CUT_SETS,)) if growth > GROWING else MissingMass(growth)


def committor_interval(context: Context) -> tuple[float, float]:
    """From the last rounds in which a committor learned, if there were any."""
    rounds = [r for r in context.rounds if r.runs.moves is not None][-LAST_OF_COMMITTOR:]
    if not rounds:
        return 0.0, 1.0
    return gamma_interval(estimator.failure_probability(rounds, context.event), 0.95)


def forgotten_failures(context: Context) -> MissingMass:
    """A tilt does not learn from a committor that gave way, so that one's runs are a check."""
    low = committor_interval(context)[0]
    if not low or not (found := estimator.failure_probability(context.rounds, context.event).value):
        return MissingMass()
    return MissingMass(low / found - 1, (FORGOTTEN,)).when(low > (1 + LARGE) * found)


def settled_late(context: Context, learning_runs: float) -> MissingMass:
    """For the last round: a warning if the proposal converged too late to be checked.

    A round gets little pooling weight after one with very uneven weights. When all goes well, the
    weights so far sum to more than the runs since the learning ended.
    """
    due = context.spent - learning_runs
    is_late = due >= LEAST_DUE and sum(r.plan.credit for r in context.rounds) <= due / 2
    return MissingMass(0.0, (SETTLED_LATE,)).when(is_late)


def untried_categories(context: Context, elite: Elite | None) -> float:
    """What categories that no run has drawn would add, as a share of the estimate.

    Each category that failure favours stands for ``1 / c`` like it, if the study had the chance
    ``c`` of drawing it by luck (Horvitz and Thompson, 1952). Gradients see every category.
    Where chances depend on the context, some rare category may make a favoured one likely. Only a
    run that strays to it and is tilted afterwards shows that.
    """
    if elite is None:
        return 0.0
    tilts = [(len(r), r.plan.space) for r in context.rounds if isinstance(r.plan.space, Tilt)]
    flattened = sum(runs * tilt.shares @ tilt.flattening for runs, tilt in tilts)
    strayed = sum(
        runs * t.shares @ (t.flattening * ~t.exploring) for runs, t in tilts if t.exploring.size
    )
    weights, missing = elite.weights / elite.weights.sum(), 0.0
    for f in elite.runs.families:
        if f.prior is None or f.slopes is not None or f.width <= FEW_CATEGORIES:
            continue
        reach = np.bincount(f.slot, weights[f.run], f.slots)
        usual, found = reach @ f.prior, np.bincount(f.value, weights[f.run], f.width)
        favoured = (found > FAVOURED * usual) & (np.bincount(f.value, minlength=f.width) >= 5)
        draws = (context.spent * usual + flattened * reach.sum() / f.width)[favoured]
        missing += found[favoured] @ _odds_of_none(draws)
        if not f.is_fixed and strayed:
            # Half of those runs stray before the favoured category is due.
            contexts = strayed * reach.sum() / f.width / 2
            missing += min(found[favoured].sum(), 1.0) * _odds_of_none(contexts)
    return math.expm1(min(missing, 5.0))


def _odds_of_none(expected: np.ndarray) -> np.ndarray:
    """That a Poisson count with this mean is 0."""
    return np.exp(-expected) / -np.expm1(-expected)


def unfound_prompts(context: Context, elite: Elite | None) -> float:
    """What single failing sequences, like those found, could add as a share of the estimate.

    If they are scattered by chance, the standard deviation of their sum is the root of ``Σ p²``.
    """
    families = [] if elite is None or elite.runs.draws > LONGEST else elite.runs.families
    if any(f.prior is None for f in families) or all(f.width <= FEW_CATEGORIES for f in families):
        return 0.0
    if not (rounds := [r for r in context.rounds if r.runs.log_prior is not None]):
        return 0.0
    rows = torch.cat([_with_log_prior(r.runs)[:MOST_RUNS] for r in rounds])
    failed = torch.cat([context.event.failed(r)[:MOST_RUNS] for r in rounds])
    run, found = (part.unique(dim=0)[:, 0].exp() for part in (rows, rows[failed]))
    total = max(estimator.failure_probability(context.rounds, context.event).value, found.sum())
    if not total:
        return 0.0
    unrun = max(1 - float(run.sum()), 0.0)
    return float(min(DEVIATIONS * (found / total).norm(), unrun / total))


def _with_log_prior(runs: Runs) -> Tensor:
    """Rows that are equal where the sequences are: the log prior, and a checksum of the tokens."""
    assert runs.log_prior is not None
    tokens = runs.values.nan_to_num(-1.0)
    factors = torch.arange(1, tokens.shape[1] + 1, device=tokens.device).double().square().sin()
    return torch.stack(
        [runs.log_prior.nan_to_num(-math.inf).round(decimals=3), (tokens * factors).sum(1)], 1
    )
