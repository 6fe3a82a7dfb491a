"""Typing a batch of columns, in one pass.

A column's type depends on all of its batches. So each batch gives every reading that may turn out
right, with clues, and the choice among the readings is a mere projection.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.tables.readers.numbers import MARKS, Clues, read_numbers

_ONES = ("1", "1.0", "1,0", "1.00", "1,00")
_ZEROS = ("0", "0.0", "0,0", "0.00", "0,00")
TRUE = (*_ONES, "true", "t", "yes", "y", "vrai", "oui", "wahr", "ja")
FALSE = (*_ZEROS, "false", "f", "no", "n", "faux", "non", "falsch", "nein")
GAPS = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None")
# Postcodes with a leading zero, telephone and card numbers, and codes such as 12E3.
_CODE = r"^(-?0\d|\+|\d{19,}$|\d+[eE]\d+$)"
_FIRST_CELLS = 64  # failing is slow, so a few cells are tried before all

# The names of readings. Each decimal mark names one more: the doubtful cells, read with that mark.
VALUE = "value"
BAD = "bad"  # the cells that could not be read; as a clue, that there are some
INTEGER = "integer"
TEXT = "text"
# The names of clues.
FILLED = "filled"  # some cell is not empty
FRACTIONAL = "fractional"  # some cell is no plain integer
WORDED = "worded"  # some cell is no number

_NUMBER = dict.fromkeys((VALUE, *MARKS), pa.float64())
READINGS = {  # for each way to parse a column
    "number": _NUMBER | {BAD: pa.string()},
    "flag": {VALUE: pa.bool_(), BAD: pa.string()},
    "text": {TEXT: pa.string()},
    "id": {TEXT: pa.string(), INTEGER: pa.int64()},
    "auto": _NUMBER | {TEXT: pa.string(), INTEGER: pa.int64()},
    "decimal": {VALUE: pa.float64()},
}


class _Parsed(NamedTuple):
    readings: dict[str, pa.Array]
    clues: dict[str, str]

    def merged(self, other: "_Parsed") -> "_Parsed":
        return _Parsed(self.readings | other.readings, self.clues | other.clues)


@dataclass(frozen=True)
class ColumnTask:
    """A column to parse, and how."""

    header: str
    way: str  # a key of READINGS

    def slot(self, reading: str) -> str:
        """The name of the column that holds this reading. No user's header can be the same."""
        return f"\0{self.way}\0{reading}\0{self.header}"


@dataclass(frozen=True)
class ColumnParser:
    """The kernel that parses columns of text. Those in `passed` go through as they are."""

    tasks: Sequence[ColumnTask]
    passed: pa.Schema
    decimal: str | None
    decode: Callable[[pa.Table], pa.Table] | None

    @property
    def schema(self) -> pa.Schema:
        made = [(t.slot(name), kind) for t in self.tasks for name, kind in READINGS[t.way].items()]
        return pa.schema([*self.passed, *made])

    def __call__(self, batch: pa.Table) -> tuple[dict[str, pa.Table], dict[ColumnTask, Clues]]:
        if self.decode:
            batch = self.decode(batch)
        columns = {name: batch[name] for name in self.passed.names}
        clues: dict[ColumnTask, Clues] = {}
        for task in self.tasks:
            text = _as_text(arrays.whole(batch[task.header]), task.header)
            parsed = _parse(text, task.way, self.decimal)
            clues[task] = parsed.clues
            for name, kind in READINGS[task.way].items():
                found = parsed.readings.get(name)
                columns[task.slot(name)] = pa.nulls(len(text), kind) if found is None else found
        return {"rows": pa.table(columns)}, clues


def merge_clues(
    left: Mapping[ColumnTask, Clues], right: Mapping[ColumnTask, Clues]
) -> dict[ColumnTask, Clues]:
    """The clues of two batches together, with the least example of each."""
    merged: dict[ColumnTask, Clues] = {}
    for task in left:
        clues = dict(left[task])
        for clue, example in right[task].items():
            clues[clue] = min(example, clues.get(clue, example))
        merged[task] = clues
    return merged


def _as_text(column: pa.Array, header: str) -> pa.Array:
    try:
        return column.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise InputError(f"the column {header!r} holds {column.type}, not text") from None


def _parse(text: pa.Array, way: str, decimal: str | None) -> _Parsed:
    if way == "decimal":  # Arrow prints a float32 as its shortest decimal
        return _Parsed({VALUE: text.cast(pa.float64())}, {})
    if way == "number":
        numbers = read_numbers(text, decimal)
        by_mark = _Parsed(dict(numbers.grouped), dict(numbers.clues))
        return _with_bad_cells(numbers.values, text).merged(by_mark)
    if way == "flag":
        return _with_bad_cells(_flags(text), text)
    as_written = _Parsed({TEXT: text}, {})
    if way == "text":
        return as_written
    if way == "id":
        return as_written.merged(_as_integers(text))
    filled = arrays.only_where(pc.invert(pc.is_in(text, pa.array(GAPS))), text)
    return as_written.merged(_as_integers(filled)).merged(_as_numbers(filled, decimal))


def _flags(text: pa.Array) -> pa.Array:
    word = pc.utf8_lower(pc.utf8_trim_whitespace(text))
    is_true = pc.is_in(word, pa.array(TRUE))
    is_false = pc.is_in(word, pa.array(FALSE))
    return pc.if_else(pc.or_(is_true, is_false), is_true, None)


def _with_bad_cells(values: pa.Array, text: pa.Array) -> _Parsed:
    if values.null_count == text.null_count:
        return _Parsed({VALUE: values}, {})
    is_bad = pc.and_(values.is_null(), pc.not_equal(pc.utf8_trim_whitespace(text), ""))
    return _Parsed({VALUE: values, BAD: arrays.only_where(is_bad, text)}, {BAD: ""})


def _as_integers(text: pa.Array) -> _Parsed:
    """They count only if all are written just as integers print: no leading zero, no plus."""
    clues = {}
    if text.null_count < len(text):
        clues[FILLED] = ""
    with suppress(pa.ArrowInvalid):
        text[:_FIRST_CELLS].cast(pa.int64())
        integers = text.cast(pa.int64())
        if integers.cast(pa.string()).equals(text):
            return _Parsed({INTEGER: integers}, clues)
    return _Parsed({}, clues | {FRACTIONAL: ""})


def _as_numbers(text: pa.Array, decimal: str | None) -> _Parsed:
    """They count only if every cell is a number, and none is a code."""
    worded = _Parsed({}, {WORDED: ""})
    if pc.any(pc.match_substring_regex(text, _CODE)).as_py():
        return worded
    for cells in (text[:_FIRST_CELLS], text):
        numbers = read_numbers(cells, decimal)
        if numbers.values.null_count > cells.null_count:
            return worded
    return _Parsed({VALUE: numbers.values, **numbers.grouped}, dict(numbers.clues))
