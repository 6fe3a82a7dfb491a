"""Many plans for the shortlist at once, each costed at its own loads, as `Appraiser` costs one.

Arrays have a column for each plan. A move changes two loads, so only those with an option on these
facilities are costed again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from persincent_spark.allocation.congestion.shortlist import Options, Shortlist
from persincent_spark.allocation.congestion.totals import MOST_RATIO
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.limits.menus import GAIN, SHIFTED, SPEND
from persincent_spark.allocation.limits.program import Program
from persincent_spark.kernels.grid import Grid, round_up
from persincent_spark.kernels.segments import Array, Bools, Floats, Hashes, Ints

Curves = Callable[[Ints, Floats], Floats]  # these facilities' ratios, for columns of their loads


class Payments(NamedTuple):
    """By individual."""

    held: Array  # her option
    spend: Ints  # on her whole record
    is_paid: Bools
    is_barred: Bools  # her incentive is over the maximum, or pays her to lower welfare


class PlanTotals(NamedTuple):
    """By plan."""

    key: Hashes  # the sum of its options' keys, less the first plan's
    barred: Ints  # incentives
    tallies: Ints  # likewise less the first plan's
    loads: Ints  # by facility of the shortlist
    ratios: Floats


class Plans(NamedTuple):
    """Columns of plans."""

    payments: Payments
    totals: PlanTotals


class _Uses(NamedTuple):
    """Some of the shortlist's uses, in order of tally."""

    person: Ints
    option: Ints
    amount: Ints
    tallies: Ints  # the distinct ones,
    starts: Ints  # and where each begins


@dataclass(frozen=True)
class Mover:
    """An individual, the options that she tries, and those whom that can affect."""

    person: int
    options: Ints
    facilities: Ints  # of those options
    who: Ints  # she is the first
    uses: tuple[_Uses, _Uses, _Uses]  # of spend and of shifted people by `who`, and her others


