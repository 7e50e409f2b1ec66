"""The families of expectations and of data: their answers, and the default method on them."""

import pyro
import pytest
import torch
from pyro import poutine
from scipy import stats

from cesis_torch.problems import generated

MEANS = ("options", "losses", "growth")
GIVEN_DATA = ("linear", "rates", "hierarchy", "mirrored", "inspected")
ERRORS = 4.5  # Each comparison fails by chance about once in 10,000, with rough errors.


def weighted_outputs(model, runs):
    """Draws from the prior, weighted by Pyro's own likelihood."""
    with torch.random.fork_rng(), pyro.plate("runs", runs):
        torch.manual_seed(0)
        trace = poutine.trace(model).get_trace()
    observed = (trace.nodes[name] for name in trace.observation_nodes)
    log_weights = sum(site["fn"].log_prob(site["value"]) for site in observed)
    return trace.nodes["_RETURN"]["value"], log_weights.softmax(0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seed"),
    [
        ("linear", 3),
        ("rates", 2),
        ("hierarchy", 3),
        ("mirrored", 3),
        *[("inspected", s) for s in (1, 2)],
    ],
)
def test_an_answer_given_data_agrees_with_weighted_draws_of_the_prior(family, seed):
    case, _ = generated.ALL_FAMILIES[family].case(seed)
    outputs, weights = weighted_outputs(case.model, 400_000 if family == "hierarchy" else 40_000)
    level = float(weights @ outputs + (weights @ (outputs - weights @ outputs).square()).sqrt())
    failed = (outputs > level).double()
    error = (weights * (failed - weights @ failed)).norm()
    assert abs(weights @ failed - case.answer_at(level).probability) < ERRORS * error < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("family", [*MEANS, *GIVEN_DATA])
def test_the_default_method_is_right_and_seldom_flagged(family):
    seeds = (2, 3) if family == "hierarchy" else range(4)
    pairs = [(p := generated.draw(family, seed), p.estimate(seed=seed)) for seed in seeds]
    reliable = [(problem, result) for problem, result in pairs if result.reliable]
    assert len(reliable) >= len(pairs) - 1
    for problem, result in reliable:
        low, high = result.interval(1 - 2 * stats.norm.sf(ERRORS))
        assert low < problem.probability < high
    errors = sorted(result.cov for _, result in pairs)
    assert errors[len(errors) // 2 - 1] < (0.02 if family in MEANS else 0.05)
