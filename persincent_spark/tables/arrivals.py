"""The column that says when each individual came. The allocation carries it along."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Bools, Floats, Ints
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import KEPT, Batch, Flag, label
from persincent_spark.tables.extra_columns import ExtraColumns, FoundColumns
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import Source
from persincent_spark.tables.readers.numbers import read_numbers
from persincent_spark.tables.roles import ColumnRoles
from persincent_spark.tables.typed import find_header, missing_column

ARRIVAL = "arrival"
NUMBER, WALL, UTC = range(3)  # the clocks: numbers, times without a zone, and times with one
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_TIME = (  # ISO 8601, and what databases and spreadsheets make of it
    r"^(?P<date>\d{4}[-/.]\d\d[-/.]\d\d)?[ T]?"
    r"(?:(?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?"
    r" ?(?P<zone>Z|UTC|(?P<sign>[-+])(?P<hours_ahead>\d\d)(?::?(?P<minutes_ahead>\d\d))?)?)?$"
)


class Moments(NamedTuple):
    """Some arrivals. A time is in seconds since 1970."""

    seconds: Floats  # NaN where there is none
    clock: Ints


def moments_of(column: arrays.Column) -> Moments:
    """From numbers, times, dates or durations, or from their text as ISO 8601 writes it."""
    column = arrays.whole(column)
    kind = column.type
    if arrays.is_text(kind):
        places, texts = arrays.ranked(arrays.as_type(column, pa.string()).fill_null(""))
        seconds, clocks = _of_text(texts)
        return Moments(seconds.take(places), clocks.take(places))
    clock = NUMBER
    if pa.types.is_date(kind):
        column = column.cast(pa.timestamp("ms"))
        kind = column.type
    if pa.types.is_timestamp(kind):
        clock = WALL if kind.tz is None else UTC
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
        seconds = _floats(column.cast(pa.int64())) / _PER_SECOND[kind.unit]
    elif pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        seconds = _floats(column)
    else:
        seconds = np.full(len(column), np.nan)
    return Moments(seconds, np.full(len(column), clock))


def _floats(column: pa.Array) -> Floats:
    return arrays.to_numpy(column.cast(pa.float64(), safe=False).fill_null(np.nan))


def _of_text(texts: pa.Array) -> Moments:
    """A time of day alone is taken for one on the first day of 1970."""
    texts = pc.utf8_trim_whitespace(texts)
    found = pc.extract_regex(pc.if_else(pc.equal(texts, ""), None, texts), _TIME)
    parts = {field.name: each for field, each in zip(found.type, found.flatten(), strict=True)}

    def has(part: str) -> Bools:
        return arrays.to_numpy(pc.not_equal(parts[part], "").fill_null(False))

    def number(part: str) -> Floats:
        return _floats(pc.if_else(has(part), parts[part], "0"))

    dates = pc.replace_substring_regex(parts["date"], "[/.]", "-")
    days = pc.strptime(dates, "%Y-%m-%d", "s", error_is_null=True)
    seconds = np.where(has("date"), _floats(days.cast(pa.int64())), 0.0)
    seconds += 3600 * number("hour") + 60 * number("minute") + number("second")
    ahead = 3600 * number("hours_ahead") + 60 * number("minutes_ahead")
    seconds -= np.where(
        arrays.to_numpy(pc.equal(parts["sign"], "-").fill_null(False)), -ahead, ahead
    )
    is_time = has("date") | has("hour")
    numbers = _floats(read_numbers(pc.if_else(is_time, None, texts), None).values)
    clock = np.where(is_time, np.where(has("zone"), UTC, WALL), NUMBER)
    return Moments(np.where(is_time, seconds, numbers), clock)


@dataclass(frozen=True)
class ArrivalColumn(ExtraColumns):
    """One value for each individual."""

    name: str

    def beside_matrices(self) -> list[str]:
        return [self.name]

    def headers(self, source: Source) -> list[str]:
        return [header] if (header := find_header(source, self.name)) else []

    def find(self, source: Source, layout: ColumnRoles, options: TableOptions) -> FoundColumns:
        header = find_header(source, self.name)
        if header is None:
            raise missing_column(source, self.name, option=ARRIVAL)
        if ARRIVAL in options.keep and find_header(source, ARRIVAL) != header:
            raise InputError(
                f"{spell('keep', ARRIVAL)}: the output has {header} under that name; rename it in "
                "the input"
            )
        return FoundColumns({ARRIVAL: header}, {KEPT + ARRIVAL: (header, "any")})

    def check(
        self, batch: Batch, roles: Mapping[str, str], control: str | None, flag: Flag
    ) -> None:
        column, name = KEPT + ARRIVAL, label(ARRIVAL, roles)
        seconds, _ = moments_of(batch.table[column])
        is_usable = np.abs(seconds) <= 1e100
        problem = f"{name} is missing, or is not a number or a time such as 2026-01-05 09:30"
        flag(problem, ~is_usable, column)
        own = arrays.whole(batch.table[column])
        varies = arrays.unequal(own, arrays.take(own, batch.people.spread(batch.people.starts)))
        flag(f"{name} differs between the rows of one id", varies & is_usable, column)
