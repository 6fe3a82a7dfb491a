"""CSV for a spreadsheet to open."""

from collections.abc import Sequence
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pa_csv

from persincent_spark.engines.arrays import Column
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import ascending

_FORMULA = r"(\s*[=+@-]|[\t\r])"  # how text that a spreadsheet would run begins


def _inert(column: Column) -> Column:
    """Text that would run as a formula gets a leading apostrophe. Quotes would not stop it."""
    if pa.types.is_nested(column.type) or column.type == pa.binary():
        shown = [v.hex() if isinstance(v, bytes) else v and str(v) for v in column.to_pylist()]
        column = pa.array([value or None for value in shown], pa.string())
    if column.type != pa.string():
        return column
    return pc.replace_substring_regex(column, f"^{_FORMULA}", r"'\1", max_replacements=1)


def without_apostrophe(text: Column) -> Column:
    """The text that `write_csv` would have written so, with an added apostrophe; else null."""
    marked = pc.match_substring_regex(text, f"^'{_FORMULA}")
    return pc.if_else(marked, pc.utf8_slice_codeunits(text, 1, 2**31 - 1), None)


def write_csv(frame: Frame, order: Sequence[str], file: BinaryIO) -> None:
    """Write `frame`, sorted by `order`, in UTF-8 with the byte-order mark that Excel needs."""
    names = _inert(pa.array(frame.schema.names)).to_pylist()

    def write(table: pa.Table, header: bool) -> None:
        sink = pa.BufferOutputStream()
        safe = pa.table([_inert(column) for column in table.columns], names)
        pa_csv.write_csv(safe, sink, pa_csv.WriteOptions(include_header=header))
        file.write(sink.getvalue().to_pybytes())

    file.write("\ufeff".encode())
    write(frame.schema.empty_table(), True)
    for batch in (frame.sort(ascending(*order)) if order else frame).batches():
        write(batch, False)
