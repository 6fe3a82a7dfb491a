"""A sample of the candidates on the driver, which estimates a round's totals at any prices."""

from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col
from persincent_spark.kernels.acceptance import total
from persincent_spark.kernels.segments import Bools, Floats, Ints, Segments
from persincent_spark.offers.candidates import ID_DRAW, PLACE
from persincent_spark.offers.pricer import PricedBatch, Pricer, Prices, Quote
from persincent_spark.sizes import SIZES

CHANCE = "_chance"  # of being in the sample
EVENLY = 0.3  # the part of a sample that is drawn without regard to gain
ROWS_PER_TALLY = 400  # at least, or all that it has
KEPT_GAIN = 0.956  # 95%, and a little for the wider margin for risk that fewer contacts need


class Estimate(NamedTuple):
    """Totals of the budget's spend and then of each tally, in the user's units."""

    prices: Prices  # with the price of a contact
    mean: Floats
    deviation: Floats
    most: Floats
    later: Floats
    gross: Floats  # as `mean` and `later`, of magnitudes
    gain: Floats  # expected of the offers that add to it
    contacts: float

    def need(self, at: int, risk: float) -> float:
        """About the least bound that it fits at this risk."""
        now = (
            self.mean[at] - NormalDist().inv_cdf(risk) * self.deviation[at]
            if risk
            else self.most[at]
        )
        return float(max(now, self.mean[at] + self.later[at]))


