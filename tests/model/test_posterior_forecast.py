"""A study of a fitted forecaster must agree with the forecaster's own samples."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.forecast import Forecaster, ForecastingModel, HMCForecaster
from pyro.infer import reparam

from cesis_torch.model import ModelError, posterior_predictive
from tests.model.helpers import normals, probed, run
from tests.model.test_posterior_reparam import assert_same_law

pytestmark = pytest.mark.usefixtures("seeded")
PAST, FUTURE = 6, 3
DATA, COVARIATES = 3.0 * torch.arange(PAST)[:, None], torch.zeros(PAST + FUTURE, 0)


class Walk(ForecastingModel):
    def __init__(self, step=None, config=None):
        super().__init__()
        self.step, self.config = step or dist.Normal(torch.zeros(1), 1.0), config or {}

    def model(self, zero_data, covariates):
        noise = pyro.sample("noise", dist.LogNormal(-1.0, 0.3))
        inner = {"drift": reparam.SymmetricStableReparam()} if self.config else {}
        with poutine.reparam(config=self.config), poutine.reparam(config=inner), self.time_plate:
            drift = pyro.sample("drift", self.step.to_event(1))
        self.predict(dist.Normal(0.0, noise[..., None]), drift.cumsum(-2))


class Filtered(ForecastingModel):
    """Its residual remembers the data, and has auxiliary sites for each step."""

    def model(self, zero_data, covariates):
        bias = pyro.sample("bias", dist.Normal(torch.zeros(1), 1.0).to_event(1))
        step, one = dist.StudentT(3.0, torch.zeros(1), 1.0).to_event(1), torch.ones(1, 1)
        start = dist.Normal(torch.zeros(1), 1.0).to_event(1)
        hmm = dist.LinearHMM(start, one, step, one, step, duration=zero_data.size(-2))
        both = reparam.StudentTReparam()
        with poutine.reparam(config={"residual": reparam.LinearHMMReparam(None, both, both)}):
            self.predict(hmm, bias + zero_data)


class Panel(ForecastingModel):
    def model(self, zero_data, covariates):
        with pyro.plate("series", 2, dim=-2):
            with self.time_plate:
                drift = pyro.sample("drift", dist.Normal(0.0, 1.0))
            self.predict(dist.Normal(0.0, 0.5), drift.cumsum(-1)[..., None])


MODELS = {
    "walk": Walk,
    "unsliced": lambda: Walk(dist.AsymmetricLaplace(torch.zeros(1), 1.0, 0.5)),
    "stable": lambda: Walk(
        dist.Stable(1.7, 0.0, torch.ones(1)), {"drift": reparam.LocScaleReparam(0.0)}
    ),
    "filtered": Filtered,
    "panel": Panel,
}


def fitted(model, data=DATA, **options):
    return Forecaster(model, data, COVARIATES[:PAST], num_steps=15, learning_rate=0.5, **options)


def assert_agrees(forecaster, forecast, data=DATA, *, n, **options):
    def last(paths):
        return paths[..., -1, :] if data.dim() == 2 else paths[..., -1:, -1:, 0]

    simulator = probed(lambda: last(forecast(data, COVARIATES)), **options)
    outcome = run(simulator, normals(n, simulator.dimension))
    assert not outcome.errors
    assert_same_law(outcome.outputs, last(forecaster(data, COVARIATES, 3000)))
    return simulator


@pytest.mark.parametrize(("name", "vectorized"), [*((n, True) for n in MODELS), ("panel", False)])
def test_a_forecast_agrees_with_the_forecaster(name, vectorized):
    data = torch.stack([DATA, -DATA]) if name == "panel" else DATA
    forecaster = fitted(MODELS[name](), data)
    forecast = posterior_predictive(forecaster)
    assert forecast(data, COVARIATES).shape == forecaster(data, COVARIATES, 1).shape[1:]
    # As inputs, a hidden Markov model's steps would come with weights.
    options = {"vectorized": vectorized, "inputs": ["bias"] if name == "filtered" else None}
    assert_agrees(forecaster, forecast, data, n=3000 if vectorized else 100, **options)


def test_the_future_is_an_input_of_its_own():
    forecaster = fitted(Walk())
    forecast = posterior_predictive(forecaster.model, guide=forecaster.guide)
    sites = assert_agrees(forecaster, forecast, n=3000, vectorized=True).layout.by_name
    assert (sites["drift"].shape, sites["drift_future"].shape) == ((PAST, 1), (FUTURE, 1))


def test_the_residual_keeps_the_auxiliary_sites_of_its_past():
    sites = poutine.trace(posterior_predictive(fitted(Filtered()))).get_trace(DATA, COVARIATES)
    assert sites.nodes["residual_obs_gamma_future"]["value"].numel() == FUTURE
    assert "residual_obs_gamma_anew" not in sites


def test_a_model_may_call_the_forecaster():
    forecaster = fitted(Walk())
    assert_agrees(forecaster, lambda *args: forecaster(*args, num_samples=1)[0], n=100)


def test_a_forecast_agrees_with_an_hmc_forecaster():
    forecaster = HMCForecaster(
        Walk(), DATA, COVARIATES[:PAST], num_warmup=10, num_samples=10, max_tree_depth=2
    )
    assert_agrees(forecaster, posterior_predictive(forecaster), n=3000, vectorized=True)
    assert_agrees(forecaster, lambda *args: forecaster(*args, num_samples=1)[0], n=100)


def test_a_fit_in_the_frequency_domain_is_refused():
    with pytest.raises(ModelError, match="time_reparam"):
        posterior_predictive(fitted(Walk(), time_reparam="haar"))(DATA, COVARIATES)


def test_a_function_around_the_forecasting_model_is_refused():
    forecaster = fitted(Walk())
    wrapped = posterior_predictive(lambda *a: forecaster.model(*a).max(), guide=forecaster.guide)
    with pytest.raises(ModelError, match="pass the forecaster itself"):
        wrapped(DATA, COVARIATES)


def test_a_site_whose_steps_are_dependent_is_refused():
    class Smooth(ForecastingModel):
        def model(self, zero_data, covariates):
            steps = len(zero_data)
            law = dist.MultivariateNormal(torch.zeros(steps), torch.eye(steps) + 1)
            self.predict(dist.Normal(0.0, 1.0), pyro.sample("path", law)[..., None])

    with pytest.raises(ModelError, match="depends on its past"):
        posterior_predictive(fitted(Smooth()))(DATA, COVARIATES)
