"""Warnings about a solution that is valid, but may not be what the user wants."""

import math

from persincent_spark.allocation.rounding import IMPRECISE
from persincent_spark.allocation.solution import Solution
from persincent_spark.allocation.summary import Summary
from persincent_spark.display import number
from persincent_spark.errors import warn
from persincent_spark.sizes import SIZES
from persincent_spark.spelling import spell

MATERIAL = 0.2  # a share of the gain or of the budget


def warn_of_result(summary: Summary, solution: Solution) -> None:
    """Warn of a large gap, of money left unspent, and of rounding that shows in the totals."""
    budget, money = summary.budget, summary.money_unit
    left = budget - summary.spent if budget and summary.split_item else 0.0
    if solution.on_curve and left and summary.gap_bound > MATERIAL * abs(summary.welfare_gain):
        warn(
            f"the greedy gains {number(summary.welfare_gain, summary.welfare_unit)}, and the "
            f"optimum may gain up to {number(summary.gap_bound)} more: "
            f"{spell('exact', True)} finds it"
        )
    if solution.limits is not None and not solution.is_congested:
        _warn_of_limits(summary)
    elif summary.method == "groups" and summary.gap_bound > MATERIAL * abs(summary.welfare_gain):
        warn(
            f"the best allocation within the group budgets may gain up to "
            f"{number(summary.gap_bound)} more than this one's "
            f"{number(summary.welfare_gain, summary.welfare_unit)}. With over "
            f"{SIZES.most_groups_as_limits:,} groups, each stops at its first step that does not "
            "fit: merge groups, or solve them in parts"
        )
    if (traffic := solution.congestion) and not traffic.settled:
        warn(
            f"the loads did not settle in {traffic.iterations} iterations: they differ from those "
            f"assumed by up to {traffic.largest_miss:.2%}. The plan is still an equilibrium within "
            "the budget, but another may gain more"
        )
    elif solution.is_congested and summary.gap_bound > MATERIAL * abs(summary.welfare_gain):
        warn(
            f"this plan gains {number(summary.welfare_gain, summary.welfare_unit)}, and another "
            f"may gain {number(summary.gap_bound)} more. It gave up much to hold exactly at its "
            "own loads, as happens with few or heavy records, and with limits that leave no room"
        )
    idle = math.fsum(each.unused_floor for each in solution.groups or ())
    if budget and summary.marginal_price and idle > budget / 100:
        warn(
            f"an amount of {number(idle, money)} ({idle / budget:.1%} of the budget) stays "
            "unspent: floors reserve it for groups whose next step costs more, and a floor is not "
            f"a promise to spend. Fewer, larger floors waste less, and {spell('limits')} "
            "sets a true minimum"
        )
    elif (
        budget
        and left > MATERIAL * budget
        and summary.people > summary.individuals
        and not solution.is_limited
    ):
        warn(
            f"an amount of {number(left, money)} ({left / budget:.0%} of the budget) stays "
            "unspent, since a weighted record moves as a whole. To serve a part of one, split it "
            "into records of smaller weights"
        )
    rounding = solution.curve.rounding
    spend_error = min(rounding.money, _most_on_shifted(summary, solution))
    scales = max(abs(summary.spent), budget or 0.0), abs(summary.welfare_gain)
    for name, error, scale in zip(
        ("spend", "gain"), (spend_error, rounding.welfare), scales, strict=True
    ):
        if summary.shifted and error > IMPRECISE * scale:
            warn(
                f"the input's values span so many magnitudes that rounding may change the {name} "
                f"by up to {error:.3g}. gap_bound allows for that"
            )


def _warn_of_limits(summary: Summary) -> None:
    if not summary.search and summary.gap_bound > MATERIAL * abs(summary.welfare_gain):
        warn(
            f"the best allocation within the limits may gain up to {number(summary.gap_bound)} "
            f"more than this one's {number(summary.welfare_gain, summary.welfare_unit)}: "
            f"{spell('exact', True)} looks for it"
        )
    elif not summary.shifted and summary.greedy and summary.greedy.shifted:
        cause = "Shares that conflict have that effect"
        if not any(each.per for each in summary.limits or ()):
            cause = "They may leave no room for any record"
        warn(f"within the limits, it is best to pay nobody. {cause}")


def _most_on_shifted(summary: Summary, solution: Solution) -> float:
    """Only those who are shifted add to the error of this allocation's spend."""
    grids = solution.curve.grids
    return float(summary.people_shifted * grids.money.unit + summary.shifted * grids.spent.unit)
