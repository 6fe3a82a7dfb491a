"""From a run to its rule: the prices, and the shares in which the run served its ties.

Without limits, a tie is a step whose efficiency is just at the price, and each price has one share.
With limits, a tie may be among several options, and each class of ties has its shares.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import add
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation import greedy
from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.columns import SPENT, working
from persincent_spark.allocation.curve import Curve
from persincent_spark.allocation.exact_totals import columns_for_totals, sums, with_totals
from persincent_spark.allocation.groups.budgets import GroupLimits, as_text, group_info
from persincent_spark.allocation.groups.constraint import GroupBudgets, GroupTotals
from persincent_spark.allocation.groups.sorting import ceilings_of, greedy_by_group, with_own_hulls
from persincent_spark.allocation.hulls import find_hulls
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.constraint import Limits
from persincent_spark.allocation.limits.drawn import PRICE_PRECISION
from persincent_spark.allocation.limits.measures import COMMON, SPEND, Tally
from persincent_spark.allocation.limits.program import Program
from persincent_spark.allocation.limits.totals import Limit, LimitTotals
from persincent_spark.allocation.run import RunData
from persincent_spark.allocation.run_input import reopen
from persincent_spark.allocation.solution import Solution
from persincent_spark.allocation.summary import as_planned
from persincent_spark.allocation.terms import Terms
from persincent_spark.display import number
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame, Output
from persincent_spark.engines.expressions import Expr, col, lit
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import quietly, warn
from persincent_spark.kernels.segments import Floats, Ints, Segments
from persincent_spark.serving.batches import OptionRanker
from persincent_spark.serving.pacing.new_values import caps_on_each
from persincent_spark.serving.pacing.planning import plan_of
from persincent_spark.serving.rule import TIED, Charge, MostCost, Price, Rule
from persincent_spark.serving.scalars import MASK
from persincent_spark.tables.arrivals import ARRIVAL
from persincent_spark.tables.ids import id_hashes
from persincent_spark.tables.limit_columns import as_filter_text
from persincent_spark.tables.options import meaning_of

FAR = 0.02  # of the run's spend: a policy that misses it by more draws a warning
MOST_FITTED = 200_000  # tied individuals; of more, a hash serves the share closely enough
OFFSETS = 256  # of the draws, which are tried for the best fit
_PAIR = ["individual", "alternative"]
_PLACE, _PRICE, _COUNT = map(working, ("place", "price", "count"))


@dataclass(frozen=True)
class _RunPrices:
    """All that a rule needs to know of a solution's constraints and their prices."""

    efficiency: float  # the budget's price
    spent: float  # at that price
    limits: Sequence[LimitTotals] | None  # None unless prices were found for many limits at once
    groups: Sequence[GroupTotals]  # those with a floor or a cap
    leaves_out_oversized: bool

    @classmethod
    def of(cls, solution: Solution) -> "_RunPrices":
        limits = solution.constraints.find(Limits)
        group_budgets = solution.constraints.find(GroupBudgets)
        groups = group_budgets.groups if group_budgets else []
        # An exact search ends off the curve, and no price leads there.
        at_price = solution.totals if groups else solution.plain
        return cls(
            efficiency=float(solution.constraints.budget.price),
            spent=at_price.spent,
            limits=limits.limits if limits else None,
            groups=[g for g in groups if g.min_spend is not None or g.max_spend is not None],
            leaves_out_oversized=bool(solution.oversized),
        )

    @cached_property
    def groups_by_name(self) -> dict[str, GroupTotals]:
        """With names as filters compare them."""
        if not self.groups:
            return {}
        names = as_filter_text(pa.array([each.group for each in self.groups])).to_pylist()
        return dict(zip(names, self.groups, strict=True))


