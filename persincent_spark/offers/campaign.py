"""A campaign's settings, its scale, and the money grid that they call for.

Until the input has been read, the scale is not known. The settings are then a dict from
`check_settings`, which holds only those that were given, under the keys of a summary's `settings`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.limits.totals import Limit
from persincent_spark.allocation.terms import Terms
from persincent_spark.documents import typed
from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.kernels import pricing
from persincent_spark.kernels.grid import Grid, as_written
from persincent_spark.kernels.segments import Floats
from persincent_spark.offers.columns import Accounts
from persincent_spark.offers.options import (
    AnswerOptions,
    ContactOptions,
    FieldOptions,
    OfferSettings,
    SilenceOption,
)
from persincent_spark.offers.tariffs.options import TariffOptions
from persincent_spark.offers.tariffs.shape import POSTED, TariffShape
from persincent_spark.options import pick
from persincent_spark.spelling import spell

TARIFF = "tariff"
FAIR = "fair tariff"  # the rule of a baseline, which users do not name
TARIFFS = (TARIFF, "posted", FAIR)
# With their names in messages.
ONE_ROUND = {"paper": "the paper's rule", "posted": "a posted rate", TARIFF: "a tariff"}
# A summary has these settings even if they were not given. Only `round_to` may be null.
ALWAYS_STORED = ("scale", "rule", "rounds", "overspend_risk", "min_incentive", "round_to")
LIMIT_SETTINGS = ("limits", "group_budgets")  # each is a list of rules, as fields of `Limit`
FILE_SETTINGS = ("amounts", "congestion")  # each says where such a table was read from
NO_BUDGET = 2**200  # units
MOST_SCALES = 1e13  # a larger budget would leave its grid no digits for the offers
DIGITS = 6  # unrounded offers end at about a millionth of the scale
_PAPERS_TERMS = ("round_to", "holdout", "seed")  # its queue can keep no others


def check_settings(**values: Any) -> dict[str, Any]:
    """Those of `values` that are settings of a campaign and are not None, checked."""
    settings = dict(vars(pick(OfferSettings, values)))
    settings["ids"] = Terms(ids=values.get("ids")).ids
    for name in LIMIT_SETTINGS:
        if values.get(name) is not None:
            typed(list[Limit], values[name], name)
            settings[name] = values[name]
    for name in FILE_SETTINGS:
        settings[name] = typed(str | None, values.get(name), name)
    return {name: value for name, value in settings.items() if value is not None}


def refuse_rounds(rule: str | None, rounds: int) -> None:
    """Refuse several rounds of a rule that has one."""
    if rule is not None and rule in ONE_ROUND and rounds > 1:
        raise InputError(
            f"{ONE_ROUND[rule]} does not learn from refusals, so it has one round: for more, "
            f"pass {spell('rule', 'menu')} or {spell('rule', 'single')}"
        )


def refuse_unfit_for_congestion(settings: Mapping[str, Any], rounds: int) -> None:
    """Refuse what cannot be planned for one set of loads."""
    if not settings.get("congestion"):
        return
    if settings.get("holdout"):
        raise InputError(
            f"{spell('congestion')} does not take {spell('holdout')}: those held out would feel "
            "the others' traffic too"
        )
    if rounds > 1:
        raise InputError(
            f"with {spell('congestion')} a campaign has one round, since each would change the "
            f"delays under which earlier offers were answered. "
            f"{spell('close', True)} takes its answers"
        )


def shape_in(settings: Mapping[str, Any]) -> TariffShape | None:
    """The tariff that the input is read for, in this round or an earlier one."""
    if settings.get("eligible"):
        return TariffShape.of(settings)
    return POSTED if settings.get("rule") == "posted" else None


@dataclass(frozen=True)
class Scale:
    """The scale of the random terms in money: one number, or a column with each one's own."""

    setting: float | str  # the number, or the header in the input
    least: float
    most: float
    column: str | None = None  # where tables hold it, if it varies
    factor: float = 1.0  # on all of them, as the answers so far suggest

    @classmethod
    def of(cls, number: float) -> "Scale":
        """One scale for everybody."""
        return cls(number, number, number)

    def by_row(self, table: pa.Table) -> Floats:
        """The scale of each row's individual."""
        if self.column is None:
            return np.broadcast_to(self.most * self.factor, table.num_rows)
        return arrays.to_numpy(table[self.column]) * self.factor


