"""A round's plan: the search that its rule needs, and the offers at the prices that it finds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.congestion.network import Network
from persincent_spark.display import listed, number
from persincent_spark.engines.base import Frame
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.segments import Floats
from persincent_spark.kernels.spend import Spend
from persincent_spark.offers.assessor import Assessor
from persincent_spark.offers.balance import PriceBalance, UnmetLimitsError, rounded_price
from persincent_spark.offers.campaign import FAIR, Campaign
from persincent_spark.offers.candidates import (
    Population,
)
from persincent_spark.offers.columns import as_offers
from persincent_spark.offers.error import ModelError
from persincent_spark.offers.limits import RoundLimits
from persincent_spark.offers.pricer import Pricer, RoundPrices
from persincent_spark.offers.sample import CandidateSample
from persincent_spark.offers.search import GenerositySearch, even_sample
from persincent_spark.offers.tariffs.cells import Cell, Tariff
from persincent_spark.offers.tariffs.search import TariffSearch, highest_rate
from persincent_spark.offers.tariffs.shape import POSTED
from persincent_spark.offers.tariffs.totals import priced_cells
from persincent_spark.offers.traffic.columns import Delays
from persincent_spark.offers.traffic.totals import Traffic
from persincent_spark.spelling import spell

MOST_WORTH = 1e5  # a worth of this many budgets or scales buys all that can be bought
LEAST_GAIN = 1e-100  # in place of a smaller one, so that a price stays finite
NEGLIGIBLE_GAIN = 1e-15  # as a share of the largest


@dataclass(frozen=True)
class RoundOffers:
    """A round's offers, and what to expect of them."""

    offers: Frame
    spend: Spend
    risk: float
    prices: RoundPrices | None = None  # None for a queue
    reserve: Frame | None = None  # the rest of a queue
    tariff: list[Cell] | None = None
    traffic: Traffic | None = None


