"""The solver for congestion. docs/congestion.md explains it.

1. The plain greedy gives the curve, and the incentives whose fate is reported (`promise`).
2. The instance is stored, and passes over it search for a plan (`search`).
3. A last pass over the input pays everyone what makes her row her best at the plan's loads.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from operator import add
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.allocation import greedy
from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.columns import SHIFTED, UNPAID
from persincent_spark.allocation.congestion.constraint import Congestion
from persincent_spark.allocation.congestion.network import Network
from persincent_spark.allocation.congestion.planners import GreedyPlanner, LimitPlanner
from persincent_spark.allocation.congestion.plans import Planner, TripPlan
from persincent_spark.allocation.congestion.search import AppraisedPlan, EquilibriumSearch
from persincent_spark.allocation.congestion.stored_trips import stored_trips
from persincent_spark.allocation.congestion.totals import CongestionTotals, FacilityTotals
from persincent_spark.allocation.congestion.trips import (
    FACILITY,
    LOAD,
    Facilities,
    Trips,
    facility_places,
)
from persincent_spark.allocation.curve import totals_in_user_units
from persincent_spark.allocation.exact_totals import headcount, paid
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.groups.budgets import GroupLimits
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.solver import Limited
from persincent_spark.allocation.limits.totals import Limit
from persincent_spark.allocation.solution import Constraint, Solution, Totals, budget_price
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame, Output
from persincent_spark.errors import RunError
from persincent_spark.kernels.grid import Grid, add_counts
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.progress import stage

_PAIR = ["individual", "alternative"]


def solve_congested(
    instance: Instance,
    budget: float | None,
    curve_to: float | None,
    *,
    network: Network,
    rules: Sequence[Limit],
    groups: GroupLimits | None,
    without: Callable[[Instance, float | None, float | None], Solution],
) -> Solution:
    """An equilibrium within the budget and the limits. `without` solves it if no delay changes."""
    if network.is_inert:
        return _unchanged(instance, network, without(instance, budget, curve_to))
    has_limits = bool(rules or groups)
    if has_limits:  # each iteration makes its menus from the rows
        instance.rows = replace(instance.rows, frame=instance.rows.frame.materialize())
    own = Limited.of(
        instance, partial(greedy.solve_greedy, instance, budget, curve_to), budget, rules, groups
    )
    grids, largest = instance.grids, instance.largest
    is_taken = greedy.stop_at(own.plain.curve, budget).is_taken
    storing = stored_trips(instance, network, is_taken, for_limits=has_limits)
    with stage("settling the loads"), storing as stored:
        today = stored.today
        network.check_today(today)
        weight = largest.get("weight", 1.0)
        planner: Planner
        if has_limits:
            planner = LimitPlanner(stored.fold, instance, own, network.facilities)
        else:
            delay_grid = Grid.fit(network.largest_cost * weight, largest["rows"])
            price = float(budget_price(own.plain.totals))
            planner = GreedyPlanner(stored.fold, own.program, grids, delay_grid, price)
        heaviest = weight * network.largest_load
        largest_toll = largest["social"] / stored.typical_load
        search = EquilibriumSearch(
            stored.fold, planner, own, network, today, stored.grain, heaviest, largest_toll
        )
        found, from_tolls, settled, largest_miss = search.run()
        keeps = stored.greedy_keeps()
    with stage("paying for the settled loads"):
        allocation = _allocate(instance, network, found, today)
    loads = network.grid(grids).values(found.plan.loads)
    congestion = CongestionTotals(
        greedy_promises=own.plain.totals.welfare_gain,
        greedy_keeps=keeps,
        gain_from_prices=grids.gained.value(from_tolls),
        paid=found.outcome.counts["paid"],
        paid_to_stay=found.outcome.counts["paid_to_stay"],
        moved_unpaid=found.outcome.counts["moved_unpaid"],
        iterations=search.iterations,
        settled=settled,
        largest_miss=largest_miss,
        facilities=_facilities(network, today, loads, found.delays, found.plan.assumed.tolls),
    )
    counts_people = "load" not in instance.rows.roles
    return _solution(own, found, allocation, Congestion(congestion, has_limits, counts_people))


def _facilities(
    network: Network, today: Floats, loads: Floats, delays: Floats, tolls: Floats
) -> list[FacilityTotals]:
    curves = network.curves or {}
    other = curves.get("other_load", 0.0)
    columns = {
        **curves,
        "load_before": today + other,
        "load_after": loads + other,
        "delay_before": network.delays(today, today),
        "delay_after": delays,
        "price": tolls + 0.0,
    }
    rows = zip(network.names, *(values.tolist() for values in columns.values()), strict=True)
    return [FacilityTotals(**dict(zip(["facility", *columns], row, strict=True))) for row in rows]


def _assign(facilities: Facilities, plan: TripPlan, ratios: Floats, today: Choices) -> Output[Any]:
    trips = Trips.of(today, facilities)
    chosen = trips.from_today(trips.at(ratios)).at(plan.pick(trips))
    totals = Counter({name: int(values.sum()) for name, values in chosen.totals().items()})
    return {"allocation": pa.table(chosen.offers())}, totals


def _allocate(instance: Instance, network: Network, found: AppraisedPlan, today: Floats) -> Frame:
    offer = instance.offer_schema
    ratios = found.delays / network.delays(today, today)
    schemas = {"allocation": offer.append(offer.field("alternative").with_name(UNPAID))}
    kernel = partial(_assign, network.facilities, found.plan, ratios)
    frames, totals = instance.scan(kernel, schemas, add_counts)
    if any(found.outcome.counts[name] != total for name, total in totals.items()):
        raise RunError(
            "the allocation's totals are not those that were planned: the input is being written "
            "to, or differs each time it is computed"
        )
    return frames["allocation"].sort_if_cheap("individual")


def _solution(
    own: Limited, found: AppraisedPlan, allocation: Frame, congestion: Congestion
) -> Solution:
    program, plain, outcome = own.program, own.plain, found.outcome
    curve = plain.curve
    shared = own.budget_price(found.plan.prices)
    gap = outcome.regret + program.priced_slack(found.plan.prices.tolist(), outcome.tallies)
    running = {name: outcome.counts[name] for name in curve.origin}
    totals = Totals(
        **totals_in_user_units(curve, plain.totals.budget, running),
        steps=running[SHIFTED],
        marginal_price=1 / shared if shared else None,
        split_item=None,
        gap_bound=float(max(gap, Fraction(0)) * curve.grids.gained.unit)
        + curve.rounding.allowance(shared),
        optimal=False,
    )
    constraints: list[Constraint] = [congestion]
    if congestion.has_limits:
        constraints += own.constraints(totals, allocation, found.plan.prices, outcome.tallies)
    return Solution(totals, curve, lambda: allocation, constraints, plain.totals)


def _loads_of(facilities: Facilities, grids: Grids, table: pa.Table) -> Ints:
    places = facility_places(table[FACILITY], facilities.names)
    added = headcount(table, grids)
    if facilities.load_grid:
        load = np.where(places < len(facilities.names), arrays.to_numpy(table[LOAD]), 0.0)
        added = facilities.load_grid.units(load * grids.people.values(added))
    loads = np.zeros(len(facilities.names) + 1, dtype=np.int64)
    np.add.at(loads, places, added)
    return loads[:-1]


def _unchanged(instance: Instance, network: Network, solution: Solution) -> Solution:
    """The solution as it is, with the loads that it causes."""
    allocation, grids = solution.allocation, instance.grids
    loads = []
    rows = instance.rows.frame
    rows = rows.select(n for n in (*_PAIR, FACILITY, LOAD, "weight") if n in rows.schema.names)
    for column in ("default_alternative", "alternative"):
        held = allocation.select({"individual": "individual", "alternative": column})
        kernel = partial(_loads_of, network.facilities, grids)
        units = rows.join(held, _PAIR, "inner").fold(kernel, add)
        loads.append(network.grid(grids).values(units) if units is not None else np.zeros(0))
    today, after = loads
    network.check_today(today)
    plain = solution.plain
    delays = network.delays(after, today)
    congestion = CongestionTotals(
        greedy_promises=plain.welfare_gain,
        greedy_keeps=plain.welfare_gain,
        paid=paid(allocation).count(),
        paid_to_stay=0,
        moved_unpaid=0,
        iterations=0,
        facilities=_facilities(network, today, after, delays, np.zeros_like(today)),
    )
    counts_people = "load" not in instance.rows.roles
    idle = Congestion(congestion, bool(solution.beside_budget), counts_people)
    return replace(
        solution, make_allocation=lambda: allocation, beside_budget=[idle, *solution.beside_budget]
    )
