"""One round of the default method: learn from the runs so far, then draw the next."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, fields, replace

from cesis_torch.estimation.records import Plan
from cesis_torch.methods.adaptive import proposal, replication, schedule, scouting
from cesis_torch.methods.adaptive.evidence import Evidence, gather
from cesis_torch.methods.adaptive.reduction import reduce
from cesis_torch.methods.adaptive.steering import Aim, Outlook, Steering, sources
from cesis_torch.methods.adaptive.surrogate import fit_surrogate
from cesis_torch.methods.adaptive.thinning import Draws, draw_runs
from cesis_torch.methods.adaptive.unseen import unseen_share
from cesis_torch.methods.base import Context
from cesis_torch.mixtures.subspace import SubspaceMixture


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
        if evidence is None:
            return self._blind_round(context, runs)
        return self._aimed_round(context, runs, evidence)

    def _blind_round(self, context: Context, runs: int) -> Plan:
        mixture = scouting.blind_mixture(context, self.spread)
        twins = 0 if context.rounds or runs == context.remaining else replication.TWINS
        draws = draw_runs(mixture, runs - twins, context.generator)
        draws = draws.with_repeats(draws.points[:twins])
        efficiency = float(scouting.all_fail(context))
        return self._plan(draws, mixture, schedule.credit(context, runs, efficiency))

    def _aimed_round(self, context: Context, runs: int, evidence: Evidence) -> Plan:
        generator, state = context.generator, context.rounds[-1].plan.state
        tally = scouting.Tally.after(context)
        suspicious = tally.suggests_hidden_region(context, evidence=2)
        reduction = reduce(evidence, state, generator)
        names = [field.name for field in fields(replication.Replication)]
        stored = [state[f"replication.{n}"] for n in names if f"replication.{n}" in state]
        last = replication.Replication(*stored) if stored else None
        known = replication.replication_after(context, last, evidence)
        aim = Aim(fit_surrogate(evidence, reduction, known.noisy, generator), context.budget)
        repeats = replication.rows_to_repeat(context, runs, known, aim.surrogate.outliers)
        known = replace(known, awaited=evidence.severity[repeats])

        observed = proposal.fit_failures(evidence, reduction.basis, generator)
        scale = scouting.scout_scale(self.spread, proposal.radius(observed))
        scouts = scouting.scout_mixture(reduction.basis, scale, suspicious)
        scouts = tally.follow(scouts) if suspicious else scouts
        target = proposal.fit_target(
            lambda points: aim(points)[0], state, observed, scouts, reduction.routes, generator
        )

        oversampling = schedule.oversampling(runs, context.inputs.dimension)
        climbing = evidence.level < context.event.level
        prior_share = aim.prior_share(target.log_mass, generator)
        outlook = Outlook(schedule.youth(context), climbing, suspicious, prior_share)
        steering = Steering(
            aim, sources(aim.surrogate, target, observed, scouts, outlook, oversampling > 1)
        )
        draws = draw_runs(steering.mixture, runs - len(repeats), generator, steering, oversampling)

        efficiency = 0.0 if suspicious else schedule.efficiency(context, evidence, target.log_mass)
        credit = schedule.credit(context, runs, efficiency)
        plan = self._plan(draws.with_repeats(evidence.points[repeats]), steering.mixture, credit)
        unseen, notes = (0.0, ()) if climbing else unseen_share(context, aim.surrogate, draws)
        return replace(
            plan,
            level=evidence.level if climbing else None,
            notes=tally.notes(context) + notes,
            unseen_share=unseen,
            state={
                **reduction.state,
                **{f"replication.{n}": getattr(known, n) for n in names},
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
