"""The store and the statistics, on outcomes made up to have known summaries."""

import math
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cesis_torch import problems
from cesis_torch.benchmarks import accuracy, comparison, many_inputs, paper_tables, timing
from cesis_torch.benchmarks.store import Cell, Job, Outcome, Store
from cesis_torch.benchmarks.summary import Results, summarise
from cesis_torch.problems.problem import Answer

PROBLEM = problems.Problem("made-up", print, 0.0, Answer(0.01))


def outcome(probability, error=0.001, **changes):
    interval = probability - 1.96 * error, probability + 1.96 * error
    return replace(Outcome(probability, error, *interval, 13_000, True, 1.0), **changes)


def results(tmp_path, errors, **changes):
    """Two studies a cell, one too high and one too low by the given share."""
    store = Store(tmp_path / "studies.jsonl")
    for cell, error in errors.items():
        exact = problems.get(cell.problem).probability
        for seed, sign in enumerate((1, -1)):
            found = outcome(exact * (1 + sign * error), exact * error, runs=cell.budget, **changes)
            store.add(Job(cell, seed), found)
    return Results(store, list(errors), range(2))


def test_a_summary_has_the_right_values():
    outcomes = [
        outcome(0.009),
        outcome(0.010, reliable=False),
        outcome(0.013, seconds=9.0),
        outcome(0.016),
        Outcome(failure="boom"),
    ]
    found = summarise(PROBLEM, outcomes)
    assert (found.studies, found.raised, found.gross_misses) == (4, 1, 1)
    assert (found.coverage, found.alarms, found.seconds) == (0.5, 0.25, 1.0)
    assert found.mean == pytest.approx(0.012)
    assert found.spread == pytest.approx(math.sqrt(10) * 1e-3)
    assert found.robust_spread == pytest.approx(0.004 / 1.349, rel=1e-4)
    assert found.relative_error == pytest.approx(math.sqrt(11.5) / 10)
    assert found.stated_error == pytest.approx(0.001)
    assert found.cmc_ratio == pytest.approx(13_000 * 1e-5 / 0.0099)


def test_coverage_allows_for_the_error_of_the_reference():
    doubtful = replace(PROBLEM, answer=Answer(0.01, error=0.001))
    outcomes = [outcome(0.0125), outcome(0.007)]
    assert summarise(PROBLEM, outcomes).coverage == 0
    assert summarise(doubtful, outcomes).coverage == 0.5


@given(st.lists(st.floats(0, 1), min_size=2, max_size=20))
def test_squared_error_is_squared_bias_plus_variance(estimates):
    found = summarise(PROBLEM, [outcome(estimate) for estimate in estimates])
    variance = found.spread**2 * (1 - 1 / len(estimates))
    assert found.error**2 == pytest.approx((found.mean - 0.01) ** 2 + variance)


def test_a_store_survives_a_cut_at_any_byte(tmp_path):
    path = tmp_path / "studies.jsonl"
    first, second = (Job(Cell("RP8", "crude", 100), seed) for seed in range(2))
    Store(path).add(first, outcome(0.1))
    whole = path.read_bytes()
    for length in range(len(whole) - 1):
        path.write_bytes(whole + whole[:length])
        Store(path).add(second, outcome(0.2))
        assert Store(path).outcomes == {first: outcome(0.1), second: outcome(0.2)}


def test_the_published_cmc_ratios_follow_from_the_published_errors():
    entries = paper_tables.published()
    assert len(entries) == 3 * (3 + 5 + 5 + 9)
    for entry in entries:
        probability = float(f"{problems.get(entry.problem).probability:.0e}")
        runs = 13_000 if entry.table == 4 else entry.cell.budget
        low, high = (
            100 * runs * (entry.std_error + rounding) ** 2 / (probability * (1 - probability))
            for rounding in (-5e-7, 5e-7)
        )
        assert low - 0.005 <= entry.cmc_percent <= high + 0.005, entry


def test_the_tables_set_measured_beside_published_figures(tmp_path):
    found = results(tmp_path, {Cell("cannamela-1e-2", "classic:0.3", 13_000): 0.02})
    text = "\n".join(paper_tables.report(found))
    row = "| CE-SIS | 2 | 10017 | 283 | 149 | 10.52% | 9984 | 391 | 20.08% |"
    assert text.count(row) == 3
    assert "| CE-SIS | 1 | 1.39 | 2.71 | 0.72 | 0.38 |" in text


def test_suites_score_against_the_limit_or_the_best_peer(tmp_path):
    def times_limit(name, factor):
        problem = problems.get(name)
        return {Cell(name, "adaptive", 13_000): factor * problem.limit() / problem.probability}

    errors = times_limit("cannamela-1e-2", 1) | times_limit("ackley-d1-sd1", 4)
    errors |= {Cell(name, "adaptive", 13_000): 0.001 for name in ("RP8", "RP22")}
    errors |= {Cell("RP8", "ot-ce:0.1", 13_000): 0.01, Cell("RP22", "ot-ce:0.1", 13_000): 0.5}
    text = "\n".join(accuracy.report(results(tmp_path, errors)))
    assert "Error / limit: **2.00** in geometric mean, from 1.00 to 4.00." in text
    assert "Best peer's / ours: **13.04** in geometric mean, from 10.00 to 17.00." in text


def test_an_alarm_on_an_impossible_event_is_not_false():
    impossible = summarise(problems.get("impossible"), [outcome(0.0, reliable=False)])
    text = accuracy.totals([impossible, summarise(PROBLEM, [outcome(0.01)])])
    assert "0.0% are marked unreliable" in text


def test_break_even_cost():
    ours = summarise(PROBLEM, [outcome(0.011, seconds=1.4)])
    peer = summarise(PROBLEM, [outcome(0.012, seconds=0.1)])
    assert comparison.break_even(ours, peer) == pytest.approx(1.3 / (3 * 13_000))
    assert comparison.break_even(peer, ours) == math.inf


@pytest.mark.parametrize(
    ("errors", "runs", "measured"),
    [
        ((0.01, 0.01, 0.01), 1500, True),
        ((0.3, 0.09, 0.01), 4000, True),
        ((0.05, 0.2, 0.05), 13_000, True),
        ((0.05, 0.05, 0.2), 52_000, False),
    ],
)
def test_runs_needed_are_never_scaled_down(tmp_path, errors, runs, measured):
    cells = [Cell("linear-784", "adaptive", budget) for budget in (1500, 4000, 13_000)]
    found = results(tmp_path, dict(zip(cells, errors, strict=True)))
    needed = many_inputs.runs_needed(found, "linear-784", "adaptive")
    assert needed == (pytest.approx(runs), measured)


def test_timing_reports_seconds_and_gigabytes(tmp_path):
    cells = {Cell("cannamela-1e-2", method, 13_000): 0.1 for method in timing.METHODS}
    text = "\n".join(timing.report(results(tmp_path, cells, seconds=3.0, peak_bytes=5 * 10**8)))
    assert "| cannamela-1e-2 | 13,000 | 3.00 | 3.00 | 1.00 | 0.50 | 0.50 |" in text
