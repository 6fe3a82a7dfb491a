"""The figures of a round of offers, and where they put the campaign."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from persincent_spark.allocation.appraisal import Appraisal
from persincent_spark.allocation.limits.totals import Limit, LimitTotals
from persincent_spark.kernels.grid import as_written
from persincent_spark.offers.campaign import TARIFFS, shape_in
from persincent_spark.offers.tariffs.cells import Cell
from persincent_spark.offers.tariffs.shape import POSTED
from persincent_spark.offers.traffic.totals import Traffic
from persincent_spark.storage.publish import NEWEST_VERSIONS
from persincent_spark.version import __version__

KIND = "offers"
# The factors on the scale at which a likelihood is kept: from an eighth to eight times.
LOG_FACTORS = np.log(2) * np.arange(-12, 13) / 4


@dataclass(frozen=True)
class CampaignLimit(LimitTotals):
    """A limit in a campaign. Its `value` is what is expected once all planned rounds are over."""

    committed: float | None  # its value from the accepted offers alone
    risk_taken: float  # the sum of the earlier rounds' `risk`, which is each round's own

    @property
    def is_full(self) -> bool:
        """Whether it is a cap with nothing left. Its price then shuts offers out, and no more."""
        return self.risk is not None and self.max is not None and (self.committed or 0) >= self.max


@dataclass(frozen=True, kw_only=True)
class RoundOutcome:
    """What an earlier round did, beside what was expected of those who replied."""

    round: int
    individuals_offered: int
    no_reply: int
    expected_acceptances: float
    acceptances: float
    expected_spend: float
    spent: float
    contact_spend: float  # a part of both
    expected_gain: float
    gain: float
    unearned_gain: float = 0.0  # with turnover: what was taken off the accepted offers' gain
    model_error: float = 0.0  # that the round was planned with


@dataclass(frozen=True, kw_only=True)
class Baseline:
    """Another way to spend the money, with all that it takes to work out its totals again."""

    expected_spend: float
    expected_gain: float
    multipliers: list[float] = field(default_factory=list)  # by row of the limits
    keeps_minimums: bool = False  # and ratios
    delays: list[list[float]] = field(default_factory=list)  # as `Delays`, with congestion


@dataclass(frozen=True, kw_only=True)
class PostedRate(Baseline):
    """The fair tariff, for personal offers."""

    rate: float


@dataclass(frozen=True, kw_only=True)
class PersonalOffers(Baseline):
    """One round of menus, for a tariff."""

    price: float


@dataclass(frozen=True, kw_only=True)
class OfferFigures:
    """The fields of `OfferSummary`, for what reads them and prints nothing."""

    format_version: int = NEWEST_VERSIONS[KIND]
    kind: str = KIND
    package_version: str = __version__
    offers: int
    expected_spend: float
    expected_gain: float
    overspend_risk: float
    individuals_offered: int
    expected_acceptances: float
    spend_deviation: float
    largest_spend: float
    expected_later_spend: float
    price: float | None
    round: int
    budget: float | None
    committed: float
    committed_gain: float
    accepted: int
    refused: int | None = None  # None if a stored round did not count these two tables
    reserve: int | None = None
    risk_taken: float
    individuals: int
    rejected: int
    settings: dict[str, Any]
    scenario: dict[str, Any] | None
    columns: dict[str, str]
    input: dict[str, Any]
    money_decimals: int
    engine: str
    closed: bool = False
    spend_interval: list[float] | None = None
    gain_interval: list[float] | None = None
    deadweight: float = 0.0
    model_error: float | None = None
    people: float | None = None
    expected_people: float | None = None
    accepted_people: float | None = None
    contacts: float | None = None
    contact_spend: float = 0.0
    contact_price: float = 0.0
    contacts_for_95_percent: int | None = None
    expected_later_gain: float = 0.0
    posted: PostedRate | None = None
    personal: PersonalOffers | None = None
    tariff: list[Cell] | None = None
    appraisal: Appraisal | None = None
    congestion: Traffic | None = None
    limits: list[CampaignLimit] | None = None
    rounds: list[RoundOutcome] = field(default_factory=list)
    unanswered: int = 0
    held_out: int = 0
    scale_factor: float = 1.0
    likelihood: list[float] | None = None
    literal_limits: bool = False  # whether its limits' filters matched the input to the letter
    # Whether every record was held to what was left of the budget and of each cap, even under a
    # published rate, or where other moves free room.
    clips_records: bool = False


def risks_run(limits: Sequence[CampaignLimit]) -> dict[str, float]:
    """By name, the risk that each limit has run once this round is over."""
    return {each.name: each.risk_taken + (each.risk or 0.0) for each in limits}


def has_weights(summary: OfferFigures) -> bool:
    """Whether its records stand for several people."""
    return "weight" in summary.columns


def is_over(summary: OfferFigures) -> bool:
    """Whether the campaign is closed, or its planned rounds have all been answered."""
    return summary.closed or summary.round > int(summary.settings["rounds"])


def has_later_rounds(summary: OfferFigures) -> bool:
    """Whether planned rounds are still to spend, so that this round's figures are only a part."""
    is_live = bool(summary.offers or summary.expected_later_spend)
    return is_live and not summary.closed and summary.round < int(summary.settings["rounds"])


def has_prices(summary: OfferFigures) -> bool:
    """Whether the limits were priced. One rate is only lowered, and a given tariff stays."""
    settings = summary.settings
    is_one_rate = settings["rule"] in TARIFFS and shape_in(settings) == POSTED
    return bool(summary.offers) and not is_one_rate and not is_given(summary)


def tariff_terms(summary: OfferFigures) -> dict[str, Any]:
    """The settings to publish with a tariff. One that was found pays nobody over the budget."""
    settings = summary.settings
    if summary.budget is None or is_given(summary):
        return settings
    left = as_written(summary.budget) - as_written(summary.committed)
    most = (left - as_written(settings.get("fixed_cost") or 0.0)) / (settings.get("periods") or 1)
    unit = Fraction(10) ** -summary.money_decimals
    most = max(most // unit * unit, Fraction())
    return settings | {"max_incentive": min(float(most), settings.get("max_incentive", math.inf))}


def is_given(summary: OfferFigures) -> bool:
    """Whether it appraises the user's own tariff."""
    return summary.tariff is not None and "amounts" in summary.settings


def whole_spend(summary: OfferFigures) -> float:
    """What the campaign has cost, and what this round and the later ones are expected to add."""
    return summary.committed + summary.expected_spend + summary.expected_later_spend


def whole_gain(summary: OfferFigures) -> float | None:
    """The same for its gain. None where the stored round does not give the later rounds'."""
    if summary.expected_later_spend and not summary.expected_later_gain:
        return None
    return summary.committed_gain + summary.expected_gain + summary.expected_later_gain


def is_cap(limit: Limit) -> bool:
    """Whether it has a maximum on a total, which holds at the campaign's risk."""
    return limit.per is None and limit.max is not None


def has_caps(summary: OfferFigures) -> bool:
    """Whether any limit `is_cap`."""
    return any(is_cap(limit) for limit in summary.limits or ())
