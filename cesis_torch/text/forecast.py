"""What a token does to the choices after it.

At each prefix, an exact sum over the next token gives a signal: how near to failure that choice
is. So every token of every text teaches, whether the text failed or not.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from cesis_torch.text.regression import Embeddings, Fit, regress
from cesis_torch.text.sampling import Choice, Trail

FEWEST_ROWS = 10


@dataclass(frozen=True)
class Forecast:
    """A linear prediction from a token, its log chance, its lean, and the signal before it.

    Attributes:
        rows: ``(n, l)``, flags of the tokens that it was fitted to.
    """

    fit: Fit
    rows: Tensor

    @classmethod
    def of(
        cls, embeddings: Embeddings, trail: Trail, signals: Tensor, targets: Tensor
    ) -> Forecast | None:
        """``signals`` and ``targets`` are ``(n, l)``. A token is left out if either is NaN."""
        signals = pad(signals[:, 1:], (1, 0))  # No signal comes before the prompt.
        rows = (signals + targets).isfinite() & trail.is_first()
        if rows.sum() < FEWEST_ROWS:
            return None
        texts, places = rows.nonzero().T
        columns = signals[rows], trail.log_chances[rows], trail.leans[rows]
        covariates = torch.stack([*columns, places == 0, places == 1], 1).float()
        tokens = trail.tokens[rows][:, None]
        return cls(regress(embeddings, tokens, covariates, targets[rows].float(), texts), rows)

    def __call__(self, choice: Choice, signals: Tensor) -> Tensor:
        """The ``(n, c)`` predictions, given each text's signal at this choice."""
        signal, chance, lean, *first = self.fit.slopes.tolist()
        constant = self.fit.intercept + (first[choice.place] if choice.place < len(first) else 0.0)
        found = choice.log_chances.nan_to_num(neginf=0.0).mul_(chance)
        found += self.fit.effects.to(found)[choice.tokens]
        return found.add_(
            lean * choice.leans + (constant + signal * signals * (choice.place > 0))[:, None]
        )


def next_and_later(values: Tensor) -> tuple[Tensor, Tensor]:
    """For each column of ``(n, l)`` values, the next one, and the mean of those after that.

    NaN stands for no value.
    """
    padded = pad(values, (0, 2), value=torch.nan)
    sums, counts = (x.flip(1).cumsum(1).flip(1) for x in (padded.nan_to_num(), padded.isfinite()))
    return padded[:, 1:-1], (sums / counts)[:, 2:]
