"""The solver for many limits. docs/method.md explains it.

1. The plain greedy gives the curve, the gain without limits, and the budget's first price.
2. The instance is stored as menus, less the options that alone pass a cap (`ceilings`). Passes over
   them find a price for each limit (`prices`).
3. An integer program on a few moves near those prices keeps every limit exactly (`whole`).
4. With `exact`, a larger one goes on to a proof (`proof`).
5. A last pass over the input gives everyone her best option at the prices, or her move.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from itertools import chain
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.columns import SHIFTED, SPENT
from persincent_spark.allocation.curve import least_efficiency, totals_in_user_units
from persincent_spark.allocation.exact import warn_of_stop
from persincent_spark.allocation.greedy import solve_greedy
from persincent_spark.allocation.grids import value_roles
from persincent_spark.allocation.groups.budgets import GroupLimits, GroupRows
from persincent_spark.allocation.groups.constraint import GroupBudgets
from persincent_spark.allocation.hulls import Narrow
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits import conflict, measures, menus
from persincent_spark.allocation.limits.ceilings import BindingCaps, Ceilings
from persincent_spark.allocation.limits.constraint import Limits
from persincent_spark.allocation.limits.core import ScaledProgram
from persincent_spark.allocation.limits.drawn import (
    PRICE_PRECISION,
    Counterfactual,
    Served,
    explored_totals,
    left_for_plan,
)
from persincent_spark.allocation.limits.filters import check_filters, expand, refuse_empty_ratios
from persincent_spark.allocation.limits.measures import GAIN, MEASURES, measure_grids
from persincent_spark.allocation.limits.menus import BestOptions, MenuMaker, Pricing
from persincent_spark.allocation.limits.passes import Passes
from persincent_spark.allocation.limits.prices import Conflict, PriceSearch
from persincent_spark.allocation.limits.program import Program
from persincent_spark.allocation.limits.totals import Limit, LimitTotals
from persincent_spark.allocation.limits.whole import WholePlan, best_moves, prove, round_to_whole
from persincent_spark.allocation.options import SearchLimits
from persincent_spark.allocation.rounding import widen
from persincent_spark.allocation.solution import Constraint, Solution, Totals, budget_price
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame, Output
from persincent_spark.errors import RunError
from persincent_spark.kernels.grid import LARGEST_TOTAL, add_counts, to_digits
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.progress import stage
from persincent_spark.spelling import spell

NO_GAP = 1e-10  # of the gain: what prices of 13 digits leave of a gap that is 0
NODES_TO_REFUTE = 10_000  # of a search that only asks whether any plan exists


@dataclass(frozen=True)
class Limited:
    """The program of one instance, and where its rows came from."""

    program: Program
    by_rule: Sequence[Sequence[Limit]]
    limits: Sequence[tuple[Limit, Sequence[int]]]  # each with its rows
    by_group: GroupRows | None
    maker: MenuMaker
    plain: Solution  # the greedy's
    budget: float | None
    max_price: float | None

    @classmethod
    def of(
        cls,
        instance: Instance,
        greedy: Callable[[], Solution],
        budget: float | None,
        rules: Sequence[Limit],
        groups: GroupLimits | None,
        max_price: float | None = None,
    ) -> "Limited":
        """`greedy` solves it without limits, once the rules have been checked."""
        with stage("reading the input"):
            by_rule = expand(rules, instance.rows)
            columns = measure_grids(instance.rows.frame, instance.largest["rows"])
        maker = MenuMaker([], columns)
        if max_price is not None:
            grids = instance.grids
            slope = least_efficiency(max_price) * float(grids.spent.unit / grids.gained.unit)
            gain = 2 * instance.largest[value_roles(instance.rows)[1]]
            largest = gain * instance.largest.get("weight", 1.0) / float(grids.gained.unit)
            maker = MenuMaker([], columns, slope, min(1.001 * largest + 1, LARGEST_TOTAL))
        empty = cls(Program({}), by_rule, [], None, maker, greedy(), budget, max_price)
        return empty.with_bounds(instance, budget, [*chain.from_iterable(by_rule)], groups)

    def with_bounds(
        self,
        instance: Instance,
        budget: float | None,
        limits: Sequence[Limit],
        groups: GroupLimits | None,
    ) -> "Limited":
        """The program of these bounds. `limits` are those of `by_rule`, but for their bounds."""
        program = Program.of(instance.grids, self.maker.grids, budget)
        program.is_net = self.max_price is not None
        rows = [(limit, program.add_limit(limit)) for limit in limits]
        by_group = None
        if groups is not None:
            by_group = GroupRows.add_to(program, groups, self.plain, instance.rejected, len(rows))
        maker = replace(self.maker, tallies=list(program.tallies))
        return replace(
            self, program=program, limits=rows, by_group=by_group, maker=maker, budget=budget
        )

    @property
    def least_price(self) -> float:
        """The welfare that each unit of money must bring, whatever the budget."""
        return 0.0 if self.max_price is None else 1 / self.max_price

    def ceilings(self) -> Ceilings:
        """The budget and the caps on spend, as bounds on what one record may cost."""
        limits = [limit for limit, _ in self.limits]
        found = Ceilings.of(self.plain.curve.grids.spent, self.budget, limits)
        if self.by_group is None:
            return found
        return found.by_group(self.by_group.info.groups, self.by_group.info.cap)

    def first_prices(self) -> Floats:
        """By row: the greedy's price for the budget, and none for the others."""
        prices, grids = np.zeros(len(self.program.rows)), self.plain.curve.grids
        if (row := self.program.budget) is not None:
            price = max(budget_price(self.plain.totals) - Fraction(self.least_price), Fraction(0))
            prices[row] = price * grids.spent.unit / grids.gained.unit
        return prices

    def user_prices(self, prices: Floats) -> list[float]:
        """The rows' prices, from grid units to welfare per unit of each one's measure."""
        grids = self.program.grids
        return [
            to_digits(float(Fraction(price) * grids["gain"].unit / grids[row.measure].unit), 13)
            for price, row in zip(prices.tolist(), self.program.rows, strict=True)
        ]

    def budget_price(self, prices: Floats) -> float:
        """The price of money, in the user's units."""
        row = self.program.budget
        return self.least_price + (0.0 if row is None else self.user_prices(prices)[row])

    def constraints(
        self, totals: Totals, allocation: Frame, prices: Floats, tallies: Ints
    ) -> list[Constraint]:
        """The limits and the group budgets, for an allocation with these `tallies`."""
        user_prices = self.user_prices(prices)
        limits = [
            self._limit_totals(limit, rows, user_prices, tallies) for limit, rows in self.limits
        ]
        columns = {name: grid for name, grid in self.program.grids.items() if name not in MEASURES}
        constraints: list[Constraint] = [Limits(limits, columns)]
        if self.by_group is not None:
            grids = self.plain.curve.grids
            groups = self.by_group.totals(allocation, grids, user_prices, self.budget_price(prices))
            constraints.append(GroupBudgets(groups, budget_price(totals)))
        return constraints

    def _limit_totals(
        self, limit: Limit, rows: Sequence[int], prices: Sequence[float], tallies: Ints
    ) -> LimitTotals:
        program = self.program
        above, below = program.tallies_of(limit)
        amount = int(tallies[above]) * program.grids[limit.measure].unit
        if below is None:
            per = Fraction(1)
            # A total that fits can be shown one float outside its bounds.
            least = -np.inf if limit.min is None else limit.min
            most = np.inf if limit.max is None else limit.max
            value: float | None = min(max(float(amount), least), most)
        else:
            per = int(tallies[below]) * program.grids[limit.denominator].unit
            value = float(amount / per) if per else None
        multipliers = {
            "min" if program.rows[at].is_minimum else "max": prices[at] for at in rows if prices[at]
        }
        return LimitTotals(
            **vars(limit),
            value=value,
            price=to_digits(sum(multipliers.values()) * abs(float(per)), 13),
            binding=bool(multipliers),
            multipliers=multipliers,
        )


