"""The two planners, which solve the knapsack at given delays.

`GreedyPlanner` is the greedy in one pass and without a sort. The pass totals the steps in bins of
efficiency, which are narrowest around the last price. The driver takes the bins that fit the
budget, and so knows the loads that they cause.

`LimitPlanner` is the solver for many limits.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.congestion.plans import Assumptions, TripPlan, tallies_of
from persincent_spark.allocation.congestion.stored_trips import Fold, last_taken
from persincent_spark.allocation.congestion.trips import Facilities, Trips
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.hulls import increments
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.core import ScaledProgram
from persincent_spark.allocation.limits.filters import check_filters, refuse_empty_ratios
from persincent_spark.allocation.limits.menus import MenuMaker, Menus
from persincent_spark.allocation.limits.passes import Passes
from persincent_spark.allocation.limits.prices import PriceSearch
from persincent_spark.allocation.limits.program import Program
from persincent_spark.allocation.limits.solver import Limited, assigned_rows, best_plan
from persincent_spark.allocation.limits.whole import WholePlan
from persincent_spark.errors import InputError, RunError
from persincent_spark.kernels.grid import LARGEST_TOTAL, Grid, to_digits
from persincent_spark.kernels.hull import Steps, cheapest, lp_extremes
from persincent_spark.kernels.segments import Floats, Ints

TIE_BREAK = 1e-6  # her efficiencies are raised by up to this share, by lot
OFFSETS = np.geomspace(1e-11, 30, 200)  # of the bins' edges from the last price, in logarithms
REACH = 4  # steps this many times less efficient than that price are left out, at first
ROUGH, FINE = 5e-3, 1e-4  # of the budget: the most that the first bin left out may cost
MOST_PASSES = 6


class _Hulls(NamedTuple):
    """A batch's LP-extremes at the assumed delays, net of tolls."""

    choices: Choices
    start: Ints  # each individual's row with no step taken
    steps: Steps
    efficiency: Floats  # of each step

    @classmethod
    def of(cls, assumed: Assumptions, trips: Trips) -> "_Hulls":
        choices = assumed.choices(trips)
        people, name = choices.people, choices.batch.name
        cost, gain = choices.open_points()
        start = choices.default
        if assumed.tolls.any():
            toll = choices.grids.welfare.units(trips.tolls(assumed.tolls))
            toll = toll - people.spread(toll.take(start))
            # Nobody is paid to lower welfare, whatever the tolls.
            is_open = (gain >= 0) | (cost == 0)
            if choices.barred is not None:
                is_open &= ~choices.barred
            gain = np.where(is_open, gain - toll, -1)
            start = cheapest(people, cost, gain, name)
        steps = lp_extremes(people, cost, gain, name, start)
        lot = 1 + TIE_BREAK * trips.lot.take(steps.owner)
        return cls(choices, start, steps, choices.grids.efficiency(steps.slope) * lot)


def pick_above(assumed: Assumptions, least: float, trips: Trips) -> Ints:
    """Everyone takes her steps of at least this efficiency."""
    hulls = _Hulls.of(assumed, trips)
    return last_taken(hulls.start, hulls.steps, hulls.efficiency >= least)


@dataclass(frozen=True)
class _Changes:
    """What steps do to facilities. A cell is a pair of a bin and a facility, as one number."""

    cells: Ints
    load: Ints
    delay_cost: Ints  # of the people on it

    def by_cell(self) -> "_Changes":
        """With each cell once."""
        cells, place = np.unique(self.cells, return_inverse=True)
        load = _totals(place, self.load, len(cells))
        return _Changes(cells, load, _totals(place, self.delay_cost, len(cells)))

    def __add__(self, other: "_Changes") -> "_Changes":
        return _Changes(
            np.append(self.cells, other.cells),
            np.append(self.load, other.load),
            np.append(self.delay_cost, other.delay_cost),
        ).by_cell()

    def up_to(self, stop: int, facilities: int) -> tuple[Ints, Ints]:
        """By facility: the changes in load and in cost of delay, from the bins before `stop`."""
        bins, facility = divmod(self.cells, facilities + 1)  # one more stands for no facility
        is_taken = bins < stop
        load = _totals(facility[is_taken], self.load[is_taken], facilities + 1)
        delay_cost = _totals(facility[is_taken], self.delay_cost[is_taken], facilities + 1)
        return load[:-1], delay_cost[:-1]


