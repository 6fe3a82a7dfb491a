"""What runs in Spark's Python workers: a UDF regroups its rows, and hands them to a kernel."""

import os
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from tempfile import SpooledTemporaryFile
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.engines import arrays, durations, threads
from persincent_spark.engines.base import Output, T
from persincent_spark.engines.spark import sql
from persincent_spark.engines.spark.failures import error_as_text
from persincent_spark.engines.spark.sql import slots
from persincent_spark.errors import InputError
from persincent_spark.kernels import backend
from persincent_spark.sizes import SIZES
from persincent_spark.spelling import in_shell

NOTE = -1  # the part number of the row that carries a partition's note
SPOOL_BYTES = 256 << 20


def task_numbers(batches: Iterable[pa.RecordBatch]) -> list[int]:
    """A task's share of `spark.range`, read whole before any reply: see `after_input`."""
    return [number for batch in batches for number in batch.column(0).to_pylist()]


def regroup(tables: Iterable[pa.Table], by: str | None, least: int) -> Iterator[pa.Table]:
    """Tables of about `least` rows or more that never split a key. The last key is carried over."""
    held: list[pa.Table] = []
    rows = 0
    for table in tables:
        if not table.num_rows:
            continue
        rows += table.num_rows
        cut = _place_to_cut(held, table, by) if rows >= least else None
        if cut is None:
            held.append(table)
            continue
        yield pa.concat_tables([*held, table.slice(0, cut)]).combine_chunks()
        rows = table.num_rows - cut
        held = [table.slice(cut)] if rows else []
    if held:
        yield pa.concat_tables(held).combine_chunks()


def _place_to_cut(earlier: list[pa.Table], table: pa.Table, by: str | None) -> int | None:
    """Where the last key of `table` begins. None if no other key is known to end there."""
    if by is None:
        return len(table)
    cut = int(arrays.runs(table[by]).starts[-1])
    if cut > 0:
        return cut
    if earlier and arrays.differs(earlier[-1][by][-1:], table[by][:1])[0]:
        return 0
    return None


@dataclass(frozen=True)
class WorkerContext:
    """What a worker takes over from the driver."""

    batch_rows: int
    kernel: str  # as `EngineOptions` has it
    rows: int  # about how many each worker will get
    shell: bool = field(default_factory=in_shell.get)  # the driver's spelling, for errors

    def run(self, work: Callable[[], Iterable[T]]) -> Iterator[T]:
        """The results of `work`, in a worker."""
        in_shell.set(self.shell)
        threads.work_alone(self.batch_rows)
        try:
            with backend.using(self.kernel, self.rows):
                yield from work()
        except InputError as error:  # only its text would survive the way back
            raise RuntimeError(error_as_text(error)) from None


def named(batches: Iterable[pa.RecordBatch], schema: pa.Schema) -> Iterator[pa.Table]:
    """Spark's batches, with the names and types of `schema`."""
    return (arrays.conform(pa.table(batch.columns, schema.names), schema) for batch in batches)


@dataclass(frozen=True)
class PartitionTask:
    """A kernel over the batches of one partition."""

    kernel: Callable[[Any], Output[Any]]
    parts: Mapping[str, pa.Schema]
    merge: Callable[[Any, Any], Any] | None
    pickled: bool = False  # whether each row is a whole batch, from `Frame.cache`

    def outputs(
        self, batches: Iterable[pa.Table], notes: list[Any]
    ) -> Iterator[tuple[str, pa.Table]]:
        """Each table that the kernel gives, with its part's name. `notes` gets the merged note."""
        if self.pickled:
            batches = (pickle.loads(cell.as_buffer()) for table in batches for cell in table[0])
        for batch in batches:
            tables, note = self.kernel(batch)
            if self.merge:
                notes.append(self.merge(notes.pop(), note) if notes else note)
            for name in self.parts:
                if name in tables and tables[name].num_rows:
                    yield name, tables[name]

    @cached_property
    def fields(self) -> list[pa.Field]:
        """Spark takes one table back, so the parts share one wide schema.

        Given `merge`, it is led by the part's number and by a column for the pickled note.
        """
        shared = {(f.name, f.type): None for schema in self.parts.values() for f in schema}
        tags = [("\0part", pa.int8()), ("\0note", pa.binary())] if self.merge else []
        return [pa.field(name, kind) for name, kind in (*tags, *shared)]

    def positions(self, part: str) -> list[int]:
        """Where the part's columns stand among `fields`."""
        return [self.fields.index(pa.field(f.name, f.type)) for f in self.parts[part]]

    def replies(self, batches: Iterable[pa.Table]) -> Iterator[pa.Table]:
        """The outputs and then the note, as rows of `fields`."""
        notes: list[Any] = []
        for name, table in self.outputs(batches, notes):
            columns = arrays.conform(table, self.parts[name]).columns
            placed = dict(zip(self.positions(name), columns, strict=True))
            yield self._reply(list(self.parts).index(name), placed)
        if notes:
            yield self._reply(NOTE, {1: pa.array([pickle.dumps(notes[0])], pa.binary())})

    def _reply(self, number: int, placed: dict[int, arrays.Column]) -> pa.Table:
        rows = len(next(iter(placed.values())))
        if self.merge:
            placed[0] = pa.array(np.full(rows, number, dtype=np.int8))
        columns = [
            placed[at] if at in placed else pa.nulls(rows, each.type)
            for at, each in enumerate(self.fields)
        ]
        return for_spark(pa.table(columns, slots(len(columns))))


