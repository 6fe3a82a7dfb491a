"""Parquet and ORC files. The footers give the headers; the engine reads the columns."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq

from persincent_spark.display import listed
from persincent_spark.engines import arrays, parquet
from persincent_spark.engines.base import Engine
from persincent_spark.errors import InputError
from persincent_spark.storage.files import Entry
from persincent_spark.tables.readers import vectors
from persincent_spark.tables.readers.base import (
    RawColumns,
    Source,
    Stream,
    refuse_too_many,
    with_positions,
)
from persincent_spark.tables.readers.files import Files
from persincent_spark.tables.readers.memory import holdable, open_frame
from persincent_spark.tables.readers.numbers import unmarked

STREAMED_ROWS = 1 << 17  # in a batch that goes through the driver
_PLAIN = r"(-?(0|[1-9]\d*)(\.\d+)?)?"  # a number as programs print it, or nothing


@dataclass(frozen=True)
class Footers:
    """What a sample of the files says, scaled up to them all."""

    schemas: dict[str, pa.Schema]
    rows: float
    text: float  # the bytes of text columns, unpacked


@contextmanager
def _opened(files: Files, entry: Entry) -> Iterator[pq.ParquetFile]:
    with parquet.parquet_errors(entry.path), files.store.open(entry.path) as file:
        yield parquet.opened(file)


def read_footers(files: Files, sample: Sequence[Entry]) -> Footers:
    """Read the footers of the `sample`, and scale their counts up to all the files."""
    schemas = {}
    rows = 0
    text = 0
    for entry in sample:
        with _opened(files, entry) as file:
            schemas[entry.path] = parquet.schema_of(file)
            footer = file.metadata
        rows += footer.num_rows
        text += _text_bytes(footer)
    scale = files.size / sum(entry.size for entry in sample)
    return Footers(schemas, rows * scale, text * scale)


def _text_bytes(footer: pq.FileMetaData) -> int:
    columns = range(footer.num_columns)
    texts = [at for at in columns if footer.schema.column(at).physical_type == "BYTE_ARRAY"]
    groups = map(footer.row_group, range(footer.num_row_groups))
    return sum(group.column(at).total_uncompressed_size for group in groups for at in texts)


def _spark_refuses(kind: pa.DataType) -> bool:
    """Spark gives up on a whole file for one such column, even if nobody asks for it."""
    if pa.types.is_dictionary(kind):
        return _spark_refuses(kind.value_type)
    if isinstance(kind, pa.BaseExtensionType):
        return kind.extension_name == "arrow.uuid" or _spark_refuses(kind.storage_type)
    return bool(
        (pa.types.is_timestamp(kind) and kind.unit == "ns")
        or (pa.types.is_decimal(kind) and kind.precision > 38)
        or pa.types.is_time(kind)
        or pa.types.is_float16(kind)
        or _spark_refuses_any([kind.field(at) for at in range(kind.num_fields)])
    )


def _spark_refuses_any(fields: Sequence[pa.Field]) -> bool:
    """Spark also refuses names that differ only in case."""
    distinct = len({field.name.lower() for field in fields}) == len(fields)
    return not distinct or any(_spark_refuses(field.type) for field in fields)


def open_parquet(files: Files, engine: Engine) -> Source:
    """Open Parquet files. Parts must have the same columns."""
    footers = read_footers(files, files.sample() if engine.distributed else files.entries)
    refuse_too_many(footers.rows, files.location, engine)
    _refuse_different_columns(footers.schemas)
    reader = _ParquetReader(files, list(footers.schemas.values()), engine)
    source = Source(
        headers=reader.headers,
        engine=engine,
        raw=reader.raw,
        first=reader.first,
        location=files.location,
        untyped=reader.numbers_as_text(),
        holds_lists=reader.holds_lists,
    )
    return replace(source, with_index=partial(with_positions, source, engine, reader.stream))


def _refuse_different_columns(schemas: dict[str, pa.Schema]) -> None:
    first_path, first = next(iter(schemas.items()))
    for path, schema in schemas.items():
        if odd := sorted(set(schema.names) ^ set(first.names)):
            raise InputError(f"of {first_path} and {path}, only one has the column {listed(odd)}")


class _ParquetReader:
    """Reads columns for a `Source`: by the engine if it can, and else through the driver."""

    def __init__(self, files: Files, schemas: Sequence[pa.Schema], engine: Engine) -> None:
        self._files = files
        self._schemas = schemas
        self._engine = engine
        self._keys = [key for key in files.partition_keys() if key not in schemas[0].names]
        self.headers = schemas[0].names + self._keys
        self._types = {key: {pa.string()} for key in self._keys}  # all that a column has
        for schema in schemas:
            for field in schema:
                self._types.setdefault(field.name, set()).add(_comparable(field.type))
        # Parts that disagree on a type meet as text, which loses nothing. So do hashes of 64 bits.
        self._as_text = {
            name
            for name, types in self._types.items()
            if len(types) > 1 or any(map(_engines_lack, types))
        }

    def numbers_as_text(self) -> set[str]:
        """The columns that are read as text, though no part holds text in them."""
        converted = {n for n in self._as_text if not any(map(arrays.is_text, self._types[n]))}
        return converted | _numeric_keys(self._files).intersection(self._keys)

    def holds_lists(self, header: str) -> bool:
        return any(map(vectors.is_array, self._types[header]))

    def raw(self, names: Sequence[str], numeric: Collection[str]) -> RawColumns:
        if self._needs_driver(names):
            tables, schema = self.stream(names, numeric)
            return RawColumns(self._engine.from_batches(tables, schema))
        base = self._files.base if self._keys else None
        return RawColumns(self._engine.read_parquet(self._files.paths, base=base).select(names))

    def first(self, names: Sequence[str]) -> pa.Table:
        return next(self._tables(names, 1, ()), self._schema_of(names).empty_table())

    def stream(self, names: Sequence[str], numeric: Collection[str]) -> Stream:
        return self._tables(names, STREAMED_ROWS, numeric), self._schema_of(names)

    def _needs_driver(self, names: Sequence[str]) -> bool:
        converted = self._as_text.intersection(names)
        if not self._engine.distributed:
            return bool(converted)
        # Spark reads unsigned integers as decimals, at no loss.
        if any(self._types[name] != {pa.uint64()} for name in converted):
            return True
        return self._files.hidden or any(_spark_refuses_any(list(s)) for s in self._schemas)

    def _schema_of(self, names: Sequence[str]) -> pa.Schema:
        fields = []
        for name in names:
            kind = pa.string() if name in self._as_text else next(iter(self._types[name]))
            fields.append((name, kind))
        return arrays.plain_schema(pa.schema(fields))

    def _tables(
        self, names: Sequence[str], batch_rows: int, numeric: Collection[str]
    ) -> Iterator[pa.Table]:
        own = [name for name in names if name not in self._keys]
        schema = self._schema_of(names)
        for entry in self._files.entries:
            folder_values = self._files.partition(entry)
            with _opened(self._files, entry) as file:
                if absent := sorted(set(own) - set(file.schema_arrow.names)):
                    raise InputError(f"{entry.path} lacks the column {listed(absent)}")
                for batch in file.iter_batches(batch_rows, columns=own):
                    columns = {name: holdable(batch.column(name)) for name in own}
                    for name in self._as_text.intersection(own, numeric):
                        if not arrays.is_text(columns[name].type):
                            columns[name] = unmarked(columns[name].cast(pa.string()))
                    for key in self._keys:
                        value = pa.scalar(folder_values[key], pa.string())
                        columns[key] = pa.repeat(value, len(batch))
                    yield arrays.conform(pa.table(columns), schema)


def _comparable(kind: pa.DataType) -> pa.DataType:
    return kind if kind in (pa.uint64(), pa.null()) else arrays.plain_type(kind)


def _engines_lack(kind: pa.DataType) -> bool:
    """Whether it is a type that not both engines hold."""
    if isinstance(kind, pa.BaseExtensionType) or pa.types.is_time(kind):
        return True
    return kind in (pa.uint64(), pa.null())


def _numeric_keys(files: Files) -> set[str]:
    """The columns in folder names that hold only numbers."""
    folders = [files.partition(entry) for entry in files.entries]
    return {
        key
        for key in files.partition_keys()
        if all(re.fullmatch(_PLAIN, folder[key] or "") for folder in folders)
    }


def open_orc(files: Files, engine: Engine) -> Source:
    """Open ORC files. Without mergeSchema, Spark would force every part into the schema of one."""
    if files.hidden:
        raise InputError(
            f"Spark cannot read ORC files whose names start with . or _, or hold a colon: "
            f"rename those of {files.location}"
        )
    base = files.base if files.partition_keys() else None
    frame = engine.read_format("orc", files.paths, base=base, mergeSchema="true")
    return replace(open_frame(frame, files.location), untyped=_numeric_keys(files))
