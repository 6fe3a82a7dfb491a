"""The greedy at given delays, in one pass and without a sort.

The pass totals the steps in bins of efficiency, which are narrowest around the last price. The
driver takes the bins that fit the budget, and so knows the loads that they cause.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.congestion.plans import Assumed, Plan
from persincent_spark.allocation.congestion.trips import Trips
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.hulls import increments
from persincent_spark.allocation.limits.program import Program
from persincent_spark.kernels.grid import LARGEST_TOTAL, Grid
from persincent_spark.kernels.hull import Steps, cheapest, lp_extremes
from persincent_spark.kernels.segments import Floats, Ints

TIE_BREAK = 1e-6  # her efficiencies are raised by up to this share, by lot
OFFSETS = np.geomspace(1e-11, 30, 200)  # of the bins' edges from the last price, in logarithms
REACH = 4  # steps this many times less efficient than that price are left out, at first
ROUGH, FINE = 5e-3, 1e-4  # of the budget: the most that the first bin left out may cost
MOST_PASSES = 6
Fold = Callable[[Callable[[Trips], Any]], Any]  # adds up a kernel's results over all the trips


def _walk(assumed: Assumed, trips: Trips) -> tuple[Choices, Ints, Steps, Floats]:
    """Her starting row, her steps, and their efficiencies net of tolls."""
    choices = assumed.choices(trips)
    (cost, gain), start, name = choices.open_points(), choices.default, choices.batch.name
    if assumed.tolls.any():
        toll = choices.grids.welfare.units(trips.tolls(assumed.tolls))
        toll = toll - choices.people.spread(toll.take(start))
        is_open = (gain >= 0) | (cost == 0)  # nobody is paid to lower welfare, whatever the tolls
        is_open &= True if choices.barred is None else ~choices.barred
        gain = np.where(is_open, gain - toll, -1)
        start = cheapest(choices.people, cost, gain, name)
    steps = lp_extremes(choices.people, cost, gain, name, start)
    lot = 1 + TIE_BREAK * trips.lot.take(steps.owner)
    return choices, start, steps, choices.grids.efficiency(steps.slope) * lot


def last_taken(start: Ints, steps: Steps, is_taken: Any) -> Ints:
    """Each individual's row after her steps that are taken, which are her first ones."""
    taken = np.flatnonzero(is_taken)
    owners, rows = steps.owner.take(taken), start.copy()
    is_last = np.diff(owners, append=-1) != 0
    rows[owners[is_last]] = steps.row.take(taken[is_last])
    return rows


def pick_above(assumed: Assumed, least: float, trips: Trips) -> Ints:
    """Everyone takes her steps of at least this efficiency."""
    _, start, steps, efficiency = _walk(assumed, trips)
    return last_taken(start, steps, efficiency >= least)


class _Bins(NamedTuple):
    """Totals of steps. Bin k has those below edge k − 1, down to edge k."""

    loads: Ints  # with no step taken
    cost: Ints
    steps: Ints  # one more than the bins: those below the last edge
    cells: Ints  # pairs of a bin and a facility, as one number
    changes: Ints  # for each cell: in load, and in people's cost of delay

    def __add__(self, other: Any) -> "_Bins":
        totals = (mine + theirs for mine, theirs in zip(self[:3], other[:3], strict=True))
        both = map(np.concatenate, zip(self[3:], other[3:], strict=True))
        return _Bins._make((*totals, *_by_cell(*both)))


def _by_cell(cells: Ints, changes: Ints) -> tuple[Ints, Ints]:
    distinct, place = np.unique(cells, return_inverse=True)
    totals = np.zeros((len(distinct), 2), dtype=np.int64)
    for column in range(2):
        np.add.at(totals[:, column], place, changes[:, column])
    return distinct, totals


