"""Runs from the prior and wider copies of it, which bound the weights and find new regions."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from cesis_torch.estimation import estimator
from cesis_torch.estimation.records import Note
from cesis_torch.methods.adaptive.evidence import MANY_INPUTS
from cesis_torch.methods.base import Context
from cesis_torch.mixtures.subspace import SubspaceMixture

WIDEST = 2.4
"""Times the user's ``spread``."""
THOUGHT_SAFE = 0.01
MEMORY = 0.6
HIDDEN_REGION = Note(
    "hidden-region",
    "Runs drawn far and wide keep failing where the method expects no failure, often enough to "
    "suggest a failure region that it has not learned. The estimate may be too low. Raise the "
    "budget, use Adaptive(gradients=True), or study each way of failing by itself.",
)


def blind_mixture(context: Context, spread: float) -> SubspaceMixture:
    """The proposal while the outputs give no hint: ever wider, unless every run fails."""
    dimension = context.inputs.dimension
    basis = torch.eye(dimension, min(dimension, 16), dtype=torch.float64, device=context.device)
    if all_fail(context):
        return spherical(basis, [(1.0, 1.0, 1.0)])
    if context.rounds:
        scale, shares = spread * min(1.3 ** (len(context.rounds) - 1), WIDEST), (0.3, 0.3, 0.4)
    else:
        scale, shares = _damped(spread, dimension), (0.4, 0.3, 0.3)
    scales = (1.0, math.sqrt(scale), scale)
    return spherical(basis, [(w, s, s) for w, s in zip(shares, scales, strict=True)])


def all_fail(context: Context) -> bool:
    return bool(context.rounds and context.event.failed(context.rounds[-1]).all())


def scout_scale(spread: float, radius: float) -> float:
    """Wide enough to meet, now and then, any region as near as the known failures at ``radius``."""
    return max(min(spread, 1.8), min(0.62 * radius, WIDEST * spread))


def scout_mixture(basis: Tensor, scale: float, suspicious: bool) -> SubspaceMixture:
    damped = _damped(scale, len(basis))
    widest = 1.5 if suspicious else 0.25
    parts = [(0.35, 1, 1), (0.25, scale**0.6, 1), (0.15, scale, damped), (widest, scale, scale)]
    return spherical(basis, parts)


@dataclass(frozen=True)
class Tally:
    """How the widest runs of recent rounds turned out.

    Among many inputs their weights are too small to reveal a region that the proposal neglects.
    Their failures still do: at scale ``c``, a half-space at distance ``b`` is hit with the
    probability ``Phi(-b / c)``. The sum of the surprising points, ``bearing``, points towards it.
    """

    runs: float = 0.0
    surprises: float = 0.0
    scale: float = 1.0
    bearing: Tensor | None = None

    @classmethod
    def after(cls, context: Context) -> Tally:
        last = context.rounds[-1]
        state = last.plan.state
        if "tally" not in state:
            return cls()
        runs, surprises, scale = state["tally"].tolist()
        rows = state["thought_safe"][context.event.failed(last)[state["thought_safe"]]]
        bearing = state.get("bearing", 0) + last.plan.points[rows].sum(0)
        return cls(runs, surprises + len(rows), scale, bearing)

    def state(
        self, points: Tensor, log_odds: Callable[[Tensor], Tensor], scale: float
    ) -> dict[str, Tensor]:
        """What :meth:`after` needs to know about the points that are about to be run."""
        dimension = points.shape[1]
        if dimension <= MANY_INPUTS:
            return {}
        rows = (points.norm(dim=1).square() > dimension * (1 + scale**2) / 2).nonzero().squeeze(-1)
        if not len(rows):
            return {}
        thought_safe = rows[log_odds(points[rows]) < math.log(THOUGHT_SAFE)]
        counts = [
            MEMORY * self.runs + max(len(thought_safe), len(rows) / 2),
            MEMORY * self.surprises,
            scale,
        ]
        state = {"tally": points.new_tensor(counts), "thought_safe": thought_safe}
        return state if self.bearing is None else {**state, "bearing": MEMORY * self.bearing}

    def follow(self, scouts: SubspaceMixture) -> SubspaceMixture:
        """Send half of the scouts along the bearing, where their runs teach most."""
        if self.bearing is None:
            return scouts
        direction = torch.nn.functional.normalize(self.bearing, dim=0)
        shifts = self.scale * direction.new_tensor([[2.0], [3.0]]) * direction
        logits = torch.cat([scouts.logits.log_softmax(0), shifts.new_full((2,), math.log(0.5))])
        return scouts.replace(logits=logits, shifts=shifts)

    def notes(self, context: Context) -> tuple[Note, ...]:
        return (HIDDEN_REGION,) if self.suggests_hidden_region(context, evidence=5) else ()

    def suggests_hidden_region(self, context: Context, evidence: float) -> bool:
        """Whether at least ``evidence`` surprises point to a region worth 1% of the estimate."""
        if self.surprises < evidence:
            return False
        rate = min(self.surprises / self.runs, 0.5)
        hidden = special.ndtr(self.scale * special.ndtri(rate))
        return bool(
            hidden > 0.01 * estimator.failure_probability(context.rounds, context.event).value
        )


def _damped(scale: float, dimension: int) -> float:
    """Widening all of many inputs at once leaves the shell where the prior lies far behind."""
    return 1 + (scale - 1) * min(1.0, math.sqrt(MANY_INPUTS / dimension))


def spherical(basis: Tensor, parts: list[tuple[float, float, float]]) -> SubspaceMixture:
    """Centred components, each given as its weight and its scales inside and outside the basis."""
    weights, inside, outside = basis.new_tensor(parts).T
    identity = torch.eye(basis.shape[1], dtype=basis.dtype, device=basis.device)
    loc = basis.new_zeros(len(parts), basis.shape[1])
    return SubspaceMixture(basis, weights.log(), loc, inside[:, None, None] * identity, outside)
