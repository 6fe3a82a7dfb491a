"""The columns of candidates and of offers, and what is read straight off them.

A *candidate* is an alternative that is better for society than the individual's default. An
*offer* is a candidate with an incentive. Where people can be paid to stay, or can move unpaid, all
her other alternatives are carried as candidates too, at later places. Names that begin with an
underscore are never written.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from operator import add
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col
from persincent_spark.kernels.grid import Grid, exact_sum
from persincent_spark.kernels.pricing import record_cost
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.tables.checks import KEPT
from persincent_spark.tables.ids import id_kind

PERSON = ("individual",)
PAIR = ("individual", "alternative")
OFFERED = (*PAIR, "incentive", "acceptance_probability", "gain", "default_alternative")
PERIODS, IN_ALL = "periods", "incentive_in_all"  # of `accepted/`, where the choice recurs

PLACE = "_place"  # a row's place among its individual's, from 0
ID_DRAW = "_id_draw"  # a uniform draw from the individual's id: for samples and for ties
REFUSED = "_refused"  # the highest amount that she refused for it; only after a first round
CEILING = "_ceiling"  # the most that she may be offered, after offers that got no reply
IS_DEFAULT = "_is_default"  # only where all her alternatives are carried
CELL, UNIT = "_cell", "_unit"  # for a tariff: the hash of the row's label, and what it is paid per


def carried(schema: pa.Schema) -> list[str]:
    """The input's columns that go with an offer."""
    return [name for name in schema.names if name in ("weight", "group") or name.startswith(KEPT)]


def as_offers(frame: Frame, *more: str) -> Frame:
    """The columns of `offers/`."""
    names = [*OFFERED, *more, *carried(frame.schema)]
    return frame.select({name.removeprefix(KEPT): name for name in names})


def by_pair(frame: Frame, **renamed: str) -> Frame:
    """The individual and the alternative, and some columns under new names: ready for a join."""
    return frame.select({role: role for role in PAIR} | renamed)


def individuals_in(frame: Frame) -> Frame:
    """Each id once."""
    return frame.total(PERSON, {"rows": ("count", "individual")}).select(PERSON)


def kind_of_ids(named: str | None, table: Frame) -> str:
    """The kind of ids that a campaign draws from: the one that it names, or else the table's."""
    return named or id_kind(table.schema.field("individual").type)


def weights(table: pa.Table) -> Floats:
    """How many people each row stands for."""
    if "weight" in table.column_names:
        return arrays.to_numpy(table["weight"])
    return np.ones(table.num_rows)


def blocks(table: pa.Table) -> Iterator[Ints]:
    """Row numbers, a column per individual in order of `PLACE`; a block for each column height."""
    people = arrays.runs(table["individual"])
    order = np.empty(people.rows, dtype=np.int64)
    order[people.spread(people.starts) + arrays.to_numpy(table[PLACE])] = np.arange(people.rows)
    for height in np.flatnonzero(np.bincount(people.sizes)):
        starts = people.starts[people.sizes == height]
        yield order.take(starts + np.arange(height)[:, None])


@dataclass(frozen=True)
class Accounts:
    """What offers cost and gain once they are accepted. Their own amounts are for one period."""

    grid: Grid
    fixed_cost: float
    periods: int

    @classmethod
    def of(cls, grid: Grid, settings: Mapping[str, Any]) -> "Accounts":
        """From a campaign's settings."""
        return cls(grid, settings.get("fixed_cost") or 0.0, settings.get("periods") or 1)

    def costs(self, offers: pa.Table) -> Ints:
        """What each offer costs if all that its `weight` stands for accept, in grid units."""
        amount = np.rint(self.grid.scaled(arrays.to_numpy(offers["incentive"])))
        per_person = amount * self.periods + self.grid.at_least(self.fixed_cost)
        return record_cost(per_person, weights(offers)).astype(np.int64)

    def _cost(self, offers: pa.Table) -> int:
        return sum(self.costs(offers).tolist())

    def total_cost(self, offers: Frame) -> Fraction:
        """In money."""
        return (offers.fold(self._cost, add) or 0) * self.grid.unit

    def total(self, rows: Frame, column: str = "gain") -> float:
        """Of a column that is for one person and period."""
        return float((rows.fold(partial(_weighted_sum, column), add) or 0) * self.periods)


def _weighted_sum(column: str, rows: pa.Table) -> Fraction:
    return exact_sum(arrays.to_numpy(rows[column]) * weights(rows))


def with_incentives(candidates: Frame, offers: Frame) -> Frame:
    """Each candidate with the incentive that she is offered for it, or 0."""
    joined = candidates.join(by_pair(offers, incentive="incentive"), PAIR, "left")
    return joined.with_columns({"incentive": col("incentive").or_else(0.0)})
