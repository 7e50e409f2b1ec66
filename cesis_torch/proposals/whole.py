"""A proposal of whole points in standard normal coordinates: a distribution, or a result's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from cesis_torch.estimation.records import Plan, Proposal, Round, draws_of
from cesis_torch.methods.base import Context, normal_points
from cesis_torch.methods.state import State
from cesis_torch.mixtures.distributions import normal_log_density
from cesis_torch.mixtures.half_spaces import HalfSpaceMixture
from cesis_torch.mixtures.subspace import SubspaceMixture
from cesis_torch.model.calls.layout import Layout
from cesis_torch.model.noise import seeding
from cesis_torch.proposals import coverage
from cesis_torch.proposals.cross_entropy import Target
from cesis_torch.proposals.densities import check_sampler, log_density_at
from cesis_torch.proposals.source import Source

STRETCHES = torch.linspace(-0.5, 0.5, 41, dtype=torch.float64, device="cpu").exp()  # In one fit.
NEAR_MISSES, DIRECTIONS = 5, 512  # Five would show a second mode as likely, but for 1 time in 30.
FAVOURED = 0.3  # The share of all directions that may rank above a near miss's.
RANKED, AGREEMENT = 256, 0.9  # Runs, and their rank correlation. A second mode gives about 0.7.


class Failures(NamedTuple):
    """Those of a reliable earlier study, and the names of the outputs that it judged."""

    points: Tensor
    log_weights: Tensor
    outputs: frozenset[str]


class Whole(Source):
    """A mixture of ours is stretched from the origin by cross-entropy, to reach another level."""

    def __init__(
        self, proposal: Proposal, description: str, failures: Failures | None = None
    ) -> None:
        if isinstance(proposal, HalfSpaceMixture) and not len(proposal.columns):
            # Its sharp edges suit only the model and the threshold that it was made for.
            prior = SubspaceMixture.spherical(proposal.normals[:1].T, [(1.0, 1.0, 1.0)])
            proposal = prior.shifted_to(proposal.centres, proposal.shares.sum(1))
        self._proposal, self.description, self._failures = proposal, description, failures
        self.adapts = isinstance(proposal, SubspaceMixture)

    def check(self, layout: Layout) -> None:
        if layout.stepwise and not layout.categories:
            raise ValueError(
                "The inputs are categories or follow a state, so they are drawn site by site. Give "
                "the proposal as a Pyro guide, or as the result of a study with such inputs."
            )
        with seeding.isolated():
            seeding.start_run(1)
            if (size := draws_of(self._proposal, 2)[0].numel()) != layout.dimension:
                raise ValueError(
                    f"A draw of the proposal has {size} numbers, and the inputs have "
                    f"{layout.dimension} standard normal coordinates. Give it as many."
                )
            if not check_sampler(self._proposal):
                raise ValueError(
                    "The proposal is too irregular for its sampler to be checked against its "
                    "log_prob. Build it from the distributions of torch, Pyro or cesis_torch."
                )

    def draw(self, parameters: State, runs: int, log_cap: float, context: Context) -> Plan:
        plan = Plan.drawn_from(self._stretched(parameters), runs)
        points, capped = plan.points.to(context.device), plan.log_weights.clamp(max=log_cap)
        return replace(plan, points=points, log_weights=capped.to(points), credit=0.0)

    def can_weigh(self, round_: Round) -> bool:
        return round_.plan.space == "normal"

    def log_weights(self, parameters: State, round_: Round, context: Context) -> Tensor:
        points, proposal = round_.plan.points, self._stretched(parameters)
        return normal_log_density(points).sum(1) - log_density_at(proposal, points)

    def is_borne_out(self, rounds: Sequence[Round], context: Context) -> bool:
        """Whether the runs get worse towards the earlier study's failures, and only that way.

        A direction ``v`` is scored by ``log Σ w exp(v·u)`` over those failures ``u``. Each output's
        nearest misses must score high among random directions, and all runs must rank as scored.
        """
        earlier, outputs = self._failures, set(context.event.names)
        if earlier is None or (len(outputs) > 1 and not outputs <= earlier.outputs):
            return False
        points = torch.cat([r.plan.points for r in rounds])
        failures, log_weights = earlier.points.to(points), earlier.log_weights.to(points)

        def scores(directions: Tensor) -> Tensor:
            return (normalize(directions, dim=1) @ failures.T + log_weights).logsumexp(1)

        margins = coverage.margins(rounds, context.event)
        random = scores(normal_points(DIRECTIONS, context))
        nearest = margins.topk(min(NEAR_MISSES, len(margins)), dim=0).indices.flatten()
        if scores(points[nearest]).min() <= random.quantile(1 - FAVOURED):
            return False
        points, severity = points[:RANKED], torch.cat([context.event.severity(r) for r in rounds])
        heights = (scores(points) - random.median()) * points.norm(dim=1)
        ranks = torch.stack([heights, severity[:RANKED]]).argsort(dim=1).argsort(dim=1)
        return bool(ranks.double().corrcoef()[0, 1] >= AGREEMENT)

    def fitted(self, parameters: State, round_: Round, target: Target, context: Context) -> State:
        def log_likelihood(tried: State) -> float:
            return -float(target.weights @ self.log_weights(tried, round_, context))

        stretches = parameters.get("stretch", 1.0) * STRETCHES.to(target.weights)
        return max(({"stretch": stretch} for stretch in stretches), key=log_likelihood)

    def _stretched(self, parameters: State) -> Proposal:
        mixture, stretch = self._proposal, parameters.get("stretch")
        if stretch is None or not isinstance(mixture, SubspaceMixture):
            return mixture
        return mixture.replace(
            loc=float(stretch) * mixture.loc, shifts=float(stretch) * mixture.shifts
        )
