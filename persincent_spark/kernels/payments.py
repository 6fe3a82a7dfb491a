"""A payment that is made by chance, and the total of many that are made independently."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from persincent_spark.kernels.grid import Grid, to_digits
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.kernels.spend import POSSIBLE, TAIL, Drift, Spend

# With a variance of this many times the most that one payment can add, no single one shows in the
# total, and its skew is at most 0.2.
SMOOTH = 100
DIGITS = 10  # of a quantile, so that the last bits of a library's functions decide nothing
ROUNDING = 1e-9  # of a variance
_NORMAL = NormalDist()


def expected(face: Ints, chance: Floats) -> Ints:
    """The mean of each payment, to the nearest unit."""
    product = face * chance
    return np.rint(product, out=product).astype(np.int64)


def central_moments(face: Floats, chance: Floats) -> tuple[Floats, Floats]:
    """The variance and the third central moment of each payment."""
    mean = face * chance
    rest = face - mean
    variance = mean * rest
    rest -= mean
    rest *= variance
    return variance, rest


def is_lumpy(variance: float, largest: float) -> bool:
    """Whether single payments of up to `largest` may show in a total with this variance."""
    return variance < SMOOTH * largest**2 / 4


class Payment(NamedTuple):
    """So many people who are each paid `face` with this chance."""

    face: float
    chance: float
    people: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Payout:
    """A total of payments. `large` has those that show in it, which are convolved one by one.

    Without any, it is a normal curve with the Cornish-Fisher term for its skew. `error` is the
    standard error of all the chances at once, in proportion. It is taken as log-normal, since a
    measurement that is too low by luck also has too small an error.
    """

    certain: float = 0.0  # on top of the payments
    mean: float
    variance: float
    third: float
    most: float  # infinite if it is not known
    error: float = 0.0
    large: Sequence[Payment] = ()

    @property
    def expected(self) -> float:
        return self.certain + self.mean

    @property
    def largest(self) -> float:
        return self.certain + self.most

    def needs(self, risk: float) -> float:
        """The least cap that covers its mean, and that it passes with at most this chance."""
        if not risk:
            return self.largest
        (quantile,) = self._quantiles([1 - risk])
        return max(quantile, self.expected)

    def interval(self) -> list[float]:
        """Its 95% range."""
        low, high = self._quantiles([TAIL, 1 - TAIL])
        if self.large:
            low = min(low, self._lowest())
        return [min(low, self.expected), max(high, self.expected)]

    def risk(self, cap: float) -> float:
        """The chance that it passes `cap`."""
        left = cap - self.certain
        if cap >= self.largest:
            return 0.0
        if self.large:
            return self._convolved.risk(max(self._grid.at_most(left), 1))
        centre, curve = self._smooth
        if not curve.deviation:
            return 0.0 if left >= self.mean else 1.0
        square = curve.deviation**2 + 4 * curve.bend * (left - centre)
        if square <= 0:  # past the parabola's turn
            return POSSIBLE if left > centre else 1.0
        z = 2 * (left - centre) / (curve.deviation + math.sqrt(square))
        return max(round(_NORMAL.cdf(-z), 12), POSSIBLE)

    def share_within(self, cap: float, risk: float) -> float:
        """About how many times as many such payments fit under `cap`. It must have some."""
        reserve = self.needs(risk) - self.expected
        of_chance = self.variance / (self.variance + self._drift.deviation**2 or 1.0)
        low, high = 0.0, cap / self.expected
        for _ in range(60):  # the reserve for chance grows as the root, and the rest in proportion
            share = (low + high) / 2
            grown = math.sqrt(share * of_chance + share**2 * (1 - of_chance)) if risk else share
            if share * self.expected + reserve * grown <= cap:
                low = share
            else:
                high = share
        return max(low, cap / self.largest)

    @property
    def _drift(self) -> Drift:
        return Drift(self.error * abs(self.mean), self.error**2 * abs(self.mean) / 2)

    @cached_property
    def _smooth(self) -> tuple[float, Drift]:
        """The total as centre + deviation × z + bend × z², for a standard normal z."""
        drift = self._drift
        variance = self.variance + drift.deviation**2
        if variance <= 0:
            return self.mean, Drift()
        bend = (self.third / 6 + drift.deviation**2 * drift.bend) / variance
        return self.mean + drift.bend - bend, Drift(math.sqrt(variance), bend)

    @cached_property
    def _grid(self) -> Grid:
        """Coarse enough for face values of a few digits to be whole multiples of each other."""
        return Grid(Grid.fit(max(each.face for each in self.large)).decimals - 5)

    @cached_property
    def _convolved(self) -> Spend:
        unit = self._grid.unit
        face, chance, people = np.array(self.large, dtype=np.float64).T
        large = Spend.of(self._grid.units(face).astype(np.float64)[None], chance[None], people)
        variance, third = Fraction(self.variance) / unit**2, Fraction(self.third) / unit**3
        if variance - large.variance <= ROUNDING * variance:  # all other payments are certain
            variance, third = large.variance, large.third
        return replace(
            large,
            mean=large.mean + max(round(Fraction(self.mean) / unit - large.mean), 0),
            variance=variance,
            third=third,
            most=Fraction(self.most) / unit,
            drift=self._drift.times(float(1 / unit)),
        )

    def _lowest(self) -> float:
        """The lower end of its range, were the small payments a Poisson count that starts at 0.

        With their own skew it starts higher, and so misses the weeks in which none is made.
        """
        whole = self._convolved
        mean = whole.mean - sum(Fraction(each.mean) for each in whole.large)
        variance = whole.variance - sum(Fraction(each.variance) for each in whole.large)
        if mean <= 0 or variance <= ROUNDING * whole.variance:
            return math.inf
        third = sum(Fraction(each.third) for each in whole.large) + variance**2 / mean
        (low,) = replace(whole, third=third).quantiles([TAIL])
        return self._rounded(self._grid.value(low) if low > 1 else 0.0)

    def _rounded(self, payments: float) -> float:
        least = 0.0 if self.mean >= 0 else -math.inf
        return min(to_digits(self.certain + max(payments, least), DIGITS), self.largest)

    def _quantiles(self, chances: Sequence[float]) -> list[float]:
        if self.large:
            found = [self._grid.value(each) for each in self._convolved.quantiles(chances)]
        else:
            centre, curve = self._smooth
            deviations = [_NORMAL.inv_cdf(min(chance, 1 - POSSIBLE)) for chance in chances]
            found = [centre + z * (curve.deviation + curve.bend * z) for z in deviations]
        return [self._rounded(each) for each in found]
