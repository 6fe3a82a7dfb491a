"""Playing a rule against true utilities with a hard cap on spend, and what knowing them would gain.

Offers come from the code that `offer` runs, which sees no true utility. Only the answers use them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.congestion.solver import solve_congested
from persincent_spark.allocation.congestion.trips import DELAY_COST
from persincent_spark.allocation.greedy import solve_greedy
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.groups.budgets import GroupLimits
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.solver import solve_limited
from persincent_spark.allocation.solve import Solver
from persincent_spark.engines import arrays
from persincent_spark.engines.base import STEP, Frame, Row
from persincent_spark.engines.expressions import Order, ascending, col, lit
from persincent_spark.errors import quietly
from persincent_spark.kernels.draws import uniform
from persincent_spark.kernels.grid import Grid, to_digits
from persincent_spark.kernels.segments import Array, Bools, Floats
from persincent_spark.kernels.spend import Spend
from persincent_spark.offers.campaign import Campaign
from persincent_spark.offers.columns import PAIR, PERSON, as_offers, blocks, kind_of_ids, weights
from persincent_spark.offers.figures import risks_run
from persincent_spark.offers.history import Answers, History
from persincent_spark.offers.learning import refitted
from persincent_spark.offers.limits import group_of, rules_of
from persincent_spark.offers.planning import RoundOffers, RoundPlan
from persincent_spark.offers.queue import OfferQueue, affordable_head, build_queue
from persincent_spark.offers.setup import CampaignSetup, CampaignState
from persincent_spark.offers.traffic.planning import make_round
from persincent_spark.offers.traffic.truth import settled_truth
from persincent_spark.offers.truth import HIDDEN, IS_OWN_CHOICE, LOSS, TRUE_GAIN
from persincent_spark.tables.ids import id_hashes
from persincent_spark.tables.limit_columns import MEASURE
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.rows import Rows

COST, SPENT = "_cost", "_spent"  # of an acceptance, and of all up to it; in grid units
SURPLUS = "_surplus"  # what an acceptance leaves her, in money
TURN = "_turn"  # a draw, in whose order acceptances are paid
TURN_STREAM = 610  # and one more for each round


@dataclass(frozen=True, kw_only=True)
class PlayedTotals:
    """The totals of one simulated campaign."""

    spent: float = 0.0
    proposed: int = 0
    accepted: int = 0
    welfare_gain: float = 0.0
    honoured_spend: float = 0.0  # if every acceptance were paid, as `offer` does
    contacts: float = 0.0
    deadweight: float = 0.0
    surplus: float = 0.0  # of those who are paid
    time_savings: float = 0.0
    limits: Sequence[float | None] = ()  # each one's value, with every acceptance honoured


class _Served(NamedTuple):
    """The acceptances that the money reaches."""

    takers: Frame
    cost: int
    first_left_out: Row | None


def _serve(takers: Frame, order: Order, left: int) -> _Served:
    ordered = takers.accumulate(order, {SPENT: (COST, 0)})
    last, first_left_out = ordered.cut(SPENT, left)
    count = last[STEP].as_py() if last else 0
    cost = last[SPENT].as_py() if last else 0
    return _Served(ordered.frame.where(col(STEP) <= count), cost, first_left_out)


def _cost(takers: Frame) -> int:
    return takers.total([], {COST: ("sum", COST)}).fetch()[COST][0].as_py() or 0


def _surplus(grid: Grid, offers: pa.Table) -> Floats:
    """What each offer would leave her, in units: 0.1 makes up for 4.4 − 4.3, despite floats."""
    surplus: Floats = arrays.to_numpy(offers["incentive"]) - arrays.to_numpy(offers[LOSS])
    return np.rint(grid.scaled(surplus))


def _takers(campaign: Campaign, seed: int, number: int, offers: pa.Table) -> pa.Table:
    """Each individual's best offer, if it leaves her no worse off; of equals, the larger gain."""
    people = arrays.runs(offers["individual"])
    surplus = _surplus(campaign.grid, offers)
    is_best = surplus == people.spread(people.max(surplus))
    name_rank, _ = arrays.ranked(offers["alternative"])
    best = people.first(is_best, -arrays.to_numpy(offers["gain"]), name_rank)
    taken = offers.take(best[surplus[best] >= 0])
    cost = campaign.accounts.costs(taken)
    turn = uniform(id_hashes(taken["individual"], campaign.terms.ids), seed, TURN_STREAM + number)
    return taken.append_column(COST, pa.array(cost)).append_column(TURN, pa.array(turn))


def _added(values: Array, is_accepted: Bools) -> Array:
    """What each offer of a block adds. Values rise along her offers, so she holds the largest."""
    held = np.maximum.accumulate(np.where(is_accepted, values, 0))
    return np.diff(held, axis=0, prepend=0)