class BoundedPlan(NamedTuple):
    """What the searches found, in grid units."""

    plan: WholePlan
    prices: Floats  # by row
    linear: Fraction  # the bound at those prices
    bound: Fraction
    search: dict[str, Any] | None
    typical_gain: float


def solve_limited(
    instance: Instance,
    budget: float | None,
    curve_to: float | None,
    *,
    rules: Sequence[Limit],
    groups: GroupLimits | None,
    exact: SearchLimits | None,
) -> Solution:
    """The best allocation that it can find within the budget, the rules and the group budgets."""
    greedy = partial(solve_greedy, instance, budget, curve_to)
    return solve_program(instance, Limited.of(instance, greedy, budget, rules, groups), exact)


def solve_program(instance: Instance, own: Limited, exact: SearchLimits | None) -> Solution:
    """Steps 2 to 5."""
    ceilings = own.ceilings()
    # A run that stops at a price has its spend as its budget, so that cap is not known yet.
    oversized = ceilings.count_in(instance, own.plain) if own.max_price is None else 0
    if oversized:
        # Without those options, a conflict would not name the cap that rules them out.
        with suppress(conflict.Infeasible):
            solution, prices = _solved(instance, own, exact, ceilings.bar)
            worth = partial(_worth, own.maker, own.program.worth(prices))
            binding = ceilings.binding(instance, worth)
            marked = [_with_binding(each, binding) for each in solution.beside_budget]
            return replace(solution, beside_budget=marked, oversized=oversized)
    return _solved(instance, own, exact, _all_open)[0]


