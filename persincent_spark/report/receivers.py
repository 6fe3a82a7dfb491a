"""Who gets the money: the totals by a column, and incentives against gains."""

import base64
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.columns import GAINED, PEOPLE, SPENT
from persincent_spark.allocation.exact_totals import HEADS, is_paid, paid
from persincent_spark.allocation.grids import Grids
from persincent_spark.display import listed
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Frame
from persincent_spark.engines.expressions import Order, col
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Floats, Hashes, Ints
from persincent_spark.spelling import spell
from persincent_spark.tables.readers.base import folded
from persincent_spark.tables.writing import csv_bytes
from persincent_spark.units import LONGEST_LABEL, label

MOST_COLUMNS = 5  # to total by
MOST_SHOWN = 20  # values on the page, beside those that are pinned
MOST_PINNED = 200
MOST_IN_CSV = 2000
MOST_CSV_BYTES = 120_000
KEY, _COUNT = "\0key", "\0count"  # names that no column of the user's has
BINS = 40
MOST_DOTS = 3500
AXES = ("incentive", "gain")


def columns_named(asked: Sequence[str], schema: pa.Schema, unfit: Sequence[str]) -> list[str]:
    """The table's own names for the columns that `by` asks for."""
    if len(asked) > MOST_COLUMNS:
        raise InputError(f"{spell('by')} takes at most {MOST_COLUMNS} columns")
    known = [
        field.name
        for field in schema
        if field.name not in unfit and not pa.types.is_nested(field.type)
    ]
    return list(dict.fromkeys(_column_named(name, known) for name in asked))


def known_column(name: str, known: Sequence[str]) -> str | None:
    """The one that is `name`, or differs from it only by case and spacing."""
    if name in known:
        return name
    return next((each for each in known if folded(each) == folded(name)), None)


def _column_named(name: str, known: list[str]) -> str:
    if (found := known_column(name, known)) is not None:
        return found
    raise InputError(
        f"{spell('by', name)}: the result has only {listed(known)}. To carry a column of the "
        f"input, make it again with {spell('keep', name)}"
    )


@dataclass(frozen=True)
class BreakdownRow:
    """One value's totals, or those of several together."""

    value: Any
    stands_for: int  # how many values
    totals: Mapping[str, Any]

    @property
    def is_rest(self) -> bool:
        """Whether it stands for all the values that have no row of their own."""
        return self.stands_for > 1

    def name(self, plural: str, longest: int = LONGEST_LABEL) -> str:
        """Its value, or such as "12 other groups"."""
        if self.is_rest:
            return f"{self.stands_for:,} other {plural}"
        return label(self.value, longest)

    def name_in_csv(self) -> str:
        if self.is_rest or isinstance(self.value, bytes):
            return self.name("values", 1000)
        return "" if self.value is None else str(self.value)


CsvColumns = Mapping[str, Callable[[BreakdownRow], float]]  # by title


@dataclass(frozen=True)
class Breakdown:
    """The values that get most, in that order. `whole` has the totals of all."""

    largest: Sequence[BreakdownRow]
    pinned: Sequence[BreakdownRow]  # that must be shown, however little they get
    whole: BreakdownRow

    @classmethod
    def of(cls, table: Frame, amounts: Sequence[str], pinned: Sequence[Any] = ()) -> "Breakdown":
        """`table` has KEY, and the `amounts` to add up. The first of them gives the order."""
        sums: Aggregates = {name: ("sum", name) for name in amounts}
        totals = table.total([KEY], sums).materialize()
        order: Order = [*((name, "descending") for name in amounts), (KEY, "ascending")]

        def first_rows(frame: Frame, most: int) -> list[BreakdownRow]:
            rows = frame.sort(order).fetch(most).to_pylist()
            return [BreakdownRow(row.pop(KEY), 1, row) for row in rows]

        pinned_rows = []
        if pinned:
            try:
                keys = pa.table({KEY: pa.array(pinned).cast(table.schema.field(KEY).type)})
            except (pa.ArrowException, OverflowError):
                raise InputError("the run is damaged: its groups are not the summary's") from None
            pinned_totals = totals.join(table.engine.from_arrow(keys), [KEY], "inner")
            pinned_rows = first_rows(pinned_totals, MOST_PINNED)
        (in_all,) = totals.total([], {**sums, _COUNT: ("count", amounts[0])}).fetch().to_pylist()
        whole = BreakdownRow(None, in_all.pop(_COUNT), in_all)
        return cls(first_rows(totals, MOST_IN_CSV + 1), pinned_rows, whole)

    def _with_rest(self, rows: list[BreakdownRow]) -> list[BreakdownRow]:
        """And a row for all other values. If there is only one other, it keeps its own name."""
        others = self.whole.stands_for - len(rows)
        has_every_value = len(self.largest) == self.whole.stands_for
        if others <= 1 and has_every_value:
            return list(self.largest)
        rest = {
            name: total - sum(row.totals[name] for row in rows)
            for name, total in self.whole.totals.items()
        }
        return [*rows, BreakdownRow(None, others, rest)]

    def shown(self) -> list[BreakdownRow]:
        """For the page: the largest, those pinned, and the rest together."""
        first = list(self.largest[:MOST_SHOWN])
        return self._with_rest(first + [each for each in self.pinned if each not in first])

    def csv(self, title: str, columns: CsvColumns) -> str:
        """In base 64, with as many values as fit. `title` heads the column of values."""
        if title in columns:
            title += " "
        most = MOST_IN_CSV
        while True:
            content = _csv(self._with_rest(list(self.largest[:most])), title, columns)
            if len(content) <= MOST_CSV_BYTES or most == 0:
                return base64.b64encode(content).decode()
            most //= 2


