"""The search for the plan that gains most as an exact equilibrium.

Any assignment is an equilibrium if each individual is paid what makes her row her best at the
loads that it causes. That is cheap only if the plan was made for nearly those loads. So the search
first lets the loads settle, and then gives up or adds steps until the true cost just fits. Where
few records are paid, a beam search then exchanges some of them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from persincent_spark.allocation.congestion.beam import PlanRanker, best_options
from persincent_spark.allocation.congestion.costing import Costing
from persincent_spark.allocation.congestion.network import Network
from persincent_spark.allocation.congestion.planners import pick_above
from persincent_spark.allocation.congestion.plans import (
    Appraiser,
    Assumptions,
    PlanCosts,
    Planner,
    TripPlan,
)
from persincent_spark.allocation.congestion.shortlist import shortlist
from persincent_spark.allocation.congestion.stored_trips import Fold
from persincent_spark.allocation.congestion.totals import MOST_RATIO, SETTLED
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.limits.measures import follows_payment
from persincent_spark.allocation.limits.program import Program
from persincent_spark.allocation.limits.solver import Limited
from persincent_spark.errors import RunError
from persincent_spark.kernels.fixed_point import settle
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.segments import Floats

MOST_TRIALS = 10
MOST_TRIALS_WITHOUT_A_PLAN = 30
CLOSE_ENOUGH = 5e-4  # of the gain: what is left of the budget and the limits may be worth
DOUBTFUL = 0.02  # likewise: with more left over, a plan made for today's delays is tried too
RESPENT = 0.8  # of what is left over: a step also raises what the others must be paid
MOST_PAID = 1000  # records: with more, no exchange of a few changes much
MOST_EXCHANGE_ROUNDS = 4
SMALL_GAIN = 5e-3  # exchanges end after a round that adds no more than this share


class AppraisedPlan(NamedTuple):
    """A plan, and its outcome at its own loads."""

    plan: TripPlan
    outcome: PlanCosts
    delays: Floats
    miss: Floats  # its loads, less those that it was made for
    left_over: float  # what is left of the budget and the limits is worth this share of the gain

    @property
    def gain(self) -> int:
        return self.outcome.gain


class Equilibrium(NamedTuple):
    """The plan that the search ends with, and how the planner's part of it went."""

    found: AppraisedPlan
    from_tolls: int  # in units of gain
    settled: bool
    largest_miss: float


class _Settled(NamedTuple):
    """Loads, with the plan that was made for them and nearly causes them."""

    loads: Floats
    assumed: Assumptions
    plan: TripPlan | None  # None if the planner had none


def _best_of(*plans: AppraisedPlan | None) -> AppraisedPlan | None:
    """The first of those that gain most."""
    present = [each for each in plans if each is not None]
    return max(present, key=lambda each: each.gain, default=None)


