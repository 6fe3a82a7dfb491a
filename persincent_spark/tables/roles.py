"""Which column plays which role, whatever the shape of the table."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from persincent_spark.display import listed
from persincent_spark.errors import InputError
from persincent_spark.spelling import spell
from persincent_spark.tables import list_columns, wide_headers
from persincent_spark.tables.options import ROLES, TableOptions
from persincent_spark.tables.readers.base import INDEX, Source, folded
from persincent_spark.tables.typed import find_header, missing_column
from persincent_spark.tables.wide_headers import AVAILABILITY, HeaderSet, find_header_set

AMOUNTS = ("utility", "social", "emissions", "cost", "benefit", "systematic_utility")
DRAWN = ("utility_scale", "utility_origin")
MEAN_SCALE = "mean_utility_scale"  # beside `utility_scale`, where that is each one's own
UNITS = {"money_unit": ("utility", "systematic_utility"), "welfare_unit": ("social",)}
_ID_HEADER = re.compile(
    r"(?i)(.*[\W_])?(id|uuid|key|no|nr|number|name|e-?mail)([\W_].*)?|(?-i:.*[a-z]I[dD])"
    r"|(customer|client|user|member|account|person|respondent|household|individu)[a-z]{0,3}"
)
ONE_OFFER = "(one offer)"  # as the role `alternative`, in a table with one row for each individual


@dataclass(frozen=True)
class ColumnRoles:
    """The header, or in a wide table the headers, that play each role."""

    single: Mapping[str, str]  # role: header
    header_sets: Mapping[str, HeaderSet]
    alternatives: Sequence[str]  # of a wide table
    implied: Mapping[str, str] = field(default_factory=dict)  # roles that no column plays
    doubts: Sequence[str] = ()  # of the headers, as `Rows` has them

    @property
    def roles(self) -> dict[str, str]:
        shown = {**self.single, **{role: each.pattern for role, each in self.header_sets.items()}}
        shown = {"alternative": "*", **shown, **self.implied}
        return {role: shown[role] for role in ROLES if role in shown}


class _Finder:
    def __init__(self, source: Source, options: TableOptions, others: Collection[str]) -> None:
        self.source, self.others, self.has_costs = source, others, options.costs is not None
        self.given = {role: name for role in ROLES if (name := getattr(options, role)) is not None}
        if not self.given.keys() & set(AMOUNTS):
            self.given |= source.roles
        self.taken = {find_header(source, name): role for role, name in self.given.items()}

    def single(self, role: str) -> str | None:
        header = find_header(self.source, self.given.get(role, role))
        return header if role in self.given or header not in self.taken else None

    def header_set(self, role: str, used: Collection[str] = ()) -> HeaderSet | None:
        stems: Sequence[str] = [self.given.get(role, role)]
        if role not in self.given:
            if folded(role) in map(folded, self.given.values()):
                return None
            stems = AVAILABILITY if role == "available" else stems
        reserved = set(map(folded, (*ROLES, *DRAWN, MEAN_SCALE, *self.others)))
        free = [h for h in self.source.headers if h not in self.taken and folded(h) not in reserved]
        if stems == ["utility"] and (longer := find_header_set(free, ["systematic_utility"])):
            used = {*used, *longer.headers()}
        return find_header_set((h for h in free if h not in used), stems, loose=role == "available")

    def has(self, role: str, wide: bool) -> bool:
        return (self.header_set(role) if wide else self.single(role)) is not None

    @property
    def names_alternatives(self) -> bool:
        return "alternative" in self.given or self.single("alternative") is not None

    @property
    def is_wide(self) -> bool:
        found = (self.header_set(role) and not self.single(role) for role in AMOUNTS)
        return not self.names_alternatives and any(found)

    def missing(self, role: str, why: str = "") -> InputError:
        if role in self.given:
            return missing_column(self.source, self.given[role], option=role)
        advice = f"Name the column with {spell(role)}"
        if why:
            advice += f", {why}"
        if (header := find_header(self.source, role)) is not None:
            return InputError(f"the column {header} is given as {self.taken[header]}. {advice}")
        if role == "cost":
            advice += f", or give each alternative's with {spell('costs')}"
        if role == "social":
            advice += f", or with {spell('emissions')} if less is better"
        return missing_column(self.source, role, advice)


def _amounts(finder: _Finder, wide: bool) -> tuple[str, ...]:
    """Utility and social, or else cost and benefit."""
    costs = sorted(finder.given.keys() & {"cost", "benefit"}) + ["costs"] * finder.has_costs
    utilities = sorted(finder.given.keys() & {"utility", "social", "emissions"})
    if costs and utilities:
        raise InputError(
            f"{spell(costs[0])} and {spell(utilities[0])} do not go together: a table gives "
            "utility with social or emissions, or else cost with benefit"
        )
    if not costs and not utilities:
        welfare = finder.has("social", wide) or finder.has("emissions", wide)
        costs = [role for role in ("cost", "benefit") if finder.has(role, wide)]
        costs = costs if len(costs) > finder.has("utility", wide) + welfare else []
    if finder.has_costs:
        return ("benefit",)
    return ("cost", "benefit") if costs else ("utility", "social")


def _is_one_offer(finder: _Finder) -> bool:
    """Whether it has a cost and a benefit, and nothing that tells alternatives apart."""
    if finder.names_alternatives or finder.is_wide or not finder.single("benefit"):
        return False
    return "benefit" in _amounts(finder, wide=False)


def _lead_array(finder: _Finder) -> str | None:
    """The header of the amounts, if they are arrays."""
    headers = (finder.single(role) for role in ("benefit", *AMOUNTS))
    return next((each for each in headers if each and finder.source.holds_lists(each)), None)


def with_ids(
    source: Source, options: TableOptions, others: Collection[str] = ()
) -> tuple[Source, TableOptions]:
    """A table with one row for each individual, and no column of ids, has its index for them."""
    if options.individual == INDEX and source.with_index:
        return source.with_index(), options
    finder = _Finder(source, options, others)
    if "individual" in finder.given or finder.single("individual"):
        return source, options
    # With one offer and further columns, it may well be a long table whose roles need naming.
    known = {*map(finder.single, ROLES), *others, *options.keep}
    is_clear = bool(options.alternatives) or known >= {*source.named}
    if _lead_array(finder) or finder.is_wide or (is_clear and _is_one_offer(finder)):
        if source.written_index:
            return source, replace(options, individual=source.written_index)
        if source.with_index is None:
            raise finder.missing("individual", "since its rows have no order to number them by")
        if source.location is not None:
            _refuse_unnamed_ids(finder, known)
        return source.with_index(), replace(options, individual=INDEX)
    return source, options


def _refuse_unnamed_ids(finder: _Finder, known: Collection[str | None]) -> None:
    """A file's positions, which start at 0, would pass for the ids in such a column."""
    read = set(map(folded, filter(None, known)))
    for role in (*AMOUNTS, "available", "chosen"):
        if header_set := finder.header_set(role):
            read |= set(map(folded, header_set.headers()))
    unread = [header for header in finder.source.named if folded(header) not in read]
    if likely := [header for header in unread if _ID_HEADER.fullmatch(header.strip())]:
        raise InputError(
            f"{finder.source.name} has no column individual, but has {listed(likely)}. Name the "
            f"ids with {spell('individual', likely[0])}; or pass "
            f"{spell('keep', ','.join(likely))} to carry such columns along, and number the rows"
        )


