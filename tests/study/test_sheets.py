"""The spreadsheet round trip, corrections, and opening a study by its file alone."""

import csv
import math
import shutil
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import cesis_torch as cesis
from cesis_torch.loop.cells import read_table, readings
from tests.storage import samples

OUTPUTS = [1234.5, -0.25, 3e-7, 12.0]


def inputs(mean=10.0):
    pyro.sample("Höhe", dist.Normal(mean, 2.0))
    pyro.sample("k", dist.Uniform(torch.zeros(2, dtype=torch.float64), 1.0).to_event(1))


def new_study(budget=4, model=inputs, **options):
    options = {"method": cesis.Crude(), "seed": 0} | options
    return cesis.Study(model, 11.0, budget=budget, **options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.csv"


def filled(batch, path, outputs=OUTPUTS):
    """The rows of a batch's sheet, header first, with these outputs."""
    path.unlink(missing_ok=True)
    batch.to_csv(path)
    header, *rows = csv.reader(path.read_text("utf-8-sig").splitlines())
    return [header, *([*row[:-1], str(y)] for row, y in zip(rows, outputs, strict=False))]


def text(rows, separator=","):
    return "".join(separator.join(row) + "\r\n" for row in rows)


def outputs_of(study):
    return study.result().table()["output"].tolist()


def test_the_sheet_holds_the_exact_inputs(path):
    batch = new_study().ask()
    header, *rows = filled(batch, path, [""] * 4)
    assert header == ["id", "seed", "Höhe", "k[0]", "k[1]", "output"]
    assert [(int(row[0]), int(row[1])) for row in rows] == [run[:2] for run in batch]
    assert [np.float32(row[2]) for row in rows] == batch["Höhe"].tolist()
    assert [float(row[4]) for row in rows] == batch["k"][:, 1].tolist()


def rounded(rows):
    return [
        rows[0],
        *([r[0] + ".0", f"{int(r[1]):.2E}", f"{float(r[2]):.1f}", *r[3:]] for r in rows[1:]),
    ]


SAVED = {
    "german": lambda rows: text(rows, ";").replace(".", ",").encode("cp1252"),
    "unicode text": lambda rows: text(rows, "\t").encode("utf-16"),
    "utf-16 with no mark": lambda rows: text(rows).encode("utf-16-be"),
    "another code page": lambda rows: text(rows).encode("cp850"),
    "end-of-file mark": lambda rows: text([r[0], r[-1]] for r in rows).encode() + b"\x1a",
    "capitals": lambda rows: text(rows).upper().encode("utf-8-sig"),
    "title": lambda rows: ("sep=;\nRuns, by id\n\n" + text(rows, ";") + ";;;\n").encode(),
    "reordered": lambda rows: text([["note", *r[::-1]] for r in rows[:1] + rows[:0:-1]]).encode(),
    "rounded": lambda rows: text(rounded(rows)).encode(),
    "thousands": lambda rows: text(rows).replace("1234.5", '"1,234.5"').encode(),
    "typeset": lambda rows: text(rows, " ; ").replace("-0.", "\N{MINUS SIGN}0.").encode(),
    "two columns": lambda rows: text([r[0], r[-1]] for r in rows).replace("\n", "").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_sheet_is_read_as_people_save_it(form, path):
    study = new_study()
    path.write_bytes(SAVED[form](filled(study.ask(), path)))
    assert study.tell_csv(path) == study.tell_csv(path) == 4
    assert outputs_of(study) == OUTPUTS


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@given(
    st.sampled_from(["output", "dérive", "T °C", "µ"]),
    st.lists(st.sampled_from(["7", "1\xa0234,5", "\N{EN DASH}0,25", "überprüft"]), min_size=1),
)
def test_every_character_of_a_sheet_comes_back(encoding, name, cells):
    rows = [[str(run), cell] for run, cell in enumerate(cells)]
    table = read_table(text([["id", name], *rows], ";").encode(encoding), ["id", name.casefold()])
    assert (table.header, list(table.rows.values())) == (["id", name], rows)


@pytest.mark.parametrize("padding", [1, 8, 40])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_padding_with_nuls_does_not_change_the_encoding(encoding, padding):
    rows = [[str(run), "2,5", "Größe"] for run in range(9)]
    sheet = text([["id", "dérive", "note"], *rows], ";") + "\0" * padding
    table = read_table(sheet.encode(encoding), ["id", "dérive"])
    assert list(table.rows.values())[:9] == rows


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from([".,", ",.", ", "]))
def test_a_number_keeps_its_value_under_its_own_decimal_mark(value, marks):
    cell = f"{value:,}".translate(str.maketrans(".,", marks))
    assert float(readings(cell)[marks[0]]) == value


def test_empty_cells_wait_and_crashed_runs_are_broken(path):
    study = new_study()
    path.write_text(text(filled(study.ask(), path, [1, "", "Crashed", 4])), "utf-8")
    with pytest.raises(cesis.SimulationError, match="Run 2 broke"):
        study.tell_csv(path)
    assert study.ask().ids == [1, 2]
    study.ask().to_csv(path)  # All that the sheet had is entered.


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ('"1,234"', "Row 3: the output '1,234' may be 1234 or 1.234"),
        ("1,5", "Row 3: it has more cells"),
        ("failed", "Row 3: the output 'failed' is not a number"),
        ("#N/A", "Row 3: .* not a number"),
        ("12 kN", "Row 3: .* not a number"),
        ("5%", "Row 3: .* not a number"),
        ("10³", "Row 3: .* not a number"),
        ('"2', "quotation mark is not closed"),
        ("2\ntotal,,,,,9", "Row 4: .* id 'total'"),
        ("2\n77,,,,,9", "Row 4: this study has not asked for run 77"),
        ("2\n0,,,,,9", "Row 4: run 0 has another output in row 2"),
    ],
)
def test_a_flaw_names_its_row_and_nothing_is_entered(cell, message, path):
    study = new_study()
    path.write_text(text(filled(study.ask(), path, [1, cell, 3, 4])), "utf-8")
    with pytest.raises(ValueError, match=message):
        study.tell_csv(path)
    assert len(study.ask()) == 4


