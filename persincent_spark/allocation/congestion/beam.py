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
    Costing,
    Mover,
    Payments,
    Plans,
    PlanTotals,
)
from persincent_spark.allocation.congestion.totals import MOST_RATIO
from persincent_spark.allocation.limits.menus import GAIN, SPEND
from persincent_spark.allocation.limits.program import Program
from persincent_spark.kernels.segments import Array, Floats, Hashes, Ints
from persincent_spark.sizes import SIZES

LEAST_SWEEPS, MOST_SWEEPS = 2, 6
WORK = 6e6  # options to be costed in a sweep, which sets the beam's width
FEW_PAID = 25  # with more records paid, each matters less, and the work falls in proportion
NARROWEST = 16


class Outlook(NamedTuple):
    """One guess at what later moves will make of a plan. The beam has the best by each."""

    for_slack: float  # the share of its price that slack is worth
    for_excess: float  # the multiple of its price that an excess costs
    penalty: float  # and besides, in typical gains, for an excess of one typical move


OUTLOOKS = (
    Outlook(0.3, 1.0, 1e3),
    Outlook(0.6, 1.5, 0.5),
    Outlook(0.9, 1.1, 0.1),
    Outlook(1, 1, 0.01),
)


class Ranking:
    """Tells which plans keep the limits, and which are the most promising."""

    def __init__(self, program: Program, tallies: Ints, prices: Floats) -> None:
        """`tallies` are the first plan's, and `prices` those that it was made with."""
        self.program, self.prices = program, prices[:, None]
        self.first = np.array([float(row.slack(tallies)) for row in program.rows])[:, None]
        pairs = [[*row.terms.items(), (GAIN, 0)][:2] for row in program.rows]
        terms = np.array(pairs, dtype=np.float64).reshape(-1, 2, 2)
        self.tally, self.by = terms[:, :, 0].astype(np.int64), terms[:, :, 1:]
        self.typical_use, self.typical_gain = np.ones_like(self.first), 1.0

    def _used(self, tallies: Ints) -> Floats:
        """What the plans use of each row, beyond the first plan."""
        used: Floats = (tallies[self.tally] * self.by).sum(axis=1)
        return used

    def _slacks(self, tallies: Ints) -> Floats:
        """As `Program.slacks`."""
        slacks: Floats = self.first - self._used(tallies)
        floors = self.program.floors
        if floors and self.program.budget is not None:
            slacks[self.program.budget] += np.minimum(slacks[floors], 0).sum(axis=0)
            slacks[floors] = np.maximum(slacks[floors], 0)
        return slacks

    def learn_scales(self, tallies: Ints) -> None:
        """From plans that differ from the first by one move."""
        sizes = np.abs(np.vstack([tallies[GAIN], self._used(tallies)]))
        means = np.maximum(sizes.sum(axis=1) / np.maximum((sizes > 0).sum(axis=1), 1), 1.0)
        self.typical_gain, self.typical_use = float(means[0]), means[1:, None]

    def order(self, tallies: Ints, barred: Ints) -> tuple[Ints, bool]:
        """The plans from the most promising, and whether any holds. If so, the best is first."""
        slacks, gain = self._slacks(tallies), tallies[GAIN]
        spare, excess = np.maximum(slacks, 0), np.maximum(-slacks, 0)
        spare_worth, excess_worth = ((self.prices * each).sum(axis=0) for each in (spare, excess))
        broken = (excess / self.typical_use).sum(axis=0) + barred
        cheapest = np.argsort(tallies[SPEND], kind="stable")
        rank, places = np.full(len(gain), len(gain)), np.arange(len(gain))
        for outlook in OUTLOOKS:
            merit = gain + outlook.for_slack * spare_worth - outlook.for_excess * excess_worth
            merit -= outlook.penalty * self.typical_gain * broken
            order = cheapest[np.argsort(-merit[cheapest], kind="stable")]
            rank[order] = np.minimum(rank[order], places)
        if len(holding := cheapest[broken[cheapest] == 0]):
            rank[holding[np.argmax(gain[holding])]] = -1
        return np.argsort(rank, kind="stable"), len(holding) > 0


