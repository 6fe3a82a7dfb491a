"""Parquet through Arrow: reading columns, writing folders, and searching sorted files."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from persincent_spark.engines import arrays, durations
from persincent_spark.engines.base import STEP, Ordered
from persincent_spark.engines.threads import in_parallel
from persincent_spark.errors import InputError
from persincent_spark.sizes import SIZES
from persincent_spark.storage.failures import is_about_access, read_failure
from persincent_spark.storage.files import Storage, folder_values

_SAMPLE_ROWS = 1024  # of a column, to try whether it compresses
_WORTH_COMPRESSING = 0.7  # the largest share of its bytes that it may then keep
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
    coded = []
    for chunk in map(group.column, range(group.num_columns)):
        is_text = chunk.physical_type == "BYTE_ARRAY" and "." not in chunk.path_in_schema
        has_few_values = chunk.total_uncompressed_size < 2 * group.num_rows
        if is_text and chunk.has_dictionary_page and has_few_values:
            coded.append(chunk.path_in_schema)
    return opened(file, metadata=footer, read_dictionary=coded)


def leaf_names(footer: pq.FileMetaData) -> list[str]:
    """The name of each stored column, in the order of a row group's chunks."""
    return [footer.schema.column(at).path for at in range(footer.num_columns)]


def in_arrow(storage: Storage, path: str) -> tuple[Any, str]:
    """Arrow's file system and its name for `path`, on a storage that was found without the JVM."""
    found = storage.arrow(path)
    assert found is not None
    return found


def open_dataset(storage: Storage, paths: Sequence[str], base: str | None = None) -> Any:
    """The Parquet files at `paths`. Under `base`, `key=value` folders become text columns."""
    import pyarrow.dataset as ds

    found = [file.path for path in paths for file in storage.data_files(path)]
    if not found:
        raise InputError(f"there are no Parquet files at {paths[0]}")
    system, _ = in_arrow(storage, paths[0])
    files = [in_arrow(storage, path)[1] for path in found]
    keys = pa.schema([])
    options = {}
    if base is not None:
        _, root = in_arrow(storage, base)
        keys = pa.schema([(name, pa.string()) for name in folder_values(files[0], root)])
        options = {"partitioning": ds.partitioning(keys, flavor="hive"), "partition_base_dir": root}
    reader = ds.ParquetFileFormat(coerce_int96_timestamp_unit="us")
    with parquet_errors(paths[0]), storage.open(found[0]) as file:
        own = schema_of(opened(file))
        schema = pa.schema(list(own) + [key for key in keys if key.name not in own.names])
        return ds.dataset(files, schema, reader, system, **options)


def read_column(dataset: Any, path: str, name: str) -> arrays.Column:
    """One whole column of a dataset."""
    import pyarrow.dataset as ds

    with parquet_errors(path):
        column = dataset.to_table(columns={"values": ds.field(name)}).column(0)
        return arrays.as_type(column, arrays.plain_type(column.type))


def _is_own_counter(field: pa.Field) -> bool:
    is_own = field.name == STEP or field.name.startswith("_")
    return bool(is_own and pa.types.is_integer(field.type))


def _compression(field: pa.Field, column: arrays.Column) -> str:
    """Compression takes most of the time of a write, so it is kept only where it pays."""
    if field.type in (pa.string(), pa.bool_()):
        return "snappy"
    if _is_own_counter(field):
        return "none"
    sample = arrays.to_numpy(arrays.whole(column[:_SAMPLE_ROWS]).drop_null()).tobytes()
    shrinks = len(pa.compress(sample, "snappy")) <= _WORTH_COMPRESSING * len(sample)
    return "snappy" if shrinks else "none"


