"""The welfare curve: the steps in one global order, and the look-ups that find a point of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.columns import (
    GAINED,
    NEXT,
    PEOPLE,
    RANK,
    SHIFTED,
    SPENT,
    plan_keys,
    step_order,
    tie_keys,
)
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.rounding import Rounding
from persincent_spark.engines.base import STEP, Frame, Ordered, Row
from persincent_spark.engines.expressions import Expr, Order, col, comes_before
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import Grid
from persincent_spark.spelling import spell


@dataclass(frozen=True)
class Curve:
    """Everything that the greedy needs to answer for any budget."""

    starts: Frame  # an allocation with no step taken, and NEXT
    ordered: Ordered  # an allocation row for each step, its efficiency, RANK, NEXT and totals
    origin: Mapping[str, int]  # the running totals before the first step
    grids: Grids
    rounding: Rounding
    kept_to: float | None = None  # if `ordered` is only the head: the spend that it covers
    steps: Frame | None = None  # all, fresh from the hulls: cheaper to filter than `ordered`

    def past_its_end(self) -> InputError:
        """The error for a question that the head of a curve cannot answer."""
        return InputError(
            f"this run keeps the curve only up to a spend of {self.kept_to:.15g}, and the answer "
            f"lies past it: solve again with a larger {spell('curve_to')}, or without it"
        )

    def as_if_whole(self) -> "Curve":
        """For look-ups that may end at the end of the head."""
        return replace(self, kept_to=None)

    @property
    def columns(self) -> list[str]:
        """Names of the allocation's columns."""
        keys = NEXT, *tie_keys(self.grids.terms), *plan_keys(self.grids.terms)
        return [name for name in self.starts.schema.names if name not in keys]

    @property
    def order(self) -> Order:
        """The order of the steps."""
        return step_order(self.grids.terms)

    @property
    def any_order(self) -> Frame:
        """The steps, in whichever form is cheaper to filter."""
        return self.ordered.frame if self.steps is None else self.steps

    def stored(self) -> Frame:
        """The columns of `curve/`."""
        frame = self.ordered.frame
        first = [STEP, "individual", "alternative", "efficiency", "incentive", "gain"]
        first += [role for role in ("weight", "group") if role in self.columns]
        totals = {
            "spent": in_user_units(col(SPENT), self.grids.spent),
            "welfare_gain": in_user_units(col(GAINED), self.grids.gained),
        }
        rest = [*self.columns, RANK, NEXT, *tie_keys(self.grids.terms), *self.origin]
        return frame.select({n: col(n) for n in first} | totals | {n: col(n) for n in rest})

    def shown(self) -> Frame:
        """The curve as users see it."""
        stored = self.stored()
        names = stored.schema.names
        return stored.select(names[: names.index("welfare_gain") + 1])


def in_user_units(units: Expr, grid: Grid) -> Expr:
    """A column of grid units, converted to the input's units."""
    return units / grid.power if grid.decimals >= 0 else units.as_float() * grid.power


# A price is written with 17 digits at most, and must still include a step of just that price.
PRICE_TOLERANCE = 2.0**-50


@dataclass(frozen=True)
class SplitItem:
    """The first step that does not fit."""

    individual: Any
    alternative: Any
    efficiency: float


IsTaken = Callable[[Expr, Expr], Expr]  # of a step's efficiency and rank, for the row's individual


def taken_before(stop: Sequence[Expr | pa.Scalar], order: Order) -> IsTaken:
    """The rule that takes the steps before `stop`, which holds a step's values of `order`."""
    who = [col(name) for name, _ in order[1:-1]]
    return lambda efficiency, rank: comes_before([efficiency, *who, rank], stop, order)


@dataclass(frozen=True)
class Cut:
    """A point of the curve."""

    totals: dict[str, int]  # STEP and the running totals there
    split: Row | None  # the next step's row
    order: Order  # the curve's
    efficiency: float = np.inf  # of the last step taken

    def is_taken(self, efficiency: Expr, rank: Expr) -> Expr:
        """Whether a step of the row's individual lies before the cut."""
        if self.split is None:
            return efficiency > 0.0
        stop = [self.split[name] for name, _ in self.order]
        return taken_before(stop, self.order)(efficiency, rank)

    def split_item(self, efficiency: float) -> SplitItem | None:
        """The next step, as the summary names it."""
        if self.split is None:
            return None
        who, what = (self.split[name].as_py() for name in ("individual", "alternative"))
        return SplitItem(who, what, efficiency)


