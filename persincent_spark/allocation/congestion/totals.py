"""The summary's `congestion`."""

import math
from dataclasses import dataclass

import numpy as np

from persincent_spark.kernels.segments import Floats

MOST_RATIO = 100.0  # of a delay to today's: the money grid leaves room for this much
SETTLED = 1e-3  # of a load: the largest miss of settled traffic, beyond what is too small to see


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
    def change(self) -> float:
        """In its load."""
        return self.load_after - self.load_before

    @property
    def ratio(self) -> float:
        """Its delay under the plan, over today's."""
        return self.delay_after / self.delay_before

    def check(self) -> None:
        """Refuse figures that an edit has left unusable."""
        curve = self.capacity, self.alpha, self.beta
        if not (self.delay_before > 0 and 0 <= self.ratio <= MOST_RATIO):
            raise ValueError(f"the facility {self.facility} has impossible delays")
        if curve.count(None) not in (0, 3) or self.capacity == 0 or abs(self.price) == math.inf:
            raise ValueError(f"the facility {self.facility} has an impossible curve or price")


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

    @property
    def has_function(self) -> bool:
        """Whether a function gave the delays, in place of curves."""
        return any(each.capacity is None for each in self.facilities)

    def ratios(self) -> Floats:
        """Each facility's delay over today's."""
        return np.array([each.ratio for each in self.facilities], dtype=np.float64)

    def check(self) -> None:
        """Refuse figures that an edit has left unusable."""
        if self.iterations and not self.facilities:
            raise ValueError("congestion has no facilities")
        for each in self.facilities:
            each.check()
