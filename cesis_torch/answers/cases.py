"""The values of discrete inputs, ranked by their share of the failure probability."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from cesis_torch.answers.display import Answer, Rows
from cesis_torch.answers.failures import FailedRuns
from cesis_torch.estimation.wording import choices
from cesis_torch.model.calls.layout import Layout, Site

FEWEST_FAILURES = 5  # With fewer, the error of a case's share is a guess.


@dataclass(frozen=True, repr=False)
class Case(Answer):
    """One choice of values, such as an image of a data set.

    Attributes:
        values: By site name. None for a site that the case's runs did not reach.
        share: The chance of the case, given failure.
        failures: How many failed runs it has.
        supported: False if those are too few to give an error, or the result is not reliable.
    """

    values: dict[str, int | None]
    share: float
    std_error: float
    failures: int
    supported: bool


def rank_cases(
    failed: FailedRuns, layout: Layout, names: Sequence[str], reliable: bool
) -> Rows[Case]:
    """The cases that have a failed run, largest share first."""
    sites = _sites(layout, names)
    columns = [site.values.start for site in sites]
    values = failed.gather(lambda r: r.values[:, columns])
    if (values.nan_to_num(0.0).frac() != 0).any():
        raise ValueError(f"Only whole numbers make cases, and {list(names)} have fractions.")
    kinds, members = values.nan_to_num(-0.5).unique(dim=0, return_inverse=True)
    cases = []
    for number, kind in enumerate(kinds.tolist()):
        named = {s.name: None if x % 1 else int(x) for s, x in zip(sites, kind, strict=True)}
        share, count = failed.share(members == number), int((members == number).sum())
        supported = reliable and failed.are_enough and count >= FEWEST_FAILURES
        cases.append(Case(named, share.value, share.std_error, count, supported))
    return Rows(sorted(cases, key=lambda case: -case.share))


def _sites(layout: Layout, names: Sequence[str]) -> list[Site]:
    single = {site.name: site for site in layout.sites if site.width == 1}
    for name in names:
        if name not in single:
            listed = choices(name, single) if single else "Cases need a site such as an index."
            raise ValueError(f"No input of one value is {name!r}. {listed}")
    columns = {category.column for category in layout.categories}
    usual = [
        s for s in single.values() if s.values.start in columns or not s.dtype.is_floating_point
    ]
    if not (names or usual):
        raise ValueError(
            "No input is a single category. List such a site in the study's `inputs`, or name "
            "one that takes whole numbers, as in cases('count')."
        )
    return [single[name] for name in names] or usual
