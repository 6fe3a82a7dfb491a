"""Algorithm 1 of the paper: the greedy for the multiple-choice knapsack problem.

The paper's loop takes one step at a time, in order of efficiency, while the budget lasts. Here the
loop is a running total over all the steps, so it runs in parallel, and the budget only says where
to cut. Line numbers are the paper's. For n alternatives, the sort makes it O(n log n).

    step  individual  move         cost  gain  efficiency  spent  gained
       1  ana         car to bus      1     6        6.00      1       6
       2  ben         car to bus      3    10        3.33      4      16   a budget of 5 ends here
       3  dee         car to bike     2     5        2.50      6      21   the split item
       4  ana         bus to bike     3     3        1.00      9      24

Source: Javaudin, Araldo and de Palma, "Large-Scale Allocation of Personalized Incentives".
"""

from functools import partial

from persincent_spark.allocation.columns import NEXT, PROPENSITY, RANK, SPENT, increment, step_order
from persincent_spark.allocation.curve import (
    Curve,
    Cut,
    IsTaken,
    at_steps,
    last_point_within,
    scale_of_gain,
    split_efficiency,
    totals_in_user_units,
)
from persincent_spark.allocation.draws import with_propensities
from persincent_spark.allocation.head import order_head
from persincent_spark.allocation.hulls import find_hulls
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.rounding import widen
from persincent_spark.allocation.solution import Solution, Totals
from persincent_spark.engines.base import STEP, Frame
from persincent_spark.engines.expressions import Expr, col, lit
from persincent_spark.progress import stage


def solve_greedy(
    instance: Instance, budget: float | None, curve_to: float | None = None
) -> Solution:
    """Algorithm 1. With no budget, every step is taken."""
    curve = welfare_curve(instance, curve_to)
    with stage("finding the split item"):
        point = stop_at(curve, budget)
    return solution_at(curve, point, budget)


def welfare_curve(instance: Instance, curve_to: float | None = None, reach: float = 1.0) -> Curve:
    """The part that is the same for every budget, or for every budget up to `curve_to`.

    A budget may buy `reach` times as much as the costs say, if less than that is really paid.
    """
    # Line 4: each individual's LP-extremes. A step leads from one of them to the next.
    # Line 6: she starts on the first, which is her default unless an offer has a negative cost.
    hulls = find_hulls(instance)
    steps, grids = hulls.steps, instance.grids
    order = step_order(grids.terms)

    # Line 5: sort all the steps by decreasing incremental efficiency.
    # Lines 1 to 3, 8 and 9: take them in that order, and add up their costs and gains.
    running = {total: (increment(total), start) for total, start in hulls.origin.items()}
    with stage("ordering the steps"):
        if curve_to is None:
            ordered = steps.accumulate(order, running)
        else:
            ordered = order_head(steps, order, running, grids.spent.at_most(curve_to * reach))
    kept_to = None if ordered.length == steps.count() else curve_to
    return Curve(hulls.starts, ordered, hulls.origin, grids, instance.rounding, kept_to, steps)


def stop_at(curve: Curve, budget: float | None) -> Cut:
    """Line 7: stop at the first step that does not fit, the split item, and do not take it."""
    if budget is None:
        return at_steps(curve, curve.ordered.length)
    return last_point_within(curve, SPENT, curve.grids.spent.at_most(budget))


def is_last_taken(is_taken: IsTaken, efficiency: Expr, rank: Expr) -> Expr:
    """Line 10: each step replaces the individual's choice, so she ends on the last one taken."""
    return is_taken(efficiency, rank) & ~is_taken(col(NEXT), rank + 1)


def allocate(starts: Frame, steps: Frame, is_taken: IsTaken, columns: list[str]) -> Frame:
    """Each individual's last step taken, or else her start. It is a filter, and needs no join."""
    staying = starts.where(~is_taken(col(NEXT), lit(1)))
    if PROPENSITY in columns:
        staying = with_propensities(staying, is_taken)
    moved = steps.where(is_last_taken(is_taken, col("efficiency"), col(RANK)))
    return staying.select(columns).union(moved).sort_if_cheap("individual")


def solution_at(curve: Curve, point: Cut, budget: float | None) -> Solution:
    """The output: the allocation, the budget used, the split item and the bound."""
    efficiency = split_efficiency(curve, point)

    # The theorem "Upper bound", which follows the algorithm in the paper:
    # optimum − gain ≤ the split item's efficiency × (budget − budget used).
    gap = efficiency * curve.grids.spent.unspent(budget, point.totals[SPENT])

    totals = Totals(
        **totals_in_user_units(curve, budget, point.totals),
        steps=point.totals[STEP],
        marginal_price=float(1 / efficiency) if efficiency else None,
        split_item=point.split_item(float(efficiency)),
        **widen(gap, curve.rounding.allowance(float(efficiency)), scale_of_gain(curve, point)),
    )
    allocation = partial(allocate, curve.starts, curve.any_order, point.is_taken, curve.columns)
    return Solution(totals, curve, allocation)
