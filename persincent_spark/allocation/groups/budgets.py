"""The table of floors and caps: reading it, matching it to the input, and making limits of it."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import MAX_PREC, Decimal, localcontext
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.columns import GAINED, SPENT
from persincent_spark.allocation.curve import Curve
from persincent_spark.allocation.draws import exploration_passes
from persincent_spark.allocation.exact_totals import sums, with_totals
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.groups.constraint import GroupTotals
from persincent_spark.allocation.limits.program import Program
from persincent_spark.allocation.limits.rules import refuse_too_many
from persincent_spark.allocation.limits.totals import Limit
from persincent_spark.allocation.solution import Solution
from persincent_spark.display import listed
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.expressions import lit
from persincent_spark.errors import InputError, suggestion
from persincent_spark.kernels.grid import LARGEST_TOTAL, Grid, as_written
from persincent_spark.kernels.segments import Ints
from persincent_spark.near_matches import Spellings
from persincent_spark.tables.limit_columns import as_filter_text, is_notes
from persincent_spark.tables.options import FileOptions
from persincent_spark.tables.sources import open_source
from persincent_spark.tables.typed import NO_VALUE, UNREADABLE, Kind, find_header, read_columns

MOST_GROUPS = 1_000_000
MOST_SUGGESTED = 10_000  # groups among which a name like an unknown one is looked for
_LIMITS = ("min_spend", "max_spend")


@dataclass(frozen=True)
class GroupLimits:
    """The floors and caps of a table of group budgets."""

    floors: dict[str, float]  # by the group's name as text
    caps: dict[str, float]
    names: list[str]
    location: str | None
    reserved: Fraction  # the sum of the floors, as written

    @classmethod
    def of(cls, bounds: Mapping[str, tuple[float | None, float | None]]) -> "GroupLimits":
        """From each group's floor and cap, as a result has stored them."""
        floors = {name: floor for name, (floor, _) in bounds.items() if floor is not None}
        caps = {name: cap for name, (_, cap) in bounds.items() if cap is not None}
        return cls(floors, caps, list(bounds), None, _total(floors.values()))

    @property
    def count(self) -> int:
        """The number of groups with a floor or a cap."""
        return len(self.floors.keys() | self.caps.keys())

    def spelt_as(self, kind: pa.DataType) -> "GroupLimits":
        """The same limits, named as groups of this type print: 1.0 becomes 1."""
        if not (pa.types.is_floating(kind) or pa.types.is_temporal(kind)):
            return self
        try:
            names = [name or "" for name in as_text(pa.array(self.names).cast(kind))]
        except pa.ArrowInvalid:  # such a name is no group's, and is refused as that
            return self
        _refuse_repeats(names)
        return self._renamed(names)

    def matched_to(self, groups: Sequence[str | None]) -> "GroupLimits":
        """The same limits, in the spelling of the input's `groups`. Other names are refused."""
        present = {each for each in groups if each}
        named = set(self.names)
        if present == named:
            return self
        names = group_names(self.names, Spellings("group", present))
        unknown = sorted(set(names) - present)
        if unknown:
            hint = suggestion(unknown[0], sorted(present - named)[:MOST_SUGGESTED])
            raise InputError(
                f"group budgets: groups that the input does not have: {listed(unknown, 5)}{hint}"
            )
        return self._renamed(names)

    def _renamed(self, names: list[str]) -> "GroupLimits":
        spelt = dict(zip(self.names, names, strict=True))
        floors, caps = ({spelt[n]: v for n, v in each.items()} for each in (self.floors, self.caps))
        return replace(self, floors=floors, caps=caps, names=names)


def group_names(names: Sequence[str], groups: Spellings) -> list[str]:
    """The groups that these names mean. Two names for one group are refused."""
    named = set(names)
    try:
        meant = [groups.meant_by(name, named) for name in names]
    except InputError as fault:
        raise InputError(f"group budgets: {fault}") from None
    _refuse_repeats(meant)
    return meant


def refuse(problem: str, names: Sequence[Any]) -> None:
    """Refuse the group budgets if `problem` concerns any `names`."""
    if names:
        raise InputError(f"group budgets: {problem}: {listed(names, 5)}")


def _refuse_repeats(names: Sequence[str]) -> None:
    refuse("groups listed twice", sorted(name for name, n in Counter(names).items() if n > 1))


def as_text(groups: pa.Array) -> list[str | None]:
    """The names by which a table of limits refers to these groups."""
    if groups.type == pa.binary():
        raise InputError("group budgets cannot name groups that are bytes: make them text")
    names: list[str | None] = groups.cast(pa.string()).to_pylist()
    return names


