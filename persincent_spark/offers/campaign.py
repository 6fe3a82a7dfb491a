"""A campaign's settings, and the money grid that they call for."""

import math
from dataclasses import dataclass, fields, replace
from decimal import Decimal
from functools import cached_property
from typing import Any

from persincent_spark.allocation import terms as solve_terms
from persincent_spark.allocation.solution import Limit
from persincent_spark.documents import typed
from persincent_spark.errors import InputError, require_choice, require_count, require_number
from persincent_spark.kernels.grid import LARGEST_AMOUNT, Grid, as_written
from persincent_spark.kernels.pricing import Terms
from persincent_spark.offers.scales import Scale
from persincent_spark.spelling import argument, spell

RULES = ("paper", "single", "menu", "posted")
SILENCES = ("refused", "no-reply")
FIRST_SETTINGS = ("scale", "rule", "rounds", "overspend_risk", "min_incentive", "round_to")
ONE_ROUND = {"paper": "the paper's rule", "posted": "a posted rate"}
MOST_ROUNDS = 50
MOST_SCALES = 1e13  # a larger budget would leave its grid no digits for the offers
DIGITS = 6  # unrounded offers end at about a millionth of the scale
_NOT_PAPER = (
    *("max_contacts", "contact_cost", "max_incentive", "fixed_cost"),
    *("limits", "group_budgets", "independent_answers"),
)


@dataclass(frozen=True)
class Campaign:
    """The budget and the settings of a campaign, checked."""

    budget: float
    scale: Scale
    rule: str = "menu"
    rounds: int = 1
    overspend_risk: float = 0.05
    min_incentive: float = 0.0
    round_to: float | None = None
    max_contacts: int | None = None
    contact_cost: float | None = None
    max_incentive: float | None = None
    fixed_cost: float | None = None
    holdout: float | None = None
    seed: int | None = None
    limits: list[dict[str, Any]] | None = None  # the rules, as fields of `Limit`
    group_budgets: list[dict[str, Any]] | None = None  # the same; a `min` is a floor
    refit: bool | None = None
    independent_answers: bool | None = None
    silence: str | None = None
    ids: str | None = None  # the kind of ids that it draws from, if not that of their type

    @classmethod
    def of(cls, settings: dict[str, Any], scale: Scale) -> "Campaign":
        """From checked settings, and the scale that they or the input give."""
        own: dict[str, Any] = settings | {"scale": scale}
        return cls(**own)

    def settings(self) -> dict[str, Any]:
        """All but the budget, as a summary keeps them."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        del values["budget"]
        given = {n: v for n, v in values.items() if n in FIRST_SETTINGS or v is not None}
        return given | {"scale": self.scale.setting}

    def as_posted(self) -> "Campaign":
        """The baseline: one rate for everybody, at the same risk. It contacts nobody."""
        return replace(self, rule="posted", rounds=1, max_contacts=None, contact_cost=None)

    def __post_init__(self) -> None:
        lacking = {"paper": _NOT_PAPER, "posted": ("max_contacts", "contact_cost")}
        for name in (
            n
            for n in lacking.get(self.rule, ())
            if getattr(self, n) is not None and getattr(self, n) is not False
        ):
            raise InputError(
                f"{ONE_ROUND[self.rule]} does not take {spell(name)}: pass "
                f"{spell('rule', 'menu')} or {spell('rule', 'single')}"
            )
        if self.budget > MOST_SCALES * self.scale.most:
            raise InputError(
                f"the budget, {self.budget:g}, is more than {MOST_SCALES:g} times the scale, "
                f"{self.scale.most:g}: are both in the same money?"
            )
        if self.round_to and (as_written(self.round_to) / self.grid.unit).denominator != 1:
            raise InputError(
                f"{spell('round_to', self.round_to)} has finer digits than this budget's money "
                f"grid, 1e{-self.grid.decimals}"
            )

    @cached_property
    def grid(self) -> Grid:
        """Amounts are whole units of this, and the budget has at most 15 digits of them."""
        least = self.scale.least
        decimals = DIGITS - Decimal(min(least, self.budget or least)).adjusted()
        if self.round_to:
            last = Decimal(repr(self.round_to)).normalize().as_tuple().exponent
            decimals = max(decimals, -int(last))
        return Grid(min(decimals, Grid.fit(self.budget).decimals) if self.budget else decimals)

    def terms(self, left: int, rounds: int) -> Terms:
        """For a round with `left` units uncommitted and `rounds` to go, itself included.

        Where individuals have their own scales, those replace the one in these terms.
        """
        multiple = self.grid.at_most(self.round_to) if self.round_to else 1
        least = -(-self.grid.at_least(self.min_incentive) // multiple) * multiple
        scale = float(as_written(self.scale.most) / self.grid.unit) * self.scale.factor
        most = math.inf if self.max_incentive is None else self.grid.at_most(self.max_incentive)
        costs = (self.grid.at_least(each or 0.0) for each in (self.fixed_cost, self.contact_cost))
        return Terms(self.rule == "menu", scale, multiple, least, left, rounds, most, *costs)


def check_settings(**settings: Any) -> dict[str, Any]:
    """The settings that are not None, checked."""
    checked: dict[str, Any] = {}
    for name, value in settings.items():
        if value is None and name != "budget":
            continue
        if name == "rule":
            require_choice(name, value, RULES)
        elif name == "silence":
            require_choice(name, value, SILENCES)
        elif name in ("refit", "independent_answers"):
            value = bool(value)
        elif name in ("holdout", "seed", "ids"):
            value = getattr(solve_terms.Terms(**{name: value}), name)
        elif name in ("limits", "group_budgets"):
            typed(list[Limit], value, name)
        elif name == "max_contacts":
            value = require_count(name, value, most=2**62)
        elif name == "rounds":
            value = require_count(name, value, least=1, most=MOST_ROUNDS)
        elif name.endswith("scale") and isinstance(value, str):
            if not value.strip():
                raise InputError(f"{argument(name)} must be a number, or the header of a column")
        else:
            value = require_number(name, value, positive=name.endswith(("scale", "round_to")))
            if value and not 1 / LARGEST_AMOUNT <= value <= LARGEST_AMOUNT:
                raise InputError(
                    f"{argument(name)} must lie between 1e-100 and 1e100, not {value:g}"
                )
        checked[name] = value
    if checked.get("overspend_risk", 0) >= 1:
        raise InputError(
            f"{argument('overspend_risk')} is a probability below 1, such as 0.05 for 5%, "
            f"not {checked['overspend_risk']:g}"
        )
    return checked


def refuse_rounds(rule: str | None, rounds: int) -> None:
    """Refuse several rounds of a rule that has one."""
    if rule in ONE_ROUND and rounds > 1:
        raise InputError(
            f"{ONE_ROUND[str(rule)]} does not learn from refusals, so it has one round: for more, "
            f"pass {spell('rule', 'menu')} or {spell('rule', 'single')}"
        )
