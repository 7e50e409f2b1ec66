"""The finished runs as training data."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from cesis_torch.estimation import replicates
from cesis_torch.estimation.records import Event, Round
from cesis_torch.estimation.runs import Runs
from cesis_torch.methods.base import Context

MANY_INPUTS = 20  # Past this, the trend takes much of the budget, and wide draws have no weight.
MOST_INPUTS = 10_000  # For a surrogate, which works on several copies of all its runs.
MOST_RUNS = 12_000  # More would add time to every fit, and little to its accuracy.
HOLD_OUT_EVERY = 5  # Enough to stop the max-affine fit on, and little to lose from it.
MOST_ELITES = 30  # Runs above an intermediate level: enough to fit, few enough to climb fast.


@dataclass(frozen=True)
class Evidence:
    """Up to ``MOST_RUNS`` runs to learn from.

    Attributes:
        level: The study's threshold or, while ``climbing``, an intermediate one below it.
        values: The inputs of the first few runs, in their own units.
        rounds: The round of each run.
        held_out: Runs that the max-affine regression is never trained on.
        table: Their outputs, for an event that has several.
        bulk: The 5%, 50% and 95% quantiles of the severity under the inputs' own distribution.
    """

    points: Tensor
    values: Tensor
    severity: Tensor
    log_weights: Tensor
    log_ratios: Tensor | None
    gradients: Tensor | None
    rounds: Tensor
    held_out: Tensor
    level: float
    climbing: bool
    bulk: tuple[float, float, float]
    table: Runs

    @property
    def failed(self) -> Tensor:
        return self.severity > self.level

    def __len__(self) -> int:
        return len(self.severity)


def gather(context: Context) -> Evidence | None:
    """Collect the runs, or return None if they give no hint: none, all alike, or all failed."""
    if not context.rounds:
        return None
    event, (numbers, rounds) = context.event, zip(*_sources(context), strict=True)
    quota = _round_quota([len(r) for r in rounds])
    rows = [_rows(r, event.failed(r), quota, context.generator) for r in rounds]

    def column(tensors: list[Tensor | None]) -> Tensor | None:
        parts = [t[i] for t, i in zip(tensors, rows, strict=True) if t is not None]
        return torch.cat(parts) if len(parts) == len(rows) else None

    pairs = list(zip(rounds, rows, strict=True))
    severity = torch.cat([event.severity(r)[i] for r, i in pairs])
    points = torch.cat([r.plan.points[i] for r, i in pairs])
    level = next_level(points, severity, event.level)
    if level is None:
        return None
    gradients = column([_gradients(r, context) for r in rounds])
    return Evidence(
        points=points,
        values=rounds[0].values[rows[0][:256]],
        severity=severity,
        log_weights=_with_stand_ins(torch.cat([r.run_log_weights[i] for r, i in pairs]), severity),
        log_ratios=column([r.log_ratios for r in rounds]),
        gradients=None if gradients is None else gradients.nan_to_num(0.0, 0.0, 0.0),
        rounds=torch.cat(
            [torch.full_like(i, number) for number, i in zip(numbers, rows, strict=True)]
        ),
        held_out=torch.cat([i % HOLD_OUT_EVERY == 0 for i in rows]),
        level=level,
        climbing=level < event.level,
        bulk=bulk_of(event.severity(rounds[0]), rounds[0].log_weights),
        table=Runs.join([r.runs.only_outputs()[i] for r, i in pairs]),
    )


class TrainingSet(NamedTuple):
    """The experimental design: all distinct runs, whether or not they have a weight.

    ``repeats`` counts the replicates left out. ``scatter`` is the most by which one differed from
    its original, over the median deviation of the first round's severities.
    """

    points: Tensor
    values: Tensor
    severity: Tensor
    repeats: int
    scatter: float

    @property
    def graded(self) -> bool:
        """Whether the output mostly tells how near a run came, unlike pass or fail, or a floor."""
        return len(self.severity.unique()) > max(len(self.severity) / 2, 2)


def training_set(context: Context, event: Event | None = None) -> TrainingSet:
    """For the study's event, or for that of one of its outputs."""
    event = event or context.event
    parts = [(r.plan.points, r.values, event.severity(r)) for _, r in _sources(context)]
    points, values, severity = map(torch.cat, zip(*parts, strict=True))
    first, again = replicates.pairs(points)
    early = event.severity(context.rounds[0])  # Later runs crowd at the threshold.
    size = (early - early.median()).abs().nan_to_num(0.0, 0.0).median()
    gaps = (severity[first] - severity[again]).abs().nan_to_num(0.0)
    scatter = float(gaps.max() / size) if gaps.any() else 0.0
    fresh = torch.ones_like(severity, dtype=torch.bool).index_fill_(0, again, False)
    return TrainingSet(points[fresh], values[fresh], severity[fresh], len(again), scatter)


