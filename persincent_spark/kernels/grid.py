"""Exact money and welfare: amounts are whole numbers of a power-of-ten unit.

Integer sums do not depend on their order, so neither engine nor partitioning can move a total
or decide a tie, and 0.1 + 0.2 fits a budget of 0.3. Floats that have no grid are added without
rounding, as fractions, for the same reason.
"""

import math
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np

from persincent_spark.kernels import backend
from persincent_spark.kernels.segments import Bools, Floats, Ints, Segments

SIGNIFICANT_DIGITS = 15
LARGEST_TOTAL = 2**62
LARGEST_AMOUNT = 1e100
K = TypeVar("K")
_EXPONENTS = 4096  # more than a float has
_LEAST_EXPONENT = -1074


def as_written(value: float) -> Fraction:
    """The decimal that a person means by this float: 0.1 is one tenth."""
    return Fraction(repr(float(value)))


def to_digits(value: float, digits: int) -> float:
    """`value` rounded to this many significant digits."""
    return float(f"{value:.{digits}g}")


@dataclass(frozen=True)
class Grid:
    """Amounts in units of 10 ** -decimals."""

    decimals: int

    @classmethod
    def fit(cls, largest: float, terms: float = 0.0) -> "Grid":
        """The finest grid with 15 digits for `largest`, on which `terms` differences add up."""
        largest = min(max(largest, 1 / LARGEST_AMOUNT), LARGEST_AMOUNT) if largest else 1.0
        decimals = SIGNIFICANT_DIGITS - 1 - Decimal(repr(float(largest))).adjusted()
        total = 2 * Fraction(largest) * Fraction(terms)
        while total * Fraction(10) ** decimals > LARGEST_TOTAL:
            decimals -= 1
        return cls(decimals)

    @classmethod
    def for_total(cls, total: float) -> "Grid":
        """The finest grid on which differences of sums up to `total` cannot overflow."""
        return cls((Decimal(LARGEST_TOTAL) / Decimal(2 * max(total, 1e-250))).adjusted())

    @property
    def unit(self) -> Fraction:
        return Fraction(10) ** -self.decimals

    @property
    def power(self) -> float:
        """10 ** |decimals|. Dividing by it is exact where multiplying by its inverse is not."""
        return float(10 ** abs(self.decimals))

    def scaled(self, values: Floats) -> Floats:
        """`values` counted in units, not yet rounded."""
        return values * self.power if self.decimals >= 0 else values / self.power

    def units(self, values: Floats) -> Ints:
        """`values` on the grid, to the nearest unit."""
        loops = backend.compiled()
        if loops and values.ndim == 1 and values.flags.c_contiguous:
            return np.asarray(loops.units(values, self.power, self.decimals >= 0))
        scaled = self.scaled(values)
        return np.rint(scaled, out=scaled).astype(np.int64)

    def is_rounded(self, values: Floats) -> Bools:
        """Where a value has more digits than the grid."""
        units = self.scaled(values)
        return np.not_equal(self.values(np.rint(units, out=units)), values)

    def any_rounded(self, values: Floats, people: Segments) -> Bools:
        """`is_rounded`, for any row of each individual."""
        if loops := backend.compiled():
            found = loops.any_rounded(people.starts, values, self.power, self.decimals >= 0)
            return np.asarray(found)
        return people.any(self.is_rounded(values))

    def values(self, units: Ints | Floats) -> Floats:
        values = units / self.power if self.decimals >= 0 else units * self.power
        return values.astype(np.float64, copy=False)

    def value(self, units: int) -> float:
        """One amount, rounded exactly as `values` rounds a column."""
        return float(units) / self.power if self.decimals >= 0 else float(units) * self.power

    def at_most(self, amount: float) -> int:
        """The most units that `amount` covers.

        A total of more than 15 digits is shown rounded. It counts as covered by the number shown,
        so a budget copied from the curve buys the step that it was copied from.
        """
        exact = math.floor(as_written(amount) / self.unit)
        if abs(exact) >= LARGEST_TOTAL:
            return LARGEST_TOTAL if exact > 0 else -LARGEST_TOTAL
        extra = 4096  # several times a float's spacing at the largest total
        while extra:
            if self.value(exact + extra) <= amount:
                exact += extra
            extra //= 2
        return exact

    def at_least(self, amount: float) -> int:
        """The fewest units that reach `amount`."""
        return -self.at_most(-amount)

    def unspent(self, limit: float | None, units: int) -> Fraction:
        """The amount by which `limit` exceeds `units`; 0 if it does not, or there is no limit."""
        if limit is None or self.value(units) >= limit:
            return Fraction(0)
        return max(as_written(limit) - units * self.unit, Fraction(0))


