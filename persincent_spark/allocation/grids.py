"""The grids of one run, chosen from the input's largest values and its totals."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from persincent_spark.allocation.terms import Terms
from persincent_spark.engines.base import Aggregates
from persincent_spark.engines.expressions import Expr, col
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import LARGEST_TOTAL, Grid, as_written, times_weight
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import REDEMPTION
from persincent_spark.tables.ids import count_numerals
from persincent_spark.tables.rows import Rows

MOST_DIGITS = 18  # by which a product of an amount and a weight can be divided in 64 bits
MOST_FACE = 1e50  # so that its cube, times a weight, is far within the range of floats


@dataclass(frozen=True)
class Grids:
    """The units in which a run counts money, welfare and weights as integers, and its terms."""

    money: Grid  # for amounts per person
    welfare: Grid
    weight: Grid
    people: Grid  # for totals of weights
    terms: Terms = field(default_factory=Terms)
    # Weighted amounts have this many more decimals than those per person, so that the unit of
    # the weights does not matter. None without weights, and in runs that were stored without it.
    shift: int | None = None
    variance: Grid | None = None  # with redemption: for the spend's variance,
    third: Grid | None = None  # and for its third moment

    @property
    def has_redemption(self) -> bool:
        """Whether an offer is paid only if it is used."""
        return self.variance is not None

    @cached_property
    def round_to(self) -> int:
        """Incentives are multiples of this many money units."""
        amount = self.terms.round_to
        return 1 if amount is None else int(as_written(amount) / self.money.unit)

    @cached_property
    def fixed_cost(self) -> int:
        """In money units, for each person off her default."""
        return self.money.at_least(self.terms.fixed_cost or 0.0)

    @cached_property
    def margin(self) -> int:
        """In money units."""
        return self.money.at_least(self.terms.margin or 0.0)

    @property
    def spent(self) -> Grid:
        """For the cost of whole records, and its totals."""
        return Grid(self.money.decimals + (self.shift or 0))

    @property
    def gained(self) -> Grid:
        """For the gain of whole records, and its totals."""
        return Grid(self.welfare.decimals + (self.shift or 0))

    @property
    def factor(self) -> Grid:
        """The grid on which weight units turn an amount per person into a record's."""
        return Grid(self.weight.decimals - (self.shift or 0))

    def weights(self, values: Floats) -> Ints:
        """Weights on their grid. None becomes 0, which would make a record free."""
        return np.maximum(self.weight.units(values), 1)

    def weighted(self, units: Ints, weights: Ints, *, up: bool) -> Ints:
        """Amounts per person times `weights`, for `spent` or `gained`. Round costs `up`."""
        return times_weight(units, weights, self.factor, up=up)

    def efficiency(self, slopes: Floats) -> Floats:
        """From welfare units per money unit, to the user's units. Equal slopes stay equal."""
        return Grid(self.welfare.decimals - self.money.decimals).values(slopes)

    def exact_efficiency(self, slope: Fraction) -> Fraction:
        """`efficiency`, for one fraction."""
        return slope * self.welfare.unit / self.money.unit

    def decimals(self) -> dict[str, int]:
        """The summary's `grid_decimals`."""
        names = ["money", "welfare", "weight", "people"]
        if self.has_redemption:
            names += ["variance", "third"]
        shift = {} if self.shift is None else {"shift": self.shift}
        return {name: getattr(self, name).decimals for name in names} | shift

    @classmethod
    def of(cls, decimals: Mapping[str, int], terms: Terms) -> "Grids":
        """From a summary's `grid_decimals`, and the run's terms."""
        round_to = terms.round_to
        grids: dict[str, Any] = {n: Grid(value) for n, value in decimals.items() if n != "shift"}
        multiple = Fraction(1) if round_to is None else as_written(round_to) / grids["money"].unit
        if multiple.denominator != 1:
            raise InputError(
                f"{spell('round_to', round_to)} has finer digits than this input's money "
                f"grid, 1e{-decimals['money']}"
            )
        if not 0 < multiple < LARGEST_TOTAL:
            raise InputError(f"{spell('round_to', round_to)} is out of range for this input")
        for name in ("fixed_cost", "margin"):
            amount = getattr(terms, name) or 0
            if as_written(amount) / grids["money"].unit > 2**53:
                raise InputError(f"{spell(name, amount)} is out of range for this input")
        return cls(**grids, terms=terms, shift=decimals.get("shift"))


