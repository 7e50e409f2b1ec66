"""Rounds of plain importance sampling from normal mixtures, made without a study."""

import math

import torch
from scipy import stats

from cesis_torch.estimation.records import Plan, Round
from cesis_torch.estimation.runs import Runs

Z = stats.norm.isf(1e-5 / 2)
"""Standard errors within which an estimate must lie: a false alarm once in 100,000."""

PRIOR = ((0.0, 1.0),)


def first_input(points, generator):
    return points[:, 0]


def drawn(runs, parts=PRIOR, *, seed=0, dimension=1, credit=None, simulate=first_input):
    """A round from the equal mixture of ``parts``: (leading means, scale) pairs."""
    generator = torch.Generator().manual_seed(seed)
    means = torch.zeros(len(parts), dimension, dtype=torch.float64)
    for row, (mean, _) in zip(means, parts, strict=True):
        leading = torch.tensor(mean, dtype=torch.float64).reshape(-1)
        row[: len(leading)] = leading
    scales = means.new_tensor([scale for _, scale in parts])[:, None]
    chosen = torch.randint(len(parts), (runs,), generator=generator)
    noise = torch.randn(runs, dimension, generator=generator, dtype=torch.float64)
    points = means[chosen] + scales[chosen] * noise
    log_parts = -(((points[:, None] - means) / scales).square() / 2 + scales.log()).sum(-1)
    log_weights = -(points.square() / 2).sum(-1) - log_parts.logsumexp(1) + math.log(len(parts))
    plan = Plan(points, "normal", log_weights, None, runs, runs if credit is None else credit)
    return Round(plan, 0, Runs(points, simulate(points, generator).double()[:, None]))


def given(outputs, weights=None, *, groups=None, group_count=None, credit=1.0, notes=()):
    """A round with these very outputs and weights."""
    outputs = torch.tensor(outputs, dtype=torch.float64)
    log_weights = outputs.new_tensor([1.0] * len(outputs) if weights is None else weights).log()
    groups = None if groups is None else torch.tensor(groups)
    points = torch.arange(len(outputs), dtype=torch.float64)[:, None]
    count = group_count or len(outputs)
    return Round(
        Plan(points, "normal", log_weights, groups, count, credit, notes=notes),
        0,
        Runs(points, outputs[:, None]),
    )


def counted(failures, runs, credit=None):
    """A crude round with so many outputs of 1, and the rest 0."""
    return given([1.0] * failures + [0.0] * (runs - failures), credit=credit or runs)


def fewest_hits(studies, chance=0.95):
    """Intervals with this coverage hit the truth less often once in 10,000."""
    return stats.binom.ppf(1e-4, studies, chance)
