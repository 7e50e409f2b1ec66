"""The defensive mixture, whose fixed shares of the runs bound the weights if the fit is wrong.

With ``q = Σ a_j q_j``, no weight exceeds ``f / (a_j q_j)`` (Hesterberg, 1995, Technometrics 37).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from cesis_torch.methods.adaptive.evidence import MANY_INPUTS
from cesis_torch.methods.adaptive.optimal import FAINT_FAILURES, OptimalDensity
from cesis_torch.methods.adaptive.proposal.cross_entropy import DensityFit, widened
from cesis_torch.methods.adaptive.protocols import Candidates, Surrogate
from cesis_torch.methods.base import Context
from cesis_torch.mixtures.half_spaces import HalfSpaceMixture
from cesis_torch.mixtures.histogram import Histogram, HistogramMixture
from cesis_torch.mixtures.rqmc import draw_replicates
from cesis_torch.mixtures.subspace import SubspaceMixture

# Shares of a round's runs. Each costs about half its size in error when the fit is right.
FIT_RUNS = 0.008  # Only keeps every candidate's chance of selection away from 0.
SHARP_RUNS = 0.4  # Past a sharp edge, one misjudged run would outweigh the whole stated error.
FAILURES_RUNS = 0.015  # In case the surrogate ignores failures already seen.
BRIDGE_RUNS = 0.025  # Between the prior and the failures lie small chances with much of its mass.
JUMPY_RUNS = 0.15  # More on the bridge, where no trend announces failure.
WIDE_RUNS = 0.025  # For a region that the trend hides.
MANY_INPUTS_WIDE_RUNS = 0.06  # More, for enough of them to fail that they can be counted.
OUTPUTS_RUNS = 0.08  # For each output by itself: its own estimate, and a check on its surrogate.
MODES_RUNS = 0.08  # For the search's design points, in case the surrogate loses one.
CLIMB_RUNS = 0.25  # Runs well beyond an intermediate level let the next be much higher.
MOST_PRIOR_RUNS = 0.6  # Under power-tailed noise the known failures still need the rest.
EARLY_RUNS = 600  # The shares are several times as large until about so many runs are in.


class Component(NamedTuple):
    """A mixture, its mixing weight among the candidates, and its least share of the runs."""

    mixture: SubspaceMixture
    candidates: float
    runs: float


class DefensiveMixture:
    """A ``Proposal``. Each of any ``histograms`` comes with its share, of candidates and runs."""

    def __init__(
        self, components: Sequence[Component], histograms: Sequence[tuple[Histogram, float]] = ()
    ) -> None:
        self.gaussians = SubspaceMixture.blend([(c.candidates, c.mixture) for c in components])
        self.distribution: SubspaceMixture | HistogramMixture = self.gaussians
        shares = self.gaussians.logits.new_tensor([share for _, share in histograms])
        if histograms:
            (edges, masses), *own = (histogram for histogram, _ in histograms)
            self.distribution = HistogramMixture(
                edges, masses, shares, *(each.masses for each in own), **self.gaussians.tensors()
            )
        self.defensive_share = sum(c.runs for c in components) + float(shares.sum())
        total = sum(c.candidates for c in components) / (1 - float(shares.sum()))
        rates = SubspaceMixture.line_up(
            [c.mixture for c in components],
            [torch.full_like(c.mixture.logits, c.runs * total / c.candidates) for c in components],
        )
        self._rates = torch.cat([torch.ones_like(shares), rates])

    def draw(self, replicates: int, size: int, generator: torch.Generator) -> Candidates:
        points, log_weights, shares = draw_replicates(
            self.distribution, replicates, size, generator
        )
        return Candidates(points, log_weights, self._rates @ shares)


def components(
    context: Context,
    fit: DensityFit,
    failures: SubspaceMixture,
    wide: SubspaceMixture,
    surrogate: Surrogate,
    climbing: bool,
    thinned: bool,
) -> list[Component]:
    """The fit to the optimal density, and the mixtures that guard against its being wrong."""
    early = min(1.0, min(EARLY_RUNS, 0.1 * context.budget) / context.spent)
    spare = 1.0 if thinned else 0.3  # Without thinning, a share of candidates is one of runs.
    sharp = SHARP_RUNS * (surrogate.boundary == "sharp")
    bridge_runs = BRIDGE_RUNS * (1 + 3 * early) + JUMPY_RUNS * (surrogate.boundary == "jumpy")
    wide_runs = WIDE_RUNS * (1 + 5 * early)
    wide_runs += MANY_INPUTS_WIDE_RUNS * (context.inputs.dimension > MANY_INPUTS)
    listed = {
        "fit": Component(fit.mixture, 0.6, FIT_RUNS + 0.75 * sharp),
        "widened": Component(widened(fit.shaped), 0.15 * spare, FIT_RUNS + 0.25 * sharp),
        "failures": Component(failures, 0.06 * spare, FAILURES_RUNS * (1 + 2 * early)),
        "bridge": Component(widened(failures, stretch=0.65), 0.1 * spare, bridge_runs),
        "wide": Component(wide, 0.1 * spare, wide_runs),
    }
    if (centres := surrogate.subspace.centres) is not None and len(centres):
        each = wide.shifted_to(centres, centres.new_ones(len(centres)))
        listed["outputs"] = Component(each, 0.12 * spare, OUTPUTS_RUNS * (1 + early))
    proposals = (r.plan.proposal for r in reversed(context.rounds))
    if modes := next((p for p in proposals if isinstance(p, HalfSpaceMixture)), None):
        each = wide.shifted_to(modes.centres, modes.shares.sum(1))
        listed["modes"] = Component(each, 0.12 * spare, MODES_RUNS)
    if climbing:
        listed["climb"] = Component(widened(fit.mixture, stretch=1.5), 0.15, CLIMB_RUNS)
    if (share := _prior_share(context, surrogate, fit.log_mass)) > 0.01:
        prior = SubspaceMixture.spherical(wide.basis, [(1.0, 1.1, 1.0)])
        listed["prior"] = Component(prior, share / (3 if thinned else 1 - share), share)
    return [part for name, part in listed.items() if name not in context.without]


def _prior_share(context: Context, surrogate: Surrogate, log_mass: float) -> float:
    """The runs owed to ordinary inputs because of the noise's power tail, which ``s`` omits."""
    basis = surrogate.subspace.basis
    if surrogate.tail_chance(basis.T) is None:
        return 0.0
    points = basis.new_empty(256, len(basis)).normal_(generator=context.generator)
    if (chances := surrogate.tail_chance(points)) is None:
        return 0.0
    chance = float(chances.median())
    worthwhile = (chance / (chance + 0.3 * FAINT_FAILURES / context.budget)) ** 2
    given = float(OptimalDensity(surrogate, context.budget)(points)[0].median().exp())
    owed = math.sqrt(chance) * worthwhile - given
    return min(MOST_PRIOR_RUNS, owed / (owed + math.exp(log_mass))) if owed > 0 else 0.0
