"""Many plans for the shortlist at once, each costed at its own loads, as `Appraiser` costs one.

Arrays have a column for each plan. A move changes two loads, so only those with an option on these
facilities are costed again.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from persincent_spark.allocation.congestion.shortlist import ListedOptions, Shortlist
from persincent_spark.allocation.congestion.totals import MOST_RATIO
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.limits.measures import (
    GAIN,
    MEASURES,
    SHIFTED,
    SPEND,
    RowValues,
    follows_payment,
)
from persincent_spark.allocation.limits.program import Program
from persincent_spark.kernels.grid import Grid, round_up
from persincent_spark.kernels.segments import Array, Bools, Floats, Hashes, Ints

Curves = Callable[[Ints, Floats], Floats]  # these facilities' ratios, for columns of their loads


class Payments(NamedTuple):
    """What the plans pay, by individual and plan."""

    held: Array  # her option
    spend: Ints  # on her whole record
    is_paid: Bools
    is_barred: Bools  # her incentive is over the maximum, or pays her to lower welfare


class ColumnTotals(NamedTuple):
    """Each plan's totals."""

    key: Hashes  # the sum of its options' keys, less the first plan's
    barred: Ints  # the number of barred incentives
    tallies: Ints  # likewise less the first plan's
    loads: Ints  # by facility of the shortlist
    ratios: Floats


class PlanColumns(NamedTuple):
    """Many plans, each in one column of every array."""

    payments: Payments
    totals: ColumnTotals


class _Uses(NamedTuple):
    """Some of the shortlist's uses, in order of tally."""

    person: Ints
    option: Ints
    amount: Ints
    tallies: Ints  # the distinct ones,
    starts: Ints  # and where each begins

    def totals(self, held: Array, amounts: Array) -> Ints:
        """By each of `tallies` and by plan. `amounts` has a row for each use."""
        is_held = held[self.person] == self.option[:, None]
        totals: Ints = np.add.reduceat(np.where(is_held, amounts, 0), self.starts)
        return totals


@dataclass(frozen=True)
class Mover:
    """An individual, the options that she tries, and those whom that can affect."""

    person: int
    options: Ints
    facilities: Ints  # of those options
    who: Ints  # she is the first
    paid_uses: Mapping[str, _Uses]  # by all of `who`, of each measure that follows payment
    own_uses: _Uses  # hers, of the other measures


