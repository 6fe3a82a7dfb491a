"""The table of limits: reading it, and checking it against itself."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import pyarrow as pa

from persincent_spark.allocation.limits.measures import MEASURES, TOTAL, follows_payment
from persincent_spark.allocation.solution import Limit
from persincent_spark.display import listed, to_pandas
from persincent_spark.engines.base import Engine
from persincent_spark.errors import InputError
from persincent_spark.sizes import SIZES
from persincent_spark.tables.extra_columns import ExtraColumns, FoundColumns
from persincent_spark.tables.limit_columns import (
    FILTER,
    MEASURE,
    as_filter_text,
    by_alternative,
    is_notes,
)
from persincent_spark.tables.options import FileOptions, TableOptions
from persincent_spark.tables.readers.base import Source, folded
from persincent_spark.tables.roles import ColumnRoles
from persincent_spark.tables.sources import open_source
from persincent_spark.tables.typed import (
    NO_VALUE,
    UNREADABLE,
    Kind,
    find_header,
    missing_column,
    read_columns,
)

EACH = "*"
_BOUNDS = ("min", "max")
_OWN = ("measure", *_BOUNDS, "per", "name")
_PERCENT = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+))\s*%")
_WHERE = "where:"


@dataclass(frozen=True)
class Rules:
    """The rows of a table of limits. A filter may still be `EACH`, and a name empty."""

    limits: Sequence[Limit]
    location: str | None = None


@dataclass(frozen=True)
class LimitColumns(ExtraColumns):
    """Headers as the limits write them. The filter `alternative` needs no column of its own."""

    filters: Sequence[str] = ()
    measures: Sequence[str] = ()
    location: str | None = None  # of the table of limits

    def beside_matrices(self) -> list[str]:
        return [*self.filters, *self.measures]

    def find(self, source: Source, layout: ColumnRoles, options: TableOptions) -> FoundColumns:
        """The columns to read. A wide table may have one for each alternative, as for a role."""
        wanted: list[tuple[str, str, Kind]] = [(FILTER, name, "id") for name in self.filters]
        wanted += [(MEASURE, name, "number") for name in self.measures]
        columns: dict[str, tuple[str, Kind]] = {}
        for prefix, name, kind in wanted:
            role = folded(name) if folded(name) in ("individual", "group", "weight") else ""
            header = layout.single.get(role) or find_header(source, name)
            found = {name: header} if header else by_alternative(source, layout, name)
            if not found and prefix == MEASURE:
                advice = f"A measure is {', '.join(MEASURES)} or a column of numbers"
                raise InputError(f"limits: {missing_column(source, name, advice)}")
            if not found and not is_notes(name):
                advice = "If it holds notes, name it notes or put # before its header"
                raise InputError(
                    f"limits: the column {name} of {self.location or 'the limits'} is a filter, "
                    f"but {missing_column(source, name, advice)}"
                )
            columns |= {prefix + key: (header, kind) for key, header in found.items()}
        return FoundColumns({}, columns)


def columns_of(limits: Sequence[Limit], location: str | None = None) -> LimitColumns:
    """The input's columns that these limits name. `location` is their table's, for messages."""
    filters = {name for each in limits for name in each.where} - {"alternative"}
    measures = {name for each in limits for name in (each.measure, each.per) if name}
    return LimitColumns(sorted(filters), sorted(measures - {TOTAL, *MEASURES}), location)


def refuse_too_many(count: int, cause: str) -> None:
    """Refuse more limits than the driver's programs can take."""
    if count > SIZES.most_limits:
        raise InputError(
            f"limits: {cause}, and the most is {SIZES.most_limits:,} limits. Merge values into "
            "larger classes, or solve each region apart"
        )


def read_rules(table: Any, options: TableOptions, engine: Engine) -> Rules:
    """`table` is a path, a table, or a list of dicts."""
    if isinstance(table, list | tuple):
        if not table:
            return Rules([])
        table = _from_dicts(table)
    dialect = FileOptions(decimal=options.decimal)
    source = open_source(table, dialect, engine)
    columns = _columns(source)
    try:
        rows = read_columns(source, columns, dialect).fetch(SIZES.most_limits + 1).to_pylist()
    except InputError as fault:
        raise InputError(f"limits: {fault}") from None
    refuse_too_many(len(rows), f"the table has over {SIZES.most_limits:,} rows")
    empty = _words_for_empty(rows)
    alternative = {"alternative", folded(options.alternative or "alternative")}
    rules = []
    for at, row in enumerate(rows):
        try:
            rules += _rule(row, empty, alternative)
        except InputError as fault:
            raise InputError(f"limits, rule {at + 1}: {fault}") from None
    if not rules:
        raise InputError("limits: the table has no rule")
    return Rules(rules, source.location)


def _from_dicts(rules: Sequence[Any]) -> Any:
    if not all(isinstance(rule, Mapping) for rule in rules):
        raise InputError("limits: a list must hold one dict for each rule")
    keys = dict.fromkeys(key for rule in rules for key in rule)

    def cell(value: Any) -> Any:
        if isinstance(value, list | tuple | set | frozenset):
            return "|".join(sorted(map(str, value))) or "|"
        return str(value) if isinstance(value, int) else value  # pandas would make it a float

    return to_pandas({key: cell(rule.get(key)) for key in keys} for rule in rules)


