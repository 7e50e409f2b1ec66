"""Texts from a mixture of twisted copies of the model, with their exact weights.

Component ``k`` draws the token ``a`` after the prefix ``s`` from

    q_k(a | s)  ~  p(a | s)  unknown(s a)  twist(s, a)^u_k  lean(s, a)^v_k

The twist is a learned chance of failing, the lean is the ratio of a user's proposal to the model,
and ``unknown`` is the share of the texts from there that no run has made. Before those come two
more components: the model itself, and the failures that are known.

A text follows one component throughout, and its weight is ``p / sum_k share_k q_k``, which the
model's share bounds. The prompt is drawn as a first token, numbered after the model's own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from cesis_torch.text.decoding import Decoding, Writer, distinct
from cesis_torch.text.tree import Tree

MODEL, KNOWN = 0, 1
LOG_RANGE = 25.0  # Of a twist or a lean. With more, a component's masses could vanish in float32.


class Trail(NamedTuple):
    """What ``n`` texts met. Of the ``l`` columns, the first is the prompt and the rest are tokens.

    Attributes:
        tokens: ``(n, l)``, -1 after a text's end.
        log_chances: ``(n, l)``, the model's, of each token.
        leans: ``(n, l)``, the log of each token's lean.
        seen: ``(n, l, m)``, what the twist noted at the choice of each token.
        log_ratios: ``(n, l, k)``, ``log q_k / p`` of the text up to and with each token.
        log_weights: ``(n, l)``, ``log p / q`` of the same.
    """

    tokens: Tensor
    log_chances: Tensor
    leans: Tensor
    seen: Tensor
    log_ratios: Tensor
    log_weights: Tensor

    @classmethod
    def join(cls, parts: Sequence[Trail]) -> Trail:
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    def is_first(self) -> Tensor:
        """``(n, l)``: whether no earlier text has the same tokens, up to and with this one."""
        flags, order = self.tokens >= 0, torch.arange(len(self.tokens))
        prefixes = torch.zeros_like(order)
        for place, column in enumerate(self.tokens.T):
            firsts, prefixes = distinct(prefixes * (int(column.max()) + 2) + column)
            flags[:, place] &= firsts[prefixes] == order
        return flags

    def up_to(self, column: int) -> Trail:
        return Trail(*(part[:, :column] for part in self))


class Choice(NamedTuple):
    """The next token of ``n`` texts, each from ``c`` candidates.

    Attributes:
        tokens: ``(n, c)``, or ``(1, c)`` if all texts have the same candidates.
        log_chances: ``(n, c)``.
        leans: ``(n, c)``, or ``(n, 1)`` zeros with no proposal.
        chances: ``(n, size)``, of all tokens. None for the prompt.
        logits: The same shape, the network's, before any truncation.
        before: The texts so far, without their ratios and weights.
        uniforms: ``(n,)`` random numbers for the twist.
    """

    tokens: Tensor
    log_chances: Tensor
    leans: Tensor
    chances: Tensor | None
    logits: Tensor | None
    before: Trail
    uniforms: Tensor

    @property
    def place(self) -> int:
        return self.before.tokens.shape[1]

    def of_candidates(self, table: Tensor) -> Tensor:
        """Their entries in a table with a row for each text, and a column for each token."""
        return table.gather(1, self.tokens.expand_as(self.log_chances))


class Look(NamedTuple):
    """A twist's view of a choice.

    Attributes:
        log_twist: ``(n, c)`` or ``(n, 1)``, up to a constant in each row.
        seen: ``(n, m)``, to learn from.
        allowed: ``(n, c)``, if some tokens are left out of every component.
        lifts: ``(n, c)``, a factor of the twist that is sure enough to take at its full power.
    """

    log_twist: Tensor
    seen: Tensor
    allowed: Tensor | None = None
    lifts: Tensor | None = None


class Twist(Protocol):
    @property
    def noted(self) -> int:
        """The width ``m`` of what it notes."""

    def look(self, choice: Choice) -> Look: ...


@dataclass(frozen=True)
class Sampler:
    """``powers`` has the ``(u, v)`` of each twisted component, and ``shares`` all ``k`` shares."""

    writer: Writer
    proposal: Writer | None
    twist: Twist
    tree: Tree
    powers: Sequence[tuple[float, float]]
    shares: Tensor

    def draw(self, uniforms: Tensor) -> Trail:
        """Texts from ``(n, l, 2)`` uniform numbers. The one at ``[i, 0, 1]`` picks a component."""
        writer, uniforms = self.writer, uniforms.to(self.writer.device)
        shape, shares = uniforms.shape[:2], self.shares.to(uniforms)
        components = pick(shares.expand(len(uniforms), -1), uniforms[:, 0, 1])
        trail = Trail(
            uniforms.new_full(shape, -1, dtype=torch.long),
            uniforms.new_zeros(shape),
            uniforms.new_zeros(shape, dtype=torch.float32),
            uniforms.new_zeros((*shape, self.twist.noted), dtype=torch.float32),
            uniforms.new_zeros((*shape, len(shares))),
            uniforms.new_zeros(shape),
        )
        going = torch.ones_like(components, dtype=torch.bool)
        decodings: list[Decoding] = []
        for t in range(shape[1]):
            offer = _tokens(*decodings) if t else _prompts(writer, len(going))
            choice = Choice(*offer, trail.up_to(t), uniforms[:, t, 1])
            look = self.twist.look(choice)
            trail.seen[going, t] = look.seen[going]
            places, log_ratios = self._step(choice, look, components, uniforms[:, t, 0])
            going &= log_ratios[:, MODEL].isfinite()  # A text ends where no token is allowed.
            trail.log_ratios[going, t] = log_ratios[going]
            for column, candidates in zip(trail[:3], choice[:3], strict=True):
                column[going, t] = at(candidates, places)[going].to(column.dtype)
            if t:
                stopped = [decoding.extend(trail.tokens[:, t]) for decoding in decodings]
                going &= ~stopped[0]
            else:
                prompts = (trail.tokens[:, 0] - writer.size).clamp(min=0)
                decodings = [each.begin(prompts) for each in (writer, self.proposal) if each]
            if not going.any():
                break
            for decoding in decodings:
                decoding.keep(going)
        trail.log_weights.sub_((trail.log_ratios.cumsum_(1) + shares.log()).logsumexp(2))
        return Trail(*(part.cpu() for part in trail))

    def _step(
        self, choice: Choice, look: Look, components: Tensor, uniforms: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each text's draw among its candidates, and its ``(n, k)`` log ratios ``q_k / p``."""
        plain = choice.log_chances.exp()
        if look.allowed is not None:
            plain *= look.allowed
        # Whatever a fit gives, each component must be a distribution, or the weights are wrong.
        log_twist = look.log_twist.nan_to_num(0.0)
        log_twist = log_twist.sub_(log_twist.amax(1, keepdim=True)).clamp_(min=-LOG_RANGE)
        rows, unknown, known = self.tree.at(choice.before.tokens, choice.tokens)
        fresh = plain.clone() if look.lifts is None else plain * look.lifts.nan_to_num(1.0, 1.0)
        fresh[rows] *= unknown
        twisted = [
            fresh * torch.add(u * log_twist, choice.leans, alpha=v).exp_() for u, v in self.powers
        ]
        known *= plain[rows]
        leads = known.sum(1) > 0  # Past the last known failure, that component explores too.
        masses = [plain, twisted[0].index_put((rows[leads],), known[leads]), *twisted]
        own = torch.empty_like(plain)
        for k, mass in enumerate(masses):
            own[components == k] = mass[components == k]
        places = pick(own, uniforms)
        chances = torch.stack([at(mass, places).double() / mass.sum(1) for mass in masses], 1)
        return places, chances.nan_to_num(0.0).log() - at(choice.log_chances, places)[:, None]


