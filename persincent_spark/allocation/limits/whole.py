"""From shares of moves to whole records: integer programs on a core, checked exactly.

`round_to_whole` frees a few moves near the linear optimum. `prove`, for `exact`, rules out in a
pass the moves that lose too much, and has HiGHS try all the rest.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from persincent_spark.allocation.limits import highs
from persincent_spark.allocation.limits.core import Core, CoreRelaxation
from persincent_spark.allocation.limits.highs import LARGEST_BOUND, Matrix, diagonal
from persincent_spark.allocation.limits.measures import GAIN, SHIFTED, SPEND
from persincent_spark.allocation.limits.menus import Pricing
from persincent_spark.allocation.limits.passes import ReducedCostLevels
from persincent_spark.allocation.limits.prices import PriceSearch
from persincent_spark.allocation.limits.program import Inequality
from persincent_spark.allocation.options import SearchLimits
from persincent_spark.kernels.segments import Bools, Floats, Hashes, Ints

# The first try may change so many moves, and visit so many nodes. Each further try takes more.
FREE_MOVES = 200
FREE_MOVES_PER_ROW = 4
NODES = 200
WIDENINGS = (1, 4, 16, 64)
CLOSE_ENOUGH = 2e-5  # of the gain
WHOLE = 1e-9  # a share of a move that is this near to 0 or 1 is whole
MOST_UNITS = 10_000  # in a typical move, for HiGHS to be given whole numbers
MARGINS = (0.0, 1e-5, 1e-3)  # HiGHS keeps rows to a tolerance; a row that it broke gets a margin
MOST_SAVINGS = 2000  # exchanges that are tried, for the same gain at less cost

# HiGHS has no limit on memory, so that is a limit on the moves and on the nodes that it gets.
MOVES_PER_MEGABYTE = 10
NODES_PER_MEGABYTE = 1000
MOST_NODES = 2**31 - 1
PROOF_TOLERANCE = 1e-9  # of the gain: what HiGHS's own tolerances leave open


class WholePlan(NamedTuple):
    """An allocation: everyone's best option at `pricing`, unless one of `options` is hers."""

    pricing: Pricing
    options: Hashes
    totals: Ints

    @property
    def gain(self) -> int:
        return int(self.totals[GAIN])


class WholeMoves(NamedTuple):
    """The result of an integer program on a core."""

    moves: Ints | None  # they keep every row exactly
    bound: float  # on the gain of any moves that do; −∞ if there are none
    nodes: int
    is_finished: bool


@dataclass(frozen=True)
class IntegerRows:
    """A core's rows as HiGHS takes them. Columns are the moves, then the floors' reserves."""

    matrix: Matrix
    at_most: Floats
    unit: Floats  # of each of the program's rows, which come first

    @classmethod
    def of(cls, core: Core) -> "IntegerRows":
        """A row of a few whole multiples is given in those, so that no tolerance can blur it."""
        model, program = core.model, core.model.program
        by_tally = core.changes.tocsr()
        with_reserves = {program.budget, *program.floors} if program.floors else set()
        unit = model.scale.copy()
        at_most = []
        for at, row in enumerate(program.rows):
            step = _common_step(row, by_tally)
            slack = row.slack(core.totals)
            if at not in with_reserves and step * MOST_UNITS > model.scale[at]:
                unit[at] = step
                slack = slack // step * step
            at_most.append(float(slack / Fraction(unit[at])))

        sparse = highs.sparse()
        rows = diagonal(1 / unit) @ sparse.hstack([core.uses, model.reserves])
        choose_one = core.choose_one(rows.shape[1])
        bounds = np.clip(at_most, -LARGEST_BOUND, LARGEST_BOUND)
        return cls(
            matrix=sparse.vstack([rows, choose_one], format="csr"),
            at_most=np.append(bounds, np.ones(choose_one.shape[0])),
            unit=unit,
        )


def _common_step(row: Inequality, changes: Matrix) -> Fraction:
    """What each move's use of the row is a multiple of. `changes` is by tally and move, as CSR."""
    steps = []
    for tally, coefficient in row.terms.items():
        amounts = changes.data[changes.indptr[tally] : changes.indptr[tally + 1]]
        steps.append(coefficient * int(np.gcd.reduce(amounts)))
    denominator = math.lcm(*(step.denominator for step in steps))
    return Fraction(math.gcd(*(int(step * denominator) for step in steps)), denominator)


