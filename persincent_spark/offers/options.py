"""The arguments of `offer` and `simulate`, and of their commands.

A setting of a campaign is None unless it is given, so that a later round can tell which ones to
take over from the last. `Campaign` has the defaults of a first round.
"""

import os
from argparse import BooleanOptionalAction
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

from persincent_spark.allocation.options import (
    CongestionOption,
    LimitOptions,
    WelfareValue,
    checked_risk,
)
from persincent_spark.allocation.terms import HoldoutTerms, PaymentTerms
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, require_number
from persincent_spark.kernels.draws import LARGEST_SEED
from persincent_spark.kernels.grid import LARGEST_AMOUNT
from persincent_spark.offers.tariffs.options import AmountsOption, TariffOptions
from persincent_spark.options import (
    HelpGroup,
    Options,
    amount,
    described,
    file,
    one_of,
    option,
    parse_scale,
    probability,
    switch,
    whole_number,
)
from persincent_spark.spelling import argument
from persincent_spark.tables.options import InputTable, TableOptions

if TYPE_CHECKING:
    from persincent_spark import Offers

RULES = ("menu", "single", "tariff", "posted", "paper")
SILENCES = ("refused", "no-reply")
MOST_ROUNDS = 50
MOST_PERIODS = 100_000
MOST_CONTACTS = 2**62
_SEVERAL = "several with commas, or by repeating the flag"


def _require_in_range(name: str, value: float) -> None:
    """Amounts are multiplied and divided by each other, which must stay within a float's range."""
    if value != 0 and not 1 / LARGEST_AMOUNT <= value <= LARGEST_AMOUNT:
        raise InputError(f"{argument(name)} must lie between 1e-100 and 1e100, not {value:g}")


def _number_or_header(name: str, value: Any) -> float | str:
    if isinstance(value, str):
        if not value.strip():
            raise InputError(f"{argument(name)} must be a number, or the header of a column")
        return value
    scale = require_number(name, value, positive=True)
    _require_in_range(name, scale)
    return scale


def _share(name: str, value: Any) -> float:
    share = require_number(name, value)
    if share > 1:
        raise InputError(f"{argument(name)} is a share of at most 1, not {share:g}")
    return share


def _scale(text: str) -> Any:
    return option(None, text, check=_number_or_header, type=parse_scale, metavar="MU|COL")


def _relative_error(name: str, value: Any) -> float:
    error = require_number(name, value)
    if error > 1:
        raise InputError(
            f"{argument(name)} is a share of at most 1, such as 0.1 for 10%, not {error:g}"
        )
    return error


def _turnover(text: str) -> Any:
    return option(None, text, check=_share, type=probability, metavar="P")


def _lasting_switch(text: str, action: Any = "store_true") -> Any:
    """A switch that stays as it was in the last round, unless it is given."""
    return option(None, text, check=lambda _, value: bool(value), action=action)


@dataclass(frozen=True)
class _Budget(Options):
    budget: float = field(
        metadata=described(
            "for the whole campaign", check=require_number, flag="--budget", type=float, metavar="Q"
        )
    )


@dataclass(frozen=True)
class _BudgetOrNone(Options):
    budget: float | None = amount("for the whole campaign; a given tariff needs none", "Q")


@dataclass(frozen=True, kw_only=True)
class _Basics(Options):
    scale: float | str | None = _scale(
        "the Gumbel scale of the random terms, in money, or the column of each one's own "
        "(default: a drawn table's utility_scale)"
    )
    overspend_risk: float | None = option(
        None,
        "the chance that accepted offers may pass the budget (default: 0.05)",
        check=checked_risk,
        type=probability,
        metavar="P",
    )
    min_incentive: float | None = amount("make no smaller offer")


@dataclass(frozen=True, kw_only=True)
class FieldOptions(WelfareValue):
    """How far the people may be from the model, and what welfare is worth."""

    help_group = HelpGroup.FURTHER

    model_error: float | None = option(
        None,
        "the relative standard error of people's response; 0 for an exact model (default: that of "
        "the table's fit)",
        check=_relative_error,
        type=probability,
        metavar="P",
    )
    turnover: float | None = _turnover(
        "plan for this share of people having new random terms since the survey"
    )
    max_price: float | None = amount("buy no welfare at a higher marginal cost", "P", positive=True)
    periods: int | None = whole_number(
        "the choice recurs this often, and is paid each time (default: 1)",
        least=1,
        most=MOST_PERIODS,
    )


