"""The exact solver: one parallel pass rules out nearly every move, and a search tries the rest."""

import math
import time
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

import numpy as np
import pyarrow as pa

from persincent_spark.allocation import greedy
from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.columns import GAINED, RANK, SPENT, increment, working
from persincent_spark.allocation.curve import (
    Cut,
    at_steps,
    least_efficiency,
    scale_of_gain,
    split_efficiency,
    totals_in_user_units,
)
from persincent_spark.allocation.hulls import hulls_of
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.options import SearchLimits
from persincent_spark.allocation.rounding import OPTIMAL_WITHIN, widen
from persincent_spark.allocation.solution import Solution
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import ascending, col
from persincent_spark.errors import warn
from persincent_spark.kernels.expanding_core import ROUNDING, reduced_costs, search
from persincent_spark.kernels.grid import as_written
from persincent_spark.kernels.hashing import mix
from persincent_spark.kernels.segments import Ints, Segments
from persincent_spark.progress import stage
from persincent_spark.sizes import SIZES

REDUCED, SHUFFLE = working("reduced"), working("shuffle")


def improved(
    instance: Instance, start: Solution, limits: SearchLimits, max_price: float | None = None
) -> Solution:
    """The greedy's solution, improved to the optimum unless `limits` stop the search first."""
    curve = start.curve
    point = at_steps(curve, start.totals.steps)
    if point.split and curve.grids.spent.unspent(start.totals.budget, point.totals[SPENT]) > 0:
        return _improve(instance, start, point, limits, max_price)
    return unimproved(start)


def unimproved(start: Solution) -> Solution:
    """The greedy's solution, as that of a search which had nothing to do."""
    idle = {"individuals": 0, "states": 0, "moved": 0, "stopped_by": None}
    return replace(start, greedy=start.totals, search=idle)


def _moves(
    point: Cut, slope: float, gap: float, max_price: float | None, choices: Choices
) -> tuple[dict[str, pa.Table], tuple[float, int]]:
    """The moves that could be part of a better allocation.

    The note holds the least reduced cost of the others, and the total of reduced costs that
    rounding has put below 0.
    """
    people = choices.people
    hulls = hulls_of(choices)
    steps = hulls.steps
    keyed = pa.table(hulls.step_keys | {"individual": arrays.take(choices.batch.ids, steps.owner)})
    is_last = greedy.is_last_taken(point.is_taken, col("efficiency"), col(RANK))
    last = arrays.to_numpy(is_last.evaluate(keyed.column))
    held = hulls.start.copy()
    held[steps.owner[last]] = steps.row[last]

    totals = choices.every_row().totals()
    changes = {name: values - people.spread(values[held]) for name, values in totals.items()}
    reduced = reduced_costs(slope, changes[SPENT], changes[GAINED])
    reduced[(changes[SPENT] >= 0) & (changes[GAINED] <= 0)] = np.inf  # no better than staying
    if max_price is not None:
        grids = choices.grids
        least = least_efficiency(max_price) * grids.spent.values(changes[SPENT])
        reduced[(changes[SPENT] > 0) & (grids.gained.values(changes[GAINED]) < least)] = np.inf
    if choices.barred is not None:
        reduced[choices.barred] = np.inf
    rows = np.flatnonzero(reduced <= gap)
    columns = choices.at(rows).offers() | {increment(n): by[rows] for n, by in changes.items()}
    columns[REDUCED] = np.maximum(reduced[rows], 0.0)
    # Among ties, a mix of upward and downward moves fills the budget soonest.
    columns[SHUFFLE] = mix(choices.row_keys()[rows]).view(np.int64)
    rounding_slack = int(np.ceil(-reduced[reduced < 0]).astype(np.int64).sum())
    left_out = float(reduced[reduced > gap].min(initial=np.inf))
    return {"moves": pa.table(columns)}, (left_out, rounding_slack)


def _merge(left: tuple[float, int], right: tuple[float, int]) -> tuple[float, int]:
    return min(left[0], right[0]), left[1] + right[1]


def _by_individual(moves: pa.Table) -> tuple[pa.Table, Segments]:
    """Each individual's moves together, individuals in the order of their first."""
    number = arrays.to_numpy(arrays.whole(moves["individual"]).dictionary_encode().indices)
    order = np.argsort(number, kind="stable")
    return moves.take(order), Segments.of(number[order])


@dataclass(frozen=True)
class _Room:
    """What the greedy has left, in grid units."""

    slack: int  # of the budget
    relaxed: int  # the same, if no cost had been rounded up: the bound must cover that
    slope: float  # the split item's efficiency

    @classmethod
    def after(cls, start: Solution, point: Cut) -> "_Room":
        curve = start.curve
        money, welfare = curve.grids.spent, curve.grids.gained
        slack = math.floor(money.unspent(start.totals.budget, point.totals[SPENT]) / money.unit)
        relaxed = slack + math.ceil(as_written(curve.rounding.money) / money.unit)
        slope = float(split_efficiency(curve, point) * money.unit / welfare.unit)
        return cls(slack, relaxed, slope)