def test_a_decimal_comma_does_not_spill_into_a_spare_column(path):
    def tell(outputs, **options):
        study = new_study()
        header, *rows = filled(study.ask(), path, outputs)
        path.write_text(text([[*header, "note"], *rows]), "utf-8")
        study.tell_csv(path, **options)
        return outputs_of(study)

    with pytest.raises(ValueError, match="Row 3: a decimal comma may have split 1,62"):
        tell(["0.5", "1,62", "2", "3"])
    assert tell(["0.5", "1,62", "2", "3"], decimal=".") == [0.5, 1, 2, 3]
    assert tell(["0.5,17", "1,62", "2,slow", "3"]) == [0.5, 1, 2, 3]


def test_the_decimal_mark_comes_from_the_sheet_or_the_caller(path):
    study = new_study()
    rows = filled(study.ask(), path, ["1,234", 2, 3, 4])
    path.write_text(text(([r[0], r[-1]] for r in rows), ";"))
    with pytest.raises(ValueError, match="decimal="):
        study.tell_csv(path)
    study.tell_csv(path, decimal=".")
    assert outputs_of(study)[0] == 1234
    path.write_text(text(rows, ";").replace(".", ","), "utf-8")
    with pytest.raises(ValueError, match=r"Row 2: run 0 already has .* replace=True"):
        study.tell_csv(path)
    study.tell_csv(path, replace=True)
    assert outputs_of(study)[0] == 1.234


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"seed": 1}, "seed is"),
        ({"args": (10.5,)}, "Höhe is"),
        ({"model": lambda: pyro.sample("x", dist.Normal(0.0, 1.0))}, "lacks the input 'Höhe'"),
    ],
)
def test_another_studys_sheet_is_refused(other, message, path):
    path.write_text(text(filled(new_study(**other).ask(), path)), "utf-8")
    study = new_study()
    study.ask()
    with pytest.raises(ValueError, match=message):
        study.tell_csv(path)


def test_a_sheet_of_categories(path):
    def declared():
        pyro.sample("kind", dist.OneHotCategorical(torch.tensor([0.9, 0.1])))
        pyro.sample("label", dist.Categorical(torch.ones(5)))

    study = new_study(200, declared, inputs=["*"], method=cesis.Adaptive())
    batch = study.ask()
    path.write_text(text(filled(batch, path, range(len(batch)))))
    assert study.tell_csv(path) == study.tell_csv(path) == len(batch)


def test_names_stay_text(path):
    names = ["=1+1", "@x", "-2", "1e5", "output", "a;=b", "R", "r"]
    study = new_study(model=lambda: [pyro.sample(name, dist.Normal(0.0, 1.0)) for name in names])
    rows = filled(study.ask(), path)
    assert rows[0][2:-1] == [*(f"input:{name}" for name in names[:5]), "a_=b", "R", "r"]
    path.write_text(text(rows))
    assert study.tell_csv(path) == 4


def test_a_sheet_is_not_written_over_outputs_or_a_study(path, tmp_path):
    batch = new_study(checkpoint=tmp_path / "study").ask()
    path.write_text(text(filled(batch, path)), "utf-8")
    for target in path, tmp_path / "study":
        before = target.read_bytes()
        with pytest.raises(FileExistsError):
            batch.to_csv(target)
        assert target.read_bytes() == before


@pytest.mark.parametrize("header", [["moment"], ["output", "moment"], ["output"]])
def test_nor_over_outputs_that_were_typed_in_another_column(path, header):
    batch = new_study().ask()
    names, *rows = filled(batch, path)
    gap = [""] * (header != ["moment"])
    path.write_text(text([names[:-1] + header, *(r[:-1] + gap + r[-1:] for r in rows)]), "utf-8")
    with pytest.raises(FileExistsError, match=r"'1234\.5' for run 0"):
        batch.to_csv(path)


def test_nor_over_the_outputs_of_another_batch_until_they_are_entered(path):
    study = new_study()
    first, second = study.ask(2), study.ask(2)
    path.write_text(text(filled(first, path)), "utf-8")
    with pytest.raises(FileExistsError, match="for run 0"):
        second[:1].to_csv(path)
    study.tell_csv(path)
    second.to_csv(path)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("kind", ["another study's", "workbook", "open quote", "no header"])
