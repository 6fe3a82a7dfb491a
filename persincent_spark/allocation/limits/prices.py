"""The search for prices at which everyone's own best option all but keeps the limits.

At any prices, the total of those options plus Σ price × slack bounds the optimum. Each round takes
the exact totals at the current prices, and a sample of the moves from there. A linear program on
the sample gives the next prices. It has only the *change* to estimate, so its error shrinks with
the step, until the sampled moves themselves can close the gap.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from persincent_spark.allocation.limits.core import Core, CoreRelaxation, ScaledProgram
from persincent_spark.allocation.limits.measures import GAIN, SPEND
from persincent_spark.allocation.limits.menus import DRAW_UNIT, Pricing
from persincent_spark.allocation.limits.passes import (
    DISTANCE_BINS,
    MenuStatistics,
    MoveStrata,
    Passes,
    PriceResponse,
)
from persincent_spark.kernels.grid import to_digits
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.sizes import SIZES

MOVES_PER_ROW = 40
MOST_ROUNDS = 40
MOST_BACKTRACKS = 3
MOST_GROWTH = 16.0  # of a price in one round
LARGEST_FIRST_PART = 0.25  # of the input: first prices from more of it would save nothing
CLOSE_ENOUGH = 5e-6  # of the gain
NEGLIGIBLE_PRICE = 1e-11  # of a typical one
NEGLIGIBLE_SHORTFALL = 1e-12  # of the terms that it is the sum of

# Two tiny charges break ties. Each is a share of a typical move's gain.
RANDOM_CHARGE = 2.0**-21  # spreads ties out, so that a price can split them
SPEND_CHARGE = 2.0**-15  # makes the cheaper of two equal options win, even with money to spare


class Conflict(Exception):
    """The rows cannot all hold, as the prices in `ray` prove."""

    def __init__(self, core: Core, ray: Floats) -> None:
        self.core = core
        self.ray = ray


class DualPoint(NamedTuple):
    """Prices, with everyone's response to them."""

    prices: Floats
    response: PriceResponse
    bound: float
    slack: Floats  # the bound's gradient


class PricedCore(NamedTuple):
    """Where the search ended."""

    core: Core
    relaxed: CoreRelaxation | None  # None if the core's own moves cannot keep the rows
    prices: Floats  # those at which the core was taken


class PriceBound(NamedTuple):
    """Prices for the true gain, and the exact bound on it that they prove."""

    prices: Floats
    bound: Fraction