class _Cuts:
    """By how much to tighten each row when planning, so that it holds at the plan's true loads.

    A row that broke is cut by its excess, doubled each time. Once all hold, cuts fall again.
    """

    def __init__(self, program: Program) -> None:
        count = len(program.rows)
        self.program = program
        self.by_row = [0] * count
        self._times_broken = [0] * count
        self._too_little = [-math.inf] * count  # the largest cut with which the row broke
        self._enough = [math.inf] * count  # the smallest with which all held

    def adjust(self, planned: Sequence[Fraction], true: Sequence[Fraction]) -> None:
        """After a plan with these slacks as it was made, and in truth."""
        all_hold = min(true, default=0) >= 0
        for at, cut in enumerate(self.by_row):
            if true[at] < 0:
                unused = max(cut, math.floor(planned[at]))  # a smaller cut changes nothing
                cut = unused + math.ceil(-true[at] * 2 ** self._times_broken[at])
                self._times_broken[at] += 1
                self._too_little[at] = max(self._too_little[at], unused)
            elif all_hold and (cut > 0 or at == self.program.budget):
                self._enough[at] = min(self._enough[at], cut)
                cut -= math.floor(RESPENT * true[at])
            self.by_row[at] = self._within_range(at, cut)

    def _within_range(self, at: int, cut: int) -> int:
        low, high = self._too_little[at], self._enough[at]
        is_bracketed = math.isfinite(low) and math.isfinite(high) and low < high
        if is_bracketed and not low < cut < high:
            cut = math.ceil((low + high) / 2)
        row = self.program.rows[at]
        if follows_payment(row.measure) and not row.is_ratio and not row.is_minimum:
            cut = min(cut, row.bound)  # no plan goes below 0
        return cut

    def ease(self) -> bool:
        """After cuts that left no plan at all. False if there were none."""
        had_any = any(cut > 0 for cut in self.by_row)
        self._times_broken = [0] * len(self.by_row)
        self.by_row = [min(cut, cut // 4) for cut in self.by_row]
        return had_any

    def halve_the_spend(self, planned: Sequence[Fraction]) -> None:
        """After a plan that could not be costed."""
        budget = self.program.budget
        if budget is not None:
            bound = self.program.rows[budget].bound
            self.by_row[budget] = (bound + math.ceil(planned[budget])) // 2


@dataclass
class EquilibriumSearch:
    """The search, for one program on one network. Loads are without `other_load`."""

    fold: Fold
    planner: Planner
    limited: Limited
    network: Network
    today: Floats
    grain: float  # half of a typical record's load
    heaviest: float  # the largest load of one record
    most_toll: float
    iterations: int = 0
    _last_tried: AppraisedPlan | None = None  # by `_fit`, whether or not it held

    @property
    def program(self) -> Program:
        return self.limited.program

    @property
    def grids(self) -> Grids:
        return self.limited.plain.curve.grids

    @property
    def load_grid(self) -> Grid:
        return self.network.grid(self.grids)

    def run(self) -> Equilibrium:
        """The best plan that the planner and then exchanges of records find."""
        planned, from_tolls = self._planned()
        start = planned or self._last_tried
        found = None if start is None else self._exchanged(start)
        if start is None or found is None:
            raise RunError(
                "no plan was found that keeps the limits at the loads that it causes, although "
                "one may exist. Those who move unpaid count too: relax the limits, first of all "
                "any min, or raise the budget"
            )
        return Equilibrium(found, from_tolls, self._is_settled(start), self._largest_miss(start))

    def _planned(self) -> tuple[AppraisedPlan | None, int]:
        """The planner's best plan, and how many units of its gain it owes to tolls."""
        as_today = Assumptions(ratios=np.ones_like(self.today), tolls=np.zeros_like(self.today))
        settled = self._settle(self.today, as_today)
        found = self._fit(settled.assumed, settled.loads)
        if found is None or found.left_over > DOUBTFUL or not self._is_settled(found):
            cautious = self._fit(as_today, self.today, follows=False)
            found = _best_of(found, cautious, self._nobody_paid(as_today))
        if found is None or settled.plan is None or not self.network.curves:
            return found, 0

        tolls = self._tolls(settled.plan, settled.loads)
        if not tolls.any():
            return found, 0
        settled = self._settle(settled.loads, replace(found.plan.assumed, tolls=tolls))
        with_tolls = self._fit(settled.assumed, settled.loads)
        if with_tolls is None or with_tolls.gain <= found.gain:
            return found, 0
        return with_tolls, with_tolls.gain - found.gain

    def _settle(self, start: Floats, given: Assumptions) -> _Settled:
        """Iterate from the loads `start`. Tolls, if there are any, follow the plans."""
        no_cuts = [0] * len(self.program.rows)
        plans: list[TripPlan] = []

        def respond(loads: Floats) -> tuple[Floats, TripPlan] | None:
            tolls = given.tolls
            if plans and given.tolls.any():  # the running mean of those that the plans call for
                before = plans[-1].assumed.tolls
                tolls = before + (self._tolls(plans[-1], loads) - before) / (1 + len(plans))
            assumed = replace(given, ratios=self._ratios(loads), tolls=tolls)
            plan = self.planner.plan(assumed, no_cuts, roughly=True)
            if plan is None:
                return None
            plans.append(plan)
            return self.load_grid.values(plan.loads), plan

        best, iterations = settle(respond, start, self.grain)
        self.iterations += iterations
        if best is None:
            return _Settled(start, given, None)
        return _Settled(best.assumed, best.details.assumed, best.details)

    def _tolls(self, plan: TripPlan, loads: Floats) -> Floats:
        """What a unit more of each facility's load adds to the others' incentives, in welfare.

        It is negative on a road that people are paid to leave: the slower, the cheaper that is.
        """
        if plan.exposure is None or not plan.prices.any():
            return np.zeros_like(loads)
        slope = (self._ratios(loads + self.grain) - self._ratios(loads)) / self.grain
        price = plan.prices[0] * float(self.grids.gained.unit / self.grids.spent.unit)
        tolls = np.clip(price * plan.exposure * slope, -self.most_toll, self.most_toll)
        return self.grids.welfare.values(self.grids.welfare.units(tolls))

    def _fit(
        self, assumed: Assumptions, loads: Floats, *, follows: bool = True
    ) -> AppraisedPlan | None:
        """Tighten or loosen the rows until they just hold in truth.

        For the budget alone, the delays stay fixed. A limit or the maximum incentive may be broken
        by any miss in the loads, however much is cut. So the assumed loads then follow the plans.
        """
        cuts = _Cuts(self.program)
        best = None
        seen: set[bytes] = set()  # the tallies of the plans that held
        for trial in range(MOST_TRIALS_WITHOUT_A_PLAN):
            if best is not None and trial >= MOST_TRIALS:
                break
            plan = self.planner.plan(assumed, cuts.by_row)
            if plan is None:
                if cuts.ease():
                    continue
                break
            found = self._appraised(plan, loads)
            if found is None:
                cuts.halve_the_spend(plan.slacks)
                continue
            if found.outcome.over_cap:
                assumed = self._further_below_cap(assumed, found.outcome.over_cap)
                if follows:
                    settled = self._settle(loads, assumed)
                    loads, assumed = settled.loads, settled.assumed
                continue

            self._last_tried = found
            tallies = found.outcome.tallies
            if self._holds(found):
                best = _best_of(best, found)
                if found.left_over <= CLOSE_ENOUGH or tallies.tobytes() in seen:
                    break
                seen.add(tallies.tobytes())
            slacks = self.program.slacks(tallies)
            cuts.adjust(plan.slacks, slacks)
            broken = {at for at, slack in enumerate(slacks) if slack < 0}
            if follows and broken - {self.program.budget}:
                loads = loads + found.miss / (2 + trial / 4)
                assumed = replace(assumed, ratios=self._ratios(loads))
        return best

    def _further_below_cap(self, assumed: Assumptions, over_cap: int) -> Assumptions:
        """After a plan in which an incentive passed the maximum by so much."""
        # A rounded incentive passes it by a whole multiple, however little the unrounded one does.
        least = over_cap if self.grids.round_to == 1 else self.grids.round_to // 16 + 1
        return replace(assumed, below_cap=max(least, 2 * assumed.below_cap))

    def _nobody_paid(self, as_today: Assumptions) -> AppraisedPlan | None:
        """Everyone on her default, if the limits allow that."""
        plan = TripPlan(
            assumed=as_today,
            pick=partial(pick_above, as_today, math.inf),
            loads=self.load_grid.units(self.today),
            slacks=[],
            prices=self.limited.first_prices(),
        )
        found = self._appraised(plan, self.today)
        return found if found is not None and self._holds(found) else None

    def _exchanged(self, start: AppraisedPlan) -> AppraisedPlan | None:
        """The best plan that holds, after rounds of the beam search from `start`.

        A planner may pay someone to lower welfare, where its loads were off. The beam search never
        does, so its plan replaces such a one even if it gains less.
        """
        fallback = start if self._holds(start) else None
        if start.outcome.counts["paid"] > MOST_PAID:
            return fallback
        best = None if start.outcome.counts["paid_to_lose"] else fallback
        last = start
        for _ in range(MOST_EXCHANGE_ROUNDS):
            found = self._best_near(last)
            if found is None:
                break
            last = found
            if self._holds(found):
                before = best
                best = _best_of(found, best)
                if before is not None and found.gain - before.gain <= SMALL_GAIN * abs(before.gain):
                    break
        return best or fallback

    def _best_near(self, found: AppraisedPlan) -> AppraisedPlan | None:
        """One beam search, appraised on everyone. None if it finds no other plan."""
        plan, grid = found.plan, self.load_grid
        ratios = found.delays / self.network.delays(self.today, self.today)
        listed = self.fold(partial(shortlist, self._appraiser(plan, ratios)))
        curves = self.network.near(grid.values(plan.loads), self.today, 2 * self.grain)
        costing = Costing(listed, self.program, self.grids, grid, curves)
        ranker = PlanRanker(self.program, found.outcome.tallies, plan.prices)
        held = best_options(costing, ranker, costing.first(plan.loads, ratios))
        if held is None or np.array_equal(held, listed.people.held):
            return None
        changed = listed.applied_to(plan, held)
        return self._appraised(changed, grid.values(changed.loads))

    def _ratios(self, loads: Floats) -> Floats:
        """The delays to plan for, over today's."""
        return self.network.ratios(loads, self.today)

    def _appraiser(self, plan: TripPlan, ratios: Floats) -> Appraiser:
        return Appraiser(plan, ratios, self.limited.maker, self.program.worth(plan.prices))

    def _appraised(self, plan: TripPlan, assumed_loads: Floats) -> AppraisedPlan | None:
        """Whether or not it keeps the limits. None if it overloads a facility past all range."""
        loads = self.load_grid.values(plan.loads)
        delays = self.network.delays(loads, self.today)
        ratios = delays / self.network.delays(self.today, self.today)
        if not (ratios <= MOST_RATIO).all():
            return None
        outcome: PlanCosts = self.fold(self._appraiser(plan, ratios))
        slacks = np.array(self.program.slacks(outcome.tallies), dtype=np.float64)
        left_over = float(plan.prices @ slacks) / max(abs(outcome.gain), 1)
        return AppraisedPlan(plan, outcome, delays, loads - assumed_loads, left_over)

    def _holds(self, found: AppraisedPlan) -> bool:
        return self.program.holds(found.outcome.tallies) and not found.outcome.over_cap

    def _is_settled(self, found: AppraisedPlan) -> bool:
        return self._largest_miss(found, 2 * self.heaviest) <= SETTLED

    def _largest_miss(self, found: AppraisedPlan, allowed: float = 0.0) -> float:
        """As a share of the load, beyond what is `allowed`."""
        loads = self.load_grid.values(found.plan.loads)
        loads = np.maximum(loads, loads - found.miss)
        if self.network.curves:
            loads = loads + self.network.curves["other_load"]
        miss = np.maximum(np.abs(found.miss) - allowed, 0.0)
        return float(np.divide(miss, loads, out=np.zeros_like(miss), where=loads > 0).max())
