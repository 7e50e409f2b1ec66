"""What keeps a tilt from a confident wrong number. Each test fails without its safeguard."""

import math
from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy.stats import norm

import cesis_torch as cesis
from cesis_torch.methods.base import Context
from cesis_torch.methods.missing_mass import HEAVY_WEIGHTS, MissingMass
from cesis_torch.methods.shares import fitted_shares
from cesis_torch.methods.tilting import method, missing_mass, uncovered
from cesis_torch.methods.tilting.elite import Elite
from cesis_torch.methods.tilting.history import Family, History, read_history
from cesis_torch.methods.tilting.portfolio import Role
from cesis_torch.mixtures.tilt import Kind, Step, Tilt
from cesis_torch.mixtures.walk import Walk, uniforms
from cesis_torch.model.spaces import late_sites
from cesis_torch.model.spaces.features import Features
from tests.episodes.models import EVERY, streak
from tests.model.helpers import assert_mean, probed, run


def flips():
    heads = pyro.sample("heads", dist.Bernoulli(0.05).expand([6]).to_event(1))
    return heads.sum(-1) + pyro.sample("load", dist.Normal(0.0, 1.0))


def study(model=flips, threshold=6.0, budget=800, **options):
    options = {**EVERY, "vectorized": model is flips, "seed": 0, **options}
    return cesis.estimate(model, threshold, budget=budget, **options)


@pytest.fixture(scope="module")
def rounds():
    return study().record.rounds


def roles(round_):
    return round_.plan.state["tilt.roles"].numpy()


def test_the_prior_bounds_every_weight(rounds):
    for r in rounds:
        assert r.plan.space.shares[roles(r) == Role.PRIOR].sum() >= 0.0299
        assert r.log_weights.max() < math.log(34)


def test_every_round_explores_and_every_fit_is_flattened(rounds):
    for r in rounds:
        tilt = r.plan.space
        assert tilt.shares[roles(r) == Role.EXPLORATION].sum() >= 0.079
        assert (tilt.flattening[np.isin(roles(r), [Role.TABLES, Role.REGRESSION])] > 0).all()


def test_the_rounds_that_only_teach_have_no_pooling_weight(rounds):
    early = [r.plan.credit for r in rounds if r.first_run < 0.3 * 800]
    assert len(early) > 1
    assert not any(early)


def test_the_first_runs_of_a_round_are_a_random_sample_of_it(rounds):
    assert all((r.plan.points[:, 0].diff() < 0).any() for r in rounds)


def test_what_is_likely_missed_raises_the_top_and_is_told(monkeypatch):
    usual, heavy = study(), MissingMass(3.0, (HEAVY_WEIGHTS,))
    monkeypatch.setattr(missing_mass, "heavy_tail", lambda context: heavy)
    monkeypatch.setattr(missing_mass, "LEAST_DUE", -1)
    monkeypatch.setattr(method, "POOR", 1e3)
    doubted = study()
    assert {"heavy-weights", "settled-late"} <= set(doubted.warning_codes)
    assert doubted.interval()[1] > 3 * doubted.probability
    assert usual.interval()[1] < 2 * usual.probability


def one_event(others, log_weight):
    """100 failures hold the event 1, which the fits know. Some ``others`` hold the event 2."""
    kind, prior = Kind("event", 3, 1), np.array([[0.998, 1e-3, 1e-3]])
    events = np.r_[np.full(100, 1), np.full(others, 2), np.zeros(100, int)]
    zeros = np.zeros(len(events), int)
    family = Family(kind, 1, np.arange(len(events)), zeros, events, zeros[:, None], prior=prior)
    columns = 1.0 * (events > 0), log_weight * (events == 2), zeros, zeros
    return kind, History((), [family], *columns, np.where(events == 1, 7.0, -3.0))


@pytest.mark.parametrize(
    ("others", "log_weight", "unmeasured"), [(3, -2.0, True), (30, -2.0, False), (3, -20.0, False)]
)
def test_uncovered_failures_get_a_tilt_and_a_warning_if_few_and_not_negligible(
    others, log_weight, unmeasured
):
    kind, history = one_event(others, log_weight)
    flags = uncovered.uncovered_runs(history)
    tables = uncovered.fit_uncovered(history, flags, 0.5, np.random.default_rng(0))
    assert {table[kind].argmax() for table in tables} == {2}
    assert bool(uncovered.unmeasured(history, flags, 0.5).notes) == unmeasured


