"""Gaussian mixtures in standard normal space: a cross-entropy fit, and its defensive components."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from cesis_torch.methods.adaptive.evidence import Evidence
from cesis_torch.methods.adaptive.optimal import OptimalDensity
from cesis_torch.methods.adaptive.proposal import cross_entropy, defensive, elites, exploration
from cesis_torch.methods.adaptive.proposal.defensive import Component, DefensiveMixture
from cesis_torch.methods.adaptive.protocols import Adaptation, Proposal, Surrogate
from cesis_torch.methods.base import Context
from cesis_torch.methods.state import State

SYSTEM_EFFORT = 4  # With no noise the fit limits the error, and a Gaussian a mode has many entries.


@dataclass(frozen=True)
class GaussianFamily:
    """``spread`` is how many times the prior's standard deviation the first round explores with."""

    spread: float

    def explore(self, context: Context) -> Proposal:
        return DefensiveMixture([Component(exploration.blind_mixture(context, self.spread), 1, 1)])

    def adapt(
        self, context: Context, evidence: Evidence, surrogate: Surrogate, thinned: bool
    ) -> Adaptation:
        """Fit a mixture to the optimal density, and add the defensive components.

        ``thinned`` tells that only some candidates will be run.
        """
        basis, modes = surrogate.subspace.basis, surrogate.subspace.modes
        modes = modes if context.uses("mode-shifts") else modes[:0]
        failures = cross_entropy.fit_failures(evidence, basis, context.generator)

        runs, surprises, missing = exploration.check_wide_runs(context)
        scale = exploration.scale_to_reach(failures, self.spread)
        wide = exploration.wide_mixture(basis, scale)

        optimal = OptimalDensity(surrogate, context.budget)
        several = surrogate.subspace.centres is not None and surrogate.boundary == "sharp"
        effort = SYSTEM_EFFORT if several and basis.shape[1] > 4 else 1
        fit = cross_entropy.fit_density(
            context, lambda u: optimal(u)[0], failures, wide, modes, effort
        )
        parts = defensive.components(
            context, fit, failures, wide, surrogate, evidence.climbing, thinned
        )

        rivals = None
        if context.uses("elite-fits"):
            rivals = elites.fit_rivals(context, evidence, surrogate.subspace, fit.log_mass)

        def state(points: Tensor) -> State:
            tally = exploration.tallied(runs, surprises, scale, points, surrogate)
            return {**fit.state, **tally, **({} if rivals is None else rivals.state(points))}

        proposal = DefensiveMixture(parts) if rivals is None else rivals.beside(parts)
        only_teaches = evidence.climbing and rivals is not None
        return Adaptation(proposal, fit.log_mass, only_teaches, missing, state)
