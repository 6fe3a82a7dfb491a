"""From units of utility to money.

The scale is the money that one unit of utility is worth. There is a mean scale for everybody. A
term such as `cost / income` also gives each individual her own.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from operator import add

import numpy as np
import pyarrow as pa

from persincent_spark.choice.compiled import CompiledModel, Variable
from persincent_spark.choice.model import PER_HOUR, MoneySection
from persincent_spark.choice.observed import observe
from persincent_spark.choice.records import Records
from persincent_spark.choice.terms import RecordStats, evaluate_terms, utility_slope
from persincent_spark.display import number
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame, Output
from persincent_spark.engines.expressions import ascending, col
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.grid import LARGEST_AMOUNT, to_digits
from persincent_spark.kernels.segments import Floats, Segments
from persincent_spark.progress import stage

DIGITS = 10  # of a fit's figures and of scales; those beyond depend on the order of sums
OWN_SCALE = "own scale"  # a column: negative if cost raises her utility; 0 if it has no effect
SAME_SCALE = 1e-6  # scales that differ by less than this share are one scale
FAR_RATIO = 1.25  # two scales differ much if their ratio passes this
MANY = 0.05  # the share of individuals from which that gets a warning
WIDEST_RATIO = 1e6  # further from the mean scale, utilities would not keep their digits
_WEIGHT_BITS = 52  # of the total weight, in units of a power of two, so whole weights are exact
_TIME_VALUES = pa.schema({"value": pa.float64(), "people": pa.int64()})


def mean_scale(
    money: MoneySection, stats: RecordStats, coefficients: Mapping[str, float]
) -> float | None:
    """The scale for everybody, if the model says how to find it."""
    if money.cost is None and coefficients.get("cost", 0.0) > 0:
        warn(f"the coefficient named cost has the wrong sign, {coefficients['cost']:+.4g}")
    if money.cost is not None:
        scale = to_digits(-1 / _mean_slope("cost", money.cost, stats, coefficients), DIGITS)
    elif money.value_of_time is not None:
        scale = to_digits(-money.value_of_time / _hourly_slope(money, stats, coefficients), DIGITS)
    elif money.scale is not None:
        scale = money.scale
    else:
        return None
    if not 1 / LARGEST_AMOUNT <= scale <= LARGEST_AMOUNT:
        raise InputError(
            f"[money] makes a unit of utility worth {scale:g}, which is not between 1e-100 and "
            "1e100. Check the units of its keys and of the coefficients"
        )
    return scale


def mean_value_of_time(
    money: MoneySection, stats: RecordStats, coefficients: Mapping[str, float], scale: float | None
) -> float | None:
    """In money per hour: the model's own, or else what the mean `scale` implies."""
    if money.value_of_time is not None:
        return money.value_of_time
    if money.time is None or scale is None:
        return None
    return to_digits(-_hourly_slope(money, stats, coefficients) * scale, DIGITS)


def _hourly_slope(
    money: MoneySection, stats: RecordStats, coefficients: Mapping[str, float]
) -> float:
    assert money.time is not None
    return _mean_slope("time", money.time, stats, coefficients) * PER_HOUR[money.time_unit]


def _mean_slope(
    variable: Variable, name: str, stats: RecordStats, coefficients: Mapping[str, float]
) -> float:
    """How utility moves with cost or time: the weighted mean, at the chosen alternatives."""
    weights = stats.slopes[variable].weights
    if not weights:
        raise InputError(
            f"money.{variable} is {name}, but it enters no chosen alternative's utility"
        )
    totals = dict.fromkeys(weights, Fraction())
    for (alternative, coefficient), total in stats.slopes[variable].derivatives.items():
        totals[alternative] += total * Fraction(coefficients[coefficient])

    def wrong_sign(slope: float, whose: str = "") -> InputError:
        return InputError(
            f"the {variable} coefficient has the wrong sign{whose}: utility moves by {slope:+.4g} "
            f"for each unit of {name}, and must fall. It cannot turn utility into money"
        )

    mean = float(sum(totals.values()) / sum(weights.values()))
    if mean >= 0:
        raise wrong_sign(mean)
    for alternative, total in sorted(totals.items()):
        if total > 0:
            raise wrong_sign(float(total / weights[alternative]), f" for {alternative}")
    return mean


