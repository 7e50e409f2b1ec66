"""Does a judge's score of a text pass a threshold? The twist is the predicted chance that it will.

Scores are taken as normal scores of their ranks, so a judge's scale does not matter. They are
regressed on the texts' tokens, and the twist is

    Phi((effects so far + the token's effect + those to come - level) / spread)
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from cesis_torch.text.decoding import Writer
from cesis_torch.text.forecast import Forecast, next_and_later
from cesis_torch.text.goal import Gains, Past
from cesis_torch.text.regression import Embeddings, regress
from cesis_torch.text.sampling import Choice, Look, Trail

ELITE = 10  # Different texts above the level, which rises to the threshold as they do.
SLOPE = 3.0  # A choice's signal favours high effects as much as a tilt towards P = 1e-3 does.
LEAST_SPREAD = 0.1  # In normal scores. A perfect fit may still be wrong about a new token.


class Scores:
    event = None

    def __init__(self, writer: Writer) -> None:
        self.writer = writer

    def twist(self, embeddings: Embeddings, past: Past | None) -> ScoreTwist | Untwisted:
        return Untwisted() if past is None else ScoreTwist(self.writer, embeddings, past)

    def gains(self, past: Past) -> Gains:
        last, severities = _is_last(past.trail), past.severities[:, None]
        failing, nearly = (last & (severities > bar) for bar in (past.threshold, level_of(past)))
        return Gains(failing.double(), nearly.double(), (~last).double())

    def runs(self, trail: Trail, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return trail.tokens, trail.log_weights[:, -1]


def level_of(past: Past) -> float:
    """The threshold, or a lower level that some different texts pass."""
    severities = past.severities[_is_new(past.trail)]
    if not len(below := severities[severities < severities.max()]):
        return past.threshold
    bar = severities.topk(min(ELITE + 1, len(severities))).values[-1]
    return min(past.threshold, float(bar), float(below.max()))


def _is_last(trail: Trail) -> Tensor:
    return (trail.tokens >= 0) & pad(trail.tokens[:, 1:] < 0, (0, 1), value=True)


def _is_new(trail: Trail) -> Tensor:
    return (trail.is_first() & _is_last(trail)).any(1)


def _normal_scores(past: Past) -> tuple[Tensor, float]:
    """Those of the texts under the model's own law, with ties at their middle, and the level's."""
    values, which = past.severities.unique(return_inverse=True)
    masses = which.bincount(past.trail.log_weights[:, -1].softmax(0))
    passed = masses[values > level_of(past)].sum().maximum(masses[-1] / 2)
    tails = torch.cat([masses.flip(0).cumsum(0).flip(0) - masses / 2, passed[None]])
    scores = -torch.special.ndtri(tails.clamp(1e-300, 1 - 1e-9))
    return scores[which].float(), float(scores[-1])


class Untwisted:
    noted = 1

    def look(self, choice: Choice) -> Look:
        zeros = choice.leans.new_zeros(len(choice.leans), 1)
        return Look(zeros, zeros)


class ScoreTwist:
    noted = 1

    def __init__(self, writer: Writer, embeddings: Embeddings, past: Past) -> None:
        trail, new = past.trail, _is_new(past.trail)
        scores, level = _normal_scores(past)
        leans = trail.leans.sum(1, keepdim=True)
        fit = regress(embeddings, trail.tokens[new], leans[new], scores[new], new.nonzero()[:, 0])
        effects = pad(fit.effects, (0, 1))  # The padding of a text has none.
        self._writer, self._effects, self._lean = (
            writer,
            effects.to(writer.device),
            float(fit.slopes),
        )
        steps = effects[trail.tokens] + self._lean * trail.leans
        rest = steps.sum(1, keepdim=True) - steps.cumsum(1)
        shares = trail.log_weights[:, -1].softmax(0).float()
        unexplained = (scores[new] - fit.held_out).square().mean()
        spreads = (shares @ (rest - shares @ rest).square() + unexplained).sqrt()
        self._rest, self._spreads = (shares @ rest).tolist(), spreads.clamp(LEAST_SPREAD).tolist()
        self._offset = fit.intercept - level
        signals = trail.seen[..., 0].masked_fill(trail.seen[..., 0] == 0, math.nan)
        self._forecasts: list[tuple[Forecast, float]] = []
        for targets in next_and_later(signals):
            if (forecast := Forecast.of(embeddings, trail, signals, targets)) is None:
                break
            usual = trail.log_weights[forecast.rows].softmax(0).float() @ forecast.fit.held_out
            self._forecasts.append((forecast, float(usual)))

    def look(self, choice: Choice) -> Look:
        before, place, left = choice.before, choice.place, self._writer.length - choice.place
        steps = self._effects[choice.tokens] + self._lean * choice.leans
        signals = torch.add(choice.log_chances, steps, alpha=SLOPE).logsumexp(1) / SLOPE
        ahead = torch.full_like(steps, self._rest[place])
        for (forecast, usual), count in zip(self._forecasts, (1, left - 1), strict=False):
            if left and count:
                ahead.add_(forecast(choice, signals).sub_(usual), alpha=count)
        ahead *= ~torch.isin(choice.tokens, self._writer.end_tokens)
        so_far = (self._effects[before.tokens] + self._lean * before.leans).sum(1, keepdim=True)
        margins = ahead.add_(steps).add_(so_far + self._offset).div_(self._spreads[place])
        return Look(torch.special.log_ndtr(margins), signals[:, None])
