"""The settings that say how to read a table. Imports nothing heavy."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import Any

from persincent_spark.engines.types import TableLike
from persincent_spark.errors import (
    InputError,
    require_number,
)
from persincent_spark.options import (
    HelpGroup,
    Options,
    column,
    names,
    one_of,
    operand,
    option,
    switch,
    whole_number,
    word,
)
from persincent_spark.spelling import argument, spell

ROLES = (
    *("individual", "alternative", "utility", "social", "emissions", "cost", "benefit"),
    *("systematic_utility", "chosen", "weight", "group", "available"),
)
FORMATS = ("csv", "jsonl", "xlsx", "parquet", "orc", "delta", "pairs")
_RIVALS = (
    (("social",), ("emissions",)),
    (("utility", "social", "emissions"), ("cost", "costs", "benefit")),
    (("cost",), ("costs",)),
    (("master",), ("remote",)),
)
_SPELT = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "point": "."}


def _mark(_: str, value: Any) -> str:
    return _SPELT.get(str(value), str(value))


def _size(name: str, value: Any) -> float:
    """A code such as -1e9 may be given with its sign."""
    size = abs(value) if isinstance(value, int | float) else value
    return require_number(name, size, positive=True)


def _costs(_: str, given: Any) -> dict[str, float] | float:
    """From a number, a mapping, or the text of either."""

    def amount(value: Any) -> float:
        with suppress(TypeError, ValueError, OverflowError):
            if not isinstance(value, bool) and math.isfinite(float(value)):
                return float(value)
        raise InputError(
            f"{argument('costs')} takes one number, or a name and a number for each alternative, "
            f"such as a=1,b=2.5. {str(value)[:60]!r} is no finite number"
        )

    if isinstance(given, str) and "=" in given:
        pairs = [pair.rpartition("=")[::2] for pair in given.split(",")]
    elif hasattr(given, "items"):
        pairs = list(given.items())
    else:
        return amount(given)
    costs = {str(name).strip(): amount(value) for name, value in pairs}
    if "" in costs or len(costs) < len(pairs):
        raise InputError(f"{argument('costs')} must name each alternative once, as in a=1,b=2.5")
    return costs


@dataclass(frozen=True)
class InputTable(Options):
    """The table that a function takes first."""

    table: TableLike = field(
        metadata=operand(
            "the input: a row for each individual and alternative", "INPUT", flag="input"
        )
    )


@dataclass(frozen=True, kw_only=True)
class FileOptions(Options):
    """How a file is written, whatever it holds. What is not given is found from the file."""

    help_group = HelpGroup.FILES

    text_ids: bool = switch("read ids as text, even plain integers")
    input_format: str | None = one_of(FORMATS, "the format; pairs is that of the paper's code")
    separator: str | None = option(
        None, "between cells: a character, tab or space", check=_mark, metavar="CHAR"
    )
    decimal: str | None = option(
        None, "the decimal mark: point or comma", check=_mark, metavar="MARK"
    )
    encoding: str | None = word("of a text file, such as cp1251", "NAME")
    header_row: int | None = whole_number("the header's row, from 1", least=1, most=10**9)
    sheet: str | None = word("the sheet of a workbook", "NAME")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.separator is not None and not re.fullmatch(r"[\x01\t\x1f !#-~]", self.separator):
            raise InputError(
                f"{argument('separator')} must be a character, tab or space, not {self.separator!r}"
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{argument('decimal')} must be point or comma, not {self.decimal!r}")
        try:
            "a".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(f"unknown encoding {self.encoding}") from None

    def expected_headers(self) -> list[str]:
        """Names that tell a header from the titles above it."""
        of_limits = ["min_spend", "max_spend", "measure", "min", "max", "per"]
        return [*ROLES, *of_limits, "accepted", "amount"]


@dataclass(frozen=True, kw_only=True)
class MatrixOptions(Options):
    """Those of `TableOptions` that also bear on matrices."""

    help_group = HelpGroup.COLUMNS

    individual: str | None = column("individuals' ids")
    alternatives: str | Sequence[str] = names(
        "names for the alternatives of a wide table or of arrays", "NAMES"
    )
    control: str | None = word(
        "with costs: the default, from whose values the others count", "NAME"
    )
    keep: str | Sequence[str] = names("columns to carry to the output")
    drop_invalid: bool = switch("set invalid individuals aside as rejected, and go on")


@dataclass(frozen=True, kw_only=True)
class TableOptions(MatrixOptions, FileOptions):
    """Which column of an input table plays which role. By default, the one of the role's name."""

    help_group = HelpGroup.COLUMNS

    alternative: str | None = column("alternatives' names")
    utility: str | None = column("intrinsic utility, in money")
    social: str | None = column("the social indicator (more is better)")
    emissions: str | None = column("a social indicator of which less is better")
    cost: str | None = column("what an offer costs, in place of utility")
    benefit: str | None = column("what an offer gains, in place of social")
    costs: Mapping[str, float] | float | str | None = option(
        None,
        "in place of a column: each alternative's cost, as in a=1,b=2.5, or one for all",
        check=_costs,
        metavar="COSTS",
    )
    redemption: str | None = column("each offer's chance of being used; cost is its face value")
    weight: str | None = column("how many people a record stands for")
    group: str | None = column("regions or segments")
    arrival: str | None = column("when each individual came, as a number or a time: for pacing")
    systematic_utility: str | None = column("the known part of utility, in money")
    chosen: str | None = column("the observed default (1/0, true/false, yes/no)")
    facility: str | None = column("roads or lines, for congestion; empty for none")
    delay_cost: str | None = column("what today's time on the facility is worth, in money")
    load: str | None = column("what a row adds to its facility, such as 0.5 cars (default: 1)")
    available: str | None = column("availability; rows where it is false are dropped")
    unavailable_beyond: float | None = option(
        None,
        "drop rows whose money or welfare is at least this large in size: codes such as -1e9",
        check=_size,
        type=float,
        metavar="X",
    )

    def __post_init__(self) -> None:
        if hasattr(self.cost, "items") and self.costs is None:  # a mapping can be no header
            object.__setattr__(self, "costs", self.cost)
            object.__setattr__(self, "cost", None)
        if self.costs is not None and self.cost is not None:
            raise InputError(f"give {spell('cost')} or {spell('costs')}, not both")
        if self.social is not None and self.emissions is not None:
            raise InputError(f"give {spell('social')} or {spell('emissions')}, not both")
        super().__post_init__()

    @property
    def given_costs(self) -> Mapping[str, float] | float | None:
        """`costs`, whose text has been parsed by now."""
        assert not isinstance(self.costs, str)
        return self.costs

    def expected_headers(self) -> list[str]:
        given = (getattr(self, role) for role in ROLES)
        return [*ROLES, *filter(None, given), *self.keep]

    def refuse_unread(self, roles: Mapping[str, str]) -> None:
        """Refuse a column that was named, but whose feature is off and so has not read it."""
        if self.load is not None and "load" not in roles:
            raise InputError(
                f"{spell('load')} needs {spell('congestion')}, whose facilities it loads"
            )
        if self.redemption is not None and "redemption" not in roles:
            raise InputError(f"{spell('redemption')} is for a table of costs and benefits")
        if self.arrival is not None and "arrival" not in roles:
            raise InputError(f"{spell('arrival')} is for `solve`, whose policy a pacer serves")

    def changed(self) -> dict[str, Any]:
        """The settings that are not at their default: enough to read the table again."""
        values = ((each, getattr(self, each.name)) for each in fields(self))
        return {
            each.name: list(value) if isinstance(value, tuple) else value
            for each, value in values
            if value != each.default
        }


def meaning_of(recorded: Mapping[str, Any], *, with_group: bool = False) -> dict[str, Any]:
    """Those of a run's options that say what the columns of a later table mean."""
    kept = {*ROLES, "costs", "alternatives", "unavailable_beyond", "text_ids", "control"}
    kept.add("redemption")
    kept -= {"weight", "systematic_utility", "chosen"}
    if not with_group:
        kept.remove("group")
    return {name: value for name, value in recorded.items() if name in kept}


def overridden(options: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """`options`, unless those `given` say otherwise."""
    displaced = displaced_by(given)
    return {name: value for name, value in options.items() if name not in displaced} | dict(given)


def displaced_by(given: Iterable[str]) -> set[str]:
    """The options that cannot stand beside those `given`, and so give way to them."""
    named = set(given)
    displaced: set[str] = set()
    for one, other in _RIVALS:
        if named.intersection(one):
            displaced.update(other)
        if named.intersection(other):
            displaced.update(one)
    return displaced
