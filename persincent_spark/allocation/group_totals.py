"""Group totals."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class GroupTotals:
    """One group's limits, and its totals in a solution."""

    group: Any
    min_spend: float | None
    max_spend: float | None
    spent: float
    welfare_gain: float
    marginal_price: float | None
    binding: str  # what stops its next step: "cap", "floor", "budget" or "none"
    unused_floor: float
