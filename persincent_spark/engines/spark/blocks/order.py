"""The global sort and its running totals, in blocks: each task orders some whole `ranges`."""

from collections.abc import Callable
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.engines.base import STEP, Frame, Ordered, accumulated_schema
from persincent_spark.engines.expressions import Order, col
from persincent_spark.engines.local.frame import LocalFrame
from persincent_spark.engines.local.sorting import is_before
from persincent_spark.engines.spark.blocks.pipeline import Blocks, BlockSource
from persincent_spark.engines.spark.blocks.shuffle import shuffled, tasks_for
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
from persincent_spark.kernels.segments import Array, Ints

_NUMBER = pa.field(RANGE, pa.int64())


def accumulated(
    frame: SqlFrame, blocks: Blocks, order: Order, running: Running, wrap: Callable[[Blocks], Frame]
) -> Ordered:
    """`Frame.accumulate` for `frame`, whose rows are `blocks`. `wrap` makes frames of blocks."""
    tasks = min(tasks_for(blocks, TASK_ROWS), MOST_RANGES)
    boundaries = find_boundaries(frame, order, tasks, _draw)
    numbered = blocks.then(partial(_numbered, boundaries, order), blocks.schema.append(_NUMBER))
    ranges = Ranges.of(wrap(numbered), order, running, boundaries)
    schema = accumulated_schema(blocks.schema, running)

    def ordered(rows: Blocks, firsts: list[int]) -> Frame:
        """With a task for each run of ranges that starts at one of `firsts`."""
        destination = partial(_range_of, boundaries.take(np.array(firsts[1:], int) - 1), order)
        starts = [{name: sums[at] for name, sums in ranges.offsets.items()} for at in firsts]
        feed = shuffled(rows, destination, len(firsts), partial(_add_up, order, running, starts))
        return wrap(Blocks(rows.engine, schema, (BlockSource(feed),), rows.rows))

    def only(number: int) -> Frame:
        inside = methodcaller("where", ranges.inside(number))
        return ordered(blocks.then(inside, blocks.schema), [number])

    whole = ordered(blocks, sorted({task * len(ranges) // tasks for task in range(tasks)}))
    return InRanges(whole, ranges.rows, ranges, only)


def _draw(frame: Any, share: float) -> Frame:
    """A share of the rows. Each batch seeds its own draw, so a repeated task draws the same."""

    def some(table: pa.Table) -> pa.Table:
        random = np.random.default_rng(arrays.hashes(table[0][:1]).tolist())
        size = min(len(table), int(len(table) * share + random.random()))
        return table.take(random.choice(len(table), size, replace=False))

    drawn: Frame = frame.map(some, frame.schema)
    return drawn


def _range_of(boundaries: pa.Table, order: Order, frame: LocalFrame) -> Ints:
    return range_of(boundaries, order, frame.select(boundaries.column_names).fetch())


def _numbered(boundaries: pa.Table, order: Order, frame: LocalFrame) -> LocalFrame:
    numbers = pa.array(_range_of(boundaries, order, frame))
    return LocalFrame(
        frame.engine,
        frame.schema.append(_NUMBER),
        frame.count(),
        lambda name: numbers if name == RANGE else frame.held(name),
    )


def range_of(boundaries: pa.Table, order: Order, table: pa.Table) -> Ints:
    """For each row, the number of boundaries that it does not come before."""
    if not len(boundaries):
        return np.zeros(len(table), np.int64)
    low, high = _bounds_by_first_key(boundaries, order, table)
    if low is high:
        return low
    keys = table.select(boundaries.column_names).combine_chunks()
    while len(rows := np.flatnonzero(low < high)):  # bisection, for all rows still in doubt
        middle = (low[rows] + high[rows]) // 2
        earlier = is_before(keys.take(rows), boundaries.take(middle), order)
        high[rows[earlier]] = middle[earlier]
        low[rows[~earlier]] = middle[~earlier] + 1
    return low


def _bounds_by_first_key(boundaries: pa.Table, order: Order, table: pa.Table) -> tuple[Ints, Ints]:
    """The least and the most that `range_of` can give. A first key of numbers settles most rows."""
    if boundaries[0].type not in (pa.float64(), pa.int64(), pa.int32()):
        return np.zeros(len(table), np.int64), np.full(len(table), len(boundaries))
    first, direction = order[0]
    edges = _rising(arrays.to_numpy(boundaries[0]), direction)
    values = _rising(arrays.to_numpy(table[first]), direction)
    high = np.searchsorted(edges, values, side="right")
    if boundaries.num_columns == 1:
        return high, high
    low = high.copy()
    tied = np.flatnonzero(edges[high - 1] == values)
    low[tied] = np.searchsorted(edges, values[tied])
    return low, high


def _rising(values: Array, direction: str) -> Array:
    """Numbers that rise where `values` go in `direction`. The least integer has no negative."""
    if direction == "ascending":
        return values
    return -values if values.dtype.kind == "f" else ~values


def _add_up(
    order: Order, running: Running, starts: list[dict[str, int]], task: int, frame: LocalFrame
) -> Any:
    """One task's rows in order, with totals that go on from those of the tasks before it."""
    own = {name: (summed, starts[task][name]) for name, (summed, _) in running.items()}
    return frame.accumulate(order, own).frame.with_columns({STEP: col(STEP) + starts[task][STEP]})
