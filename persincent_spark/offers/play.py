"""Simulating a rule against true utilities, with a hard cap on spend.

Offers come from the code that `offer` runs, which sees no true utility. Only the answers use them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.grids import Grids
from persincent_spark.engines import arrays
from persincent_spark.engines.base import STEP, Frame, Row
from persincent_spark.engines.expressions import Order, ascending, col
from persincent_spark.kernels.draws import uniform
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.segments import Floats
from persincent_spark.kernels.spend import Spend
from persincent_spark.offers.answers import learned
from persincent_spark.offers.campaign import Campaign
from persincent_spark.offers.candidates import PAIR, blocks, weights
from persincent_spark.offers.history import Answers, History, costs, total_gain
from persincent_spark.offers.priced import Plan, Round
from persincent_spark.offers.queue import Queue, build_queue, queued_round
from persincent_spark.offers.setup import Setup, State
from persincent_spark.tables.ids import id_hashes

LOSS = "_loss"  # the true utility that she gives up by leaving her default for this alternative
# With turnover she may have left the surveyed default, even for this very alternative.
TRUE_GAIN, IS_OWN_CHOICE = "_true_gain", "_is_own_choice"
COST, SPENT, TURN = "_cost", "_spent", "_turn"
TURN_STREAM = 610  # and one more for each round


@dataclass(frozen=True)
class Played:
    """The totals of one simulated campaign."""

    spent: float
    proposed: int
    accepted: int
    welfare_gain: float
    honoured_spend: float  # if every acceptance were paid, as `offer` does
    contacts: float = 0.0
    deadweight: float = 0.0
    limits: Sequence[float | None] = ()  # each one's value, with every acceptance honoured


def _serve(takers: Frame, order: Order, left: int) -> tuple[Frame, int, Row | None]:
    """Those served in `order`, their cost, and the first who does not fit."""
    ordered = takers.accumulate(order, {SPENT: (COST, 0)})
    last, stop = ordered.cut(SPENT, left)
    served, spent = (last[name].as_py() if last else 0 for name in (STEP, SPENT))
    return ordered.frame.where(col(STEP) <= served), spent, stop


def _surplus(grid: Grid, table: pa.Table) -> Floats:
    """What each offer would leave her, in units: 0.1 makes up for 4.4 − 4.3, despite floats."""
    surplus: Floats = arrays.to_numpy(table["incentive"]) - arrays.to_numpy(table[LOSS])
    return np.rint(grid.scaled(surplus))


def _takers(campaign: Campaign, seed: int, number: int, table: pa.Table) -> pa.Table:
    """Each individual's best offer, if it leaves her no worse off; of equals, the larger gain."""
    people = arrays.runs(table["individual"])
    surplus = _surplus(campaign.grid, table)
    ties = -arrays.to_numpy(table["gain"]), arrays.ranked(table["alternative"])[0]
    best = people.first(surplus == people.spread(people.max(surplus)), *ties)
    taken = table.take(best[surplus[best] >= 0])
    turn = uniform(id_hashes(taken["individual"], campaign.ids), seed, TURN_STREAM + number)
    taken = taken.append_column(COST, pa.array(costs(campaign.grid, campaign.fixed_cost, taken)))
    return taken.append_column(TURN, pa.array(turn))


def _accepted_in_turn(grids: Grids, table: pa.Table) -> pa.Table:
    """The queue's offers that beat what she holds by then, with what each adds to the totals."""
    incentive, gain = (arrays.to_numpy(table[name]) for name in ("incentive", "gain"))
    surpluses = _surplus(grids.money, table)
    cost, rows = grids.money.units(incentive), table.num_rows
    if "weight" in table.column_names:
        cost = grids.weighted(cost, grids.weights(weights(table)), up=True)
    accepted, more_cost, more_gain = np.empty(rows, bool), np.empty_like(cost), np.empty(rows)
    for block in blocks(table):
        surplus = surpluses[block]
        accepted[block] = yes = surplus >= np.maximum(np.maximum.accumulate(surplus), 0.0)
        # Cost and gain rise along her offers, so the largest accepted is the one she holds.
        more_cost[block] = np.diff(np.maximum.accumulate(cost[block] * yes), axis=0, prepend=0)
        more_gain[block] = np.diff(np.maximum.accumulate(gain[block] * yes), axis=0, prepend=0.0)
    columns = {"position": table["position"], "weight": weights(table)}
    return pa.table(columns | {COST: more_cost, "gain": more_gain}).filter(accepted)


