"""What each point of a curve will really cost and gain, and the point that a budget buys."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from operator import add

import numpy as np
import pyarrow as pa

from persincent_spark.allocation import greedy
from persincent_spark.allocation.columns import (
    FACES,
    GAINED,
    NEXT,
    PEOPLE,
    SHIFTED,
    SPENT,
    THIRD,
    VARIANCE,
)
from persincent_spark.allocation.coupons.measured import EXACT, Measurements, Ratio
from persincent_spark.allocation.curve import (
    Curve,
    Cut,
    at_steps,
    at_target,
    in_user_units,
    last_point_within,
    point_after,
    points_after,
)
from persincent_spark.allocation.draws import exploration_passes
from persincent_spark.allocation.solution import Solution
from persincent_spark.display import number
from persincent_spark.engines import arrays
from persincent_spark.engines.base import STEP
from persincent_spark.engines.expressions import col
from persincent_spark.errors import InputError
from persincent_spark.kernels.payments import SMOOTH, Payment, Payout, is_lumpy
from persincent_spark.kernels.segments import Ints
from persincent_spark.tables.checks import REDEMPTION

GUESSES = 6  # by interpolation, before a search falls back on bisection
SCANNED_POINTS = 1000  # of a curve, for the first that reaches a measured gain


@dataclass(frozen=True)
class Forecast:
    """Without redemption and an evaluation, it gives the curve's own totals."""

    curve: Curve
    risk: float  # that a cap may be passed
    largest_face: float
    measured: Measurements | None
    has_reserves: bool = True  # else every offer is taken to cost its predicted mean

    @property
    def is_certain(self) -> bool:
        """Whether every plan costs just what the curve says."""
        has_measured_spend = self.measured is not None and self.measured.has_spend
        return not self.has_reserves or not (self.curve.grids.has_redemption or has_measured_spend)

    @property
    def is_as_curve(self) -> bool:
        """Whether it also gains just what the curve says."""
        return self.is_certain and self.measured is None

    def payments(self, totals: Mapping[str, int]) -> float:
        """The predicted spend at these running totals, less the fixed costs."""
        return self.curve.grids.spent.value(totals[SPENT]) - self._fixed_costs(totals)

    def _fixed_costs(self, totals: Mapping[str, int]) -> float:
        grids = self.curve.grids
        people = grids.people.value(totals.get(PEOPLE, totals[SHIFTED]))
        return (grids.terms.fixed_cost or 0.0) * people

    def _ratio(self, at: Callable[[float], Ratio], point: Cut, total: str) -> Ratio:
        """Those who explore were not picked for their predictions, as at the end of the curve."""
        if not self.curve.grids.terms.explore or point.totals[total] <= 0:
            return at(point.efficiency)
        share = min(max(self.curve.origin[total] / point.totals[total], 0.0), 1.0)
        return at(point.efficiency).mixed(at(0.0), share)

    def spend_ratio(self, point: Cut) -> Ratio:
        """Of its payments."""
        if self.measured is None:
            return EXACT
        ratio = self._ratio(self.measured.spend, point, SPENT)
        carried = self.measured.carried
        if carried is None:
            return ratio
        factor = carried.at(point.efficiency, carried.factor)
        error = carried.at(point.efficiency, carried.error) * ratio.value
        return Ratio(factor * ratio.value, factor * max(ratio.error, error))

    def gain_ratio(self, point: Cut) -> Ratio:
        """Of its gain."""
        return EXACT if self.measured is None else self._ratio(self.measured.gain, point, GAINED)

    def gain(self, point: Cut) -> float:
        """As measured, or else as predicted."""
        return self.gain_ratio(point).value * self.curve.grids.gained.value(point.totals[GAINED])

    def unexplained_variance(self, point: Cut, mean: float) -> float:
        """Without chances: that of payments with this mean, were all of the evaluation's error
        from their own noise."""
        if self.measured is None:
            return 0.0
        ratio = self.spend_ratio(point)
        return ratio.error**2 * abs(self.measured.size(point.efficiency) * mean / ratio.value)

    def payout(self, point: Cut) -> Payout:
        """The spend of the plan at this point."""
        grids, totals = self.curve.grids, point.totals
        ratio, error = self.spend_ratio(point)
        predicted, certain = self.payments(totals), self._fixed_costs(totals)
        known = partial(Payout, certain=certain, mean=ratio * predicted, error=error / ratio)
        if grids.variance is None or grids.third is None:
            variance = self.unexplained_variance(point, ratio * predicted)
            return known(variance=variance, third=0.0, most=math.inf if predicted else 0.0)

        variance = grids.variance.value(totals[VARIANCE])
        most = grids.spent.value(totals[FACES])
        if ratio * predicted > most * (1 + 1e-9):  # more than the face values was paid
            return known(variance=ratio * variance, third=0.0, most=math.inf)
        large = self._large_payments(point, ratio) if is_lumpy(variance, self.largest_face) else []
        # With every chance times r, Σ f²q(1 − q) gains r(1 − r) Σ (fq)². That sum is not kept, so
        # it is taken at equal means.
        people = grids.people.value(totals.get(PEOPLE, totals[SHIFTED]))
        variance = ratio * (variance + (1 - ratio) * predicted**2 / (people or 1.0))
        third = ratio * grids.third.value(totals[THIRD])
        return known(variance=max(variance, 0.0), third=third, most=most, large=large)

    @cached_property
    def _large_steps(self) -> dict[str, np.ndarray]:
        """The steps to an offer that shows in the variance so far. Those are few."""
        curve = self.curve
        assert curve.grids.variance is not None
        mean = col("incentive") * col(REDEMPTION)
        own = mean * (col("incentive") - mean) * float(SMOOTH)
        shows = (own > 0.0) & (own >= in_user_units(col(VARIANCE), curve.grids.variance))
        names = [STEP, NEXT, "incentive", REDEMPTION]
        if "weight" in curve.columns:
            names.append("weight")
        rows = curve.ordered.frame.where(shows).select(names).fetch().sort_by(STEP)
        return {"weight": np.ones(len(rows))} | {n: arrays.to_numpy(rows[n]) for n in names}

    def _large_payments(self, point: Cut, ratio: float) -> list[Payment]:
        """Of those steps, the ones taken by this point and not yet followed by another."""
        if not point.totals[STEP]:
            return []
        steps = self._large_steps
        is_held = (steps[STEP] <= point.totals[STEP]) & (steps[NEXT] < point.efficiency)
        chance = np.minimum(ratio * steps[REDEMPTION], 1.0)
        columns = (each[is_held].tolist() for each in (steps["incentive"], chance, steps["weight"]))
        return list(map(Payment._make, zip(*columns, strict=True)))

    def needs(self, point: Cut) -> float:
        """The least budget that buys this point."""
        if self.is_certain:
            return self.curve.grids.spent.value(point.totals[SPENT])
        return self.payout(point).needs(self.risk)

    def spend(self, point: Cut) -> float:
        """What it is expected to spend."""
        predicted = self.curve.grids.spent.value(point.totals[SPENT])
        return predicted + (self.spend_ratio(point).value - 1) * self.payments(point.totals)

    def within(self, budget: float | None) -> Cut:
        """A point that the budget buys, and whose next step it does not."""
        curve = self.curve
        start = Cut({STEP: 0, **curve.origin}, None, curve.order)
        if budget is None:
            return greedy.stop_at(curve, None)
        if curve.grids.terms.explore and self.needs(start) > budget:
            raise exploration_passes(curve.grids.terms, "the budget", self.needs(start), budget)
        if self.is_certain:
            return greedy.stop_at(curve, budget)
        return self._last_within(self.needs, budget, start, curve.ordered.length + 1)

    def _last_within(self, value: Callable[[Cut], float], most: float, low: Cut, high: int) -> Cut:
        """Search between the point `low`, whose `value` is at most that, and the step `high`.

        The value grows about as the spend does, so a guess by proportion soon lands beside the
        answer. On Spark that matters: each look-up far from the last one sorts a range.
        """
        curve, money = self.curve, self.curve.grids.spent
        least, origin = value(low), low.totals[SPENT]
        lowest = low.totals[STEP]
        guess: float | None = money.value(origin) + most - least
        guesses = 0
        while True:
            if guess is not None and guesses < GUESSES:
                guesses += 1
                point = self._looked_up(SPENT, money.at_most(guess))
                if not lowest <= point.totals[STEP] < high:
                    point = self._looked_up(STEP, min(max(point.totals[STEP], lowest), high - 1))
            else:
                point = self._looked_up(STEP, (lowest + high - 1) // 2)
            reached = value(point)
            if reached > most:
                high = point.totals[STEP]
            elif point.split is None:
                if curve.kept_to is not None:
                    raise curve.past_its_end()
                return point
            elif value(point_after(curve, point.split)) > most:
                return point
            else:
                lowest = point.totals[STEP] + 1
            guess = None
            if reached > least:
                added = money.value(point.totals[SPENT] - origin)
                guess = money.value(origin) + added * (most - least) / (reached - least)

    def _looked_up(self, column: str, bound: int) -> Cut:
        return last_point_within(self.curve.as_if_whole(), column, bound)

    def solution_at(self, point: Cut, budget: float | None) -> Solution:
        """The greedy's. Its budget is on predicted costs: the spend, and what the point leaves."""
        if budget is not None and not self.is_certain:
            spent = self.curve.grids.spent.value(point.totals[SPENT])
            budget = spent + max(budget - self.needs(point), 0.0) / self.spend_ratio(point).value
        return greedy.solution_at(self.curve, point, budget)

    def reaching(self, target: float) -> Cut:
        """The first point that gains at least `target`, as measured if it was.

        A measured gain may fall again, so a sample of the whole curve is scanned first.
        """
        curve = self.curve
        if self.measured is None:
            return at_target(curve, target)
        before = at_steps(curve, 0)
        if self.gain(before) >= target:
            return before
        best = before
        for point in self._sampled_points():
            if self.gain(point) >= target:
                below = math.nextafter(target, -math.inf)
                short = self._last_within(self.gain, below, before, point.totals[STEP])
                return at_steps(curve, short.totals[STEP] + 1)
            before = point
            best = max(best, point, key=self.gain)
        if curve.kept_to is not None:
            raise curve.past_its_end()
        raise InputError(
            f"no budget reaches a measured gain of {target:.15g}: the most is about "
            f"{number(self.gain(best))}, for a budget of {number(self.needs(best))}"
        )

    def _sampled_points(self) -> list[Cut]:
        curve, length = self.curve, self.curve.ordered.length
        even = np.linspace(0, length, SCANNED_POINTS + 1)
        steps = np.union1d(even, np.geomspace(1, max(length, 1), SCANNED_POINTS)).round()
        rows = curve.ordered.frame.select([STEP, "efficiency", *curve.origin])
        found = rows.fold(partial(_at_steps, steps.astype(np.int64)), add) or []
        return points_after(curve, pa.concat_tables(found).sort_by(STEP)) if found else []


def _at_steps(steps: Ints, rows: pa.Table) -> list[pa.Table]:
    return [rows.filter(np.isin(arrays.to_numpy(rows[STEP]), steps))]
