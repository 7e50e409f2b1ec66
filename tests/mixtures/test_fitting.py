import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from sklearn import mixture as sklearn_mixture

from cesis_torch.benchmarks import em_speed
from cesis_torch.mixtures import (
    Fit,
    GaussianMixture,
    Shrinkage,
    WeightedPoints,
    cic,
    fit_mixture,
    largest_order,
    run_em,
    select_order,
)
from cesis_torch.mixtures import points as points_module

TRUTH = GaussianMixture(
    probs=torch.tensor([0.6, 0.3, 0.1]),
    loc=torch.tensor([[500.0, -0.02], [900.0, 0.0], [1400.0, -0.05]], dtype=torch.float64),
    scale_tril=torch.tensor(
        [[[80, 0], [2e-3, 4e-3]], [[50, 0], [0, 9e-3]], [[99, 0], [-5e-3, 3e-3]]]
    ),
)
families = pytest.mark.parametrize("family", ["gaussian", "student_t"])


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def normals(*shape, seed=0):
    return torch.randn(shape, generator=seeded(seed), dtype=torch.float64)


def prepared(x):
    return WeightedPoints(x, x.new_zeros(len(x)))


def test_whole_number_weights_match_scikit_learn_on_the_repeated_data():
    x = TRUTH.draw(600, seeded())
    counts = torch.randint(0, 5, (600,), generator=seeded())
    ours = fit_mixture(x, counts, components=3, tolerance=1e-13)
    theirs = sklearn_mixture.GaussianMixture(3, tol=1e-13, reg_covar=0, random_state=0)
    theirs.fit(x.repeat_interleave(counts, 0).numpy())
    mine, other = ours.loc[:, 0].argsort(), theirs.means_[:, 0].argsort()
    np.testing.assert_allclose(ours.probs[mine], theirs.weights_[other], rtol=1e-4)
    np.testing.assert_allclose(ours.loc[mine], theirs.means_[other], rtol=1e-4)
    np.testing.assert_allclose(ours.covariance_matrix[mine], theirs.covariances_[other], rtol=1e-4)


def test_student_t_fit_is_the_weighted_maximum_of_the_likelihood():
    x = 40 + 7 * normals(400) / normals(400, seed=1).abs().sqrt()
    weights = normals(400, seed=2).exp()
    fitted = fit_mixture(x, weights, components=1, family="student_t", df=3, tolerance=1e-14)
    best = optimize.fmin(
        lambda p: -weights.numpy() @ stats.t.logpdf(x.numpy(), 3, *p),
        [40, 7],
        xtol=1e-7,
        disp=False,
    )
    assert [float(fitted.loc), float(fitted.scale_tril)] == pytest.approx(best, rel=1e-5)


@given(st.integers(1, 3), st.integers(1, 4), st.sampled_from([None, 4.0]), st.integers(0, 99))
def test_steps_never_raise_the_cross_entropy_and_report_it_truly(d, k, df, seed):
    x, log_weights = 30 * normals(150, d, seed=seed).exp(), normals(150, seed=seed + 1)
    points = WeightedPoints(x, log_weights)
    fits = [run_em(points, k, seeded(seed), max_steps=n, tolerance=0, df=df) for n in (1, 2, 4)]
    assert (np.diff([fit.cross_entropy for fit in fits]) < 1e-4).all()
    direct = -log_weights.softmax(0) @ fits[-1].mixture().log_prob(x)
    assert fits[-1].cross_entropy == pytest.approx(float(direct), abs=1e-4)


@pytest.mark.parametrize("scale", [1e-300, 1.0, 1e300])
def test_weights_300_orders_apart_leave_only_the_heavy_points(scale):
    x = torch.cat([5 + 2 * normals(200, 2), 1e9 * normals(200, 2, seed=1)])
    weights = torch.cat([torch.ones(200), torch.zeros(200)]).double().clamp_min(1e-300) * scale
    fitted = fit_mixture(x, weights, components=1)
    torch.testing.assert_close(fitted.mean, x[:200].mean(0))
    torch.testing.assert_close(fitted.covariance_matrix[0], x[:200].T.cov(correction=0))


def test_points_of_zero_weight_may_hold_anything():
    x = torch.tensor([1.0, math.nan, 3.0, math.inf])
    assert fit_mixture(x, torch.tensor([1, 0, 1, 0])).mean == pytest.approx(2.0)


@families
@pytest.mark.parametrize("components", [None, 1, 4])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("x", "log_weights"),
    [
        (torch.full((1, 3), 7.0), None),
        (torch.full((30, 2), 1e5), None),
        (normals(3, 2).repeat(20, 1), None),
        (normals(4, 12), None),
        (normals(50, 1).expand(50, 3), None),
        (normals(80, 2), torch.linspace(0, -690, 80)),
    ],
    ids=["one", "identical", "duplicates", "wide", "collinear", "300-orders"],
)
def test_degenerate_data_give_a_proper_density(x, log_weights, dtype, components, family):
    x = x.to(dtype)
    fitted = fit_mixture(
        x, log_weights=log_weights, components=components, family=family, max_steps=30
    )
    assert fitted.loc.dtype == dtype
    assert fitted.log_prob(torch.cat([x, fitted.draw(20, seeded())])).isfinite().all()
    assert (torch.linalg.eigvalsh(fitted.covariance_matrix) > 0).all()
    assert fitted.log_prob(x[0]) > fitted.log_prob(x[0] + 1000)


