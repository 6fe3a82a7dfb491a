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
from persincent_spark.allocation.coupons.forecast import Forecast
from persincent_spark.allocation.curve import Curve, Cut, points_after
from persincent_spark.allocation.greedy import solution_at, stop_at
from persincent_spark.allocation.solution import Totals
from persincent_spark.engines import arrays
from persincent_spark.engines.base import STEP, Frame, Ordered
from persincent_spark.engines.expressions import col
from persincent_spark.kernels.grid import as_written
from persincent_spark.kernels.segments import Bools, Floats, Ints
from persincent_spark.sizes import SIZES

MOST_STOPS = 400
FEWEST_STEPS = 10  # shown by default, however small the budget; 2% of all, if it buys none
# Times a power of ten: the slider's stops past the budgets that are drawn.
ROUND_NUMBERS = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)
NEIGHBOURS = 4  # steps on each side of the split item


@dataclass(frozen=True)
class CurvePoints:
    """Points of the curve, in order and in the input's units. Step 0 is the origin."""

    step: Ints
    spent: Floats
    gained: Floats
    people: Floats
    needs: Floats  # the budget that buys each: its spend, and any reserve

    def between(self, first: int, last: int) -> "CurvePoints":
        """Those of these two steps, and of the steps between them."""
        kept = (self.step >= first) & (self.step <= last)
        return CurvePoints(*(values[kept] for values in vars(self).values()))


@dataclass(frozen=True)
class CurveEnd:
    """The most that any budget buys."""

    spent: float
    gained: float


@dataclass(frozen=True)
class ThinnedCurve:
    """The parts of the curve that the page shows. All but `near_split` are as forecast."""

    budgets: list[float]
    grid_budgets: Ints  # the most that each lets the curve spend, on the money grid
    answers: list[Totals]  # what `Run.at` gives for each
    points: CurvePoints  # the last that fits each budget, and the next
    stops: list[float]  # `budgets`, then a few out to the curve's end, unless it was cut short
    near_split: CurvePoints
    end: CurveEnd | None  # None if the run keeps only a part of the curve


@dataclass(frozen=True)
class _FetchedSteps(Ordered):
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
    if own is not None and own <= max(budgets):
        budgets.add(own)
    return sorted(budgets)


def _around(grid_budgets: Ints, rows: pa.Table) -> pa.Table:
    """The last row that fits each budget, and the next."""
    rows = rows.sort_by(STEP)
    following = np.searchsorted(arrays.to_numpy(rows[SPENT]), grid_budgets, side="right")
    places = np.union1d(following - 1, following)
    return rows.take(places[(places >= 0) & (places < rows.num_rows)])


def _merged(grid_budgets: Ints, left: pa.Table, right: pa.Table) -> pa.Table:
    return _around(grid_budgets, pa.concat_tables([left, right]))


def _fetch_around(steps: Frame, grid_budgets: Ints) -> pa.Table:
    rows = steps.fold(partial(_around, grid_budgets), partial(_merged, grid_budgets))
    return steps.schema.empty_table() if rows is None else rows.combine_chunks()


def _points(curve: Curve, rows: pa.Table) -> CurvePoints:
    """The origin, and these rows of the curve."""
    origin, grids = {STEP: 0, **curve.origin}, curve.grids

    def column(name: str) -> Ints:
        return np.append(origin[name], arrays.to_numpy(rows[name]))

    return CurvePoints(
        step=column(STEP),
        spent=grids.spent.values(column(SPENT)),
        gained=grids.gained.values(column(GAINED)),
        people=grids.people.values(column(PEOPLE if PEOPLE in origin else SHIFTED)),
        needs=grids.spent.values(column(SPENT)),
    )


def _forecast_points(forecast: Forecast, rows: pa.Table) -> CurvePoints:
    """`_points`, with what each is expected to spend, needs, and is measured to gain."""
    curve = forecast.curve
    points = _points(curve, rows)
    if forecast.is_as_curve:
        return points
    cuts = [Cut({STEP: 0, **curve.origin}, None, curve.order), *points_after(curve, rows)]
    return replace(
        points,
        spent=np.array([forecast.spend(each) for each in cuts]),
        gained=np.array([forecast.gain(each) for each in cuts]),
        needs=np.array([forecast.needs(each) for each in cuts]),
    )


def is_cheapest_from_here(needs: Floats) -> Bools:
    """Whether no later point needs less, as one may by the noise of a measured spend."""
    is_cheapest: Bools = needs <= np.minimum.accumulate(needs[::-1])[::-1]
    return is_cheapest


def _further_stops(last: float, end: float) -> list[float]:
    """Round budgets past `last`, and the first that buys all up to `end`."""
    if not 0 < last < end:
        return []
    powers = range(math.floor(math.log10(last)), math.ceil(math.log10(end)) + 1)
    numbers = [float(f"{size}e{power}") for power in powers for size in ROUND_NUMBERS]
    later = [each for each in numbers if each > last]
    return later[: bisect_left(later, end) + 1]


