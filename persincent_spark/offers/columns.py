"""The columns of candidates and of offers, and what is read straight off them.

A *candidate* is an alternative that is better for society than the individual's default. An
*offer* is a candidate with an incentive. Names that begin with an underscore are never written.
"""

from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from operator import add

import numpy as np
import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.kernels.grid import Grid, exact_sum
from persincent_spark.kernels.pricing import record_cost
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.tables.checks import KEPT
from persincent_spark.tables.ids import id_kind

PERSON = ("individual",)
PAIR = ("individual", "alternative")
OFFERED = (*PAIR, "incentive", "acceptance_probability", "gain", "default_alternative")

PLACE = "_place"  # a row's place among its individual's, from 0
ID_DRAW = "_id_draw"  # a uniform draw from the individual's id: for samples and for ties
REFUSED = "_refused"  # the highest amount that she refused for it; only after a first round
CEILING = "_ceiling"  # the most that she may be offered, after offers that got no reply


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


def costs(grid: Grid, fixed_cost: float | None, offers: pa.Table) -> Ints:
    """What each offer costs if all that its `weight` stands for accept, in grid units."""
    amount = np.rint(grid.scaled(arrays.to_numpy(offers["incentive"])))
    per_person = amount + grid.at_least(fixed_cost or 0.0)
    return record_cost(per_person, weights(offers)).astype(np.int64)


def _cost(grid: Grid, fixed_cost: float | None, offers: pa.Table) -> int:
    return sum(costs(grid, fixed_cost, offers).tolist())


def total_cost(offers: Frame, grid: Grid, fixed_cost: float | None) -> Fraction:
    """What these offers cost if all are accepted, in money."""
    units = offers.fold(partial(_cost, grid, fixed_cost), add) or 0
    return units * grid.unit


def _gain(offers: pa.Table) -> Fraction:
    return exact_sum(arrays.to_numpy(offers["gain"]) * weights(offers))


def total_gain(offers: Frame) -> float:
    """What these offers gain if all are accepted."""
    return float(offers.fold(_gain, add) or 0)
