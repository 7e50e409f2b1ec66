"""A surrogate: location-scale regression on radial basis functions, and a logistic correction."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cesis_torch.methods.adaptive.evidence import MANY_INPUTS, Evidence
from cesis_torch.methods.adaptive.protocols import Boundary, Prediction, Subspace
from cesis_torch.methods.adaptive.surrogate.location_scale import LocationScale, fit_location_scale
from cesis_torch.methods.adaptive.surrogate.reduction import Reduction, reduce
from cesis_torch.methods.adaptive.surrogate.replication import check_noise
from cesis_torch.methods.adaptive.surrogate.scales import own_scale
from cesis_torch.methods.adaptive.surrogate.smoother import (
    BLOCK,
    Features,
    Logistic,
    Ridge,
    logistic,
)
from cesis_torch.methods.base import Context
from cesis_torch.methods.state import State

MOST_BUMPS = 160  # A fit's time grows as their square.
SHARP = 0.3  # A smaller log loss for each failure leaves no room for unannounced ones.
LEAST_RELEVANCE = 0.03  # Far runs still hold the trend in place.
PENALTIES = (20.0, 1.5, 0.1)  # Of the correction, tried until the leave-one-out loss stops falling.


class Odds(NamedTuple):
    """Log odds of failure: a regression's, times ``trust``, corrected by the failures."""

    regression: LocationScale | None
    trust: float
    correction: Tensor
    loo_loss: float

    def __call__(self, design: Tensor) -> Tensor:
        odds = design @ self.correction
        if self.regression is None:
            return odds
        return odds + self.trust * self.regression.log_odds(design)


@dataclass(frozen=True)
class Regression:
    """A ``Surrogate``. ``_ratio`` is a fit of the log density ratios, with their range."""

    subspace: Subspace
    boundary: Boundary
    requests: Tensor
    state: State
    _reduction: Reduction
    _features: Features
    _odds: Odds
    _ratio: tuple[Tensor, float, float] | None
    _noisy: bool
    extrapolates: bool = False

    def predict(self, points: Tensor) -> Prediction:
        odds, ratios = [], []
        for block in points.split(BLOCK):
            design = self._features(self._reduction(block))
            odds.append(self._odds(design))
            if self._ratio is not None:
                ratios.append((design @ self._ratio[0]).clamp(*self._ratio[1:]))
        log_odds = torch.cat(odds).double().nan_to_num(0.0).clamp(-600, 600)
        log_ratio = torch.cat(ratios).double() if ratios else torch.zeros_like(log_odds)
        return Prediction(log_odds, log_ratio)

    def tail_chance(self, points: Tensor) -> Tensor | None:
        model = self._odds.regression
        if not self._noisy or model is None or model.tail is None:
            return None
        return model.tail.chance(model.needed_residual(self._features(self._reduction(points))))


def fit_regression(context: Context, evidence: Evidence, runs: int) -> Regression:
    """Reduce the dimension, regress the output on bumps there, and pick outliers to replicate."""
    reduction = reduce(context, evidence)
    rows = torch.ones_like(evidence.held_out)
    if reduction.overfitted and evidence.held_out.sum() >= 16:
        rows = evidence.held_out
    coordinates = reduction(evidence.points[rows])
    failed, relevance = evidence.failed[rows], _relevance(evidence)[rows]
    heaviness = evidence.log_weights[rows].masked_fill(~failed, -math.inf)
    features = Features.around(coordinates, *_centres(relevance, heaviness, context.generator))
    plain = Ridge(features(coordinates), relevance)

    if len(evidence.severity.unique()) > 2:
        odds, jumpy = _from_output(plain, own_scale(evidence)[rows].float(), failed, relevance)
    else:
        odds, jumpy = _from_failures(plain.design, features, failed, relevance), True
    sharp = odds.loo_loss <= SHARP * float(relevance[failed].sum())
    boundary: Boundary = "sharp" if sharp else "jumpy" if jumpy else "gradual"

    ratio = None
    if evidence.log_ratios is not None:
        log_ratios = evidence.log_ratios[rows].clamp(min=-100).float()
        ratio = plain.fit(log_ratios)[0], float(log_ratios.min()), float(log_ratios.max())

    # With no noise, or with several directions among many inputs, a long tail is mostly misfit.
    directions = round(float(reduction.relevance.square().sum()))
    fits_well = context.inputs.dimension <= MANY_INPUTS or directions == 1
    noisy, repeats = False, evidence.rounds[:0]
    if fits_well and odds.regression is not None:
        outliers = rows.nonzero().squeeze(-1)[odds.regression.outliers]
        outliers = outliers[evidence.severity[outliers].isfinite()]
        noisy, repeats = check_noise(context, evidence, runs, outliers)
    face = reduction.subspace, boundary, evidence.points[repeats], reduction.state
    return Regression(*face, reduction, features, odds, ratio, noisy and context.uses("power-tail"))


def _relevance(evidence: Evidence) -> Tensor:
    """Less than 1 for runs so far out that their outcome could hardly move the estimate."""
    failures = evidence.log_weights[evidence.failed]
    typical = float(failures.logsumexp(0)) - math.log(len(failures))
    relative = (evidence.log_weights - typical + math.log(10)).nan_to_num(0.0)
    return (0.5 * relative).exp().clamp(LEAST_RELEVANCE, 1).float()


def _centres(
    relevance: Tensor, heaviness: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Runs picked at random, and the heaviest failures, which may mark a neglected region."""
    count = min(max(len(relevance) // 4, 4), MOST_BUMPS, len(relevance))
    waiting = torch.empty_like(relevance).exponential_(generator=generator) / relevance.sqrt()
    return waiting.topk(count, largest=False).indices, heaviness.topk(count // 20).indices


def _from_output(
    plain: Ridge, target: Tensor, failed: Tensor, relevance: Tensor
) -> tuple[Odds, bool]:
    """The regression's log odds, calibrated on the failures (Platt scaling), and if it is jumpy."""
    model, loo_odds = fit_location_scale(plain, target)
    design = torch.stack([loo_odds, torch.ones_like(loo_odds)], 1)
    line = logistic(design, failed.float(), relevance, loo_odds, relevance.new_tensor([10.0, 1.0]))
    trust = max(1 + float(line.coefficients[0]), 0.05)
    offset = trust * loo_odds
    # Runs that are clearly settled would only cost time.
    rows = torch.where(failed, offset, -offset) < 14
    rows[::8] = True
    freedom = torch.ones_like(plain.design[0])
    correction = _correct(plain.design[rows], failed[rows], relevance[rows], offset[rows], freedom)
    return Odds(model, trust, *correction), model.jumpy


def _from_failures(design: Tensor, features: Features, failed: Tensor, relevance: Tensor) -> Odds:
    """For an output that says no more than pass or fail."""
    freedom = torch.ones_like(design[0])
    freedom[: features.trend_terms] = 10
    freedom[: features.linear_terms] = 100
    correction = _correct(design, failed, relevance, torch.zeros_like(relevance), freedom)
    return Odds(None, 0.0, *correction)


def _correct(
    design: Tensor, failed: Tensor, relevance: Tensor, offset: Tensor, freedom: Tensor
) -> Logistic:
    """Let the failures overrule ``offset``, as far as that lowers the leave-one-out loss."""
    best = Logistic(torch.zeros_like(freedom), math.inf)
    for penalty in PENALTIES:
        fit = logistic(
            design, failed.float(), relevance, offset, penalty / freedom, best.coefficients
        )
        if not fit.loo_loss < best.loo_loss - 2:
            break
        best = fit
    return best
