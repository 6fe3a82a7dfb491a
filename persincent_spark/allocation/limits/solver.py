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
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.greedy import solve_greedy
from persincent_spark.allocation.group_limits import GroupLimits
from persincent_spark.allocation.groups import solve_groups
from persincent_spark.allocation.hulls import Narrow
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits import conflict, menus, result
from persincent_spark.allocation.limits.ceilings import Ceilings
from persincent_spark.allocation.limits.core import Model
from persincent_spark.allocation.limits.expand import expand, measure_grids
from persincent_spark.allocation.limits.filter_checks import check_filters, refuse_empty_ratios
from persincent_spark.allocation.limits.group_rows import GroupRows
from persincent_spark.allocation.limits.menus import GAIN, MenuMaker
from persincent_spark.allocation.limits.passes import Best, Passes, Pricing
from persincent_spark.allocation.limits.prices import Conflict, PriceSearch
from persincent_spark.allocation.limits.program import Program
from persincent_spark.allocation.limits.proof import prove
from persincent_spark.allocation.limits.whole import Plan, round_to_whole, search
from persincent_spark.allocation.options import SearchLimits
from persincent_spark.allocation.solution import Limit, Solution
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame, Output
from persincent_spark.errors import RunError
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.kernels.sums import add_counts
from persincent_spark.progress import stage
from persincent_spark.sizes import SIZES
from persincent_spark.spelling import spell


@dataclass(frozen=True)
class Limited:
    """The program of one instance, and where its rows came from."""

    program: Program
    by_rule: Sequence[Sequence[Limit]]
    limits: Sequence[tuple[Limit, Sequence[int]]]  # each with its rows
    by_group: GroupRows | None
    maker: MenuMaker
    plain: Solution  # the greedy's

    @classmethod
    def of(
        cls,
        instance: Instance,
        greedy: Callable[[], Solution],
        rules: Sequence[Limit],
        groups: GroupLimits | None,
    ) -> "Limited":
        """`greedy` solves it without limits, once the rules have been checked."""
        with stage("reading the input"):
            by_rule = expand(rules, instance.rows)
            columns = measure_grids(instance.rows.frame, instance.largest["rows"])
        plain = greedy()
        program = Program.of(instance.grids, columns, plain.totals.budget)
        limits = [(limit, program.add_limit(limit)) for some in by_rule for limit in some]
        by_group = None
        if groups is not None:
            by_group = GroupRows.add_to(program, groups, plain, instance.rejected, len(limits))
        maker = MenuMaker(list(program.tallies), columns)
        return cls(program, by_rule, limits, by_group, maker, plain)

    def ceilings(self) -> Ceilings:
        """The budget and the caps on spend, as bounds on what one record may cost."""
        limits = [limit for limit, _ in self.limits]
        found = Ceilings.of(self.plain.curve.grids.spent, self.plain.totals.budget, limits)
        if self.by_group is None:
            return found
        return found.by_group(self.by_group.info.groups, self.by_group.info.cap)

    def first_prices(self) -> Floats:
        """By row: the greedy's price for the budget, and none for the others."""
        prices, grids = np.zeros(len(self.program.rows)), self.plain.curve.grids
        if (row := self.program.budget) is not None:
            prices[row] = self.plain.budget.price * grids.spent.unit / grids.gained.unit
        return prices


def solve_within(
    instance: Instance,
    budget: float | None,
    curve_to: float | None,
    *,
    rules: Sequence[Limit],
    groups: GroupLimits | None,
    exact: SearchLimits | None,
) -> Solution:
    """`solve_limited`, or the greedy by groups where they are too many for a program."""
    if (
        groups is not None
        and groups.count > SIZES.most_groups_as_limits
        and not rules
        and exact is None
    ):
        return solve_groups(instance, budget, curve_to, groups)
    return solve_limited(instance, budget, curve_to, rules=rules, groups=groups, exact=exact)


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
    own = Limited.of(instance, partial(solve_greedy, instance, budget, curve_to), rules, groups)
    ceilings = own.ceilings()
    oversized = ceilings.count_in(instance, own.plain)
    if oversized:
        # Without those options, a conflict would not name the cap that rules them out.
        with suppress(conflict.Infeasible):
            solution, prices = _solved(instance, own, exact, ceilings.bar)
            worth = partial(_worth, own.maker, own.program.worth(prices))
            return ceilings.marked(replace(solution, oversized=oversized), instance, worth)
    return _solved(instance, own, exact, _all_open)[0]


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
    program, make_menus = own.program, partial(_menus, own.maker, narrow)
    with stage("pricing the limits"), instance.stored_as(make_menus) as stored:
        survey = (passes := Passes(stored)).survey()
        refuse_empty_ratios(own.by_rule, program, survey)
        check_filters(own.by_rule, program, survey)
        prices = PriceSearch(passes, survey, Model.of(program, survey))
        found = best_plan(prices, own.first_prices(), exact)
    with stage("assigning whole records"):
        allocation, totals = _allocate(instance, own.maker, narrow, found.plan)
    parts = own.limits, own.by_group, own.plain, allocation, totals
    return result.solution(program, found, *parts), found.prices


