"""The paper's rule: the main job on expected utility gaps gives a queue of offers."""

from collections.abc import Sequence
from dataclasses import dataclass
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
from persincent_spark.kernels.pricing import record_cost
from persincent_spark.kernels.spend import Spend
from persincent_spark.offers import logit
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
from persincent_spark.offers.planning import RoundOffers
from persincent_spark.offers.search import GenerositySearch, TriedValue, total_spends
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
    *logit.PRICING_COLUMNS,
)


@dataclass(frozen=True)
class OfferQueue:
    """Candidates with a `position` (from 1) and an `incentive`. `PLACE` counts her offers."""

    frame: Frame
    grids: Grids


def _expected_input(campaign: Campaign, candidates: pa.Table) -> pa.Table:
    """An input table in which each candidate costs its expected loss. Defaults get their rows."""
    grid = campaign.grid
    loss = logit.expected_loss(candidates, campaign.scale.by_row(candidates))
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


def _spends(campaign: Campaign, ends: Sequence[float], queue: pa.Table) -> list[Spend]:
    """Whatever their order, she ends on the best of her offers: they cost what their menu does."""
    incentive = arrays.to_numpy(queue["incentive"])
    position = arrays.to_numpy(queue["position"])
    gain = arrays.to_numpy(queue["gain"])
    weight = weights(queue)
    scale = campaign.scale.by_row(queue)
    acceptance = logit.Acceptance(queue)
    found = [Spend() for _ in ends]
    for rows in blocks(queue):
        people = weight[rows[0]]
        for at, end in enumerate(ends):
            amount = np.where(position[rows] < end, incentive[rows], 0.0)
            chance = acceptance.from_menu(rows, amount / scale[rows[0]])
            units = np.minimum(np.rint(campaign.grid.scaled(amount)), MOST_UNITS)
            found[at] += Spend.of(record_cost(units, people), gain[rows] * people, chance)
    return found


def _assess(campaign: Campaign, queue: Frame, ends: Sequence[float]) -> list[Spend]:
    """The spend if the queue is sent up to each of these positions, but without it."""
    head = queue.where(col("position") < int(max(ends)))
    return total_spends(head, partial(_spends, campaign, ends), len(ends))


def _with_chances(scale: Scale, queue: pa.Table) -> pa.Table:
    offered = arrays.to_numpy(queue["incentive"]) / scale.by_row(queue)
    acceptance = logit.Acceptance(queue)
    chance = np.empty(queue.num_rows)
    for rows in blocks(queue):
        chance[rows] = acceptance.in_turn(rows, offered[rows])
    return queue.append_column("acceptance_probability", pa.array(chance))


def affordable_head(queue: Frame, campaign: Campaign) -> TriedValue:
    """The first position that is not sent, and the spend on those before it."""
    search = GenerositySearch(
        assess=partial(_assess, campaign),
        low=1,
        high=queue.count() + 1,
        snap=round,
        left=campaign.grid.at_most(campaign.budget),
        risk=campaign.overspend_risk,
    )
    narrow = queue.select(
        name for name in queue.schema.names if name in _NEEDED or name == campaign.scale.column
    )
    with stage("finding how far the queue can go"):
        return search.most_generous(narrow)


def queued_round(candidates: Frame, campaign: Campaign, rows: Rows) -> RoundOffers:
    """The head of the queue that can all be sent at the campaign's risk, and the rest."""
    if candidates.count():
        queue = build_queue(candidates, campaign, rows).frame
    else:
        added = [("incentive", pa.float64()), ("position", pa.int64())]
        queue = candidates.engine.from_arrow(pa.schema([*candidates.schema, *added]).empty_table())
    end = affordable_head(queue, campaign)
    schema = pa.schema([*queue.schema, ("acceptance_probability", pa.float64())])
    with stage("making the offers"):
        offers = queue.map(partial(_with_chances, campaign.scale), schema, by="individual")
        offers = as_offers(offers, "position").materialize()
    is_sent = col("position") < int(end.value)
    head = offers.where(is_sent).sort(ascending("position"))
    reserve = offers.where(~is_sent).sort(ascending("position"))
    return RoundOffers(head, end.spend, end.risk, reserve=reserve)
