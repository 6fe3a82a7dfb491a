"""A beam search over whole records, in which every plan is costed at its own loads.

A planner cannot see that a step which fits at the assumed delays does not fit at those that it
causes, nor what would fit in its place. With few or heavy records, that decides the gain.

So this search takes the shortlist's individuals in turn, as dynamic programming does for a
knapsack. Each plan in the beam tries her other options, and the most promising plans stay. Some of
those break a limit, since a later move may mend it. Work is counted, so the result repeats.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from persincent_spark.allocation.congestion.costing import (
    ColumnTotals,
    Costing,
    Mover,
    Payments,
    PlanColumns,
)
from persincent_spark.allocation.congestion.totals import MOST_RATIO
from persincent_spark.allocation.limits.measures import GAIN, SPEND
from persincent_spark.allocation.limits.program import Program
from persincent_spark.kernels.segments import Array, Floats, Ints
from persincent_spark.sizes import SIZES

LEAST_SWEEPS = 2
MOST_SWEEPS = 6
WORK = 6e6  # options to be costed in a sweep, which sets the beam's width
FEW_PAID = 25  # with more records paid, each matters less, and the work falls in proportion
NARROWEST = 16


class MeritWeights(NamedTuple):
    """One guess at what later moves will make of a plan. The beam has the best by each."""

    for_slack: float  # the share of its price that slack is worth
    for_excess: float  # the multiple of its price that an excess costs
    penalty: float  # and besides, in typical gains, for an excess of one typical move


MERITS = (
    MeritWeights(for_slack=0.3, for_excess=1.0, penalty=1e3),
    MeritWeights(for_slack=0.6, for_excess=1.5, penalty=0.5),
    MeritWeights(for_slack=0.9, for_excess=1.1, penalty=0.1),
    MeritWeights(for_slack=1.0, for_excess=1.0, penalty=0.01),
)


class PlanRanker:
    """Tells which plans keep the limits, and which are the most promising."""

    def __init__(self, program: Program, tallies: Ints, prices: Floats) -> None:
        """`tallies` are the first plan's, and `prices` those that it was made with."""
        self.program = program
        self.prices = prices[:, None]
        self.first_slacks = np.array([float(row.slack(tallies)) for row in program.rows])[:, None]
        # Each row as two terms. The second's coefficient is 0, unless the row is a ratio.
        self.tally = np.zeros((len(program.rows), 2), dtype=np.int64)
        self.coefficient = np.zeros((len(program.rows), 2, 1))
        for at, row in enumerate(program.rows):
            for term, (tally, coefficient) in enumerate(row.terms.items()):
                self.tally[at, term] = tally
                self.coefficient[at, term] = float(coefficient)
        self.typical_use = np.ones_like(self.first_slacks)
        self.typical_gain = 1.0

    def _used(self, tallies: Ints) -> Floats:
        """What the plans use of each row, beyond the first plan."""
        used: Floats = (tallies[self.tally] * self.coefficient).sum(axis=1)
        return used

    def _slacks(self, tallies: Ints) -> Floats:
        """As `Program.slacks`."""
        slacks: Floats = self.first_slacks - self._used(tallies)
        floors = self.program.floors
        if floors and self.program.budget is not None:
            slacks[self.program.budget] += np.minimum(slacks[floors], 0).sum(axis=0)
            slacks[floors] = np.maximum(slacks[floors], 0)
        return slacks

    def learn_scales(self, tallies: Ints) -> None:
        """From plans that differ from the first by one move."""
        sizes = np.abs(np.vstack([tallies[GAIN], self._used(tallies)]))
        means = np.maximum(sizes.sum(axis=1) / np.maximum((sizes > 0).sum(axis=1), 1), 1.0)
        self.typical_gain = float(means[0])
        self.typical_use = means[1:, None]

    def order(self, tallies: Ints, barred: Ints) -> tuple[Ints, bool]:
        """The plans from the most promising, and whether any holds. If so, the best is first."""
        gain = tallies[GAIN]
        slacks = self._slacks(tallies)
        excess = np.maximum(-slacks, 0)
        spare_worth = (self.prices * np.maximum(slacks, 0)).sum(axis=0)
        excess_worth = (self.prices * excess).sum(axis=0)
        broken = (excess / self.typical_use).sum(axis=0) + barred
        cheapest = np.argsort(tallies[SPEND], kind="stable")
        rank = np.full(len(gain), len(gain))  # each plan's best place by any merit
        for weights in MERITS:
            merit = gain + weights.for_slack * spare_worth - weights.for_excess * excess_worth
            merit -= weights.penalty * self.typical_gain * broken
            order = cheapest[np.argsort(-merit[cheapest], kind="stable")]
            rank[order] = np.minimum(rank[order], np.arange(len(gain)))
        holding = cheapest[broken[cheapest] == 0]
        if len(holding):
            rank[holding[np.argmax(gain[holding])]] = -1
        return np.argsort(rank, kind="stable"), len(holding) > 0


