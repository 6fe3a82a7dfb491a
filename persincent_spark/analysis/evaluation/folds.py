"""Totals by fold, as the bootstrap takes them, and what they say of the estimate's worth."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.exact_totals import sums
from persincent_spark.analysis.evaluation.options import BootstrapOptions
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Frame
from persincent_spark.errors import InputError
from persincent_spark.kernels.inference import FOLDS, Resamples, carrying_folds
from persincent_spark.kernels.segments import Array, Floats, Ints

FOLD = "fold"
MOST_GROUPS = 1_000
TOO_MANY_GROUPS = f"there are over {MOST_GROUPS:,} groups, so no results are given by group"
FEW_FOLDS = 30  # that hold anybody
FEW_CARRYING = 15  # folds that in effect carry an estimate
TINY_PROPENSITY = 0.02


def resamples_for(heads: Array, bootstrap: BootstrapOptions) -> Resamples:
    """For a sample with this many people in each fold."""
    if np.count_nonzero(heads) < 2:
        raise InputError("a standard error needs more than one id, or one cluster")
    return Resamples.of(heads, bootstrap.replicates, bootstrap.seed)


def no_events(header: str) -> InputError:
    """The error for outcomes that are all the same, which would give 0 with no error."""
    return InputError(
        f"everyone has the same value in the column {header!r}: there are too few events to tell "
        "what the policy gains"
    )


def integer_fields(names: Sequence[str]) -> list[pa.Field]:
    """For the schema of totals in grid units."""
    return [pa.field(name, pa.int64()) for name in names]


def totalled(table: pa.Table, keys: Sequence[str], aggregates: Aggregates) -> pa.Table:
    """`Frame.total` for one batch, so that less is left for the engine. Names must not change."""
    asked = [(name, operation) for name, (operation, _) in aggregates.items()]
    totals = table.group_by(list(keys), use_threads=False).aggregate(asked)
    columns = {key: totals[key] for key in keys}
    for name, operation in asked:
        columns[name] = totals[f"{name}_{operation}"]
    return pa.table(columns)


def added_up(keys: Mapping[str, Any], amounts: Mapping[str, Any]) -> pa.Table:
    """The sums of one batch's columns `amounts`, by its columns `keys`."""
    return totalled(pa.table({**keys, **amounts}), list(keys), sums(*amounts))


def groups_to_show(groups: Collection[Any], schema: pa.Schema) -> pa.Array | None:
    """In order, with the type that they have in `schema`. None if there are none, or too many."""
    if not groups or len(groups) > MOST_GROUPS:
        return None
    _, in_order = arrays.ranked(pa.array(list(groups), schema.field("group").type))
    return in_order


def by_fold(
    frame: Frame, key: str, values: pa.Array | None, names: Sequence[str]
) -> dict[str, Ints]:
    """The totals of `names`, with a row for each fold and a column for each of the key's `values`.

    Without values, there is one column.
    """
    if values is None:
        found = frame.total([FOLD], sums(*names)).fetch()
        column = np.zeros(len(found), dtype=np.int64)
    else:
        found = frame.total([FOLD, key], sums(*names)).fetch()
        column = arrays.to_numpy(pc.index_in(arrays.as_type(found[key], values.type), values))
    width = 1 if values is None else len(values)
    totals = {}
    for name in names:
        totals[name] = np.zeros((FOLDS, width), dtype=np.int64)
        totals[name][arrays.to_numpy(found[FOLD]), column] = arrays.to_numpy(found[name])
    return totals


def interval_doubts(
    heads: Array, estimates: Sequence[Floats], least_chance: float = 1.0
) -> list[str]:
    """Why the intervals may be wrong, for estimates with these totals by fold."""
    filled = np.count_nonzero(heads)
    if filled < FEW_FOLDS:
        return [f"about {filled} ids or clusters are too few for a sound interval"]
    carrying = min(carrying_folds(each, heads) for each in estimates)
    if carrying >= FEW_CARRYING:
        return []
    if least_chance < TINY_PROPENSITY:
        cause = f"a few outcomes or tiny propensities (down to {least_chance:.2g})"
        remedy = "leave out those who had next to no chance of some arm"
    else:
        cause = "a few outcomes"
        remedy = "measure on a larger sample"
    return [
        f"{cause} carry the estimate, about {carrying:.0f} in effect, so its interval may be too "
        f"narrow. Cap extreme outcomes, or {remedy}"
    ]
