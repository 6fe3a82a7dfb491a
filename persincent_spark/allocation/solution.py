"""The solution: what every solver returns, and all that is needed to explain or verify it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any

from persincent_spark.allocation.congestion.totals import CongestionTotals
from persincent_spark.allocation.curve import Curve
from persincent_spark.engines.base import Frame
from persincent_spark.kernels.grid import Grid, as_written


@dataclass(frozen=True)
class SplitItem:
    """The first step that does not fit."""

    individual: Any
    alternative: Any
    efficiency: float


@dataclass(frozen=True)
class Totals:
    """An allocation's totals, relative to everyone's default, and its distance from the optimum."""

    budget: float | None
    spent: float
    welfare_gain: float
    steps: int
    shifted: int
    people_shifted: float
    marginal_price: float | None
    split_item: SplitItem | None
    gap_bound: float
    optimal: bool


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


@dataclass(frozen=True)
class Limit:
    """Bounds on the total of a measure over the rows that pass a filter, or on a ratio of two."""

    name: str
    measure: str
    min: float | None
    max: float | None
    per: str | None
    where: dict[str, list[str]]  # by column: the values that pass

    @property
    def denominator(self) -> str:
        """The measure below a ratio's line."""
        return self.measure if self.per in (None, "total") else str(self.per)

    @property
    def spend_cap(self) -> float | None:
        """Its max, if that is an amount of money."""
        return self.max if self.measure == "spend" and self.per is None else None


@dataclass(frozen=True)
class LimitTotals(Limit):
    """A limit, and how a solution stands to it."""

    value: float | None  # None for a ratio to 0
    price: float  # welfare per unit of relaxing it
    binding: bool
    multipliers: dict[
        str, float
    ]  # of "min" and "max", where they bind: welfare per unit of measure

    def priced_bounds(self) -> list[tuple[float, float]]:
        """Each bound that binds, with its multiplier, which is negative for the minimum."""
        signs = {"min": -1, "max": 1}
        return [
            (float(getattr(self, side)), signs[side] * m) for side, m in self.multipliers.items()
        ]


@dataclass(frozen=True)
class Constraint:
    """A limit on spend: the budget, or one group's floor and cap.

    `price` is the Lagrange multiplier: the welfare that a unit more of the limit would bring. A
    group's comes on top of the budget's. It is positive at a cap and negative at a floor.
    """

    group: Any
    min: float | None
    max: float | None
    value: float
    price: Fraction

    @property
    def slack(self) -> float:
        """The limit that has the price, less the value. Price × slack is its share of the gap."""
        limit = self.min if self.price < 0 else self.max
        return math.copysign(math.inf, self.price) if limit is None else limit - self.value


@dataclass(frozen=True)
class Solution:
    """An allocation, with its totals, its constraints, its bound and the greedy's curve."""

    totals: Totals
    curve: Curve
    make_allocation: Callable[[], Frame]
    greedy: Totals | None = None  # the curve at the budget, if the allocation is not that point
    groups: list[GroupTotals] | None = None  # of groups with limits of their own
    search: dict[str, Any] | None = None  # a report, if a search has tightened the linear bound
    limits: list[LimitTotals] | None = None  # None unless prices were found for many limits at once
    measure_grids: Mapping[str, Grid] = field(default_factory=dict)  # of columns that limits total
    congestion: CongestionTotals | None = None
    oversized: int = 0  # options that the prices and the bound leave out: each alone passes a cap

    @cached_property
    def allocation(self) -> Frame:
        """One row per individual, made on first use."""
        return self.make_allocation()

    @property
    def on_curve(self) -> bool:
        """Whether the curve tells what another budget would change."""
        return self.greedy is None

    @property
    def budget(self) -> Constraint:
        """The limit on everyone's spend. The greedy's price is the split item's efficiency."""
        totals = self.totals
        price = Fraction(totals.split_item.efficiency if totals.split_item else 0)
        if (self.limits is not None or self.is_congested) and totals.marginal_price:
            price = Fraction(1 / totals.marginal_price)
        return Constraint(None, None, totals.budget, totals.spent, price)

    @property
    def is_limited(self) -> bool:
        """Whether it keeps more than the budget, which is all that the curve knows."""
        return self.groups is not None or self.limits is not None

    @property
    def is_congested(self) -> bool:
        """Whether it was planned for delays that can change."""
        return bool(self.congestion and self.congestion.iterations)

    @cached_property
    def group_limits(self) -> list[Constraint]:
        """Each group's floor and cap."""
        shared, limits = self.budget.price, []
        for each in self.groups or ():
            extra = Fraction(1 / each.marginal_price if each.marginal_price else 0) - shared
            price = extra if abs(extra) > shared / 2**50 else Fraction(0)  # inverting rounds
            limits.append(Constraint(each.group, each.min_spend, each.max_spend, each.spent, price))
        return limits

    @property
    def linear_gap(self) -> float:
        """The gap that the prices prove, without any search."""
        if self.search is None or self.greedy is None:
            return self.totals.gap_bound
        if self.limits is not None:
            return float(self.search["linear_gap"])
        return self.greedy.gap_bound - (self.totals.welfare_gain - self.greedy.welfare_gain)

    @property
    def cost_of_limits(self) -> float | None:
        """The plain greedy's gain less this one's, if there are limits."""
        if not self.is_limited or self.greedy is None or self.is_congested:
            return None
        return float(as_written(self.greedy.welfare_gain) - as_written(self.totals.welfare_gain))
