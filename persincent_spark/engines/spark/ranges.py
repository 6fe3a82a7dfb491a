"""A global order cut into ranges, so that tasks can sort and add up each on its own.

The boundaries are fixed, with tie-break keys where ties are many. Each range is totalled, and the
driver turns the totals into offsets. Spark's own range partitioning samples anew for each action,
so it cannot serve two of them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.engines.base import STEP, Frame, Ordered, around, straddles
from persincent_spark.engines.expressions import Expr, Order, col, comes_before, lit
from persincent_spark.engines.spark.sql_frame import SqlFrame
from persincent_spark.sizes import SIZES

TASK_ROWS = 1_000_000
MOST_RANGES = 2048
FETCHED_ROWS = 1000  # a range of no more is cheaper to fetch than to search in a worker
SAMPLE_PER_TASK = 400
SAMPLE_PER_RANGE = 20
RANGE = "\0range"
_LAST = "\0last"
Running = Mapping[str, tuple[str, int]]  # as `Frame.accumulate` takes it


def find_boundaries(
    frame: SqlFrame, order: Order, tasks: int, draw: Callable[[Any, float], Frame]
) -> pa.Table:
    """Where each range but the first begins, in as few leading keys as will do.

    `draw` gives a random share of a frame's rows.
    """
    rows = frame.size()
    keys = frame.select(name for name, _ in order)
    ranges = tasks * max(1, min(rows // SIZES.range_rows, MOST_RANGES) // tasks)
    if ranges == 1 or not rows:
        return keys.schema.empty_table()
    share = min(1.0, max(ranges * SAMPLE_PER_RANGE, tasks * SAMPLE_PER_TASK) / rows)
    sample = draw(keys, share).fetch().sort_by(list(order))
    places = np.setdiff1d(np.arange(ranges) * sample.num_rows // ranges, [0])
    # Without its later keys a boundary moves back to the first of its ties: here, by less than a
    # quarter of a range.
    boundaries = sample.take(places)
    earlier = sample.take(places - max(1, sample.num_rows // ranges // 4))
    apart = np.zeros(len(places), dtype=bool)
    for at, name in enumerate(boundaries.column_names):
        apart |= arrays.differs(boundaries[name], earlier[name])
        if apart.all():
            return boundaries.select(range(at + 1))
    return boundaries


@dataclass(frozen=True)
class Ranges:
    """The ranges of one order, and their totals."""

    order: Order
    running: Running
    boundaries: pa.Table
    offsets: Mapping[str, list[int]]  # the running totals before each range, and after the last
    lasts: list[Any]  # each range's last value of the first sort key

    @classmethod
    def of(cls, numbered: Frame, order: Order, running: Running, boundaries: pa.Table) -> "Ranges":
        """From rows that have their range's number in RANGE."""
        first, direction = order[0]
        aggregates: dict[str, Any] = {
            name: ("sum", summed) for name, (summed, _) in running.items()
        }
        aggregates[STEP] = ("count", RANGE)
        aggregates[_LAST] = ("min" if direction == "descending" else "max", first)
        found = {row[RANGE]: row for row in numbered.total([RANGE], aggregates).fetch().to_pylist()}
        totals = [found.get(at, {}) for at in range(boundaries.num_rows + 1)]
        starts = {STEP: 0} | {name: start for name, (_, start) in running.items()}
        offsets = {
            name: list(accumulate((each.get(name, 0) for each in totals), initial=start))
            for name, start in starts.items()
        }
        return cls(order, running, boundaries, offsets, [each.get(_LAST) for each in totals])

    @property
    def rows(self) -> int:
        return self.offsets[STEP][-1]

    def rows_in(self, number: int) -> int:
        return self.offsets[STEP][number + 1] - self.offsets[STEP][number]

    def __len__(self) -> int:
        return len(self.lasts)

    def inside(self, number: int) -> Expr:
        """The rows of one range, by their keys so that Spark can skip data."""
        inside = lit(True)
        if number > 0:
            inside &= ~self._is_before_boundary(number - 1)
        if number < self.boundaries.num_rows:
            inside &= self._is_before_boundary(number)
        return inside

    def _is_before_boundary(self, place: int) -> Expr:
        keys = [col(name) for name in self.boundaries.column_names]
        return comes_before(keys, [column[place] for column in self.boundaries.columns], self.order)


@dataclass(frozen=True)
class InRanges(Ordered):
    """A look-up orders only the one or two ranges that hold the cut."""

    ranges: Ranges
    only: Callable[[int], Frame]  # the rows of `frame` in the range with this number
    last_found: list[pa.Table] = field(default_factory=list, compare=False)

    def _near(self, column: str, bound: float, falling: bool) -> pa.Table:
        for rows in self.last_found:
            if straddles(rows, column, bound, falling):
                return rows
        rows = self._searched(column, bound, falling)
        self.last_found[:] = [rows]
        return rows

    def _searched(self, column: str, bound: float, falling: bool) -> pa.Table:
        ranges = self.ranges
        filled = [at for at, last in enumerate(ranges.lasts) if last is not None]
        if not filled:
            return self.frame.schema.empty_table()
        ends = ranges.offsets[column][1:] if column in ranges.offsets else ranges.lasts
        passed = sum(ends[at] >= bound if falling else ends[at] <= bound for at in filled)
        nearest = partial(around, column=column, bound=bound, falling=falling)

        def search(place: int) -> pa.Table:
            rows = self.only(filled[place])
            if ranges.rows_in(filled[place]) > FETCHED_ROWS:
                rows = rows.map(nearest, self.frame.schema)
            return rows.fetch()

        place = min(passed, len(filled) - 1)
        rows = nearest(search(place))
        is_at_start_of_range = place == passed and not straddles(rows, column, bound, falling)
        if is_at_start_of_range and place > 0:
            rows = nearest(pa.concat_tables([search(place - 1), rows]))
        return rows
