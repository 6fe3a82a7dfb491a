"""The caps that a rule with `*` puts on values which the run's table did not have."""

from collections.abc import Sequence
from typing import NamedTuple

from persincent_spark.allocation.limits.rules import EACH
from persincent_spark.allocation.limits.totals import Limit
from persincent_spark.allocation.summary import Summary, rules_for_each
from persincent_spark.near_matches import loose
from persincent_spark.tables.limit_columns import is_notes


class CapOnEach(NamedTuple):
    """One such rule."""

    rule: Limit  # with the filters that are not `*`, as the run spelt them
    columns: list[str]  # those that are
    limits: Sequence[Limit]  # the run's, for the values that it had


def caps_on_each(summary: Summary) -> list[CapOnEach]:
    """Those of a run."""
    found = []
    for rule in rules_for_each(summary):
        limits = [each for each in summary.limits or () if _is_from(rule, each)]
        if not limits or rule.per is not None or rule.max is None or rule.max < 0:
            continue
        columns = [name for name in limits[0].where if rule.where[name] == [EACH]]
        where = {name: values for name, values in limits[0].where.items() if name not in columns}
        stars = ", ".join(f"{name}={EACH}" for name in columns)
        name = f"{rule.name or rule.measure} ({stars})"
        found.append(
            CapOnEach(Limit(name, rule.measure, None, rule.max, None, where), columns, limits)
        )
    return found


def _is_from(rule: Limit, limit: Limit) -> bool:
    """The rule may also have columns of notes, which are no filters."""
    if (limit.measure, limit.per, limit.max) != (rule.measure, rule.per, rule.max):
        return False
    filters = {name for name in rule.where if name in limit.where or not is_notes(name)}
    return filters == limit.where.keys() and all(
        rule.where[name] == [EACH] or {*map(loose, rule.where[name])} == {*map(loose, values)}
        for name, values in limit.where.items()
    )
