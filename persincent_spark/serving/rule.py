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
from persincent_spark.kernels.streams import HOLDOUT_STREAM, ID_KINDS, TIE_STREAM
from persincent_spark.near_matches import Spellings
from persincent_spark.serving.scalars import MASK, filter_text, hash_id, hash_text, mix, uniform

NONE = "none"
TIED = 1e-9  # a step is at the price if their efficiencies differ by less than this share
MOST_DECIMALS = 300  # of a grid, for its unit to be a float
_TERMS = ("round_to", "max_incentive", "fixed_cost", "margin", "holdout", "seed")
Offered = Mapping[Any, tuple[float, float]]  # by alternative: its cost and its benefit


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

    def cost(self, needed: int) -> int | None:
        """What an option costs the budget, if she needs so much. None if it is ruled out."""
        incentive = needed + self.margin
        incentive += -incentive % self.round_to  # up to the next multiple
        if incentive > self.max_incentive:
            return None
        return incentive + self.fixed_cost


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
        named -= {"individual", "alternative", *_ON_DEFAULT}
        if self.groups:
            named.add("group")
        counts_what_she_leaves = any(_ON_DEFAULT.get(measure) != 0 for measure in measures)
        if self.has_utilities and counts_what_she_leaves:
            named.add("default")
        return sorted(named)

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

        by_loss = sorted((o.cost * per_unit - o.worth, o) for o in options if o.cost <= most)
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
            raise InputError(f"individual {who} has no option for the control {control!r}")
        default_key, base_cost, base_gain = units.pop(str(default), (default, 0, 0))
        if control is None and (base_cost or base_gain):
            raise InputError(f"the default {default!r} has a cost or a benefit other than 0")

        known = {**columns, "individual": who}
        is_implied = not has_default and not self.has_utilities
        options = [self._priced(default_key, 0, 0, known, is_shifted=False, is_implied=is_implied)]
        for key, own_cost, own_gain in units.values():
            cost = self._payment.cost(own_cost - base_cost)
            gain = own_gain - base_gain
            if cost is not None and (gain >= 0 or cost <= 0):  # nobody is paid to lower welfare
                options.append(self._priced(key, cost, gain, known))
        return options

    def _on_grids(self, offered: Offered) -> dict[str, tuple[Any, int, int]]:
        """By name: the caller's key, and the amounts in units. NaN or None is not available."""
        units = {}
        try:
            for key, (cost, benefit) in offered.items():
                if cost is None or benefit is None or math.isnan(cost) or math.isnan(benefit):
                    continue
                cost_units = _units(cost, self.money_decimals)
                units[str(key)] = key, cost_units, _units(benefit, self.welfare_decimals)
        except (AttributeError, TypeError, ValueError, OverflowError):
            raise InputError(
                "options must map each alternative to two finite numbers, its cost and its "
                f"benefit, not {repr(offered)[:200]}"
            ) from None
        return units

    def _priced(
        self,
        key: Any,
        cost: int,
        gain: int,
        columns: Mapping[str, Any],
        *,
        is_shifted: bool = True,
        is_implied: bool = False,
    ) -> ValuedOption:
        """One option, with what the limits charge it. `is_implied`: it is no row of the input."""
        benefit = gain * 10.0**-self.welfare_decimals
        amounts = _amounts(cost * 10.0**-self.money_decimals, benefit, is_shifted)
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
        return ValuedOption(cost, is_shifted, str(key), benefit - charged, passes, key, most)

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
