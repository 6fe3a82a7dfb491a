"""The rule: a run's prices, and how they decide one individual. It imports no library.

She gets the option with the most `benefit − efficiency × cost − the charges of the limits`, where
`efficiency` is the budget's price in welfare per unit of money. docs/serving.md explains ties.

This file repeats, for single values, what `allocation/terms.py` and `allocation/limits/measures.py`
do for arrays. A new term belongs in `_TERMS` and `_Payment`, and a new measure in `_amounts`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

from persincent_spark.errors import InputError, suggestion
from persincent_spark.kernels.streams import (
    ARM_STREAM,
    EXPLORE_STREAM,
    HOLDOUT_STREAM,
    ID_KINDS,
    TIE_STREAM,
)
from persincent_spark.near_matches import Spellings
from persincent_spark.serving.scalars import MASK, filter_text, hash_id, hash_text, mix, uniform

NONE = "none"
TIED = 1e-9  # a step is at the price if their efficiencies differ by less than this share
MOST_DECIMALS = 300  # of a grid, for its unit to be a float
_TERMS = ("round_to", "max_incentive", "fixed_cost", "margin", "holdout", "seed", "explore")
# By alternative: its cost and its benefit; with redemption, its face value, benefit and chance.
Offered = Mapping[Any, tuple[float, float] | tuple[float, float, float]]


def _amounts(spend: float, gain: float, is_shifted: bool) -> dict[str, float]:
    """One person's amount of each built-in measure, on one of her options."""
    return {"spend": spend, "gain": gain, "shifted": 1.0 if is_shifted else 0.0, "people": 1.0}


_ON_DEFAULT = _amounts(spend=0.0, gain=0.0, is_shifted=False)


@dataclass(frozen=True)
class _Payment:
    """The terms that say what one person may be paid, in money units."""

    margin: int
    round_to: int
    max_incentive: float
    fixed_cost: int

    @classmethod
    def of(cls, terms: Mapping[str, Any], money_unit: Fraction) -> "_Payment":
        units = {name: Fraction(repr(value)) / money_unit for name, value in terms.items()}
        most = math.floor(units["max_incentive"]) if "max_incentive" in units else math.inf
        return cls(
            margin=math.ceil(units.get("margin", 0)),
            round_to=math.ceil(units.get("round_to", 0)) or 1,
            max_incentive=most,
            fixed_cost=math.ceil(units.get("fixed_cost", 0)),
        )

    def incentive(self, needed: int) -> int | None:
        """What she is offered, if she needs so much. None if that is ruled out."""
        incentive = needed + self.margin
        incentive += -incentive % self.round_to  # up to the next multiple
        return None if incentive > self.max_incentive else incentive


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


class ValuedOption(NamedTuple):
    """One of an individual's alternatives. Of two that are worth the same, the lesser wins."""

    cost: int  # to the budget, in money units
    is_shifted: bool
    name: str
    worth: float  # before the budget's price
    passes: int  # a hash of the filters that it passes
    key: Any  # as the caller names it
    most: float = math.inf  # that it may cost in money, by the caps of those filters
    if_redeemed: int = 0  # what it adds to `cost` if it is used
    is_loss: bool = False  # whether it costs something and gains less than nothing


