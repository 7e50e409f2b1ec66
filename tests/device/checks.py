"""Studies on the stand-in device. `test_device.py` runs this file in a process of its own."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import cesis_torch as cesis
from cesis_torch import baselines, text
from cesis_torch.mixtures import CategoricalMixture
from tests.device import stand_in
from tests.text import tiny

N = stats.norm


@pytest.fixture(autouse=True, scope="module")
def device():
    with stand_in.installed() as device:
        yield device


def t(values):
    return torch.tensor(values, device=stand_in.NAME)


def standard(name="x"):
    return pyro.sample(name, dist.Normal(t(0.0), 1.0))


def normals(d, mean=0.0):
    return pyro.sample("x", dist.Normal(t(mean), 1.0).expand([d]).to_event(1))


def linear(d=2, noise=0.0, mean=0.0):
    """A standard normal output."""
    x = normals(d, mean).sum(-1) / d**0.5
    return (1 - noise**2) ** 0.5 * x + noise * torch.randn_like(x)


def study(model, threshold, truth, budget, **options):
    """A result whose interval holds the truth, as all but one in 10,000 should."""
    options = {"vectorized": True, "seed": 0} | options
    result = cesis.estimate(model, threshold, budget=budget, **options)
    low, high = result.interval(0.9999)
    assert 0 < low < truth < high
    return result


def on_device(result):
    return all(r.plan.points.device.type == stand_in.NAME for r in result.record.rounds)


def test_the_stand_in_refuses():
    with pytest.raises(RuntimeError, match="same device"):
        t([1.0]) + torch.ones(1)
    with pytest.raises(TypeError, match="numpy"):
        t([1.0]).numpy()
    with pytest.raises(RuntimeError, match="generator"):
        t([1.0]).normal_(generator=torch.Generator())
    with pytest.raises(NotImplementedError):
        t([[1]]) @ t([[1]])


CPU_LAWS = {
    "pyro": lambda: dist.Normal(0.0, 1.0),
    "scipy": lambda: cesis.from_scipy(N()),
    "truncated": lambda: cesis.Truncated(N(), -20.0, 20.0),
}


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("names", ["xy", "yx"])
@pytest.mark.parametrize("law", CPU_LAWS)
def test_inputs_on_two_devices(law, names, vectorized):
    laws = {"x": dist.Normal(t(0.0), 1.0), "y": CPU_LAWS[law]()}

    def model():
        drawn = {name: pyro.sample(name, laws[name]) for name in names}
        assert drawn["y"].is_cpu
        assert not drawn["x"].is_cpu
        return drawn["x"] + drawn["y"].to(stand_in.NAME)

    result = study(model, 0.0, 0.5, 40, vectorized=vectorized, method=cesis.Crude())
    table = result.table()
    assert table["output"] == pytest.approx(table["x"] + table["y"], abs=1e-6)


def mixed(mean=0.0):
    return linear(1, mean=mean) + pyro.sample("y", dist.Normal(0.0, 1.0)).to(stand_in.NAME)


def test_a_cpu_scalar_as_a_parameter_beside_one_on_the_device():
    def model():
        return pyro.sample("x", dist.Normal(pyro.sample("y", dist.Normal(0.0, 1.0)), t(1.0)))

    result = study(model, 0.0, 0.5, 30, vectorized=False, method=cesis.Crude())
    assert result.input_names == ("y", "x")


@pytest.mark.parametrize("names", ["xy", "yx"])
def test_correlated_inputs_on_two_devices(names):
    laws = {"x": dist.Normal(t(0.0), 1.0), "y": N()}
    model = cesis.from_function(lambda x, y: x + y, {name: laws[name] for name in names}, 0.5)
    result = study(model, 1.0, N.sf(3**-0.5), 200, method=cesis.Crude())
    assert len(result.sensitivity()) == 5


def test_a_copula_of_marginals_on_two_devices():
    law = cesis.GaussianCopula([dist.Normal(t(0.0), 1.0), N()], 0.5)
    result = study(
        lambda: pyro.sample("x", law).sum(-1), 1.0, N.sf(3**-0.5), 200, method=cesis.Crude()
    )
    assert len(result.sensitivity()) == 5


FAMILIES = {
    "gamma": lambda: (dist.Gamma(t(2.0), 1.0), stats.gamma(2)),
    "beta": lambda: (dist.Beta(t(2.0), 3.0), stats.beta(2, 3)),
    "student": lambda: (dist.StudentT(t(4.0), t(0.0), 1.0), stats.t(4)),
    "poisson": lambda: (dist.Poisson(t(3.0)), stats.poisson(3)),
    "von mises": lambda: (dist.VonMises(t(0.0), 1.0), stats.vonmises(1)),
    "truncated": lambda: (cesis.Truncated(dist.Exponential(t(1.0)), 1.0), stats.expon(1)),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family(name):
    law, exact = FAMILIES[name]()
    level = exact.isf(0.3)
    options = {"inputs": ["x"], "method": cesis.Crude()}
    study(lambda: pyro.sample("x", law), level, exact.sf(level), 300, **options)


def test_a_vectorized_loop_that_ends_on_noise():
    def model():
        x = standard()
        alive = torch.ones_like(x, dtype=torch.bool)
        for step in range(200):  # A row lasts this long once in 1e30.
            alive = alive & (pyro.sample(f"stay_{step}", dist.Bernoulli(t(0.7))) > 0)
            if not alive.any():
                break
        endless.append(bool(alive.any()))
        return x

    endless = []
    study(model, 0.0, 0.5, 60, method=cesis.Crude())
    assert not any(endless)


def test_noise_on_the_device_follows_the_seed_and_may_not_be_shared():
    before = torch.cuda.get_rng_state()
    options = {"kwargs": {"noise": 0.6}, "method": cesis.Crude()}
    first, again = (study(linear, 0.0, 0.5, 60, **options).table()["output"] for _ in range(2))
    assert (first == again).all()
    assert torch.equal(torch.cuda.get_rng_state(), before)
    with pytest.raises(cesis.ModelError, match="share their noise"):
        study(lambda: standard() + torch.randn((), device=stand_in.NAME), 0.0, 0.5, 60)


def test_a_vectorized_call_that_raises():
    def model():
        if ((x := standard()) > 1.5).any():
            raise ArithmeticError
        return x

    study(model, 1.0, N.sf(1), 60, method=cesis.Crude(), on_error="failure")


def walk(steps=4):
    position = t(0.0)
    for step in range(steps):
        pyro.deterministic(f"state_{step}", position, event_dim=0)
        position = position + standard(f"push_{step}")
    return position / steps**0.5


def tokens():
    law = dist.OneHotCategorical(t([0.8, 0.15, 0.05])).expand([3]).to_event(1)
    return (pyro.sample("text", law) * t([0.0, 0.1, 1.0])).sum((-1, -2))


def switches():
    on = pyro.sample("on", dist.Bernoulli(t(0.05)).expand([3]).to_event(1))
    return on.sum(-1) + 0 * pyro.sample("y", dist.Normal(0.0, 1.0)).to(on.device)


TWO_OF_THREE, TAIL = stats.binom(3, 0.05).sf(1), N.sf(2.5)
GRADIENTS = {"method": cesis.Adaptive(gradients=True)}
ADAPTIVE = {
    "few runs": (linear, 2.5, TAIL, 60, {}),
    "few noisy runs": (linear, 2.5, TAIL, 150, {"kwargs": {"noise": 0.5}}),
    "regression": (linear, 2.5, TAIL, 1200, {"kwargs": {"noise": 0.5}}),
    "pass or fail": (lambda: linear() > 2.5, 0.5, TAIL, 400, {}),
    "histograms": (lambda: normals(6).amin(-1) > 0, 0.5, 2.0**-6, 300, {}),
    "many inputs": (linear, 2.5, TAIL, 600, {"kwargs": {"d": 30}}),
    "gradients": (linear, 2.5, TAIL, 300, {"kwargs": {"d": 30}} | GRADIENTS),
    "outputs, few runs": (lambda: normals(2), [2.5, 2.5], 1 - (1 - TAIL) ** 2, 70, {}),
    "outputs": (lambda: normals(2), [2.5, 2.5], 1 - (1 - TAIL) ** 2, 1200, {}),
    "tilted steps": (walk, 2.5, TAIL, 400, {"state": "state_*"}),
    "tilted switches": (switches, 1.5, TWO_OF_THREE, 400, {"inputs": ["on", "y"]}),
    "tilted tokens": (tokens, 1.5, TWO_OF_THREE, 400, {"inputs": ["text"]} | GRADIENTS),
}


@pytest.mark.parametrize("name", ADAPTIVE)
def test_adaptive(name):
    *case, options = ADAPTIVE[name]
    result = study(*case, **options)
    assert on_device(result)
    assert result.guide().keys() <= result.failures(2).keys()
    assert "P(" in repr(result)


def chance(x):
    return torch.special.ndtr((0.8 * x[:, 0] - 1.5) / 0.6)


def fitted(metamodel):
    return baselines.MetamodelSIS(metamodel, dist.Uniform(-4.0, 4.0))


METHODS = {
    "splitting": cesis.Splitting,
    "classic": lambda: cesis.Classic(rounds=2, restarts=2),
    "classic t": lambda: cesis.Classic(
        dist.Uniform(t(-4.0), 4.0), rounds=1, restarts=2, family="student_t"
    ),
    "optimal": lambda: baselines.OptimalSIS(chance),
    "normal spline": lambda: fitted(baselines.NormalSpline()),
    "gev spline": lambda: fitted(baselines.GEVSpline()),
    "logistic": lambda: fitted(baselines.QuadraticLogistic()),
}


@pytest.mark.parametrize("name", METHODS)
def test_another_method(name):
    options = {"kwargs": {"d": 1, "noise": 0.6}, "method": METHODS[name]()}
    assert on_device(study(linear, 1.5, N.sf(1.5), 600, **options))


def test_embedded_tokens():
    method = text.Tokens(torch.eye(3).to(stand_in.NAME))
    assert on_device(study(tokens, 1.5, TWO_OF_THREE, 400, inputs=["text"], method=method))


def test_itgis():
    method = baselines.ITGIS(1.0, batch=100)
    assert on_device(study(tokens, 1.5, TWO_OF_THREE, 400, inputs=["text"], method=method))


def test_classic_with_inputs_on_two_devices():
    result = study(mixed, 2.0, N.sf(2**0.5), 400, method=cesis.Classic(rounds=1, restarts=2))
    assert [value.is_cpu for value in result.guide().values()] == [False, True]


def test_a_cpu_model_with_the_fitting_on_the_device(device):
    def model():
        return pyro.sample("x", dist.Normal(0.0, 1.0))

    assert on_device(study(model, 2.5, TAIL, 50, device=device))


def test_the_answers(tmp_path):
    level, scale = 1.5, 2**0.5
    result = study(mixed, level * scale, N.sf(level), 2000, method=cesis.Crude())
    shifted = result.reweight(mixed, kwargs={"mean": 0.1})
    shortfall, quantile = result.expected_shortfall(), result.quantile(0.1)
    by_law, by_argument = result.sensitivity()[0], result.sensitivity({"mean": 0.0})[0]
    for found, error, truth in [
        (shifted.probability, shifted.std_error, N.sf(level - 0.1 / scale)),
        (shortfall.value, shortfall.std_error, scale * N.pdf(level) / N.sf(level)),
        (quantile.value, quantile.std_error, scale * N.isf(0.1)),
        (by_law.derivative, by_law.std_error, N.pdf(level) / scale),
        (by_argument.derivative, by_argument.std_error, N.pdf(level) / scale),
    ]:
        assert abs(found - truth) < 4.5 * error < truth
    assert result.design_point().distance == pytest.approx(level, abs=0.2)
    assert {driver.name for driver in result.drivers()} == {"x[0]", "y"}
    assert sum(spot.share for spot in result.hot_spots()) == pytest.approx(1)
    assert result.modes()[0].probability == pytest.approx(result.probability)
    assert np.all(np.diff(result.exceedance().probability) <= 0)
    assert "cannot be drawn" not in result.report(tmp_path / "report.html").read_text()
    result.save(tmp_path / "saved")
    loaded = cesis.Result.load(tmp_path / "saved", mixed)
    assert loaded.probability == pytest.approx(result.probability)
    assert loaded.sensitivity()[0].derivative == pytest.approx(by_law.derivative)


def test_a_checkpoint_known_runs_and_a_level(tmp_path):
    first = study(linear, 1.5, N.sf(1.5), 45, checkpoint=tmp_path / "study")
    longer = cesis.Study.open(tmp_path / "study", linear, budget=60).run()
    assert on_device(longer)
    assert longer.runs == 60
    study(linear, 1.5, N.sf(1.5), 40, known_runs=first)
    aimed = cesis.estimate(linear, probability=0.05, budget=200, vectorized=True, seed=0)
    assert abs(aimed.threshold - N.isf(0.05)) < 4.5 * aimed.quantile(0.05).std_error


def test_ask_and_tell(tmp_path):
    asked = cesis.Study(mixed, 0.0, budget=30, method=cesis.Crude(), seed=0)
    batch = asked.ask()
    batch.to_csv(tmp_path / "sheet.csv")
    asked.tell(batch, outputs := batch["y"].to(stand_in.NAME))
    assert asked.result().probability == pytest.approx(float((outputs > 0).double().mean()))


def test_given_data_and_an_expectation():
    def model():
        x = standard()
        pyro.sample("y", dist.Normal(x, 1.0), obs=t(1.0))
        return x

    result = study(
        model, 2.0, N.sf(1.5 * 2**0.5), 200, condition=True, posterior={"x": t([0.0, 1.0])}
    )
    assert on_device(result)
    assert result.expectation(lambda runs: runs["x"]).std_error > 0
    mean = cesis.expectation(
        lambda: (standard() - 2).clamp(min=0), budget=200, vectorized=True, seed=0
    )
    assert on_device(mean)


def test_a_posterior_from_draws():
    def model(y=None):
        return pyro.sample("y", dist.Normal(standard("mean"), 1.0), obs=y)

    predictive = cesis.posterior_predictive(model, samples={"mean": t([-1.0, 1.0] * 50)})
    study(predictive, 0.0, 0.5, 100, method=cesis.Crude())


@pytest.mark.parametrize("home", ["cpu", stand_in.NAME])
def test_mixtures_take_a_generator_of_either_device(home):
    generator = torch.Generator(home).manual_seed(0)
    truth = cesis.GaussianMixture(t([0.0, 0.0]), t([[-9.0], [9.0]]), t([[1.0]]))
    x = truth.draw(200, generator)
    fit = cesis.fit_mixture(x, components=2, restarts=2, generator=generator)
    assert sorted(fit.loc.flatten().tolist()) == pytest.approx([-9, 9], abs=0.5)
    signs = CategoricalMixture.fit(x > 0, 0 * x[:, 0], t([[0.5, 0.5]]), 1, generator=generator)
    assert float(signs.probs[0, 0, 1]) == pytest.approx(float((x > 0).double().mean()), abs=0.01)


@pytest.mark.parametrize("noise", [0.0, 0.4])
def test_answers_from_the_surrogate(noise):
    result = study(lambda: linear(noise=noise), 2.5, N.sf(2.5), 150 if noise else 60)
    assert result.quantile(N.sf(2.2)).value == pytest.approx(2.2, abs=0.15)
    assert result.design_point().rests_on == result.drivers().sobol[0].rests_on == "surrogate"
    assert result.surrogate.predict({"x": t([0.0, 0.0])}).value == pytest.approx(0, abs=0.5)


def test_a_sweep():
    def model(shift):
        return linear() + shift

    options = {"budget": 50, "vectorized": True, "seed": 0, "device": stand_in.NAME}
    curve = cesis.sweep(model, 3.0, over={"shift": (0, 1)}, **options)
    assert curve.at(0.5).probability == pytest.approx(N.sf(2.5), rel=0.1)


@pytest.mark.parametrize("kind", ["guide", "result"])
def test_a_proposal(kind):
    def guide():
        normals_at = dist.Normal(pyro.param("mean", t(1.0)), 1.0)
        pyro.sample("x", normals_at.expand([2]).to_event(1))

    proposal = guide if kind == "guide" else study(linear, 2.5, N.sf(2.5), 100)
    result = study(linear, 3.0, N.sf(3), 300, proposal=proposal)
    assert on_device(result)
    assert "unused-proposal" not in result.warning_codes


@pytest.mark.parametrize(
    "question",
    [{"contains": "d"}, {"score": lambda texts: [t.count("d") for t in texts], "threshold": 0.5}],
)
def test_text(question):
    lm, options = tiny.network().to(stand_in.NAME), {"max_new_tokens": 3, "budget": 100, "seed": 0}
    result = text.estimate(lm, tiny.TOKENIZER, "ab", top_k=8, proposal="d", **options, **question)
    low, high = result.interval(0.9999)
    assert 0 < low < tiny.chance_of(lambda t: "d" in t, tiny.LM, "ab", 3, top_k=8) < high