def best_plan(prices: PriceSearch, start: Floats, exact: SearchLimits | None) -> result.Outcome:
    """Steps 2 to 4. Limits that conflict are an `InputError`."""
    try:
        core, relaxed, _ = priced = prices.run(start)
    except Conflict as found:
        raise conflict.linear_conflict(prices, found) from None
    at, linear = prices.bound(priced)
    plan = relaxed and round_to_whole(core, relaxed, prices.objective)
    plan = max(filter(None, (plan, _no_offers(prices))), key=lambda p: p.totals[GAIN], default=None)
    bound: Fraction | None = linear
    report: dict[str, Any] | None = None
    if exact:
        plan, bound, report = prove(prices, at, linear, plan, exact)
    elif plan is None and prices.is_small and search(core, node_limit=10_000).bound == -np.inf:
        bound = None
    if bound is None:
        raise conflict.whole_conflict(prices, core)
    if plan is None:
        more = f"a larger {spell('time_limit')}" if exact else spell("exact", True)
        raise RunError(
            "no allocation of whole records within the limits was found, although one may exist. "
            f"Leave more room between a min and a max, or search longer with {more}"
        )
    return result.Outcome(plan, at, linear, bound, report, prices.model.gain)


def _no_offers(prices: PriceSearch) -> Plan | None:
    """Everyone on her default, if the limits allow that."""
    totals, by_tally = np.zeros_like(prices.survey.used), prices.nothing.by_tally.copy()
    by_tally[menus.SHIFTED] = -1.0
    plan = Plan(Pricing(by_tally), np.empty(0, dtype=np.uint64), totals)
    return plan if prices.model.program.holds(totals) else None


def _allocate(
    instance: Instance, maker: MenuMaker, narrow: Narrow, plan: Plan
) -> tuple[Frame, dict[str, int]]:
    """The allocation and its running totals. Its tallies must be those that were planned."""
    kernel, schemas = partial(_assign, maker, narrow, plan), {"allocation": instance.offer_schema}
    frames, (tallies, totals) = instance.scan(kernel, schemas, _merge)
    if not np.array_equal(tallies, plan.totals):
        raise RunError(
            "the allocation's totals are not those that were planned: the input is being written "
            "to, or differs each time it is computed"
        )
    return frames["allocation"].sort_if_cheap("individual"), totals


_Note = tuple[Ints, Counter[str]]


def assigned_rows(maker: MenuMaker, plan: Plan, choices: Choices) -> tuple[Ints, Ints]:
    """Each individual's row under the plan, and the batch's tallies."""
    own, rows = maker.with_rows(choices)
    best = Best.of(own, plan.pricing)
    moved = np.flatnonzero(arrays.to_numpy(pc.is_in(pa.array(own.key), pa.array(plan.options))))
    best.rows[best.people.owner[moved]] = moved
    held = choices.default.copy()
    held[choices.people.owner.take(rows[best.rows])] = rows[best.rows]
    return held, own.net_totals(best.rows)


def _assign(maker: MenuMaker, narrow: Narrow, plan: Plan, choices: Choices) -> Output[_Note]:
    held, tallies = assigned_rows(maker, plan, narrow(choices))
    chosen = choices.at(held)
    totals = Counter({name: int(values.sum()) for name, values in chosen.totals().items()})
    return {"allocation": pa.table(chosen.offers())}, (tallies, totals)


def _merge(left: _Note, right: _Note) -> _Note:
    return left[0] + right[0], add_counts(left[1], right[1])
