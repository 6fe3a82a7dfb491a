"""What a run's welfare gain would cost by subsidy, tax or enforcement.

As a rate rises, each individual makes a fixed sequence of moves, each at its own threshold. Under a
rate per unit of welfare, subsidy or tax alike, she maximises rate × gain − cost, so her moves are
the steps between her LP-extremes. Under a flat amount she has one move, to her cheapest alternative
that gains anything. One pass lists the moves; the rate is then a look-up in their global order.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.choices import Choices, Defaults
from persincent_spark.allocation.columns import GAINED, PEOPLE, RANK, SHIFTED, SPENT
from persincent_spark.allocation.exact_totals import assigned, sums, with_totals
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.run import RunData
from persincent_spark.analysis.comparison import Comparison, GroupEffects, PolicyEffects
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Frame, Ordered
from persincent_spark.engines.expressions import Expr, ascending, col, lit
from persincent_spark.kernels.grid import as_written
from persincent_spark.kernels.hull import lp_extremes
from persincent_spark.kernels.segments import Array, Floats, Ints, Segments
from persincent_spark.progress import stage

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
class BestResponses:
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
    people = choices.people
    cost, gain = choices.open_points()
    steps = lp_extremes(people, cost, gain, choices.batch.name, choices.default)
    better = np.flatnonzero(gain > 0)
    movers = Segments.of(people.owner.take(better))
    price = cost.take(better)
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


def best_responses(instance: Instance) -> BestResponses:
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
    return BestResponses(
        RateResponse(frames["per_unit"], GAINED, Fraction(1)),
        RateResponse(
            frames["flat"], PEOPLE, grids.people.unit * grids.money.unit / grids.spent.unit
        ),
        frames.get("losses"),
    )


NEEDS_UTILITIES = (
    "this run comes from a table of costs and benefits, which does not say how people would "
    "respond to a subsidy or a tax: comparing policies needs the columns utility and social"
)
GridTotals = Counter[str]  # on the grids
ByGroup = dict[Any, GridTotals]  # under None, where the input has no groups


def compare_run(run: RunData, instance: Instance, at_budget: bool = False) -> Comparison:
    """Find each policy's rate and effects. `instance` is the run's own, and has utilities."""
    summary, grids = run.summary, instance.grids
    with stage("finding best responses"):
        responses = best_responses(instance)
    with stage("searching each policy's rate"):
        own = _own_totals(run, responses.losses)
        target = None if at_budget else sum(totals[GAINED] for totals in own.values())
        units = _Converter(grids, _in_order(own) if "group" in summary.columns else None, target)
        budget = None if summary.budget is None else as_written(summary.budget) / grids.spent.unit
        rate, per_unit = _search(responses.per_unit, target, budget)
        amount, flat = _search(responses.flat, target, budget)

    def subsidy(response: RateResponse, rate: Fraction) -> Callable[[GridTotals], int]:
        # Whoever moves is paid at least her loss, although weighted losses are rounded up.
        return lambda t: max(round(rate * t[response.base] * response.base_unit), t[LOST])

    def tax(totals: GridTotals) -> int:
        return -round(rate * (totals[POSSIBLE] - totals[GAINED]))

    price = float(1 / grids.exact_efficiency(1 / rate)) if rate else 0.0
    per_person = float(amount * grids.money.unit)
    policies = [
        units.policy("personalized", None, own, lambda totals: totals[SPENT]),
        units.policy("proportional_subsidy", price, per_unit, subsidy(responses.per_unit, rate)),
        units.policy("flat_subsidy", per_person, flat, subsidy(responses.flat, amount)),
    ]
    policies[0] = replace(policies[0], regulator_cost=summary.spent)
    if not at_budget:
        policies.append(units.policy("tax", price, per_unit, tax))
        policies.append(units.policy("enforcement", None, own, lambda _: 0))
    elif (limit := summary.budget) is not None:  # a cost that just fits may be a float above it
        policies = [replace(p, regulator_cost=min(p.regulator_cost, limit)) for p in policies]
    return Comparison(
        at_budget=at_budget,
        budget=summary.budget,
        target=None if at_budget else summary.welfare_gain,
        money_unit=summary.money_unit,
        welfare_unit=summary.welfare_unit,
        scenario=summary.scenario,
        policies=policies,
        notes=_notes(run),
    )


def _notes(run: RunData) -> list[str]:
    terms = run.solution.curve.grids.terms
    burdens = [each.noun for each in run.solution.constraints.effective] + terms.burdens()
    notes = []
    if burdens:
        notes.append(f"The other policies are free of the run's {' and '.join(burdens)}.")
    if terms.holdout:
        notes.append("No policy reaches those in the hold-out.")
    return notes


def _by_group(rows: Iterable[dict[str, Any]]) -> ByGroup:
    return {
        row.get("group"): Counter({k: v or 0 for k, v in row.items() if k not in ("group", RATE)})
        for row in rows
    }


def _in_order(groups: Iterable[Any]) -> list[Any]:
    return sorted(groups, key=lambda group: (group is None, group))


def _own_totals(run: RunData, losses: Frame | None) -> ByGroup:
    allocation, grids = run.solution.allocation, run.solution.curve.grids
    keys = ["group"] if "group" in run.summary.columns else []
    aggregates = {**sums(SPENT, GAINED, SHIFTED, PEOPLE), LOST: ("sum", SPENT)}
    rows = with_totals(allocation, grids).total(keys, aggregates)
    own = _by_group(rows.fetch().to_pylist())
    if losses is not None:
        true = assigned(losses, allocation).total(keys, sums(LOST)).fetch()
        per_head = grids.fixed_cost * grids.money.unit * grids.people.unit / grids.spent.unit
        for group, totals in _by_group(true.to_pylist()).items():
            # The fixed cost is spent, and reaches nobody.
            own[group][LOST] = totals[LOST] + round(per_head * own[group][PEOPLE])
    return own


def _search(
    response: RateResponse, target: int | None, budget: Fraction | None
) -> tuple[Fraction, ByGroup]:
    """The rate, in grid units, and what it leads to."""
    rows = response.totals(response.within(budget) if target is None else response.reaching(target))
    return as_written(max((row[RATE] or 0.0 for row in rows), default=0.0)), _by_group(rows)


@dataclass(frozen=True)
class _Converter:
    """Turns totals on the grids into a policy in the user's units."""

    grids: Grids
    groups: list[Any] | None
    target: int | None

    def policy(
        self, name: str, rate: float | None, totals: ByGroup, paid: Callable[[GridTotals], int]
    ) -> PolicyEffects:
        overall: GridTotals = Counter()
        for each in totals.values():
            overall.update(each)
        short = self.target is not None and overall[GAINED] < self.target
        groups = [
            GroupEffects(group=group, **self._effects(totals.get(group, Counter()), paid))
            for group in self.groups or ()
        ]
        return PolicyEffects(
            name=name,
            rate=None if short else rate,
            reaches_target=None if self.target is None else not short,
            ceiling_rate=rate if short else None,
            groups=None if self.groups is None else groups,
            **self._effects(overall, paid),
        )

    def _effects(self, totals: GridTotals, paid: Callable[[GridTotals], int]) -> dict[str, Any]:
        cost = paid(totals)
        return {
            "regulator_cost": self.grids.spent.value(cost),
            "utility_change": self.grids.spent.value(cost - totals[LOST]),
            "welfare_gain": self.grids.gained.value(totals[GAINED]),
            "shifted": totals[SHIFTED],
            "people_shifted": self.grids.people.value(totals[PEOPLE]),
        }