def rule_of(run: RunData, table: TableLike | None) -> Rule:
    """The run's rule. `table` is the run's input, if it has moved."""
    constraints = _RunPrices.of(run.solution)
    has_limits = constraints.limits is not None
    instance, served = None, None
    if run.summary.method == "groups" and (has_limits or constraints.leaves_out_oversized):
        rule, served = _by_groups(run, constraints, table)
    elif has_limits:
        with quietly():
            instance = reopen(run, table)
        rule = _with_classes(_prices(run, constraints), run, instance)
    else:
        rule, served = _on_curve(run, constraints, table)
    return replace(rule, plan=plan_of(run, rule, served, instance))


class _Fitted(NamedTuple):
    """A rule; and if the run has arrivals, the allocation that it makes of the run's table."""

    rule: Rule
    served: Frame | None = None


def _on_curve(run: RunData, constraints: _RunPrices, table: TableLike | None) -> _Fitted:
    rule = _prices(run, constraints)
    curve = run.solution.curve
    fitted = _with_shares(rule, run, constraints, curve.starts, curve.any_order)
    if fitted is None:  # a tie goes on past the head of the curve
        with quietly():
            hulls = find_hulls(reopen(run, table))
        fitted = _with_shares(rule, run, constraints, hulls.starts, hulls.steps)
    return fitted or _Fitted(rule)


def prices_of(run: RunData) -> Rule:
    """The run's rule, but for its ties."""
    return _prices(run, _RunPrices.of(run.solution))


def _prices(run: RunData, constraints: _RunPrices) -> Rule:
    summary, grids = as_planned(run.summary), run.solution.curve.grids
    limits = constraints.limits or []
    groups = {
        name: Price(1 / each.marginal_price if each.marginal_price else 0.0)
        for name, each in constraints.groups_by_name.items()
    }
    needs_group = bool(groups) or any("group" in limit.where for limit in limits)
    charges = _charges(limits, [each.rule for each in caps_on_each(run.summary)])
    most_cost = None
    if constraints.leaves_out_oversized:
        most_cost = _most_cost(summary.budget, constraints, charges)
    # A run that pays nobody has no typical offer, and any scale will do for a pacer to start from.
    paid = summary.people_shifted or 1.0
    spent = abs(summary.spent) or 1.0
    gain = abs(summary.welfare_gain) or 1.0
    return Rule(
        price=Price(constraints.efficiency),
        groups=groups or None,
        charges=charges,
        tolerance=0.0 if constraints.limits is None else PRICE_PRECISION * gain / paid,
        most_cost=most_cost,
        terms=grids.terms.given(),
        money_decimals=grids.money.decimals,
        welfare_decimals=grids.welfare.decimals,
        ids=run.ids,
        has_utilities=not run.has_costs,
        options=meaning_of(summary.input["options"], with_group=needs_group),
        typical_cost=spent / paid,
        typical_efficiency=gain / spent,
    )


def _charges(limits: Sequence[LimitTotals], unpriced: Sequence[Limit]) -> list[Charge]:
    """Every limit's, even at no price: a service then supplies the same columns every day."""
    program = Program({})  # only to number the tallies
    prices: dict[int, float] = defaultdict(float)
    named = set()
    for limit in limits:
        above, below = program.tallies_of(limit)
        named |= {above, below}
        for bound, multiplier in limit.priced_bounds():
            prices[above] += multiplier
            if below is not None:
                prices[below] -= multiplier * bound
    named.update(program.tallies_of(limit)[0] for limit in unpriced)
    charges = []
    for tally, at in program.tallies.items():
        if at in named:
            where = {column: list(values) for column, values in tally.where}
            charges.append(Charge(tally.measure, where, prices[at]))
    return charges


