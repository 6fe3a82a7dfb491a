"""Finding the separator and the header from the first rows of a file or sheet."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from statistics import median_low
from typing import NamedTuple

from persincent_spark.errors import InputError
from persincent_spark.spelling import argument
from persincent_spark.tables.options import FileOptions
from persincent_spark.tables.readers.base import folded
from persincent_spark.tables.readers.streams import LONGEST_LINE

HEAD_ROWS = 200
BLANKS = " \t\xa0\u202f\u3000\u200b\0\x1a"
_SEPARATORS = ("\t", ";", "|", ",", " ")  # in a tie, the one that is rarest inside cells
_NUMBER = re.compile(r"[-+]?[\d.,]*\d[.,]?([eE][-+]?\d+)?")
_MOST_ROWS_TO_HEADER = 30  # below the first full row
_CONTROL_CHARACTERS = re.compile(r"[\x02-\x08]|^\0")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)  # as Excel reads it
Row = Sequence[str]


@dataclass(frozen=True)
class Dialect:
    """How a CSV file is laid out."""

    separator: str
    header: tuple[str, ...]  # one cell for each cell of a row; some may be empty
    preamble: tuple[bytes, ...]  # the lines down to the header's last

    def begins(self, head: bytes) -> bool:
        """Whether a file begins with the same lines, down to the header."""
        return head.startswith(b"\n".join(self.preamble) + b"\n")


def column_names(header: Row) -> list[str]:
    """The header's cells, with "column N" for an empty one."""
    return [cell or f"column {at + 1}" for at, cell in enumerate(header)]


def records(text: str, separator: str, *, strict: bool = False) -> Iterator[tuple[int, list[str]]]:
    """Each row's last line, counted from 1, and its trimmed cells."""
    csv.field_size_limit(max(csv.field_size_limit(), 64 * LONGEST_LINE))
    lines = io.StringIO(text, newline="\n")
    reader = csv.reader(
        lines, delimiter=separator, skipinitialspace=separator != " ", strict=strict
    )
    for row in reader:
        yield reader.line_num, [cell.strip(BLANKS) for cell in row]


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number, with any decimal mark."""
    return bool(_NUMBER.fullmatch(cell))


def familiarity(row: Row, options: FileOptions) -> int:
    """How many cells are headers that we look for; 0 unless that marks the row as the header."""
    known = {folded(name) for name in options.expected_headers()}
    found = 0
    for cell in set(row):
        words = cell.split("_")  # a wide table has the role at either end
        if any(folded(name) in known for name in (cell, words[0], words[-1])):
            found += 1
    return found if found > 1 else 0


def find_header_row(rows: Sequence[Row], options: FileOptions) -> int | None:
    """The row with the most familiar headers, or else the first that is as full as the data."""
    if options.header_row is not None:
        at = options.header_row - 1
        return at if at < len(rows) and any(rows[at]) else None
    # The filled cells of each row that has any. The first does not count: above an index it is
    # empty.
    filled = {at: sum(1 for cell in row[1:] if cell) for at, row in enumerate(rows) if any(row)}
    if not filled:
        return None
    usual = median_low(filled.values())
    if usual == 0 and any(filled.values()):
        usual = 1
    first_full = next(at for at, count in filled.items() if count >= usual)
    without_numbers = [
        at
        for at in filled
        if at < first_full + _MOST_ROWS_TO_HEADER and not any(map(is_number, rows[at]))
    ]
    candidates = sorted({first_full, *without_numbers})
    most_familiar = max(candidates, key=lambda at: familiarity(rows[at], options))
    if familiarity(rows[most_familiar], options):
        return most_familiar
    above = first_full - 1
    if first_full not in without_numbers and above in without_numbers and filled[above]:
        return above  # a header with gaps, just above the first row of numbers
    return first_full


class _Split(NamedTuple):
    """The head of a file, split by one separator."""

    separator: str
    rows: list[list[str]]
    last_lines: list[int]  # of each row, counted from 1
    header_at: int | None


class _Fit(NamedTuple):
    """How well a separator fits. An earlier field decides before a later one."""

    familiar_headers: int
    share_of_one_width: float
    is_default: bool = False  # the comma, where nothing splits the rows


def sniff(head: bytes, options: FileOptions, name: str) -> Dialect | None:
    """The dialect of a file that begins with `head`; None if it has only blank lines."""
    text = head.decode()
    if not text.strip(BLANKS + "\n"):
        return None
    if _CONTROL_CHARACTERS.search(text[:1000]):
        raise InputError(f"{name} is not text, Parquet or a workbook; is it damaged?")
    splits = [_split(text, separator, options) for separator in _candidates(text, options)]
    best = max(splits, key=lambda split: _fit(split, options))
    if best.header_at is None:
        if options.header_row:
            raise InputError(f"{name} has no header in that {argument('header_row')}")
        raise InputError(f"{name} has no header")
    *preamble, rest = head.split(b"\n", best.last_lines[best.header_at])
    is_quoted = preamble[-1].startswith(b'"') and rest.startswith(b'"')
    body = [row for row in best.rows[best.header_at + 1 :] if any(row)]
    header = _aligned(best.rows[best.header_at], body, is_quoted, best.separator)
    return Dialect(best.separator, header, tuple(preamble))


def _candidates(text: str, options: FileOptions) -> list[str]:
    """The separators to try."""
    if options.separator:
        return [options.separator]
    if line := _SEPARATOR_LINE.match(text):
        return [line[1]]
    return [separator for separator in _SEPARATORS if separator in text or separator == ","]


def _split(text: str, separator: str, options: FileOptions) -> _Split:
    has_separator_line = _SEPARATOR_LINE.match(text) is not None
    rows, last_lines = [], []
    for last_line, row in islice(records(text, separator), HEAD_ROWS + (options.header_row or 0)):
        rows.append([] if has_separator_line and last_line == 1 else row)
        last_lines.append(last_line)
    return _Split(separator, rows, last_lines, find_header_row(rows, options))


def _fit(split: _Split, options: FileOptions) -> _Fit:
    if split.header_at is None:
        return _Fit(-1, 0.0)
    header = split.rows[split.header_at]
    familiar = familiarity(header, options)
    widths = Counter(len(row) for row in split.rows if any(row))
    width, count = widths.most_common(1)[0]
    share = count / widths.total() if width > 1 and len(header) > 1 else 0.0
    if split.separator != " ":
        return _Fit(familiar, share, is_default=share == 0 and split.separator == ",")
    # Any two words would do, so a space must beat the others clearly.
    if share == 1:
        return _Fit(familiar, 0.5)
    if share > 0.5:
        return _Fit(familiar, 0.0)
    return _Fit(0, 0.0)


def _aligned(header: Row, body: Sequence[Row], is_quoted: bool, separator: str) -> tuple[str, ...]:
    """The header, with a cell for any column that every row has and it lacks."""
    header = [header[0].removeprefix("# "), *header[1:]]  # as NumPy writes it
    if not body or any(len(row) != len(header) + 1 for row in body):
        return tuple(header)
    if not any(row[-1] for row in body):  # trailing separators
        return (*header, "")
    # R's row names. With commas and no quotes, the extra cell may be half of a number.
    labels = [row[0] for row in body]
    are_numbered = separator != "," and all(label.isdigit() for label in labels)
    if len(set(labels)) == len(labels) and (is_quoted or are_numbered):
        return ("", *header)
    return tuple(header)
