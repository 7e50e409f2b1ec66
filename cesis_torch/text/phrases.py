"""Does a text contain a phrase? Each prefix's hazard, the chance of completing one next, is summed.

    P  =  sum over the prefixes s that hold no phrase of  p(s) hazard(s)

So a text never draws a token that completes a phrase, and its term is the weighted sum of its
hazards. It reports one of those completions, chosen by its share of the term. Each run is then an
ordinary failure with a weight, and its verdict comes from the decoded text.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from cesis_torch.text import automaton
from cesis_torch.text.automaton import EMPTY, FOUND, START
from cesis_torch.text.decoding import Writer
from cesis_torch.text.forecast import Forecast, next_and_later
from cesis_torch.text.goal import Gains, Past
from cesis_torch.text.regression import Embeddings
from cesis_torch.text.sampling import LOG_RANGE, Choice, Look, Trail, at, pick

# What is noted at a choice: the automaton's state, the hazard, a token drawn from it, the chance of
# going on; and the best states that the choice may advance to, FOUND first, with their masses.
KEPT = 8
STATE, HAZARD, ENDING, GOING_ON = range(4)
STATES, MASSES = slice(4, 4 + KEPT), slice(4 + KEPT, 4 + 2 * KEPT)

UNTRUNCATED = (
    0.1  # A mass has so much of the chances before top-k or top-p, which show near misses.
)
HOPE = 0.1  # The value of a state that no text has been in. It is high, so that one soon is.
FLOOR = 0.5  # Signals below this quantile count alike: it is the high ones that hold P.
SWEEPS = 20  # Of value iteration. Each reaches one token further back in a phrase.
TINY = 1e-30


class Phrases:
    def __init__(self, writer: Writer, phrases: Sequence[str]) -> None:
        self.writer, self.phrases = writer, phrases
        self.event = f"text contains {' or '.join(map(repr, phrases))}"
        table = automaton.transitions(writer.tokenizer, writer.size, phrases)
        self.table = pad(table, (0, len(writer.prompts)), value=START).to(writer.device)

    def judge(self, texts: list[str]) -> list[float]:
        return [float(any(phrase in text for phrase in self.phrases)) for text in texts]

    def twist(self, embeddings: Embeddings, past: Past | None) -> PhraseTwist:
        return PhraseTwist(self, embeddings, past and past.trail)

    def gains(self, past: Past) -> Gains:
        after = pad(past.trail.seen[:, 1:], (0, 0, 0, 1)).double()
        return Gains(after[..., HAZARD], after[..., MASSES.start], after[..., GOING_ON])

    def runs(self, trail: Trail, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        if any(self.judge(self.writer.decode(trail.tokens[:, 1:]))):
            raise ValueError(
                "This tokenizer's text is not the sum of its tokens' texts, so a study would miss "
                "some phrases. Give a judge that looks for them, as score= with threshold=0.5."
            )
        terms = trail.log_weights[:, :-1].exp() * trail.seen[:, 1:, HAZARD]
        uniforms = torch.rand(len(terms), generator=generator, dtype=torch.float64)
        ends, places = 1 + pick(terms, uniforms), torch.arange(trail.tokens.shape[1])
        endings = at(trail.seen[..., ENDING], ends).long()
        failures = trail.tokens.masked_fill(places > ends[:, None], -1)
        failures.scatter_(1, ends[:, None], endings[:, None])
        fails = terms.any(1)
        return (
            failures.where(fails[:, None], trail.tokens),
            terms.sum(1).log().where(fails, trail.log_weights[:, -1]),
        )


class PhraseTwist:
    """The expected sum of the hazards after a token: the next one, and the later ones.

    A choice's signal is the mean value of the state that it leads to, and a state's value is by how
    much the signal is higher in it than usual. A complete phrase has the value 1.
    """

    noted = MASSES.stop

    def __init__(self, goal: Phrases, embeddings: Embeddings, past: Trail | None) -> None:
        self._writer, self._table = goal.writer, goal.table
        self._values = torch.full((max(len(goal.table), KEPT),), HOPE, dtype=torch.float64)
        self._values[[EMPTY, START]], self._values[FOUND] = 0.0, 1.0
        self._usual, self._floor = HOPE**4, TINY
        self._forecasts: list[tuple[Forecast, float]] = []
        if past is not None:
            met = past.seen[..., STATES.start] == FOUND  # The choices of a token that were made.
            self._learn_values(past, met)
            self._learn_forecasts(embeddings, past, met)

    def _learn_values(self, past: Trail, met: Tensor) -> None:
        """By value iteration on the automaton."""
        seen, weights = past.seen[met], pad(past.log_weights[:, :-1], (1, 0))[met].exp()
        states, count = seen[:, STATE].long(), len(self._values)
        visits = states[pad(past.is_first()[:, :-1], (1, 0))[met]].bincount(minlength=count)
        trust, plain = visits / (visits + 1.0), states <= START
        partial = (visits > 0) & (torch.arange(count) > START)
        for _ in range(min(self._writer.length, SWEEPS)):
            terms = weights * self._signals(seen)
            self._usual = max(float(terms[plain].sum() / weights[plain].sum()), TINY)
            means = states.bincount(terms, count) / states.bincount(weights, count)
            values = (HOPE ** (1 - trust) * means**trust - self._usual).clamp(min=0)
            self._values = values.where(partial, self._values)

    def _learn_forecasts(self, embeddings: Embeddings, past: Trail, met: Tensor) -> None:
        signals = self._relative_signals(past.seen).masked_fill(~met, math.nan)
        self._floor = max(float(signals.nanquantile(FLOOR)), TINY)
        logs = (signals + self._floor).log()
        for targets in next_and_later(signals):
            forecast = Forecast.of(embeddings, past, logs, (targets + self._floor).log())
            if forecast is None:
                break
            # A prediction of the log is too low for the mean, by a factor that held-out rows show.
            weights = past.log_weights[forecast.rows].exp()
            factor = (
                weights @ targets[forecast.rows] / (weights * forecast.fit.held_out.exp()).sum()
            )
            self._forecasts.append((forecast, math.log(max(float(factor), TINY))))

    def _signals(self, seen: Tensor) -> Tensor:
        values = self._values.to(seen.device)[seen[..., STATES].long()]
        return (seen[..., MASSES] * values).sum(-1)

    def _relative_signals(self, seen: Tensor) -> Tensor:
        values = self._values.to(seen.device)[seen[..., STATE].long()]
        return self._signals(seen) / (self._usual + values)

    def look(self, choice: Choice) -> Look:
        before, left = choice.before, self._writer.length - choice.place
        seen = choice.log_chances.new_zeros(len(choice.log_chances), self.noted)
        if choice.place:
            seen[:, STATE] = self._table[before.seen[:, -1, STATE].long(), before.tokens[:, -1]]
        states, rows = seen[:, STATE].long().unique(return_inverse=True)
        after = self._table[states].long()
        allowed = (after != FOUND).index_fill_(1, self._writer.end_tokens, False)
        allowed = choice.of_candidates(allowed[rows])
        if choice.logits is not None and choice.chances is not None:
            self._note(seen, choice.logits, choice.chances, after, rows, choice.uniforms)
            ends = choice.chances[:, self._writer.end_tokens].sum(1)
            seen[:, GOING_ON] = (1 - seen[:, HAZARD] - ends) * (left > 0)
        if not left:
            return Look(seen.new_zeros(len(seen), 1), seen, allowed)
        logs = (self._relative_signals(seen) + self._floor).log().float()
        ahead = [seen.new_ones(len(seen), 1)] * 2
        for i, (forecast, log_factor) in enumerate(self._forecasts):
            ahead[i] = forecast(choice, logs).add_(log_factor).clamp_(-LOG_RANGE, LOG_RANGE).exp_()
        twist = torch.add(ahead[0], ahead[1], alpha=left - 1)
        lifts = (self._values / self._usual).clamp(max=math.exp(LOG_RANGE)).to(seen)[after]
        lifts = choice.of_candidates(lifts[rows]).mul_(ahead[0]).div_(twist).add_(1)
        return Look(twist.log_(), seen, allowed, lifts)

    def _note(
        self,
        seen: Tensor,
        logits: Tensor,
        chances: Tensor,
        after: Tensor,
        rows: Tensor,
        uniforms: Tensor,
    ) -> None:
        """``after`` is each token's next state, in the ``rows`` of the texts' own states."""
        advancing = (after[:, : self._writer.size] != EMPTY).any(0)
        advancing[0] = True  # So that there is one.
        tokens = advancing.nonzero()[:, 0]
        after, chances = after[:, tokens][rows], chances[:, tokens]
        hazards = chances * (after == FOUND)
        seen[:, HAZARD], seen[:, ENDING] = hazards.sum(1), tokens[pick(hazards, uniforms)]
        untruncated = (logits / (self._writer.config.temperature or 1.0)).softmax(1)[:, tokens]
        masses = seen.new_zeros(len(seen), len(self._values))
        masses.scatter_add_(1, after, chances + UNTRUNCATED * untruncated)
        worth = masses * self._values.to(masses)
        worth[:, FOUND] = math.inf
        kept = worth.topk(KEPT).indices
        seen[:, STATES], seen[:, MASSES] = kept, masses.gather(1, kept)
