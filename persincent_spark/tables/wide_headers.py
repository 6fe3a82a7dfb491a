"""A wide table's headers: the columns of one role, and the alternatives that they name."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches

from persincent_spark.display import listed
from persincent_spark.errors import InputError, warn
from persincent_spark.spelling import spell
from persincent_spark.tables.options import TableOptions

AVAILABILITY = ("is_available", "available", "availability", "avail", "av")
# Words that make a header such as mean_utility a figure about the alternatives.
_STATISTICS = (
    *("total", "sum", "mean", "avg", "average", "median", "min", "max", "sd", "std"),
    *("best", "chosen", "expected"),
)
_NEARLY = 0.75  # the least likeness of a misspelt name, as `difflib` measures it
_JOINT = r"[\s_.:-]+"
_JOINT_OR_CAPITAL = rf"(?:{_JOINT}|(?-i:(?<=[a-z])(?=[A-Z])))"
Members = Mapping[str, tuple[str, str]]  # by folded alternative: its name and its header


@dataclass(frozen=True)
class HeaderSet:
    """The columns for one role, such as utility_car and utility_bus."""

    pattern: str
    members: Members
    others: Members = field(default_factory=dict)  # in another pattern, such as mean_utility

    def merged(self) -> "HeaderSet":
        return replace(self, members={**self.others, **self.members})

    def headers(self) -> set[str]:
        return {header for _, header in (*self.members.values(), *self.others.values())}


def find_header_set(
    headers: Iterable[str], stems: Sequence[str], *, loose: bool = False
) -> HeaderSet | None:
    """The headers with a stem at either end. If `loose`, all patterns count, avBus included."""
    free, joint = list(headers), _JOINT_OR_CAPITAL if loose else _JOINT
    found: list[list[re.Match[str]]] = []
    for stem in stems:
        word = joint.join(map(re.escape, re.split(_JOINT, stem.strip("*_. "))))
        for pattern in (f"{word}{joint}(.+)", f"(.+?){joint}{word}"):
            matches = {h: m for h in free if (m := re.fullmatch(rf"(?i)\s*{pattern}\s*", h))}
            free = [header for header in free if header not in matches]
            found += [list(matches.values())] if matches else []
    if not found:
        return None
    own, others = found[0], [match for matches in found[1:] for match in matches]
    own, others = (own + others, []) if loose else (own, others)
    if len(_members(own)) < len(own):
        raise InputError(f"an alternative is repeated in {listed([match[0] for match in own])}")
    text, (start, end) = own[0][0], own[0].span(1)
    return HeaderSet(f"{text[:start]}*{text[end:]}", _members(own), _members(others))


def _members(matches: Iterable[re.Match[str]]) -> Members:
    return {match[1].strip().casefold(): (match[1].strip(), match[0]) for match in matches}


def find_alternatives(header_sets: Sequence[HeaderSet], given: Sequence[str]) -> list[str]:
    """A wide table's alternatives: those `given`, or else those that its headers name."""
    named = {name.casefold(): name for name in given}
    for header_set in () if named else header_sets:
        for key, (name, _) in header_set.members.items():
            named.setdefault(key, name)
    for header_set in header_sets:
        for key, name in named.items():
            if key not in header_set.members:
                raise InputError(
                    f"this wide table has no column {header_set.pattern.replace('*', name)}. If "
                    f"{name} is not an alternative, list the real ones with {spell('alternatives')}"
                )
    if not named:
        raise InputError(
            f"the table has no column alternative: name it with {spell('alternative')}"
        )
    return list(named.values())


def unread_alternatives(header_sets: Sequence[HeaderSet]) -> list[str]:
    """The doubt, if headers in another pattern give all the amounts of a further alternative."""
    whole = [
        key
        for key in header_sets[0].others
        if key not in _STATISTICS and all(key in each.others for each in header_sets)
    ]
    if not whole:
        return []
    unread = [each.others[key][1] for key in whole for each in header_sets]
    return [
        f"{listed(unread)} are not written like {header_sets[0].pattern}, and may or may not be "
        f"an alternative's: list the alternatives with {spell('alternatives')}"
    ]


def misspelt_marks(
    marks: HeaderSet, amounts: Sequence[HeaderSet], alternatives: Sequence[str]
) -> list[str]:
    """A doubt for each column of availability that nearly names an alternative without one."""
    known = set().union(*(each.members for each in amounts))
    unmarked = [name.casefold() for name in alternatives if name.casefold() not in marks.members]
    return [
        f"{header} names no alternative. If it marks where {near[0]} is available, correct its "
        "spelling; if not, rename it"
        for key, (_, header) in marks.members.items()
        if key not in known and (near := get_close_matches(key, unmarked, 1, _NEARLY))
    ]


def marks_availability(
    header_set: HeaderSet,
    amounts: Sequence[HeaderSet],
    alternatives: Sequence[str],
    options: TableOptions,
) -> bool:
    """Whether it names any alternative. A misnamed column would leave one open to everyone."""
    wanted = {name.casefold() for name in alternatives}
    known = wanted.union(*(each.members for each in amounts))
    unmatched = [header for key, (_, header) in header_set.members.items() if key not in known]
    used = bool(wanted & header_set.members.keys())
    if unmatched and not wanted <= header_set.members.keys():
        problem = f"no alternative ({listed(alternatives)}) is named in {listed(unmatched)}"
        if not options.alternatives or (options.available and not used):
            raise InputError(
                f"{problem}. Rename such a column if it marks availability; "
                f"if not, list the alternatives with {spell('alternatives')}"
            )
        warn(f"{problem}, so nobody's availability is read from there")
    return used