def times_weight(units: Ints, weights: Ints, grid: Grid, *, up: bool) -> Ints:
    """`units` × `weights` (which are on `grid`), exactly, rounded up or down to whole units."""
    if grid.decimals <= 0:
        return units * weights * np.int64(10**-grid.decimals)
    quotient, remainder, divisor = _divide(units, weights, grid)
    correction = -(-remainder // divisor) if up else remainder // divisor
    return (quotient + correction).astype(np.int64, copy=False)


def any_product_rounded(units: Ints, people: Segments, weights: Ints, grid: Grid) -> Bools:
    """Whether `times_weight` has to round any row of each individual, who has one of `weights`."""
    if grid.decimals <= 0:
        return np.zeros(len(people), dtype=bool)
    if loops := backend.compiled():
        found = loops.any_product_rounded(people.starts, units, weights, 10**grid.decimals)
        return np.asarray(found)
    _, remainder, divisor = _divide(units, people.spread(weights), grid)
    return people.any((remainder % divisor).astype(bool))


def _divide(units: Ints, weights: Ints, grid: Grid) -> tuple[Ints, Ints, np.int64]:
    """The product needs 128 bits, so a float estimates its quotient by 10 ** decimals.

    The remainder is small, so arithmetic that wraps at 64 bits gives it exactly.
    """
    divisor = np.int64(10**grid.decimals)
    quotient = (units * grid.values(weights)).astype(np.int64)
    return quotient, units * weights - quotient * divisor, divisor


def round_up(units: Ints, multiple: int) -> Ints:
    """`units` rounded up to a multiple."""
    return -(-units // multiple) * multiple


def exact_sums(values: Floats, groups: Ints | None = None) -> dict[int, Fraction]:
    """The sum of the finite `values` in each group that has any. Good for 2**26 values.

    Values with one exponent are added in two halves of their digits, which floats hold exactly.
    """
    digits, places = np.frexp(values)
    places = places.astype(np.intp) - _LEAST_EXPONENT
    keys = np.arange(_EXPONENTS)  # for each place, its group and its exponent
    if groups is not None:
        keys, places = np.unique(groups * _EXPONENTS + places, return_inverse=True)
    upper = np.trunc(digits * 2.0**27)
    high = np.bincount(places, upper)
    low = np.bincount(places, digits * 2.0**53 - upper * 2.0**26)
    # A group is listed even if its sum is 0.
    used = np.flatnonzero((high != 0) | (low != 0)) if groups is None else np.arange(len(high))
    totals: dict[int, int] = {}
    for at in used:
        group, shift = divmod(int(keys[at]), _EXPONENTS)
        totals[group] = totals.get(group, 0) + (((int(high[at]) << 26) + int(low[at])) << shift)
    return {group: Fraction(total, 2 ** (53 - _LEAST_EXPONENT)) for group, total in totals.items()}


def add_counts(left: Counter[K], right: Counter[K]) -> Counter[K]:
    """The sums by key. Unlike `left + right`, it keeps those that are negative."""
    sums = left.copy()
    sums.update(right)
    return sums


def add_by_place(left: list[Any], right: list[Any]) -> list[Any]:
    """The sums of two lists of equal length, item by item."""
    return [one + other for one, other in zip(left, right, strict=True)]


def exact_sum(values: Floats) -> Fraction:
    """The sum of all the finite `values`."""
    return exact_sums(values).get(0, Fraction(0))
