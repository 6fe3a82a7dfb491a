"""Bringing rows together in one task: by Spark's shuffle of Arrow tables, or with none.

None is needed where the footers prove that row groups hold few of the same keys. Each task then
takes one range of keys, and reads every row group that can hold such a key. So a key may straddle
row groups, files and tables, and the rows of a row group may be in any order.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions

from persincent_spark.engines import arrays
from persincent_spark.engines.expressions import Expr, col, lit
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.engines.local.frame import LocalFrame
from persincent_spark.engines.local.sorting import split
from persincent_spark.engines.spark import worker
from persincent_spark.engines.spark.blocks.pipeline import (
    Blocks,
    Feed,
    Operation,
    Task,
    WorkerFiles,
    applied,
    of_tasks,
)
from persincent_spark.engines.spark.blocks.row_groups import (
    KeySpan,
    RowGroup,
    RowGroupReader,
    load_per_row,
)
from persincent_spark.engines.spark.sql import partition_labels
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Array
from persincent_spark.spelling import spell

GROUPED_ROWS = 2_000_000  # for a task that holds all its rows
CELL_BYTES = 4 << 20  # the JVM copies a cell several times, each in one piece
# Rows are split in bulk, so that cells are not tiny.
LEAST_CELL_BYTES = 1 << 16
LEAST_SPLIT_BYTES = 16 << 20
MOST_SPLIT_BYTES = 128 << 20
MOST_READS = 2  # of each row, by ranges of keys; beyond this a shuffle is cheaper
CELLS = pa.schema({"label": pa.int32(), "cell": pa.binary()})


def tasks_for(blocks: Blocks, most_rows: int) -> int:
    """How many tasks are to hold these rows. Fewer than fit in memory are never taken."""
    load = int(blocks.rows * load_per_row(blocks.schema))
    return max(blocks.engine.partitions_for(load, most_rows), load // (2 * most_rows))


def grouped(blocks: Blocks, key: str) -> Blocks:
    """The same rows, with all those of one key in one frame."""
    tasks = tasks_for(blocks, GROUPED_ROWS)
    feed = _by_key_ranges(blocks, key, tasks)
    return blocks.fed(feed or shuffled(blocks, partial(_by_hash, key, tasks), tasks))


def _by_hash(key: str, tasks: int, frame: LocalFrame) -> Array:
    """The low bits are left for cutting a task's rows into batches."""
    return (arrays.hashes(frame.column(key)) >> np.uint64(32)) % np.uint64(tasks)


def shuffled(
    blocks: Blocks,
    destination: Callable[[LocalFrame], Array],
    tasks: int,
    finish: Callable[[int, LocalFrame], LocalFrame] = lambda _, frame: frame,
) -> Feed:
    """Each destination's rows as one frame, in a task of its own, and then through `finish`."""
    labels = partition_labels(tasks)
    schema = blocks.schema
    cells = blocks.run(partial(_cells, destination, labels, schema), CELLS)

    def read(batches: Iterable[pa.RecordBatch]) -> Iterator[LocalFrame]:
        tables = defaultdict(list)
        for batch in batches:
            for label, cell in zip(batch.column(0).to_pylist(), batch.column(1), strict=True):
                tables[label].append(worker.unpack(cell.as_buffer()))
        for label in list(tables):
            frame = LocalFrame.of_parts(LocalEngine(), tables.pop(label), schema)
            yield finish(labels.index(label), frame)

    return Feed(cells.repartition(tasks, functions.col("c0")), read)