class Costing:
    """The shortlist's incentives and totals at any loads."""

    def __init__(
        self, listed: Shortlist, program: Program, grids: Grids, load_grid: Grid, curves: Curves
    ) -> None:
        self.people = listed.people
        self.grids = grids
        self.load_grid = load_grid
        self.curves = curves
        width = int(listed.options.exists.sum(axis=1).max())
        options = ListedOptions._make(each[:, :width] for each in listed.options)
        self.options = options
        self.utility = np.where(options.exists, options.utility, -np.inf)
        # The facilities that any option is on, and each option's place among them.
        self.facilities, places = np.unique(options.facility, return_inverse=True)
        self.facility = places.reshape(options.facility.shape)

        # These hold a value for each of the shortlist's uses, in order of tally.
        by_tally = np.argsort(listed.uses.tally, kind="stable")
        self._tally = listed.uses.tally[by_tally]
        self._amount = listed.uses.amount[by_tally]
        self._person, self._option = _find(options, listed.uses.key[by_tally])
        measures = np.array([each.measure for each in program.tallies])[self._tally]
        self._is_of = {name: measures == name for name in MEASURES if follows_payment(name)}
        self._is_fixed = ~np.isin(measures, list(self._is_of))
        self._tally_count = len(program.tallies)

    def first(self, loads: Ints, ratios: Floats) -> PlanColumns:
        """The plan that the shortlist was made for, which has these loads and ratios."""
        loads = np.append(loads, 0)[self.facilities, None]
        ratios = np.append(ratios, 1.0)[self.facilities, None]
        held = self.people.held[:, None].astype(np.int8)
        payments = self._pay(np.arange(len(held)), held, ratios)
        totals = ColumnTotals(
            key=np.zeros(1, np.uint64),
            barred=payments.is_barred.sum(axis=0),
            tallies=np.zeros((self._tally_count, 1), np.int64),
            loads=loads,
            ratios=ratios,
        )
        return PlanColumns(payments, totals)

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
        place = places[self._person]  # of each use's individual in `who`, or −1

        def uses(is_wanted: Bools) -> _Uses:
            tallies, starts = np.unique(self._tally[is_wanted], return_index=True)
            option, amount = self._option[is_wanted], self._amount[is_wanted]
            return _Uses(place[is_wanted], option, amount, tallies, starts)

        paid_uses = {}
        for measure, is_of_measure in self._is_of.items():
            is_wanted = (place >= 0) & is_of_measure
            if is_wanted.any():
                paid_uses[measure] = uses(is_wanted)
        own_uses = uses((place == 0) & self._is_fixed)
        return Mover(person, options, facilities, who, paid_uses, own_uses)

    def moved(self, plans: PlanColumns, columns: Ints, mover: Mover) -> tuple[PlanColumns, Ints]:
        """These plans with the mover on each of her other options, and the column each came from.

        Their payments are only those of `mover.who`.
        """
        totals = plans.totals
        old = Payments._make(each[mover.who].take(columns, axis=1) for each in plans.payments)
        source, which = np.nonzero(old.held[0][:, None] != mover.options)
        parents = columns[source]
        before = old.held[0, source]
        after = mover.options[which]

        loads = totals.loads.take(parents, axis=1)
        facility, load = self.facility[mover.person], self.options.load[mover.person]
        loads[facility[before], np.arange(len(after))] -= load[before]
        loads[facility[after], np.arange(len(after))] += load[after]
        ratios = totals.ratios.take(parents, axis=1)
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
        keys = self.options.key[mover.person]
        key = totals.key[parents] - keys[before] + keys[after]
        return PlanColumns(new, ColumnTotals(key, barred, tallies, loads, ratios)), parents

    def _pay(self, who: Ints, held: Array, ratios: Floats) -> Payments:
        """Each is paid what makes her option her best, under the run's terms."""
        grids = self.grids
        unpaid, shortfall = self._unpaid_choices(who, held, ratios)
        is_paid = held != unpaid
        payee = who[np.nonzero(is_paid)[0]]
        incentive = round_up(shortfall[is_paid].astype(np.int64) + grids.margin, grids.round_to)
        gain = self.options.gain
        barred = gain[payee, held[is_paid]] < gain[payee, unpaid[is_paid]]
        barred |= grids.terms.rules_out(incentive, grids.money)
        cost = incentive + grids.fixed_cost
        if grids.shift is not None:
            cost = grids.weighted(cost, self.people.weight[payee], up=True)

        spend = np.zeros(held.shape, dtype=np.int64)
        spend[is_paid] = cost
        is_barred = np.zeros_like(is_paid)
        is_barred[is_paid] = barred
        return Payments(held, spend, is_paid, is_barred)

    def _unpaid_choices(self, who: Ints, held: Array, ratios: Floats) -> tuple[Array, Floats]:
        """The option that each would choose unpaid, and by how many money units it beats hers."""
        change = ratios - 1
        today = self.utility[who]
        delay_cost = self.options.delay_cost[who]
        facility = self.facility[who]
        best = np.full(held.shape, -np.inf)
        own = np.zeros(held.shape)
        unpaid = np.zeros(held.shape, dtype=np.int8)
        for option in range(today.shape[1]):
            utility = today[:, option, None]
            if delay_cost[:, option].any():
                utility = utility - delay_cost[:, option, None] * change[facility[:, option]]
            utility = np.rint(self.grids.money.scaled(utility))
            np.copyto(unpaid, option, where=utility > best)
            np.copyto(own, utility, where=held == option)
            np.maximum(best, utility, out=best)
        return unpaid, best - own

    def _tallies(self, mover: Mover, payments: Payments) -> Ints:
        """What those whom the mover affects add to each tally, as far as she can change it."""
        held = payments.held
        heads = self.people.heads[mover.who, None]
        tallies = np.zeros((self._tally_count, held.shape[1]), dtype=np.int64)
        tallies[GAIN] = self.options.gain[mover.person, held[0]]
        tallies[SPEND] = payments.spend.sum(axis=0)
        tallies[SHIFTED] = (payments.is_paid * heads).sum(axis=0)
        if mover.paid_uses:
            gain = self.options.gain[mover.who[:, None], held]
            values = RowValues(payments.spend, gain, payments.is_paid, heads)
            for measure, uses in mover.paid_uses.items():
                tallies[uses.tallies] = uses.totals(held, values.amounts(measure)[uses.person])
        own = mover.own_uses
        if len(own.tallies):
            tallies[own.tallies] = own.totals(held, own.amount[:, None])
        return tallies


def _find(options: ListedOptions, keys: Hashes) -> tuple[Ints, Ints]:
    """The individual and the option that have each of these keys."""
    person, option = np.nonzero(options.exists)
    known = options.key[person, option]
    order = np.argsort(known)
    at = order[np.searchsorted(known, keys, sorter=order)]
    return person[at], option[at]
