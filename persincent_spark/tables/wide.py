"""Tables with one row for each individual, and how they become long: one row per alternative.

The alternatives are named in headers such as utility_car, or else the amounts are arrays.
A Spark ML vector counts as an array.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.display import listed
from persincent_spark.engines import arrays
from persincent_spark.engines.arrays import Column
from persincent_spark.engines.base import Frame
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.segments import Ints, Segments
from persincent_spark.spelling import spell
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers import vectors
from persincent_spark.tables.readers.base import INDEX, RawColumns, Source
from persincent_spark.tables.readers.cells import GAPS
from persincent_spark.tables.typed import AMOUNTS, UNREADABLE

AVAILABILITY = ("is_available", "available", "availability", "avail", "av")
OF = "\0"  # between a role and an alternative, in the name of a wide column
POSITION = "(position)"  # the header of the alternatives of arrays, if no column names them
# Words that make a header such as mean_utility a figure about the alternatives.
_STATISTICS = (
    *("total", "sum", "mean", "avg", "average", "median", "min", "max", "sd", "std"),
    *("best", "chosen", "expected"),
)
_LEAST_LIKENESS = 0.75  # of a misspelt name, as `difflib` measures it
_JOINT = r"[\s_.:-]+"
_JOINT_OR_CAPITAL = rf"(?:{_JOINT}|(?-i:(?<=[a-z])(?=[A-Z])))"
_PLAIN_INTEGER = re.compile(r"0|[1-9][0-9]{0,17}")


class WideColumn(NamedTuple):
    """The column of one role for one alternative."""

    alternative: str  # as the header spells it
    header: str


Members = Mapping[str, WideColumn]  # by the alternative's name, without its case


@dataclass(frozen=True)
class HeaderSet:
    """The columns for one role, such as utility_car and utility_bus."""

    pattern: str  # such as utility_*
    members: Members
    others: Members = field(default_factory=dict)  # in another pattern, such as mean_utility

    def merged(self) -> "HeaderSet":
        """With the columns in other patterns as members too."""
        return replace(self, members={**self.others, **self.members})

    def headers(self) -> set[str]:
        """The headers in all patterns."""
        return {column.header for column in (*self.members.values(), *self.others.values())}

    def header_of(self, alternative: str) -> str | None:
        member = self.members.get(alternative.casefold())
        return member.header if member else None


def find_header_set(
    headers: Iterable[str], stems: Sequence[str], *, loose: bool = False
) -> HeaderSet | None:
    """The headers with a stem at either end. If `loose`, all patterns count, avBus included."""
    joint = _JOINT_OR_CAPITAL if loose else _JOINT
    unmatched = list(headers)
    own: list[re.Match[str]] = []  # in the first pattern that any header has
    others: list[re.Match[str]] = []
    for stem in stems:
        word = joint.join(map(re.escape, re.split(_JOINT, stem.strip("*_. "))))
        for pattern in (f"{word}{joint}(.+)", f"(.+?){joint}{word}"):
            whole = re.compile(rf"(?i)\s*{pattern}\s*")
            matches = {header: match for header in unmatched if (match := whole.fullmatch(header))}
            unmatched = [header for header in unmatched if header not in matches]
            if loose or not own:
                own += matches.values()
            else:
                others += matches.values()
    if not own:
        return None
    members = _members(own)
    if len(members) < len(own):
        raise InputError(f"an alternative is repeated in {listed([match[0] for match in own])}")
    first_header = own[0][0]
    start, end = own[0].span(1)
    return HeaderSet(f"{first_header[:start]}*{first_header[end:]}", members, _members(others))


def _members(matches: Iterable[re.Match[str]]) -> Members:
    columns = [WideColumn(alternative=match[1].strip(), header=match[0]) for match in matches]
    return {column.alternative.casefold(): column for column in columns}


def find_alternatives(header_sets: Sequence[HeaderSet], given: Sequence[str]) -> list[str]:
    """A wide table's alternatives: those `given`, or else those that its headers name."""
    named = {name.casefold(): name for name in given}
    if not given:
        for header_set in header_sets:
            for key, column in header_set.members.items():
                named.setdefault(key, column.alternative)
    if not named:
        raise InputError(
            f"the table has no column alternative: name it with {spell('alternative')}"
        )
    for header_set in header_sets:
        for key, name in named.items():
            if key not in header_set.members:
                raise InputError(
                    f"this wide table has no column {header_set.pattern.replace('*', name)}. If "
                    f"{name} is not an alternative, list the real ones with {spell('alternatives')}"
                )
    return list(named.values())