def last_point_within(curve: Curve, column: str, bound: float, *, falling: bool = False) -> Cut:
    """The last point at which `column` is at most `bound`; at least `bound`, if it is `falling`."""
    last, split = curve.ordered.cut(column, bound, falling=falling)
    if split is None and curve.kept_to is not None:
        raise curve.past_its_end()
    if last is None:
        return Cut({STEP: 0, **curve.origin}, split, curve.order)
    return point_after(curve, last, split)


def point_after(curve: Curve, last: Row, split: Row | None = None) -> Cut:
    """The point at which this row of the curve is the last step taken."""
    totals = {name: last[name].as_py() for name in (STEP, *curve.origin)}
    return Cut(totals, split, curve.order, last["efficiency"].as_py())


def points_after(curve: Curve, rows: pa.Table) -> list[Cut]:
    """`point_after` for each of some rows."""
    totals = rows.select([STEP, *curve.origin]).to_pylist()
    efficiencies = rows["efficiency"].to_pylist()
    return [Cut(each, None, curve.order, at) for each, at in zip(totals, efficiencies, strict=True)]


def at_steps(curve: Curve, steps: int) -> Cut:
    """The point after this many steps, or the curve's end."""
    return last_point_within(curve, STEP, min(steps, curve.ordered.length))


def least_efficiency(price: float, *, strict: bool = False) -> float:
    """The threshold for steps that cost `price` at most, or less than that if `strict`."""
    if not price:
        return np.inf
    return (1 + (PRICE_TOLERANCE if strict else -PRICE_TOLERANCE)) / price


def at_price(curve: Curve, price: float) -> Cut:
    """The point after every step that costs at most `price` per unit of welfare."""
    return last_point_within(curve, "efficiency", least_efficiency(price), falling=True)


def at_target(curve: Curve, target: float) -> Cut:
    """The first point that gains at least `target`."""
    needed = curve.grids.gained.at_least(target)
    if curve.origin[GAINED] >= needed:
        return at_steps(curve, 0)
    short = last_point_within(curve, GAINED, needed - 1)
    if short.split is None:
        most, cost = short.totals[GAINED], short.totals[SPENT]
        raise InputError(
            f"no budget reaches a gain of {target:.15g}: the most is "
            f"{curve.grids.gained.value(most)!r}, for {curve.grids.spent.value(cost)!r}"
        )
    return at_steps(curve, short.totals[STEP] + 1)


def split_efficiency(curve: Curve, cut: Cut) -> Fraction:
    """The split item's efficiency, or 0 if there is none.

    It is exact where the totals give it, so that an efficiency of 10/3 has the price 0.3.
    """
    if cut.split is None:
        return Fraction(0)
    stored = cut.split["efficiency"].as_py()
    cost, gain = (cut.split[total].as_py() - cut.totals[total] for total in (SPENT, GAINED))
    exact = curve.grids.exact_efficiency(Fraction(gain, cost)) if cost else Fraction(0)
    return exact if abs(exact - Fraction(stored)) <= stored * 2.0**-51 else Fraction(stored)


def scale_of_gain(curve: Curve, cut: Cut) -> float:
    """The size of the gain at a point, or with its next step where that is larger."""
    following = cut.split[GAINED].as_py() if cut.split else 0
    return curve.grids.gained.value(max(abs(cut.totals[GAINED]), abs(following)))


def totals_in_user_units(
    curve: Curve, budget: float | None, totals: dict[str, int]
) -> dict[str, Any]:
    """Fields of `Totals`, from running totals on the grids."""
    grids = curve.grids
    spent = grids.spent.value(totals[SPENT])
    return {
        "budget": budget,
        # A total of over 15 digits that fits can still be shown one float above the budget.
        "spent": spent if budget is None else min(spent, budget),
        "welfare_gain": grids.gained.value(totals[GAINED]),
        "shifted": totals[SHIFTED],
        "people_shifted": grids.people.value(totals.get(PEOPLE, totals[SHIFTED])),
    }
