"""The group budgets of a solution: their totals, their audit, their reasons and their words."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.constraint import HOW_KEPT, Limits
from persincent_spark.allocation.solution import (
    AuditResult,
    Bearing,
    Claim,
    Constraint,
    ConstraintAudit,
    Labels,
    OnPage,
    Solution,
    Tallies,
    Totals,
    cap_in_units,
    has_large_gap,
    money_of,
    passes_cap,
    room_between,
)
from persincent_spark.display import Block, TextTable, number
from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import as_written
from persincent_spark.kernels.segments import Bools, Floats, Ints
from persincent_spark.page_parts import BLANK, Column, GroupBounds, amounts
from persincent_spark.sizes import SIZES
from persincent_spark.spelling import spell
from persincent_spark.units import Unit, Units, label

GROUPS_SHOWN = 12
IDLE = 0.01  # of the budget: floors that keep more unspent draw a warning
_STOPPED_BY = {"cap": "its cap", "floor": "its floor", "budget": "the budget", "none": "nothing"}


@dataclass(frozen=True)
class GroupTotals:
    """One group's limits, and its totals in a solution."""

    group: Any
    min_spend: float | None
    max_spend: float | None
    spent: float
    welfare_gain: float
    marginal_price: float | None
    binding: str  # what stops its next step: "cap", "floor", "budget" or "none"
    unused_floor: float
    risk: float | None = None  # with redemption: the chance that it passes its cap


