"""Which column plays which role, whatever the shape of the table."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from persincent_spark.display import listed
from persincent_spark.errors import InputError
from persincent_spark.spelling import spell
from persincent_spark.tables import wide
from persincent_spark.tables.options import ROLES, TableOptions
from persincent_spark.tables.readers.base import INDEX, Source, folded
from persincent_spark.tables.typed import AMOUNTS, find_header, missing_column
from persincent_spark.tables.wide import AVAILABILITY, HeaderSet, find_header_set

DRAWN = ("utility_scale", "utility_origin")  # the constant columns of a table of drawn utilities
MEAN_SCALE = "mean_utility_scale"  # beside `utility_scale`, where that is each one's own
UNITS = {"money_unit": ("utility", "systematic_utility"), "welfare_unit": ("social",)}
ONE_OFFER = "(one offer)"  # as the role `alternative`, in a table with one row for each individual
_ID_HEADER = re.compile(
    r"(?i)(.*[\W_])?(id|uuid|key|no|nr|number|name|e-?mail)([\W_].*)?|(?-i:.*[a-z]I[dD])"
    r"|(customer|client|user|member|account|person|respondent|household|individu)[a-z]{0,3}"
)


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
        """Each role's header or pattern, as summaries and messages show it."""
        shown = {"alternative": "*", **self.single}
        shown |= {role: header_set.pattern for role, header_set in self.header_sets.items()}
        shown |= self.implied
        return {role: shown[role] for role in ROLES if role in shown}

    @property
    def has_costs(self) -> bool:
        """Whether the table has costs and benefits, in place of utilities."""
        return "cost" in self.roles


class _Finder:
    """Looks up the headers for roles. A header that was given one role gets no other."""

    def __init__(self, source: Source, options: TableOptions, others: Collection[str]) -> None:
        self.source = source
        self.others = others  # headers with another use
        self.costs_are_given = options.costs is not None
        self.given = {role: name for role in ROLES if (name := getattr(options, role)) is not None}
        if not self.given.keys() & set(AMOUNTS):
            self.given |= source.roles
        self.taken = {find_header(source, name): role for role, name in self.given.items()}

    def single(self, role: str) -> str | None:
        """The one column for this role."""
        header = find_header(self.source, self.given.get(role, role))
        has_other_use = header in self.taken or (role == "alternative" and header in self.others)
        if role not in self.given and has_other_use:
            return None
        return header

    def header_set(self, role: str, used: Collection[str] = ()) -> HeaderSet | None:
        """A wide table's columns for this role, apart from those that are `used`."""
        stems: Sequence[str]
        if role in self.given:
            stems = [self.given[role]]
        elif folded(role) in map(folded, self.given.values()):
            return None
        elif role == "available":
            stems = AVAILABILITY
        else:
            stems = [role]
        reserved = {folded(name) for name in (*ROLES, *DRAWN, MEAN_SCALE, *self.others)}
        free = [h for h in self.source.headers if h not in self.taken and folded(h) not in reserved]
        if stems == ["utility"] and (longer := find_header_set(free, ["systematic_utility"])):
            used = {*used, *longer.headers()}
        unused = [header for header in free if header not in used]
        return find_header_set(unused, stems, loose=role == "available")

    def has(self, role: str, is_wide: bool) -> bool:
        if is_wide:
            return self.header_set(role) is not None
        return self.single(role) is not None

    @property
    def names_alternatives(self) -> bool:
        return "alternative" in self.given or self.single("alternative") is not None

    @property
    def is_wide(self) -> bool:
        if self.names_alternatives:
            return False
        return any(self.header_set(role) and not self.single(role) for role in AMOUNTS)

    @property
    def is_one_offer(self) -> bool:
        """Whether it has a cost and a benefit, and nothing that tells alternatives apart."""
        if self.names_alternatives or self.is_wide or not self.single("benefit"):
            return False
        return "benefit" in self.amounts(is_wide=False)

    @property
    def lead_array(self) -> str | None:
        """The header of the amounts, if they are arrays."""
        for role in ("benefit", *AMOUNTS):
            header = self.single(role)
            if header and self.source.holds_lists(header):
                return header
        return None

    def amounts(self, is_wide: bool) -> tuple[str, ...]:
        """The roles to read: utility and social, or else cost and benefit."""
        cost_options = sorted(self.given.keys() & {"cost", "benefit"})
        if self.costs_are_given:
            cost_options.append("costs")
        utility_options = sorted(self.given.keys() & {"utility", "social", "emissions"})
        if cost_options and utility_options:
            raise InputError(
                f"{spell(cost_options[0])} and {spell(utility_options[0])} do not go together: a "
                "table gives utility with social or emissions, or else cost with benefit"
            )
        if self.costs_are_given:
            return ("benefit",)
        if cost_options or (not utility_options and self._has_more_of_costs(is_wide)):
            return ("cost", "benefit")
        return ("utility", "social")

    def _has_more_of_costs(self, is_wide: bool) -> bool:
        """Whether the table has more of cost and benefit than of utility and social."""
        has_welfare = self.has("social", is_wide) or self.has("emissions", is_wide)
        of_costs = [self.has("cost", is_wide), self.has("benefit", is_wide)]
        of_utilities = [self.has("utility", is_wide), has_welfare]
        return of_costs.count(True) > of_utilities.count(True)

    def welfare_role(self, is_wide: bool) -> str:
        """`emissions` if that is given or is all that the table has, and else `social`."""
        if "emissions" in self.given:
            return "emissions"
        if "social" in self.given or self.has("social", is_wide):
            return "social"
        return "emissions" if self.has("emissions", is_wide) else "social"

    def missing(self, role: str, why: str = "") -> InputError:
        """The error for a role that no column plays."""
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


