"""The part of the probability that lies in failures too rare for the budget to bring about.

Noise with a long tail can fail quite ordinary inputs. The estimate is still unbiased, but most
studies see no such failure: they come out low, and their scatter does not show it. The model of
``s`` can tell roughly how much is at stake, and the interval's upper end is raised by that.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from cesis_torch.estimation import estimator
from cesis_torch.estimation.records import Note
from cesis_torch.methods.adaptive.surrogate import Surrogate
from cesis_torch.methods.adaptive.thinning import Draws
from cesis_torch.methods.base import Context

TWINS = 2
MOST_POINTS = 8192
LEAST_ALARM = 0.1


def with_twins(draws: Draws) -> Draws:
    """Run the first points again at the end, sharing their weight, to tell noise from misfit."""
    log_weights = draws.log_weights.clone()
    log_weights[:TWINS] -= math.log(2)
    points, log_weights, groups = (
        torch.cat([column, column[:TWINS]]) for column in (draws.points, log_weights, draws.groups)
    )
    return Draws(points, log_weights, groups, draws.group_count)


def unseen_share(
    context: Context, surrogate: Surrogate, draws: Draws
) -> tuple[float, tuple[Note, ...]]:
    """The part of the probability that a typical study misses, as a share of the estimate."""
    estimate = estimator.failure_probability(context.rounds, context.event)
    if not estimate.value:
        return 0.0, ()
    stride = math.ceil(len(draws.points) / MOST_POINTS)
    log_weights, order = draws.log_weights[::stride].sort(descending=True)
    weights = stride * log_weights.exp() / draws.group_count
    design = surrogate.design(draws.points[::stride][order])

    def missed(chances: Tensor) -> float:
        """What the heaviest runs hold, as far as the whole budget would bring them one failure."""
        unseen = chances.cumsum(0) * context.budget / len(chances) < 1
        return float(weights[unseen] @ chances[unseen].double()) / estimate.value

    # The model of s errs on the high side where it is tiny, so it gets only so much say.
    share = min(missed(surrogate.odds(design).double().sigmoid()), estimate.cov)
    view, pilot = surrogate.odds.view, context.rounds[0].outputs
    if view is None or not view.tail_index or torch.equal(pilot[:TWINS], pilot[-TWINS:]):
        return share, ()
    share = max(share, missed(view.power_tail_chance(design)))
    if share < max(3 * estimate.cov, LEAST_ALARM):
        return share, ()
    message = (
        "The simulator's noise is heavy-tailed. Extended as a power law, it would fail ordinary "
        f"inputs too rarely for this budget to see, yet add roughly {share * estimate.value:.1g} "
        "to the probability. Draw that noise at sample sites and name them in `inputs`, or raise "
        "the budget."
    )
    return share, (Note("heavy-tailed-noise", message),)