@dataclass(frozen=True, kw_only=True)
class Campaign(SilenceOption, AnswerOptions, TariffOptions, ContactOptions, FieldOptions):
    """The budget and the settings of a campaign, checked."""

    budget: float | None = None  # only for a given tariff
    scale: Scale
    rule: str = "menu"
    rounds: int = 1
    overspend_risk: float = 0.05
    min_incentive: float = 0.0
    terms: Terms = field(default_factory=Terms)  # `ids` is None if their type says their kind
    limits: list[dict[str, Any]] | None = None
    group_budgets: list[dict[str, Any]] | None = None  # a `min` is a floor
    amounts: str | None = None
    congestion: str | None = None

    @classmethod
    def of(cls, settings: Mapping[str, Any], scale: Scale) -> "Campaign":
        """From checked settings, and the scale that they or the input give."""
        return pick(cls, {**settings, "scale": scale, "terms": Terms.of(settings)})

    def __post_init__(self) -> None:
        super().__post_init__()
        if unfit := self._unfit_for_rule():
            raise InputError(
                f"{ONE_ROUND[self.rule]} does not take {spell(unfit[0])}: pass "
                f"{spell('rule', 'menu')} or {spell('rule', 'single')}"
            )
        if self.budget and self.budget > MOST_SCALES * self.scale.most:
            raise InputError(
                f"the budget, {self.budget:g}, is more than {MOST_SCALES:g} times the scale, "
                f"{self.scale.most:g}: are both in the same money?"
            )
        round_to = self.terms.round_to
        if round_to and (as_written(round_to) / self.grid.unit).denominator != 1:
            raise InputError(
                f"{spell('round_to', round_to)} has finer digits than this budget's money "
                f"grid, 1e{-self.grid.decimals}"
            )

    def _unfit_for_rule(self) -> list[str]:
        """The settings that were given, and that the rule cannot keep."""
        if self.rule not in ONE_ROUND:
            return []
        unfit = [each.name for each in fields(ContactOptions)]
        if self.rule == "paper":
            unfit += [name for name in self.terms.given() if name not in _PAPERS_TERMS]
            unfit += LIMIT_SETTINGS
            others = ("independent_answers", "turnover", "max_price", "periods", "congestion")
            unfit += [name for name in others if getattr(self, name)]
        given = self.settings()
        return [name for name in unfit if name in given]

    def settings(self) -> dict[str, Any]:
        """All but the budget, as a summary keeps them."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        del values["budget"], values["terms"]
        values |= self.terms.settings()
        values["scale"] = self.scale.setting
        given = {name: value for name, value in values.items() if value is not None}
        return dict.fromkeys(ALWAYS_STORED) | given

    def as_fair_tariff(self) -> "Campaign":
        """The baseline of personal offers. It has one round, and contacts nobody."""
        return replace(self, rule=FAIR, rounds=1, max_contacts=None, contact_cost=None)

    @cached_property
    def shape(self) -> TariffShape | None:
        """None unless its rule is a tariff."""
        if self.rule not in TARIFFS:
            return None
        return TariffShape.of(vars(self)) if self.rule == TARIFF else POSTED

    @property
    def has_all_moves(self) -> bool:
        """Whether people can be paid to stay, or can move unpaid."""
        return bool(self.congestion or (self.shape and self.shape.pays_all))

    @cached_property
    def accounts(self) -> Accounts:
        return Accounts.of(self.grid, self.settings())

    def money_left(self, committed: Fraction) -> int:
        """In grid units. It is negative once the budget is passed."""
        if self.budget is None:
            return NO_BUDGET
        return (as_written(self.budget) - committed) // self.grid.unit

    @cached_property
    def grid(self) -> Grid:
        """Amounts are whole units of this, and the budget has at most 15 digits of them."""
        smallest = self.scale.least
        if self.budget:
            smallest = min(smallest, self.budget)
        decimals = DIGITS - Decimal(smallest).adjusted()
        if self.terms.round_to:
            last_digit = Decimal(repr(self.terms.round_to)).normalize().as_tuple().exponent
            decimals = max(decimals, -int(last_digit))
        if self.budget:
            decimals = min(decimals, Grid.fit(self.budget).decimals)
        return Grid(decimals)

    def offer_rules(self, left: int, rounds: int) -> pricing.OfferRules:
        """For a round with `left` units uncommitted and `rounds` to go, itself included.

        This is where the terms reach the prices. Where individuals have their own scales, those
        replace the one given here.
        """
        grid = self.grid
        terms = self.terms
        multiple = grid.at_most(terms.round_to) if terms.round_to else 1
        least = grid.at_least(self.min_incentive)
        most = math.inf if terms.max_incentive is None else grid.at_most(terms.max_incentive)
        periods = self.periods or 1
        return pricing.OfferRules(
            menu=self.rule == "menu",
            scale=float(as_written(self.scale.most) / grid.unit) * self.scale.factor * periods,
            multiple=multiple * periods,
            least=(least + -least % multiple) * periods,  # up to a multiple
            left=left,
            rounds=rounds,
            most=most * periods,
            periods=periods,
            fixed=grid.at_least(terms.fixed_cost or 0.0),
            contact=grid.at_least(self.contact_cost or 0.0),
        )
