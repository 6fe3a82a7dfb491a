"""From a campaign's input and its state to a round's prices and offers.

`offer`, `simulate` and `verify` all take this path: `CampaignSetup` holds what never changes,
`CampaignState` what the rounds so far have done, and `RoundPlan` what the next is made from.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.limits.rules import columns_of
from persincent_spark.display import listed, number
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.grid import as_written
from persincent_spark.kernels.spend import Spend
from persincent_spark.kernels.streams import MIXED
from persincent_spark.offers.assessor import Assessor
from persincent_spark.offers.balance import PriceBalance, UnmetLimitsError, rounded_price
from persincent_spark.offers.campaign import Campaign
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
from persincent_spark.offers.history import History
from persincent_spark.offers.limits import ExpandedLimits, RoundLimits, rules_of
from persincent_spark.offers.model import ModelColumns
from persincent_spark.offers.pricer import Pricer, RoundPrices
from persincent_spark.offers.sample import CandidateSample
from persincent_spark.offers.search import GenerositySearch, even_sample
from persincent_spark.progress import stage
from persincent_spark.tables.ids import has_numbers, id_kind
from persincent_spark.tables.model_columns import ERROR
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.rows import Rows, read_rows

MOST_WORTH = 1e5  # a worth of this many budgets or scales buys all that can be bought
LEAST_GAIN = 1e-100  # in place of a smaller one, so that a price stays finite
NEGLIGIBLE_GAIN = 1e-15  # as a share of the largest


def read_input(
    engine: Engine,
    table: TableLike,
    options: TableOptions,
    settings: Mapping[str, Any],
    optional: Sequence[str] = (),
) -> Rows:
    """The columns that a campaign with these settings needs."""
    scales = scales_to_read(settings)
    extras = [columns_of(rules_of(settings, "limits")), ModelColumns()]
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

    @cached_property
    def highest_price(self) -> float:
        """The price beyond which nothing changes."""
        population = self.population
        largest = max(self.campaign.budget, self.campaign.scale.most)
        worth = MOST_WORTH * self.pricer.rules.rounds * largest
        gain = max(population.least_gain, population.most_gain * NEGLIGIBLE_GAIN, LEAST_GAIN)
        return rounded_price(worth / gain)

    @cached_property
    def _most_price(self) -> float:
        """The highest that may be paid. A posted rate costs more than itself at the margin."""
        allowed = self.campaign.max_price
        if allowed is None or allowed >= self.highest_price:
            return self.highest_price
        if not self.pricer.is_posted:
            return allowed
        return rounded_price(CandidateSample.even(self.pricer, self._narrow).best_rate(allowed))

    @cached_property
    def _error_sample(self) -> pa.Table | None:
        return even_sample(self.candidates) if self.error else None

    def _assessor(self, pricer: Pricer) -> Assessor:
        return Assessor(pricer, self.error, self._error_sample)

    @cached_property
    def _narrow(self) -> Frame:
        return self.pricer.narrow(self.candidates)

    def make(self) -> RoundOffers:
        """The round, at the most generous prices."""
        with stage("searching for the price"):
            prices, spend = self.find_prices()
        with stage("making the offers"):
            return self._offers(prices, spend)

    def make_at(self, prices: RoundPrices) -> RoundOffers:
        """The round, at prices that are known."""
        return self._offers(prices, self.assess(prices))

    def _offers(self, prices: RoundPrices, spend: Spend) -> RoundOffers:
        added = [("incentive", pa.float64()), ("acceptance_probability", pa.float64())]
        schema = pa.schema([*self.candidates.schema, *added])
        offered = self.candidates.map(partial(self.pricer.offers, prices), schema, by="individual")
        return RoundOffers(as_offers(offered), spend, spend.risk(self.pricer.rules.left), prices)

    def assess(self, prices: RoundPrices) -> Spend:
        """One pass: what to expect at these prices."""
        if not prices.price:
            return Spend()
        (spend,) = self._assessor(self.pricer).assess(self._narrow, [prices])
        return spend

    def fewest_contacts(self, prices: RoundPrices) -> int:
        """About how few contacts would keep 95% of the round's expected gain."""
        return math.ceil(CandidateSample.even(self.pricer, self._narrow).fewest_contacts(prices))

    def find_prices(self) -> tuple[RoundPrices, Spend]:
        """The most generous prices that the budget, the contacts and the limits afford."""
        pricer = self.pricer
        if not self.population.most_gain:
            return RoundPrices(0.0), Spend()
        has_only_a_budget = pricer.limits is None and self.campaign.max_contacts is None
        if pricer.is_posted or has_only_a_budget:
            best = self._search(pricer).most_generous(self._narrow)
            return RoundPrices(best.value if best.spend.offers else 0.0), best.spend
        if pricer.rules.left <= 0 or not self._narrow.count():
            return RoundPrices(0.0), Spend()
        return self._balanced_prices()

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

    def _balanced_prices(self) -> tuple[RoundPrices, Spend]:
        pricer = self.pricer
        alone = self._search(replace(pricer, limits=None)).estimated(self._narrow)
        start = RoundPrices(alone.value if alone.spend.offers else self._most_price)
        matches = self.population.matches
        touched = matches.varies if matches else np.zeros(0, dtype=np.int64)
        contacts = np.inf if self.campaign.max_contacts is None else self.campaign.max_contacts
        while True:
            balance = PriceBalance(self._assessor(pricer), self.risk, self._most_price, contacts)
            try:
                return balance.run(self._narrow, touched, start)
            except UnmetLimitsError as unmet:
                assert pricer.limits is not None
                self._refuse_or_warn(unmet, pricer.limits)
                pricer = replace(pricer, limits=pricer.limits.without(unmet.rows))

    def _refuse_or_warn(self, unmet: UnmetLimitsError, limits: RoundLimits) -> None:
        """Refuse a first round. A later one goes on, since its answers must still be paid."""
        labels = {at: row.label for at, row in enumerate(limits.program.rows)} | {-1: "the budget"}
        misses = [
            f"{labels[at]} (by about {number(short)})"
            for at, short in zip(unmet.rows, unmet.shortfalls, strict=True)
        ]
        missed = listed(misses, 5)
        others = [labels[at] for at in unmet.binding if at not in unmet.rows]
        beside = f", beside {listed(others, 5)}" if others else ""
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

    @classmethod
    def of(
        cls,
        rows: Rows,
        settings: Mapping[str, Any],
        *,
        keep_valid: bool = False,
        takes_answers: bool = False,
        literal_limits: bool = False,
    ) -> "CampaignSetup":
        """Check the rows and find the candidates, in one pass."""
        settings = {**settings, "ids": _named_kind(rows, settings.get("ids"))}
        limits = ExpandedLimits.of(settings, rows, literal=literal_limits)
        has_error = settings.get("model_error", ERROR in rows.frame.schema.names)
        may_learn = bool(settings.get("refit", has_error))
        population = find_candidates(
            rows,
            settings,
            limits.tally_columns if limits else None,
            keep_valid=keep_valid or (takes_answers and may_learn),
        )
        if limits and population.matches:
            limits.check(population.matches)
        return cls(rows, population, Campaign.of(settings, population.scales[SCALE]), limits)

    @property
    def model_error(self) -> float | None:
        """The relative standard error of people's response, before any answer, if it is known."""
        given = self.campaign.model_error
        return self.population.fit_error if given is None else given

    @property
    def learns(self) -> bool:
        """Whether later rounds are priced on what the answers suggest."""
        refit = self.campaign.refit
        return bool(self.model_error) if refit is None else refit

    def posted_plan(self) -> RoundPlan:
        """The baseline's only round."""
        return replace(self, campaign=self.campaign.as_posted()).plan(CampaignState())

    def plan(self, state: CampaignState, *, is_closed: bool = False) -> RoundPlan:
        """The next round. After the last one, it has no money."""
        campaign = self.campaign
        candidates = self.population.candidates
        rounds_to_go = max(campaign.rounds - state.number + 1, 1)
        left = 0
        if state.number <= campaign.rounds and not is_closed:
            left = max((as_written(campaign.budget) - state.committed) // campaign.grid.unit, 0)
            if state.scale_factor != 1:
                scale = replace(campaign.scale, factor=state.scale_factor)
                campaign = replace(campaign, scale=scale)
                if not self.model_error:  # see `learning`
                    candidates = self.population.at_factor(state.scale_factor)

        pricer = Pricer(
            rules=campaign.offer_rules(left, rounds_to_go),
            grid=campaign.grid,
            scale=campaign.scale,
            is_posted=campaign.rule == "posted",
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
        return RoundPlan(campaign, self.population, candidates, pricer, risk, state.number, error)

    def _limits_left(
        self, state: CampaignState, candidates: Frame, rounds_to_go: int
    ) -> RoundLimits | None:
        limits = self.limits
        if limits is None:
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
        )
