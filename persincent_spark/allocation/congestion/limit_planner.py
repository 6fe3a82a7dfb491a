"""The solver for many limits, at given delays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.congestion.greedy_planner import Fold
from persincent_spark.allocation.congestion.plans import Assumed, Plan, tallies_of
from persincent_spark.allocation.congestion.trips import Facilities, Trips
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits import whole
from persincent_spark.allocation.limits.core import Model
from persincent_spark.allocation.limits.filter_checks import check_filters, refuse_empty_ratios
from persincent_spark.allocation.limits.menus import MenuMaker, Menus
from persincent_spark.allocation.limits.passes import Passes
from persincent_spark.allocation.limits.prices import PriceSearch
from persincent_spark.allocation.limits.solver import Limited, assigned_rows, best_plan
from persincent_spark.errors import InputError, RunError
from persincent_spark.kernels.segments import Floats, Ints


def _menus(maker: MenuMaker, assumed: Assumed, facilities: Facilities, today: Choices) -> Menus:
    return maker(assumed.choices(Trips.of(today, facilities)))


def _unpaid_tallies(maker: MenuMaker, assumed: Assumed, trips: Trips) -> Ints:
    choices = trips.from_today(assumed.choices(trips))
    return tallies_of(maker, maker.of_every_row(choices), choices.default, trips.today)


def _pick(maker: MenuMaker, assumed: Assumed, plan: whole.WholePlan, trips: Trips) -> Ints:
    return assigned_rows(maker, plan, assumed.choices(trips))[0]


def _loads(maker: MenuMaker, assumed: Assumed, plan: whole.WholePlan, trips: Trips) -> Ints:
    choices = assumed.choices(trips)
    return trips.loads(assigned_rows(maker, plan, choices)[0], choices.headcount())


@dataclass
class LimitPlanner:
    """The planner for limits and group budgets. It charges no tolls."""

    fold: Fold
    instance: Instance
    limited: Limited
    facilities: Facilities
    prices: Floats | None = None  # the last plan's, to start from

    def plan(self, assumed: Assumed, cuts: Sequence[int], *, roughly: bool = False) -> Plan | None:
        """Those who move unpaid use up some of each limit, and the solver gets the rest."""
        program, maker = self.limited.program, self.limited.maker
        unpaid: Ints = self.fold(partial(_unpaid_tallies, maker, assumed))
        used = [math.ceil(row.bound - row.slack(unpaid)) for row in program.rows]
        left = program.tightened([cut + each for cut, each in zip(cuts, used, strict=True)])
        with self.instance.stored_as(partial(_menus, maker, assumed, self.facilities)) as stored:
            survey = (passes := Passes(stored)).survey()
            search = PriceSearch(passes, survey, Model.of(left, survey))
            if self.prices is None:  # at today's delays, a conflict is the user's to know
                refuse_empty_ratios(self.limited.by_rule, program, survey)
                check_filters(self.limited.by_rule, program, survey)
                found = best_plan(search, self.limited.first_prices(), None)
            else:
                try:
                    found = best_plan(search, self.prices, None)
                except (InputError, RunError):
                    return None
        self.prices = np.array(found.prices)
        loads = self.fold(partial(_loads, maker, assumed, found.plan))
        slacks = program.slacks(found.plan.totals + unpaid)
        return Plan(assumed, partial(_pick, maker, assumed, found.plan), loads, slacks, self.prices)
