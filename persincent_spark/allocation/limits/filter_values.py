"""The values that filters name, matched to those of the input.

A filter that misses its rows lifts its cap. So a name takes the input's spelling, and one that
matches no row is refused wherever it looks like a mistake.
"""

import heapq
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.limits.rules import EACH
from persincent_spark.allocation.solution import Limit
from persincent_spark.display import listed
from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Bools
from persincent_spark.near_matches import Spellings, is_number, is_typo, loose, words_of
from persincent_spark.tables.checks import NONE
from persincent_spark.tables.limit_columns import FILTER, as_filter_text, is_notes
from persincent_spark.tables.rows import Rows

MOST_VALUES = 10_000  # of a column, among which a typo is looked for
_FOR_ANY_ROW = {"all", "any", "each", "every", "total", "na", "nan", "null", "\\n", "-"}
_IN_WORDS = re.compile(r"(?i)(all|any|each|every) \w+|\((blanks?|empty|all)\)")
_OPERATORS = re.compile(r"[,;/&+*!<>=]| or | and |^not ")


@dataclass(frozen=True)
class ColumnValues:
    """What one column holds. Adding is associative and commutative."""

    name: str
    near: frozenset[str]  # every spelling of a value that a filter names
    first: frozenset[str]  # up to MOST_VALUES values, in order of text
    filled: frozenset[str]  # the alternatives that have a value on some row,
    empty: frozenset[str]  # and those that lack one on some row

    def __add__(self, other: "ColumnValues") -> "ColumnValues":
        first = frozenset(heapq.nsmallest(MOST_VALUES, self.first | other.first))
        near, filled = self.near | other.near, self.filled | other.filled
        return ColumnValues(self.name, near, first, filled, self.empty | other.empty)

    @cached_property
    def spellings(self) -> Spellings:
        """Of the values that filters name."""
        return Spellings(self.name, self.near)

    @cached_property
    def words(self) -> dict[str, list[str]]:
        """The words of each value that no filter names."""
        return {value: words_of(value) for value in sorted(self.first - self.near)}

    @cached_property
    def kinds(self) -> set[str]:
        """What its values are, as `_kind` tells."""
        return set(map(_kind, self.first))


def key_of(column: str, rows: Rows) -> str:
    """The name in `rows` of a filter's column. The alternative and the group need no copy."""
    return FILTER + column if FILTER + column in rows.frame.schema.names else column


def without_notes(rules: Sequence[Limit], rows: Rows) -> list[Limit]:
    """The rules without their columns of notes, which are filters only if the input has them."""
    columns = rows.frame.schema.names

    def filters(rule: Limit) -> dict[str, list[str]]:
        return {n: v for n, v in rule.where.items() if not is_notes(n) or FILTER + n in columns}

    return [replace(rule, where=filters(rule)) for rule in rules]


def values_of(rules: Sequence[Limit], rows: Rows) -> dict[str, ColumnValues]:
    """Each filter's column, from one pass over them."""
    wanted = defaultdict[str, set[str]](set)
    for rule in rules:
        for column, names in rule.where.items():
            wanted[column].update(loose(name) for name in names if name != EACH)
    if not wanted:
        return {}
    keys = {column: key_of(column, rows) for column in wanted}
    frame = rows.frame.select(["alternative", *keys.values()])
    found = frame.fold(partial(_in_batch, keys, dict(wanted)), _merge)
    if found is None:
        raise InputError("the input has no rows")
    return {each.name: each for each in found}


def _in_batch(
    keys: Mapping[str, str], wanted: Mapping[str, set[str]], table: pa.Table
) -> list[ColumnValues]:
    alternative, names = arrays.ranked(table["alternative"])
    names = as_filter_text(names)

    def alternatives(rows: Bools) -> frozenset[str]:
        has_row = np.bincount(alternative[rows], minlength=len(names)) > 0
        return frozenset(names.filter(pa.array(has_row)).drop_null().to_pylist())

    found = []
    for column, key in keys.items():
        places, values = arrays.ranked(table[key])
        texts = as_filter_text(values)
        is_empty = arrays.to_numpy(texts.is_null())[places]
        present = texts.drop_null().to_pylist()
        near = frozenset(each for each in present if loose(each) in wanted[column])
        first = frozenset(heapq.nsmallest(MOST_VALUES, set(present)))
        filled, empty = alternatives(~is_empty), alternatives(is_empty)
        found.append(ColumnValues(column, near, first, filled, empty))
    return found


def _merge(left: list[ColumnValues], right: list[ColumnValues]) -> list[ColumnValues]:
    return [one + other for one, other in zip(left, right, strict=True)]


def respelt(rules: Sequence[Limit], values: Mapping[str, ColumnValues], rows: Rows) -> list[Limit]:
    """The rules in the input's spelling. A name that looks like a mistake is refused."""
    if "alternative" in values and "cost" in rows.roles and rows.options.control in (None, NONE):
        given = values["alternative"]  # `none` needs no row
        values = {**values, "alternative": replace(given, near=given.near | {NONE})}
    named = defaultdict[tuple[str, str], set[str]](set)
    for rule in rules:
        for column, names in rule.where.items():
            named[rule.measure, column].update(names)

    result = []
    for rule in rules:
        where = dict(rule.where)
        for column, names in rule.where.items():
            if names != [EACH]:
                where[column] = _meant(values[column], names, named[rule.measure, column])
        result.append(replace(rule, where=where))
    return result


def _meant(values: ColumnValues, names: Sequence[str], named: Collection[str]) -> list[str]:
    try:
        meant = list(dict.fromkeys(values.spellings.meant_by(name, named) for name in names))
    except InputError as fault:
        raise InputError(f"limits: {fault}") from None
    absent = [name for name in meant if name not in values.near]
    for name in absent:
        advice = _advice(values, name)
        if advice is None and values.name == "alternative" and absent == meant:
            advice = f"The alternatives are {listed(sorted(values.first), 10)}"
        if advice is not None:
            raise InputError(
                f"limits: no row of the input has the {values.name} {name!r}. {advice}"
            )
    return meant


def _advice(values: ColumnValues, name: str) -> str | None:
    """How to mend a name that no row has. None if it may just be absent today, as a region can."""
    if is_notes(values.name):
        return (
            "The input has this column too, so it is a filter. For notes, put # before its header"
        )
    if loose(name) in _FOR_ANY_ROW or _IN_WORDS.fullmatch(name):
        return f"For any row, leave the cell empty. For one limit on each value, write {EACH}"
    parts = {loose(part) for part in _OPERATORS.split(name)}
    is_formula = name[0] in "<>=!" or EACH in name
    if is_formula or (len(parts) > 1 and not parts.isdisjoint(map(loose, values.first))):
        return "A filter is a value, or several as a|b. It takes no pattern, range or negation"
    if values.kinds and _kind(name) not in values.kinds:
        return f"Its values look like this: {listed(sorted(values.first)[:3])}"
    if values.name != "individual":  # ids are close to each other, and people come and go
        words = words_of(name)
        for value, others in values.words.items():
            if is_typo(words, others):
                return f"Is it {value!r}? If that is another value, name it in a rule too"
    return None


def _kind(value: str) -> str:
    if value in ("true", "false"):
        return "flag"
    if re.match(r"\d{4}-\d\d-\d\d", value):
        return "date"
    return "number" if is_number(value) else "text"
