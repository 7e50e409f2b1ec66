"""One round of the default method: learn from the runs so far, then draw the next."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, replace

from cesis_torch.estimation.records import Plan
from cesis_torch.methods.adaptive import proposal, schedule, scouting
from cesis_torch.methods.adaptive.evidence import Evidence, gather
from cesis_torch.methods.adaptive.reduction import reduce
from cesis_torch.methods.adaptive.steering import Aim, Source, Steering
from cesis_torch.methods.adaptive.surrogate import fit_surrogate
from cesis_torch.methods.adaptive.thinning import Draws, draw_runs
from cesis_torch.methods.base import Context
from cesis_torch.mixtures.subspace import SubspaceMixture
import os
WIDE=.03;OBS=.03;FIT=.015;YW=6
LEAP = 1.5


@dataclass(frozen=True)
class Adaptive:
    """CE-SIS that learns ``s(x) = P(failure | x)`` from every output, and aims at the limit.

    Each round fits a mixture to ``f sqrt(s (1 - s))`` by weighted EM in standard normal space, and
    spreads its runs evenly over it. What is learned only steers: a wrong model of ``s`` costs
    variance, never bias.

    Args:
        gradients: Differentiate the output with respect to the inputs, to find the directions that
            matter among many. A run with its gradient counts as one run.
        spread: The first round explores with up to this many times the standard deviation of each
            normal coordinate, and later rounds with up to 2.4 times as much. Lower it if the
            simulator cannot take extreme inputs, at the risk of missing a far failure region.

    >>> Adaptive(gradients=True)
    Adaptive(gradients=True, spread=2.5)
    """

    gradients: bool = False
    spread: float = 2.5

    def __post_init__(self) -> None:
        if not isinstance(self.gradients, bool):
            raise TypeError(f"gradients must be True or False, not {self.gradients!r}.")
        if not (isinstance(self.spread, numbers.Real) and 1 <= self.spread <= 5):
            raise ValueError(f"spread must be a number from 1 to 5, not {self.spread!r}.")

    def plan(self, context: Context) -> Plan:
        runs = schedule.round_size(context)
        evidence = gather(context) if context.rounds else None
        if evidence is not None:
            return self._aimed_round(context, runs, evidence)
        mixture = scouting.blind_mixture(context, self.spread)
        credit = schedule.credit(context, runs, efficiency=float(scouting.all_fail(context)))
        return self._plan(draw_runs(mixture, runs, context.generator), mixture, credit)

    def _aimed_round(self, context: Context, runs: int, evidence: Evidence) -> Plan:
        generator, state = context.generator, context.rounds[-1].plan.state
        tally = scouting.Tally.after(context)
        suspicious = tally.suggests_hidden_region(context, evidence=2)
        reduction = reduce(evidence, state, generator)
        aim = Aim(fit_surrogate(evidence, reduction, generator), context.budget)

        observed = proposal.fit_failures(evidence, reduction.basis, generator)
        scale = scouting.scout_scale(self.spread, proposal.radius(observed))
        scouts = scouting.scout_mixture(reduction.basis, scale, suspicious)
        target = proposal.fit_target(
            lambda points: aim(points)[0], state, observed, scouts, reduction.routes, generator
        )

        youth = schedule.youth(context)
        scouting_share = WIDE * (1 + YW * youth) + 0.06 * (len(scouts.basis) > scouting.MANY_INPUTS)
        oversampling = schedule.oversampling(runs, context.inputs.dimension)
        spare = 1.0 if oversampling > 1 else 0.3  # Unthinned, every candidate is a run.
        sources = [
            Source(target.mixture, 0.62, FIT),
            Source(proposal.widened(target.shaped), 0.18 * spare, FIT),
            Source(observed, 0.08 * spare, OBS * (1 + 2 * youth)),
            Source(scouts, 0.12 * spare, 0.4 if suspicious else scouting_share),
        ]
        climbing = evidence.level < context.event.level
        if climbing:  # Runs beyond the working level let the next one be much higher.
            sources.append(Source(proposal.widened(target.mixture, LEAP), 0.15, 0.25))
        steering = Steering(aim, sources)
        draws = draw_runs(steering.mixture, runs, generator, steering, oversampling)

        efficiency = schedule.efficiency(context, evidence, target.log_mass)
        if os.environ.get("V"): print("round", len(context.rounds), "level", evidence.level, "rank", reduction.basis.shape[1], "k", len(target.mixture.logits), "mass", math.exp(target.log_mass), "eff", efficiency, "over", reduction.overfitted, tally, suspicious)
        plan = self._plan(draws, steering.mixture, schedule.credit(context, runs, efficiency))
        return replace(
            plan,
            level=evidence.level if climbing else None,
            notes=(scouting.HIDDEN_REGION,) if tally.suggests_hidden_region(context, 5) else (),
            state={
                **reduction.state,
                **target.state(),
                **tally.state(draws.points, lambda points: aim.surrogate(points)[0], scale),
            },
        )

    def _plan(self, draws: Draws, mixture: SubspaceMixture, credit: float) -> Plan:
        return Plan(
            draws.points,
            "normal",
            draws.log_weights,
            draws.groups,
            draws.group_count,
            credit,
            mixture,
            wants_gradients=self.gradients,
        )
