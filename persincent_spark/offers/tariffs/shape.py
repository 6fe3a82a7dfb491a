"""A tariff's shape: the columns that make its cells, and the cell of each row of the input.

The cells are not known until the input has been read. So a row carries a hash of its *label*: its
value in each column, or the number of its band. The same pass counts who has each label.
"""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.limits.rules import headers_of
from persincent_spark.display import listed
from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import exact_sums
from persincent_spark.kernels.segments import Array, Bools, Floats, Ints
from persincent_spark.offers.columns import CELL, UNIT, weights
from persincent_spark.offers.tariffs.options import MOST_CELLS
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import Batch, Flag
from persincent_spark.tables.extra_columns import ExtraColumns, FoundColumns
from persincent_spark.tables.limit_columns import FILTER, MEASURE
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import Source, folded
from persincent_spark.tables.roles import ColumnRoles
from persincent_spark.tables.typed import Kind, missing_column

ALTERNATIVE, DEFAULT, GAIN = "alternative", "default", "gain"  # need no column of the input
_BUILT_IN = {folded(name): name for name in (ALTERNATIVE, DEFAULT, GAIN)}
_BUILT_IN[folded("default_alternative")] = DEFAULT
# A file's rows may each have bands of their own, which together cut the input finer.
MOST_LABELS = 25 * MOST_CELLS
Label = tuple[str | int | None, ...]


def column_name(name: str) -> str:
    """As a tariff's settings have it."""
    return _BUILT_IN.get(folded(name), name.strip())


class LabelCount(NamedTuple):
    """Those who may be paid under one label."""

    label: Label
    individuals: int
    people: Fraction


@dataclass(frozen=True)
class LabelCounts:
    """By the hash of the label. Adding is associative and commutative."""

    by_key: Mapping[int, LabelCount] = field(default_factory=dict)
    are_too_many: bool = False  # to be counted

    @classmethod
    def of(cls, counts: Iterable[tuple[int, LabelCount]]) -> "LabelCounts":
        """From keys that may repeat."""
        sums: dict[int, LabelCount] = {}
        for key, (label, individuals, people) in counts:
            own = sums.get(key, LabelCount(label, 0, Fraction()))
            sums[key] = LabelCount(label, own.individuals + individuals, own.people + people)
        return cls(are_too_many=True) if len(sums) > MOST_LABELS else cls(sums)

    def __add__(self, other: "LabelCounts") -> "LabelCounts":
        if self.are_too_many or other.are_too_many:
            return LabelCounts(are_too_many=True)
        return LabelCounts.of([*self.by_key.items(), *other.by_key.items()])


