"""Limits worked out one by one from their definition, with none of the solver's code."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.solution import Limit, LimitTotals, Solution
from persincent_spark.engines import arrays
from persincent_spark.kernels.grid import LARGEST_TOTAL, Grid, as_written
from persincent_spark.kernels.segments import Bools, Codes, Floats, Ints
from persincent_spark.tables.checks import NONE
from persincent_spark.tables.limit_columns import EMPTY, MEASURE

AMOUNT, PER = "amount", "per"  # keys of a limit's totals: above and below a ratio's line
OVERSIZED, NEGATIVE = ("oversized", -1), ("negative costs", -1)  # keys of counts of options
Where = Mapping[str, Sequence[str]]


class LimitUse:
    """What the rows of one batch use of any limit."""

    def __init__(self, choices: Choices, measure_grids: Mapping[str, Grid]) -> None:
        self.choices, self.grids = choices, choices.grids.by_measure(measure_grids)
        self._amounts: dict[str, Ints] = {}
        self._values: dict[str, tuple[Codes, pa.Array]] = {}

    def _amount(self, measure: str) -> Ints:
        """Each row's measure for its whole record, on the measure's grid."""
        if measure not in self._amounts:
            choices, batch = self.choices, self.choices.batch
            rows = choices.at(np.arange(choices.people.rows))
            if measure in ("spend", "gain"):
                amount = rows.record_cost() if measure == "spend" else rows.record_gain()
            elif measure in ("people", "shifted"):
                counts = rows.is_shifted() | (measure == "people")
                amount = choices.people.spread(choices.headcount()) * counts
            else:
                weight = 1.0 if choices.weight is None else batch.values("weight")
                values = batch.values(MEASURE + measure) * weight
                values[choices.implied] = 0.0
                amount = self.grids[measure].units(values)
            self._amounts[measure] = amount
        return self._amounts[measure]

    def _has(self, column: str, values: Sequence[str], rows: Ints | slice) -> Bools:
        if column not in self._values:
            places, texts = self.choices.batch.filter_values(column)
            self._values[column] = places, texts.fill_null(EMPTY)
        places, texts = self._values[column]
        return arrays.to_numpy(pc.is_in(texts, pa.array(values, pa.string())))[places[rows]]

    def _passes(self, where: Where, rows: Ints | slice) -> Bools:
        people, implied = self.choices.people, self.choices.implied
        passes = np.ones(people.rows, dtype=bool)
        if NONE in where.get("alternative", ()) and len(implied):
            for column, values in where.items():
                has = self._has(column, values, slice(None))
                if column != "alternative":  # it has the value that all her other rows share
                    places, given = self._values[column][0].copy(), implied + 1
                    places[implied] = places[given]
                    agree = (people.min(places) == people.max(places))[people.owner[implied]]
                    has[implied] = has[given] & agree
                passes &= has
            return passes[rows]
        passes[implied] = False
        passes = passes[rows]
        for column, values in where.items():
            passes &= self._has(column, values, rows)
        return passes

    def totals(self, limits: Sequence[Limit], held: Ints) -> Counter[tuple[str, int]]:
        """Each limit's AMOUNT and PER with everyone on her row in `held`, by its number."""
        origin, totals = self.choices.origin, Counter[tuple[str, int]]()
        counted = (held != origin) | (held != self.choices.default)
        for sign, rows in ((1, held[counted]), (-1, origin[counted])):
            for at, limit in enumerate(limits):
                for key, measure, where in _parts(limit):
                    if sign > 0 or measure not in ("spend", "shifted"):  # nobody is paid today
                        passing = rows[self._passes(where, rows)]
                        totals[key, at] += sign * int(self._amount(measure)[passing].sum())
        return totals

    def added(self, limit: Limit, rows: Ints) -> Floats:
        """What each of these rows adds to the limit's total, or to the top of its ratio."""
        return self.grids[limit.measure].values(
            self._amount(limit.measure)[rows] * self._passes(limit.where, rows)
        )

    def above(self, limit: Limit, cap: int) -> Ints:
        """The rows that pass its filter, and alone spend more than `cap` units."""
        rows = np.flatnonzero(self._amount("spend") > cap)
        passing: Ints = rows[self._passes(limit.where, rows)]
        return passing

    def charges(self, limits: Sequence[LimitTotals]) -> Floats:
        """The welfare that these limits' prices charge each row, per person, over her default."""
        rates, filters = defaultdict[tuple[str, str], float](float), {}
        for limit in limits:
            for (bound, by), (key, measure, where) in product(limit.priced_bounds(), _parts(limit)):
                filters[repr(where)] = where
                rates[measure, repr(where)] += by if key == AMOUNT else -by * bound
        choices = self.choices
        charges = np.zeros(choices.people.rows)
        for (measure, shown), rate in rates.items():
            rows = np.flatnonzero(self._passes(filters[shown], slice(None)))
            charges[rows] += rate * self.grids[measure].values(self._amount(measure)[rows])
        charges -= choices.people.spread(charges[choices.default])
        if choices.weight is None:
            return charges
        return charges / choices.people.spread(choices.grids.weight.values(choices.weight))


