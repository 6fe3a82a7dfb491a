"""Which column plays which role, in a long table or a wide one."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from persincent_spark.errors import InputError, warn
from persincent_spark.tables.options import ROLES, TableOptions
from persincent_spark.tables.readers.base import Source, folded, listed
from persincent_spark.tables.typed import find_header, missing_column

AMOUNTS = ("utility", "social", "emissions", "cost", "benefit", "systematic_utility")
DRAWN = ("utility_scale", "utility_origin")
UNITS = {"money_unit": ("utility", "systematic_utility"), "welfare_unit": ("social",)}
_AVAILABILITY = ("available", "availability", "avail", "av")
_JOINT = r"[\s_.:-]+"


@dataclass(frozen=True)
class Family:
    """A wide table's columns for one role, such as utility_car and utility_bus."""

    pattern: str
    members: Mapping[str, tuple[str, str]]  # by folded alternative: its name and its header


@dataclass(frozen=True)
class Layout:
    single: Mapping[str, str]  # role: header
    families: Mapping[str, Family]
    alternatives: Sequence[str]  # of a wide table

    @property
    def roles(self) -> dict[str, str]:
        shown = {**self.single, **{role: each.pattern for role, each in self.families.items()}}
        shown.setdefault("alternative", "*")
        return {role: shown[role] for role in ROLES if role in shown}


def _member(header: str, stems: Sequence[str]) -> re.Match[str] | None:
    """A match, with the alternative as its group, if the header has a stem at either end."""
    for stem in stems:
        word = _JOINT.join(map(re.escape, re.split(_JOINT, stem.strip("*_. "))))
        for pattern in (f"{word}{_JOINT}(.+)", f"(.+?){_JOINT}{word}"):
            if match := re.fullmatch(rf"(?i)\s*{pattern}\s*", header):
                return match
    return None


class _Finder:
    def __init__(self, source: Source, options: TableOptions) -> None:
        self.source = source
        self.given = {role: name for role in ROLES if (name := getattr(options, role)) is not None}
        if not self.given.keys() & set(AMOUNTS):
            self.given |= source.roles
        self.taken = {find_header(source, name): role for role, name in self.given.items()}

    def single(self, role: str) -> str | None:
        header = find_header(self.source, self.given.get(role, role))
        return header if role in self.given or header not in self.taken else None

    def family(self, role: str) -> Family | None:
        stems = [self.given[role]] if role in self.given else [role]
        if role not in self.given:
            if folded(role) in map(folded, self.given.values()):
                return None
            stems = list(_AVAILABILITY) if role == "available" else stems
        reserved = set(map(folded, (*ROLES, *DRAWN)))
        free = [h for h in self.source.headers if h not in self.taken and folded(h) not in reserved]
        if role == "utility" and role not in self.given:
            free = [h for h in free if not _member(h, ["systematic_utility"])]
        found = [match for header in free if (match := _member(header, stems))]
        members = {m[1].strip().casefold(): (m[1].strip(), m[0]) for m in found}
        if len(members) < len(found):
            raise InputError(f"an alternative is repeated in {listed([m[0] for m in found])}")
        if not found:
            return None
        text, (start, end) = found[0][0], found[0].span(1)
        return Family(f"{text[:start]}*{text[end:]}", members)

    def has(self, role: str, wide: bool) -> bool:
        return (self.family(role) if wide else self.single(role)) is not None

    def missing(self, role: str) -> InputError:
        flag = "--" + role.replace("_", "-")
        if role in self.given:
            return missing_column(self.source, self.given[role], flag=flag)
        advice = f"Name the column with {flag} COL"
        if (header := find_header(self.source, role)) is not None:
            return InputError(f"the column {header} is given as {self.taken[header]}. {advice}")
        if role == "social":
            advice += ", or with --emissions COL if less is better"
        return missing_column(self.source, role, advice)


def _amounts(finder: _Finder, wide: bool) -> tuple[str, ...]:
    """Utility and social, or else cost and benefit."""
    costs = sorted(finder.given.keys() & {"cost", "benefit"})
    utilities = sorted(finder.given.keys() & {"utility", "social", "emissions"})
    if costs and utilities:
        raise InputError(
            f"--{costs[0]} and --{utilities[0]} do not go together: a table gives utility with "
            "social or emissions, or else cost with benefit"
        )
    if not costs and not utilities:
        welfare = finder.has("social", wide) or finder.has("emissions", wide)
        costs = [role for role in ("cost", "benefit") if finder.has(role, wide)]
        costs = costs if len(costs) > finder.has("utility", wide) + welfare else []
    return ("cost", "benefit") if costs else ("utility", "social")


def find_layout(
    source: Source, options: TableOptions, need: Sequence[str] | None, optional: Sequence[str]
) -> Layout:
    finder = _Finder(source, options)
    wide = finder.single("alternative") is None and "alternative" not in finder.given
    wide = wide and any(finder.family(role) and not finder.single(role) for role in AMOUNTS)
    if options.alternatives and not wide:
        raise InputError("--alternatives is for a wide table, with columns such as utility_car")
    need = (
        "individual",
        *["alternative"] * (not wide),
        *(_amounts(finder, wide) if need is None else need),
    )
    less_is_better = "emissions" in finder.given or (
        "social" not in finder.given
        and not finder.has("social", wide)
        and finder.has("emissions", wide)
    )
    single, families = {}, {}
    for asked in dict.fromkeys((*need, *optional, "weight", "group", "available")):
        role = "emissions" if asked == "social" and less_is_better else asked
        header = None if wide and role in AMOUNTS else finder.single(role)
        varies = role in (*AMOUNTS, "available", "chosen")
        if header is not None:
            single[role] = header
        elif wide and varies and (family := finder.family(role)):
            families[role] = family
        elif asked in need or role in finder.given:
            if wide and role in AMOUNTS and finder.single(role):
                raise InputError(f"a wide table needs a column of {role} for each alternative")
            raise finder.missing(role)
    if not wide:
        return Layout(single, families, ())
    availability = families.pop("available", None)
    alternatives = _alternatives(families, options)
    if availability and _is_used(availability, families, alternatives, options):
        families["available"] = availability
    return Layout(single, families, alternatives)


def _alternatives(families: Mapping[str, Family], options: TableOptions) -> list[str]:
    named = {name.casefold(): name for name in options.alternatives}
    for family in () if named else families.values():
        for key, (name, _) in family.members.items():
            named.setdefault(key, name)
    for family in families.values():
        for key, name in named.items():
            if key not in family.members:
                raise InputError(
                    f"this wide table has no column {family.pattern.replace('*', name)}. If "
                    f"{name} is not an alternative, list those that are with --alternatives"
                )
    if not named:
        raise InputError("the table has no column alternative: name it with --alternative COL")
    return list(named.values())


def _is_used(
    availability: Family,
    families: Mapping[str, Family],
    alternatives: Sequence[str],
    options: TableOptions,
) -> bool:
    """A misnamed column of availability would leave its alternative open to everyone."""
    wanted = {name.casefold() for name in alternatives}
    known = wanted.union(*(family.members for family in families.values()))
    strays = [header for key, (_, header) in availability.members.items() if key not in known]
    used = bool(wanted & availability.members.keys())
    if strays and not wanted <= availability.members.keys():
        problem = f"no alternative ({listed(alternatives)}) is named in {listed(strays)}"
        if not options.alternatives or (options.available and not used):
            raise InputError(
                f"{problem}. Rename such a column if it marks availability; "
                "if not, list the alternatives with --alternatives"
            )
        warn(f"{problem}, so nobody's availability is read from there")
    return used
