"""The rule on whole batches of individuals. It decides as `choosing.py` does."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.coupons.columns import read_offers
from persincent_spark.allocation.grids import Grids, value_roles
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.measures import (
    COMMON,
    GAIN,
    MEASURES,
    Tally,
    grids_by_measure,
    measure_grids,
)
from persincent_spark.allocation.limits.menus import BestOptions, MenuMaker, Menus
from persincent_spark.allocation.limits.rules import LimitColumns
from persincent_spark.allocation.terms import Terms
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame, Output
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.types import DataFrame, TableLike
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.hashing import mix
from persincent_spark.kernels.segments import Floats, Hashes, Ints
from persincent_spark.options import pick
from persincent_spark.serving.rule import TIED, Rule, intervals
from persincent_spark.serving.scalars import hash_text
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import REDEMPTION
from persincent_spark.tables.ids import id_hashes
from persincent_spark.tables.limit_columns import as_filter_text
from persincent_spark.tables.options import TableOptions, overridden
from persincent_spark.tables.rows import Rows
from persincent_spark.tables.sources import Workload, engine_for

OWN_ID = "own id"  # of rows whose `individual` is one visit: the id that a service was given


@dataclass(frozen=True)
class RankedOptions:
    """The open options of those in a batch who have any choice, at a rule's prices."""

    choices: Choices
    rows: Ints  # each option's, in `choices`
    best: BestOptions
    draw: Floats  # each individual's
    group: Hashes  # each individual's, or 0 if it has no price of its own
    filters: Hashes  # by tally: the hash of its filter, or 0

    def names(self, options: Ints) -> pa.Array:
        """These options' names in a class of ties, where a default has none."""
        batch = self.choices.batch
        names = batch.names.cast(pa.string()).take(batch.name.take(self.rows.take(options)))
        return pc.if_else(self.best.menus.amounts["shifted"].take(options) != 0, names, "")

    def ties(self, tolerance: float) -> tuple[Ints, Hashes]:
        """The options that are tied with another, and the class of each one's individual.

        A class is a hash of her group, and of her tied options' names and the filters they pass.
        """
        people = self.best.people
        is_near = self.best.reduced_cost <= tolerance
        has_tie = people.sum(is_near.astype(np.int64)) > 1
        tied = np.flatnonzero(is_near & people.spread(has_tie))
        hashes = arrays.hashes(self.names(tied))
        for block in self.best.menus.blocks:
            by_cell = np.zeros(block.cells, dtype=np.uint64)
            np.add.at(by_cell, block.member_cell, self.filters[block.member_tally])
            hashes += by_cell[block.cell_of(tied)]
        owner = people.owner.take(tied)
        classes = self.group.copy()
        np.add.at(classes, owner, mix(hashes))
        return tied, classes.take(owner)


class _GroupPrices(NamedTuple):
    """What each individual's group gives her."""

    efficiency: Floats  # this and the next two: as in `Price`
    share: Floats
    offset: Floats
    most_cost: Floats
    group: Hashes  # 0 if it has no price of its own


