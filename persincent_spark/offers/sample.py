"""A sample of the candidates on the driver, which estimates a round's totals at any prices."""

from collections.abc import Sequence
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col, lit
from persincent_spark.kernels.acceptance import total
from persincent_spark.kernels.segments import Bools, Floats, Ints, Segments
from persincent_spark.offers.columns import ID_DRAW, PLACE
from persincent_spark.offers.priced_blocks import BlockOffers, Quote, is_counted
from persincent_spark.offers.pricer import PricedBatch, Pricer, RoundPrices
from persincent_spark.offers.uses import TallyEntries
from persincent_spark.sizes import SIZES

CHANCE = "_chance"  # of being in the sample
REDRAWN_SIZE = 0.6  # of an even sample's: one that favours those who matter needs fewer rows
EVENLY = 0.3  # the part of it that is drawn without regard to gain
ROWS_PER_TALLY = 400  # at least, or all that it has
KEPT_GAIN = 0.956  # 95%, and a little for the wider margin for risk that fewer contacts need
PRICE_RISE, MOST_RISES = 1.025, 40  # the higher prices at which fewer contacts are tried


class SampleTotals(NamedTuple):
    """Estimates in the user's units. An array has the budget's spend, and then each tally."""

    prices: RoundPrices  # with the price of a contact
    mean: Floats
    deviation: Floats
    most: Floats
    later: Floats
    gross: Floats  # as `mean` and `later`, of magnitudes
    gain: Floats  # expected of the offers that add to it
    contacts: float

    def need(self, at: int, risk: float) -> float:
        """About the least bound that it fits at this risk."""
        if risk:
            this_round = self.mean[at] - NormalDist().inv_cdf(risk) * self.deviation[at]
        else:
            this_round = self.most[at]
        return float(max(this_round, self.mean[at] + self.later[at]))


