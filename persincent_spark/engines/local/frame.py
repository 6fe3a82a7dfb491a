"""Frames in process: Arrow columns in memory, worked on by threads."""

import ctypes
import sys
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays, parquet, threads
from persincent_spark.engines.arrays import Column
from persincent_spark.engines.base import (
    STEP,
    B,
    Cache,
    Engine,
    Frame,
    Kernel,
    Merge,
    Ordered,
    Output,
    Scanned,
    Schemas,
    T,
    accumulated_schema,
    frame_of,
)
from persincent_spark.engines.expressions import Expr, Order, ascending
from persincent_spark.engines.local import sorting
from persincent_spark.engines.threads import in_parallel
from persincent_spark.kernels import backend
from persincent_spark.kernels.segments import Array, Ints
from persincent_spark.sizes import SIZES

_LEFT_ROW = "\0left"
_RIGHT_ROW = "\0right"
# Arrow's threads can let go of NumPy's memory after they have answered. If Python is ending by
# then, the process aborts (apache/arrow#36389). So small work, which needs none, has none.
_THREADED_ROWS = 100_000
_ARROW_JOINS = {"inner": "inner", "left": "left outer", "anti": "left anti"}


class LocalFrame(Frame):
    """Each column is computed when it is read, so one that nobody reads costs nothing.

    Text that a kernel gave as a dictionary stays so in `held`, where it is far cheaper to move.
    Columns in `fresh` are made anew on each read, so a reader may keep them without a copy.
    """

    def __init__(
        self,
        engine: Engine,
        schema: pa.Schema,
        rows: int,
        held: Callable[[str], Column],
        fresh: Iterable[str] = (),
    ) -> None:
        self.engine = engine
        self.schema = schema
        self.held = held
        self.fresh = frozenset(fresh)
        self._rows = rows

    @classmethod
    def of(cls, engine: Engine, table: pa.Table) -> "LocalFrame":
        return cls(engine, table.schema, table.num_rows, table.column)

    def __reduce__(self) -> tuple[Any, ...]:
        return LocalFrame.of, (self.engine, self.fetch())

    def column(self, name: str) -> Column:
        return arrays.as_type(self.held(name), self.schema.field(name).type)

    @classmethod
    def of_parts(cls, engine: Engine, parts: Iterable[pa.Table], schema: pa.Schema) -> "LocalFrame":
        tables = list(parts)
        columns = {f.name: _end_to_end([t[f.name] for t in tables], f.type) for f in schema}
        return LocalFrame(engine, schema, sum(map(len, tables)), columns.__getitem__)

    def _evaluate(self, expression: Expr) -> Column:
        if expression.copied is not None:
            return self.held(expression.copied)
        table = pa.table({name: self.column(name) for name in expression.columns()})
        if table.num_columns < 2 or not self._rows:
            values = expression.evaluate(table.column)
            return pa.repeat(values, self._rows) if isinstance(values, pa.Scalar) else values
        parts = in_parallel(lambda part: expression.evaluate(part.column), threads.slices(table))
        return _end_to_end(parts, parts[0].type)

    def _project(self, columns: Mapping[str, Expr]) -> Frame:
        schema = pa.schema([(name, each.type_in(self.schema)) for name, each in columns.items()])
        fresh = [
            name
            for name, each in columns.items()
            if each.op == "divide" or each.copied in self.fresh
        ]
        return LocalFrame(
            self.engine, schema, self._rows, lambda name: self._evaluate(columns[name]), fresh
        )

    def where(self, condition: Expr) -> "LocalFrame":
        mask = self._evaluate(condition)
        rows = pc.sum(mask).as_py() or 0
        if rows == self._rows:
            return self
        return LocalFrame(self.engine, self.schema, rows, lambda n: pc.filter(self.held(n), mask))

    def kernel_batches(self, by: str | None) -> list[Callable[[], pa.Table]]:
        """Functions that each make one batch for a kernel."""
        table = self.fetch()
        if by is None:
            return [part.combine_chunks for part in threads.slices(table)]
        return sorting.grouped_batches(table, by)

    def _apply(self, kernel: Callable[[pa.Table], T], by: str | None) -> list[T]:
        with backend.using(self.engine.kernel, self._rows):
            return in_parallel(lambda make: kernel(make()), self.kernel_batches(by))

    def map(
        self, kernel: Callable[[pa.Table], pa.Table], schema: pa.Schema, *, by: str | None = None
    ) -> Frame:
        return self.of_parts(self.engine, self._apply(kernel, by), schema)

    def scan(
        self, kernel: Kernel[T], schemas: Schemas, merge: Merge[T], *, by: str | None = None
    ) -> Scanned[T]:
        return self.gathered(self._apply(kernel, by), schemas, merge)

    def cache(self, kernel: Callable[[pa.Table], B], *, by: str) -> Cache[B]:
        return _InMemory(self, self._apply(kernel, by))

    def gathered(self, results: list[Output[T]], schemas: Schemas, merge: Merge[T]) -> Scanned[T]:
        """The result of a scan, from the kernel's result for each batch."""
        frames: dict[str, Frame] = {}
        for name, schema in schemas.items():
            parts = [tables[name] for tables, _ in results if name in tables]
            frames[name] = self.of_parts(self.engine, parts, schema)
        _release_working_memory(sum(frame.count() for frame in frames.values()))
        notes = [note for _, note in results]
        return frames, reduce(merge, notes) if notes else None

    def _total(self, keys: Sequence[str], ops: Mapping[str, str]) -> Frame:
        if not keys:
            values = self._each(lambda name: _aggregate(ops[name], self.column(name)), ops)
            row = pa.table([pa.repeat(value, 1) for value in values], list(ops))
            return LocalFrame.of(self.engine, row)
        grouped = self.fetch().group_by(list(keys), use_threads=self._rows >= _THREADED_ROWS)
        totals = grouped.aggregate(list(ops.items()))
        names = {key: key for key in keys} | {name: f"{name}_{op}" for name, op in ops.items()}
        return LocalFrame.of(self.engine, totals).select(names)

    def _numbered_keys(self, keys: Sequence[str], number: str) -> pa.Table:
        return self.select(keys).fetch().append_column(number, pa.array(np.arange(self._rows)))

    def join(self, other: Frame, on: Sequence[str], how: Literal["inner", "left", "anti"]) -> Frame:
        # Only keys go through Arrow's join, which refuses nested columns.
        left = self._numbered_keys(on, _LEFT_ROW)
        right = frame_of(LocalFrame, other)._numbered_keys(on, _RIGHT_ROW)
        pairs = left.join(
            right,
            list(on),
            join_type=_ARROW_JOINS[how],
            use_threads=len(left) + len(right) >= _THREADED_ROWS,
        )
        pairs = pairs.take(sorting.sort_order({"row": pairs[_LEFT_ROW]}, ascending("row")))
        joined = self.fetch().take(pairs[_LEFT_ROW])
        if how != "anti":
            added = other.fetch().drop_columns(list(on)).take(pairs[_RIGHT_ROW])
            for field, column in zip(added.schema, added.columns, strict=True):
                joined = joined.append_column(field, column)
        return LocalFrame.of(self.engine, joined)

    def union(self, other: Frame) -> Frame:
        sides = self, frame_of(LocalFrame, other)

        def both(name: str) -> Column:
            return _end_to_end([side.held(name) for side in sides], self.schema.field(name).type)

        return LocalFrame(self.engine, self.schema, self._rows + other.count(), both)

    def _take(self, rows: Ints) -> "LocalFrame":
        """These rows, in this order."""

        def look_up(name: str) -> Column:
            column = self.held(name)
            parts = [arrays.whole(column.slice(row, 1)) for row in rows]
            return pa.chunked_array(parts, column.type)

        def gather(name: str) -> Column:
            column = self.held(name)
            source = sorting.gatherable(column)
            if source.type == column.type:
                return arrays.take(source, rows)
            parts = [source.take(some).cast(column.type) for some in threads.slices(pa.array(rows))]
            return pa.chunked_array(parts, column.type)

        if len(rows) <= 2:  # a look-up should not copy the column
            return LocalFrame(self.engine, self.schema, len(rows), look_up)
        return LocalFrame(self.engine, self.schema, len(rows), gather, fresh=self.schema.names)

    def _order(self, order: Order) -> Array:
        return sorting.sort_order({name: self.column(name) for name, _ in order}, order)

    def sort(self, order: Order) -> "LocalFrame":
        return self._take(self._order(order))

    def sort_if_cheap(self, key: str) -> Frame:
        keys = sorting.gatherable(self.column(key))
        if sorting.is_sorted(keys):
            return self
        return self._take(sorting.sort_order({key: keys}, ascending(key)))

    def accumulate(self, order: Order, running: Mapping[str, tuple[str, int]]) -> Ordered:
        rows = self._order(order)
        ordered = self._take(rows)

        def add_up(name: str) -> Column:
            source, start = running[name]
            totals = arrays.to_numpy(ordered.held(source)).astype(np.int64)
            totals[:1] += start
            return pa.array(np.cumsum(totals, out=totals))

        totals = dict(zip(running, self._each(add_up, running), strict=True))

        def held(name: str) -> Column:
            if name == STEP:
                return pa.array(np.arange(1, self._rows + 1))
            return totals[name] if name in totals else ordered.held(name)

        schema = accumulated_schema(self.schema, running)
        frame = LocalFrame(self.engine, schema, self._rows, held, fresh=ordered.fresh | {STEP})
        return _Searchable(frame, self._rows, source=self, order=rows, totals=totals)

    def materialize(self) -> Frame:
        columns = dict(zip(self.schema.names, self._each(self.held), strict=True))
        return LocalFrame(self.engine, self.schema, self._rows, columns.__getitem__)

    def _each(self, work: Callable[[str], T], names: Iterable[str] | None = None) -> list[T]:
        """`work` on each of these columns, or on all. Few rows do not repay threads."""
        names = self.schema.names if names is None else names
        with backend.using(self.engine.kernel, self._rows, load=False):
            if self._rows < SIZES.batch_rows // 4:
                return [work(name) for name in names]
            return in_parallel(work, names)

    def count(self) -> int:
        return self._rows

    def fetch(self, limit: int | None = None) -> pa.Table:
        return pa.Table.from_arrays(self._each(self.column), schema=self.schema).slice(0, limit)

    def batches(self) -> Iterator[pa.Table]:
        return iter(threads.slices(self.fetch()))

    def write(self, path: str) -> None:
        store, folder = self.engine.locate(path)
        parquet.write_folder(self.as_held(), store, folder, self.schema)

    def as_held(self) -> pa.Table:
        """As `fetch`, but text may be a dictionary."""
        return pa.Table.from_arrays(self._each(self.held), self.schema.names)

    def native(self) -> Any:
        import pandas as pd

        _release_working_memory(self._rows)
        # pandas takes one type of text: `string` before 2.2, and `large_string` since.
        text = pa.array(pd.array([], "string[pyarrow]")).type

        def convert(name: str) -> Any:
            # Text stays in Arrow's buffers, and integers with gaps stay integers.
            if self.schema.field(name).type == pa.string():
                return pd.arrays.ArrowStringArray(arrays.as_type(self.held(name), text))
            column = self.column(name)
            if column.null_count and pa.types.is_integer(column.type):
                return pd.arrays.ArrowExtensionArray(column)
            if column.type in (pa.float64(), pa.int64()) and _is_filled(column):
                return _writable(column, is_fresh=name in self.fresh)
            return column.to_pandas().copy()

        columns = dict(zip(self.schema.names, self._each(convert), strict=True))
        return pd.DataFrame(columns, copy=False)


