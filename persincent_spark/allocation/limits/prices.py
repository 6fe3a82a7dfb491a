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

from persincent_spark.allocation.limits.core import Core, Model, Relaxed
from persincent_spark.allocation.limits.menus import GAIN, SPEND
from persincent_spark.allocation.limits.passes import (
    BINS,
    DRAW_UNIT,
    Passes,
    Pricing,
    Response,
    Strata,
    Survey,
)
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.sizes import SIZES

MOVES_PER_ROW = 40
MOST_ROUNDS, BACKTRACKS = 40, 3
CLOSE_ENOUGH = 5e-6  # of the gain
GROWTH = 16.0  # of a price in one round
# Relative to a typical move. The random charge spreads ties out, so that a price can split them.
# The charge on spend makes the cheaper of two equal options win, even with money to spare.
NOISE, THRIFT = 2.0**-21, 2.0**-15


class Conflict(Exception):
    """The rows cannot all hold, as the prices in `ray` prove."""

    def __init__(self, core: Core, ray: Floats) -> None:
        self.core, self.ray = core, ray


class Point(NamedTuple):
    """Prices, with everyone's response to them."""

    prices: Floats
    response: Response
    bound: float
    slack: Floats  # the bound's gradient


class Priced(NamedTuple):
    """Where the search ended."""

    core: Core
    relaxed: Relaxed | None
    prices: Floats  # those at which the core was taken


