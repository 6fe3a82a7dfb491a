"""The budget, the limits and the group budgets as rows `Σ coefficient × tally ≤ bound`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.limits.measures import grids_of_totals
from persincent_spark.allocation.limits.menus import COMMON, GAIN, SPEND, Tally
from persincent_spark.allocation.solution import Limit
from persincent_spark.kernels.grid import Grid, as_written
from persincent_spark.kernels.segments import Floats, Ints


@dataclass(frozen=True)
class Row:
    """One inequality, in the grid units of its first tally."""

    label: str
    terms: Mapping[int, Fraction]  # by tally
    bound: int
    measure: str
    is_minimum: bool = False
    rounded_by: Fraction = Fraction(0)  # totals are whole units, so the bound was rounded down

    def slack(self, totals: Ints) -> Fraction:
        """By how much it holds at these totals of the tallies; negative if it is broken."""
        return Fraction(self.bound) - sum(by * int(totals[at]) for at, by in self.terms.items())


@dataclass
class Program:
    """What the solver must keep. Each `add_` method returns the numbers of the rows it adds."""

    grids: Mapping[str, Grid]  # by measure
    tallies: dict[Tally, int] = field(default_factory=lambda: {t: n for n, t in enumerate(COMMON)})
    rows: list[Row] = field(default_factory=list)
    budget: int | None = None  # its row
    # Rows that need not hold: what they fall short by is reserved from the budget instead.
    floors: list[int] = field(default_factory=list)

    @classmethod
    def of(cls, grids: Grids, columns: Mapping[str, Grid], budget: float | None) -> "Program":
        """A program with only the budget. `columns` has the grids of the input's measures."""
        program = cls(grids_of_totals(grids, columns))
        if budget is not None:
            label, bound = f"the budget of {budget:.15g}", grids.spent.at_most(budget)
            program.budget = program._add(Row(label, {SPEND: Fraction(1)}, bound, "spend"))
        return program

    def _add(self, row: Row) -> int:
        self.rows.append(row)
        return len(self.rows) - 1

    def tallies_of(self, limit: Limit) -> tuple[int, int | None]:
        """The tally that it limits, and for a ratio the one below the line."""
        tallies = [Tally.of(limit.measure, limit.where)]
        if limit.per is not None:
            tallies.append(tallies[0].denominator(limit.per))
        numbers = [self.tallies.setdefault(each, len(self.tallies)) for each in tallies]
        return numbers[0], numbers[1] if limit.per else None

    def add_limit(self, limit: Limit) -> list[int]:
        """A row for its minimum and one for its maximum, where it has them."""
        (tally, below), grid, added = self.tallies_of(limit), self.grids[limit.measure], []
        for sign, word, value in ((-1, "at least", limit.min), (1, "at most", limit.max)):
            if value is None:
                continue
            terms, bound = {tally: Fraction(sign)}, grid.at_most(sign * value)
            if below is not None:
                unit = self.grids[limit.denominator].unit / grid.unit
                terms[below], bound = terms.get(below, 0) - sign * as_written(value) * unit, 0
            label = f"{limit.name} {word} {value:.15g}"
            lost = sign * as_written(value) / grid.unit - bound if below is None else Fraction(0)
            added.append(self._add(Row(label, terms, bound, limit.measure, sign < 0, lost)))
        return added

    def scaled(self, share: float) -> "Program":
        """The program for this share of the population."""
        return replace(self, rows=[replace(r, bound=round(r.bound * share)) for r in self.rows])

    def tightened(self, by: Sequence[int]) -> "Program":
        """The program with each row's bound lowered by so many units."""
        rows = zip(self.rows, by, strict=True)
        return replace(self, rows=[replace(row, bound=row.bound - cut) for row, cut in rows])

    def slacks(self, totals: Ints) -> list[Fraction]:
        """Each row's slack, once the floors have reserved what they lack. All exact."""
        slacks = [row.slack(totals) for row in self.rows]
        for at in self.floors if self.budget is not None else ():
            slacks[self.budget or 0] += min(slacks[at], Fraction(0))
            slacks[at] = max(slacks[at], Fraction(0))
        return slacks

    def worth(self, prices: Floats) -> Floats:
        """What a unit of each tally adds to the Lagrangian, at these prices of the rows."""
        worth = np.zeros(len(self.tallies))
        worth[GAIN] = 1.0
        for price, row in zip(prices.tolist(), self.rows, strict=True):
            for at, by in row.terms.items():
                worth[at] -= price * float(by)
        return worth

    def holds(self, totals: Ints) -> bool:
        """Whether an allocation with these totals keeps every row."""
        return all(slack >= 0 for slack in self.slacks(totals))

    def priced_slack(self, prices: Sequence[float], totals: Ints) -> Fraction:
        """Σ price × slack, which a Lagrangian bound adds to the gain at these totals."""
        pairs = zip(prices, self.rows, strict=True)
        return sum((Fraction(p) * row.slack(totals) for p, row in pairs if p), Fraction(0))