@dataclass(frozen=True)
class SpendCaps:
    """The caps of a run whose bound leaves out each option that alone passes one. In grid units."""

    budget: int
    by_group: Ints  # in the summary's order, and then one for any other group
    limits: Sequence[tuple[Limit, int]]

    @classmethod
    def of(cls, solution: Solution) -> "SpendCaps | None":
        """None if its bound leaves out no option."""
        if not solution.oversized:
            return None

        def units(cap: float | None) -> int:
            return LARGEST_TOTAL if cap is None else max(solution.curve.grids.spent.at_most(cap), 0)

        caps = [*(each.max_spend for each in solution.groups or ()), None]
        limits = [(e, units(e.spend_cap)) for e in solution.limits or () if e.spend_cap is not None]
        return cls(units(solution.totals.budget), np.array([*map(units, caps)]), limits)

    def passed_by(self, choices: Choices, group: Ints) -> Bools:
        """Whether each row alone passes a cap. `group` is each individual's place in `by_group`."""
        cost = choices.at(np.arange(choices.people.rows)).record_cost()
        passed: Bools = (cost > self.budget) | (cost > choices.people.spread(self.by_group[group]))
        use = LimitUse(choices, {})
        for limit, cap in self.limits:
            passed[use.above(limit, cap)] = True
        return passed


def _parts(limit: Limit) -> Iterator[tuple[str, str, Where]]:
    yield AMOUNT, limit.measure, limit.where
    if limit.per is not None:
        yield PER, limit.denominator, {} if limit.per == "total" else limit.where


def check_limits(
    solution: Solution, totals: Mapping[tuple[str, int], int]
) -> tuple[list[str], float, float]:
    """What is wrong with the limits; Σ price × slack; and the size of that sum's terms."""
    grids = solution.curve.grids.by_measure(solution.measure_grids)
    failures, priced, size = [], Fraction(0), 0.0
    if solution.oversized != (found := totals[OVERSIZED]):
        failures.append(f"the summary gives oversized as {solution.oversized}, but it is {found}")
    if solution.oversized and totals[NEGATIVE]:
        failures.append("the bound leaves out options that a negative cost could make room for")
    for at, limit in enumerate(solution.limits or ()):
        grid, units = grids[limit.measure], totals[AMOUNT, at]
        amount = units * grid.unit
        per = Fraction(1) if limit.per is None else totals[PER, at] * grids[limit.denominator].unit
        value = float(amount / per) if per else None
        for sign, word, bound in ((1, "over its max", limit.max), (-1, "under its min", limit.min)):
            if bound is not None and (
                sign * units > grid.at_most(sign * bound)
                if limit.per is None
                else sign * (amount - as_written(bound) * per) > 0
            ):
                failures.append(f"the limit {limit.name} is at {value!r}, {word} of {bound!r}")
        price = float(sum(limit.multipliers.values()) * abs(per))
        due = {"value": value, "price": price}
        if limit.multipliers or not solution.oversized or limit.spend_cap is None:
            due["binding"] = bool(limit.multipliers)  # else it may bind by ruling options out
        for name, true in due.items():
            stated = getattr(limit, name)
            if stated != true and not (stated and true and abs(stated / true - 1) < 1e-12):
                what = f"the {name} of {limit.name}"
                failures.append(f"the summary gives {what} as {stated!r}, but it is {true!r}")
        for bound, multiplier in limit.priced_bounds():
            most, sign = as_written(bound) * per, 1 if multiplier > 0 else -1
            if limit.per is None:  # no more than 2 whole people fit under a max of 2.5
                most = sign * grid.at_most(sign * bound) * grid.unit
            priced += Fraction(multiplier) * (most - amount)
            size += abs(multiplier * amount)
    return failures, float(priced), size
