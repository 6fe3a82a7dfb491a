"""The `congestion` of a round's summary."""

from dataclasses import dataclass

import numpy as np

from persincent_spark.allocation.congestion.totals import MOST_RATIO, FacilityTotals
from persincent_spark.display import listed
from persincent_spark.offers.traffic.columns import Delays

JAMMED = 3  # times its capacity, which no facility carries


@dataclass(frozen=True, kw_only=True)
class ExpectedFacility(FacilityTotals):
    """One facility, today and at its expected load."""

    planned_ratio: float  # the delay over today's that the offers were priced for
    # For one more unit of load and one period, once others have answered to its delay:
    rebound: float  # the gain from those whom it drives off,
    external_cost: float  # and what it costs those who stay, in money


@dataclass(frozen=True, kw_only=True)
class Traffic:
    """Where traffic settles once the offers are out."""

    facilities: list[ExpectedFacility]
    gain_at_todays_delays: float  # of the same offers, if nobody filled the freed room
    settled: bool
    largest_miss: float  # between a load and the one that its delay causes, as a share

    @property
    def delays(self) -> Delays:
        figures = [(each.planned_ratio, each.ratio, each.rebound) for each in self.facilities]
        return Delays(*np.array(figures).reshape(-1, 3).T)

    def doubts(self) -> list[str]:
        """What makes its figures unsafe, a sentence each."""
        said = []
        if not self.settled:
            said.append(f"the loads did not settle, and may be off by {self.largest_miss:.2%}")
        jammed = [
            each.facility
            for each in self.facilities
            if each.capacity and each.load_before + each.other_load > JAMMED * each.capacity
        ]
        if jammed:
            said.append(
                f"today's load is over {JAMMED} times the capacity on {listed(jammed, 5)}: check "
                "that capacities count the same people, weights and hours as the input"
            )
        return said

    def check(self) -> None:
        """Refuse figures that an edit has left unusable."""
        for each in self.facilities:
            each.check()
            if not 0 <= each.planned_ratio <= MOST_RATIO:
                raise ValueError(f"the facility {each.facility} has an impossible planned_ratio")