class _GivenOption(NamedTuple):
    """An option as the caller gave it, with its amounts in units."""

    key: Any
    cost: int
    benefit: int
    chance: float = 1.0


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

    def __post_init__(self) -> None:
        prices = [self.price, *(self.groups or {}).values()]
        shares = [price.share for price in prices]
        shares += [share for by_name in self.ties.values() for share in by_name.values()]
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

    @cached_property
    def columns(self) -> list[str]:
        """What must be known of an individual, beside her id and her options."""
        measures = {each.measure for each in self.charges}
        named = measures.union(*(each.where for each in self.charges))
        named -= {"individual", "alternative", *_ON_DEFAULT, *self._uses}
        if self.groups:
            named.add("group")
        counts_what_she_leaves = any(_ON_DEFAULT.get(measure) != 0 for measure in measures)
        if self.has_utilities and counts_what_she_leaves:
            named.add("default")
        return sorted(named)

    @property
    def has_redemption(self) -> bool:
        """Whether each option has a chance of being used, and is paid only then."""
        return self.options.get("redemption") is not None

    @cached_property
    def _uses(self) -> set[str]:
        """The measures that count expected redemptions."""
        measures = {each.measure for each in self.charges if self.has_redemption}
        return {name for name in measures if name.casefold() == "redemptions"}

    @cached_property
    def money_unit(self) -> Fraction:
        """What costs are whole multiples of."""
        return Fraction(10) ** -self.money_decimals

    @cached_property
    def _payment(self) -> _Payment:
        return _Payment.of(self.terms, self.money_unit)

    @cached_property
    def _by_filter(self) -> dict[tuple[str, ...], dict[str | None, list[int]]]:
        """The charges' numbers, by their filter's columns and by each value of the first."""
        found: dict[tuple[str, ...], dict[str | None, list[int]]] = {}
        for at, charge in enumerate(self.charges):
            values: list[Any] = next(iter(charge.where.values()), [None])
            for value in values:
                found.setdefault(tuple(charge.where), {}).setdefault(value, []).append(at)
        return found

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

    def decide(
        self,
        individual: object,
        offered: Offered,
        columns: Mapping[str, Any],
        raised: float = 0.0,
        most: float = math.inf,
    ) -> ValuedOption:
        """Her option. A pacer has `raised` the efficiency, and has at `most` so many units left."""
        for name in self.columns:
            if name not in columns:
                raise InputError(
                    f"this policy needs each individual's {name}: pass it as a keyword"
                    + suggestion(name, list(columns))
                )
        options = self._options(individual, offered, columns)
        key = hash_id(individual, self.ids)
        seed = self.terms.get("seed", 0)
        holdout = self.terms.get("holdout")
        if holdout and uniform(key, seed, HOLDOUT_STREAM) < holdout:
            return options[0]
        explore = self.terms.get("explore")
        if explore and uniform(key, seed, EXPLORE_STREAM) < explore:
            drawn = max(
                options, key=lambda o: uniform(mix(key + hash_text(o.name)), seed, ARM_STREAM)
            )
            return drawn if drawn.cost + drawn.if_redeemed <= most else options[0]
        # Nobody is paid to lower welfare.
        options = [each for each in options if not each.is_loss]

        group = ""
        price = self.price
        if self.groups:
            group = self.spelt("group", filter_text(columns["group"]))
            price = self.groups.get(group, self.price)
        if self.most_cost is not None:
            dearest = self.most_cost.in_group(group)
            options = [each for each in options if self._fits(each.cost, min(each.most, dearest))]
        draw = uniform(key, seed, TIE_STREAM) if price.share or self.ties else 0.0
        is_served = (draw + price.offset) % 1 < price.share
        efficiency = max(price.efficiency + raised, 0.0) * (1 - TIED if is_served else 1 + TIED)
        per_unit = efficiency * 10.0**-self.money_decimals

        fitting = (o for o in options if o.cost + o.if_redeemed <= most)
        by_loss = sorted((o.cost * per_unit - o.worth, o) for o in fitting)
        least_loss = by_loss[0][0]
        tied = [option for loss, option in by_loss if loss <= least_loss + self.tolerance]
        if self.ties and len(tied) > 1:
            return self._drawn(tied, group, draw)
        return tied[0]

    def _fits(self, cost: int, most: float) -> bool:
        return cost <= 0 or float(cost * self.money_unit) <= most

    def _drawn(self, tied: Sequence[ValuedOption], group: str, draw: float) -> ValuedOption:
        """In a known class of ties, the option that she draws. Or else the first."""
        by_name = {option.name if option.is_shifted else "": option for option in tied}
        hashed = sum(mix(hash_text(name) + option.passes) for name, option in by_name.items())
        if self.groups and group in self.groups:
            hashed += hash_text(group)
        shares = self.ties.get(f"{hashed & MASK:x}", {})
        for name, (start, end) in intervals(shares).items():
            if start <= draw < end and name in by_name:
                return by_name[name]
        return tied[0]

    def _options(
        self, who: object, offered: Offered, columns: Mapping[str, Any]
    ) -> list[ValuedOption]:
        """Her default, then each option that the terms leave open."""
        control = self.options.get("control")
        if self.has_utilities:
            default = columns.get("default", NONE)
        else:
            default = control or NONE
        units = self._on_grids(offered)
        has_default = str(default) in units
        if not has_default and control not in (None, NONE):
            raise InputError(f"customer {who} has no option for the control {control!r}")
        base = units.pop(str(default), None) or _GivenOption(default, 0, 0)
        if control is None and (base.cost or base.benefit):
            raise InputError(f"the default {default!r} has a cost or a benefit other than 0")
        if self.has_redemption and base.cost:
            raise InputError("the control has a cost, though with redemption it must be free")

        known = {**columns, "individual": who}
        is_implied = not has_default and not self.has_utilities
        unpaid = _GivenOption(base.key, 0, 0, 0.0)
        options = [self._priced(unpaid, known, is_shifted=False, is_implied=is_implied)]
        for key, cost, benefit, chance in units.values():
            incentive = self._payment.incentive(cost - base.cost)
            if incentive is not None:
                option = _GivenOption(key, incentive, benefit - base.benefit, chance)
                is_wanted = (
                    self.terms.get("explore") or option.benefit >= 0 or self._cost(option) <= 0
                )
                if is_wanted:
                    options.append(self._priced(option, known))
        return options

    def _on_grids(self, offered: Offered) -> dict[str, _GivenOption]:
        """By name. A cost or a benefit that is NaN or None marks what is not available."""
        units = {}
        count = 3 if self.has_redemption else 2
        try:
            for key, values in offered.items():
                if len(values) != count:
                    raise ValueError
                cost, benefit = values[0], values[1]
                if cost is None or benefit is None or math.isnan(cost) or math.isnan(benefit):
                    continue
                units[str(key)] = _GivenOption(
                    key,
                    _units(cost, self.money_decimals),
                    _units(benefit, self.welfare_decimals),
                    float(values[-1]) if count == 3 else 1.0,
                )
        except (AttributeError, TypeError, ValueError, OverflowError):
            what = "two finite numbers, its cost and its benefit"
            if self.has_redemption:
                what = (
                    "three finite numbers: its face value, its benefit and its chance of being used"
                )
            raise InputError(
                f"options must map each alternative to {what}, not {repr(offered)[:200]}"
            ) from None
        if self.has_redemption:
            for name, option in units.items():
                if not 0 <= option.chance <= 1:
                    raise InputError(f"the chance of {name} is not from 0 to 1: {option.chance}")
                if option.cost < 0:
                    raise InputError(f"the face value of {name} is negative")
        return units

    def _cost(self, offer: _GivenOption) -> int:
        """To the budget, on average."""
        mean = round(offer.cost * offer.chance) if self.has_redemption else offer.cost
        return mean + self._payment.fixed_cost

    def _priced(
        self,
        option: _GivenOption,
        columns: Mapping[str, Any],
        *,
        is_shifted: bool = True,
        is_implied: bool = False,
    ) -> ValuedOption:
        """With what the limits charge it. `is_implied`: it is no row of the input."""
        key, incentive, gain, chance = option
        cost = self._cost(option) if is_shifted else 0
        if_redeemed = incentive + self._payment.fixed_cost - cost if is_shifted else 0
        benefit = gain * 10.0**-self.welfare_decimals
        amounts = _amounts(cost * 10.0**-self.money_decimals, benefit, is_shifted)
        for measure in self._uses:
            amounts[measure] = chance
        charged = 0.0
        passes = 0
        most = math.inf
        for at in self._charges_on(key, columns, is_implied):
            charge = self.charges[at]
            if charge.measure in amounts:
                charged += charge.price * amounts[charge.measure]
            elif not is_implied:
                charged += charge.price * _column_amount(charge.measure, key, columns)
            if charge.where:
                passes += mix(at + 1)
            if self.most_cost is not None and (cap := self.most_cost.charges[at]) is not None:
                most = min(most, cap)
        worth, is_loss = benefit - charged, gain < 0 < cost
        return ValuedOption(
            cost, is_shifted, str(key), worth, passes, key, most, if_redeemed, is_loss
        )

    def _charges_on(self, key: Any, columns: Mapping[str, Any], is_implied: bool) -> list[int]:
        """The numbers of the charges whose filter one option passes."""
        found = []
        for names, by_value in self._by_filter.items():
            texts = {n: self.spelt(n, filter_text(_value(n, key, columns))) for n in names}
            if is_implied and "alternative" not in names:
                continue
            for at in by_value.get(texts[names[0]] if names else None, ()):
                if all(texts[name] in values for name, values in self.charges[at].where.items()):
                    found.append(at)
        return found


def intervals(shares: Mapping[str, float]) -> dict[str, tuple[float, float]]:
    """The draws that lead to each alternative in a class of ties."""
    found = {}
    start = 0.0
    for name in sorted(shares):
        end = start + shares[name]
        found[name] = start, end
        start = end
    return found


def _units(amount: float, decimals: int) -> int:
    power = float(10 ** abs(decimals))
    return round(float(amount) * power if decimals >= 0 else float(amount) / power)


def _value(column: str, key: Any, columns: Mapping[str, Any]) -> Any:
    """Her value in a column, on the alternative `key`."""
    given = key if column == "alternative" else columns[column]
    return given.get(key) if isinstance(given, Mapping) else given


def _column_amount(measure: str, key: Any, columns: Mapping[str, Any]) -> float:
    try:
        amount = float(_value(measure, key, columns))
    except (TypeError, ValueError):
        amount = math.nan
    if not math.isfinite(amount):
        raise InputError(f"the measure {measure} must be a finite number for each alternative")
    return amount