def _is_filled(column: Column) -> bool:
    """Whether the column has values, and none is missing."""
    return len(column) > 0 and not column.null_count


def _writable(column: Column, *, is_fresh: bool) -> Array:
    """A column of 64-bit numbers as an array that the user may change. It is copied if shared."""
    values = arrays.whole(column)
    _, data = values.buffers()
    view: Array = np.frombuffer(data, column.type.to_pandas_dtype(), len(values), 8 * values.offset)
    is_own = is_fresh or len(arrays.chunks_of(column)) > 1  # `whole` has then made a copy
    return view if is_own and view.flags.writeable else view.copy()


@dataclass(frozen=True)
class _InMemory(Cache[B]):
    source: LocalFrame
    batches: list[B]

    def scan(
        self, kernel: Callable[[B], Output[T]], schemas: Schemas, merge: Merge[T]
    ) -> Scanned[T]:
        with backend.using(self.source.engine.kernel, self.source.count()):
            return self.source.gathered(in_parallel(kernel, self.batches), schemas, merge)

    def release(self) -> None:
        self.batches.clear()


def _release_working_memory(rows: int) -> None:
    """After work on many rows, return freed memory to the system. Allocators would keep it."""
    if rows < 4 * SIZES.batch_rows:
        return
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _end_to_end(parts: list[Column], kind: pa.DataType) -> pa.ChunkedArray:
    """One column of the parts, with no copy. It stays a dictionary if every part is one."""
    coded = pa.dictionary(pa.int32(), kind)
    held = coded if parts and all(part.type == coded for part in parts) else kind
    chunks = [chunk for part in parts for chunk in arrays.chunks_of(arrays.as_type(part, held))]
    return pa.chunked_array(chunks, held)


