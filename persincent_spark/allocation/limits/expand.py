"""What limits need to know of the input beforehand: the values of `*`, and grids for measures."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial

from persincent_spark.allocation.limits.filter_values import (
    ColumnValues,
    key_of,
    respelt,
    values_of,
    without_notes,
)
from persincent_spark.allocation.limits.rules import EACH, refuse_too_many
from persincent_spark.allocation.solution import Limit
from persincent_spark.display import listed
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Frame
from persincent_spark.engines.expressions import col, lit
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.grid import LARGEST_AMOUNT, Grid
from persincent_spark.near_matches import Spellings
from persincent_spark.sizes import SIZES
from persincent_spark.tables.checks import NONE
from persincent_spark.tables.limit_columns import EMPTY, MEASURE, as_filter_text
from persincent_spark.tables.rows import Rows

Pick = dict[str, list[str]]  # by column: the spellings of the value that its `*` stands for


def expand(rules: Sequence[Limit], rows: Rows) -> list[list[Limit]]:
    """Each rule's limits, named and in the input's spelling: one for each value of a `*`."""
    rules = without_notes(rules, rows)
    values = values_of(rules, rows)
    return _expanded(respelt(rules, values, rows), rows, partial(_for_each_value, values, rows))


def expand_as_written(rules: Sequence[Limit], rows: Rows) -> list[list[Limit]]:
    """As offers of format 1 and 2 did: to the letter, and with no limit for an empty value."""

    def for_each_value(rule: Limit, picks: Sequence[Pick]) -> list[Limit]:
        return [_limit(rule, pick) for pick in picks if [EMPTY] not in pick.values()]

    return _expanded(rules, rows, for_each_value)


def _expanded(
    rules: Sequence[Limit], rows: Rows, limits_of: Callable[[Limit, Sequence[Pick]], list[Limit]]
) -> list[list[Limit]]:
    picks_of, expanded, count = cache(partial(_picks, rows)), [], 0
    for rule in rules:
        starred = tuple(name for name, values in rule.where.items() if values == [EACH])
        if starred:
            limits = limits_of(rule, picks_of(starred))
            cause = f"there are too many with one for each {' and '.join(starred)}"
        else:
            limits, cause = [_limit(rule, {})], "there are too many"
        count += len(limits)
        refuse_too_many(count, cause)
        # With no value at all, the rule stays as one limit that matches nobody.
        expanded.append(limits or [_limit(rule, {name: [EACH] for name in starred})])
    return expanded


def _for_each_value(
    values: Mapping[str, ColumnValues], rows: Rows, rule: Limit, picks: Sequence[Pick]
) -> list[Limit]:
    """An empty cell is one more value, unless only the default has it.

    Where a whole alternative has no value, as the car has no bus line, the column does not apply
    to it. Its rows then get the max, which no row may escape, and are owed no min.
    """
    defaults, limits = {NONE, rows.options.control}, []
    for pick in _merged(picks):
        lacking = [values[column] for column, names in pick.items() if names == [EMPTY]]
        if any(each.empty <= defaults for each in lacking):
            continue
        limit = _limit(rule, pick)
        if not any(each.filled and each.empty - each.filled - defaults for each in lacking):
            limits.append(limit)
        elif limit.max is not None:
            limits.append(replace(limit, min=None))
    return limits


def _merged(picks: Sequence[Pick]) -> list[Pick]:
    """One pick for all spellings of a value, or each would get the whole of its cap."""
    spellings, merged = {}, {}
    for column in picks[0].keys() - {"individual"} if picks else ():  # ids may differ by case
        spellings[column] = Spellings(column, {pick[column][0] for pick in picks})
    for pick in picks:
        pick = pick | {column: each.of(pick[column][0]) for column, each in spellings.items()}
        merged[repr(pick)] = pick
    several = {"|".join(v) for pick in merged.values() for v in pick.values() if len(v) > 1}
    if several:
        warn(
            f"limits: {EACH} counts these spellings as one value: {listed(sorted(several), 5)}. "
            "If they are different values, write a rule for each"
        )
    return list(merged.values())


def _limit(rule: Limit, pick: Pick) -> Limit:
    where = rule.where | pick
    shown = pick if rule.name else where
    filters = ", ".join(f"{name}={'|'.join(where[name]) or '(empty)'}" for name in shown)
    name = rule.name or (f"{rule.measure} per {rule.per}" if rule.per else rule.measure)
    return replace(rule, name=f"{name} ({filters})" if filters else name, where=where)


def _picks(rows: Rows, columns: Sequence[str]) -> list[Pick]:
    """The combinations of values that the input has, in order, less those of the default."""
    keys = [key_of(name, rows) for name in columns]
    most = 2 * SIZES.most_limits  # some may turn out to be alike, or the default
    counted = rows.frame.select(keys).with_columns({"rows": lit(1)})
    table = counted.total(keys, {"rows": ("sum", "rows")}).fetch(most + 1)
    refuse_too_many(table.num_rows // 2 + 1, f"{' and '.join(columns)} has over {most:,} values")
    table = table.sort_by([(key, "ascending") for key in keys])
    texts = [as_filter_text(arrays.whole(table[key])).fill_null(EMPTY).to_pylist() for key in keys]
    unlimited, picks = {NONE, EMPTY, rows.options.control}, []
    for values in dict.fromkeys(zip(*texts, strict=True)):
        pick = {column: [value] for column, value in zip(columns, values, strict=True)}
        if unlimited.isdisjoint(pick.get("alternative", ())):
            picks.append(pick)
    return picks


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
