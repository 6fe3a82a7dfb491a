"""From a run to its rule: the prices, and the shares in which the run served its ties."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from operator import add

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.columns import SPENT
from persincent_spark.allocation.exact_totals import sums
from persincent_spark.allocation.group_limits import GroupLimits, as_text
from persincent_spark.allocation.groups import (
    ceilings_of,
    greedy_by_group,
    group_info,
    with_own_hulls,
)
from persincent_spark.allocation.hulls import find_hulls
from persincent_spark.allocation.limits.menus import COMMON, SPEND, Tally
from persincent_spark.allocation.limits.program import Program
from persincent_spark.allocation.run import RunData
from persincent_spark.allocation.run_input import reopen
from persincent_spark.allocation.solution import Solution
from persincent_spark.display import number
from persincent_spark.engines.base import Output
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import quietly, warn
from persincent_spark.kernels.segments import Segments
from persincent_spark.serving.batches import Ranker
from persincent_spark.serving.rule import Charge, MostCost, Price, Rule
from persincent_spark.serving.scalars import MASK
from persincent_spark.serving.shares import limited_groups, with_shares
from persincent_spark.tables.options import meaning_of

# Of the mean gain of those who are paid. The prices of limits are known only about so well.
TOLERANCE = 1e-3
FAR = 0.02  # of the spend
_PAIR = ["individual", "alternative"]


def prices_of(run: RunData) -> Rule:
    """The run's rule, but for its ties."""
    summary, solution = run.summary, run.solution
    grids, paid = solution.curve.grids, summary.people_shifted or 1.0
    groups = {
        n: Price(1 / (g.marginal_price or np.inf)) for n, g in limited_groups(solution).items()
    }
    # A run that pays nobody has no typical offer, and any scale will do for a pacer to start from.
    spent, gain = abs(summary.spent) or 1.0, abs(summary.welfare_gain) or 1.0
    return Rule(
        price=Price(float(solution.budget.price)),
        groups=groups or None,
        charges=_charges(solution),
        tolerance=0.0 if solution.limits is None else TOLERANCE * gain / paid,
        most_cost=_most_cost(solution),
        terms=grids.terms.given(),
        money_decimals=grids.money.decimals,
        welfare_decimals=grids.welfare.decimals,
        ids=run.ids,
        has_utilities="cost" not in summary.columns,
        options=meaning_of(
            summary.input["options"], with_group=bool(groups) or _by_group(solution)
        ),
        typical_cost=spent / paid,
        typical_efficiency=gain / spent,
    )


def rule_of(run: RunData, table: TableLike | None) -> Rule:
    """`table` is the run's input, if it has moved."""
    if run.summary.method == "groups" and (
        run.solution.limits is not None or run.solution.oversized
    ):
        return _by_groups(run, table)
    rule = prices_of(run)
    if run.solution.limits is not None:
        return _with_classes(rule, run, table)
    curve = run.solution.curve
    served = with_shares(rule, run, curve.starts, curve.any_order)
    if served is None:  # a tie goes on past the head of the curve
        with quietly():
            hulls = find_hulls(reopen(run, table))
        served = with_shares(rule, run, hulls.starts, hulls.steps)
    return served or rule


def _by_groups(run: RunData, table: TableLike | None) -> Rule:
    """The rule of the greedy within the group budgets, which keeps them on the run's own table.

    The run's last few records were fitted in as no price can.
    """
    solution, budget, groups = run.solution, run.summary.budget, run.solution.groups or []
    own = [each for each in groups if (each.min_spend, each.max_spend) != (None, None)]
    names = as_text(
        pa.array([each.group for each in own], solution.curve.starts.schema.field("group").type)
    )
    bounds = {str(n): (e.min_spend, e.max_spend) for n, e in zip(names, own, strict=True)}
    rejected = run.tables["rejected"]() if "rejected" in run.tables else None
    curve, info = solution.curve, group_info(solution.curve, GroupLimits.of(bounds), rejected)
    if solution.oversized or curve.steps is None:  # a stored curve lacks each step's own cost
        ceilings = ceilings_of(curve, info, budget) if solution.oversized else None
        with quietly():
            curve = with_own_hulls(curve, reopen(run, table), ceilings)
    greedy = replace(greedy_by_group(curve, info, budget), oversized=solution.oversized)
    run = replace(run, solution=greedy)
    rule = prices_of(run)
    return with_shares(rule, run, curve.starts, curve.any_order) or rule


