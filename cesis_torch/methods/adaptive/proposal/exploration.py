"""Exploration: the prior and wider copies of it, which bound the weights and find new regions."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from cesis_torch.estimation import estimator
from cesis_torch.methods.adaptive.evidence import MANY_INPUTS, all_fail
from cesis_torch.methods.adaptive.protocols import Surrogate
from cesis_torch.methods.base import Context
from cesis_torch.methods.missing_mass import MissingMass, hidden_region
from cesis_torch.methods.state import Slot, State
from cesis_torch.mixtures.subspace import SubspaceMixture

WIDEST = 2.4  # Times the user's spread: 6 by default, which reaches P = 1e-19.
LEAST_SCALE = 1.8  # Even beside a common failure, a rarer region may matter.
REACH = 0.62  # Times a half-space's distance, the scale at which one run in 20 falls in it.
THOUGHT_SAFE = 0.01  # A failure where s is smaller is a surprise.
MEMORY = 0.6  # Surprises fade from round to round, since the surrogate learns from them.
SURPRISES_TO_WARN = 3
HIDDEN_REGION = hidden_region("Exploring runs keep failing where the surrogate expects no failure")


def blind_mixture(context: Context, spread: float) -> SubspaceMixture:
    """The proposal while the outputs give no hint: ever wider, unless every run fails."""
    dimension = context.inputs.dimension
    basis = torch.eye(dimension, min(dimension, 16), dtype=torch.float64, device=context.device)
    if all_fail(context):
        return SubspaceMixture.spherical(basis, [(1.0, 1.0, 1.0)])
    if context.rounds:
        scale, shares = spread * min(1.3 ** (len(context.rounds) - 1), WIDEST), (0.3, 0.3, 0.4)
    else:
        scale, shares = _damped(spread, dimension), (0.4, 0.3, 0.3)
    scales = (1.0, math.sqrt(scale), scale)
    return SubspaceMixture.spherical(
        basis, [(w, s, s) for w, s in zip(shares, scales, strict=True)]
    )


def scale_to_reach(failures: SubspaceMixture, spread: float) -> float:
    """Wide enough to meet, now and then, any region as near as the known failures."""
    excess = (torch.linalg.svdvals(failures.scale_tril).square() - 1).clamp(min=0).sum(1)
    radius = float(failures.logits.softmax(0) @ (failures.loc.square().sum(1) + excess).sqrt())
    return max(min(spread, LEAST_SCALE), min(REACH * radius, WIDEST * spread))


def wide_mixture(basis: Tensor, scale: float) -> SubspaceMixture:
    """The prior and three wider copies, up to ``scale`` times its standard deviation."""
    damped = _damped(scale, len(basis))
    widest = 1.5 if len(basis) > MANY_INPUTS else 0.25  # There only these can show a new region.
    parts = [(0.35, 1, 1), (0.25, scale**0.6, 1), (0.15, scale, damped), (widest, scale, scale)]
    return SubspaceMixture.spherical(basis, parts)


class Tally(NamedTuple):
    """The widest runs of recent rounds: their number, their surprises and their scale; and the
    rows of the open round in which the surrogate expects no failure."""

    tally: Tensor
    thought_safe: Tensor


TALLY = Slot("exploration", Tally)


def check_wide_runs(context: Context) -> tuple[float, float, MissingMass]:
    """The recent wide runs and their surprises, and a warning if those point to 1% of ``P``.

    Among many inputs their weights are too small to reveal a region that the proposal neglects.
    Their failures still do: at scale ``c``, a half-space at distance ``b`` is hit with the
    probability ``Phi(-b / c)``.
    """
    if (stored := TALLY.read(context)) is None:
        return 0.0, 0.0, MissingMass()
    runs, surprises, scale = stored.tally.tolist()
    surprises += int(context.event.failed(context.rounds[-1])[stored.thought_safe].sum())
    hidden = special.ndtr(scale * special.ndtri(min(surprises / runs, 0.5)))
    estimate = estimator.failure_probability(context.rounds, context.event).value
    warns = surprises >= SURPRISES_TO_WARN and hidden > 0.01 * estimate
    return runs, surprises, HIDDEN_REGION.when(warns)


def tallied(
    runs: float, surprises: float, scale: float, points: Tensor, surrogate: Surrogate
) -> State:
    """What :func:`check_wide_runs` needs to know about the points that are about to be run."""
    dimension = points.shape[1]
    rows = (points.norm(dim=1).square() > dimension * (1 + scale**2) / 2).nonzero().squeeze(-1)
    if dimension <= MANY_INPUTS or not len(rows):
        return {}
    safe = rows[surrogate.predict(points[rows]).log_odds < math.log(THOUGHT_SAFE)]
    runs = MEMORY * runs + max(len(safe), len(rows) / 2)
    return TALLY.write(Tally(points.new_tensor([runs, MEMORY * surprises, scale]), safe))


def _damped(scale: float, dimension: int) -> float:
    """Widening all of many inputs at once leaves the shell where the prior lies far behind."""
    return 1 + (scale - 1) * min(1.0, math.sqrt(MANY_INPUTS / dimension))
