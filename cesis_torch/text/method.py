"""The method of a study of text. It writes a round's texts as it plans it, and a run judges one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from cesis_torch.estimation import estimator
from cesis_torch.estimation.records import Plan, Round
from cesis_torch.methods.base import Context
from cesis_torch.methods.pooling import pooling_weight
from cesis_torch.methods.state import Slot
from cesis_torch.text import missing_mass, transcript
from cesis_torch.text.decoding import Writer, digest_of
from cesis_torch.text.goal import Gains, Goal, Past
from cesis_torch.text.phrases import Phrases
from cesis_torch.text.regression import Embeddings
from cesis_torch.text.sampling import KNOWN, MODEL, Sampler, Trail
from cesis_torch.text.scores import Scores
from cesis_torch.text.tree import Tree

ROUNDS, SMALLEST_ROUND, LARGEST_ROUND = 10, 20, 1000
MOST_LEARNT = 2**16  # Tokens, of the latest rounds. It bounds the time that a round's fits take.
BLIND = 0.1  # What a run is worth in the pooled estimate until some failure is known.

TWISTED = ((1.0, 0.0), (0.5, 0.0), (1.5, 0.0))
"""The components' powers of the twist and of the lean. The weaker twist covers what the fit has
wrong, and the stronger gives the next fit texts from further out."""
LEANING = ((0.0, 1.0), (0.0, 0.5), (1.0, 0.5))

MODEL_SHARE = 0.1  # At least, so that no weight is above 10.
MOST_KNOWN = 0.3  # Known failures get equal weights, so few runs measure them.
EVEN = 0.4  # Of the other runs, which go to the components alike. The fit shares out the rest.

TRAIL = Slot("trail", Trail)


class Twisted:
    """Twisted importance sampling."""

    def __init__(
        self, writer: Writer, proposal: Writer | None, goal: Goal, batch_size: int
    ) -> None:
        self._writer, self._proposal, self._goal = writer, proposal, goal
        self._batch_size = batch_size
        parts = writer.digests() | {
            "phrases": digest_of(goal.event),
            "proposal": digest_of(proposal and proposal.digests()),
        }
        self.parts = {name: f"{name} {digest}" for name, digest in parts.items()}
        self.__qualname__ = f"text({', '.join(self.parts.values())})"  # A file knows it by this.
        self._embeddings = Embeddings(writer.embeddings, writer.openings)
        self._powers = TWISTED + (LEANING if proposal else ())

    def plan(self, context: Context) -> Plan:
        goal, rounds = self._goal, context.rounds
        if isinstance(goal, Phrases) and rounds and _is_common(rounds[0], context):
            # Near 1 the estimate comes from the safe runs, which summed hazards do not give.
            goal, rounds = Scores(self._writer), rounds[1:]
        runs = min(max(context.budget // ROUNDS, SMALLEST_ROUND), LARGEST_ROUND)
        runs = context.remaining if context.remaining < 1.5 * runs else runs
        past, tree = _past(rounds, context), Tree()
        gains = past and goal.gains(past)
        if past and gains:
            tree.add(past.trail.tokens, past.trail.log_chances.exp(), gains.going_on, gains.failing)
        sampler = Sampler(
            self._writer,
            self._proposal,
            goal.twist(self._embeddings, past),
            tree,
            self._powers,
            self._shares(past, gains, tree),
        )
        uniforms = _uniforms(runs, 1 + self._writer.length, context.generator)
        trail = Trail.join([sampler.draw(part) for part in uniforms.split(self._batch_size)])
        tokens, log_weights = goal.runs(trail, context.generator)
        points = torch.column_stack([tokens[:, 0] - self._writer.size, tokens[:, 1:]]).double()
        # The twist improves with every round, so a later run is worth more.
        efficiency = (context.spent / context.budget) ** 0.5 * (1.0 if tree.known else BLIND)
        state = TRAIL.write(trail) | self._transcript(tokens, context)
        credit = pooling_weight(context, runs, efficiency)
        plan = Plan(points, "natural", log_weights, None, runs, credit, state=state, recipe="text")
        if past and gains:
            share, notes = missing_mass.of(past.trail, gains, tree, context)
            return replace(plan, unseen_share=share, notes=notes)
        return plan

    def _transcript(self, tokens: Tensor, context: Context) -> dict[str, Tensor]:
        writer = self._writer
        kept: dict[str, object] = {transcript.TEXTS: writer.decode(tokens[:, 1:])}
        if not context.rounds:
            question = {"prompts": writer.prompts, "sampling": writer.sampling}
            kept[transcript.QUESTION] = question | {"event": self._goal.event}
        return {name: transcript.packed(value) for name, value in kept.items()}

    def _shares(self, past: Past | None, gains: Gains | None, tree: Tree) -> Tensor:
        """The twisted components' are fitted to the failures, or the near misses, by EM."""
        count = len(self._powers)
        # Until something nearly fails, there is only the user's proposal to go by.
        leaning = torch.tensor([v > 0 or not self._proposal for _, v in self._powers]).double()
        fitted, model, known = leaning / leaning.sum(), MODEL_SHARE, 0.0
        if past and gains and (rows := gains.nearly * past.trail.is_first() > 0).any():
            weights, log_ratios = past.trail.log_weights.exp(), past.trail.log_ratios[rows]
            masses, fitted = (weights * gains.nearly)[rows], torch.ones_like(fitted)
            for _ in range(10):
                fitted = masses @ (log_ratios[:, KNOWN + 1 :] + fitted.log()).softmax(1)
                fitted /= fitted.sum()
            whole = float((weights * gains.failing).sum(1).mean())
            model = min(max(MODEL_SHARE, 2 * whole), 1.0)  # A common failure needs no twist.
            known = tree.known and (1 - model) * MOST_KNOWN * min(tree.known / whole, 1.0)
        shares = fitted.new_zeros(2 + count)
        shares[MODEL], shares[KNOWN] = model, known
        shares[KNOWN + 1 :] = (1 - model - known) * (EVEN / count + (1 - EVEN) * fitted)
        return shares


def _is_common(first: Round, context: Context) -> bool:
    return estimator.failure_probability([first], context.event).value > 0.5


def _past(rounds: Sequence[Round], context: Context) -> Past | None:
    if not rounds:
        return None
    latest = rounds[-max(MOST_LEARNT // rounds[-1].values.numel(), ROUNDS // 2) :]
    trail = Trail.join([trail for r in latest if (trail := TRAIL.of(r.plan.state))])
    severities = torch.cat([context.event.severity(r) for r in latest])
    return Past(trail, severities, context.event.level)


def _uniforms(runs: int, columns: int, generator: torch.Generator) -> Tensor:
    """Stratified by component. The stated error ignores that, and so errs on the safe side."""
    uniforms = torch.rand(runs, columns, 2, generator=generator, dtype=torch.float64)
    uniforms[:, 0, 1] = (torch.randperm(runs, generator=generator) + uniforms[:, 0, 1]) / runs
    return uniforms