def _most_cost(solution: Solution) -> MostCost | None:
    if not solution.oversized:
        return None
    groups = {name: each.max_spend for name, each in limited_groups(solution).items()}
    caps: dict[Tally, float] = {}
    for limit in solution.limits or ():
        if limit.spend_cap is not None:
            tally = Tally.of(limit.measure, limit.where)
            caps[tally] = min(limit.spend_cap, caps.get(tally, np.inf))
    everyone = [cap for cap in (solution.totals.budget, caps.get(COMMON[SPEND])) if cap is not None]
    by_charge = [caps.get(Tally.of(e.measure, e.where)) for e in _charges(solution)]
    by_group = {name: cap for name, cap in groups.items() if cap is not None}
    return MostCost(min(everyone, default=None), by_group, by_charge)


def _by_group(solution: Solution) -> bool:
    return any("group" in each.where for each in solution.limits or ())


def _charges(solution: Solution) -> list[Charge]:
    """Every limit's, even at no price: a service then supplies the same columns every day."""
    program, prices = Program({}), defaultdict[int, float](float)
    for limit in solution.limits or ():
        above, below = program.tallies_of(limit)
        for bound, multiplier in limit.priced_bounds():
            prices[above] += multiplier
            if below is not None:
                prices[below] -= multiplier * bound
    return [
        Charge(tally.measure, {name: list(values) for name, values in tally.where}, prices[at])
        for tally, at in program.tallies.items()
        if at >= len(COMMON) or prices[at]
    ]


def _tied_options(ranker: Ranker, choices: Choices) -> Output[int]:
    """The options in a tie, and the spend on those individuals who are in none."""
    if (ranking := ranker(choices)) is None:
        return {}, 0
    tied, classes = ranking.ties(ranker.rule.tolerance)
    cost, owner = choices.at(ranking.rows).record_cost(), ranking.people.owner.take(tied)
    sure = int(np.delete(cost.take(ranking.best), owner).sum())
    if not len(tied):
        return {}, sure
    each, offers = Segments.of(owner), choices.at(ranking.rows.take(tied)).offers()
    # She counts by the money that her tie decides, so that the shares give the run's spend.
    stake = each.spread(each.max(cost.take(tied)) - each.min(cost.take(tied))) + 1
    columns = {"class": classes.view(np.int64), "name": ranking.names(tied), "stake": stake}
    return {
        "tied": pa.table({n: offers[n] for n in _PAIR} | columns | {SPENT: cost.take(tied)})
    }, sure


def _with_classes(rule: Rule, run: RunData, table: TableLike | None) -> Rule:
    """With limits, a tie may be among several options, and each class of ties has its shares."""
    with quietly():
        instance = reopen(run, table)
    allocation = run.solution.allocation.select(_PAIR)
    more = {"class": pa.int64(), "name": pa.string(), "stake": pa.int64(), SPENT: pa.int64()}
    schemas = {"tied": pa.schema([*allocation.schema, *more.items()])}
    kernel = partial(_tied_options, Ranker.of(rule, instance.rows))
    frames, sure = instance.scan(kernel, schemas, add)
    served = frames["tied"].join(allocation, _PAIR, "inner")
    found = served.total(["class", "name"], sums("stake", SPENT)).fetch().to_pylist()
    stakes = defaultdict[str, dict[str, int]](dict)
    for row in sorted(found, key=lambda row: (row["class"], row["name"])):
        stakes[f"{row['class'] & MASK:x}"][row["name"]] = row["stake"]
    spent = run.solution.curve.grids.spent.value(sure + sum(row[SPENT] for row in found))
    if abs(spent - run.summary.spent) > FAR * abs(run.summary.spent):
        warn(
            f"on the run's own table, the policy spends about {number(spent)}, and the run "
            f"{number(run.summary.spent)}: prices cannot tell apart the few records that fit "
            "within these limits. Use the allocation, or solve a larger table"
        )
    return replace(rule, ties={kind: _shares(each) for kind, each in stakes.items()})


def _shares(stakes: Mapping[str, int]) -> dict[str, float]:
    return {name: stake / sum(stakes.values()) for name, stake in stakes.items()}
