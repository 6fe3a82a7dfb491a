"""The rule on whole batches of individuals. It decides as `Rule.decide` does."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import add
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices, offer_schema
from persincent_spark.allocation.columns import HOLDOUT
from persincent_spark.allocation.grids import Grids, value_roles
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.expand import measure_grids
from persincent_spark.allocation.limits.measures import MEASURES
from persincent_spark.allocation.limits.menus import COMMON, GAIN, MenuMaker, Menus, Tally
from persincent_spark.allocation.limits.rules import LimitColumns
from persincent_spark.allocation.terms import Terms
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame, Output
from persincent_spark.engines.types import DataFrame, TableLike
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.hashing import mix
from persincent_spark.kernels.segments import Array, Bools, Floats, Hashes, Ints, Segments
from persincent_spark.serving.rule import TIED, Rule, intervals
from persincent_spark.serving.scalars import hash_text
from persincent_spark.spelling import spell
from persincent_spark.tables.ids import id_hashes
from persincent_spark.tables.limit_columns import as_filter_text
from persincent_spark.tables.options import overridden, split_options
from persincent_spark.tables.rows import Rows, read_rows
from persincent_spark.tables.sources import Workload, engine_for


@dataclass(frozen=True)
class Ranking:
    """The open options of those in a batch who have any choice, by their loss against her best."""

    choices: Choices
    menus: Menus
    people: Segments
    rows: Ints  # of `choices`
    loss: Floats
    draw: Floats  # each individual's
    group: Hashes  # each individual's, or 0 if it has no price of its own
    filters: Hashes  # by tally: the hash of its filter, or 0

    @cached_property
    def best(self) -> Ints:
        """Each individual's best option."""
        ties = self.menus.amounts["spend"], self.menus.amounts["shifted"], self._name
        return self.people.first(self.loss == 0, *ties)

    @property
    def _name(self) -> Array:
        return self.choices.batch.name.take(self.rows)

    def names(self, options: Ints) -> pa.Array:
        """These options' names in a class of ties, where a default has none."""
        names = self.choices.batch.names.cast(pa.string()).take(self._name.take(options))
        return pc.if_else(self.menus.amounts["shifted"].take(options) != 0, names, "")

    def ties(self, tolerance: float) -> tuple[Ints, Hashes]:
        """The options that are tied with another, and the class of each one's individual."""
        is_near = self.loss <= tolerance
        tied = np.flatnonzero(is_near & self.people.spread(self.people.sum(is_near * 1) > 1))
        passes = arrays.hashes(self.names(tied))
        for block in self.menus.blocks:
            by_cell = np.zeros(block.cells, dtype=np.uint64)
            np.add.at(by_cell, block.member_cell, self.filters[block.member_tally])
            passes += by_cell[block.cell_of(tied)]
        classes, owner = self.group.copy(), self.people.owner.take(tied)
        np.add.at(classes, owner, mix(passes))
        return tied, classes.take(owner)


@dataclass(frozen=True)
class Ranker:
    """The kernel that ranks a batch's options at a rule's prices."""

    rule: Rule
    grids: Mapping[str, Grid]  # of the measures that are columns

    @classmethod
    def of(cls, rule: Rule, rows: Rows) -> "Ranker":
        """For this table."""
        per_person = rows.frame.select(n for n in rows.frame.schema.names if n != "weight")
        return cls(rule, measure_grids(per_person, 1))

    def __call__(self, choices: Choices, *, serve_all: bool = False) -> Ranking | None:
        """None if nobody has a choice. With `serve_all`, any step at the price is taken."""
        rule, grids = self.rule, choices.grids
        tallies = self._tallies(choices)
        maker = MenuMaker([*COMMON, *tallies], self.grids)
        menus, rows = maker.with_rows(replace(choices, weight=None))
        if not len(rows):
            return None
        units = {name: float(grid.unit) for name, grid in self.grids.items()}
        units |= {"spend": float(grids.money.unit), "gain": float(grids.welfare.unit)}
        by_tally = np.zeros(len(maker.tallies))
        by_tally[len(COMMON) :] = [-c.price * units.get(c.measure, 1.0) for c in rule.charges]
        by_tally[GAIN] = units["gain"]
        filters = mix(np.arange(1, len(tallies) + 1, dtype=np.uint64))
        filters *= np.array([bool(each.where) for each in tallies], dtype=np.uint64)

        people = menus.people()
        first = rows.take(people.starts)
        ids = arrays.take(choices.batch.table["individual"], first)
        draw = Terms.of(rule.terms).tie_break(id_hashes(ids, rule.ids))
        (efficiency, share, offset, most), group = self._prices(choices, first)
        is_served = ((draw + offset) % 1 < share) | serve_all
        efficiency = efficiency * np.where(is_served, 1 - TIED, 1 + TIED)
        per_unit = people.spread(efficiency * units["spend"])
        worth = menus.worth(by_tally) - per_unit * menus.amounts["spend"]
        if rule.most_cost is not None:  # a weighted record moves as a whole, as in the run
            caps = [*[None] * len(COMMON), *rule.most_cost.charges]
            by_filter = menus.least(np.array([np.inf if c is None else c for c in caps]), np.inf)
            most = np.maximum(np.minimum(people.spread(most), by_filter), 0.0)
            worth[grids.spent.values(choices.at(rows).record_cost()) > most] = -np.inf
        loss = people.spread(people.max(worth)) - worth
        filters = np.append(np.zeros(len(COMMON), dtype=np.uint64), filters)
        return Ranking(choices, menus, people, rows, loss, draw, group, filters)

    def _tallies(self, choices: Choices) -> list[Tally]:
        """One for each charge. Its filter also passes this batch's other spellings."""
        spellings = defaultdict[tuple[str, str], set[str]](set)
        for column in {name for each in self.rule.charges for name in each.where}:
            for text in choices.batch.filter_values(column)[1].drop_null().to_pylist():
                spellings[column, self.rule.spelt(column, text)].add(text)
        tallies = []
        for charge in self.rule.charges:
            where = []
            for column, values in sorted(charge.where.items()):
                passing = set(values).union(*(spellings[column, value] for value in values))
                where.append((column, tuple(sorted(passing))))
            tallies.append(Tally(charge.measure, tuple(where)))
        return tallies

    def _prices(self, choices: Choices, first: Ints) -> tuple[Floats, Hashes]:
        """A row for each field of `Price` and for the most cost; and each one's group's hash."""
        groups, codes, names = self.rule.groups or {}, np.zeros_like(first), [""]
        if groups:
            places, values = arrays.ranked(arrays.take(choices.batch.table["group"], first))
            codes = places.astype(np.int64)
            names = [self.rule.spelt("group", text) for text in as_filter_text(values).to_pylist()]
        prices = [groups.get(name, self.rule.price) for name in names]
        hashed = np.array([hash_text(n) if n in groups else 0 for n in names], np.uint64)
        caps = self.rule.most_cost
        most = [caps.in_group(name) if caps else np.inf for name in names]
        fields = np.column_stack([[[*vars(each).values()] for each in prices], most])
        return fields.T.take(codes, axis=1), hashed.take(codes)


