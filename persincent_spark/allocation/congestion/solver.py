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
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from persincent_spark.allocation import cut, greedy
from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.columns import SHIFTED, UNPAID
from persincent_spark.allocation.congestion.greedy_planner import GreedyPlanner
from persincent_spark.allocation.congestion.limit_planner import LimitPlanner
from persincent_spark.allocation.congestion.network import Network
from persincent_spark.allocation.congestion.plans import Plan, Planner
from persincent_spark.allocation.congestion.promise import Promise
from persincent_spark.allocation.congestion.search import Found, Search
from persincent_spark.allocation.congestion.totals import CongestionTotals, FacilityTotals
from persincent_spark.allocation.congestion.trips import Trips, facility_places
from persincent_spark.allocation.exact_totals import headcount, paid
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.group_limits import GroupLimits
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.result import in_user_units, limit_totals
from persincent_spark.allocation.limits.solver import Limited
from persincent_spark.allocation.solution import Limit, Solution, Totals
from persincent_spark.engines.base import Cache, Frame, Output
from persincent_spark.errors import RunError
from persincent_spark.kernels.fixed_point import settle
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.kernels.sums import add_counts
from persincent_spark.progress import stage
from persincent_spark.tables.congestion_columns import FACILITY
from persincent_spark.tables.limit_columns import MEASURES

_PAIR = ["individual", "alternative"]


class _Stored(NamedTuple):
    trips: Trips
    promise: Promise


def _store(names: Sequence[str], is_taken: cut.IsTaken, is_slim: bool, today: Choices) -> _Stored:
    trips = Trips.of(today, names)
    return _Stored(trips.slim() if is_slim else trips, Promise.of(today, is_taken))


def _on_stored(kernel: Callable[[_Stored], Any], stored: _Stored | None) -> Output[list[Any]]:
    return {}, [] if stored is None else [kernel(stored)]


def _added(left: list[Any], right: list[Any]) -> list[Any]:
    return [left[0] + right[0]] if left and right else left + right


def _total(cache: Cache[_Stored | None], kernel: Callable[[_Stored], Any]) -> Any:
    return (cache.scan(partial(_on_stored, kernel), {}, _added)[1] or [None])[0]


def _of_trips(kernel: Callable[[Trips], Any], stored: _Stored) -> Any:
    return kernel(stored.trips)


def _response(ratios: Floats, stored: _Stored) -> Ints:
    return stored.promise.response(ratios, stored.trips)


def _loads_today(stored: _Stored) -> Ints:
    trips = stored.trips
    heads = headcount(trips.batch.table.take(trips.today), trips.grids)
    return trips.loads(trips.today, heads)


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
    if has_limits := bool(rules or groups):  # each iteration makes its menus from the rows
        instance.rows = replace(instance.rows, frame=instance.rows.frame.materialize())
    own = Limited.of(
        instance, partial(greedy.solve_greedy, instance, budget, curve_to), rules, groups
    )
    grids, largest, tally = instance.grids, instance.largest, instance.tally
    store = partial(_store, network.names, greedy.stop_at(own.plain.curve, budget).is_taken)
    with stage("settling the loads"), instance.stored_as(partial(store, not has_limits)) as cache:
        today = grids.people.values(_total(cache, _loads_today))
        network.check_today(today)

        def fold(kernel: Callable[[Trips], Any]) -> Any:
            return _total(cache, partial(_of_trips, kernel))

        heaviest = largest.get("weight", 1.0)
        planner: Planner = LimitPlanner(fold, instance, own, network.names)
        if not has_limits:
            delay_grid = Grid.fit(network.largest_cost * heaviest, largest["rows"])
            price = float(own.plain.budget.price)
            planner = GreedyPlanner(fold, own.program, grids, delay_grid, price)
        grain = grids.people.value(tally.counts["people"]) / tally.findings.individuals / 2
        search = Search(fold, planner, own, network, today, grain, heaviest, largest["social"])
        found, from_tolls = search.run()

        def respond(loads: Floats) -> tuple[Floats, int]:
            totals = _total(cache, partial(_response, search.ratios(loads)))
            return grids.people.values(totals[:-1]), int(totals[-1])

        # Receivers are indifferent today, so the response jumps there: it needs a finer grain.
        kept = settle(respond, today, grain / 100, may_jump=True)[0]
        assert kept
    with stage("paying for the settled loads"):
        allocation = _allocate(instance, network, found, today)
    loads = grids.people.values(found.plan.loads)
    congestion = CongestionTotals(
        greedy_promises=own.plain.totals.welfare_gain,
        greedy_keeps=grids.gained.value(kept.details),
        gain_from_prices=grids.gained.value(from_tolls),
        paid=found.outcome.counts["paid"],
        paid_to_stay=found.outcome.counts["paid_to_stay"],
        moved_unpaid=found.outcome.counts["moved_unpaid"],
        iterations=search.iterations,
        settled=search.is_settled(found),
        largest_miss=search.largest_miss(found),
        facilities=_facilities(network, today, loads, found.delays, found.plan.assumed.tolls),
    )
    return _solution(own, found, allocation, congestion)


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


