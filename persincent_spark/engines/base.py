"""The few operations that every capability is written against.

A kernel is a picklable function from one Arrow table (a batch, never empty) to a result. With
`by=`, a batch holds all the rows of each of its keys, adjacent but in no particular order. Batches
are cut differently on each engine, so a kernel's result must not depend on where they are cut.
"""

import os
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Generic, Literal, Self, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines.expressions import Expr, Order, col, lit
from persincent_spark.engines.types import DataFrame
from persincent_spark.storage.checksums import write_checksums
from persincent_spark.storage.files import PathLike, Storage
from persincent_spark.storage.publish import Staging, publish_folder

B = TypeVar("B")
T = TypeVar("T")
F = TypeVar("F", bound="Frame")
Output = tuple[Mapping[str, pa.Table], T]  # of a scan's kernel: named tables, and a note
Kernel = Callable[[pa.Table], Output[T]]
Schemas = Mapping[str, pa.Schema]
Merge = Callable[[T, T], T]
Scanned = tuple[dict[str, "Frame"], T | None]
Row = dict[str, pa.Scalar]
Aggregates = Mapping[str, tuple[Literal["sum", "min", "max", "count"], str | Expr]]
STEP = "step"
NEIGHBOURS = 64  # rows on either side of a cut, among which a search may well look next
_SIDE = "\0side"  # in the stacked rows of `cogroup`: the number of the frame that a row is from


class Frame(ABC):
    """An immutable table. It may be lazy: `materialize` one that is costly and used twice."""

    engine: "Engine"
    schema: pa.Schema

    def select(self, columns: Iterable[str] | Mapping[str, str | Expr]) -> "Frame":
        """Columns by name, or new names for old columns and expressions."""
        if not isinstance(columns, Mapping):
            return self._project({name: col(name) for name in columns})
        return self._project(
            {name: col(each) if isinstance(each, str) else each for name, each in columns.items()}
        )

    def with_columns(self, columns: Mapping[str, str | Expr]) -> "Frame":
        return self.select({name: name for name in self.schema.names} | dict(columns))

    @abstractmethod
    def _project(self, columns: Mapping[str, Expr]) -> "Frame": ...

    @abstractmethod
    def where(self, condition: Expr) -> "Frame": ...

    @abstractmethod
    def map(
        self, kernel: Callable[[pa.Table], pa.Table], schema: pa.Schema, *, by: str | None = None
    ) -> "Frame":
        """The kernel's tables, end to end."""

    @abstractmethod
    def scan(
        self, kernel: Kernel[T], schemas: Schemas, merge: Merge[T], *, by: str | None = None
    ) -> Scanned[T]:
        """One pass that yields several materialised tables and a small merged note.

        `merge` must be associative and commutative. The note is None if there are no rows.
        """

    def cogroup(
        self,
        others: Sequence["Frame"],
        kernel: Callable[..., Output[T]],
        schemas: Schemas,
        merge: Merge[T],
        *,
        by: str,
    ) -> Scanned[T]:
        """A `scan` of several frames together: `kernel(rows of this, rows of others[0], ...)`.

        A call gets all the rows of its keys, from every frame. Some tables may be empty, but not
        all. In each, the rows of a key are adjacent, and the keys have the same order as in the
        other tables. `by` has one type in all frames, and its missing values are one key.
        """
        sides = [self, *others]
        if any(side.schema.field(by).type != self.schema.field(by).type for side in others):
            raise TypeError(f"the column {by} must have one type in all frames")
        layouts = [_stacked_names(side.schema, by) for side in sides]
        stacked = _stacked(sides, layouts)
        return stacked.scan(partial(_on_each_side, kernel, layouts), schemas, merge, by=by)

    @abstractmethod
    def cache(self, kernel: Callable[[pa.Table], B], *, by: str) -> "Cache[B]":
        """Keep the kernel's result for each batch, so that later passes need no read or shuffle."""

    def fold(
        self, kernel: Callable[[pa.Table], T], merge: Merge[T], *, by: str | None = None
    ) -> T | None:
        """The kernel's small results, merged; None if there are no rows."""
        return self.scan(lambda batch: ({}, kernel(batch)), {}, merge, by=by)[1]

    def total(self, keys: Sequence[str], aggregates: Aggregates) -> "Frame":
        """One row per key (one in all without keys). Only sums of integers are repeatable."""
        inputs = {name: source for name, (_, source) in aggregates.items()}
        narrow = self.select({key: key for key in keys} | inputs)
        return narrow._total(keys, {name: op for name, (op, _) in aggregates.items()})

    @abstractmethod
    def _total(self, keys: Sequence[str], ops: Mapping[str, str]) -> "Frame": ...

    @abstractmethod
    def join(
        self, other: "Frame", on: Sequence[str], how: Literal["inner", "left", "anti"]
    ) -> "Frame":
        """This frame's columns, then the other's. Keys share types; other names must differ."""

    @abstractmethod
    def union(self, other: "Frame") -> "Frame":
        """The rows of both. The other frame has at least these columns, in these types."""

    @abstractmethod
    def sort(self, order: Order) -> "Frame":
        """The rows in order, for `batches`, `fetch` and `write`."""

    def sort_if_cheap(self, key: str) -> "Frame":
        """Sorted by `key` if that is cheap. For output whose row order carries no meaning."""
        return self

    @abstractmethod
    def accumulate(self, order: Order, running: Mapping[str, tuple[str, int]]) -> "Ordered":
        """Sort by `order`, which must leave no ties, and add `step` (from 1) and running totals.

        `running` maps each new column to the integer column that it sums and to its start.
        """

    @abstractmethod
    def materialize(self) -> "Frame":
        """The same rows, computed once and held until the engine closes."""

    @abstractmethod
    def count(self) -> int: ...

    def sized(self, rows: int) -> "Frame":
        """The same rows. Their number is known, which spares the engine a count."""
        return self

    @abstractmethod
    def fetch(self, limit: int | None = None) -> pa.Table:
        """Bring a small table, or the first `limit` rows, to the driver."""

    @abstractmethod
    def batches(self) -> Iterator[pa.Table]:
        """Stream the rows through the driver, in order."""

    @abstractmethod
    def write(self, path: str) -> None:
        """Write a new Parquet folder."""

    def write_table(self, name: str, *, overwrite: bool) -> None:
        """Write a catalogue table; `Engine.check_table` says beforehand whether that can work."""
        raise NotImplementedError

    @abstractmethod
    def native(self) -> DataFrame:
        """As users hold it: a pandas or Spark DataFrame."""