def _csv(rows: list[BreakdownRow], title: str, columns: CsvColumns) -> bytes:
    names = {title: [row.name_in_csv() for row in rows]}
    cells = {name: [cell(row) for row in rows] for name, cell in columns.items()}
    return csv_bytes(pa.table(names | cells))


def by_column(allocation: Frame, column: str, pinned: Sequence[Any] = ()) -> Breakdown:
    """The totals of each value, in grid units. PEOPLE are those who are paid."""
    amounts = {SPENT: col(SPENT), HEADS: col(HEADS), GAINED: col(GAINED)}
    amounts[PEOPLE] = is_paid(allocation).choose(col(HEADS), 0)
    return Breakdown.of(allocation.select({KEY: col(column)} | amounts), [*amounts], pinned)


@dataclass(frozen=True)
class PaymentSpread:
    """Histograms and a sample of those who are paid. Row 0 is incentives, and row 1 gains."""

    edges: Floats
    people: Floats  # in each bin: all who are paid
    dots: Floats  # those with the smallest hashes


@dataclass(frozen=True)
class _Sample:
    counts: Ints
    hashes: Hashes
    dots: Floats

    @classmethod
    def of(cls, counts: Ints, hashes: Hashes, dots: Floats) -> "_Sample":
        kept = np.argsort(hashes)[:MOST_DOTS]
        return cls(counts, hashes[kept], dots[:, kept])

    def merge(self, other: "_Sample") -> "_Sample":
        hashes, dots = np.append(self.hashes, other.hashes), np.hstack([self.dots, other.dots])
        return self.of(self.counts + other.counts, hashes, dots)


def _binned(edges: Floats, payments: pa.Table) -> _Sample:
    dots = np.stack([arrays.to_numpy(payments[axis]) for axis in AXES])
    counts = np.zeros((len(AXES), BINS), dtype=np.int64)
    for row, bounds, values in zip(counts, edges, dots, strict=True):
        places = np.searchsorted(bounds[1:-1], values, side="right")
        np.add.at(row, places, arrays.to_numpy(payments[HEADS]))
    return _Sample.of(counts, arrays.hashes(payments["individual"]), dots)


def _bin_edges(least: float, most: float) -> Floats:
    """The bins reach 0."""
    low, high = min(least, 0.0), max(most, 0.0)
    return np.linspace(low, high if high > low else 1.0, BINS + 1)


def spread(allocation: Frame, grids: Grids) -> PaymentSpread:
    """Bin and sample those who are paid, of whom there must be one."""
    payments = paid(allocation).select(["individual", *AXES, HEADS])
    aggregates: Aggregates = {
        f"{end} {axis}": (end, axis) for axis in AXES for end in ("min", "max")
    }
    (ends,) = payments.total([], aggregates).fetch().to_pylist()
    edges = np.stack([_bin_edges(ends[f"min {axis}"], ends[f"max {axis}"]) for axis in AXES])
    sample = payments.fold(partial(_binned, edges), _Sample.merge)
    assert sample is not None
    return PaymentSpread(edges, grids.people.values(sample.counts), sample.dots)
