"""The proposal for a first passage: a shift to the design point of every step and side."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from cesis_torch.estimation import estimator
from cesis_torch.methods.adaptive.evidence import Evidence
from cesis_torch.methods.adaptive.optimal import OptimalDensity
from cesis_torch.methods.adaptive.proposal import exploration
from cesis_torch.methods.adaptive.proposal.gaussian import GaussianFamily
from cesis_torch.methods.adaptive.protocols import Adaptation, Candidates, Surrogate
from cesis_torch.methods.adaptive.surrogate.passage import Passage, measure_misfit
from cesis_torch.methods.base import Context
from cesis_torch.methods.missing_mass import MissingMass
from cesis_torch.mixtures.distributions import normal_log_density
from cesis_torch.mixtures.rqmc import shifted_sobol
from cesis_torch.mixtures.sliding import SlidingMixture, filtered
from cesis_torch.mixtures.subspace import SubspaceMixture

CANDIDATES = 1024  # Enough to place one level.
EVEN_SHARE = 0.15  # Of each layer, equal for all steps and sides in case the gains are wrong.
NEAREST, FURTHEST = 0.5, 1.3  # No shift vanishes, and none far exceeds the likeliest step's.
FIRST_QUANTILE, LEVEL_STEPS = 0.25, 2  # The level starts low among the failures, and soon settles.
# Each layer's shift as a multiple of the fitted one, its share of the candidates, and of the runs.
FIT = (1.0, 0.65, 0.25)  # Owed its runs whatever the surrogate says, which bounds the weights.
BRIDGE = (0.7, 0.2, 0.06)  # For failures that the filter explains only in part.
CLIMB = (1.35, 0.3, 0.25)
WIDE_CANDIDATES, WIDE_RUNS = 0.35, 0.35  # Only they can show another failure mode.
PRIOR_SHARE = 0.15  # Of those, from the prior itself, which bounds every weight.
USUAL_DRAWS = 64  # Enough for a rough median.
SURPRISES_TO_WARN = 2  # One may be a peak that the filter puts at the wrong step.
BEARING_SHIFTS = (3.2, 4.8)  # Towards them, where a mode that matters would lie.
MOST_MISSING = 1.0  # Times the estimate. With few wide runs, their bound would say nothing.
LEAST_SCALE = 1.3  # Narrower runs could not be told from the others by their size.


class LayeredShifts:
    """A ``Proposal``: a unit normal at each step's design point, weighted by ``Φ(-β_t)``.

    This follows Au and Beck (2001, "First excursion probabilities for linear systems"). Each layer
    repeats those components, with their shifts stretched.
    """

    def __init__(
        self,
        model: Passage,
        level: float,
        layers: list[tuple[float, float, float]],
        wide: SubspaceMixture,
        wide_runs: float,
    ) -> None:
        taps, gains, offsets, common = (tensor.double() for tensor in model)
        energy = filtered(torch.ones_like(common), taps.square(), len(gains)).clamp(min=0)
        spreads = (gains**2 * energy + common @ common).sqrt().clamp(min=1e-3 * float(taps.norm()))
        distances = ((level - offsets) / spreads).clamp(min=NEAREST)
        chances = torch.special.log_ndtr(-distances).flatten().softmax(0).view_as(distances)
        shares = (1 - EVEN_SHARE) * chances + EVEN_SHARE / chances.numel()
        across = distances.clamp(max=FURTHEST * float(distances.min())) / spreads
        along = across * gains * gains.new_tensor([[1.0], [-1.0]])
        self.distribution = SlidingMixture(
            taps,
            common,
            torch.cat([stretch * along for stretch, _, _ in layers]),
            torch.cat([stretch * across for stretch, _, _ in layers]),
            torch.cat([(candidates * shares).log() for _, candidates, _ in layers]),
            **wide.tensors() | {"logits": wide.logits.log_softmax(0) + math.log(WIDE_CANDIDATES)},
        )
        total = WIDE_CANDIDATES + sum(candidates for _, candidates, _ in layers)
        rates = [runs / candidates for _, candidates, runs in layers for _side in range(2)]
        self._rates = total * taps.new_tensor([wide_runs / WIDE_CANDIDATES, *rates])
        self.defensive_share = wide_runs + sum(runs for _, _, runs in layers)

    def draw(self, replicates: int, size: int, generator: torch.Generator) -> Candidates:
        mixture = self.distribution
        uniforms = shifted_sobol(replicates, size, mixture.uniforms, generator)
        points = mixture.from_uniforms(uniforms, generator)
        parts = mixture.part_log_probs(points)
        log_weights = normal_log_density(points).sum(1) - parts.logsumexp(0)
        return Candidates(points, log_weights, self._rates @ parts.softmax(0))


@dataclass(frozen=True)
class PassageFamily(GaussianFamily):
    """Shifts along the sequence where the surrogate has found one, and otherwise Gaussians."""

    def adapt(
        self, context: Context, evidence: Evidence, surrogate: Surrogate, thinned: bool
    ) -> Adaptation:
        """Fit the height that the shifts reach, add wide runs, and check the filter on them."""
        model = surrogate.subspace.passage
        if model is None:
            return super().adapt(context, evidence, surrogate, thinned)
        basis = surrogate.subspace.basis
        prior = SubspaceMixture.spherical(basis, [(1.0, 1.0, 1.0)])

        # Cross-entropy steps on the one free parameter, the height that the shifts reach.
        optimal = OptimalDensity(surrogate, context.budget)
        heights = model(evidence.points[evidence.failed][-CANDIDATES:])
        level = float(heights.quantile(FIRST_QUANTILE))
        for _ in range(LEVEL_STEPS):
            trial = LayeredShifts(model, level, [FIT, BRIDGE], prior, 0.0)
            points, log_weights, _ = trial.draw(1, CANDIDATES, context.generator)
            log_weights = log_weights + optimal(points)[0]
            level = float(log_weights.softmax(0) @ model(points).double())
        log_mass = float(log_weights.logsumexp(0)) - math.log(CANDIDATES)

        # As wide as leaves half the runs safe by the filter, so that other failure modes can show.
        rest = float(model.offsets.max())
        draws = basis.new_empty(USUAL_DRAWS, len(basis)).normal_(generator=context.generator)
        usual = float(model(draws).median())
        scale = min(max((level - rest) / max(usual - rest, 1e-9), LEAST_SCALE), self.spread)
        parts = [(PRIOR_SHARE, 1.0, 1.0), (1 - PRIOR_SHARE, scale, scale)]
        wide = SubspaceMixture.spherical(basis, parts)
        misfit = measure_misfit(model, evidence, usual)
        if suspect := len(misfit.surprises) >= SURPRISES_TO_WARN:
            # Another quantity sometimes sets the output, and may well fail by itself.
            bearing = torch.nn.functional.normalize(misfit.surprises.sum(0), dim=0)
            shifts = bearing.new_tensor(BEARING_SHIFTS)[:, None] * bearing
            towards = wide.shifted_to(shifts, torch.ones_like(shifts[:, 0]))
            wide = SubspaceMixture.blend([(0.5, wide), (0.5, towards)])
        estimate = estimator.failure_probability(context.rounds, context.event).value
        unseen = MissingMass(min(misfit.hidden / estimate, MOST_MISSING) if estimate else 0.0)

        layers = [FIT, BRIDGE, *[CLIMB] * evidence.climbing]
        proposal = LayeredShifts(model, level, layers, wide, WIDE_RUNS)
        missing = exploration.HIDDEN_REGION if suspect else unseen
        return Adaptation(proposal, log_mass, False, missing, lambda _: {})
