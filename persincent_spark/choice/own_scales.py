"""Each individual's own money scale, which a term such as `cost / income` implies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from operator import add

import numpy as np
import pyarrow as pa

from persincent_spark.choice.model import Money
from persincent_spark.display import number
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import ascending, col
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.segments import Floats, Segments

OWN_SCALE = "\0own scale"  # negative if cost raises her utility; 0 if it does not enter it
DIGITS = 10
SAME = 1e-6  # scales that differ by less than this share are one scale
FAR = 1.25  # two scales differ much if their ratio passes this
MANY = 0.05  # the share of individuals from which that gets a warning
WIDEST = 1e6  # further from the mean scale, utilities would not keep their digits


@dataclass(frozen=True)
class ScaleStats:
    """The range of some individuals' own scales. Adding is associative and commutative."""

    least: float = np.inf
    most: float = -np.inf
    costless: int = 0  # individuals whose utilities do not depend on cost
    uneven: int = 0  # those whose slopes differ much between their alternatives

    def __add__(self, other: "ScaleStats") -> "ScaleStats":
        return ScaleStats(
            min(self.least, other.least),
            max(self.most, other.most),
            self.costless + other.costless,
            self.uneven + other.uneven,
        )


def own_scales(people: Segments, slopes: Sequence[Floats]) -> tuple[Floats, ScaleStats]:
    """Minus one over each individual's mean slope in cost, given each term's slope by row.

    The mean is over her alternatives that have a slope, so it does not depend on her choice.
    """
    slope = sum(slopes, np.zeros(people.rows))
    counted = np.isfinite(slope) & (slope != 0)
    size = np.abs(slope)
    with np.errstate(all="ignore"):
        scale = -people.sum(counted * 1.0) / people.sum(np.where(counted, slope, 0.0))
        power = 10.0 ** (DIGITS - 1 - np.floor(np.log10(np.abs(scale))))
        scale = np.rint(scale * power) / power
    known = np.isfinite(scale)
    steepest = people.max(np.where(counted, size, 0.0))
    uneven = steepest / FAR > people.min(np.where(counted, size, np.inf))
    ends = float(scale[known].min(initial=np.inf)), float(scale[known].max(initial=-np.inf))
    return np.where(known, scale, 0.0), ScaleStats(*ends, int((~known).sum()), int(uneven.sum()))


def are_used(money: Money, stats: ScaleStats) -> bool:
    """Whether individuals get their own scales. Unless the model says, they do if those differ."""
    if money.per_individual is not None:
        return money.per_individual
    return stats.most - stats.least > SAME * abs(stats.most)


def check_scales(
    money: Money, drawn: Frame, stats: ScaleStats, mean: float, individuals: int
) -> None:
    """Refuse own scales that cannot serve; or warn if the `mean` serves in their place badly."""
    if are_used(money, stats):
        _check_own(money, drawn, stats, mean, individuals)
    elif stats.least < mean / FAR or stats.most > mean * FAR:
        far = drawn.select([OWN_SCALE, "chosen"]).fold(partial(_count_far, mean), add) or 0
        if far >= MANY * individuals:
            warn(
                f"one scale, {number(mean, money.unit)}, serves everybody, but the model's own is "
                f"over {FAR - 1:.0%} above or below it for {far:,} of {individuals:,} individuals, "
                "whose incentives will be too small or too large. To give each her own, remove "
                "per_individual = false from [money]"
            )


def _count_far(mean: float, drawn: pa.Table) -> int:
    own = arrays.to_numpy(drawn[OWN_SCALE])[arrays.to_numpy(drawn["chosen"])]
    return int(((own != 0) & ((own < mean / FAR) | (own > mean * FAR))).sum())


def _check_own(
    money: Money, drawn: Frame, stats: ScaleStats, mean: float, individuals: int
) -> None:
    if stats.least < mean / WIDEST or stats.most > mean * WIDEST:
        own = col(OWN_SCALE)
        wrong = drawn.where(col("chosen") & ~own.eq(0.0))
        wrong = wrong.where((own < mean / WIDEST) | (own > mean * WIDEST))
        first = wrong.sort(ascending("individual")).fetch(1).to_pylist()[0]
        raise InputError(
            f"money.cost: {wrong.count():,} of the individuals have a scale that is "
            f"negative, or over {WIDEST:,.0f} times above or below the mean. The utility of "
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
            f"differs by over {FAR - 1:.0%} between alternatives. Each one's scale comes from her "
            "mean slope, so her incentives are approximate"
        )