@dataclass(frozen=True)
class GroupBudgets(Constraint, GroupBounds):
    """Every group of the input, with its floor and its cap if it has them."""

    option = "group_budgets"
    noun = "group budgets"

    groups: list[GroupTotals]
    shared: Fraction  # the budget's price

    def extra_price(self, group: GroupTotals) -> Fraction:
        """A group's price beyond the budget's: positive at its cap, and negative at its floor."""
        own = Fraction(1 / group.marginal_price if group.marginal_price else 0)
        is_rounding = abs(own - self.shared) <= self.shared / 2**50  # of the inverse
        return Fraction(0) if is_rounding else own - self.shared

    @property
    def idle(self) -> float:
        """The money that floors reserve, and their groups do not use."""
        return math.fsum(each.unused_floor for each in self.groups)

    @property
    def held_back(self) -> list[GroupTotals]:
        """The groups that their own floor or cap stops, or whose floor keeps money idle."""
        return [
            each for each in self.groups if each.binding in ("cap", "floor") or each.unused_floor
        ]

    def summary_keys(self) -> dict[str, Any]:
        return {"groups": self.groups}

    def check_stored(self) -> None:
        if any(isinstance(each.group, list | dict) for each in self.groups):
            raise ValueError("a group's name is not a single value")
        if any(0 < abs(each.marginal_price or 0) < 1e-300 for each in self.groups):
            raise ValueError("a group's marginal_price has no inverse")

    def typed_as(self, schema: pa.Schema) -> "GroupBudgets":
        """With names of the input's type: JSON has made text of dates, times and decimals."""
        try:
            kind = schema.field("group").type
            if not (pa.types.is_temporal(kind) or pa.types.is_decimal(kind)):
                return self
            names = pa.array([each.group for each in self.groups]).cast(kind).to_pylist()
        except (pa.ArrowException, KeyError, OverflowError):  # damage, which `verify` reports
            return self
        pairs = zip(self.groups, names, strict=True)
        return replace(self, groups=[replace(each, group=name) for each, name in pairs])

    def with_binding(self, capped: Sequence[bool]) -> "GroupBudgets":
        """Also stopped by its cap: each group for which `capped` is true."""
        pairs = zip(self.groups, capped, strict=True)
        groups = [replace(each, binding="cap") if is_capped else each for each, is_capped in pairs]
        return replace(self, groups=groups)

    def audit(self, instance: Instance) -> "GroupAudit":
        try:
            kind = instance.offer_schema.field("group").type
            names = pa.array([each.group for each in self.groups]).cast(kind)
        except (pa.ArrowException, OverflowError, KeyError):
            raise InputError("the summary's groups are not the input's") from None
        prices = [float(self.shared + self.extra_price(each)) for each in self.groups]
        money = instance.grids.spent
        caps = [cap_in_units(money, each.max_spend) for each in self.groups]
        return GroupAudit(
            names,
            np.array([*prices, float(self.shared)]),
            np.array([*caps, cap_in_units(money, None)]),
        )

    def bearing(self, choices: Choices, held: int) -> Bearing:
        hers = choices.batch.per_person("group")[0].as_py()
        claims: list[list[Claim]] = [[] for _ in range(choices.people.rows)]
        group = next((each for each in self.groups if each.group == hers), None)
        if group is None:
            return Bearing(claims)
        price = self.extra_price(group)
        cap_name = f"the cap of her group ({hers})"
        name = f"the floor of her group ({hers})" if price < 0 else cap_name
        room = room_between(None, group.max_spend, group.spent)
        for row, (cost, spend) in enumerate(money_of(choices)):
            cap = cap_name if passes_cap(spend, group.max_spend) else None
            claims[row].append(Claim(name, float(price) * cost, spend, room, cap))
        return Bearing(claims)

    def warnings(self, solution: Solution, labels: Labels) -> list[str]:
        totals = solution.totals
        said = []
        was_sorted = solution.constraints.find(Limits) is None
        if was_sorted and has_large_gap(totals):
            said.append(
                "the best allocation within the group budgets may gain up to "
                f"{number(totals.gap_bound)} more than this one's "
                f"{number(totals.welfare_gain, labels.welfare)}. With over "
                f"{SIZES.most_groups_as_limits:,} groups, each stops at its first step that does "
                "not fit: merge groups, or solve them in parts"
            )
        if totals.budget and totals.marginal_price and self.idle > IDLE * totals.budget:
            said.append(
                f"an amount of {number(self.idle, labels.money)} ({self.idle / totals.budget:.1%} "
                "of the budget) stays unspent: floors reserve it for groups whose next step costs "
                "more, and a floor is not a promise to spend. Fewer, larger floors waste less, and "
                f"{spell('limits')} sets a true minimum"
            )
        return said

    def blocks(self, totals: Totals, labels: Labels) -> list[Block]:
        rows = [
            [
                "(no group)" if each.group is None else str(each.group),
                number(each.min_spend),
                number(each.max_spend),
                number(each.spent),
                number(each.welfare_gain),
                number(each.marginal_price),
                each.binding,
                number(each.unused_floor),
            ]
            for each in sorted(self.groups, key=lambda each: -each.spent)[:GROUPS_SHOWN]
        ]
        gain = "Predicted gain" if labels.is_predicted else "Gain"
        header = ("Group", "Floor", "Cap", "Spent", gain, "Price", "Binding", "Unused floor")
        blocks: list[Block] = [TextTable(rows, header)]
        if (more := len(self.groups) - GROUPS_SHOWN) > 0:
            blocks.append(f"  ... and {more:,} more groups, in the summary's `groups`")
        return blocks

    def on_page(self, totals: Totals, units: Units, records: str) -> OnPage:
        binding = [
            f"the {'cap' if each.binding == 'cap' else 'floor'} of group {label(each.group)}"
            for each in self.held_back
        ]
        unspent = ""
        if self.idle:
            unspent = f"floors reserve {units.money.text(self.idle)} that their groups do not use"
        return OnPage(binding=binding, unspent=unspent, method=HOW_KEPT)

    def pinned_groups(self) -> list[Any]:
        return [each.group for each in self.held_back]

    def page_columns(self, shown: Sequence[Any], money: Unit) -> list[Column]:
        by_name = {each.group: each for each in self.groups}
        groups = [by_name.get(name) for name in shown]
        stops = [_STOPPED_BY.get(each.binding, each.binding) if each else BLANK for each in groups]
        return [
            amounts("Floor", money, (each.min_spend if each else None for each in groups)),
            amounts("Cap", money, (each.max_spend if each else None for each in groups)),
            ("Stopped by", stops),
        ]

    def page_note(self, pinned_shown: int) -> str:
        if (more := len(self.held_back) - pinned_shown) > 0:
            return f"Another {more:,} groups are at a floor or a cap: the summary lists them."
        return ""

    def broken_by(self, costs: Mapping[Any, float], money: Unit) -> list[str]:
        broken = []
        for each in self.groups:
            cost = costs.get(each.group, 0.0)
            if each.max_spend is not None and cost > each.max_spend:
                bound = f"cap of {money.text(each.max_spend)}"
            elif cost < min(each.min_spend or 0.0, each.spent):
                bound = f"floor of {money.text(each.min_spend or 0.0)}"
            else:
                continue
            where = f"for group {label(each.group)} (it spends {money.text(cost)} there)"
            broken.append(f"the {bound} {where}")
        return broken


