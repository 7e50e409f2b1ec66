"""The search for uncovered failure modes: the cross-entropy method on the runs that no fit covers.

The first mode that a study finds soon fills its elite, and is in nearly every failure of plain
exploration. So the runs that the fits would seldom have drawn get an elite and tilts of their own,
as the residuals do in boosting. Once those bring likely failures, the fits learn them and cover
them, and the search goes on to what is left.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cesis_torch.methods.elite import effective_size
from cesis_torch.methods.missing_mass import MissingMass, hidden_region
from cesis_torch.methods.tilting.elite import Elite
from cesis_torch.methods.tilting.history import Family, History, Table
from cesis_torch.methods.tilting.missing_mass import FAVOURED
from cesis_torch.methods.tilting.roles import UNGUIDED, Role
from cesis_torch.methods.tilting.tables import defended_mixture
from cesis_torch.mixtures.tilt import FEW_CATEGORIES
from cesis_torch.mixtures.tilted_laws import LEAST_FLATTENED

RECENT = 3  # Rounds. Older runs were judged by fits that have since learned more.
FEWEST_RUNS = 32  # For a quantile of them to mean something.
EXPLORERS = 24  # Exploring components, each with its own density and shifts.
SHIFT, LONGEST_SHIFT = 2.5, 7.0  # Of one normal coordinate, and of all: P = 1e-12 that way.
MEASURED = 8.0  # An effective number of failures that measures a failure mode.
NEGLIGIBLE = 1e-4  # Of the estimate. Uneven weights understate a failure mode, but not by more.

UNMEASURED = hidden_region("A few runs failed in a mode that the proposal seldom draws")


def uncovered_runs(history: History) -> np.ndarray:
    """Flags of the recent runs that the fits of their own round made rarer than the prior does."""
    return (history.fitted_ratio < 0) & (history.round > history.round[-1] - RECENT)


def fit_uncovered(
    history: History, uncovered: np.ndarray, level: float, rng: np.random.Generator
) -> list[Table]:
    """A step of the cross-entropy method on these runs, and one on the failures among them.

    A lone failure would be lost among the runs that are halfway to a known mode.
    """
    groups = uncovered & (uncovered.sum() >= FEWEST_RUNS), uncovered & (history.severity > level)
    exploring = replace(history, role=np.full(len(history), Role.EXPLORATION))  # No fit leads them.
    elites = [elite for own in groups if (elite := Elite.among(exploring, level, own))]
    return [table for elite in elites for table in defended_mixture(elite, {}, rng).tables]


def unmeasured(history: History, uncovered: np.ndarray, level: float) -> MissingMass:
    """Uncovered failures may stand for much, if they are few and their weights not negligible.

    The other searches account for their own finds.
    """
    failed = (history.severity > level) & (history.round > history.round[-1] - RECENT)
    weights = np.exp(history.log_weights[failed] - history.log_weights[failed].max(initial=-1e300))
    own = weights[(uncovered & np.isin(history.role, [*UNGUIDED, Role.UNCOVERED]))[failed]]
    matters = own.sum() > NEGLIGIBLE * weights.sum()
    return UNMEASURED.when(matters and effective_size(own) < MEASURED)


def explorers(elite: Elite, level: float, rng: np.random.Generator) -> list[Table]:
    """Tilts that explore all but the rare events of the known failures. Empty if those have none.

    Plain exploration makes all rare events common at once, so that one which fails the system
    easily, such as a common cause, hides the other modes.
    """
    runs = elite.runs
    # Near misses that climb beside the failures may be of other modes.
    weights = elite.weights * ((runs.severity > level) | (elite.level is not None))
    favoured = {f.kind: _favoured(f, weights) for f in runs.families if f.prior is not None}
    is_wide = any(f.width > FEW_CATEGORIES for f in runs.families)
    if is_wide or not any(map(np.any, favoured.values())):
        return []
    normals = sum(f.slots for f in runs.families if f.prior is None)
    shift = min(SHIFT, LONGEST_SHIFT / math.sqrt(max(normals, 1)))

    def tilt(f: Family, flattening: float) -> np.ndarray:
        if f.prior is None:
            return shift * rng.normal(size=(f.slots, 1))
        raised = (f.prior > LEAST_FLATTENED) & ~favoured[f.kind]
        return np.log(1 - flattening + flattening * raised / (f.width * f.prior))

    chances = flattenings(runs.draws, EXPLORERS)
    return [{f.kind: tilt(f, flattening) for f in runs.families} for flattening in chances]


def flattenings(draws: float, count: int) -> np.ndarray:
    """Chances of a flattened draw, from about one in a run's ``draws`` to nearly all of them."""
    return np.geomspace(min(1.5 / draws, 0.3), 0.95, count)


def _favoured(f: Family, weights: np.ndarray) -> np.ndarray:
    """``(slots, width)`` flags of the categories that are far commoner in the elite."""
    assert f.prior is not None
    found = np.bincount(f.cell, weights[f.run], f.prior.size).reshape(f.prior.shape)
    favoured = found > FAVOURED * f.prior * weights.sum()
    # In an episode, a rare event that one step favours would serve as well at another.
    return favoured if f.is_fixed else favoured.any(0) & (FAVOURED * f.prior < 1)
