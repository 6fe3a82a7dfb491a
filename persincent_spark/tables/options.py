"""The settings that say how to read a table. Imports nothing heavy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from difflib import get_close_matches
from typing import Any

from persincent_spark.engines.options import EngineOptions, option
from persincent_spark.errors import InputError, require_number


def _column(what: str) -> Any:
    return option(None, f"the column of {what}", metavar="COL")


@dataclass(frozen=True)
class FileOptions:
    """How a file is written, whatever it holds."""

    text_ids: bool = option(False, "read ids as text, even plain integers", action="store_true")


@dataclass(frozen=True)
class TableOptions(FileOptions):
    """Which column of an input table plays which role. By default, the one of the role's name."""

    individual: str | None = _column("individuals' ids")
    alternative: str | None = _column("alternatives' names")
    utility: str | None = _column("intrinsic utility, in money")
    social: str | None = _column("the social indicator (more is better)")
    emissions: str | None = _column("a social indicator of which less is better")
    cost: str | None = _column("what an offer costs, in place of utility")
    benefit: str | None = _column("what an offer gains, in place of social")
    weight: str | None = _column("how many people a record stands for")
    group: str | None = _column("regions or segments")
    systematic_utility: str | None = _column("the known part of utility, in money")
    chosen: str | None = _column("the observed default (1/0, true/false, yes/no)")
    available: str | None = _column("availability; rows where it is false are dropped")
    keep: Sequence[str] = option((), "columns to carry to the output, with commas", metavar="COLS")
    unavailable_beyond: float | None = option(
        None,
        "drop rows whose money or welfare is at least this large in size: stand-ins such as -1e9",
        type=float,
        metavar="X",
    )
    drop_invalid: bool = option(
        False, "set invalid individuals aside in rejected/, and go on", action="store_true"
    )

    def __post_init__(self) -> None:
        names = self.keep.split(",") if isinstance(self.keep, str) else self.keep or ()
        kept = dict.fromkeys(str(name).strip() for name in names)
        object.__setattr__(self, "keep", tuple(name for name in kept if name))
        if self.unavailable_beyond is not None:
            size = abs(self.unavailable_beyond)
            size = require_number("unavailable_beyond", size, positive=True)
            object.__setattr__(self, "unavailable_beyond", size)

    def changed(self) -> dict[str, Any]:
        """The settings that are not at their default: enough to read the table again."""
        values = ((each, getattr(self, each.name)) for each in fields(self))
        return {
            each.name: list(value) if isinstance(value, tuple) else value
            for each, value in values
            if value != each.default
        }


def split_options(options: Mapping[str, Any], *kinds: type) -> tuple[Any, ...]:
    """Sort a function's extra keywords into `kinds`; by default, table and engine options."""
    kinds = kinds or (TableOptions, EngineOptions)
    names = [[each.name for each in fields(kind)] for kind in kinds]
    known = [name for group in names for name in group]
    for key in options:
        if key not in known:
            near = get_close_matches(key, known, 1)
            raise InputError(f"unknown option {key}" + (f"; is it {near[0]}?" if near else ""))
    return tuple(
        kind(**{key: value for key, value in options.items() if key in group})
        for kind, group in zip(kinds, names, strict=True)
    )
