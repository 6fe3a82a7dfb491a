"""From a campaign's input and its state to a round's prices and offers.

`offer`, `simulate` and `verify` all take this path: `CampaignSetup` holds what never changes,
`CampaignState` what the rounds so far have done, and `RoundPlan` what the next is made from.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.congestion.network import Network, fitted_to
from persincent_spark.allocation.congestion.trips import CongestionColumns
from persincent_spark.allocation.limits.rules import columns_of
from persincent_spark.display import listed, number
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.segments import Floats
from persincent_spark.kernels.spend import Spend
from persincent_spark.kernels.streams import MIXED
from persincent_spark.offers.assessor import Assessor
from persincent_spark.offers.balance import PriceBalance, UnmetLimitsError, rounded_price
from persincent_spark.offers.campaign import FAIR, TARIFF, Campaign, shape_in
from persincent_spark.offers.candidates import (
    NEEDED_ROLES,
    SCALE,
    Population,
    find_candidates,
    scales_to_read,
)
from persincent_spark.offers.columns import as_offers
from persincent_spark.offers.error import ModelError
from persincent_spark.offers.figures import RoundOutcome
from persincent_spark.offers.files import ReadFiles
from persincent_spark.offers.history import History
from persincent_spark.offers.limits import ExpandedLimits, RoundLimits, rules_of
from persincent_spark.offers.model import ModelColumns
from persincent_spark.offers.pricer import Pricer, RoundPrices
from persincent_spark.offers.sample import CandidateSample
from persincent_spark.offers.search import GenerositySearch, even_sample
from persincent_spark.offers.tariffs.cells import Cell, Tariff
from persincent_spark.offers.tariffs.rule import TariffRule
from persincent_spark.offers.tariffs.search import TariffSearch, highest_rate
from persincent_spark.offers.tariffs.shape import POSTED, LabelCounts
from persincent_spark.offers.tariffs.totals import priced_cells
from persincent_spark.offers.traffic.columns import Delays
from persincent_spark.offers.traffic.totals import Traffic
from persincent_spark.progress import stage
from persincent_spark.spelling import spell
from persincent_spark.tables.extra_columns import ExtraColumns
from persincent_spark.tables.ids import has_numbers, id_kind
from persincent_spark.tables.model_columns import ERROR
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.rows import Rows, read_rows

MOST_WORTH = 1e5  # a worth of this many budgets or scales buys all that can be bought
MOST_AMOUNT = 1e8  # of a given tariff, in scales: the money grid holds no more
LEAST_GAIN = 1e-100  # in place of a smaller one, so that a price stays finite
NEGLIGIBLE_GAIN = 1e-15  # as a share of the largest


def read_input(
    engine: Engine,
    table: TableLike,
    options: TableOptions,
    settings: Mapping[str, Any],
    optional: Sequence[str] = (),
    more: ExtraColumns | None = None,
) -> Rows:
    """The columns that a campaign with these settings needs."""
    scales = scales_to_read(settings)
    extras: list[ExtraColumns] = [columns_of(rules_of(settings, "limits")), ModelColumns()]
    if shape := shape_in(settings):
        extras.append(shape)
    if "congestion" in settings:
        extras.append(CongestionColumns())
    if more is not None:
        extras.append(more)
    with stage("reading the input"):
        return read_rows(
            table,
            options,
            engine,
            need=NEEDED_ROLES,
            optional=optional,
            scales=scales,
            extras=extras,
        )


def _named_kind(rows: Rows, inherited: str | None) -> str | None:
    """The kind of ids that the campaign already has, or a new one's. None for their column's."""
    of_column = id_kind(rows.frame.schema.field("individual").type)
    if inherited:
        return None if inherited == of_column else inherited
    if rows.options.text_ids or of_column == "integer":
        return None
    return MIXED if has_numbers(rows.frame) else None


@dataclass(frozen=True, kw_only=True)
class CampaignState:
    """Where a campaign stands before a round."""

    number: int = 1  # of that round
    committed: Fraction = Fraction(0)
    risk_taken: float = 0.0
    history: History | None = None
    limit_risks: Mapping[str, float] = field(default_factory=dict)  # those run so far, by name
    outcomes: Sequence[RoundOutcome] = ()
    likelihood: Sequence[float] | None = None  # of the answers so far, at each factor on the scale
    scale_factor: float = 1.0
    error_left: float | None = None  # of the model's error, once answers have been learnt from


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


@dataclass(frozen=True)
class CampaignSetup:
    """The checked input and settings."""

    rows: Rows
    population: Population
    campaign: Campaign
    limits: ExpandedLimits | None
    given: Sequence[Cell] | None = None  # the user's own tariff
    network: Network | None = None
    clips_records: bool = False  # see `OfferFigures`

    @classmethod
    def of(
        cls,
        rows: Rows,
        files: ReadFiles,
        *,
        keep_valid: bool = False,
        all_rows: bool = False,
        takes_answers: bool = False,
        literal_limits: bool = False,
    ) -> "CampaignSetup":
        """Check the rows and find the candidates, in one pass."""
        settings = {**files.settings, "ids": _named_kind(rows, files.settings.get("ids"))}
        network = files.network and fitted_to(files.network, rows)
        limits = ExpandedLimits.of(settings, rows, literal=literal_limits)
        has_error = settings.get("model_error", ERROR in rows.frame.schema.names)
        may_learn = bool(settings.get("refit", has_error))
        population = find_candidates(
            rows,
            settings,
            limits.tally_columns if limits else None,
            network.names if network else None,
            keep_valid=keep_valid or (takes_answers and may_learn),
            all_rows=all_rows,
        )
        if limits and population.matches:
            limits.check(population.matches)
        campaign = Campaign.of(settings, population.scales[SCALE])
        return cls(rows, population, campaign, limits, files.given, network)

    @property
    def candidates(self) -> Frame:
        """The rows on which the campaign's people may end."""
        if self.campaign.has_all_moves:
            assert self.population.all_rows is not None
            return self.population.all_rows
        return self.population.candidates

    @property
    def model_error(self) -> float | None:
        """The relative standard error of people's response, before any answer, if it is known."""
        given = self.campaign.model_error
        return self.population.fit_error if given is None else given

    @property
    def learns(self) -> bool:
        """Whether later rounds are priced on what the answers suggest."""
        refit = self.campaign.refit
        if self.campaign.has_all_moves:  # it has no later round
            return False
        return bool(self.model_error) if refit is None else refit

    def _tariff(self) -> Tariff | None:
        shape = self.campaign.shape
        if shape is None or self.campaign.rule == FAIR:
            return None
        if self.given is None or self.campaign.rule != TARIFF:
            labels = (
                self.population.labels
                if shape == shape_in(self.campaign.settings())
                else LabelCounts()
            )
            return Tariff.blank(shape, labels)
        largest = max(cell.amount for cell in self.given)
        if largest * (self.campaign.periods or 1) > MOST_AMOUNT * self.campaign.scale.least:
            raise InputError(
                f"the tariff's amount of {largest:g} is far beyond the scale of "
                f"{self.campaign.scale.least:g}: are both in the same money?"
            )
        return Tariff.of(shape, self.given, self.population.labels)

    def _tariff_rule(self, tariff: Tariff | None) -> TariffRule | None:
        if tariff is None:
            return TariffRule(clips_records=self.clips_records) if self.campaign.shape else None
        is_given = self.campaign.rule == TARIFF and self.campaign.amounts is not None
        return TariffRule(
            tariff.shape, tariff.keys, tariff.cell_of_key, is_given, self.clips_records
        )

    def plan(self, state: CampaignState, *, is_closed: bool = False) -> RoundPlan:
        """The next round. After the last one, it has no money."""
        campaign = self.campaign
        candidates = self.candidates
        rounds_to_go = max(campaign.rounds - state.number + 1, 1)
        left = 0
        if state.number <= campaign.rounds and not is_closed:
            left = max(campaign.money_left(state.committed), 0)
            if state.scale_factor != 1:
                scale = replace(campaign.scale, factor=state.scale_factor)
                campaign = replace(campaign, scale=scale)
                if not self.model_error:  # see `learning`
                    candidates = self.population.at_factor(state.scale_factor)

        tariff = self._tariff() if state.number == 1 else None
        pricer = Pricer(
            rules=campaign.offer_rules(left, rounds_to_go),
            grid=campaign.grid,
            scale=campaign.scale,
            tariff=self._tariff_rule(tariff),
            has_all_moves=campaign.has_all_moves,
            independent=bool(campaign.independent_answers),
            turnover=campaign.turnover or 0.0,
            limits=self._limits_left(state, candidates, rounds_to_go),
        )
        if state.history is not None:
            candidates = state.history.remaining(candidates, independent=pricer.independent)
        # An equal share of the risk that earlier rounds have not run. However the answers fall,
        # the rounds' risks then add up to at most the campaign's.
        risk = max(campaign.overspend_risk - state.risk_taken, 0.0) / rounds_to_go
        error = None
        if self.model_error:
            error = ModelError(self.model_error, state.error_left or self.model_error)
        network = self.network if state.number == 1 else None
        return RoundPlan(
            campaign,
            self.population,
            candidates,
            pricer,
            risk,
            state.number,
            error,
            tariff,
            network,
        )

    def _limits_left(
        self, state: CampaignState, candidates: Frame, rounds_to_go: int
    ) -> RoundLimits | None:
        limits = self.limits
        matches = self.population.matches
        if limits is None or matches is None:
            return None
        used = np.zeros(len(limits.tally_columns.tallies))
        if state.history is not None:
            used = limits.used_by(state.history.accepted, candidates, self.campaign)
        program, rows = limits.program(self.campaign.grid, self.population.most_gain)
        return RoundLimits(
            limits=limits,
            program=program,
            rows=rows,
            used=used,
            risks_taken=[state.limit_risks.get(limit.name, 0.0) for limit in limits.each],
            risk=self.campaign.overspend_risk,
            rounds_to_go=rounds_to_go,
            can_fall=(matches.falls > 0) & (not self.clips_records),
        )