def _totals(places: Ints, amounts: Ints, count: int) -> Ints:
    """Exact, unlike `np.bincount`."""
    totals = np.zeros(count, dtype=np.int64)
    np.add.at(totals, places, amounts)
    return totals


@dataclass(frozen=True)
class _Bins:
    """Totals of steps. Bin k has those below edge k − 1, down to edge k."""

    edges: Floats  # of efficiency, falling
    loads: Ints  # with no step taken
    cost: Ints  # by bin
    steps: Ints  # by bin
    skipped: int  # the steps below the last edge
    changes: _Changes

    @classmethod
    def of(cls, assumed: Assumptions, edges: Floats, delay_grid: Grid, trips: Trips) -> "_Bins":
        choices, start, all_steps, efficiency = _Hulls.of(assumed, trips)
        kept = np.flatnonzero(efficiency >= edges[-1])
        steps = Steps(**{name: values.take(kept) for name, values in vars(all_steps).items()})
        bins = np.searchsorted(-edges, -efficiency.take(kept))
        reached = choices.at(steps.row, steps.owner).record_cost()
        cost = increments(steps, reached, np.zeros_like(start))

        # A step adds her people to the row that she reaches, and takes them off the one before.
        heads = choices.headcount()
        movers = heads.take(steps.owner)
        left = steps.row - increments(steps, steps.row.astype(np.int64), start)
        rows = np.append(steps.row, left)
        people = np.append(movers, -movers)
        delay_cost = trips.delay_cost.take(rows) * choices.grids.people.values(people)
        changes = _Changes(
            cells=np.tile(bins, 2) * (trips.facilities + 1) + trips.facility.take(rows),
            load=trips.added(rows, people),
            delay_cost=delay_grid.units(delay_cost),
        )
        return cls(
            edges=edges,
            loads=trips.loads(start, heads),
            cost=_totals(bins, cost, len(edges)),
            steps=np.bincount(bins, minlength=len(edges)),
            skipped=len(efficiency) - len(kept),
            changes=changes.by_cell(),
        )

    def __add__(self, other: "_Bins") -> "_Bins":
        return _Bins(
            edges=self.edges,
            loads=self.loads + other.loads,
            cost=self.cost + other.cost,
            steps=self.steps + other.steps,
            skipped=self.skipped + other.skipped,
            changes=self.changes + other.changes,
        )

    def __len__(self) -> int:
        return len(self.edges)

    def fitting(self, budget: int) -> int:
        """How many bins fit."""
        return int(np.searchsorted(np.cumsum(self.cost), max(budget, 0), side="right"))