@dataclass(frozen=True)
class RoundPlan:
    """All that a round's offers are made from."""

    campaign: Campaign
    population: Population
    candidates: Frame  # of those who are still in the campaign
    pricer: Pricer
    risk: float  # the most that this round may run
    number: int
    error: ModelError | None  # None if the model is taken as exact
    tariff: Tariff | None = None  # where the round publishes one
    network: Network | None = None

    @property
    def is_given(self) -> bool:
        """Whether its tariff is the user's, which need not keep the budget or the limits."""
        return self.pricer.tariff is not None and self.pricer.tariff.is_given

    @property
    def _is_one_rate(self) -> bool:
        return self.campaign.shape == POSTED

    def under(self, delays: Delays) -> "RoundPlan":
        return replace(self, pricer=replace(self.pricer, delays=delays))

    def tightened(self, margins: Floats) -> "RoundPlan":
        """With less of the budget, and then of each row of the limits; in the user's units."""
        pricer = self.pricer
        rules = replace(pricer.rules, left=pricer.rules.left - pricer.grid.at_least(margins[0]))
        limits = pricer.limits and replace(pricer.limits, margins=margins[1:])
        return replace(self, pricer=replace(pricer, rules=rules, limits=limits))

    def worth(self, spend: Spend) -> float:
        """Its gain, less its cost at the highest price that may be paid."""
        return spend.worth(self._highest_cost / float(self.pricer.grid.unit))

    @cached_property
    def highest_price(self) -> float:
        """The price beyond which nothing changes."""
        population = self.population
        largest = max(self.campaign.budget or 0.0, self.campaign.scale.most)
        worth = MOST_WORTH * self.pricer.rules.rounds * largest
        gain = max(population.least_gain, population.most_gain * NEGLIGIBLE_GAIN, LEAST_GAIN)
        return rounded_price(worth / gain)

    @property
    def _highest_cost(self) -> float:
        """Of a unit of welfare, at the margin."""
        return min(self.campaign.max_price or math.inf, self.highest_price)

    @cached_property
    def _most_price(self) -> float:
        """The highest that may be paid. A rate costs more than itself at the margin."""
        if self._is_one_rate and self._highest_cost < self.highest_price:
            return highest_rate(self.pricer, self._narrow, self._highest_cost)
        return self._highest_cost

    @cached_property
    def _error_sample(self) -> pa.Table | None:
        return even_sample(self.candidates) if self.error else None

    def _assessor(self, pricer: Pricer) -> Assessor:
        return Assessor(pricer, self.error, self._error_sample)

    @cached_property
    def _narrow(self) -> Frame:
        return self.pricer.narrow(self.candidates)

    def offered(self, prices: RoundPrices) -> Frame:
        """The candidates who get an offer at these prices."""
        added = [("incentive", pa.float64()), ("acceptance_probability", pa.float64())]
        schema = pa.schema([*self.candidates.schema, *added])
        return self.candidates.map(partial(self.pricer.offers, prices), schema, by="individual")

    def offers(self, prices: RoundPrices, spend: Spend) -> RoundOffers:
        """The round at these prices, of which `spend` is to be expected."""
        offered = self.offered(prices)
        cells = None
        if self.tariff and self.pricer.tariff:
            offered = offered.materialize()
            amounts = prices.amounts or [prices.price for _ in self.tariff.cells]
            accounts = self.campaign.accounts
            cells = priced_cells(self.tariff.cells, amounts, self.pricer.tariff, accounts, offered)
        risk = spend.risk(self.pricer.rules.left)
        return RoundOffers(as_offers(offered), spend, risk, prices, tariff=cells)

    def assess(self, prices: RoundPrices) -> Spend:
        """One pass: what to expect at these prices."""
        if not (prices.price or prices.amounts):
            return Spend()
        (spend,) = self._assessor(self.pricer).assess(self._narrow, [prices])
        return spend

    def fewest_contacts(self, prices: RoundPrices) -> int:
        """About how few contacts would keep 95% of the round's expected gain."""
        return math.ceil(CandidateSample.even(self.pricer, self._narrow).fewest_contacts(prices))

    def find_prices(self) -> tuple[RoundPrices, Spend]:
        """The most generous prices that the budget, the contacts and the limits afford."""
        pricer = self.pricer
        if self.tariff and self.is_given:
            prices = RoundPrices(0.0, amounts=tuple(self.tariff.amounts))
            return prices, self.assess(prices)
        if not self.population.most_gain or pricer.rules.left <= 0:
            return RoundPrices(0.0), Spend()
        if self.tariff and not self._is_one_rate:
            return self._within_limits(self._best_tariff)
        has_only_a_budget = pricer.limits is None and self.campaign.max_contacts is None
        if self.tariff or has_only_a_budget:  # one number decides all offers
            best = self._search(pricer).most_generous(self._narrow)
            return RoundPrices(best.value if best.spend.offers else 0.0), best.spend
        if not self._narrow.count():
            return RoundPrices(0.0), Spend()
        return self._within_limits(self._balanced_prices)

    def _search(self, pricer: Pricer) -> GenerositySearch:
        assessor = self._assessor(pricer)

        def assess(frame: Frame, prices: Sequence[float]) -> list[Spend]:
            return assessor.assess(frame, [RoundPrices(price) for price in prices])

        return GenerositySearch(
            assess=assess,
            low=float(pricer.grid.unit) / 2 / max(self.population.most_gain, LEAST_GAIN),
            high=self._most_price,
            snap=rounded_price,
            left=pricer.rules.left,
            risk=self.risk,
            caps=list(pricer.limits.caps.values()) if pricer.limits else [],
        )

    def _best_tariff(self, pricer: Pricer) -> tuple[RoundPrices, Spend]:
        assert self.tariff is not None
        search = TariffSearch(self._assessor(pricer), self.tariff, self.risk, self._most_price)
        return search.run(self._narrow)

    def _balanced_prices(self, pricer: Pricer) -> tuple[RoundPrices, Spend]:
        alone = self._search(replace(pricer, limits=None)).estimated(self._narrow)
        start = RoundPrices(alone.value if alone.spend.offers else self._most_price)
        matches = self.population.matches
        touched = matches.varies if matches else np.zeros(0, dtype=np.int64)
        contacts = np.inf if self.campaign.max_contacts is None else self.campaign.max_contacts
        balance = PriceBalance(self._assessor(pricer), self.risk, self._most_price, contacts)
        return balance.run(self._narrow, touched, start)

    def _within_limits(
        self, search: Callable[[Pricer], tuple[RoundPrices, Spend]]
    ) -> tuple[RoundPrices, Spend]:
        """Search again without any limits that cannot be met, unless that is refused."""
        pricer = self.pricer
        while True:
            try:
                return search(pricer)
            except UnmetLimitsError as unmet:
                assert pricer.limits is not None
                if self.campaign.rule != FAIR:  # a baseline says what it misses
                    self._refuse_or_warn(unmet, pricer.limits)
                pricer = replace(pricer, limits=pricer.limits.without(unmet.rows))

    def _refuse_or_warn(self, unmet: UnmetLimitsError, limits: RoundLimits) -> None:
        """Refuse a first round. A later one goes on, since its answers must still be paid."""
        labels = {at: row.label for at, row in enumerate(limits.program.rows)} | {-1: "the budget"}
        misses = [
            f"{labels[at]} (by about {number(short)})" if short else labels[at]
            for at, short in zip(unmet.rows, unmet.shortfalls, strict=True)
        ]
        missed = listed(misses, 5)
        others = [labels[at] for at in unmet.binding if at not in unmet.rows]
        beside = f", beside {listed(others, 5)}" if others else ""
        if self.tariff:
            raise InputError(
                f"these limits conflict: the best tariff that was found misses {missed}{beside}. "
                f"A tariff can steer only by the columns in {spell('by')}"
            )
        if self.number == 1:
            raise InputError(
                f"these limits conflict: the best offers that were found miss {missed}{beside}"
            )
        warn(f"this round gives up on {missed}, which no offers were found to keep{beside}")
