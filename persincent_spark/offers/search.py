"""Finding how generous a round can afford to be, in few passes.

Generosity is one positive number: a price, or a length of queue. A sample of individuals, small
enough for the driver, gives a first guess. Each pass over everybody then tries several values at
once, and interpolates. Which values are tried depends on exact totals alone, so every engine
settles on the same one.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.kernels.grid import add_by_place
from persincent_spark.kernels.spend import Spend
from persincent_spark.offers.columns import ID_DRAW, PLACE
from persincent_spark.offers.limits import CapAtRisk
from persincent_spark.sizes import SIZES

SAMPLE_ERROR = 1.04  # how far on either side of the sample's answer the first pass looks
WIDTH = 7  # values tried in a pass, once interpolation has failed
SAMPLE_WIDTH = 2  # the same on the sample, where passes are cheap
# A round is generous enough once it leaves neither this share of the budget unused, nor this
# share of the standard deviation: a risk of 5% then comes out above 4.5%.
BUDGET_SLACK, DEVIATION_SLACK = 1e-3, 0.05
CAP_SLACK = 5e-3  # the same with caps, where one of them may bind in place of the budget
AIMED_PASSES = 5  # with caps: the first passes try one value each, since each value costs more
MOST_RATIO, MOST_POWER = 1e3, 8  # an aimed value goes no further than this ratio to this power
EXTREME_RISK = 1e-9  # a risk this near to 0 or 1 says little of how far the budget is


class Affordability(NamedTuple):
    """How a round stands to a bound."""

    risk: float
    need: float  # about the least bound that could afford it
    fits: bool


def affordability(spend: Spend, left: int, allowed: float) -> Affordability:
    """Whether a round fits `left` at the `allowed` risk, and its campaign in expectation."""
    quantile = NormalDist().inv_cdf
    risk = spend.risk(left)
    if not allowed:
        need = float(spend.most)
    elif EXTREME_RISK < risk < 1 - EXTREME_RISK:
        need = left + (quantile(risk) - quantile(allowed)) * spend.deviation
    else:
        need = float(spend.mean) - quantile(allowed) * spend.deviation
    planned = float(spend.mean + spend.later)
    fits = risk <= allowed and planned <= left
    # Where the normal curve overstates the need, the search must not stop on its word.
    if fits and allowed and risk <= EXTREME_RISK and need > planned:
        need = min(need, (planned + left) / 2)
    return Affordability(risk, max(need, planned), fits)


@dataclass(frozen=True)
class TriedValue:
    """The expected spend and the risk at one price, or one length of queue."""

    value: float
    spend: Spend
    risk: float  # of passing the budget
    need: float  # about the least budget that could afford it
    fits: bool  # the budget and the caps


@dataclass(frozen=True, kw_only=True)
class GenerositySearch:
    """Finds the largest value that the budget affords."""

    assess: Callable[[Frame, Sequence[float]], list[Spend]]  # one pass: the spend at each value
    low: float  # at which nothing is offered
    high: float  # beyond which nothing changes
    snap: Callable[[float], float]  # to the nearest value worth telling apart
    left: int  # the uncommitted budget
    risk: float  # the most that this round may run
    caps: Sequence[CapAtRisk] = ()

    def most_generous(self, frame: Frame) -> TriedValue:
        """The largest value whose round fits the risk, and whose campaign fits the budget."""
        guess = self.estimated(frame)
        if frame.count() <= SIZES.offer_sample_rows or self.left <= 0:
            return guess
        exact = partial(self.assess, frame)
        if self.caps:
            return self._close_in(exact, [guess.value], WIDTH, WIDTH, aimed_passes=AIMED_PASSES)
        around = [guess.value * SAMPLE_ERROR**power for power in (-1, 0, 1)]
        return self._close_in(exact, around, 1, WIDTH)

    def estimated(self, frame: Frame) -> TriedValue:
        """The same on a sample, or on all the rows if they are few."""
        rows = frame.count()
        if not rows or self.left <= 0:
            return self._judged(self.low, Spend())
        share = Fraction(min(SIZES.offer_sample_rows, rows), rows)
        sample = LocalEngine().from_arrow(even_sample(frame)).materialize()

        def estimate(values: Sequence[float]) -> list[Spend]:
            return [spend.times(1 / share) for spend in self.assess(sample, values)]

        return self._close_in(estimate, [self.high], SAMPLE_WIDTH, SAMPLE_WIDTH)

    def _close_in(
        self,
        assess: Callable[[Sequence[float]], list[Spend]],
        values: Sequence[float],
        second_width: int,
        later_width: int,
        aimed_passes: int = 0,
    ) -> TriedValue:
        """Try `values`, then others between the best that fits and the least that does not."""
        best = self._judged(self.low, Spend())
        over: TriedValue | None = None
        passes = 0
        while values := self._between(values, best, over):
            for tried in map(self._judged, values, assess(values)):
                if not tried.fits:
                    over = tried
                    break
                best = tried
            if best.need >= self.left - self._slack(best):
                break
            passes += 1
            values = self._aimed(best, over) if passes < aimed_passes else []
            if not values:
                values = self._spread(best, over, second_width if passes == 1 else later_width)
        return best

    def _between(
        self, values: Sequence[float], best: TriedValue, over: TriedValue | None
    ) -> list[float]:
        """Those that can still tell something, snapped and in order."""
        snapped = {min(self.snap(value), self.high) for value in values}
        end = over.value if over else math.inf
        return sorted(value for value in snapped if best.value < value < end)

    def _aimed(self, best: TriedValue, over: TriedValue | None) -> list[float]:
        """The one value that should just fit, if the need follows a power of the value."""
        known = over or best
        if not 0 < known.need < math.inf:
            return []
        power = 1.0
        if over and 0 < best.need < over.need:
            power = math.log(over.value / best.value) / math.log(over.need / best.need)
        aim = self.left - self._slack(known) / 2
        factor = min(aim / known.need, MOST_RATIO) ** min(power, MOST_POWER)
        return self._between([known.value * factor], best, over)

    def _spread(self, best: TriedValue, over: TriedValue | None, width: int) -> list[float]:
        """About `width` values: the interpolated one, and others at equal ratios."""
        if over is None:
            return [*_receding(best.value, self.high), self.high]
        if width > SAMPLE_WIDTH and best.value == self.low:
            return _receding(over.value, self.low)
        shares = [each / width for each in range(1, width)]
        aim = self.left - self._slack(best if best.need else over) / 2
        if 0 < best.need < aim < over.need:
            shares.append(math.log(aim / best.need) / math.log(over.need / best.need))
        ratio = over.value / best.value
        values = [best.value * ratio**share for share in shares]
        if any(best.value < self.snap(value) < over.value for value in values):
            return values
        if width == 1:
            return self._spread(best, over, WIDTH)
        return [(best.value + over.value) / 2]

    def _slack(self, tried: TriedValue) -> float:
        if self.caps:
            return CAP_SLACK * self.left
        return min(BUDGET_SLACK * self.left, DEVIATION_SLACK * tried.spend.deviation)

    def _judged(self, value: float, spend: Spend) -> TriedValue:
        risk, need, fits = affordability(spend, self.left, self.risk)
        if spend.tallies:
            for cap in self.caps:
                own = affordability(spend.tallies[cap.tally], max(cap.left, 0), cap.risk)
                need = max(need, self.left * own.need / max(cap.left, 1))  # as if the budget's
                fits = fits and own.fits
        return TriedValue(value, spend, risk, need, fits)


def even_sample(candidates: Frame) -> pa.Table:
    """Whole individuals, each with the same chance, in one order on every engine."""
    share = SIZES.offer_sample_rows / max(candidates.count(), 1)
    if share < 1:
        candidates = candidates.where(col(ID_DRAW) < share)
    order = [("individual", "ascending"), (PLACE, "ascending")]
    return candidates.fetch().sort_by(order).combine_chunks()


def _receding(start: float, end: float) -> list[float]:
    """Values from near `start` towards `end`, ever further apart."""
    distance = math.log(end / start)
    if not distance:
        return []
    first = min(SAMPLE_ERROR - 1, abs(distance) / WIDTH)
    steps = np.geomspace(first, abs(distance), WIDTH)[:-1]
    return [start * math.exp(math.copysign(step, distance)) for step in steps]


def total_spends(
    frame: Frame, kernel: Callable[[pa.Table], list[Spend]], values: int
) -> list[Spend]:
    """One pass of a kernel that gives a batch's spend at each of several values."""
    return frame.fold(kernel, add_by_place, by="individual") or [Spend() for _ in range(values)]
