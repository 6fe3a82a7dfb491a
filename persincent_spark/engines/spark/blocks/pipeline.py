"""`Blocks`: a table as the frames that Spark's tasks will each make of their share."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import pyarrow as pa

from persincent_spark.engines.base import T
from persincent_spark.engines.local.frame import LocalFrame
from persincent_spark.engines.spark import udfs, worker
from persincent_spark.engines.spark.blocks.sources import Feed, Files, of_rows
from persincent_spark.engines.spark.failures import translated_errors
from persincent_spark.engines.spark.runtime import SparkRuntime
from persincent_spark.sizes import SIZES

BATCHES = 4  # of the window plan to one here, since each also becomes a row group
Operation = Callable[[LocalFrame], Any]  # which gives another such frame
Work = Callable[[Iterator[LocalFrame]], Iterable[pa.Table]]  # on all the frames of one task


def applied(operations: Sequence[Operation], frame: LocalFrame) -> LocalFrame:
    """The frame after each operation in turn."""
    for operation in operations:
        frame = operation(frame)
    return frame


@dataclass(frozen=True)
class Part:
    """One source of rows, and what is done to each of its frames."""

    source: Files | Feed
    operations: tuple[Operation, ...] = ()
    copies: Mapping[str, str] = field(default_factory=dict)  # columns that are still the source's


@dataclass(frozen=True)
class Blocks:
    """The rows of all the parts. Nothing runs before `collect`, or an action on `run`'s result."""

    engine: SparkRuntime
    schema: pa.Schema
    parts: tuple[Part, ...]
    rows: int  # about; 0 if unknown

    @classmethod
    def of_files(cls, files: Files) -> "Blocks":
        schema, rows = files.reader.schema, sum(group.rows for group in files.groups)
        return cls(files.engine, schema, (Part(files, (), {n: n for n in schema.names}),), rows)

    @classmethod
    def of_rows(cls, engine: SparkRuntime, df: Any, schema: pa.Schema) -> "Blocks":
        return cls(engine, schema, (Part(of_rows(df, schema)),), 0)

    @property
    def files(self) -> Files | None:
        """The files, if the table is just what they hold."""
        source = self.parts[0].source
        is_plain = len(self.parts) == 1 and not self.parts[0].operations
        return source if is_plain and isinstance(source, Files) else None

    def fed(self, feed: Feed) -> "Blocks":
        """The same rows, from another source."""
        return replace(self, parts=(Part(feed),))

    def then(
        self, operation: Operation, schema: pa.Schema, copies: Mapping[str, str] | None = None
    ) -> "Blocks":
        """With one more operation. `copies` maps new columns to the old ones that they repeat."""
        parts = [
            Part(
                part.source,
                (*part.operations, operation),
                {
                    new: part.copies[old]
                    for new, old in (copies or {}).items()
                    if old in part.copies
                },
            )
            for part in self.parts
        ]
        return replace(self, schema=schema, parts=tuple(parts))

    def union(self, other: "Blocks") -> "Blocks":
        return replace(self, parts=self.parts + other.parts, rows=self.rows + other.rows)

    def run(self, work: Work, schema: pa.Schema) -> Any:
        """A DataFrame of what `work` gives in each task: tables as `worker.for_spark` has them."""
        context, results = self.engine.context(self.rows), []
        context = replace(context, batch_rows=BATCHES * context.batch_rows)
        for part in self.parts:
            feed = part.source.feed() if isinstance(part.source, Files) else part.source
            task = partial(_task, context, feed.read, feed.streams, part.operations, work)
            results.append(udfs.with_arrow(feed.df, task, schema))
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
    context: worker.Context,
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