class Beam:
    """A fixed number of columns. A new plan takes the column of one that has dropped out."""

    def __init__(
        self, costing: Costing, ranker: PlanRanker, first: PlanColumns, width: int
    ) -> None:
        self.costing = costing
        self.ranker = ranker
        self.width = width
        self.plans = PlanColumns(
            Payments._make(each.repeat(width, axis=-1) for each in first.payments),
            ColumnTotals._make(each.repeat(width, axis=-1) for each in first.totals),
        )
        self.columns = np.zeros(1, dtype=np.int64)  # those in use, from the most promising
        self.holds = False  # whether the first of them keeps the limits

    @property
    def best(self) -> int | None:
        """The key of the best plan that keeps the limits."""
        return int(self.plans.totals.key[self.columns[0]]) if self.holds else None

    def step(self, mover: Mover) -> None:
        """Every plan tries the mover's other options."""
        new, parents = self.costing.moved(self.plans, self.columns, mover)
        kept = self._most_promising(new.totals, mover)
        is_new = kept >= len(self.columns)
        born = kept[is_new] - len(self.columns)
        columns = self.columns[np.where(is_new, 0, kept)]
        is_free = np.ones(self.width, dtype=bool)
        is_free[columns[~is_new]] = False
        free = np.flatnonzero(is_free)[: len(born)]

        for whole, part in zip(self.plans.payments, new.payments, strict=True):
            copies = whole.take(parents[born], axis=1)
            copies[mover.who] = part.take(born, axis=1)
            whole[:, free] = copies
        for whole, part in zip(self.plans.totals, new.totals, strict=True):
            whole[..., free] = part[..., born]
        columns[is_new] = free
        self.columns = columns

    def _most_promising(self, new: ColumnTotals, mover: Mover) -> Ints:
        """The plans to keep, as places in a list of the beam's own and then the new ones."""
        old = self.plans.totals

        def both(of_old: Array, of_new: Array) -> Array:
            return np.concatenate([of_old[..., self.columns], of_new], axis=-1)

        keys = both(old.key, new.key)
        is_in_range = np.ones(len(keys), dtype=bool)
        is_in_range[len(self.columns) :] = (new.ratios[mover.facilities] < MOST_RATIO).all(axis=0)
        _, distinct = np.unique(keys, return_index=True)
        distinct = distinct[is_in_range[distinct]]
        tallies = both(old.tallies, new.tallies)[:, distinct]
        barred = both(old.barred, new.barred)[distinct]
        order, self.holds = self.ranker.order(tallies, barred)
        return distinct[order[: self.width]]


def _movers(costing: Costing) -> list[Mover]:
    """Those whose moves lose least, from the least. Each tries these moves, and her way back."""
    loss = costing.options.loss
    tried: dict[int, list[int]] = {}
    for at in np.argsort(loss, axis=None, kind="stable")[: SIZES.beam_moves].tolist():
        person, option = divmod(at, loss.shape[1])
        if np.isfinite(loss[person, option]):
            tried.setdefault(person, [costing.people.held[person]]).append(option)
    return [costing.mover(person, np.array(options)) for person, options in tried.items()]


def _orders(costing: Costing, movers: Sequence[Mover]) -> list[Sequence[Mover]]:
    """Sweeps take turns with these, since each finds what the other misses.

    Large moves come first, so that small ones can make room for them. Or the users of one facility
    come together, since a move of one changes what the others need.
    """

    def size(mover: Mover) -> int:
        return int(np.ptp(costing.options.gain[mover.person, mover.options]))

    by_facility = sorted(movers, key=lambda mover: mover.facilities.tolist())
    return [sorted(movers, key=size, reverse=True), by_facility]


def _width(costing: Costing, first: PlanColumns, singles: Sequence[PlanColumns]) -> int:
    """As many plans as WORK allows. `singles` is what a sweep makes of one plan."""
    options = len(costing.facility[0])
    work: float = sum(each.payments.held.size for each in singles) * options
    work += sum(each.totals.tallies.size + each.totals.loads.size for each in singles)
    work *= max(first.payments.is_paid.sum() / FEW_PAID, 1)
    return int(np.clip(WORK / work, NARROWEST, SIZES.widest_beam))


def best_options(costing: Costing, ranker: PlanRanker, first: PlanColumns) -> Ints | None:
    """Each individual's option in the best plan found that keeps the limits, if there is one."""
    movers = _movers(costing)
    if not movers:
        return None
    only_column = np.zeros(1, dtype=np.int64)
    singles = [costing.moved(first, only_column, each)[0] for each in movers]
    ranker.learn_scales(np.hstack([each.totals.tallies for each in singles]))
    beam = Beam(costing, ranker, first, _width(costing, first, singles))
    orders = _orders(costing, movers)
    for sweep in range(MOST_SWEEPS):
        before = beam.best
        for mover in orders[sweep % len(orders)]:
            beam.step(mover)
        if sweep + 1 >= LEAST_SWEEPS and beam.best == before:
            break
    if not beam.holds:
        return None
    return beam.plans.payments.held[:, beam.columns[0]].astype(np.int64)
