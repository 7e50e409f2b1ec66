import math
import pickle

import cloudpickle
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroParam, PyroSample
from scipy import stats

from cesis_torch.model.calls.layout import Layout
from cesis_torch.model.errors import ModelError
from cesis_torch.model.outcome import Outcome
from cesis_torch.model.simulator import Simulator
from tests.model.helpers import (
    assert_mean,
    both,
    noisy,
    normals,
    probed,
    rows,
    run,
    shifted_terms,
    standard,
)


def moving_support():
    x = standard()
    return pyro.sample("y", dist.Uniform(x, x + 1))


def plates():
    pair = pyro.sample("pair", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    with pyro.plate("five", 5):
        five = standard("five_x")
    return pair.sum(-1) + five.sum(-1, keepdim=True)


def correlated():
    covariance = torch.tensor([[1.0, 0.8], [0.8, 1.0]])
    return pyro.sample("x", dist.MultivariateNormal(torch.zeros(2), covariance)).sum(-1)


def after_noise():
    return pyro.sample("x", dist.Normal(pyro.sample("level", dist.Normal(0.0, 0.5)), 1.0))


@pytest.mark.parametrize(
    ("model", "inputs", "threshold", "shift", "exact"),
    [
        (noisy, ["x"], 5, 4, 3.87211e-6),
        (after_noise, ["x"], 5, 4, 3.87211e-6),
        (moving_support, None, 5, [4.3, 0.8], 7.09180e-6),
        (plates, None, 10, 10 / 7, 7.85261e-5),
        (standard, None, 9, 9, 1.128588e-19),
        (lambda: pyro.sample("x", dist.Gumbel(0.0, 1.0)), None, 20, 6, 2.061154e-9),
        (lambda: pyro.sample("x", dist.Gamma(2.0, 1.0)), None, 20, 5.4, 4.328423e-8),
        (lambda: pyro.sample("x", dist.Bernoulli(1e-12)), ["x"], 0.5, 7, 1e-12),
        (correlated, None, 8, [4, 1.3], 1.24133e-5),
    ],
)
def test_forms_of_model_come_out_right(model, inputs, threshold, shift, exact):
    simulator = probed(model, inputs=inputs, vectorized=True)
    assert_mean(shifted_terms(simulator, threshold, shift, 100_000), exact, within=0.05)


def test_layout_names_and_round_trip():
    def model():
        pyro.sample("share", dist.Dirichlet(torch.ones(3, dtype=torch.float64)))
        pyro.sample("kind", dist.Categorical(torch.ones(4)))
        return pyro.sample("grid", dist.Normal(torch.zeros(2, 1), 1.0)).sum()

    assert list(probed(model).layout.by_name) == ["share", "grid"]
    simulator = probed(model, inputs=["grid", "kind", "share"])
    layout = Layout.from_json(simulator.layout.to_json())
    assert layout == simulator.layout
    assert (layout.dimension, layout.width) == (5, 6)
    assert layout.value_names[2:] == ("share[2]", "kind", "grid[0,0]", "grid[1,0]")
    named = layout.unflatten(run(simulator, rows([0, 0, 9, 1, 2])).values)
    assert named["kind"].dtype == torch.long
    assert named["kind"].tolist() == [3]
    assert named["grid"].tolist() == [[[1.0], [2.0]]]
    assert float(named["share"].sum()) == pytest.approx(1)


@pytest.mark.parametrize("stored", [{}, {"sites": [{"dtype": "load"}]}])
def test_a_damaged_layout_raises_what_the_reader_of_files_reports(stored):
    with pytest.raises((LookupError, TypeError)):
        Layout.from_json(stored)


def test_a_plain_probe_is_one_call_and_adopting_is_none():
    calls = []

    def model():
        calls.append(1)
        return standard()

    first, second = Simulator(model), Simulator(model)
    assert first.probe(seed=3).runs == len(calls) == 1
    second.adopt(first.layout)
    assert len(calls) == 1
    assert run(second, rows(2.0)).outputs.tolist() == [2.0]


@pytest.mark.parametrize(
    ("finish", "expected"),
    [
        (lambda x: x.item() if x > 0 else -x.item() / 2, [1.0, 4.0]),
        (lambda x: np.exp(x.numpy() * 0), [1.0, 1.0]),
        (lambda x: x.numpy().reshape(1, 1), [-2.0, 4.0]),
        (lambda x: x.item() > 0, [0.0, 1.0]),
        (lambda x: np.float32(x.item()) > 0, [0.0, 1.0]),
        (lambda x: int(x), [-2.0, 4.0]),
        (lambda x: x * math.inf, [-math.inf, math.inf]),
    ],
)
def test_kinds_of_output(finish, expected):
    outcome = run(probed(lambda: finish(standard())), rows(-2.0, 4.0))
    assert outcome.outputs.tolist() == expected
    assert outcome.outputs.dtype == torch.float64
    assert not outcome.errors


@both
def test_output_site_arguments_and_overwritten_values(vectorized):
    def model(offset, *, factor):
        x = standard()
        x += offset
        y = pyro.deterministic("y", factor * x)
        y *= 0

    simulator = probed(model, output="y", args=(10,), kwargs={"factor": 2}, vectorized=vectorized)
    points = rows(1.0, 2.0)
    outcome = run(simulator, points, "natural")
    assert outcome.outputs.tolist() == [22.0, 24.0]
    assert outcome.values.tolist() == points.tolist() == [[1.0], [2.0]]


@both
def test_reparameterised_scaled_and_masked_sites(vectorized):
    @poutine.reparam(config={"x": LocScaleReparam(0.0)})
    def model():
        x = pyro.sample("x", dist.Normal(3.0, 2.0))
        with poutine.scale(scale=7.0), poutine.mask(mask=False):
            return x + pyro.sample("z", dist.Exponential(1.0).mask(False)) * 0

    simulator = probed(model, vectorized=vectorized)
    assert list(simulator.layout.by_name) == ["x_decentered", "z"]
    assert run(simulator, rows([1.0, 0.0])).outputs.tolist() == [5.0]
    assert float(simulator.log_density(rows([1.0, 3.0]))) == pytest.approx(stats.norm.logpdf(1) - 3)


def test_subsampling_does_not_scale_the_density():
    def model():
        with pyro.plate("data", 100, subsample_size=2):
            return standard().sum()

    density = probed(model).log_density(rows([1.0, 2.0]))
    assert float(density) == pytest.approx(stats.norm.logpdf([1, 2]).sum())


def test_a_sample_shape_is_part_of_the_site():
    simulator = probed(lambda: pyro.sample("x", dist.Normal(0.0, 2.0), torch.Size([3])).sum())
    assert run(simulator, rows([1.0, 2.0, 3.0])).outputs.tolist() == [12.0]


@both
@pytest.mark.parametrize("validate", [False, True])
def test_density_is_zero_off_the_support_and_the_model_stops_early(vectorized, validate):
    finished = []

    def model():
        scale = pyro.sample("scale", dist.Exponential(2.0))
        x = pyro.sample("x", dist.Weibull(scale, 1.5))
        try:
            z = pyro.sample("z", dist.Uniform(x, x + 2))
        except Exception:
            z = x
        finished.append(1)
        return z

    with pyro.validation_enabled(validate):
        simulator = probed(model, vectorized=vectorized)
        finished.clear()
        values = rows([2, 1, 2], [-1, 1, 2], [2, -1, 0], [2, 1, 4], [math.nan, 1, 2])
        density = simulator.log_density(values)
        natural, log_ratios = simulator.to_natural(rows([0.0, 0.0, 0.0]))
    exact = stats.expon.logpdf(2, scale=0.5) + stats.weibull_min.logpdf(1, 1.5, scale=2)
    assert density.tolist() == pytest.approx([exact - math.log(2)] + [-math.inf] * 4, rel=1e-6)
    assert float(natural[0, 0]) == pytest.approx(math.log(2) / 2)
    assert float(natural[0, 2] - natural[0, 1]) == pytest.approx(1)
    assert not log_ratios.any()
    assert not finished


def test_density_of_supports_that_torch_does_not_declare():
    def model():
        shift = dist.transforms.AffineTransform(5.0, 1.0)
        x = pyro.sample("x", dist.TransformedDistribution(dist.Exponential(2.0), [shift]))
        bands = dist.Uniform(torch.tensor([0.0, 3.0]), torch.tensor([1.0, 5.0]))
        z = pyro.sample("z", dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), bands))
        return x + z + pyro.sample("angle", dist.VonMises(0.0, 1.0))

    values = rows([6, 4, 1], [4, 4, 1], [6, 2, 1], [6, 4, 1 + 2 * math.pi])
    exact = math.log(2) - 2 + math.log(0.25) + stats.vonmises.logpdf(1, 1)
    density = probed(model, vectorized=True).log_density(values)
    assert density.tolist() == pytest.approx([exact] + [-math.inf] * 3)


