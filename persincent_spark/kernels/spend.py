"""What a round of offers may cost, and the chance that it costs too much.

Records answer independently. A normal curve would misstate the tail where a few records carry the
variance, or few acceptances are expected. So the `LARGE_RECORDS` of largest variance are convolved
outcome by outcome, and only the rest is approximated: by a shifted and scaled Poisson count with
its mean, variance and skew, which is right both for rare equal payments and for many small ones.
The model's error shifts the whole by a `Drift`, which is independent of that chance.
Totals are exact fractions, so they do not depend on how individuals are batched.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from fractions import Fraction
from functools import partial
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
TAIL = 0.025  # on either side of an interval
_DEVIATIONS = np.linspace(-6, 6, 401)  # at which a drift is taken
_MOST_VALUES = 64  # of the other records' cost, beside a drift


@dataclass(frozen=True)
class Drift:
    """A total is off by deviation × z + bend × z², where z is standard normal."""

    deviation: float = 0.0
    bend: float = 0.0

    def __add__(self, other: "Drift") -> "Drift":
        return Drift(self.deviation + other.deviation, self.bend + other.bend)

    def times(self, factor: float) -> "Drift":
        return Drift(self.deviation * factor, self.bend * factor)

    def values(self) -> tuple[Floats, Floats]:
        """What it may add, and the chances. Where the parabola would turn back, it stays level."""
        z = _DEVIATIONS
        if self.bend:
            turn = -self.deviation / (2 * self.bend)
            z = np.maximum(z, turn) if self.bend > 0 else np.minimum(z, turn)
        density = np.exp(-(_DEVIATIONS**2) / 2)
        return z * (self.deviation + self.bend * z), density / density.sum()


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
    gross: Fraction = ZERO  # as `mean`, of the records' costs without their signs
    people: Fraction = ZERO  # expected to accept, where `acceptances` may count records
    deadweight: Fraction = ZERO  # expected to go to those who would have moved anyway
    gain_variance: Fraction = ZERO
    gain_third: Fraction = ZERO
    most_gain: Fraction = ZERO
    least_gain: Fraction = ZERO  # below 0 where people can move to a worse alternative
    gross_gain: Fraction = ZERO  # as `gross`
    drift: Drift = Drift()
    gain_drift: Drift = Drift()

    @classmethod
    def of(cls, cost: Floats, chance: Floats, copies: Floats | None = None) -> "Spend":
        """From a block of whole records' costs, with 0 for no offer.

        With `copies`, each column is that many records, who answer independently.
        """
        taken, mean, variance, third = _moments(cost, chance)
        most = np.maximum(cost.max(axis=0), 0.0)
        least = np.minimum(cost.min(axis=0), 0.0)

        top = _largest(np.flatnonzero((most != 0) & (least == 0)), variance, mean, third)
        if copies is not None:
            top = np.repeat(top, np.minimum(copies[top], LARGE_RECORDS).astype(np.int64))
            top = _largest(top, variance, mean, third)

        summed = partial(_summed, copies)
        expected = summed(mean)
        parts = (variance[top], mean[top], third[top], cost.T[top], chance.T[top])
        large = map(LargeRecord._make, zip(*(part.tolist() for part in parts), strict=True))
        return cls(
            offers=int(np.count_nonzero(cost)),
            individuals=int(np.count_nonzero(most)),
            acceptances=summed(taken),
            mean=expected,
            gross=summed(total(chance * np.abs(cost))) if least.any() else expected,
            variance=summed(variance),
            third=summed(third),
            most=summed(most),
            least=summed(least) if least.any() else ZERO,
            large=tuple(sorted(large, reverse=True)),
        )

    @classmethod
    def gaining(
        cls,
        expected: Floats,
        gain: Floats,
        chance: Floats,
        copies: Floats | None = None,
        *,
        is_signed: bool = False,
    ) -> "Spend":
        """The totals of gain: each record's `expected` one, and a block of those that it may be.

        Unless it `is_signed`, no row loses anything.
        """
        _, _, variance, third = _moments(gain, chance)
        summed = partial(_summed, copies)
        possible = gain * (chance > 0)
        in_all = gross = summed(expected)
        least = ZERO
        if is_signed:
            least = summed(np.minimum(np.minimum(possible.min(axis=0), expected), 0.0))
            gross = summed(total(chance * np.abs(gain)))
        return cls(
            gain=in_all,
            gain_variance=summed(variance),
            gain_third=summed(third),
            most_gain=summed(np.maximum(possible.max(axis=0), expected)),
            least_gain=least,
            gross_gain=gross,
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
        tallies = tuple(each.times(factor) for each in self.tallies)
        return replace(self, **scaled, drift=self.drift.times(float(factor)), tallies=tallies)

    @property
    def deviation(self) -> float:
        return math.hypot(math.sqrt(self.variance), self.drift.deviation)

    def worth(self, price: float) -> float:
        """The gain, less the cost at this price of a unit of gain."""
        return float(self.gain) - float(self.mean) / price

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
        return max(round(1 - self._distribution(left)(left), 12), POSSIBLE)

    def interval(self) -> tuple[float, float]:
        """The 95% range of a cost that cannot be negative."""
        if self._end <= self.least:
            return float(self._end), float(self._end)
        low, high = self.quantiles([TAIL, 1 - TAIL], precision=1e-9)
        # A cost that is all but certain, or all but ruled out, would leave its own mean outside.
        return min(float(low), float(self.mean)), max(float(high), float(self.mean))

    @property
    def _end(self) -> int:
        """A cost that is as good as never passed."""
        far = float(self.mean) + 12 * self.deviation + 36 * abs(self.drift.bend)
        return min(math.ceil(self.most), math.ceil(far))

    def quantiles(self, chances: Sequence[float], precision: float = 0.0) -> list[int]:
        """The least amounts that it stays within by these chances, to that share of its range."""
        end = self._end
        chance_within = self._distribution(end)

        def quantile(chance: float) -> int:
            low, high = math.floor(self.least) - 1, end
            while high - low > max(1, precision * end):
                middle = (low + high) // 2
                low, high = (low, middle) if chance_within(middle) >= chance else (middle, high)
            return high if chance_within(self.least) < chance else math.floor(self.least)

        return [quantile(chance) for chance in chances]

    def gain_interval(self) -> tuple[float, float]:
        """The same for the gain. It is counted from its least, in trillionths of the mean."""
        least = self.least_gain
        if self.gain <= least:
            return float(self.gain), float(self.gain)
        units = 10**12 / (self.gain - least)
        as_cost = Spend(
            mean=(self.gain - least) * units,
            variance=self.gain_variance * units**2,
            third=self.gain_third * units**3,
            most=(self.most_gain - least) * units,
            drift=self.gain_drift.times(float(units)),
        )
        low, high = as_cost.interval()
        return float(least + Fraction(low) / units), float(least + Fraction(high) / units)

    def _distribution(self, end: int) -> Callable[[int | Fraction], float]:
        """The chance of costing at most an amount, for amounts up to `end`."""
        rest, chances = self._rest()
        # Where the rest is negative, the large records may cost that much more than `end`.
        room = -min(float(rest[chances >= min(POSSIBLE, chances.max())].min()), 0.0)
        cell, mass = _convolved(self.large, end + math.ceil(room))
        within = np.append(0.0, np.cumsum(mass))

        def chance_within(amount: int | Fraction) -> float:
            cells = np.floor((float(amount) - rest) / cell * (1 + NUDGE)) + 1
            return float(np.sum(chances * within[np.clip(cells, 0, len(mass)).astype(np.intp)]))

        return chance_within

    def _rest(self) -> tuple[Floats, Floats]:
        """The values that the other records' cost and the drift may add up to, with chances."""
        values, chances = self._other_records()
        # They cannot cost less than the least, whatever their approximation says.
        values = np.maximum(values, float(self.least))
        if not self.drift.deviation:
            return values, chances
        starts = np.arange(0, len(values), math.ceil(len(values) / _MOST_VALUES))
        merged = np.maximum(np.add.reduceat(chances, starts), 1e-300)
        values = np.add.reduceat(values * chances, starts) / merged
        shifts, of_shifts = self.drift.values()
        return np.add.outer(values, shifts).ravel(), np.outer(merged, of_shifts).ravel()

    def _other_records(self) -> tuple[Floats, Floats]:
        mean, variance, third = (
            float(getattr(self, name) - sum(Fraction(getattr(each, name)) for each in self.large))
            for name in ("mean", "variance", "third")
        )
        if variance < POSSIBLE:
            return np.array([mean]), np.ones(1)
        skew = max(third / variance**1.5, MOST_EVENTS**-0.5)
        events = max(skew**-2, POSSIBLE)
        reach = 9 * math.sqrt(events) + 12  # counts further out have no chance to speak of
        counts = np.arange(max(math.floor(events - reach), 0), events + reach)
        logs = np.append(0.0, np.cumsum(np.log(events / counts[1:])))
        chances = np.exp(logs - logs.max())
        return mean + (counts - events) * math.sqrt(variance / events), chances / chances.sum()


def _moments(values: Floats, chance: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """For each record: its chance to take an offer, and the mean, variance and third moment."""
    taken = total(chance)
    mean = total(chance * values)
    off = values - mean
    squares = chance * off * off
    staying = np.maximum(1 - taken, 0.0) * mean * mean  # the square if she takes no offer
    return taken, mean, total(squares) + staying, total(squares * off) - staying * mean


def _summed(copies: Floats | None, values: Floats) -> Fraction:
    return exact_sum(values if copies is None else values * copies)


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
