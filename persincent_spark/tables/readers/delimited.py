"""CSV and its dialects. One parser serves the driver's stream and the executors' lines.

Arrow parses a regular block. Any other goes to Python's slower `csv`, which can name the line.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pa_csv

from persincent_spark.errors import InputError
from persincent_spark.spelling import spell
from persincent_spark.tables.readers.base import NotByLinesError, places_of, text_schema
from persincent_spark.tables.readers.dialect import BLANKS, Dialect, column_names, records
from persincent_spark.tables.readers.streams import LONGEST_LINE

_QUOTED_CELL = re.compile(rb'"(?:[^"\\]|\\.)*"')
_ESCAPE = re.compile(rb'\\["\\]')
_UNESCAPED = {b'\\"': b'""', b"\\\\": b"\\"}
_LEAST_ARROW_BLOCK = 1 << 20  # bytes
_ARROW_BLOCK_A_COLUMN = 1 << 12  # so that a block of a very wide table holds many rows


@dataclass(frozen=True)
class Delimited:
    """A parser for one CSV dialect."""

    dialect: Dialect
    name: str
    keeps_empty: bool = False  # rows of separators alone, which count where ids are positions

    @property
    def headers(self) -> list[str]:
        """Without the unnamed ones that trailing separators make."""
        header = self.dialect.header
        last_named = max(at for at, cell in enumerate(header) if cell)
        return column_names(header[: last_named + 1])

    @property
    def preamble(self) -> tuple[bytes, ...]:
        return self.dialect.preamble

    @property
    def layout(self) -> object:
        """It is equal for files whose lines one parser can read."""
        return self.dialect.separator, self.dialect.header

    def stream(self, blocks: Iterable[bytes], names: Sequence[str]) -> Iterator[pa.Table]:
        """A whole file, from its first line."""
        to_skip = len(self.preamble)
        lines_done = len(self.preamble)
        unclosed = b""  # the lines of a row whose quote is still open
        for block in blocks:
            if to_skip:
                *skipped, block = block.split(b"\n", to_skip)
                to_skip -= len(skipped)
            block = unclosed + self._unescaped(block)
            unclosed = b""
            table = self._regular(block, names)
            if table is None:
                table, unclosed = self._irregular(block, names, lines_done)
            lines_done += block.count(b"\n") - unclosed.count(b"\n")
            if len(unclosed) > LONGEST_LINE:
                break
            yield table
        if unclosed:
            raise InputError(
                f"{self.name}, line {lines_done + 1}: a quote is never closed; "
                "is the file truncated?"
            )

    def parse(self, block: bytes, names: Sequence[str]) -> pa.Table:
        """Lines from anywhere below the header."""
        block = self._unescaped(block)
        table = self._regular(block, names)
        if table is None:
            table, _ = self._irregular(block, names, None)
        return table

    def _unescaped(self, block: bytes) -> bytes:
        """Spark and R put a backslash before a quote. Lines that read only so get it doubled."""
        if b"\\" not in block or b'\\"' not in block:  # one byte is far faster to search for
            return block
        lines = []
        for line in block.split(b"\n"):
            if b'\\"' in line and not self._is_one_whole_row(line):
                doubled = _QUOTED_CELL.sub(_with_doubled_quotes, line)
                if self._is_one_whole_row(doubled):
                    line = doubled
            lines.append(line)
        return b"\n".join(lines)

    def _is_one_whole_row(self, line: bytes) -> bool:
        try:
            rows = records(line.decode(), self.dialect.separator, strict=True)
            return [len(row) for _, row in rows] == [len(self.dialect.header)]
        except csv.Error:
            return False

    def _places(self, names: Sequence[str]) -> list[int]:
        places = places_of(self.headers)
        return [places[name] for name in names]

    def _regular(self, block: bytes, names: Sequence[str]) -> pa.Table | None:
        """The rows as Arrow reads them; None unless each line is one whole row."""
        has_quotes = b'"' in block  # which is faster than counting them
        if has_quotes and (block.count(b'"') % 2 or self._spaced_quotes(block)):
            return None
        places = self._places(names)
        try:
            table = self._arrow(block, places)
            if has_quotes and table.num_rows != block.count(b"\n"):
                return None
            if pc.any(self._is_filler(table, places)).as_py():
                everything = range(len(self.dialect.header))
                filler = self._is_filler(self._arrow(block, everything), everything)
                table = table.filter(pc.invert(filler))
        except pa.ArrowInvalid:
            return None
        return table.rename_columns(names)

    def _spaced_quotes(self, block: bytes) -> bool:
        """Arrow takes a quote after a space for text."""
        separator = self.dialect.separator.encode()
        if separator == b" " or b' "' not in block:
            return False
        return block.startswith(b" ") or separator + b" " in block or b"\n " in block

    def _arrow(self, block: bytes, places: Sequence[int]) -> pa.Table:
        slots = [str(at) for at in range(len(self.dialect.header))]
        wanted = [str(at) for at in places]
        block_size = max(_LEAST_ARROW_BLOCK, len(slots) * _ARROW_BLOCK_A_COLUMN)
        table = pa_csv.read_csv(
            pa.BufferReader(block),
            pa_csv.ReadOptions(column_names=slots, block_size=block_size),
            pa_csv.ParseOptions(delimiter=self.dialect.separator),
            pa_csv.ConvertOptions(
                column_types=text_schema(wanted),
                include_columns=wanted,
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
        if not self._may_have_blanks(block):
            return table
        trimmed = [pc.utf8_trim(column, BLANKS) for column in table.columns]
        return pa.table([pc.if_else(pc.equal(t, ""), None, t) for t in trimmed], wanted)

    def _may_have_blanks(self, block: bytes) -> bool:
        """Whether any cell may need trimming. A search of the bytes is faster than the trim."""
        separator = self.dialect.separator
        if separator in BLANKS and b'"' in block:  # a quoted cell may hold the separator
            return True
        blanks = [blank for blank in BLANKS if blank != separator]
        if block.isascii():
            blanks = [blank for blank in blanks if blank.isascii()]
        return any(blank.encode() in block for blank in blanks)

    def _is_filler(self, table: pa.Table, places: Sequence[int]) -> pa.ChunkedArray:
        """Rows that are empty in these columns, or repeat the header as joined files do."""
        is_empty = pa.scalar(True)
        is_header = pa.scalar(True)
        for at, column in zip(places, table.columns, strict=True):
            is_empty = pc.and_(is_empty, column.is_null())
            if title := self.dialect.header[at]:
                is_header = pc.and_(is_header, pc.equal(column, title).fill_null(False))
        return is_header if self.keeps_empty else pc.or_(is_empty, is_header)

    def _irregular(
        self, block: bytes, names: Sequence[str], earlier_lines: int | None
    ) -> tuple[pa.Table, bytes]:
        """The rows, and the lines of a last one whose quote is still open.

        Executors do not know the number of `earlier_lines` in the file.
        """
        header, separator = self.dialect.header, self.dialect.separator
        on_executor = earlier_lines is None
        named_cells = len(self.headers)
        lines = block.split(b"\n")
        places = self._places(names)
        rows = []
        done = 0
        # The added empty line is a row of its own, unless an open quote swallows it.
        for end, row in records(block.decode() + "\n", separator):
            spans_lines = end > done + 1
            if spans_lines and on_executor:
                raise NotByLinesError(f"{self.name} has line breaks inside quotes")
            if end == len(lines):
                break
            written = b"\n".join(lines[done:end]).decode()
            where = self.name
            if earlier_lines is not None:
                where += f", line {earlier_lines + done + 1}"
            if spans_lines:
                _refuse_stray_quote(written, separator, where)
            done = end
            if not any(row) and not (self.keeps_empty and len(row) == len(header)):
                continue
            if len(row) in (len(header), named_cells):
                if not self._repeats_header(row):
                    rows.append([row[at] or None for at in places])
            elif not _is_comment(written, row, named_cells):
                problem = f"{where}: {self._ragged(row)}: {written[:200]!r}"
                if on_executor and b'"' in block:  # it may be the end of a quoted cell
                    raise NotByLinesError(problem)
                raise InputError(problem)
        columns = [pa.array([row[at] for row in rows], pa.string()) for at in range(len(names))]
        return pa.table(columns, list(names)), b"\n".join(lines[done:])

    def _repeats_header(self, row: Sequence[str]) -> bool:
        cells = zip(row, self.dialect.header, strict=False)
        return all(cell == title for cell, title in cells if title)

    def _ragged(self, row: Sequence[str]) -> str:
        width = len(self.dialect.header)
        separator = self.dialect.separator
        if len(row) < width:
            cause = "the file may be truncated, or have a note below the table"
        elif separator == ",":
            cause = "a decimal comma, or any other comma inside a cell, needs quotes"
        else:
            cause = f"a {separator!r} inside a cell needs quotes"
        return (
            f"the header has {width} cells but this row has {len(row)} ({cause}; "
            f"{spell('separator')} and {spell('header_row')} correct a wrong guess)"
        )


def _with_doubled_quotes(cell: re.Match[bytes]) -> bytes:
    return _ESCAPE.sub(lambda escape: _UNESCAPED[escape[0]], cell[0])


def _is_comment(written: str, row: Sequence[str], width: int) -> bool:
    """A name such as `# of riders`, in a row that lacks only its last cells, makes no comment."""
    if len(row) == 1:
        return written.startswith(("#", "```"))
    is_nearly_whole = max(width / 2, 2) < len(row) < width
    has_numbers = any(cell[:1].isdigit() for cell in row[1:])
    return written.startswith(("# ", "```")) and not (is_nearly_whole and has_numbers)


def _refuse_stray_quote(written: str, separator: str, where: str) -> None:
    """A quote that was never meant to open a cell would swallow rows up to the next one."""
    try:
        list(records(written, separator, strict=True))
    except csv.Error:
        raise InputError(f"{where}: a quote is not closed: {written[:200]!r}") from None