@both
@pytest.mark.parametrize(
    "model",
    [
        lambda: pyro.sample("x", dist.Poisson(2.0)),
        lambda: pyro.sample("x", dist.Dirichlet(torch.ones(2)))[..., 0],
        after_noise,
    ],
)
def test_an_input_with_no_density_is_named(model, vectorized):
    simulator = probed(model, inputs=["x"], vectorized=vectorized)
    with pytest.raises(ValueError, match="'x' has no density"):
        simulator.log_density(torch.full((3, simulator.width), 0.5))


class Network(PyroModule):
    def __init__(self):
        super().__init__()
        self.layer = PyroModule[torch.nn.Linear](2, 1)
        self.gain = PyroParam(torch.tensor(2.0), constraint=dist.constraints.positive)
        self.x = PyroSample(dist.Normal(torch.zeros(2), 1.0).to_event(1))

    def forward(self):
        return self.gain * self.layer(self.x).squeeze(-1)


@both
def test_a_float32_module_keeps_no_graph_and_fills_no_store(vectorized):
    network = Network()
    with pyro.get_param_store().scope():
        simulator = probed(network, vectorized=vectorized)
        plain = run(simulator, normals(3, 2))
        sloped = run(simulator, normals(3, 2), gradients=True)
        assert not list(pyro.get_param_store().keys())
        weight = network.layer.weight
    assert not plain.outputs.requires_grad
    assert not sloped.outputs.requires_grad
    assert weight.grad is None
    torch.testing.assert_close(sloped.outputs, plain.outputs)
    torch.testing.assert_close(sloped.gradients, 2 * weight.detach().double().expand(3, 2))


