"""The budget, the limits and the group budgets as rows `total ≤ bound`, in whole units.

A minimum is a maximum with both sides negated, and `a / b ≤ r` is `a − r × b ≤ 0`. A row that holds
before any offer is made, and is no ratio, is a *cap*: no offer may break it. The others can only be
steered towards, by their prices. Books store the rows' numbers and units, so those never change.

A cap on each new value of a column is one row, with an account for each value. That account's
number is the row's, plus the count of rows times a hash of the value.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

from persincent_spark.errors import InputError
from persincent_spark.near_matches import loose
from persincent_spark.serving.menu import ArrivalMenu, ValuedOption
from persincent_spark.serving.pacing.bounds import MinMax, budget_share
from persincent_spark.serving.pacing.plan import PacingPlan, PlannedLimit, PlannedUse
from persincent_spark.serving.rule import Rule
from persincent_spark.serving.scalars import hash_text, written

BUDGET = 0  # its row's number
HASHES = 2**40  # two values with one hash would share a cap
DIGITS = 12  # of a typical amount that lies on no grid
SPEND, REDEMPTIONS = "spend", "redemptions"  # what a settlement can change
_SIDES = (("min", -1), ("max", 1))


@dataclass(frozen=True, slots=True)
class PacedRow:
    """One bound. `unit` is the amount of its measure that 1 stands for."""

    bound: int
    unit: Fraction
    sign: int  # −1 for a minimum
    is_cap: bool
    first_price: float  # in welfare for each 1 of its measure
    size: float  # of a typical use, in its measure
    count: float  # how many of those the period has room for
    use: PlannedUse
    settles: str | None = None  # SPEND or REDEMPTIONS, if it is a total of just that
    is_priced: bool = True


class RowsOfGroup(NamedTuple):
    """The numbers of one group's rows."""

    floor: int | None
    cap: int | None


class _Shown(NamedTuple):
    """The rows from which a limit's value is read."""

    row: int
    per: int | None = None


class _RowOfEach(NamedTuple):
    """A cap on each new value of some columns."""

    row: int
    charge: int
    coefficient: float
    known: frozenset[int]  # the charges of the values that the run had
    columns: list[int]  # their places in an option's `texts`
    counts_default: bool


