"""A model of ``s(u)``, the chance of failure at a point. It only steers: it is in no estimate."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from cesis_torch.methods.adaptive.evidence import Evidence
from cesis_torch.methods.adaptive.reduction import Reduction
from cesis_torch.methods.adaptive.scales import own_scale, rank_scale, straight_scale
from cesis_torch.methods.adaptive.smoother import BLOCK, Features, Ridge, logistic
import os, math
from torch.nn.functional import binary_cross_entropy_with_logits
TF=30.;MARGIN=1.
MOST_BUMPS = int(os.environ.get("M",160))
LP=float(os.environ.get("LP",1)); VIEWS=os.environ.get("VIEWS","or")


@dataclass(frozen=True)
class View:
    """The output on one scale, as a location, a spread and the residuals' own distribution.

    Every run informs all three, failed or not, and no shape of noise is assumed.
    """

    location: Tensor
    log_spread: Tensor
    spread_range: tuple[float, float]
    knots: Tensor
    knot_odds: Tensor

    def log_odds(self, design: Tensor) -> Tensor:
        log_spread = (design @ self.log_spread).clamp(*self.spread_range)
        return self.odds_of_residual(-(design @ self.location) / log_spread.exp())

    def odds_of_residual(self, residual: Tensor) -> Tensor:
        """The log odds that a standardised residual exceeds this; linear past the last knots."""
        right = torch.searchsorted(self.knots, residual).clamp(1, len(self.knots) - 1)
        slopes = self.knot_odds.diff() / self.knots.diff()
        return self.knot_odds[right - 1] + slopes[right - 1] * (residual - self.knots[right - 1])


@dataclass(frozen=True)
class Surrogate:
    """Log odds of failure: a blend of the views, corrected by the failures themselves."""

    reduction: Reduction
    features: Features
    views: tuple[tuple[float, View], ...]
    correction: Tensor
    ratio: tuple[Tensor, float, float] | None

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Log odds of failure, and the expected log density ratio of sites that have one."""
        odds, ratios = [], []
        for block in points.split(BLOCK):
            design = self.features(self.reduction(block))
            opinions = (weight * _softened(view.log_odds(design)) for weight, view in self.views)
            odds.append(sum(opinions, design @ self.correction))
            if self.ratio is not None:
                ratios.append((design @ self.ratio[0]).clamp(*self.ratio[1:]))
        log_odds = torch.cat(odds).double().nan_to_num(0.0).clamp(-600, 600)
        return log_odds, torch.cat(ratios).double() if ratios else torch.zeros_like(log_odds)


def fit_surrogate(
    evidence: Evidence, reduction: Reduction, generator: torch.Generator
) -> Surrogate:
    rows = torch.ones_like(evidence.held_out)
    if reduction.overfitted and evidence.held_out.sum() >= 16:
        rows = evidence.held_out
    coordinates = reduction(evidence.points[rows])
    failed = evidence.failed[rows]
    centres = _centres(coordinates, failed, evidence.log_weights[rows], generator)
    features = Features.around(coordinates, centres)
    design = features(coordinates)
    plain = Ridge(design)
    outcome = failed.float()
    # The failures alone: best where the output says no more than that, or misleads.
    freedom = torch.ones_like(design[0])
    freedom[: features.trend_terms] = TF
    loss, correction = _correct(design, outcome, torch.zeros_like(outcome), freedom, (1.0, 0.1))
    views: tuple[tuple[float, View], ...] = ()
    if len(evidence.severity.unique()) > 2:
        scales = [dict(o=own_scale,r=rank_scale,s=straight_scale)[c] for c in VIEWS]
        fits = [_fit_view(plain, scale(evidence)[rows].float()) for scale in scales]
        opinions = _softened(torch.stack([odds for _, odds in fits], 1))
        blend = _blend(opinions, outcome)
        rival = _correct(design, outcome, opinions @ blend, torch.ones_like(freedom), (30.0, 2.0, 0.15))
        if os.environ.get("V"): print("   blend", blend, rival[0], "pure", loss)
        if rival[0] < loss + MARGIN:
            correction = rival[1]
            views = tuple(zip(blend.tolist(), (view for view, _ in fits), strict=True))
    ratio = None
    if evidence.log_ratios is not None:
        log_ratios = evidence.log_ratios[rows].clamp(min=-100).float()
        ratio = plain.fit(log_ratios)[0], float(log_ratios.min()), float(log_ratios.max())
    return Surrogate(reduction, features, views, correction, ratio)


