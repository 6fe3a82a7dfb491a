"""Frames that work in blocks where the plan says so, and else leave their rows to Spark."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from operator import methodcaller
from typing import Any, Self

import pyarrow as pa

from persincent_spark.engines.base import (
    Frame,
    Kernel,
    Merge,
    Ordered,
    Scanned,
    Schemas,
    T,
    frame_of,
)
from persincent_spark.engines.expressions import Expr, Order, col
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.engines.local.frame import LocalFrame
from persincent_spark.engines.spark import sql, worker
from persincent_spark.engines.spark.blocks import order as ordering
from persincent_spark.engines.spark.blocks import output, shuffle
from persincent_spark.engines.spark.blocks.pipeline import Blocks, Operation, WorkerFiles
from persincent_spark.engines.spark.frame import SparkFrame
from persincent_spark.engines.spark.ranges import RANGE, Running
from persincent_spark.engines.spark.worker import PartitionTask


class BlockFrame(SparkFrame):
    """A frame may have its rows in two forms, each made when first needed.

    `blocks` has them if Python workers get them without the JVM. `df` always does, for joins, sorts
    and users: read by the JVM itself if `_jvm_reads`, and else handed over by the workers.
    """

    _make_blocks: Callable[[], Blocks | None] | None = None
    _jvm_reads = True
    _fetch: Callable[[], pa.Table] | None = None  # a quicker way than through `df`

    @cached_property
    def blocks(self) -> Blocks | None:
        return self._make_blocks() if self._make_blocks else None

    def with_blocks(self, make: Callable[[], Blocks | None]) -> Self:
        """This new frame, told how to get its rows as blocks."""
        self._make_blocks = make
        return self

    def _of_blocks(self, blocks: Blocks) -> Self:
        """A frame whose rows only the workers can make."""
        made = self.like(blocks.dataframe, blocks.schema).with_blocks(lambda: blocks)
        made._jvm_reads = False
        made.is_small = False
        return made

    def _as_blocks(self) -> Blocks:
        blocks = self.blocks or Blocks.of_rows(self.engine, self.df, self.schema)
        return replace(blocks, rows=max(blocks.rows, self._known_size()))

    def _kernel_input(self, by: str | None) -> Blocks | None:
        """The blocks that a kernel is to run on, or None in the window plan."""
        size = self._known_size if by is None else self.size
        if self.blocks is None and not self.engine.plan_choice.takes_blocks(size):
            return None
        return self._as_blocks() if by is None else shuffle.grouped(self._sized_blocks(), by)

    def _sized_blocks(self) -> Blocks:
        self.size()  # which counts the rows, unless their number is known
        return self._as_blocks()

    def _row_wise(self, made: Self, operation: Operation, copies: Mapping[str, str]) -> Self:
        """`made`, which is this frame after `operation`, with the blocks that follow from ours."""

        def make() -> Blocks | None:
            return self.blocks and self.blocks.then(operation, made.schema, copies)

        if self._jvm_reads:
            return made.with_blocks(make)
        return self._of_blocks(self._as_blocks().then(operation, made.schema, copies))

    def _project(self, columns: Mapping[str, Expr]) -> Frame:
        made = frame_of(type(self), super()._project(columns))
        copies = {name: each.copied for name, each in columns.items() if each.copied is not None}
        return self._row_wise(made, methodcaller("select", dict(columns)), copies)

    def where(self, condition: Expr) -> Self:
        copies = {name: name for name in self.schema.names}
        return self._row_wise(super().where(condition), methodcaller("where", condition), copies)

    def union(self, other: Frame) -> Frame:
        right = frame_of(BlockFrame, other).select(self.schema.names)
        made = frame_of(BlockFrame, super().union(right))

        def make() -> Blocks | None:
            if self.blocks is None and right.blocks is None:
                return None
            return self._as_blocks().union(right._as_blocks())

        return made.with_blocks(make)

    def map(
        self, kernel: Callable[[pa.Table], pa.Table], schema: pa.Schema, *, by: str | None = None
    ) -> Frame:
        if (blocks := self._kernel_input(by)) is None:
            return super().map(kernel, schema, by=by)
        return self._of_blocks(blocks.then(methodcaller("map", kernel, schema, by=by), schema))

    def _run(self, task: PartitionTask, by: str | None) -> Self:
        if (blocks := self._kernel_input(by)) is None:
            return super()._run(task, by)
        schema = pa.schema(task.fields)
        replies = blocks.run(lambda frames: task.replies(_batches(frames, by)), schema)
        return self.like(replies, schema)

    def scan(
        self,
        kernel: Kernel[T],
        schemas: Schemas,
        merge: Merge[T],
        *,
        by: str | None = None,
        pickled: bool = False,
    ) -> Scanned[T]:
        blocks = self._kernel_input(by)
        if blocks is None or (schemas and self.engine.obstacle_to_files()):
            return super().scan(kernel, schemas, merge, by=by, pickled=pickled)
        task = PartitionTask(kernel, dict(schemas), merge, pickled)
        stored = output.store(
            blocks, schemas, lambda frames, notes: task.outputs(_batches(frames, by), notes)
        )
        frames: dict[str, Frame] = {name: self._of_files(f) for name, f in stored.files.items()}
        return frames, reduce(merge, stored.notes) if stored.notes else None

    def _of_files(self, files: WorkerFiles) -> "BlockFrame":
        schema = files.reader.schema
        blocks = Blocks.of_files(files)

        def read() -> Any:
            struct = sql.struct(schema, list(files.reader.stored.values()))
            return self.engine.read_back(files.paths, struct).toDF(*sql.slots(len(schema)))

        made = BlockFrame(self.engine, read if files.groups else blocks.dataframe, schema)
        made._rows = blocks.rows
        return made.with_blocks(lambda: blocks)

    def _held(self, **options: str) -> tuple[SparkFrame, Callable[[], object]]:
        if self.blocks is None or self.engine.obstacle_to_files():
            return super()._held(**options)

        def outputs(frames: Iterator[LocalFrame], _: object) -> Iterator[tuple[str, pa.Table]]:
            return ((output.ROWS, frame.as_held()) for frame in frames)

        stored = output.store(self.blocks, {output.ROWS: self.schema}, outputs)
        return self._of_files(stored.files[output.ROWS]), stored.free

    def _total(self, keys: Sequence[str], ops: Mapping[str, str]) -> Frame:
        """Each frame is totalled where it is. Spark totals those few rows, or else `fetch` does."""
        if (blocks := self.blocks) is None:
            return super()._total(keys, ops)
        schema = self._total_schema(keys, ops)
        total = methodcaller("total", keys, {name: (op, name) for name, op in ops.items()})
        merge = partial(_merged_totals, list(keys), dict(ops))

        def merged(tables: Iterable[pa.Table]) -> pa.Table:
            return merge(LocalEngine().from_batches(tables, schema)).fetch()

        def total_of_task(frames: Iterator[LocalFrame]) -> pa.Table:
            return merged(total(frame).fetch() for frame in frames)

        subtotals = self.like(blocks.then(total, schema).dataframe, schema)
        made = frame_of(BlockFrame, merge(subtotals))
        if list(keys) in ([], [RANGE]):  # other keys may be too many to get from every task
            made._fetch = lambda: merged(blocks.collect(total_of_task))
        return made

    def fetch(self, limit: int | None = None) -> pa.Table:
        if self._fetch:
            return self._fetch().slice(0, limit)
        if self._jvm_reads or limit is not None:
            return super().fetch(limit)
        found = self._as_blocks().collect(lambda frames: [worker.pack(f.fetch()) for f in frames])
        tables = (worker.unpack(data) for some in found for data in some)
        return LocalEngine().from_batches(tables, self.schema).fetch()

    def accumulate(self, order: Order, running: Running) -> Ordered:
        if self.blocks is None and not self.engine.plan_choice.takes_blocks(self.size):
            return super().accumulate(order, running)
        return ordering.accumulated(self, self._sized_blocks(), order, running, self._of_blocks)

    def count(self) -> int:
        if self._rows is None and (blocks := self.blocks) is not None:
            counts = [blocks.rows] if blocks.files else blocks.collect(_count)
            self._rows = sum(counts)
        return super().count()

    def write(self, path: str) -> None:
        store, path = self.engine.locate(path)
        if self.blocks is not None:
            parent = path.rpartition("/")[0] or "/"
            store.make_folder(parent)
            if self.engine.workers_write(parent):
                output.write_folder(self.blocks, path)
                return
        super().write(path)


def _merged_totals(keys: Sequence[str], ops: Mapping[str, str], parts: Frame) -> Frame:
    """The totals of subtotals. Counts are added, and that of no rows is 0."""
    totals = parts._total(keys, {name: "sum" if op == "count" else op for name, op in ops.items()})
    return totals.with_columns({n: col(n).or_else(0) for n, op in ops.items() if op == "count"})


def _batches(frames: Iterator[LocalFrame], by: str | None) -> Iterator[pa.Table]:
    return (make() for frame in frames for make in frame.kernel_batches(by))


def _count(frames: Iterator[LocalFrame]) -> int:
    return sum(frame.count() for frame in frames)
