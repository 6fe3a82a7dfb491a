"""Turnover: some people have new random terms since the survey, and nobody knows who.

Such a *newcomer* chooses by the model's shares, whatever she was seen to do. So she may already be
on an alternative, and then takes any offer for it. Refusing one shows that she is not.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from persincent_spark.kernels.acceptance import total
from persincent_spark.kernels.models.base import TINY, Choosers, Outcome, Response
from persincent_spark.kernels.segments import Bools, Floats, Ints

LEAST_SHARE = 1e-12  # of newcomers who refuse: a difference from 1 has no digits below it
MOST_THERE = 1 - 1e-9  # keeps the odds of waste finite


@dataclass(frozen=True)
class WithTurnover(Choosers):
    """Any model's choosers, of whom each is a newcomer with some chance."""

    model: Choosers
    newcomer: Floats | float  # that chance, by column, given her refusals
    gain: Floats  # of each row, from her surveyed default
    other_gain: Floats  # by column: the mean gain of her alternatives that have no row
    has_refused: Bools  # by row and column

    @cached_property
    def _shares(self) -> Floats:
        return self.model.shares()

    @cached_property
    def _free(self) -> Floats:
        """The share of newcomers who would have refused what she has."""
        return np.maximum(1 - total(self._shares * self.has_refused), LEAST_SHARE)

    def _gain_of_the_free(self) -> Floats:
        """Their total gain from her surveyed default, where they are without further offers."""
        on_rows = total(np.where(self.has_refused, 0.0, self._shares * self.gain))
        return on_rows + np.maximum(1 - total(self._shares), 0.0) * self.other_gain

    def _refusing(self, added: Floats) -> "WithTurnover":
        """As `after_refusal`, but with the chance of being a newcomer left as it is."""
        has_refused = self.has_refused | (added > 0)
        return replace(self, model=self.model.after_refusal(added), has_refused=has_refused)

    def after_refusal(self, added: Floats) -> "WithTurnover":
        after = self._refusing(added)
        as_newcomer = self.newcomer * after._free / self._free
        as_surveyed = (1 - self.newcomer) * np.maximum(1 - total(self.model.accepts(added)), 0.0)
        return replace(after, newcomer=as_newcomer / np.maximum(as_newcomer + as_surveyed, TINY))

    def _stays_put(self, added: Floats) -> Floats:
        """The share of newcomers who are on each row already, and take its offer."""
        is_new = (added > 0) & ~self.has_refused
        stays = np.zeros_like(added)
        for row in np.flatnonzero(is_new.any(axis=1)).tolist():
            stays[row] = self.model.staying_on(row, added)
        return np.where(is_new, stays, 0.0)

    def _newcomers_take(self, added: Floats, surveyed: Floats, after: "WithTurnover") -> Floats:
        """The share of newcomers who take each offer. `surveyed` is the others' chance."""
        at_first = np.where(added > 0, after._shares, 0.0)
        is_later = self.has_refused.any(axis=0)
        if not is_later.any():
            return at_first
        # How many of them move is exact. They are divided among the offers as the others are.
        stays = self._stays_put(added)
        moving = np.maximum(self._free - after._free - total(stays), 0.0)
        later = stays + moving * surveyed / np.maximum(total(surveyed), TINY)
        return np.where(is_later, later, at_first)

    def accepts(self, added: Floats) -> Floats:
        surveyed = self.model.accepts(added)
        newcomers = self._newcomers_take(added, surveyed, self._refusing(added))
        return (1 - self.newcomer) * surveyed + self.newcomer * newcomers / self._free

    def accepts_single(self, added: Floats) -> Floats:
        return self.accepts(added)

    def outcome(self, added: Floats, chance: Floats, gain: Floats) -> Outcome:
        surveyed = self.model.accepts(added)
        after = self._refusing(added)
        arrive = total(self._newcomers_take(added, surveyed, after) * gain)
        leave = self._gain_of_the_free() - after._gain_of_the_free()
        per_share = self.newcomer / self._free
        gained = (1 - self.newcomer) * total(surveyed * gain) + per_share * (arrive - leave)
        return Outcome(np.where(added.any(axis=0), gained, 0.0), per_share * self._stays_put(added))

    @cached_property
    def _there(self) -> Floats:
        there = np.where(self.has_refused, 0.0, self.newcomer * self._shares / self._free)
        return np.minimum(there, MOST_THERE)

    def already_there(self) -> Floats:
        return self._there

    def net_gain(self, gain: Floats) -> Floats:
        start = self.newcomer * self._gain_of_the_free() / self._free
        return (gain - start) / (1 - self._there)

    def among(self, columns: Ints) -> Self:
        return type(self)(
            self.model.among(columns),
            np.broadcast_to(self.newcomer, self.other_gain.shape)[columns],
            self.gain[:, columns],
            self.other_gain[columns],
            self.has_refused[:, columns],
        )

    def shares(self) -> Floats:
        return self._shares

    def moves_for(self, added: Floats) -> Floats:
        return self.model.moves_for(added)

    def response(self, added: Floats, places: Ints | slice) -> Response:
        return self.model.response(added, places)

    def largest_raise(self, worth: Floats) -> Floats:
        return self.model.largest_raise(worth)