def test_float32_far_from_zero_keeps_its_spread():
    x = (1e5 + normals(2000, 2) * torch.tensor([0.5, 2.0])).float()
    fitted = fit_mixture(x, components=1)
    torch.testing.assert_close(fitted.variance, x.double().var(0, correction=0).float())


def test_cic_finds_the_order_of_the_weighted_points():
    x = TRUTH.draw(3000, seeded())
    assert fit_mixture(x).components == 3
    assert fit_mixture(normals(3000, 2)).components == 1


def test_tight_clusters_far_apart_are_not_taken_for_a_collapse():
    x = torch.cat([normals(300), 1e4 + normals(300, seed=1)])
    assert fit_mixture(x).log_prob(x[:, None]).mean() > -2.2  # The truth has -2.11.


@pytest.mark.parametrize("shape", ["spike", "line"])
def test_collapsed_and_flat_components_are_ill_conditioned(shape):
    d = 1 if shape == "spike" else 2
    odd = (
        torch.zeros(100, 1)
        if shape == "spike"
        else normals(100, 1) + 1e-4 * normals(100, 2, seed=3)
    )
    x = torch.cat([normals(100, d), 50 + odd])
    assert run_em(prepared(x), 2, seeded(), restarts=10).ill_share > 0.5
    assert fit_mixture(x).components == 1


def search(scores, ill_from=math.inf):
    """The order chosen, and the last one tried, when order k has the CIC ``scores[k - 1]``."""
    tried = []

    def fit_order(k):
        tried.append(k)
        fit = Fit(torch.zeros(k), torch.zeros(k, 2), None, None, 0.0, 0.6 if k >= ill_from else 0.5)
        assert cic(fit, 100) == pytest.approx((6 * k - 1) / 100)
        return replace(fit, cross_entropy=scores[k - 1] - cic(fit, 100))

    return len(select_order(fit_order, range(1, len(scores) + 1), 100).logits), tried[-1]


def test_the_search_stops_when_the_moving_average_rises_or_restarts_are_ill():
    assert search([9, 5, 6, 4, 4.5, 4.7, 4.8, 4.9, 0]) == (4, 8)
    assert search([9, 8, 7, 6], ill_from=3) == (2, 3)
    assert search([9, 8], ill_from=1) == (1, 1)
    assert [largest_order(n, 2) for n in (1, 16, 17)] == [1, 2, 3]


def test_shrinkage_follows_its_formula():
    x, target = TRUTH.draw(50, seeded()), torch.tensor([[4e4, 1.0], [1.0, 1e-3]]).double()
    fit = run_em(prepared(x), 1, seeded(), shrinkage=Shrinkage(target, 5.0, sample_size=20.0))
    torch.testing.assert_close(fit.covariance[0], 0.8 * x.T.cov(correction=0) + 0.2 * target)


@pytest.mark.parametrize("k", [2, 3, 5])
def test_a_warm_start_keeps_the_heaviest_components(k):
    fit = run_em(prepared(TRUTH.draw(500, seeded())), k, seeded(), start=TRUTH, max_steps=0)
    assert len(fit.logits) == k
    torch.testing.assert_close(fit.loc[:3], TRUTH.loc[:k])
    torch.testing.assert_close(fit.covariance[:3], TRUTH.covariance_matrix[:k])


@families
def test_rebuilding_features_in_small_blocks_changes_nothing(monkeypatch, family):
    x = TRUTH.draw(700, seeded())
    stored = fit_mixture(x, components=3, restarts=1, family=family)
    monkeypatch.setattr(points_module, "STORED_NUMBERS", 4000)
    rebuilt = fit_mixture(x, components=3, restarts=1, family=family)
    torch.testing.assert_close(rebuilt.tensors(), stored.tensors())


@families
@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_follows_the_device_and_leaves_global_state_alone(family, device):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    x, state = TRUTH.draw(200, seeded()).to(device), torch.get_rng_state()
    expected = fit_mixture(x, family=family)
    assert torch.equal(torch.get_rng_state(), state)
    with torch.device("meta"):
        fitted = fit_mixture(x, [1.0] * 200, family=family)
        results = fitted.expand((2,)).sample((3,)), fitted.log_prob(x), fitted.variance
    assert {result.device.type for result in results} == {device}
    torch.testing.assert_close(fitted.tensors(), expected.tensors())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": torch.zeros(0, 2)}, "shape"),
        ({"x": torch.zeros(2, 1025)}, "at most 1024"),
        ({"x": torch.tensor([math.nan, 1.0])}, "NaN"),
        ({"weights": [1, -1]}, "not negative"),
        ({"weights": [1, math.inf]}, "finite"),
        ({"weights": [0, 0]}, "All weights are zero"),
        ({"weights": [1]}, "one weight a point"),
        ({"weights": [1, 1], "log_weights": [0, 0]}, "either"),
        ({"components": 0}, "components"),
        ({"restarts": 1.5}, "restarts"),
        ({"tolerance": math.nan}, "tolerance"),
        ({"family": "normal"}, "family"),
        ({"df": 0}, "df"),
        ({"sample_size": 0}, "sample_size"),
    ],
)
def test_refuses_bad_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        fit_mixture(**{"x": normals(2, 2), **changes})


def test_the_speed_benchmark_compares_equally_good_fits(capsys):
    ours, theirs = em_speed.compare(300, 2, 2, repeats=1)
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=0.01)
    assert em_speed.main(["--repeats", "1", "--size", "100", "1", "2"]) == 0
    assert "Geometric mean" in capsys.readouterr().out
