"""Sobol indices of the failure indicator, by site (Sobol, 2001; Jansen, 1999).

Take a failure, and draw some of its inputs anew. If it still fails with only site ``i`` kept, that
site explains it: ``S_i = (P(fails again) - P) / (1 - P)``. If it is safe once site ``i`` alone is
new, it needed that site: ``T_i = P(safe) / (1 - P)``.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch

from cesis_torch.answers.display import Answer
from cesis_torch.answers.surrogate.population import Population
from cesis_torch.estimation import estimator

REPLICATE = 1024  # Each site takes two passes over the failures. This leaves errors of about 0.01.


@dataclass(frozen=True, repr=False)
class SobolIndex(Answer):
    """The shares of the variance of failure, as a 0 or a 1, that one site accounts for.

    Attributes:
        first_order: By itself. Rare failures mostly need several inputs at once, so it is small.
        total: With all its interactions. Near 0, the site could be fixed at any ordinary value.
    """

    name: str
    first_order: float
    first_order_std_error: float
    total: float
    total_std_error: float
    supported: bool = True
    rests_on: str = "surrogate"


def sobol_indices(population: Population) -> Iterator[SobolIndex]:
    some = population.thinned(REPLICATE)
    some = some.only(some.failed.view(2, -1).any(0))
    rounds, failed = some.rounds(), some.failed
    whole = estimator.reported_mean(rounds, [failed])
    generator = torch.Generator(some.points.device).manual_seed(2)
    fresh = torch.empty_like(some.points).normal_(generator=generator)
    for site in population.record.layout.sites:
        own = torch.zeros_like(fresh[0], dtype=torch.bool)
        own[site.coordinates] = True
        kept = failed & some.at(some.points.where(own, fresh)).failed
        needed = failed & ~some.at(fresh.where(own, some.points)).failed
        figures = []
        for flags, chance in (kept, whole.value), (needed, 0.0):
            share = estimator.pooled_ratio(rounds, [flags], [failed])
            # A share that no point shows may still be as large as a few points' weight.
            error = max(share.std_error, 2 / len(fresh))
            index = min(max((share.value - chance) / (1 - whole.value), 0.0), 1.0)
            figures += [index, error / (1 - whole.value)]
        first, first_error, total, total_error = figures
        first = min(first, total)  # Only chance could say otherwise.
        yield SobolIndex(site.name, first, first_error, total, total_error, whole.has_enough_hits)
