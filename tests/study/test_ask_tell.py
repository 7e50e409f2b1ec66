import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import cesis_torch as cesis
from tests.models import EXACT, Rounds, assert_identical


def inputs():
    pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("gust", dist.Exponential(torch.ones(2)).to_event(1))


def study(model=inputs, **options):
    return cesis.Study(model, 2.0, **{"budget": 100, "seed": 3, "method": Rounds()} | options)


def simulate(batch):
    return [
        float(run.values["x"]) + np.random.default_rng(run.seed).normal(0, 0.75) for run in batch
    ]


def finish(study):
    while not study.done:
        batch = study.ask()
        study.tell(batch, simulate(batch))
    return study.result()


def test_the_default_method_finds_the_exact_answer():
    result = finish(study(budget=1000, method=None))
    assert abs(result.probability - EXACT) < 4.5 * result.std_error
    assert result.runs == 1000


def test_a_batch_has_named_values_ids_and_seeds():
    batch = study().ask()
    assert batch.ids == list(range(40))
    assert (batch["x"].shape, batch.values["gust"].shape) == ((40,), (40, 2))
    assert (batch["gust"] > 0).all()
    assert len(set(batch.seeds)) == 40
    assert (batch[5:8].ids, batch[5:8].seeds) == ([5, 6, 7], batch.seeds[5:8])
    assert (batch[7].id, batch[7].seed, batch[7].values["x"]) == (7, batch.seeds[7], batch["x"][7])


def test_parts_are_handed_out_once_and_can_be_asked_for_again():
    s = study()
    first, second = s.ask(25), s.ask(25)
    assert (first.ids, second.ids, s.ask(25).ids) == (list(range(25)), list(range(25, 40)), [])
    s.tell(first[:20], simulate(first[:20]))
    assert s.ask().ids == list(range(20, 40))


def test_editing_a_batch_does_not_edit_the_study():
    def float64_inputs():
        pyro.sample("x", dist.Normal(torch.zeros((), dtype=torch.float64), 1.0))

    s = study(float64_inputs)
    expected = s.ask()["x"].clone()
    s.ask()["x"].zero_()
    assert torch.equal(s.ask()["x"], expected)


@settings(max_examples=6)
@given(st.randoms(use_true_random=False), st.integers(1, 40))
def test_order_and_parts_do_not_matter(generator, size):
    s = study()
    while not s.done:
        runs = list(s.ask())
        generator.shuffle(runs)
        s.tell([run.id for run in runs[:size]], simulate(runs[:size]))
    assert_identical(s.result(), finish(study()))


def test_each_step_can_be_taken_by_a_new_study_on_the_file(tmp_path):
    path = tmp_path / "study.db"
    watcher = study(checkpoint=path)
    while not watcher.done:
        batch = study(checkpoint=path, seed=None).ask(30)
        study(checkpoint=path).tell(batch.ids[::-1], simulate(batch)[::-1])
    assert_identical(watcher.result(), finish(study()))


def test_tellers_at_the_same_moment_take_turns(tmp_path):
    path = tmp_path / "study.db"
    batch = study(checkpoint=path).ask()

    def tell(start):
        part = batch[start : start + 10]
        study(checkpoint=path).tell(part, simulate(part))

    with ThreadPoolExecutor(4) as tellers:
        list(tellers.map(tell, range(0, 40, 10)))
    assert study(checkpoint=path).ask().ids[0] == 40


def test_the_recorded_inputs_are_those_handed_out_even_after_noise(tmp_path):
    def layered():
        pyro.sample("x", dist.Normal(pyro.sample("site", dist.Normal(0.0, 1.0)), 1.0))

    options = {"checkpoint": tmp_path / "study.db", "inputs": ["x"]}
    batch = study(layered, **options).ask()
    for part in (batch[25:], batch[:25]):
        study(layered, **options).tell(part, part["x"])
    first = study(layered, **options).result().record.rounds[0]
    assert torch.equal(first.values[:, 0], first.outputs)


@pytest.mark.parametrize(
    "outputs",
    [
        [1, 0],
        (True, False),
        np.array([[1.0], [0.0]]),
        torch.tensor([1.0, 0.0]).requires_grad_(),
        [torch.tensor(1.0), 0],
    ],
)
def test_outputs_may_come_in_any_common_form(outputs):
    s = study(budget=2)
    s.tell(torch.tensor(s.ask().ids), outputs)
    assert s.result().record.rounds[0].outputs.tolist() == [1.0, 0.0]


@pytest.mark.parametrize(
    ("ids", "outputs", "message"),
    [
        ([1, 40], [0.0, 0.0], "Run 40 is unknown"),
        ([1, -1], [0.0, 0.0], "Run -1 is unknown"),
        ([1, 0], [0.0, 7.0], "run 0: it already has 5.0, and is now told 7.0"),
        ([1, 1], [0.0, 7.0], "Conflicting outputs for run 1"),
        ([1, 2], [0.0], "one output for each of the 2 runs"),
        ([1, 2], [[0.0, 1.0]], "one output for each"),
        ([1, 2], ["0.1", "crash"], "real numbers"),
        ([1, 2], [1j, 2j], "real numbers"),
        ([1.5], [0.0], "whole numbers"),
        ([True], [0.0], "whole numbers"),
    ],
)
def test_a_refused_tell_enters_nothing(ids, outputs, message):
    s = study()
    s.tell(s.ask()[0], 5.0)
    with pytest.raises(ValueError, match=message):
        s.tell(ids, outputs)
    assert s.ask().ids == list(range(1, 40))


def test_runs_that_were_never_asked_for_are_unknown():
    with pytest.raises(ValueError, match="unknown"):
        study().tell([0], [1.0])


def test_another_studys_batch_is_refused():
    s, batch = study(), study(seed=4).ask()
    s.ask()
    with pytest.raises(ValueError, match="another study"):
        s.tell(batch, simulate(batch))


def test_telling_twice_does_no_harm_even_after_the_end():
    s = study()
    batch = s.ask()
    expected = finish(s)
    s.tell(batch, simulate(batch))
    assert_identical(s.result(), expected)
    assert len(s.ask()) == 0
    with pytest.raises(ValueError, match="Conflicting"):
        s.tell(batch[0], 99.0)


def test_a_broken_run_keeps_the_others_and_can_be_told_again():
    s = study()
    batch = s.ask()
    with pytest.raises(
        cesis.SimulationError, match=f"Run 39 broke.*\nIts seed was {batch.seeds[39]}"
    ):
        s.tell(batch, [*simulate(batch[:39]), None])
    assert s.ask().ids == [39]
    assert_identical(finish(s), finish(study()))


def test_a_broken_run_counts_as_told():
    s = study(budget=4, on_error="failure", method=cesis.Crude())
    s.tell(s.ask(), [0.0, math.nan, 0.0, 0.0])
    assert (s.result().probability, s.result().broken_runs) == (0.25, 1)


def test_a_result_in_mid_study_says_so():
    s = study()
    with pytest.raises(RuntimeError, match="first round"):
        s.result()
    batch = s.ask()
    s.tell(batch, simulate(batch))
    assert (s.result().runs, s.result().stop_reason) == (40, "unfinished")
    assert "unfinished" in s.result().warning_codes
    assert "unfinished" not in finish(s).warning_codes


def test_what_needs_a_simulator_is_refused():
    with pytest.raises(RuntimeError, match="only declares"):
        study().run()
    with pytest.raises(ValueError, match="Gradients need the simulator"):
        study(method=cesis.Adaptive(gradients=True))
    with pytest.raises(ValueError, match="n must be"):
        study().ask(0)
