"""Parquet through Arrow: reading columns, writing folders, and searching sorted files."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from persincent_spark.engines import arrays, durations
from persincent_spark.engines.base import STEP, Ordered
from persincent_spark.engines.threads import in_parallel
from persincent_spark.errors import InputError
from persincent_spark.sizes import SIZES
from persincent_spark.storage.failures import is_about_access, read_failure
from persincent_spark.storage.files import Storage

_OWN = re.compile(f"_|{STEP}$")
_DAMAGE = (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError, OSError)
# Every reader takes these from Parquet as they were written, with no schema of Arrow's to help.
PLAIN_TYPES = (
    pa.bool_(),
    pa.int8(),
    pa.int16(),
    pa.int32(),
    pa.int64(),
    pa.float64(),
    pa.string(),
)


@contextmanager
def parquet_errors(path: str) -> Iterator[None]:
    """Turn Arrow's errors into an `InputError` or an `OutageError` that names the file."""
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        if is_about_access(error):
            raise read_failure(path, error) from None
        if not isinstance(error, _DAMAGE):
            raise
        cause = str(error).splitlines()[0]
        raise InputError(f"{path} cannot be read as Parquet; is it truncated? {cause}") from None


def schema_of(file: pq.ParquetFile) -> pa.Schema:
    """The file's columns. Spark writes instants as INT96, which Arrow takes for local times."""
    physical = (each.physical_type for each in file.schema)

    def leaf(kind: pa.DataType) -> pa.DataType:
        return pa.timestamp("us", "UTC") if next(physical) == "INT96" else kind

    schema = file.schema_arrow
    if any(each.physical_type == "INT96" for each in file.schema):
        schema = pa.schema([(f.name, arrays.retyped(f.type, leaf)) for f in schema])
    return durations.restored(schema, file.metadata.metadata)


def opened(file: BinaryIO, **options: Any) -> pq.ParquetFile:
    """A Parquet reader for an open file. Times are in microseconds: nanoseconds end in 2262."""
    return pq.ParquetFile(file, coerce_int96_timestamp_unit="us", **options)


def opened_coded(file: BinaryIO, footer: pq.FileMetaData) -> pq.ParquetFile:
    """As `opened`, but text with few distinct values is read as a dictionary."""
    group = footer.row_group(0)
    few = [
        chunk.path_in_schema
        for chunk in map(group.column, range(group.num_columns))
        if chunk.physical_type == "BYTE_ARRAY" and "." not in chunk.path_in_schema
        if chunk.has_dictionary_page and chunk.total_uncompressed_size < 2 * group.num_rows
    ]
    return opened(file, metadata=footer, read_dictionary=few)


def open_dataset(storage: Storage, paths: Sequence[str], base: str | None = None) -> Any:
    """The Parquet files at `paths`. Under `base`, `key=value` folders become text columns."""
    import pyarrow.dataset as ds

    def inner(path: str) -> Any:
        return storage.arrow(path)

    found = [file.path for path in paths for file in storage.data_files(path)]
    files, keys = [inner(path)[1] for path in found], pa.schema([])
    if not files:
        raise InputError(f"there are no Parquet files at {paths[0]}")
    options = {}
    if base is not None:
        root = inner(base)[1]
        folders = files[0].removeprefix(root).split("/")[:-1]
        keys = pa.schema([(name.split("=")[0], pa.string()) for name in folders if "=" in name])
        options = {"partitioning": ds.partitioning(keys, flavor="hive"), "partition_base_dir": root}
    reader = ds.ParquetFileFormat(coerce_int96_timestamp_unit="us")
    with parquet_errors(paths[0]), storage.open(found[0]) as file:
        own = schema_of(opened(file))
        schema = pa.schema([*own, *(key for key in keys if key.name not in own.names)])
        return ds.dataset(files, schema, reader, inner(paths[0])[0], **options)


def read_column(dataset: Any, path: str, name: str) -> arrays.Column:
    """One whole column of a dataset."""
    import pyarrow.dataset as ds

    with parquet_errors(path):
        column = dataset.to_table(columns={"values": ds.field(name)}).column(0)
        return arrays.as_type(column, arrays.plain_type(column.type))


