"""`Blocks`: a table as the frames that Spark's tasks will each make of their share.

A task gets its rows from files, from the JVM, or from a shuffle. It then applies the operations
that have been put off, in process.
"""

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import pyarrow as pa

from persincent_spark.engines.base import T
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.engines.local.frame import LocalFrame
from persincent_spark.engines.spark import worker
from persincent_spark.engines.spark.blocks.row_groups import (
    READ_LOAD,
    KeySpan,
    RowGroup,
    RowGroupReader,
    key_spans,
    load_per_row,
    runs_of,
)
from persincent_spark.engines.spark.failures import translated_errors
from persincent_spark.engines.spark.runtime import SparkRuntime
from persincent_spark.sizes import SIZES

TASK_LOAD = 4_000_000  # for a task that streams its rows
BATCHES = 4  # of the window plan to one here, since each also becomes a row group
Task = Callable[[], Iterator[LocalFrame]]
Operation = Callable[[LocalFrame], Any]  # which gives another such frame
Work = Callable[[Iterator[LocalFrame]], Iterable[pa.Table]]  # on all the frames of one task


@dataclass(frozen=True)
class Feed:
    """A DataFrame with a partition for each task, and how a worker makes frames of one."""

    df: Any
    read: Callable[[Iterable[pa.RecordBatch]], Iterator[LocalFrame]]
    streams: bool = False  # whether frames are made while the JVM is still sending


def of_tasks(engine: SparkRuntime, tasks: Sequence[Task]) -> Feed:
    """Spark hands out only the tasks' numbers."""

    def read(batches: Iterable[pa.RecordBatch]) -> Iterator[LocalFrame]:
        for number in worker.task_numbers(batches):
            yield from tasks[number]()

    return Feed(engine.spark.range(0, len(tasks), 1, max(1, len(tasks))), read)


def of_rows(df: Any, schema: pa.Schema) -> Feed:
    """The rows of a DataFrame, which the JVM converts to Arrow."""

    def read(batches: Iterable[pa.RecordBatch]) -> Iterator[LocalFrame]:
        least = int(READ_LOAD / load_per_row(schema))
        for table in worker.regroup(worker.named(batches, schema), None, least):
            yield LocalFrame.of(LocalEngine(), table)

    return Feed(df, read, streams=True)


@dataclass(frozen=True)
class WorkerFiles:
    """Parquet files that workers read themselves."""

    engine: SparkRuntime
    reader: RowGroupReader
    groups: Sequence[RowGroup]
    linkable: bool = False  # whether they are our own, and just as an output would be
    _spans: dict[str, list[KeySpan | None]] = field(default_factory=dict)

    @property
    def paths(self) -> list[str]:
        return list(dict.fromkeys(group.path for group in self.groups))

    def feed(self) -> Feed:
        load = sum(group.load for group in self.groups)
        runs = runs_of(self.groups, load / self.engine.partitions_for(load, TASK_LOAD))
        return of_tasks(self.engine, [partial(_read, self.reader, run) for run in runs])

    def spans(self, column: str) -> list[KeySpan | None]:
        """The span of a column in each row group, where the footer states it."""
        if column not in self.reader.stored:
            return [None] * len(self.groups)
        if column not in self._spans:
            read = partial(key_spans, column=self.reader.stored[column])
            by_path = dict(zip(self.paths, self.engine.spread(read, self.paths), strict=True))
            self._spans[column] = [by_path[group.path][group.number] for group in self.groups]
        return self._spans[column]


def _read(reader: RowGroupReader, groups: Sequence[RowGroup]) -> Iterator[LocalFrame]:
    return (frame for _, frame in reader.frames(groups))


def applied(operations: Sequence[Operation], frame: LocalFrame) -> LocalFrame:
    """The frame after each operation in turn."""
    for operation in operations:
        frame = operation(frame)
    return frame


