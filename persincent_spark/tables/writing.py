"""Writing one table, streamed and published whole, in the format that its name asks for."""

import gzip
import os
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.csv as pa_csv
import pyarrow.parquet as pq

from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.expressions import Order
from persincent_spark.errors import InputError
from persincent_spark.sizes import SIZES
from persincent_spark.storage.files import PathLike, Storage
from persincent_spark.storage.publish import FORMAT_VERSION, Staging, publish_file
from persincent_spark.version import __version__

KIND = "table"
ROWS = "rows"
_FORMATS = {".parquet": "parquet", ".pq": "parquet", ".csv": "csv", ".csv.gz": "gzip"}


def file_format(path: str) -> str:
    """The format that a file name asks for: parquet, csv or gzip."""
    for ending, name in _FORMATS.items():
        if path.lower().endswith(ending):
            return name
    raise InputError(f"cannot tell the format of {path}: end it in .parquet, .csv or .csv.gz")


def _row_groups(batches: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Small batches joined, since each write makes a row group."""
    held: list[pa.Table] = []
    for batch in batches:
        held.append(batch)
        if sum(map(len, held)) >= SIZES.table_group_rows // 2:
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
        writing = pool.submit(writer.write_table, first, SIZES.table_group_rows)
        for group in groups:
            writing.result()
            writing = pool.submit(writer.write_table, group, SIZES.table_group_rows)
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


def _write(batches: Iterable[pa.Table], schema: pa.Schema, file: BinaryIO, kind: str) -> None:
    if kind == "parquet":
        _write_parquet(batches, schema, file)
    else:
        _write_csv(batches, schema, file, kind == "gzip")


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
        _write(batches, schema, file, kind)


@dataclass(frozen=True)
class Output:
    """A place that has been claimed for one table."""

    location: str  # where a reader will find the rows
    _to: Staging | BinaryIO

    def write(self, frame: Frame, order: Order, summary: Mapping[str, Any]) -> None:
        """A file holds the rows in `order`. A folder holds them in any, and `summary` too."""
        if isinstance(self._to, Staging):
            frame.write(f"{self._to.path}/{ROWS}")
            about = {"format_version": FORMAT_VERSION, "kind": KIND, "package_version": __version__}
            self._to.summary.update({**about, **summary})
        else:
            batches = frame.sort(order).batches()
            _write(batches, frame.schema, self._to, file_format(self.location))


@contextmanager
def publish_table(
    engine: Engine,
    path: PathLike,
    *,
    overwrite: bool = False,
    inputs: Iterable[str | None] = (),
    lend_scratch: bool = False,
) -> Iterator[Output]:
    """Claim `path` before the work begins.

    A name with an ending is one file, which the driver streams. Any other, or one that ends in a
    slash, is a folder, whose `rows/` the executors write side by side as Parquet.
    """
    store, target = engine.locate(os.fspath(path))
    if os.fspath(path).endswith("/") or "." not in target.rpartition("/")[2]:
        with engine.publish(
            path, KIND, overwrite=overwrite, inputs=inputs, lend_scratch=lend_scratch
        ) as staging:
            yield Output(f"{target}/{ROWS}", staging)
    else:
        file_format(target)
        with publish_file(store, target, overwrite=overwrite, inputs=inputs) as file:
            yield Output(target, file)