def _columns(source: Source) -> dict[str, tuple[str, Kind]]:
    own = {name: header for name in _OWN if (header := find_header(source, name))}
    if "measure" not in own or not own.keys() & _BOUNDS:
        raise InputError(
            "limits need the column measure, and min or max; "
            f"this table has {listed(source.headers)}"
        )
    columns: dict[str, tuple[str, Kind]] = {
        name: (header, "number" if name in _BOUNDS else "text") for name, header in own.items()
    }
    return columns | {_WHERE + h: (h, "text") for h in source.named if h not in own.values()}


def _words_for_empty(rows: Sequence[Mapping[str, Any]]) -> Sequence[Any]:
    """NA may be a region. It stands for an empty cell only where it does so in min or max."""
    return [*{row.get(UNREADABLE + name) for row in rows for name in _BOUNDS} & {*NO_VALUE}]


def _rule(row: Mapping[str, Any], empty: Sequence[str], alternative: set[str]) -> list[Limit]:
    """The row's rule, or nothing for a row that is blank or holds only notes."""
    text = {
        name: value.strip()
        for name, value in row.items()
        if isinstance(value, str) and value.strip() not in ("", *empty)
    }
    least, most = (_bound(name, row.get(name), text.get(UNREADABLE + name)) for name in _BOUNDS)
    is_blank = all(is_notes(name.removeprefix(_WHERE)) for name in text)
    if is_blank and least is most is None:
        return []
    if "measure" not in text:
        raise InputError(f"it has no measure: give {', '.join(MEASURES)} or a column of numbers")
    if least is most is None:
        raise InputError(f"{text['measure']} has neither a min nor a max")
    if least is not None and most is not None and least > most:
        name = text.get("name", text["measure"])
        raise InputError(f"the min of {name} is above its max: {least:.15g} > {most:.15g}")
    measure, per = (_measure(text.get(name)) for name in ("measure", "per"))
    if measure == TOTAL:
        raise InputError(f"{TOTAL} is no measure: it belongs in the column per")
    if per is not None and folded(per) == folded(str(measure)):
        raise InputError(f"{measure} per {per} is always 1. For a share, write {TOTAL} as per")
    for name, bound in zip(_BOUNDS, (least, most), strict=True):
        if bound is not None:
            _check_share(name, bound, text.get(UNREADABLE + name), str(measure), per)
    where: dict[str, list[str]] = {}
    for key in (key for key in text if key.startswith(_WHERE)):
        header = key.removeprefix(_WHERE).strip()
        column = "alternative" if folded(header) in alternative else header
        if column in where:
            raise InputError(f"it has two filters on {column}")
        where[column] = _values(header, text[key])
    return [Limit(text.get("name", ""), str(measure), least, most, per, where)]


def _check_share(
    name: str, bound: float, percent: str | None, measure: str, per: str | None
) -> None:
    """`percent` is the bound as it was written, if that was with a percent sign."""
    if percent and per is None:
        raise InputError(
            f"{name} is {percent}, but of what? For a share of all {measure}, write {TOTAL} in "
            f"the column per. For an amount, write {bound:.15g}"
        )
    if per != TOTAL or 0 <= bound <= 1:
        return
    if not percent and 1 < bound <= 100:
        raise InputError(
            f"{name} is a share, and {bound:.15g} would be {100 * bound:,.15g}%: "
            f"write {bound:.15g}% or {bound / 100:.15g}"
        )
    # Other measures can fall on some rows, so that the rest have more than the whole.
    if not percent or follows_payment(measure):
        raise InputError(
            f"{name} is a share, so it must be from 0% to 100%, not {percent or f'{bound:.15g}'}. "
            "For an amount, leave per empty"
        )


def _measure(name: str | None) -> str | None:
    return name.casefold() if name and name.casefold() in (*MEASURES, TOTAL) else name


def _bound(name: str, value: float | None, unread: str | None) -> float | None:
    if unread is not None and unread not in NO_VALUE:
        if not (percent := _PERCENT.fullmatch(unread)):
            raise InputError(f"{name} is not a number: {unread!r}")
        value = float(Decimal(percent[1].replace(",", ".")) / 100)
    if value is None or math.isnan(value) or value == (math.inf if name == "max" else -math.inf):
        return None
    if abs(value) > 1e100:
        raise InputError(f"{name} is out of range: {value:g}")
    return value


def _values(header: str, cell: str) -> list[str]:
    values = as_filter_text(pa.array(cell.split("|"))).to_pylist()
    if is_notes(header):  # any text will do
        return [value for value in dict.fromkeys(values) if value] or [cell]
    if None in values or (EACH in values and len(values) > 1):
        raise InputError(f"the filter on {header} must be a value, a|b or {EACH}, not {cell!r}")
    return list(dict.fromkeys(values))
