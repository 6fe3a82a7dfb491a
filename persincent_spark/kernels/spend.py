"""What a round of offers may cost, and the chance that it costs too much.

Records answer independently. A normal curve would misstate the tail where a few records carry the
variance, or few acceptances are expected. So the `LARGE_RECORDS` of largest variance are convolved
outcome by outcome, and only the rest is approximated: by a shifted and scaled Poisson count with
its mean, variance and skew, which is right both for rare equal payments and for many small ones.
Totals are exact fractions, so they do not depend on how individuals are batched.
"""

import math
from dataclasses import dataclass, fields, replace
from fractions import Fraction
from operator import add
from typing import NamedTuple

import numpy as np

from persincent_spark.kernels.acceptance import total
from persincent_spark.kernels.grid import exact_sum
from persincent_spark.kernels.segments import Floats, Ints

LARGE_RECORDS = 64
CELLS = 8192  # of the lattice for the convolution; costs are rounded up to it
MOST_EVENTS = 1e4  # a Poisson count of this mean is as good as normal
POSSIBLE = 1e-12  # the least risk stated for something that can happen
NUDGE = 1e-12  # keeps a cost that is a whole number of cells from rounding into the next
ZERO = Fraction(0)


class LargeRecord(NamedTuple):
    """One record's possible costs. Tuples order by variance, and leave no tie that matters."""

    variance: float
    mean: float
    third: float
    costs: list[float]
    chances: list[float]


@dataclass(frozen=True)
class Spend:
    """Totals over records, with money in grid units. Adding is associative and commutative."""

    offers: int = 0
    individuals: int = 0
    acceptances: Fraction = ZERO
    gain: Fraction = ZERO
    mean: Fraction = ZERO
    variance: Fraction = ZERO
    third: Fraction = ZERO  # central moment
    most: Fraction = ZERO  # if everybody takes her dearest offer
    later: Fraction = ZERO  # expected in the rounds to come
    large: tuple[LargeRecord, ...] = ()
    least: Fraction = ZERO  # above 0 with costs that are certain, and below with negative ones
    contacts: Fraction = ZERO  # the people who get an offer
    later_gain: Fraction = ZERO
    tallies: tuple["Spend", ...] = ()  # the same for what each limit totals

    @classmethod
    def of(
        cls, cost: Floats, gain: Floats, chance: Floats, copies: Floats | None = None
    ) -> "Spend":
        """From blocks of whole records' costs (0 for no offer) and gains.

        With `copies`, each column is that many records, who answer independently.
        """
        taken = total(chance)
        mean = total(chance * cost)
        off = cost - mean
        squares = chance * off * off
        staying = np.maximum(1 - taken, 0.0) * mean * mean  # the square if she takes no offer
        variance = total(squares) + staying
        third = total(squares * off) - staying * mean
        most = np.maximum(cost.max(axis=0), 0.0)
        least = np.minimum(cost.min(axis=0), 0.0)

        top = _largest(np.flatnonzero((most != 0) & (least == 0)), variance, mean, third)
        if copies is not None:
            top = np.repeat(top, np.minimum(copies[top], LARGE_RECORDS).astype(np.int64))
            top = _largest(top, variance, mean, third)

        def summed(values: Floats) -> Fraction:
            return exact_sum(values if copies is None else values * copies)

        parts = (variance[top], mean[top], third[top], cost.T[top], chance.T[top])
        large = map(LargeRecord._make, zip(*(part.tolist() for part in parts), strict=True))
        return cls(
            offers=int(np.count_nonzero(cost)),
            individuals=int(np.count_nonzero(most)),
            acceptances=summed(taken),
            gain=summed(total(chance * gain)),
            mean=summed(mean),
            variance=summed(variance),
            third=summed(third),
            most=summed(most),
            least=summed(least) if least.any() else ZERO,
            large=tuple(sorted(large, reverse=True)),
        )

    def __add__(self, other: "Spend") -> "Spend":
        sums = {f.name: getattr(self, f.name) + getattr(other, f.name) for f in fields(self)}
        sums["large"] = tuple(sorted(sums["large"], reverse=True)[:LARGE_RECORDS])
        if self.tallies and other.tallies:
            sums["tallies"] = tuple(map(add, self.tallies, other.tallies))
        return Spend(**sums)

    def times(self, factor: Fraction) -> "Spend":
        """The costs of a population of which this is a sample."""
        names = ("mean", "variance", "third", "most", "later", "least")
        scaled = {name: getattr(self, name) * factor for name in names}
        return replace(self, **scaled, tallies=tuple(each.times(factor) for each in self.tallies))

    @property
    def deviation(self) -> float:
        return math.sqrt(self.variance)

    def risk(self, left: int) -> float:
        """The chance of costing more than `left`."""
        if self.most <= left:
            return 0.0
        has_no_room = left <= 0 and self.least >= 0
        if has_no_room or left < self.least:
            return 1.0
        if left <= 0:  # there is no room for a lattice
            rest, chances = replace(self, large=())._rest()
            return max(round(math.fsum(chances[rest > left]), 12), POSSIBLE)
        rest, chances = self._rest()
        cell, mass = _convolved(self.large, left)
        within = np.append(0.0, np.cumsum(mass))
        # The rest cannot be less than the least, whatever its approximation says.
        cells = np.floor((left - np.maximum(rest, float(self.least))) / cell * (1 + NUDGE)) + 1
        safe = math.fsum(chances * within[np.clip(cells, 0, len(mass)).astype(np.intp)])
        return max(round(1 - safe, 12), POSSIBLE)

    def _rest(self) -> tuple[Floats, Floats]:
        """The values that the other records' cost may take, and their chances."""
        mean, variance, third = (
            float(getattr(self, name) - sum(Fraction(getattr(each, name)) for each in self.large))
            for name in ("mean", "variance", "third")
        )
        if variance < POSSIBLE:
            return np.array([mean]), np.ones(1)
        skew = max(third / variance**1.5, MOST_EVENTS**-0.5)
        events = max(skew**-2, POSSIBLE)
        reach = (
            9 * math.sqrt(events) + 12
        )  # counts further from the mean have no chance to speak of
        counts = np.arange(max(math.floor(events - reach), 0), events + reach)
        logs = np.append(0.0, np.cumsum(np.log(events / counts[1:])))
        chances = np.exp(logs - logs.max())
        return mean + (counts - events) * math.sqrt(variance / events), chances / chances.sum()


