"""Episodes that can fail in several ways, none of which the proposal may lose."""

from itertools import islice
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import cesis_torch as cesis
from cesis_torch.methods.tilting import failure_modes
from cesis_torch.methods.tilting.extremes import MEMORY, _paths, path_extremes
from cesis_torch.methods.tilting.history import Family, History
from cesis_torch.mixtures.tilt import Kind
from cesis_torch.problems import generated
from tests.episodes.models import EVERY, assert_close

STEPS, LEVEL = 16, 18.0
ONE_WAY = stats.norm.sf(LEVEL / STEPS**0.5)


def walks(count, shown, output):
    def model():
        places = torch.zeros(count)
        for t in range(STEPS):
            pyro.deterministic(f"state_{t}", shown(places), event_dim=1)
            draws = [pyro.sample(f"{name}_{t}", dist.Normal(0.0, 1.0)) for name in "abcd"[:count]]
            places = places + torch.stack(draws, -1)
        return output(places)

    return model


def study(model, budget, seed):
    return cesis.estimate(
        model, LEVEL, **EVERY, state="state_*", vectorized=True, budget=budget, seed=seed
    )


@pytest.mark.slow
def test_a_walk_keeps_both_of_its_sides():
    """A study may meet a heavy weight and be flagged, but at most one of the four."""
    model = walks(1, lambda x: x, lambda x: x[..., 0].abs())
    reliable = [result for seed in range(4) if (result := study(model, 2000, seed)).reliable]
    assert len(reliable) >= 3
    for result in reliable:
        assert_close(result, 2 * ONE_WAY, 0.2)


@pytest.mark.slow
def test_a_way_that_the_state_leaves_out_is_kept():
    """One study in 18 meets a heavy weight, and is flagged. Three of four are once in 1,500."""
    model = walks(2, lambda x: x[..., :1], lambda x: x.amax(-1))
    results = (study(model, 6000, seed) for seed in range(4))
    first, second = islice((result for result in results if result.reliable), 2)
    for result in first, second:
        assert_close(result, 1 - (1 - ONE_WAY) ** 2, 0.2)


@pytest.mark.slow
def test_more_ways_than_the_budget_can_measure_are_flagged():
    result = study(walks(4, lambda x: x, lambda x: x.abs().amax(-1)), 1500, 0)
    assert any("several failure modes" in warning for warning in result.warnings)
    assert not result.reliable


@pytest.mark.slow
def test_ten_modes_are_measured_by_one_step_weights():
    """Five particles with two barriers each. Whole runs' weights alone give two thirds of P."""
    problem = generated.draw("walks", 3)
    result = problem.estimate(seed=0)
    assert result.probability == pytest.approx(problem.probability, rel=0.25)


def history_of(states, severity, log_weights=0.0, draws=0.0):
    """One round, from ``(runs, steps, width)`` states."""
    runs, steps, _ = states.shape
    run, slot = np.repeat(np.arange(runs), steps), np.tile(np.arange(steps), runs) + 1
    features = np.column_stack([slot, states.reshape(len(run), -1)])
    value = np.broadcast_to(draws, (runs, steps)).ravel()
    family = Family(Kind("x_#", 0, 1), steps, run, slot, value, features)
    first = np.zeros(runs, int)
    return History((), [family], severity, log_weights + 0.0 * first, first, first, first)


@pytest.mark.parametrize("seed", range(10))
def test_the_ways_are_the_parts_of_the_state_that_decide(seed):
    rng = np.random.default_rng(seed)
    deciding, width = rng.integers(1, 5), 6
    states = rng.normal(size=(1000, 5, width))
    highest = states[..., :deciding].max(1)
    history = history_of(states * 10 ** rng.uniform(-3, 3, width), highest.max(1))
    found = failure_modes.sort_into_modes(history, path_extremes(history, width), 10.0)
    assert len(found) == deciding * (deciding > 1)
    worst = history.severity > np.quantile(history.severity, 0.9)
    for members in found:
        causes = np.bincount(highest.argmax(1)[members & worst])
        assert causes.max() > 0.9 * causes.sum()


def test_a_state_that_is_infinite_or_not_set_hides_no_way():
    states = np.random.default_rng(0).normal(size=(500, 5, 3))
    severity = abs(states[..., 0]).max(1)
    states[..., 1], states[::2, :, 2] = np.nan, np.inf
    history = history_of(states, severity)
    assert len(failure_modes.sort_into_modes(history, path_extremes(history, 3), 9.0)) == 2


def test_the_sums_of_the_draws_start_anew_in_each_run():
    draws = np.random.default_rng(0).normal(size=(7, 5))
    [family] = history_of(np.zeros((7, 5, 1)), np.zeros(7), draws=draws).families
    _, long, short = (path.reshape(7, 5) for path in _paths(family, 1))
    np.testing.assert_allclose(long, draws.cumsum(1))
    np.testing.assert_allclose(short[:, -1], draws @ MEMORY ** np.arange(4, -1, -1))


@pytest.mark.parametrize(
    ("fails", "early", "kept"), [(True, False, True), (False, True, True), (False, False, False)]
)
def test_a_way_that_seems_negligible_is_given_up_only_late_and_short_of_failure(fails, early, kept):
    states = np.random.default_rng(0).normal(size=(400, 1, 1)).repeat(2, 1)
    place = states[:, 0, 0]
    severity = np.where(place > 0, place, -place if fails else (-place).clip(max=1.29))
    history = history_of(states, severity, np.where(place > 0, 0.0, -20.0))
    context = SimpleNamespace(uses=lambda _: True, event=SimpleNamespace(level=1.3), state_width=1)
    elite = failure_modes.elite_of_every_mode(history, context, early=early).elite
    share = elite.weights @ (elite.runs.log_weights < 0) / elite.weights.sum()
    assert share > 0.4 if kept else share < 0.01