def _binned(assumed: Assumed, edges: Floats, grid: Grid, trips: Trips) -> _Bins:
    choices, start, steps, efficiency = _walk(assumed, trips)
    kept, heads = np.flatnonzero(efficiency >= edges[-1]), choices.headcount()
    place, skipped = np.searchsorted(-edges, -efficiency.take(kept)), len(efficiency) - len(kept)
    steps = Steps(*(values.take(kept) for values in vars(steps).values()))
    reached, cost = choices.at(steps.row, steps.owner), np.zeros(len(edges), dtype=np.int64)
    np.add.at(cost, place, increments(steps, reached.record_cost(), np.zeros_like(start)))
    left = steps.row - increments(steps, steps.row.astype(np.int64), start)
    rows, sign = np.append(steps.row, left), np.repeat([1, -1], len(kept))
    people = np.tile(heads.take(steps.owner), 2) * sign
    delay = grid.units(trips.delay_cost.take(rows) * choices.grids.people.values(people))
    cells = np.tile(place, 2) * (trips.facilities + 1) + trips.facility.take(rows)
    counts = np.append(np.bincount(place, minlength=len(edges)), skipped)
    changes = np.c_[trips.added(rows, people), delay]
    return _Bins(trips.loads(start, heads), cost, counts, *_by_cell(cells, changes))


@dataclass
class GreedyPlanner:
    """The planner for a program that has only the budget."""

    fold: Fold
    program: Program
    grids: Grids
    delay_grid: Grid  # for totals of people times their cost of delay
    price: float  # the last plan's least efficiency
    _last: tuple[Assumed, Floats, _Bins] | None = None

    def _pass(self, assumed: Assumed, centre: float, *, whole: bool) -> tuple[Floats, _Bins]:
        edges = (centre or 1.0) * np.exp(np.concatenate([OFFSETS[::-1], [0.0], -OFFSETS]))
        edges = np.append(edges, 0.0) if whole or not centre else edges[edges > centre / REACH]
        self._last = assumed, edges, self.fold(partial(_binned, assumed, edges, self.delay_grid))
        return self._last[1:]

    def plan(self, assumed: Assumed, cuts: Sequence[int], *, roughly: bool = False) -> Plan:
        """Take the steps in order of efficiency while they fit."""
        rows = self.program.rows
        budget = rows[0].bound - cuts[0] if rows else LARGEST_TOTAL
        if self._last and self._last[0] is assumed:
            edges, bins = self._last[1:]
        else:
            edges, bins = self._pass(assumed, self.price, whole=False)
        for passes in range(MOST_PASSES + 1):
            stop = int(np.searchsorted(np.cumsum(bins.cost), max(budget, 0), side="right"))
            if stop == len(edges):
                centre, is_done = edges[-1], not bins.steps[-1]
            else:
                centre = edges[max(stop - 1, 0) : stop + 1].mean()
                is_done = bins.steps[stop] == 1 or budget <= 0
                is_done |= bins.cost[stop] <= (ROUGH if roughly else FINE) * budget
            if is_done or passes == MOST_PASSES:
                break
            edges, bins = self._pass(assumed, centre, whole=stop == len(edges))
        least = edges[stop - 1] if stop else np.inf
        takes_all = stop == len(edges) and not bins.steps[-1]
        self.price = 0.0 if takes_all else float(f"{min(least, edges[0]):.12g}")

        count = len(bins.loads)
        changes, (place, facility) = (
            np.zeros((count + 1, 2), np.int64),
            divmod(bins.cells, count + 1),
        )
        np.add.at(changes, facility[place < stop], bins.changes[place < stop])
        in_units = self.price * float(self.grids.spent.unit / self.grids.gained.unit)
        return Plan(
            assumed,
            partial(pick_above, assumed, least),
            bins.loads + changes[:-1, 0],
            [Fraction(row.bound - int(bins.cost[:stop].sum())) for row in rows],
            np.full(len(rows), in_units),
            self.delay_grid.values(changes[:-1, 1]),
        )
