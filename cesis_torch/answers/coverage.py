"""Whether a study's runs reach the places that other input distributions make likely.

The weights show trouble only where there are runs. So the other distribution ``g`` is searched,
with no simulator, for inputs at which ``r = g / f`` is larger than at nearly any run. The study
says that failures which it missed have little probability under ``f``. Put where ``r`` is largest,
they have the most under ``g`` (the lemma of Neyman and Pearson), and that is the doubt returned.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from cesis_torch.estimation.diagnostics import MIN_FAILURES
from cesis_torch.model.errors import ModelError
from cesis_torch.model.input_law import InputLaw
from cesis_torch.model.maps import log_density
from cesis_torch.model.maps.density import unwrap

FARTHEST = 8.0  # Standard deviations. The 1e-15 beyond cannot be told from rounding at an end.
SPREADS, DRAWS_A_SPREAD = (1.0, 2.0, 4.0, 8.0), 96  # Even in the log, up to the farthest.
PARTICLES, KEPT, MOVES, MOST_LEVELS = 192, 24, 4, 30  # Right to a factor of a few, which will do.
NO_CHANCE = 1e-15  # Torch gives a category of probability 0 the log of float64's epsilon.
MARGIN = math.log(2)  # The peak of a bounded ratio lies between runs, and not beyond them.
ROUNDING = 1e-6  # Log ratios that differ by less are equal.


class Cells(NamedTuple):
    """Parts of the inputs' space, each with its probability under ``g`` and its ``log r``."""

    masses: Tensor
    log_ratios: Tensor

    def above(self, level: float) -> Cells:
        beyond = self.log_ratios > level + ROUNDING
        return Cells(self.masses[beyond], self.log_ratios[beyond])

    def most(self, allowance: float) -> float:
        """The largest probability under ``g`` of a set that has ``allowance`` under ``f``."""
        log_ratios, order = self.log_ratios.sort(descending=True)
        costs = self.masses[order] * (-log_ratios).exp()
        left = (allowance - (costs.cumsum(0) - costs)).clamp(min=0)
        return float((self.masses[order] * (left / costs).nan_to_num(1.0).clamp(max=1)).sum())


def wide_normals(dimension: int) -> tuple[Tensor, Tensor]:
    """Fixed points out to the farthest, with importance weights that sum to about 1."""
    spreads = torch.tensor(SPREADS, dtype=torch.float64, device="cpu")
    generator = torch.Generator("cpu").manual_seed(0)
    u = _normals(generator, len(SPREADS) * DRAWS_A_SPREAD, dimension)
    u = u * spreads.repeat_interleave(DRAWS_A_SPREAD)[:, None]
    squares = u.square().sum(1, keepdim=True)
    wide = (squares * (1 - spreads**-2) / 2 - dimension * spreads.log()).logsumexp(1)
    return u.clamp(-FARTHEST, FARTHEST), (-wide).exp() / DRAWS_A_SPREAD


def doubt(
    own: InputLaw,
    other: InputLaw,
    values: Tensor,
    log_ratios: Tensor | None,
    *,
    allowance: float,
    negligible: float,
) -> float:
    """The most failure probability under ``other`` that may lie beyond the runs.

    ``log_ratios`` are those of all runs, or None if they vouch for no place. ``values`` are the
    inputs of the runs that have weight.
    Raises :class:`ModelError` if ``other`` gives inputs that ``own`` cannot.
    """
    reach = -math.inf
    if log_ratios is not None:
        reach = float(log_ratios.sort(descending=True).values[:MIN_FAILURES][-1]) + MARGIN
    u, masses = wide_normals(other.dimension)
    searches = [
        Cells(masses, _log_ratios(own, other, u)).above(reach),  # It finds separate modes.
        _climb(own, other, negligible).above(reach),  # It works in any dimension.
        *_rare_categories(own, other, values),
    ]
    return max(cells.most(allowance) for cells in searches)