def best_moves(core: Core, within: float = 0.0, **options: Any) -> WholeMoves:
    """The core's best moves, to `within` that share of the gain. `options` are HiGHS's."""
    program = core.model.program
    base = int(core.totals[GAIN])
    if not len(core):
        if program.holds(core.totals):
            return WholeMoves(np.arange(0), base, nodes=0, is_finished=True)
        return WholeMoves(None, -np.inf, nodes=0, is_finished=True)

    rows = IntegerRows.of(core)
    gains = core.change(GAIN)
    unit = max(float(np.gcd.reduce(gains)), core.model.gain / MOST_UNITS)
    reserves = len(program.floors)
    # A last column that costs nothing to take holds the gain so far, which `within` is a share of.
    base_cost = -abs(base) / unit if within > 0 else 0.0
    cost = np.concatenate([-gains / unit, np.zeros(reserves), [base_cost]])
    upper = np.concatenate([np.ones(len(core)), np.full(reserves, np.inf), [1.0]])
    matrix = highs.sparse().hstack([rows.matrix, np.zeros((len(rows.at_most), 1))], format="csr")

    was_broken = np.zeros(len(rows.at_most), dtype=bool)
    first = None  # only the search without margins gives a bound
    for margin in MARGINS:
        at_most = np.where(was_broken, rows.at_most - margin, rows.at_most)
        found = highs.solve_integer(
            cost, upper, len(core), matrix, at_most, mip_rel_gap=within, **options
        )
        if first is None:
            bound = base - (found.bound - cost[-1]) * unit
            first = WholeMoves(None, bound, found.nodes, found.is_finished)
        if found.x is None:
            break
        moves = np.flatnonzero(found.x[: len(core)] > 0.5)
        broken = [at for at, slack in enumerate(program.slacks(core.after(moves))) if slack < 0]
        if not broken:
            return first._replace(moves=moves)
        was_broken[broken] = True
    assert first is not None
    return first


def round_to_whole(core: Core, relaxed: CoreRelaxation, objective: Pricing) -> WholePlan | None:
    """Whole records near the linear optimum. Work is limited by nodes, so the result repeats."""
    is_made = relaxed.taken > 1 - WHOLE
    for widening in WIDENINGS:
        is_free = _free_moves(core, relaxed, objective, widening)
        free = np.flatnonzero(is_free)
        fixed = np.flatnonzero(is_made & ~is_free)
        near = replace(core.only(free), totals=core.after(fixed))
        moves = best_moves(near, CLOSE_ENOUGH, node_limit=NODES * widening).moves
        if moves is not None:
            return plan_of(core, np.append(fixed, free[moves]))
    return None


def _free_moves(core: Core, relaxed: CoreRelaxation, objective: Pricing, widening: int) -> Bools:
    """The moves made in part, and those that cost least to make or to undo: in all, and by row."""
    people, taken = core.people, relaxed.taken
    is_made = taken > 1 - WHOLE
    is_partial = (taken > WHOLE) & ~is_made
    reduced_cost = core.reduced_cost(core.model.pricing(objective, relaxed.prices))
    best = people.spread(np.minimum(people.min(reduced_cost), 0.0))
    loss = np.where(is_made, -best, reduced_cost - best)
    order = np.argsort(loss, kind="stable")

    is_free = is_partial.copy()
    is_free[order[: FREE_MOVES * widening]] = True
    # What each row would gain or lose if the parts were rounded the wrong way.
    at_stake = abs(core.uses) @ np.where(is_partial, np.minimum(taken, 1 - taken), 0.0)
    uses = (core.uses @ diagonal(np.where(is_made, -1.0, 1.0)))[:, order].tocsr().sorted_indices()
    for row, stake in enumerate(at_stake):
        span = slice(uses.indptr[row], uses.indptr[row + 1])
        moves = order[uses.indices[span]]
        for amounts in (uses.data[span], -uses.data[span]):
            helps = amounts > 0
            is_free[_nearest_for_row(moves[helps], amounts[helps], loss, stake, widening)] = True
    # Whoever may get a new move must be free to give up the one that she has.
    is_free |= is_made & people.spread(people.any(is_free))
    return is_free


def _nearest_for_row(
    moves: Ints, amounts: Floats, loss: Floats, at_stake: float, widening: int
) -> Ints:
    """Some of the `moves` that push one row the same way, which come from the least loss."""
    count = FREE_MOVES_PER_ROW * widening
    # The nearest may all be small, so add those that lose least for what they make up.
    cheapest = np.argsort(loss[moves] / np.minimum(amounts, at_stake or 1), kind="stable")
    is_needed = np.cumsum(amounts[cheapest]) - amounts[cheapest] < at_stake * widening
    return np.append(moves[:count], moves[cheapest[is_needed][: 4 * count]])


