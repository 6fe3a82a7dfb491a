"""What a model file says.

Its formulas stay text here. They are compiled later, against the records' headers.
"""

import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from persincent_spark.errors import InputError
from persincent_spark.tables.model_columns import LEAST_NEST_COEFFICIENT
from persincent_spark.tables.options import FileOptions

CONSTANT = "constant"  # the name of the alternatives' constants
NEST_PREFIX = "nest:"  # before a nest's name, in that of its coefficient
PER_HOUR = {"hours": 1, "minutes": 60, "seconds": 3600}
GIVE_A_CHOICE = (
    "give either data.choice (the chosen alternative's code) or data.chosen (a flag on the chosen "
    "row of long records)"
)


@dataclass(frozen=True)
class Formula:
    """An expression, and the key that it stands under."""

    text: str
    where: str


@dataclass(frozen=True)
class DataSection:
    """`[data]`: where the records are, and which columns hold what."""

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
    frequency: Formula | None  # how many independent choices a record stands for
    cluster: Formula | None  # whose choices may be correlated
    group: Formula | None
    keep: tuple[str, ...]
    missing: tuple[Any, ...]  # codes for no answer


@dataclass(frozen=True)
class JoinSection:
    """`[[join]]`: a table to look up for each record."""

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
    by_alternative: bool = False  # whether each alternative has its own coefficient
    alternatives: tuple[str, ...] | None = None  # those that it enters; None for all
    reference: str | None = None  # an alternative that it does not enter
    categories: Formula | None = None
    base: str | None = None  # the category that has no coefficient

    def enters(self, alternative: str | None) -> bool:
        """None stands for any alternative, where the model lists none."""
        if alternative is None:
            return True
        if alternative == self.reference:
            return False
        return self.alternatives is None or alternative in self.alternatives

    def coefficient(self, category: str | None, alternative: str | None) -> str:
        """The coefficient's name, such as `occupation[farmer]:bus`."""
        name = self.name if category is None else f"{self.name}[{category}]"
        return f"{name}:{alternative}" if self.by_alternative else name


@dataclass(frozen=True)
class MoneySection:
    """`[money]`: how to turn utility into money."""

    cost: str | None
    time: str | None
    time_unit: str
    value_of_time: float | None  # money per hour
    scale: float | None
    unit: str | None
    # Whether each individual's own slope in `cost` gives her scale. None: if their slopes differ.
    per_individual: bool | None

    @property
    def gives_scale(self) -> bool:
        return self.cost is not None or self.value_of_time is not None or self.scale is not None


@dataclass(frozen=True)
class SocialSection:
    """`[social]`: how to compute the social indicator."""

    distance: Formula | None
    emissions: Formula | None
    indicator: Formula | None
    factors: Mapping[str, float]  # kg per km
    unit: str | None


@dataclass(frozen=True)
class ChoiceModel:
    """A whole model file, checked."""

    location: str | None
    data: DataSection
    joins: tuple[JoinSection, ...]
    columns: Mapping[str, Formula]
    alternatives: Mapping[str, Alternative]  # empty: whatever long records hold
    terms: tuple[Term, ...]
    money: MoneySection
    social: SocialSection
    nests: Mapping[str, tuple[str, ...]]  # the alternatives, by the name of the coefficient
    fixed: Mapping[str, float]
    coefficients: Mapping[str, float]
    fit_names: Mapping[str, str]  # the model's name for a coefficient, and a given fit's

    @property
    def is_wide(self) -> bool:
        """Whether one record holds all of an individual's alternatives."""
        return self.data.alternative is None

    @property
    def has_choices(self) -> bool:
        """Whether the records say what was chosen."""
        return self.data.choice is not None or self.data.chosen is not None

    @property
    def rows_per_record(self) -> int:
        """How many rows a record becomes in long form."""
        return len(self.alternatives) if self.is_wide else 1

    @property
    def reference(self) -> str | None:
        """The alternative that some terms leave out, if any do."""
        return next((term.reference for term in self.terms if term.reference is not None), None)

    def definitions_of(self, name: str) -> list[Formula]:
        """The formulas that define a name: under `[columns]`, and as alternatives' attributes."""
        tables = [self.columns, *(each.attributes for each in self.alternatives.values())]
        return [table[name] for table in tables if name in table]


def is_number(value: object) -> bool:
    """Whether a value from TOML or JSON is a finite number."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return False
    return abs(value) <= sys.float_info.max  # an integer may be too large for a float


def term_of(coefficient: str) -> str:
    """The name of the term that a coefficient belongs to."""
    return re.split(r"[:\[]", coefficient)[0]


def check_nest_coefficient(name: str, value: float, where: str) -> None:
    """Refuse a value that no choice by random utility can have."""
    if not 0 < value <= 1:
        message = f"the coefficient {name} is {value:g} in {where}, and must be in (0, 1]"
        if value > 1:
            message += f'. Biogeme gives its inverse: for that, write "{name}" = "1 / MU" under '
            message += "[fit_names], with Biogeme's name for MU"
        raise InputError(message)
    if value < LEAST_NEST_COEFFICIENT:
        raise InputError(
            f"the coefficient {name} is {value:g} in {where}. Below {LEAST_NEST_COEFFICIENT}, its "
            "alternatives are as good as one: merge them"
        )
