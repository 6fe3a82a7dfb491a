"""The columns that congestion adds to the input, and a batch's choices at any delays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices, Defaults
from persincent_spark.allocation.columns import UNPAID
from persincent_spark.allocation.exact_totals import headcount
from persincent_spark.allocation.grids import Grids
from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.hashing import combine, mix
from persincent_spark.kernels.segments import Array, Codes, Floats, Hashes, Ints, Segments
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import Batch, Flag, label
from persincent_spark.tables.extra_columns import ExtraColumns, FoundColumns
from persincent_spark.tables.limit_columns import FILTER, as_filter_text, by_alternative
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import Source
from persincent_spark.tables.roles import ColumnRoles
from persincent_spark.tables.typed import NO_VALUE, Kind, find_header, missing_column

ON = " facility"  # it is read as a filter is, under a name that no limit can have
FACILITY, DELAY_COST, LOAD = FILTER + ON, "delay_cost", "load"  # in `Rows`


class CongestionColumns(ExtraColumns):
    """Each row's facility, what its delay costs, and the load that it adds."""

    hashed_numbers = (DELAY_COST, LOAD)
    written = (UNPAID,)

    def find(self, source: Source, layout: ColumnRoles, options: TableOptions) -> FoundColumns:
        if layout.has_costs:
            raise InputError(f"{spell('congestion')} needs utilities, which delays can change")
        wanted: list[tuple[str, str, Kind]] = [
            ("facility", FACILITY, "id"),
            ("delay_cost", DELAY_COST, "number"),
        ]
        if options.load is not None:
            wanted.append(("load", LOAD, "number"))
        roles = {}
        columns: dict[str, tuple[str, Kind]] = {}
        for role, name, kind in wanted:
            stem = getattr(options, role) or role
            headers = _headers_of(role, stem, source, layout, options)
            if kind == "id" and len(headers) > 1:  # their types may differ
                kind = "text"
            roles[role] = headers.get(stem, f"{stem}_*")
            for key, header in headers.items():
                columns[name + key.removeprefix(stem)] = (header, kind)
        return FoundColumns(roles, columns)

    def check(
        self, batch: Batch, roles: Mapping[str, str], control: str | None, flag: Flag
    ) -> None:
        for role in (DELAY_COST, LOAD):
            if role in batch.table.column_names:
                _check_on_facilities(batch, role, label(role, roles), flag)


def _headers_of(
    role: str, stem: str, source: Source, layout: ColumnRoles, options: TableOptions
) -> dict[str, str]:
    """In a wide table, one for each alternative that has its own. Or else one for all."""
    if headers := by_alternative(source, layout, stem):
        return headers
    if header := find_header(source, stem):
        return {stem: header}
    if getattr(options, role):
        raise missing_column(source, stem, option=role)
    raise missing_column(source, stem, f"Congestion needs it: name it with {spell(role)}")


def _check_on_facilities(batch: Batch, role: str, name: str, flag: Flag) -> None:
    """A number that is never negative, and that only rows with a facility need."""
    values = batch.values(role)
    flag(f"{name} is negative", values < 0, role)
    unknown = ~np.isfinite(values)
    if unknown.any():
        codes, texts = batch.filter_values(ON)
        is_none = arrays.to_numpy(pc.is_in(texts, pa.array([None, *NO_VALUE])))
        problem = f"{name} is not a finite number, on a row with a facility"
        flag(problem, unknown & ~arrays.decoded(is_none, codes), role)


class Facilities(NamedTuple):
    """What a worker needs of the network."""

    names: Sequence[str]
    load_grid: Grid | None  # for the loads of whole records, if a column gives them


def facility_places(column: arrays.Column, names: Sequence[str]) -> Codes:
    """Each row's facility, as its place in `names`; one past the last for none."""
    codes, values = arrays.ranked(column)
    places = pc.index_in(as_filter_text(values), pa.array(names, pa.string()))
    return arrays.decoded(arrays.to_numpy(places.fill_null(len(names))), codes)


