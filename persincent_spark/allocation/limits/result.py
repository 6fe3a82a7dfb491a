"""From the solver's plan and prices to a solution, in the user's units."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from persincent_spark.allocation import cut
from persincent_spark.allocation.columns import SHIFTED
from persincent_spark.allocation.exact import warn_of_stop
from persincent_spark.allocation.limits.group_rows import GroupRows
from persincent_spark.allocation.limits.menus import GAIN
from persincent_spark.allocation.limits.program import Program
from persincent_spark.allocation.limits.whole import Plan
from persincent_spark.allocation.rounding import widen
from persincent_spark.allocation.solution import Limit, LimitTotals, Solution, Totals
from persincent_spark.engines.base import Frame
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.tables.limit_columns import MEASURES

NO_GAP = 1e-10  # of the gain: what prices of 13 digits leave of a gap that is 0


class Outcome(NamedTuple):
    """What the searches found, in grid units."""

    plan: Plan
    prices: Floats  # by row
    linear: Fraction  # the bound at those prices
    bound: Fraction
    search: dict[str, Any] | None
    typical_gain: float


def solution(
    program: Program,
    found: Outcome,
    limits: Sequence[tuple[Limit, Sequence[int]]],
    by_group: GroupRows | None,
    plain: Solution,
    allocation: Frame,
    totals: Mapping[str, int],
) -> Solution:
    """`limits` has each limit with its rows, and `totals` the allocation's running totals."""
    curve, welfare = plain.curve, plain.curve.grids.gained
    prices = in_user_units(program, found.prices)
    shared = 0.0 if program.budget is None else prices[program.budget]
    gained = int(found.plan.totals[GAIN])
    size = max(abs(welfare.value(gained)), abs(plain.totals.welfare_gain))
    size = size or found.typical_gain * float(welfare.unit)
    allowance = curve.rounding.welfare * (1 + _price_of("gain", program, found.prices))
    on_spend = _price_of("spend", program, found.prices) * float(welfare.unit)
    allowance += curve.rounding.money * on_spend / float(curve.grids.spent.unit)

    def gap(bound: Fraction) -> dict[str, Any]:
        left = (bound - gained) * welfare.unit
        return widen(left if left > NO_GAP * size else Fraction(0), allowance, size)

    overall = Totals(
        **cut.totals_in_user_units(curve, plain.totals.budget, dict(totals)),
        steps=totals[SHIFTED],
        marginal_price=1 / shared if shared else None,
        split_item=None,
        **gap(found.bound),
    )
    search = found.search and found.search | {"linear_gap": gap(found.linear)["gap_bound"]}
    if search:
        warn_of_stop(search["stopped_by"], overall.gap_bound)
    return Solution(
        overall,
        curve,
        lambda: allocation,
        greedy=plain.totals,
        groups=by_group.totals(allocation, curve.grids, prices, shared) if by_group else None,
        search=search,
        limits=[
            limit_totals(program, each, rows, prices, found.plan.totals) for each, rows in limits
        ],
        measure_grids={name: g for name, g in program.grids.items() if name not in MEASURES},
    )


def in_user_units(program: Program, prices: Floats) -> list[float]:
    """The rows' prices, in welfare per unit of each one's measure."""
    unit = program.grids["gain"].unit
    return [
        float(f"{float(Fraction(price) * unit / program.grids[row.measure].unit):.13g}")
        for price, row in zip(prices.tolist(), program.rows, strict=True)
    ]


def _price_of(measure: str, program: Program, prices: Floats) -> float:
    """The most that the rows together charge for a unit of this measure."""
    tallies = list(program.tallies)
    return sum(
        price * abs(float(by))
        for price, row in zip(prices.tolist(), program.rows, strict=True)
        for at, by in row.terms.items()
        if tallies[at].measure == measure
    )


def limit_totals(
    program: Program, limit: Limit, rows: Sequence[int], prices: Sequence[float], totals: Ints
) -> LimitTotals:
    """How these totals of the tallies stand to a limit. `prices` are in the user's units."""
    tally, below = program.tallies_of(limit)
    amount = int(totals[tally]) * program.grids[limit.measure].unit
    per = 1 if below is None else int(totals[below]) * program.grids[limit.denominator].unit
    sides = {"min" if program.rows[at].is_minimum else "max": prices[at] for at in rows}
    multipliers = {side: price for side, price in sides.items() if price}
    value = float(amount / per) if per else None
    if value is not None and below is None:  # a total that fits can be shown one float outside
        value = value if limit.min is None else max(value, limit.min)
        value = value if limit.max is None else min(value, limit.max)
    return LimitTotals(
        **vars(limit),
        value=value,
        price=float(f"{sum(multipliers.values()) * abs(float(per)):.13g}"),
        binding=bool(multipliers),
        multipliers=multipliers,
    )