def _aggregate(op: str, column: Column) -> pa.Scalar:
    if op in ("min", "max") and column.type == pa.float64() and _is_filled(column):
        extreme = getattr(np, op)  # several times faster than Arrow's, but it does not skip NaN
        parts = [arrays.to_numpy(chunk) for chunk in arrays.chunks_of(column) if len(chunk)]
        value = extreme([extreme(part) for part in parts])
        if not np.isnan(value):
            return pa.scalar(value)
    return pc.call_function(op, [column])


@dataclass(frozen=True)
class _Searchable(Ordered):
    """A look-up bisects, and puts no column in order."""

    source: LocalFrame
    order: Ints  # the source's row at each place
    totals: Mapping[str, Column]

    def _value_by_place(self, column: str) -> Callable[[int], Any]:
        if column == STEP:
            return lambda place: place + 1
        if column in self.totals:
            return lambda place: self.totals[column][place].as_py()
        values = self.source.held(column)
        return lambda place: values[self.order[place]].as_py()

    def _near(self, column: str, bound: float, falling: bool) -> pa.Table:
        sign = -1 if falling else 1
        value = self._value_by_place(column)
        within = bisect_right(range(self.length), sign * bound, key=lambda at: sign * value(at))
        places = np.arange(max(within - 1, 0), min(within + 1, self.length))
        columns = self.source._take(self.order[places]).fetch().columns
        columns.append(places + 1)
        columns += [arrays.take(totals, places) for totals in self.totals.values()]
        return pa.table(columns, schema=self.frame.schema)