def test_any_other_file_that_may_hold_outputs_is_moved_aside(path, kind):
    rows = filled(new_study(seed=int(kind == "another study's")).ask(), path)
    sheet = text(rows[kind == "no header" :])
    sheet = sheet.replace("1234.5", '"1234.5') if kind == "open quote" else sheet
    path.write_bytes(content := b"PK\x03\x04" * (kind == "workbook") + sheet.encode())
    for _ in range(2):
        new_study().ask().to_csv(path)
    assert {file.name for file in path.parent.iterdir()} == {"runs.csv", "runs-1.csv"}
    assert path.with_name("runs-1.csv").read_bytes() == content


def test_a_report_is_not_written_over_a_sheet(path):
    study = new_study()
    path.write_text(text(filled(study.ask(), path)), "utf-8")
    study.tell_csv(path)
    with pytest.raises(ValueError, match="no HTML page"):
        study.result().report(path)
    assert study.tell_csv(path) == 4


def test_a_broken_run_is_handed_out_again_in_spite_of_a_remark(path):
    batch = new_study().ask()
    header, first, *_ = filled(batch, path, ["crashed"])
    path.write_text(text([[*header, "remark"], [*first, "licence expired"]]), "utf-8")
    batch.to_csv(path)
    assert "licence" not in path.read_text("utf-8")


def test_the_studys_own_points_do_not_decide_what_a_typed_point_means(path):
    study = new_study()
    path.write_text(text(filled(study.ask(), path, ["1.620", "1.085", 980, 875]), ";"), "utf-8")
    with pytest.raises(ValueError, match="decimal="):
        study.tell_csv(path)
    study.tell_csv(path, decimal=",")
    assert outputs_of(study) == [1620, 1085, 980, 875]


def test_a_correction_reaches_finished_rounds_and_other_processes(tmp_path):
    file = tmp_path / "study"
    right, wrong = new_study(600), new_study(600, checkpoint=file, on_error="safe")
    while not right.done:
        batch = right.ask()
        right.tell(batch, batch["Höhe"])
    truth, first = outputs_of(right), wrong.ask()
    wrong.tell(first, [1e6, None, *truth[2 : len(first)]])
    second = wrong.ask()
    wrong.tell(second[0], 1e6)
    ids = [0, 1, second.ids[0]]
    with pytest.raises(ValueError, match="replace=True"):
        wrong.tell(ids, [truth[i] for i in ids])
    cesis.Study.open(file, inputs).tell(ids, [truth[i] for i in ids], replace=True)
    while not wrong.done:
        batch = wrong.ask()
        wrong.tell(batch, batch["Höhe"])
    for result in wrong.result(), cesis.Result.load(file):
        assert result.table()["output"].tolist() == truth
        assert result.probability == right.result().probability
        assert result.warning_codes == ["replaced-outputs"]


def test_a_correction_behind_a_markov_chain_is_flagged():
    study = new_study(600, method=cesis.Splitting())
    while not study.done:
        batch = study.ask()
        study.tell(batch, batch["Höhe"])
    study.tell([0], [0.0], replace=True)  # The pilot only sets the levels.
    assert study.result().reliable
    study.tell([500], [0.0], replace=True)
    assert "replaced-in-chain" in study.result().warning_codes
    assert not study.result().reliable


def test_a_finished_round_takes_no_broken_run_that_counts_as_nothing():
    study = new_study()
    study.tell(study.ask(), OUTPUTS)
    with pytest.raises(ValueError, match="finished round"):
        study.tell([0, 1], [5.0, math.nan], replace=True)
    assert outputs_of(study) == OUTPUTS


def test_open_takes_the_settings_from_the_file(tmp_path):
    file = tmp_path / "study"
    options = {"tail": "lower", "method": cesis.Adaptive(spread=2.0), "on_error": "safe"}
    asked = new_study(300, checkpoint=file, args=(9.0,), seed=None, **options).ask()
    again = cesis.Study.open(file, inputs, args=(9.0,), budget=400)
    assert again.ask().seeds == asked.seeds
    again.tell(asked, [None] * len(asked))
    settings = again.result().record.settings
    assert (settings["tail"], settings["budget"]) == ("lower", 400)
    with pytest.raises(cesis.CheckpointMismatchError):
        cesis.Study.open(file, inputs)
    with pytest.raises(FileNotFoundError):
        cesis.Study.open(tmp_path / "typo", inputs)
    assert not (tmp_path / "typo").exists()


@pytest.mark.slow
def test_a_file_of_the_first_release_opens_and_reweights(tmp_path):
    file = shutil.copy(Path(samples.__file__).parent / "format_1" / "mid_round.cesis", tmp_path)
    result = cesis.Study.open(file, samples.make_model()).run()
    assert (result.runs, result.stop_reason) == (500, "budget")
    same = result.reweight(samples.make_model())
    assert same.probability == pytest.approx(result.probability, rel=1e-12)