def _most_cost(
    budget: float | None, constraints: _RunPrices, charges: Sequence[Charge]
) -> MostCost:
    caps: dict[Tally, float] = {}
    for limit in constraints.limits or ():
        if limit.spend_cap is not None:
            tally = Tally.of(limit.measure, limit.where)
            caps[tally] = min(limit.spend_cap, caps.get(tally, np.inf))
    on_everyone = [cap for cap in (budget, caps.get(COMMON[SPEND])) if cap is not None]
    groups = constraints.groups_by_name
    return MostCost(
        budget=min(on_everyone, default=None),
        groups={name: g.max_spend for name, g in groups.items() if g.max_spend is not None},
        charges=[caps.get(Tally.of(each.measure, each.where)) for each in charges],
    )


def _by_groups(run: RunData, constraints: _RunPrices, table: TableLike | None) -> _Fitted:
    """The rule of the greedy within the group budgets, which keeps them on the run's own table.

    The run's last few records were fitted in as no price can.
    """
    curve, of_greedy = _greedy_by_groups(run, constraints, table)
    rule = _prices(run, of_greedy)
    fitted = _with_shares(rule, run, of_greedy, curve.starts, curve.any_order)
    return fitted or _Fitted(rule)


def _greedy_by_groups(
    run: RunData, constraints: _RunPrices, table: TableLike | None
) -> tuple[Curve, _RunPrices]:
    curve, budget = run.solution.curve, run.solution.totals.budget
    group_type = curve.starts.schema.field("group").type
    names = as_text(pa.array([each.group for each in constraints.groups], group_type))
    bounds = {
        str(name): (each.min_spend, each.max_spend)
        for name, each in zip(names, constraints.groups, strict=True)
    }
    rejected = run.tables["rejected"]() if "rejected" in run.tables else None
    info = group_info(curve, GroupLimits.of(bounds), rejected)
    leaves_out = constraints.leaves_out_oversized
    if leaves_out or curve.steps is None:  # a stored curve lacks each step's own cost
        ceilings = ceilings_of(curve, info, budget) if leaves_out else None
        with quietly():
            curve = with_own_hulls(curve, reopen(run, table), ceilings)
    found = _RunPrices.of(greedy_by_group(curve, info, budget))
    return curve, replace(found, leaves_out_oversized=leaves_out)


def _with_shares(
    rule: Rule, run: RunData, constraints: _RunPrices, starts: Frame, steps: Frame
) -> _Fitted | None:
    """A share is how far the run's spend lies between that with no tied step and that with all.

    None if `steps` is the head of a curve, and a tie goes on past it.
    """
    grids = run.solution.curve.grids
    shown = columns_for_totals(starts, grids)
    starts, steps = _placed(rule, starts), _placed(rule, steps)

    def allocation_above(factor: float) -> Frame:
        allocation = greedy.allocate(starts, steps, partial(_is_above, factor), shown)
        return _placed(rule, with_totals(allocation, grids))

    prices = _prices_by_place(rule)
    without_ties = allocation_above(1 + TIED)
    least = _spend_by_place(without_ties, len(prices), run.summary.individuals)
    if least is None:
        return None
    with_ties = allocation_above(1 - TIED)
    most = _spend_by_place(with_ties, len(prices), run.summary.individuals)
    if most is None:
        return None

    spent = [grids.spent.at_most(each.spent) for each in constraints.groups_by_name.values()]
    spent.append(grids.spent.at_most(constraints.spent) - sum(spent))
    taken = np.array(spent) - least
    tied = most - least
    shares = np.where(tied > 0, np.clip(taken / np.maximum(tied, 1), 0, 1).round(9), 0.0)
    prices = [replace(p, share=share) for p, share in zip(prices, shares.tolist(), strict=True)]
    if ((shares > 0) & (shares < 1)).any():
        for place, who in _tied_individuals(steps, without_ties, with_ties, grids.terms).items():
            prices[place] = _fitted(prices[place], who, taken[place], grids.terms)
    groups = dict(zip(rule.groups or (), prices[:-1], strict=True))
    served = None
    if ARRIVAL in run.summary.columns:  # the run served its ties by id, which may rise with time
        drawn = partial(_with_drawn_price, prices, grids.terms)
        starts, steps = (each.map(drawn, each.schema) for each in (starts, steps))
        served = greedy.allocate(starts, steps, partial(_is_above, 1.0), [*shown, ARRIVAL])
    return _Fitted(replace(rule, price=prices[-1], groups=groups or None), served)