@dataclass(frozen=True)
class OptionRanker:
    """The kernel that ranks a batch's options at a rule's prices."""

    rule: Rule
    grids: Mapping[str, Grid]  # of the measures that are columns

    @classmethod
    def of(cls, rule: Rule, rows: Rows) -> "OptionRanker":
        """With grids that hold one person's amounts in this table."""
        per_person = rows.frame.select(n for n in rows.frame.schema.names if n != "weight")
        return cls(rule, measure_grids(per_person, 1))

    def __call__(self, choices: Choices, *, serve_all: bool = False) -> RankedOptions | None:
        """None if nobody has a choice. With `serve_all`, any step at the price is taken."""
        tallies = self.tallies(choices)
        maker = MenuMaker([*COMMON, *tallies], self.grids)
        menus, rows = maker.with_rows(replace(choices, weight=None))
        if not len(rows):
            return None
        people = menus.people()
        first = rows.take(people.starts)
        ids = arrays.take(
            choices.batch.table[OWN_ID if choices.batch.has(OWN_ID) else "individual"], first
        )
        draw = Terms.of(self.rule.terms).tie_break(id_hashes(ids, self.rule.ids))
        prices = self._group_prices(choices, first)
        is_served = ((draw + prices.offset) % 1 < prices.share) | serve_all
        efficiency = prices.efficiency * np.where(is_served, 1 - TIED, 1 + TIED)

        per_unit = people.spread(efficiency * float(choices.grids.money.unit))
        worth = menus.worth(self._worth_by_tally(choices.grids)) - per_unit * menus.amounts["spend"]
        if self.rule.most_cost is not None:  # a weighted record moves as a whole, as in the run
            caps = _least_cap(menus, self.rule.most_cost.charges)
            most = np.maximum(np.minimum(people.spread(prices.most_cost), caps), 0.0)
            worth[choices.grids.spent.values(choices.at(rows).record_cost()) > most] = -np.inf
        best = BestOptions.by_worth(menus, people, worth, choices.batch.name.take(rows))
        return RankedOptions(choices, rows, best, draw, prices.group, _filter_hashes(tallies))

    def tallies(self, choices: Choices) -> list[Tally]:
        """One for each charge. Its filter also passes this batch's other spellings."""
        spellings = defaultdict[tuple[str, str], set[str]](set)
        for column in {name for each in self.rule.charges for name in each.where}:
            _, texts = choices.batch.filter_values(column)
            for text in texts.drop_null().to_pylist():
                spellings[column, self.rule.spelt(column, text)].add(text)
        tallies = []
        for charge in self.rule.charges:
            where = {}
            for column, values in charge.where.items():
                others = (spellings[column, value] for value in values)
                where[column] = list(set(values).union(*others))
            tallies.append(Tally.of(charge.measure, where))
        return tallies

    def _worth_by_tally(self, grids: Grids) -> Floats:
        """In the user's welfare, for a grid unit of one person's amounts."""
        of_measure = grids_by_measure(
            self.grids, money=grids.money, welfare=grids.welfare, people=Grid(0)
        )
        worth = np.zeros(len(COMMON))
        worth[GAIN] = float(grids.welfare.unit)
        charged = [-each.price * float(of_measure[each.measure].unit) for each in self.rule.charges]
        return np.append(worth, charged)

    def _group_prices(self, choices: Choices, first: Ints) -> _GroupPrices:
        """For the individuals whose rows begin at `first`."""
        rule = self.rule
        groups = rule.groups or {}
        if groups:
            places, values = arrays.ranked(arrays.take(choices.batch.table["group"], first))
            names = [rule.spelt("group", text) for text in as_filter_text(values).to_pylist()]
        else:
            places = np.zeros(len(first), dtype=np.int32)
            names = [""]
        prices = [groups.get(name, rule.price) for name in names]
        most = [rule.most_cost.in_group(name) if rule.most_cost else np.inf for name in names]
        hashes = [hash_text(name) if name in groups else 0 for name in names]
        return _GroupPrices(
            efficiency=np.array([each.efficiency for each in prices], np.float64).take(places),
            share=np.array([each.share for each in prices], np.float64).take(places),
            offset=np.array([each.offset for each in prices], np.float64).take(places),
            most_cost=np.array(most, np.float64).take(places),
            group=np.array(hashes, np.uint64).take(places),
        )


def _least_cap(menus: Menus, by_charge: Sequence[float | None]) -> Floats:
    """For each option, the least cap on spend among the filters that it passes."""
    by_tally = np.full(menus.tally_count, np.inf)
    by_tally[len(COMMON) :] = [np.inf if cap is None else cap for cap in by_charge]
    return menus.least(by_tally, np.inf)


def _filter_hashes(of_charges: Sequence[Tally]) -> Hashes:
    """By tally. A filter's hash is that of its charge's number, counted from 1."""
    hashes = mix(np.arange(1, len(of_charges) + 1, dtype=np.uint64))
    hashes[[at for at, tally in enumerate(of_charges) if not tally.where]] = 0
    return np.append(np.zeros(len(COMMON), dtype=np.uint64), hashes)


def _drawn(ranked: RankedOptions, rule: Rule) -> Ints:
    """Each individual's option: her best, or in a known class of ties the one that she draws."""
    chosen = ranked.best.rows.copy()
    spans = {}  # the draws that lead to an option, by the hash of its class and its name
    for kind, shares in rule.ties.items():
        for name, span in intervals(shares).items():
            spans[int(kind, 16) ^ hash_text(name)] = span
    if not spans:
        return chosen
    tied, classes = ranked.ties(rule.tolerance)
    keys = pa.array(classes ^ arrays.hashes(ranked.names(tied)))
    places = pc.index_in(keys, pa.array(list(spans), pa.uint64())).fill_null(len(spans))
    never = (0.0, 0.0)
    start, end = np.array([*spans.values(), never]).take(arrays.to_numpy(places), axis=0).T
    owner = ranked.best.people.owner.take(tied)
    draw = ranked.draw.take(owner)
    is_drawn = (start <= draw) & (draw < end)
    chosen[owner[is_drawn]] = tied[is_drawn]
    return chosen