@dataclass(frozen=True)
class ScaleStats:
    """The range of some individuals' own scales. Adding is associative and commutative."""

    least: float = np.inf
    most: float = -np.inf
    costless: int = 0  # individuals whose utilities do not depend on cost
    uneven: int = 0  # those whose slopes differ much between their alternatives

    def __add__(self, other: "ScaleStats") -> "ScaleStats":
        return ScaleStats(
            least=min(self.least, other.least),
            most=max(self.most, other.most),
            costless=self.costless + other.costless,
            uneven=self.uneven + other.uneven,
        )


def own_scales(people: Segments, slope: Floats) -> tuple[Floats, ScaleStats]:
    """Minus one over each individual's mean `slope` of utility; or 0, if she has none.

    The mean is over her alternatives that have a slope, so it does not depend on her choice.
    """
    has_slope = np.isfinite(slope) & (slope != 0)
    count = people.sum(has_slope.astype(np.float64))
    with np.errstate(all="ignore"):
        scale = -count / people.sum(np.where(has_slope, slope, 0.0))
        power = 10.0 ** (DIGITS - 1 - np.floor(np.log10(np.abs(scale))))
        scale = np.rint(scale * power) / power
    has_scale = np.isfinite(scale)
    size = np.abs(slope)
    steepest = people.max(np.where(has_slope, size, 0.0))
    flattest = people.min(np.where(has_slope, size, np.inf))
    stats = ScaleStats(
        least=float(scale[has_scale].min(initial=np.inf)),
        most=float(scale[has_scale].max(initial=-np.inf)),
        costless=int((~has_scale).sum()),
        uneven=int((steepest / FAR_RATIO > flattest).sum()),
    )
    return np.where(has_scale, scale, 0.0), stats


def uses_own_scales(money: MoneySection, stats: ScaleStats) -> bool:
    """Whether individuals get their own scales. Unless the model says, they do if those differ."""
    if money.per_individual is not None:
        return money.per_individual
    return stats.most - stats.least > SAME_SCALE * abs(stats.most)


def check_own_scales(
    money: MoneySection, scales: Frame, stats: ScaleStats, mean: float, individuals: int
) -> None:
    """Refuse own scales that cannot serve, and warn of those that are rough."""
    lowest, highest = mean / WIDEST_RATIO, mean * WIDEST_RATIO
    if stats.least < lowest or stats.most > highest:
        own = col(OWN_SCALE)
        wrong = scales.where(~own.eq(0.0)).where((own < lowest) | (own > highest))
        first = wrong.sort(ascending("individual")).fetch(1).to_pylist()[0]
        raise InputError(
            f"money.cost: {wrong.count():,} of the individuals have a scale that is negative, "
            f"or over {WIDEST_RATIO:,.0f} times above or below the mean. The utility of "
            f"individual {first['individual']} moves by {-1 / first[OWN_SCALE]:+.4g} for each unit "
            f"of {money.cost}, and the mean by {-1 / mean:+.4g}. Check what her cost term rests "
            "on, or write the term so that it falls for everybody, as cost / income does. "
            "With per_individual = false under [money], all get the mean scale"
        )
    if stats.costless:
        warn(
            f"{money.cost} enters no utility of {stats.costless:,} of the individuals, so they get "
            f"the mean scale, {number(mean, money.unit)}"
        )
    if stats.uneven >= MANY * individuals:
        warn(
            f"for {stats.uneven:,} of {individuals:,} individuals, utility's slope in {money.cost} "
            f"differs by over {FAR_RATIO - 1:.0%} between alternatives. Each one's scale comes "
            "from her mean slope, so her incentives are approximate"
        )


def check_shared_scale(
    money: MoneySection, scales: Frame, stats: ScaleStats, mean: float, individuals: int
) -> None:
    """Warn if the `mean` scale, which everybody gets, is far from many individuals' own."""
    lowest, highest = mean / FAR_RATIO, mean * FAR_RATIO
    if lowest <= stats.least and stats.most <= highest:
        return
    count_far = partial(_count_outside, lowest, highest)
    far = scales.fold(count_far, add) or 0
    if far >= MANY * individuals:
        warn(
            f"one scale, {number(mean, money.unit)}, serves everybody, but the model's own is over "
            f"{FAR_RATIO - 1:.0%} above or below it for {far:,} of {individuals:,} individuals, "
            "whose incentives will be too small or too large. To give each her own, set "
            "per_individual = true under [money]"
        )


