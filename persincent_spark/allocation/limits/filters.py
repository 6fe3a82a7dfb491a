"""The limits' filters, matched to the input: their spelling, the values of `*`, and checks.

A filter that misses its rows lifts its cap. So a name takes the input's spelling, and one that
matches no row is refused wherever it looks like a mistake.
"""

import heapq
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import chain
from typing import Protocol

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.limits.measures import is_same_on_all_rows
from persincent_spark.allocation.limits.program import Program
from persincent_spark.allocation.limits.rules import EACH, refuse_too_many
from persincent_spark.allocation.limits.totals import Limit
from persincent_spark.display import listed
from persincent_spark.engines import arrays
from persincent_spark.engines.expressions import lit
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.segments import Bools, Ints
from persincent_spark.near_matches import Spellings, is_number, is_typo, loose, words_of
from persincent_spark.sizes import SIZES
from persincent_spark.tables.checks import NONE
from persincent_spark.tables.limit_columns import EMPTY, FILTER, as_filter_text, is_notes
from persincent_spark.tables.rows import Rows

MOST_VALUES = 10_000  # of a column, among which a typo is looked for
MOST_SHOWN = 8  # limits, in a message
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
        return ColumnValues(
            name=self.name,
            near=self.near | other.near,
            first=frozenset(heapq.nsmallest(MOST_VALUES, self.first | other.first)),
            filled=self.filled | other.filled,
            empty=self.empty | other.empty,
        )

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


def _name_in_rows(column: str, rows: Rows) -> str:
    """The name in `rows` of a filter's column. The alternative and the group need no copy."""
    return FILTER + column if FILTER + column in rows.frame.schema.names else column


def _without_notes(rules: Sequence[Limit], rows: Rows) -> list[Limit]:
    """The rules without their columns of notes, which are filters only if the input has them."""
    columns = rows.frame.schema.names

    def is_filter(column: str) -> bool:
        return not is_notes(column) or FILTER + column in columns

    result = []
    for rule in rules:
        where = {column: values for column, values in rule.where.items() if is_filter(column)}
        result.append(replace(rule, where=where))
    return result


def values_of(rules: Sequence[Limit], rows: Rows) -> dict[str, ColumnValues]:
    """What each column that a filter is on holds, from one pass over them."""
    wanted = defaultdict[str, set[str]](set)
    for rule in rules:
        for column, names in rule.where.items():
            wanted[column].update(loose(name) for name in names if name != EACH)
    if not wanted:
        return {}
    keys = {column: _name_in_rows(column, rows) for column in wanted}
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
        found.append(
            ColumnValues(
                name=column,
                near=frozenset(each for each in present if loose(each) in wanted[column]),
                first=frozenset(heapq.nsmallest(MOST_VALUES, set(present))),
                filled=alternatives(~is_empty),
                empty=alternatives(is_empty),
            )
        )
    return found


def _merge(left: list[ColumnValues], right: list[ColumnValues]) -> list[ColumnValues]:
    return [one + other for one, other in zip(left, right, strict=True)]


def _respelt(rules: Sequence[Limit], values: Mapping[str, ColumnValues], rows: Rows) -> list[Limit]:
    """The rules in the input's spelling. A name that looks like a mistake is refused."""
    none_needs_no_row = "cost" in rows.roles and rows.options.control in (None, NONE)
    if "alternative" in values and none_needs_no_row:
        given = values["alternative"]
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
    """One filter's `names` in the input's spelling. `named` has those of all rules like it."""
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
    is_list = len(parts) > 1 and not parts.isdisjoint(map(loose, values.first))
    if is_formula or is_list:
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


Pick = dict[str, list[str]]  # by column: the spellings of the value that its `*` stands for


def expand(rules: Sequence[Limit], rows: Rows) -> list[list[Limit]]:
    """Each rule's limits, named and in the input's spelling: one for each value of a `*`."""
    rules = _without_notes(rules, rows)
    values = values_of(rules, rows)
    return _expanded(_respelt(rules, values, rows), rows, partial(_for_each_value, values, rows))


def expand_as_written(rules: Sequence[Limit], rows: Rows) -> list[list[Limit]]:
    """As offers of format 1 and 2 did: to the letter, and with no limit for an empty value."""

    def for_each_value(rule: Limit, picks: Sequence[Pick]) -> list[Limit]:
        return [_limit(rule, pick) for pick in picks if [EMPTY] not in pick.values()]

    return _expanded(rules, rows, for_each_value)


def _expanded(
    rules: Sequence[Limit], rows: Rows, limits_of: Callable[[Limit, Sequence[Pick]], list[Limit]]
) -> list[list[Limit]]:
    picks_of = cache(partial(_picks, rows))
    expanded = []
    count = 0
    for rule in rules:
        starred = tuple(name for name, values in rule.where.items() if values == [EACH])
        if starred:
            limits = limits_of(rule, picks_of(starred))
            cause = f"there are too many with one for each {' and '.join(starred)}"
        else:
            limits = [_limit(rule, {})]
            cause = "there are too many"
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
    defaults = {NONE, rows.options.control}

    def is_empty_only_on_default(column: ColumnValues) -> bool:
        return column.empty <= defaults

    def misses_an_alternative(column: ColumnValues) -> bool:
        return bool(column.filled and column.empty - column.filled - defaults)

    limits = []
    for pick in _with_spellings_merged(picks):
        empty = [values[column] for column, names in pick.items() if names == [EMPTY]]
        if any(is_empty_only_on_default(column) for column in empty):
            continue
        limit = _limit(rule, pick)
        if not any(misses_an_alternative(column) for column in empty):
            limits.append(limit)
        elif limit.max is not None:
            limits.append(replace(limit, min=None))
    return limits


