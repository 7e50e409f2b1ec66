"""`cesis.generator` draws as NumPy does, at sites that a study can tilt."""

import copy
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from scipy import stats

import cesis_torch as cesis

SITES = [
    ("random", (), {}),
    ("uniform", (-3.0, 11.0), {}),
    ("triangular", (2.0, 3.0, 9.0), {}),
    ("beta", (0.7, 4.0), {}),
    ("standard_normal", (), {}),
    ("normal", (5.0,), {"scale": 0.2}),
    ("lognormal", (1.0, 0.4), {}),
    ("standard_t", (3.0,), {}),
    ("standard_cauchy", (), {}),
    ("laplace", (2.0, 3.0), {}),
    ("logistic", (2.0, 3.0), {}),
    ("gumbel", (2.0, 3.0), {}),
    ("standard_exponential", (), {"method": "inv"}),
    ("exponential", (7.0,), {}),
    ("standard_gamma", (2.5,), {}),
    ("gamma", (), {"shape": 2.5, "scale": 7.0}),
    ("chisquare", (3,), {}),
    ("weibull", (1.7,), {}),
    ("rayleigh", (3.0,), {}),
    ("pareto", (2.5,), {}),
    ("wald", (3.0, 5.0), {}),
    ("integers", (5,), {}),
    ("integers", (-2, 3), {"endpoint": True, "dtype": np.int8}),
    ("integers", (10, 50), {}),
    ("binomial", (1, 0.2), {}),
    ("binomial", (12, 0.2), {}),
    ("poisson", (3.5,), {}),
    ("geometric", (0.3,), {}),
    ("negative_binomial", (2.5, 0.3), {}),
    ("choice", (4,), {"p": [0.1, 0.0, 0.6, 0.3]}),
    ("choice", ([3.5, 7.0, 9.0],), {"p": [0.7, 0.2, 0.1]}),
    ("choice", ([3, 7, 9],), {}),
]
FORMS = [
    *SITES,
    *((method, args, kwargs | {"size": (2, 3)}) for method, args, kwargs in SITES),
    ("random", (0,), {}),
    ("random", ((),), {}),
    ("random", (3, np.float32), {}),
    ("standard_normal", (), {"dtype": np.float32}),
    ("normal", ([[1.0], [2.0]], [1, 2, 3]), {}),
    ("integers", (1, [3, 50]), {}),
    ("integers", (2,), {"dtype": bool}),
    ("choice", (["east", "west"],), {"p": [0.5, 0.5]}),
    ("choice", ([None, {}],), {"p": [0.5, 0.5]}),
    ("choice", (np.eye(3), 2), {"p": [0.2, 0.3, 0.5], "axis": 1}),
    ("multivariate_normal", ([0.0, 1.0], np.eye(2), 3), {}),
]


def traced(method, /, *args, **kwargs):
    trace = poutine.trace(
        lambda: getattr(cesis.generator("g"), method)(*args, **kwargs)
    ).get_trace()
    return trace.nodes["_RETURN"]["value"], trace.stochastic_nodes


@pytest.mark.parametrize(("method", "args", "kwargs"), SITES)
def test_a_site_has_numpys_law(method, args, kwargs):
    pyro.set_rng_seed(0)
    ours, _ = traced(method, *args, **kwargs, size=4000)
    theirs = getattr(np.random.default_rng(0), method)(*args, **kwargs, size=4000)
    assert stats.ks_2samp(ours, theirs, method="asymp").pvalue > 1e-4 / len(SITES)


@pytest.mark.parametrize(("method", "args", "kwargs"), FORMS)
def test_a_draw_is_one_site_with_numpys_shape_and_type(method, args, kwargs):
    ours, names = traced(method, *args, **kwargs)
    theirs = getattr(np.random.default_rng(0), method)(*args, **kwargs)
    assert names == ["g_0"]
    assert (np.shape(ours), np.asarray(ours).dtype) == (np.shape(theirs), np.asarray(theirs).dtype)
    assert type(ours) is type(theirs) or np.asarray(theirs).dtype == object


def test_out_is_filled_with_the_sites_value():
    out, given = np.zeros(3), torch.tensor([0.1, 0.2, 0.3], dtype=torch.float64)
    poutine.condition(lambda: cesis.generator("g").random(out=out), {"g_0": given})()
    assert out.tolist() == given.tolist()


def test_numpy_refuses_bad_arguments_and_allows_degenerate_ones():
    with pytest.raises(ValueError, match="scale < 0"):
        traced("normal", 0.0, -1.0)
    with pytest.raises(ValueError, match="do not sum to 1"):
        traced("choice", 2, p=[0.5, 0.6])
    assert traced("normal", 3.0, 0.0) == (3.0, [])
    assert traced("exponential", 0.0) == (0.0, [])
    assert traced("integers", 2**63)[1] == []


