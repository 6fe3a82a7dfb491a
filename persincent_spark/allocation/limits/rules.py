"""The table of limits: reading it, and checking it against itself."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import pyarrow as pa

from persincent_spark.allocation.limits.measures import (
    MEASURES,
    TOTAL,
    follows_payment,
    is_redemptions,
)
from persincent_spark.allocation.limits.totals import Limit
from persincent_spark.display import listed, to_pandas
from persincent_spark.engines.base import Engine
from persincent_spark.errors import InputError
from persincent_spark.sizes import SIZES
from persincent_spark.spelling import spell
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
_WHERE = "where:"  # before the header of a filter, in the rows that are read
LARGEST_BOUND = 1e100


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
        columns: dict[str, tuple[str, Kind]] = {}
        for name in self.filters:
            headers = headers_of(name, source, layout)
            if not headers and not is_notes(name):
                advice = "If it holds notes, name it notes or put # before its header"
                raise InputError(
                    f"limits: the column {name} of {self.location or 'the limits'} is a filter, "
                    f"but {missing_column(source, name, advice)}"
                )
            columns |= {FILTER + key: (header, "id") for key, header in headers.items()}
        for name in self.measures:
            stem = options.redemption if is_redemptions(name) else None
            headers = headers_of(stem or name, source, layout)
            if stem:
                headers = {name + key.removeprefix(stem): each for key, each in headers.items()}
            if not headers:
                advice = f"A measure is {', '.join(MEASURES)} or a column of numbers"
                if is_redemptions(name):
                    advice = (
                        f"To count expected uses, name their chances with {spell('redemption')}"
                    )
                raise InputError(f"limits: {missing_column(source, name, advice)}")
            columns |= {MEASURE + key: (header, "number") for key, header in headers.items()}
        return FoundColumns({}, columns)


def headers_of(name: str, source: Source, layout: ColumnRoles) -> dict[str, str]:
    """The input's one header for a name in the limits, or one for each alternative, or none."""
    header = None
    if folded(name) in ("individual", "group", "weight"):
        header = layout.single.get(folded(name))
    header = header or find_header(source, name)
    if header:
        return {name: header}
    return by_alternative(source, layout, name)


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
    for_alternative = {"alternative", folded(options.alternative or "alternative")}
    rules = []
    for at, row in enumerate(rows):
        try:
            rule = _rule(row, empty, for_alternative)
        except InputError as fault:
            raise InputError(f"limits, rule {at + 1}: {fault}") from None
        if rule is not None:
            rules.append(rule)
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
    columns: dict[str, tuple[str, Kind]] = {}
    for name, header in own.items():
        columns[name] = (header, "number" if name in _BOUNDS else "text")
    for header in source.named:
        if header not in own.values():
            columns[_WHERE + header] = (header, "text")
    return columns


def _words_for_empty(rows: Sequence[Mapping[str, Any]]) -> set[str]:
    """NA may be a region. It stands for an empty cell only where it does so in min or max."""
    in_bounds = {row.get(UNREADABLE + name) for row in rows for name in _BOUNDS}
    return {word for word in NO_VALUE if word in in_bounds}


def _rule(row: Mapping[str, Any], empty: set[str], for_alternative: set[str]) -> Limit | None:
    """None for a row that is blank or holds only notes.

    `empty` has the words for an empty cell, and `for_alternative` the headers of that filter.
    """
    stripped = {name: value.strip() for name, value in row.items() if isinstance(value, str)}
    cells = {name: text for name, text in stripped.items() if text and text not in empty}
    least = _bound("min", row.get("min"), cells.get(UNREADABLE + "min"))
    most = _bound("max", row.get("max"), cells.get(UNREADABLE + "max"))
    has_bound = least is not None or most is not None
    if not has_bound and all(is_notes(name.removeprefix(_WHERE)) for name in cells):
        return None
    if "measure" not in cells:
        raise InputError(f"it has no measure: give {', '.join(MEASURES)} or a column of numbers")
    if not has_bound:
        raise InputError(f"{cells['measure']} has neither a min nor a max")
    if least is not None and most is not None and least > most:
        name = cells.get("name", cells["measure"])
        raise InputError(f"the min of {name} is above its max: {least:.15g} > {most:.15g}")

    measure = _measure(cells["measure"])
    per = _measure(cells["per"]) if "per" in cells else None
    if measure == TOTAL:
        raise InputError(f"{TOTAL} is no measure: it belongs in the column per")
    if per is not None and folded(per) == folded(measure):
        raise InputError(f"{measure} per {per} is always 1. For a share, write {TOTAL} as per")
    if least is not None:
        _check_share("min", least, cells.get(UNREADABLE + "min"), measure, per)
    if most is not None:
        _check_share("max", most, cells.get(UNREADABLE + "max"), measure, per)
    where = _filters(cells, for_alternative)
    return Limit(cells.get("name", ""), measure, least, most, per, where)


def _filters(cells: Mapping[str, str], for_alternative: set[str]) -> dict[str, list[str]]:
    where: dict[str, list[str]] = {}
    for key, cell in cells.items():
        if not key.startswith(_WHERE):
            continue
        header = key.removeprefix(_WHERE).strip()
        column = "alternative" if folded(header) in for_alternative else header
        if column in where:
            raise InputError(f"it has two filters on {column}")
        where[column] = _values(header, cell)
    return where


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


def _measure(name: str) -> str:
    """A built-in name may be written in any case. A column's is kept as it is."""
    lower = name.casefold()
    return lower if lower in MEASURES or lower == TOTAL else name


def _bound(name: str, value: float | None, unread: str | None) -> float | None:
    """The `min` or the `max`. `unread` is the cell's text, if that was no plain number."""
    if unread is not None and unread not in NO_VALUE:
        percent = _PERCENT.fullmatch(unread)
        if not percent:
            raise InputError(f"{name} is not a number: {unread!r}")
        value = float(Decimal(percent[1].replace(",", ".")) / 100)
    unbounded = math.inf if name == "max" else -math.inf
    if value is None or math.isnan(value) or value == unbounded:
        return None
    if abs(value) > LARGEST_BOUND:
        raise InputError(f"{name} is out of range: {value:g}")
    return value


def _values(header: str, cell: str) -> list[str]:
    values = as_filter_text(pa.array(cell.split("|"))).to_pylist()
    if is_notes(header):  # any text will do
        return [value for value in dict.fromkeys(values) if value] or [cell]
    if None in values or (EACH in values and len(values) > 1):
        raise InputError(f"the filter on {header} must be a value, a|b or {EACH}, not {cell!r}")
    return list(dict.fromkeys(values))