def _accepted_in_turn(grids: Grids, queue: pa.Table) -> pa.Table:
    """The queue's offers that beat what she holds by then, with what each adds to the totals."""
    surplus = _surplus(grids.money, queue)
    gain = arrays.to_numpy(queue["gain"])
    cost = grids.money.units(arrays.to_numpy(queue["incentive"]))
    if "weight" in queue.column_names:
        cost = grids.weighted(cost, grids.weights(weights(queue)), up=True)
    is_accepted = np.empty(queue.num_rows, dtype=bool)
    added_cost = np.empty_like(cost)
    added_gain, added_surplus = np.empty((2, queue.num_rows))
    for rows in blocks(queue):
        best_so_far = np.maximum(np.maximum.accumulate(surplus[rows]), 0.0)
        is_accepted[rows] = surplus[rows] >= best_so_far
        added_cost[rows] = _added(cost[rows], is_accepted[rows])
        added_gain[rows] = _added(gain[rows], is_accepted[rows])
        added_surplus[rows] = grids.money.values(_added(surplus[rows], is_accepted[rows]))
    columns = {SURPLUS: added_surplus, "position": queue["position"], "weight": weights(queue)}
    return pa.table(columns | {COST: added_cost, "gain": added_gain}).filter(is_accepted)


@dataclass(frozen=True)
class Player:
    """Simulates one rule. What does not depend on true utilities is computed only once."""

    setup: CampaignSetup

    def play(self, truths: Frame, seed: int) -> PlayedTotals:
        """`truths` are the rows of `Truth.of`. `seed` orders the acceptances."""
        setup = self.setup
        if not setup.population.most_gain and setup.given is None:
            return PlayedTotals()
        hidden = truths.select([*PAIR, *HIDDEN])
        if setup.campaign.rule == "paper":
            return self._play_queue(hidden)
        _, made = self._first_round
        if setup.network is None or made.traffic is None:
            return self._play_rounds(hidden, seed)
        today = np.array([each.load_before for each in made.traffic.facilities])
        people, accounts = setup.population.people, setup.campaign.accounts
        settled = settled_truth(truths, made.offers, setup.network, today, people, accounts)
        played = self._play_rounds(settled.hidden, seed, settled.unpaid_moves)
        gain = played.welfare_gain + settled.unpaid_gain
        return replace(played, welfare_gain=gain, time_savings=settled.time_savings)

    @cached_property
    def _queue(self) -> OfferQueue:
        setup = self.setup
        return build_queue(setup.population.candidates, setup.campaign, setup.rows)

    @cached_property
    def _head_of_queue(self) -> Spend:
        """The part that `offer` would send."""
        return affordable_head(self._queue.frame, self.setup.plan(CampaignState())).spend

    def _play_queue(self, truth: Frame) -> PlayedTotals:
        head = self._head_of_queue
        queue = self._queue
        budget = self.setup.campaign.budget or 0.0
        accounts = self.setup.campaign.accounts
        money = queue.grids.spent
        schema = pa.schema(
            dict.fromkeys(("position", COST), pa.int64())
            | dict.fromkeys(("weight", "gain", SURPLUS), pa.float64())
        )
        answered = queue.frame.join(truth, PAIR, "inner")
        kernel = partial(_accepted_in_turn, queue.grids)
        takers = answered.map(kernel, schema, by="individual").materialize()
        served = _serve(takers, ascending("position"), money.at_most(budget))
        if served.first_left_out is None:
            proposed = queue.frame.count()
        else:
            proposed = served.first_left_out["position"].as_py() - 1
        return PlayedTotals(
            spent=min(money.value(served.cost), budget),
            proposed=proposed,
            accepted=served.takers.count(),
            welfare_gain=accounts.total(served.takers),
            surplus=accounts.total(served.takers, SURPLUS),
            honoured_spend=money.value(_cost(takers.where(col("position") <= head.offers))),
            contacts=head.individuals,
        )

    def _round(self, state: CampaignState) -> tuple[RoundPlan, RoundOffers]:
        plan = self.setup.plan(state)
        made = make_round(plan)
        return plan, replace(made, offers=made.offers.materialize())

    @cached_property
    def _first_round(self) -> tuple[RoundPlan, RoundOffers]:
        return self._round(CampaignState())

    def _takers(self, offers: Frame, truth: Frame, seed: int, number: int) -> Frame:
        answered = offers.join(truth, PAIR, "inner")
        schema = pa.schema([*answered.schema, (COST, pa.int64()), (TURN, pa.float64())])
        kernel = partial(_takers, self.setup.campaign, seed, number)
        return answered.map(kernel, schema, by="individual").materialize()

    def _play_rounds(
        self, truth: Frame, seed: int, unpaid_moves: Frame | None = None
    ) -> PlayedTotals:
        setup = self.setup
        grid = setup.campaign.grid
        accounts = setup.campaign.accounts
        budget = grid.at_most(setup.campaign.budget or 0.0)
        state = CampaignState()
        played = PlayedTotals()
        spent = 0
        while True:
            plan, made = self._first_round if state.number == 1 else self._round(state)
            spent += math.ceil(made.spend.contacts * plan.pricer.rules.contact)
            takers = self._takers(made.offers, truth, seed, state.number)
            served = _serve(takers, ascending(TURN, "individual"), budget - spent)
            has_run_out = served.first_left_out is not None
            honoured = spent + (_cost(takers) if has_run_out else served.cost)
            spent += served.cost
            gain = accounts.total(served.takers, TRUE_GAIN)
            surplus = played.surplus
            if setup.campaign.value_of_welfare is not None:
                left_over = served.takers.with_columns({SURPLUS: col("incentive") - col(LOSS)})
                surplus += accounts.total(left_over, SURPLUS)
            deadweight = grid.value(_cost(served.takers.where(col(IS_OWN_CHOICE))))
            played = PlayedTotals(
                spent=grid.value(spent),
                proposed=played.proposed + made.spend.offers,
                accepted=played.accepted + served.takers.count(),
                welfare_gain=played.welfare_gain + gain,
                honoured_spend=grid.value(honoured),
                contacts=played.contacts + float(made.spend.contacts),
                deadweight=played.deadweight + deadweight,
                surplus=surplus,
            )

            is_last = has_run_out or state.number == setup.campaign.rounds
            if is_last and not setup.limits:
                return played
            taken = takers.select(made.offers.schema.names)
            if unpaid_moves is not None:  # limits count them as offers of 0 that were taken
                moves = plan.candidates.join(unpaid_moves, PAIR, "inner")
                moves = moves.join(takers.select(PERSON), PERSON, "anti")
                unpaid = {"incentive": lit(0.0), "acceptance_probability": lit(0.0)}
                taken = taken.union(as_offers(moves.with_columns(unpaid)))
            answers = Answers(made.offers, taken)
            after = _state_after(state, plan, made, answers, spent * grid.unit)
            if is_last:
                return replace(played, limits=self._final_limits(after))
            state = refitted(after, setup, answers, state.history, float(made.spend.acceptances))

    def _final_limits(self, state: CampaignState) -> list[float | None]:
        limits = self.setup.plan(state, is_closed=True).pricer.limits
        assert limits is not None
        return [each.committed for each in limits.report(Spend())]