def _cells(
    destination: Callable[[LocalFrame], Array],
    labels: Sequence[int],
    schema: pa.Schema,
    frames: Iterator[LocalFrame],
) -> Iterator[pa.Table]:
    """The rows as packed tables, each with the label of the task that is to get it."""
    tasks = len(labels)
    bulk_bytes = min(max(LEAST_SPLIT_BYTES, tasks * LEAST_CELL_BYTES), MOST_SPLIT_BYTES)
    for frame in _in_bulk(frames, schema, bulk_bytes):
        table = frame.as_held()
        cell_rows = max(1, CELL_BYTES * len(table) // max(table.nbytes, 1))
        shares = split(table, destination(frame), tasks)
        columns: dict[str, list[Any]] = {"label": [], "cell": []}
        for label, (rows, _) in zip(labels, shares, strict=True):
            for at in range(0, len(rows), cell_rows):
                columns["label"].append(label)
                columns["cell"].append(worker.pack(rows[at : at + cell_rows]))
        yield worker.for_spark(pa.table(columns, schema=CELLS))


def _in_bulk(
    frames: Iterator[LocalFrame], schema: pa.Schema, least_bytes: int
) -> Iterator[LocalFrame]:
    held = []
    size = 0
    for frame in frames:
        held.append(frame.as_held())
        size += held[-1].nbytes
        if size >= least_bytes:
            yield LocalFrame.of_parts(LocalEngine(), held, schema)
            held = []
            size = 0
    if held:
        yield LocalFrame.of_parts(LocalEngine(), held, schema)


@dataclass
class KeyRange:
    """The keys from `low` up to but without `high`, and the row groups that can hold them."""

    low: Any  # None for no limit
    high: Any
    members: list[int] = field(default_factory=list)

    def holds(self, span: KeySpan) -> bool:
        is_above_low = self.low is None or self.low <= span.least
        is_below_high = self.high is None or span.largest < self.high
        return is_above_low and is_below_high

    def condition(self, key: str, kind: pa.DataType) -> Expr:
        inside = lit(True) if self.low is None else col(key) >= pa.scalar(self.low, kind)
        if self.high is not None:
            inside &= col(key) < pa.scalar(self.high, kind)
        return inside


def key_ranges(spans: Sequence[KeySpan], loads: Sequence[int], tasks: int) -> list[KeyRange] | None:
    """About `tasks` ranges for row groups with these spans, or None if they overlap too much."""
    total = sum(loads)
    share = total / tasks
    cuts = _cuts(spans, loads, share)
    ranges = [KeyRange(low, high) for low, high in pairwise([None, *cuts, None])]
    read = 0
    for at, span in enumerate(spans):
        for each in ranges[bisect_right(cuts, span.least) : bisect_right(cuts, span.largest) + 1]:
            each.members.append(at)
            read += loads[at]
        if read > MOST_READS * total:
            return None
    heaviest = max(sum(loads[at] for at in each.members) for each in ranges)
    is_even = heaviest <= 1.5 * share + 2 * max(loads)
    return ranges if is_even else None


def _cuts(spans: Sequence[KeySpan], loads: Sequence[int], share: float) -> list[Any]:
    """Rising keys, each the least of some row group, with about `share` of the load between."""
    in_order = sorted(range(len(spans)), key=spans.__getitem__)
    starts = [spans[in_order[0]].least]
    before = 0
    for at in in_order:
        is_due = before + loads[at] / 2 >= share * len(starts)
        if is_due and spans[at].least > starts[-1]:
            starts.append(spans[at].least)
        before += loads[at]
    return starts[1:]


class _Share(NamedTuple):
    """What a task reads of one source."""

    reader: RowGroupReader
    operations: Sequence[Operation]
    key: str  # as the reader names it
    spans: dict[RowGroup, KeySpan]


class _Member(NamedTuple):
    """A row group of one of the sources."""

    source: int
    group: RowGroup
    span: KeySpan


def _by_key_ranges(blocks: Blocks, key: str, tasks: int) -> Feed | None:
    """Tasks that read their own ranges of keys, if all rows are in files that allow it."""
    kind = blocks.schema.field(key).type
    if not (pa.types.is_integer(kind) or kind == pa.string()):
        return None
    sources: list[_Share] = []
    members: list[_Member] = []
    for number, source in enumerate(blocks.sources):
        files = source.origin
        if not isinstance(files, WorkerFiles) or key not in source.copies:
            return None
        sources.append(_Share(files.reader, source.operations, source.copies[key], {}))
        for group, span in zip(files.groups, files.spans(source.copies[key]), strict=True):
            if span is None:
                return None
            members.append(_Member(number, group, span))
    if not members:
        return of_tasks(blocks.engine, [])
    ranges = key_ranges([m.span for m in members], [m.group.load for m in members], tasks)
    if ranges is None:
        return None

    def task(keys: KeyRange) -> Task:
        shares = [source._replace(spans={}) for source in sources]
        for at in keys.members:
            member = members[at]
            shares[member.source].spans[member.group] = member.span
        return partial(_read_range, shares, KeyRange(keys.low, keys.high), blocks.schema)

    return of_tasks(blocks.engine, [task(keys) for keys in ranges])


def _read_range(
    shares: Sequence[_Share], keys: KeyRange, schema: pa.Schema
) -> Iterator[LocalFrame]:
    tables = []
    for share in shares:
        for groups, frame in share.reader.frames(list(share.spans)):
            ids = frame.column(share.key)
            at = 0
            for group in groups:
                _require_within(ids.slice(at, group.rows), share.spans[group], group.path)
                at += group.rows
            if not all(keys.holds(share.spans[group]) for group in groups):
                frame = frame.where(keys.condition(share.key, ids.type))
            tables.append(applied(share.operations, frame).as_held())
    yield LocalFrame.of_parts(LocalEngine(), tables, schema)


def _require_within(keys: pa.ChunkedArray, span: KeySpan, path: str) -> None:
    """A key outside its row group's stated span might be in no task that reads that row group."""
    found = pc.min_max(keys).as_py()
    if keys.null_count or found["min"] < span.least or found["max"] > span.largest:
        raise InputError(
            f"the statistics in the footer of {path} do not match its ids: write the file again, "
            f"or use {spell('plan', 'window')}"
        )
