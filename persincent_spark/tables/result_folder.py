"""A kind of result as a folder: its summary, the tables that it declares, and their checks.

Opening, writing and `verify` know only what a `ResultFolder` declares, so a new table is one line.
"""

import hashlib
import io
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, BinaryIO, ClassVar, Generic, TypeVar, cast

import pyarrow as pa

from persincent_spark.display import listed
from persincent_spark.engines import arrays, parquet
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.errors import InputError
from persincent_spark.spelling import spelling
from persincent_spark.storage.files import PathLike, Storage
from persincent_spark.storage.publish import NEWEST_VERSIONS, Staging, read_summary
from persincent_spark.tables.writing import write_csv
from persincent_spark.version import __version__

S = TypeVar("S")  # a summary
Columns = Mapping[str, pa.DataType | None]  # None for any type
Tables = Mapping[str, Callable[[], Frame]]  # read on first use, since on Spark that is a job


@dataclass(frozen=True)
class StoredTable:
    """A Parquet table that a folder with some summary holds."""

    name: str
    rows: int | None  # None for any number
    columns: Columns  # those that it must have; it may have more
    is_optional: bool = False


@dataclass(frozen=True)
class Sheet:
    """A CSV file in a folder."""

    rows: Frame
    order: Sequence[str]
    source: str  # what it is a copy of, for messages

    def write(self, staging: Staging, name: str) -> None:
        with staging.storage.create(f"{staging.path}/{name}") as file:
            write_csv(self.rows, self.order, file)

    def check(self, engine: Engine, folder: str, name: str) -> Iterator[str]:
        """If the folder has the file, it must be as it would be written."""
        store, path = engine.locate(f"{folder}/{name}")
        if store.exists(path):
            digest = _Digest()
            write_csv(self.rows, self.order, cast(BinaryIO, digest))
            if store.sha256(path) != digest.hash.hexdigest():
                yield f"{name} is not {self.source}: was it edited, or saved again?"


@dataclass(frozen=True)
class OpenFolder(Generic[S]):
    """What `ResultFolder.open` finds."""

    summary: S
    path: str  # as `read_summary` gives it
    tables: Tables
    guard: Callable[[], None]  # raises once the folder has been replaced or removed


class ResultFolder(ABC, Generic[S]):
    """One kind of result. It is written in the newest format, and opened from any."""

    kind: ClassVar[str]

    def upgrade(self, values: dict[str, Any]) -> dict[str, Any]:
        """An older format's summary, in today's keys. No other code may ask for the version.

        A key that later formats only added needs nothing here but a default in the summary.
        """
        return values

    @abstractmethod
    def parse(self, values: dict[str, Any]) -> S:
        """The summary. Whatever an edit has left unusable raises."""

    @abstractmethod
    def tables(self, summary: S) -> Sequence[StoredTable]:
        """The tables that go with this summary."""

    def check_together(self, folder: str, columns: Mapping[str, Columns]) -> None:
        """Refuse tables whose columns do not fit each other's."""
        return

    def sheets(self, tables: Tables) -> Mapping[str, Sheet]:
        """The CSV files, by name."""
        return {}

    def read_summary(self, store: Storage, path: str) -> tuple[S, str]:
        """The summary, and the path of the folder that holds it."""
        values, folder = read_summary(store, path, self.kind)
        try:
            with spelling(shell=False):  # messages name keys of the file, not flags
                return self.parse(self.upgrade(values)), folder
        except KeyError as key:
            raise InputError(f"the summary of {path} is damaged: it lacks {key}") from None
        except (ValueError, TypeError, AttributeError, OverflowError) as error:
            raise InputError(f"the summary of {path} is damaged: {error}") from None

    def open(self, engine: Engine, path: PathLike, *, check: bool = True) -> OpenFolder[S]:
        """Open a folder. A damaged one is refused, unless the caller will `check_tables` itself."""
        store, asked = engine.locate(os.fspath(path))
        summary, folder = self.read_summary(store, asked)
        guard = _guard(store, asked, self.kind)
        if check:
            self.check_tables(engine, folder, summary)
        tables = {
            each.name: partial(engine.read_parquet, [f"{folder}/{each.name}"])
            for each in self._held(engine, folder, summary)
        }
        return OpenFolder(summary, folder, tables, guard)

    def _held(self, engine: Engine, folder: str, summary: S) -> list[StoredTable]:
        store, path = engine.locate(folder)
        present = {entry.name for entry in store.children(path)}
        return [
            each for each in self.tables(summary) if each.name in present or not each.is_optional
        ]

    def check_tables(self, engine: Engine, folder: str, summary: S) -> None:
        """Refuse a table whose columns or number of rows are wrong. Only footers are read."""
        held = self._held(engine, folder, summary)
        self.check_together(
            folder, {each.name: _check_table(engine, folder, each) for each in held}
        )

    def check_sheets(self, engine: Engine, folder: str, tables: Tables) -> Iterator[str]:
        """Each CSV file that the folder has is its table, as it would be written."""
        for name, sheet in self.sheets(tables).items():
            yield from sheet.check(engine, folder, name)

    def write_tables(self, staging: Staging, tables: Mapping[str, Frame], format: str) -> None:
        """Write each as Parquet, and with `format="csv"` the sheets that they make."""
        for name, frame in tables.items():
            frame.write(f"{staging.path}/{name}")
        if format == "csv":
            for name, sheet in self.sheets(held(tables)).items():
                sheet.write(staging, name)

    def versions(self) -> dict[str, Any]:
        """The keys of a summary that say what wrote it."""
        return {"format_version": NEWEST_VERSIONS[self.kind], "package_version": __version__}