def _largest(records: Ints, variance: Floats, mean: Floats, third: Floats) -> Ints:
    """At most LARGE_RECORDS of these records: the largest, in the order that `LargeRecord` has."""
    if len(records) <= LARGE_RECORDS:
        return records
    threshold = np.partition(variance[records], -LARGE_RECORDS)[-LARGE_RECORDS]
    records = records[variance[records] >= threshold]
    order = np.lexsort((third[records], mean[records], variance[records]))
    largest: Ints = records[order[-LARGE_RECORDS:]]
    return largest


def _convolved(large: tuple[LargeRecord, ...], left: int) -> tuple[float, Floats]:
    """A cell's width, and the chance of each cost in cells for these records, up to `left`."""
    span = min(sum(max(each.costs) for each in large), left) or left
    common = math.gcd(*(int(cost) for each in large for cost in each.costs))
    # Rounded amounts have a lattice of their own, on which nothing is lost.
    cell = max(left / math.ceil(CELLS * left / span), common)
    size = min(int(left / cell * (1 + NUDGE)), CELLS + LARGE_RECORDS + 1) + 1
    mass = np.zeros(size)
    mass[0] = 1.0
    used = 1
    for each in reversed(large):
        before = mass[:used].copy()
        mass[:used] *= max(1 - sum(each.chances), 0.0)
        for cost, chance in zip(each.costs, each.chances, strict=True):
            shift = math.ceil(cost / cell * (1 - NUDGE))
            if chance and shift < size:
                end = min(shift + len(before), size)
                mass[shift:end] += chance * before[: end - shift]
                used = max(used, end)
    return cell, mass
