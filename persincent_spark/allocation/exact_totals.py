"""An allocation's amounts in grid units, so that any total of them is exact."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.choices import ALLOCATION
from persincent_spark.allocation.columns import GAINED, PEOPLE, SHIFTED, SPENT, UNPAID
from persincent_spark.allocation.grids import Grids
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Frame
from persincent_spark.engines.expressions import Expr, col
from persincent_spark.kernels.payments import expected
from persincent_spark.kernels.segments import Ints
from persincent_spark.tables.checks import REDEMPTION

HEADS = "_heads"  # the people that a record stands for, shifted or not
AMOUNTS = (SPENT, GAINED, SHIFTED, PEOPLE, HEADS)


def sums(*names: str) -> Aggregates:
    """Aggregates that add up each of these columns."""
    return {name: ("sum", name) for name in names}


def headcount(table: pa.Table, grids: Grids) -> Ints:
    """Each row's weight on the people grid."""
    if "weight" not in table.column_names:
        return np.ones(table.num_rows, dtype=np.int64)
    return grids.people.units(arrays.to_numpy(table["weight"]))


def _amounts(grids: Grids, table: pa.Table) -> pa.Table:
    shifted = arrays.differs(table["alternative"], table["default_alternative"]).astype(np.int64)
    has_unpaid = UNPAID in table.column_names
    is_paid = arrays.differs(table["alternative"], table[UNPAID]) if has_unpaid else shifted
    spent = grids.money.units(arrays.to_numpy(table["incentive"]))
    if grids.has_redemption:
        spent = expected(spent, arrays.to_numpy(table[REDEMPTION]))
    spent += grids.fixed_cost * is_paid
    gained = grids.welfare.units(arrays.to_numpy(table["gain"]))
    if "weight" in table.column_names:
        weight = grids.weights(arrays.to_numpy(table["weight"]))
        spent = grids.weighted(spent, weight, up=True)
        gained = grids.weighted(gained, weight, up=False)
    heads = headcount(table, grids)
    for name, values in zip(AMOUNTS, (spent, gained, shifted, shifted * heads, heads), strict=True):
        table = table.append_column(name, pa.array(values))
    return table


def columns_for_totals(allocation: Frame, grids: Grids) -> list[str]:
    """Those of its columns that `with_totals` needs."""
    given = [role for role in ("weight", "group", UNPAID) if role in allocation.schema.names]
    if grids.has_redemption:
        given.append(REDEMPTION)
    return [*ALLOCATION, *given]


def with_totals(allocation: Frame, grids: Grids, kept: Sequence[str] = ()) -> Frame:
    """The allocation with each record's `AMOUNTS`, and of its kept columns only these."""
    plain = allocation.select(dict.fromkeys([*columns_for_totals(allocation, grids), *kept]).keys())
    schema = pa.schema([*plain.schema, *((name, pa.int64()) for name in AMOUNTS)])
    return plain.map(partial(_amounts, grids), schema)


def is_paid(allocation: Frame) -> Expr:
    """Whether she gets an offer: whether she is not on what she would choose without one."""
    unpaid = UNPAID if UNPAID in allocation.schema.names else "default_alternative"
    return ~col("alternative").eq(col(unpaid))


def paid(allocation: Frame) -> Frame:
    """The rows of those who get an offer."""
    return allocation.where(is_paid(allocation))


def assigned(options: Frame, allocation: Frame) -> Frame:
    """The rows of `options`, read from the input, to which the allocation shifts someone."""
    keys = ["individual", "alternative"]
    moved = allocation.where(~col("alternative").eq(col("default_alternative"))).select(keys)
    wanted = options.select(keys).schema
    if moved.schema != wanted:  # the same input in another format can have narrower integers
        moved = moved.map(partial(arrays.conform, schema=wanted), wanted)
    return options.join(moved, keys, "inner")
