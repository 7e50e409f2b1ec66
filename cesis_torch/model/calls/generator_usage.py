"""What one call of a model has done with its ``cesis_torch.generator``s."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field


@dataclass
class GeneratorUsage:
    """The generators of a run share one, so their sites are numbered from 0 in every run.

    Attributes:
        counts: How many sites have had each prefix.
        state: The patterns of the states that they recorded.
        noise: Their draws that could not be sites, such as ``shop.shuffle``.
    """

    counts: Counter[str] = field(default_factory=Counter)
    state: set[str] = field(default_factory=set)
    noise: set[str] = field(default_factory=set)

    def next_name(self, prefix: str) -> str:
        self.counts[prefix] += 1
        return f"{prefix}_{self.counts[prefix] - 1}"
