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
from persincent_spark.analysis.evaluation.columns import (
    ArmNames,
    is_certain,
    menu_hashes,
    own_numbers,
    own_values,
)
from persincent_spark.analysis.evaluation.folds import integer_fields, totalled
from persincent_spark.analysis.evaluation.overview import MOST_MENUS, ExperimentOverview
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

_SUMS_OF_ROWS = [
    "records",
    "people",  # weights
    "squares",  # of weights
    "arm records",
    "arm mass",  # weights over propensities
    "arm outcome",  # weighted by that mass
    "control records",
    "control mass",
    "control outcome",
]
_SUMS_OF_CLUSTERS = [
    "clusters",
    "pairs",  # ordered pairs within a cluster
    "arm clusters",  # those with anybody on this side
    "arm parts",  # each cluster's share on this side, in PARTS
    "arm split",  # pairs of which only the first is on this side
    "control clusters",
    "control parts",
    "control split",
]
SUMS = _SUMS_OF_ROWS + _SUMS_OF_CLUSTERS
_EXTREMES: Aggregates = {
    "lowest": ("min", "lowest"),  # outcome
    "highest": ("max", "highest"),
    "arm chance": ("min", "arm chance"),
    "control chance": ("min", "control chance"),
}
_OF_ROWS: Aggregates = {**sums(*_SUMS_OF_ROWS), **_EXTREMES}
_OF_CELLS: Aggregates = {**sums(*SUMS), **_EXTREMES}


def group_hashes(groups: arrays.Column | None, rows: int) -> Hashes:
    """A hash of each group. A missing group has 0, as have all `rows` if there are no groups."""
    if groups is None:
        return np.zeros(rows, dtype=np.uint64)
    return np.where(arrays.to_numpy(groups.is_null()), np.uint64(0), arrays.hashes(groups))


def cell_keys(groups: Hashes, menu: Ints, arm: Ints) -> Hashes:
    """One number for each cell."""
    return mix(mix(groups + arm.astype(np.uint64)) + menu.view(np.uint64))


@dataclass(frozen=True)
class CellLayout:
    """How rows are put in cells, and on grids."""

    arm_names: ArmNames
    alternatives: Sequence[str]  # an alternative's `arm` is its place here
    has_menus: bool
    lowest: float  # outcomes count from here, so that their level cannot reach any figure
    mass: Grid
    outcome: Grid
    largest_weight: float  # `squares` are of weights, over this, and on the grid of the mass

    @classmethod
    def of(
        cls, overview: ExperimentOverview, arm_names: ArmNames, largest: Mapping[str, float]
    ) -> "CellLayout":
        """`largest` has the number of `rows`, and the largest `weight` if there are any."""
        if overview.least_chance < LEAST_CHANCE:
            raise InputError(
                f"a propensity of {overview.least_chance:g} cannot be that of an arm which was "
                "drawn"
            )
        largest_outcome = overview.heaviest * (overview.highest - overview.lowest)
        if not max(largest_outcome, overview.heaviest) <= LARGEST_AMOUNT:
            raise InputError(f"the weighted outcomes of this experiment pass {LARGEST_AMOUNT:g}")
        return cls(
            arm_names,
            overview.alternatives,
            has_menus=1 < len(overview.menus) <= MOST_MENUS,
            lowest=overview.lowest,
            mass=Grid.fit(overview.heaviest, largest["rows"]),
            outcome=Grid.fit(largest_outcome, largest["rows"]),
            largest_weight=largest.get("weight", 1.0),
        )

    def arms(self, choices: Choices) -> Ints:
        """Each row's `arm`. That of a default is 0, and means nothing."""
        alternatives = pa.array(self.alternatives, pa.string())
        places = pc.index_in(choices.batch.names, alternatives).fill_null(0)
        return arrays.to_numpy(places).astype(np.int64).take(choices.batch.name)

    def menus(self, choices: Choices) -> Ints:
        """Each individual's `menu`."""
        if not self.has_menus:
            return np.zeros(len(choices.people), dtype=np.int64)
        return menu_hashes(choices).view(np.int64)


@dataclass(frozen=True)
class CellTotals:
    """The largest cells, and every alternative's totals. Both have the columns `SUMS`."""

    layout: CellLayout
    largest: pa.Table  # also `menu`, `arm`, maybe `group`, and the `lowest` and `highest` outcome
    by_arm: dict[str, Array]  # also each side's least `chance`
    clusters: int | None  # in all, if the table names them


