"""With more than a few inputs: a trend of the output, and the directions that matter."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from cesis_torch.methods.adaptive.evidence import Evidence, straight_scale

PLANES = 16
MOST_DIRECTIONS = 16
KEEP_ALL_DIRECTIONS = 8
SOFTNESS = 0.25
STEPS = 60
import os
PD=float(os.environ.get("PD",1)); PQ=float(os.environ.get("PQ",1)); STEPS=int(os.environ.get("STEPS",60)); SOFTNESS=float(os.environ.get("SOFT",.25))


@dataclass(frozen=True)
class Index:
    """The trend ``t logsumexp((u A + b) / t) + c'u^2``, at a cost linear in the dimension.

    Each plane of the soft maximum can stand for one way to fail. The squares allow for inputs
    that are far from normal, and for failure by their joint size.
    """

    slopes: Tensor  # (dimension, planes)
    offsets: Tensor
    curvature: Tensor

    def __call__(self, points: Tensor) -> Tensor:
        return self.evaluate(points, points.square() - 1)[0]

    def evaluate(self, points: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
        """The trend, and the ``(planes, n)`` share of each plane in it."""
        heights = torch.addmm(self.offsets[:, None], self.slopes.T, points.T) / SOFTNESS
        top = heights.amax(0)
        shares = (heights - top).clamp(min=-30).exp()
        total = shares.sum(0)
        return SOFTNESS * (top + total.log()) + squares @ self.curvature, shares / total

    def gradients(self, points: Tensor) -> Tensor:
        shares = self.evaluate(points, points.square() - 1)[1]
        return shares.T @ self.slopes.T + 2 * points * self.curvature


@dataclass(frozen=True)
class Reduction:
    """The few coordinates of a point that the model of ``s`` and the mixture work in.

    Attributes:
        basis: ``(dimension, r)``, orthonormal.
        relevance: ``(r,)``, how strongly the output varies along each direction, at most 1.
        overfitted: Whether the index fits its training runs much better than unseen ones.
    """

    basis: Tensor
    relevance: Tensor
    index: Index | None = None
    overfitted: bool = False

    def __call__(self, points: Tensor) -> Tensor:
        coordinates = points @ self.basis * self.relevance
        if self.index is None:
            return coordinates
        return torch.cat([self.index(points.float()).double()[:, None], coordinates], 1)

    def state(self) -> dict[str, Tensor]:
        return {} if self.index is None else dict(vars(self.index))


def reduce(
    evidence: Evidence, state: Mapping[str, Tensor], generator: torch.Generator
) -> Reduction:
    """Fit the index, starting from the last round's, and read the directions off its slopes."""
    points = evidence.points
    dimension = points.shape[1]
    if dimension <= 4:
        identity = torch.eye(dimension, dtype=points.dtype, device=points.device)
        return Reduction(identity, points.new_ones(dimension))
    previous = None
    if "slopes" in state:
        previous = Index(state["slopes"], state["offsets"], state["curvature"])
    leaders = _leaders(evidence)
    guide = None
    if evidence.gradients is not None:
        guide = _principal_directions(evidence.gradients[leaders], 2 * PLANES)
    index, overfitted = _Training(evidence, previous, guide, generator).run()
    basis, strength = _principal_directions(
        index.gradients(points[leaders].float()).double(), MOST_DIRECTIONS
    )
    if dimension > KEEP_ALL_DIRECTIONS:
        kept = max(2, int((strength > 0.07).sum()))
        basis, strength = basis[:, :kept], strength[:kept]
    return Reduction(basis, strength / strength[0], index, overfitted)


