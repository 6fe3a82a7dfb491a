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
from persincent_spark.kernels.acceptance import accepts_from_menu, accepts_in_turn, expected_gap
from persincent_spark.kernels.pricing import record_cost
from persincent_spark.kernels.spend import Spend
from persincent_spark.offers.campaign import Campaign
from persincent_spark.offers.candidates import (
    GAP,
    ID_DRAW,
    LOG_SHARE,
    PAIR,
    PLACE,
    as_offers,
    blocks,
    weights,
)
from persincent_spark.offers.ids import kind_of
from persincent_spark.offers.priced import Round
from persincent_spark.offers.scales import Scale
from persincent_spark.offers.search import Search, totals
from persincent_spark.progress import stage
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.rows import Rows


@dataclass(frozen=True)
class Queue:
    """Candidates with a `position` (from 1) and an `incentive`. `PLACE` counts her offers."""

    frame: Frame
    grids: Grids


def _expected_table(campaign: Campaign, table: pa.Table) -> pa.Table:
    """An input table in which each candidate costs its expected gap. Defaults get their rows."""
    grid = campaign.grid
    gap = expected_gap(arrays.to_numpy(table[GAP])) * campaign.scale.by_row(table)
    cost = np.maximum(grid.values(np.rint(grid.scaled(gap))), campaign.min_incentive)
    firsts = np.flatnonzero(arrays.to_numpy(table[PLACE]) == 0)
    shared = table.select([name for name in ("individual", "weight") if name in table.column_names])
    zeros, names = np.zeros(len(firsts)), ["alternative", "utility", "social"]
    parts = (
        (shared, [table["alternative"], -cost, table["gain"]]),
        (shared.take(firsts), [table["default_alternative"].take(firsts), zeros, zeros]),
    )
    return pa.concat_tables(
        pa.table([*ids.columns, *values], [*ids.column_names, *names]) for ids, values in parts
    )


def build_queue(candidates: Frame, campaign: Campaign, rows: Rows) -> Queue:
    """Order the candidates, of which there must be one, by the greedy on their expected gaps."""
    given = [name for name in (*PAIR, "weight") if name in candidates.schema.names]
    numbers = [("utility", pa.float64()), ("social", pa.float64())]
    schema = pa.schema([*map(candidates.schema.field, given), *numbers])
    expected = candidates.map(partial(_expected_table, campaign), schema).materialize()
    roles = {name: name for name in given} | {"utility": rows.roles["systematic_utility"]}
    terms = Terms(round_to=campaign.round_to, ids=kind_of(campaign.settings(), candidates))
    curve = welfare_curve(Instance.of(Rows(expected, roles, TableOptions()), terms))
    steps = curve.ordered.frame.select(
        {name: col(name) for name in (*PAIR, "incentive")}
        | {"position": col(STEP), PLACE: col(RANK) - 1}
    )
    others = candidates.select([name for name in candidates.schema.names if name != PLACE])
    return Queue(others.join(steps, PAIR, "inner").materialize(), curve.grids)


def _spends(campaign: Campaign, ends: Sequence[float], table: pa.Table) -> list[Spend]:
    """Whatever their order, she ends on the best of her offers: they cost what their menu does."""
    incentive, position, gain, log_share = (
        arrays.to_numpy(table[name]) for name in ("incentive", "position", "gain", LOG_SHARE)
    )
    found, weight, scale = [Spend()] * len(ends), weights(table), campaign.scale.by_row(table)
    for rows in blocks(table):
        for at, end in enumerate(ends):
            amount, people = incentive[rows] * (position[rows] < end), weight[rows[0]]
            chance = accepts_from_menu(log_share[rows], amount / scale[rows[0]])
            # Only rare stand-ins pass the clip, and any cost above the budget is as bad as any.
            units = np.minimum(np.rint(campaign.grid.scaled(amount)), 2.0**60)
            found[at] += Spend.of(record_cost(units, people), gain[rows] * people, chance)
    return found


def _assess(campaign: Campaign, queue: Frame, ends: Sequence[float]) -> list[Spend]:
    head = queue.where(col("position") < int(max(ends)))
    return totals(head, partial(_spends, campaign, ends), len(ends))


def _with_chances(scale: Scale, table: pa.Table) -> pa.Table:
    incentive, log_share = (arrays.to_numpy(table[name]) for name in ("incentive", LOG_SHARE))
    chance, offered = np.empty(table.num_rows), incentive / scale.by_row(table)
    for rows in blocks(table):
        chance[rows] = accepts_in_turn(log_share[rows], offered[rows])
    return table.append_column("acceptance_probability", pa.array(chance))


def queued_round(candidates: Frame, campaign: Campaign, rows: Rows) -> Round:
    """The head of the queue that can all be sent at the campaign's risk, and the rest."""
    added = [("incentive", pa.float64()), ("position", pa.int64())]
    empty = pa.schema([*candidates.schema, *added]).empty_table()
    queue = candidates.engine.from_arrow(empty)
    if candidates.count():
        queue = build_queue(candidates, campaign, rows).frame
    left = campaign.grid.at_most(campaign.budget)
    assess = partial(_assess, campaign)
    search = Search(assess, 1, queue.count() + 1, round, left, campaign.overspend_risk)
    needed = ("individual", "incentive", "position", "gain", "weight", PLACE, LOG_SHARE, ID_DRAW)
    narrow = queue.select(n for n in queue.schema.names if n in (*needed, campaign.scale.column))
    with stage("finding how far the queue can go"):
        best = search.most_generous(narrow)
    schema = pa.schema([*queue.schema, ("acceptance_probability", pa.float64())])
    with stage("making the offers"):
        listed = queue.map(partial(_with_chances, campaign.scale), schema, by="individual")
        listed = as_offers(listed, "position").materialize()
    sent, order = col("position") < int(best.value), ascending("position")
    reserve = listed.where(~sent).sort(order)
    return Round(listed.where(sent).sort(order), best.spend, best.risk, reserve=reserve)
