"""When a study searches for design points, and whether it then samples about them or learns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from cesis_torch.estimation import estimator
from cesis_torch.estimation.event import Expectation
from cesis_torch.estimation.records import Plan
from cesis_torch.methods.adaptive import active, collapse
from cesis_torch.methods.adaptive.evidence import (
    MANY_INPUTS,
    MOST_INPUTS,
    TrainingSet,
    gather,
    noise_level,
)
from cesis_torch.methods.adaptive.modes.cases import Cases
from cesis_torch.methods.adaptive.modes.measure import plan_measuring
from cesis_torch.methods.adaptive.modes.search import (
    MOST_SHARE,
    POOR,
    TRIAL_ROUNDS,
    Search,
    is_measuring,
    is_search,
    run_variance,
    slope_runs,
)
from cesis_torch.methods.adaptive.modes.trails import NEAREST, ROOT_RUNS
from cesis_torch.methods.adaptive.schedule import SMALL_BUDGET
from cesis_torch.methods.adaptive.surrogate.passage import LONG, PASSAGE, fit_passage
from cesis_torch.methods.base import Context
from cesis_torch.methods.missing_mass import allowing_for, hidden_region

FEWEST_RUNS = 300  # With fewer, a Gaussian process does better. Each output needs one of its own.
ROUND_TRIPS = 30  # About the most of a search, each of which is a whole batch.
MOST_NOISE = 0.5  # Of `noise_level`. Past it, even differences with a unit step are mostly noise.
RUNS_AN_INPUT = 8  # For a regression to learn a single rough mode.
CLEARLY = 4.0  # Small rounds understate a variance by about this factor.
MORE = 1.25  # Times the planes' probability. A surrogate that has this much has found other parts.
UNFINISHED = hidden_region("The search for failure modes is unfinished")
SKIPPED = hidden_region(
    "The budget is too small to search for failure modes",
    "Start a new study with gradients=True, or with over three runs for each input in each case.",
)
LOST = hidden_region(
    "Exploring runs fail far from every design point, and gradients do not lead to the cause",
    "Return the margin of each failure mode as a separate output, with its own threshold.",
)


def in_normal_space(context: Context, *, gradients: bool) -> Context:
    """With categories as normal coordinates and not in a tilt, if the search or a surrogate can."""
    if not context.categories or not context.uses("design-points"):
        return context
    plain = replace(context, stepwise=False)
    if Cases.of(context).are_common or suits(plain, gradients=gradients):
        return plain
    return context if context.rounds or not _is_affordable(context, gradients=gradients) else plain


def suits(context: Context, *, gradients: bool) -> bool:
    """Whether a search is under way, or gradients would show the modes at a bearable cost."""
    if not context.rounds or context.wants_tilt:
        return False
    if any(map(is_search, context.rounds)):
        return True
    if not _is_affordable(context, gradients=gradients):
        return False
    if context.categories and not Cases.of(context).hold_in(context.rounds[0], context.categories):
        return False
    if context.rounds[0].log_ratios is not None:
        return False
    if context.target_cov and 2 * context.spent < FEWEST_RUNS and active.suits(context):
        return not Cases.of(context).are_common
    return _can_follow_gradients(context)


def warned_if_skipped(plan: Plan, context: Context, *, gradients: bool) -> Plan:
    """Another recipe's plan, flagged if only the want of runs has kept the search from starting."""
    has_numbers = context.inputs.dimension > len(context.categories)
    if not (context.rounds and has_numbers and context.uses("design-points")):
        return plan
    room = MOST_SHARE * (context.budget - len(context.rounds[0]))
    if (context.wants_tilt and not context.categories) or any(map(is_search, context.rounds)):
        return plan
    is_dear = _first_trails(context, gradients=gradients) > room and _is_wanted(context)
    return allowing_for(plan, SKIPPED.when(is_dear and _can_follow_gradients(context)))


def plan_by_modes(
    context: Context, spread: float, learn: Callable[[Context], Plan], *, gradients: bool
) -> Plan:
    """A round of the search; after it, one about its design points or one that others ``learn``."""
    search = Search(context, spread, gradients=gradients)
    if search.cases.are_common and (search.planes.distances <= NEAREST).any():
        return learn(_for_learning(context))  # The origin fails: nothing lies far out.
    if search.is_outnumbered and collapse.may_split(context) and not context.categories:
        return collapse.plan_splitting(context)
    if (plan := search.plan()) is not None:
        return plan
    if not (findings := search.findings).found:
        return learn(_for_learning(context))
    if not (search.cases.are_common and _is_surrogates_turn(search)):
        return _with_warning(plan_measuring(search), search)
    # A surrogate is made for a rough boundary. At any other it must show that it has found more.
    estimate = estimator.failure_probability(context.rounds, context.event).value
    has_found_more = estimate > MORE * float(search.planes.log_chances.exp().sum())
    plan, is_rough = learn(_for_learning(context)), findings.is_rough and not findings.is_flat
    return plan if is_rough or has_found_more else _with_warning(plan, search)


