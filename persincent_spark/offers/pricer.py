"""The offers that given prices call for, and what to expect of them, one batch at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.kernels import pricing
from persincent_spark.kernels.acceptance import after_refusal, total
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.pricing import Prospects, Terms, record_cost
from persincent_spark.kernels.segments import Floats, Ints, Segments
from persincent_spark.kernels.spend import Spend
from persincent_spark.kernels.sums import exact_sum
from persincent_spark.offers.candidates import (
    CEILING,
    ID_DRAW,
    LOG_SHARE,
    PLACE,
    REFUSED,
    blocks,
    weights,
)
from persincent_spark.offers.limits import RoundLimits
from persincent_spark.offers.scales import Scale
from persincent_spark.offers.search import totals
from persincent_spark.offers.uses import USE, Entries

# With rounding or a minimum, individuals who are alike would all get an offer at one price, and
# the budget might afford only some. So each one's price is raised by up to this share, by lot.
# Her threshold for a contact is raised in the same way.
TIE_BREAK = 1e-3
LEAST_RATE = 1e-6  # of the budget's: a minimum on spend cannot make money free


class Prices(NamedTuple):
    """All that decides a round's offers."""

    price: float  # money per unit of welfare
    contact: float = 0.0  # welfare per person contacted, where contacts are limited
    multipliers: Sequence[float] = ()  # by row of the limits


class Block(NamedTuple):
    """Individuals with equally many candidates: a column each."""

    rows: Ints
    terms: Terms
    known: Prospects  # its weight is that of those who answer as one
    copies: Floats | None  # how many such a record has, where it can have several
    lot: Floats  # each one's factor for ties

    @property
    def people(self) -> Floats:
        """How many each record stands for."""
        return self.known.weight if self.copies is None else self.known.weight * self.copies


class Quote(NamedTuple):
    """A block's offers at some prices, whether or not each is worth a contact."""

    block: Block
    known: Prospects
    worth: Floats
    amount: Floats
    chance: Floats

    def surplus(self) -> Floats:
        """What each one's contact is expected to bring, in welfare per person, after the lot."""
        return pricing.expected_surplus(*self[1:]) / self.block.lot


class Outlook(NamedTuple):
    """A block's offers, and what later rounds are expected to add, per person."""

    block: Block
    amount: Floats
    chance: Floats
    later_chance: Floats | None  # with more rounds to come
    later_cost: Floats | None
    later_contacts: Floats | None

    @property
    def cost(self) -> Floats:
        """What each offer costs if one person takes it."""
        fixed = self.block.terms.fixed
        return self.amount + fixed * (self.amount > 0) if fixed else self.amount

    @property
    def contacted(self) -> Floats:
        """How many people each record's offers go to."""
        return self.block.people * self.amount.any(axis=0)


@dataclass(frozen=True)
class Pricer:
    """The rules `single`, `menu` and `posted`, for one round."""

    terms: Terms
    grid: Grid
    scale: Scale
    is_posted: bool = False
    independent: bool = False
    limits: RoundLimits | None = None

    def narrow(self, candidates: Frame) -> Frame:
        """Only the columns that prices need."""
        needed = "individual", "gain", "weight", PLACE, LOG_SHARE, ID_DRAW, REFUSED, CEILING
        names = candidates.schema.names
        return candidates.select(
            n for n in names if n in (*needed, self.scale.column) or n.startswith(USE)
        )

    def assess(self, frame: Frame, tried: Sequence[Prices]) -> list[Spend]:
        """One pass: what each of several prices would cost, gain and use."""
        return totals(frame, partial(self._spends, tried), len(tried))

    def _spends(self, tried: Sequence[Prices], table: pa.Table) -> list[Spend]:
        batch = PricedBatch(self, table)
        return [batch.spend(batch.at(prices)) for prices in tried]

    def offers(self, prices: Prices, table: pa.Table) -> pa.Table:
        """The candidates who get an offer, with its amount and the chance that it is taken."""
        batch = PricedBatch(self, table)
        outlooks = list(batch.outlooks(batch.quotes(prices), prices, later=False))
        amount, chance = (batch.flat(outlooks, name) for name in ("amount", "chance"))
        table = table.append_column("incentive", pa.array(self.grid.values(amount)))
        return table.append_column("acceptance_probability", pa.array(chance)).filter(amount > 0)