def with_ids(
    source: Source, options: TableOptions, others: Collection[str] = ()
) -> tuple[Source, TableOptions]:
    """A table with one row for each individual, and no column of ids, has its index for them."""
    if options.individual == INDEX and source.with_index:
        return source.with_index(), options
    finder = _Finder(source, options, others)
    if "individual" in finder.given or finder.single("individual"):
        return source, options
    known = {header for role in ROLES if (header := finder.single(role))}
    known.update(others, options.keep)
    # With one offer and further columns, it may well be a long table whose roles need naming.
    is_clear = bool(options.alternatives) or known.issuperset(source.named)
    has_one_row_each = finder.lead_array or finder.is_wide or (is_clear and finder.is_one_offer)
    if not has_one_row_each:
        return source, options
    if source.written_index:
        return source, replace(options, individual=source.written_index)
    if source.with_index is None:
        raise finder.missing("individual", "since its rows have no order to number them by")
    if source.location is not None:
        _refuse_unnamed_ids(finder, known)
    return source.with_index(), replace(options, individual=INDEX)


def _refuse_unnamed_ids(finder: _Finder, known: Collection[str]) -> None:
    """A file's positions, which start at 0, would pass for the ids in such a column."""
    read = set(map(folded, known))
    for role in (*AMOUNTS, "available", "chosen"):
        if header_set := finder.header_set(role):
            read.update(map(folded, header_set.headers()))
    unread = [header for header in finder.source.named if folded(header) not in read]
    likely = [header for header in unread if _ID_HEADER.fullmatch(header.strip())]
    if likely:
        raise InputError(
            f"{finder.source.name} has no column individual, but has {listed(likely)}. Name the "
            f"ids with {spell('individual', likely[0])}; or pass "
            f"{spell('keep', ','.join(likely))} to carry such columns along, and number the rows"
        )