@dataclass(frozen=True)
class GroupAudit(ConstraintAudit):
    """Arrays are in the summary's order, with one more place for any other group."""

    names: pa.Array
    prices: Floats
    caps: Ints

    def _places(self, choices: Choices) -> Ints:
        found = pc.index_in(choices.batch.per_person("group"), self.names)
        return arrays.to_numpy(found.fill_null(len(self.names)))

    def price_of_money(self, choices: Choices, so_far: Floats) -> Floats:
        return self.prices[self._places(choices)]

    def too_dear(self, choices: Choices) -> Bools:
        caps = choices.people.spread(self.caps[self._places(choices)])
        return choices.every_row().record_cost() > caps

    def tally(self, choices: Choices, held: Ints) -> Tallies:
        chosen = choices.at(held)
        present, place = np.unique(self._places(choices), return_inverse=True)
        tallies: Tallies = Counter()
        for name, values in (("spent", chosen.record_cost()), ("gain", chosen.record_gain())):
            sums = np.zeros(len(present), dtype=np.int64)
            np.add.at(sums, place, values)
            pairs = zip(present.tolist(), sums.tolist(), strict=True)
            tallies.update({(name, group): total for group, total in pairs})
        return tallies

    def result(self, tallies: Tallies, solution: Solution, instance: Instance) -> AuditResult:
        stated = solution.constraints.find(GroupBudgets)
        assert stated is not None
        money, welfare = instance.grids.spent, instance.grids.gained
        failures = []
        priced_slack = 0.0
        in_all = tallies["spent", len(stated.groups)]
        reserved = 0
        for at, each in enumerate(stated.groups):
            spent = tallies["spent", at]
            in_all += spent
            failures += _misstated(each, "spent", money.value(spent))
            failures += _misstated(each, "welfare_gain", welfare.value(tallies["gain", at]))
            if each.max_spend is not None and spent > money.at_most(each.max_spend):
                over = f"over its cap of {each.max_spend!r}"
                failures.append(f"{each.group} spends {money.value(spent)!r}, {over}")
            if each.min_spend is not None:
                reserved += max(as_written(each.min_spend) // money.unit - spent, 0)
            if price := stated.extra_price(each):
                bound = each.min_spend if price < 0 else each.max_spend
                # A price on a bound that the group lacks proves nothing.
                priced_slack += math.inf if bound is None else float(price) * (bound - each.spent)
        budget = solution.totals.budget
        if reserved and budget is not None and in_all + reserved > money.at_most(budget):
            committed = money.value(in_all + reserved)
            failures.append(f"the run commits {committed!r}, over its budget of {budget!r}")
        return AuditResult(failures, priced_slack, dearest_price=float(self.prices.max()))


def _misstated(group: GroupTotals, name: str, true: float) -> list[str]:
    stated = getattr(group, name)
    if abs(stated - true) <= abs(true) * 2.0**-50:
        return []
    return [f"the summary gives {name} of {group.group} as {stated!r}, but it is {true!r}"]