def _with_binding(constraint: Constraint, binding: BindingCaps) -> Constraint:
    if isinstance(constraint, GroupBudgets):
        return constraint.with_binding(binding.groups)
    assert isinstance(constraint, Limits)
    return constraint.with_binding(binding.limits)


def _worth(maker: MenuMaker, by_tally: Floats, choices: Choices) -> Floats:
    return maker.of_every_row(choices).worth(by_tally)


def _all_open(choices: Choices) -> Choices:
    return choices


def _menus(maker: MenuMaker, narrow: Narrow, choices: Choices) -> menus.Menus:
    return maker(narrow(choices))


def _solved(
    instance: Instance, own: Limited, exact: SearchLimits | None, narrow: Narrow
) -> tuple[Solution, Floats]:
    """Among the options that `narrow` leaves open. The prices are by row, in grid units."""
    explored = explored_totals(instance, own.maker)
    program = left_for_plan(own.program, explored, instance)
    make_menus = partial(_menus, own.maker, narrow)
    with stage("pricing the limits"), instance.stored_as(make_menus) as stored:
        passes = Passes(stored)
        survey = passes.survey()
        refuse_empty_ratios(own.by_rule, program, survey)
        check_filters(own.by_rule, program, survey)
        prices = PriceSearch(passes, survey, ScaledProgram.of(program, survey))
        found = best_plan(prices, own.first_prices(), exact)
    with stage("assigning whole records"):
        counterfactual = _counterfactual(instance, own, narrow, found, explored)
        allocation, totals = _allocate(instance, own.maker, narrow, found.plan, counterfactual)
    return _solution(own, found, allocation, totals, explored), found.prices


def _counterfactual(
    instance: Instance, own: Limited, narrow: Narrow, found: BoundedPlan, explored: Ints
) -> Counterfactual | None:
    """None unless the allocation has propensities."""
    if not instance.grids.terms.propensities:
        return None
    totals = found.plan.totals + explored
    gain = totals[GAIN] + own.maker.least_slope * totals[measures.SPEND]
    people = instance.grids.people.value(int(totals[measures.SHIFTED]))
    tolerance = PRICE_PRECISION * abs(float(gain)) / (people or 1.0)
    at_prices = Counterfactual(own.maker, narrow, own.program.worth(found.prices), tolerance)
    return at_prices.dividing(instance.fold(partial(_served, at_prices, found.plan), add_counts))


def _served(at_prices: Counterfactual, plan: WholePlan, choices: Choices) -> Served:
    held, _ = assigned_rows(at_prices.maker, plan, at_prices.narrow(choices))
    return at_prices.count(choices, held)


def _solution(
    own: Limited, found: BoundedPlan, allocation: Frame, running: dict[str, int], explored: Ints
) -> Solution:
    """In the user's units. `running` has the allocation's totals on the grids."""
    plain, curve = own.plain, own.plain.curve
    welfare = curve.grids.gained
    gained = int(found.plan.totals[GAIN])
    size = max(abs(welfare.value(gained)), abs(plain.totals.welfare_gain))
    size = size or found.typical_gain * float(welfare.unit)
    allowance = curve.rounding.welfare * (1 + _price_of("gain", own.program, found.prices))
    on_spend = _price_of("spend", own.program, found.prices) * float(welfare.unit)
    allowance += curve.rounding.money * on_spend / float(curve.grids.spent.unit)

    allowance += curve.rounding.money * own.least_price
    tallies = found.plan.totals + explored
    budget = _budget_of(own, found, tallies)
    unspent = curve.grids.spent.unspent(budget, running[SPENT])

    def gap(bound: Fraction) -> dict[str, Any]:
        left = (bound - gained) * welfare.unit + Fraction(own.least_price) * unspent
        return widen(left if left > NO_GAP * size else Fraction(0), allowance, size)

    price = own.budget_price(found.prices)
    totals = Totals(
        **totals_in_user_units(curve, budget, running),
        steps=running[SHIFTED],
        marginal_price=1 / price if price else None,
        split_item=None,
        **gap(found.bound),
    )
    report = None
    if found.search is not None:
        report = found.search | {"linear_gap": gap(found.linear)["gap_bound"]}
        warn_of_stop(report["stopped_by"], totals.gap_bound)
    constraints = own.constraints(totals, allocation, found.prices, tallies)
    return Solution(totals, curve, lambda: allocation, constraints, plain.totals, report)


