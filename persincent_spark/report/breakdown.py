"""Who gets the money, by the values of one column: for a table on the page, and as CSV."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from persincent_spark.display import listed
from persincent_spark.engines.base import Aggregates, Frame
from persincent_spark.engines.expressions import Order
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.errors import InputError
from persincent_spark.spelling import spell
from persincent_spark.tables.readers.base import folded
from persincent_spark.tables.writing import write_csv
from persincent_spark.units import label

MOST_COLUMNS, MOST_SHOWN, MOST_PINNED = 5, 20, 200
MOST_IN_CSV, MOST_BYTES = 2000, 120_000
KEY, _COUNT = "\0key", "\0count"


@dataclass(frozen=True)
class Part:
    """One value's totals, or those of several together."""

    value: Any
    stands_for: int  # more than one for the rest together
    totals: Mapping[str, Any]

    def name(self, what: str, longest: int = 40) -> str:
        if self.stands_for > 1:
            return f"{self.stands_for:,} other {what}"
        return label(self.value, longest)


def columns_named(asked: Sequence[str], schema: pa.Schema, unfit: Sequence[str]) -> list[str]:
    """The table's own names for the columns that `by` asks for."""
    known = [f.name for f in schema if f.name not in unfit and not pa.types.is_nested(f.type)]
    if len(asked) > MOST_COLUMNS:
        raise InputError(f"{spell('by')} takes at most {MOST_COLUMNS} columns")
    found = []
    for name in asked:
        same = [name] if name in known else [each for each in known if folded(each) == folded(name)]
        if not same:
            raise InputError(
                f"{spell('by', name)}: the result has only {listed(known)}. To carry a column of "
                f"the input, make it again with {spell('keep', name)}"
            )
        found.append(same[0])
    return list(dict.fromkeys(found))


@dataclass(frozen=True)
class Breakdown:
    """The values that get most, in that order. `whole` has the totals of all."""

    largest: Sequence[Part]
    pinned: Sequence[Part]  # that must be shown, however little they get
    whole: Part

    @classmethod
    def of(cls, rows: Frame, amounts: Sequence[str], pinned: Sequence[Any] = ()) -> "Breakdown":
        """`rows` has KEY, and the `amounts` to add up. The first of them gives the order."""
        sums: Aggregates = {name: ("sum", name) for name in amounts}
        totals = rows.total([KEY], sums).materialize()
        order: Order = [*((name, "descending") for name in amounts), (KEY, "ascending")]

        def parts(frame: Frame, most: int) -> list[Part]:
            return [Part(row.pop(KEY), 1, row) for row in frame.sort(order).fetch(most).to_pylist()]

        kept = []
        if pinned:
            try:
                keys = pa.table({KEY: pa.array(pinned).cast(rows.schema.field(KEY).type)})
            except (pa.ArrowException, OverflowError):
                raise InputError("the run is damaged: its groups are not the summary's") from None
            kept = parts(totals.join(rows.engine.from_arrow(keys), [KEY], "inner"), MOST_PINNED)
        (whole,) = totals.total([], {**sums, _COUNT: ("count", amounts[0])}).fetch().to_pylist()
        return cls(parts(totals, MOST_IN_CSV + 1), kept, Part(None, whole.pop(_COUNT), whole))

    def _with_rest(self, parts: list[Part]) -> list[Part]:
        if len(parts) + 1 >= self.whole.stands_for == len(self.largest):
            return list(self.largest)
        rest = {n: v - sum(p.totals[n] for p in parts) for n, v in self.whole.totals.items()}
        return [*parts, Part(None, self.whole.stands_for - len(parts), rest)]

    def shown(self) -> list[Part]:
        """For the page: the largest, those pinned, and the rest together."""
        first = list(self.largest[:MOST_SHOWN])
        return self._with_rest(first + [each for each in self.pinned if each not in first])

    def csv(self, name: str, columns: Mapping[str, Any]) -> str:
        """In base 64, with as many values as fit. `columns` has a function of a part for each."""
        most = MOST_IN_CSV
        while True:
            parts, file = self._with_rest(list(self.largest[:most])), io.BytesIO()
            names = [_whole_name(each) for each in parts]
            cells = {title: [value(each) for each in parts] for title, value in columns.items()}
            table = pa.table([names, *cells.values()], [name + " " * (name in cells), *cells])
            write_csv(LocalEngine().from_arrow(table), [], file)
            if file.tell() <= MOST_BYTES or not most:
                return base64.b64encode(file.getvalue()).decode()
            most //= 2


def _whole_name(part: Part) -> str:
    if part.stands_for > 1 or isinstance(part.value, bytes):
        return part.name("values", 1000)
    return "" if part.value is None else str(part.value)