def value_roles(rows: Rows) -> tuple[str, str]:
    """The roles of the input's money column and of its welfare column."""
    return ("cost", "benefit") if rows.has_costs else ("utility", "social")


def measure(rows: Rows) -> dict[str, float]:
    """The number of `rows` and of numerals, and each number column's largest finite magnitude.

    With weights, also each column's weighted total of magnitudes, under "total " and its role.
    """
    roles = [role for role in (*value_roles(rows), "weight") if role in rows.frame.schema.names]
    aggregates: Aggregates = {f"{op} {role}": (op, role) for role in roles for op in ("min", "max")}
    totals: Aggregates = {}
    if "weight" in roles:
        totals = {f"total {role}": ("sum", _weighted_size(role)) for role in roles}
    counted: Aggregates = {
        "rows": ("count", col(roles[0]).is_null()),
        **count_numerals(rows.frame.schema),
    }
    ends = rows.frame.total([], {**aggregates, **totals, **counted}).fetch().to_pylist()[0]
    largest = {name: float(ends[name] or 0.0) for name in (*counted, *totals)}
    for role in roles:
        # A negative weight is invalid, and must not coarsen the grids of those who stay.
        least = 0.0 if role == "weight" else ends[f"min {role}"] or 0.0
        size = np.abs([least, np.maximum(ends[f"max {role}"] or 0.0, least)]).max()
        if not math.isfinite(size):  # invalid rows, which the checks will name
            finite = rows.frame.select({role: abs(col(role))}).where(col(role) < math.inf)
            size = finite.total([], {role: ("max", role)}).fetch()[role][0].as_py() or 0.0
        largest[role] = float(size)
    return largest


def _weighted_size(role: str) -> Expr:
    size = col("weight") if role == "weight" else abs(col(role)) * col("weight")
    return ((col("weight") > 0.0) & (size < math.inf)).choose(size, 0.0)


def fit_grids(rows: Rows, largest: Mapping[str, float], terms: Terms) -> Grids:
    """The finest grids on which no total of this input can overflow."""
    roles, count = value_roles(rows), largest["rows"]
    # A cost is a difference of two values, each raised by half of the markup.
    raised = terms.markup / 2 + rows.headroom, 0.0
    sizes = [largest[role] + more for role, more in zip(roles, raised, strict=True)]
    moments = _moment_decimals(largest, terms) if REDEMPTION in rows.roles else {}
    if "weight" not in largest:
        money, welfare = (Grid.fit(size, max(count, 1.0)).decimals for size in sizes)
        decimals = {"money": money, "welfare": welfare, "weight": 0, "people": 0}
        return Grids.of(decimals | moments, terms)

    amounts, weight = [Grid.fit(size) for size in sizes], Grid.fit(largest["weight"])
    people = largest["total weight"] + count * float(weight.unit)  # weights may round up
    shift = weight.decimals
    for role, grid, size, more in zip(roles, amounts, sizes, raised, strict=True):
        total = largest[f"total {role}"] + more * people + size * count * float(weight.unit)
        shift = min(shift, Grid.for_total(total).decimals - grid.decimals)
    decimals = {
        "money": amounts[0].decimals,
        "welfare": amounts[1].decimals,
        "weight": min(weight.decimals, shift + MOST_DIGITS),
        "people": min(weight.decimals, Grid.for_total(people).decimals),
        "shift": shift,
    }
    return Grids.of(decimals | moments, terms)


def _moment_decimals(largest: Mapping[str, float], terms: Terms) -> dict[str, int]:
    face = largest["cost"] + terms.markup or 1.0
    people = largest.get("total weight", largest["rows"]) or 1.0
    if not 1 / MOST_FACE <= face <= MOST_FACE or not 1 / MOST_FACE <= people <= MOST_FACE:
        raise InputError(
            f"with {spell('redemption')}, the largest cost and the total weight must lie from "
            f"{1 / MOST_FACE:g} to {MOST_FACE:g}"
        )
    return {
        "variance": Grid.for_total(face**2 * people).decimals,
        "third": Grid.for_total(face**3 * people).decimals,
    }