def _with_drawn_price(prices: Sequence[Price], terms: Terms, table: pa.Table) -> pa.Table:
    """With each row's price just below a tie if the rule serves her, and else just above."""
    own = np.array([(each.efficiency, each.share, each.offset) for each in prices])
    efficiency, share, offset = own.take(arrays.to_numpy(table[_PLACE]), axis=0).T
    draw = terms.tie_break(id_hashes(table["individual"], terms.ids))
    price = efficiency * np.where((draw + offset) % 1 < share, 1 - TIED, 1 + TIED)
    return table.set_column(table.column_names.index(_PRICE), _PRICE, pa.array(price))


def _prices_by_place(rule: Rule) -> list[Price]:
    """Those of the groups that have one, and then everyone else's."""
    return [*(rule.groups or {}).values(), rule.price]


def _placed(rule: Rule, frame: Frame) -> Frame:
    """With each row's place in `_prices_by_place`, and that price."""
    if not rule.groups:
        return frame.with_columns({_PLACE: lit(0), _PRICE: lit(rule.price.efficiency)})
    prices = pa.array([each.efficiency for each in _prices_by_place(rule)])
    schema = pa.schema([*frame.schema, (_PLACE, pa.int32()), (_PRICE, pa.float64())])
    return frame.map(partial(_place, pa.array(list(rule.groups)), prices), schema)


def _place(names: pa.Array, prices: pa.Array, table: pa.Table) -> pa.Table:
    place = pc.index_in(as_filter_text(arrays.whole(table["group"])), names).fill_null(len(names))
    return table.append_column(_PLACE, place).append_column(_PRICE, prices.take(place))


def _is_above(factor: float, efficiency: Expr, *_: Expr) -> Expr:
    return efficiency > col(_PRICE) * factor


def _spend_by_place(allocation: Frame, places: int, individuals: int) -> Ints | None:
    """None if the allocation lacks anyone."""
    found = allocation.total([_PLACE], {**sums(SPENT), _COUNT: ("count", SPENT)}).fetch()
    if pc.sum(found[_COUNT]).as_py() != individuals:
        return None
    spend = np.zeros(places, dtype=np.int64)
    spend[arrays.to_numpy(found[_PLACE])] = arrays.to_numpy(found[SPENT])
    return spend


class _TiedIndividuals(NamedTuple):
    """Those who have a step at one price."""

    draws: Floats
    stakes: Ints  # what those steps cost


def _tied_individuals(
    steps: Frame, without_ties: Frame, with_ties: Frame, terms: Terms
) -> dict[int, _TiedIndividuals]:
    """By the place of their price. Empty if they are too many to fetch."""
    efficiency, person = col("efficiency"), ["individual"]
    at_price = steps.where(_is_above(1 - TIED, efficiency) & ~_is_above(1 + TIED, efficiency))
    ids = at_price.total(person, {_COUNT: ("count", "individual")}).select(person).materialize()
    if ids.count() > MOST_FITTED:
        return {}

    def rows_of(allocation: Frame) -> pa.Table:
        rows = allocation.select(["individual", _PLACE, SPENT]).join(ids, person, "inner").fetch()
        return rows.sort_by([(_PLACE, "ascending"), ("individual", "ascending")])

    before, after = rows_of(without_ties), rows_of(with_ties)
    draws = terms.tie_break(id_hashes(before["individual"], terms.ids))
    stakes = arrays.to_numpy(after[SPENT]) - arrays.to_numpy(before[SPENT])
    places = arrays.runs(before[_PLACE])
    found = {}
    for start, size in zip(places.starts, places.sizes, strict=True):
        own = slice(start, start + size)
        found[before[_PLACE][start].as_py()] = _TiedIndividuals(draws[own], stakes[own])
    return found