class Sample:
    """Whole individuals, each standing for one over her chance of being drawn."""

    def __init__(self, pricer: Pricer, table: pa.Table, rows: int) -> None:
        table = table.sort_by([("individual", "ascending"), (PLACE, "ascending")]).combine_chunks()
        self.batch, self.rows = PricedBatch(pricer, table), rows
        batch, self.factor = self.batch, 1 / arrays.to_numpy(table[CHANCE])
        self.is_whole = len(table) == rows and bool((self.factor == 1).all())
        copies = self.factor if batch.copies is None else self.factor * batch.copies
        parts = [(np.arange(len(table)), None), *batch.entries]
        self._rows = np.concatenate([each for each, _ in parts])
        self._tally = np.repeat(np.arange(len(parts)), [len(each) for each, _ in parts])
        amounts = [np.full(len(each), np.nan) if a is None else a for each, a in parts]
        self._amounts, self.count = np.concatenate(amounts), len(parts)
        self._is_spend: Bools = np.isnan(self._amounts)
        self._pairs = Segments.of(self._tally * len(table) + batch.people.owner[self._rows])
        self._weight, self._copies = batch.weight[self._rows], copies[self._rows]

    @classmethod
    def even(cls, pricer: Pricer, candidates: Frame) -> "Sample":
        """Everyone has the same chance."""
        rows = candidates.count()
        share = min(SIZES.offer_sample_rows / max(rows, 1), 1.0)
        drawn = candidates.where(col(ID_DRAW) < share).with_columns(
            {CHANCE: col("gain") * 0 + share}
        )
        return cls(pricer, drawn.fetch(), rows)

    def redrawn(self, candidates: Frame, prices: Prices, touched: Ints) -> "Sample":
        """One pass. It favours those who matter at these prices, and those of rare tallies.

        `touched` is the number of candidates that add to each tally.
        """
        if self.is_whole:
            return self
        worth = float(np.sum(_importance(self.batch, prices) * self.factor)) or np.inf
        rows = SIZES.offer_sample_rows * 0.6
        least = np.minimum(ROWS_PER_TALLY / np.maximum(touched, 1), 1.0)
        even, rate = EVENLY * rows / self.rows, (1 - EVENLY) * rows / worth
        kernel = partial(_drawn, self.batch.pricer, prices, even, rate, least)
        schema = pa.schema([*candidates.schema, (CHANCE, pa.float64())])
        drawn = candidates.map(kernel, schema, by="individual").fetch()
        return Sample(self.batch.pricer, drawn, self.rows)

    def touches(self, tally: int) -> Ints:
        """The individuals who add to a total of `Estimate`."""
        owners: Ints = self.batch.people.owner[self._rows[self._tally == tally]]
        return owners

    def _by_person(self, quotes: list[Quote]) -> tuple[Floats, Floats]:
        """Each one's surplus, and the people that she stands for."""
        people = [q.block.people * self.factor[q.block.rows[0]] for q in quotes]
        return np.concatenate([[], *(q.surplus() for q in quotes)]), np.concatenate([[], *people])

    def estimate(self, prices: Prices, contacts: float = np.inf) -> Estimate:
        """At these prices, and at that of a contact which leaves no more than `contacts`."""
        batch, quotes, grid = self.batch, self.batch.quotes(prices), self.batch.pricer.grid
        if contacts < np.inf:
            surplus, people = self._by_person(quotes)
            order = np.argsort(-surplus, kind="stable")
            fit = int(np.searchsorted(np.cumsum(people[order]), contacts, side="right"))
            if fit < len(order) and surplus[order[fit]] > 0:
                edge = surplus[order[max(fit - 1, 0) : fit + 1]].mean() * (1 + 1e-12)
                edge *= 1.0 if fit or self.is_whole else 2.0
                spent = batch.threshold(prices._replace(contact=0.0))
                prices = prices._replace(contact=max(float(edge) - spent, 0.0))
        outlooks = list(batch.outlooks(quotes, prices))
        names = "cost", "chance", "later_cost", "later_chance"
        cost, chance, later_cost, later = (batch.flat(outlooks, n)[self._rows] for n in names)
        use = self._weight * np.where(self._is_spend, grid.values(cost), self._amounts * (cost > 0))
        later = self._weight * np.where(
            self._is_spend, grid.values(later_cost), self._amounts * later
        )

        def by_tally(values: Floats, rows: Ints | slice = slice(None)) -> Floats:
            sums = np.bincount(self._tally[rows], values * self._copies[rows], self.count)
            return sums.astype(np.float64, copy=False)

        pairs, mean = self._pairs, self._pairs.sum(chance * use)
        variance = by_tally(
            np.maximum(pairs.sum(chance * use * use) - mean * mean, 0), pairs.starts
        )
        most = by_tally(np.maximum(pairs.max(use), 0.0), pairs.starts)
        gain = by_tally(chance * self._weight * batch.gain[self._rows])
        means, laters = by_tally(chance * use), by_tally(later)
        now = then = 0.0
        for each in outlooks:
            factor = self.factor[each.block.rows[0]]
            now += float(np.sum(each.contacted * factor))
            if each.later_contacts is not None:
                then += float(np.sum(each.later_contacts * each.block.people * factor))
        for totals, people_contacted in ((means, now), (most, now), (laters, then)):
            totals[0] += people_contacted * grid.value(batch.pricer.terms.contact)
        gross = by_tally(np.abs(chance * use) + np.abs(later))
        return Estimate(prices, means, np.sqrt(variance), most, laters, gross, gain, now)

    def fewest_contacts(self, prices: Prices) -> float:
        """About how few people would give `KEPT_GAIN` of the gain for the same expected spend.

        Those of most surplus are contacted, at a price that may be higher.
        """
        fewest, goal = np.inf, None
        for step in range(40):
            quotes = self.batch.quotes(prices._replace(price=prices.price * 1.025**step))
            surplus, people = self._by_person(quotes)
            fixed, gain = self.batch.pricer.terms.fixed, self.batch.gain
            spend, gained = (
                np.cumsum((people * np.concatenate(parts))[order := np.argsort(-surplus)])
                for parts in (
                    [total(q.chance * (q.amount + fixed)) for q in quotes],
                    [total(q.chance * gain[q.block.rows]) for q in quotes],
                )
            )
            goal = goal or (spend[-1], KEPT_GAIN * gained[-1])
            last = min(int(np.searchsorted(gained, goal[1])), len(order) - 1)
            if spend[last] > goal[0]:
                break
            fewest = min(fewest, float(people[order[: last + 1]].sum()))
        return fewest


def _importance(batch: PricedBatch, prices: Prices) -> Floats:
    """By row: her expected gain, and less of it the further she is from being contacted."""
    found, threshold = np.zeros(len(batch.gain)), batch.threshold(prices)
    for quote in batch.quotes(prices):
        gain = total(quote.chance * batch.gain[quote.block.rows]) * quote.block.people
        near = np.minimum(2 * quote.surplus() / threshold, 1.0) ** 3 if threshold else 1.0
        found[quote.block.rows] = gain * near
    return found


def _drawn(
    pricer: Pricer, prices: Prices, even: float, rate: float, least: Floats, table: pa.Table
) -> pa.Table:
    batch = PricedBatch(pricer, table)
    chance = even + rate * _importance(batch, prices)
    for (rows, _), floor in zip(batch.entries, least.tolist(), strict=True):
        chance[rows] = np.maximum(chance[rows], floor)
    chance = np.minimum(batch.people.spread(batch.people.max(chance)), 1.0)
    draw = arrays.to_numpy(table[ID_DRAW]) * 2.0**20 % 1  # its later digits, which break no tie
    return table.append_column(CHANCE, pa.array(chance)).filter(pa.array(draw < chance))