class CandidateSample:
    """Whole individuals, each standing for one over her chance of being drawn."""

    def __init__(self, pricer: Pricer, table: pa.Table, all_rows: int) -> None:
        table = table.sort_by([("individual", "ascending"), (PLACE, "ascending")]).combine_chunks()
        self.batch = PricedBatch(pricer, table)
        self._all_rows = all_rows
        self.stands_for = 1 / arrays.to_numpy(table[CHANCE])
        self.is_whole = len(table) == all_rows and bool((self.stands_for == 1).all())

        # The entries of all totals, end to end, so that one `bincount` adds up each of them.
        budget = TallyEntries(np.arange(len(table)), None)
        parts = [budget, *self.batch.entries]
        self.totals = len(parts)
        self._row = np.concatenate([part.rows for part in parts])
        self._total = np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])
        self._amount = np.concatenate([_amounts_or_nan(part) for part in parts])
        self._is_spend: Bools = np.isnan(self._amount)
        needs_payment = [part.needs_payment for part in parts]
        self._needs_payment = np.repeat(needs_payment, [len(part.rows) for part in parts])
        self._weight = self.batch.weight[self._row]
        self._copies = self.stands_for[self._row]
        if self.batch.copies is not None:
            self._copies = self._copies * self.batch.copies[self._row]
        # One individual's entries in one total. She takes at most one of them.
        self._menus = Segments.of(self._total * len(table) + self.batch.people.owner[self._row])
        self.total_of_menu: Ints = self._total[self._menus.starts]
        self.owner_of_menu: Ints = self.batch.people.owner[self._row[self._menus.starts]]

    @classmethod
    def even(cls, pricer: Pricer, candidates: Frame) -> "CandidateSample":
        """Everyone has the same chance."""
        rows = candidates.count()
        share = min(SIZES.offer_sample_rows / max(rows, 1), 1.0)
        drawn = candidates.where(col(ID_DRAW) < share).with_columns({CHANCE: lit(share)})
        return cls(pricer, drawn.fetch(), rows)

    def redrawn(self, candidates: Frame, prices: RoundPrices, touched: Ints) -> "CandidateSample":
        """One pass. It favours those who matter at these prices, and those of rare tallies.

        `touched` is the number of candidates that add to each tally.
        """
        if self.is_whole:
            return self
        pricer = self.batch.pricer
        importance = float(np.sum(_importance(self.batch, prices) * self.stands_for)) or np.inf
        rows = SIZES.offer_sample_rows * REDRAWN_SIZE
        even_chance = EVENLY * rows / self._all_rows
        rate = (1 - EVENLY) * rows / importance
        least_chances = np.minimum(ROWS_PER_TALLY / np.maximum(touched, 1), 1.0)
        kernel = partial(_drawn, pricer, prices, even_chance, rate, least_chances)
        schema = pa.schema([*candidates.schema, (CHANCE, pa.float64())])
        drawn = candidates.map(kernel, schema, by="individual").fetch()
        return CandidateSample(pricer, drawn, self._all_rows)

    def touches(self, tally: int) -> Ints:
        """The individuals who add to this tally."""
        owners: Ints = self.batch.people.owner[self._row[self._total == 1 + tally]]
        return owners

    def _by_person(self, quotes: Sequence[Quote]) -> tuple[Floats, Floats]:
        """Each one's surplus, and the people that she stands for."""
        if not quotes:
            return np.zeros(0), np.zeros(0)
        surplus = [quote.surplus() for quote in quotes]
        people = [quote.block.people * self.stands_for[quote.block.rows[0]] for quote in quotes]
        return np.concatenate(surplus), np.concatenate(people)

    def _within_contacts(
        self, quotes: Sequence[Quote], prices: RoundPrices, contacts: float
    ) -> RoundPrices:
        """With the price of a contact at which no more than `contacts` people are worth one."""
        surplus, people = self._by_person(quotes)
        order = np.argsort(-surplus, kind="stable")
        fitting = int(np.searchsorted(np.cumsum(people[order]), contacts, side="right"))
        is_anyone_left_out = fitting < len(order) and surplus[order[fitting]] > 0
        if not is_anyone_left_out:
            return prices
        # Just above halfway between the last who fits and the first who does not.
        edge = surplus[order[max(fitting - 1, 0) : fitting + 1]].mean() * (1 + 1e-12)
        if fitting == 0 and not self.is_whole:  # the best of all may be outside the sample
            edge *= 2.0
        own_cost = self.batch.threshold(prices._replace(contact=0.0))
        return prices._replace(contact=max(float(edge) - own_cost, 0.0))

    def _contacts(self, offers: Sequence[BlockOffers]) -> tuple[float, float]:
        """The people who are contacted in this round, and in the later ones."""
        now = 0.0
        later = 0.0
        for each in offers:
            stands_for = self.stands_for[each.block.rows[0]]
            now += float(np.sum(each.contacted * stands_for))
            if each.later is not None:
                later += float(np.sum(each.later.contacts * each.block.people * stands_for))
        return now, later

    def _by_total(self, values: Floats, entries: Ints | slice = slice(None)) -> Floats:
        sums = np.bincount(self._total[entries], values * self._copies[entries], self.totals)
        return sums.astype(np.float64, copy=False)

    def _use(self, cost: Floats, chance: Floats) -> Floats:
        """What each entry adds to its total if it is taken."""
        if_counted = np.where(is_counted(cost, chance, self._needs_payment), self._amount, 0.0)
        in_money = self.batch.pricer.grid.values(cost)
        use: Floats = self._weight * np.where(self._is_spend, in_money, if_counted)
        return use

    def by_menu(self, offers: Sequence[BlockOffers]) -> Floats:
        """The mean, the variance, the most and the gross of what each menu adds to its total.

        The most is a smooth norm, so that it has a slope where two of her offers are equal.
        """
        by_row = self.batch.by_row(offers)
        chance = by_row.chance[self._row]
        use = self._use(by_row.cost[self._row], chance)
        menus = self._menus
        expected = chance * use
        mean = menus.sum(expected)
        variance = np.maximum(menus.sum(expected * use) - mean * mean, 0)
        largest = np.maximum(menus.max(use), 1e-100)
        most = largest * menus.sum((np.maximum(use, 0.0) / menus.spread(largest)) ** 8) ** (1 / 8)
        moments = [mean, variance, most, menus.sum(np.abs(expected))]
        for_all: Floats = np.array(moments) * self._copies[menus.starts]
        return for_all

    def estimate(self, prices: RoundPrices, contacts: float = np.inf) -> SampleTotals:
        """At these prices, and at that of a contact which leaves no more than `contacts`."""
        batch = self.batch
        grid = batch.pricer.grid
        quotes = batch.quotes(prices)
        if contacts < np.inf:
            prices = self._within_contacts(quotes, prices, contacts)
        offers = batch.offers(quotes, prices)
        cost, chance, later_cost, later_chance = (each[self._row] for each in batch.by_row(offers))
        use = self._use(cost, chance)
        later_use = self._weight * np.where(
            self._is_spend, grid.values(later_cost), self._amount * later_chance
        )

        menus = self._menus
        menu_mean = menus.sum(chance * use)
        menu_variance = np.maximum(menus.sum(chance * use * use) - menu_mean * menu_mean, 0)
        mean = self._by_total(chance * use)
        most = self._by_total(np.maximum(menus.max(use), 0.0), menus.starts)
        later = self._by_total(later_use)

        contacted, contacted_later = self._contacts(offers)
        contact_cost = grid.value(batch.pricer.rules.contact)
        mean[0] += contacted * contact_cost
        most[0] += contacted * contact_cost
        later[0] += contacted_later * contact_cost
        return SampleTotals(
            prices=prices,
            mean=mean,
            deviation=np.sqrt(self._by_total(menu_variance, menus.starts)),
            most=most,
            later=later,
            gross=self._by_total(np.abs(chance * use) + np.abs(later_use)),
            gain=self._by_total(chance * self._weight * batch.gain[self._row]),
            contacts=contacted,
        )

    def fewest_contacts(self, prices: RoundPrices) -> float:
        """About how few people would give `KEPT_GAIN` of the gain for the same expected spend.

        Those of most surplus are contacted, at a price that may be higher.
        """
        fewest = np.inf
        for rises in range(MOST_RISES):
            higher = prices._replace(price=prices.price * PRICE_RISE**rises)
            people, spent, gained = self._by_falling_surplus(higher)
            if rises == 0:
                most_spend = spent[-1]
                least_gain = KEPT_GAIN * gained[-1]
            last = min(int(np.searchsorted(gained, least_gain)), len(people) - 1)
            if spent[last] > most_spend:
                break
            fewest = min(fewest, float(people[: last + 1].sum()))
        return fewest

    def _by_falling_surplus(self, prices: RoundPrices) -> tuple[Floats, Floats, Floats]:
        """The people that each one stands for, and the running totals of spend and of gain."""
        batch = self.batch
        quotes = batch.quotes(prices)
        surplus, people = self._by_person(quotes)
        order = np.argsort(-surplus)
        fixed = batch.pricer.rules.fixed
        spend = np.concatenate([total(q.chance * (q.amount + fixed)) for q in quotes])
        gain = np.concatenate([q.gain() for q in quotes])
        return people[order], np.cumsum((people * spend)[order]), np.cumsum((people * gain)[order])


