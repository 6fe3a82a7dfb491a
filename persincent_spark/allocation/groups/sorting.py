"""The greedy within each group's floor and cap, for more groups than a program of limits takes.

Steps are accumulated twice, both times in ranges of even size, however large one group is. In
order of group they give each group's running spend, which settles the caps and what each step
draws from the shared pool. In the global order those draws give the split item.
"""

import math
from dataclasses import replace
from decimal import MAX_PREC, Context, Decimal
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation import greedy
from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.columns import GAINED, RANK, SPENT, increment, working
from persincent_spark.allocation.curve import Curve, Cut, taken_before, totals_in_user_units
from persincent_spark.allocation.groups.budgets import (
    GroupInfo,
    GroupLimits,
    group_info,
    what_binds,
)
from persincent_spark.allocation.groups.constraint import GroupBudgets, GroupTotals
from persincent_spark.allocation.hulls import find_hulls
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.ceilings import Ceilings
from persincent_spark.allocation.rounding import widen
from persincent_spark.allocation.solution import Solution, Totals, budget_price
from persincent_spark.engines import arrays
from persincent_spark.engines.base import STEP, Aggregates, Frame
from persincent_spark.engines.expressions import Expr, col
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import LARGEST_TOTAL, as_written
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.progress import stage

COST = increment(SPENT)
NUMBER, DRAW, OVER_FLOOR, OVER_CAP = map(working, ("number", "draw", "over floor", "over cap"))
NO_LIMIT = LARGEST_TOTAL


def solve_groups(instance: Instance, plain: Solution, limits: GroupLimits) -> Solution:
    """The greedy within each group's floor and cap, beside the `plain` greedy's totals."""
    budget = plain.totals.budget
    with stage("applying the group budgets"):
        curve = plain.curve
        info = group_info(curve, limits, instance.rejected)
        ceilings = ceilings_of(curve, info, budget)
        oversized = ceilings.count_in(instance, plain)
        if oversized:
            curve = with_own_hulls(curve, instance, ceilings)
        limited = greedy_by_group(curve, info, budget)
        budgets = limited.constraints.find(GroupBudgets)
        assert budgets is not None
        if oversized:
            prices = np.array([1 / (each.marginal_price or np.inf) for each in budgets.groups])
            binding = ceilings.binding(instance, partial(_worth, info, prices))
            budgets = budgets.with_binding(binding.groups)
    return replace(
        limited,
        curve=plain.curve,
        beside_budget=[budgets],
        greedy=plain.totals,
        oversized=oversized,
    )


def _worth(info: GroupInfo, prices: Floats, choices: Choices) -> Floats:
    """Each row's gain, less its cost at her group's price."""
    price = choices.people.spread(prices[info.number(choices.batch.per_person("group"))])
    grids = choices.grids
    return grids.welfare.values(choices.gain) - price * grids.money.values(choices.cost)


def ceilings_of(curve: Curve, info: GroupInfo, budget: float | None) -> Ceilings:
    """What one record may cost, under the budget and its group's cap."""
    return Ceilings.of(curve.grids.spent, budget).by_group(info.groups, info.cap)


def with_own_hulls(curve: Curve, instance: Instance, ceilings: Ceilings | None) -> Curve:
    """The curve with all its steps in `any_order`, among the options that `ceilings` leave."""
    hulls = find_hulls(instance, ceilings.bar if ceilings else None)
    return replace(curve, starts=hulls.starts, steps=hulls.steps)


def _numbered(info: GroupInfo, batch: pa.Table) -> pa.Table:
    return batch.append_column(NUMBER, pa.array(info.number(batch["group"])))


def _against_limits(info: GroupInfo, earlier: Ints, batch: pa.Table) -> pa.Table:
    """`earlier` is by group: the cost of all steps of the groups before it."""
    group = arrays.to_numpy(batch[NUMBER])
    after = arrays.to_numpy(batch[SPENT]) - earlier[group] + info.start[group]
    before = after - arrays.to_numpy(batch[COST])
    floor = info.floor[group]
    columns = dict(zip(batch.column_names, batch.columns, strict=True))
    columns[DRAW] = np.maximum(after, floor) - np.maximum(before, floor)
    return pa.table(columns | {OVER_FLOOR: after > floor, OVER_CAP: after > info.cap[group]})


def _pool(curve: Curve, info: GroupInfo, budget: float) -> int:
    """The money units that steps can draw, once floors and starting spends are counted."""
    money, limits = curve.grids.spent, info.limits
    free = math.floor((as_written(budget) - limits.reserved) / money.unit)
    over_floor = np.maximum(info.start, info.floor) - info.floor
    above = np.where(info.floor == -NO_LIMIT, info.start, over_floor)
    pool = (free if limits.floors else money.at_most(budget)) - sum(above.tolist())
    if pool < 0:
        raise InputError("group budgets: the floors and the least possible spend exceed the budget")
    return min(pool, NO_LIMIT)


def _with_stop(stops: pa.Table, batch: pa.Table) -> pa.Table:
    found = stops.take(pc.index_in(batch["group"], arrays.whole(stops["group"])))
    keys = found.drop_columns(["group"])
    names = [*batch.column_names, *map(working, keys.column_names)]
    return pa.table([*batch.columns, *keys.columns], names)


def _allocate(curve: Curve, taken: Frame, stops: pa.Table) -> Frame:
    """`stops` holds each group's first step that is not taken, where it has one."""
    stop = {working(name): stops.schema.field(name).type for name, _ in curve.order}

    def with_stop(frame: Frame) -> Frame:
        return frame.map(partial(_with_stop, stops), pa.schema([*frame.schema, *stop.items()]))

    def is_taken(efficiency: Expr, rank: Expr) -> Expr:
        is_before = taken_before([*map(col, stop)], curve.order)
        return is_before(efficiency, rank).or_else(efficiency > 0.0)

    return greedy.allocate(with_stop(curve.starts), with_stop(taken), is_taken, curve.columns)