def unread_alternatives(header_sets: Sequence[HeaderSet]) -> list[str]:
    """The doubt, if headers in another pattern give all the amounts of a further alternative."""
    unread = []
    for key in header_sets[0].others:
        if key not in _STATISTICS and all(key in each.others for each in header_sets):
            unread += [each.others[key].header for each in header_sets]
    if not unread:
        return []
    return [
        f"{listed(unread)} are not written like {header_sets[0].pattern}, and may or may not be "
        f"an alternative's: list the alternatives with {spell('alternatives')}"
    ]


def _named_by(header_sets: Iterable[HeaderSet]) -> set[str]:
    return {key for header_set in header_sets for key in header_set.members}


def misspelt_marks(
    marks: HeaderSet, amounts: Sequence[HeaderSet], alternatives: Sequence[str]
) -> list[str]:
    """A doubt for each column of availability that nearly names an alternative without one."""
    known = _named_by(amounts)
    unmarked = [name.casefold() for name in alternatives if name.casefold() not in marks.members]
    doubts = []
    for key, column in marks.members.items():
        if key not in known and (near := get_close_matches(key, unmarked, 1, _LEAST_LIKENESS)):
            doubts.append(
                f"{column.header} names no alternative. If it marks where {near[0]} is available, "
                "correct its spelling; if not, rename it"
            )
    return doubts


def marks_availability(
    marks: HeaderSet,
    amounts: Sequence[HeaderSet],
    alternatives: Sequence[str],
    options: TableOptions,
) -> bool:
    """Whether it names any alternative. A misnamed column would leave one open to everyone."""
    wanted = {name.casefold() for name in alternatives}
    known = wanted | _named_by(amounts)
    unmatched = [column.header for key, column in marks.members.items() if key not in known]
    marks_some = bool(wanted & marks.members.keys())
    marks_all = wanted <= marks.members.keys()
    if unmatched and not marks_all:
        problem = f"no alternative ({listed(alternatives)}) is named in {listed(unmatched)}"
        if not options.alternatives or (options.available and not marks_some):
            raise InputError(
                f"{problem}. Rename such a column if it marks availability; "
                f"if not, list the alternatives with {spell('alternatives')}"
            )
        warn(f"{problem}, so nobody's availability is read from there")
    return marks_some


# From columns named with `OF` to long rows.


def lengthen(frame: Frame, alternatives: Sequence[str], *, as_text: bool) -> Frame:
    """One row per individual and available alternative."""
    are_numbers = all(_PLAIN_INTEGER.fullmatch(name) for name in alternatives)
    types = {
        "individual": frame.schema.field("individual").type,
        "alternative": pa.int64() if are_numbers and not as_text else pa.string(),
    }
    for column in frame.schema:
        role = column.name.partition(OF)[0]
        types[role] = column.type
    if "chosen" in frame.schema.names:
        types["chosen"] = pa.bool_()
    schema = pa.schema(types)
    return frame.map(partial(_lengthen, list(alternatives), schema), schema).materialize()


def _lengthen(alternatives: Sequence[str], schema: pa.Schema, table: pa.Table) -> pa.Table:
    wide = dict(zip(table.column_names, table.columns, strict=True))
    if "chosen" in wide:  # it names the alternative
        wide["chosen"] = pc.utf8_lower(pc.utf8_trim_whitespace(wide["chosen"])).fill_null("")
    parts, absences = [], []
    for name in alternatives:
        columns = {each.name: _long_column(wide, each, name, len(table)) for each in schema}
        parts.append(pa.table(columns, schema=schema))
        if f"available{OF}{name}" in wide:  # which says where it is absent, whatever the amounts
            absences.append(pa.repeat(False, len(table)))
        else:
            absences.append(_is_blank(columns))
    if "benefit" not in schema.names:
        # One may have no offers, but not no alternatives: such a row stays for the checks to find.
        has_any = pc.invert(reduce(pc.and_, absences))
        absences = [pc.and_(is_absent, has_any) for is_absent in absences]
    pairs = zip(parts, absences, strict=True)
    return pa.concat_tables([part.filter(pc.invert(is_absent)) for part, is_absent in pairs])


