"""The default method: one round of learning and drawing."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from cesis_torch.estimation.records import Plan
from cesis_torch.methods.adaptive import proposal, schedule
from cesis_torch.methods.adaptive.evidence import Evidence, gather
from cesis_torch.methods.adaptive.index import reduce
from cesis_torch.methods.adaptive.surrogate import fit_surrogate
from cesis_torch.methods.adaptive.thinning import draw_runs
from cesis_torch.methods.base import Context
from cesis_torch.mixtures.subspace import SubspaceMixture
import os
E=lambda k,v: float(os.environ.get(k,v))
S0=E("S0",.3); KAPPA=E("KAPPA",.05); OVER=E("OVER",8); WIDE=E("WIDE",.03); OBS=E("OBS",.03); FIT=E("FIT",.03)


@dataclass(frozen=True)
class Adaptive:
    gradients: bool = False
    spread: float = 2.5

    def plan(self, context: Context) -> Plan:
        runs = schedule.round_size(context)
        evidence = gather(context) if context.rounds else None
        if evidence is None:
            return self._explore(context, runs)
        return self._focus(context, runs, evidence)

    def _explore(self, context: Context, runs: int) -> Plan:
        dimension = context.inputs.dimension
        basis = torch.eye(dimension, min(dimension, 16), dtype=torch.float64, device=context.device)
        if not context.rounds:
            scale, shares = _damped(self.spread, dimension), (0.4, 0.3, 0.3)
        elif context.event.failed(context.rounds[-1].outputs).any():
            scale, shares = self.spread, (0.9, 0.05, 0.05)
        else:
            scale, shares = self.spread * min(1.25 ** (len(context.rounds) - 1), 2.4), (0.3, 0.3, 0.4)
        mixture = proposal.spherical(basis, [(w, s, s) for w, s in zip(shares, (1, scale**0.5, scale))])
        draws = draw_runs(mixture, runs, context.generator)
        return Plan(
            draws.points, "normal", draws.log_weights, draws.groups, draws.group_count,
            credit=schedule.credit(context, runs, 0.0 if shares[0] < .9 else 1.0), proposal=mixture, wants_gradients=self.gradients)

    def _focus(self, context: Context, runs: int, evidence: Evidence) -> Plan:
        generator, state = context.generator, context.rounds[-1].plan.state
        reduction = reduce(evidence, state, generator)
        surrogate = fit_surrogate(evidence, reduction, generator)
        basis = reduction.basis
        dimension = len(basis)
        faint = math.log(S0 / context.budget)

        def judge(points: Tensor) -> tuple[Tensor, Tensor]:
            log_odds, log_ratio = surrogate(points)
            log_s = logsigmoid(log_odds)
            s = log_s.exp()
            importance = 0.5 * (log_s + (1 - (1 - KAPPA) * s).log() + logsigmoid(log_s - faint))
            return importance + log_ratio, s

        failed = evidence.failed
        recent = failed & (evidence.rounds >= evidence.rounds[failed].max() - 1)
        weights, _ = proposal.tempered(evidence.log_weights[recent], min(int(recent.sum()) / 4, 10))
        observed = proposal.fit_points(evidence.points[recent], weights, basis, generator, (1, 2, 4), 1.0)
        radius = float((evidence.points[recent] @ basis).norm(dim=1) @ weights.softmax(0))
        scale = max(min(self.spread, 1.8), min(0.65 * radius, 2.4 * self.spread))
        damped = _damped(scale, dimension)
        explorer = proposal.spherical(basis, [(0.3, 1, 1), (0.35, scale**0.7, 1), (0.35, scale, damped)])
        start = observed
        if "loc" in state:
            earlier = SubspaceMixture(**{name: state[name] for name in SubspaceMixture.arg_constraints})
            start = SubspaceMixture.blend([(0.75, proposal.rebased(earlier, basis)), (0.25, observed)])
        fitted, log_mass = proposal.fit_target(lambda u: judge(u)[0], start, explorer, generator)

        spent = context.budget - context.remaining
        youth = min(1.0, 600 / spent, 0.1 * context.budget / spent)
        oversampling = min(OVER, max(2.0, 2e7 / (runs * dimension)), 1 + 4e5 / runs)
        if oversampling < 2: oversampling = 1
        floors = [FIT / 2, FIT / 2, OBS * (1 + 2 * youth), WIDE * (1 + 6 * youth)]
        pool = [0.62, 0.18, 0.08, 0.12] if oversampling > 1 else [0.8, 0.14, 0.03, 0.03]
        parts = [fitted, proposal.widened(fitted), observed, explorer]
        mixture = SubspaceMixture.blend(list(zip(pool, parts)))
        boost = torch.cat([torch.full_like(part.logits, floor / share) for part, floor, share in zip(parts, floors, pool)])

        def preference(points: Tensor, log_weights: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
            importance, chances = (t.view_as(log_weights) for t in judge(points.flatten(0, 1)))
            aimed = (log_weights + importance).softmax(1) * points.shape[1]
            return (1 - sum(floors)) * aimed + torch.tensordot(boost, shares, 1), chances

        draws = draw_runs(mixture, runs, generator, preference, oversampling)
        climbing = evidence.level < context.event.level
        steadiness = 0.02 if climbing else 0.3
        if "log_mass" in state:
            steadiness = math.exp(-2 * abs(log_mass - float(state["log_mass"])))
        efficiency = steadiness * spent / (spent + max(min(300, 0.1 * context.budget), 3 * dimension))
        if os.environ.get("V"): print("round", len(context.rounds), "level", evidence.level, "rank", basis.shape[1], "k", len(fitted.logits), "mass", math.exp(log_mass), "eff", efficiency, "over", reduction.overfitted, "out", float(fitted.outside[0]))
        return Plan(
            draws.points, "normal", draws.log_weights, draws.groups, draws.group_count,
            credit=schedule.credit(context, runs, efficiency),
            proposal=mixture,
            level=evidence.level if climbing else None,
            state={**reduction.state(), **fitted.tensors(), "log_mass": basis.new_tensor(log_mass)},
            wants_gradients=self.gradients,
        )


def _damped(scale: float, dimension: int) -> float:
    return 1 + (scale - 1) * min(1.0, math.sqrt(20 / dimension))
