"""The range of a run's gain, where its utilities were drawn from a model.

Another draw pays other people. To first order, it changes the gain by the change in everyone's
*surplus*: her gain, less her cost at the marginal efficiency. That is a sum over independent
records, whose variance this one draw can tell. An error in the model scales all the costs.
"""

import math
from collections.abc import Mapping
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.columns import NEXT
from persincent_spark.allocation.exact_totals import paid
from persincent_spark.allocation.solution import Solution
from persincent_spark.display import Z_95
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col
from persincent_spark.kernels.grid import add_by_place, exact_sum, to_digits
from persincent_spark.progress import stage

DIGITS = 6
_COLUMNS = ("incentive", "gain", "weight")


def _squares(efficiency: float, fixed_cost: float, size: float, rows: pa.Table) -> list[Fraction]:
    """Of those who are paid: their surpluses', and their costs' in welfare; as shares of `size`."""
    weight = arrays.to_numpy(rows["weight"]) if "weight" in rows.column_names else 1.0
    cost = (arrays.to_numpy(rows["incentive"]) + fixed_cost) * efficiency * weight / size
    gain = arrays.to_numpy(rows["gain"]) * weight / size
    return [exact_sum(np.square(gain - cost)), exact_sum(np.square(cost))]


def _paid(solution: Solution) -> Frame:
    """On the curve, its steps tell that without a pass over everybody. Ties all count."""
    if not solution.on_curve:
        return paid(solution.allocation)
    split = solution.totals.split_item
    least = split.efficiency if split else 0.0
    is_last_taken = (col("efficiency") >= least) & ((col(NEXT) < least) | (col(NEXT) <= 0.0))
    return solution.curve.any_order.where(is_last_taken)


def gain_interval(solution: Solution, scenario: Mapping[str, Any] | None) -> list[float] | None:
    """Where the gain for the same budget would fall in 95% of other draws, of tastes and of the
    model's coefficients. None unless the utilities were drawn, and it gains something."""
    totals = solution.totals
    gain = totals.welfare_gain
    if not scenario or gain <= 0:
        return None
    terms = solution.curve.grids.terms
    efficiency = 1 / totals.marginal_price if totals.marginal_price else 0.0
    rows = _paid(solution)
    rows = rows.select(name for name in _COLUMNS if name in rows.schema.names)
    with stage("finding the range of the gain"):
        kernel = partial(_squares, efficiency, terms.fixed_cost or 0.0, gain)
        of_surplus, of_cost = map(float, rows.fold(kernel, add_by_place) or (0, 0))

    on_budget = efficiency * max(totals.spent, 0.0) / gain  # the gain's elasticity to all costs
    if solution.constraints.effective or terms.max_incentive is not None:
        variance, elasticity = of_surplus, max(on_budget, 1 - on_budget)  # costs bind elsewhere too
    else:
        # Each overstates the variance: the first where most people are paid, the second where few.
        variance, elasticity = min(of_surplus, of_cost), on_budget
    of_draws = Z_95 * math.sqrt(2 * variance)  # this draw is off as well as the other
    error = Z_95 * scenario.get("model_error", 0.0)
    down = 1 - max(1 - error, 0.0) ** elasticity
    up = (1 + error) ** elasticity - 1
    low = gain * max(1 - math.hypot(of_draws, down), 0.0)
    high = gain * (1 + math.hypot(of_draws, up))
    return [min(to_digits(low, DIGITS), gain), max(to_digits(high, DIGITS), gain)]
