"""The treated and the held out: their totals by fold, and the difference of their means."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.columns import HOLDOUT, PROPENSITY
from persincent_spark.analysis.evaluation.folds import (
    FOLD,
    added_up,
    by_fold,
    integer_fields,
)
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Frame
from persincent_spark.engines.expressions import col
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.inference import Resamples, carrying_folds, fold_of
from persincent_spark.kernels.segments import Floats
from persincent_spark.kernels.streams import MIXED
from persincent_spark.tables.ids import id_hashes

IMBALANCE = 4.5  # standard errors
ENOUGH_CARRYING = 30  # folds that in effect carry the variance of those held out
_MASS = "mass"  # her weight over her propensity


@dataclass(frozen=True)
class Side:
    """The totals of the treated, or of those held out: a row for each fold, maybe by group."""

    records: Floats
    heads: Floats  # the people whom they stand for
    people: Floats  # the same, over their propensities if they have any
    outcome: Floats  # weighted by those

    def pooled(self) -> "Side":
        """Over the groups."""
        return Side(*(totals.sum(axis=1) for totals in vars(self).values()))

    @property
    def mean(self) -> Any:
        """The mean outcome."""
        return self.outcome.sum(axis=0) / self.people.sum(axis=0)

    def resampled_means(self, resamples: Resamples) -> Floats:
        """A row for each replicate."""
        means: Floats = resamples.totals(self.outcome) / resamples.totals(self.people)
        return means

    def influence(self) -> Floats:
        """How far each fold moves the mean."""
        moves: Floats = (self.outcome - self.mean * self.people) / self.people.sum()
        return moves


class Sides(NamedTuple):
    """Each by fold and by group."""

    treated: Side
    held_out: Side


class SideGains(NamedTuple):
    """Both are NaN where a side has fewer than two records."""

    gain: Floats
    error: Floats
    replicates: Floats


_SIDE_TOTALS = [
    f"{side} {what}" for side in Sides._fields for what in ("records", "heads", "people", "outcome")
]


def _totals_of_batch(
    seed: int, people_grid: Grid, outcome_grid: Grid, by_group: bool, table: pa.Table
) -> pa.Table:
    cluster = table["cluster" if "cluster" in table.column_names else "individual"]
    keys = {FOLD: fold_of(id_hashes(cluster, MIXED), seed)}
    if by_group:
        keys["group"] = table["group"]
    heads = people_grid.units(arrays.to_numpy(table["weight"]).astype(np.float64))
    weight = arrays.to_numpy(table[_MASS])
    people = people_grid.units(weight)
    outcome = outcome_grid.units(weight * arrays.to_numpy(table["outcome"]))
    is_held_out = arrays.to_numpy(table[HOLDOUT])
    amounts = {}
    for side, is_on in (("treated", ~is_held_out), ("held_out", is_held_out)):
        amounts[f"{side} records"] = is_on.astype(np.int64)
        amounts[f"{side} heads"] = np.where(is_on, heads, 0)
        amounts[f"{side} people"] = np.where(is_on, people, 0)
        amounts[f"{side} outcome"] = np.where(is_on, outcome, 0)
    return added_up(keys, amounts)


def total_by_side(people: Frame, groups: pa.Array | None, seed: int) -> Sides:
    """One pass over `people`, on grids that make the totals exact."""
    mass = col("weight").as_float()
    people = people.with_columns(
        {_MASS: mass / col(PROPENSITY) if PROPENSITY in people.schema.names else mass}
    )
    sizes: Aggregates = {
        "people": ("max", _MASS),
        "outcome": ("max", col("outcome") * col(_MASS)),
        "rows": ("count", "weight"),
    }
    largest = people.total([], sizes).fetch().to_pylist()[0]
    people_grid = Grid.fit(largest["people"] or 0.0, largest["rows"])
    outcome_grid = Grid.fit(largest["outcome"] or 0.0, largest["rows"])

    fields = integer_fields([FOLD, *_SIDE_TOTALS])
    if groups is not None:
        fields.insert(1, pa.field("group", groups.type))
    kernel = partial(_totals_of_batch, seed, people_grid, outcome_grid, groups is not None)
    units = by_fold(people.map(kernel, pa.schema(fields)), "group", groups, _SIDE_TOTALS)

    def side(name: str) -> Side:
        return Side(
            records=units[f"{name} records"].astype(np.float64),
            heads=people_grid.values(units[f"{name} heads"]),
            people=people_grid.values(units[f"{name} people"]),
            outcome=outcome_grid.values(units[f"{name} outcome"]),
        )

    return Sides(side("treated"), side("held_out"))


def are_out_of_balance(treated: Side, held_out: Side) -> bool:
    """Over their propensities, both sides count the same people, but for chance."""
    sizes = sorted(side.people.sum() for side in (treated, held_out))
    spread = (treated.people - held_out.people).var() * len(treated.people)
    # A side that fell short by chance has too little spread as well.
    return bool((sizes[1] - sizes[0]) ** 2 > IMBALANCE**2 * spread * sizes[1] / sizes[0])


def widened_for_few(found: SideGains, treated: Side, held_out: Side) -> SideGains:
    """Few held out may lack the rare large outcomes, so they borrow the variance of the treated.

    They do so only if it is larger, and the less the more of them carry their own.
    """
    many, few = treated.records.sum(), held_out.records.sum()
    alike = np.square(treated.influence()).sum() * (1 + many / few) * treated.heads.sum() ** 2
    borrowed = 1 - carrying_folds(held_out.influence(), held_out.heads) / ENOUGH_CARRYING
    if borrowed <= 0 or not 0 < found.error**2 < alike:
        return found
    error = np.sqrt(borrowed * alike + (1 - borrowed) * found.error**2)
    deviations = (found.replicates - found.gain) * error / found.error
    return SideGains(found.gain, error, found.gain + deviations)


def measure_gains(treated: Side, held_out: Side, resamples: Resamples) -> SideGains:
    """The difference of the means, for all the people who were treated."""
    people = treated.heads.sum(axis=0)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a side may be empty
        gain = (treated.mean - held_out.mean) * people
        differences = treated.resampled_means(resamples) - held_out.resampled_means(resamples)
        replicates = differences * people
        error = resamples.error(replicates)
    is_known = np.minimum(treated.records.sum(axis=0), held_out.records.sum(axis=0)) >= 2
    return SideGains(
        np.where(is_known, gain, np.nan), np.where(is_known, error, np.nan), replicates
    )