def without_arrays(source: Source, options: TableOptions) -> tuple[Source, TableOptions]:
    """A table whose amounts are arrays as a long one. Any other stays as it is."""
    finder = _Finder(source, options, ())
    lead = finder.lead_array
    if lead is None:
        return source, options
    kept = [header for name in options.keep if (header := find_header(source, name))]
    source = wide.exploded(source, lead, options.alternatives, kept)
    names = options.alternative if finder.names_alternatives else wide.POSITION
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
    is_wide = finder.is_wide
    is_one_offer = need is None and finder.is_one_offer
    most_names = 1 if is_one_offer else 0
    if not is_wide and len(options.alternatives) > most_names:
        raise InputError(
            f"{spell('alternatives')} is for a wide table, with columns such as utility_car"
        )
    if need is None:
        need = finder.amounts(is_wide)
    elif finder.costs_are_given and set(need) & set(AMOUNTS):
        raise InputError(f"{spell('costs')} is for a table of benefits")

    required = ["individual"]
    if not is_wide and not is_one_offer:
        required.append("alternative")
    required += need
    wanted = dict.fromkeys([*required, *optional, "weight", "group", "available"])
    welfare = finder.welfare_role(is_wide)
    is_required = {welfare if role == "social" else role: role in required for role in wanted}

    implied = {"cost": "(given)"} if finder.costs_are_given else {}
    if is_wide:
        return _wide_roles(finder, is_required, options, implied)
    single = _long_headers(finder, is_required)
    if is_one_offer:
        implied["alternative"] = ONE_OFFER
        return ColumnRoles(single, {}, options.alternatives or ["offer"], implied)
    return ColumnRoles(single, {}, (), implied)


def _long_headers(finder: _Finder, is_required: Mapping[str, bool]) -> dict[str, str]:
    single = {}
    for role in is_required:
        header = finder.single(role)
        if header is not None:
            single[role] = header
        elif is_required[role] or role in finder.given:
            raise finder.missing(role)
    return single


def _wide_headers(
    finder: _Finder, is_required: Mapping[str, bool], options: TableOptions
) -> tuple[dict[str, str], dict[str, HeaderSet]]:
    """The roles that one column plays, and those that have a column for each alternative."""
    single: dict[str, str] = {}
    header_sets: dict[str, HeaderSet] = {}
    for role in is_required:
        header = None if role in AMOUNTS else finder.single(role)
        header_set = None
        if role == "available":
            # An alternative may be named av, so the amounts' columns are passed over.
            used = {name for each in header_sets.values() for name in each.headers()}
            header_set = finder.header_set(role, used)
            if header is not None and header_set and role not in finder.given:
                raise InputError(
                    f"availability is marked both in {header} and in {header_set.pattern}: "
                    f"combine them, or choose one with {spell('available')}"
                )
        elif header is None and (role in AMOUNTS or role == "chosen"):
            header_set = finder.header_set(role)

        if header is not None:
            single[role] = header
        elif header_set:
            header_sets[role] = header_set.merged() if options.alternatives else header_set
        elif role == "cost" and (header := finder.single(role)):
            single[role] = header  # which will do if there is only one alternative
        elif is_required[role] or role in finder.given:
            if role in AMOUNTS and finder.single(role):
                raise InputError(f"a wide table needs a column of {role} for each alternative")
            raise finder.missing(role)
    return single, header_sets


def _wide_roles(
    finder: _Finder,
    is_required: Mapping[str, bool],
    options: TableOptions,
    implied: Mapping[str, str],
) -> ColumnRoles:
    single, header_sets = _wide_headers(finder, is_required, options)
    marks = header_sets.pop("available", None)
    amounts = list(header_sets.values())
    alternatives = wide.find_alternatives(amounts, options.alternatives)
    if "cost" in single and len(alternatives) > 1:
        raise InputError(
            f"a wide table needs a column of cost for each alternative, or {spell('costs')}"
        )
    doubts = []
    if not options.alternatives:
        doubts += wide.unread_alternatives(amounts)
    if marks:
        if wide.marks_availability(marks, amounts, alternatives, options):
            header_sets["available"] = marks
        doubts += wide.misspelt_marks(marks, amounts, alternatives)
    return ColumnRoles(single, header_sets, alternatives, implied, doubts)
