"""tariff.csv: writing it, and reading it back as people save or type it."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pyarrow as pa

from persincent_spark.display import listed
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Engine
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import to_digits
from persincent_spark.offers.tariffs.cells import Cell, covered_labels
from persincent_spark.offers.tariffs.options import ELIGIBLE, MOST_CELLS
from persincent_spark.offers.tariffs.shape import TariffShape, column_name
from persincent_spark.spelling import spell
from persincent_spark.tables.limit_columns import as_filter_text, is_notes
from persincent_spark.tables.options import FileOptions
from persincent_spark.tables.readers.base import Source, folded
from persincent_spark.tables.sources import open_source
from persincent_spark.tables.typed import (
    UNREADABLE,
    Kind,
    find_header,
    missing_column,
    read_columns,
)
from persincent_spark.tables.writing import without_apostrophe

FILE_NAME = "tariff.csv"
FROM, TO = "_from", "_to"  # after the name of a column with bands
_FIGURES = ("people", "expected_people", "expected_spend")  # written, and never read
RATE_TERMS = ("round_to", "min_incentive", "max_incentive")  # a rate costs otherwise without them
_OWN = ("amount", "per", "eligible", *RATE_TERMS, *_FIGURES, "too_few")
_DIGITS = 8
_AMOUNT_IN = re.compile(r"(?i)\s*amount\s*\([^\s/()]{1,4}\)\s*")  # such as "Amount (GBP)"


def refuse_own_names(shape: TariffShape) -> None:
    """Refuse cells by a column that tariff.csv could not be read back with."""
    for name in shape.by:
        if name not in shape.bands and (folded(name) in map(folded, _OWN) or is_notes(name)):
            raise InputError(
                f"{spell('by', name)}: {FILE_NAME} has another use for that header, so rename the "
                "column in the input"
            )


def as_table(shape: TariffShape, cells: Sequence[Cell], settings: Mapping[str, Any]) -> pa.Table:
    """The rows of tariff.csv."""
    columns = {}
    for name in shape.by:
        if name in shape.bands:
            for end, suffix in enumerate((FROM, TO)):
                columns[name + suffix] = pa.array([c.bands[name][end] for c in cells], pa.float64())
        else:
            columns[name] = pa.array([cell.values[name] for cell in cells], pa.string())
    columns["amount"] = pa.array([cell.amount for cell in cells], pa.float64())
    for name in ("per", "eligible"):
        if setting := shape.settings().get(name):
            columns[name] = pa.repeat(setting, len(cells))
    for name in RATE_TERMS:
        if shape.per and (settings.get(name) or (name == "max_incentive" and name in settings)):
            columns[name] = pa.repeat(float(settings[name]), len(cells))
    for name in _FIGURES:
        figures = [to_digits(getattr(cell, name), _DIGITS) for cell in cells]
        columns[name] = pa.array(figures, pa.float64())
    columns["too_few"] = pa.array([cell.too_few for cell in cells], pa.bool_())
    return pa.table(columns)


class GivenTariff(NamedTuple):
    """What a table of amounts says."""

    shape: TariffShape
    cells: list[Cell]
    terms: dict[str, float]
    location: str | None


def read_tariff(
    table: Any, settings: Mapping[str, Any], decimal: str | None, engine: Engine
) -> GivenTariff:
    """Checked against itself, and against any of its shape that `settings` give."""
    options = FileOptions(decimal=decimal)
    source = open_source(table, options, engine)
    asked = TariffShape.of(settings)
    try:
        by, columns = _columns(source, asked)
        read = read_columns(source, columns, options).fetch(2 * MOST_CELLS)
        rows = [row for row in _plain(read, columns).to_pylist() if _is_filled(row)]
        if not 0 < len(rows) <= MOST_CELLS:
            raise InputError(f"it must have 1 to {MOST_CELLS:,} cells")
        cells = [_cell(by, row, at + 1) for at, row in enumerate(rows)]
        shape = _shape(by, cells, rows, asked)
        terms = _terms(rows)
    except InputError as fault:
        raise InputError(f"the tariff's amounts: {fault}") from None
    if settings.get("eligible"):  # so that one file can be tried both ways
        shape = replace(shape, pays_all=asked.pays_all)
    covered_labels(shape, cells)
    return GivenTariff(shape, cells, terms, source.location)


def _columns(source: Source, asked: TariffShape) -> tuple[list[str], dict[str, tuple[str, Kind]]]:
    """The names of the columns that make the cells, and all that is to be read."""
    own = {name: find_header(source, name) for name in _OWN}
    own["amount"] = own["amount"] or next(filter(_AMOUNT_IN.fullmatch, source.named), None)
    if own["amount"] is None:
        raise missing_column(source, "amount")
    columns: dict[str, tuple[str, Kind]] = {"amount": (own["amount"], "number")}
    columns |= {name: (header, "text") for name in ("per", "eligible") if (header := own[name])}
    columns |= {name: (header, "number") for name in RATE_TERMS if (header := own[name])}
    whole = {folded(name) for name in asked.by if name not in asked.bands}
    by = []
    for header in source.named:
        if header in own.values() or is_notes(header):
            continue
        name = column_name(header.strip().removeprefix("'"))
        stem, suffix = _stem_of_band(source, name)
        if suffix and folded(name) not in whole:
            columns[f"band {stem}{suffix}"] = header, "number"
            by.append(stem)
        else:
            columns[f"value {name}"] = header, "text"
            by.append(name)
    return list(dict.fromkeys(by)), columns


def _stem_of_band(source: Source, header: str) -> tuple[str, str | None]:
    """Such as ("km", FROM) for km_from, if the table has km_to as well."""
    for suffix, other in ((FROM, TO), (TO, FROM)):
        word = suffix.lstrip("_")
        stem = header[: -len(word)].rstrip(" _-")
        if stem and header.casefold().endswith(word) and find_header(source, stem + other):
            first = find_header(source, stem + FROM) or header  # both ends take its spelling
            return column_name(first.strip()[: -len("from")].rstrip(" _-")), suffix
    return header, None


def _plain(table: pa.Table, columns: Mapping[str, tuple[str, Kind]]) -> pa.Table:
    """With texts as the input's are compared, and without the apostrophes of `write_csv`."""
    for name, (_, kind) in columns.items():
        if kind == "text":
            text = arrays.whole(table[name])
            text = as_filter_text(without_apostrophe(text).fill_null(text))
            table = table.set_column(table.column_names.index(name), name, text)
    return table


