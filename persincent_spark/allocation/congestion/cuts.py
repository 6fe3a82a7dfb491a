"""By how much to tighten each row when planning, so that it holds at the plan's true loads."""

import math
from collections.abc import Sequence
from fractions import Fraction

from persincent_spark.allocation.limits.program import Program

RESPENT = 0.8  # of what is left over: a step also raises what the others must be paid


class Cuts:
    """A row that broke is cut by its excess, doubled each time. Once all hold, cuts fall again."""

    def __init__(self, program: Program) -> None:
        count, self.program = len(program.rows), program
        self.by_row, self._broken = [0] * count, [0] * count
        self._too_little, self._enough = [-math.inf] * count, [math.inf] * count

    def adjust(self, planned: Sequence[Fraction], true: Sequence[Fraction]) -> None:
        """After a plan with these slacks as it was made, and in truth."""
        holds = min(true, default=0) >= 0
        for at, (row, cut) in enumerate(zip(self.program.rows, self.by_row, strict=True)):
            if true[at] < 0:
                unused = max(cut, math.floor(planned[at]))  # a smaller cut changes nothing
                cut = unused + math.ceil(-true[at] * 2 ** self._broken[at])
                self._broken[at] += 1
                self._too_little[at] = max(self._too_little[at], unused)
            elif holds and (cut > 0 or at == self.program.budget):
                self._enough[at] = min(self._enough[at], cut)
                cut -= math.floor(RESPENT * true[at])
            low, high = self._too_little[at], self._enough[at]
            if math.isfinite(low + high) and low < high and not low < cut < high:
                cut = math.ceil((low + high) / 2)
            if row.measure in ("spend", "shifted") and len(row.terms) == 1 and not row.is_minimum:
                cut = min(cut, row.bound)  # a plan can go no lower
            self.by_row[at] = cut

    def ease(self) -> bool:
        """After cuts that left no plan at all. False if there were none."""
        had_any, self._broken = any(cut > 0 for cut in self.by_row), [0] * len(self.by_row)
        self.by_row = [min(cut, cut // 4) for cut in self.by_row]
        return had_any

    def halve_the_spend(self, planned: Sequence[Fraction]) -> None:
        """After a plan that could not be costed."""
        if (at := self.program.budget) is not None:
            self.by_row[at] = (self.program.rows[at].bound + math.ceil(planned[at])) // 2