def in_units(
    limits: Mapping[str, float], names: Sequence[str | None], grid: Grid, *, absent: int
) -> Ints:
    """`grid.at_most` of each name's limit, which is called only where floats leave a doubt."""
    amounts = np.array([limits.get(name or "", math.nan) for name in names], dtype=np.float64)
    with np.errstate(over="ignore"):
        nearest = np.rint(grid.scaled(amounts))
        nearest -= grid.values(nearest) > amounts
        sure = (grid.values(nearest) <= amounts) & (amounts < grid.values(nearest + 1))
    sure &= (np.abs(nearest) < 2**53) & (abs(grid.decimals) <= 22)  # where floats are exact
    units = np.full(len(names), absent, dtype=np.int64)
    units[sure] = nearest[sure]
    doubtful = ~sure & ~np.isnan(amounts)
    distinct, which = np.unique(amounts[doubtful], return_inverse=True)
    units[doubtful] = np.array([grid.at_most(each) for each in distinct.tolist()], np.int64)[which]
    return units


def read_limits(
    table: Any, budget: float | None, decimal: str | None, engine: Engine
) -> GroupLimits:
    """Read a table of group budgets, and check it against itself and the total budget."""
    options = FileOptions(decimal=decimal)
    source = open_source(table, options, engine)
    headers = {name: find_header(source, name) for name in ("group", *_LIMITS)}
    unused = [h for h in source.named if h not in headers.values() and not is_notes(h)]
    # A misspelt header would silently lift every floor or cap.
    if (
        not headers["group"]
        or not any(map(headers.get, _LIMITS))
        or (unused and None in headers.values())
    ):
        raise InputError(
            "group budgets need the columns group, min_spend and max_spend; "
            f"this table has {', '.join(source.headers)}. A column of notes is named notes, or "
            "has # before its header"
        )
    columns: dict[str, tuple[str, Kind]] = {
        name: (header, "text" if name == "group" else "number")
        for name, header in headers.items()
        if header
    }
    rows = read_columns(source, columns, options).fetch(MOST_GROUPS + 1).to_pylist()
    if len(rows) > MOST_GROUPS:
        raise InputError(f"group budgets: more than {MOST_GROUPS:,} groups")
    unnamed = [at + 1 for at, row in enumerate(rows) if not row["group"] and not _is_blank(row)]
    refuse("rows without a group", unnamed)
    rows = [row for row in rows if row["group"]]
    if not rows:
        raise InputError("group budgets: the table lists no group")
    names = [row["group"] for row in rows]
    _refuse_repeats(names)

    floors, caps = (_amounts(rows, column) for column in _LIMITS)
    crossed = [f"{n} ({f:g} > {caps[n]:g})" for n, f in floors.items() if f > caps.get(n, f)]
    refuse("min_spend exceeds max_spend", crossed)
    reserved = _total(floors.values())
    if budget is not None and reserved > as_written(budget):
        largest = [f"{n} ({floors[n]:g})" for n in sorted(floors, key=lambda n: -floors[n])]
        refuse(f"the floors add up to {float(reserved)!r}, over the budget {budget!r}", largest)
    return GroupLimits(floors, caps, names, source.location, reserved)


def _amounts(rows: Sequence[Mapping[str, Any]], column: str) -> dict[str, float]:
    """One column, by group. Empty cells are left out."""
    amounts, wrong = {}, []
    for row in rows:
        value, unread = row.get(column), row.get(UNREADABLE + column)
        if unread in NO_VALUE:
            continue
        if unread or (value is not None and math.isinf(value)):
            wrong.append(f"{row['group']} ({unread or value})")
        elif value is not None and not math.isnan(value):
            amounts[row["group"]] = value
    refuse(f"{column} is not a finite number", wrong)
    return amounts


def _is_blank(row: Mapping[str, Any]) -> bool:
    return all(cell in (None, "") for cell in row.values())


def _total(amounts: Iterable[float]) -> Fraction:
    with localcontext(prec=MAX_PREC):  # exact, and far quicker than adding fractions
        return Fraction(sum(Decimal(repr(each)) for each in amounts))


@dataclass(frozen=True)
class GroupInfo:
    """Each group's starting totals and limits, in grid units and in order of group."""

    limits: GroupLimits  # in the input's spelling
    groups: pa.Array
    start: Ints  # its spend and gain before any step
    start_gain: Ints
    floor: Ints
    cap: Ints

    def named(self) -> list[tuple[Any, str]]:
        """Each group, with the name that `limits` has for it. That of no group is empty."""
        names = [name or "" for name in as_text(self.groups)]
        return list(zip(self.groups.to_pylist(), names, strict=True))

    def number(self, groups: arrays.Column) -> Ints:
        return arrays.to_numpy(pc.index_in(groups, self.groups)).astype(np.int64)

    def column(self, totals: pa.Table, name: str) -> Any:
        """A column of totals by group, with 0 for the groups that have none."""
        values = arrays.to_numpy(totals[name].fill_null(0))
        spread = np.zeros(len(self.groups), dtype=values.dtype)
        spread[self.number(totals["group"])] = values
        return spread


