"""The mean of any function of the runs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cesis_torch.answers.columns import Columns
from cesis_torch.answers.display import Answer
from cesis_torch.estimation import conditioning, diagnostics, estimator, tails
from cesis_torch.estimation.probability import Reporter
from cesis_torch.estimation.records import Event, Round
from cesis_torch.estimation.runs import Runs
from cesis_torch.estimation.wording import choices
from cesis_torch.storage.record import StudyRecord


@dataclass(frozen=True, repr=False)
class Mean(Answer):
    """The mean of a function of the runs. ``float()`` gives ``value``.

    Attributes:
        supported: False if the result is not reliable, if a few runs carry the mean, if its terms
            may have no variance, or if the weights do not cover where the function is not 0.
    """

    value: float
    std_error: float
    supported: bool

    def __float__(self) -> float:
        return self.value


def mean_of(
    function: Callable[[dict[str, Tensor]], Any],
    reporter: Reporter,
    columns: Columns,
    reliable: bool,
) -> Mean:
    """``c + E[f - c]``, with ``c`` the median of ``f``.

    That is 0 for a function that rare runs dominate. For any other it keeps the noise of the
    weights' total out of the estimate.
    """
    rounds, event = reporter.balanced, reporter.question()[1]
    runs = Runs.join([r.runs for r in rounds])
    log_weights = torch.cat(estimator.pooled_log_weights(rounds))
    values = _values(function, runs, event, columns).masked_fill(log_weights == -math.inf, 0.0)
    if unknown := int((~values.isfinite()).sum()):
        raise ValueError(
            f"The function is NaN or infinite for {unknown:,} runs. Runs that broke, or did not "
            "reach a site, have NaN there: give them a number, as with torch.nan_to_num."
        )
    centre = 0.0
    if reporter.is_complete:
        ranked, order = values.sort()
        centre = float(ranked[(log_weights[order].softmax(0).cumsum(0) < 0.5).sum()])
    mean = estimator.reported_mean(rounds, (values - centre).split(list(map(len, rounds))))
    log_terms = log_weights + (values - centre).abs().log()
    covered = reporter.is_complete or not values[~event.failed(runs)].any()
    light = diagnostics.is_even(log_terms) and tails.tail_shape(log_terms) <= tails.NO_INTERVAL
    return Mean(centre + mean.value, mean.std_error, reliable and covered and light)


class _ByName(dict[str, Tensor]):
    def __missing__(self, name: str) -> Tensor:
        raise KeyError(f"The runs have no {name!r}. {choices(name, self)}")


def _values(
    function: Callable[[dict[str, Tensor]], Any], runs: Runs, event: Event, columns: Columns
) -> Tensor:
    outputs = {name: part.output(runs) for name, part in zip(event.names, event.parts, strict=True)}
    given = _ByName({name: c.clone() for name, c in (outputs | columns.by_site(runs)).items()})
    values = torch.as_tensor(function(given), dtype=torch.float64, device=runs.outputs.device)
    if values.numel() != len(runs):
        raise ValueError(
            f"The function gave shape {tuple(values.shape)} for {len(runs):,} runs, and must give "
            "one number a run. They are stacked on the left: index with x[:, 0], reduce with "
            "x.sum(-1)."
        )
    return values.detach().flatten()


def log_evidence(record: StudyRecord, reliable: bool) -> Mean:
    if not record.event.conditioned:
        raise ValueError("Only a study with condition=True has an evidence.")
    total = estimator.pooled_mean(
        record.weighted().rounds, lambda r: torch.ones_like(r.log_weights)
    )
    return Mean(conditioning.log_evidence(record.rounds), total.cov, reliable)


def crude_runs(rounds: Sequence[Round], event: Event, estimate: estimator.Estimate) -> float:
    """The variance of the payoff over the squared error of the runs; NaN if there is none."""
    if not (estimate := estimate.of_runs).std_error:
        return math.nan
    return max(estimator.typical_payoff(rounds, event) / estimate.value - 1, 0.0) / estimate.cov**2
