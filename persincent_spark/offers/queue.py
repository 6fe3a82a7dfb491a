"""The paper's rule: the main job on expected utility gaps gives a queue of offers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.columns import RANK
from persincent_spark.allocation.greedy import welfare_curve
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.terms import Terms
from persincent_spark.engines import arrays
from persincent_spark.engines.base import STEP, Frame
from persincent_spark.engines.expressions import ascending, col
from persincent_spark.kernels.acceptance import total
from persincent_spark.kernels.grid import exact_sum
from persincent_spark.kernels.pricing import record_cost
from persincent_spark.kernels.segments import Floats
from persincent_spark.kernels.spend import Spend
from persincent_spark.offers.campaign import Campaign, Scale
from persincent_spark.offers.columns import (
    ID_DRAW,
    PAIR,
    PLACE,
    as_offers,
    blocks,
    kind_of_ids,
    weights,
)
from persincent_spark.offers.error import OfferedBlock, Sensitivity, with_drifts
from persincent_spark.offers.model import (
    LOSS_IN_SCALES,
    PRICING_COLUMNS,
    choosers_of,
    pricing_values,
)
from persincent_spark.offers.planning import RoundOffers, RoundPlan
from persincent_spark.offers.search import GenerositySearch, TriedValue, even_sample, total_spends
from persincent_spark.progress import stage
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.rows import Rows

# Only rare stand-in utilities cost more units, and any cost above the budget is as bad as any.
MOST_UNITS = 2.0**60
_NEEDED = (
    "individual",
    "incentive",
    "position",
    "gain",
    "weight",
    PLACE,
    ID_DRAW,
    *PRICING_COLUMNS,
)


@dataclass(frozen=True)
class OfferQueue:
    """Candidates with a `position` (from 1) and an `incentive`. `PLACE` counts her offers."""

    frame: Frame
    grids: Grids


def _expected_input(campaign: Campaign, candidates: pa.Table) -> pa.Table:
    """An input table in which each candidate costs its expected loss. Defaults get their rows."""
    grid = campaign.grid
    loss = arrays.to_numpy(candidates[LOSS_IN_SCALES]) * campaign.scale.by_row(candidates)
    cost = np.maximum(grid.values(np.rint(grid.scaled(loss))), campaign.min_incentive)
    shared = [name for name in ("individual", "weight") if name in candidates.column_names]
    moves = {name: candidates[name] for name in shared}
    moves["alternative"] = candidates["alternative"]
    moves["utility"] = -cost
    moves["social"] = candidates["gain"]

    firsts = np.flatnonzero(arrays.to_numpy(candidates[PLACE]) == 0)
    defaults = {name: candidates[name].take(firsts) for name in shared}
    defaults["alternative"] = candidates["default_alternative"].take(firsts)
    defaults["utility"] = np.zeros(len(firsts))
    defaults["social"] = np.zeros(len(firsts))
    return pa.concat_tables([pa.table(moves), pa.table(defaults)])


def build_queue(candidates: Frame, campaign: Campaign, rows: Rows) -> OfferQueue:
    """Order the candidates, of which there must be one, by the greedy on their expected losses."""
    given = [name for name in (*PAIR, "weight") if name in candidates.schema.names]
    columns = [candidates.schema.field(name) for name in given]
    schema = pa.schema([*columns, ("utility", pa.float64()), ("social", pa.float64())])
    expected = candidates.map(partial(_expected_input, campaign), schema).materialize()
    roles = {name: name for name in given} | {"utility": rows.roles["systematic_utility"]}
    terms = Terms(round_to=campaign.terms.round_to, ids=kind_of_ids(campaign.terms.ids, candidates))
    curve = welfare_curve(Instance.of(Rows(expected, roles, TableOptions()), terms))
    steps = curve.ordered.frame.select(
        {name: col(name) for name in (*PAIR, "incentive")}
        | {"position": col(STEP), PLACE: col(RANK) - 1}
    )
    others = candidates.select(name for name in candidates.schema.names if name != PLACE)
    return OfferQueue(others.join(steps, PAIR, "inner").materialize(), curve.grids)


def _sent(queue: pa.Table, end: float) -> Floats:
    """By row, the amounts that are offered before the position `end`."""
    is_sent = arrays.to_numpy(queue["position"]) < end
    return np.where(is_sent, arrays.to_numpy(queue["incentive"]), 0.0)


def _menus(scale: Scale, queue: pa.Table, amount: Floats) -> Iterator[OfferedBlock]:
    """Whatever their order, she ends on the best of her offers, as she would with their menu."""
    model = pricing_values(queue)
    added = amount / scale.by_row(queue)
    for rows in blocks(queue):
        choosers = choosers_of(model, rows, turnover=0.0)
        yield OfferedBlock(rows, choosers, None, added[rows], choosers.accepts(added[rows]), None)


def _spend(campaign: Campaign, end: float, queue: pa.Table) -> Spend:
    amount = _sent(queue, end)
    units = np.minimum(np.rint(campaign.grid.scaled(amount)), MOST_UNITS)
    weight = weights(queue)
    gain = arrays.to_numpy(queue["gain"]) * weight
    found = Spend()
    for menu in _menus(campaign.scale, queue, amount):
        rows, chance = menu.rows, menu.chance
        people = weight[rows[0]]
        spend = Spend.of(record_cost(units[rows], people), chance)
        found += replace(spend, people=exact_sum(total(chance) * people))
        found += Spend.gaining(total(chance * gain[rows]), gain[rows], chance)
    return found


def _spends(campaign: Campaign, ends: Sequence[float], queue: pa.Table) -> list[Spend]:
    return [_spend(campaign, end, queue) for end in ends]


def _assess(
    plan: RoundPlan, sample: pa.Table | None, queue: Frame, ends: Sequence[float]
) -> list[Spend]:
    """The spend if the queue is sent up to each of these positions, but without it."""
    head = queue.where(col("position") < int(max(ends)))
    spends = total_spends(head, partial(_spends, plan.campaign, ends), len(ends))
    if plan.error is None or sample is None:
        return spends
    gain = arrays.to_numpy(sample["gain"])
    for at, end in enumerate(ends):
        amount = _sent(sample, end)
        menus = _menus(plan.campaign.scale, sample, amount)
        found = Sensitivity.of(plan.error, sample, weights(sample), menus)
        spends[at] = with_drifts(spends[at], found.of_spend(amount), found.of_gain(gain), [])
    return spends


def _with_chances(scale: Scale, queue: pa.Table) -> pa.Table:
    offered = arrays.to_numpy(queue["incentive"]) / scale.by_row(queue)
    model = pricing_values(queue)
    chance = np.empty(queue.num_rows)
    for rows in blocks(queue):
        chance[rows] = choosers_of(model, rows, turnover=0.0).accepts_in_turn(offered[rows])
    return queue.append_column("acceptance_probability", pa.array(chance))


def affordable_head(queue: Frame, plan: RoundPlan) -> TriedValue:
    """The first position that is not sent, and the spend on those before it."""
    campaign = plan.campaign
    search = GenerositySearch(
        assess=partial(_assess, plan, even_sample(queue) if plan.error else None),
        low=1,
        high=queue.count() + 1,
        snap=round,
        left=plan.pricer.rules.left,
        risk=campaign.overspend_risk,
    )
    narrow = queue.select(
        name for name in queue.schema.names if name in _NEEDED or name == campaign.scale.column
    )
    with stage("finding how far the queue can go"):
        return search.most_generous(narrow)


def queued_round(plan: RoundPlan, rows: Rows) -> RoundOffers:
    """The head of the queue that can all be sent at the campaign's risk, and the rest."""
    candidates, campaign = plan.candidates, plan.campaign
    if candidates.count():
        queue = build_queue(candidates, campaign, rows).frame
    else:
        added = [("incentive", pa.float64()), ("position", pa.int64())]
        queue = candidates.engine.from_arrow(pa.schema([*candidates.schema, *added]).empty_table())
    end = affordable_head(queue, plan)
    schema = pa.schema([*queue.schema, ("acceptance_probability", pa.float64())])
    with stage("making the offers"):
        offers = queue.map(partial(_with_chances, campaign.scale), schema, by="individual")
        offers = as_offers(offers, "position").materialize()
    is_sent = col("position") < int(end.value)
    head = offers.where(is_sent).sort(ascending("position"))
    reserve = offers.where(~is_sent).sort(ascending("position"))
    return RoundOffers(head, end.spend, end.risk, reserve=reserve)