def _log_ratios(own: InputLaw, other: InputLaw, u: Tensor) -> Tensor:
    drawn = other.draw(u)
    scored = own.score(drawn.values)
    outside = (scored.terms == -math.inf) & drawn.terms.isfinite()
    if outside.any():
        row, column = outside.nonzero()[0].tolist()
        site = own.layout.sites[column]
        raise _grown(site.name, drawn.values[row, site.values])
    return (drawn.log_density - scored.log_density).nan_to_num(-math.inf, math.inf, -math.inf)


def _climb(own: InputLaw, other: InputLaw, negligible: float) -> Cells:
    """Subset simulation (Au and Beck, 2001) of ``log r``, with Crank-Nicolson moves."""
    generator = torch.Generator("cpu").manual_seed(1)
    u = _normals(generator, PARTICLES, other.dimension)
    heights, mass, cells = _log_ratios(own, other, u), 1.0, []
    steps = torch.linspace(0.15, 0.7, PARTICLES, dtype=u.dtype, device="cpu")[:, None]
    for _ in range(MOST_LEVELS):
        level = heights.sort().values[-KEPT - 1] + ROUNDING
        kept = (heights > level).nonzero().flatten()
        if not len(kept) or mass < negligible:
            break
        passed = heights[heights <= level]
        cells.append(Cells(torch.full_like(passed, mass / PARTICLES), passed))
        mass *= len(kept) / PARTICLES
        parents = kept[torch.arange(PARTICLES, device="cpu") % len(kept)]
        u, heights = u[parents], heights[parents]
        for _ in range(MOVES):
            moved = (1 - steps**2).sqrt() * u + steps * _normals(generator, *u.shape)
            reached = _log_ratios(own, other, moved.clamp(-FARTHEST, FARTHEST))
            taken = reached > level
            u, heights = torch.where(taken[:, None], moved, u), torch.where(taken, reached, heights)
    cells.append(Cells(torch.full_like(heights, mass / PARTICLES), heights))
    return Cells(*map(torch.cat, zip(*cells, strict=True)))


def _rare_categories(own: InputLaw, other: InputLaw, values: Tensor) -> Iterator[Cells]:
    """Categories that gain and that few runs have. No slope leads a search to them."""
    for site in own.layout.sites:
        old, new = (unwrap(law.distributions[site.name]) for law in (own, other))
        if not new.has_enumerate_support:
            continue
        seen = site.cut(values)
        if hasattr(old, "_categorical") and hasattr(new, "_categorical"):  # They are one-hot.
            old, new = old._categorical, new._categorical
            seen = seen if site.one_hot else seen.argmax(-1)
        if new.event_shape:
            continue
        labels = new.enumerate_support(expand=False).flatten().to(values)
        grid = labels.reshape(-1, *[1] * (seen.dim() - 1)).expand(-1, *seen.shape[1:])
        before, after = (log_density(d, grid, labels[0]) for d in (old, new))
        before, after = before.reshape(len(labels), -1), after.reshape(len(labels), -1)
        grown = (before < math.log(NO_CHANCE)) & (after > before + 1) & (after.exp() > NO_CHANCE)
        if grown.any():
            raise _grown(site.name, labels[grown.any(1)][0])
        columns = seen.reshape(len(seen), -1).T.to(labels).contiguous().sort().values
        wanted = labels.expand(len(columns), -1).contiguous()
        counts = torch.searchsorted(columns, wanted, right=True) - torch.searchsorted(
            columns, wanted
        )
        rare = counts.T < MIN_FAILURES
        yield Cells(after[rare].exp(), (after - before)[rare]).above(0.0)


def _normals(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")


def _grown(name: str, value: Tensor) -> ModelError:
    example = f", such as {float(value):.8g}," if value.numel() == 1 else ""
    return ModelError(
        f"The other model gives {name!r} values{example} that the study's cannot. The support "
        "has grown, and no run says what happens there. Make the study with the wider "
        "distribution, and reweight it to the narrower one."
    )
