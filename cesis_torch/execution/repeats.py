"""What it costs a study when vectorized calls raise, and each of their rows is run again alone.

That happens in one round at most: later ones take one row a call, and pay for the repeats.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from cesis_torch.estimation.records import Note, Plan, Round


@dataclass(frozen=True)
class Repeats:
    """``count`` rows were repeated in the round that brought the rounds' runs to ``after``."""

    count: int = 0
    after: int = 0

    def paid(self, budget: int) -> int:
        """The part that comes out of the rounds' ``budget``.

        Later rounds keep a quarter of their runs, since the estimate is biased without them.
        """
        return min(self.count, 3 * (budget - self.after) // 4)

    def compensated(self, plan: Plan, rounds: Sequence[Round], budget: int) -> Plan:
        """Give the last round the credit of the runs that paid.

        Otherwise a round would count for more when one of its runs raised, which is a bias.
        """
        paid = self.paid(budget)
        if not paid or sum(map(len, rounds)) + len(plan) + paid < budget:
            return plan
        total = plan.credit + sum(r.plan.credit for r in rounds)
        return replace(plan, credit=plan.credit + total * paid / (budget - paid))

    def notes(self, budget: int) -> list[Note]:
        if not self.count:
            return []
        unpaid = self.count - self.paid(budget)
        excess = f", and {unpaid:,} of them came too late to fit in the budget" if unpaid else ""
        message = (
            f"Vectorized calls raised, so their {self.count:,} rows were run again alone, and any "
            f"later round took one row a call. The repeats count as runs{excess}. To avoid them, "
            "return NaN for a broken row."
        )
        return [Note("split-calls", message, serious=False)]