class Beam:
    """A fixed number of columns. A new plan takes the column of one that has dropped out."""

    def __init__(self, costing: Costing, ranking: Ranking, first: Plans, width: int) -> None:
        self.costing, self.ranking, self.width = costing, ranking, width
        payments, totals = ([each.repeat(width, axis=-1) for each in part] for part in first)
        self.plans = Plans(Payments._make(payments), PlanTotals._make(totals))
        self.columns = np.zeros(1, dtype=np.int64)  # those in use, from the most promising
        self.holds = False  # whether the first of them keeps the limits

    @property
    def best(self) -> int | None:
        """The key of the best plan that keeps the limits."""
        return int(self.plans.totals.key[self.columns[0]]) if self.holds else None

    def step(self, mover: Mover) -> None:
        """Every plan tries the mover's other options."""
        new, parents = self.costing.moved(self.plans, self.columns, mover)
        count, totals = len(self.columns), self.plans.totals

        def with_new(old: Array, more: Array) -> Array:
            return np.concatenate([old[..., self.columns], more], axis=-1)

        keys: Hashes = with_new(totals.key, new.totals.key)
        is_open = np.ones(len(keys), dtype=bool)
        is_open[count:] = (new.totals.ratios[mover.facilities] < MOST_RATIO).all(axis=0)
        distinct = np.unique(keys, return_index=True)[1]
        distinct = distinct[is_open[distinct]]
        tallies = with_new(totals.tallies, new.totals.tallies)[:, distinct]
        barred = with_new(totals.barred, new.totals.barred)[distinct]
        order, self.holds = self.ranking.order(tallies, barred)

        kept = distinct[order[: self.width]]
        is_new, is_free = kept >= count, np.ones(self.width, dtype=bool)
        columns = self.columns[np.where(is_new, 0, kept)]
        is_free[columns[~is_new]] = False
        born, free = kept[is_new] - count, np.flatnonzero(is_free)[: is_new.sum()]
        for whole, part in zip(self.plans.payments, new.payments, strict=True):
            copies = whole.take(parents[born], axis=1)
            copies[mover.who] = part.take(born, axis=1)
            whole[:, free] = copies
        for whole, part in zip(totals, new.totals, strict=True):
            whole[..., free] = part[..., born]
        columns[is_new] = free
        self.columns = columns


def _movers(costing: Costing) -> list[Mover]:
    """Those whose moves lose least, from the least. Each tries these moves, and her way back."""
    loss, tried = costing.options.loss, dict[int, list[int]]()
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


def best_options(costing: Costing, ranking: Ranking, first: Plans) -> Ints | None:
    """Each individual's option in the best plan found that keeps the limits, if there is one."""
    if not (movers := _movers(costing)):
        return None
    singles = [costing.moved(first, np.zeros(1, dtype=np.int64), each)[0] for each in movers]
    ranking.learn_scales(np.hstack([each.totals.tallies for each in singles]))
    work: float = sum(each.payments.held.size for each in singles) * len(costing.facility.T)
    work += sum(each.totals.tallies.size + each.totals.loads.size for each in singles)
    work *= max(first.payments.is_paid.sum() / FEW_PAID, 1)
    beam = Beam(costing, ranking, first, int(np.clip(WORK / work, NARROWEST, SIZES.widest_beam)))
    orders = _orders(costing, movers)
    for sweep in range(MOST_SWEEPS):
        before = beam.best
        for mover in orders[sweep % len(orders)]:
            beam.step(mover)
        if sweep + 1 >= LEAST_SWEEPS and beam.best == before:
            break
    return beam.plans.payments.held[:, beam.columns[0]].astype(np.int64) if beam.holds else None
