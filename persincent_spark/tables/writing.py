"""Writing one table: streamed and published whole for programs, or as CSV for a spreadsheet."""

import codecs
import gzip
import io
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any, BinaryIO, cast

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pa_csv
import pyarrow.parquet as pq

from persincent_spark.documents import as_text
from persincent_spark.engines.arrays import Column
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.expressions import Order, ascending
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.errors import InputError
from persincent_spark.sizes import SIZES
from persincent_spark.storage.files import PathLike, Storage
from persincent_spark.storage.publish import FORMAT_VERSION, Staging, publish_file
from persincent_spark.version import __version__

KIND = "table"
ROWS = "rows"
_SAMPLE_ROWS = 4096  # that show whether a column repeats its values
_LEAST_REPEATS = 16  # of each value, for a dictionary to pay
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


def _suits_a_dictionary(sample: Column) -> bool:
    if pa.types.is_floating(sample.type) or pa.types.is_integer(sample.type):
        return len(sample.unique()) <= len(sample) // _LEAST_REPEATS
    return True


def _write_parquet(batches: Iterable[pa.Table], schema: pa.Schema, file: BinaryIO) -> None:
    groups = _row_groups(batches)
    first = next(groups, schema.empty_table())
    # Trying a dictionary on every column takes a third of the time, and fails on most numbers.
    sample = first.slice(0, _SAMPLE_ROWS)
    repetitive = [name for name in schema.names if _suits_a_dictionary(sample[name])]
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


def _write_csv_rows(batches: Iterable[pa.Table], schema: pa.Schema, file: BinaryIO) -> None:
    """The header, and then the values exactly as they are."""
    for at, batch in enumerate(chain([schema.empty_table()], batches)):
        sink = pa.BufferOutputStream()
        pa_csv.write_csv(batch, sink, pa_csv.WriteOptions(include_header=at == 0))
        file.write(sink.getvalue().to_pybytes())


def _has_no_text_form(kind: pa.DataType) -> bool:
    return bool(pa.types.is_nested(kind) or kind == pa.binary())


def _write(batches: Iterable[pa.Table], schema: pa.Schema, file: BinaryIO, kind: str) -> None:
    if kind == "parquet":
        _write_parquet(batches, schema, file)
        return
    for field in schema:
        if _has_no_text_form(field.type):
            raise InputError(f"CSV cannot hold the column {field.name} ({field.type}): use Parquet")
    if kind == "gzip":
        # No name and no time in the header, so that the same rows give the same bytes.
        with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as packed:
            _write_csv_rows(batches, schema, cast(BinaryIO, packed))
    else:
        _write_csv_rows(batches, schema, file)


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
class TableOutput:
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
) -> Iterator[TableOutput]:
    """Claim `path` before the work begins.

    A name with an ending is one file, which the driver streams. Any other, or one that ends in a
    slash, is a folder, whose `rows/` the executors write side by side as Parquet.
    """
    store, target = engine.locate(os.fspath(path))
    has_ending = "." in target.rpartition("/")[2]
    if os.fspath(path).endswith("/") or not has_ending:
        with engine.publish(
            path, KIND, overwrite=overwrite, inputs=inputs, lend_scratch=lend_scratch
        ) as staging:
            yield TableOutput(f"{target}/{ROWS}", staging)
    else:
        file_format(target)  # an unknown ending is refused before the work
        with publish_file(store, target, overwrite=overwrite, inputs=inputs) as file:
            yield TableOutput(target, file)


# CSV for a spreadsheet to open.

_FORMULA = r"(\s*[=+@-]|[\t\r])"  # how text that a spreadsheet would run begins


def write_csv(frame: Frame, order: Sequence[str], file: BinaryIO) -> None:
    """Write `frame`, sorted by `order`, in UTF-8 with the byte-order mark that Excel needs."""
    names = _inert(pa.array(frame.schema.names)).to_pylist()

    def inert_table(table: pa.Table) -> pa.Table:
        return pa.table([_inert(column) for column in table.columns], names)

    if order:
        frame = frame.sort(ascending(*order))
    file.write(codecs.BOM_UTF8)
    schema = inert_table(frame.schema.empty_table()).schema
    _write_csv_rows(map(inert_table, frame.batches()), schema, file)


def csv_bytes(table: pa.Table) -> bytes:
    """What `write_csv` makes of a small table."""
    file = io.BytesIO()
    write_csv(LocalEngine().from_arrow(table), [], file)
    return file.getvalue()


def _inert(column: Column) -> Column:
    """Text that would run as a formula gets a leading apostrophe. Quotes would not stop it."""
    if _has_no_text_form(column.type):
        shown = [as_text(value) if value else None for value in column.to_pylist()]
        column = pa.array(shown, pa.string())
    if column.type != pa.string():
        return column
    return pc.replace_substring_regex(column, f"^{_FORMULA}", r"'\1", max_replacements=1)


def without_apostrophe(text: Column) -> Column:
    """The text that `write_csv` would have written so, with an added apostrophe; else null."""
    is_marked = pc.match_substring_regex(text, f"^'{_FORMULA}")
    return pc.if_else(is_marked, pc.utf8_slice_codeunits(text, 1, 2**31 - 1), None)
