"""What every reader returns, and helpers that readers share."""

import datetime
import json
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.errors import InputError
from persincent_spark.sizes import SIZES
from persincent_spark.spelling import spell
from persincent_spark.tables.readers.numbers import unmarked

T = TypeVar("T")
Stream = tuple[Iterable[pa.Table], pa.Schema]
INDEX = "(index)"  # the header of a table's index, or of its rows' positions
UNNAMED = ("column 1", "Unnamed: 0")  # an index, as pandas and R write it to text
_LEAST_WITH_EXPONENT = 1e16  # as Python prints floats


class NotByLinesError(InputError):
    """Text whose lines cannot be read apart from each other, so not in parallel."""


@dataclass(frozen=True)
class RawColumns:
    """Columns before they are typed. A small table is in process, whatever the engine."""

    frame: Frame
    decode: Callable[[pa.Table], pa.Table] | None = None  # from lines to columns of text
    in_order: "Callable[[], RawColumns] | None" = None  # the way out after a NotByLinesError

    def attempt(self, work: "Callable[[RawColumns], T]") -> T:
        """Do the work, and do it again in order if the lines cannot be read apart."""
        try:
            return work(self)
        except NotByLinesError:
            if self.in_order is None:
                raise
        return work(self.in_order())


@dataclass(frozen=True)
class Source:
    """An opened table: its headers, and ways to read its columns."""

    headers: Sequence[str]
    engine: Engine
    # Its arguments are the headers to read, and those of them that are to become numbers.
    raw: Callable[[Sequence[str], Collection[str]], RawColumns]
    first: Callable[[Sequence[str]], pa.Table]  # the first row, if any, at next to no cost
    location: str | None = None  # None for a table in memory
    is_text: bool = False  # a file that people type: its text is trimmed and typed by content
    may_have_slips: bool = False  # in its ids, since people edit it or what it was loaded from
    untyped: Collection[str] = ()  # other headers whose text is to be typed by content
    nested: Collection[str] = ()  # headers whose text spells out lists or objects
    point_is_decimal: bool = True  # whether 1.234 is about 1 unless other values say otherwise
    several_dialects: bool = False  # so one cell's decimal mark says nothing of another's
    roles: Mapping[str, str] = field(default_factory=dict)  # those that the format itself fixes
    holds_lists: Callable[[str], bool] = lambda _: False  # of a header; ML vectors count
    with_index: "Callable[[], Source] | None" = None  # with a further column INDEX, if it can be

    @property
    def name(self) -> str:
        return self.location or "the table"

    @property
    def named(self) -> list[str]:
        """The headers, less the unnamed index that pandas and R write first."""
        return [h for h in self.headers if h.strip() and h not in UNNAMED]

    @property
    def written_index(self) -> str | None:
        """The header of an unnamed index that was written to a file."""
        return next((h for h in self.headers if h in (*UNNAMED, "__index_level_0__")), None)

    def read(self, headers: Sequence[str]) -> Frame:
        """A frame of just these headers."""

        def decoded(raw: RawColumns) -> Frame:
            if raw.decode is None:
                return on_engine(raw.frame, self.engine)
            return raw.frame.map(raw.decode, text_schema(headers)).materialize()

        return self.raw(headers, ()).attempt(decoded)


def source_in_process(
    headers: Sequence[str],
    engine: Engine,
    read: Callable[[Sequence[str], Collection[str], int | None], pa.Table],
) -> Source:
    """A source that the driver reads. `read` is like `Source.raw`, with a row limit."""

    def raw(names: Sequence[str], numeric: Collection[str]) -> RawColumns:
        return RawColumns(LocalEngine().from_arrow(read(names, numeric, None)))

    def first(names: Sequence[str]) -> pa.Table:
        return read(names, (), 1)

    return Source(headers, engine, raw, first, may_have_slips=True)


def with_positions(
    source: Source, holder: Engine, stream: Callable[[Sequence[str], Collection[str]], Stream]
) -> Source:
    """With a column `INDEX` of the rows' positions, from 0.

    `stream` is like `Source.raw`, and takes every row through the driver, in order. A row that is
    empty in the columns that are read has a position, but is left out.
    """

    def raw(names: Sequence[str], numeric: Collection[str]) -> RawColumns:
        own = [name for name in names if name != INDEX]
        tables, schema = stream(own or source.headers[:1], numeric)

        def numbered() -> Iterator[pa.Table]:
            done = 0
            for table in tables:
                rows = table.append_column(INDEX, pa.array(np.arange(done, done + len(table))))
                done += len(table)
                if own and source.is_text:
                    rows = rows.filter(reduce(pc.or_, map(pc.is_valid, table.columns)))
                yield rows

        with_index = schema.append(pa.field(INDEX, pa.int64()))
        return RawColumns(holder.from_batches(numbered(), with_index).select(names))

    return replace(source, headers=[*source.headers, INDEX], raw=raw)


def on_engine(frame: Frame, engine: Engine) -> Frame:
    """The frame on this engine, copied if it is on another."""
    if frame.engine is engine:
        return frame
    return engine.from_batches(frame.batches(), frame.schema)


def text_schema(headers: Iterable[str]) -> pa.Schema:
    """A schema of text columns."""
    return pa.schema([(header, pa.string()) for header in headers])


def places_of(headers: Sequence[str]) -> dict[str, int]:
    """Where each header first stands."""
    places: dict[str, int] = {}
    for at, header in enumerate(headers):
        places.setdefault(header, at)
    return places


def folded(name: str) -> str:
    """A header without its case, spacing and way of encoding accents."""
    return re.sub(r"[\s_.\ufeff-]+", "", unicodedata.normalize("NFKC", name)).casefold()


def cell_text(value: Any) -> str | None:
    """A value of a column of mixed types, as text that reads back as the same value."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    if isinstance(value, float):
        return _float_text(value)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)


def _float_text(value: float) -> str:
    if value.is_integer() and abs(value) < _LEAST_WITH_EXPONENT:
        return str(int(value))
    text = repr(float(value))
    if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text):
        return text + "0"  # with a fourth decimal, the point cannot be a thousands separator
    return text


def mixed_text(values: Sequence[Any], *, numeric: bool) -> pa.Array:
    """A column of mixed types as text. If `numeric`, stored numbers get no decimal mark."""
    text = pa.array([cell_text(value) for value in values], pa.string())
    if not numeric:
        return text
    written = pa.array([isinstance(value, str) for value in values], pa.bool_())
    return pc.if_else(written, text, unmarked(text))


def refuse_too_many(rows: float, name: str, engine: Engine) -> None:
    """Refuse a table that is too long for the in-process engine."""
    if rows > SIZES.most_rows_in_process and not engine.distributed:
        raise InputError(
            f"{name} has about {rows:,.0f} rows, and the limit in process is "
            f"{SIZES.most_rows_in_process:,}: use {spell('engine', 'spark')}"
        )