def _drawn(ranking: Ranking, rule: Rule) -> Ints:
    """Each individual's option: her best, or in a known class of ties the one that she draws."""
    chosen = ranking.best.copy()
    spans = {
        (int(kind, 16) ^ hash_text(name)): span
        for kind, shares in rule.ties.items()
        for name, span in intervals(shares).items()
    }
    if spans:
        tied, classes = ranking.ties(rule.tolerance)
        keys = pa.array(classes ^ arrays.hashes(ranking.names(tied)))
        place = pc.index_in(keys, pa.array(spans, pa.uint64())).fill_null(len(spans))
        start, end = np.array([*spans.values(), (0.0, 0.0)]).take(arrays.to_numpy(place), 0).T
        owner = ranking.people.owner.take(tied)
        is_drawn = (start <= ranking.draw.take(owner)) & (ranking.draw.take(owner) < end)
        chosen[owner[is_drawn]] = tied[is_drawn]
    return chosen


def _decide(ranker: Ranker, choices: Choices) -> Output[int]:
    terms, held = Terms.of(ranker.rule.terms), choices.default.copy()
    if ranking := ranker(choices):
        rows = ranking.rows.take(_drawn(ranking, ranker.rule))
        held[choices.people.owner.take(rows)] = rows
    is_out: Bools = terms.held_out(choices.keys)
    offers = choices.at(np.where(is_out, choices.default, held)).offers()
    marks = {} if terms.holdout is None else {HOLDOUT: is_out}
    return {"allocation": pa.table(offers | marks)}, 0


def apply_rule(rule: Rule, table: TableLike, given: Mapping[str, Any]) -> DataFrame:
    """The allocation that the rule makes of a table, which is read with the options `given`."""
    options, engine_options = split_options(overridden(rule.options, given))
    filters = {name for each in rule.charges for name in each.where} - {"alternative"}
    measures = {each.measure for each in rule.charges} - {*MEASURES}
    engine = engine_for(table, engine_options, work=Workload("limits", options))
    with engine.closed_on_error():
        columns = LimitColumns(sorted(filters), sorted(measures))
        return _allocation(rule, read_rows(table, options, engine, extras=[columns])).native()


def _allocation(rule: Rule, rows: Rows) -> Frame:
    if rule.groups and "group" not in rows.roles:
        raise InputError(f"this policy has prices by group: name the column with {spell('group')}")
    terms = Terms.of(rule.terms | {"ids": rule.ids})
    instance = Instance.of(rows, terms)
    # The run's own grids, where the amounts fit: a step that was at the price must still be.
    sizes = (instance.largest[role] + terms.markup for role in value_roles(rows))
    money, welfare = map(min, (rule.money_decimals, rule.welfare_decimals), _decimals(*sizes))
    decimals = instance.grids.decimals() | {"money": money, "welfare": welfare}
    instance.grids = Grids.of(decimals, replace(terms, holdout=None))
    schemas = {"allocation": offer_schema(rows.frame.schema, terms)}
    frames, _ = instance.scan(partial(_decide, Ranker.of(rule, rows)), schemas, add)
    return frames["allocation"].sort_if_cheap("individual")


def _decimals(*sizes: float) -> list[int]:
    return [Grid.fit(size).decimals + 1 for size in sizes]


def _within_reach(ranker: Ranker, choices: Choices) -> Output[int]:
    owners = np.empty(0, dtype=np.int64)
    if ranking := ranker(choices, serve_all=True):
        is_open = (ranking.loss <= ranker.rule.tolerance) & (ranking.menus.amounts["shifted"] != 0)
        owners = np.unique(choices.people.owner.take(ranking.rows[is_open]))
    return {"ids": pa.table({"individual": choices.batch.ids.take(owners)})}, 0


def within_reach(rule: Rule, instance: Instance) -> Frame:
    """The ids of those whom the rule may pay, were they not held out and were all ties served."""
    terms = replace(instance.grids.terms, holdout=None)
    everyone = replace(instance, grids=replace(instance.grids, terms=terms))
    schemas = {"ids": pa.schema([instance.rows.frame.schema.field("individual")])}
    kernel = partial(_within_reach, Ranker.of(rule, instance.rows))
    return everyone.scan(kernel, schemas, add)[0]["ids"]