def test_a_lone_uncovered_failure_is_followed_up_beside_near_misses():
    kind, history = one_event(1, -9.0)
    history = replace(history, severity=np.maximum(history.severity, np.linspace(0, 0.4, 201)))
    flags = uncovered.uncovered_runs(history)
    tables = uncovered.fit_uncovered(history, flags, 0.5, np.random.default_rng(0))
    assert max(table[kind][0, 2] - table[kind][0, 0] for table in tables) > 5


def test_exploration_leaves_out_the_events_of_known_failures_but_not_of_near_misses():
    kind, history = one_event(30, 0.0)
    history = replace(history, severity=history.severity * (np.arange(len(history)) < 100))
    elite = Elite(history.of(np.arange(130)), np.ones(130), None)
    tables = uncovered.explorers(elite, 0.5, np.random.default_rng(0))
    assert {(table[kind][0, 1] < 0 < table[kind][0, 2]) for table in tables} == {True}


def test_one_heavy_run_does_not_turn_the_shares_and_no_fit_dies():
    last = np.array([0.1, 0.9])
    assert fitted_shares(last, np.array([[1.0], [0.0]]), np.ones(1))[1] > 0.2
    assert fitted_shares(last, np.outer([0, 1], np.ones(10_000)), np.ones(10_000))[0] > 0.03


def test_the_shares_settle_where_the_second_moment_is_least():
    """Each of two components covers one mode, so the moment is ``Σ P² / share``."""
    modes, shares = np.array([0.8, 0.2]), np.array([0.3, 0.7])
    for _ in range(50):
        moments = modes**2 / shares
        members = np.outer(moments / moments.sum(), np.ones(100))
        shares = fitted_shares(shares, members, np.ones(100))
    assert shares == pytest.approx(modes, abs=0.02)


def test_uneven_weights_still_give_a_fit_many_runs():
    count = 1000
    log_weights = 6 * np.random.default_rng(0).normal(size=count)
    first = np.zeros(count, int)
    history = History((), [], np.ones(count), log_weights, *[first] * 3)
    assert Elite.among(history, 0.0, first == 0).weights.sum() >= 60


def walked(step, chances, theta, flattening, *, single, runs=200):
    one = np.ones(1)
    tilt = Tilt(one, flattening * one, 0 * one, np.zeros(1, int), (step,), horizon=1, spread=2.5)
    tilt = replace(tilt, tables={step.kind: np.reshape(theta, (1, 1, 1, -1))})
    points = np.stack([np.zeros(runs), 7919 * np.arange(runs) ** 2, np.arange(runs)], 1)
    walks = [Walk(tilt, part) for part in np.split(points, runs if single else 1)]
    p = chances and np.array([[chances]])
    draws = [
        w.draw_one(step, chances, [0.0]) if single else w.draw(step, p, np.zeros((runs, 1)), None)
        for w in walks
    ]
    return np.ravel(draws), np.ravel([w.log_weights() for w in walks])


THREE = Step("a", 3, 1, (), "int64", False)


@pytest.mark.parametrize("single", [False, True])
def test_a_forbidden_category_is_not_explored(single):
    draws, _ = walked(THREE, [0.5, 1e-40, 0.5], [0.0] * 3, 0.9, single=single)
    assert set(draws) == {0, 2}


@pytest.mark.parametrize("single", [False, True])
def test_a_huge_tilt_gives_finite_weights(single):
    _, log_weights = walked(THREE, [0.5, 0.3, 0.2], [900.0, -900.0, 0.0], 0.1, single=single)
    assert np.isfinite(log_weights).all()
    _, log_weights = walked(THREE._replace(categories=0), None, [50.0], 0.1, single=single)
    assert np.isfinite(log_weights).all()


def test_a_flattened_normal_reaches_the_far_side_of_its_tilt():
    step = THREE._replace(categories=0)
    draws, log_weights = walked(step, None, [4.0], 0.2, single=False, runs=20_000)
    assert_mean(torch.tensor(np.exp(log_weights) * (draws < -4)), norm.sf(4), within=0.2)


@pytest.mark.parametrize("vectorized", [False, True])
def test_chances_that_are_nan_break_a_run(vectorized):
    def model():
        first = pyro.sample("first", dist.Bernoulli(1e-6))
        chance = torch.where(first > 0, math.nan, 0.5)
        return pyro.sample("second", dist.Bernoulli(chance, validate_args=False))

    with pytest.raises(cesis.SimulationError, match="NaN or negative"):
        study(model, 0.5, 100, vectorized=vectorized)


def test_a_site_that_a_rare_run_samples_twice_is_refused():
    def model():
        return pyro.sample("a", dist.Bernoulli(1e-6)) and pyro.sample("a", dist.Bernoulli(0.5))

    with pytest.raises(cesis.ModelError, match="twice"):
        study(model, 0.5, 100)