def test_parameters_travel_with_the_simulator():
    def model():
        return pyro.param("gain", torch.tensor(1.0), dist.constraints.positive) * standard()

    with pyro.get_param_store().scope():
        pyro.param("gain", torch.tensor(4.0), dist.constraints.positive)
        sent = cloudpickle.dumps(probed(model))
    assert run(pickle.loads(sent), rows(2.0)).outputs.tolist() == [8.0]
    assert "gain" not in pyro.get_param_store()


@both
def test_gradients_pass_through_layers_and_noise_but_not_counts(vectorized):
    def model():
        shape = pyro.sample("shape", dist.LogNormal(1.0, 0.3))
        x = pyro.sample("x", dist.Gamma(shape, 1.0))
        count = pyro.sample("count", dist.Poisson(3.0))
        return pyro.sample("y", dist.Normal(x.double() ** 2 + count, 1.0))

    simulator = probed(model, inputs=["shape", "x", "count"], vectorized=vectorized)
    points = rows([0.5, 1.0, 0.0], [-1.0, 2.0, 0.0])
    steps = [
        run(simulator, points + step).outputs - run(simulator, points - step).outputs
        for step in 0.01 * torch.eye(3, dtype=torch.float64)
    ]
    found = run(simulator, points, gradients=True).gradients
    torch.testing.assert_close(found, torch.stack(steps, 1) / 0.02, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    "finish",
    [lambda x: x > 0, lambda x: x.detach().item(), lambda x: x.numpy(), torch.Tensor.detach],
)
def test_an_output_with_no_gradient_is_refused(finish):
    with pytest.raises(ModelError, match="has no gradient"):
        run(probed(lambda: finish(standard())), rows(1.0), gradients=True)