def _stacked_names(schema: pa.Schema, key: str) -> dict[str, str]:
    """Each column's name among the stacked rows. Frames share the columns of one type."""
    names = {}
    seen: Counter[pa.DataType] = Counter()
    for field in schema:
        if field.name == key:
            names[key] = key
        else:
            names[field.name] = f"\0{field.type} {seen[field.type]}"
            seen[field.type] += 1
    return names


def _stacked(sides: Sequence[Frame], layouts: Sequence[Mapping[str, str]]) -> Frame:
    """The rows of all the frames in one, so that a single grouping brings a key's rows together."""
    blanks = {
        layout[field.name]: lit(pa.scalar(None, field.type))
        for side, layout in zip(sides, layouts, strict=True)
        for field in side.schema
    }
    widened = []
    for number, (side, layout) in enumerate(zip(sides, layouts, strict=True)):
        own = {stacked: col(name) for name, stacked in layout.items()}
        widened.append(side.select(blanks | own | {_SIDE: lit(pa.scalar(number, pa.int8()))}))
    return reduce(lambda above, below: above.union(below), widened)


def _on_each_side(
    kernel: Callable[..., Output[T]], layouts: Sequence[Mapping[str, str]], batch: pa.Table
) -> Output[T]:
    tables = []
    for number, layout in enumerate(layouts):
        columns = pa.table({name: batch[stacked] for name, stacked in layout.items()})
        tables.append(columns.filter(pc.equal(batch[_SIDE], pa.scalar(number, pa.int8()))))
    return kernel(*tables)


def accumulated_schema(schema: pa.Schema, running: Iterable[str]) -> pa.Schema:
    """The columns that `Frame.accumulate` gives, with running totals of these names."""
    for name in [STEP, *running]:
        schema = schema.append(pa.field(name, pa.int64()))
    return schema


def frame_of(kind: type[F], frame: Frame) -> F:
    """`frame`, for an operation that combines it with one of class `kind`."""
    if not isinstance(frame, kind):
        raise TypeError("frames of two engines cannot be combined")
    return frame


class Cache(ABC, Generic[B]):
    """What `Frame.cache` keeps: one picklable object for each batch."""

    @abstractmethod
    def scan(
        self, kernel: Callable[[B], Output[T]], schemas: Schemas, merge: Merge[T]
    ) -> Scanned[T]:
        """As `Frame.scan`, over the kept objects. The kernel must not change them."""

    @abstractmethod
    def release(self) -> None:
        """Free the memory or the files. Frames that `scan` returned stay usable."""


@dataclass(frozen=True)
class Ordered:
    """A frame numbered by `step`, in which a monotone column can be searched."""

    frame: Frame
    length: int

    def cut(
        self, column: str, bound: float, *, falling: bool = False
    ) -> tuple[Row | None, Row | None]:
        """The last row whose `column` is at most `bound`, and the first that does not fit.

        With `falling`, the column decreases and `bound` is its least value. An absent row is None.
        """
        rows = self._near(column, bound, falling)
        fitting = pc.sum(_fits(rows[column], bound, falling)).as_py() or 0
        return _row_at(rows, fitting - 1), _row_at(rows, fitting)

    def _near(self, column: str, bound: float, falling: bool) -> pa.Table:
        """Some rows in order, among them the two on either side of the cut."""
        within = col(column) >= bound if falling else col(column) <= bound
        found = self.frame.where(within).total([], {"last": ("max", STEP)}).fetch()
        last = found["last"][0].as_py() or 0
        return self.frame.where((col(STEP) >= last) & (col(STEP) <= last + 1)).fetch().sort_by(STEP)


