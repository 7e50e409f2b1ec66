"""Where runs are wanted, and how a pool of candidates is thinned to put them there."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from cesis_torch.methods.adaptive.evidence import MANY_INPUTS
from cesis_torch.methods.adaptive.proposal import Target, widened
from cesis_torch.methods.adaptive.scouting import spherical
from cesis_torch.methods.adaptive.surrogate import Surrogate
from cesis_torch.mixtures.subspace import SubspaceMixture

CERTAIN_FAILURE = 0.02
"""Stands in for ``1 - s`` where failure is certain: those runs still carry the estimate."""
FAINT_FAILURES = 0.7
"""Below this many failures in the whole budget, a chance is too faint to be worth its runs."""


@dataclass(frozen=True)
class Aim:
    """The least-variance density is the prior times ``sqrt(s (1 - s))``; this is the factor."""

    surrogate: Surrogate
    budget: int

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The log of the factor, and ``s``."""
        log_odds, log_ratio = self.surrogate(points)
        log_s = logsigmoid(log_odds)
        s = log_s.exp()
        worthwhile = logsigmoid(log_s - math.log(FAINT_FAILURES / self.budget))
        log_variance = log_s + (1 - (1 - CERTAIN_FAILURE) * s).log()
        return 0.5 * (log_variance + worthwhile) + log_ratio, s

    def prior_share(self, log_mass: float, generator: torch.Generator) -> float:
        """The runs owed to ordinary inputs because of the noise's power tail, which ``s`` omits."""
        if self.surrogate.tail is None:
            return 0.0
        basis = self.surrogate.reduction.basis
        points = basis.new_empty(256, len(basis)).normal_(generator=generator)
        chance = float(self.surrogate.tail_chance(self.surrogate.design(points)).median())
        worthwhile = (chance / (chance + 0.3 * FAINT_FAILURES / self.budget)) ** 2
        owed = math.sqrt(chance) * worthwhile - float(self(points)[0].median().exp())
        return min(0.6, owed / (owed + math.exp(log_mass))) if owed > 0 else 0.0


class Source(NamedTuple):
    """A mixture, its share of the candidates, and its share of the runs whatever the aim says."""

    mixture: SubspaceMixture
    candidates: float
    runs: float


class Outlook(NamedTuple):
    """Reasons to spend runs away from the aim.

    Attributes:
        youth: From 1 at the start of a study towards 0.
        climbing: Failures are still too few, and the aim is at a lower level.
        suspicious: The scouts have met failures that nothing explains.
        prior_share: See :meth:`Aim.prior_share`.
    """

    youth: float
    climbing: bool
    suspicious: bool
    prior_share: float


def sources(
    surrogate: Surrogate,
    target: Target,
    observed: SubspaceMixture,
    scouts: SubspaceMixture,
    outlook: Outlook,
    thinned: bool,
) -> list[Source]:
    """The fit to the aim, and the mixtures that insure against a wrong aim.

    Args:
        observed: The fit to the failures seen.
        thinned: If not, every candidate is a run, and the insurance is cut to match.
    """
    youth, climbing, suspicious, prior_share = outlook
    spare = 1.0 if thinned else 0.3
    scouting = 0.025 * (1 + 5 * youth) + 0.06 * (len(scouts.basis) > MANY_INPUTS)
    # Between the prior and the failures lie the smaller chances that carry more of its mass.
    bridge = widened(observed, stretch=0.65)
    listed = [
        # Past a sharp edge, one mistaken run would otherwise outweigh the whole stated error.
        Source(target.mixture, 0.6, 0.008 + 0.3 * surrogate.sharp),
        Source(widened(target.shaped), 0.15 * spare, 0.008 + 0.1 * surrogate.sharp),
        Source(observed, 0.06 * spare, 0.015 * (1 + 2 * youth)),
        Source(bridge, 0.1 * spare, 0.025 * (1 + 3 * youth) + 0.15 * surrogate.doubtful),
        Source(scouts, 0.1 * spare, 0.4 if suspicious else scouting),
    ]
    if climbing:  # Runs well beyond the working level let the next one be much higher.
        listed.append(Source(widened(target.mixture, stretch=1.5), 0.15, 0.25))
    if prior_share > 0.01:
        prior = spherical(scouts.basis, [(1.0, 1.1, 1.0)])
        listed.append(Source(prior, prior_share / (3 if thinned else 1 - prior_share), prior_share))
    return listed


class Steering:
    """Rates of selection that turn draws from all sources into the aim plus each one's due."""

    def __init__(self, aim: Aim, sources: Sequence[Source]) -> None:
        self.aim = aim
        mixtures = [source.mixture for source in sources]
        total = sum(source.candidates for source in sources)
        self.mixture = SubspaceMixture.blend([(s.candidates, s.mixture) for s in sources])
        self.aimed_share = max(0.2, 1 - sum(source.runs for source in sources))
        self.floors = SubspaceMixture.line_up(
            mixtures,
            [torch.full_like(s.mixture.logits, s.runs * total / s.candidates) for s in sources],
        )

    def __call__(
        self, points: Tensor, log_weights: Tensor, shares: Tensor
    ) -> tuple[Tensor, Tensor]:
        importance, chances = (t.view_as(log_weights) for t in self.aim(points.flatten(0, 1)))
        aimed = (log_weights + importance).softmax(1) * points.shape[1]
        return self.aimed_share * aimed + torch.tensordot(self.floors, shares, 1), chances