def group_info(curve: Curve, limits: GroupLimits, rejected: Frame | None) -> GroupInfo:
    """The input's groups. Limits that name others, or that no allocation can keep, are refused."""
    rows = with_totals(curve.starts, curve.grids).select(["group", SPENT, GAINED])
    if rejected is not None:  # a group whose members were all set aside still exists
        rows = rows.union(rejected.with_columns({SPENT: lit(0), GAINED: lit(0)}))
    start = rows.total(["group"], sums(SPENT, GAINED)).fetch(MOST_GROUPS + 1).sort_by("group")
    if start.num_rows > MOST_GROUPS:
        raise InputError(f"group budgets: the input has more than {MOST_GROUPS:,} groups")
    groups = arrays.whole(start["group"])
    money = curve.grids.spent
    names = as_text(groups)
    limits = limits.matched_to(names)
    floor = in_units(limits.floors, names, money, absent=-LARGEST_TOTAL)
    cap = in_units(limits.caps, names, money, absent=LARGEST_TOTAL)
    cost, gain = (arrays.to_numpy(start[name]) for name in (SPENT, GAINED))
    if curve.grids.terms.explore and (cap < cost).any():
        at = int(np.argmax(cap < cost))
        needed, most = money.value(cost[at]), money.value(cap[at])
        raise exploration_passes(curve.grids.terms, f"the cap of {names[at]}", needed, most)
    too_low = [names[at] for at in np.flatnonzero(cap < cost)]
    refuse("max_spend is below the least it can spend", too_low)
    return GroupInfo(limits, groups, cost, gain, floor, cap)


@dataclass(frozen=True)
class GroupRows:
    """The groups' floors and caps as limits on spend, in a program."""

    info: GroupInfo
    floors: Mapping[str, int]  # by name: the program's row
    caps: Mapping[str, int]

    @classmethod
    def add_to(
        cls,
        program: Program,
        given: GroupLimits,
        plain: Solution,
        rejected: Frame | None,
        used: int,
    ) -> "GroupRows":
        """Add the rows to a program that has `used` limits. With no budget, floors do nothing."""
        count = used + given.count
        refuse_too_many(count, f"with the group budgets there are {count:,}")
        info = group_info(plain.curve, given, rejected)
        given = info.limits
        floors, caps = {}, {}
        for name, text in zip(given.names, as_filter_text(pa.array(given.names)), strict=True):
            where = {"group": [str(text)]}
            if name in given.caps:
                cap = Limit(f"the cap of {name}:", "spend", None, given.caps[name], None, where)
                (caps[name],) = program.add_limit(cap)
            if name in given.floors and program.budget is not None:
                floor = Limit(
                    f"reserved for {name}:", "spend", given.floors[name], None, None, where
                )
                (floors[name],) = program.add_limit(floor)
        program.floors += floors.values()
        return cls(info, floors, caps)

    def totals(
        self, allocation: Frame, grids: Grids, prices: Sequence[float], shared: float
    ) -> list[GroupTotals]:
        """The summary's `groups`. `prices` are the rows', and `shared` is the budget's."""
        info = self.info
        found = with_totals(allocation, grids).total(["group"], sums(SPENT, GAINED)).fetch()
        spends = info.column(found, SPENT).tolist()
        gains = info.column(found, GAINED).tolist()
        totals = []
        for at, (group, name) in enumerate(info.named()):
            of_floor = prices[self.floors[name]] if name in self.floors else 0.0
            of_cap = prices[self.caps[name]] if name in self.caps else 0.0
            price = max(shared + (of_cap - of_floor), 0.0)
            floor, cap = info.limits.floors.get(name), info.limits.caps.get(name)
            spent = grids.spent.value(spends[at])
            totals.append(
                GroupTotals(
                    group=group,
                    min_spend=floor,
                    max_spend=cap,
                    spent=spent if cap is None else min(spent, cap),
                    welfare_gain=grids.gained.value(gains[at]),
                    marginal_price=1 / price if price else None,
                    binding=what_binds(price, shared, is_capped=price > shared),
                    unused_floor=float(grids.spent.unspent(floor, spends[at])),
                )
            )
        return totals


def what_binds(price: float, shared: float, *, is_capped: bool) -> str:
    """What stops the next step of a group with this price. `shared` is the budget's."""
    if not price:
        return "none"
    if price < shared:
        return "floor"
    return "cap" if is_capped else "budget"