@dataclass
class GreedyPlanner:
    """The planner for a program that has only the budget."""

    fold: Fold
    program: Program
    grids: Grids
    delay_grid: Grid  # for totals of people times their cost of delay
    price: float  # the last plan's least efficiency
    _last: tuple[Assumptions, _Bins] | None = None

    def plan(self, assumed: Assumptions, cuts: Sequence[int], *, roughly: bool = False) -> TripPlan:
        """Take the steps in order of efficiency while they fit."""
        rows = self.program.rows
        budget = rows[0].bound - cuts[0] if rows else LARGEST_TOTAL
        bins = self._fine_enough(assumed, budget, ROUGH if roughly else FINE)
        stop = bins.fitting(budget)
        least = bins.edges[stop - 1] if stop else np.inf
        takes_all = stop == len(bins) and not bins.skipped
        self.price = 0.0 if takes_all else to_digits(min(least, bins.edges[0]), 12)

        load, delay_cost = bins.changes.up_to(stop, len(bins.loads))
        spent = int(bins.cost[:stop].sum())
        price_in_units = self.price * float(self.grids.spent.unit / self.grids.gained.unit)
        return TripPlan(
            assumed=assumed,
            pick=partial(pick_above, assumed, least),
            loads=bins.loads + load,
            slacks=[Fraction(row.bound - spent) for row in rows],
            prices=np.full(len(rows), price_in_units),
            exposure=self.delay_grid.values(delay_cost),
        )

    def _fine_enough(self, assumed: Assumptions, budget: int, share: float) -> _Bins:
        """Bins in which the first that does not fit costs at most this share of the budget."""
        if self._last is not None and self._last[0] is assumed:
            bins = self._last[1]
        else:
            bins = self._binned(assumed, self.price, to_zero=False)
        for _ in range(MOST_PASSES):
            stop = bins.fitting(budget)
            if stop == len(bins):
                if not bins.skipped:
                    break
                bins = self._binned(assumed, bins.edges[-1], to_zero=True)
            else:
                if bins.steps[stop] == 1 or budget <= 0 or bins.cost[stop] <= share * budget:
                    break
                middle = bins.edges[max(stop - 1, 0) : stop + 1].mean()
                bins = self._binned(assumed, middle, to_zero=False)
        return bins

    def _binned(self, assumed: Assumptions, centre: float, *, to_zero: bool) -> _Bins:
        """One pass, with bins that are narrowest at the efficiency `centre`."""
        edges = (centre or 1.0) * np.exp(np.concatenate([OFFSETS[::-1], [0.0], -OFFSETS]))
        if to_zero or not centre:
            edges = np.append(edges, 0.0)
        else:
            edges = edges[edges > centre / REACH]
        bins: _Bins = self.fold(partial(_Bins.of, assumed, edges, self.delay_grid))
        self._last = assumed, bins
        return bins


def _menus(maker: MenuMaker, assumed: Assumptions, facilities: Facilities, today: Choices) -> Menus:
    return maker(assumed.choices(Trips.of(today, facilities)))


def _unpaid_tallies(maker: MenuMaker, assumed: Assumptions, trips: Trips) -> Ints:
    choices = trips.from_today(assumed.choices(trips))
    return tallies_of(maker, maker.of_every_row(choices), choices.default, trips.today)


def _pick(maker: MenuMaker, assumed: Assumptions, plan: WholePlan, trips: Trips) -> Ints:
    rows, _ = assigned_rows(maker, plan, assumed.choices(trips))
    return rows


def _loads(maker: MenuMaker, assumed: Assumptions, plan: WholePlan, trips: Trips) -> Ints:
    choices = assumed.choices(trips)
    rows, _ = assigned_rows(maker, plan, choices)
    return trips.loads(rows, choices.headcount())


@dataclass
class LimitPlanner:
    """The planner for limits and group budgets. It charges no tolls."""

    fold: Fold
    instance: Instance
    limited: Limited
    facilities: Facilities
    prices: Floats | None = None  # the last plan's, to start from

    def plan(
        self, assumed: Assumptions, cuts: Sequence[int], *, roughly: bool = False
    ) -> TripPlan | None:
        """Those who move unpaid use up some of each limit, and the solver gets the rest."""
        program, maker = self.limited.program, self.limited.maker
        unpaid: Ints = self.fold(partial(_unpaid_tallies, maker, assumed))
        used = [math.ceil(row.bound - row.slack(unpaid)) for row in program.rows]
        left = program.tightened([cut + each for cut, each in zip(cuts, used, strict=True)])
        with self.instance.stored_as(partial(_menus, maker, assumed, self.facilities)) as stored:
            passes = Passes(stored)
            survey = passes.survey()
            search = PriceSearch(passes, survey, ScaledProgram.of(left, survey))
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
        return TripPlan(
            assumed=assumed,
            pick=partial(_pick, maker, assumed, found.plan),
            loads=self.fold(partial(_loads, maker, assumed, found.plan)),
            slacks=program.slacks(found.plan.totals + unpaid),
            prices=self.prices,
        )