@dataclass(frozen=True)
class TariffShape(ExtraColumns):
    """All of a tariff but its amounts."""

    by: tuple[str, ...] = ()
    bands: Mapping[str, Sequence[float]] = field(default_factory=dict)  # for some of `by`
    per: str | None = None
    pays_all: bool = False
    is_from_file: bool = field(default=False, compare=False)  # for messages

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "TariffShape":
        """From checked settings. A column with bands makes cells, even if `by` leaves it out."""
        by = {folded(name): name for name in map(column_name, settings.get("by") or ())}
        bands = {}
        for header, edges in (settings.get("bands") or {}).items():
            name = column_name(header)
            bands[by.setdefault(folded(name), name)] = list(edges)
        per = column_name(settings["per"]) if settings.get("per") else None
        if names := {*bands, per} & {ALTERNATIVE, DEFAULT}:
            raise InputError(f"{names.pop()} is no number, so it can have no bands and no rate")
        if GAIN in by.values() and GAIN not in bands:
            raise InputError(f"to make cells of gain, cut it with {spell('bands')}")
        pays_all, is_from_file = settings.get("eligible") == "all", bool(settings.get("amounts"))
        return cls(tuple(by.values()), bands, per, pays_all, is_from_file)

    def settings(self) -> dict[str, Any]:
        """The reverse of `of`."""
        values = {"by": list(self.by), "bands": dict(self.bands), "per": self.per}
        eligible = {"eligible": "all" if self.pays_all else "switchers"}
        return {name: value for name, value in values.items() if value} | eligible

    @property
    def band_count(self) -> int:
        """The cells that each combination of the other columns has."""
        return math.prod(len(edges) + 1 for edges in self.bands.values())

    def refuse_too_many(self, count: int | None) -> None:
        """`count` is None for more cells than were counted."""
        if count is not None and count <= MOST_CELLS:
            return
        many = f"over {MOST_LABELS:,}" if count is None else f"{count:,}"
        raise InputError(
            f"a tariff by {listed(self.by)} has {many} cells, and the most is {MOST_CELLS:,}. Use "
            f"fewer columns or bands, and cut any column of numbers with {spell('bands')}"
        )

    def is_eligible(self, gain: Floats) -> Bools:
        """Which of the rows with these gains may be paid."""
        return np.ones(len(gain), dtype=bool) if self.pays_all else gain > 0

    def find(self, source: Source, layout: ColumnRoles, options: TableOptions) -> FoundColumns:
        """They are read as those of limits are, so the fingerprint covers them."""
        wanted: list[tuple[str, str, Kind, str]] = [
            (name, MEASURE, "number", "bands") if name in self.bands else (name, FILTER, "id", "by")
            for name in self.by
        ]
        if self.per:
            wanted.append((self.per, MEASURE, "number", "per"))
        columns: dict[str, tuple[str, Kind]] = {}
        for name, prefix, kind, option in wanted:
            if name in _BUILT_IN.values():
                continue
            headers = headers_of(name, source, layout)
            if not headers:
                advice = "A tariff may also name alternative, default and gain"
                if self.is_from_file:
                    advice += ", and a band needs the two columns COL_from and COL_to"
                    lacking = missing_column(source, name, advice)
                    raise InputError(f"the tariff's amounts go by {name}, but {lacking}")
                raise InputError(f"tariff: {missing_column(source, name, advice, option)}")
            columns |= {prefix + key: (header, kind) for key, header in headers.items()}
        return FoundColumns({}, columns)

    def check(
        self, batch: Batch, roles: Mapping[str, str], control: str | None, flag: Flag
    ) -> None:
        if self._is_per_column:
            column = f"{MEASURE}{self.per}"
            flag(
                f"{self.per}, which is paid by the unit, is negative",
                batch.values(column) < 0,
                column,
            )

    @property
    def _is_per_column(self) -> bool:
        return self.per not in (None, GAIN)

    def fields(self) -> list[pa.Field]:
        """The columns that `of_rows` gives."""
        fields = [pa.field(CELL, pa.int64())] if self.by else []
        return [*fields, pa.field(UNIT, pa.float64())] if self._is_per_column else fields

    def of_rows(
        self, batch: Batch, rows: Ints, defaults: Ints, gain: Floats
    ) -> tuple[dict[str, Array], LabelCounts]:
        """For these rows of a checked batch, whose defaults are at `defaults`."""
        columns = {}
        if self._is_per_column:
            columns[UNIT] = batch.values(f"{MEASURE}{self.per}")[rows]
        keys = np.zeros(len(rows), dtype=np.int64)
        if self.by:
            columns[CELL] = keys
        paid = np.flatnonzero(self.is_eligible(gain))
        if not len(paid):
            return columns, LabelCounts()
        coded = [
            self._coded(name, batch, rows[paid], defaults[paid], gain[paid]) for name in self.by
        ]
        number, examples = _combinations([codes for codes, _ in coded], len(paid))
        if len(examples) > MOST_LABELS:
            return columns, LabelCounts(are_too_many=True)

        labels = [tuple(values[codes[row]] for codes, values in coded) for row in examples]
        hashes = list(map(_key, labels))
        keys[paid] = np.array(hashes).take(number)
        owner = batch.people.owner[rows[paid]]
        _, once = np.unique(owner * len(labels) + number, return_index=True)
        individuals = np.bincount(number[once]).tolist()
        people = exact_sums(weights(batch.table)[rows[paid][once]], number[once])
        counts = [LabelCount(each, individuals[at], people[at]) for at, each in enumerate(labels)]
        return columns, LabelCounts.of(zip(hashes, counts, strict=True))

    def _coded(
        self, name: str, batch: Batch, rows: Ints, defaults: Ints, gain: Floats
    ) -> tuple[Array, Sequence[str | int | None]]:
        """Each row's part of its label, as a place in a list."""
        if name in self.bands:
            edges = self.bands[name]
            values = gain if name == GAIN else batch.values(MEASURE + name)[rows]
            return np.searchsorted(edges, values, side="right"), range(len(edges) + 1)
        codes, texts = batch.filter_values(ALTERNATIVE if name == DEFAULT else name)
        return codes[defaults if name == DEFAULT else rows], texts.to_pylist()


POSTED = TariffShape(per=GAIN)  # one rate for everybody


def _combinations(codes: Sequence[Array], rows: int) -> tuple[Ints, Ints]:
    """Each row's combination of codes as a number from 0, and a row that has each."""
    number = np.zeros(rows, dtype=np.int64)
    for each in codes:
        ranks, _ = arrays.ranked(pa.array(number * (int(each.max()) + 1) + each))
        number = ranks.astype(np.int64)
    examples = np.empty(number.max() + 1, dtype=np.int64)
    examples[number] = np.arange(rows)
    return number, examples


def _key(label: Label) -> int:
    return int.from_bytes(
        hashlib.blake2b(repr(label).encode(), digest_size=8).digest(), signed=True
    )