def test_libraries_take_it_for_numpys():
    def model():
        rng = pickle.loads(pickle.dumps(copy.deepcopy(cesis.generator("g"))))
        assert np.random.default_rng(rng) is rng
        stats.expon.rvs(random_state=rng)
        return [child.random() for child in rng.spawn(2)]

    names = poutine.trace(model).get_trace().stochastic_nodes
    assert names == ["g_0", "g_child_0_0", "g_child_1_0"]


def test_the_other_methods_are_seeded_noise_with_a_note():
    def model():
        rng, cards = cesis.generator("deck"), list(range(50))
        rng.shuffle(cards)
        return rng.normal() + cards[0]

    first, again = (
        cesis.estimate(model, 25.0, budget=40, method=cesis.Crude(), seed=1) for _ in "ab"
    )
    assert "left as noise: ['deck.shuffle']" in " ".join(first.warnings)
    assert first.probability == again.probability
    assert 0.1 < first.probability < 0.9


def test_refusals():
    with pytest.raises(TypeError, match="needs no seed"):
        cesis.generator(42)
    with pytest.raises(cesis.ModelError, match="vectorized=False"):
        cesis.estimate(lambda: cesis.generator("g").normal(), 3.0, vectorized=True, budget=100)
    with pytest.raises(cesis.ModelError, match="record_state takes numbers"):
        cesis.estimate(lambda: cesis.generator("g").record_state("busy"), 3.0, budget=100)


def test_one_that_is_made_outside_the_model_starts_anew_in_each_run():
    rng = cesis.generator("g")
    result = cesis.estimate(
        lambda: rng.normal() + rng.normal(), 0.0, budget=30, method=cesis.Crude()
    )
    assert result.input_names == ("g_0", "g_1")


def branches():
    """The site g_1 is a category, a normal or a vector, by the run."""
    rng = cesis.generator("g")
    branch = rng.choice(3, p=[0.8, 0.1, 0.1])
    if branch == 0:
        return rng.integers(2)
    return rng.normal() if branch == 1 else rng.normal(size=4).sum() / 2


@pytest.mark.slow
@pytest.mark.parametrize(("method", "level"), [(cesis.Adaptive(), 3.5), (cesis.Crude(), 1.01)])
def test_a_name_may_have_another_law_in_each_run(method, level):
    result = cesis.estimate(branches, level, method=method, budget=2000, seed=0)
    truth = 0.2 * stats.norm.sf(level)
    assert abs(result.probability - truth) < 4 * result.std_error < 0.7 * truth
    failures = result.failures(200)
    normal = failures["g_0"] == 1
    assert not (failures["g_1"].reshape(200, -1)[normal, 0] <= level).any()


@pytest.mark.slow
def test_a_slippery_lake_is_studied_unchanged():
    gymnasium = pytest.importorskip("gymnasium")
    env = gymnasium.make("FrozenLake-v1", desc=["FFFFH", "GGSGG", "GGGGG"], success_rate=0.9)

    def episode():
        env.np_random = rng = cesis.generator("ice")
        cell, _ = env.reset()
        while True:
            rng.record_state(cell)
            cell, reward, ended, _, _ = env.step(policy[cell])
            if ended:
                return not reward

    policy, chances = [1] * 5 + [0] * 10, np.zeros(15)
    for _ in range(50):
        moves = (env.unwrapped.P[cell][policy[cell]] for cell in range(15))
        chances = [sum(p * (not r if end else chances[to]) for p, to, r, end in m) for m in moves]
    result = cesis.estimate(episode, 0.5, budget=2000, seed=0)
    assert result.recipe == "committor"
    assert math.isclose(result.probability, chances[7], abs_tol=4 * result.std_error)
    assert result.std_error < 0.25 * chances[7]


def shop():
    rng = cesis.generator("shop")
    rng.record_state(0)
    return rng.exponential(size=rng.poisson(3.0)).sum()


@pytest.mark.slow
def test_workers_and_checkpoints_give_the_same_study(tmp_path):
    options = {"budget": 300, "seed": 0}
    alone = cesis.estimate(shop, 12.0, checkpoint=tmp_path / "a.db", **options)
    reopened = cesis.estimate(shop, 12.0, checkpoint=tmp_path / "a.db", same_model=True, **options)
    with ThreadPoolExecutor(2) as pool:
        pooled = cesis.estimate(shop, 12.0, executor=pool, **options)
    assert alone.probability == reopened.probability == pooled.probability > 0