def _layout(first: pa.Table, schema: pa.Schema) -> tuple[pa.Schema, dict[str, Any]]:
    """The writer's schema and options, for a file of `schema` that starts with these rows.

    Text that comes as a dictionary is written as it is. Without Arrow's own schema in the file, it
    reads back as plain text. Compression takes most of the time, so it is kept where it pays.
    """
    text = [field.name for field in schema if field.type == pa.string()]
    if not all(kind in PLAIN_TYPES for kind in schema.types) or not len(first):
        return schema, {"use_dictionary": text}
    coded = [name for name in text if first[name].type == arrays.CODED]
    # Only our own counters get an encoding that some readers lack. Users' columns stay plain.
    counters = [f.name for f in schema if _OWN.match(f.name) and pa.types.is_integer(f.type)]

    def shrinks(name: str) -> bool:
        data = arrays.whole(first[name][:1024]).drop_null()
        if name in text or data.type == pa.bool_():
            return True
        plain = arrays.to_numpy(data).tobytes()
        return name not in counters and len(pa.compress(plain, "snappy")) <= 0.7 * len(plain)

    held = pa.schema([f.with_type(arrays.CODED) if f.name in coded else f for f in schema])
    return held, {
        "use_dictionary": text,
        "store_schema": not coded,
        "column_encoding": dict.fromkeys(counters, "DELTA_BINARY_PACKED"),
        "compression": {name: "snappy" if shrinks(name) else "none" for name in schema.names},
        "write_batch_size": 16_384,
    }


@contextmanager
def file_writer(
    storage: Storage, path: str, schema: pa.Schema, footers: list[Any] | None = None
) -> Iterator[Callable[[pa.Table], None]]:
    """A function that adds a table to a new Parquet file, in row groups small enough to search.

    The table has the columns of `schema`. At the end, the file's footer is added to `footers`.
    """
    with storage.create(path) as file, ExitStack() as stack:
        writers: list[pq.ParquetWriter] = []

        def write(table: pa.Table) -> None:
            if not writers:
                held, options = _layout(table, schema)
                writer = pq.ParquetWriter(file, held, metadata_collector=footers, **options)
                writers.append(stack.enter_context(writer))
            writers[0].write_table(
                arrays.conform(table, writers[0].schema), SIZES.result_group_rows
            )

        yield write


def write_file(table: pa.Table, storage: Storage, path: str, schema: pa.Schema) -> None:
    """Write one Parquet file."""
    with file_writer(storage, path, schema) as write:
        write(table)


def write_folder(table: pa.Table, storage: Storage, folder: str, schema: pa.Schema) -> None:
    """Write a table as a folder of Parquet files, in parallel."""

    def write_part(part: int) -> None:
        rows = table.slice(part * SIZES.result_file_rows, SIZES.result_file_rows)
        write_file(rows, storage, f"{folder}/part-{part:05d}.parquet", schema)

    storage.make_folder(folder)
    in_parallel(write_part, range(max(1, -(-table.num_rows // SIZES.result_file_rows))))


@dataclass(frozen=True)
class SortedFiles(Ordered):
    """Searches the footers' statistics, and reads only the row groups at and around a cut."""

    storage: Storage
    folder: str

    def _near(self, column: str, bound: float, falling: bool) -> pa.Table:
        sign = -1 if falling else 1
        within, across, beyond = [], [], []
        with parquet_errors(self.folder):
            for steps, values, place in self._groups(column):
                if not (steps and values and steps.has_min_max and values.has_min_max):
                    return super()._near(column, bound, falling)
                low, high = sorted((sign * values.min, sign * values.max))
                if high <= sign * bound:
                    within.append((steps.max, place))
                elif low > sign * bound:
                    beyond.append((steps.min, place))
                else:
                    across.append((0, place))
            tables = [self.frame.schema.empty_table()]
            # Rows need not be in order across row groups: Spark's copy of a curve is not.
            for _, (path, index) in (*sorted(within)[-1:], *across, *sorted(beyond)[:1]):
                with self.storage.open(path) as file:
                    rows = opened(file).read_row_group(index)
                tables.append(arrays.conform(rows, self.frame.schema))
        return pa.concat_tables(tables).sort_by(STEP)

    def _groups(self, column: str) -> Iterator[tuple[Any, Any, tuple[str, int]]]:
        """Each row group's statistics for STEP and `column`, and its file and number."""
        for entry in self.storage.data_files(self.folder):
            with self.storage.open(entry.path) as file:
                footer = pq.read_metadata(file)
            leaves = [footer.schema.column(i).path for i in range(footer.num_columns)]
            for index in range(footer.num_row_groups):
                if (group := footer.row_group(index)).num_rows:
                    steps, values = (
                        group.column(leaves.index(n)).statistics for n in (STEP, column)
                    )
                    yield steps, values, (entry.path, index)