def held(frames: Mapping[str, Frame]) -> Tables:
    """Frames that exist already, as `Tables`."""
    return {name: partial(frames.__getitem__, name) for name in frames}


def require_columns(folder: str, name: str, found: Columns, wanted: Columns) -> None:
    """Refuse the table `name` unless it has the columns that are `wanted`."""
    if absent := [column for column in wanted if column not in found]:
        raise _damaged(folder, name, f"lacks the columns {listed(absent)}")
    if wrong := [column for column, kind in wanted.items() if kind not in (None, found[column])]:
        raise _damaged(folder, name, f"has the wrong type in the columns {listed(wrong)}")


def _damaged(folder: str, name: str, problem: str) -> InputError:
    return InputError(f"{folder} is damaged: {name}/ {problem}. Restore it, or write it again")


def _check_table(engine: Engine, folder: str, table: StoredTable) -> Columns:
    """Returns all its columns."""
    store, path = engine.locate(f"{folder}/{table.name}")
    rows = 0
    schemas = []
    for entry in store.data_files(path):
        with parquet.parquet_errors(entry.path), store.open(entry.path) as file:
            part = parquet.opened(file)
            rows += part.metadata.num_rows
            schemas.append(arrays.plain_schema(parquet.schema_of(part)))
    if not schemas:
        raise _damaged(folder, table.name, "has no Parquet files")
    if any(schema != schemas[0] for schema in schemas):
        raise _damaged(folder, table.name, "has parts with different columns")
    found = {each.name: each.type for each in schemas[0]}
    require_columns(folder, table.name, found, table.columns)
    if table.rows is not None and rows != table.rows:
        problem = f"has lost or gained rows: it has {rows:,}, and the summary says {table.rows:,}"
        raise _damaged(folder, table.name, problem)
    return found


def _guard(store: Storage, folder: str, kind: str) -> Callable[[], None]:
    opened = read_summary(store, folder, kind)

    def require_unchanged() -> None:
        with suppress(InputError):
            if repr(read_summary(store, folder, kind)) == repr(opened):  # NaN equals nothing
                return
        raise InputError(
            f"{folder} has been replaced or removed since it was opened: open it again"
        )

    return require_unchanged


class _Digest(io.RawIOBase):
    def __init__(self) -> None:
        self.hash = hashlib.sha256()

    def write(self, data: Any) -> int:
        self.hash.update(data)
        return len(data)
