"""How many people hold each alternative: before and after the run, and along the curve.

Only the alternatives that see most movement are named. The rest count as one, in the last place.
"""

from dataclasses import dataclass
from functools import partial
from operator import add
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.columns import GAINED, PEOPLE, RANK, SHIFTED, SPENT
from persincent_spark.allocation.curve import Curve
from persincent_spark.allocation.exact_totals import HEADS, headcount, sums
from persincent_spark.allocation.grids import Grids
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import Order, ascending, col, lit
from persincent_spark.kernels.segments import Floats, Ints

MOST_NAMED = 7  # as many as there are colours that all readers can tell apart
LARGEST_MOVES = 8
BEFORE, AFTER = "default_alternative", "alternative"
Move = dict[str, Any]  # its BEFORE and AFTER, and its totals on the grids


@dataclass(frozen=True)
class Transitions:
    """How many people move from each alternative to each other."""

    names: list[Any]
    moved: Floats  # people, by default and by new alternative
    stayed: Floats
    largest: list[Move]  # the moves that gain most
    commonest: list[Move]  # those that most people make

    @property
    def has_others(self) -> bool:
        return bool(self.stayed[-1] or self.moved[-1].any() or self.moved[:, -1].any())


@dataclass(frozen=True)
class SharesByBudget:
    """How many people hold each alternative at each budget."""

    names: list[Any]
    people: Floats  # a row for everyone on her default, then one for each budget


def _busiest(table: Frame) -> pa.Array:
    """From rows of an alternative, the PEOPLE who move to or from it, and the HEADS on it."""
    order: Order = [(PEOPLE, "descending"), (HEADS, "descending"), (AFTER, "ascending")]
    ranked = table.total([AFTER], sums(PEOPLE, HEADS)).sort(order).fetch(MOST_NAMED)
    return arrays.whole(ranked[AFTER])


def _places(column: arrays.Column, names: pa.Array) -> Ints:
    found = pc.index_in(column, value_set=names).fill_null(len(names))
    return arrays.to_numpy(found).astype(np.int64)


def _count_moves(names: pa.Array, pairs: pa.Table) -> Ints:
    """Those who move, and below them a row of those who stay."""
    counts = np.zeros((len(names) + 2, len(names) + 1), dtype=np.int64)
    before, after = (_places(pairs[side], names) for side in (BEFORE, AFTER))
    before[~arrays.differs(pairs[BEFORE], pairs[AFTER])] = -1
    np.add.at(counts, (before, after), arrays.to_numpy(pairs[HEADS]))
    return counts


def transitions(allocation: Frame, grids: Grids) -> Transitions:
    """Count the moves of an allocation that has the columns of `with_totals`."""
    totals = sums(SPENT, GAINED, SHIFTED, PEOPLE, HEADS)
    pairs = allocation.total([BEFORE, AFTER], totals).materialize()
    leaving = pairs.select({AFTER: BEFORE, PEOPLE: PEOPLE, HEADS: HEADS})
    names = _busiest(leaving.union(pairs))
    counts = pairs.fold(partial(_count_moves, names), add)
    assert counts is not None  # a run has individuals
    people = grids.people.values(counts)

    def top_moves(by: str) -> list[Move]:
        order: Order = [(by, "descending"), *ascending(BEFORE, AFTER)]
        rows: list[Move]
        rows = pairs.where(col(SHIFTED) > 0).sort(order).fetch(LARGEST_MOVES).to_pylist()
        return rows

    return Transitions(
        names=names.to_pylist(),
        moved=people[:-1],
        stayed=people[-1],
        largest=top_moves(GAINED),
        commonest=top_moves(PEOPLE),
    )


def _flows(budgets: Ints, grids: Grids, steps: pa.Table) -> pa.Table:
    """Each step adds people to one alternative and takes them from her previous one."""
    people = arrays.runs(steps["individual"])
    steps = steps.take(np.lexsort((arrays.to_numpy(steps[RANK]), people.owner)))
    count, heads = steps.num_rows, headcount(steps, grids)
    # In `both`, she leaves her previous step's alternative; at her first step, her default.
    previous = np.arange(count) - 1
    previous[people.starts] = people.starts + count
    both = pa.concat_arrays([arrays.whole(steps[AFTER]), arrays.whole(steps[BEFORE])])
    row = np.searchsorted(budgets, arrays.to_numpy(steps[SPENT])) + 1
    columns = {
        "row": np.tile(row, 2),
        AFTER: both.take(np.append(np.arange(count), previous)),
        HEADS: np.append(heads, -heads),
    }
    return pa.table(columns)


def _count_flows(rows: int, names: pa.Array, flows: pa.Table) -> Ints:
    counts = np.zeros((rows, len(names) + 1), dtype=np.int64)
    where = (arrays.to_numpy(flows["row"]), _places(flows[AFTER], names))
    np.add.at(counts, where, arrays.to_numpy(flows[HEADS]))
    return counts


def shares(curve: Curve, allocation: Frame, budgets: Ints) -> SharesByBudget:
    """Count the people on each alternative, at each of these budgets on the money grid."""
    columns = ["individual", BEFORE, AFTER]
    if "weight" in curve.columns:
        columns.append("weight")
    steps = curve.ordered.frame.where(col(SPENT) <= int(budgets[-1]))
    steps = steps.select([*columns, RANK, SPENT])
    if curve.origin[SHIFTED]:  # offers that cost nothing, or less, precede the first step
        zeros = {name: lit(pa.scalar(0, steps.schema.field(name).type)) for name in (RANK, SPENT)}
        steps = steps.union(curve.starts.where(~col(AFTER).eq(col(BEFORE))).with_columns(zeros))
    schema = pa.schema([("row", pa.int64()), steps.schema.field(AFTER), (HEADS, pa.int64())])
    flows = steps.map(partial(_flows, budgets, curve.grids), schema, by="individual")
    first_row = lit(pa.scalar(0, pa.int64()))
    defaults = allocation.select({"row": first_row, AFTER: BEFORE, HEADS: HEADS})
    flows = flows.union(defaults).total(["row", AFTER], sums(HEADS)).materialize()
    movement = (col("row") > 0).choose(col(HEADS), 0)
    net = flows.total([AFTER], {PEOPLE: ("sum", movement), HEADS: ("sum", HEADS)})
    names = _busiest(net.with_columns({PEOPLE: abs(col(PEOPLE))}))
    counts = flows.fold(partial(_count_flows, len(budgets) + 1, names), add)
    assert counts is not None
    return SharesByBudget(names.to_pylist(), curve.grids.people.values(np.cumsum(counts, axis=0)))
