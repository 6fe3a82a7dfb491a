"""Costs that are given once for each alternative, in place of a column."""

from collections.abc import Mapping
from functools import partial

import pyarrow as pa

from persincent_spark.display import listed
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col
from persincent_spark.errors import InputError
from persincent_spark.spelling import spell


def with_costs(frame: Frame, costs: Mapping[str, float] | float, default: str) -> Frame:
    """Long rows with a column `cost`. The `default` is free, unless `costs` names it."""
    if not isinstance(costs, Mapping):
        is_default = col("alternative").eq(default).or_else(False)
        return frame.with_columns({"cost": is_default.choose(0.0, costs)})
    schema = pa.schema([*frame.schema, ("cost", pa.float64())])
    return frame.map(partial(_priced, {default: 0.0, **costs}), schema)


def _priced(costs: Mapping[str, float], table: pa.Table) -> pa.Table:
    codes, names = arrays.ranked(table["alternative"])
    folded = {name.casefold(): amount for name, amount in costs.items()}  # as headers are matched
    # A missing name is left to the checks.
    found = {n: costs.get(n, folded.get(n.casefold())) if n else 0.0 for n in names.to_pylist()}
    if lacking := [name for name, amount in found.items() if amount is None]:
        raise InputError(f"{spell('costs')} has no cost for the alternative {listed(lacking)}")
    return table.append_column("cost", pa.array(found.values(), pa.float64()).take(codes))
