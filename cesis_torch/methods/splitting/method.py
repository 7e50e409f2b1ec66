"""Subset simulation on the common loop: a pilot, a search for hidden regions, then passes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from scipy import special

from cesis_torch.estimation.records import Plan
from cesis_torch.methods.base import Context, vouched
from cesis_torch.methods.splitting import passes, pilot, search, tangents
from cesis_torch.methods.splitting.chains import severities
from cesis_torch.methods.splitting.passes import PASS
from cesis_torch.methods.splitting.pilot import PILOT, THRESHOLDS, Thresholds
from cesis_torch.methods.splitting.search import SEARCH


@dataclass(frozen=True)
class Splitting:
    """Subset simulation (Au and Beck, 2001): ``P`` as a product of larger conditional chances.

    Markov chains carry the runs that pass one level of the output on to the next. It needs no
    surrogate and no gradient, and does not mind the number of inputs. A pilot fixes the levels and
    the step sizes first, so the estimate is unbiased, with noise too.

    >>> Splitting()
    Splitting()
    """

    @vouched
    def plan(self, context: Context) -> Plan:
        if not is_under_way(context):
            if context.remaining < pilot.FEWEST_RUNS:
                raise ValueError(
                    f"Splitting needs at least {pilot.FEWEST_RUNS} runs, and has "
                    f"{context.remaining}. Raise the budget, or use the default method."
                )
            return pilot.start(context)
        thresholds = THRESHOLDS.read(context)
        assert thresholds is not None
        step: Plan | None = None
        if (piloting := PILOT.read(context)) is not None:
            if isinstance(outcome := pilot.advance(context, piloting, thresholds), Plan):
                return outcome
            thresholds = outcome[0]
            step = search.start(context, outcome[1], int(piloting.marks[0]))
        elif (searching := SEARCH.read(context)) is not None:
            step = search.advance(context, searching)
        plan = step or _pass(context, thresholds)
        return replace(plan, state={**plan.state, **THRESHOLDS.write(thresholds)})


def is_under_way(context: Context) -> bool:
    return bool(context.rounds) and THRESHOLDS.read(context) is not None


def _pass(context: Context, thresholds: Thresholds) -> Plan:
    """The next round of a pass. Its last carries the warning, if the search found a region."""
    this = PASS.read(context)
    plan = (
        passes.start(context, thresholds)
        if this is None
        else passes.advance(context, this, thresholds)
    )
    if plan.adopted is None:
        return plan
    failed = severities(context)[-len(plan.adopted) :] > context.event.level
    log_chance = float(plan.adopted[failed, 0].logsumexp(0)) - math.log(plan.group_count)
    hidden = search.found_hidden_region(context, -float(special.ndtri_exp(log_chance)))
    return replace(plan, notes=plan.notes + (tangents.HIDDEN_REGION,) * hidden)
