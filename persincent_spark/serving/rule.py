"""The rule: a run's prices, and how they decide one individual. It imports no library.

She gets the option with the most `benefit − efficiency × cost − the charges of the limits`, where
`efficiency` is the budget's price in welfare per unit of money. docs/serving.md explains ties.
"""

import math
from collections.abc import Mapping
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
_TERMS = ("round_to", "max_incentive", "fixed_cost", "margin", "holdout", "seed")
_MEASURES = ("spend", "gain", "shifted", "people")
Offered = Mapping[Any, tuple[float, float]]  # by alternative: its cost and its benefit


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
        return min(
            math.inf if self.budget is None else self.budget, self.groups.get(group, math.inf)
        )


class Option(NamedTuple):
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
        shares = [p.share for p in prices] + [s for c in self.ties.values() for s in c.values()]
        amounts = [self.tolerance, *(p.efficiency for p in prices), *self.terms.values()]
        faults = {
            "a share is not from 0 to 1": not all(0 <= share <= 1 for share in shares),
            "a term is unknown": not {*self.terms} <= {*_TERMS},
            "the seed is not an integer": not isinstance(self.terms.get("seed", 0), int),
            "an amount is negative": not all(0 <= amount < math.inf for amount in amounts),
            "a term is true or false": any(isinstance(v, bool) for v in self.terms.values()),
            "a typical amount is not positive": min(self.typical_cost, self.typical_efficiency)
            <= 0,
            "a grid is out of range": max(abs(self.money_decimals), abs(self.welfare_decimals))
            > 300,
            "a class of ties has no hash": any(not 0 <= int(c, 16) <= MASK for c in self.ties),
            "most_cost does not go with the charges": self.most_cost is not None
            and len(self.most_cost.charges) != len(self.charges),
            "the kind of ids is unknown": self.ids not in ID_KINDS,
        }
        for fault in (fault for fault, found in faults.items() if found):
            raise ValueError(fault)

    @cached_property
    def columns(self) -> list[str]:
        """What must be known of an individual, beside her id and her options."""
        named = {name for each in self.charges for name in (each.measure, *each.where)}
        named -= {*_MEASURES, "individual", "alternative"}
        # Net arrivals count the alternative that she leaves.
        leaves = self.has_utilities and any(c.measure not in _MEASURES[:3] for c in self.charges)
        return sorted({*named, *["group"] * bool(self.groups), *["default"] * leaves})

    @property
    def has_caps_of_format_2(self) -> bool:
        """Whether it leaves options out, or charges rows that have no value."""
        values = (names for each in self.charges for names in each.where.values())
        return self.most_cost is not None or [""] in values

    @cached_property
    def money_unit(self) -> Fraction:
        """What costs are whole multiples of."""
        return Fraction(10) ** -self.money_decimals

    @cached_property
    def _terms(self) -> tuple[int, int, float, int]:
        """In money units: the margin, the multiple, the most to pay and the fixed cost."""
        units = {name: Fraction(repr(v)) / self.money_unit for name, v in self.terms.items()}
        margin, multiple, fixed = (
            math.ceil(units.get(name, 0)) for name in ("margin", "round_to", "fixed_cost")
        )
        most = math.floor(units["max_incentive"]) if "max_incentive" in units else math.inf
        return margin, multiple or 1, most, fixed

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
    ) -> Option:
        """Her option, with the efficiency `raised`, among those that cost at `most` this."""
        for name in (name for name in self.columns if name not in columns):
            raise InputError(
                f"this policy needs each individual's {name}: pass it as a keyword"
                + suggestion(name, [*columns])
            )
        options = self._options(individual, offered, columns)
        key, seed = hash_id(individual, self.ids), self.terms.get("seed", 0)
        if (held := self.terms.get("holdout")) and uniform(key, seed, HOLDOUT_STREAM) < held:
            return options[0]
        group = self.spelt("group", filter_text(columns["group"])) if self.groups else ""
        if self.most_cost is not None:
            dearest = self.most_cost.in_group(group)
            options = [o for o in options if self._fits(o.cost, min(o.most, dearest))]
        own = (self.groups or {}).get(group)
        price = own or self.price
        draw = uniform(key, seed, TIE_STREAM) if price.share or self.ties else 0.0
        is_served = (draw + price.offset) % 1 < price.share
        efficiency = max(price.efficiency + raised, 0.0) * (1 - TIED if is_served else 1 + TIED)
        per_unit = efficiency * 10.0**-self.money_decimals
        ranked = sorted((o.cost * per_unit - o.worth, o) for o in options if o.cost <= most)
        tied = [option for loss, option in ranked if loss <= ranked[0][0] + self.tolerance]
        if self.ties and len(tied) > 1:
            by_name = {option.name * option.is_shifted: option for option in tied}
            hashed = sum(mix(hash_text(name) + option.passes) for name, option in by_name.items())
            shares = self.ties.get(f"{(hashed + (hash_text(group) if own else 0)) & MASK:x}", {})
            for name, (start, end) in intervals(shares).items():
                if start <= draw < end and name in by_name:
                    return by_name[name]
        return tied[0]

    def _fits(self, cost: int, most: float) -> bool:
        return cost <= 0 or float(cost * self.money_unit) <= most

    def _options(self, who: object, offered: Offered, columns: Mapping[str, Any]) -> list[Option]:
        """Her default, then each option that the terms leave open."""
        control = self.options.get("control")
        default = columns.get("default", NONE) if self.has_utilities else control or NONE
        amounts = self._on_grids(offered)
        if str(default) not in amounts and control not in (None, NONE):
            raise InputError(f"individual {who} has no option for the control {control!r}")
        is_implied = not self.has_utilities and str(default) not in amounts
        own, base_cost, base_gain = amounts.pop(str(default), (default, 0, 0))
        if control is None and (base_cost or base_gain):
            raise InputError(f"the default {default!r} has a cost or a benefit other than 0")
        margin, multiple, most, fixed = self._terms
        found = [(own, 0, 0)]
        for key, cost, gain in amounts.values():
            cost = -((base_cost - cost - margin) // multiple) * multiple
            if cost <= most and (gain >= base_gain or cost + fixed <= 0):
                found.append((key, cost + fixed, gain - base_gain))
        options, known = [], {**columns, "individual": who}
        for at, (key, cost, gain) in enumerate(found):
            uses = {"spend": cost * 10.0**-self.money_decimals, "shifted": at > 0, "people": 1.0}
            uses["gain"] = gain * 10.0**-self.welfare_decimals
            charged, passes, cap = self._charged(key, uses, known, is_implied and not at)
            options.append(Option(cost, at > 0, str(key), uses["gain"] - charged, passes, key, cap))
        return options

    def _on_grids(self, offered: Offered) -> dict[str, tuple[Any, int, int]]:
        """By name: the caller's key, and the amounts in units. NaN or None is not available."""
        amounts = {}
        try:
            for key, (cost, benefit) in offered.items():
                if not (cost is None or benefit is None or math.isnan(cost) or math.isnan(benefit)):
                    units = (
                        _units(cost, self.money_decimals),
                        _units(benefit, self.welfare_decimals),
                    )
                    amounts[str(key)] = key, *units
        except (AttributeError, TypeError, ValueError, OverflowError):
            raise InputError(
                "options must map each alternative to two finite numbers, its cost and its "
                f"benefit, not {repr(offered)[:200]}"
            ) from None
        return amounts

    def _charged(
        self, key: Any, uses: Mapping[str, float], columns: Mapping[str, Any], is_implied: bool
    ) -> tuple[float, int, float]:
        """The limits' charge on one option, a hash of the filters that it passes, and their cap."""

        def value(name: str) -> Any:
            given = key if name == "alternative" else columns[name]
            return given.get(key) if isinstance(given, Mapping) else given

        charged, passes, most = 0.0, 0, math.inf
        for names, by_value in self._by_filter.items():
            texts = {name: self.spelt(name, filter_text(value(name))) for name in names}
            for at in by_value.get(texts[names[0]] if names else None, ()):
                charge = self.charges[at]
                if is_implied and "alternative" not in names:  # it is no row of the input
                    continue
                if all(texts[name] in values for name, values in charge.where.items()):
                    use = uses.get(charge.measure)
                    use = _measure(charge.measure, value, is_implied) if use is None else use
                    charged += charge.price * use
                    passes += mix(at + 1) if names else 0
                    if self.most_cost and (cap := self.most_cost.charges[at]) is not None:
                        most = min(most, cap)
        return charged, passes, most


def intervals(shares: Mapping[str, float]) -> dict[str, tuple[float, float]]:
    """The draws that lead to each alternative in a class of ties."""
    found, start = {}, 0.0
    for name in sorted(shares):
        found[name] = start, (start := start + shares[name])
    return found


def _units(amount: float, decimals: int) -> int:
    power = float(10 ** abs(decimals))
    return round(float(amount) * power if decimals >= 0 else float(amount) / power)


def _measure(name: str, value: Any, is_implied: bool) -> float:
    try:
        if math.isfinite(amount := 0.0 if is_implied else float(value(name))):
            return amount
    except (TypeError, ValueError):
        pass
    raise InputError(f"the measure {name} must be a finite number for each alternative")
