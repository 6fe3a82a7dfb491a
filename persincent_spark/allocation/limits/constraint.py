"""The limits of a solution, as the summary, `explain` and the page meet them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.coupons.words import risk_text
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.audit import LimitAudit
from persincent_spark.allocation.limits.measures import MEASURES, Tally, grids_of_totals, usage
from persincent_spark.allocation.limits.rules import LimitColumns, columns_of
from persincent_spark.allocation.limits.totals import LimitTotals
from persincent_spark.allocation.solution import (
    Bearing,
    Claim,
    Constraint,
    Labels,
    OnPage,
    Solution,
    Totals,
    has_large_gap,
    passes_cap,
    room_between,
)
from persincent_spark.display import Block, TextTable, number
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.segments import Floats
from persincent_spark.page_parts import BLANK, Column, PageTable, Section
from persincent_spark.spelling import spell
from persincent_spark.units import Units, label, readable

L = TypeVar("L", bound=LimitTotals)
LIMITS_SHOWN = 30
HOW_KEPT = "Each limit has a price, which changes the order of the steps that use it."
OF_PRICES = (
    "A price is what relaxing that limit by one would add. It holds for small changes, and is 0 "
    "where the limit holds nothing back."
)


@dataclass(frozen=True)
class Limits(Constraint):
    """The list is empty where the program of limits solved only group budgets."""

    option = noun = "limits"

    limits: list[LimitTotals]
    measure_grids: Mapping[str, Grid]  # of the input's columns that they total

    @property
    def is_given(self) -> bool:
        return bool(self.limits)

    def summary_keys(self) -> dict[str, Any]:
        return {"limits": self.limits}

    def input_keys(self) -> dict[str, Any]:
        if not self.measure_grids:
            return {}
        return {"measures": {name: grid.decimals for name, grid in self.measure_grids.items()}}

    def check_stored(self) -> None:
        for limit in self.limits:
            if not {limit.measure, limit.denominator} <= {*self.measure_grids, *MEASURES}:
                raise ValueError(f"the limit {limit.name} has an unknown measure")
            bounds = {"min": limit.min, "max": limit.max}
            for side, multiplier in limit.multipliers.items():
                if bounds.get(side) is None or multiplier <= 0:
                    raise ValueError(f"the limit {limit.name} has impossible multipliers")

    def with_binding(self, capped: Sequence[bool]) -> "Limits":
        """Also binding: each cap on spend, in their order, for which `capped` is true."""
        flags = iter(capped)
        limits = []
        for each in self.limits:
            if each.spend_cap is not None and next(flags):
                each = replace(each, binding=True)
            limits.append(each)
        return replace(self, limits=limits)

    def columns(self) -> LimitColumns:
        return columns_of(self.limits)

    def audit(self, instance: Instance) -> LimitAudit:
        return LimitAudit(self.limits, self.measure_grids)

    def bearing(self, choices: Choices, held: int) -> Bearing:
        tallies = list(dict.fromkeys(tally for each in self.limits for tally in _tallies(each)))
        use = usage(choices, tallies, self.measure_grids)
        grids = grids_of_totals(choices.grids, self.measure_grids)
        added = {
            tally: grids[tally.measure].values(use.added_to(at).astype(np.int64))
            for at, tally in enumerate(tallies)
        }
        claims: list[list[Claim]] = [[] for _ in range(choices.people.rows)]
        for limit in self.limits:
            name = f"the limit {limit.name!r}"
            room = None if limit.per else room_between(limit.min, limit.max, limit.value or 0.0)
            charges = _charges(limit, added, choices).tolist()
            for row, amount in enumerate(added[_tallies(limit)[0]].tolist()):
                cap = name if passes_cap(amount, limit.spend_cap) else None
                claims[row].append(Claim(name, charges[row], amount, room, cap))
        return Bearing(claims)

    def warnings(self, solution: Solution, labels: Labels) -> list[str]:
        totals = solution.totals
        if solution.constraints.change_costs:
            return []
        if not solution.search and has_large_gap(totals):
            return [
                f"the best allocation within the limits may gain up to {number(totals.gap_bound)} "
                f"more than this one's {number(totals.welfare_gain, labels.welfare)}: "
                f"{spell('exact', True)} looks for it"
            ]
        if not totals.shifted and solution.plain.shifted:
            if any(each.per for each in self.limits):
                cause = "Shares that conflict have that effect"
            else:
                cause = "They may leave no room for any record"
            return [f"within the limits, it is best to pay nobody. {cause}"]
        return []

    def blocks(self, totals: Totals, labels: Labels) -> list[Block]:
        if not self.limits:
            return []
        rows = [
            [each.name, *limit_cells(each), "yes" if each.binding else "no"]
            for each in by_importance(self.limits)[:LIMITS_SHOWN]
        ]
        header = ["Limit", "Min", "Max", "Value", "Price", "Binds"]
        if any(each.risk is not None for each in self.limits):
            header.append("Risk")
            for row, each in zip(rows, by_importance(self.limits), strict=False):
                row.append("" if each.risk is None else risk_text(each.risk))
        note = (
            f"  A price is the {labels.gain} that relaxing the limit by one would bring, at the "
            "margin."
        )
        if (more := len(self.limits) - LIMITS_SHOWN) > 0:
            note = f"  ... and {more:,} more, in the summary's `limits`\n{note}"
        return [TextTable(rows, header), note]

    def on_page(self, totals: Totals, units: Units, records: str) -> OnPage:
        if not self.limits:
            return OnPage()
        shown = by_importance(self.limits)
        columns = limit_columns(shown, units)
        if any(each.risk is not None for each in shown):
            risks = [BLANK if each.risk is None else risk_text(each.risk) for each in shown]
            columns.append(("Risk of passing it", risks))
        table = PageTable.of("limits", *columns, note=OF_PRICES)
        return OnPage(
            binding=[label(each.name, 60) for each in self.limits if each.binding],
            sections=[Section("What does each limit cost?", [table])],
            method=HOW_KEPT,
        )


def _tallies(limit: LimitTotals) -> list[Tally]:
    """The one that it bounds, and for a ratio the one below the line."""
    above = Tally.of(limit.measure, limit.where)
    return [above] if limit.per is None else [above, above.denominator(limit.per)]


def _charges(limit: LimitTotals, added: Mapping[Tally, Floats], choices: Choices) -> Floats:
    """What its price takes from each of one individual's rows, per person and over her default."""
    above, *below = (added[tally] for tally in _tallies(limit))
    charges = np.zeros(choices.people.rows)
    for bound, multiplier in limit.priced_bounds():
        charges += multiplier * above
        if below:
            charges -= multiplier * bound * below[0]
    charges -= charges[choices.default[0]]
    if choices.weight is None:
        return charges
    return charges / choices.grids.weight.value(int(choices.weight[0]))


def by_importance(limits: list[L]) -> list[L]:
    """The limits in their own order; if there are too many to show, those that bind first."""
    if len(limits) <= LIMITS_SHOWN:
        return limits
    return sorted(limits, key=lambda each: not each.binding)


def limit_cells(limit: LimitTotals, show: Callable[[float], str] = number) -> list[str]:
    """Its min, max, value and price. A share is in percent, and its price is per point."""
    values = limit.min, limit.max, limit.value
    if limit.per != "total":
        return [*("" if each is None else show(each) for each in values), show(limit.price)]
    price = show(limit.price / 100)
    if limit.price:
        price += " a point"
    return [*("" if each is None else f"{show(each * 100)}%" for each in values), price]


def limit_columns(shown: Sequence[LimitTotals], units: Units) -> list[Column]:
    """For a page: the limits' names, bounds, values and prices."""
    least, most, used, prices = zip(*(limit_cells(each, readable) for each in shown), strict=True)
    return [
        ("Limit", [label(each.name, 80) for each in shown]),
        ("At least", [cell or BLANK for cell in least]),
        ("At most", [cell or BLANK for cell in most]),
        ("Used", [cell or BLANK for cell in used]),
        (units.own.titled("Price"), list(prices)),
    ]
