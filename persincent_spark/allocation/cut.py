"""Points of the curve, and the look-ups that find them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.columns import GAINED, PEOPLE, SHIFTED, SPENT
from persincent_spark.allocation.curve import Curve
from persincent_spark.allocation.solution import SplitItem
from persincent_spark.engines.base import STEP, Row
from persincent_spark.engines.expressions import Expr, Order, col, comes_before
from persincent_spark.errors import InputError

# A price is written with 17 digits at most, and must still include a step of just that price.
PRICE_TOLERANCE = 2.0**-50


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


def at_most(curve: Curve, column: str, bound: float, *, falling: bool = False) -> Cut:
    """The last point at which `column` is at most `bound`; at least `bound`, if it is `falling`."""
    last, split = curve.ordered.cut(column, bound, falling=falling)
    if split is None and curve.kept_to is not None:
        raise curve.past_its_end()
    origin = {STEP: 0, **curve.origin}
    totals = {name: last[name].as_py() for name in origin} if last else origin
    return Cut(totals, split, curve.order)


def at_steps(curve: Curve, steps: int) -> Cut:
    """The point after this many steps, or the curve's end."""
    return at_most(curve, STEP, min(steps, curve.ordered.length))


def least_efficiency(price: float, *, strict: bool = False) -> float:
    """The threshold for steps that cost `price` at most, or less than that if `strict`."""
    return (1 + (PRICE_TOLERANCE if strict else -PRICE_TOLERANCE)) / price if price else np.inf


def at_price(curve: Curve, price: float) -> Cut:
    """The point after every step that costs at most `price` per unit of welfare."""
    return at_most(curve, "efficiency", least_efficiency(price), falling=True)


def at_target(curve: Curve, target: float) -> Cut:
    """The first point that gains at least `target`."""
    needed = curve.grids.gained.at_least(target)
    if curve.origin[GAINED] >= needed:
        return at_steps(curve, 0)
    short = at_most(curve, GAINED, needed - 1)
    if short.split is None:
        most, cost = short.totals[GAINED], short.totals[SPENT]
        raise InputError(
            f"no budget reaches a welfare gain of {target:.15g}: the most is "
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
