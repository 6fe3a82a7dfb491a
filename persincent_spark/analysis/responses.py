"""Best responses to one rate for everybody, at every rate at once.

As a rate rises, each individual makes a fixed sequence of moves, each at its own threshold. Under a
rate per unit of welfare, subsidy or tax alike, she maximises rate × gain − cost, so her moves are
the steps between her LP-extremes. Under a flat amount she has one move, to her cheapest alternative
that gains anything. One pass lists the moves; the rate is then a look-up in their global order.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.choices import Choices, Defaults
from persincent_spark.allocation.columns import GAINED, PEOPLE, RANK, SHIFTED
from persincent_spark.allocation.instance import Instance
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Frame, Ordered
from persincent_spark.engines.expressions import Expr, ascending, col, lit
from persincent_spark.kernels.hull import lp_extremes
from persincent_spark.kernels.segments import Array, Floats, Ints, Segments

LOST = "_lost"  # the intrinsic utility given up, on the money grid
POSSIBLE = "_possible"  # the gain of every move, made or not
# Both are a move's least rate, in grid units. The threshold never falls from one of her moves to
# the next, and so gives the order; the rate is one correctly rounded division, and so is shown.
THRESHOLD, RATE = "_threshold", "_rate"
ADDED = (LOST, GAINED, SHIFTED, PEOPLE)
# A cost is a product of a few rounded floats, and must still fit a budget that it equals.
COST_TOLERANCE = 2.0**-49


@dataclass(frozen=True)
class RateResponse:
    """Everyone's moves under one kind of rate."""

    moves: Frame
    base: str  # what the rate is paid on: GAINED or PEOPLE
    base_unit: Fraction  # cost in units of `spent` = rate × base × this

    def _running(self, column: str) -> Ordered:
        order = ascending(THRESHOLD, "individual", RANK)
        narrow = self.moves.select([THRESHOLD, "individual", RANK, column])
        return narrow.accumulate(order, {"total": (column, 0)})

    def reaching(self, gain: int) -> Expr:
        """The moves made at the lowest rate that gains this much; all of them if none does."""
        if gain <= 0:
            return col(THRESHOLD) <= 0.0
        _, enough = self._running(GAINED).cut("total", gain - 1)
        return _made_up_to(enough[THRESHOLD].as_py() if enough else None, inclusive=True)

    def within(self, budget: Fraction | None) -> Expr:
        """The moves made at the highest rate that costs at most `budget` money units."""
        if budget is None:
            return lit(True)
        most = float(min(budget / self.base_unit, Fraction(10) ** 300)) * (1 + COST_TOLERANCE)
        over = self._running(self.base).frame.where(col("total").as_float() * col(THRESHOLD) > most)
        first = over.total([], {THRESHOLD: ("min", THRESHOLD)}).fetch()[THRESHOLD][0].as_py()
        # All who share a threshold move together, so one who does not fit rules out the rate.
        return _made_up_to(first, inclusive=False)

    def totals(self, made: Expr) -> list[dict[str, Any]]:
        """By group, if any: what the moves that are `made` add up to, and their highest rate."""
        aggregates: Aggregates = {
            **{name: ("sum", made.choose(col(name), 0)) for name in ADDED},
            POSSIBLE: ("sum", GAINED),
            RATE: ("max", made.choose(col(RATE), 0.0)),
        }
        keys = ["group"] if "group" in self.moves.schema.names else []
        rows: list[dict[str, Any]] = self.moves.total(keys, aggregates).fetch().to_pylist()
        return rows


def _made_up_to(threshold: float | None, *, inclusive: bool) -> Expr:
    if threshold is None:
        return lit(True)
    return col(THRESHOLD) <= (threshold if inclusive else math.nextafter(threshold, 0.0))


@dataclass(frozen=True)
class Responses:
    """Everyone's moves under a rate per unit of welfare, and under a flat amount."""

    per_unit: RateResponse
    flat: RateResponse
    losses: Frame | None  # LOST for each row that may be paid for, where incentives differ from it


def _named(choices: Choices, rows: Ints, *roles: str) -> dict[str, arrays.Column]:
    table = choices.batch.table
    return {role: arrays.take(table[role], rows) for role in roles if role in table.column_names}


def _moves(choices: Choices, rows: Ints, rank: Ints, threshold: Floats | None) -> pa.Table:
    """The moves to `rows`, by individual and rank. With no threshold, the amount is flat."""
    first = rank == 1

    def added(values: Array) -> Array:
        return np.where(first, values, np.diff(values, prepend=0))

    cost = added(choices.cost.take(rows)).astype(np.float64)
    rate = cost if threshold is None else cost / added(choices.gain.take(rows))
    columns = {
        RANK: rank,
        THRESHOLD: rate if threshold is None else threshold,
        RATE: rate,
        LOST: added(choices.at(rows).record_cost()),
        GAINED: added(choices.at(rows).record_gain()),
        SHIFTED: first.astype(np.int64),
        PEOPLE: first * choices.headcount().take(choices.people.owner.take(rows)),
    }
    return pa.table(_named(choices, rows, "individual", "group") | columns)


def _respond(with_losses: bool, choices: Choices) -> tuple[dict[str, pa.Table], None]:
    if with_losses:
        terms = choices.grids.terms.only_draws()
        choices = Choices.of(choices.batch, replace(choices.grids, terms=terms), Defaults())
    people, (cost, gain), name = choices.people, choices.open_points(), choices.batch.name
    steps = lp_extremes(people, cost, gain, name, choices.default)
    better = np.flatnonzero(gain > 0)
    movers, price = Segments.of(people.owner.take(better)), cost.take(better)
    cheapest = better.take(
        movers.first(price == movers.spread(movers.min(price)), -gain.take(better))
    )
    tables = {
        "per_unit": _moves(choices, steps.row, steps.rank, 1 / steps.slope),
        "flat": _moves(choices, cheapest, np.ones(len(cheapest), dtype=np.int64), None),
    }
    if with_losses:
        rows = np.flatnonzero(gain >= 0)  # a minimum can have someone paid to gain nothing
        named = _named(choices, rows, "individual", "alternative", "group")
        tables["losses"] = pa.table(named | {LOST: choices.at(rows).record_cost()})
    return tables, None


def best_responses(instance: Instance) -> Responses:
    """One pass over the input. People respond to their true losses, whatever the run's terms.

    Only the hold-out stays, so that every policy has the same people to work with.
    """
    grids = instance.grids
    with_losses = bool(grids.terms.markup) or grids.terms.bounds_incentives
    given = instance.rows.frame.schema
    who = [given.field(role) for role in ("individual", "group") if role in given.names]
    rates = [(THRESHOLD, pa.float64()), (RATE, pa.float64())]
    moves = pa.schema([*who, *rates, *((name, pa.int64()) for name in (RANK, *ADDED))])
    schemas = {"per_unit": moves, "flat": moves}
    if with_losses:
        schemas["losses"] = pa.schema([*who, given.field("alternative"), (LOST, pa.int64())])
    frames, _ = instance.scan(partial(_respond, with_losses), schemas, lambda *_: None)
    return Responses(
        RateResponse(frames["per_unit"], GAINED, Fraction(1)),
        RateResponse(
            frames["flat"], PEOPLE, grids.people.unit * grids.money.unit / grids.spent.unit
        ),
        frames.get("losses"),
    )