def _row_at(rows: pa.Table, at: int) -> Row | None:
    if 0 <= at < len(rows):
        return {name: rows[name][at] for name in rows.column_names}
    return None


def _fits(values: pa.ChunkedArray, bound: float, falling: bool) -> pa.ChunkedArray:
    return pc.greater_equal(values, bound) if falling else pc.less_equal(values, bound)


def around(rows: pa.Table, column: str, bound: float, falling: bool) -> pa.Table:
    """Of these rows, in any order, the NEIGHBOURS on either side of the cut."""
    within = _fits(rows[column], bound, falling)
    steps = rows[STEP]
    last, first = pc.max(steps.filter(within)), pc.min(steps.filter(pc.invert(within)))
    distance = pc.if_else(within, pc.subtract(last, steps), pc.subtract(steps, first))
    return rows.filter(pc.less(distance, NEIGHBOURS)).sort_by(STEP)


def straddles(rows: pa.Table, column: str, bound: float, falling: bool) -> bool:
    """Whether some of these rows lie on each side of the cut."""
    return 0 < (pc.sum(_fits(rows[column], bound, falling)).as_py() or 0) < len(rows)


class Closing:
    """Makes a class that has `close` a context manager."""

    def close(self) -> None:
        """Release intermediate data on Spark. The session is left running."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def unguarded() -> None:
    """The guard of a result whose data cannot go away."""


class Engine(Closing, ABC):
    """Makes frames, and owns whatever they hold until `close`."""

    name: str
    reason: str  # why this engine was taken, for the user
    kernel = "auto"  # as `EngineOptions` has it
    # Whether `from_spark`, `read_lines`, `read_format` and `read_table` are available.
    distributed = False

    def plan(self) -> dict[str, Any]:
        """The summary's `plan` and `plan_reason` for the work so far, if the engine has plans."""
        return {}

    @abstractmethod
    def from_batches(self, batches: Iterable[pa.Table], schema: pa.Schema) -> Frame:
        """A frame of tables that the driver holds or streams, in `plain_schema` types."""

    def from_arrow(self, table: pa.Table) -> Frame:
        return self.from_batches([table], table.schema)

    def from_spark(self, dataframe: Any) -> Frame:
        """A Spark DataFrame."""
        raise NotImplementedError

    @abstractmethod
    def read_parquet(self, paths: Sequence[str], *, base: str | None = None) -> Frame:
        """These files or folders, taken literally. Under `base`, `key=value` folders are text."""

    def read_lines(self, paths: Sequence[str]) -> Frame:
        """The lines of text files, gzipped or not, as one binary column `line`."""
        raise NotImplementedError

    def read_format(
        self, name: str, paths: Sequence[str], *, base: str | None = None, **options: str
    ) -> Frame:
        """A format that only Spark reads, such as ORC or Delta. `base` is as for Parquet."""
        raise NotImplementedError

    def read_table(self, name: str) -> Frame:
        """A catalogue table."""
        raise NotImplementedError

    @abstractmethod
    def check_table(self, name: str, *, overwrite: bool, source: str) -> None:
        """Refuse a catalogue table that could not be written, or that holds the input `source`."""

    @abstractmethod
    def locate(self, path: str) -> tuple[Storage, str]:
        """The storage that holds `path`, and the path in full."""

    def check_shared(self, folder: str) -> None:
        """Refuse an existing folder that the driver and the executors do not both see."""

    def lend_scratch(self, folder: str) -> None:
        """Offer a shared folder for intermediate data, in case the user named none."""

    def guard(self) -> Callable[[], None]:
        """A check for a result made just now. It raises once `close` has deleted its data."""
        return unguarded

    def cancel(self) -> None:
        """After an interruption, stop work that is still running elsewhere."""

    @contextmanager
    def publish(
        self, path: PathLike, kind: str, *, lend_scratch: bool = False, **claim: Any
    ) -> Iterator[Staging]:
        """`publish_folder`, for a folder that this engine writes. `claim` is passed on to it.

        With `lend_scratch`, the engine keeps its intermediate data beside the staged files, where
        executors can reach it and a later run will clear it. It is closed when the block ends.
        """
        store, target = self.locate(os.fspath(path))
        with publish_folder(store, target, kind, **claim) as staging:
            work = staging.path.rpartition("/")[0]
            try:
                self.check_shared(work)
                if lend_scratch:
                    self.lend_scratch(work)
                yield staging
                write_checksums(staging)
            except BaseException:
                self.cancel()
                raise
            finally:
                if lend_scratch:
                    self.close()

    @contextmanager
    def closed_on_error(self) -> Iterator[None]:
        """For work whose result keeps the engine open."""
        try:
            yield
        except BaseException:
            self.cancel()
            self.close()
            raise