class Costing:
    """The shortlist's incentives and totals at any loads."""

    def __init__(
        self, listed: Shortlist, program: Program, grids: Grids, load_grid: Grid, curves: Curves
    ) -> None:
        self.people, self.grids = listed.people, grids
        self.load_grid, self.curves = load_grid, curves
        width = int(listed.options.exists.sum(axis=1).max())
        self.options = options = Options._make(each[:, :width] for each in listed.options)
        self.utility = np.where(options.exists, options.utility, -np.inf)
        self.facilities, places = np.unique(options.facility, return_inverse=True)
        self.facility = places.reshape(options.facility.shape)
        cap = grids.terms.max_incentive
        self.most = None if cap is None else grids.money.at_most(cap)

        by_tally = np.argsort(listed.uses.tally, kind="stable")
        keys, self._tally, self._amount = (each[by_tally] for each in listed.uses)
        person, option = np.nonzero(options.exists)
        order = np.argsort(known := options.key[person, option])
        at = order[np.searchsorted(known, keys, sorter=order)]
        self._person, self._option = person[at], option[at]
        measures = np.array([each.measure for each in program.tallies])
        self._is_spend, self._is_shifted = (
            (measures == name)[self._tally] for name in ("spend", "shifted")
        )
        self._tally_count = len(measures)

    def first(self, loads: Ints, ratios: Floats) -> Plans:
        """The plan that the shortlist was made for, which has these loads and ratios."""
        loads = np.append(loads, 0)[self.facilities, None]
        ratios = np.append(ratios, 1.0)[self.facilities, None]
        held = self.people.held[:, None].astype(np.int8)
        payments = self._pay(np.arange(len(held)), held, ratios)
        key, tallies = np.zeros(1, np.uint64), np.zeros((self._tally_count, 1), np.int64)
        barred = payments.is_barred.sum(axis=0)
        return Plans(payments, PlanTotals(key, barred, tallies, loads, ratios))

    def mover(self, person: int, options: Ints) -> Mover:
        """All that is the same whenever she tries these options."""
        facilities = np.unique(self.facility[person, options])
        is_changed = np.zeros(len(self.facilities), dtype=bool)
        is_changed[facilities] = True
        feels_change = is_changed[self.facility] & (self.options.delay_cost > 0)
        is_affected = np.asarray(feels_change.any(axis=1))
        is_affected[person] = False
        who = np.append(person, np.flatnonzero(is_affected))
        places = np.full(len(is_affected), -1)
        places[who] = np.arange(len(who))
        place = places[self._person]

        def uses(is_wanted: Bools) -> _Uses:
            tallies = np.unique(self._tally[is_wanted], return_index=True)
            columns = place, self._option, self._amount
            return _Uses._make((*(each[is_wanted] for each in columns), *tallies))

        spend, shifted = uses((place >= 0) & self._is_spend), uses((place >= 0) & self._is_shifted)
        own = uses((place == 0) & ~self._is_spend & ~self._is_shifted)
        return Mover(person, options, facilities, who, (spend, shifted, own))

    def moved(self, plans: Plans, columns: Ints, mover: Mover) -> tuple[Plans, Ints]:
        """These plans with the mover on each of her other options, and the column each came from.

        Their payments are only those of `mover.who`.
        """
        person, options, totals = mover.person, self.options, plans.totals
        old = Payments._make(each[mover.who].take(columns, axis=1) for each in plans.payments)
        source, which = np.nonzero(old.held[0][:, None] != mover.options)
        parents, before, after = columns[source], old.held[0, source], mover.options[which]

        loads, ratios = totals.loads.take(parents, axis=1), totals.ratios.take(parents, axis=1)
        loads[self.facility[person, before], np.arange(len(after))] -= options.load[person, before]
        loads[self.facility[person, after], np.arange(len(after))] += options.load[person, after]
        values = self.load_grid.values(loads[mover.facilities])
        changed = self.curves(self.facilities[mover.facilities], values)
        ratios[mover.facilities] = np.minimum(changed, MOST_RATIO)

        held = old.held.take(source, axis=1)
        held[0] = after
        new = self._pay(mover.who, held, ratios)
        tallies = totals.tallies[:, parents] - self._tallies(mover, old)[:, source]
        tallies += self._tallies(mover, new)
        barred = totals.barred[parents] - old.is_barred.sum(axis=0)[source]
        barred += new.is_barred.sum(axis=0)
        key = totals.key[parents] - options.key[person, before] + options.key[person, after]
        return Plans(new, PlanTotals(key, barred, tallies, loads, ratios)), parents

    def _pay(self, who: Ints, held: Array, ratios: Floats) -> Payments:
        """Each is paid what makes her option her best, under the run's terms."""
        grids, change = self.grids, ratios - 1
        best, own = np.full(held.shape, -np.inf), np.zeros(held.shape)
        unpaid = np.zeros(held.shape, dtype=np.int8)
        columns = self.utility[who].T, self.options.delay_cost[who].T, self.facility[who].T
        for option, (today, delay_cost, facility) in enumerate(zip(*columns, strict=True)):
            utility = today[:, None]
            if delay_cost.any():
                utility = utility - delay_cost[:, None] * change[facility]
            utility = np.rint(grids.money.scaled(utility))
            np.copyto(unpaid, option, where=utility > best)
            np.copyto(own, utility, where=held == option)
            np.maximum(best, utility, out=best)

        is_paid = held != unpaid
        spend, is_barred = np.zeros(held.shape, dtype=np.int64), np.zeros_like(is_paid)
        payee = who[np.nonzero(is_paid)[0]]
        incentive = (best - own)[is_paid].astype(np.int64) + grids.margin
        incentive = round_up(incentive, grids.round_to)
        gain = self.options.gain
        barred = gain[payee, held[is_paid]] < gain[payee, unpaid[is_paid]]
        if self.most is not None:
            barred |= incentive > self.most
        cost = incentive + grids.fixed_cost
        if grids.shift is not None:
            cost = grids.weighted(cost, self.people.weight[payee], up=True)
        spend[is_paid], is_barred[is_paid] = cost, barred
        return Payments(held, spend, is_paid, is_barred)

    def _tallies(self, mover: Mover, payments: Payments) -> Ints:
        """What those whom the mover affects add to each tally, as far as she can change it."""
        held, spend, is_paid, _ = payments
        shifted = is_paid * self.people.heads[mover.who, None]
        tallies = np.zeros((self._tally_count, held.shape[1]), dtype=np.int64)
        tallies[GAIN] = self.options.gain[mover.person, held[0]]
        tallies[SPEND], tallies[SHIFTED] = spend.sum(axis=0), shifted.sum(axis=0)
        for uses, values in zip(mover.uses, (spend, shifted, None), strict=True):
            if len(uses.tallies):
                amounts = uses.amount[:, None] if values is None else values[uses.person]
                amounts = np.where(held[uses.person] == uses.option[:, None], amounts, 0)
                tallies[uses.tallies] = np.add.reduceat(amounts, uses.starts)
        return tallies
