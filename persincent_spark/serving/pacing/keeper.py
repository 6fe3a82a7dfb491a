"""One decision or one settlement of a pacer, against the accounts in its book."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

from persincent_spark.errors import InputError
from persincent_spark.serving.choosing import Decision, draw
from persincent_spark.serving.menu import ArrivalMenu, MenuReader, Offered, ValuedOption
from persincent_spark.serving.pacing.accounts import Account, RowPacing
from persincent_spark.serving.pacing.book import Arrival, Book, BookEntry, Cohort, Id, OfferMade
from persincent_spark.serving.pacing.payments import COHORT, PRIOR_ERROR, ChancePayments
from persincent_spark.serving.pacing.plan import PacingPlan, PaymentDoubt, PlannedUse
from persincent_spark.serving.pacing.rows import BUDGET, SPEND, PacedRows, RowsOfGroup
from persincent_spark.serving.pacing.schedule import Schedule, seconds_of
from persincent_spark.serving.pacing.terms import PacerTerms
from persincent_spark.serving.rule import Rule
from persincent_spark.serving.scalars import plain_id, written

DEFAULT_RISK = 0.05  # for a stored policy that does not state its run's
SAME_AMOUNT = 2e-7  # an offer and its payment may differ by the precision of a float32
_NO_GROUP = RowsOfGroup(None, None)


class Keeper:
    """The work of a `Pacer`."""

    def __init__(self, rule: Rule, terms: PacerTerms) -> None:
        self.rule, self.terms = rule, terms
        self._plan = plan = rule.plan or PacingPlan()
        self.rows = PacedRows(rule, plan, terms.budget, terms.bounds)
        self._unpriced = _without_prices_of(plan, rule)
        self._menu = MenuReader(self._unpriced)
        self._schedule = Schedule(plan, terms.period)
        self._doubt = plan.doubt or (PaymentDoubt(DEFAULT_RISK) if rule.has_redemption else None)
        self._pacing = cache(self._new_pacing)  # on first use: there can be a million groups

    def _new_pacing(self, at: int) -> RowPacing:
        if at >= len(self.rows.all):  # the accounts of new values share their row's
            return self._pacing(at % len(self.rows.all))
        row, rule = self.rows.all[at], self.rule
        count = row.count
        if at == BUDGET and self.terms.arrivals is not None:
            count = max(count, count**2 / self.terms.arrivals)
        doubt = self._doubt_of(row.use) if row.settles and row.sign > 0 else None
        least = self._plan.least_efficiency if at == BUDGET else 0.0
        gain = rule.typical_cost * rule.typical_efficiency
        due_share = self._schedule.due_share(row.use)
        return RowPacing(row, gain, count, self.terms.least_step, due_share, doubt, least)

    def _doubt_of(self, use: PlannedUse) -> PaymentDoubt | None:
        """An evaluation has measured a part of the offers less closely than all of them."""
        doubt = self._doubt
        if doubt is None:
            return None
        fewer = math.sqrt(max(self._plan.spend.count / max(use.count, 1.0), 1.0))
        error = max(min(doubt.error * fewer, PRIOR_ERROR * doubt.ratio), doubt.error)
        return replace(doubt, ratio=use.ratio or doubt.ratio, error=error)

    def account(self, book: Book, at: int) -> Account:
        """A row's, which is new if the row has not been used."""
        if (account := book.account(at)) is not None:
            return account
        row = self._pacing(at).row
        floors = self.rows.floors if at == BUDGET else max(-row.bound, 0)
        payments = None if self._pacing(at).doubt is None else ChancePayments()
        return Account(row.first_price, lacking=floors, set_aside=floors, payments=payments)

    def total(self, book: Book, at: int) -> int:
        """A row's, with the open offers at their expected amounts."""
        return self._pacing(at).expected_total(self.account(book, at))

    def id_of(self, individual: object) -> Id:
        """One for all the ways to write it."""
        plain = plain_id(individual, self.rule.ids)
        if plain is None:
            raise InputError(
                f"a pacer needs each individual's own id, to charge her once, not {individual!r}"
            )
        return plain

    def decide(
        self, book: Book, individual: object, offered: Offered, at: Any, columns: Mapping[str, Any]
    ) -> Decision:
        """Her decision, which is made once."""
        who = self.id_of(individual)
        if "at" in self.rule.columns and at is not None:  # a limit filters on a column of that name
            columns, at = {**columns, "at": at}, None
        moment = None if at is None else seconds_of("at", at)
        menu = self._menu(individual, offered, columns)
        arrival = Arrival(who, moment, offered, columns, menu)
        name, propensity, held_out, _ = book.atomically(self._entry, book, arrival)
        for option in menu.options:
            if option.name == name:
                return Decision(option.key, propensity, held_out)
        return Decision(name, propensity, held_out)  # she has asked again, with other options

    def _entry(self, book: Book, arrival: Arrival) -> BookEntry:
        if (known := book.entry(arrival.individual)) is not None:
            return known
        budget = self.account(book, BUDGET)
        progress = self.terms.progress(arrival.moment, budget.arrived)
        menu = arrival.menu
        uses = {option.name: self.rows.uses(option, menu) for option in menu.options[1:]}
        group = self.rows.of_group.get(menu.group, _NO_GROUP) if uses else _NO_GROUP
        accounts = {BUDGET: budget}
        for used in uses.values():
            for at in used:
                if at not in accounts:
                    accounts[at] = self.account(book, at)
        rooms = {at: self._pacing(at).room(account) for at, account in accounts.items()}

        fitting, closed = self._fitting(menu, uses, accounts, rooms, group)
        raised = budget.price - self.rule.price.efficiency
        if group.cap is not None:
            raised += accounts[group.cap].price
        if group.floor is not None:
            raised -= accounts[group.floor].price
        drawn = draw(self._unpriced, ArrivalMenu(menu.key, menu.group, fitting), raised)

        given = drawn.option
        used = uses[given.name] if given.is_shifted else {}
        offer = self._count(given, used, accounts, group) if given.is_shifted else None
        self._move_prices(used, accounts, rooms, group, progress)
        budget.arrived += 1
        entry = BookEntry(given.name, drawn.propensity, drawn.held_out, offer)
        book.add(arrival, entry, drawn, closed)
        book.keep_accounts(accounts)
        return entry

    def _fitting(
        self,
        menu: ArrivalMenu,
        uses: Mapping[str, Mapping[int, int]],
        accounts: Mapping[int, Account],
        rooms: Mapping[int, float],
        group: RowsOfGroup,
    ) -> tuple[list[ValuedOption], set[str]]:
        """The options that every cap has room for, at today's prices; and the others' names."""
        if self.rows.floors:  # the other groups' floors are not hers to spend
            own = accounts[group.floor].lacking if group.floor is not None else 0
            shared = rooms[BUDGET] - (accounts[BUDGET].lacking - own)
            rooms = {**rooms, BUDGET: max(shared, min(own, rooms[BUDGET]))}
        fitting, closed = menu.options[:1], set()
        for option in menu.options[1:]:
            for at, amount in uses[option.name].items():
                pacing = self._pacing(at)
                if at != BUDGET and at not in group:
                    option.worth -= accounts[at].price * amount * pacing.unit
                if pacing.doubt is not None:
                    expected, face = self._payment(at, option.incentive, option.chance)
                    amount += face - expected
                if amount > rooms[at] and amount > 0 and pacing.row.is_cap:
                    closed.add(option.name)
                    break
            else:
                fitting.append(option)
        return fitting, closed

    def _payment(self, at: int, incentive: int, chance: float) -> tuple[int, int]:
        """What an offer takes of a row until it is settled: on average, and if it is used."""
        row = self._pacing(at).row
        if row.settles != SPEND:
            one = row.unit.denominator
            return round(one * chance), one
        if self._doubt is None:
            return incentive, incentive
        if self.rule.has_redemption:
            return round(incentive * chance), incentive
        # A predicted cost has no face value. This one gives it the variance that was measured.
        scatter = self._doubt.dispersion / self._pacing(BUDGET).unit
        face = max(self._doubt.ratio, 1.0) * incentive + scatter
        return incentive, math.ceil(face) if incentive > 0 else incentive

    def _count(
        self,
        given: ValuedOption,
        used: Mapping[int, int],
        accounts: Mapping[int, Account],
        group: RowsOfGroup,
    ) -> OfferMade:
        settled_later, number = [], accounts[BUDGET].offers
        for at, amount in used.items():
            accounts[at].total += amount
            pacing = self._pacing(at)
            if pacing.row.settles:
                settled_later.append(at)
            if (payments := accounts[at].payments) is not None and given.incentive >= 0:
                payments.offer(*self._payment(at, given.incentive, given.chance), number)
        self._count_floor(accounts, group.floor)
        accounts[BUDGET].offers += 1
        return OfferMade(number, given.incentive, given.chance, settled_later, group.floor)

    def _count_floor(self, accounts: Mapping[int, Account], floor: int | None) -> None:
        if floor is not None:
            own = accounts[floor]
            lacking = max(own.total - self._pacing(floor).row.bound, 0)
            accounts[BUDGET].lacking += lacking - own.lacking
            own.lacking = lacking

    def _move_prices(
        self,
        used: Mapping[int, int],
        accounts: Mapping[int, Account],
        rooms: Mapping[int, float],
        group: RowsOfGroup,
        progress: float,
    ) -> None:
        """The budget paces what the floors leave of it. A group draws on that once it is ahead."""
        budget = accounts[BUDGET]
        set_aside = budget.set_aside
        if group.floor is not None:
            own, pacing = accounts[group.floor], self._pacing(group.floor)
            floor = -pacing.row.bound
            from_floor = min(-own.total, round(floor * min(pacing.due_share(progress), 1.0)))
            budget.set_aside += floor - from_floor - own.set_aside
            own.set_aside = floor - from_floor
        for at, account in accounts.items():
            pacing = self._pacing(at)
            amount: float = used.get(at, 0)
            if amount and account.payments is not None and pacing.doubt is not None:
                amount *= account.payments.ratio(pacing.doubt)[0]
            left = rooms[at]
            if at == BUDGET:
                amount, left = amount + budget.set_aside - set_aside, left - set_aside
            pacing.move_price(account, amount, left, pacing.due_share(progress))
        if group.floor is not None:  # money that is reserved is free, and no more than that
            own = accounts[group.floor]
            own.price = min(own.price, budget.price - self._plan.least_efficiency)

    def settle(self, book: Book, individual: object, paid: float) -> None:
        """Count what her offer has really cost, in place of what it was expected to."""
        book.atomically(self._settle, book, self.id_of(individual), paid)

    def _settle(self, book: Book, who: Id, paid: float) -> None:
        entry = book.entry(who)
        if entry is None:
            raise InputError(f"the pacer has not decided {who!r}, so there is nothing to settle")
        offer, unit = entry.offer, self.rule.money_unit
        if offer is None:
            if paid:
                raise InputError(f"{who!r} has no offer, so she cannot have been paid {paid:.15g}")
            return
        units = round(written(paid) / unit)
        if math.isclose(units, offer.incentive, rel_tol=SAME_AMOUNT):
            units = offer.incentive
        if offer.paid is not None:
            if units != offer.paid:
                raise InputError(f"{who!r} is settled already, at {float(offer.paid * unit):.15g}")
            return
        is_predicted = self._doubt is not None and not self.rule.has_redemption
        highest = math.inf if is_predicted else max(offer.incentive, 0)
        if not min(offer.incentive, 0) <= units <= highest:
            raise InputError(
                f"paid must be from 0 to what {who!r} was offered, "
                f"{float(offer.incentive * unit):.15g}, not {paid:.15g}"
            )

        accounts = {
            at: self.account(book, at) for at in {BUDGET, offer.floor or BUDGET, *offer.rows}
        }
        settled = []
        for at in offer.rows:
            pacing = self._pacing(at)
            expected, face = self._payment(at, offer.incentive, offer.chance)
            real = units if pacing.row.settles == SPEND else (face if units > 0 else 0)
            accounts[at].total += pacing.row.sign * (real - expected)
            if (payments := accounts[at].payments) is not None and offer.incentive >= 0:
                payments.settle(expected, face, real, offer.number)
                settled.append([at, expected, face, real])
        self._count_floor(accounts, offer.floor)
        if self._doubt is not None:
            self._learn(book, offer.number // COHORT, settled, accounts)
        book.settle(who, entry._replace(offer=offer._replace(paid=units)), paid)
        book.keep_accounts(accounts)

    def _learn(
        self, book: Book, number: int, settled: list[list[int]], accounts: dict[int, Account]
    ) -> None:
        cohort = book.cohort(number) or Cohort()
        cohort.settled += 1
        cohort.payments += settled
        if cohort.settled < COHORT:
            book.keep_cohort(number, cohort)
            return
        for at, expected, face, real in cohort.payments:
            if at not in accounts:
                accounts[at] = self.account(book, at)
            if (payments := accounts[at].payments) is not None:
                payments.learn(expected, face, real)
        book.keep_cohort(number, None)


def _without_prices_of(plan: PacingPlan, rule: Rule) -> Rule:
    """The rule without the run's caps and their prices, which now are the accounts'."""
    if rule.plan is not None:
        rule = replace(rule, most_cost=None)
    if plan.limits:
        rule = replace(rule, charges=[replace(each, price=0.0) for each in rule.charges])
    if plan.groups and rule.groups:
        shared = rule.price.efficiency
        groups = {name: replace(each, efficiency=shared) for name, each in rule.groups.items()}
        rule = replace(rule, groups=groups)
    return rule
