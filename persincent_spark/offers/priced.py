"""The rules `single`, `menu` and `posted`: find the prices that a round affords, and its offers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from persincent_spark.display import listed, number
from persincent_spark.engines.base import Frame
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.spend import Spend
from persincent_spark.offers.balance import Balance, Unmet
from persincent_spark.offers.campaign import Campaign
from persincent_spark.offers.candidates import Population, as_offers
from persincent_spark.offers.pricer import Pricer, Prices
from persincent_spark.offers.sample import Sample
from persincent_spark.offers.search import Search
from persincent_spark.progress import stage

CEILING = 1e5  # a worth of this many budgets or scales buys all that can be bought


@dataclass(frozen=True)
class Round:
    """A round's offers, and what to expect of them."""

    offers: Frame
    spend: Spend
    risk: float
    prices: Prices | None = None
    reserve: Frame | None = None  # the rest of a queue


@dataclass(frozen=True)
class Plan:
    """All that a round's offers are made from."""

    campaign: Campaign
    population: Population
    candidates: Frame  # of those who are still in the campaign
    pricer: Pricer
    risk: float  # the most that this round may run
    number: int

    @cached_property
    def high(self) -> float:
        """The price beyond which nothing changes."""
        population, campaign = self.population, self.campaign
        most = CEILING * self.pricer.terms.rounds * max(campaign.budget, campaign.scale.most)
        return _digits(most / max(population.least_gain, population.most_gain * 1e-15, 1e-100))

    @cached_property
    def _narrow(self) -> Frame:
        return self.pricer.narrow(self.candidates)

    def assess(self, prices: Prices) -> Spend:
        """One pass: what to expect at these prices."""
        return self.pricer.assess(self._narrow, [prices])[0] if prices.price else Spend()

    def offers(self, prices: Prices) -> Frame:
        """The offers at these prices."""
        added = [("incentive", pa.float64()), ("acceptance_probability", pa.float64())]
        schema, kernel = pa.schema([*self.candidates.schema, *added]), self.pricer.offers
        return as_offers(self.candidates.map(partial(kernel, prices), schema, by="individual"))

    def _search(self, pricer: Pricer) -> Search:
        def assess(frame: Frame, prices: Sequence[float]) -> list[Spend]:
            return pricer.assess(frame, [*map(Prices, prices)])

        low = float(pricer.grid.unit) / 2 / max(self.population.most_gain, 1e-100)
        caps = list(pricer.limits.caps.values()) if pricer.limits else []
        return Search(assess, low, self.high, _digits, pricer.terms.left, self.risk, caps)

    def find_prices(self) -> tuple[Prices, Spend]:
        """The most generous prices that the budget, the contacts and the limits afford."""
        pricer, contacts = self.pricer, self.campaign.max_contacts
        if not self.population.most_gain:
            return Prices(0.0), Spend()
        if pricer.is_posted or (pricer.limits is None and contacts is None):
            best = self._search(pricer).most_generous(self._narrow)
            return Prices(best.value if best.spend.offers else 0.0), best.spend
        if pricer.terms.left <= 0 or not self._narrow.count():
            return Prices(0.0), Spend()
        first = self._search(replace(pricer, limits=None)).estimated(self._narrow)
        start = Prices(first.value if first.spend.offers else self.high)
        matched = self.population.matched
        touched = matched.varies if matched else np.zeros(0, dtype=np.int64)
        while True:
            balance = Balance(
                pricer, self.risk, self.high, np.inf if contacts is None else contacts
            )
            try:
                return balance.run(self._narrow, touched, start)
            except Unmet as unmet:
                pricer = self._despite(unmet, pricer)

    def _despite(self, unmet: Unmet, pricer: Pricer) -> Pricer:
        """Refuse a first round. A later one goes on, since its answers must still be paid."""
        assert pricer.limits is not None
        labels = [*(row.label for row in pricer.limits.program.rows), "the budget"]
        pairs = zip(unmet.rows, unmet.short, strict=True)
        missed = listed([f"{labels[at]} (by about {number(short)})" for at, short in pairs], 5)
        others = [labels[at] for at in unmet.binding if at not in unmet.rows]
        beside = f", beside {listed(others, 5)}" if others else ""
        if self.number == 1:
            raise InputError(
                f"these limits conflict: the best offers that were found miss {missed}{beside}"
            )
        warn(f"this round gives up on {missed}, which no offers were found to keep{beside}")
        return replace(pricer, limits=pricer.limits.without(unmet.rows))

    def make(self) -> Round:
        """The round."""
        with stage("searching for the price"):
            prices, spend = self.find_prices()
        with stage("making the offers"):
            return Round(self.offers(prices), spend, spend.risk(self.pricer.terms.left), prices)

    def fewest_contacts(self, prices: Prices) -> int:
        """About how few contacts would keep 95% of the round's expected gain."""
        return int(np.ceil(Sample.even(self.pricer, self._narrow).fewest_contacts(prices)))


def _digits(price: float) -> float:
    return float(f"{price:.8g}")
