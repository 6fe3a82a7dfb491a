"""The offers that given prices call for, and what to expect of them, one batch at a time.

Money is in grid units. It and gains are for all periods, but the columns of tables are for one.
Arrays are blocks, with a column per individual, unless they are "by row".
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.kernels import pricing
from persincent_spark.kernels.acceptance import total
from persincent_spark.kernels.grid import Grid, exact_sum
from persincent_spark.kernels.models.all_moves import AllMoves
from persincent_spark.kernels.pricing import Prospects, record_cost
from persincent_spark.kernels.segments import Bools, Floats, Ints, Segments
from persincent_spark.kernels.spend import Spend
from persincent_spark.offers.campaign import Scale
from persincent_spark.offers.columns import (
    CEILING,
    CELL,
    ID_DRAW,
    IS_DEFAULT,
    PLACE,
    REFUSED,
    UNIT,
    blocks,
    weights,
)
from persincent_spark.offers.limits import RoundLimits
from persincent_spark.offers.model import OTHER_GAIN, PRICING_COLUMNS, choosers_of, pricing_values
from persincent_spark.offers.priced_blocks import (
    BlockOffers,
    CandidateBlock,
    OffersByRow,
    Quote,
    expected_later,
    is_counted,
)
from persincent_spark.offers.search import affordability, total_spends
from persincent_spark.offers.tariffs.rule import TariffRule
from persincent_spark.offers.traffic.columns import TRAFFIC_COLUMNS, Delays, rebound_of, time_saved
from persincent_spark.offers.uses import TallyEntries, is_for_limits

# With rounding or a minimum, individuals who are alike would all get an offer at one price, and
# the budget might afford only some. So each one's price is raised by up to this share, by lot.
# Her threshold for a contact is raised in the same way.
TIE_BREAK = 1e-3
LEAST_RATE = 1e-6  # of the budget's: a minimum on spend cannot make money free
_NEEDED = (
    "individual",
    "gain",
    "weight",
    "incentive",
    PLACE,
    ID_DRAW,
    REFUSED,
    CEILING,
    CELL,
    UNIT,
)


class RoundPrices(NamedTuple):
    """All that decides a round's offers."""

    price: float  # money per unit of welfare; 0 for no offers
    contact: float = 0.0  # welfare per person contacted, where contacts are limited
    multipliers: Sequence[float] = ()  # by row of the limits
    # A tariff's, by cell. Without them it pays `price` for each unit of gain, net of the limits'.
    amounts: Sequence[float] = ()


@dataclass(frozen=True)
class Pricer:
    """Personal offers or a tariff, for one round."""

    rules: pricing.OfferRules
    grid: Grid
    scale: Scale
    tariff: TariffRule | None = None
    independent: bool = False  # whether a record's people answer each for herself
    turnover: float = 0.0
    limits: RoundLimits | None = None
    has_all_moves: bool = False  # whether people can be paid to stay, or can move unpaid
    delays: Delays | None = None

    @property
    def bounds(self) -> Floats:
        """What is left of the budget, and then of each row of the limits; in the user's units."""
        return np.append(self.grid.value(self.rules.left), self.limits.left if self.limits else [])

    @property
    def floors(self) -> list[int]:
        """The places in `bounds` of the groups' floors, which give way."""
        return [1 + row for row in self.limits.program.floors] if self.limits else []

    def needs(self, spend: Spend, risk: float) -> tuple[Floats, Bools]:
        """For each of `bounds`: the least that it could be, and whether it holds, as floors do."""
        budget = affordability(spend, self.rules.left, risk)
        needs, holds = np.array([budget.need * float(self.grid.unit)]), np.array([budget.fits])
        if limits := self.limits:
            planned = limits.by_row(limits.planned(spend))
            needs, holds = np.append(needs, planned), np.append(holds, planned <= limits.left)
            for row, cap in limits.caps.items():
                own = affordability(limits.tally_of(spend, cap.tally), cap.left, cap.risk)
                needs[1 + row] = own.need * float(limits.grids[cap.tally].unit)
                holds[1 + row] = own.fits
        holds[self.floors] = True
        return needs, holds

    def narrow(self, candidates: Frame) -> Frame:
        """Only the columns that prices need."""
        needed = {*_NEEDED, *PRICING_COLUMNS, *TRAFFIC_COLUMNS, self.scale.column}
        names = candidates.schema.names
        return candidates.select(name for name in names if name in needed or is_for_limits(name))

    def assess(self, candidates: Frame, tried: Sequence[RoundPrices]) -> list[Spend]:
        """One pass: what each of several prices would cost, gain and use."""
        return total_spends(candidates, partial(self._spends, tried), len(tried))

    def _spends(self, tried: Sequence[RoundPrices], table: pa.Table) -> list[Spend]:
        batch = PricedBatch(self, table)
        return [batch.spend(batch.offers(batch.quotes(prices), prices)) for prices in tried]

    def offers(self, prices: RoundPrices, table: pa.Table) -> pa.Table:
        """The candidates who get an offer, with its amount and the chance that it is taken."""
        batch = PricedBatch(self, table)
        amount = np.zeros(len(table))
        chance = np.zeros(len(table))
        for each in batch.offers(batch.quotes(prices), prices, with_later=False):
            amount[each.block.rows] = each.amount
            chance[each.block.rows] = each.chance
        incentive = self.grid.values(amount / self.rules.periods)
        table = table.append_column("incentive", pa.array(incentive))
        table = table.append_column("acceptance_probability", pa.array(chance))
        return table.filter(amount > 0)


