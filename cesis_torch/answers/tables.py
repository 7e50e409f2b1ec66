"""The study as plain tables."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, TypedDict

import torch
from numpy.typing import NDArray

from cesis_torch.answers.columns import Columns
from cesis_torch.estimation import estimator
from cesis_torch.estimation.event import Expectation
from cesis_torch.estimation.probability import Reporter
from cesis_torch.estimation.records import Event, Round
from cesis_torch.methods.adaptive.active import FORECAST
from cesis_torch.model.calls.layout import entry_name

OWN_COLUMNS = ("run", "round", "failed", "weight")
MOST_INDICATORS = 1000  # A one-hot site with more entries has only its index in the table.


class HistoryRow(TypedDict):
    """One round, and the pooled estimate as it stood after it.

    ``surrogate_probability`` is the Gaussian process's own, for the ``level``, or None.
    """

    round: int
    runs: int
    total_runs: int
    failures: int
    broken: int
    level: float
    share: float
    round_probability: float
    round_std_error: float
    probability: float
    std_error: float
    surrogate_probability: float | None


def history(rounds: Sequence[Round], event: Event, probe_runs: int) -> list[HistoryRow]:
    rows: list[HistoryRow] = []
    total_runs = probe_runs
    for index, (r, share) in enumerate(zip(rounds, estimator.shares(rounds), strict=True)):
        failed = event.failed(r)
        alone = estimator.round_mean(r, event.payoff(r))
        so_far = Reporter(rounds[: index + 1], event).estimate()
        total_runs += len(r) + r.reruns
        forecast = FORECAST.of(rounds[index + 1].plan.state) if index + 1 < len(rounds) else None
        level = r.plan.level if forecast is None else float(forecast.level)
        rows.append(
            HistoryRow(
                round=index,
                runs=len(r),
                total_runs=total_runs,
                failures=int(failed.sum()),
                broken=int(r.runs.broken.sum()),
                level=event.threshold if level is None else event.sign * level,
                share=share,
                round_probability=alone.value,
                round_std_error=alone.std_error,
                probability=so_far.value,
                std_error=so_far.std_error,
                surrogate_probability=None if forecast is None else float(forecast.probability),
            )
        )
    return rows


def only_learn(rows: Sequence[HistoryRow]) -> int:
    """How many of the first rounds have no estimate but a surrogate's, or none at all."""
    if all(row["surrogate_probability"] is None for row in rows):
        return 0
    return next((row["round"] for row in rows[1:] if row["share"]), len(rows))


def run_table(rounds: Sequence[Round], event: Event, named: Columns) -> dict[str, NDArray[Any]]:
    """A row a run, as columns. A site named like another column gets a prefix."""
    outputs = {
        f"output:{name}" if name in OWN_COLUMNS else name: torch.cat(
            [part.output(r) for r in rounds]
        )
        for name, part in zip(event.names, event.parts, strict=True)
    }
    sizes = torch.tensor([len(r) for r in rounds], device="cpu")
    failed = torch.cat([event.failed(r) for r in rounds])
    weights = torch.cat(estimator.pooled_log_weights(rounds)).exp()
    if (total := float(weights[failed].sum())) > 0.5 and not isinstance(event, Expectation):
        # Near 1 the estimate comes from the safe runs, and the failed ones share it out.
        weights[failed] *= Reporter(rounds, event).estimate().value / total
    columns = {
        "run": torch.cat([r.first_run + torch.arange(len(r), device="cpu") for r in rounds]),
        "round": torch.repeat_interleave(sizes),
        **outputs,
        "failed": failed,
        "weight": weights,
    }
    for column, name in enumerate(named.names):
        while name in columns:
            name = f"{'recorded' if named.is_recorded(column) else 'input'}:{name}"
        columns[name] = torch.cat([named.of(r.runs, column) for r in rounds])
    for site in named.layout.sites:
        if 0 < site.width * site.one_hot <= MOST_INDICATORS:
            hot = torch.cat([site.cut(r.values) for r in rounds])[..., None]
            hot = (hot == torch.arange(site.one_hot, device=hot.device)).double()
            indices = itertools.product(*map(range, hot.shape[1:]))
            for index, entries in zip(indices, hot.flatten(1).unbind(1), strict=True):
                columns.setdefault(entry_name(site.name, index), entries)
    return {name: column.cpu().numpy() for name, column in columns.items()}
