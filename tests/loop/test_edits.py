"""A checkpoint never answers for an edited model."""

import functools
import importlib
import sys

import numpy as np
import pytest

import cesis_torch as cesis
from tests.models import assert_identical, counted, run, simple

BEAM = """
import functools
GAIN = {gain}
def stress(x): return {gain} * x
@functools.cache
def gain(): return {gain}
class Beam:
    @functools.cached_property
    def gain(self): return {gain}
"""


def dotted():
    import plant.beam

    return lambda: plant.beam.stress(simple())


def inner_import():
    def model():
        from plant.beam import stress

        return stress(simple())

    return model


def by_getattr():
    beam, name = sys.modules["plant.beam"], ["GA", "IN"]
    return lambda: getattr(beam, "".join(name)) * simple()


def of(read):
    beam = sys.modules["plant.beam"]
    return lambda: read(beam) * simple()


ROUTES = {
    "dotted": (dotted, "plant > beam > stress"),
    "inner import": (inner_import, "import plant.beam > stress"),
    "cache": (lambda: of(lambda beam: beam.gain()), "beam > gain"),
    "cached property": (lambda: of(lambda beam: beam.Beam().gain), "Beam.gain"),
    "getattr": (by_getattr, "GAIN"),
    "import_module": (
        lambda: lambda: importlib.import_module("plant.beam").GAIN * simple(),
        "GAIN",
    ),
    "computed name": (
        lambda: lambda: sys.modules["maeb.tnalp"[::-1]].GAIN * simple(),
        "plant.beam",
    ),
}


@pytest.mark.parametrize("route", ROUTES)
def test_an_edit_is_refused_and_named_however_the_model_reaches_it(route, user_module, tmp_path):
    make, name = ROUTES[route]
    study = functools.partial(run, budget=20, checkpoint=tmp_path / "s.db")
    user_module("plant.beam", BEAM.format(gain=1.0))
    first = study(make())
    user_module("plant.beam", BEAM.format(gain=1.0) + "# A comment.")
    assert_identical(again := study(make()), first)
    assert not again.record.notes
    user_module("plant.beam", BEAM.format(gain=3.0))
    with pytest.raises(cesis.CheckpointMismatchError, match=name):
        study(make())


def test_an_inner_import_is_followed_before_it_has_ever_run(user_module, tmp_path):
    study = functools.partial(run, inner_import(), budget=20, checkpoint=tmp_path / "s.db")
    user_module("plant.beam", BEAM.format(gain=1.0))
    study()
    user_module("plant.beam", BEAM.format(gain=3.0))
    del sys.modules["plant.beam"], sys.modules["plant"]
    with pytest.raises(cesis.CheckpointMismatchError, match="stress"):
        study()


def test_state_that_python_cannot_see_is_checked_by_repeating_runs(tmp_path):
    def study(gain):
        (inner, runs), hidden = counted(), memoryview(bytes([gain]))
        run(lambda: hidden[0] * inner(), budget=20, checkpoint=tmp_path / "s.db")
        return runs()

    assert (study(1), study(1)) == (20, 2)
    with pytest.raises(cesis.CheckpointMismatchError, match="other outputs"):
        study(2)


def test_an_edit_to_what_runs_also_change_is_caught_by_repeating_runs(tmp_path):
    def study(gain):
        state = np.array([gain, 0.0])

        def model():
            state[1] += 1
            return state[0] * simple()

        return run(model, budget=20, checkpoint=tmp_path / "s.db")

    assert_identical(study(1.0), study(1.0))
    with pytest.raises(cesis.CheckpointMismatchError, match="other outputs"):
        study(2.0)


def test_repeats_that_prove_nothing_leave_a_warning(tmp_path):
    hidden = memoryview(b"\x01")

    def model():
        return hidden[0] * simple() + np.random.default_rng().normal()

    run(model, checkpoint=tmp_path / "s.db")
    assert "model-changed" in run(model, checkpoint=tmp_path / "s.db").warning_codes


def test_a_study_in_memory_does_not_go_on_with_an_edited_model():
    settings = {"gain": 1.0}
    study = cesis.Study(lambda: settings["gain"] * simple(), 2.0, budget=50, inputs_only=False)
    study.run()
    settings["gain"] = 2.0
    with pytest.raises(cesis.ModelError, match="settings > 'gain'"):
        study.run(budget=80)
    assert study.run(budget=80, same_model=True).runs == 80


def test_a_study_that_stops_at_once_claims_no_finished_run():
    with pytest.raises(cesis.SimulationError) as caught:
        run(lambda: simple() + float("nan"))
    assert "No run of the study had finished" in caught.value.__notes__[0]


def test_an_indirect_edit_that_repeated_runs_miss_is_still_flagged(user_module, tmp_path):
    def model():
        y = simple()
        return y + importlib.import_module("config").BUMP * (-3 < y < -0.5)

    config = user_module("config", "BUMP = 0.0")
    run(model, checkpoint=tmp_path / "s.db")
    config.BUMP = 4.0
    again = run(model, checkpoint=tmp_path / "s.db")
    assert not again.reliable
    assert "BUMP" in again.warnings[0]
