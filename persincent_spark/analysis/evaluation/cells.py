"""The second pass over an experiment: totals for each group, set of alternatives and alternative.

A cell's individuals have its alternative. Those who got it, and those who got the control, are
its two sides. The unit of a count is the cluster, or without clusters the individual.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.exact_totals import sums
from persincent_spark.allocation.instance import Instance
from persincent_spark.analysis.evaluation.survey import (
    MOST_MENUS,
    Assignments,
    Survey,
    is_certain,
    menus,
    numbers,
    per_person,
)
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Frame, Output
from persincent_spark.engines.expressions import ascending
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import LARGEST_AMOUNT, Grid
from persincent_spark.kernels.hashing import mix
from persincent_spark.kernels.segments import Array, Hashes, Ints
from persincent_spark.sizes import SIZES

SIDES = ("arm", "control")
LEAST_CHANCE = 1e-9  # beside the inverse of a smaller one, the other weights would round to nothing
PARTS = 1000  # of a cluster, where only some of its members are on a side

# A side's `mass` is its weights over their propensities, and `outcome` is weighted by that mass.
_OF_ROWS = ["records", "people", "squares"]
_OF_ROWS += [f"{side} {what}" for side in SIDES for what in ("records", "mass", "outcome")]
_OF_CLUSTERS = ["clusters", "pairs"]
_OF_CLUSTERS += [f"{side} {what}" for side in SIDES for what in ("clusters", "parts", "split")]
SUMS = [*_OF_ROWS, *_OF_CLUSTERS]
_EXTREMES: Aggregates = {
    "lowest": ("min", "lowest"),
    "highest": ("max", "highest"),
    **{f"{side} chance": ("min", f"{side} chance") for side in SIDES},
}


@dataclass(frozen=True)
class Cells:
    """The largest cells, and every alternative's totals. Both have the columns `SUMS`."""

    layout: "CellLayout"
    each: pa.Table  # also `menu`, `arm`, maybe `group`, and the `lowest` and `highest` outcome
    by_arm: dict[str, Array]  # also each side's least `chance`
    clusters: int | None  # in all, if the table names them


def group_hashes(groups: arrays.Column | None, rows: int) -> Hashes:
    """A hash of each group, and one of its own for a missing group."""
    if groups is None:
        return np.zeros(rows, dtype=np.uint64)
    return np.where(arrays.to_numpy(groups.is_null()), np.uint64(0), arrays.hashes(groups))


def cell_keys(groups: Hashes, menu: Ints, arm: Ints) -> Hashes:
    """One number for each cell."""
    return mix(mix(groups + arm.astype(np.uint64)) + menu.view(np.uint64))


@dataclass(frozen=True)
class CellLayout:
    """How rows are put in cells, and on grids."""

    assignments: Assignments
    names: Sequence[str]  # an alternative's `arm` is its place here
    has_menus: bool
    lowest: float  # outcomes count from here, so that their level cannot reach any figure
    mass: Grid
    outcome: Grid
    largest_weight: float  # `squares` are of weights, over this, and on the grid of the mass

    @classmethod
    def of(
        cls, found: Survey, assignments: Assignments, sizes: Mapping[str, float]
    ) -> "CellLayout":
        """`sizes` has the number of `rows`, and the largest `weight` if there are any."""
        if found.least_chance < LEAST_CHANCE:
            raise InputError(
                f"a propensity of {found.least_chance:g} cannot be that of an arm which was drawn"
            )
        largest = found.heaviest * (found.highest - found.lowest)
        if not max(largest, found.heaviest) <= LARGEST_AMOUNT:
            raise InputError(f"the weighted outcomes of this experiment pass {LARGEST_AMOUNT:g}")
        return cls(
            assignments,
            found.names,
            has_menus=1 < len(found.menus) <= MOST_MENUS,
            lowest=found.lowest,
            mass=Grid.fit(found.heaviest, sizes["rows"]),
            outcome=Grid.fit(largest, sizes["rows"]),
            largest_weight=sizes.get("weight", 1.0),
        )

    def arms(self, choices: Choices) -> Ints:
        """Each row's `arm`. That of a default is 0, and means nothing."""
        places = pc.index_in(choices.batch.names, pa.array(self.names, pa.string())).fill_null(0)
        return arrays.to_numpy(places).astype(np.int64).take(choices.batch.name)

    def menus(self, choices: Choices) -> Ints:
        """Each individual's `menu`."""
        if not self.has_menus:
            return np.zeros(len(choices.people), dtype=np.int64)
        return menus(choices).view(np.int64)


def _totalled(table: pa.Table, keys: Sequence[str], aggregates: Aggregates) -> pa.Table:
    asked = [(name, op) for name, (op, _) in aggregates.items()]
    totals = table.group_by(list(keys), use_threads=False).aggregate(asked)
    return pa.table({k: totals[k] for k in keys} | {n: totals[f"{n}_{op}"] for n, op in asked})


