"""Missing mass under noise: failures that are too rare for the budget to bring about.

Noise with a long tail can fail quite ordinary inputs. The estimate is still unbiased, but most
studies see no such failure: they come out low, and their scatter does not show it. The model of
``s`` can tell roughly how much is at stake, and the interval's upper end is raised by that.
"""

from __future__ import annotations

import math

from torch import Tensor

from cesis_torch.estimation import estimator
from cesis_torch.estimation.records import Note
from cesis_torch.methods.adaptive.protocols import Surrogate
from cesis_torch.methods.adaptive.sampling import Draws
from cesis_torch.methods.base import Context
from cesis_torch.methods.missing_mass import MissingMass

MOST_POINTS = 8192  # The share is rough anyway.
LEAST_ALARM = 0.08  # A smaller share only widens the interval.


def rare_failures(context: Context, surrogate: Surrogate, draws: Draws) -> MissingMass:
    """The part of the probability that a typical study misses, as a share of the estimate."""
    estimate = estimator.failure_probability(context.rounds, context.event)
    if not estimate.value:
        return MissingMass()
    stride = math.ceil(len(draws.points) / MOST_POINTS)
    log_weights, order = draws.log_weights[::stride].sort(descending=True)
    weights = stride * log_weights.exp() / draws.group_count
    points = draws.points[::stride][order]

    def missed(chances: Tensor, failures: float) -> float:
        """What the heaviest runs hold, as far as the whole budget would bring so many failures."""
        too_rare = chances.cumsum(0) * context.budget / len(chances) < failures
        return float(weights[too_rare] @ chances[too_rare].double()) / estimate.value

    # The surrogate errs on the high side where it is tiny, so its share is capped.
    share = min(missed(surrogate.predict(points).log_odds.sigmoid(), 1), estimate.cov)
    # One study in twenty sees none of three expected failures.
    tail_chances = surrogate.tail_chance(points)
    heavy = 0.0 if tail_chances is None else missed(tail_chances, 3)
    if heavy < max(3 * estimate.cov, LEAST_ALARM):
        return MissingMass(max(share, heavy))
    message = (
        "The simulator's noise looks heavy-tailed. Extended as a power law, it would fail ordinary "
        f"inputs too rarely for this budget to see, yet add roughly {heavy * estimate.value:.1g} "
        "to the probability. Draw that noise at sample sites and name them in `inputs`."
    )
    return MissingMass(heavy, (Note("heavy-tailed-noise", message),))
