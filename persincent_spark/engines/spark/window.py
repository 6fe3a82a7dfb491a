"""Spark's global sort, and a cumulative-sum window over it.

One window over all rows would run in a single task. So it runs within each of the order's `ranges`,
and starts from the totals of those before.
"""

from typing import Any

import pyarrow as pa

from persincent_spark.engines.base import STEP, Frame, Ordered
from persincent_spark.engines.expressions import Order, col, comes_before
from persincent_spark.engines.spark import sql
from persincent_spark.engines.spark.ranges import (
    MOST_RANGES,
    RANGE,
    TASK_ROWS,
    InRanges,
    Ranges,
    Running,
    find_boundaries,
)
from persincent_spark.engines.spark.sql_frame import SqlFrame

_LABEL = "\0label"  # which sends a row to its task


def accumulated(frame: SqlFrame, order: Order, running: Running) -> Ordered:
    """`Frame.accumulate` in the window plan."""
    tasks = min(frame.engine.partitions_for(frame.size(), TASK_ROWS), MOST_RANGES)
    boundaries = find_boundaries(frame, order, tasks, _draw)
    numbered = _with_range(frame, order, boundaries)
    ranges = Ranges.of(numbered, order, running, boundaries)

    def only(number: int) -> Frame:
        rows = frame.where(ranges.inside(number))
        rows = rows.with_sql({RANGE: (_one_range(number), pa.int32())})
        return _windowed(frame, rows, ranges, tasks=1)

    whole = _windowed(frame, numbered, ranges, min(tasks, len(ranges)))
    return InRanges(whole, ranges.rows, ranges, only)


def _draw(frame: Any, share: float) -> Frame:
    # After a positional share, `seed=` is ignored.
    drawn: Frame = frame.like(frame.df.sample(fraction=share, seed=1))
    return drawn


def _one_range(number: int) -> str:
    """`number`, in a form that Spark does not fold, which would leave the window unpartitioned."""
    return f"greatest({number}, least(hash(c0), 0))"


def _with_range(frame: SqlFrame, order: Order, boundaries: pa.Table) -> SqlFrame:
    """Number each row's range by bisection, so the code stays small for any number of ranges."""
    size = boundaries.num_rows
    if not size:
        return frame.with_sql({RANGE: (_one_range(0), pa.int32())})
    names = boundaries.column_names
    # Each key's boundaries stand in a constant column, as an array.
    lists = {f"\0list {name}": (sql.array(boundaries[name]), pa.null()) for name in names}
    numbered = frame.with_sql({RANGE: ("0", pa.int32())} | lists)
    is_before = comes_before([col(name) for name in names], [col(name) for name in lists], order)
    found = numbered.slot(RANGE)
    for power in reversed(range(size.bit_length())):
        probe = f"least({found} + {2**power}, {size})"
        columns = {name: frame.slot(name) for name in names}
        columns |= {name: f"element_at({numbered.slot(name)}, {probe})" for name in lists}
        test = is_before.sql(columns.__getitem__, sql.literal)
        numbered = numbered.with_sql({RANGE: (f"if({test}, {found}, {probe})", pa.int32())})
    return numbered.select([*frame.schema.names, RANGE])


def _in_tasks(numbered: SqlFrame, ranges: Ranges, tasks: int) -> SqlFrame:
    """The rows with their _LABEL, and each task with a run of whole ranges."""
    labels = sql.array(pa.array(sql.partition_labels(tasks), pa.int32()))
    task = f"CAST({numbered.slot(RANGE)} * {tasks}L DIV {len(ranges)} AS INT)"
    labelled = numbered.with_sql({_LABEL: (f"element_at({labels}, {task} + 1)", pa.int32())})
    # The window's own sort leads with the range, so it must compare whole rows. After a radix
    # sort on the first key alone, it finds them nearly in order.
    first, direction = ranges.order[0]
    df = labelled.partitioned(tasks, _LABEL)
    return labelled.like(
        df.sortWithinPartitions(labelled.slot(first), ascending=direction == "ascending")
    )


def _windowed(source: SqlFrame, numbered: SqlFrame, ranges: Ranges, tasks: int) -> Frame:
    """The window, over rows of `source` that carry their range's number."""
    spread = _in_tasks(numbered, ranges, tasks)
    number = spread.slot(RANGE)
    keys = ", ".join(
        f"{spread.slot(name)} {'DESC' if direction == 'descending' else 'ASC'}"
        for name, direction in ranges.order
    )
    window = (
        f"OVER (PARTITION BY {number}, {spread.slot(_LABEL)} ORDER BY {keys}"
        " ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW)"
    )
    sums = {STEP: "row_number()"}
    for name, (summed, _) in ranges.running.items():
        sums[name] = f"sum({spread.slot(summed)})"
    columns = {}
    for name, total in sums.items():
        offsets = sql.array(pa.array(ranges.offsets[name], pa.int64()))
        columns[name] = (f"element_at({offsets}, {number} + 1) + {total} {window}", pa.int64())
    return spread.with_sql(columns).select([*source.schema.names, *sums])
