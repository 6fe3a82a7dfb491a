"""From shares of moves to whole records: integer programs on a core, checked exactly."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from persincent_spark.allocation.limits import highs
from persincent_spark.allocation.limits.core import Core, Relaxed, diagonal
from persincent_spark.allocation.limits.highs import Matrix
from persincent_spark.allocation.limits.menus import GAIN, SHIFTED, SPEND
from persincent_spark.allocation.limits.passes import Pricing
from persincent_spark.kernels.segments import Bools, Floats, Hashes, Ints

NEAREST, NEAREST_PER_ROW = (
    200,
    4,
)  # moves that the first try may change; each try takes 4 times more
NODES, TRIES = 200, 4
CLOSE_ENOUGH = 2e-5  # of the gain
MARGINS = (0.0, 1e-5, 1e-3)  # HiGHS keeps rows to a tolerance; a row that it broke gets a margin


class Plan(NamedTuple):
    """An allocation: everyone's best option at `pricing`, unless one of `options` is hers."""

    pricing: Pricing
    options: Hashes
    totals: Ints


class Found(NamedTuple):
    """The result of an integer program."""

    moves: Ints | None  # they keep every row exactly
    bound: float  # on the gain of any moves that do; −∞ if there are none
    nodes: int
    is_finished: bool


@dataclass(frozen=True)
class Inequalities:
    """A core's rows as HiGHS takes them. Columns are the moves, then the floors' reserves."""

    matrix: Matrix
    at_most: Floats
    unit: Floats  # of each of the program's rows, which come first

    @classmethod
    def of(cls, core: Core) -> "Inequalities":
        """A row of a few whole multiples is given in those, so that no tolerance can blur it."""
        model, sparse, program = core.model, highs.sparse(), core.model.program
        by_tally, unit, at_most = core.changes.tocsr(), model.scale.copy(), []
        with_reserves = {program.budget, *program.floors} if program.floors else set()
        for at, row in enumerate(program.rows):
            uses = [
                (by, by_tally.data[by_tally.indptr[tally] : by_tally.indptr[tally + 1]])
                for tally, by in row.terms.items()
            ]
            step, slack = (
                _gcd([by * int(np.gcd.reduce(u)) for by, u in uses]),
                row.slack(core.totals),
            )
            if at not in with_reserves and step * 10_000 > model.scale[at]:
                unit[at], slack = step, slack // step * step
            at_most.append(max(min(float(slack / Fraction(unit[at])), 1e15), -1e15))
        rows = diagonal(1 / unit) @ sparse.hstack([core.uses, model.reserves])
        ones = core.choose_one(rows.shape[1])
        bounds = np.append(at_most, np.ones(ones.shape[0]))
        return cls(sparse.vstack([rows, ones], format="csr"), bounds, unit)


def _gcd(values: list[Fraction]) -> Fraction:
    below = math.lcm(*(each.denominator for each in values))
    return Fraction(math.gcd(*(int(each * below) for each in values)), below)


def search(core: Core, within: float = 0.0, **options: Any) -> Found:
    """The core's best moves, to `within` that share of the gain. `options` are HiGHS's."""
    program, base = core.model.program, int(core.totals[GAIN])
    if not len(core):
        holds = program.holds(core.totals)
        return Found(np.arange(0) if holds else None, base if holds else -np.inf, 0, True)
    gains, rows = core.change(GAIN), Inequalities.of(core)
    unit = max(float(np.gcd.reduce(gains)), core.model.gain / 10_000)
    reserves = len(program.floors)
    # A last column that costs nothing to take holds the gain so far, which `within` is a share of.
    cost = np.concatenate([-gains / unit, np.zeros(reserves), [-abs(base) / unit * (within > 0)]])
    upper = np.concatenate([np.ones(len(core)), np.full(reserves, np.inf), [1.0]])
    matrix = highs.sparse().hstack([rows.matrix, np.zeros((len(rows.at_most), 1))], format="csr")
    tight, first = np.zeros(len(rows.at_most), dtype=bool), None
    for margin in MARGINS:
        at_most = rows.at_most - margin * tight
        found = highs.solve_integer(
            cost, upper, len(core), matrix, at_most, mip_rel_gap=within, **options
        )
        bound = base - (found.bound - cost[-1]) * unit
        first = first or Found(None, bound, found.nodes, found.is_finished)
        if found.x is None:
            break
        moves = np.flatnonzero(found.x[: len(core)] > 0.5)
        broken = [at for at, slack in enumerate(program.slacks(core.after(moves))) if slack < 0]
        if not broken:
            return first._replace(moves=moves)
        tight[broken] = True
    assert first is not None
    return first