def points_of_whole_curve(forecast: Forecast, stops: Sequence[float]) -> CurvePoints:
    """Points over all the curve: every early step, those around each stop, and later a sample."""
    curve = forecast.curve
    steps = curve.ordered.frame.select([STEP, "efficiency", *curve.origin])
    length = curve.ordered.length
    head, sampled = SIZES.page_head_steps, SIZES.page_far_points
    rows = steps.where((col(STEP) <= head + sampled) | col(STEP).eq(length)).fetch().sort_by(STEP)
    if len(rows) == length:
        return _forecast_points(forecast, rows)
    low, high = max(rows[SPENT][head].as_py(), 1), max(rows[SPENT][-1].as_py(), 1)
    sample = np.geomspace(low, high, sampled).astype(np.int64)
    grid_budgets = np.union1d(sample, [curve.grids.spent.at_most(stop) for stop in stops])
    rows = pa.concat_tables([rows[:head], rows[-1:], _fetch_around(steps, grid_budgets)])
    _, each_once = np.unique(arrays.to_numpy(rows[STEP]), return_index=True)
    return _forecast_points(forecast, rows.take(each_once))


def _fewest_steps_shown(greedy: Totals, length: int) -> int:
    if greedy.steps:
        return min(FEWEST_STEPS, length)
    return min(max(FEWEST_STEPS, length // 50), length)


def thin(forecast: Forecast, greedy: Totals, max_budget: float | None) -> ThinnedCurve:
    """Thin the curve up to `max_budget`: by default twice the run's budget, or its end."""
    curve = forecast.curve
    steps = curve.ordered.frame.select(
        [STEP, "individual", "alternative", "efficiency", *curve.origin]
    )
    length = curve.ordered.length
    first, last = greedy.steps - NEIGHBOURS, greedy.steps + NEIGHBOURS + 1
    fewest = _fewest_steps_shown(greedy, length)
    is_near_split = (col(STEP) >= first) & (col(STEP) <= last)
    is_landmark = is_near_split | col(STEP).eq(fewest) | col(STEP).eq(length)
    landmark_rows = steps.where(is_landmark).fetch().sort_by(STEP)
    landmarks = _points(curve, landmark_rows)
    is_whole = curve.kept_to is None
    end = float(landmarks.spent[-1]) if curve.kept_to is None else curve.kept_to

    if max_budget is not None:
        if not is_whole and max_budget > end:
            raise curve.past_its_end()
        top = max_budget
    elif greedy.budget is None:
        top = end
    else:
        least = float(landmarks.spent[landmarks.step == fewest][0])
        freed = -float(landmarks.spent[0])  # by negative costs, which even a budget of 0 spends
        top = min(max(2 * greedy.budget, least, freed), end)

    budgets = round_budgets(top, greedy.budget)
    if not is_whole:
        budgets = sorted({min(budget, end) for budget in budgets})
    if (explored := float(landmarks.spent[0])) > 0:  # no smaller budget has any plan
        budgets = sorted({max(budget, explored) for budget in budgets})
    stops = set(budgets)
    if max_budget is None:
        further = _further_stops(budgets[-1], end)
        stops.update(each if is_whole else min(each, end) for each in further)

    grid_budgets = np.array([curve.grids.spent.at_most(budget) for budget in budgets])
    rows = _fetch_around(steps, grid_budgets)
    fetched = replace(curve, ordered=_FetchedSteps(steps, length, rows))
    cuts = [stop_at(fetched, each) for each in budgets]
    answers = [solution_at(fetched, *each).totals for each in zip(cuts, budgets, strict=True)]
    ends = _forecast_points(forecast, landmark_rows)
    if not forecast.is_as_curve:
        answers = [
            replace(each, spent=forecast.spend(cut), welfare_gain=forecast.gain(cut))
            for each, cut in zip(answers, cuts, strict=True)
        ]
    if not forecast.is_certain:
        needs = np.array([forecast.needs(each) for each in cuts])
        rising = np.flatnonzero(is_cheapest_from_here(needs))
        budgets, grid_budgets = needs[rising].tolist(), grid_budgets[rising]
        answers = [answers[at] for at in rising]
        stops = {each for each in stops if each >= ends.needs[0]}
    return ThinnedCurve(
        budgets=budgets,
        grid_budgets=grid_budgets,
        answers=answers,
        points=_forecast_points(forecast, rows),
        stops=sorted(stops),
        near_split=landmarks.between(first, last),
        end=CurveEnd(float(ends.needs[-1]), float(ends.gained[-1])) if is_whole else None,
    )