def plan_of(core: Core, moves: Ints) -> WholePlan:
    """The plan that makes these moves. Whoever can gain the same for less money does."""
    people = core.people
    no_move = len(core)  # one past the last
    held = np.full(len(people), no_move)
    held[people.owner[moves]] = moves
    gain, spend, shifted = (np.append(core.change(tally), 0) for tally in (GAIN, SPEND, SHIFTED))

    def saves(new: Any, old: Any) -> Any:
        is_cheaper = spend[new] < spend[old]
        shifts_fewer = (spend[new] == spend[old]) & (shifted[new] < shifted[old])
        return (gain[new] == gain[old]) & (is_cheaper | shifts_fewer)

    def totals_after(move: int) -> Ints:
        return core.totals if move == no_move else core.after(np.array([move]))

    # All that each individual could hold instead: any of her moves, or none.
    owners = np.append(people.owner, np.arange(len(people)))
    others = np.append(np.arange(len(core)), np.full(len(people), no_move))
    totals = core.after(moves)
    for at in np.flatnonzero(saves(others, held[owners]))[:MOST_SAVINGS]:
        new, old = others[at], held[owners[at]]
        if saves(new, old):  # she may have changed since
            exchanged = totals + totals_after(new) - totals_after(old)
            if core.model.program.holds(exchanged):
                held[owners[at]] = new
                totals = exchanged
    return WholePlan(core.pricing, core.option[held[held != no_move]], totals)


class Proof(NamedTuple):
    """The best plan known, a bound on any plan's gain, and the summary's `search`."""

    plan: WholePlan | None
    bound: Fraction | None  # None if there is no plan at all
    report: dict[str, Any]


def prove(
    prices: PriceSearch, at: Floats, linear: Fraction, plan: WholePlan | None, limits: SearchLimits
) -> Proof:
    """Look for a plan that beats `plan`. `linear` is the bound at the prices `at`."""
    step = prices.survey.gain_gcd or 1  # a better plan gains at least this much more
    noise = PROOF_TOLERANCE * (abs(float(linear)) + prices.model.gain)
    report: dict[str, Any] = {"individuals": 0, "states": 0, "moved": 0, "stopped_by": None}
    gap = math.inf
    if plan is not None:
        gap = float(linear - plan.gain - step) + 2 * noise
        if gap < 0:
            return Proof(plan, Fraction(plan.gain), report)

    most_moves = int(limits.megabytes * MOVES_PER_MEGABYTE)
    most_nodes = min(math.ceil(limits.megabytes * NODES_PER_MEGABYTE), MOST_NODES)
    core, least_loss_left_out = _core_within(prices, at, gap, most_moves)
    found = best_moves(core, time_limit=limits.seconds, node_limit=most_nodes)
    report["individuals"] = len(core.people)
    report["states"] = found.nodes
    if found.moves is not None:
        other = plan_of(core, found.moves)
        if plan is None or other.gain > plan.gain:
            plan = other
            report["moved"] = len(other.options)

    unseen = float(linear) - least_loss_left_out  # the most with a move that the search never saw
    bound = min(max(found.bound, unseen), float(linear))
    if plan is None and bound == -math.inf:
        return Proof(None, None, report)
    if plan is not None and bound <= plan.gain + max(noise, step - noise):
        return Proof(plan, Fraction(plan.gain), report)
    report["stopped_by"] = _stopped_by(found, most_nodes, unseen)
    reachable = Fraction(math.floor((bound + noise) / step) * step)
    return Proof(plan, min(reachable, linear), report)


def _stopped_by(found: WholeMoves, most_nodes: int, unseen: float) -> str:
    if found.is_finished:
        return "memory limit" if unseen >= found.bound else "solver's precision"
    return "memory limit" if found.nodes >= most_nodes else "time limit"


def _core_within(prices: PriceSearch, at: Floats, gap: float, most: int) -> tuple[Core, float]:
    """Up to `most` moves that lose no more than `gap`, and the least that any other loses."""
    model = prices.model
    pricing = model.pricing(prices.gain, at)
    top = np.nextafter(gap, np.inf) if gap < math.inf else model.gain * 2.0**30
    levels = ReducedCostLevels(top * 2.0 ** (np.arange(-480, 1) / 8))  # 8 to each doubling
    response = prices.passes.respond(pricing, levels)
    counts = response.counts
    room = most - (np.cumsum(counts) - counts)
    chances = np.clip(room / np.maximum(counts, 1), 0.0, 1.0)
    if gap < math.inf:
        chances[-1] = 0.0
    moves = prices.passes.sample(pricing, levels, chances)
    core = Core.of(model, pricing, response.totals, moves)

    cut_short = np.flatnonzero((chances < 1) & (counts > 0))
    if not len(cut_short):
        return core, math.inf
    lower_edges = np.append(0.0, levels.edges)
    return core, float(lower_edges[cut_short[0]])