def round_to_whole(core: Core, relaxed: Relaxed, objective: Pricing) -> Plan | None:
    """Whole records near the linear optimum. Work is limited by nodes, so the result repeats."""
    is_made = relaxed.taken > 1 - 1e-9
    for widening in (4**n for n in range(TRIES)):
        is_free = _nearest(core, relaxed, objective, widening)
        free, made = np.flatnonzero(is_free), np.flatnonzero(is_made & ~is_free)
        near = replace(core.only(free), totals=core.after(made))
        moves = search(near, CLOSE_ENOUGH, node_limit=NODES * widening).moves
        if moves is not None:
            return plan_of(core, np.append(made, free[moves]))
    return None


def _nearest(core: Core, relaxed: Relaxed, objective: Pricing, widening: int) -> Bools:
    """The moves made in part, and those that cost least to make or to undo: in all, and by row."""
    people, is_made = core.people, relaxed.taken > 1 - 1e-9
    reduced = core.reduced(core.model.pricing(objective, relaxed.prices))
    best = people.spread(np.minimum(people.min(reduced), 0.0))
    loss = np.where(is_made, -best, reduced - best)
    order, is_free = np.argsort(loss, kind="stable"), (relaxed.taken > 1e-9) & ~is_made
    # What each row would gain or lose if the parts were rounded the wrong way.
    at_stake = abs(core.uses) @ (np.minimum(relaxed.taken, 1 - relaxed.taken) * is_free)
    is_free[order[: NEAREST * widening]] = True
    uses = (core.uses @ diagonal(np.where(is_made, -1.0, 1.0)))[:, order].tocsr().sorted_indices()
    for row, sign in product(range(len(at_stake)), (1, -1)):
        span = slice(*uses.indptr[row : row + 2])
        amounts = sign * uses.data[span]
        moves, amounts = order[uses.indices[span][amounts > 0]], amounts[amounts > 0]
        is_free[moves[: NEAREST_PER_ROW * widening]] = True
        # The nearest may all be small, so add those that lose least for what they make up.
        cheapest = np.argsort(loss[moves] / np.minimum(amounts, at_stake[row] or 1), kind="stable")
        is_needed = np.cumsum(amounts[cheapest]) - amounts[cheapest] < at_stake[row] * widening
        is_free[moves[cheapest[is_needed][: 4 * NEAREST_PER_ROW * widening]]] = True
    found: Bools = is_free | (is_made & people.spread(people.any(is_free)))
    return found


def plan_of(core: Core, moves: Ints) -> Plan:
    """The plan that makes these moves. Whoever can gain the same for less money does."""
    people, totals = core.people, core.after(moves)
    held = np.full(len(people), len(core))  # one past the last move stands for no move
    held[people.owner[moves]] = moves
    gain, spend, shifted = (np.append(core.change(tally), 0) for tally in (GAIN, SPEND, SHIFTED))
    owner = np.append(people.owner, np.arange(len(people)))
    other = np.append(np.arange(len(core)), np.full(len(people), len(core)))

    def saves(new: Any, old: Any) -> Any:
        less = (spend[new] < spend[old]) | (spend[new] == spend[old]) & (
            shifted[new] < shifted[old]
        )
        return (gain[new] == gain[old]) & less

    def change(move: int) -> Ints:
        return core.after(np.arange(move, min(move + 1, len(core))))

    for at in np.flatnonzero(saves(other, held[owner]))[: 10 * NEAREST]:
        new, old = other[at], held[owner[at]]
        if saves(new, old) and core.model.program.holds(then := totals + change(new) - change(old)):
            held[owner[at]], totals = new, then
    return Plan(core.pricing, core.option[held[held < len(core)]], totals)
