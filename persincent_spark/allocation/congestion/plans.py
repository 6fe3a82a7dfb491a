"""A plan is a rule that assigns everyone. Its outcome is what it costs at the loads it causes."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Protocol

import numpy as np

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.congestion.trips import Trips
from persincent_spark.allocation.limits.measures import Usage
from persincent_spark.allocation.limits.menus import MenuMaker
from persincent_spark.allocation.terms import Terms
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.kernels.sums import add_counts, exact_sum


@dataclass(frozen=True)
class Assumed:
    """What a plan is made for."""

    ratios: Floats  # of each facility's delay to today's
    tolls: Floats  # the welfare to charge for each unit of its load
    below_cap: int = 0  # in money units: how far under the maximum an unrounded incentive stays

    def choices(self, trips: Trips) -> Choices:
        """The knapsack that the plan solves."""
        choices, grids = trips.at(self.ratios), trips.grids
        if not self.below_cap or choices.barred is None:
            return choices
        most = grids.money.at_most(grids.terms.max_incentive or 0.0)
        most -= most % grids.round_to + self.below_cap
        needed = trips.at(self.ratios, replace(grids, terms=Terms(margin=grids.terms.margin))).cost
        barred = choices.barred | (needed > most)
        barred[choices.default] = False
        return replace(choices, barred=barred)


@dataclass(frozen=True)
class Plan:
    """An assignment, and what it would come to at the delays that it was made for."""

    assumed: Assumed
    pick: Callable[[Trips], Ints]  # each individual's row
    loads: Ints  # that it causes
    slacks: Sequence[Fraction]  # by row of the program
    prices: Floats  # likewise, in grid units
    exposure: Floats | None = None  # by facility: the rise in spend for a unit more of its ratio


class Planner(Protocol):
    """Solves the knapsack at given delays."""

    def plan(self, assumed: Assumed, cuts: Sequence[int], *, roughly: bool = False) -> Plan | None:
        """With each row of the program tightened by its cut. None if they then cannot hold."""


@dataclass(frozen=True)
class Outcome:
    """A plan's totals, with everyone paid what makes her row her best at the true delays."""

    tallies: Ints
    counts: Counter[str]
    regret: Fraction  # in units of gain: what everyone's best row at the plan's prices would add
    over_cap: int  # the most by which an incentive passes the maximum

    def __add__(self, other: "Outcome") -> "Outcome":
        counts, over = add_counts(self.counts, other.counts), max(self.over_cap, other.over_cap)
        return Outcome(self.tallies + other.tallies, counts, self.regret + other.regret, over)


def tallies_of(maker: MenuMaker, menus: Usage, rows: Ints, today: Ints) -> Ints:
    """Each tally with everyone on these rows. Arrivals and columns count from today's defaults."""
    is_net = np.array([each.measure not in ("spend", "gain", "shifted") for each in maker.tallies])
    return menus.totals(rows) - (menus.totals(today) * is_net if is_net.any() else 0)


@dataclass(frozen=True)
class Appraiser:
    """The kernel that gives a plan's outcome."""

    plan: Plan
    ratios: Floats  # at the plan's loads
    maker: MenuMaker
    worth: Floats  # of each tally

    def priced(self, trips: Trips) -> tuple[Ints, Choices, Usage, Floats]:
        """The plan's rows, the choices at its loads, and what each row is worth at its prices."""
        choices = trips.from_today(trips.at(self.ratios))
        menus = self.maker.of_every_row(choices)
        worth = menus.worth(self.worth)
        if self.plan.assumed.tolls.any():
            weight = 1.0 if choices.weight is None else choices.batch.values("weight")
            worth -= trips.grids.gained.scaled(trips.tolls(self.plan.assumed.tolls) * weight)
        return self.plan.pick(trips), choices, menus, worth

    def __call__(self, trips: Trips) -> Outcome:
        rows, choices, menus, worth = self.priced(trips)
        chosen, people, grids = choices.at(rows), choices.people, trips.grids
        is_paid, is_moved = chosen.is_shifted(), rows != trips.today
        counts = Counter({name: int(values.sum()) for name, values in chosen.totals().items()})
        counts["paid"], counts["paid_to_stay"] = (
            int(is_paid.sum()),
            int((is_paid & ~is_moved).sum()),
        )
        counts["moved_unpaid"] = int((is_moved & ~is_paid).sum())

        held, over = worth.take(rows), 0
        lower = choices.gain < people.spread(choices.gain.take(choices.default))
        counts["paid_to_lose"] = int((lower.take(rows) & is_paid).sum())
        worth[lower & (choices.cost > 0)] = -np.inf  # the bound pays nobody to lower welfare
        if choices.barred is not None:
            worth[choices.barred] = -np.inf
            over = int(chosen.incentive().max()) - grids.money.at_most(
                grids.terms.max_incentive or 0
            )
        regret = exact_sum(np.maximum(people.max(worth) - held, 0.0))
        return Outcome(
            tallies_of(self.maker, menus, rows, trips.today), counts, regret, max(over, 0)
        )