class PricedBatch:
    """Candidates of whole individuals, made ready to be priced many times."""

    def __init__(self, pricer: Pricer, table: pa.Table) -> None:
        self.pricer = pricer
        self.table = table
        self.gain = arrays.to_numpy(table["gain"]) * pricer.rules.periods
        self.weight = weights(table)  # of those who answer as one
        self.copies: Floats | None = None
        if pricer.independent:
            self.copies = np.ceil(self.weight)
            self.weight = self.weight / self.copies
        self.entries = pricer.limits.limits.tally_columns.entries(table) if pricer.limits else []
        self.blocks = list(self._blocks())

    @cached_property
    def people(self) -> Segments:
        """The rows of each individual."""
        return arrays.runs(self.table["individual"])

    @cached_property
    def lasting_gain(self) -> Floats:
        """By row, as in `CandidateBlock`."""
        if self.pricer.delays is None:
            return self.gain
        rebound = rebound_of(self.table, self.pricer.delays) * self.pricer.rules.periods
        of_default = self.people.spread(rebound[arrays.to_numpy(self.table[IS_DEFAULT])])
        lasting: Floats = self.gain + rebound - of_default
        return lasting

    @cached_property
    def cells(self) -> Ints:
        """Of a tariff, by row."""
        assert self.pricer.tariff is not None
        return self.pricer.tariff.cells(self.table)

    @cached_property
    def units(self) -> Floats:
        """By row, how many times she gets her cell's amount."""
        assert self.pricer.tariff is not None
        return self.pricer.tariff.units(self.table) * self.pricer.rules.periods

    def _in_units(self, name: str) -> Floats | None:
        if name not in self.table.column_names:
            return None
        amounts = np.rint(self.pricer.grid.scaled(arrays.to_numpy(self.table[name])))
        return amounts * self.pricer.rules.periods

    def _ceilings(self) -> Floats | None:
        """By row, the most that may be offered. No offer may pass a cap all by itself,
        unless other moves free room, for which the cap's risk allows."""
        ceiling = self._in_units(CEILING)
        if self.pricer.has_all_moves:  # only a better alternative gets a personal offer
            ceiling = np.where(self.gain > 0, np.inf, 0.0)
        limits = self.pricer.limits
        if limits is None or not limits.caps:
            return ceiling
        if ceiling is None:
            ceiling = np.full(len(self.gain), np.inf)
        for cap in limits.caps.values():
            rows, amounts, _ = self.entries[cap.tally]
            left = max(cap.left, 0)
            if amounts is None:
                most = np.maximum(left / self.weight[rows] - self.pricer.rules.fixed, 0.0)
                ceiling[rows] = np.minimum(ceiling[rows], most)
            elif self.pricer.tariff is None and (cap.left < 0 or not limits.can_fall[cap.tally]):
                use = limits.grids[cap.tally].scaled(amounts * self.weight[rows])
                ceiling[rows[use > left + 0.5]] = 0
        return ceiling

    def _blocks(self) -> Iterator[CandidateBlock]:
        pricer = self.pricer
        model = pricing_values(self.table) | {"gain": self.gain}
        if OTHER_GAIN in model:
            model[OTHER_GAIN] = model[OTHER_GAIN] * pricer.rules.periods
        draw = arrays.to_numpy(self.table[ID_DRAW])
        refusals = self._in_units(REFUSED)
        ceilings = self._ceilings()
        own_scales = None
        if pricer.scale.column:
            own_scales = pricer.grid.scaled(pricer.scale.by_row(self.table)) * pricer.rules.periods
        planned, felt = self._time_saved()
        for rows in blocks(self.table):
            first = rows[0]  # a row of each individual
            rules = pricer.rules
            if own_scales is not None:
                rules = replace(rules, scale=own_scales.take(first))
            choosers = surveyed = choosers_of(model, rows, pricer.turnover)
            if refusals is None:
                refused = np.zeros((1, 1))
            else:
                refused = refusals.take(rows)
                choosers = choosers.after_refusal(refused / rules.scale)
            all_moves = None
            if pricer.has_all_moves:
                is_default = arrays.to_numpy(self.table[IS_DEFAULT]).take(rows)
                as_surveyed = choosers_of(model, rows, 0.0) if pricer.turnover else surveyed
                all_moves = AllMoves(as_surveyed, is_default, pricer.turnover)
            if planned is not None and all_moves:
                # As with a refusal, an offer counts only for what it adds to her default's lead.
                saved = planned.take(rows)
                refused = np.maximum(total(saved * all_moves.is_default) - saved, 0.0)
            ceiling = np.inf if ceilings is None else ceilings.take(rows)
            yield CandidateBlock(
                rows=rows,
                gain=(gain := self.gain.take(rows)),
                lasting_gain=gain if pricer.delays is None else self.lasting_gain.take(rows),
                surveyed=surveyed,
                rules=rules,
                prospects=Prospects(choosers, refused, self.weight.take(first), ceiling),
                copies=None if self.copies is None else self.copies.take(first),
                lot=1 + TIE_BREAK * draw.take(first),
                all_moves=all_moves,
                time_saved=0.0 if felt is None else felt.take(rows),
            )

    def _time_saved(self) -> tuple[Floats | None, Floats | None]:
        """By row: at the delays that offers are planned for, and at those that people feel."""
        pricer = self.pricer
        if pricer.delays is None:
            return None, None
        planned, felt = (
            pricer.grid.scaled(time_saved(self.table, ratios)) * pricer.rules.periods
            for ratios in (pricer.delays.planned, pricer.delays.felt)
        )
        return planned, felt

    def charges(self, by_tally: Floats) -> tuple[Floats, Floats]:
        """By row, what limits charge in welfare: per person, and per unit of money."""
        per_person = np.zeros(len(self.gain))
        on_money = np.zeros(len(self.gain))
        for (rows, amounts, _), charge in zip(self.entries, by_tally.tolist(), strict=True):
            if not charge:
                continue
            if amounts is None:
                on_money[rows] += charge
            else:
                per_person[rows] += charge * amounts
        return per_person, on_money

    def quotes(self, prices: RoundPrices) -> list[Quote]:
        """Everyone's offers, before any threshold for a contact."""
        if prices.amounts:
            rates = np.array(prices.amounts).take(self.cells)
            return self._tariff_quotes(rates * self.pricer.grid.scaled(self.units))
        limits = self.pricer.limits
        gain = self.lasting_gain if self.pricer.tariff is None else self.gain
        markup = None  # by row: what a unit of money costs, as a multiple of the budget's rate
        if limits and any(prices.multipliers):
            per_person, on_money = self.charges(limits.by_tally(prices.multipliers))
            gain = gain - per_person
            markup = np.maximum(1 + prices.price * on_money, LEAST_RATE)
        if self.pricer.tariff is None:
            return [self._quote(block, prices.price, gain, markup) for block in self.blocks]
        due = prices.price * self.pricer.grid.scaled(np.maximum(gain, 0.0) * (self.gain > 0))
        return self._tariff_quotes(due if markup is None else due / markup)

    def _tariff_quotes(self, due: Floats) -> list[Quote]:
        assert self.pricer.tariff is not None
        quotes = []
        for block in self.blocks:
            own = due.take(block.rows)
            amount = self.pricer.tariff.payable(block.rules, block.prospects, own)
            quotes.append(Quote(block, block.prospects, own, amount, block.offered(amount).chance))
        return quotes

    def listed(self) -> list[BlockOffers]:
        """The offers of the table's own column `incentive`."""
        amount = self._in_units("incentive")
        assert amount is not None
        return [block.offered(amount.take(block.rows)) for block in self.blocks]

    def _quote(
        self, block: CandidateBlock, price: float, gain: Floats, markup: Floats | None
    ) -> Quote:
        rules = block.rules
        gain = gain.take(block.rows)
        gain = self.pricer.grid.scaled(block.prospects.choosers.net_gain(gain))
        if rules.multiple > 1 or rules.least:
            gain = gain * block.lot
        worth = price * gain
        rate: Floats | float = float(self.pricer.grid.unit) / (price or 1.0)
        if markup is not None:
            own = markup.take(block.rows)
            worth = worth / own
            rate = rate * own
        if rules.fixed:
            worth = worth - rules.fixed
        prospects = replace(block.prospects, rate=rate)
        amount, chance = pricing.this_round(rules, prospects, worth)
        return Quote(block, prospects, worth, amount, chance)

    def threshold(self, prices: RoundPrices) -> float:
        """The welfare that a contact must bring."""
        cost = self.pricer.grid.value(self.pricer.rules.contact)
        if cost and prices.price:
            return prices.contact + cost / prices.price
        return prices.contact

    def offers(
        self, quotes: Sequence[Quote], prices: RoundPrices, *, with_later: bool = True
    ) -> list[BlockOffers]:
        """The quoted offers that are worth a contact."""
        threshold = self.threshold(prices)
        found = []
        for quote in quotes:
            block = quote.block
            prospects = quote.prospects
            if threshold:
                prospects = replace(prospects, threshold=threshold * block.lot)
            amount, chance = pricing.if_contacted(
                prospects, quote.worth, quote.amount, quote.chance
            )
            if block.all_moves and self.pricer.tariff is None:  # prices saw no unpaid moves
                chance = block.offered(amount).chance
            later = None
            if with_later and block.rules.rounds > 1:
                later = expected_later(block, prospects, quote.worth, amount, chance)
            found.append(BlockOffers(block, amount, chance, later))
        return found

    def by_row(self, offers: Sequence[BlockOffers]) -> OffersByRow:
        """The blocks' figures, in the order of the table."""
        found = OffersByRow._make(np.zeros(len(self.gain)) for _ in OffersByRow._fields)
        for each in offers:
            rows = each.block.rows
            found.cost[rows] = each.cost
            found.chance[rows] = each.chance
            if each.later is not None:
                found.later_cost[rows] = each.later.cost
                found.later_chance[rows] = each.later.chance
        return found

    def spend(self, offers: Sequence[BlockOffers]) -> Spend:
        """The exact totals of these offers."""
        found = sum(map(self._block_spend, offers), Spend())
        limits = self.pricer.limits
        if limits is None:
            return found
        by_row = self.by_row(offers)
        tallies = [
            self._tally(entries, grid, by_row)
            for entries, grid in zip(self.entries, limits.grids, strict=True)
        ]
        return replace(found, tallies=tuple(tallies))

    def _block_spend(self, offers: BlockOffers) -> Spend:
        block = offers.block
        weight = block.prospects.weight
        contact_cost = self.pricer.rules.contact
        contacts = exact_sum(offers.contacted)
        certain = contacts * contact_cost
        cost = record_cost(offers.cost, weight)
        paid = offers.chance * (offers.amount > 0) if block.all_moves else offers.chance
        found = Spend.of(cost, paid, block.copies)
        if "weight" in self.table.column_names:
            found = replace(found, people=exact_sum(total(paid) * block.people))
        else:
            found = replace(found, people=found.acceptances)
        gain, unmoved = offers.outcome()
        moves = offers.chance
        if unmoved is not None:
            moves = np.maximum(moves - unmoved, 0.0)
            found += Spend(deadweight=exact_sum(total(unmoved * offers.cost) * block.people))
        found += Spend.gaining(
            gain * weight,
            block.lasting_gain * weight,
            moves,
            block.copies,
            is_signed=self.pricer.has_all_moves,
        )
        found += Spend(mean=certain, most=certain, least=certain, contacts=contacts)
        if offers.later is not None:
            later = (total(offers.later.cost) + contact_cost * offers.later.contacts) * block.people
            later_gain = offers.later.gain * block.people
            found += Spend(later=exact_sum(later), later_gain=exact_sum(later_gain))
        return found

    def _tally(self, entries: TallyEntries, grid: Grid, offers: OffersByRow) -> Spend:
        """What the offers add to one tally, in the units of its `grid`."""
        rows, amounts, needs_payment = entries
        weight = self.weight[rows]
        copies = np.ones(len(rows)) if self.copies is None else self.copies[rows]
        if amounts is None:
            use = record_cost(offers.cost[rows], weight)
            later = offers.later_cost[rows] * weight
        else:
            if_taken = np.rint(grid.scaled(amounts * weight))
            use = if_taken * is_counted(offers.cost[rows], offers.chance[rows], needs_payment)
            later = if_taken * offers.later_chance[rows]
        found = Spend(later=exact_sum(later * copies))
        offered = np.flatnonzero(use)
        if not len(offered):
            return found

        # One block for all who have such an offer, with zeros in the other places.
        rows = rows[offered]
        owners = Segments.of(self.people.owner[rows])
        place = arrays.to_numpy(self.table[PLACE])[rows]
        uses = np.zeros((place.max() + 1, len(owners)))
        chances = np.zeros_like(uses)
        uses[place, owners.owner] = use[offered]
        chances[place, owners.owner] = offers.chance[rows]
        copies_by_owner = None if self.copies is None else copies[offered][owners.starts]
        return found + Spend.of(uses, chances, copies_by_owner)