def _softened(log_odds: Tensor) -> Tensor:
    """Bound extreme opinions, so that one surprising run cannot sway the whole calibration."""
    return 30 * (log_odds / 30).asinh()


def _centres(
    coordinates: Tensor, failed: Tensor, log_weights: Tensor, generator: torch.Generator
) -> Tensor:
    """Runs picked at random, and the heaviest failures, which may mark a neglected region."""
    count = min(max(len(coordinates) // 6, 4), MOST_BUMPS, len(coordinates))
    luck = torch.rand(len(coordinates), generator=generator, device=coordinates.device)
    heaviest = log_weights.masked_fill(~failed, -torch.inf).topk(count // 12).indices
    luck[heaviest] += 1
    return coordinates[luck.topk(count).indices]


def _fit_view(plain: Ridge, target: Tensor) -> tuple[View, Tensor]:
    """Fit a view, and give its log odds for each run as if that run had not been seen."""
    _, predicted = plain.fit(target)
    _, log_spread = _fit_spread(plain, target - predicted)
    weights = (-2 * log_spread).exp()
    weighted = Ridge(plain.design, weights.clamp(max=10 * float(weights.median())))
    location, predicted = weighted.fit(target)
    spread, log_spread = _fit_spread(plain, target - predicted)
    knots, knot_odds = _residual_odds((target - predicted) / log_spread.exp())
    view = View(location, spread, (float(log_spread.min()), float(log_spread.max())), knots, knot_odds)
    return view, view.odds_of_residual(-predicted / log_spread.exp())


def _fit_spread(plain: Ridge, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """Gamma regression of the residuals' size: a start on their logarithm, then a scoring step."""
    size = residuals.abs()
    size = size + 0.05 * size.median() + 1e-6
    _, log_spread = plain.fit(size.log())
    log_spread = log_spread + (size / log_spread.exp()).clamp(max=10).mean().log()
    coefficients, log_spread = plain.fit(log_spread + (size / log_spread.exp()).clamp(max=6) - 1)
    return coefficients, log_spread.clamp(float(size.min().log()), float(size.max().log()))


def _residual_odds(residuals: Tensor) -> tuple[Tensor, Tensor]:
    """The residuals' survival function, at knots evenly spaced in log odds."""
    count = len(residuals)
    reach = max(1.0, float(residuals.new_tensor(count / 5).log()))
    odds = torch.linspace(reach, -reach, 9, dtype=residuals.dtype, device=residuals.device)
    knots = residuals.sort().values[((-odds).sigmoid() * (count - 1)).round().long()]
    gaps = knots.diff().clamp(min=0.02)
    return torch.cat([knots[:1], knots[0] + gaps.cumsum(0)]), odds


def _blend(opinions: Tensor, outcome: Tensor) -> Tensor:
    """Weigh the views by how well they foretold failures."""
    count = opinions.shape[1]
    inputs = torch.cat([opinions, opinions.new_ones(len(opinions), 1)], 1)
    precision = opinions.new_tensor([4.0] * count + [1.0])
    shift, _ = logistic(inputs, outcome, opinions.mean(1), precision)
    blend = shift[:count] + 1 / count
    # A negative weight would turn into nonsense far from the runs.
    positive = blend.clamp(min=1e-6)
    return positive * blend.sum().clamp(min=0.05) / positive.sum()


def _correct(
    design: Tensor, outcome: Tensor, offset: Tensor, freedom: Tensor, strengths: tuple[float, ...]
) -> tuple[float, Tensor]:
    """Let the failures overrule ``offset``, as far as that predicts unseen runs better."""
    best = math.inf, torch.zeros_like(freedom)
    for strength in strengths:
        coefficients, unseen = logistic(design, outcome, offset, strength / freedom, best[1])
        loss = float(binary_cross_entropy_with_logits(unseen, outcome, reduction="sum"))
        if not loss < best[0] - 1:
            break
        best = loss, coefficients
    return best
