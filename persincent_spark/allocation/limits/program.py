"""The budget, the limits and the group budgets as rows `Σ coefficient × tally ≤ bound`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.limits.measures import (
    COMMON,
    GAIN,
    GROSS_GAIN,
    SPEND,
    Tally,
    grids_of_totals,
)
from persincent_spark.allocation.limits.totals import Limit
from persincent_spark.kernels.grid import Grid, as_written
from persincent_spark.kernels.segments import Floats, Ints


@dataclass(frozen=True)
class Inequality:
    """One row of a program, in the grid units of its first tally."""

    label: str
    terms: Mapping[int, Fraction]  # by tally
    bound: int
    measure: str
    is_minimum: bool = False
    rounded_by: Fraction = Fraction(0)  # totals are whole units, so the bound was rounded down

    @property
    def is_ratio(self) -> bool:
        return len(self.terms) > 1

    def slack(self, totals: Ints) -> Fraction:
        """By how much it holds at these totals of the tallies; negative if it is broken."""
        used = sum(coefficient * int(totals[tally]) for tally, coefficient in self.terms.items())
        return Fraction(self.bound) - used


def _common_tallies() -> dict[Tally, int]:
    return {tally: number for number, tally in enumerate(COMMON)}


@dataclass
class Program:
    """What the solver must keep. Rows and tallies are known by their numbers."""

    grids: Mapping[str, Grid]  # by measure
    tallies: dict[Tally, int] = field(default_factory=_common_tallies)
    rows: list[Inequality] = field(default_factory=list)
    budget: int | None = None  # its row
    # Rows that need not hold: what they fall short by is reserved from the budget instead.
    floors: list[int] = field(default_factory=list)
    is_net: bool = False  # whether the tally GAIN is net of a price for the spend

    @classmethod
    def of(cls, grids: Grids, columns: Mapping[str, Grid], budget: float | None) -> "Program":
        """A program with only the budget. `columns` has the grids of the input's measures."""
        program = cls(grids_of_totals(grids, columns))
        if budget is not None:
            label = f"the budget of {budget:.15g}"
            row = Inequality(label, {SPEND: Fraction(1)}, grids.spent.at_most(budget), "spend")
            program.budget = program._add(row)
        return program

    def _add(self, row: Inequality) -> int:
        self.rows.append(row)
        return len(self.rows) - 1

    def _number(self, tally: Tally) -> int:
        if self.is_net and tally.measure == "gain":
            tally = tally._replace(measure=GROSS_GAIN)
        return self.tallies.setdefault(tally, len(self.tallies))

    def tallies_of(self, limit: Limit) -> tuple[int, int | None]:
        """The tally that it limits, and for a ratio the one below the line. New ones are added."""
        tally = Tally.of(limit.measure, limit.where)
        if limit.per is None:
            return self._number(tally), None
        return self._number(tally), self._number(tally.denominator(limit.per))

    def add_limit(self, limit: Limit) -> list[int]:
        """Add a row for its minimum and one for its maximum, where it has them."""
        self.tallies_of(limit)
        added = []
        if limit.min is not None:
            added.append(self._add(self._row(limit, limit.min, is_minimum=True)))
        if limit.max is not None:
            added.append(self._add(self._row(limit, limit.max, is_minimum=False)))
        return added

    def _row(self, limit: Limit, value: float, *, is_minimum: bool) -> Inequality:
        """A minimum is a maximum with both sides negated."""
        tally, below = self.tallies_of(limit)
        grid = self.grids[limit.measure]
        sign = -1 if is_minimum else 1
        label = f"{limit.name} {'at least' if is_minimum else 'at most'} {value:.15g}"
        terms = {tally: Fraction(sign)}
        if below is None:
            bound = grid.at_most(sign * value)
            rounded_by = sign * as_written(value) / grid.unit - bound
            return Inequality(label, terms, bound, limit.measure, is_minimum, rounded_by)
        # tally / below ≤ value becomes tally − value × below ≤ 0.
        unit = self.grids[limit.denominator].unit / grid.unit
        terms[below] = terms.get(below, 0) - sign * as_written(value) * unit
        return Inequality(label, terms, 0, limit.measure, is_minimum)

    def scaled(self, share: float) -> "Program":
        """The program for this share of the population."""
        rows = [replace(row, bound=round(row.bound * share)) for row in self.rows]
        return replace(self, rows=rows)

    def tightened(self, by: Sequence[int]) -> "Program":
        """The program with each row's bound lowered by so many units."""
        rows = zip(self.rows, by, strict=True)
        return replace(self, rows=[replace(row, bound=row.bound - cut) for row, cut in rows])

    def slacks(self, totals: Ints) -> list[Fraction]:
        """Each row's slack, once the floors have reserved what they lack. All exact."""
        slacks = [row.slack(totals) for row in self.rows]
        if self.budget is not None:
            for floor in self.floors:
                if slacks[floor] < 0:
                    slacks[self.budget] += slacks[floor]
                    slacks[floor] = Fraction(0)
        return slacks

    def worth(self, prices: Floats) -> Floats:
        """What a unit of each tally adds to the Lagrangian, at these prices of the rows."""
        worth = np.zeros(len(self.tallies))
        worth[GAIN] = 1.0
        for price, row in zip(prices.tolist(), self.rows, strict=True):
            for tally, coefficient in row.terms.items():
                worth[tally] -= price * float(coefficient)
        return worth

    def holds(self, totals: Ints) -> bool:
        """Whether an allocation with these totals keeps every row."""
        return all(slack >= 0 for slack in self.slacks(totals))

    def priced_slack(self, prices: Sequence[float], totals: Ints) -> Fraction:
        """Σ price × slack, which a Lagrangian bound adds to the gain at these totals."""
        total = Fraction(0)
        for price, row in zip(prices, self.rows, strict=True):
            if price:
                total += Fraction(price) * row.slack(totals)
        return total
