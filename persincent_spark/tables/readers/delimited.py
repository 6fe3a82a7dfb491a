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
from persincent_spark.tables.readers.base import NotByLinesError, text_schema
from persincent_spark.tables.readers.dialect import BLANKS, Dialect, column_names, records
from persincent_spark.tables.readers.streams import LONGEST_LINE

_QUOTED, _ESCAPED = re.compile(rb'"(?:[^"\\]|\\.)*"'), re.compile(rb'\\["\\]')
_PLAIN = {b'\\"': b'""', b"\\\\": b"\\"}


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
        return column_names(header[: max(at for at, cell in enumerate(header) if cell) + 1])

    @property
    def preamble(self) -> tuple[bytes, ...]:
        return self.dialect.preamble

    @property
    def layout(self) -> object:
        return self.dialect.separator, self.dialect.header

    def stream(self, blocks: Iterable[bytes], names: Sequence[str]) -> Iterator[pa.Table]:
        """A whole file, from its first line."""
        skip = line = len(self.preamble)
        rest = b""
        for block in blocks:
            if skip:
                *dropped, block = block.split(b"\n", skip)
                skip -= len(dropped)
            block, rest = rest + self._unescaped(block), b""
            table = self._regular(block, names)
            if table is None:
                table, rest = self._irregular(block, names, line)
            line += block.count(b"\n") - rest.count(b"\n")
            if len(rest) > LONGEST_LINE:
                break
            yield table
        if rest:
            raise InputError(
                f"{self.name}, line {line + 1}: a quote is never closed; is the file truncated?"
            )

    def parse(self, block: bytes, names: Sequence[str]) -> pa.Table:
        """Lines from anywhere below the header."""
        table = self._regular(block := self._unescaped(block), names)
        return self._irregular(block, names, None)[0] if table is None else table

    def _unescaped(self, block: bytes) -> bytes:
        """Spark and R put a backslash before a quote. Lines that read only so get it doubled."""
        if b'\\"' not in block:
            return block

        def fits(line: bytes) -> bool:
            try:
                rows = records(line.decode(), self.dialect.separator, strict=True)
                return [len(row) for _, row in rows] == [len(self.dialect.header)]
            except csv.Error:
                return False

        def respelt(line: bytes) -> bytes:
            if b'\\"' not in line or fits(line):
                return line
            doubled = _QUOTED.sub(lambda cell: _ESCAPED.sub(lambda m: _PLAIN[m[0]], cell[0]), line)
            return doubled if fits(doubled) else line

        return b"\n".join(map(respelt, block.split(b"\n")))

    def _places(self, names: Sequence[str]) -> list[int]:
        place = {name: at for at, name in reversed([*enumerate(self.headers)])}
        return [place[name] for name in names]

    def _regular(self, block: bytes, names: Sequence[str]) -> pa.Table | None:
        quotes = block.count(b'"') if b'"' in block else 0
        if quotes % 2 or (quotes and self._spaced_quotes(block)):
            return None
        places = self._places(names)
        try:
            table = self._arrow(block, places)
            if quotes and table.num_rows != block.count(b"\n"):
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
        slots, wanted = (
            [str(at) for at in range(len(self.dialect.header))],
            [str(at) for at in places],
        )
        table = pa_csv.read_csv(
            pa.BufferReader(block),
            pa_csv.ReadOptions(column_names=slots, block_size=max(1 << 20, len(slots) << 12)),
            pa_csv.ParseOptions(delimiter=self.dialect.separator),
            pa_csv.ConvertOptions(
                column_types=text_schema(wanted),
                include_columns=wanted,
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
        rare = (blank.encode() for blank in BLANKS if blank != self.dialect.separator)
        plain = block.isascii()
        if any(blank in block for blank in rare if len(blank) == 1 or not plain) or (
            b'"' in block and self.dialect.separator in BLANKS
        ):
            trimmed = (pc.utf8_trim(column, BLANKS) for column in table.columns)
            table = pa.table([pc.if_else(pc.equal(t, ""), None, t) for t in trimmed], wanted)
        return table

    def _is_filler(self, table: pa.Table, places: Sequence[int]) -> pa.ChunkedArray:
        """Rows that are empty in these columns, or repeat the header as joined files do."""
        empty = repeated = pa.scalar(True)
        for at, column in zip(places, table.columns, strict=True):
            empty = pc.and_(empty, column.is_null())
            if cell := self.dialect.header[at]:
                repeated = pc.and_(repeated, pc.equal(column, cell).fill_null(False))
        return repeated if self.keeps_empty else pc.or_(empty, repeated)

    def _irregular(
        self, block: bytes, names: Sequence[str], line: int | None
    ) -> tuple[pa.Table, bytes]:
        """The rows, and the lines of a last one whose quote is still open.

        `line` counts the file's earlier lines. Executors do not know it.
        """
        header, separator = self.dialect.header, self.dialect.separator
        named = len(self.headers)
        places = self._places(names)
        lines, rows, done = block.split(b"\n"), [], 0
        # The added empty line is a row of its own, unless an open quote swallows it.
        for end, row in records(block.decode() + "\n", separator):
            if end > done + 1 and line is None:
                raise NotByLinesError(f"{self.name} has line breaks inside quotes")
            if end == len(lines):
                break
            written = b"\n".join(lines[done:end]).decode()
            where = self.name if line is None else f"{self.name}, line {line + done + 1}"
            if end > done + 1:
                _refuse_stray_quote(written, separator, where)
            done = end
            if not any(row) and not (self.keeps_empty and len(row) == len(header)):
                continue
            if len(row) == len(header) or len(row) == named:
                if any(cell != title for cell, title in zip(row, header, strict=False) if title):
                    rows.append([row[at] or None if at < len(row) else None for at in places])
            elif not _is_comment(written, row, named):
                error = NotByLinesError if line is None and b'"' in block else InputError
                raise error(f"{where}: {self._ragged(row)}: {written[:200]!r}")
        columns = list(zip(*rows, strict=True)) or [() for _ in names]
        table = pa.table([pa.array(column, pa.string()) for column in columns], list(names))
        return table, b"\n".join(lines[done:])

    def _ragged(self, row: Sequence[str]) -> str:
        width, separator = len(self.dialect.header), self.dialect.separator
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


def _is_comment(written: str, row: Sequence[str], width: int) -> bool:
    """A name such as `# of riders`, in a row that lacks only its last cells, makes no comment."""
    if len(row) == 1:
        return written.startswith(("#", "```"))
    is_nearly_whole = max(width / 2, 2) < len(row) < width and any(c[:1].isdigit() for c in row[1:])
    return written.startswith(("# ", "```")) and not is_nearly_whole


def _refuse_stray_quote(written: str, separator: str, where: str) -> None:
    """A quote that was never meant to open a cell would swallow rows up to the next one."""
    try:
        list(records(written, separator, strict=True))
    except csv.Error:
        raise InputError(f"{where}: a quote is not closed: {written[:200]!r}") from None