@pytest.mark.slow
def test_pieces_respect_the_memory_limit():
    def model(noise, hidden):
        x = standard()
        z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([noise]).to_event(1))
        return (x.unsqueeze(-1) * torch.ones(hidden)).tanh().sum(-1) + z.sum(-1)

    def size(noise, hidden):
        options = {"inputs": ["x"], "vectorized": True, "memory_limit": 2**22}
        pieces = probed(model, args=(noise, hidden), **options).pieces(100_000)
        assert [run for piece in pieces for run in piece] == list(range(100_000))
        return len(pieces[0])

    assert size(1, 1) > 10_000
    assert 10 < size(10_000, 1) <= 2**22 // 40_000
    assert 10 < size(1, 10_000) <= 2**22 // 80_000
    assert size(2**20, 1) == 1
    assert probed(standard).pieces(2) == [range(1), range(1, 2)]


@both
def test_a_call_equals_its_pieces(vectorized):
    simulator = probed(noisy, inputs=["x"], vectorized=vectorized, memory_limit=1000)
    points, pieces = normals(30, 1), simulator.pieces(30)
    parts = [run(simulator, points[p.start : p.stop], first_run=5 + p.start) for p in pieces]
    assert len(pieces) > 2
    assert torch.equal(Outcome.join(parts).outputs, run(simulator, points, first_run=5).outputs)


def test_noise_may_be_huge():
    def model():
        return standard() + pyro.sample("wind", dist.Normal(0.0, 1.0).expand([8_000_000])).mean()

    outcome = run(probed(model, inputs=["x"]), rows(3.0))
    assert outcome.values.shape == (1, 1)
    assert float(outcome.outputs) == pytest.approx(3, abs=0.01)
    with pytest.raises(ModelError, match=r"'wind'.*8,000,001 dimensions.*262,144"):
        probed(model)


def test_a_model_of_inputs_alone_costs_no_runs():
    def model():
        pyro.sample("x", dist.Normal(5.0, 2.0))

    simulator = Simulator(model, inputs_only=True)
    assert simulator.probe(seed=0).runs == 0
    assert simulator.to_natural(rows(1.0))[0].tolist() == [[7.0]]
    with pytest.raises(ModelError, match="ask"):
        run(simulator, rows(1.0))


@both
@pytest.mark.parametrize(
    "device",
    [
        "cpu",
        pytest.param(
            "cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
        ),
    ],
)
def test_no_tensor_is_made_on_the_default_device(vectorized, device):
    one, points = torch.ones((), device=device), normals(300 if vectorized else 3, 4).to(device)
    families = [dist.StudentT(5 * one, one, one), dist.Uniform(-one, one), dist.Poisson(one)]
    families.append(dist.Gamma(one, one))

    def model():
        return sum(pyro.sample(f"x{i}", d) for i, d in enumerate(families))

    with torch.device("meta"):
        simulator = probed(model, inputs=["x0", "x1", "x2", "x3"], vectorized=vectorized)
        outcome = run(simulator, points)
    assert simulator.layout.device == outcome.outputs.device == one.device
    torch.testing.assert_close(outcome.outputs, outcome.values.sum(-1), atol=1e-5, rtol=1e-5)