def greedy_by_group(curve: Curve, info: GroupInfo, budget: float | None) -> Solution:
    """Each group takes its steps in order, up to the first that does not fit."""
    steps = curve.any_order
    costs = info.column(steps.total(["group"], {COST: ("sum", COST)}).fetch(), COST)
    order = curve.order
    keys = [name for name, _ in order]
    numbered = pa.schema([*steps.schema, (NUMBER, pa.int64())])
    by_group = steps.map(partial(_numbered, info), numbered).materialize()
    running = by_group.accumulate([(NUMBER, "ascending"), *order], {SPENT: (COST, 0)}).frame
    added = {STEP: pa.int64(), DRAW: pa.int64(), OVER_FLOOR: pa.bool_(), OVER_CAP: pa.bool_()}
    flagged = pa.schema([*steps.schema, *added.items()])
    earlier = np.cumsum(costs) - costs
    steps = running.map(partial(_against_limits, info, earlier), flagged).materialize()

    split = None
    if budget is not None:
        drawing = steps.where(col(OVER_FLOOR) & ~col(OVER_CAP)).select([*keys, "alternative", DRAW])
        pool = _pool(curve, info, budget)
        split = drawing.accumulate(order, {SPENT: (DRAW, 0)}).cut(SPENT, pool)[1]
    point = Cut({}, split, order)
    taken = ~col(OVER_CAP) & (~col(OVER_FLOOR) | point.is_taken(col("efficiency"), col(RANK)))

    aggregates: Aggregates = {
        **{n: ("sum", taken.choose(col(increment(n)), 0)) for n in curve.origin},
        STEP: ("sum", taken.choose(1, 0)),
        "floor": ("max", col(OVER_FLOOR).choose(col("efficiency"), 0.0)),
        "cap": ("max", col(OVER_CAP).choose(col("efficiency"), 0.0)),
        "open": ("sum", (~taken & ~col(OVER_CAP)).choose(1, 0)),
        "stop": ("min", taken.choose(NO_LIMIT, col(STEP))),
    }
    totals = steps.total(["group"], aggregates).fetch()
    columns = {name: info.column(totals, name) for name in aggregates}
    overall, groups = _totals_and_bound(curve, info, budget, point, columns)
    first_left = steps.engine.from_arrow(totals.select(["stop"]).rename_columns([STEP]))
    stops = steps.select([STEP, "group", *keys]).join(first_left, [STEP], "inner").fetch()
    allocation = _allocate(curve, steps.where(taken), stops.select(["group", *keys]))
    return Solution(
        overall, curve, lambda: allocation, [GroupBudgets(groups, budget_price(overall))]
    )


def _totals_and_bound(
    curve: Curve,
    info: GroupInfo,
    budget: float | None,
    point: Cut,
    columns: dict[str, Any],
) -> tuple[Totals, list[GroupTotals]]:
    """The totals, overall and by group, with the Lagrangian bound of docs/method.md.

    Every individual holds her best option at her group's price, so the bound exceeds the gain by
    just the priced slack of the budget, the caps and the floors.
    """
    money, welfare = curve.grids.spent, curve.grids.gained
    limits = info.limits
    totals = {name: start + int(columns[name].sum()) for name, start in curve.origin.items()}
    shared = point.split["efficiency"].as_py() if point.split else 0.0
    at_floor = np.where(info.floor < info.start, np.inf, columns["floor"])
    prices = np.minimum(np.maximum(shared, columns["cap"]), at_floor).tolist()
    capped = ((columns["cap"] >= shared) & (columns["open"] == 0)).tolist()
    spends = (info.start + columns[SPENT]).tolist()
    gains = (info.start_gain + columns[GAINED]).tolist()

    exact = Context(prec=MAX_PREC)
    unit = Decimal(1).scaleb(-money.decimals)

    def unspent(limit: float | None, units: int) -> Decimal:
        """`money.unspent` in decimals, which are as exact as fractions and far quicker."""
        if limit is None or money.value(units) >= limit:
            return Decimal(0)
        return max(exact.fma(-units, unit, Decimal(repr(limit))), Decimal(0))

    priced = Decimal(0)
    groups = []
    for at, (group, name) in enumerate(info.named()):
        floor, cap = limits.floors.get(name), limits.caps.get(name)
        price = prices[at]
        unused = unspent(floor, spends[at])
        if price != shared:
            slack = unused if price < shared else unspent(cap, spends[at])
            priced = exact.fma(exact.subtract(Decimal(price), Decimal(shared)), slack, priced)
        spent = money.value(spends[at])
        groups.append(
            GroupTotals(
                group=group,
                min_spend=floor,
                max_spend=cap,
                spent=spent if cap is None else min(spent, cap),
                welfare_gain=welfare.value(gains[at]),
                marginal_price=1 / price if price else None,
                binding=what_binds(price, shared, is_capped=capped[at]),
                unused_floor=float(unused),
            )
        )
    gap = Fraction(shared) * money.unspent(budget, totals[SPENT]) + Fraction(priced)
    allowance = curve.rounding.allowance(max(shared, *prices))
    overall = Totals(
        **totals_in_user_units(curve, budget, totals),
        steps=int(columns[STEP].sum()),
        marginal_price=1 / shared if shared else None,
        split_item=point.split_item(shared),
        **widen(max(gap, Fraction(0)), allowance, welfare.value(totals[GAINED])),
    )
    return overall, groups
