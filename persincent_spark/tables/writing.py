"""Writing one table, streamed and published whole, in the format that its name asks for."""

import gzip
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import chain
from typing import BinaryIO

import pyarrow as pa
import pyarrow.csv as pa_csv
import pyarrow.parquet as pq

from persincent_spark.engines.storage import Storage
from persincent_spark.errors import InputError
from persincent_spark.tables.publish import publish_file

ROW_GROUP = 500_000  # Spark cannot split a row group, so one must stay a small part of a task
_FORMATS = {".parquet": "parquet", ".pq": "parquet", ".csv": "csv", ".csv.gz": "gzip"}


def file_format(path: str) -> str:
    for ending, name in _FORMATS.items():
        if path.lower().endswith(ending):
            return name
    raise InputError(f"cannot tell the format of {path}: end it in .parquet, .csv or .csv.gz")


def _row_groups(batches: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Small batches joined, since each write makes a row group."""
    held: list[pa.Table] = []
    for batch in batches:
        held.append(batch)
        if sum(map(len, held)) >= ROW_GROUP // 2:
            yield pa.concat_tables(held)
            held = []
    if held:
        yield pa.concat_tables(held)


def _write_parquet(batches: Iterable[pa.Table], schema: pa.Schema, file: BinaryIO) -> None:
    groups = _row_groups(batches)
    first = next(groups, schema.empty_table())
    # Trying a dictionary on every column takes a third of the time, and fails on most numbers.
    sample = first.slice(0, 4096)
    repetitive = [
        field.name
        for field in schema
        if not (pa.types.is_floating(field.type) or pa.types.is_integer(field.type))
        or len(sample[field.name].unique()) <= len(sample) // 16
    ]
    # Without Arrow's own schema, dictionary columns read back as plain text.
    with (
        pq.ParquetWriter(file, schema, use_dictionary=repetitive, store_schema=False) as writer,
        ThreadPoolExecutor(1) as pool,  # one group is encoded while the next is made
    ):
        writing = pool.submit(writer.write_table, first, ROW_GROUP)
        for group in groups:
            writing.result()
            writing = pool.submit(writer.write_table, group, ROW_GROUP)
        writing.result()


def _write_csv(
    batches: Iterable[pa.Table], schema: pa.Schema, file: BinaryIO, zipped: bool
) -> None:
    """Values exactly as they are, since programs read this file back: see also `spreadsheet`."""
    for field in schema:
        if pa.types.is_nested(field.type) or field.type == pa.binary():
            raise InputError(f"CSV cannot hold the column {field.name} ({field.type}): use Parquet")
    with ExitStack() as stack:
        # No name and no time in the header, so that the same rows give the same bytes.
        out = stack.enter_context(gzip.GzipFile("", "wb", 1, file, mtime=0)) if zipped else file
        for at, batch in enumerate(chain([schema.empty_table()], batches)):
            sink = pa.BufferOutputStream()
            pa_csv.write_csv(batch, sink, pa_csv.WriteOptions(include_header=at == 0))
            out.write(sink.getvalue())


def write_file(
    batches: Iterable[pa.Table],
    schema: pa.Schema,
    store: Storage,
    target: str,
    *,
    overwrite: bool = False,
    inputs: Iterable[str | None] = (),
) -> None:
    """Stream `batches` to the located path `target`, which is refused before any is drawn."""
    kind = file_format(target)
    with publish_file(store, target, overwrite=overwrite, inputs=inputs) as file:
        if kind == "parquet":
            _write_parquet(batches, schema, file)
        else:
            _write_csv(batches, schema, file, kind == "gzip")