class PricedBatch:
    """Candidates of whole individuals, made ready to be priced many times."""

    def __init__(self, pricer: Pricer, table: pa.Table) -> None:
        self.pricer, self.table, self.gain = pricer, table, arrays.to_numpy(table["gain"])
        weight = weights(table)
        self.copies = np.ceil(weight) if pricer.independent else None
        self.weight = weight if self.copies is None else weight / self.copies
        self.entries = pricer.limits.limits.uses.entries(table) if pricer.limits else []
        self.blocks = list(self._blocks())

    def _in_units(self, name: str) -> Floats | None:
        if name not in self.table.column_names:
            return None
        return np.rint(self.pricer.grid.scaled(arrays.to_numpy(self.table[name])))

    def _ceilings(self) -> Floats | None:
        """No offer may pass a cap all by itself."""
        ceiling, limits = self._in_units(CEILING), self.pricer.limits
        for tally, left, _ in limits.caps.values() if limits else ():
            ceiling = np.full(len(self.gain), np.inf) if ceiling is None else ceiling
            (rows, amounts), left = self.entries[tally], max(left, 0)
            if amounts is None:
                most = np.maximum(left / self.weight[rows] - self.pricer.terms.fixed, 0.0)
                ceiling[rows] = np.minimum(ceiling[rows], most)
            elif limits and not self.pricer.is_posted:
                ceiling[
                    rows[limits.grids[tally].scaled(amounts * self.weight[rows]) > left + 0.5]
                ] = 0
        return ceiling

    def _blocks(self) -> Iterator[Block]:
        pricer, table = self.pricer, self.table
        log_share, draw = (arrays.to_numpy(table[name]) for name in (LOG_SHARE, ID_DRAW))
        history, ceiling = self._in_units(REFUSED), self._ceilings()
        own = pricer.grid.scaled(pricer.scale.by_row(table)) if pricer.scale.column else None
        for rows in blocks(table):
            terms = pricer.terms if own is None else replace(pricer.terms, scale=own.take(rows[0]))
            shares, refused = log_share.take(rows), np.zeros((1, 1))
            if history is not None:
                refused = history.take(rows)
                shares = after_refusal(shares, refused / terms.scale)
            most = np.inf if ceiling is None else ceiling.take(rows)
            known = Prospects(shares, refused, self.weight.take(rows[0]), most)
            copies = None if self.copies is None else self.copies.take(rows[0])
            yield Block(rows, terms, known, copies, 1 + TIE_BREAK * draw.take(rows[0]))

    def charges(self, by_tally: Floats) -> tuple[Floats, Floats]:
        """What limits charge each candidate in welfare: per person, and per unit of money."""
        fixed, on_money = np.zeros(len(self.gain)), np.zeros(len(self.gain))
        for (rows, amounts), charge in zip(self.entries, by_tally.tolist(), strict=True):
            if charge and amounts is None:
                on_money[rows] += charge
            elif charge and amounts is not None:
                fixed[rows] += charge * amounts
        return fixed, on_money

    def quotes(self, prices: Prices) -> list[Quote]:
        """Everyone's offers, before any threshold for a contact."""
        pricer, price, found = self.pricer, prices.price, []
        gain, markup = self.gain, None
        if pricer.limits and any(prices.multipliers):
            fixed, on_money = self.charges(pricer.limits.by_tally(prices.multipliers))
            gain, markup = gain - fixed, np.maximum(1 + price * on_money, LEAST_RATE)
        unit_worth, rate = pricer.grid.scaled(gain), float(pricer.grid.unit) / (price or 1.0)
        for block in self.blocks:
            terms, worth, known = block.terms, unit_worth.take(block.rows), block.known
            if pricer.is_posted:
                found.append(
                    Quote(block, known, worth, *pricing.posted(terms, known, price * worth))
                )
                continue
            worth = price * (worth * block.lot if terms.multiple > 1 or terms.least else worth)
            own = 1.0 if markup is None else markup.take(block.rows)
            worth = worth if markup is None and not terms.fixed else worth / own - terms.fixed
            known = replace(known, rate=rate * own)
            found.append(Quote(block, known, worth, *pricing.this_round(terms, known, worth)))
        return found

    def threshold(self, prices: Prices) -> float:
        """The welfare that a contact must bring."""
        cost = self.pricer.grid.value(self.pricer.terms.contact)
        return prices.contact + (cost / prices.price if cost and prices.price else 0.0)

    def outlooks(
        self, quotes: Sequence[Quote], prices: Prices, *, later: bool = True
    ) -> Iterator[Outlook]:
        """The offers that are worth a contact."""
        threshold = self.threshold(prices)
        for block, known, worth, *offers in quotes:
            known = replace(known, threshold=threshold * block.lot) if threshold else known
            amount, chance = pricing.if_contacted(known, worth, *offers)
            if block.terms.rounds == 1 or not later:
                yield Outlook(block, amount, chance, None, None, None)
                continue
            taken, cost, contacts = np.zeros_like(amount), np.zeros_like(amount), 0.0 * block.lot
            rounds = pricing.later_rounds(block.terms, known, worth, amount, chance)
            for staying, then, accepts in rounds:
                taken += staying * accepts
                cost += staying * accepts * (then + block.terms.fixed)
                contacts += staying * then.any(axis=0)
            yield Outlook(block, amount, chance, taken, cost, contacts)

    def at(self, prices: Prices) -> list[Outlook]:
        """The offers at these prices."""
        return list(self.outlooks(self.quotes(prices), prices))

    def flat(self, outlooks: Sequence[Outlook], name: str) -> Floats:
        """One of their blocks, with a value for each row of the table."""
        values = np.zeros(len(self.gain))
        for each in (each for each in outlooks if getattr(each, name) is not None):
            values[each.block.rows] = getattr(each, name)
        return values

    def spend(self, outlooks: Sequence[Outlook]) -> Spend:
        """Their exact totals."""
        found, contact = Spend(), self.pricer.terms.contact
        for each in outlooks:
            block, gain = each.block, self.gain.take(each.block.rows)
            cost, contacts = record_cost(each.cost, block.known.weight), exact_sum(each.contacted)
            sure = contacts * contact
            found += Spend.of(cost, gain * block.known.weight, each.chance, block.copies)
            found += Spend(mean=sure, most=sure, least=sure, contacts=contacts)
            if each.later_cost is not None and each.later_contacts is not None:
                later = (total(each.later_cost) + contact * each.later_contacts) * block.people
                later_gain = total(gain * each.later_chance) * block.people
                found += Spend(later=exact_sum(later), later_gain=exact_sum(later_gain))
        if not (limits := self.pricer.limits):
            return found
        flat = [self.flat(outlooks, n) for n in ("cost", "chance", "later_cost", "later_chance")]
        pairs = zip(self.entries, limits.grids, strict=True)
        return replace(found, tallies=tuple(self._tally(*pair, *flat) for pair in pairs))

    @cached_property
    def people(self) -> Segments:
        """The rows of each individual."""
        return arrays.runs(self.table["individual"])

    def _tally(
        self, entries: Entries, grid: Grid, cost: Floats, chance: Floats, *later: Floats
    ) -> Spend:
        rows, amounts = entries
        weight = self.weight[rows]
        copies = np.ones(len(rows)) if self.copies is None else self.copies[rows]
        if amounts is None:
            use, then = record_cost(cost[rows], weight), later[0][rows] * weight
        else:
            use = np.rint(grid.scaled(amounts * weight))
            use, then = use * (cost[rows] > 0), use * later[1][rows]
        found, made = Spend(later=exact_sum(then * copies)), np.flatnonzero(use)
        if not len(made):
            return found
        rows = rows[made]
        owners, place = (
            Segments.of(self.people.owner[rows]),
            arrays.to_numpy(self.table[PLACE])[rows],
        )
        uses, chances = np.zeros((2, place.max() + 1, len(owners)))
        uses[place, owners.owner], chances[place, owners.owner] = use[made], chance[rows]
        several = None if self.copies is None else copies[made][owners.starts]
        return found + Spend.of(uses, uses[:1], chances, several)
