"""Runs that raised or gave NaN, and how much the way of counting them matters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from cesis_torch.estimation import estimator
from cesis_torch.estimation.records import Event, Note, OnError, Round

MANY_BROKEN = 0.1
MOSTLY_BROKEN = 0.5


def count(rounds: Sequence[Round]) -> int:
    return sum(int(r.outputs.isnan().sum()) for r in rounds)


def other_choice(event: Event) -> OnError:
    return "safe" if event.on_error == "failure" else "failure"


def other_probability(rounds: Sequence[Round], event: Event) -> float:
    """The estimate with broken runs counted the other way."""
    other = replace(event, on_error=other_choice(event))
    return min(estimator.failure_probability(rounds, other).value, 1.0)


def notes(rounds: Sequence[Round], event: Event) -> list[Note]:
    """Warn if many runs broke, or if they decide the estimate."""
    broken, runs = count(rounds), sum(len(r) for r in rounds)
    if not broken:
        return []
    found = []
    if broken > MANY_BROKEN * runs:
        # A method may seek out a rare crash, so the share of runs alone proves no fault.
        chance = estimator.pooled_mean(rounds, lambda r: r.outputs.isnan()).value
        found.append(
            Note(
                "many-broken-runs",
                f"{broken:,} of {runs:,} runs raised an error or gave NaN. Check that this is "
                'meant: on_error="raise" stops at the first such run and shows its cause.',
                serious=chance > MOSTLY_BROKEN,
            )
        )
    estimate = estimator.failure_probability(rounds, event)
    value, other = min(estimate.value, 1.0), other_probability(rounds, event)
    if abs(other - value) > estimate.std_error:
        found.append(
            Note(
                "broken-runs-matter",
                f'With on_error="{other_choice(event)}" the estimate would be {other:.3g}, not '
                f"{value:.3g}: a change larger than its standard error. Find out whether the "
                "broken runs are failures; `table()` lists their inputs.",
                # Counting them as failures errs on the safe side.
                serious=other > value,
            )
        )
    return found
