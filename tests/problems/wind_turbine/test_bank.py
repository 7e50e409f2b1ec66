import math

import numpy as np
import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from cesis_torch.problems import wind_turbine
from cesis_torch.problems.wind_turbine import TruncatedRayleigh, bank, bank_problem, stored_bank

FALSE_ALARM = 1e-4
RAYLEIGH = stats.rayleigh(scale=10 * math.sqrt(2 / math.pi))
MASS = RAYLEIGH.cdf(25) - RAYLEIGH.cdf(3)


@given(st.floats(3, 25))
def test_the_wind_is_scipys_rayleigh_cut_at_3_and_25(speed):
    wind, value = bank.wind_distribution(), torch.tensor(speed, dtype=torch.float64)
    assert wind.log_prob(value).exp().item() == pytest.approx(RAYLEIGH.pdf(speed) / MASS, rel=1e-12)
    share = (RAYLEIGH.cdf(speed) - RAYLEIGH.cdf(3)) / MASS
    assert wind.cdf(value).item() == pytest.approx(share, abs=1e-12)
    assert wind.icdf(wind.cdf(value)).item() == pytest.approx(speed, rel=1e-12)


def test_wind_samples_follow_the_distribution_and_nothing_lies_outside():
    torch.manual_seed(0)
    wind = TruncatedRayleigh(validate_args=False)
    shares = wind.cdf(wind.expand([2]).sample((2000,)))
    assert stats.kstest(shares.ravel(), "uniform").pvalue > FALSE_ALARM
    assert wind.log_prob(torch.tensor([-1.0, 2.0, 26.0])).tolist() == [-math.inf] * 3
    with pytest.raises(ValueError, match="below high"):
        TruncatedRayleigh(low=30.0)


def test_the_answer_is_the_integral_of_a_known_s():
    ramp = bank.Bank(torch.tensor([[0.0, 0.0], [0.0, 2.0]], dtype=torch.float64))

    def expectation(function):
        return integrate.quad(lambda x: function((x - 3) / 44) * RAYLEIGH.pdf(x) / MASS, 3, 25)[0]

    answer = ramp.answer(1.0)
    assert answer.probability == pytest.approx(expectation(lambda s: s), rel=1e-10)
    assert answer.noise == pytest.approx(expectation(lambda s: math.sqrt(s - s * s)), rel=1e-4)


@pytest.mark.parametrize("load", ["flapwise", "in_plane"])
def test_the_bank_model_fails_as_often_as_its_exact_answer_says(load):
    problem, runs = bank_problem(load), 500_000
    torch.manual_seed(0)
    with pyro.plate("runs", runs):
        failures = int((problem.model() > problem.threshold).sum())
    assert stats.binomtest(failures, runs, problem.probability).pvalue > FALSE_ALARM


def test_a_level_is_the_lowest_that_is_rare_enough():
    stored = stored_bank("in_plane")
    level = stored.level(0.05)
    assert stored.answer(level).probability <= 0.05 < stored.answer(level - 1).probability


def test_an_unknown_load_lists_the_known_ones():
    for function in (wind_turbine.model, wind_turbine.bank_model):
        with pytest.raises(ValueError, match="in_plane"):
            function("torsion")


def test_a_bank_is_written_by_speed_and_leaves_the_generator_alone(tmp_path, monkeypatch):
    def loads(speed):
        return dict.fromkeys(bank.LOADS, 100 * speed + 0.4 * torch.rand_like(speed))

    monkeypatch.setattr(bank, "blade_loads", loads)
    state = torch.get_rng_state()
    bank.write_bank(tmp_path / "bank.npz", speeds=3, runs=2)
    assert torch.equal(torch.get_rng_state(), state)
    with np.load(tmp_path / "bank.npz") as arrays:
        assert arrays["edgewise"].tolist() == [[300, 300], [1400, 1400], [2500, 2500]]