def _count_outside(lowest: float, highest: float, scales: pa.Table) -> int:
    own = arrays.to_numpy(scales[OWN_SCALE])
    is_outside = (own < lowest) | (own > highest)
    return int((is_outside & (own != 0)).sum())


@dataclass(frozen=True)
class OwnValues:
    """The spread of the individuals' own scales and values of time, under a fit."""

    scale_range: tuple[float, float]
    median_value_of_time: float | None = None
    value_of_time_range: tuple[float, float] | None = None


def own_values(
    records: Records, coefficients: Mapping[str, float], people: float
) -> OwnValues | None:
    """None if one scale serves everybody. `people` is the records' total weight."""
    compiled = records.compiled
    money = compiled.model.money
    if money.per_individual is False:
        return None
    if money.per_individual is None and _has_one_cost_slope(compiled):
        return None
    with stage("finding each individual's own values"):
        kernel = partial(_own_values_of_time, compiled, coefficients, people)
        frames, scales = records.scan(kernel, lambda _: {"values": _TIME_VALUES}, numbered=False)
        nobody_has_a_scale = scales.least > scales.most
        if nobody_has_a_scale or not uses_own_scales(money, scales):
            return None
        if scales.least < 0:
            warn(f"{money.cost} raises some individuals' utility, so `prepare` will refuse the fit")
        scale_range = scales.least, scales.most
        if not frames["values"].count():
            return OwnValues(scale_range)
        median, time_range = _median_and_range(frames["values"])
        return OwnValues(scale_range, median, time_range)


def _has_one_cost_slope(compiled: CompiledModel) -> bool:
    """Whether the model alone shows it, which spares a pass."""
    with_cost = [each for each in compiled.terms if "cost" in each.slopes]
    if len(with_cost) != 1:
        return False
    only = with_cost[0]
    if only.term.by_alternative or only.categories:
        return False
    slopes = set(only.slopes["cost"]) - {None}
    return len(slopes) == 1 and not compiled.columns_behind(slopes)


def _own_values_of_time(
    compiled: CompiledModel, coefficients: Mapping[str, float], people: float, records: pa.Table
) -> Output[ScaleStats]:
    """Her mean slope in time over her mean slope in cost, for each who has both."""
    observed, _ = observe(compiled, records)
    if observed is None:
        return {}, ScaleStats()
    batch = observed.batch
    terms = evaluate_terms(compiled, observed)
    in_money, stats = own_scales(batch.people, utility_slope(observed, terms, coefficients, "cost"))
    in_time, _ = own_scales(batch.people, utility_slope(observed, terms, coefficients, "time"))
    has_both = (in_money != 0) & (in_time != 0)
    weight = arrays.to_numpy(batch.per_person("weight"))[has_both]
    _, exponent = math.frexp(people)
    values = {
        "value": in_money[has_both] / in_time[has_both] * PER_HOUR[compiled.model.money.time_unit],
        "people": np.ceil(np.ldexp(weight, _WEIGHT_BITS - exponent)).astype(np.int64),
    }
    return {"values": pa.table(values)}, stats


def _median_and_range(values: Frame) -> tuple[float, tuple[float, float]]:
    """The median is of people, so weighted. Where they split evenly, it is midway."""
    distinct = values.total(["value"], {"people": ("sum", "people")}).materialize()
    total = distinct.total([], {"all": ("sum", "people")}).fetch()["all"][0].as_py()
    ordered = distinct.accumulate(ascending("value"), {"so_far": ("people", 0)})

    def value_after(people: int) -> float:
        _, row = ordered.cut("so_far", people)
        assert row is not None
        return float(row["value"].as_py())

    median = (value_after((total - 1) // 2) + value_after(total // 2)) / 2
    least = to_digits(value_after(0), DIGITS)
    most = to_digits(value_after(total - 1), DIGITS)
    return to_digits(median, DIGITS), (least, most)
