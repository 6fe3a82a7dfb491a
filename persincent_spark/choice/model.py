"""What a model file says: the records, the terms of utility, money and the social indicator."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from persincent_spark.choice.sections import Formula
from persincent_spark.tables.options import FileOptions

CONSTANT = "constant"
PER_HOUR = {"hours": 1, "minutes": 60, "seconds": 3600}


@dataclass(frozen=True)
class Data:
    """The `[data]` section: where the records are, and which columns hold what."""

    path: str | None
    options: FileOptions
    individual: tuple[str, ...]  # none: records are numbered
    alternative: Formula | None  # None: a record holds all the alternatives (wide)
    choice: Formula | None  # the chosen alternative's code
    chosen: Formula | None  # whether this row is the chosen one
    available: Formula | None
    filter: Formula | None
    exclude: Formula | None
    weight: Formula | None
    group: Formula | None
    keep: tuple[str, ...]
    missing: tuple[Any, ...]


@dataclass(frozen=True)
class Join:
    """A `[[join]]` section: a table to look up for each record."""

    path: str
    options: FileOptions
    on: Mapping[str, Formula]  # the joined table's header, and the records' value for it
    prefix: str
    optional: bool


@dataclass(frozen=True)
class Alternative:
    """An entry of `[alternatives]`: its codes, its availability and its attributes."""

    codes: tuple[Any, ...]
    available: Formula | None
    attributes: Mapping[str, Formula]


@dataclass(frozen=True)
class Term:
    """A value in utility, with one coefficient or one for each alternative and category."""

    name: str
    value: Formula
    specific: bool = False
    only: tuple[str, ...] | None = None  # the alternatives that it enters; None for all
    but: str | None = None  # the reference, which it does not enter
    categories: Formula | None = None
    base: str | None = None  # the category that has no coefficient

    def enters(self, alternative: str | None) -> bool:
        if alternative is None:
            return True
        return alternative != self.but and (self.only is None or alternative in self.only)

    def coefficient(self, category: str | None, alternative: str | None) -> str:
        name = self.name if category is None else f"{self.name}[{category}]"
        return f"{name}:{alternative}" if self.specific else name


@dataclass(frozen=True)
class Money:
    """The `[money]` section: how to turn utility into money."""

    cost: str | None
    time: str | None
    time_unit: str
    value_of_time: float | None  # money per hour
    scale: float | None
    unit: str | None
    # Whether each individual's own slope in `cost` gives her scale. None: if their slopes differ.
    per_individual: bool | None


@dataclass(frozen=True)
class Social:
    """The `[social]` section: how to compute the social indicator."""

    distance: Formula | None
    emissions: Formula | None
    indicator: Formula | None
    factors: Mapping[str, float]
    unit: str | None


@dataclass(frozen=True)
class Model:
    """A whole model file, checked."""

    location: str | None
    data: Data
    joins: tuple[Join, ...]
    columns: Mapping[str, Formula]
    alternatives: Mapping[str, Alternative]  # empty: whatever long records hold
    reference: str | None
    terms: tuple[Term, ...]
    money: Money
    social: Social
    coefficients: Mapping[str, float]
    fit_names: Mapping[str, str]

    @property
    def rows_per_record(self) -> int:
        """How many rows a record becomes in long form."""
        return len(self.alternatives) if self.data.alternative is None else 1
