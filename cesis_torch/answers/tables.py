"""The study as plain tables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypedDict

import torch
from numpy.typing import NDArray

from cesis_torch.estimation import estimator
from cesis_torch.estimation.records import Event, Round


class HistoryRow(TypedDict):
    """One round, and the pooled estimate as it stood after it."""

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


def history(rounds: Sequence[Round], event: Event, probe_runs: int) -> list[HistoryRow]:
    rows: list[HistoryRow] = []
    parts = []
    total_runs = probe_runs
    for index, (r, share) in enumerate(zip(rounds, estimator.shares(rounds), strict=True)):
        failed = event.failed(r)
        parts.append(estimator.round_mean(r, failed))
        so_far = estimator.pool(estimator.shares(rounds[: index + 1]), parts)
        total_runs += len(r)
        rows.append(
            HistoryRow(
                round=index,
                runs=len(r),
                total_runs=total_runs,
                failures=int(failed.sum()),
                broken=int(r.outputs.isnan().sum()),
                level=event.threshold if r.plan.level is None else event.sign * r.plan.level,
                share=share,
                round_probability=parts[-1].value,
                round_std_error=parts[-1].std_error,
                probability=min(so_far.value, 1.0),
                std_error=so_far.std_error,
            )
        )
    return rows


def run_table(
    rounds: Sequence[Round], event: Event, names: Sequence[str]
) -> dict[str, NDArray[Any]]:
    """A row a run, as columns. An input named like another column gets the prefix ``input:``."""
    outputs = torch.cat([r.outputs for r in rounds])
    sizes = torch.tensor([len(r) for r in rounds], device="cpu")
    columns = {
        "run": torch.cat([r.first_run + torch.arange(len(r), device="cpu") for r in rounds]),
        "round": torch.repeat_interleave(sizes),
        "output": outputs,
        "failed": torch.cat([event.failed(r) for r in rounds]),
        "weight": torch.cat(estimator.pooled_log_weights(rounds)).exp(),
    }
    values = torch.cat([r.values for r in rounds])
    for name, column in zip(names, values.unbind(1), strict=True):
        while name in columns:
            name = f"input:{name}"
        columns[name] = column
    return {name: column.cpu().numpy() for name, column in columns.items()}
