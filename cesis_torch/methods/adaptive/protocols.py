"""What the parts of the default method know of each other."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.distributions import Distribution

from cesis_torch.methods.adaptive.evidence import Evidence
from cesis_torch.methods.adaptive.surrogate.passage import Passage
from cesis_torch.methods.base import Context
from cesis_torch.methods.missing_mass import MissingMass
from cesis_torch.methods.state import State

Boundary = Literal["sharp", "gradual", "jumpy"]
"""How failure sets in: where the surrogate says, almost without fault; by degrees; or unannounced,
so that a small ``s`` may be far too small."""


class Prediction(NamedTuple):
    """For each point, in float64: the log odds of the study's event, allowing for the surrogate's
    own uncertainty, and the expected log density ratio of sites that return one with the run."""

    log_odds: Tensor
    log_ratio: Tensor


class Subspace(NamedTuple):
    """Where ``s`` varies: an orthonormal ``(d, r)`` basis, and ``(m, d)`` unit vectors, each
    towards one failure mode. Along a long sequence, ``passage`` gives the modes instead.
    Among several outputs, ``centres`` are ``(c, d)`` points at which each fails by itself."""

    basis: Tensor
    modes: Tensor
    passage: Passage | None = None
    centres: Tensor | None = None


class Surrogate(Protocol):
    """A fitted model of ``s(u) = P(failure | u)``. It is in no estimate, so it causes no bias."""

    @property
    def subspace(self) -> Subspace: ...

    @property
    def boundary(self) -> Boundary: ...

    @property
    def extrapolates(self) -> bool:
        """Whether it aims at the study's threshold even while few runs have passed that."""

    @property
    def requests(self) -> Tensor:
        """A few ``(m, d)`` points to run only for its own sake. They end the round, unweighted."""

    @property
    def state(self) -> State: ...

    def predict(self, points: Tensor) -> Prediction: ...

    def tail_chance(self, points: Tensor) -> Tensor | None:
        """``s`` if the noise's power tail goes on beyond the runs; None if it has no such tail."""


FitSurrogate = Callable[[Context, Evidence, int], Surrogate]
"""Fits a surrogate to the evidence, for a round of so many runs. With 0 it requests none."""

TrySurrogate = Callable[[Context, Evidence, int], Surrogate | None]
"""The same, or None if no surrogate can be learned within the budget."""


class Candidates(NamedTuple):
    """Points, ``log(f / q)`` at each, and each one's rate of selection that is owed to the
    defensive components, where 1 is the mean rate."""

    points: Tensor
    log_weights: Tensor
    defensive_rates: Tensor


class Proposal(Protocol):
    """An importance density ``q``, positive wherever the inputs' density ``f`` is."""

    @property
    def distribution(self) -> Distribution: ...

    @property
    def defensive_share(self) -> float:
        """The mean of the candidates' ``defensive_rates``."""

    def draw(self, replicates: int, size: int, generator: torch.Generator) -> Candidates:
        """Independent replicates, one after another. Each point has the density ``q`` exactly."""


class Adaptation(NamedTuple):
    """A proposal fitted to the optimal importance density, and what the fit found.

    Attributes:
        log_mass: The log of that density's normalising constant.
        only_teaches: Whether the fit is still so rough that the round must not count.
        missing: What a mode that the proposal neglects could add.
        state: Given the points that will be run, what the next round's fit needs.
    """

    proposal: Proposal
    log_mass: float
    only_teaches: bool
    missing: MissingMass
    state: Callable[[Tensor], State]


class ProposalFamily(Protocol):
    def explore(self, context: Context) -> Proposal:
        """The proposal while the outputs give no hint."""

    def adapt(
        self, context: Context, evidence: Evidence, surrogate: Surrogate, thinned: bool
    ) -> Adaptation:
        """Unless the round is ``thinned``, every candidate will be run."""
