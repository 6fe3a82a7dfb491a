"""The summary's `congestion`, and how it prints."""

import math
import textwrap
from dataclasses import dataclass

import numpy as np

from persincent_spark.display import Block, TextTable, number, rounded_down
from persincent_spark.kernels.segments import Floats

FACILITIES_SHOWN = 12
MOST_RATIO = 100.0  # of a delay to today's: the money grid leaves room for this much
SETTLED = 1e-3  # of a load: the largest miss, beyond two of the heaviest records
BOUND = (
    "The bound covers only plans that cause these same loads. One with other loads may gain more."
)


@dataclass(frozen=True, kw_only=True)
class FacilityTotals:
    """One facility, today and under the plan. With a function for delays, it has no curve."""

    facility: str
    capacity: float | None = None
    other_load: float = 0.0
    alpha: float | None = None
    beta: float | None = None
    load_before: float
    load_after: float
    delay_before: float
    delay_after: float
    price: float = 0.0  # the welfare that the plan charged for each unit of its load

    @property
    def ratio(self) -> float:
        """Its delay under the plan, over today's."""
        return self.delay_after / self.delay_before


@dataclass(frozen=True, kw_only=True)
class CongestionTotals:
    """What congestion does to the plain greedy and to the plan. docs/format.md has the keys."""

    greedy_promises: float
    greedy_keeps: float
    gain_from_prices: float = 0.0
    paid: int
    paid_to_stay: int
    moved_unpaid: int
    iterations: int  # 0 if no delay can change
    settled: bool = True
    largest_miss: float = 0.0
    facilities: list[FacilityTotals]

    def ratios(self) -> Floats:
        """Each facility's delay over today's."""
        return np.array([each.ratio for each in self.facilities], dtype=np.float64)

    def check(self) -> None:
        """Refuse figures that an edit has left unusable."""
        if self.iterations and not self.facilities:
            raise ValueError("congestion has no facilities")
        for each in self.facilities:
            curve = each.capacity, each.alpha, each.beta
            if not (each.delay_before > 0 and 0 <= each.ratio <= MOST_RATIO):
                raise ValueError(f"the facility {each.facility} has impossible delays")
            if curve.count(None) not in (0, 3) or each.capacity == 0 or abs(each.price) == math.inf:
                raise ValueError(f"the facility {each.facility} has an impossible curve or price")

    def lines(self) -> list[tuple[str, str]]:
        """Rows for the summary's main table."""
        loads = f"settled in {self.iterations} iterations"
        if not self.settled:
            miss = f"they are up to {self.largest_miss:.2%} from those that the plan was made for"
            loads = f"did not settle in {self.iterations} iterations: {miss}"
        rows = [
            ("Paid", f"{self.paid:,}, of whom {self.paid_to_stay:,} to stay"),
            ("Moved unpaid", f"{self.moved_unpaid:,}"),
            ("Loads", loads),
        ]
        return rows if self.iterations else [("Loads", "change no delay")]

    def blocks(self, gain: float, unit: str | None, *, is_limited: bool) -> list[Block]:
        """The three gains, the facilities that change most, and what the bound covers."""
        greedy = "The plain greedy" + ", without limits," * is_limited
        header = f"{greedy} promises", "Its incentives would keep", "This plan gains"
        totals = self.greedy_promises, self.greedy_keeps, gain
        gains = [number(each, unit) for each in map(rounded_down, totals)]
        changed = sorted(self.facilities, key=lambda each: -abs(each.load_after - each.load_before))
        rows = [
            [e.facility, number(e.load_before), number(e.load_after), f"{e.ratio - 1:+.2%}"]
            for e in changed[:FACILITIES_SHOWN]
        ]
        blocks: list[Block] = [TextTable([gains], header)]
        if rows:
            blocks.append(TextTable(rows, ("Facility", "Load today", "Under the plan", "Delay")))
        if (more := len(changed) - FACILITIES_SHOWN) > 0:
            blocks.append(f"  ... and {more:,} more facilities, in the summary's `congestion`")
        return blocks + [textwrap.fill(BOUND, 88)] * bool(self.iterations)
