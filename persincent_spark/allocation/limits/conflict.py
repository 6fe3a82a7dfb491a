"""The message for limits that cannot all hold: a small set of them, and by how much."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from persincent_spark.allocation.limits import highs
from persincent_spark.allocation.limits.core import Core
from persincent_spark.allocation.limits.prices import Conflict, PriceSearch
from persincent_spark.allocation.limits.program import Program
from persincent_spark.allocation.limits.whole import NODES, Inequalities
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Bools

MOST_TRIES, SHOWN = 60, 8
LOSSES = "Options with a cost and a negative gain are left out: nobody is paid to lower welfare."


class Infeasible(InputError):
    """Limits that no allocation keeps."""


def linear_conflict(search: PriceSearch, conflict: Conflict) -> InputError:
    """For rows that not even shares of records could keep.

    The sample suggests a smaller set, and a pass over everyone confirms it.
    """
    model, core, ray = search.model, conflict.core, conflict.ray
    zeros, caps = np.zeros(len(ray)), model.gain / model.scale

    def conflicts(rows: Sequence[int]) -> bool:
        least = core.relax(search.nothing, zeros, caps, weighted=True, kept=_mask(rows, len(ray)))
        return least is not None and bool(least.excess.any())

    rows = _fewer(sorted(np.flatnonzero(ray), key=lambda at: ray[at] / caps[at]), conflicts)
    worst = _one_to_relax(model.program, rows)
    alone = np.where(np.arange(len(ray)) == worst, caps, np.inf)
    least = core.relax(search.nothing, zeros, alone, weighted=True, kept=_mask(rows, len(ray)))
    if least and least.prices[worst] and (short := search.shortfall(least.prices)):
        ray = least.prices
    else:
        short, worst = (
            search.shortfall(ray),
            _one_to_relax(model.program, np.flatnonzero(ray).tolist()),
        )
    return _error(search, np.flatnonzero(ray).tolist(), worst, short / ray[worst], "")


def whole_conflict(search: PriceSearch, core: Core) -> InputError:
    """For rows that only whole records cannot keep. `core` has every move."""
    program, given, sparse = core.model.program, Inequalities.of(core), highs.sparse()
    count, (height, width) = len(program.rows), given.matrix.shape
    upper = np.append(np.ones(len(core)), np.full(width + 1 - len(core), np.inf))

    def least_excess(rows: Sequence[int], soft: int | None) -> float:
        kept = np.append(np.sort(rows), np.arange(count, height)).astype(np.int64)
        excess = -(np.arange(height) == soft).astype(np.float64)[:, None]
        matrix = sparse.hstack([given.matrix, excess], format="csr")[kept, :]
        cost, at_most = np.eye(1, width + 1, width)[0], given.at_most[kept]
        return highs.solve_integer(cost, upper, len(core), matrix, at_most, node_limit=NODES).bound

    rows = _fewer(range(count), lambda rows: least_excess(rows, None) == np.inf)
    worst = _one_to_relax(program, rows)
    # Its bound was rounded down to what whole records can reach.
    spare = float(program.rows[worst].slack(core.totals)) - given.at_most[worst] * given.unit[worst]
    short = least_excess(rows, worst) * given.unit[worst] - spare
    return _error(search, sorted(rows), worst, short, " with whole records")


def _mask(rows: Sequence[int], count: int) -> Bools:
    return np.isin(np.arange(count), rows)


def _fewer(rows: Sequence[int], conflicts: Callable[[Sequence[int]], bool]) -> list[int]:
    """Drop rows while the rest still conflict: in halves, then quarters, down to single ones."""
    kept, size, tries = list(rows), len(rows), 0
    while size > 1:
        size, at = (size + 1) // 2, 0
        while at < len(kept) and tries < MOST_TRIES:
            rest, tries = kept[:at] + kept[at + size :], tries + 1
            kept, at = (rest, at) if rest and conflicts(rest) else (kept, at + size)
    return kept


def _one_to_relax(program: Program, rows: Sequence[int]) -> int:
    """The row to state the shortfall in: a plain total, and a minimum unless there are many."""
    minimums = sum(program.rows[at].is_minimum for at in rows)

    def fitness(at: int) -> tuple[bool, ...]:
        row = program.rows[at]
        return at not in program.floors, len(row.terms) == 1, row.is_minimum == (minimums <= 2)

    return max(sorted(rows), key=fitness)


def _error(
    search: PriceSearch, rows: Sequence[int], worst: int, short: float, how: str
) -> InputError:
    program = search.model.program
    row = program.rows[worst]
    shown = [worst, *(at for at in rows if at != worst)][:SHOWN]
    lines = [f"  {program.rows[at].label}" for at in sorted(shown)]
    lines += [f"  and {len(rows) - SHOWN:,} more"] * (len(rows) > SHOWN)
    if row.rounded_by and np.isfinite(short):
        short = float(math.ceil(short - 1e-6) - row.rounded_by)
    amount = short * float(program.grids[row.measure].unit)
    if 0 < amount < np.inf:
        others = "With the others kept, " * (len(rows) > 1) or "At best, "
        unit = f" of {row.measure}" * (len(row.terms) > 1)
        lines.append(f"{others}{row.label} is missed by {amount:.6g}{unit} or more.")
    # A row that paying nobody breaks asks for moves, and those that lower welfare might have done.
    demands = [program.rows[at] for at in rows if at not in program.floors]
    if search.survey.losses and any(each.bound < 0 and each.measure != "gain" for each in demands):
        lines.append(LOSSES)
    what = "these limits cannot all hold" if len(rows) > 1 else "this limit cannot hold"
    return Infeasible("\n".join([f"{what}{how}:", *lines]))
