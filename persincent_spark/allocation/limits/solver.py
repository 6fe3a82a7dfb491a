"""The solver for many limits. docs/method.md explains it.

1. The plain greedy gives the curve, the gain without limits, and the budget's first price.
2. The instance is stored as menus, and passes over them find a price for each limit (`prices`).
3. An integer program on a few moves near those prices keeps every limit exactly (`whole`).
4. With `exact`, a larger one goes on to a proof (`proof`).
5. A last pass over the input gives everyone her best option at the prices, or her move.
"""

from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation import greedy
from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.exact import SearchLimits
from persincent_spark.allocation.group_limits import GroupLimits
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits import conflict, menus, result
from persincent_spark.allocation.limits.core import Model
from persincent_spark.allocation.limits.expand import expand, measure_grids
from persincent_spark.allocation.limits.filter_checks import check_filters
from persincent_spark.allocation.limits.group_rows import GroupRows
from persincent_spark.allocation.limits.menus import GAIN, MenuMaker
from persincent_spark.allocation.limits.passes import Best, Passes, Pricing
from persincent_spark.allocation.limits.prices import Conflict, PriceSearch
from persincent_spark.allocation.limits.program import Program
from persincent_spark.allocation.limits.proof import prove
from persincent_spark.allocation.limits.whole import Plan, round_to_whole, search
from persincent_spark.allocation.solution import Limit, Solution
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame, Output
from persincent_spark.errors import RunError
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.kernels.sums import add_counts
from persincent_spark.progress import stage
from persincent_spark.spelling import spell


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
    with stage("reading the input"):
        by_rule = expand(rules, instance.rows)
        columns = measure_grids(instance.rows.frame, instance.largest["rows"])
    plain = greedy.solve_greedy(instance, budget, curve_to)
    program = Program.of(instance.grids, columns, budget)
    limits = [(limit, program.add_limit(limit)) for some in by_rule for limit in some]
    by_group = None
    if groups is not None:
        by_group = GroupRows.add_to(program, groups, plain, instance.rejected, len(limits))
    maker = MenuMaker(list(program.tallies), columns)

    with stage("pricing the limits"), instance.stored_as(maker) as stored:
        survey = (passes := Passes(stored)).survey()
        check_filters(by_rule, program, survey)
        prices = PriceSearch(passes, survey, Model.of(program, survey))
        found = _best_plan(prices, _first_prices(program, plain), exact)
    with stage("assigning whole records"):
        allocation, totals = _allocate(instance, maker, found.plan)
    return result.solution(program, found, limits, by_group, plain, allocation, totals)


def _first_prices(program: Program, plain: Solution) -> Floats:
    prices, grids = np.zeros(len(program.rows)), plain.curve.grids
    if program.budget is not None:
        prices[program.budget] = plain.budget.price * grids.spent.unit / grids.gained.unit
    return prices


def _best_plan(prices: PriceSearch, start: Floats, exact: SearchLimits | None) -> result.Outcome:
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
        raise conflict.whole_conflict(core)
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


def _allocate(instance: Instance, maker: MenuMaker, plan: Plan) -> tuple[Frame, dict[str, int]]:
    """The allocation and its running totals. Its tallies must be those that were planned."""
    schemas = {"allocation": instance.offer_schema}
    frames, (tallies, totals) = instance.scan(partial(_assign, maker, plan), schemas, _merge)
    if not np.array_equal(tallies, plan.totals):
        raise RunError(
            "the allocation's totals are not those that were planned: the input is being written "
            "to, or differs each time it is computed"
        )
    return frames["allocation"].tidy("individual"), totals


_Note = tuple[Ints, Counter[str]]


def _assign(maker: MenuMaker, plan: Plan, choices: Choices) -> Output[_Note]:
    own, rows = maker.with_rows(choices)
    best = Best.of(own, plan.pricing)
    moved = np.flatnonzero(arrays.to_numpy(pc.is_in(pa.array(own.key), pa.array(plan.options))))
    best.rows[best.people.owner[moved]] = moved
    held = choices.default.copy()
    held[choices.people.owner.take(rows[best.rows])] = rows[best.rows]
    chosen = choices.at(held)
    totals = Counter({name: int(values.sum()) for name, values in chosen.totals().items()})
    return {"allocation": pa.table(chosen.offers())}, (own.net_totals(best.rows), totals)


def _merge(left: _Note, right: _Note) -> _Note:
    return left[0] + right[0], add_counts(left[1], right[1])