def without_arrays(source: Source, options: TableOptions) -> tuple[Source, TableOptions]:
    """A table whose amounts are arrays as a long one. Any other stays as it is."""
    finder = _Finder(source, options, ())
    if (lead := _lead_array(finder)) is None:
        return source, options
    whole = [header for name in options.keep if (header := find_header(source, name))]
    source = list_columns.exploded(source, lead, options.alternatives, whole)
    names = options.alternative if finder.names_alternatives else list_columns.NAMES
    return source, replace(options, alternative=names, alternatives=())


def find_roles(
    source: Source,
    options: TableOptions,
    need: Sequence[str] | None,
    optional: Sequence[str],
    others: Collection[str] = (),
) -> ColumnRoles:
    """Match roles with headers. The roles in `need` must be there, and `optional` ones may.

    `others` are headers with another use, which name no alternative of a wide table.
    """
    finder = _Finder(source, options, others)
    wide, one_offer = finder.is_wide, need is None and _is_one_offer(finder)
    if len(options.alternatives) > one_offer and not wide:
        raise InputError(
            f"{spell('alternatives')} is for a wide table, with columns such as utility_car"
        )
    if need is not None and finder.has_costs and {*need} & {*AMOUNTS}:
        raise InputError(f"{spell('costs')} is for a table of benefits")
    implied = {"cost": "(given)"} if finder.has_costs else {}
    need = (
        "individual",
        *["alternative"] * (not wide and not one_offer),
        *(_amounts(finder, wide) if need is None else need),
    )
    less_is_better = "emissions" in finder.given or (
        "social" not in finder.given
        and not finder.has("social", wide)
        and finder.has("emissions", wide)
    )
    single, header_sets = {}, dict[str, HeaderSet]()
    for asked in dict.fromkeys((*need, *optional, "weight", "group", "available")):
        role = "emissions" if asked == "social" and less_is_better else asked
        header = None if wide and role in AMOUNTS else finder.single(role)
        header_set = None
        if wide and role == "available":  # an alternative may be named av
            header_set = finder.header_set(
                role, {h for each in header_sets.values() for h in each.headers()}
            )
        elif wide and role in (*AMOUNTS, "chosen") and header is None:
            header_set = finder.header_set(role)
        if header is not None and header_set and role not in finder.given:
            raise InputError(
                f"availability is marked both in {header} and in {header_set.pattern}: "
                f"combine them, or choose one with {spell('available')}"
            )
        if header is not None:
            single[role] = header
        elif header_set:
            header_sets[role] = header_set.merged() if options.alternatives else header_set
        elif wide and role == "cost" and (header := finder.single(role)):
            single[role] = header  # if there is only one alternative
        elif asked in need or role in finder.given:
            if wide and role in AMOUNTS and finder.single(role):
                raise InputError(f"a wide table needs a column of {role} for each alternative")
            raise finder.missing(role)
    if one_offer:
        names = options.alternatives or ["offer"]
        return ColumnRoles(single, {}, names, implied | {"alternative": ONE_OFFER})
    if not wide:
        return ColumnRoles(single, header_sets, (), implied)
    marks, amounts = header_sets.pop("available", None), list(header_sets.values())
    alternatives = wide_headers.find_alternatives(amounts, options.alternatives)
    if "cost" in single and len(alternatives) > 1:
        raise InputError(
            f"a wide table needs a column of cost for each alternative, or {spell('costs')}"
        )
    if marks and wide_headers.marks_availability(marks, amounts, alternatives, options):
        header_sets["available"] = marks
    doubts = [] if options.alternatives else wide_headers.unread_alternatives(amounts)
    doubts += wide_headers.misspelt_marks(marks, amounts, alternatives) if marks else []
    return ColumnRoles(single, header_sets, alternatives, implied, doubts)