def _candidates(
    instance: Instance, start: Solution, point: Cut, room: _Room, max_price: float | None
) -> tuple[pa.Table, int]:
    """The moves to search, and the most that a set of moves could gain if it has any other."""
    curve = start.curve
    gap = room.slope * room.relaxed * (1 + ROUNDING)
    changes = [(increment(name), pa.int64()) for name in curve.origin]
    schema = pa.schema(
        [*instance.offer_schema, *changes, (REDUCED, pa.float64()), (SHUFFLE, pa.int64())]
    )
    kernel = partial(_moves, point, room.slope, gap, max_price)
    frames, (left_out, rounding_slack) = instance.scan(kernel, {"moves": schema}, _merge)
    order = ascending(REDUCED, SHUFFLE, "individual", "alternative")
    most = SIZES.exact_moves
    moves = frames["moves"].sort(order).fetch(most + 1)
    unseen = math.floor(max(gap - left_out + rounding_slack, 0))
    if moves.num_rows <= most:
        return moves, unseen
    cost_gcd, gain_gcd = _common_divisors(frames["moves"])
    reachable = room.slope * (room.relaxed // cost_gcd * cost_gcd) * (1 + ROUNDING)
    with_a_later_move = math.floor(reachable - moves[REDUCED][most].as_py() + rounding_slack)
    return moves.slice(0, most), max(unseen, with_a_later_move // gain_gcd * gain_gcd)


def _improve(
    instance: Instance, start: Solution, point: Cut, limits: SearchLimits, max_price: float | None
) -> Solution:
    curve = start.curve
    room = _Room.after(start, point)
    with stage("fixing individuals by reduced cost"):
        moves, unseen = _candidates(instance, start, point, room, max_price)
    with stage("searching the core"):
        moves, people = _by_individual(moves)
        cost, gain = (arrays.to_numpy(moves[increment(name)]) for name in (SPENT, GAINED))
        deadline = time.monotonic() + limits.seconds
        memory = int(limits.megabytes * 2**20)
        within = partial(search, people, cost, gain, slope=room.slope, memory=memory)
        found = wider = within(room.slack, seconds=limits.seconds)
        if room.relaxed > room.slack:
            wider = within(room.relaxed, seconds=deadline - time.monotonic())

    made = moves.take(pa.array(sorted(found.moves), pa.int64()))
    totals = {n: point.totals[n] + sum(made[increment(n)].to_pylist()) for n in curve.origin}
    best = replace(start.totals, **totals_in_user_units(curve, start.totals.budget, totals))
    size = max(abs(best.welfare_gain), scale_of_gain(curve, point))
    unit = curve.grids.gained.unit
    open_gap = (max(wider.bound, unseen) - found.gain) * unit
    searched = widen(open_gap, curve.rounding.welfare, size)["gap_bound"]
    linear = Fraction(start.totals.gap_bound) - found.gain * unit
    remaining = float(max(min(searched, linear), 0))

    stopped_by = None
    if remaining and found.stopped_by:
        stopped_by = found.stopped_by
    elif remaining and unseen > wider.gain:
        stopped_by = "core size limit"
    warn_of_stop(stopped_by, remaining)
    is_proven = not stopped_by and remaining <= OPTIMAL_WITHIN * size
    best = replace(best, gap_bound=remaining, optimal=is_proven)
    report = {
        "individuals": found.individuals,
        "states": found.most_states,
        "moved": made.num_rows,
        "stopped_by": stopped_by,
    }
    allocation = partial(_with_moves, start, arrays.conform(made, instance.offer_schema))
    return Solution(best, curve, allocation, greedy=start.totals, search=report)


def warn_of_stop(stopped_by: str | None, gap: float) -> None:
    """Say what stopped a search short of its proof, if anything did."""
    if stopped_by:
        warn(
            f"the search was stopped by its {stopped_by}: the result is the best found, and the "
            f"optimum may gain up to {gap:.6g} more"
        )


def _common_divisors(moves: Frame) -> list[int]:
    """The greatest common divisor of all the moves' costs, and that of their gains."""

    def divisors(batch: pa.Table) -> Ints:
        return np.array([np.gcd.reduce(arrays.to_numpy(column)) for column in batch.columns])

    found = moves.select(map(increment, (SPENT, GAINED))).fold(divisors, lambda a, b: np.gcd(a, b))
    return [1, 1] if found is None else [int(each) or 1 for each in found]


def _with_moves(start: Solution, moves: pa.Table) -> Frame:
    if not moves.num_rows:
        return start.allocation
    moved = start.allocation.engine.from_arrow(moves)
    kept = start.allocation.join(moved.select(["individual"]), ["individual"], "anti")
    return kept.union(moved).sort_if_cheap("individual")