def _state_after(
    state: CampaignState, plan: RoundPlan, made: RoundOffers, answers: Answers, spent: Fraction
) -> CampaignState:
    limits = plan.pricer.limits.report(made.spend) if plan.pricer.limits else []
    return replace(
        state,
        number=state.number + 1,
        committed=spent,
        risk_taken=state.risk_taken + made.risk,
        history=History.after(state.history, state.number, answers, independent=False),
        limit_risks=risks_run(limits),
    )


def perfect_information(truths: Frame, setup: CampaignSetup) -> PlayedTotals:
    """`solve` on the true utilities. As in the paper, every step is an offer accepted."""
    campaign = setup.campaign
    rules = rules_of(campaign.settings(), "limits")
    unused = [name for name in truths.schema.names if name.startswith(MEASURE) and not rules]
    known = truths.select(name for name in truths.schema.names if name not in (*HIDDEN, *unused))
    terms = replace(campaign.terms, ids=kind_of_ids(campaign.terms.ids, known))
    network = setup.network
    if periods := campaign.periods:  # one choice, with everything but the fixed cost so many times
        amounts = ("utility", "social", DELAY_COST)
        recurring = [n for n in known.schema.names if n in amounts or n.startswith(MEASURE)]
        known = known.with_columns({name: col(name) * float(periods) for name in recurring})
        round_to, most = (each and each * periods for each in (terms.round_to, terms.max_incentive))
        terms = replace(terms, round_to=round_to and to_digits(round_to, 14), max_incentive=most)
        network = network and replace(network, largest_cost=network.largest_cost * periods)
    # Left without a role, `social` does not have its sign questioned a second time.
    names = [name for name in known.schema.names if name in (*PAIR, "utility", "weight", "group")]
    rows = Rows(known, {name: setup.rows.roles.get(name, name) for name in names}, TableOptions())
    if network:
        rows = replace(rows, headroom=network.headroom)
    instance = Instance.of(rows, terms)

    groups = None
    if given := rules_of(campaign.settings(), "group_budgets"):
        groups = GroupLimits.of({group_of(each): (each.min, each.max) for each in given})
        groups = groups.spelt_as(known.schema.field("group").type)
    solver: Solver = solve_greedy
    if rules or groups:
        solver = partial(solve_limited, rules=rules, groups=groups, exact=None)
    if network:
        solver = partial(
            solve_congested, without=solver, network=network, rules=rules, groups=groups
        )
    with quietly():  # the campaign has already warned of its limits
        solution = solver(instance, campaign.budget, None)
    totals = solution.totals
    return PlayedTotals(
        spent=totals.spent,
        proposed=totals.steps,
        accepted=totals.steps,
        welfare_gain=totals.welfare_gain,
        honoured_spend=totals.spent,
        contacts=totals.people_shifted,
    )