@dataclass(frozen=True)
class BlockSource:
    """One source of rows, and what is done to each of its frames."""

    origin: WorkerFiles | Feed
    operations: tuple[Operation, ...] = ()
    copies: Mapping[str, str] = field(default_factory=dict)  # columns that are still the origin's

    def then(self, operation: Operation, copies: Mapping[str, str]) -> "BlockSource":
        kept = {new: self.copies[old] for new, old in copies.items() if old in self.copies}
        return BlockSource(self.origin, (*self.operations, operation), kept)

    def feed(self) -> Feed:
        return self.origin.feed() if isinstance(self.origin, WorkerFiles) else self.origin


@dataclass(frozen=True)
class Blocks:
    """The rows of all the sources. Nothing runs before `collect` or an action on `run`'s result."""

    engine: SparkRuntime
    schema: pa.Schema
    sources: tuple[BlockSource, ...]
    rows: int  # about; 0 if unknown

    @classmethod
    def of_files(cls, files: WorkerFiles) -> "Blocks":
        schema = files.reader.schema
        source = BlockSource(files, copies={name: name for name in schema.names})
        return cls(files.engine, schema, (source,), sum(group.rows for group in files.groups))

    @classmethod
    def of_rows(cls, engine: SparkRuntime, df: Any, schema: pa.Schema) -> "Blocks":
        return cls(engine, schema, (BlockSource(of_rows(df, schema)),), 0)

    @property
    def files(self) -> WorkerFiles | None:
        """The files, if the table is just what they hold."""
        first = self.sources[0]
        is_plain = len(self.sources) == 1 and not first.operations
        return first.origin if is_plain and isinstance(first.origin, WorkerFiles) else None

    def fed(self, feed: Feed) -> "Blocks":
        """The same rows, from another source."""
        return replace(self, sources=(BlockSource(feed),))

    def then(
        self, operation: Operation, schema: pa.Schema, copies: Mapping[str, str] | None = None
    ) -> "Blocks":
        """With one more operation. `copies` maps new columns to the old ones that they repeat."""
        sources = tuple(source.then(operation, copies or {}) for source in self.sources)
        return replace(self, schema=schema, sources=sources)

    def union(self, other: "Blocks") -> "Blocks":
        return replace(self, sources=self.sources + other.sources, rows=self.rows + other.rows)

    def run(self, work: Work, schema: pa.Schema) -> Any:
        """A DataFrame of what `work` gives in each task: tables as `worker.for_spark` has them."""
        context = self.engine.context(self.rows)
        context = replace(context, batch_rows=BATCHES * context.batch_rows)
        results = []
        for source in self.sources:
            feed = source.feed()
            task = partial(_task, context, feed.read, feed.streams, source.operations, work)
            results.append(worker.with_arrow(feed.df, task, schema))
        return reduce(lambda one, other: one.union(other), results)

    def collect(self, work: Callable[[Iterator[LocalFrame]], T]) -> list[T]:
        """The small result of each task, in order. Spark keeps that of one attempt for each."""

        def pickled(frames: Iterator[LocalFrame]) -> Iterator[pa.Table]:
            yield pa.table({"c0": [pickle.dumps(work(frames))]})

        with translated_errors():
            rows = self.run(pickled, pa.schema({"result": pa.binary()})).collect()
        return [pickle.loads(row[0]) for row in rows]

    def dataframe(self) -> Any:
        """The rows, handed to the JVM."""
        return self.run(lambda frames: (worker.for_spark(f.fetch()) for f in frames), self.schema)


def _task(
    context: worker.WorkerContext,
    read: Callable[[Iterable[pa.RecordBatch]], Iterator[LocalFrame]],
    streams: bool,
    operations: Sequence[Operation],
    work: Work,
    batches: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    frames = (applied(operations, frame) for frame in read(batches))
    replies = context.run(lambda: work(frame for frame in frames if frame.count()))
    if streams:
        return worker.after_input(replies)
    return (batch for table in replies for batch in table.to_batches(SIZES.spark_batch_rows))
