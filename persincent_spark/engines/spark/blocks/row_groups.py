"""Parquet row groups, as Python workers find and read them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from itertools import groupby
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from persincent_spark.engines import arrays, parquet
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.engines.local.frame import LocalFrame
from persincent_spark.errors import InputError
from persincent_spark.storage.files import Entry, locate

ROW_BYTES = 160  # a wider row counts as several
READ_LOAD = 250_000  # small row groups are read together, up to this


class KeySpan(NamedTuple):
    """The ends of a column's values in one row group."""

    least: Any
    largest: Any


class RowGroup(NamedTuple):
    """The unit that a task reads."""

    path: str
    number: int
    rows: int
    load: int  # its rows, or more if they are wide


def load_per_row(schema: pa.Schema) -> float:
    """The load of one row, guessed from its types where no footer tells its size."""
    return max(sum(map(_likely_bytes, schema.types)) / ROW_BYTES, 1)


def _likely_bytes(kind: pa.DataType) -> int:
    if pa.types.is_primitive(kind):
        return 8
    return 100 if pa.types.is_nested(kind) else 24


def row_groups(path: str, footer: pq.FileMetaData) -> list[RowGroup]:
    """A file's row groups that have rows."""
    found = []
    for number in range(footer.num_row_groups):
        group = footer.row_group(number)
        if group.num_rows:
            load = max(group.num_rows, group.total_byte_size // ROW_BYTES)
            found.append(RowGroup(path, number, group.num_rows, load))
    return found


@contextmanager
def _opened(path: str, *, coded: bool = False) -> Iterator[pq.ParquetFile]:
    store, path = locate(path)
    system, inner_path = parquet.in_arrow(store, path)
    with parquet.parquet_errors(path):
        file = system.open_input_file(inner_path)
    with file:
        with parquet.parquet_errors(path):
            reader = parquet.opened(file)
            if coded:
                reader = parquet.opened_coded(file, reader.metadata)
        yield reader


def row_groups_if_readable(schema: pa.Schema, listed: Entry) -> list[RowGroup] | None:
    """A file's row groups, if this process finds it with that size and reads it in that schema."""
    with suppress(InputError, OSError):
        store, _ = locate(listed.path)
        entry = store.entry(listed.path)
        if entry and entry.size == listed.size:
            with _opened(listed.path) as file:
                found = arrays.plain_schema(parquet.schema_of(file))
                if found.equals(schema) and not _has_julian_dates(file.metadata, schema):
                    return row_groups(listed.path, file.metadata)
    return None


def _has_julian_dates(footer: pq.FileMetaData, schema: pa.Schema) -> bool:
    """Whether Spark wrote its old dates in the legacy calendar, which only Spark converts."""
    notes = footer.metadata or {}
    version = notes.get(b"org.apache.spark.version", b"3")
    is_legacy = version < b"3" or any(key.startswith(b"org.apache.spark.legacy") for key in notes)
    return is_legacy and any(re.search("date|timestamp", str(kind)) for kind in schema.types)


def key_spans(path: str, column: str) -> list[KeySpan | None]:
    """By row group, the span of an integer or text column; None if unstated or it has gaps."""
    with _opened(path) as file:
        footer = file.metadata
    leaves = parquet.leaf_names(footer)
    if leaves.count(column) != 1:
        return [None] * int(footer.num_row_groups)
    place = leaves.index(column)
    groups = map(footer.row_group, range(footer.num_row_groups))
    return [_stated_span(group.column(place).statistics) for group in groups]


def _stated_span(statistics: Any) -> KeySpan | None:
    if not statistics or not statistics.has_min_max:
        return None
    if not statistics.has_null_count or statistics.null_count:
        return None
    try:
        return KeySpan(statistics.min, statistics.max)
    except UnicodeError:  # a writer may cut long text in the middle of a letter
        return None


@dataclass(frozen=True)
class RowGroupReader:
    """Reads row groups as frames of `schema`. Only the columns that are used are read."""

    schema: pa.Schema
    stored: Mapping[str, str]  # each column's name in the files, unless it is in `constants`
    constants: Mapping[str, Mapping[str, str | None]] = field(default_factory=dict)  # by file

    def frames(self, groups: Sequence[RowGroup]) -> Iterator[tuple[list[RowGroup], LocalFrame]]:
        """Some row groups at a time. A frame must be used before the next is taken."""
        for path, own in groupby(groups, key=lambda group: group.path):
            with _opened(path, coded=True) as file:
                for some in runs_of(list(own), READ_LOAD):
                    yield some, self._frame(file, some)

    def _frame(self, file: pq.ParquetFile, groups: Sequence[RowGroup]) -> LocalFrame:
        path = groups[0].path
        numbers = [group.number for group in groups]
        rows = sum(group.rows for group in groups)

        @cache
        def column(name: str) -> arrays.Column:
            if name not in self.stored:
                return pa.repeat(pa.scalar(self.constants[path][name], pa.string()), rows)
            with parquet.parquet_errors(path):
                table = file.read_row_groups(numbers, [self.stored[name]], use_threads=False)
                values = table[self.stored[name]]
                kind = self.schema.field(name).type
                is_coded = values.type == arrays.CODED and kind == pa.string()
                return values if is_coded else arrays.as_type(values, kind)

        return LocalFrame(LocalEngine(), self.schema, rows, column)


def runs_of(groups: Sequence[RowGroup], load: float) -> list[list[RowGroup]]:
    """The row groups in order, in runs of about that load."""
    runs: dict[int, list[RowGroup]] = {}
    before = 0
    for group in groups:
        runs.setdefault(int((before + group.load / 2) // load), []).append(group)
        before += group.load
    return list(runs.values())
