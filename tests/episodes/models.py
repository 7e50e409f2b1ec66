"""Small episodes with exact answers."""

import pyro
import pyro.distributions as dist
import torch
from scipy.stats import norm

EVERY = {"inputs": ["*"]}
# A normal estimate lands this many standard errors off once in 150,000 checks.
SIGMAS = 4.5


def assert_close(result, exact, within):
    assert result.reliable, result.warnings
    assert result.cov < within
    assert abs(result.probability - exact) < SIGMAS * result.std_error


def streak():
    """The length of a streak of heads, in a loop with no bound: ``P(Y >= k) = 0.2^k``."""
    length = 0
    while pyro.sample(f"heads_{length}", dist.Bernoulli(0.2)):
        length += 1
    return length


def climb():
    """Three normal steps, of which the first negative one is the last."""
    height = torch.zeros(())
    for t in range(3):
        pyro.deterministic(f"state_{t}", height)
        step = pyro.sample(f"step_{t}", dist.Normal(0.0, 2.0))
        if step < 0:
            break
        height = height + step.clamp(max=3.0)
    return height


CLIMB = 8.99999, norm.sf(1.5) ** 3


def leak():
    """A branch that the probe does not take, with a site of its own."""
    if pyro.sample("gate", dist.Normal(0.0, 1.0)) > 2:
        return pyro.sample("flow", dist.Normal(0.0, 1.0))
    return -5.0


LEAK = 3.0, norm.sf(2) * norm.sf(3)


def trains():
    def train(name):
        valve = pyro.sample(f"{name}_valve", dist.Bernoulli(1e-9))
        return valve.maximum(pyro.sample(f"{name}_pump", dist.Bernoulli(logits=-20.0)))

    return train("left") * train("right")


TRAINS = 0.5, (1e-9 + 2.0611536e-9) ** 2
