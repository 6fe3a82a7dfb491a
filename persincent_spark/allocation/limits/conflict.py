"""The message for limits that cannot all hold: a small set of them, and by how much."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from persincent_spark.allocation.limits import highs
from persincent_spark.allocation.limits.core import Core, CoreRelaxation
from persincent_spark.allocation.limits.prices import Conflict, PriceSearch
from persincent_spark.allocation.limits.program import Inequality, Program
from persincent_spark.allocation.limits.whole import NODES, IntegerRows
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Floats

MOST_TRIES = 60  # of smaller sets
MOST_SHOWN = 8
WHOLE_UNIT = 1e-6  # a shortfall that passes a whole number of units by less is that number
LOSSES = "Options with a cost and a negative gain are left out: nobody is paid for a loss."


class Infeasible(InputError):
    """Limits that no allocation keeps."""


def linear_conflict(search: PriceSearch, conflict: Conflict) -> InputError:
    """For rows that not even shares of records could keep.

    The sample suggests a smaller set, and a pass over everyone confirms it.
    """
    program, typical = search.model.program, search.model.typical_prices
    numbers = np.arange(len(program.rows))

    def least_excess(rows: Sequence[int], caps: Floats) -> CoreRelaxation | None:
        no_prices = np.zeros(len(numbers))
        kept = np.isin(numbers, rows)
        return conflict.core.relax(search.nothing, no_prices, caps, weighted=True, kept=kept)

    def conflicts(rows: Sequence[int]) -> bool:
        least = least_excess(rows, typical)
        return least is not None and bool(least.excess.any())

    ray = conflict.ray
    rows = _fewer(sorted(np.flatnonzero(ray), key=lambda at: ray[at] / typical[at]), conflicts)
    worst = _one_to_relax(program, rows)
    least = least_excess(rows, np.where(numbers == worst, typical, np.inf))
    if least is not None and least.prices[worst] and (short := search.shortfall(least.prices)):
        ray = least.prices
    else:  # the smaller set conflicts only in the sample
        short = search.shortfall(ray)
        worst = _one_to_relax(program, np.flatnonzero(ray).tolist())
    return _error(search, np.flatnonzero(ray).tolist(), worst, short / ray[worst], "")


def whole_conflict(search: PriceSearch, core: Core) -> InputError:
    """For rows that only whole records cannot keep. `core` has every move."""
    program = core.model.program
    given = IntegerRows.of(core)
    height, width = given.matrix.shape
    choose_one = np.arange(len(program.rows), height)
    # One more column holds the excess, which is all that costs.
    cost = np.append(np.zeros(width), 1.0)
    upper = np.full(width + 1, np.inf)
    upper[: len(core)] = 1.0

    def least_excess(rows: Sequence[int], may_break: int | None) -> float:
        excess = np.zeros((height, 1))
        if may_break is not None:
            excess[may_break] = -1.0
        kept = np.append(np.sort(rows), choose_one).astype(np.int64)
        matrix = highs.sparse().hstack([given.matrix, excess], format="csr")[kept, :]
        at_most = given.at_most[kept]
        return highs.solve_integer(cost, upper, len(core), matrix, at_most, node_limit=NODES).bound

    rows = _fewer(range(len(program.rows)), lambda rows: least_excess(rows, None) == np.inf)
    worst = _one_to_relax(program, rows)
    # Its bound was rounded down to what whole records can reach.
    spare = float(program.rows[worst].slack(core.totals)) - given.at_most[worst] * given.unit[worst]
    short = least_excess(rows, worst) * given.unit[worst] - spare
    return _error(search, sorted(rows), worst, short, " with whole records")


def _fewer(rows: Sequence[int], conflicts: Callable[[Sequence[int]], bool]) -> list[int]:
    """Drop rows while the rest still conflict: in halves, then quarters, down to single ones."""
    kept = list(rows)
    size = len(rows)
    tries = 0
    while size > 1:
        size = (size + 1) // 2
        at = 0
        while at < len(kept) and tries < MOST_TRIES:
            tries += 1
            rest = kept[:at] + kept[at + size :]
            if rest and conflicts(rest):
                kept = rest
            else:
                at += size
    return kept


def _one_to_relax(program: Program, rows: Sequence[int]) -> int:
    """The row to state the shortfall in: a plain total, and a minimum unless there are many."""
    wants_minimum = sum(program.rows[at].is_minimum for at in rows) <= 2

    def fitness(at: int) -> tuple[bool, ...]:
        row = program.rows[at]
        return at not in program.floors, not row.is_ratio, row.is_minimum == wants_minimum

    return max(sorted(rows), key=fitness)


def _error(
    search: PriceSearch, rows: Sequence[int], worst: int, short: float, how: str
) -> InputError:
    """`short` is by how many grid units the row `worst` is missed."""
    program = search.model.program
    are_several = len(rows) > 1
    what = "these limits cannot all hold" if are_several else "this limit cannot hold"
    lines = [f"{what}{how}:"]

    others = [at for at in rows if at != worst]
    shown = sorted([worst, *others][:MOST_SHOWN])
    lines += [f"  {program.rows[at].label}" for at in shown]
    if len(rows) > MOST_SHOWN:
        lines.append(f"  and {len(rows) - MOST_SHOWN:,} more")

    row = program.rows[worst]
    amount = _in_user_units(program, row, short)
    if 0 < amount < np.inf:
        opening = "With the others kept" if are_several else "At best"
        unit = f" of {row.measure}" if row.is_ratio else ""
        lines.append(f"{opening}, {row.label} is missed by {amount:.6g}{unit} or more.")
    # A row that paying nobody breaks asks for moves, and those that lower welfare might have done.
    demands = [program.rows[at] for at in rows if at not in program.floors]
    if search.survey.losses and any(each.bound < 0 and each.measure != "gain" for each in demands):
        lines.append(LOSSES)
    return Infeasible("\n".join(lines))


def _in_user_units(program: Program, row: Inequality, short: float) -> float:
    """A shortfall, from the bound as the user wrote it."""
    if row.rounded_by and np.isfinite(short):
        short = float(math.ceil(short - WHOLE_UNIT) - row.rounded_by)
    return short * float(program.grids[row.measure].unit)