def for_spark(table: pa.Table) -> pa.Table:
    """The table in the types that Spark holds, with columns named by `slots`."""
    table = table.rename_columns(slots(table.num_columns))
    return arrays.conform(table, held_schema(table.schema))


def held_schema(schema: pa.Schema) -> pa.Schema:
    """The schema in the types that Spark holds."""
    return pa.schema([(each.name, durations.held_type(each.type)) for each in schema])


def after_input(replies: Iterable[pa.Table]) -> Iterator[pa.RecordBatch]:
    """Hold every reply back, on disk if need be, until the partition has been read.

    The JVM and a worker can stall for good when both directions of their socket are full.
    Used in one direction at a time, it never is, whatever the session's settings.
    """
    folder = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0]
    with SpooledTemporaryFile(SPOOL_BYTES, dir=folder if os.path.isdir(folder) else None) as spool:
        sizes = [spool.write(pack(table)) for table in replies]
        spool.seek(0)
        for size in sizes:
            yield from unpack(spool.read(size)).to_batches(SIZES.spark_batch_rows)


def pack(table: pa.Table) -> bytes:
    """A table as bytes, in Arrow's stream format."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def unpack(data: bytes | bytearray | pa.Buffer) -> pa.Table:
    """The table that `pack` gave."""
    return pa.ipc.open_stream(pa.py_buffer(data)).read_all()


# From a partition's rows to its replies, both with columns named by `sql.slots`.
Work = Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]


def with_arrow(df: Any, work: Work, result: pa.Schema) -> Any:
    """`work` over each partition of `df`, in an Arrow UDF."""
    return df.mapInArrow(lambda batches: work(batches), sql.struct(result))


def _is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or kind == pa.bool_())


def pandas_holds(kind: pa.DataType) -> bool:
    """Whether values of this type come through a pandas UDF unchanged.

    Times would be shifted to the session's zone, and integers inside lists could become floats.
    """
    as_objects = kind in (pa.string(), pa.binary(), pa.date32()) or pa.types.is_decimal(kind)
    return _is_number(kind) or as_objects


def with_pandas(df: Any, source: pa.Schema, work: Work, result: pa.Schema) -> Any:
    """`work` over each partition of `df`, in a pandas UDF that gets thousands of rows at a time.

    One missing value would make pandas turn a column of integers into floats, and change those
    above 2**53. So a number column goes with its gaps filled, beside a column that marks them.
    """
    types = dict(zip(sql.slots(len(source)), source.types, strict=True))
    sent = []
    for name, kind in types.items():
        if _is_number(kind):
            zero = sql.literal(pa.scalar(0).cast(kind))
            sent += [f"coalesce({name}, {zero}) AS {name}", f"{name} IS NULL AS no_{name}"]
        else:
            sent.append(name)

    def pandas_udf(frames: Iterable[Any]) -> Iterator[Any]:
        import pandas as pd

        for reply in work(_from_pandas(frame, types) for frame in frames):
            yield reply.to_pandas(types_mapper=pd.ArrowDtype)

    return df.selectExpr(*sent).mapInPandas(pandas_udf, sql.struct(result))


def _from_pandas(rows: Any, types: Mapping[str, pa.DataType]) -> pa.RecordBatch:
    """The columns that `with_pandas` sent, with their gaps put back."""
    columns = []
    for name, kind in types.items():
        if _is_number(kind):
            missing = rows[f"no_{name}"].to_numpy()
            columns.append(pa.array(rows[name].to_numpy(), kind, mask=missing))
        else:
            columns.append(pa.array(rows[name].astype(object), kind, from_pandas=True))
    return pa.record_batch(columns, list(types))
