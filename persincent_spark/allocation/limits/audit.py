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
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.measures import follows_payment, grids_of_totals
from persincent_spark.allocation.limits.totals import Limit, LimitTotals
from persincent_spark.allocation.solution import (
    AuditResult,
    ConstraintAudit,
    Solution,
    Tallies,
    cap_in_units,
)
from persincent_spark.engines import arrays
from persincent_spark.kernels.grid import Grid, as_written
from persincent_spark.kernels.segments import Bools, Codes, Floats, Ints
from persincent_spark.tables.checks import NONE
from persincent_spark.tables.limit_columns import EMPTY, MEASURE

AMOUNT, PER = "amount", "per"  # keys of a limit's totals: above and below a ratio's line
PRECISION = 1e-12
Where = Mapping[str, Sequence[str]]


class _LimitUse:
    """What the rows of one batch use of any limit."""

    def __init__(self, choices: Choices, measure_grids: Mapping[str, Grid]) -> None:
        self.choices = choices
        self.grids = grids_of_totals(choices.grids, measure_grids)
        self._amounts: dict[str, Ints] = {}
        self._values: dict[str, tuple[Codes, pa.Array]] = {}

    def _amount(self, measure: str) -> Ints:
        """Each row's measure for its whole record, on the measure's grid."""
        if measure not in self._amounts:
            self._amounts[measure] = self._worked_out(measure)
        return self._amounts[measure]

    def _worked_out(self, measure: str) -> Ints:
        choices = self.choices
        if measure == "spend":
            return choices.every_row().record_cost()
        if measure == "gain":
            return choices.every_row().record_gain()
        if measure == "people":
            return choices.people.spread(choices.headcount())
        if measure == "shifted":
            return np.where(choices.every_row().is_shifted(), self._amount("people"), 0)
        weight = choices.row_weights()
        values = choices.batch.values(MEASURE + measure) * weight
        values[choices.implied] = 0.0
        return self.grids[measure].units(values)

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
                    places = self._values[column][0].copy()
                    given = implied + 1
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

    def totals(self, limits: Sequence[Limit], held: Ints) -> Tallies:
        """Each limit's AMOUNT and PER with everyone on her row in `held`, by its number."""
        origin = self.choices.origin
        counted = (held != origin) | (held != self.choices.default)
        after, before = held[counted], origin[counted]
        totals: Tallies = Counter()
        for at, limit in enumerate(limits):
            for key, measure, where in _parts(limit):
                totals[key, at] = self._sum(measure, where, after)
                if not follows_payment(measure):  # nobody is paid today
                    totals[key, at] -= self._sum(measure, where, before)
        return totals

    def _sum(self, measure: str, where: Where, rows: Ints) -> int:
        return int(self._amount(measure)[rows[self._passes(where, rows)]].sum())

    def above(self, limit: Limit, cap: int) -> Ints:
        """The rows that pass its filter, and alone spend more than `cap` units."""
        rows = np.flatnonzero(self._amount("spend") > cap)
        passing: Ints = rows[self._passes(limit.where, rows)]
        return passing

    def charges(self, limits: Sequence[LimitTotals]) -> Floats:
        """The welfare that these limits' prices charge each row, per person, over her default."""
        rates = defaultdict[tuple[str, str], float](float)  # by measure and filter
        filters = {}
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
class LimitAudit(ConstraintAudit):
    """Totals every limit again, and checks what the summary says of it."""

    limits: Sequence[LimitTotals]
    measure_grids: Mapping[str, Grid]

    def charges(self, choices: Choices) -> Floats | None:
        if not self.limits:
            return None
        return _LimitUse(choices, self.measure_grids).charges(self.limits)

    def too_dear(self, choices: Choices) -> Bools:
        use = _LimitUse(choices, self.measure_grids)
        too_dear = np.zeros(choices.people.rows, dtype=bool)
        for limit in self.limits:
            if limit.spend_cap is not None:
                too_dear[use.above(limit, cap_in_units(choices.grids.spent, limit.spend_cap))] = (
                    True
                )
        return too_dear

    def tally(self, choices: Choices, held: Ints) -> Tallies:
        return _LimitUse(choices, self.measure_grids).totals(self.limits, held)

    def result(self, tallies: Tallies, solution: Solution, instance: Instance) -> AuditResult:
        grids = grids_of_totals(instance.grids, self.measure_grids)
        failures: list[str] = []
        priced_slack = Fraction(0)
        size = 0.0
        for at, limit in enumerate(self.limits):
            per = (
                Fraction(1)
                if limit.per is None
                else tallies[PER, at] * grids[limit.denominator].unit
            )
            total = _Total(limit, grids[limit.measure], tallies[AMOUNT, at], per)
            failures += total.broken()
            failures += total.misstated(may_rule_out=bool(solution.oversized))
            for bound, multiplier in limit.priced_bounds():
                priced_slack += Fraction(multiplier) * total.slack(bound, is_max=multiplier > 0)
                size += abs(multiplier * total.amount)
        return AuditResult(failures, float(priced_slack), size)


@dataclass(frozen=True)
class _Total:
    """One limit's total over everyone."""

    limit: LimitTotals
    grid: Grid
    units: int
    per: Fraction  # below a ratio's line, and else 1

    @property
    def amount(self) -> Fraction:
        return self.units * self.grid.unit

    @property
    def value(self) -> float | None:
        return float(self.amount / self.per) if self.per else None

    def slack(self, bound: float, *, is_max: bool) -> Fraction:
        """The bound less the total. No more than 2 whole people fit under a max of 2.5."""
        if self.limit.per is not None:
            return as_written(bound) * self.per - self.amount
        units = self.grid.at_most(bound) if is_max else -self.grid.at_most(-bound)
        return units * self.grid.unit - self.amount

    def broken(self) -> Iterator[str]:
        limit = self.limit
        if limit.max is not None and self.slack(limit.max, is_max=True) < 0:
            yield f"the limit {limit.name} is at {self.value!r}, over its max of {limit.max!r}"
        if limit.min is not None and self.slack(limit.min, is_max=False) > 0:
            yield f"the limit {limit.name} is at {self.value!r}, under its min of {limit.min!r}"

    def misstated(self, *, may_rule_out: bool) -> Iterator[str]:
        """With `may_rule_out`, a cap on spend can bind without a price, by leaving options out."""
        limit = self.limit
        due = {"value": self.value, "price": float(sum(limit.multipliers.values()) * abs(self.per))}
        if limit.multipliers or not may_rule_out or limit.spend_cap is None:
            due["binding"] = bool(limit.multipliers)
        for name, true in due.items():
            stated = getattr(limit, name)
            is_close = stated and true and abs(stated / true - 1) < PRECISION
            if stated != true and not is_close:
                what = f"the {name} of {limit.name}"
                yield f"the summary gives {what} as {stated!r}, but it is {true!r}"


def _parts(limit: Limit) -> Iterator[tuple[str, str, Where]]:
    yield AMOUNT, limit.measure, limit.where
    if limit.per is not None:
        yield PER, limit.denominator, {} if limit.per == "total" else limit.where