def _totals_of_batch(layout: CellLayout, keys: Sequence[str], choices: Choices) -> Output[None]:
    """Those whose arm was certain are in no cell."""
    people = choices.people
    weight = own_numbers(choices, "weight")
    chance = own_numbers(choices, "propensity")
    outcome = own_numbers(choices, "outcome") - layout.lowest
    assigned = layout.arm_names.read(choices)
    rows = np.flatnonzero((choices.batch.name != 0) & ~people.spread(is_certain(choices)))
    owners = people.owner.take(rows)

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
        columns["cluster"] = arrays.hashes(own_values(choices, "cluster")).view(np.int64)[owners]

    mass = layout.mass.units(weight / chance).take(owners)
    weighted = layout.outcome.units(weight / chance * outcome).take(owners)
    on_side = {"arm": assigned.got.take(rows), "control": assigned.is_control.take(owners)}
    for side, is_on in on_side.items():
        columns[f"{side} records"] = is_on.astype(np.int64)
        columns[f"{side} mass"] = np.where(is_on, mass, 0)
        columns[f"{side} outcome"] = np.where(is_on, weighted, 0)
        columns[f"{side} chance"] = np.where(is_on, chance.take(owners), 1.0)

    is_used = on_side["arm"] | on_side["control"]
    columns["lowest"] = np.where(is_used, outcome.take(owners), np.inf)
    columns["highest"] = np.where(is_used, outcome.take(owners), -np.inf)
    return {"cells": totalled(pa.table(columns), keys, _OF_ROWS)}, None


def _count_clusters(table: pa.Table) -> pa.Table:
    """Add `_SUMS_OF_CLUSTERS` to rows that are each one cluster."""
    records = arrays.to_numpy(table["records"])
    counts = {"clusters": np.ones_like(records), "pairs": records * (records - 1)}
    for side in SIDES:
        on_side = arrays.to_numpy(table[f"{side} records"])
        counts[f"{side} clusters"] = np.minimum(on_side, 1)
        counts[f"{side} parts"] = PARTS * on_side // records
        counts[f"{side} split"] = on_side * (records - on_side)
    return _with_columns(table, counts)


def _count_individuals(table: pa.Table) -> pa.Table:
    """Add `_SUMS_OF_CLUSTERS` to rows of individuals who are each a cluster of one."""
    records = arrays.to_numpy(table["records"])
    counts = {"clusters": records, "pairs": np.zeros_like(records)}
    for side in SIDES:
        on_side = arrays.to_numpy(table[f"{side} records"])
        counts[f"{side} clusters"] = on_side
        counts[f"{side} parts"] = PARTS * on_side
        counts[f"{side} split"] = np.zeros_like(records)
    return _with_columns(table, counts)


def _with_columns(table: pa.Table, counts: Mapping[str, Array]) -> pa.Table:
    for name in _SUMS_OF_CLUSTERS:
        table = table.append_column(name, pa.array(counts[name]))
    return table


def _by_arm(cells: Frame, arms: int) -> dict[str, Array]:
    found = cells.total(["arm"], _OF_CELLS).fetch()
    totals = {}
    for name in _OF_CELLS:
        values = arrays.to_numpy(found[name])
        totals[name] = np.zeros(arms, dtype=values.dtype)
        totals[name][arrays.to_numpy(found["arm"])] = values
    return totals


def count_cells(instance: Instance, layout: CellLayout) -> CellTotals:
    """One pass, and with clusters a total for each of them."""
    given = instance.rows.frame.schema
    has_clusters = "cluster" in given.names
    fields = integer_fields(["menu", "arm"])
    if "group" in given.names:
        fields.insert(0, given.field("group"))
    keys_of_cell = [each.name for each in fields]
    if has_clusters:
        fields.append(pa.field("cluster", pa.int64()))
    keys_of_unit = [each.name for each in fields]
    fields += integer_fields(_SUMS_OF_ROWS)
    fields += [pa.field(name, pa.float64()) for name in _EXTREMES]

    kernel = partial(_totals_of_batch, layout, keys_of_unit)
    frames, _ = instance.scan(kernel, {"cells": pa.schema(fields)}, lambda *_: None)
    clusters = None
    if has_clusters:
        clusters = frames["cells"].total(["cluster"], sums("records")).count()

    units = frames["cells"].total(keys_of_unit, _OF_ROWS)
    count = _count_clusters if has_clusters else _count_individuals
    units = units.map(count, pa.schema([*units.schema, *integer_fields(_SUMS_OF_CLUSTERS)]))
    cells = units.total(keys_of_cell, _OF_CELLS).materialize()
    largest_first = cells.sort([("clusters", "descending"), *ascending(*keys_of_cell)])
    return CellTotals(
        layout,
        largest=largest_first.fetch(SIZES.balance_cells),
        by_arm=_by_arm(cells, len(layout.alternatives)),
        clusters=clusters,
    )
