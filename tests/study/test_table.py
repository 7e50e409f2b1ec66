"""The recorded sites and the log prior density of each run."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import cesis_torch as cesis
from cesis_torch import plots
from cesis_torch.model.probing import probe
from tests.model.helpers import both, standard


def tower():
    wind = pyro.sample("wind", dist.Gumbel(10.0, 2.0))
    gusts = pyro.sample("gusts", dist.Normal(wind[..., None] * torch.ones(2), 0.5).to_event(1))
    pyro.deterministic("pressure", 0.6 * gusts**2)
    pyro.deterministic("height", torch.tensor(80))
    pyro.deterministic("weight", wind > 12)
    return pyro.deterministic("load", gusts.sum(-1))


def prior(wind, gusts):
    return stats.gumbel_r(10, 2).logpdf(wind) + stats.norm(wind[:, None], 0.5).logpdf(gusts).sum(1)


@pytest.mark.slow
@both
def test_recorded_sites_appear_under_their_own_names(vectorized, tmp_path):
    path = tmp_path / "s.db"
    cesis.estimate(tower, 40.0, budget=400, vectorized=vectorized, seed=0, checkpoint=path)
    result = cesis.Result.load(path)
    table, draws = result.table(), result.failures(50)
    assert table["pressure[1]"] == pytest.approx(0.6 * table["gusts[1]"] ** 2, rel=1e-6)
    assert (table["height"] == 80).all()
    assert (table["recorded:weight"] == (table["wind"] > 12)).all()
    assert torch.equal(draws["pressure"], 0.6 * draws["gusts"] ** 2)
    assert (draws["height"].dtype, draws["weight"].dtype) == (torch.int64, torch.bool)
    drivers = {driver.name: driver for driver in result.drivers()}
    pressure, gust = drivers["pressure[0]"], drivers["gusts[0]"]
    assert (pressure.rests_on, gust.rests_on) == ("runs", "surrogate")
    assert abs(pressure.influence - gust.influence) < 4 * (pressure.std_error + gust.std_error)
    assert drivers["pressure[0]"].recorded > drivers["gusts[0]"].recorded
    assert "load" not in drivers
    assert cesis.repeat_run(tower, {k: v[0] for k, v in draws.items()}, 1) == draws["load"][0]
    for ax in (
        plots.failures(result, "pressure[0]", "wind"),
        plots.proposals(result, "pressure[0]"),
    ):
        assert ax.get_xlabel() == "pressure[0]"
        plots._pyplot().close(ax.figure)


@both
@pytest.mark.parametrize("method", [cesis.Crude(), cesis.Classic()])
def test_the_log_prior_is_the_inputs_joint_density(vectorized, method):
    result = cesis.estimate(tower, 30.0, budget=150, vectorized=vectorized, method=method, seed=0)
    for r in result.record.rounds:
        values = r.values.numpy()
        assert r.runs.log_prior.numpy() == pytest.approx(
            prior(values[:, 0], values[:, 1:]), abs=1e-3
        )


def test_ask_and_tell_has_it_too_with_a_rare_discrete_input():
    def inputs():
        pyro.sample("leak", dist.Bernoulli(1e-9))

    study = cesis.Study(
        inputs, 0.5, inputs=["leak"], budget=1000, method=cesis.Adaptive(spread=5), seed=0
    )
    batch = study.ask()
    study.tell(batch, batch["leak"])
    runs = study.result().record.rounds[0].runs
    expected = torch.where(runs.values[:, 0] == 1, math.log(1e-9), -1e-9).double()
    torch.testing.assert_close(runs.log_prior, expected, rtol=1e-5, atol=1e-6)


def test_a_site_that_a_run_skips_is_nan_and_one_too_large_is_left_out(monkeypatch):
    first = []

    def model():
        x = standard()
        pyro.deterministic("field", torch.zeros(1001))
        if x > 0 or not first:
            first.append(1)
            pyro.deterministic("steps", torch.tensor(3))
        pyro.deterministic("many", torch.zeros(20))
        return x

    result = cesis.estimate(model, -1.0, tail="lower", budget=200, method=cesis.Crude(), seed=0)
    table = result.table()
    assert "field[0]" not in table
    assert (np.isnan(table["steps"]) == (table["x"] <= 0)).all()
    assert result.failures(5)["steps"].isnan().all()
    assert next(d for d in result.drivers() if d.name == "steps").median == 3
    assert next(d for d in result.drivers() if d.name == "steps").influence > 0.4
    monkeypatch.setattr(probe, "MAX_RECORDED_IN_ALL", 1000)
    assert "many[19]" in table
    assert "many[0]" not in cesis.estimate(model, 1.0, budget=60, method=cesis.Crude()).table()


def test_a_recorded_site_is_not_cut_to_the_dtype_of_its_first_run():
    def model():
        x = standard()
        pyro.deterministic("excess", torch.as_tensor(max(0, x - 2.5)))
        return x

    draws = cesis.estimate(model, 3.0, budget=300, seed=0).failures(20)
    torch.testing.assert_close(draws["excess"].float(), draws["x"].float() - 2.5)


def test_a_small_one_hot_site_keeps_a_column_for_each_entry():
    def model():
        return pyro.sample("x", dist.OneHotCategorical(torch.tensor([0.2, 0.5, 0.3])))[..., 2]

    table = cesis.estimate(model, 0.5, inputs=["x"], budget=50, method=cesis.Crude()).table()
    assert (table["x[2]"] == table["output"]).all()
    assert (table["x[0]"] + table["x[1]"] + table["x[2]"] == 1).all()
