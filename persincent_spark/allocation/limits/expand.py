"""What limits need to know of the input beforehand: the values of `*`, and grids for measures."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

from persincent_spark.allocation.limits.rules import EACH, MOST_LIMITS, refuse_too_many
from persincent_spark.allocation.solution import Limit
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Frame
from persincent_spark.engines.expressions import col
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import LARGEST_AMOUNT, Grid
from persincent_spark.tables.checks import NONE
from persincent_spark.tables.limit_columns import FILTER, MEASURE, as_filter_text
from persincent_spark.tables.rows import Rows


def expand(rules: Sequence[Limit], rows: Rows) -> list[list[Limit]]:
    """Each rule's limits, with their names: one for each value that a `*` stands for."""
    values_of, expanded, count = cache(partial(_distinct, rows)), [], 0
    for rule in rules:
        starred = tuple(name for name, values in rule.where.items() if values == [EACH])
        found = values_of(starred) if starred else [()]
        count += len(found)
        cause = f" with one for each {' and '.join(starred)}" * bool(starred)
        refuse_too_many(count, f"there are too many{cause}")
        # With no value at all, the rule stays as one limit that matches nobody.
        picks = [dict(zip(starred, values, strict=True)) for values in found]
        expanded.append([_limit(rule, pick) for pick in picks or [dict.fromkeys(starred, EACH)]])
    return expanded


def _limit(rule: Limit, pick: dict[str, str]) -> Limit:
    where = rule.where | {name: [value] for name, value in pick.items()}
    shown = pick if rule.name else where
    filters = ", ".join(f"{name}={'|'.join(where[name])}" for name in shown)
    name = rule.name or (f"{rule.measure} per {rule.per}" if rule.per else rule.measure)
    return replace(rule, name=f"{name} ({filters})" if filters else name, where=where)


def _distinct(rows: Rows, columns: Sequence[str]) -> list[tuple[str, ...]]:
    """The combinations of values that the input has, in order. A missing value is none."""
    keys = [name if name == "alternative" else FILTER + name for name in columns]
    frame = rows.frame.select(keys)
    for key in keys:
        frame = frame.where(~col(key).is_null())
    most = 2 * MOST_LIMITS  # some may turn out to be empty, or the default
    table = frame.total(keys, {"rows": ("count", keys[0])}).fetch(most + 1)
    refuse_too_many(table.num_rows // 2 + 1, f"{' and '.join(columns)} has over {most:,} values")
    table = table.sort_by([(key, "ascending") for key in keys])
    texts = [as_filter_text(arrays.whole(table[key])).to_pylist() for key in keys]
    defaults = {("alternative", name) for name in (NONE, rows.options.control)}
    return [
        values
        for values in dict.fromkeys(zip(*texts, strict=True))
        if None not in values and not defaults & set(zip(columns, values, strict=True))
    ]


def measure_grids(frame: Frame, terms: float) -> dict[str, Grid]:
    """For each column that is a measure, a grid for sums of `terms` weighted values."""
    largest = dict[str, float]()
    weight = col("weight") if "weight" in frame.schema.names else 1.0
    sizes = {n: abs(col(n)) * weight for n in frame.schema.names if n.startswith(MEASURE)}
    finite: Aggregates = {n: ("max", (s < math.inf).choose(s, 0.0)) for n, s in sizes.items()}
    for name, size in frame.total([], finite).fetch().to_pylist()[0].items() if sizes else ():
        largest[name.removeprefix(MEASURE)] = size or 0.0
    for name in (name for name, size in largest.items() if size > LARGEST_AMOUNT):
        raise InputError(f"limits: the measure {name} has values beyond {LARGEST_AMOUNT:g}")
    return {name: Grid.fit(size, terms) for name, size in largest.items()}
