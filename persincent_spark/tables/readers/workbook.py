"""Excel workbooks."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice, repeat
from typing import Any, NamedTuple

import pyarrow as pa

from persincent_spark.display import listed
from persincent_spark.engines.base import Engine
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.errors import InputError
from persincent_spark.sizes import SIZES
from persincent_spark.spelling import argument, spell
from persincent_spark.storage.failures import read_errors
from persincent_spark.tables.options import FileOptions
from persincent_spark.tables.readers import dialect
from persincent_spark.tables.readers.base import (
    Source,
    Stream,
    cell_text,
    mixed_text,
    source_in_process,
    with_positions,
)
from persincent_spark.tables.readers.files import Files

# Signs that no spreadsheet has computed the formulas: a request to, or a formula with no value.
_UNCOMPUTED = re.compile(
    rb'fullCalcOnLoad="(1|true)"|</f></c>|(?<!"str")><f>[^<]*</f><v ?(/>|></v>)'
)
# Damage shows wherever the archive, the XML parser or openpyxl first stumbles on it.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    RuntimeError,
    SyntaxError,
    LookupError,
    ValueError,
    TypeError,
)


class _SheetTable(NamedTuple):
    """Where a table stands in a workbook."""

    sheet: str
    header_at: int  # from 0
    header: list[str]


@contextmanager
def _opened(data: bytes, path: str, *, formulas: bool = False) -> Iterator[Any]:
    try:
        import openpyxl
    except ImportError:
        raise InputError(f"reading {path} needs openpyxl: install it, or save as CSV") from None
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(f"{path} is a zip archive, but no .xlsx workbook: unpack it")
            unpacked = sum(member.file_size for member in archive.infolist())
        _refuse_large(path, unpacked, SIZES.unpacked_workbook_bytes, " unpacked")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas)
            with closing(book):
                yield book
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} cannot be read as a workbook; is it truncated? {error}") from None


def _refuse_large(path: str, size: int, limit: int, state: str = "") -> None:
    if size > limit:
        raise InputError(
            f"{path} is {size >> 20:,} MB{state}, and the limit for a workbook is "
            f"{limit >> 20:,} MB{state}: save it as CSV or Parquet"
        )


def _rows(sheet: Any) -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()  # some writers state them wrongly
    rows = sheet.iter_rows(values_only=True)
    yield from islice(rows, SIZES.sheet_rows - 1)
    if any(value is not None for row in islice(rows, SIZES.sheet_rows) for value in row):
        raise InputError(
            f"the sheet {sheet.title} is full to Excel's last row, {SIZES.sheet_rows:,}, so rows "
            "were probably cut off: use the CSV or Parquet file that it came from"
        )


def _may_have_uncomputed(data: bytes) -> bool:
    """A search of the XML, which is far faster than loading the formulas."""
    has_formulas = False
    has_sign = False
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for name in archive.namelist():
            if name.startswith("xl/work"):  # the workbook and its worksheets
                xml = archive.read(name)
                has_formulas = has_formulas or b"</f>" in xml
                has_sign = has_sign or _UNCOMPUTED.search(xml) is not None
    return has_formulas and has_sign


def _refuse_uncomputed(data: bytes, path: str, table: _SheetTable, places: Sequence[int]) -> None:
    """A formula that a program wrote, and no spreadsheet computed, would read as empty or as 0."""
    with _opened(data, path) as book:
        if not _may_have_uncomputed(data):
            return
        with _opened(data, path, formulas=True) as written:
            book[table.sheet].reset_dimensions()
            rows = zip(book[table.sheet].iter_rows(), _rows(written[table.sheet]), strict=False)
            for cells, formulas in islice(rows, table.header_at + 1, None):
                for at in places:
                    if at < len(cells) and formulas[at] and not cells[at].value:
                        raise InputError(
                            f"{path}: the formula in {table.sheet}!{cells[at].coordinate} has no "
                            "saved value. Open the workbook in a spreadsheet and save it"
                        )


def _text(value: Any) -> str:
    return (cell_text(value) or "").strip(dialect.BLANKS)


def _filled(rows: Iterator[Sequence[Any]], *, gaps: bool) -> Iterator[Sequence[Any]]:
    """The rows that hold something; with `gaps`, also the empty ones above the last of them."""
    empty = 0
    for row in rows:
        if any(value is not None and _text(value) for value in row):
            if gaps:
                yield from repeat((), empty)
            yield row
            empty = 0
        else:
            empty += 1


def _find_table(book: Any, options: FileOptions, path: str) -> _SheetTable:
    """The one table, or the one with familiar headers, on a visible sheet or the named one."""
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if options.sheet is not None:
        asked = options.sheet.strip().casefold()
        sheets = [sheet for sheet in book.worksheets if sheet.title.strip().casefold() == asked]
        if not sheets:
            raise InputError(f"{path} has no sheet {options.sheet}, only {listed(book.sheetnames)}")
    found = []
    for sheet in sheets:
        head = islice(_rows(sheet), dialect.HEAD_ROWS + (options.header_row or 0))
        rows = [[_text(value) for value in row] for row in head]
        if (at := dialect.find_header_row(rows, options)) is not None:
            found.append(_SheetTable(sheet.title, at, rows[at]))
    found = [table for table in found if dialect.familiarity(table.header, options)] or found
    if not found:
        raise InputError(f"{path} has no header: it is empty, or {argument('header_row')} is wrong")
    if len(found) > 1:
        titles = listed([table.sheet for table in found])
        raise InputError(f"{path} has several tables ({titles}): choose one with {spell('sheet')}")
    return found[0]


def _column(values: Sequence[Any], numeric: bool) -> pa.Array:
    """Numbers stay numbers, so that no decimal mark comes into question."""
    kinds = {type(value) for value in values} - {type(None)}
    if float in kinds and kinds <= {int, float}:
        numbers = [None if value is None else float(value) for value in values]
        if not all(number is None or number.is_integer() for number in numbers):
            return pa.array(numbers, pa.float64())
    trimmed = [(_text(value) or None) if isinstance(value, str) else value for value in values]
    return mixed_text(trimmed, numeric=numeric)


def open_workbook(files: Files, options: FileOptions, engine: Engine) -> Source:
    """Open the one sheet that holds a table, or the sheet that `options` name."""
    if len(files.entries) > 1:
        raise InputError(f"{files.location} holds several workbooks: name one")
    path = files.entries[0].path
    _refuse_large(path, files.size, SIZES.workbook_bytes)
    with read_errors(path):
        data = files.store.read(path)
    with _opened(data, path) as book:
        table = _find_table(book, options, path)
    header = list(table.header)
    while not header[-1]:
        header.pop()
    headers = dialect.column_names(header)

    def read(
        names: Sequence[str], numeric: Collection[str], limit: int | None, *, gaps: bool = False
    ) -> pa.Table:
        places = [headers.index(name) for name in names]
        if limit is None:
            _refuse_uncomputed(data, path, table, places)
        columns: list[list[Any]] = [[] for _ in names]
        with _opened(data, path) as book:
            below = islice(_rows(book[table.sheet]), table.header_at + 1, None)
            for row in islice(_filled(below, gaps=gaps), limit):
                for column, at in zip(columns, places, strict=True):
                    column.append(row[at] if at < len(row) else None)
        named = zip(names, columns, strict=True)
        return pa.table({name: _column(values, name in numeric) for name, values in named})

    def stream(names: Sequence[str], numeric: Collection[str]) -> Stream:
        rows = read(names, numeric, None, gaps=True)
        return [rows], rows.schema

    source = source_in_process(headers, engine, read)
    source = replace(source, location=files.location, is_text=True, point_is_decimal=False)
    return replace(source, with_index=partial(with_positions, source, LocalEngine(), stream))
