"""A batch of individuals with their facilities, and their choices at any delays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices, Defaults
from persincent_spark.allocation.congestion.columns import DELAY_COST, FACILITY, LOAD
from persincent_spark.allocation.exact_totals import headcount
from persincent_spark.allocation.grids import Grids
from persincent_spark.engines import arrays
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.hashing import combine, mix
from persincent_spark.kernels.segments import Array, Codes, Floats, Hashes, Ints, Segments
from persincent_spark.tables.checks import Batch
from persincent_spark.tables.limit_columns import as_filter_text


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
    facilities: int
    delay_cost: Floats  # 0 without a facility
    ids: Hashes  # of the individuals
    lot: Floats  # each individual's draw, for ties
    load: Floats | None  # what a person on each row adds to its facility; None for 1
    load_grid: Grid

    @classmethod
    def of(cls, choices: Choices, facilities: Facilities) -> "Trips":
        """From the choices at today's delays."""
        batch, grids, names = choices.batch, choices.grids, facilities.names
        facility = facility_places(batch.table[FACILITY], names)
        cost = np.where(facility < len(names), np.nan_to_num(batch.values(DELAY_COST)), 0.0)
        lot = grids.terms.tie_break(batch.person_hashes)
        load, grid = None, facilities.load_grid or grids.people
        if facilities.load_grid:
            load = np.where(facility < len(names), batch.values(LOAD), 0.0)
        ids, count = batch.person_hashes, len(names)
        return cls(batch, grids, choices.default, facility, count, cost, ids, lot, load, grid)

    def slim(self) -> "Trips":
        """With only the columns that the greedy needs, to be stored."""
        batch, has_cap = self.batch, self.grids.terms.max_incentive is not None
        needed = "utility", "social", "weight", *["individual"] * has_cap
        table = batch.table.select([name for name in needed if name in batch.table.column_names])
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
        table, utility = self.batch.table, self.batch.values("utility") - self.losses(ratios)
        table = table.set_column(table.column_names.index("utility"), "utility", pa.array(utility))
        return Choices.of(self._with(table), grids or self.grids, Defaults())

    def from_today(self, choices: Choices) -> Choices:
        """The same choices, with gains that count from today's defaults."""
        back = choices.gain.take(self.today)
        gain, baseline = choices.gain - choices.people.spread(back), choices.baseline + back
        return replace(choices, gain=gain, baseline=baseline, today=self.today)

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
