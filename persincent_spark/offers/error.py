"""What the model's error does to a round's totals: its spend, its gain and each limit's use.

The error is that of `tables/model_columns.py`: everyone's response to money is off by one factor,
and each row by its own loadings too. On a sample of the candidates, each total is worked out with
more and with less response, and its loadings are averaged. That gives a *drift*, as a share of the
total. docs/method.md has the formula.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.kernels.acceptance import total
from persincent_spark.kernels.models.all_moves import AllMoves
from persincent_spark.kernels.models.base import TINY, Choosers, Responders
from persincent_spark.kernels.segments import Bools, Floats, Ints
from persincent_spark.kernels.spend import Drift, Spend
from persincent_spark.tables.model_columns import LOADINGS, OTHER_ERROR

REACH = 2.0  # standard deviations, at which a total's curve is taken
LONGEST_FALL = 0.9  # as a share of the response, which must stay positive
LEAST_STAYING = 0.05  # of a chance, so that the relative error of a rare stay has a bound


class ModelError(NamedTuple):
    """Relative standard errors of people's response."""

    prior: float  # before any answer
    left: float  # now


class OfferedBlock(NamedTuple):
    """A block of the sample with its offers."""

    rows: Ints
    responders: Responders  # before any refusal
    refused: Floats | None  # in units of the scale,
    added: Floats  # and likewise
    chance: Floats
    unmoved: Floats | None  # as in `Outcome`

    def chance_at(self, response: float) -> Floats:
        """If people respond that many times as much, to these offers and to the refused ones."""
        responders = self.responders
        if self.refused is not None:
            assert isinstance(responders, Choosers)
            responders = responders.after_refusal(self.refused * response)
        return responders.accepts(self.added * response)

    @property
    def is_default(self) -> Bools | None:
        """None unless her default has a row."""
        return self.responders.is_default if isinstance(self.responders, AllMoves) else None


@dataclass(frozen=True)
class Sensitivity:
    """How each candidate's expected acceptances move with the error. Arrays are by row."""

    error: ModelError
    taken: Floats
    moved: Floats  # as `taken`, less those who would have been there anyway
    slope: Floats  # by the relative response
    curve: Floats  # half the second derivative
    loadings: Floats  # by factor and row, less what she would lose from her other offers
    other: Floats

    @classmethod
    def of(
        cls, error: ModelError, sample: pa.Table, people: Floats, blocks: Iterable[OfferedBlock]
    ) -> "Sensitivity":
        """`people` is how many each row stands for."""
        given = [arrays.to_numpy(sample[name]) for name in LOADINGS if name in sample.column_names]
        loadings = np.zeros((max(len(given), 1), len(sample)))
        taken, moved, slope, curve = np.zeros((4, len(sample)))
        other = np.zeros(len(sample))
        if OTHER_ERROR in sample.column_names:
            other += arrays.to_numpy(sample[OTHER_ERROR])
        up = max(REACH * error.left, 1e-3)
        down = min(up, LONGEST_FALL)
        for block in blocks:
            rows, chance, unmoved = block.rows, block.chance, block.unmoved
            above = (block.chance_at(1 + up) - chance) / up
            below = (chance - block.chance_at(1 - down)) / down
            taken[rows] = chance
            moved[rows] = chance if unmoved is None else np.maximum(chance - unmoved, 0.0)
            slope[rows] = (down * above + up * below) / (up + down)
            curve[rows] = (above - below) / (up + down)
            for factor, values in enumerate(given):
                own = values.take(rows)
                loadings[factor, rows] = own - total(moved[rows] * own)
            if (is_default := block.is_default) is not None:  # it loses whom the others gain
                other[rows[is_default]] = 0.0
                for of_factor in loadings:
                    leaving = total(np.where(is_default, 0.0, chance * of_factor[rows]))
                    staying = -leaving / np.maximum(chance, LEAST_STAYING)
                    of_factor[rows] = np.where(is_default, staying, of_factor[rows])
        taken, moved, slope, curve = (each * people for each in (taken, moved, slope, curve))
        return cls(error, taken, moved, slope, curve, loadings, other)

    def of_spend(self, cost: Floats) -> Drift:
        """From what each offer costs, if it is taken."""
        return self._drift(self.taken, slice(None), cost, 0.0)

    def of_gain(self, gain: Floats) -> Drift:
        """From each row's gain."""
        return self._drift(self.moved, slice(None), gain, 0.0)

    def of_tally(self, rows: Ints, use: Floats) -> Drift:
        """A limit may single out the rows whose other errors go together, so those add up."""
        other = float(np.sum(np.abs(use) * self.taken[rows] * self.other[rows]))
        return self._drift(self.taken, rows, use, other)

    def of_one(self, row: int) -> float:
        """The relative standard error of one offer's chance."""
        if not self.taken[row]:
            return 0.0
        by_factor = self.loadings[:, row].copy()
        by_factor[0] += self.error.left * self.slope[row] / self.taken[row]
        return math.hypot(*by_factor, self.other[row])

    def _drift(self, people: Floats, rows: Ints | slice, use: Floats, other: float) -> Drift:
        prior, left = self.error
        added = people[rows] * use
        gross = float(np.sum(np.abs(added)))
        if not gross:  # the sample has none of it, so take each row's own error in full
            own = np.sqrt(self._variance)
            return Drift(left + float(own.mean()) if len(own) else left)
        slope = float(np.sum(self.slope[rows] * use))
        by_factor = (self.loadings[:, rows] * added).sum(axis=1)

        # The answers have measured the response, together with whatever loadings they have.
        unlearnt = min(left / prior, 1.0) ** 2
        by_factor -= (1 - unlearnt) * slope * self._loadings_of_answers
        by_factor[0] += unlearnt * prior * slope
        noise = slope**2 * max(left**2 - (unlearnt * prior) ** 2, 0.0)
        deviation = math.sqrt(float(np.sum(by_factor**2)) + noise + other**2)
        # A row's own errors are those of a logarithm, so they add more than they take away. The
        # expected total leaves that out, so it is a margin until answers have measured it.
        deviation += unlearnt * float(np.sum(np.abs(added) * self._variance[rows])) / 2
        bend = float(np.sum(self.curve[rows] * use)) * left**2
        return Drift(deviation / gross, bend / gross)

    @cached_property
    def _variance(self) -> Floats:
        """Of each row's own errors."""
        variance: Floats = (self.loadings**2).sum(axis=0) + self.other**2
        return variance

    @cached_property
    def _loadings_of_answers(self) -> Floats:
        """For each factor, the change of response that its effect on the answers would pass for."""
        elasticity = self.slope / np.maximum(self.taken, TINY)
        information = max(float(np.sum(self.slope * elasticity)), TINY)
        by_factor: Floats = (self.loadings * self.slope).sum(axis=1) / information
        return by_factor


def with_drifts(spend: Spend, of_spend: Drift, of_gain: Drift, of_tallies: list[Drift]) -> Spend:
    """The exact totals, with these relative drifts."""
    pairs = zip(spend.tallies, of_tallies, strict=False)  # a round without offers lists none
    return replace(
        spend,
        drift=of_spend.times(float(spend.gross)),
        gain_drift=of_gain.times(abs(float(spend.gross_gain))),
        tallies=tuple(replace(each, drift=drift.times(float(each.gross))) for each, drift in pairs),
    )