def _leaders(evidence: Evidence, most: int = 1024) -> Tensor:
    """The failures and each round's worst runs: where the output's slope matters."""
    chosen = evidence.failed
    for number in evidence.rounds.unique():
        in_round = evidence.rounds == number
        cut = evidence.severity[in_round].topk(int(in_round.sum()) // 5 + 1).values[-1]
        chosen = chosen | (in_round & (evidence.severity > cut))
    rows = chosen.nonzero().squeeze(-1)
    return rows[:: math.ceil(len(rows) / most)]


def _principal_directions(gradients: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The active subspace (Constantine, 2015), and the root-mean-square cosine with each axis."""
    units = gradients.double()
    units = units / units.abs().amax(1, keepdim=True).clamp(min=1e-300)
    units = units / units.norm(dim=1, keepdim=True).clamp(min=1e-300)
    dimension = units.shape[1]
    count = min(count, dimension)
    # Subspace iteration, since a full decomposition is not linear in the dimension.
    start = torch.eye(dimension, count, dtype=units.dtype, device=units.device)
    start[:, : len(units)] += units[:: max(1, len(units) // count)][:count].T * 10
    basis = torch.linalg.qr(start).Q
    for _ in range(3 if count < dimension else 0):
        basis = torch.linalg.qr(units.T @ (units @ basis) + 1e-9 * basis).Q
    projected = units @ basis
    energy, rotation = torch.linalg.eigh(projected.T @ projected / len(units))
    return basis @ rotation.flip(1), energy.flip(0).clamp(min=1e-12).sqrt()


class _Training:
    """Penalised robust regression by L-BFGS, stopped where held-out runs fit best.

    The planes are a shared slope plus departures from it, and the curvature likewise, so a simple
    output costs few runs to learn. Parameters are scaled to be standard normal a priori.
    """

    def __init__(
        self,
        evidence: Evidence,
        previous: Index | None,
        guide: tuple[Tensor, Tensor] | None,
        generator: torch.Generator,
    ) -> None:
        target = straight_scale(evidence)
        # In units of the first round's spread, a linear output has a slope of about 1.
        pilot = target[evidence.rounds == 0]
        unit = float(pilot.std()) if len(pilot) > 1 else 0.0
        target = (1.3 * (target - pilot.median()) / max(unit, 0.1 * float(target.std()), 1e-9)).float()
        # An output stuck at its floor or ceiling only bounds the trend.
        at_floor, at_ceiling = target == target.min(), target == target.max()
        lowest = torch.where(at_ceiling, 0.0, torch.full_like(target, -math.inf))
        highest = torch.where(at_floor, 0.0, torch.full_like(target, math.inf))
        points = evidence.points.float()
        self.train, self.check = (
            (points[rows], points[rows].square() - 1, target[rows], lowest[rows], highest[rows])
            for rows in (~evidence.held_out, evidence.held_out)
        )
        self.dimension = dimension = points.shape[1]
        self.previous, self.generator = previous, generator
        emphasis = points.new_full((dimension,), 1 / dimension)
        if previous is not None:
            energy = previous.slopes.square().mean(1) + 2 * previous.curvature.square()
            emphasis = 0.5 * emphasis + 0.5 * energy / energy.sum().clamp(min=1e-30)
        self.input_scale = emphasis.sqrt()[:, None]
        self.guide = points.new_zeros(dimension, 0)
        if guide is not None:
            self.guide = (guide[0] * guide[1]).float()
            self.input_scale *= max(0.1, 1 - float(guide[1].square().sum())) ** 0.5 * 0.3
        self.mixing = torch.cat(
            [points.new_ones(1, PLANES), torch.eye(PLANES, device=points.device).float()]
        )
        rows = dimension + self.guide.shape[1]
        self.sizes = [rows * (PLANES + 1), PLANES + 1, dimension, 1]

    def index(self, parameters: Tensor) -> Index:
        slopes, offsets, curvature, shared = parameters.split(self.sizes)
        slopes = slopes.view(-1, PLANES + 1) @ self.mixing
        slopes = self.input_scale * slopes[: self.dimension] + self.guide @ slopes[self.dimension :]
        curvature = 0.3 * self.input_scale[:, 0] * curvature + 0.3 * shared / self.dimension**0.5
        return Index(slopes, offsets @ self.mixing, curvature)

    def start(self) -> Tensor:
        """The last index, shaken so that planes which have merged can part again."""
        points = self.train[0]
        parameters = points.new_zeros(sum(self.sizes))
        slopes, offsets, curvature, shared = parameters.split(self.sizes)
        slopes = slopes.view(-1, PLANES + 1)
        slopes[:, 1:].normal_(0, 0.1, generator=self.generator)
        if self.previous is None:
            offsets[0] = -SOFTNESS * math.log(PLANES)
            return parameters
        old = self.previous
        # The smallest parameters that give the old slopes.
        spread = self.guide / self.input_scale
        inner = spread.T @ spread + torch.eye(spread.shape[1], device=points.device).float()
        scaled = old.slopes / self.input_scale
        along = torch.linalg.solve(inner, spread.T @ scaled)
        planes = torch.cat([scaled - spread @ along, along])
        slopes[:, 0] = planes.sum(1) / (PLANES + 1)
        slopes[:, 1:] += planes - slopes[:, :1]
        offsets[0] = old.offsets.mean()
        offsets[1:] = old.offsets - offsets[0]
        shared += old.curvature.mean() * self.dimension**0.5 / 0.3
        curvature += (old.curvature - old.curvature.mean()) / (0.3 * self.input_scale[:, 0])
        return parameters

    @staticmethod
    def residuals(index: Index, data: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        points, squares, target, lowest, highest = data
        trend, shares = index.evaluate(points, squares)
        return (target - trend).clamp(lowest, highest), shares

    def error(self, index: Index, data: tuple[Tensor, ...]) -> float:
        return float(self.residuals(index, data)[0].abs().mean())

    def objective(self, flat: np.ndarray, noise: float, penalty: Tensor) -> tuple[float, np.ndarray]:
        """The pseudo-Huber loss with its penalty, and their gradient."""
        points, squares = self.train[:2]
        parameters = torch.as_tensor(flat, dtype=points.dtype, device=points.device)
        residuals, shares = self.residuals(self.index(parameters), self.train)
        knee = 2 * noise
        root = (1 + (residuals / knee).square()).sqrt()
        pull = -residuals / root
        by_slope = ((shares * pull) @ points).T
        by_square = pull @ squares
        by_slope = torch.cat([self.input_scale * by_slope, self.guide.T @ by_slope])
        gradient = torch.cat(
            [
                (by_slope @ self.mixing.T).flatten(),
                self.mixing @ (shares @ pull),
                0.3 * self.input_scale[:, 0] * by_square,
                0.3 * by_square.sum(0, keepdim=True) / self.dimension**0.5,
            ]
        )
        shrink = penalty * parameters
        loss = knee**2 * (root - 1).sum(dtype=torch.float64) + 0.5 * shrink.double() @ parameters.double()
        return float(loss), (gradient + shrink).double().cpu().numpy()

    def penalty(self, noise: float) -> Tensor:
        points = self.train[0]
        penalty = points.new_full((sum(self.sizes),), noise**2)
        slopes, offsets, curvature, shared = penalty.split(self.sizes)
        # Strong enough that noise alone hardly parts the planes.
        slopes.view(-1, PLANES + 1)[:, 1:] = PD * noise * math.sqrt(len(points) / self.dimension) / (SOFTNESS * PLANES) * 0.5
        curvature *= 3 * PQ
        offsets[0] = 0
        return penalty

    def run(self) -> tuple[Index, bool]:
        parameters = self.start()
        points = self.train[0]
        best = self.index(parameters), parameters
        best_error = self.error(best[0], self.check)

        def remember(flat: np.ndarray) -> None:
            nonlocal best, best_error
            found = torch.tensor(flat, dtype=points.dtype, device=points.device)
            index = self.index(found)
            error = self.error(index, self.check)
            if error < best_error:
                best, best_error = (index, found), error

        for _ in range(2):
            noise = max(1.25 * best_error, 1e-3)
            optimize.minimize(
                self.objective,
                best[1].double().cpu().numpy(),
                args=(noise, self.penalty(noise)),
                jac=True,
                method="L-BFGS-B",
                callback=remember,
                options={"maxiter": STEPS // 2, "maxfun": STEPS, "ftol": 1e-5, "gtol": 0},
            )
        if os.environ.get("V"): print("   index", len(points), "val", round(best_error,4), "train", round(self.error(best[0], self.train),4))
        return best[0], best_error > 1.15 * self.error(best[0], self.train)
