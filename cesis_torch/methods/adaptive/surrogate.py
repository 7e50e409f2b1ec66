"""A model of ``s(u)``, the chance of failure at a point. It only steers: it is in no estimate."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cesis_torch.methods.adaptive.evidence import MANY_INPUTS, Evidence
from cesis_torch.methods.adaptive.power_tail import PowerTail
from cesis_torch.methods.adaptive.reduction import Reduction
from cesis_torch.methods.adaptive.scales import log_scale, own_scale
from cesis_torch.methods.adaptive.smoother import BLOCK, Features, Logistic, Ridge, logistic
from cesis_torch.methods.adaptive.view import View, fit_view

MOST_BUMPS = 160
CLEAR_GAIN = 3.0
SHARP = 0.3
"""A log loss under this, for each failure, leaves no room for failures that come unannounced."""
LEAST_RELEVANCE = 0.03
PENALTIES = (20.0, 1.5, 0.1)


class Odds(NamedTuple):
    """Log odds of failure: a view's, times ``trust``, corrected by the failures themselves."""

    view: View | None
    trust: float
    correction: Tensor
    unseen_loss: float

    def __call__(self, design: Tensor) -> Tensor:
        odds = design @ self.correction
        return odds if self.view is None else odds + self.trust * self.view.log_odds(design)


@dataclass(frozen=True)
class Surrogate:
    """The fitted model.

    Attributes:
        ratio: A regression of the log density ratios, with the range that it may take.
        sharp: Whether it tells failures from safe runs almost without fault, as with no noise.
        doubtful: Whether failures can come unannounced, so that a small ``s`` may be far too small.
        tail: The noise's, if it falls only as a power.
        outliers: Rows of the evidence, the highest above their prediction first.
    """

    reduction: Reduction
    features: Features
    odds: Odds
    ratio: tuple[Tensor, float, float] | None
    sharp: bool
    doubtful: bool
    tail: PowerTail | None
    outliers: Tensor

    def design(self, points: Tensor) -> Tensor:
        return self.features(self.reduction(points))

    def tail_chance(self, design: Tensor) -> Tensor:
        """The chance of failure if the noise's tail goes on as a power; 0 if it is lighter."""
        if self.odds.view is None or self.tail is None:
            return design.new_zeros(len(design))
        return self.tail.chance(self.odds.view.needed_residual(design))

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Log odds of failure, and the expected log density ratio of sites that have one."""
        odds, ratios = [], []
        for block in points.split(BLOCK):
            design = self.design(block)
            odds.append(self.odds(design))
            if self.ratio is not None:
                ratios.append((design @ self.ratio[0]).clamp(*self.ratio[1:]))
        log_odds = torch.cat(odds).double().nan_to_num(0.0).clamp(-600, 600)
        return log_odds, torch.cat(ratios).double() if ratios else torch.zeros_like(log_odds)


def fit_surrogate(
    evidence: Evidence, reduction: Reduction, noisy: bool, generator: torch.Generator
) -> Surrogate:
    rows = torch.ones_like(evidence.held_out)
    if reduction.overfitted and evidence.held_out.sum() >= 16:
        rows = evidence.held_out
    coordinates = reduction(evidence.points[rows])
    failed, relevance = evidence.failed[rows], _relevance(evidence)[rows]
    heaviness = evidence.log_weights[rows].masked_fill(~failed, -math.inf)
    features = Features.around(coordinates, *_centres(relevance, heaviness, generator))
    plain = Ridge(features(coordinates), relevance)

    if len(evidence.severity.unique()) > 2:
        scales = [own_scale(evidence), log_scale(evidence)]
        targets = [scale[rows].float() for scale in scales if scale is not None]
        odds, jumpy = _from_output(plain, targets, failed, relevance)
    else:
        odds, jumpy = _from_failures(plain.design, features, failed, relevance), True
    sharp = odds.unseen_loss <= SHARP * float(relevance[failed].sum())
    # With no noise, or among many inputs, a long tail of residuals is mostly misfit.
    tail, outliers = None, evidence.rounds[:0]
    if evidence.points.shape[1] <= MANY_INPUTS and odds.view is not None:
        tail = odds.view.tail if noisy else None
        outliers = rows.nonzero().squeeze(-1)[odds.view.outliers]
        outliers = outliers[evidence.severity[outliers].isfinite()]

    ratio = None
    if evidence.log_ratios is not None:
        log_ratios = evidence.log_ratios[rows].clamp(min=-100).float()
        ratio = plain.fit(log_ratios)[0], float(log_ratios.min()), float(log_ratios.max())
    return Surrogate(reduction, features, odds, ratio, sharp, jumpy and not sharp, tail, outliers)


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
    plain: Ridge, scales: list[Tensor], failed: Tensor, relevance: Tensor
) -> tuple[Odds, bool]:
    """Use the scale that best foretells failures, and tell whether all scales are jumpy."""
    views, opinions = zip(*(fit_view(plain, target) for target in scales), strict=True)
    precision = relevance.new_tensor([10.0, 1.0])
    lines = [
        logistic(torch.stack([x, torch.ones_like(x)], 1), failed.float(), relevance, x, precision)
        for x in opinions
    ]
    # The output's own scale extrapolates most soundly, so it gives way only to a clear gain.
    best = min(range(len(lines)), key=lambda i: lines[i].unseen_loss + CLEAR_GAIN * i)
    trust = max(1 + float(lines[best].coefficients[0]), 0.05)
    offset = trust * opinions[best]
    # Runs that are settled beyond doubt would only cost time.
    rows = torch.where(failed, offset, -offset) < 14
    rows[::8] = True
    freedom = torch.ones_like(plain.design[0])
    correction = _correct(plain.design[rows], failed[rows], relevance[rows], offset[rows], freedom)
    return Odds(views[best], trust, *correction), all(view.jumpy for view in views)


def _from_failures(design: Tensor, features: Features, failed: Tensor, relevance: Tensor) -> Odds:
    """For an output that says no more than pass or fail."""
    freedom = torch.ones_like(design[0])
    freedom[: features.trend_terms] = 10
    freedom[: features.linear_terms] = 100
    return Odds(
        None, 0.0, *_correct(design, failed, relevance, torch.zeros_like(relevance), freedom)
    )


def _correct(
    design: Tensor, failed: Tensor, relevance: Tensor, offset: Tensor, freedom: Tensor
) -> Logistic:
    """Let the failures overrule ``offset``, as far as that predicts unseen runs better."""
    best = Logistic(torch.zeros_like(freedom), math.inf)
    for penalty in PENALTIES:
        fit = logistic(
            design, failed.float(), relevance, offset, penalty / freedom, best.coefficients
        )
        if not fit.unseen_loss < best.unseen_loss - 2:
            break
        best = fit
    return best
