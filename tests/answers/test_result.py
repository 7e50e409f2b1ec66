import json
import math
from xml.etree import ElementTree

import pandas as pd
import pytest
import torch

from cesis_torch.estimation.records import Note
from cesis_torch.result import Result
from tests.answers.results import climbed, in_units, result_of
from tests.estimation.rounds import counted, drawn, given

NAN = math.nan


def test_the_figures_of_a_crude_study():
    result = result_of([counted(100, 1000)], 0.5, probe_runs=3)
    error = math.sqrt(0.1 * 0.9 / 999)
    assert (result.probability, result.std_error) == pytest.approx((0.1, error))
    assert (result.cov, result.crude_runs) == pytest.approx((10 * error, 999))
    assert (result.runs, result.reliable, result.warnings) == (1003, True, [])
    assert result.more_runs_for(result.cov / 3) == pytest.approx(8000, abs=1)
    assert result.more_runs_for(0.5) == 0
    with pytest.raises(ValueError, match="above 0"):
        result.more_runs_for(0)
    assert str(result).splitlines()[0] == "P(Y > 0.5) = 0.1"


def test_the_probability_never_passes_one():
    result = result_of([given([1.0] * 40, [1.0, 1.1] * 20)], 0.5)
    assert result.probability == result.interval()[1] == result.history[0]["probability"] == 1


def test_history_has_each_round_and_the_estimate_so_far():
    rounds = [counted(1, 10, credit=1), counted(15, 30, credit=3)]
    history = pd.DataFrame(result_of(rounds, 0.5, probe_runs=2).history)
    assert history["total_runs"].tolist() == [12, 42]
    assert history["failures"].tolist() == [1, 15]
    assert history["share"].tolist() == [0.25, 0.75]
    assert history["round_probability"].tolist() == pytest.approx([0.1, 0.5])
    assert history["probability"].tolist() == pytest.approx([0.1, 0.4])


def test_the_table_gives_back_the_estimate_and_keeps_inputs_with_reserved_names():
    rounds = climbed(dimension=2)
    result = result_of(rounds, 4.5, names=["weight", "wind"], probe_runs=2)
    table = pd.DataFrame(result.table())
    assert table["weight"][table["failed"]].sum() == pytest.approx(result.probability, rel=1e-12)
    assert table["run"].tolist() == list(range(2, 1602))
    assert table["input:weight"].equals(table["output"])
    assert table["wind"][table["round"] == 1].tolist() == rounds[1].values[:, 1].tolist()


def test_changing_an_answer_does_not_change_the_result():
    result = result_of([drawn(500)], 1.0)
    before = result.record.rounds[0].values.clone(), result.to_json()
    for column in result.table().values():
        column[:] = 0
    result.hot_spots()[0].example["x"].zero_()
    result.summary()["inputs"].clear()
    assert torch.equal(before[0], result.record.rounds[0].values)
    assert before[1] == result.to_json()


def test_an_unreliable_result_looks_it_everywhere():
    result = result_of([counted(0, 1000)], 0.5)
    assert (result.reliable, result.warning_codes) == (False, ["no-failure"])
    assert str(result).startswith("NOT RELIABLE: P(Y > 0.5) < 0.00299, no failure seen")
    assert "NOT RELIABLE" in result._repr_html_()
    summary = json.loads(result.to_json(), parse_constant=pytest.fail)
    assert summary == result.summary()
    assert (summary["reliable"], summary["cov"], summary["crude_runs"]) == (False, None, None)


def test_the_studys_notes_are_kept_with_serious_ones_first():
    notes = [Note("mild", "Mild.", serious=False), Note("grave", "Grave.")]
    result = result_of([counted(100, 1000)], 0.5, notes=notes)
    assert (result.warnings, result.reliable) == (["Grave.", "Mild."], False)
    assert result_of([counted(100, 1000)], 0.5, notes=notes[:1]).reliable


def test_site_names_and_messages_stay_text_in_html():
    name = '<b onclick="x">a & b</b>'
    result = result_of([counted(100, 1000)], 0.5, names=[name], notes=[Note("c", name)])
    table = ElementTree.fromstring(result._repr_html_())
    assert {element.tag for element in table.iter()} == {"table", "tr", "th", "td"}
    assert [cell.text for cell in table.iter("td")].count(name) == 2


@pytest.mark.parametrize(
    ("broken", "on_error", "codes", "reliable"),
    [
        (2, "safe", [], True),
        (40, "safe", ["broken-runs-matter"], False),
        (40, "failure", ["broken-runs-matter"], True),
        (200, "failure", ["many-broken-runs", "broken-runs-matter"], True),
        (900, "failure", ["many-broken-runs", "broken-runs-matter"], False),
    ],
)
def test_broken_runs_are_shown_and_warned_of(broken, on_error, codes, reliable):
    outputs = [1.0] * 100 + [NAN] * broken + [0.0] * (900 - broken)
    result = result_of([given(outputs)], 0.5, on_error=on_error)
    both = {"safe": 0.1, "failure": 0.1 + broken / 1000}
    assert result.probability == pytest.approx(both.pop(on_error))
    assert result.other_choice_probability == pytest.approx(*both.values())
    assert (result.broken_runs, result.warning_codes, result.reliable) == (broken, codes, reliable)
    assert f'{broken}, counted as "{on_error}"; the other choice gives 0.' in str(result)


def answers(result):
    (spot,) = result.hot_spots()
    return (
        result.to_json(),
        result.history,
        result.exceedance().probability.tolist(),
        result.quantile(1e-3),
        result.failures(5)["x"].tolist(),
        (spot.share, spot.mean["x"].tolist()),
        result.drivers(),
        result.table()["weight"].tolist(),
    )


def test_a_loaded_result_gives_the_same_answers(tmp_path):
    result = result_of(climbed(dimension=2), 4.5)
    result.save(tmp_path / "study.cesis")
    loaded = Result.load(tmp_path / "study.cesis")
    assert answers(loaded) == answers(result)
    with pytest.raises(ValueError, match=r"Result\.load\(path, model\)"):
        loaded.guide()


@pytest.mark.parametrize("natural", [False, True])
def test_no_tensor_is_made_on_the_default_device(natural):
    rounds = [in_units(r, torch.exp, natural) for r in climbed(dimension=2)]
    expected, result = answers(result_of(rounds, 4.5)), result_of(rounds, 4.5)
    with torch.device("meta"):
        assert answers(result) == expected


def test_failures_with_no_weight_are_not_printed_as_a_probability_of_zero():
    text = str(result_of([given([1.0, 1.0, 0.0], credit=0.0), counted(0, 500)], 0.5))
    assert text.startswith("NOT RELIABLE: P(Y > 0.5) is not known")
    assert "of which 2 failed" in text
    assert "2 runs failed, but none" in text