_Offer = tuple[Tensor, Tensor, Tensor, Tensor | None, Tensor | None]  # A choice's first fields.


def _prompts(writer: Writer, n: int) -> _Offer:
    count = len(writer.prompts)
    tokens = writer.size + torch.arange(count, device=writer.device)[None]
    zeros = tokens.new_zeros(n, count, dtype=torch.float32)
    return tokens, zeros - math.log(count), zeros[:, :1], None, None


def _tokens(own: Decoding, other: Decoding | None = None) -> _Offer:
    logits = own.logits()
    scores = own.processed(logits.clone())
    if not scores.amax(1).isfinite().all():
        raise ValueError(
            "The model gave NaN, or no token any chance. Check the settings of its sampling, or "
            "load it in a higher precision."
        )
    chances = scores.softmax(1)
    tokens = torch.arange(scores.shape[1], device=scores.device)[None]
    if 2 * (most := int((scores > -math.inf).sum(1).max())) < scores.shape[1]:
        scores, tokens = scores.topk(most)  # After top-k or top-p, few are left to work on.
    leans = scores.new_zeros(len(scores), 1)
    if other is not None:
        leans = other.logits().log_softmax(1) - logits.log_softmax(1)
        leans = leans.gather(1, tokens.expand_as(scores)).nan_to_num(0.0)
    return tokens, scores.log_softmax(1), leans.clamp(-LOG_RANGE, LOG_RANGE), chances, logits


def pick(masses: Tensor, uniforms: Tensor) -> Tensor:
    """A column for each row, in proportion to its masses."""
    running = masses.cumsum(1, dtype=torch.float64)
    places = torch.searchsorted(running, uniforms[:, None] * running[:, -1:], right=True)
    return places[:, 0].clamp(max=masses.shape[1] - 1)


def at(candidates: Tensor, places: Tensor) -> Tensor:
    """Each row's entry at its place. A single row or column stands for all."""
    places = places.clamp(max=candidates.shape[1] - 1)
    return candidates.expand(len(places), -1).gather(1, places[:, None])[:, 0]
