"""The search for the plan that gains most as an exact equilibrium.

Any assignment is an equilibrium if each individual is paid what makes her row her best at the
loads that it causes. That is cheap only if the plan was made for nearly those loads. So the search
first lets the loads settle, and then gives up or adds steps until the true cost just fits. Where
few records are paid, a beam search then exchanges some of them.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from persincent_spark.allocation.congestion.beam import Ranking, best_options
from persincent_spark.allocation.congestion.costing import Costing
from persincent_spark.allocation.congestion.cuts import Cuts
from persincent_spark.allocation.congestion.greedy_planner import Fold, pick_above
from persincent_spark.allocation.congestion.network import Network
from persincent_spark.allocation.congestion.plans import (
    Appraiser,
    Assumed,
    Outcome,
    Plan,
    Planner,
)
from persincent_spark.allocation.congestion.shortlist import shortlist
from persincent_spark.allocation.congestion.totals import MOST_RATIO, SETTLED
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.limits.menus import GAIN
from persincent_spark.allocation.limits.solver import Limited
from persincent_spark.errors import RunError
from persincent_spark.kernels.fixed_point import settle
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.segments import Floats

MOST_TRIALS, MOST_TRIALS_WITHOUT_A_PLAN = 10, 30
CLOSE_ENOUGH = 5e-4  # of the gain: what is left of the budget and the limits may be worth
DOUBTFUL = 0.02  # likewise: with more left over, a plan made for today's delays is tried too
MOST_PAID = 1000  # records: with more, no exchange of a few changes much
MOST_ROUNDS, SMALL = 4, 5e-3  # exchanges end after a round that adds so small a share of the gain


class Found(NamedTuple):
    """A plan, and its outcome at its own loads."""

    plan: Plan
    outcome: Outcome
    delays: Floats
    miss: Floats  # its loads, less those that it was made for
    left_over: float  # what is left of the budget and the limits is worth this share of the gain

    @property
    def gain(self) -> int:
        return int(self.outcome.tallies[GAIN])


class Result(NamedTuple):
    """The plan that the search ends with, and how the planner's part of it went."""

    found: Found
    from_tolls: int  # in units of gain
    settled: bool
    largest_miss: float


def better(*found: Found | None) -> Found | None:
    """The first of those that gain most."""
    return max(filter(None, found), key=lambda each: each.gain, default=None)


