"""The study as plain tables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypedDict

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
        failed = event.failed(r.outputs)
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
