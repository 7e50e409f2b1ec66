"""Families of random problems with exact answers. A seed is a new problem, not a new study."""

from cesis_torch.problems.generated.families import (
    ALL_FAMILIES,
    DEVELOPMENT_SEEDS,
    FAMILIES,
    REPORT_SEEDS,
    draw,
)

__all__ = ["ALL_FAMILIES", "DEVELOPMENT_SEEDS", "FAMILIES", "REPORT_SEEDS", "draw"]