def test_a_state_that_changes_its_size_is_refused():
    def model():
        first = pyro.sample("a_0", dist.Bernoulli(1e-6))
        pyro.deterministic("state_0", torch.zeros(2 + int(first)))
        return pyro.sample("a_1", dist.Bernoulli(0.5))

    with pytest.raises(cesis.ModelError, match="one size"):
        study(model, 0.5, 100, state="state_*")


def test_too_many_sites_in_all_runs_together_are_refused(monkeypatch):
    monkeypatch.setattr(late_sites, "MAX_WIDTH", 5)
    with pytest.raises(cesis.ModelError, match="all runs together"):
        study(streak, 7.5, 400)


def test_a_late_site_whose_map_does_not_follow_its_sampler_is_left_as_noise():
    class Shifted(dist.TorchDistribution):
        arg_constraints, support = {}, dist.constraints.real

        def sample(self, sample_shape=()):
            return 100 + torch.randn(sample_shape)

        def icdf(self, value):
            return dist.Normal(0.0, 1.0).icdf(value)

        def cdf(self, value):
            return dist.Normal(0.0, 1.0).cdf(value)

        def log_prob(self, value):
            return dist.Normal(0.0, 1.0).log_prob(value)

    def model():
        return pyro.sample("a", dist.Bernoulli(1e-6)) and pyro.sample("b", Shifted())

    result = study(model, 50.0, 100)
    assert list(result.input_names) == ["a"]
    assert 0.3e-6 < result.probability < 3e-6


def test_the_density_ratio_of_an_inexact_map_joins_the_weight():
    law, keys = dist.VonMises(2.0, 1.5), np.arange(50, dtype=np.uint64)
    simulator = probed(lambda: pyro.sample("x", law), vectorized=True)
    points = torch.tensor(np.stack([0 * keys, keys, keys], 1).astype(float))
    tilted = run(simulator, points, replace(Tilt.none(), horizon=1))
    usual = run(simulator, torch.tensor(norm.ppf(uniforms(keys, "x", 0 * keys)))[:, None])
    assert usual.log_ratios.abs().max() > 1e-6
    torch.testing.assert_close(tilted.log_ratios, usual.log_ratios, atol=1e-9, rtol=0)


def test_a_uniform_draw_stays_inside_its_bounds():
    step = Step("x", 0, 1, (), "float32", False)
    tilt = replace(Tilt.none((step,)), tables={step.kind: np.full((1, 1, 1, 1), 9.0)}, horizon=1)
    simulator = probed(lambda: pyro.sample("x", dist.Uniform(0.0, 1.0)))
    with simulator.calls(tilt, seed=0, gradients=False) as call:
        assert call(torch.zeros(1, 3, dtype=torch.float64), 0).outputs < 1


@pytest.mark.parametrize("categories", [0, 3])
@pytest.mark.parametrize("state", [None, "state_*"])
def test_one_run_has_the_features_of_a_row_in_a_batch(state, categories):
    def model():
        pyro.deterministic("state_0", torch.zeros(2))
        return pyro.sample("a_0", dist.Normal(0.0, 1.0))

    layout, rng = probed(model, state=state).layout, np.random.default_rng(0)
    batch, alone = Features(layout, 4), Features(layout, 1)
    for t in range(6):
        step, values = Step(f"a_{t}", categories, 1, (), "int64", False), rng.normal(size=(4, 2))
        values[:, 0] *= math.nan if t in (0, 3) else 1
        if state:
            batch.observe(f"state_{t}", torch.tensor(values))
            alone.observe(f"state_{t}", torch.tensor(values[0]))
        np.testing.assert_allclose(batch.before(step)[0], alone.before_one(step))
        draws = rng.integers(3, size=(4, 1))
        batch.after(step, draws)
        alone.after_one(step, int(draws[0, 0]))


@pytest.mark.slow
def test_the_mean_chances_of_a_huge_vocabulary_hold_the_tokens_that_were_drawn():
    def model():
        token = torch.tensor(0)
        for t in range(4):  # Each token allows its own 50 to follow, as in top-k sampling.
            allowed = (977 * token + 13 * torch.arange(1, 51)) % 50_000
            chances = torch.zeros(50_000).index_fill(0, allowed, 1)
            token = pyro.sample(f"token_{t}", dist.Categorical(chances))
        return token.double()

    record = cesis.estimate(model, 1e5, inputs=["*"], budget=40, seed=0).record
    history = read_history(Context(None, record.event, 40, record.rounds, None, None))
    [family] = history.families
    assert (family.prior.ravel()[family.cell] > 1e-9).all()