@dataclass(frozen=True, kw_only=True)
class ContactOptions(Options):
    """What it takes to send someone her offers."""

    help_group = HelpGroup.LIMITS

    max_contacts: int | None = whole_number(
        "the most people who get an offer in a round", most=MOST_CONTACTS
    )
    contact_cost: float | None = amount("charged to the budget for each person who gets an offer")


@dataclass(frozen=True, kw_only=True)
class AnswerOptions(Options):
    """How answers come about, and what is learnt from them."""

    help_group = HelpGroup.FURTHER

    refit: bool | None = _lasting_switch(
        "from round 2, learn the scale from the answers (default: if the model's error is known)",
        BooleanOptionalAction,
    )
    independent_answers: bool | None = _lasting_switch(
        "the people whom a weighted record stands for answer each for herself"
    )


@dataclass(frozen=True, kw_only=True)
class SilenceOption(Options):
    """For real answers, which can be missing."""

    help_group = HelpGroup.FURTHER

    silence: str | None = one_of(
        SILENCES, "what it means not to be in the responses (default: refused)"
    )


@dataclass(frozen=True, kw_only=True)
class _Holdout(HoldoutTerms):
    help_group = HelpGroup.LIMITS

    seed: int | None = whole_number("draws the hold-out", "S", most=LARGEST_SEED)


@dataclass(frozen=True, kw_only=True)
class CampaignOptions(
    AnswerOptions, TariffOptions, _Holdout, ContactOptions, PaymentTerms, FieldOptions, _Basics
):
    """The settings that `offer` and `simulate` share."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for each in fields(self):
            value = getattr(self, each.name)
            if isinstance(value, float):
                _require_in_range(each.name, value)


@dataclass(frozen=True, kw_only=True)
class RuleOptions(Options):
    """How offers are made."""

    rule: str | None = one_of(RULES, "how to offer (default: menu)")
    rounds: int | None = whole_number(
        "plan offers that rise over this many rounds (default: 1)", least=1, most=MOST_ROUNDS
    )


@dataclass(frozen=True, kw_only=True)
class OfferSettings(SilenceOption, RuleOptions, CampaignOptions, _BudgetOrNone):
    """The options that a round's summary keeps as they are, and that the next round inherits."""


@dataclass(frozen=True, kw_only=True)
class CampaignFiles(AmountsOption, CongestionOption, LimitOptions):
    """The tables that a campaign reads beside its input."""

    @property
    def tables(self) -> list[Any]:
        """None for those that were not given."""
        congestion = None if callable(self.congestion) else self.congestion
        return [self.limits, self.group_budgets, self.amounts, congestion]


@dataclass(frozen=True, kw_only=True)
class LaterRoundOptions(Options):
    """What a round after the first goes on from."""

    previous: "Offers | str | os.PathLike[str] | None" = file(
        "the last round; its settings stay unless they are given", "DIR"
    )
    responses: TableLike | None = file("who accepted which alternative in that round")
    close: bool = switch("take those answers, offer nothing, and list whom to pay")


@dataclass(frozen=True)
class OfferArguments(
    TableOptions, EngineOptions, LaterRoundOptions, CampaignFiles, OfferSettings, InputTable
):
    """Of `offer`."""


@dataclass(frozen=True, kw_only=True)
class _Plays(Options):
    rule: str | Sequence[str] = option(
        "menu",
        f"menu (default), single, tariff, posted or paper; {_SEVERAL}",
        action="append",
        metavar="R",
    )
    rounds: int | Sequence[int] = option(
        1, f"of rising offers (default: 1); {_SEVERAL}", action="append", metavar="N"
    )


@dataclass(frozen=True, kw_only=True)
class TruthOptions(Options):
    """How a simulation comes by the true utilities."""

    seed: int = whole_number(
        "for the draws, the hold-out, and the order in which acceptances are paid",
        "S",
        default=0,
        most=LARGEST_SEED,
    )
    replications: int = whole_number(
        "draw this many times, and give means with 95% intervals", "K", default=1, least=1
    )
    true_scale: float | str | None = _scale("draw at this scale, while offers assume the other")
    true_turnover: float | None = _turnover(
        "draw with this turnover, while offers plan for the other"
    )


@dataclass(frozen=True)
class SimulateArguments(
    TableOptions,
    EngineOptions,
    TruthOptions,
    _Plays,
    CampaignFiles,
    CampaignOptions,
    _Budget,
    InputTable,
):
    """Of `simulate`."""