def _assign(names: Sequence[str], plan: Plan, ratios: Floats, today: Choices) -> Output[Any]:
    trips = Trips.of(today, names)
    chosen = trips.from_today(trips.at(ratios)).at(plan.pick(trips))
    totals = Counter({name: int(values.sum()) for name, values in chosen.totals().items()})
    return {"allocation": pa.table(chosen.offers())}, totals


def _allocate(instance: Instance, network: Network, found: Found, today: Floats) -> Frame:
    offer, ratios = instance.offer_schema, found.delays / network.delays(today, today)
    schemas = {"allocation": offer.append(offer.field("alternative").with_name(UNPAID))}
    kernel = partial(_assign, network.names, found.plan, ratios)
    frames, totals = instance.scan(kernel, schemas, add_counts)
    if any(found.outcome.counts[name] != total for name, total in totals.items()):
        raise RunError(
            "the allocation's totals are not those that were planned: the input is being written "
            "to, or differs each time it is computed"
        )
    return frames["allocation"].tidy("individual")


def _solution(
    own: Limited, found: Found, allocation: Frame, congestion: CongestionTotals
) -> Solution:
    program, plain, by_group, outcome = own.program, own.plain, own.by_group, found.outcome
    curve, prices = plain.curve, in_user_units(program, found.plan.prices)
    shared = 0.0 if program.budget is None else prices[program.budget]
    gap = outcome.regret + program.priced_slack(found.plan.prices.tolist(), outcome.tallies)
    running = {name: outcome.counts[name] for name in curve.origin}
    totals = Totals(
        **cut.totals_in_user_units(curve, plain.totals.budget, running),
        steps=running[SHIFTED],
        marginal_price=1 / shared if shared else None,
        split_item=None,
        gap_bound=float(max(gap, Fraction(0)) * curve.grids.gained.unit)
        + curve.rounding.allowance(shared),
        optimal=False,
    )
    limits = [limit_totals(program, *each, prices, outcome.tallies) for each in own.limits]
    return Solution(
        totals,
        curve,
        lambda: allocation,
        greedy=plain.totals,
        groups=by_group.totals(allocation, curve.grids, prices, shared) if by_group else None,
        limits=limits if limits or by_group else None,
        measure_grids={name: g for name, g in program.grids.items() if name not in MEASURES},
        congestion=congestion,
    )


def _loads_of(names: Sequence[str], grids: Grids, table: pa.Table) -> Ints:
    loads = np.zeros(len(names) + 1, dtype=np.int64)
    np.add.at(loads, facility_places(table[FACILITY], names), headcount(table, grids))
    return loads[:-1]


def _unchanged(instance: Instance, network: Network, solution: Solution) -> Solution:
    """The solution as it is, with the loads that it causes."""
    allocation, grids, loads = solution.allocation, instance.grids, []
    rows = instance.rows.frame
    rows = rows.select(n for n in (*_PAIR, FACILITY, "weight") if n in rows.schema.names)
    for column in ("default_alternative", "alternative"):
        held = allocation.select({"individual": "individual", "alternative": column})
        units = rows.join(held, _PAIR, "inner").fold(partial(_loads_of, network.names, grids), add)
        loads.append(grids.people.values(units) if units is not None else np.zeros(0))
    network.check_today(today := loads[0])
    plain, delays = solution.greedy or solution.totals, network.delays(loads[1], today)
    congestion = CongestionTotals(
        greedy_promises=plain.welfare_gain,
        greedy_keeps=plain.welfare_gain,
        paid=paid(allocation).count(),
        paid_to_stay=0,
        moved_unpaid=0,
        iterations=0,
        facilities=_facilities(network, today, loads[1], delays, np.zeros_like(today)),
    )
    return replace(solution, make_allocation=lambda: allocation, congestion=congestion)