@dataclass
class Search:
    """Loads are without `other_load`."""

    fold: Fold
    planner: Planner
    limited: Limited
    network: Network
    today: Floats
    grain: float  # half of a typical record's load
    heaviest: float  # the largest load of one record
    most_toll: float
    iterations: int = 0
    _last: Found | None = None  # that `_fit` tried

    @property
    def grids(self) -> Grids:
        return self.limited.plain.curve.grids

    @property
    def load_grid(self) -> Grid:
        return self.network.grid(self.grids)

    def ratios(self, loads: Floats) -> Floats:
        """The delays to plan for, over today's."""
        return self.network.ratios(loads, self.today)

    def _largest_miss(self, found: Found, allowed: float = 0.0) -> float:
        """As a share of the load, beyond what is `allowed`."""
        loads = self.load_grid.values(found.plan.loads)
        loads = np.maximum(loads, loads - found.miss)
        loads = loads + (self.network.curves["other_load"] if self.network.curves else 0.0)
        miss = np.maximum(np.abs(found.miss) - allowed, 0.0)
        return float(np.divide(miss, loads, out=np.zeros_like(miss), where=loads > 0).max())

    def _is_settled(self, found: Found) -> bool:
        return self._largest_miss(found, 2 * self.heaviest) <= SETTLED

    def run(self) -> Result:
        """The best plan that the planner and then exchanges of records find."""
        planned, from_tolls = self._planned()
        start = planned or self._last
        found = self._exchanged(start) if start else None
        if start is None or found is None:
            raise RunError(
                "no plan was found that keeps the limits at the loads that it causes, although "
                "one may exist. Those who move unpaid count too: relax the limits, first of all "
                "any min, or raise the budget"
            )
        return Result(found, from_tolls, self._is_settled(start), self._largest_miss(start))

    def _planned(self) -> tuple[Found | None, int]:
        """The planner's best plan, and how many units of its gain it owes to tolls."""
        nothing = np.zeros_like(self.today)
        as_today = Assumed(nothing + 1, nothing)
        loads, assumed, plan = self._settle(self.today, as_today)
        found = self._fit(assumed, loads)
        if found is None or found.left_over > DOUBTFUL or not self._is_settled(found):
            cautious = self._fit(as_today, self.today, follows=False)
            found = better(found, cautious, self._nobody(as_today))
        if found is None or plan is None or not self.network.curves:
            return found, 0
        if not (tolls := self._tolls(plan, loads)).any():
            return found, 0
        loads, assumed, _ = self._settle(loads, replace(found.plan.assumed, tolls=tolls))
        best = better(found, self._fit(assumed, loads)) or found
        return best, best.gain - found.gain

    def _exchanged(self, start: Found) -> Found | None:
        """The best plan that holds, after rounds of the beam search from `start`.

        A planner may pay someone to lower welfare, where its loads were off. The beam search never
        does, so its plan replaces such a one even if it gains less.
        """
        fallback = start if self._holds(start) else None
        if start.outcome.counts["paid"] > MOST_PAID:
            return fallback
        best, last = None if start.outcome.counts["paid_to_lose"] else fallback, start
        for _ in range(MOST_ROUNDS):
            if (found := self._best_near(last)) is None:
                break
            last = found
            if self._holds(found):
                is_small = best is not None and found.gain - best.gain <= SMALL * abs(best.gain)
                best = better(found, best)
                if is_small:
                    break
        return best or fallback

    def _best_near(self, found: Found) -> Found | None:
        """One beam search, appraised on everyone. None if it finds no other plan."""
        plan, program, grid = found.plan, self.limited.program, self.load_grid
        ratios = found.delays / self.network.delays(self.today, self.today)
        listed = self.fold(partial(shortlist, self._appraiser(plan, ratios)))
        curves = self.network.near(grid.values(plan.loads), self.today, 2 * self.grain)
        costing = Costing(listed, program, self.grids, grid, curves)
        ranking = Ranking(program, found.outcome.tallies, plan.prices)
        held = best_options(costing, ranking, costing.first(plan.loads, ratios))
        if held is None or np.array_equal(held, listed.people.held):
            return None
        changed = listed.applied_to(plan, held)
        return self._appraised(changed, grid.values(changed.loads))

    def _tolls(self, plan: Plan, loads: Floats) -> Floats:
        """What a unit more of each facility's load adds to the others' incentives, in welfare.

        It is negative on a road that people are paid to leave: the slower, the cheaper that is.
        """
        if plan.exposure is None or not plan.prices.any():
            return np.zeros_like(loads)
        slope = (self.ratios(loads + self.grain) - self.ratios(loads)) / self.grain
        price = plan.prices[0] * float(self.grids.gained.unit / self.grids.spent.unit)
        tolls = np.clip(price * plan.exposure * slope, -self.most_toll, self.most_toll)
        return self.grids.welfare.values(self.grids.welfare.units(tolls))

    def _settle(self, start: Floats, given: Assumed) -> tuple[Floats, Assumed, Plan | None]:
        """Loads that the plan made for them nearly causes. Tolls, if any, follow the plans."""
        cuts, last = [0] * len(self.limited.program.rows), list[Plan]()

        def respond(loads: Floats) -> tuple[Floats, Plan] | None:
            tolls = last[0].assumed.tolls if last else given.tolls
            if last and given.tolls.any():
                tolls = tolls + (self._tolls(last[0], loads) - tolls) / (1 + len(last))
            assumed = replace(given, ratios=self.ratios(loads), tolls=tolls)
            if plan := self.planner.plan(assumed, cuts, roughly=True):
                last.insert(0, plan)
            return (self.load_grid.values(plan.loads), plan) if plan else None

        best, iterations = settle(respond, start, self.grain)
        self.iterations += iterations
        return (best.assumed, best.details.assumed, best.details) if best else (start, given, None)

    def _appraiser(self, plan: Plan, ratios: Floats) -> Appraiser:
        worth = self.limited.program.worth(plan.prices)
        return Appraiser(plan, ratios, self.limited.maker, worth)

    def _appraised(self, plan: Plan, assumed_loads: Floats) -> Found | None:
        """Whether or not it keeps the limits. None if it overloads a facility past all range."""
        program, loads = self.limited.program, self.load_grid.values(plan.loads)
        delays = self.network.delays(loads, self.today)
        ratios = delays / self.network.delays(self.today, self.today)
        if not (ratios <= MOST_RATIO).all():
            return None
        outcome = self.fold(self._appraiser(plan, ratios))
        left = float(plan.prices @ np.array(program.slacks(outcome.tallies), dtype=np.float64))
        gain = max(abs(int(outcome.tallies[GAIN])), 1)
        return Found(plan, outcome, delays, loads - assumed_loads, left / gain)

    def _holds(self, found: Found) -> bool:
        return self.limited.program.holds(found.outcome.tallies) and not found.outcome.over_cap

    def _nobody(self, as_today: Assumed) -> Found | None:
        """Everyone on her default, if the limits allow that."""
        loads, prices = self.load_grid.units(self.today), self.limited.first_prices()
        plan = Plan(as_today, partial(pick_above, as_today, math.inf), loads, [], prices)
        found = self._appraised(plan, self.today)
        return found if found and self._holds(found) else None

    def _fit(self, assumed: Assumed, loads: Floats, *, follows: bool = True) -> Found | None:
        """Tighten or loosen the rows until they just hold in truth.

        For the budget alone, the delays stay fixed. A limit or the maximum incentive may be broken
        by any miss in the loads, however much is cut. So the assumed loads then follow the plans.
        """
        program, best, seen = self.limited.program, None, set[bytes]()
        cuts = Cuts(program)
        for trial in range(MOST_TRIALS_WITHOUT_A_PLAN):
            if best and trial >= MOST_TRIALS:
                break
            if (plan := self.planner.plan(assumed, cuts.by_row)) is None:
                if not cuts.ease():
                    break
            elif (found := self._appraised(plan, loads)) is None:
                cuts.halve_the_spend(plan.slacks)
            elif over := found.outcome.over_cap:
                first = over if self.grids.round_to == 1 else self.grids.round_to // 16 + 1
                assumed = replace(assumed, below_cap=max(first, 2 * assumed.below_cap))
                if follows:
                    loads, assumed = self._settle(loads, assumed)[:2]
            else:
                self._last = found
                slacks, key = program.slacks(found.outcome.tallies), found.outcome.tallies.tobytes()
                if self._holds(found):
                    best = better(best, found)
                    if found.left_over <= CLOSE_ENOUGH or key in seen:
                        break
                    seen.add(key)
                cuts.adjust(plan.slacks, slacks)
                if follows and any(s < 0 for at, s in enumerate(slacks) if at != program.budget):
                    loads = loads + found.miss / (2 + trial / 4)
                    assumed = replace(assumed, ratios=self.ratios(loads))
        return best
