"""Columns of any user table, in the types that the caller needs."""

import re
from collections.abc import Mapping
from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines.base import Frame
from persincent_spark.errors import InputError
from persincent_spark.tables.options import FileOptions
from persincent_spark.tables.sources import Source

UNREADABLE = "unreadable:"  # before a column's name: the text that could not be read, else null
Kind = Literal["id", "number", "flag", "text", "auto"]


def find_header(source: Source, name: str) -> str | None:
    """The header that is `name`, or else differs from it only by case and spacing."""
    if name in source.headers:
        return name
    plain = [re.sub(r"[\s_-]+", "", each).casefold() for each in (name, *source.headers)]
    return source.headers[plain[1:].index(plain[0])] if plain[0] in plain[1:] else None


def read_columns(
    source: Source, columns: Mapping[str, tuple[str, Kind]], options: FileOptions
) -> Frame:
    """Each output name's (header, kind). A column after `UNREADABLE` may be absent."""
    for header, _ in columns.values():
        if header not in source.headers:
            raise InputError(f"no column {header} among {', '.join(source.headers)}")
    frame = source.read(list(dict.fromkeys(header for header, _ in columns.values())))
    table, out = frame.fetch(), {}
    for name, (header, kind) in columns.items():
        values = table[header]
        if kind == "text":
            values = values.cast(pa.string())
        elif values.type != pa.string():
            wanted = {"number": pa.float64(), "flag": pa.bool_()}
            values = values.cast(wanted.get(kind, values.type))
        elif kind == "flag":
            word = pc.utf8_lower(values)
            true = pc.is_in(word, pa.array(["1", "true", "yes"]))
            known = pc.or_(true, pc.is_in(word, pa.array(["0", "false", "no"])))
            out[UNREADABLE + name] = pc.if_else(pc.or_(known, pc.equal(word, "")), None, values)
            values = pc.if_else(known, true, None)
        else:
            values = pc.if_else(pc.equal(values, ""), None, values)
            whole = pc.all(pc.match_substring_regex(values, r"^(0|-?[1-9]\d{0,17})$")).as_py()
            good = pc.match_substring_regex(values, r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$")
            if kind == "number":
                out[UNREADABLE + name] = pc.if_else(good, None, values)
                values = pc.if_else(good, values, None).cast(pa.float64())
            elif source.is_text and whole and not (kind == "id" and options.text_ids):
                values = values.cast(pa.int64())
            elif source.is_text and kind == "auto" and pc.all(good).as_py():
                values = values.cast(pa.float64())
        out[name] = values
    return frame.engine.from_arrow(pa.table(out))