class PacedRows:
    """All the rows of a pacer, by number, and what an option uses of them."""

    def __init__(
        self, rule: Rule, plan: PacingPlan, budget: float, bounds: Mapping[str, MinMax]
    ) -> None:
        self._rule = rule
        self._share = budget_share(plan, budget)
        self.all = [self._of_spend(budget, 1, rule.price.efficiency, plan.spend, rule.typical_cost)]
        self.of_group: dict[str, RowsOfGroup] = {}
        # For each of the rule's charges: the rows that its total is in, and its coefficients there.
        self._of_charge: list[list[tuple[int, float]]] = [[] for _ in rule.charges]
        self._shown: dict[str, _Shown] = {}
        self._of_each: list[_RowOfEach] = []
        names = iter(bounds)
        for limit, name in zip(plan.limits, names, strict=False):
            if limit.each:
                self._add_for_each(limit, bounds[name])
            elif limit.per is None:
                self._add_total(name, limit, bounds[name])
            else:
                self._add_ratio(name, limit, limit.per, bounds[name])
        for (group, planned), name in zip(plan.groups.items(), names, strict=True):
            self._add_group(name, group, planned.use, bounds[name])
        floors = [self.all[each.floor] for each in self.of_group.values() if each.floor is not None]
        self.floors = -sum(each.bound for each in floors)  # in money units
        if self.floors > self.all[BUDGET].bound + len(floors):
            raise InputError(f"the groups' floors add up to more than the budget of {budget:.15g}")

    def uses(self, option: ValuedOption, menu: ArrivalMenu) -> dict[int, int]:
        """By row: what the option adds, over her default."""
        uses = {BUDGET: option.cost}
        for charge, amount in option.amounts:
            for at, coefficient in self._of_charge[charge]:
                uses[at] = uses.get(at, 0) + round(coefficient * amount)
        for charge, amount in menu.options[0].amounts:
            for at, coefficient in self._of_charge[charge]:
                uses[at] = uses.get(at, 0) - round(coefficient * amount)
        for each in self._of_each:
            self._use_of_new_value(each, option, 1, uses)
            if each.counts_default and menu.options[0].amounts:
                self._use_of_new_value(each, menu.options[0], -1, uses)
        if (own := self.of_group.get(menu.group)) is not None:
            if own.floor is not None:
                uses[own.floor] = -option.cost
            if own.cap is not None:
                uses[own.cap] = option.cost
        return uses

    def _use_of_new_value(
        self, each: _RowOfEach, option: ValuedOption, sign: int, uses: dict[int, int]
    ) -> None:
        for charge, _ in option.amounts:
            if charge in each.known:
                return
        if amount := dict(option.amounts).get(each.charge):
            value = repr([loose(option.filters.texts[at]) for at in each.columns])
            at = each.row + len(self.all) * (1 + hash_text(value) % HASHES)
            uses[at] = uses.get(at, 0) + sign * round(each.coefficient * amount)

    def values(self, total_of: Callable[[int], int]) -> dict[str, float | None]:
        """Each limit's total or ratio, by name, from the rows' totals."""

        def value(at: int) -> Fraction:
            return self.all[at].sign * total_of(at) * self.all[at].unit

        found: dict[str, float | None] = {}
        for name, (above, per) in self._shown.items():
            below = 1 if per is None else value(per)
            found[name] = float(value(above) / below) if below else None
        return found

    def _add(self, row: PacedRow, terms: Mapping[int, Fraction]) -> int:
        """`terms` has the coefficient of each charge's total."""
        at = len(self.all)
        self.all.append(row)
        for charge, coefficient in terms.items():
            self._of_charge[charge].append((at, self._factor(row, charge, coefficient)))
        return at

    def _factor(self, row: PacedRow, charge: int, coefficient: Fraction) -> float:
        """From a charge's amounts to the row's units. It is an integer where that is exact."""
        unit = self._rule.unit_of(self._rule.charges[charge].measure) or 1
        factor = row.sign * coefficient * unit / row.unit
        return int(factor) if abs(factor) == 1 else float(factor)

    def _of_spend(
        self, bound: float, sign: int, price: float, use: PlannedUse, size: float
    ) -> PacedRow:
        unit = self._rule.money_unit
        units = math.floor(sign * written(bound) / unit)
        return PacedRow(units, unit, sign, sign > 0, price, size, bound / size, use, SPEND)

    def _add_group(self, name: str, group: str, use: PlannedUse, bounds: MinMax) -> None:
        rule = self._rule
        extra = (rule.groups or {})[group].efficiency - rule.price.efficiency
        size = use.size or rule.typical_cost
        added = {
            sign: self._add(self._of_spend(bound, sign, max(sign * extra, 0.0), use, size), {})
            for sign, bound in zip((-1, 1), bounds, strict=True)
            if bound is not None
        }
        self.of_group[group] = RowsOfGroup(floor=added.get(-1), cap=added.get(1))
        self._shown[name] = _Shown(max(added.values()))

    def _size_and_unit(self, limit: PlannedLimit, charge: int) -> tuple[float, Fraction]:
        """Where the plan used none of a total, a typical offer stands in."""
        rule = self._rule
        measure = rule.charges[charge].measure
        typical = {SPEND: rule.typical_cost, "gain": rule.typical_cost * rule.typical_efficiency}
        size = limit.use.size or typical.get(measure, 1.0)
        return size, rule.unit_of(measure) or _unit_for(size)

    def _add_total(self, name: str, limit: PlannedLimit, bounds: MinMax) -> None:
        for row in self._rows_of_total(limit, bounds):
            self._shown[name] = _Shown(self._add(row, {limit.charge: Fraction(1)}))

    def _add_for_each(self, limit: PlannedLimit, bounds: MinMax) -> None:
        """The run tells nothing of when a new value comes, so its cap is kept and not paced."""
        rule = self._rule
        for row in self._rows_of_total(limit, bounds._replace(least=None)):
            each = _RowOfEach(
                row=self._add(replace(row, is_priced=False), {}),
                charge=limit.charge,
                coefficient=self._factor(row, limit.charge, Fraction(1)),
                known=frozenset(limit.known),
                columns=[rule.filtered.index(name) for name in limit.each],
                counts_default=rule.has_utilities or "alternative" not in limit.each,
            )
            self._of_each.append(each)

    def _rows_of_total(self, limit: PlannedLimit, bounds: MinMax) -> Iterator[PacedRow]:
        size, unit = self._size_and_unit(limit, limit.charge)
        measure = self._rule.charges[limit.charge].measure
        settles = SPEND if measure == SPEND else None
        if measure in self._rule.redemption_measures:
            settles, unit = REDEMPTIONS, _unit_for(1.0)
        for (side, sign), bound in zip(_SIDES, bounds, strict=True):
            if bound is None:
                continue
            # A net total may lie near 0, however many change it.
            planned = getattr(limit, side)
            share = min(abs(bound / planned), self._share) if planned else self._share
            count = max(abs(bound) / size, share * limit.use.count)
            units = math.floor(sign * written(bound) / unit)
            price = limit.multipliers.get(side, 0.0)
            yield PacedRow(units, unit, sign, units >= 0, price, size, count, limit.use, settles)

    def _add_ratio(self, name: str, limit: PlannedLimit, per: int, bounds: MinMax) -> None:
        size, _ = self._size_and_unit(limit, limit.charge)
        count = self._share * limit.use.count
        for (side, sign), bound in zip(_SIDES, bounds, strict=True):
            if bound is not None:
                terms = {limit.charge: Fraction(1)}
                terms[per] = terms.get(per, Fraction(0)) - written(bound)
                price = limit.multipliers.get(side, 0.0)
                self._add(
                    PacedRow(0, _unit_for(size), sign, False, price, size, count, limit.use), terms
                )

        def counted(charge: int) -> int:
            """A row that only counts, for `values`."""
            _, unit = self._size_and_unit(limit, charge)
            row = PacedRow(0, unit, 1, False, 0.0, size, 1.0, PlannedUse(), is_priced=False)
            return self._add(row, {charge: Fraction(1)})

        self._shown[name] = _Shown(counted(limit.charge), counted(per))


def _unit_for(size: float) -> Fraction:
    return Fraction(10) ** (math.floor(math.log10(size)) - DIGITS)
