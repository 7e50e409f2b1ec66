"""Fitting the index: penalised robust regression by L-BFGS, stopped by the held-out runs."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from cesis_torch.methods.adaptive.evidence import MANY_INPUTS, Evidence
from cesis_torch.methods.adaptive.surrogate.directions import distinct_directions
from cesis_torch.methods.adaptive.surrogate.index import Index, terms
from cesis_torch.methods.adaptive.surrogate.index_prior import Parts, Prior
from cesis_torch.methods.adaptive.surrogate.scales import log_scale, own_scale

STEPS = 24  # The next round goes on from where these end.
PATIENCE = 5  # Checks without a gain on the held-out runs.
UNDERSHOOT_COST = 3.0  # The 75% expectile (Newey and Powell, 1987, Econometrica 55).
FILTER_TRIAL = 1200  # Runs after which an idle sliding filter is dropped, with its many planes.
OVERFIT = 1.15  # The held-out error over the training error, beyond what chance gives.
LEAST_SHELL_WEIGHT = 0.2  # Wide runs still show where a new mode lies.


class Sample(NamedTuple):
    linear: Tensor
    squares: Tensor
    target: Tensor
    lowest: Tensor
    highest: Tensor
    weights: Tensor
    rows: Tensor

    def residuals(self, index: Index) -> tuple[Tensor, Tensor, Tensor]:
        """Residuals, their weights, and the planes' shares.

        Falling short costs more, so the trend rises with the output's spread as well as its mean.
        """
        trend, shares = index.evaluate(self.linear, self.squares)
        residuals = (self.target - trend).clamp(self.lowest, self.highest)
        side = 2 * (1 + (UNDERSHOOT_COST - 1) * (residuals > 0).float()) / (1 + UNDERSHOOT_COST)
        return residuals, self.weights * side, shares

    def error(self, index: Index) -> float:
        residuals, weights, _ = self.residuals(index)
        return math.sqrt(float(weights @ _huber(residuals, 0.5) / self.weights.sum()) * 2)


def train_index(
    evidence: Evidence,
    saturation: Tensor,
    parts: Parts | None,
    gradient_axes: Tensor | None,
    generator: torch.Generator,
) -> tuple[Parts, bool]:
    """Improve on ``parts``, the last round's fit if there is one.

    Also tells whether the fit is much closer on its own runs than on held-out ones.
    """
    train, check = _samples(evidence, saturation)
    fitted = parts is not None
    parts = parts or Parts.initial(train.linear)
    if fitted and len(evidence) > FILTER_TRIAL and _filter_is_idle(parts, saturation, check):
        # From its smooth start the filter seldom finds like parts, each failing by its own input.
        prior = Prior(parts, parts.assemble(saturation), None, gradient_axes)
        start = _with_impulse(parts, saturation, train)
        retried = _descend(prior, start, saturation, train, check, generator)
        offsets = parts.offsets[:, : parts.free.shape[1]].clone()
        dropped = parts._replace(filter=parts.filter[:0], offsets=offsets)
        parts = dropped if _filter_is_idle(retried, saturation, check) else retried
    # Passes take turns to try new planes and to refine; few inputs need only one a round.
    passes = 1 if fitted and train.linear.shape[1] <= MANY_INPUTS else 2
    for number in range(passes):
        index = parts.assemble(saturation)
        usage = train.residuals(index)[2].mean(1) if fitted else None
        prior = Prior(parts, index, usage, gradient_axes)
        start = parts
        if fitted and (passes * int(evidence.rounds[-1]) + number) % 2 == 0:
            start = _reseeded(parts, index, train, evidence.gradients)
        parts, fitted = _descend(prior, start, saturation, train, check, generator), True
    index = parts.assemble(saturation)
    return parts, check.error(index) > OVERFIT * train.error(index)


def _samples(evidence: Evidence, saturation: Tensor) -> tuple[Sample, Sample]:
    target = log_scale(evidence)
    if target is None:
        target = own_scale(evidence)
    # In about the first round's spread, so that a linear output has a slope near 1.
    first = target[evidence.rounds == 0]
    unit = max(float(first.std(correction=0)), 0.1 * float(target.std()), 1e-9) / 1.3
    target = ((target - first.median()) / unit).float()
    # How far a run overshoots the level does not matter, and an output stuck at its floor or
    # ceiling only bounds the trend.
    target = target.clamp(max=float(target[evidence.failed].min()) + 1)
    infinite = torch.full_like(target, math.inf)
    lowest = torch.where(target == target.max(), 0.0, -infinite)
    highest = torch.where(target == target.min(), 0.0, infinite)
    # Runs far outside the shell where the prior lies say little about the output within it.
    dimension = evidence.points.shape[1]
    excess = (evidence.points.norm(dim=1).square() - dimension - 25) / (
        3 * math.sqrt(2 * dimension)
    )
    weights = (1 / (1 + excess.clamp(min=0).square())).clamp(min=LEAST_SHELL_WEIGHT).float()

    def sample(chosen: Tensor, most: int) -> Sample:
        rows = chosen.nonzero().squeeze(-1)
        if len(rows) > most:  # Early rounds are the broad ones: keep more of them.
            spacing = torch.linspace(0, 1, most, dtype=torch.float64, device=rows.device)
            rows = rows[(spacing * (most - 1) + spacing**2 * (len(rows) - most)).long()]
        linear, squares = terms(evidence.points[rows], saturation)
        return Sample(
            linear, squares, target[rows], lowest[rows], highest[rows], weights[rows], rows
        )

    most = 1500 + 80 * dimension
    return sample(~evidence.held_out, most), sample(evidence.held_out, most // 3)


def _filter_is_idle(parts: Parts, saturation: Tensor, check: Sample) -> bool:
    """Whether there is one, and the trend follows held-out runs about as well without it."""
    if not len(parts.filter):
        return False
    flat = parts._replace(filter=torch.zeros_like(parts.filter))
    residuals = [check.residuals(p.assemble(saturation))[0] for p in (parts, flat)]
    return bool(residuals[1].std() <= 1.02 * residuals[0].std())


def _with_impulse(parts: Parts, saturation: Tensor, train: Sample) -> Parts:
    """A fresh start at the largest of the inputs' sizes, level with the runs."""
    start = Parts(*map(torch.zeros_like, parts))
    start.filter[0] = 1
    trend = start.assemble(saturation).evaluate(train.linear, train.squares)[0]
    return start._replace(level=(train.target - trend).median()[None])


