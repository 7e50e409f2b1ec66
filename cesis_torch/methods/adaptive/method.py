"""One round of the default method: schedule, surrogate, proposal, sampling."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from cesis_torch.estimation.records import Plan
from cesis_torch.methods.adaptive import active, collapse, schedule
from cesis_torch.methods.adaptive.evidence import MOST_INPUTS, all_fail, gather
from cesis_torch.methods.adaptive.missing_mass import rare_failures
from cesis_torch.methods.adaptive.modes import method as modes
from cesis_torch.methods.adaptive.optimal import OptimalDensity
from cesis_torch.methods.adaptive.proposal.passage import PassageFamily
from cesis_torch.methods.adaptive.protocols import Proposal, ProposalFamily, TrySurrogate
from cesis_torch.methods.adaptive.recipe import Recipe, choose
from cesis_torch.methods.adaptive.sampling import REPLICATES, Draws, draw_evenly, draw_runs
from cesis_torch.methods.adaptive.strata import draw_strata
from cesis_torch.methods.adaptive.surrogate.foreign import Surrogate, with_chances_of
from cesis_torch.methods.adaptive.surrogate.heteroscedastic import fit_heteroscedastic
from cesis_torch.methods.adaptive.surrogate.regression import fit_regression
from cesis_torch.methods.adaptive.surrogate.replication import REPLICATED_RUNS
from cesis_torch.methods.adaptive.system.surrogate import with_outputs
from cesis_torch.methods.base import Context, vouched
from cesis_torch.methods.committor.method import plan_by_committor
from cesis_torch.methods.missing_mass import MissingMass, allowing_for
from cesis_torch.methods.parts import PARTS
from cesis_torch.methods.pooling import pooling_weight
from cesis_torch.methods.tempering import method as tempering
from cesis_torch.methods.tilting.method import plan_tilted


@dataclass(frozen=True)
class Adaptive:
    """CE-SIS that learns ``s(x) = P(failure | x)`` from every output, and seeks the least variance.

    Each round fits a mixture to the optimal importance density ``f sqrt(s (1 - s))`` by weighted
    EM in standard normal space, and samples it by randomised quasi-Monte Carlo. The surrogate of
    ``s`` only shapes the proposal: a wrong one costs variance, never bias.

    Args:
        gradients: Differentiate the output with respect to the inputs, to find the directions that
            matter among many. A run with its gradient counts as one run.
        spread: The first round explores with up to this many times the standard deviation of each
            normal coordinate, and later rounds with up to 2.4 times as much. Lower it if the
            simulator cannot take extreme inputs, at the risk of missing a far failure region.
        batch: The least number of runs in a round, for many workers or few round trips.
        surrogate: Your own model of ``s``, for continuous inputs: see ``cesis_torch.protocols``.
        without: The names of parts to switch off, to see what they are worth.

    >>> Adaptive(gradients=True)
    Adaptive(gradients=True, spread=2.5, batch=1)
    """

    gradients: bool = False
    spread: float = 2.5
    batch: int = 1
    surrogate: Surrogate | None = field(default=None, repr=False)
    without: Sequence[str] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.gradients, bool):
            raise TypeError(f"gradients must be True or False, not {self.gradients!r}.")
        if not (isinstance(self.spread, numbers.Real) and 1 <= self.spread <= 5):
            raise ValueError(f"spread must be a number from 1 to 5, not {self.spread!r}.")
        whole = isinstance(self.batch, numbers.Integral) and not isinstance(self.batch, bool)
        if not (whole and self.batch >= 1):
            raise ValueError(f"batch must be a whole number of at least 1, not {self.batch!r}.")
        object.__setattr__(self, "batch", int(self.batch))
        if not (self.surrogate is None or callable(self.surrogate)):
            raise TypeError(
                "surrogate must be a function of the runs' points and margins, which returns one "
                f"from points to chances of failure; got {self.surrogate!r}."
            )
        if not isinstance(self.without, Iterable):
            raise TypeError(f"without must be a list of the names of parts, not {self.without!r}.")
        names = {self.without} if isinstance(self.without, str) else set(self.without)
        if unknown := names - PARTS.keys():
            raise ValueError(
                f"without names no part in {unknown}. Choose from: {', '.join(PARTS)}."
            )
        object.__setattr__(self, "without", tuple(sorted(names)))

    @vouched
    def plan(self, context: Context) -> Plan:
        if self.surrogate is not None and tempering.suits(context):
            raise ValueError("A surrogate serves neither an expectation nor condition=True.")
        if context.stepwise and self.surrogate is not None:
            raise ValueError(
                "A surrogate needs continuous inputs, and these are categories or follow a state. "
                "Leave it out, or give a guide as proposal=."
            )
        context = replace(context, batch=self.batch, without=tuple(self.without), learns=True)
        context = modes.in_normal_space(context, gradients=self.gradients)
        plan = self._follow_recipe(context)
        if self.surrogate is not None:
            return plan
        return modes.warned_if_skipped(plan, context, gradients=self.gradients)

    def parts(self, recipe: Recipe) -> tuple[TrySurrogate, ProposalFamily]:
        """The surrogate and the proposals of a recipe that draws in normal coordinates."""
        noisy = recipe is Recipe.NOISY_PROCESS
        fit = with_outputs(fit_heteroscedastic if noisy else fit_regression)
        if self.surrogate is not None:
            fit = with_chances_of(self.surrogate, fit)
        return fit, PassageFamily(self.spread)

    def _follow_recipe(self, context: Context) -> Plan:
        """Plan by the recipe that suits. If it gives up, the next one takes over in this round."""
        plan: Plan | None
        own = self.surrogate is not None
        match recipe := choose(context, own_surrogate=own, gradients=self.gradients):
            case Recipe.TEMPERING:
                plan = tempering.plan_tempered(context, self.spread)
            case Recipe.SPLITTING:
                plan = collapse.plan_splitting(context)
            case Recipe.COMMITTOR:
                plan = plan_by_committor(context, self.spread)
            case Recipe.TILT:
                plan = plan_tilted(context, gradients=self.gradients, spread=self.spread)
            case Recipe.DESIGN_POINTS:
                plan = modes.plan_by_modes(
                    context, self.spread, self._follow_recipe, gradients=self.gradients
                )
            case Recipe.ACTIVE_LEARNING:
                plan = active.plan_actively(context, self.spread)
                plan = plan and replace(plan, wants_gradients=self.gradients)
            case _:
                plan = self._plan_by_surrogate(context, recipe) or collapse.plan_splitting(context)
        if plan is None:
            return self._follow_recipe(replace(context, without=(*context.without, recipe.value)))
        return replace(plan, recipe=plan.recipe or recipe.value)

    def _plan_by_surrogate(self, context: Context, recipe: Recipe) -> Plan | None:
        """Fit the surrogate, fit the proposal to it, and draw. None if no surrogate is learned."""
        fit_surrogate, family = self.parts(recipe)
        runs = schedule.round_size(context)
        oversampling = schedule.oversampling(context, runs)
        is_learnable = context.inputs.dimension <= MOST_INPUTS
        if not is_learnable and context.rounds and collapse.may_split(context):
            return None
        evidence = gather(context) if is_learnable else None
        if evidence is None or schedule.lacks_pilot(context):
            return self._explore(context, family.explore(context), runs)

        surrogate = fit_surrogate(context, evidence, runs)
        if surrogate is None:
            return None
        if surrogate.extrapolates:
            evidence = replace(evidence, climbing=False)
        requests = surrogate.requests
        fit = family.adapt(context, evidence, surrogate, thinned=oversampling > 1)

        optimal, weighted = OptimalDensity(surrogate, context.budget), runs - len(requests)
        if schedule.is_small(context):
            draws = draw_strata(fit.proposal, weighted, context.generator, optimal)
        else:
            draws = draw_runs(fit.proposal, weighted, context.generator, optimal, oversampling)

        efficiency = schedule.efficiency(context, evidence, fit.log_mass) * (not fit.only_teaches)
        rare = MissingMass() if evidence.climbing else rare_failures(context, surrogate, draws)
        progress = schedule.PROGRESS.write(schedule.Progress(draws.points.new_tensor(fit.log_mass)))
        plan = replace(
            self._plan(context, fit.proposal, draws.with_unweighted(requests), efficiency),
            level=evidence.level if evidence.climbing else None,
            state={**progress, **surrogate.state, **fit.state(draws.points)},
        )
        return allowing_for(plan, fit.missing, rare)

    def _explore(self, context: Context, proposal: Proposal, runs: int) -> Plan:
        """A round with nothing to learn from. It counts only if failure seems certain, or last."""
        replicated = 0 if context.rounds or runs == context.remaining else REPLICATED_RUNS
        draw = draw_evenly if runs < 4 * REPLICATES else draw_runs
        draws = draw(proposal, runs - replicated, context.generator)
        draws = draws.with_unweighted(draws.points[:replicated])
        return self._plan(context, proposal, draws, float(all_fail(context)))

    def _plan(self, context: Context, proposal: Proposal, draws: Draws, efficiency: float) -> Plan:
        plan = draws.plan(pooling_weight(context, len(draws.points), efficiency))
        return replace(plan, proposal=proposal.distribution, wants_gradients=self.gradients)