@dataclass(frozen=True)
class Trips:
    """What each iteration needs of one batch."""

    batch: Batch
    grids: Grids
    today: Ints  # each individual's default row
    facility: Codes  # each row's; one past the last for none
    facilities: int  # how many there are
    delay_cost: Floats  # 0 without a facility
    ids: Hashes  # of the individuals
    lot: Floats  # each individual's draw, for ties
    load: Floats | None  # what a person on each row adds to its facility; None for 1
    load_grid: Grid

    @classmethod
    def of(cls, choices: Choices, facilities: Facilities) -> "Trips":
        """From the choices at today's delays."""
        batch, grids = choices.batch, choices.grids
        facility = facility_places(batch.table[FACILITY], facilities.names)
        has_facility = facility < len(facilities.names)
        load = None
        if facilities.load_grid:
            load = np.where(has_facility, batch.values(LOAD), 0.0)
        return cls(
            batch=batch,
            grids=grids,
            today=choices.default,
            facility=facility,
            facilities=len(facilities.names),
            delay_cost=np.where(has_facility, np.nan_to_num(batch.values(DELAY_COST)), 0.0),
            ids=batch.person_hashes,
            lot=grids.terms.tie_break(batch.person_hashes),
            load=load,
            load_grid=facilities.load_grid or grids.people,
        )

    def slim(self) -> "Trips":
        """With only the columns that the greedy needs, to be stored."""
        needed = ["utility", "social", "weight"]
        if self.grids.terms.bounds_incentives:  # barring rows looks up who is held out
            needed.append("individual")
        table = self.batch.table
        table = table.select([name for name in needed if name in table.column_names])
        return replace(self, batch=self._with(table))

    def _with(self, table: pa.Table) -> Batch:
        """New segments, since what they cache is too large to keep between passes."""
        people = Segments(self.batch.people.starts, self.batch.people.rows)
        return Batch(table, people, self.batch.name, self.batch.names)

    def by_row(self, values: Array) -> Array:
        """Each row's facility's value, or 0."""
        return arrays.decoded(np.append(values, np.zeros(1, values.dtype)), self.facility)

    def row_keys(self, rows: Ints) -> Hashes:
        """A hash of each of these rows' individual and alternative."""
        owners = np.searchsorted(self.batch.people.starts, rows, side="right") - 1
        named = arrays.hashes(self.batch.names)[self.batch.name[rows]]
        return mix(combine(mix(self.ids[owners]), named))

    def tolls(self, per_load: Floats) -> Floats:
        """What a person on each row is charged, at these prices for a unit of each load."""
        tolls: Floats = self.by_row(per_load)
        return tolls if self.load is None else tolls * self.load

    def losses(self, ratios: Floats) -> Floats:
        """By how much each row's utility is below today's."""
        losses: Floats = self.delay_cost * self.by_row(ratios - 1)
        return losses

    def at(self, ratios: Floats, grids: Grids | None = None) -> Choices:
        """The knapsack at these delays. Costs and gains count from what she would choose unpaid."""
        utility = self.batch.values("utility") - self.losses(ratios)
        table = self.batch.table
        table = table.set_column(table.column_names.index("utility"), "utility", pa.array(utility))
        return Choices.of(self._with(table), grids or self.grids, Defaults())

    def from_today(self, choices: Choices) -> Choices:
        """The same choices, with gains that count from today's defaults."""
        gain_today = choices.gain.take(self.today)
        return replace(
            choices,
            gain=choices.gain - choices.people.spread(gain_today),
            baseline=choices.baseline + gain_today,
            today=self.today,
        )

    def headcount(self) -> Ints:
        """How many people each record stands for, on the people grid."""
        return headcount(self.batch.table.take(self.today), self.grids)

    def added(self, rows: Ints, heads: Ints) -> Ints:
        """What so many people on each of these rows add to its facility, on `load_grid`."""
        if self.load is None:
            return heads
        return self.load_grid.units(self.load.take(rows) * self.grids.people.values(heads))

    def loads(self, rows: Ints, heads: Ints) -> Ints:
        """Each facility's load, with everyone on her row in `rows`."""
        totals = np.zeros(self.facilities + 1, dtype=np.int64)
        np.add.at(totals, self.facility.take(rows), self.added(rows, heads))
        return totals[:-1]
