"""The head of the curve: ordering only the steps that a given spend can reach."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.columns import SPENT, increment
from persincent_spark.engines import arrays
from persincent_spark.engines.base import STEP, Frame, Ordered
from persincent_spark.engines.expressions import Order, col
from persincent_spark.kernels.grid import add_counts

# Efficiencies share a bin if their floats differ only in this many last bits: by under 1.6%.
BIN_BITS = 46


@dataclass(frozen=True)
class _Head(Ordered):
    """The first `length` rows of `longer`."""

    longer: Ordered

    def _near(self, column: str, bound: float, falling: bool) -> pa.Table:
        rows = self.longer._near(column, bound, falling)
        return rows.filter(pc.less_equal(rows[STEP], self.length))


def order_head(
    steps: Frame, order: Order, running: Mapping[str, tuple[str, int]], limit: int
) -> Ordered:
    """As `steps.accumulate`, but only up to the first step that takes the spend past `limit`."""
    least = _least_efficiency(steps, limit - running[SPENT][1])
    ordered = steps.where(col("efficiency") >= least).materialize().accumulate(order, running)
    following = ordered.cut(SPENT, limit)[1]
    if following is None:
        return ordered
    length = following[STEP].as_py()
    return _Head(ordered.frame.where(col(STEP) <= length), length, ordered)


def _least_efficiency(steps: Frame, money: int) -> float:
    """A threshold above which the steps cost more than `money`, and not much more; or else 0."""
    narrow = steps.select(["efficiency", increment(SPENT)])
    costs: Counter[int] = narrow.fold(_cost_by_bin, add_counts) or Counter()
    for number in sorted(costs, reverse=True):
        money -= costs[number]
        if money < 0:
            return float(np.int64(number << BIN_BITS).view(np.float64))
    return 0.0


def _cost_by_bin(steps: pa.Table) -> Counter[int]:
    bins = arrays.to_numpy(steps["efficiency"]).view(np.int64) >> BIN_BITS  # all are positive
    first = int(bins.min())
    costs = np.zeros(int(bins.max()) - first + 1, dtype=np.int64)
    np.add.at(costs, bins - first, arrays.to_numpy(steps[increment(SPENT)]))
    return Counter({first + int(at): int(costs[at]) for at in np.flatnonzero(costs)})