def _long_column(wide: Mapping[str, Column], role: pa.Field, alternative: str, rows: int) -> Column:
    """One alternative's part of a long column."""
    if role.name == "alternative":
        return pa.repeat(pa.scalar(alternative).cast(role.type), rows)
    if role.name == "chosen" and "chosen" in wide:
        return pc.equal(wide["chosen"], alternative.lower())
    own_name = f"{role.name}{OF}{alternative}"
    if own_name in wide:
        return wide[own_name]
    if role.name in wide:
        return wide[role.name]
    if role.name == "available":
        return pa.repeat(True, rows)
    return pa.nulls(rows, role.type)


def _is_blank(columns: Mapping[str, Column]) -> Column:
    """Where an alternative has no amounts at all, as a pivot leaves it for those who lack it."""
    blanks = []
    for role in AMOUNTS:
        if role not in columns:
            continue
        blanks.append(pc.is_null(columns[role], nan_is_null=True))
        if UNREADABLE + role in columns:
            blanks.append(pc.is_in(columns[UNREADABLE + role], pa.array([*GAPS, None])))
    return reduce(pc.and_, blanks)


# From arrays to long rows.


def exploded(source: Source, lead: str, names: Sequence[str], whole: Collection[str]) -> Source:
    """A row for each element of the arrays in `lead` that is a number, and a column `POSITION`.

    Other arrays must have the same lengths, unless they are to stay `whole`.
    """

    def raw(headers: Sequence[str], numeric: Collection[str]) -> RawColumns:
        own = {*headers, lead} - {POSITION}
        may_split = own.difference(whole, [INDEX]) | {lead}
        # A pandas column of vectors would come as text, unless it is asked for as numbers.
        frame = source.raw(list(own), {*numeric, *filter(source.holds_lists, may_split)}).frame
        types = {POSITION: pa.string()}
        split = set()
        for column in frame.schema:
            if vectors.is_array(column.type) and column.name in may_split:
                split.add(column.name)
                types[column.name] = vectors.element_type(column.type)
            else:
                types[column.name] = column.type
        schema = pa.schema([(header, types[header]) for header in headers])
        kernel = partial(_explode, lead, split, names, schema)
        return RawColumns(frame.map(kernel, schema).materialize())

    def first(headers: Sequence[str]) -> pa.Table:
        return source.first([header for header in headers if header != POSITION])

    headers = [*source.headers, POSITION]
    return replace(source, headers=headers, raw=raw, first=first, holds_lists=lambda _: False)


def _explode(
    lead: str, split: Collection[str], names: Sequence[str], schema: pa.Schema, table: pa.Table
) -> pa.Table:
    table = table.filter(pa.array(vectors.lengths(table[lead]) > 0))
    sizes = vectors.lengths(table[lead])
    if not len(sizes):
        return schema.empty_table()
    for header in sorted(split):
        _refuse_other_lengths(lead, sizes, f"those of {header!r}", vectors.lengths(table[header]))
    if names:
        name_counts = np.full_like(sizes, len(names))
        _refuse_other_lengths(lead, sizes, f"{spell('alternatives')} names", name_counts)
    people = Segments.from_sizes(sizes)
    position = np.arange(people.rows) - people.spread(people.starts)
    labels = pa.array(names or [str(at + 1) for at in range(sizes.max())])

    def long_column(header: str) -> Column:
        if header == POSITION:
            return labels.take(position)
        values = arrays.whole(table[header])
        return vectors.elements(values, header) if header in split else values.take(people.owner)

    columns = {header: long_column(header) for header in {*schema.names, lead}}
    rows = pa.table(columns).select(schema.names)
    return rows.filter(pc.invert(pc.is_null(columns[lead], nan_is_null=True)))


def _refuse_other_lengths(lead: str, sizes: Ints, other: str, other_sizes: Ints) -> None:
    differing = np.flatnonzero(other_sizes != sizes)
    if len(differing):
        row = differing[0]
        raise InputError(
            f"arrays must be equally long, but one in {lead!r} has {sizes[row]} values, "
            f"and {other} {other_sizes[row]}"
        )
