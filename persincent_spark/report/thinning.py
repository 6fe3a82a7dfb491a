"""The true answers at a few hundred round budgets, whatever the length of the curve."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.columns import GAINED, PEOPLE, SHIFTED, SPENT
from persincent_spark.allocation.curve import Curve
from persincent_spark.allocation.greedy import solution_at, stop_at
from persincent_spark.allocation.solution import Totals
from persincent_spark.engines import arrays
from persincent_spark.engines.base import STEP, Ordered
from persincent_spark.engines.expressions import col
from persincent_spark.kernels.grid import as_written
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.sizes import SIZES

MOST_STOPS = 400
FEWEST_STEPS = 10  # shown by default, however small the budget; 2% of all, if it buys none
ROUND = (
    1,
    1.2,
    1.5,
    2,
    2.5,
    3,
    4,
    5,
    6,
    8,
)  # times a power of ten: the slider's stops past the rest
NEIGHBOURS = 4  # steps on each side of the split item


@dataclass(frozen=True)
class Points:
    """Points of the curve, in order and in the input's units. Step 0 is the origin."""

    step: Ints
    spent: Floats
    gained: Floats
    people: Floats


@dataclass(frozen=True)
class ThinnedCurve:
    """The parts of the curve that the page shows."""

    budgets: list[float]
    limits: Ints  # the same, on the money grid
    answers: list[Totals]  # what `Run.at` gives for each
    points: Points  # the last that fits each budget, and the next
    stops: list[float]  # `budgets`, then a few out to the curve's end, unless it was cut short
    near: Points  # around the split item
    most: tuple[float, float] | None  # the spend and the gain at the whole curve's end, if known


@dataclass(frozen=True)
class _Thinned(Ordered):
    """Holds every row that the budgets it was thinned for can look up."""

    rows: pa.Table

    def _near(self, column: str, bound: float, falling: bool) -> pa.Table:
        return self.rows


def round_budgets(top: float, own: float | None) -> list[float]:
    """From 0 to `top` or just past it, 1, 2 or 5 times a power of ten apart; and the run's own."""
    if top <= 0:
        return [0.0]
    least = as_written(top) / MOST_STOPS
    power = Fraction(10) ** math.floor(math.log10(top) - math.log10(MOST_STOPS))
    tick = next(size * power for size in (1, 2, 5, 10, 20) if size * power >= least)
    budgets = {float(at * tick) for at in range(math.ceil(as_written(top) / tick) + 1)}
    return sorted(budgets | ({own} if own is not None and own <= max(budgets) else set()))


def _around(limits: Ints, rows: pa.Table) -> pa.Table:
    rows = rows.sort_by(STEP)
    following = np.searchsorted(arrays.to_numpy(rows[SPENT]), limits, side="right")
    places = np.union1d(following - 1, following)
    return rows.take(places[(places >= 0) & (places < rows.num_rows)])


def _merged(limits: Ints, left: pa.Table, right: pa.Table) -> pa.Table:
    return _around(limits, pa.concat_tables([left, right]))


def _points(curve: Curve, rows: pa.Table) -> Points:
    origin = {STEP: 0, **curve.origin}
    names, grids = (STEP, SPENT, GAINED, PEOPLE if PEOPLE in origin else SHIFTED), curve.grids
    step, *totals = (np.append(origin[name], arrays.to_numpy(rows[name])) for name in names)
    scales = grids.spent, grids.gained, grids.people
    return Points(step, *(grid.values(each) for grid, each in zip(scales, totals, strict=True)))


def _further(last: float, end: float) -> list[float]:
    """Round budgets past `last`, and the first that buys all up to `end`."""
    if not 0 < last < end:
        return []
    powers = range(math.floor(math.log10(last)), math.ceil(math.log10(end)) + 1)
    later = [each for p in powers for size in ROUND if (each := float(f"{size}e{p}")) > last]
    return later[: bisect_left(later, end) + 1]


def whole(curve: Curve, stops: Sequence[float]) -> Points:
    """Points over all the curve: every early step, those around each stop, and later a sample."""
    frame = curve.ordered.frame.select([STEP, *curve.origin])
    ends = frame.where(
        (col(STEP) <= SIZES.page_head_steps + SIZES.page_far_points)
        | col(STEP).eq(curve.ordered.length)
    )
    rows = ends.fetch().sort_by(STEP)
    if curve.ordered.length > len(rows):
        first, last = (max(rows[SPENT][at].as_py(), 1) for at in (SIZES.page_head_steps, -1))
        far = np.geomspace(first, last, SIZES.page_far_points).astype(np.int64)
        limits = np.union1d(far, [curve.grids.spent.at_most(stop) for stop in stops])
        around = frame.fold(partial(_around, limits), partial(_merged, limits))
        rows = pa.concat_tables([rows[: SIZES.page_head_steps], rows[-1:], around])
        rows = rows.take(np.unique(arrays.to_numpy(rows[STEP]), return_index=True)[1])
    return _points(curve, rows)


def thin(curve: Curve, greedy: Totals, max_budget: float | None) -> ThinnedCurve:
    """Thin the curve up to `max_budget`: by default twice the run's budget, or its end."""
    names = [STEP, "individual", "alternative", "efficiency", *curve.origin]
    frame, length = curve.ordered.frame.select(names), curve.ordered.length
    first, last = greedy.steps - NEIGHBOURS, greedy.steps + NEIGHBOURS + 1
    early = min(FEWEST_STEPS if greedy.steps else max(FEWEST_STEPS, length // 50), length)
    wanted = (col(STEP) >= first) & (col(STEP) <= last) | col(STEP).eq(early) | col(STEP).eq(length)
    marks = _points(curve, frame.where(wanted).fetch().sort_by(STEP))
    end = float(marks.spent[-1]) if curve.kept_to is None else curve.kept_to
    if max_budget is not None and curve.kept_to is not None and max_budget > end:
        raise curve.past_its_end()
    is_cut = max_budget is not None
    if max_budget is None:
        least = float(marks.spent[marks.step == early][0])
        freed = -float(marks.spent[0])  # by negative costs, which even a budget of 0 spends
        wide = end if greedy.budget is None else max(2 * greedy.budget, least, freed)
        max_budget = min(wide, end)

    budgets = round_budgets(max_budget, greedy.budget)
    if curve.kept_to is not None:
        budgets = sorted({min(budget, end) for budget in budgets})
    limits = np.array([curve.grids.spent.at_most(budget) for budget in budgets])
    rows = frame.fold(partial(_around, limits), partial(_merged, limits))
    rows = frame.schema.empty_table() if rows is None else rows.combine_chunks()
    small = replace(curve, ordered=_Thinned(frame, length, rows))
    further = [] if is_cut else _further(budgets[-1], end)
    close = (marks.step >= first) & (marks.step <= last)
    return ThinnedCurve(
        budgets,
        limits,
        [solution_at(small, stop_at(small, budget), budget).totals for budget in budgets],
        _points(curve, rows),
        sorted({*budgets, *(min(each, curve.kept_to or np.inf) for each in further)}),
        Points(*(values[close] for values in vars(marks).values())),
        (end, float(marks.gained[-1])) if curve.kept_to is None else None,
    )