def _rows(layout: CellLayout, keys: Sequence[str], choices: Choices) -> Output[None]:
    """One batch's totals by `keys`. Those whose arm was certain are in no cell."""
    people, weight = choices.people, numbers(choices, "weight")
    got, is_control, _ = layout.assignments.rows(choices)
    rows = np.flatnonzero((choices.batch.name != 0) & ~people.spread(is_certain(choices)))
    owners = people.owner.take(rows)
    chance, outcome = numbers(choices, "propensity"), numbers(choices, "outcome") - layout.lowest
    columns = {
        "menu": layout.menus(choices).take(owners),
        "arm": layout.arms(choices).take(rows),
        "records": np.ones(len(rows), dtype=np.int64),
        "people": layout.mass.units(weight).take(owners),
        "squares": layout.mass.units(weight * (weight / layout.largest_weight)).take(owners),
    }
    if "group" in keys:
        columns["group"] = arrays.take(choices.batch.per_person("group"), owners)
    if "cluster" in keys:
        columns["cluster"] = arrays.hashes(per_person(choices, "cluster")).view(np.int64)[owners]
    mass = layout.mass.units(weight / chance).take(owners)
    weighted = layout.outcome.units(weight / chance * outcome).take(owners)
    on_side = got.take(rows), is_control.take(owners)
    for side, is_on in zip(SIDES, on_side, strict=True):
        columns[f"{side} records"] = is_on.astype(np.int64)
        columns[f"{side} mass"] = np.where(is_on, mass, 0)
        columns[f"{side} outcome"] = np.where(is_on, weighted, 0)
        columns[f"{side} chance"] = np.where(is_on, chance.take(owners), 1.0)
    is_used, outcome = on_side[0] | on_side[1], outcome.take(owners)
    columns["lowest"] = np.where(is_used, outcome, np.inf)
    columns["highest"] = np.where(is_used, outcome, -np.inf)
    return {"cells": _totalled(pa.table(columns), keys, {**sums(*_OF_ROWS), **_EXTREMES})}, None


def _with_counts(are_clusters: bool, table: pa.Table) -> pa.Table:
    """Add `_OF_CLUSTERS` to rows that are each one cluster, or else many lone individuals.

    `pairs` are the ordered pairs within a cluster, and `split` those of which only the first is
    on the side.
    """
    records = arrays.to_numpy(table["records"])
    none = np.zeros_like(records)
    if are_clusters:
        counts = {"clusters": none + 1, "pairs": records * (records - 1)}
    else:
        counts = {"clusters": records, "pairs": none}
    for side in SIDES:
        on = arrays.to_numpy(table[f"{side} records"])
        if are_clusters:
            found = np.minimum(on, 1), PARTS * on // records, on * (records - on)
        else:
            found = on, PARTS * on, none
        counts |= dict(
            zip((f"{side} clusters", f"{side} parts", f"{side} split"), found, strict=True)
        )
    for name in _OF_CLUSTERS:
        table = table.append_column(name, pa.array(counts[name]))
    return table


def _by_arm(cells: Frame, arms: int) -> dict[str, Array]:
    found = cells.total(["arm"], {**sums(*SUMS), **_EXTREMES}).fetch()
    totals = {}
    for name in (*SUMS, *_EXTREMES):
        values = arrays.to_numpy(found[name])
        totals[name] = np.zeros(arms, dtype=values.dtype)
        totals[name][arrays.to_numpy(found["arm"])] = values
    return totals


def count_cells(instance: Instance, layout: CellLayout) -> Cells:
    """One pass, and with clusters a total for each of them."""
    given = instance.rows.frame.schema
    fields = [given.field("group")] if "group" in given.names else []
    fields += [pa.field(name, pa.int64()) for name in ("menu", "arm")]
    keys, has_clusters = [each.name for each in fields], "cluster" in given.names
    if has_clusters:
        fields.append(pa.field("cluster", pa.int64()))
    unit_keys = [each.name for each in fields]
    schema = pa.schema(
        [*fields, *((n, pa.int64()) for n in _OF_ROWS), *((n, pa.float64()) for n in _EXTREMES)]
    )
    kernel = partial(_rows, layout, unit_keys)
    units = instance.scan(kernel, {"cells": schema}, lambda *_: None)[0]["cells"]
    clusters = units.total(["cluster"], sums("records")).count() if has_clusters else None
    units = units.total(unit_keys, {**sums(*_OF_ROWS), **_EXTREMES})
    counted = pa.schema([*units.schema, *((name, pa.int64()) for name in _OF_CLUSTERS)])
    units = units.map(partial(_with_counts, has_clusters), counted)
    cells = units.total(keys, {**sums(*SUMS), **_EXTREMES}).materialize()
    largest = cells.sort([("clusters", "descending"), *ascending(*keys)]).fetch(SIZES.balance_cells)
    return Cells(layout, largest, _by_arm(cells, len(layout.names)), clusters)
