"""Any change in what her alternatives are worth: a payment for her default, or a faster road.

Only a row's change less her default's can move her. So the formulas for offers still hold, with
that difference as the offer where it is positive. Whoever does not move stays on her default.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from persincent_spark.kernels.acceptance import total
from persincent_spark.kernels.models.base import Choosers, Outcome, Responders
from persincent_spark.kernels.segments import Bools, Floats, Ints


@dataclass(frozen=True)
class AllMoves(Responders):
    """Individuals with a row for every alternative. `added` may have either sign, on any row."""

    model: Choosers  # without turnover
    is_default: Bools
    turnover: float  # the share who choose by the model's shares, whatever they were seen to do

    def among(self, columns: Ints) -> Self:
        return type(self)(self.model.among(columns), self.is_default[:, columns], self.turnover)

    def _as_surveyed(self, added: Floats) -> Floats:
        moves = self.model.accepts(np.maximum(added - total(added * self.is_default), 0.0))
        return np.where(self.is_default, np.maximum(1 - total(moves), 0.0), moves)

    def accepts(self, added: Floats) -> Floats:
        """The chance that she ends on each row, paid or not."""
        surveyed = self._as_surveyed(added)
        if not self.turnover:
            return surveyed
        afresh = self.model.after_refusal(added - added.min(axis=0)).shares()
        return (1 - self.turnover) * surveyed + self.turnover * afresh

    def unchanged(self) -> Floats:
        """The chance that she is on each row if nothing changes."""
        if not self.turnover:
            return self.is_default.astype(np.float64)
        return (1 - self.turnover) * self.is_default + self.turnover * self.model.shares()

    def outcome(self, added: Floats, chance: Floats, gain: Floats) -> Outcome:
        gained = total((chance - self.unchanged()) * gain)
        if not self.turnover:
            return Outcome(gained, chance * self.is_default)
        surveyed = self._as_surveyed(added) * self.is_default
        afresh = np.array([self.model.staying_on(row, added) for row in range(len(added))])
        return Outcome(gained, (1 - self.turnover) * surveyed + self.turnover * afresh)