def served_rows(ranker: OptionRanker, choices: Choices) -> tuple[Ints, Ints]:
    """The row that each individual gets, and the one that the plan alone would give her."""
    planned = choices.default.copy()
    ranked = ranker(choices.as_planned())
    if ranked is not None:
        rows = ranked.rows.take(_drawn(ranked, ranker.rule))
        planned[choices.people.owner.take(rows)] = rows
    if choices.draws is None:
        return planned, planned
    return np.where(choices.draws.is_drawn, choices.anchor, planned), planned


def decided(ranker: OptionRanker, choices: Choices) -> Output[int]:
    """The kernel that gives a batch's allocation."""
    held, planned = served_rows(ranker, choices)
    return {"allocation": pa.table(choices.at(held).beside_plan(planned).offers())}, 0


def limit_columns_of(rule: Rule) -> LimitColumns:
    """The columns of a table that its charges need."""
    filters = {name for each in rule.charges for name in each.where} - {"alternative"}
    measures = {each.measure for each in rule.charges} - MEASURES.keys()
    return LimitColumns(sorted(filters), sorted(measures))


def apply_rule(rule: Rule, table: TableLike, given: Mapping[str, Any]) -> DataFrame:
    """The allocation that the rule makes of a table, which is read with the options `given`."""
    keywords = overridden(rule.options, given)
    options = pick(TableOptions, keywords)
    engine = engine_for(table, pick(EngineOptions, keywords), work=Workload("limits", options))
    with engine.closed_on_error():
        rows = read_offers(table, options, engine, [limit_columns_of(rule)])
        return allocation_by(rule, rows, terms_of(rule).for_allocation()).native()


def terms_of(rule: Rule) -> Terms:
    """Those of its run."""
    return Terms.of(rule.terms | {"ids": rule.ids})


def instance_for(rule: Rule, rows: Rows, terms: Terms) -> Instance:
    """The table on the rule's grids. `terms` are its own, with or without their draws."""
    if rule.groups and "group" not in rows.roles:
        raise InputError(f"this policy has prices by group: name the column with {spell('group')}")
    if rule.has_redemption != (REDEMPTION in rows.roles):
        made = "with" if rule.has_redemption else "without"
        raise InputError(
            f"this policy's run was made {made} {spell(REDEMPTION)}: read the table alike"
        )
    instance = Instance.of(rows, terms)

    def most_decimals(role: str) -> int:
        return Grid.fit(instance.largest[role] + terms.markup).decimals + 1

    # The run's own grids, where the amounts fit: a step that was at the price must still be.
    money, welfare = value_roles(rows)
    decimals = instance.grids.decimals()
    decimals["money"] = min(rule.money_decimals, most_decimals(money))
    decimals["welfare"] = min(rule.welfare_decimals, most_decimals(welfare))
    instance.grids = Grids.of(decimals, terms)
    return instance


def allocation_by(rule: Rule, rows: Rows, terms: Terms) -> Frame:
    """What the rule gives everyone."""
    instance = instance_for(rule, rows, terms)
    schemas = {"allocation": instance.offer_schema}
    frames, _ = instance.scan(partial(decided, OptionRanker.of(rule, rows)), schemas, add)
    return frames["allocation"].sort_if_cheap("individual")


def _within_reach(ranker: OptionRanker, choices: Choices) -> Output[int]:
    owners = np.empty(0, dtype=np.int64)
    ranked = ranker(choices, serve_all=True)
    if ranked is not None:
        is_near = ranked.best.reduced_cost <= ranker.rule.tolerance
        is_paid = ranked.best.menus.amounts["shifted"] != 0
        owners = np.unique(choices.people.owner.take(ranked.rows[is_near & is_paid]))
    return {"ids": pa.table({"individual": choices.batch.ids.take(owners)})}, 0


def within_reach(rule: Rule, instance: Instance) -> Frame:
    """The ids of those whom the rule may pay, were they not held out and were all ties served."""
    terms = instance.grids.terms.as_planned()
    everyone = replace(instance, grids=replace(instance.grids, terms=terms))
    schemas = {"ids": pa.schema([instance.rows.frame.schema.field("individual")])}
    kernel = partial(_within_reach, OptionRanker.of(rule, instance.rows))
    frames, _ = everyone.scan(kernel, schemas, add)
    return frames["ids"]