def _layout(first: pa.Table, schema: pa.Schema) -> tuple[pa.Schema, dict[str, Any]]:
    """The writer's schema and options, for a file of `schema` that starts with these rows.

    Text that comes as a dictionary is written as it is. Without Arrow's own schema in the file, it
    reads back as plain text.
    """
    text = [field.name for field in schema if field.type == pa.string()]
    if not all(kind in PLAIN_TYPES for kind in schema.types) or not len(first):
        return schema, {"use_dictionary": text}
    coded = [name for name in text if first[name].type == arrays.CODED]
    # Only our own counters get an encoding that some readers lack. Users' columns stay plain.
    counters = [field.name for field in schema if _is_own_counter(field)]
    held = pa.schema([f.with_type(arrays.CODED) if f.name in coded else f for f in schema])
    return held, {
        "use_dictionary": text,
        "store_schema": not coded,
        "column_encoding": dict.fromkeys(counters, "DELTA_BINARY_PACKED"),
        "compression": {field.name: _compression(field, first[field.name]) for field in schema},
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
        writer: pq.ParquetWriter | None = None

        def write(table: pa.Table) -> None:
            nonlocal writer
            if writer is None:
                held, options = _layout(table, schema)
                writer = pq.ParquetWriter(file, held, metadata_collector=footers, **options)
                stack.enter_context(writer)
            writer.write_table(arrays.conform(table, writer.schema), SIZES.result_group_rows)

        yield write


def write_file(table: pa.Table, storage: Storage, path: str, schema: pa.Schema) -> None:
    """Write one Parquet file."""
    with file_writer(storage, path, schema) as write:
        write(table)


def part_path(folder: str, number: int) -> str:
    """The path of a folder's file of this number. The names sort as the numbers do."""
    return f"{folder}/part-{number:05d}.parquet"


def write_folder(table: pa.Table, storage: Storage, folder: str, schema: pa.Schema) -> None:
    """Write a table as a folder of Parquet files, in parallel."""

    def write_part(part: int) -> None:
        rows = table.slice(part * SIZES.result_file_rows, SIZES.result_file_rows)
        write_file(rows, storage, part_path(folder, part), schema)

    storage.make_folder(folder)
    in_parallel(write_part, range(max(1, math.ceil(table.num_rows / SIZES.result_file_rows))))


class _Group(NamedTuple):
    """A row group of a sorted table, with its statistics."""

    path: str
    number: int
    steps: Any
    values: Any  # of the column that is searched

    @property
    def has_statistics(self) -> bool:
        return all(each and each.has_min_max for each in (self.steps, self.values))


@dataclass(frozen=True)
class SortedFiles(Ordered):
    """Searches the footers' statistics, and reads only the row groups at and around a cut."""

    storage: Storage
    folder: str

    def _near(self, column: str, bound: float, falling: bool) -> pa.Table:
        with parquet_errors(self.folder):
            groups = list(self._groups(column))
            if not all(group.has_statistics for group in groups):
                return super()._near(column, bound, falling)
            tables = [self.frame.schema.empty_table()]
            for group in _groups_near(groups, bound, falling):
                with self.storage.open(group.path) as file:
                    rows = opened(file).read_row_group(group.number)
                tables.append(arrays.conform(rows, self.frame.schema))
        return pa.concat_tables(tables).sort_by(STEP)

    def _groups(self, column: str) -> Iterator[_Group]:
        for entry in self.storage.data_files(self.folder):
            with self.storage.open(entry.path) as file:
                footer = pq.read_metadata(file)
            leaves = leaf_names(footer)
            for number in range(footer.num_row_groups):
                group = footer.row_group(number)
                if group.num_rows:
                    steps = group.column(leaves.index(STEP)).statistics
                    values = group.column(leaves.index(column)).statistics
                    yield _Group(entry.path, number, steps, values)


def _groups_near(groups: Sequence[_Group], bound: float, falling: bool) -> list[_Group]:
    """Those that hold the cut, and the nearest on either side.

    Rows need not be in order across row groups: Spark's copy of a curve is not.
    """
    sign = -1 if falling else 1
    within = []
    near = []
    beyond = []
    for group in groups:
        low, high = sorted((sign * group.values.min, sign * group.values.max))
        if high <= sign * bound:
            within.append(group)
        elif low > sign * bound:
            beyond.append(group)
        else:
            near.append(group)
    if within:
        near.append(max(within, key=lambda group: group.steps.max))
    if beyond:
        near.append(min(beyond, key=lambda group: group.steps.min))
    return near
