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
from persincent_spark.tables.readers.base import INDEX, Raw, Source, folded, on_engine
from persincent_spark.tables.readers.cells import ColumnTask
from persincent_spark.tables.readers.numbers import Clues

UNREADABLE = "unreadable:"  # before a column's name: the text that could not be read, else null
# "auto" is integer, else number, else text. So is "any", but a typed column stays as it is.
Kind = Literal["id", "number", "flag", "text", "auto", "any"]
Columns = Mapping[str, tuple[str, Kind]]
NO_VALUE = ("NA", "NULL", r"\N")  # empty cells as R and databases write them; #N/A is a fault
NO_TEXT = lit(pa.scalar(None, pa.string()))


def find_header(source: Source, name: str) -> str | None:
    """The header that is `name`, or else differs from it only by case and spacing."""
    found = [header for header in source.headers if header == name]
    found = found or [header for header in source.headers if folded(header) == folded(name)]
    if len(found) > 1:
        raise InputError(
            f"{source.name} has {len(found)} columns named {name} ({listed(found)}): rename one"
        )
    return found[0] if found else None


def missing_column(source: Source, name: str, advice: str = "", option: str = "") -> InputError:
    """The error for an absent column, with the nearest header and `advice`."""
    headers = [header for header in source.headers if header != INDEX]
    near = get_close_matches(name, headers, 1, 0.75)
    hint = f" Is it {near[0]}?" if near else ""
    given = f" (given as {spell(option)})" if option else ""
    if source.is_text and len(headers) == 1:
        advice = (
            f"If the line was split wrongly, pass {spell('separator')} or {spell('header_row')}"
        )
    return InputError(
        f"{source.name} has no column {name}{given}; "
        f"its columns are {listed(headers)}.{hint} {advice}".rstrip()
    )


def read_columns(source: Source, columns: Columns, options: FileOptions) -> Frame:
    """Each output name's (header, kind). Numbers and flags have a column after `UNREADABLE`."""
    frame = stage_columns(source, columns, options)
    judged = [
        UNREADABLE + name for name, (_, kind) in columns.items() if kind in ("number", "flag")
    ]
    absent = {name: NO_TEXT for name in judged if name not in frame.schema.names}
    return on_engine(frame, source.engine).with_columns(absent)


def stage_columns(source: Source, columns: Columns, options: FileOptions) -> Frame:
    """As `read_columns`, but a small table stays in process, and `UNREADABLE` columns are few."""
    found, counts = {}, Counter(source.headers)  # a wide table has too many to search each time
    for name, (asked, kind) in columns.items():
        if (header := asked if counts[asked] == 1 else find_header(source, asked)) is None:
            raise missing_column(source, asked)
        found[name] = (header, kind)
    numeric = {header for header, kind in found.values() if kind == "number"}
    numeric -= {header for header, kind in found.values() if kind not in ("number", "any")}
    raw = source.raw(list(dict.fromkeys(header for header, _ in found.values())), numeric)
    return raw.attempt(partial(_typed, source, found, options))


def _typed(source: Source, columns: Columns, options: FileOptions, raw: Raw) -> Frame:
    frame, chosen, tasks, passed = raw.frame, dict[str, Expr](), {}, {}
    for name, (header, kind) in columns.items():
        held = pa.string() if raw.decode else frame.schema.field(header).type
        kind = "text" if kind == "id" and options.text_ids else kind
        if way := _way(source, header, kind, held):
            tasks[name] = ColumnTask(header, way)
        else:
            chosen |= _projected(name, col(header), kind, held)
            passed[header] = held
    if tasks:
        distinct = list(dict.fromkeys(tasks.values()))
        parser = cells.ColumnParser(distinct, pa.schema(passed), options.decimal, raw.decode)
        frames, seen = frame.scan(parser, {"rows": parser.schema}, cells.merge_clues)
        frame, clues = frames["rows"], seen or {task: {} for task in distinct}
        # Only columns that must be numbers vouch for the mark, so that --keep changes no result.
        marks = {m for t in distinct if t.way == "number" for m in numbers.proven(clues[t])}
        for name, task in tasks.items():
            chosen |= _picked(name, task, clues[task], marks, source)
    elif raw.decode:
        frame = frame.map(raw.decode, pa.schema(passed)).materialize()
    return frame.select({name: chosen[name] for name in columns} | chosen)


def _way(source: Source, header: str, kind: Kind, held: pa.DataType) -> str | None:
    """How a pass over the data must read the column; None if a projection will do."""
    types = pa.types
    if kind not in ("auto", "any") and (types.is_nested(held) or header in source.nested):
        raise InputError(f"the column {header!r} holds lists or records, not single values")
    if held == pa.string():
        if kind in ("number", "flag"):
            return kind
        if source.is_text or header in source.untyped:
            return "auto" if kind == "any" else kind
        return None
    inexact = held == pa.float32() or types.is_decimal(held)
    if kind == "number" and not (inexact or _is_plain_number(held)):
        if held == pa.binary():
            return kind
        raise InputError(f"the column {header!r} holds {held}, not numbers")
    if kind in ("id", "auto") and types.is_decimal(held) and not held.scale:
        return "id"  # as databases export integers
    if kind in ("number", "auto"):
        return "decimal" if inexact else None
    if kind == "flag":
        return None if types.is_boolean(held) or types.is_integer(held) else kind
    return kind if kind == "text" and not types.is_integer(held) else None


def _is_plain_number(held: pa.DataType) -> bool:
    return bool(held in (pa.float64(), pa.bool_()) or pa.types.is_integer(held))


def _projected(name: str, column: Expr, kind: Kind, held: pa.DataType) -> dict[str, Expr]:
    if kind == "number" and held != pa.float64():
        return {name: column.as_float()}
    if kind == "text" and held != pa.string():
        return {name: column.as_text()}
    if kind == "flag" and held != pa.bool_():
        clear = column.eq(0) | column.eq(1)
        return {
            name: clear.choose(column.eq(1), pa.scalar(None, pa.bool_())),
            UNREADABLE + name: clear.choose(NO_TEXT, column.as_text()),
        }
    return {name: column}


def _picked(
    name: str, task: ColumnTask, clues: Clues, marks: set[str], source: Source
) -> dict[str, Expr]:
    """The reading that the whole column's clues bear out."""

    def reading(which: str) -> Expr:
        return col(task.slot(which))

    def number() -> Expr:
        mark = numbers.decimal_mark(task.header, clues, marks, point=source.point_is_decimal)
        regrouped = clues.get(numbers.DOUBT + ("," if mark == "." else "."))
        if regrouped and source.several_dialects:
            raise InputError(
                f"the column {task.header!r} is ambiguous: {regrouped!r} may have a decimal mark "
                "or a thousands separator, since the parts are in different dialects. Save them "
                f"alike, or pass {spell('decimal')} if one mark holds for all"
            )
        return reading(mark).or_else(reading(cells.VALUE)) if regrouped else reading(cells.VALUE)

    if task.way in ("number", "flag", "decimal"):
        bad = {UNREADABLE + name: reading(cells.BAD)} if cells.BAD in clues else {}
        return {name: number() if task.way == "number" else reading(cells.VALUE)} | bad
    if cells.FILLED in clues and cells.FRACTIONAL not in clues:
        return {name: reading(cells.INTEGER)}
    if cells.FILLED in clues and task.way == "auto" and cells.WORDED not in clues:
        with suppress(InputError):  # a doubtful number is better kept as it was written
            return {name: number()}
    return {name: reading(cells.TEXT)}
