"""The prefixes that earlier rounds have visited: the committor where it is known exactly.

In a small space of texts, the search then makes none twice, and a failure that it has found once is
measured well. In a large one, only the first tokens are ever known.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from torch import Tensor

LEAST_UNKNOWN = 1e-6  # About the rounding of a sum of chances.


@dataclass(slots=True)
class _Prefix:
    chance: float  # Of its last token.
    unknown: float  # The chance of going on from it to a prefix that no run has visited.
    known: float  # That of failing from it in a way that some run has shown.
    children: dict[int, _Prefix] = field(default_factory=dict)


class Tree:
    def __init__(self) -> None:
        self._root = _Prefix(1.0, 1.0, 0.0)

    @property
    def known(self) -> float:
        """The probability of the failures that are known."""
        return self._root.known

    @property
    def unknown(self) -> float:
        """That of reaching a prefix which no run has visited."""
        return max(self._root.unknown, 0.0)

    def add(self, tokens: Tensor, chances: Tensor, going_on: Tensor, gains: Tensor) -> None:
        """All are ``(n, l)``. After each token, the text goes on, or fails, with these chances."""
        for text in zip(*(x.tolist() for x in (tokens, chances, going_on, gains)), strict=True):
            path = [self._root]
            for token, chance, unknown, known in zip(*text, strict=True):
                if token < 0:
                    break
                if token not in path[-1].children:
                    path[-1].children[token] = _Prefix(chance, unknown, known)
                    closed, known = chance * (1 - unknown), chance * known
                    for prefix in reversed(path) if closed or known else ():
                        prefix.unknown, prefix.known = prefix.unknown - closed, prefix.known + known
                        closed, known = closed * prefix.chance, known * prefix.chance
                path.append(path[-1].children[token])
                if not unknown:  # Nothing after it can fail, so it is closed as a whole.
                    break

    def at(self, texts: Tensor, candidates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The ``r`` rows that are on the tree, and their candidates' ``(r, c)`` two chances."""
        found = {row: p for row, text in enumerate(texts.tolist()) if (p := self._find(text))}
        rows = texts.new_tensor(list(found))
        tables = texts.new_zeros((2, len(rows), candidates.shape[1]), dtype=torch.float32)
        size, done = int(candidates.max()) + 1, {}
        for place, (row, prefix) in enumerate(found.items()):
            if id(prefix) not in done:
                children = prefix.children.values()
                by_token = tables.new_zeros(2, max(size, max(prefix.children) + 1))
                by_token[0] = 1.0
                by_token[:, list(prefix.children)] = tables.new_tensor(
                    [[max(c.unknown, LEAST_UNKNOWN) for c in children], [c.known for c in children]]
                )
                done[id(prefix)] = by_token
            tables[:, place] = done[id(prefix)][:, candidates[row % len(candidates)]]
        return rows, tables[0], tables[1]

    def _find(self, text: list[int]) -> _Prefix | None:
        prefix = self._root
        for token in text:
            if token not in prefix.children:
                return None
            prefix = prefix.children[token]
        return prefix if prefix.children else None
