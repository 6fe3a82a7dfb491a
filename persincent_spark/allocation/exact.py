"""The exact solver: one parallel pass rules out nearly every move, and a search tries the rest."""

import math
import time
from contextlib import nullcontext
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np
import pyarrow as pa

from persincent_spark.allocation import cut, greedy
from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.columns import GAINED, RANK, SPENT, increment, working
from persincent_spark.allocation.cut import Cut
from persincent_spark.allocation.hulls import walk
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


def solve_exact(
    instance: Instance, budget: float | None, curve_to: float | None, limits: SearchLimits
) -> Solution:
    """The greedy's solution, improved to the optimum unless `limits` stop the search first."""
    with nullcontext() if budget is None else instance.stored():  # no budget, no second pass
        curve = greedy.welfare_curve(instance, curve_to)
        with stage("finding the split item"):
            point = greedy.stop_at(curve, budget)
        start = greedy.solution_at(curve, point, budget)
        if point.split and curve.grids.spent.unspent(budget, point.totals[SPENT]):
            return _improve(instance, start, point, limits)
    idle = {"individuals": 0, "states": 0, "moved": 0, "stopped_by": None}
    return replace(start, greedy=start.totals, search=idle)


def _moves(
    point: Cut, slope: float, gap: float, choices: Choices
) -> tuple[dict[str, pa.Table], tuple[float, int]]:
    """The moves that could be part of a better allocation.

    The note holds the least reduced cost of the others, and the total of reduced costs that
    rounding has put below 0.
    """
    people = choices.people
    start, _, steps, keys = walk(choices)
    keyed = pa.table(keys | {"individual": arrays.take(choices.batch.ids, steps.owner)})
    is_last = greedy.is_last_taken(point.is_taken, col("efficiency"), col(RANK))
    held, last = start.copy(), arrays.to_numpy(is_last.evaluate(keyed.column))
    held[steps.owner[last]] = steps.row[last]

    totals = choices.at(np.arange(people.rows)).totals()
    changes = {name: values - people.spread(values[held]) for name, values in totals.items()}
    reduced = reduced_costs(slope, changes[SPENT], changes[GAINED])
    reduced[(changes[SPENT] >= 0) & (changes[GAINED] <= 0)] = np.inf  # no better than staying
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


def _improve(instance: Instance, start: Solution, point: Cut, limits: SearchLimits) -> Solution:
    curve, budget = start.curve, start.totals.budget
    money, welfare = curve.grids.spent, curve.grids.gained
    offers = curve.starts.select(curve.columns).schema
    slack = math.floor(money.unspent(budget, point.totals[SPENT]) / money.unit)
    slope = float(cut.split_efficiency(curve, point) * money.unit / welfare.unit)
    # Costs may have been rounded up, so the bound is that of a slightly larger budget.
    relaxed = slack + math.ceil(as_written(curve.rounding.money) / money.unit)
    gap = slope * relaxed * (1 + ROUNDING)
    changes = [(increment(name), pa.int64()) for name in curve.origin]
    schema = pa.schema([*offers, *changes, (REDUCED, pa.float64()), (SHUFFLE, pa.int64())])
    with stage("fixing individuals by reduced cost"):
        kernel = partial(_moves, point, slope, gap)
        frames, (left_out, rounding_slack) = instance.scan(kernel, {"moves": schema}, _merge)
        order = ascending(REDUCED, SHUFFLE, "individual", "alternative")
        moves = frames["moves"].sort(order).fetch(SIZES.exact_moves + 1)
    # What a set of moves could gain if it has one that the search never sees.
    unseen = math.floor(max(gap - left_out + rounding_slack, 0))
    if moves.num_rows > SIZES.exact_moves:
        cost_gcd, gain_gcd = _common_divisors(frames["moves"])
        room = slope * (relaxed // cost_gcd * cost_gcd) * (1 + ROUNDING)
        upper_bound = math.floor(room - moves[REDUCED][SIZES.exact_moves].as_py() + rounding_slack)
        unseen, moves = (
            max(unseen, upper_bound // gain_gcd * gain_gcd),
            moves.slice(0, SIZES.exact_moves),
        )

    with stage("searching the core"):
        moves, people = _by_individual(moves)
        cost, gain = (arrays.to_numpy(moves[increment(name)]) for name in (SPENT, GAINED))
        deadline, memory = time.monotonic() + limits.seconds, int(limits.megabytes * 2**20)
        within = partial(search, people, cost, gain, slope=slope, memory=memory)
        found = wider = within(slack, seconds=limits.seconds)
        if relaxed > slack:
            wider = within(relaxed, seconds=deadline - time.monotonic())
    bound = max(wider.bound, unseen)
    stopped_by = found.stopped_by or ("core size limit" if unseen > wider.gain else None)

    made = moves.take(pa.array(sorted(found.moves), pa.int64()))
    totals = {n: point.totals[n] + sum(made[increment(n)].to_pylist()) for n in curve.origin}
    best = replace(start.totals, **cut.totals_in_user_units(curve, budget, totals))
    size = max(abs(best.welfare_gain), cut.scale_of_gain(curve, point))
    searched = widen((bound - found.gain) * welfare.unit, curve.rounding.welfare, size)["gap_bound"]
    linear = Fraction(start.totals.gap_bound) - found.gain * welfare.unit
    remaining = float(max(min(searched, linear), 0))
    stopped_by = stopped_by if remaining else None
    warn_of_stop(stopped_by, remaining)
    proven = not stopped_by and remaining <= OPTIMAL_WITHIN * size
    best = replace(best, gap_bound=remaining, optimal=proven)
    report = {
        "individuals": found.individuals,
        "states": found.most_states,
        "moved": made.num_rows,
        "stopped_by": stopped_by,
    }
    allocation = partial(_with_moves, start, arrays.conform(made, offers))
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
