"""What every reader hands over."""

import datetime
import json
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines.arrays import Column
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.local import LocalEngine
from persincent_spark.errors import InputError

T = TypeVar("T")
MOST_ROWS_IN_PROCESS = 500_000_000


class NotByLinesError(InputError):
    """Text whose lines cannot be read apart from each other, so not in parallel."""


@dataclass(frozen=True)
class Raw:
    """Columns before they are typed. A small table is in process, whatever the engine."""

    frame: Frame
    decode: Callable[[pa.Table], pa.Table] | None = None  # from lines to columns of text
    in_order: "Callable[[], Raw] | None" = None  # the way out after a NotByLinesError

    def attempt(self, work: "Callable[[Raw], T]") -> T:
        try:
            return work(self)
        except NotByLinesError:
            if self.in_order is None:
                raise
        return work(self.in_order())


@dataclass(frozen=True)
class Source:
    headers: Sequence[str]
    engine: Engine
    raw: Callable[[Sequence[str]], Raw]
    first: Callable[[Sequence[str]], pa.Table]  # the first row, if any, at next to no cost
    location: str | None = None  # None for a table in memory
    is_text: bool = False  # a file that people type: its text is trimmed and typed by content
    untyped: Collection[str] = ()  # other headers whose text is to be typed by content
    nested: Collection[str] = ()  # headers whose text spells out lists or objects
    point_is_decimal: bool = True  # whether 1.234 is about 1 unless other values say otherwise
    several_dialects: bool = False  # so one cell's decimal mark says nothing of another's
    roles: Mapping[str, str] = field(default_factory=dict)  # those that the format itself fixes

    @property
    def name(self) -> str:
        return self.location or "the table"

    def read(self, headers: Sequence[str]) -> Frame:
        """A frame of just these headers."""

        def decoded(raw: Raw) -> Frame:
            if raw.decode is None:
                return moved(raw.frame, self.engine)
            return raw.frame.map(raw.decode, text_schema(headers)).materialize()

        return self.raw(headers).attempt(decoded)


def in_process(table: pa.Table) -> Frame:
    return LocalEngine().from_arrow(table)


def moved(frame: Frame, engine: Engine) -> Frame:
    if frame.engine is engine:
        return frame
    return engine.from_batches(frame.batches(), frame.schema)


def text_schema(headers: Iterable[str]) -> pa.Schema:
    return pa.schema([(header, pa.string()) for header in headers])


def folded(name: str) -> str:
    """A header without its case, spacing and way of encoding accents."""
    return re.sub(r"[\s_.\ufeff-]+", "", unicodedata.normalize("NFKC", name)).casefold()


def listed(names: Sequence[str], most: int = 30) -> str:
    shown = ", ".join(name[:60] for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def cell_text(value: Any, decimal: str | None = None) -> str | None:
    """A value of a column of mixed types, as text that reads back as the same value."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() and abs(value) < 1e16 else repr(float(value))
        if decimal:
            return text.replace(".", decimal)
        # With a fourth decimal, the point cannot be taken for a thousands separator.
        return text + "0" * bool(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text))
    if isinstance(value, Decimal):
        return str(value).replace(".", decimal or ".")
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)


def column_text(column: Column, decimal: str | None) -> Column:
    """Likewise for a column of one type."""
    text = column.cast(pa.string())
    fractional = pa.types.is_floating(column.type) or pa.types.is_decimal(column.type)
    return pc.replace_substring(text, ".", ",") if fractional and decimal == "," else text


def refuse_too_many(rows: float, name: str, engine: Engine) -> None:
    if rows > MOST_ROWS_IN_PROCESS and not engine.distributed:
        raise InputError(
            f"{name} has about {rows:,.0f} rows, and the limit in process is "
            f"{MOST_ROWS_IN_PROCESS:,}: use --engine spark"
        )
