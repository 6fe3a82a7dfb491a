"""The rule: a run's prices and terms, as a policy file holds them. It imports no library."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any

from persincent_spark.errors import InputError
from persincent_spark.kernels.streams import ID_KINDS
from persincent_spark.near_matches import Spellings
from persincent_spark.serving.pacing.plan import PacingPlan
from persincent_spark.serving.scalars import MASK

NONE = "none"
TIED = 1e-9  # a step is at the price if their efficiencies differ by less than this share
MOST_DECIMALS = 300  # of a grid, for its unit to be a float
_TERMS = ("round_to", "max_incentive", "fixed_cost", "margin", "holdout", "seed", "explore")


def amounts_of(spend: int, gain: int, is_shifted: bool) -> dict[str, float]:
    """One person's amount of each built-in measure on one of her options, in grid units."""
    return {"spend": spend, "gain": gain, "shifted": int(is_shifted), "people": 1}


_ON_DEFAULT = amounts_of(spend=0, gain=0, is_shifted=False)


@dataclass(frozen=True)
class Price:
    """The least efficiency that is bought, and the share of the steps just at it that are."""

    efficiency: float
    share: float = 0.0
    offset: float = 0.0  # she is served if her draw plus this, modulo 1, is below the share


@dataclass(frozen=True)
class Charge:
    """Welfare that the limits take off each unit of a measure, on the rows that pass a filter."""

    measure: str
    where: dict[str, list[str]]
    price: float


@dataclass(frozen=True)
class MostCost:
    """The caps of a run that left out each option which alone passes one. So does its rule."""

    budget: float | None
    groups: dict[str, float]
    charges: list[float | None]  # for each of the rule's, on the rows that pass its filter

    def in_group(self, group: str) -> float:
        """The most that an option may cost, whatever filters it passes."""
        budget = math.inf if self.budget is None else self.budget
        return min(budget, self.groups.get(group, math.inf))


@dataclass(frozen=True, kw_only=True)
class Rule:
    """What a policy file holds. docs/format.md defines the keys."""

    price: Price
    groups: dict[str, Price] | None = None  # of those with a floor or a cap
    charges: list[Charge] = field(default_factory=list)
    tolerance: float = 0.0  # with limits: options are tied if their worth is this close,
    ties: dict[str, dict[str, float]] = field(default_factory=dict)  # and then served in shares
    most_cost: MostCost | None = None
    terms: dict[str, Any]
    money_decimals: int
    welfare_decimals: int
    ids: str  # one of ID_KINDS
    has_utilities: bool
    options: dict[str, Any]  # what the columns of a table mean
    typical_cost: float  # of a person who is paid,
    typical_efficiency: float  # and her gain for each unit of it
    plan: PacingPlan | None = None  # stored policies may lack it

    def __post_init__(self) -> None:
        prices = [self.price, *(self.groups or {}).values()]
        shares = [price.share for price in prices]
        shares += [share for by_name in self.ties.values() for share in by_name.values()]
        shares += [self.terms.get(name, 0.0) for name in ("holdout", "explore")]
        if not all(0 <= share <= 1 for share in shares):
            raise ValueError("a share is not from 0 to 1")
        if not all(name in _TERMS for name in self.terms):
            raise ValueError("a term is unknown")
        if not isinstance(self.terms.get("seed", 0), int):
            raise ValueError("the seed is not an integer")
        amounts = [self.tolerance, *self.terms.values()] + [price.efficiency for price in prices]
        if not all(0 <= amount < math.inf for amount in amounts):
            raise ValueError("an amount is negative")
        if any(isinstance(value, bool) for value in self.terms.values()):
            raise ValueError("a term is true or false")
        if min(self.typical_cost, self.typical_efficiency) <= 0:
            raise ValueError("a typical amount is not positive")
        if max(abs(self.money_decimals), abs(self.welfare_decimals)) > MOST_DECIMALS:
            raise ValueError("a grid is out of range")
        if not all(0 <= int(kind, 16) <= MASK for kind in self.ties):
            raise ValueError("a class of ties has no hash")
        if self.most_cost is not None and len(self.most_cost.charges) != len(self.charges):
            raise ValueError("most_cost does not go with the charges")
        if self.ids not in ID_KINDS:
            raise ValueError("the kind of ids is unknown")
        if self.plan is not None:
            self._check_plan(self.plan)

    def _check_plan(self, plan: PacingPlan) -> None:
        named = {at for each in plan.limits for at in (each.charge, each.per) if at is not None}
        if not named <= set(range(len(self.charges))):
            raise ValueError("a limit names no charge")
        if not {name for each in plan.limits for name in each.each} <= set(self.filtered):
            raise ValueError("a limit is on the values of no filter")
        if plan.groups.keys() != (self.groups or {}).keys():
            raise ValueError("the groups' budgets do not go with their prices")

    @cached_property
    def columns(self) -> list[str]:
        """What must be known of an individual, beside her id and her options."""
        measures = {each.measure for each in self.charges}
        named = measures.union(*(each.where for each in self.charges))
        named -= {"individual", "alternative", *_ON_DEFAULT, *self.redemption_measures}
        if self.groups:
            named.add("group")
        counts_what_she_leaves = any(_ON_DEFAULT.get(measure) != 0 for measure in measures)
        if self.has_utilities and counts_what_she_leaves:
            named.add("default")
        return sorted(named)

    @cached_property
    def filtered(self) -> list[str]:
        """The columns that the charges filter on."""
        return sorted({name for each in self.charges for name in each.where})

    @cached_property
    def has_redemption(self) -> bool:
        """Whether each option has a chance of being used, and is paid only then."""
        return self.options.get("redemption") is not None

    @cached_property
    def redemption_measures(self) -> set[str]:
        """The measures that count expected redemptions."""
        measures = {each.measure for each in self.charges if self.has_redemption}
        return {name for name in measures if name.casefold() == "redemptions"}

    @cached_property
    def money_unit(self) -> Fraction:
        """What costs are whole multiples of."""
        return Fraction(10) ** -self.money_decimals

    def unit_of(self, measure: str) -> Fraction | None:
        """What a built-in measure's amounts are whole multiples of. None for any other."""
        if measure == "spend":
            return self.money_unit
        if measure == "gain":
            return Fraction(10) ** -self.welfare_decimals
        return Fraction(1) if measure in _ON_DEFAULT else None

    @cached_property
    def _named(self) -> dict[str, tuple[set[str], Spellings]]:
        """By column: the values that the rule names."""
        named = {"group": set(self.groups or ())}
        for charge in self.charges:
            for column, values in charge.where.items():
                named.setdefault(column, set()).update(values)
        return {column: (values, Spellings(column, values)) for column, values in named.items()}

    def spelt(self, column: str, text: str | None) -> str:
        """An arrival's value as the rule spells it, so that NORTH bears the price of North."""
        values, spellings = self._named[column]
        if not text or text in values or column == "individual":
            return text or ""
        found = spellings.of(text)
        if len(found) > 1:
            raise InputError(
                f"the policy has the {column} spellings {' and '.join(map(repr, found))}, and "
                f"cannot tell which {text!r} is"
            )
        return found[0] if found else text


def intervals(shares: Mapping[str, float]) -> dict[str, tuple[float, float]]:
    """The draws that lead to each alternative in a class of ties."""
    found = {}
    start = 0.0
    for name in sorted(shares):
        end = start + shares[name]
        found[name] = start, end
        start = end
    return found
