"""Columns of any user table, in the types that the caller needs."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from difflib import get_close_matches
from functools import partial
from typing import Literal

import pyarrow as pa

from persincent_spark.display import listed
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import Expr, col, lit
from persincent_spark.errors import InputError
from persincent_spark.spelling import spell
from persincent_spark.tables.options import FileOptions
from persincent_spark.tables.readers import cells, numbers
from persincent_spark.tables.readers.base import INDEX, RawColumns, Source, folded, on_engine
from persincent_spark.tables.readers.cells import ColumnTask
from persincent_spark.tables.readers.numbers import Clues

# The roles that hold money or welfare, and so have a number for each alternative.
AMOUNTS = ("utility", "social", "emissions", "cost", "benefit", "systematic_utility")
UNREADABLE = "unreadable:"  # before a column's name: the text that could not be read, else null
# "auto" is integer, else number, else text. So is "any", but a typed column stays as it is.
Kind = Literal["id", "number", "flag", "text", "auto", "any"]
Columns = Mapping[str, tuple[str, Kind]]  # by output name: the header, and how to read it
NO_VALUE = ("NA", "NULL", r"\N")  # empty cells as R and databases write them; #N/A is a fault
NO_TEXT = lit(pa.scalar(None, pa.string()))
_LEAST_LIKENESS = 0.75  # of a header that is suggested, as `difflib` measures it


def find_header(source: Source, name: str) -> str | None:
    """The header that is `name`, or else differs from it only by case and spacing."""
    found = [header for header in source.headers if header == name]
    if not found:
        found = [header for header in source.headers if folded(header) == folded(name)]
    if len(found) > 1:
        raise InputError(
            f"{source.name} has {len(found)} columns named {name} ({listed(found)}): rename one"
        )
    return found[0] if found else None


def missing_column(source: Source, name: str, advice: str = "", option: str = "") -> InputError:
    """The error for an absent column, with the nearest header and `advice`."""
    headers = [header for header in source.headers if header != INDEX]
    message = f"{source.name} has no column {name}"
    if option:
        message += f" (given as {spell(option)})"
    message += f"; its columns are {listed(headers)}."
    if near := get_close_matches(name, headers, 1, _LEAST_LIKENESS):
        message += f" Is it {near[0]}?"
    if source.is_text and len(headers) == 1:
        advice = (
            f"If the line was split wrongly, pass {spell('separator')} or {spell('header_row')}"
        )
    return InputError(f"{message} {advice}".rstrip())


def read_columns(source: Source, columns: Columns, options: FileOptions) -> Frame:
    """The columns on the source's engine. Numbers and flags have one after `UNREADABLE` too."""
    frame = stage_columns(source, columns, options)
    absent = {}
    for name, (_, kind) in columns.items():
        if kind in ("number", "flag") and UNREADABLE + name not in frame.schema.names:
            absent[UNREADABLE + name] = NO_TEXT
    return on_engine(frame, source.engine).with_columns(absent)


def stage_columns(source: Source, columns: Columns, options: FileOptions) -> Frame:
    """As `read_columns`, but a small table stays in process, and `UNREADABLE` columns are few."""
    header_counts = Counter(source.headers)  # a wide table has too many to search each time
    found = {}
    for name, (asked, kind) in columns.items():
        header = asked if header_counts[asked] == 1 else find_header(source, asked)
        if header is None:
            raise missing_column(source, asked)
        found[name] = (header, kind)
    numeric = {header for header, kind in found.values() if kind == "number"}
    numeric -= {header for header, kind in found.values() if kind not in ("number", "any")}
    headers = list(dict.fromkeys(header for header, _ in found.values()))
    return source.raw(headers, numeric).attempt(partial(_typed, source, found, options))


def _typed(source: Source, columns: Columns, options: FileOptions, raw: RawColumns) -> Frame:
    """Parse the columns that need it in one pass, and then pick each column's reading."""
    frame = raw.frame
    outputs: dict[str, Expr] = {}
    tasks = {}
    unparsed = {}  # the type of each header that needs no parsing
    for name, (header, kind) in columns.items():
        held = pa.string() if raw.decode else frame.schema.field(header).type
        if kind == "id" and options.text_ids:
            kind = "text"
        if way := _way_to_parse(source, header, kind, held):
            tasks[name] = ColumnTask(header, way)
        else:
            outputs |= _projected(name, col(header), kind, held)
            unparsed[header] = held
    if tasks:
        distinct = list(dict.fromkeys(tasks.values()))
        parser = cells.ColumnParser(distinct, pa.schema(unparsed), options.decimal, raw.decode)
        frames, seen = frame.scan(parser, {"rows": parser.schema}, cells.merge_clues)
        frame = frames["rows"]
        clues = seen or {task: {} for task in distinct}
        marks = _proven_marks(clues)
        for name, task in tasks.items():
            outputs |= _picked(name, task, clues[task], marks, source)
    elif raw.decode:
        frame = frame.map(raw.decode, pa.schema(unparsed)).materialize()
    in_asked_order = {name: outputs[name] for name in columns}
    return frame.select(in_asked_order | outputs)


