"""The table of floors and caps, checked against the groups that the input has."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import MAX_PREC, Decimal, localcontext
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.display import listed
from persincent_spark.engines.base import Engine
from persincent_spark.errors import InputError, suggestion
from persincent_spark.kernels.grid import Grid, as_written
from persincent_spark.kernels.segments import Ints
from persincent_spark.near_matches import Spellings
from persincent_spark.tables.limit_columns import is_notes
from persincent_spark.tables.options import FileOptions
from persincent_spark.tables.rows import UNREADABLE
from persincent_spark.tables.sources import open_source
from persincent_spark.tables.typed import NO_VALUE, Kind, find_header, read_columns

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
        present, named = {each for each in groups if each}, set(self.names)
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

    limits = []
    for column in _LIMITS:
        cells = [(row["group"], row.get(column), row.get(UNREADABLE + column)) for row in rows]
        cells = [(name, value, text) for name, value, text in cells if text not in NO_VALUE]
        wrong = [(name, text or value) for name, value, text in cells if text or _infinite(value)]
        refuse(f"{column} is not a finite number", [f"{name} ({text})" for name, text in wrong])
        limits.append({n: v for n, v, _ in cells if v is not None and not math.isnan(v)})
    floors, caps = limits
    crossed = [f"{n} ({f:g} > {caps[n]:g})" for n, f in floors.items() if f > caps.get(n, f)]
    refuse("min_spend exceeds max_spend", crossed)
    reserved = _total(floors.values())
    if budget is not None and reserved > as_written(budget):
        largest = [f"{n} ({floors[n]:g})" for n in sorted(floors, key=lambda n: -floors[n])]
        refuse(f"the floors add up to {float(reserved)!r}, over the budget {budget!r}", largest)
    return GroupLimits(floors, caps, names, source.location, reserved)


def _is_blank(row: Mapping[str, Any]) -> bool:
    return all(cell in (None, "") for cell in row.values())


def _total(amounts: Iterable[float]) -> Fraction:
    with localcontext(prec=MAX_PREC):  # exact, and far quicker than adding fractions
        return Fraction(sum(Decimal(repr(each)) for each in amounts))


def _infinite(value: float | None) -> bool:
    return value is not None and math.isinf(value)