def _fitted(price: Price, tied: _TiedIndividuals, served: int, terms: Terms) -> Price:
    """So that on the run's own table, the tied steps cost no more than they did in the run."""
    if not 0 < price.share < 1:
        return price
    draws, stakes = tied
    if terms.seed is not None:  # the run took them in the order of these draws: serve the same
        order = np.argsort(draws)
        count = np.searchsorted(np.cumsum(stakes[order]), served, side="right")
        edges = np.concatenate([[0.0], draws[order], [1.0]])
        last_served, first_left = edges[count], edges[count + 1]
        share = np.clip(price.share, np.nextafter(last_served, 1), first_left)
        return replace(price, share=float(share))
    offsets = np.arange(OFFSETS) / OFFSETS
    spends = np.array([stakes[(draws + offset) % 1 < price.share].sum() for offset in offsets])
    best = np.argmax(np.where(spends <= served, spends, -spends))  # the most that fits, or least
    return replace(price, offset=float(offsets[best]))


def _with_classes(rule: Rule, run: RunData, instance: Instance) -> Rule:
    """With the shares in which the run served the options of each class of ties."""
    allocation = run.solution.allocation.select(_PAIR)
    more = {"class": pa.int64(), "name": pa.string(), "stake": pa.int64(), SPENT: pa.int64()}
    schemas = {"tied": pa.schema([*allocation.schema, *more.items()])}
    kernel = partial(_tied_options, OptionRanker.of(rule, instance.rows))
    frames, spent_untied = instance.scan(kernel, schemas, add)
    served = frames["tied"].join(allocation, _PAIR, "inner")
    found = served.total(["class", "name"], sums("stake", SPENT)).fetch().to_pylist()

    spent = run.solution.curve.grids.spent.value(spent_untied + sum(row[SPENT] for row in found))
    planned = run.solution.totals.spent
    if abs(spent - planned) > FAR * abs(planned):
        warn(
            f"on the run's own table, the policy spends about {number(spent)}, and the run "
            f"{number(planned)}: prices cannot tell apart the few records that fit "
            "within these limits. Use the allocation, or solve a larger table"
        )
    stakes: dict[str, dict[str, int]] = defaultdict(dict)
    for row in sorted(found, key=lambda row: (row["class"], row["name"])):
        stakes[f"{row['class'] & MASK:x}"][row["name"]] = row["stake"]
    return replace(rule, ties={kind: _shares(each) for kind, each in stakes.items()})


def _tied_options(ranker: OptionRanker, choices: Choices) -> Output[int]:
    """The options in a tie, and the spend on those individuals who are in none."""
    ranked = ranker(choices)
    explored = int(choices.at(choices.anchor).record_cost().sum())
    if ranked is None:
        return {}, explored
    tied, classes = ranked.ties(ranker.rule.tolerance)
    cost = choices.at(ranked.rows).record_cost()
    owner = ranked.best.people.owner.take(tied)
    spent_untied = explored + int(np.delete(cost.take(ranked.best.rows), owner).sum())
    if not len(tied):
        return {}, spent_untied
    people, cost = Segments.of(owner), cost.take(tied)
    offers = choices.at(ranked.rows.take(tied)).offers()
    columns = {name: offers[name] for name in _PAIR} | {
        "class": classes.view(np.int64),
        "name": ranked.names(tied),
        # She counts by the money that her tie decides, so that the shares give the run's spend.
        "stake": people.spread(people.max(cost) - people.min(cost)) + 1,
        SPENT: cost,
    }
    return {"tied": pa.table(columns)}, spent_untied


def _shares(stakes: Mapping[str, int]) -> dict[str, float]:
    total = sum(stakes.values())
    return {name: stake / total for name, stake in stakes.items()}
