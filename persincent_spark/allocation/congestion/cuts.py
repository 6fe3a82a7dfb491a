"""By how much to tighten each row when planning, so that it holds at the plan's true loads."""

import math
from collections.abc import Sequence
from fractions import Fraction

from persincent_spark.allocation.limits.program import Program

RESPENT = 0.8  # of the money left over: a step also raises what the others must be paid


class Cuts:
    """A row that broke is cut by its excess, doubled each time. The budget's cut may also fall."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.by_row, self._broken = [0] * len(program.rows), [0] * len(program.rows)
        self._too_little, self._enough = -math.inf, math.inf  # of the budget's cut

    def adjust(self, planned: Sequence[Fraction], true: Sequence[Fraction]) -> None:
        """After a plan with these slacks as it was made, and in truth."""
        budget, before = self.program.budget, list(self.by_row)
        for at in (at for at, slack in enumerate(true) if slack < 0):
            unused = max(before[at], math.floor(planned[at]))  # a smaller cut changes nothing
            self.by_row[at] = unused + math.ceil(-true[at] * 2 ** self._broken[at])
            self._broken[at] += 1
            row = self.program.rows[at]
            if row.measure in ("spend", "shifted") and len(row.terms) == 1 and not row.is_minimum:
                self.by_row[at] = min(self.by_row[at], row.bound)  # a plan can go no lower
            if at == budget:
                self._too_little = max(self._too_little, unused)
        if budget is None:
            return
        if min(true) >= 0:
            self._enough = min(self._enough, before[budget])
            self.by_row[budget] = before[budget] - math.floor(RESPENT * true[budget])
        between = self._too_little + self._enough
        if math.isfinite(between) and not self._too_little < self.by_row[budget] < self._enough:
            self.by_row[budget] = int(between // 2)
        self.by_row[budget] = min(self.by_row[budget], self.program.rows[budget].bound)

    def ease(self) -> bool:
        """After cuts that left no plan at all. False if there were none."""
        had_any, self._broken = any(cut > 0 for cut in self.by_row), [0] * len(self.by_row)
        self.by_row = [min(cut, cut // 4) for cut in self.by_row]
        return had_any

    def halve_the_spend(self, planned: Sequence[Fraction]) -> None:
        """After a plan that could not be costed."""
        if (at := self.program.budget) is not None:
            self.by_row[at] = (self.program.rows[at].bound + math.ceil(planned[at])) // 2