def _amounts_or_nan(entries: TallyEntries) -> Floats:
    if entries.amounts is None:
        return np.full(len(entries.rows), np.nan)
    return entries.amounts


def _importance(batch: PricedBatch, prices: RoundPrices) -> Floats:
    """By row: her expected gain, and less of it the further she is from being contacted."""
    found = np.zeros(len(batch.gain))
    threshold = batch.threshold(prices)
    for quote in batch.quotes(prices):
        gain = total(quote.chance * np.abs(quote.block.gain)) * quote.block.people
        if threshold:
            gain = gain * np.minimum(2 * quote.surplus() / threshold, 1.0) ** 3
        found[quote.block.rows] = gain
    return found


def _drawn(
    pricer: Pricer,
    prices: RoundPrices,
    even_chance: float,
    rate: float,
    least_chances: Floats,
    table: pa.Table,
) -> pa.Table:
    """Those of a batch who are drawn. `rate` turns importance into a chance."""
    batch = PricedBatch(pricer, table)
    chance = even_chance + rate * _importance(batch, prices)
    for entries, least in zip(batch.entries, least_chances.tolist(), strict=True):
        chance[entries.rows] = np.maximum(chance[entries.rows], least)
    chance = np.minimum(batch.people.spread(batch.people.max(chance)), 1.0)
    draw = arrays.to_numpy(table[ID_DRAW]) * 2.0**20 % 1  # its later digits, which break no tie
    return table.append_column(CHANCE, pa.array(chance)).filter(pa.array(draw < chance))