def _with_spellings_merged(picks: Sequence[Pick]) -> list[Pick]:
    """One pick for all spellings of a value, or each would get the whole of its cap."""
    if not picks:
        return []
    spellings = {
        column: Spellings(column, {pick[column][0] for pick in picks})
        for column in picks[0]
        if column != "individual"  # ids may differ by case
    }
    merged = {}
    several: set[str] = set()
    for pick in picks:
        widened = pick | {column: each.of(pick[column][0]) for column, each in spellings.items()}
        merged[repr(widened)] = widened
        several.update("|".join(names) for names in widened.values() if len(names) > 1)
    if several:
        warn(
            f"limits: {EACH} counts these spellings as one value: {listed(sorted(several), 5)}. "
            "If they are different values, write a rule for each"
        )
    return list(merged.values())


def _limit(rule: Limit, pick: Pick) -> Limit:
    """The rule for one pick, with a name that tells it from the others."""
    where = rule.where | pick
    if rule.name:
        name = rule.name
    elif rule.per:
        name = f"{rule.measure} per {rule.per}"
    else:
        name = rule.measure
    shown = pick if rule.name else where
    if shown:
        filters = (f"{column}={'|'.join(names) or '(empty)'}" for column, names in shown.items())
        name += f" ({', '.join(filters)})"
    return replace(rule, name=name, where=where)


def _picks(rows: Rows, columns: Sequence[str]) -> list[Pick]:
    """The combinations of values that the input has, in order, less those of the default."""
    keys = [_name_in_rows(name, rows) for name in columns]
    most = 2 * SIZES.most_limits  # some may turn out to be alike, or the default
    counted = rows.frame.select(keys).with_columns({"rows": lit(1)})
    table = counted.total(keys, {"rows": ("sum", "rows")}).fetch(most + 1)
    refuse_too_many(table.num_rows // 2 + 1, f"{' and '.join(columns)} has over {most:,} values")
    table = table.sort_by([(key, "ascending") for key in keys])
    texts = [as_filter_text(arrays.whole(table[key])).fill_null(EMPTY).to_pylist() for key in keys]
    unlimited = {NONE, EMPTY, rows.options.control}
    picks = []
    for values in dict.fromkeys(zip(*texts, strict=True)):
        pick = {column: [value] for column, value in zip(columns, values, strict=True)}
        if unlimited.isdisjoint(pick.get("alternative", ())):
            picks.append(pick)
    return picks


class FilterMatches(Protocol):
    """What a pass over the input found of the tallies."""

    @property
    def moves(self) -> int:
        """The number of options that could be paid for."""

    @property
    def matched(self) -> Ints:
        """By tally: the rows that pass its filter."""

    @property
    def varies(self) -> Ints:
        """By tally: whether a move may change it."""

    @property
    def seen(self) -> frozenset[tuple[str, str]]:
        """The columns' named values that some row has."""


def check_filters(
    by_rule: Sequence[Sequence[Limit]], program: Program, survey: FilterMatches
) -> None:
    """A filter that matches nobody is a conflict for a minimum, and draws a warning for a cap."""
    unmet: list[Limit] = []
    idle: list[str] = []
    absent: list[str] = []
    constant: list[str] = []
    for limits in by_rule:
        tallies = [program.tallies_of(limit)[0] for limit in limits]
        empty = [limit for limit, at in zip(limits, tallies, strict=True) if not survey.matched[at]]
        unmet += [limit for limit in empty if _missed_at_zero(limit) > 0]
        if len(empty) == len(limits):  # of those that a `*` makes, some may well be empty
            idle += [limit.name for limit in empty]
            continue
        first = limits[0]
        if len(limits) == 1:
            absent += _absent_values(first, survey)
        if is_same_on_all_rows(first.measure) and survey.moves and not survey.varies[tallies].any():
            constant.append(first.name)
    if unmet:
        raise _unmet_error(unmet)
    if idle:
        warn(f"limits whose filter matches nobody have no effect: {listed(idle, 5)}")
    if absent:
        distinct = list(dict.fromkeys(absent))
        warn(f"the limits name values that no row of the input has: {listed(distinct, 5)}")
    if constant:
        warn(
            f"no move changes {listed(constant, 5)}, since `people` counts net arrivals. To count "
            "those who get an offer, use the measure `shifted`"
        )


def refuse_empty_ratios(
    by_rule: Sequence[Sequence[Limit]], program: Program, survey: FilterMatches
) -> None:
    """A ratio to net arrivals that no move changes is one to 0, so its max would be a ban."""
    for limit in chain.from_iterable(by_rule):
        below = program.tallies_of(limit)[1]
        if below is None or not is_same_on_all_rows(limit.denominator) or not survey.moves:
            continue
        if survey.matched[below] and not survey.varies[below]:
            raise InputError(
                f"limits: {limit.name} is a ratio to 0, since `people` counts net arrivals and no "
                "move changes their total. For those who get an offer, use the measure `shifted`"
            )


def _absent_values(limit: Limit, survey: FilterMatches) -> list[str]:
    absent = []
    for column, values in limit.where.items():
        absent += [f"{column}={value}" for value in values if (column, value) not in survey.seen]
    return absent


def _missed_at_zero(limit: Limit) -> float:
    """By how much a total of 0 misses it. Not positive if it holds."""
    return max(limit.min or 0, -(limit.max or 0))


def _unmet_error(unmet: Sequence[Limit]) -> InputError:
    lines = ["a limit cannot hold, since its filter matches nobody:"]
    for limit in unmet[:MOST_SHOWN]:
        lines.append(f"  {limit.name} is missed by {_missed_at_zero(limit):.15g}")
    if len(unmet) > MOST_SHOWN:
        lines.append(f"  and {len(unmet) - MOST_SHOWN:,} more")
    return InputError("\n".join(lines))