def _budget_of(own: Limited, found: BoundedPlan, tallies: Ints) -> float | None:
    """That which the bound covers. If the price stopped the plan, it is what the plan takes."""
    program = own.program
    if own.max_price is None or (program.budget is not None and found.prices[program.budget]):
        return own.budget
    slacks = [program.rows[floor].slack(tallies) for floor in program.floors]
    idle = -sum(slack for slack in slacks if slack < 0)
    taken = own.plain.curve.grids.spent.value(int(tallies[measures.SPEND]) + ceil(idle))
    return taken if own.budget is None else min(taken, own.budget)


def _price_of(measure: str, program: Program, prices: Floats) -> float:
    """The most that the rows together charge for a unit of this measure."""
    tallies = list(program.tallies)
    return sum(
        price * abs(float(by))
        for price, row in zip(prices.tolist(), program.rows, strict=True)
        for at, by in row.terms.items()
        if tallies[at].measure.removeprefix("\0") == measure
    )


def best_plan(prices: PriceSearch, start: Floats, exact: SearchLimits | None) -> BoundedPlan:
    """Steps 2 to 4. Limits that conflict are an `InputError`."""
    try:
        priced = prices.run(start)
    except Conflict as found:
        raise conflict.linear_conflict(prices, found) from None
    at, linear = prices.bound(priced)
    core, relaxed, _ = priced
    rounded = None if relaxed is None else round_to_whole(core, relaxed, prices.objective)
    plans = [each for each in (rounded, _no_offers(prices)) if each is not None]
    plan = max(plans, key=lambda each: each.totals[GAIN], default=None)
    bound: Fraction | None = linear
    report: dict[str, Any] | None = None
    if exact:
        plan, bound, report = prove(prices, at, linear, plan, exact)
    elif (
        plan is None
        and prices.is_small
        and best_moves(core, node_limit=NODES_TO_REFUTE).bound == -np.inf
    ):
        bound = None
    if bound is None:
        raise conflict.whole_conflict(prices, core)
    if plan is None:
        more = f"a larger {spell('time_limit')}" if exact else spell("exact", True)
        raise RunError(
            "no allocation of whole records within the limits was found, although one may exist. "
            f"Leave more room between a min and a max, or search longer with {more}"
        )
    return BoundedPlan(plan, at, linear, bound, report, prices.model.gain)


def _no_offers(prices: PriceSearch) -> WholePlan | None:
    """Everyone on her default, if the limits allow that."""
    totals = np.zeros_like(prices.survey.used)
    by_tally = prices.nothing.by_tally.copy()
    by_tally[measures.SHIFTED] = -1.0
    plan = WholePlan(Pricing(by_tally), np.empty(0, dtype=np.uint64), totals)
    return plan if prices.model.program.holds(totals) else None


def _allocate(
    instance: Instance,
    maker: MenuMaker,
    narrow: Narrow,
    plan: WholePlan,
    counterfactual: Counterfactual | None,
) -> tuple[Frame, dict[str, int]]:
    """The allocation and its running totals. Its tallies must be those that were planned."""
    kernel = partial(_assign, maker, narrow, plan, counterfactual)
    frames, (tallies, totals) = instance.scan(kernel, {"allocation": instance.offer_schema}, _merge)
    if not np.array_equal(tallies, plan.totals):
        raise RunError(
            "the allocation's totals are not those that were planned: the input is being written "
            "to, or differs each time it is computed"
        )
    return frames["allocation"].sort_if_cheap("individual"), totals


_Note = tuple[Ints, Counter[str]]


def assigned_rows(maker: MenuMaker, plan: WholePlan, choices: Choices) -> tuple[Ints, Ints]:
    """Each individual's row under the plan, and the batch's tallies."""
    own, rows = maker.with_rows(choices)
    best = BestOptions.of(own, plan.pricing)
    moved = np.flatnonzero(arrays.to_numpy(pc.is_in(pa.array(own.key), pa.array(plan.options))))
    best.rows[best.people.owner[moved]] = moved
    held = choices.anchor.copy()
    held[choices.people.owner.take(rows[best.rows])] = rows[best.rows]
    return held, own.net_totals(best.rows)


def _assign(
    maker: MenuMaker,
    narrow: Narrow,
    plan: WholePlan,
    counterfactual: Counterfactual | None,
    choices: Choices,
) -> Output[_Note]:
    held, tallies = assigned_rows(maker, plan, narrow(choices))
    chosen = choices.at(held)
    if counterfactual is not None:
        chosen = chosen.beside_plan(counterfactual.planned_rows(choices, held))
    totals = Counter({name: int(values.sum()) for name, values in chosen.totals().items()})
    return {"allocation": pa.table(chosen.offers())}, (tallies, totals)


def _merge(left: _Note, right: _Note) -> _Note:
    return left[0] + right[0], add_counts(left[1], right[1])
