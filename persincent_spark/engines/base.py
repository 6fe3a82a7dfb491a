"""The few operations that every capability is written against.

A kernel is a picklable function from one Arrow table (a batch, never empty) to a result. With
`by=`, a batch holds all the rows of each of its keys, adjacent but in no particular order. Batches
are cut differently on each engine, so a kernel's result must not depend on where they are cut.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines.expressions import Expr, Order, ascending, col
from persincent_spark.engines.storage import Storage

T = TypeVar("T")
Aggregates = Mapping[str, tuple[Literal["sum", "min", "max", "count"], str | Expr]]
STEP = "step"


class Frame(ABC):
    """An immutable table. It may be lazy: `materialize` one that is costly and used twice."""

    engine: "Engine"
    schema: pa.Schema

    def select(self, columns: Iterable[str] | Mapping[str, str | Expr]) -> "Frame":
        """Columns by name, or new names for old columns and expressions."""
        named = columns if isinstance(columns, Mapping) else {name: name for name in columns}
        return self._project({k: col(v) if isinstance(v, str) else v for k, v in named.items()})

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
        self,
        kernel: Callable[[pa.Table], tuple[Mapping[str, pa.Table], T]],
        schemas: Mapping[str, pa.Schema],
        merge: Callable[[T, T], T],
        *,
        by: str | None = None,
    ) -> tuple[dict[str, "Frame"], T | None]:
        """One pass that yields several materialised tables and a small merged note.

        `merge` must be associative and commutative. The note is None if there are no rows.
        """

    def fold(
        self, kernel: Callable[[pa.Table], T], merge: Callable[[T, T], T], *, by: str | None = None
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

    def tidy(self, key: str) -> "Frame":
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
    def native(self) -> Any:
        """As users hold it: a pandas or Spark DataFrame."""


@dataclass(frozen=True)
class Ordered:
    """A frame numbered by `step`, in which a monotone column can be searched."""

    frame: Frame
    length: int

    def cut(self, column: str, bound: float, *, falling: bool = False) -> pa.Table:
        """The last row whose `column` is at most `bound` (at least, if `falling`), and the next.

        Either may be absent.
        """
        within = col(column) >= bound if falling else col(column) <= bound
        found = self.frame.where(within).total([], {"last": ("max", STEP)}).fetch()
        last = found["last"][0].as_py() or 0
        pair = self.frame.where((col(STEP) >= last) & (col(STEP) <= last + 1))
        return pair.fetch().sort_by(list(ascending(STEP)))


def around(rows: pa.Table, column: str, bound: float, falling: bool) -> pa.Table:
    """Of these rows, in any order, the two on either side of the cut."""
    within = (pc.greater_equal if falling else pc.less_equal)(rows[column], bound)
    steps = rows[STEP]
    ends = [pc.max(steps.filter(within)).as_py(), pc.min(steps.filter(pc.invert(within))).as_py()]
    return rows.filter(pc.is_in(steps, pa.array(ends, steps.type))).sort_by(STEP)


class Closing:
    """Makes a class that has `close` a context manager."""

    def close(self) -> None:
        """Release intermediate data on Spark. The session is left running."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Engine(Closing, ABC):
    """Makes frames, and owns whatever they hold until `close`."""

    name: str
    reason: str  # why this engine was taken, for the user
    # Whether `read_lines`, `read_format` and `read_table` are available.
    distributed = False

    @abstractmethod
    def from_batches(self, batches: Iterable[pa.Table], schema: pa.Schema) -> Frame:
        """A frame of tables that the driver holds or streams, in `plain_schema` types."""

    def from_arrow(self, table: pa.Table) -> Frame:
        return self.from_batches([table], table.schema)

    @abstractmethod
    def from_spark(self, dataframe: Any) -> Frame: ...

    @abstractmethod
    def read_parquet(self, paths: Sequence[str], *, base: str | None = None) -> Frame:
        """These files or folders, taken literally. Under `base`, `key=value` folders are text."""

    def read_ordered(self, path: str, length: int) -> Ordered:
        """A folder that holds a frame written after `accumulate`."""
        return Ordered(self.read_parquet([path]), length)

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

    def cancel(self) -> None:
        """After an interruption, stop work that is still running elsewhere."""

    @contextmanager
    def closed_on_error(self) -> Iterator[None]:
        """For work whose result keeps the engine open."""
        try:
            yield
        except BaseException:
            self.cancel()
            self.close()
            raise