@dataclass(frozen=True)
class PriceSearch:
    """The search, for one program on one stored instance."""

    passes: Passes
    survey: Survey
    model: Model

    @property
    def size(self) -> int:
        """About how many moves a core has."""
        return SIZES.core_moves + MOVES_PER_ROW * len(self.model.scale)

    @property
    def is_small(self) -> bool:
        """Whether a core has every move."""
        return self.survey.moves <= self.size

    @cached_property
    def gain(self) -> Pricing:
        """The true objective."""
        return Pricing(np.eye(1, len(self.survey.used), GAIN)[0])

    @cached_property
    def objective(self) -> Pricing:
        """The gain, with the tiny charges that break ties where the core cannot hold them all."""
        if self.is_small:
            return self.gain
        by_tally = self.gain.by_tally.copy()
        by_tally[SPEND] = -THRIFT * self.model.gain / self.survey.typical("spend")
        return Pricing(by_tally, NOISE * self.model.gain)

    @cached_property
    def _strata(self) -> Strata:
        rarity = np.argsort(np.argsort(self.survey.used, kind="stable"))
        measures = {tally.measure for tally in self.model.program.tallies}
        return Strata(rarity, {measure: self.survey.typical(measure) for measure in measures})

    def run(self, start: Floats) -> Priced:
        """A core near the best prices, with its linear optimum if it has any. Or a `Conflict`."""
        point, hard = self._at(self._from_few(start)), np.full(len(start), np.inf)
        for _ in range(MOST_ROUNDS):
            core = self._core(point)
            own = core.relax(self.objective, point.prices, hard, weighted=False)
            found = Priced(core, own, point.prices)
            if own is None:
                self._refuse_conflict(core)
            if self.is_small or (own and own.gap <= self._close_enough(found)):
                break
            caps = GROWTH * (point.prices + self.model.gain / self.model.scale)
            step = core.relax(self.objective, point.prices, caps, weighted=True)
            if step is None or np.array_equal(step.prices, point.prices):
                break
            point = self._towards(point, step.prices)
        return found

    def _from_few(self, start: Floats) -> Floats:
        """For a large input, the prices of a small part of it. They save half of the passes."""
        share = SIZES.cores_for_first_prices * self.size / max(self.survey.moves, 1)
        if share > 0.25:
            return start
        passes, program = self.passes.thinned(share), self.model.program.scaled(share)
        try:
            few = PriceSearch(passes, passes.survey(), replace(self.model, program=program))
            _, relaxed, _ = few.run(start)
        except Conflict:  # the part may lack those whom a minimum needs
            return start
        return relaxed.prices if relaxed else start

    def _close_enough(self, found: Priced) -> float:
        """A gap that is small beside the gain, or beside what whole records will lose anyway."""
        rounding = self.model.gain * (1 + np.count_nonzero(found.prices)) / 100
        return float(CLOSE_ENOUGH * abs(found.core.totals[GAIN]) + rounding)

    def bound(self, found: Priced) -> tuple[Floats, Fraction]:
        """Prices for the true gain, without the charges that broke ties, and the bound at them."""
        core, own, prices = found
        if own is None:
            return self._bound_at(prices)
        hard = np.full(len(prices), np.inf)
        best = own if self.is_small else core.relax(self.gain, prices, hard, weighted=True) or own
        first = self._bound_at(best.prices)
        reached = core.totals[GAIN] + np.sum(core.change(GAIN) * own.taken)
        if first[1] - reached <= self._close_enough(found):
            return first
        return min(first, self._bound_at(prices), key=lambda each: each[1])

    def _bound_at(self, prices: Floats) -> tuple[Floats, Fraction]:
        model = self.model
        prices = np.where(prices * model.scale > 1e-11 * model.gain, prices, 0.0)
        prices = model.valid(np.array([float(f"{price:.13g}") for price in prices]))
        totals = self.passes.respond(model.pricing(self.gain, prices)).totals
        return prices, int(totals[GAIN]) + model.program.priced_slack(prices.tolist(), totals)

    def _at(self, prices: Floats) -> Point:
        response = self.passes.respond(self.model.pricing(self.objective, prices), self._strata)
        slack = self.model.slack(response.totals)
        gained = float(np.sum(self.objective.by_tally * response.totals))
        gained -= self.objective.noise * DRAW_UNIT * response.draws
        return Point(prices, response, gained + float(np.sum(prices * slack)), slack)

    def _towards(self, start: Point, prices: Floats) -> Point:
        """The point at `prices`. If its bound is worse, one between: where the tangents cross."""
        end = self._at(prices)
        for _ in range(BACKTRACKS):
            step = end.prices - start.prices
            falls, rises = (float(np.sum(each.slack * step)) for each in (start, end))
            if end.bound <= start.bound or not falls < 0 < rises:
                break
            end = self._at(
                start.prices + step * (rises + start.bound - end.bound) / (rises - falls)
            )
        return end

    def _core(self, point: Point) -> Core:
        counts = point.response.counts
        chances = _chances(counts, self.size)
        pricing = self.model.pricing(self.objective, point.prices)
        moves = self.passes.sample(pricing, self._strata, chances)
        return Core.of(self.model, pricing, point.response.totals, moves)

    def _refuse_conflict(self, core: Core) -> None:
        """If the sample cannot keep the rows at any price, try its reason on everyone."""
        caps = self.model.gain / self.model.scale
        least = core.relax(self.nothing, np.zeros(len(caps)), caps, weighted=True)
        if least and least.excess.any() and self.shortfall(least.prices) > 0:
            raise Conflict(core, least.prices)

    @cached_property
    def nothing(self) -> Pricing:
        """The objective of a search for any allocation at all."""
        return Pricing(np.zeros(len(self.survey.used)))

    def shortfall(self, ray: Floats) -> float:
        """By how much any allocation breaks Σ ray × row; 0 if floats cannot tell it from 0."""
        totals = self.passes.respond(self.model.pricing(self.nothing, ray)).totals
        short = -float(self.model.program.priced_slack(ray.tolist(), totals))
        size = np.sum(ray * (abs(self.model.rows) @ np.abs(totals) + self.model.scale))
        return short if short > 1e-12 * size else 0.0


def _chances(counts: Ints, total: int) -> Floats:
    """The share to take of each stratum, so as to take about `total` moves in all.

    Each gives equally many or all that it has, but fewer if many of its kind are nearer.
    """
    if counts.sum() <= total:
        return np.ones(len(counts))
    nearer = np.cumsum(counts.reshape(-1, BINS), axis=1).ravel() - counts
    weight = 1 / np.sqrt(16.0 + nearer)
    low, high = 0.0, total / weight.min()
    for _ in range(50):
        middle = (low + high) / 2
        fits = np.minimum(counts, middle * weight).sum() <= total
        low, high = (middle, high) if fits else (low, middle)
    return np.minimum(low * weight / np.maximum(counts, 1), 1.0)