@dataclass(frozen=True)
class PriceSearch:
    """The search, for one program on one stored instance."""

    passes: Passes
    survey: MenuStatistics
    model: ScaledProgram

    @property
    def size(self) -> int:
        """About how many moves a core has."""
        return SIZES.core_moves + MOVES_PER_ROW * len(self.model.scale)

    @property
    def is_small(self) -> bool:
        """Whether a core has every move."""
        return self.survey.moves <= self.size

    @cached_property
    def nothing(self) -> Pricing:
        """The objective of a search for any allocation at all."""
        return Pricing(np.zeros(len(self.survey.used)))

    @cached_property
    def gain(self) -> Pricing:
        """The true objective."""
        by_tally = self.nothing.by_tally.copy()
        by_tally[GAIN] = 1.0
        return Pricing(by_tally)

    @cached_property
    def objective(self) -> Pricing:
        """The gain, with the tiny charges that break ties where the core cannot hold them all."""
        if self.is_small:
            return self.gain
        by_tally = self.gain.by_tally.copy()
        by_tally[SPEND] = -SPEND_CHARGE * self.model.gain / self.survey.typical("spend")
        return Pricing(by_tally, RANDOM_CHARGE * self.model.gain)

    @cached_property
    def _strata(self) -> MoveStrata:
        rarity = np.argsort(np.argsort(self.survey.used, kind="stable"))
        measures = {tally.measure for tally in self.model.program.tallies}
        return MoveStrata(rarity, {measure: self.survey.typical(measure) for measure in measures})

    @cached_property
    def _no_caps(self) -> Floats:
        """For `Core.relax`: no row may be broken."""
        return np.full(len(self.model.scale), np.inf)

    def run(self, start: Floats) -> PricedCore:
        """A core near the best prices, with its linear optimum if it has any. Or a `Conflict`."""
        point = self._at(self._first_prices(start))
        for _ in range(MOST_ROUNDS):
            core = self._core(point)
            relaxed = core.relax(self.objective, point.prices, self._no_caps, weighted=False)
            priced = PricedCore(core, relaxed, point.prices)
            if relaxed is None:
                self._refuse_conflict(core)
            closes_gap = relaxed is not None and relaxed.gap <= self._small_gap(priced)
            if self.is_small or closes_gap:
                break
            caps = MOST_GROWTH * (point.prices + self.model.typical_prices)
            step = core.relax(self.objective, point.prices, caps, weighted=True)
            if step is None or np.array_equal(step.prices, point.prices):
                break
            point = self._towards(point, step.prices)
        return priced

    def _first_prices(self, start: Floats) -> Floats:
        """For a large input, the prices of a small part of it. They save half of the passes."""
        share = SIZES.cores_for_first_prices * self.size / max(self.survey.moves, 1)
        if share > LARGEST_FIRST_PART:
            return start
        passes = self.passes.thinned(share)
        model = replace(self.model, program=self.model.program.scaled(share))
        try:
            relaxed = PriceSearch(passes, passes.survey(), model).run(start).relaxed
        except Conflict:  # the part may lack those whom a minimum needs
            return start
        return start if relaxed is None else relaxed.prices

    def _small_gap(self, priced: PricedCore) -> float:
        """A gap that is small beside the gain, or beside what whole records will lose anyway."""
        rounding = self.model.gain * (1 + np.count_nonzero(priced.prices)) / 100
        return float(CLOSE_ENOUGH * abs(priced.core.totals[GAIN]) + rounding)

    def bound(self, priced: PricedCore) -> PriceBound:
        """The bound, at prices without the charges that broke ties."""
        core, relaxed = priced.core, priced.relaxed
        if relaxed is None:
            return self._bound_at(priced.prices)
        best = relaxed
        if not self.is_small:
            best = core.relax(self.gain, priced.prices, self._no_caps, weighted=True) or relaxed
        first = self._bound_at(best.prices)
        reached = core.totals[GAIN] + np.sum(core.change(GAIN) * relaxed.taken)
        if first.bound - reached <= self._small_gap(priced):
            return first
        return min(first, self._bound_at(priced.prices), key=lambda each: each.bound)

    def _bound_at(self, prices: Floats) -> PriceBound:
        """At these prices rounded to 13 digits, as a summary keeps them."""
        model = self.model
        prices = np.where(prices * model.scale > NEGLIGIBLE_PRICE * model.gain, prices, 0.0)
        prices = model.valid(np.array([to_digits(price, 13) for price in prices]))
        totals = self.passes.respond(model.pricing(self.gain, prices)).totals
        bound = int(totals[GAIN]) + model.program.priced_slack(prices.tolist(), totals)
        return PriceBound(prices, bound)

    def _at(self, prices: Floats) -> DualPoint:
        response = self.passes.respond(self.model.pricing(self.objective, prices), self._strata)
        slack = self.model.slack(response.totals)
        gained = float(np.sum(self.objective.by_tally * response.totals))
        gained -= self.objective.noise * DRAW_UNIT * response.draws
        return DualPoint(prices, response, gained + float(np.sum(prices * slack)), slack)

    def _towards(self, start: DualPoint, prices: Floats) -> DualPoint:
        """The point at `prices`. If its bound is worse, one between: where the tangents cross."""
        end = self._at(prices)
        for _ in range(MOST_BACKTRACKS):
            step = end.prices - start.prices
            start_slope = float(np.sum(start.slack * step))
            end_slope = float(np.sum(end.slack * step))
            has_dip_between = start_slope < 0 < end_slope
            if end.bound <= start.bound or not has_dip_between:
                break
            shorter = step * (end_slope + start.bound - end.bound) / (end_slope - start_slope)
            end = self._at(start.prices + shorter)
        return end

    def _core(self, point: DualPoint) -> Core:
        chances = _chances(point.response.counts, self.size)
        pricing = self.model.pricing(self.objective, point.prices)
        moves = self.passes.sample(pricing, self._strata, chances)
        return Core.of(self.model, pricing, point.response.totals, moves)

    def _refuse_conflict(self, core: Core) -> None:
        """If the sample cannot keep the rows at any price, try its reason on everyone."""
        caps = self.model.typical_prices
        least = core.relax(self.nothing, np.zeros(len(caps)), caps, weighted=True)
        if least is not None and least.excess.any() and self.shortfall(least.prices) > 0:
            raise Conflict(core, least.prices)

    def shortfall(self, ray: Floats) -> float:
        """By how much any allocation breaks Σ ray × row; 0 if floats cannot tell it from 0."""
        totals = self.passes.respond(self.model.pricing(self.nothing, ray)).totals
        short = -float(self.model.program.priced_slack(ray.tolist(), totals))
        size = np.sum(ray * (abs(self.model.rows) @ np.abs(totals) + self.model.scale))
        return short if short > NEGLIGIBLE_SHORTFALL * size else 0.0


def _chances(counts: Ints, total: int) -> Floats:
    """The share to take of each stratum, so as to take about `total` moves in all.

    Each gives equally many or all that it has, but fewer if many of its kind are nearer.
    """
    if counts.sum() <= total:
        return np.ones(len(counts))
    nearer = np.cumsum(counts.reshape(-1, DISTANCE_BINS), axis=1).ravel() - counts
    weight = 1 / np.sqrt(16.0 + nearer)
    low, high = 0.0, total / weight.min()
    for _ in range(50):  # bisection, for the largest multiple of the weights that fits
        middle = (low + high) / 2
        if np.minimum(counts, middle * weight).sum() <= total:
            low = middle
        else:
            high = middle
    return np.minimum(low * weight / np.maximum(counts, 1), 1.0)
