"""A surrogate of the user's, whose chances of failure are averaged with the regression's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from cesis_torch.methods.adaptive import protocols
from cesis_torch.methods.adaptive.evidence import Evidence
from cesis_torch.methods.adaptive.protocols import Boundary, Prediction, Subspace, TrySurrogate
from cesis_torch.methods.base import Context
from cesis_torch.methods.state import State

LEAST_CHANCE = 1e-12  # A classifier's 0 and 1 become finite log odds.


class Surrogate(Protocol):
    """Learns where runs fail. It only shapes the proposal: a wrong one costs variance, not bias."""

    def __call__(self, points: Tensor, margins: Tensor, /) -> Callable[[Tensor], Any]:
        """Fit to runs, and return a function from ``(m, d)`` points to ``(m,)`` chances of failure.

        Args:
            points: ``(n, d)`` standard normal coordinates, float64 on the CPU.
            margins: ``(n,)``, finite, and above 0 where a run failed. While few have, they are
                measured from an intermediate threshold.
        """


@dataclass(frozen=True)
class _Fitted:
    """Our fit keeps the modes that theirs misses, gives the directions, and watches the tail."""

    subspace: Subspace
    requests: Tensor
    state: State
    tail_chance: Callable[[Tensor], Tensor | None]
    _ours: protocols.Surrogate
    _chances: Callable[[Tensor], Any]
    boundary: Boundary = "jumpy"  # Nothing is known of how far its small chances can be trusted.
    extrapolates: bool = False

    def predict(self, points: Tensor) -> Prediction:
        chances = torch.as_tensor(self._chances(points.cpu().clone())).to(points)
        if chances.shape != points.shape[:1] or not ((chances >= 0) & (chances <= 1)).all():
            raise ValueError(
                f"The surrogate must give one chance from 0 to 1 for each of {len(points):,} "
                f"points. It gave the shape {tuple(chances.shape)}, with values from "
                f"{float(chances.min()):g} to {float(chances.max()):g}."
            )
        ours = self._ours.predict(points)
        both = torch.stack([ours.log_odds, chances.logit(LEAST_CHANCE)])
        log_odds = logsigmoid(both).logsumexp(0) - logsigmoid(-both).logsumexp(0)
        return ours._replace(log_odds=log_odds)


def with_chances_of(surrogate: Surrogate, fit_ours: TrySurrogate) -> TrySurrogate:
    def fit(context: Context, evidence: Evidence, runs: int) -> Any:
        if (ours := fit_ours(context, evidence, runs)) is None:
            return None
        margins = evidence.severity - evidence.level
        largest = float(margins.nan_to_num(0.0, 0.0, 0.0).abs().max()) or 1.0  # For broken runs.
        chances = surrogate(evidence.points.cpu().clone(), margins.clamp(-largest, largest).cpu())
        return _Fitted(ours.subspace, ours.requests, ours.state, ours.tail_chance, ours, chances)

    return fit