def _is_surrogates_turn(search: Search) -> bool:
    """A surrogate has one turn at most, which begins at once or after the planes' trial."""
    context, findings = search.context, search.findings
    learning, is_lost = _for_learning(context), findings.has_lost_failures
    learnt = [r for r in learning.rounds[1:] if not is_measuring(r)]
    if not search.measured:
        # At one mode it is better from the start: with few runs or inputs, curvature, or noise.
        is_few = context.inputs.dimension <= MANY_INPUTS or context.budget <= SMALL_BUDGET
        is_plane = findings.is_flat and not search.fruitless  # No wide run has contradicted it.
        suits_process = active.suits(learning) and (is_few or not is_plane)
        suits_regression = search.can_learn and (is_lost or noise_level(context) > 0)
        return not findings.has_several_modes and bool(learnt or suits_process or suits_regression)
    variance = math.inf if is_lost else run_variance(search.measured[-1], context.event)
    if len(search.measured) < TRIAL_ROUNDS or variance < POOR:
        return False
    if not learnt and findings.has_several_modes:
        # It could drop one, which is not worth the risk if they are all known.
        return search.can_learn and (is_lost or search.is_open or findings.is_rough)
    if not learnt:
        most = min(context.remaining / RUNS_AN_INPUT, MOST_INPUTS)
        return search.can_learn or (len(findings.found) == 1 and context.inputs.dimension <= most)
    # The turn ends if, by half of the budget, its runs are clearly worth less.
    best = min(run_variance(r, context.event) for r in learnt[-TRIAL_ROUNDS:])
    is_worse = 2 * context.spent >= context.budget and best > CLEARLY * variance
    return not (is_worse or is_measuring(learning.rounds[-1]))


def _with_warning(plan: Plan, search: Search) -> Plan:
    missing = UNFINISHED if search.is_open else LOST.when(search.findings.has_lost_failures)
    return allowing_for(plan, missing)


def _for_learning(context: Context) -> Context:
    """The study without the search's runs, whose tight clusters would mislead a surrogate."""
    return replace(
        context.keeping([r for r in context.rounds if not is_search(r)]),
        stepwise=not Cases.of(context).are_common,
        without=(*context.without, "design-points"),
    )


def _is_affordable(context: Context, *, gradients: bool) -> bool:
    runs = max(_first_trails(context, gradients=gradients), ROUND_TRIPS * context.batch)
    return _is_wanted(context) and runs < MOST_SHARE * context.remaining


def _first_trails(context: Context, *, gradients: bool) -> float:
    """About their runs, for all cases and outputs."""
    each = slope_runs(context, gradients=gradients) + ROOT_RUNS * len(context.event.parts)
    return 1.5 * len(Cases.of(context).bounds) * each


def _is_wanted(context: Context) -> bool:
    event = context.event
    if context.probability is not None or any(len(members) > 1 for members in event.cut_sets):
        return False
    if isinstance(event, Expectation) or event.conditioned:  # Their mass lies elsewhere.
        return False
    is_small = context.inputs.dimension <= active.COVERED_INPUTS and not context.categories
    has_few_runs = context.budget < FEWEST_RUNS / len(event.parts)
    return not (Cases.of(context).are_common and (is_small or has_few_runs))


def _can_follow_gradients(context: Context) -> bool:
    """Whether the output is graded and quiet, and no first passage serves better."""
    first, has_cases = context.rounds[0], bool(context.categories)
    outputs = TrainingSet(first.plan.points, first.values, context.event.severity(first), 0, 0.0)
    is_quiet = noise_level(context) <= MOST_NOISE
    return outputs.graded and is_quiet and (has_cases or not _is_a_passage(context))


def _is_a_passage(context: Context) -> bool:
    """Whether one filter along a long sequence gives all of its thousands of design points."""
    if not LONG < context.inputs.dimension <= MOST_INPUTS or not context.uses("first-passage"):
        return False
    if len(context.rounds) > 1:
        return PASSAGE.read(context) is not None
    return (evidence := gather(context)) is not None and fit_passage(context, evidence) is not None