def _sources(context: Context) -> list[tuple[int, Round]]:
    """The rounds with their numbers. The user's own runs count with the first."""
    rounds = list(enumerate(context.rounds))
    return rounds if context.known is None else [rounds[0], (0, context.known), *rounds[1:]]


def _gradients(round_: Round, context: Context) -> Tensor | None:
    """Known runs have none, and must not cost the others theirs."""
    return torch.zeros_like(round_.plan.points) if round_ is context.known else round_.gradients


def _with_stand_ins(log_weights: Tensor, severity: Tensor) -> Tensor:
    """A run with no weight borrows the weight of the drawn run that is next in severity."""
    drawn = log_weights > -math.inf
    if drawn.all() or not drawn.any():
        return log_weights
    ranked, order = severity[drawn].sort()
    nearest = torch.searchsorted(ranked, severity).clamp(max=len(ranked) - 1)
    return torch.where(drawn, log_weights, log_weights[drawn][order][nearest])


def within_reach(points: Tensor) -> Tensor:
    """Among many inputs, the points no further out than the prior is with a chance of 1e-19."""
    dimension = points.shape[1]
    most = special.chdtri(dimension, 1e-19) if dimension > MANY_INPUTS else math.inf
    return points.norm(dim=1).square() <= most


def noise_level(context: Context) -> float:
    """The mean square gap between the first round's replicates, over its severities' variance.

    Both are in the normal scores of their ranks, since one steep failure mode would dwarf the rest.
    """
    severity = context.event.severity(context.rounds[0])
    first, again = replicates.pairs(context.rounds[0].plan.points)
    gaps, finite = (
        (severity[first] - severity[again]).nan_to_num(0.0),
        severity[severity.isfinite()],
    )
    if not len(gaps) or len(finite) < 2:
        return 0.0
    if gaps.abs().max() <= replicates.ROUNDING * (finite - finite.median()).abs().median():
        return 0.0
    others = severity.index_fill(0, again, math.inf)
    known = others[others.isfinite()].sort().values.numpy(force=True)
    scores = special.ndtri((np.arange(len(known)) + 0.5) / len(known))
    one, other = (
        np.interp(severity[rows].numpy(force=True), known, scores) for rows in (first, again)
    )
    return max(float(np.square(one - other).mean()), replicates.ROUNDING**2)


def all_fail(context: Context) -> bool:
    return bool(context.rounds and context.event.failed(context.rounds[-1]).all())


def _round_quota(sizes: list[int]) -> int:
    """The most runs to take from any one round. Early rounds, which explore, stay whole."""
    room = MOST_RUNS
    for position, size in enumerate(sorted(sizes)):
        quota = room // (len(sizes) - position)
        if size > quota:
            return max(quota, 1)
        room -= size
    return max(sizes)


def _rows(round_: Round, failed: Tensor, quota: int, generator: torch.Generator) -> Tensor:
    """About ``quota`` of a round's runs: a random sample, and its heaviest failures."""
    device = failed.device
    # Repeats come last, with no weight. Beside its repeat, a run would seem easy to predict.
    count = int((round_.plan.log_weights > -math.inf).sum()) or len(round_)
    if count <= quota:
        return torch.arange(count, device=device)
    rows = torch.randint(count, (quota,), generator=generator, device=device)
    # The heaviest failures are the ones that the proposal is getting wrong.
    failures = failed[:count].nonzero().squeeze(-1)
    heaviest = round_.log_weights[failures].topk(min(len(failures), 8)).indices
    return torch.cat([rows, failures[heaviest]]).unique()


def next_level(points: Tensor, severity: Tensor, threshold: float) -> float | None:
    """The next threshold, from runs within the prior's reach. Wide ones fail far too early."""
    level = intermediate_level(severity[within_reach(points)], threshold)
    return intermediate_level(severity, threshold) if level is None else level


def intermediate_level(severity: Tensor, threshold: float) -> float | None:
    """The highest level, up to the threshold, that enough runs exceed to learn from.

    These are the elite samples of the multilevel cross-entropy method (Rubinstein, 1997, EJOR 99).
    """
    wanted = min(MOST_ELITES, math.ceil(math.sqrt(len(severity)) / 2))
    level = min(threshold, float(severity.topk(min(wanted + 1, len(severity))).values[-1]))
    above, below = severity[severity > level], severity[severity < level]
    if 3 * len(above) < wanted and len(below):  # Ties at the top.
        level = float(below.max())
    return level if severity.min() <= level < severity.max() else None


def bulk_of(severity: Tensor, log_weights: Tensor) -> tuple[float, float, float]:
    """The weighted 5%, 50% and 95% quantiles."""
    severity, order = severity.sort()
    cumulative = log_weights[order].softmax(0).cumsum(0)
    positions = torch.searchsorted(cumulative, cumulative.new_tensor([0.05, 0.5, 0.95]))
    low, middle, high = severity[positions.clamp(max=len(severity) - 1)].tolist()
    return low, middle, high
