"""Finding how generous a round can afford to be, in few passes.

Generosity is one positive number: a price, or a length of queue. A sample of individuals, small
enough for the driver, gives a first guess. Each pass over everybody then tries several values at
once, and interpolates. Which values are tried depends on exact totals alone, so every engine
settles on the same one.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from statistics import NormalDist

import numpy as np
import pyarrow as pa

from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.kernels.spend import Spend
from persincent_spark.offers.candidates import ID_DRAW
from persincent_spark.sizes import SIZES

SAMPLE_ERROR = 1.04  # how far on either side of the sample's answer the first pass looks
WIDTH = 7  # values tried in a pass, once interpolation has failed
# A round is generous enough once it leaves neither this share of the budget unused, nor this
# share of the standard deviation: a risk of 5% then comes out above 4.5%.
BUDGET_SLACK, DEVIATION_SLACK = 1e-3, 0.05
CAP_SLACK = 5e-3  # the same with caps, where one of them may bind in place of the budget
AIMED_PASSES = 5  # with caps: the first passes try one value each, since each value costs more
CLEAR = 1e-9  # a risk this near to 0 or 1 says little of how far the budget is

Assess = Callable[[Frame, Sequence[float]], list[Spend]]


@dataclass(frozen=True)
class Trial:
    """The expected spend and the risk at one price, or one length of queue."""

    value: float
    spend: Spend
    risk: float
    need: float  # about the least budget that could afford it
    affordable: bool


@dataclass(frozen=True)
class Search:
    """Finds the largest value that the budget affords. `assess` gives the spend at values."""

    assess: Assess
    low: float  # at which nothing is offered
    high: float  # beyond which nothing changes
    snap: Callable[[float], float]  # to the nearest value worth telling apart
    left: int  # the uncommitted budget
    risk: float  # the most that this round may run
    caps: Sequence[tuple[int, int, float]] = ()  # a tally, with its own `left` and `risk`

    def most_generous(self, frame: Frame) -> Trial:
        """The largest value whose round fits the risk, and whose campaign fits the budget."""
        found = self.estimated(frame)
        if frame.count() <= SIZES.offer_sample_rows or self.left <= 0:
            return found
        around = [found.value * SAMPLE_ERROR**power for power in (-1, 0, 1)]
        exact = partial(self.assess, frame)
        if self.caps:
            return self._narrow(exact, [found.value], width=lambda _: WIDTH, aimed=AIMED_PASSES)
        return self._narrow(exact, around, width=lambda passes: 1 if passes == 1 else WIDTH)

    def estimated(self, frame: Frame) -> Trial:
        """The same on a sample, or on all the rows if they are few."""
        rows = frame.count()
        if not rows or self.left <= 0:
            return self._trial(self.low, Spend())
        share = Fraction(min(SIZES.offer_sample_rows, rows), rows)
        fetched = (frame if share == 1 else frame.where(col(ID_DRAW) < float(share))).fetch()
        sample = LocalEngine().from_arrow(fetched).sort_if_cheap("individual").materialize()

        def estimate(values: Sequence[float]) -> list[Spend]:
            return [spend.times(1 / share) for spend in self.assess(sample, values)]

        return self._narrow(estimate, [self.high], width=lambda passes: 2)

    def _narrow(
        self,
        assess: Callable[[Sequence[float]], list[Spend]],
        values: Sequence[float],
        width: Callable[[int], int],
        aimed: int = 0,
    ) -> Trial:
        best = self._trial(self.low, Spend())
        over: Trial | None = None
        passes = 0
        while True:
            inside = {min(self.snap(value), self.high) for value in values}
            limit = over.value if over else math.inf
            if not (values := sorted(each for each in inside if best.value < each < limit)):
                return best
            for trial in map(self._trial, values, assess(values)):
                if not trial.affordable:
                    over = trial
                    break
                best = trial
            if best.need >= self.left - self._slack(best):
                return best
            passes += 1
            values = self._aimed(best, over) if passes < aimed else []
            values = values or self._next(best, over, width(passes))

    def _aimed(self, best: Trial, over: Trial | None) -> list[float]:
        """The one value that should just fit, if the need follows a power of the value."""
        known, power = over or best, 1.0
        if not 0 < known.need < math.inf:
            return []
        if over and 0 < best.need < over.need:
            power = math.log(over.value / best.value) / math.log(over.need / best.need)
        aim = self.left - self._slack(known) / 2
        value = min(self.snap(known.value * min(aim / known.need, 1e3) ** min(power, 8)), self.high)
        return [value] if best.value < value < (over.value if over else math.inf) else []

    def _next(self, best: Trial, over: Trial | None, width: int) -> list[float]:
        if over is None:
            return [*_receding(best.value, self.high), self.high]
        if width > 2 and best.value == self.low:
            return _receding(over.value, self.low)
        shares = [each / width for each in range(1, width)]
        aim = self.left - self._slack(best if best.need else over) / 2
        if 0 < best.need < aim < over.need:
            shares.append(math.log(aim / best.need) / math.log(over.need / best.need))
        ratio = over.value / best.value
        values = [best.value * ratio**share for share in shares]
        if not any(best.value < self.snap(value) < over.value for value in values):
            return [(best.value + over.value) / 2] if width > 1 else self._next(best, over, WIDTH)
        return values

    def _slack(self, trial: Trial) -> float:
        if self.caps:
            return CAP_SLACK * self.left
        return min(BUDGET_SLACK * self.left, DEVIATION_SLACK * trial.spend.deviation)

    def _trial(self, value: float, spend: Spend) -> Trial:
        trial = replace(judge(spend, self.left, self.risk), value=value)
        for tally, left, risk in self.caps if spend.tallies else ():
            cap = judge(spend.tallies[tally], max(left, 0), risk)
            need = max(trial.need, self.left * cap.need / max(left, 1))  # as if it were the budget
            trial = replace(trial, need=need, affordable=trial.affordable and cap.affordable)
        return trial


def judge(spend: Spend, left: int, allowed: float) -> Trial:
    """Whether a round fits `left` at the `allowed` risk, and its campaign in expectation."""
    risk, quantile = spend.risk(left), NormalDist().inv_cdf
    if not allowed:
        need = float(spend.most)
    elif CLEAR < risk < 1 - CLEAR:
        need = left + (quantile(risk) - quantile(allowed)) * spend.deviation
    else:
        need = float(spend.mean) - quantile(allowed) * spend.deviation
    planned = float(spend.mean + spend.later)
    affordable = risk <= allowed and planned <= left
    # Where the normal curve overstates the need, the search must not stop on its word.
    if affordable and allowed and risk <= CLEAR and need > planned:
        need = min(need, (planned + left) / 2)
    return Trial(0.0, spend, risk, max(need, planned), affordable)


def _receding(start: float, end: float) -> list[float]:
    """Values from near `start` towards `end`, ever further apart."""
    if not (whole := math.log(end / start)):
        return []
    steps = np.geomspace(min(SAMPLE_ERROR - 1, abs(whole) / WIDTH), abs(whole), WIDTH)[:-1]
    return [start * math.exp(math.copysign(step, whole)) for step in steps]


def totals(frame: Frame, kernel: Callable[[pa.Table], list[Spend]], values: int) -> list[Spend]:
    """One pass of a kernel that gives a batch's spend at each of several values."""
    return frame.fold(kernel, _added, by="individual") or [Spend()] * values


def _added(left: list[Spend], right: list[Spend]) -> list[Spend]:
    return [one + other for one, other in zip(left, right, strict=True)]
