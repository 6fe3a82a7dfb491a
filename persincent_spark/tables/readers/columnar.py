"""Parquet and ORC files. The footers give the headers; the engine reads the columns."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.parquet as pq

from persincent_spark.display import listed
from persincent_spark.engines import arrays, parquet
from persincent_spark.engines.base import Engine
from persincent_spark.errors import InputError
from persincent_spark.storage.files import Entry
from persincent_spark.tables.readers.base import (
    Raw,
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
    schemas, rows, text = {}, 0, 0
    for entry in sample:
        with _opened(files, entry) as file:
            footer, schemas[entry.path] = file.metadata, parquet.schema_of(file)
        rows += footer.num_rows
        leaves = map(footer.schema.column, range(footer.num_columns))
        texts = [at for at, leaf in enumerate(leaves) if leaf.physical_type == "BYTE_ARRAY"]
        for group in map(footer.row_group, range(footer.num_row_groups)):
            text += sum(group.column(at).total_uncompressed_size for at in texts)
    times = files.size / sum(entry.size for entry in sample)
    return Footers(schemas, rows * times, text * times)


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
    (first_path, schema), *others = footers.schemas.items()
    for path, other in others:
        if odd := sorted(set(other.names) ^ set(schema.names)):
            raise InputError(f"of {first_path} and {path}, only one has the column {listed(odd)}")
    keys = [key for key in files.keys() if key not in schema.names]  # noqa: SIM118
    kinds = {key: {pa.string()} for key in keys}
    for field in (field for each in footers.schemas.values() for field in each):
        kinds.setdefault(field.name, set()).add(_comparable(field.type))
    # Parts that disagree on a type meet as text, which loses nothing. So do hashes of 64 bits.
    as_text = {name for name, seen in kinds.items() if len(seen) > 1 or _is_foreign(*seen)}
    numeric = {n for n in as_text if not any(map(arrays.is_text, kinds[n]))}
    folders = [files.partition(entry) for entry in files.entries]
    numeric |= _numeric_keys(files).intersection(keys)

    def tables(
        names: Sequence[str], rows: int, amounts: Collection[str] = ()
    ) -> Iterator[pa.Table]:
        for entry, constants in zip(files.entries, folders, strict=True):
            with _opened(files, entry) as file:
                own = [name for name in names if name not in keys]
                if absent := sorted(set(own) - set(file.schema_arrow.names)):
                    raise InputError(f"{entry.path} lacks the column {listed(absent)}")
                for batch in file.iter_batches(rows, columns=own):
                    columns = {name: holdable(batch.column(name)) for name in own}
                    for name in as_text.intersection(own, amounts):
                        if not arrays.is_text(columns[name].type):
                            columns[name] = unmarked(columns[name].cast(pa.string()))
                    for key in keys:
                        columns[key] = pa.repeat(pa.scalar(constants[key], pa.string()), len(batch))
                    yield arrays.conform(pa.table(columns), schema_of(names))

    def schema_of(names: Sequence[str]) -> pa.Schema:
        types = (pa.string() if name in as_text else next(iter(kinds[name])) for name in names)
        return arrays.plain_schema(pa.schema(zip(names, types, strict=True)))

    def raw(names: Sequence[str], amounts: Collection[str]) -> Raw:
        converted = as_text & set(names)
        if engine.distributed:  # which reads unsigned integers as decimals, at no loss
            converted = {name for name in converted if kinds[name] != {pa.uint64()}}
        refused = files.hidden or any(
            _spark_refuses_any(list(each)) for each in footers.schemas.values()
        )
        if converted or (engine.distributed and refused):
            return Raw(engine.from_batches(*stream(names, amounts)))
        return Raw(
            engine.read_parquet(files.paths, base=files.base if keys else None).select(names)
        )

    def first(names: Sequence[str]) -> pa.Table:
        return next(tables(names, 1), schema_of(names).empty_table())

    def stream(names: Sequence[str], amounts: Collection[str]) -> Stream:
        return tables(names, STREAMED_ROWS, amounts), schema_of(names)

    source = Source(
        [*schema.names, *keys],
        engine,
        raw,
        first,
        files.location,
        untyped=numeric,
        holds_lists=lambda header: any(map(arrays.is_list, kinds[header])),
    )
    return replace(source, with_index=lambda: with_positions(source, engine, stream))


def _comparable(kind: pa.DataType) -> pa.DataType:
    return kind if kind in (pa.uint64(), pa.null()) else arrays.plain_type(kind)


def _is_foreign(kind: pa.DataType) -> bool:
    odd = isinstance(kind, pa.BaseExtensionType) or pa.types.is_time(kind)
    return odd or kind in (pa.uint64(), pa.null())


def _numeric_keys(files: Files) -> set[str]:
    """The columns in folder names that hold only numbers."""
    folders = [files.partition(entry) for entry in files.entries]
    return {key for key in files.keys() if all(re.fullmatch(_PLAIN, f[key] or "") for f in folders)}  # noqa: SIM118


def open_orc(files: Files, engine: Engine) -> Source:
    """Open ORC files. Without mergeSchema, Spark would force every part into the schema of one."""
    if files.hidden:
        raise InputError(
            f"Spark cannot read ORC files whose names start with . or _, or hold a colon: "
            f"rename those of {files.location}"
        )
    base = files.base if files.keys() else None
    frame = engine.read_format("orc", files.paths, base=base, mergeSchema="true")
    return replace(open_frame(frame, files.location), untyped=_numeric_keys(files))