def _reseeded(parts: Parts, index: Index, train: Sample, gradients: Tensor | None) -> Parts:
    """Move the least useful free planes onto the high runs that the trend explains worst."""
    residuals, weights, shares = train.residuals(index)
    high = train.target >= train.target.quantile(0.7)
    count = parts.free.shape[1]
    usage = shares[:, high].mean(1).view(2, -1).sum(0)[:count]
    kept = distinct_directions(parts.free.T[usage.argsort(descending=True)], 0.8)[0]
    busy = torch.zeros_like(usage, dtype=torch.bool)
    busy[usage.argsort(descending=True)[kept]] = True
    idle = (~busy | (usage < 0.1 / count)).nonzero().squeeze(-1)
    faint = gradients is None and train.linear.shape[1] > MANY_INPUTS
    shortfall = residuals * high * (1 if faint else weights)
    worst = shortfall.topk(min(len(residuals), 8 * count)).indices
    linear, squares, target = (column[worst] for column in train[:3])
    if faint:  # One run among many inputs hardly points anywhere, but the mean of several does.
        linear, squares, target = map(_after_means, (linear, squares, target))
    hints = linear if gradients is None else gradients[train.rows[worst]]
    seeds, directions = distinct_directions(hints, 0.7)
    idle = idle[: len(seeds)]
    seeds, directions = seeds[: len(idle)], directions[: len(idle)].float()
    length = float((index.slopes.square().sum(0) @ shares[:, high].mean(1)).sqrt())
    slopes = directions * max(length, 1.0) * (0.6 if gradients is None else 1.0)
    # Each new plane passes through its runs.
    heights = (linear[seeds] * slopes).sum(1) + squares[seeds] @ index.curvature
    free, offsets = parts.free.clone(), parts.offsets.clone()
    free[:, idle] = slopes.T - parts.shared
    offsets[:, idle] = target[seeds] - heights - parts.level - parts.family_offsets[:, :1]
    offsets[1, idle] -= 1
    return parts._replace(free=free, offsets=offsets)


def _after_means(rows: Tensor) -> Tensor:
    return torch.cat([*(rows[:size].mean(0, keepdim=True) for size in (10, 40, 160)), rows])


def _descend(
    prior: Prior,
    start: Parts,
    saturation: Tensor,
    train: Sample,
    check: Sample,
    generator: torch.Generator,
) -> Parts:
    best = prior.last
    least = check.error(best.assemble(saturation))
    noise = max(least, 1e-3)
    penalty = prior.penalty(noise, len(train.target))
    step = (prior.stiffness(train.linear, train.squares, train.weights) + penalty).rsqrt()

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        flat = (step.new_tensor(position) * step).requires_grad_()
        with torch.enable_grad():
            index = prior.parts(flat).assemble(saturation)
        residuals, weights, shares = train.residuals(index)
        loss = (weights * _huber(residuals, 2 * noise)).double().sum()
        # By hand over the runs, which halves the time; autograd only undoes the assembly.
        pull = -weights * residuals / (1 + (residuals / (2 * noise)).square()).sqrt()
        shares.mul_(pull)
        (gradient,) = torch.autograd.grad(
            (index.slopes, index.offsets, index.curvature),
            flat,
            ((shares @ train.linear).T, shares.sum(1), pull @ train.squares),
        )
        loss += 0.5 * (penalty * flat.square()).double().sum()
        return float(loss), ((gradient + penalty * flat) * step).double().cpu().numpy()

    steps = itertools.count(1)
    errors: list[float] = []

    def keep_if_better(position: np.ndarray) -> None:
        nonlocal best, least
        if next(steps) % 2:
            return
        parts = prior.parts(step.new_tensor(position) * step)
        error = check.error(parts.assemble(saturation))
        if error < least:
            best, least = parts, error
        errors.append(error)
        if min(errors[-PATIENCE:]) > 0.998 * min(errors[:-PATIENCE], default=math.inf):
            raise StopIteration

    with torch.no_grad():
        optimize.minimize(
            objective,
            (prior.flatten(start, generator) / step).double().cpu().numpy(),
            jac=True,
            method="L-BFGS-B",
            callback=keep_if_better,
            options={"maxiter": STEPS, "maxfun": 2 * STEPS, "ftol": 1e-4, "gtol": 0, "maxcor": 6},
        )
    return best


def _huber(residuals: Tensor, knee: float) -> Tensor:
    return residuals.square() / (1 + (1 + (residuals / knee).square()).sqrt())
