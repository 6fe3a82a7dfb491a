"""A plan is a rule that assigns everyone. Its appraisal is what it costs at the loads it causes."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple, Protocol

import numpy as np

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.congestion.trips import Trips
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.limits.measures import GAIN, Usage, is_zero_on_default
from persincent_spark.allocation.limits.menus import MenuMaker
from persincent_spark.allocation.terms import Terms
from persincent_spark.kernels.grid import add_counts, exact_sum
from persincent_spark.kernels.segments import Floats, Ints


def most_incentive(grids: Grids) -> int:
    """The maximum incentive in money units; 0 if there is none."""
    return grids.money.at_most(grids.terms.max_incentive or 0.0)


@dataclass(frozen=True)
class Assumptions:
    """What a plan is made for."""

    ratios: Floats  # of each facility's delay to today's
    tolls: Floats  # the welfare to charge for each unit of its load
    below_cap: int = 0  # in money units: how far under the maximum an unrounded incentive stays

    def choices(self, trips: Trips) -> Choices:
        """The knapsack that the plan solves."""
        choices, grids = trips.at(self.ratios), trips.grids
        if not self.below_cap or choices.barred is None:
            return choices
        most = most_incentive(grids)
        most -= most % grids.round_to + self.below_cap
        unrounded = replace(grids, terms=Terms(margin=grids.terms.margin))
        barred = choices.barred | (trips.at(self.ratios, unrounded).cost > most)
        barred[choices.default] = False
        return replace(choices, barred=barred)


@dataclass(frozen=True)
class TripPlan:
    """An assignment, and what it would come to at the delays that it was made for."""

    assumed: Assumptions
    pick: Callable[[Trips], Ints]  # each individual's row
    loads: Ints  # that it causes
    slacks: Sequence[Fraction]  # by row of the program
    prices: Floats  # likewise, in grid units
    exposure: Floats | None = None  # by facility: the rise in spend for a unit more of its ratio


class Planner(Protocol):
    """Solves the knapsack at given delays."""

    def plan(
        self, assumed: Assumptions, cuts: Sequence[int], *, roughly: bool = False
    ) -> TripPlan | None:
        """With each row of the program tightened by its cut. None if they then cannot hold."""


@dataclass(frozen=True)
class PlanCosts:
    """A plan's totals, with everyone paid what makes her row her best at the true delays."""

    tallies: Ints
    counts: Counter[str]
    regret: Fraction  # in units of gain: what everyone's best row at the plan's prices would add
    over_cap: int  # the most by which an incentive passes the maximum

    @property
    def gain(self) -> int:
        return int(self.tallies[GAIN])

    def __add__(self, other: "PlanCosts") -> "PlanCosts":
        return PlanCosts(
            tallies=self.tallies + other.tallies,
            counts=add_counts(self.counts, other.counts),
            regret=self.regret + other.regret,
            over_cap=max(self.over_cap, other.over_cap),
        )


def tallies_of(maker: MenuMaker, usage: Usage, rows: Ints, today: Ints) -> Ints:
    """Each tally with everyone on these rows. Arrivals and columns count from today's defaults."""
    totals = usage.totals(rows)
    is_net = np.array([not is_zero_on_default(each.measure) for each in maker.tallies])
    if is_net.any():
        totals[is_net] -= usage.totals(today)[is_net]
    return totals


class PricedRows(NamedTuple):
    """One batch under a plan, at the delays that the plan causes."""

    held: Ints  # each individual's row
    choices: Choices
    usage: Usage
    worth: Floats  # of each row, at the plan's prices and tolls


@dataclass(frozen=True)
class Appraiser:
    """The kernel that gives a plan's appraisal."""

    plan: TripPlan
    ratios: Floats  # at the plan's loads
    maker: MenuMaker
    worth: Floats  # of each tally

    def priced(self, trips: Trips) -> PricedRows:
        choices = trips.from_today(trips.at(self.ratios))
        usage = self.maker.of_every_row(choices)
        worth = usage.worth(self.worth)
        if self.plan.assumed.tolls.any():
            weight = choices.row_weights()
            worth -= trips.grids.gained.scaled(trips.tolls(self.plan.assumed.tolls) * weight)
        return PricedRows(self.plan.pick(trips), choices, usage, worth)

    def __call__(self, trips: Trips) -> PlanCosts:
        held, choices, usage, worth = self.priced(trips)
        chosen, people = choices.at(held), choices.people
        is_paid = chosen.is_shifted()
        is_moved = held != trips.today
        lowers_welfare = choices.gain < people.spread(choices.gain.take(choices.default))
        counts = Counter({name: int(values.sum()) for name, values in chosen.totals().items()})
        counts["paid"] = int(is_paid.sum())
        counts["paid_to_stay"] = int((is_paid & ~is_moved).sum())
        counts["moved_unpaid"] = int((is_moved & ~is_paid).sum())
        counts["paid_to_lose"] = int((is_paid & lowers_welfare.take(held)).sum())

        worth_held = worth.take(held)
        worth[lowers_welfare & (choices.cost > 0)] = -np.inf  # the bound pays nobody for that
        over_cap = 0
        if choices.barred is not None:
            worth[choices.barred] = -np.inf
            over_cap = max(int(chosen.incentive().max()) - most_incentive(trips.grids), 0)
        regret = exact_sum(np.maximum(people.max(worth) - worth_held, 0.0))
        return PlanCosts(tallies_of(self.maker, usage, held, trips.today), counts, regret, over_cap)