def _is_filled(row: Mapping[str, Any]) -> bool:
    return any(value is not None for value in row.values())


def _number(row: Mapping[str, Any], column: str, number: int) -> float | None:
    """None for an empty cell."""
    if (text := row[UNREADABLE + column]) is not None:
        name = column.removeprefix("band ")
        raise InputError(f"row {number} has {text[:60]!r} as its {name}, which is no number")
    value: float | None = row[column]
    return None if value is None or math.isnan(value) else value


def _cell(by: Sequence[str], row: Mapping[str, Any], number: int) -> Cell:
    amount = _number(row, "amount", number)
    if amount is None or not 0 <= amount < math.inf:
        raise InputError(f"row {number} needs an amount of 0 or more")
    values = {name: row[f"value {name}"] for name in by if f"value {name}" in row}
    bands = {}
    for name in by:
        if name not in values:
            low, high = (_number(row, f"band {name}{end}", number) for end in (FROM, TO))
            low, high = None if low == -math.inf else low, None if high == math.inf else high
            if (-math.inf if low is None else low) >= (math.inf if high is None else high):
                raise InputError(f"in row {number}, the band of {name} does not rise")
            bands[name] = [low, high]
    return Cell(values=values, bands=bands, amount=amount)


def _for_all_rows(rows: Sequence[Mapping[str, Any]], name: str) -> str | None:
    """A setting that the table may give in a column of its own."""
    said = {row.get(name) for row in rows}
    if len({folded(each or "") for each in said}) > 1:
        found = listed(sorted(each or "(empty)" for each in said), 5)
        raise InputError(f"{name} must be the same in every row, and it has {found}")
    setting: str | None = rows[0].get(name)
    return setting


def _terms(rows: Sequence[Mapping[str, Any]]) -> dict[str, float]:
    terms = {}
    for name in RATE_TERMS:
        if name in rows[0]:
            said = {_number(row, name, at + 1) for at, row in enumerate(rows)}
            if len(said) > 1:
                raise InputError(f"{name} must be the same in every row")
            if (value := said.pop()) is not None:
                terms[name] = value
    return terms


def _shape(
    by: Sequence[str], cells: list[Cell], rows: Sequence[Mapping[str, Any]], asked: TariffShape
) -> TariffShape:
    bands = {}
    for name in cells[0].bands:
        bands[name] = sorted({end for cell in cells for end in cell.bands[name] if end is not None})
        if not bands[name]:
            raise InputError(f"{name}{FROM} and {name}{TO} are both empty: remove them")
    eligible = (_for_all_rows(rows, "eligible") or ELIGIBLE[0]).casefold()
    if eligible not in ELIGIBLE:
        raise InputError(f"eligible must be {' or '.join(ELIGIBLE)}, not {eligible[:60]!r}")
    per = _for_all_rows(rows, "per") or asked.per
    shape = TariffShape.of({"by": by, "bands": bands, "per": per, "eligible": eligible})

    def disagree(name: str, own: str) -> InputError:
        return InputError(f"{own}, unlike {spell(name)}. The table says it all: leave that out")

    if asked.per and folded(asked.per) != folded(shape.per or ""):
        raise disagree("per", f"they are per {shape.per}")
    if lacking := sorted(set(map(folded, asked.by)) - set(map(folded, shape.by))):
        raise disagree("by", f"they are not by {listed(lacking)}")
    edges = {folded(name): set(each) for name, each in shape.bands.items()}
    for name, each in asked.bands.items():
        if not set(each) <= edges.get(folded(name), set()):
            raise disagree("bands", f"they have other bands of {name}")
    return shape