def _way_to_parse(source: Source, header: str, kind: Kind, held: pa.DataType) -> str | None:
    """How a pass over the data must read the column; None if a projection will do."""
    is_nested = pa.types.is_nested(held) or header in source.nested
    if is_nested and kind not in ("auto", "any"):
        raise InputError(f"the column {header!r} holds lists or records, not single values")
    if held != pa.string():
        return _way_to_convert(header, kind, held)
    if kind in ("number", "flag"):
        return kind
    if source.is_text or header in source.untyped:
        return "auto" if kind == "any" else kind
    return None


def _way_to_convert(header: str, kind: Kind, held: pa.DataType) -> str | None:
    """The same, for a column that is not text."""
    is_integer = pa.types.is_integer(held)
    is_decimal = pa.types.is_decimal(held)
    if kind in ("id", "auto") and is_decimal and held.scale == 0:
        return "id"  # as databases export integers
    if kind in ("number", "auto") and (is_decimal or held == pa.float32()):
        return "decimal"
    if kind == "number" and held == pa.binary():
        return "number"
    if kind == "number" and not (is_integer or held in (pa.float64(), pa.bool_())):
        raise InputError(f"the column {header!r} holds {held}, not numbers")
    if kind == "flag" and not (is_integer or held == pa.bool_()):
        return "flag"
    if kind == "text" and not is_integer:
        return "text"
    return None


def _projected(name: str, column: Expr, kind: Kind, held: pa.DataType) -> dict[str, Expr]:
    if kind == "number" and held != pa.float64():
        return {name: column.as_float()}
    if kind == "text" and held != pa.string():
        return {name: column.as_text()}
    if kind == "flag" and held != pa.bool_():
        is_clear = column.eq(0) | column.eq(1)
        return {
            name: is_clear.choose(column.eq(1), pa.scalar(None, pa.bool_())),
            UNREADABLE + name: is_clear.choose(NO_TEXT, column.as_text()),
        }
    return {name: column}


def _proven_marks(clues: Mapping[ColumnTask, Clues]) -> set[str]:
    """Only columns that must be numbers vouch for a mark, so that --keep changes no result."""
    marks = set()
    for task, own_clues in clues.items():
        if task.way == "number":
            marks |= numbers.proven(own_clues)
    return marks


def _picked(
    name: str, task: ColumnTask, clues: Clues, marks: set[str], source: Source
) -> dict[str, Expr]:
    """The reading that the whole column's clues bear out."""
    if task.way in ("number", "flag", "decimal"):
        if task.way == "number":
            picked = {name: _picked_number(task, clues, marks, source)}
        else:
            picked = {name: col(task.slot(cells.VALUE))}
        if cells.BAD in clues:
            picked[UNREADABLE + name] = col(task.slot(cells.BAD))
        return picked
    if cells.FILLED in clues and cells.FRACTIONAL not in clues:
        return {name: col(task.slot(cells.INTEGER))}
    if cells.FILLED in clues and task.way == "auto" and cells.WORDED not in clues:
        with suppress(InputError):  # a doubtful number is better kept as it was written
            return {name: _picked_number(task, clues, marks, source)}
    return {name: col(task.slot(cells.TEXT))}


def _picked_number(task: ColumnTask, clues: Clues, marks: set[str], source: Source) -> Expr:
    """The column's numbers, once its decimal mark is decided."""
    mark = numbers.decimal_mark(task.header, clues, marks, point=source.point_is_decimal)
    value = col(task.slot(cells.VALUE))
    with_thousands = clues.get(numbers.DOUBT + numbers.other_mark(mark))  # such a cell, if any
    if not with_thousands:
        return value
    if source.several_dialects:
        raise InputError(
            f"the column {task.header!r} is ambiguous: {with_thousands!r} may have a decimal mark "
            "or a thousands separator, since the parts are in different dialects. Save them "
            f"alike, or pass {spell('decimal')} if one mark holds for all"
        )
    return col(task.slot(mark)).or_else(value)