@dataclass(frozen=True)
class Player:
    """Simulates one rule. What does not depend on true utilities is computed only once."""

    setup: Setup

    def play(self, truth: Frame, seed: int) -> Played:
        """`truth` holds each candidate's `LOSS` and `TRUE_GAIN`."""
        if not self.setup.population.most_gain:
            return Played(0.0, 0, 0, 0.0, 0.0)
        is_queue = self.setup.campaign.rule == "paper"
        return self._queued(truth) if is_queue else self._priced(truth, seed)

    @cached_property
    def _queue(self) -> tuple[Queue, int, int]:
        """The queue, and the offers and individuals of the head that `offer` would send."""
        given = self.setup.population.candidates, self.setup.campaign, self.setup.rows
        head = queued_round(*given).spend
        return build_queue(*given), head.offers, head.individuals

    def _queued(self, truth: Frame) -> Played:
        (queue, head, contacts), budget = self._queue, self.setup.campaign.budget
        whole, number, money = pa.int64(), pa.float64(), queue.grids.spent
        schema = pa.schema({"position": whole, "weight": number, COST: whole, "gain": number})
        kernel = partial(_accepted_in_turn, queue.grids)
        answered = queue.frame.join(truth, PAIR, "inner")
        takers = answered.map(kernel, schema, by="individual").materialize()
        served, spent, stop = _serve(takers, ascending("position"), money.at_most(budget))
        proposed = stop["position"].as_py() - 1 if stop else queue.frame.count()
        honoured = money.value(_cost(takers.where(col("position") <= head)))
        totals = min(money.value(spent), budget), proposed, served.count(), total_gain(served)
        return Played(*totals, honoured, contacts)

    def _round(self, state: State) -> tuple[Plan, Round]:
        made = (plan := self.setup.plan(state)).make()
        return plan, replace(made, offers=made.offers.materialize())

    @cached_property
    def _opening(self) -> tuple[Plan, Round]:
        return self._round(State())

    def _priced(self, truth: Frame, seed: int) -> Played:
        setup, state, played = self.setup, State(), Played(0.0, 0, 0, 0.0, 0.0)
        campaign, grid = setup.campaign, setup.campaign.grid
        left = budget = grid.at_most(campaign.budget)
        for number in range(1, campaign.rounds + 1):
            plan, made = self._opening if number == 1 else self._round(state)
            left -= math.ceil(made.spend.contacts * plan.pricer.terms.contact)
            answered = made.offers.join(truth, PAIR, "inner")
            schema = pa.schema([*answered.schema, (COST, pa.int64()), (TURN, pa.float64())])
            kernel = partial(_takers, campaign, seed, number)
            takers = answered.map(kernel, schema, by="individual").materialize()
            served, spent, stop = _serve(takers, ascending(TURN, "individual"), left)
            honoured, left = budget - left + (_cost(takers) if stop else spent), left - spent
            played = Played(
                grid.value(budget - left),
                played.proposed + made.spend.offers,
                played.accepted + served.count(),
                played.welfare_gain + total_gain(served.with_columns({"gain": TRUE_GAIN})),
                grid.value(honoured),
                played.contacts + float(made.spend.contacts),
                played.deadweight + grid.value(_cost(served.where(col(IS_OWN_CHOICE)))),
            )
            is_last = stop is not None or number == campaign.rounds
            if is_last and not setup.limits:
                break
            answers = Answers(made.offers, takers.select(made.offers.schema.names))
            state = self._after(state, plan, made, answers, (budget - left) * grid.unit, is_last)
            if is_last:
                limits = setup.plan(state, is_closed=True).pricer.limits
                values = [each.committed for each in limits.report(Spend(), ())] if limits else []
                return replace(played, limits=values)
        return played

    def _after(
        self,
        state: State,
        plan: Plan,
        made: Round,
        answers: Answers,
        spent: Fraction,
        is_last: bool,
    ) -> State:
        limits = plan.pricer.limits.report(made.spend, ()) if plan.pricer.limits else []
        after = replace(
            state,
            number=state.number + 1,
            committed=spent,
            risk_taken=state.risk_taken + made.risk,
            history=History.after(state.history, state.number, answers, independent=False),
            limit_risks={each.name: each.risk_taken + (each.risk or 0.0) for each in limits},
        )
        expected = float(made.spend.acceptances)
        return after if is_last else learned(after, self.setup, answers, state.history, expected)


def _cost(takers: Frame) -> int:
    return takers.total([], {COST: ("sum", COST)}).fetch()[COST][0].as_py() or 0
