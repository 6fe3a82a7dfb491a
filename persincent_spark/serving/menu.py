"""One individual's options, on a rule's grids and with its charges. It imports no library.

This file repeats, for single values, what `allocation/terms.py` and `allocation/limits/measures.py`
do for arrays. A new term belongs in `_Payment`, and a new measure in `amounts_of` of the rule.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

from persincent_spark.errors import InputError, suggestion
from persincent_spark.serving.rule import NONE, Rule, amounts_of
from persincent_spark.serving.scalars import filter_text, hash_id, mix

# By alternative: its cost and its benefit; with redemption, its face value, benefit and chance.
Offered = Mapping[Any, tuple[float, float] | tuple[float, float, float]]
REMEMBERED = 4096  # spellings, and sets of filters that an option passes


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


@dataclass(slots=True)
class ValuedOption:
    """One of an individual's alternatives. Money and welfare are in grid units."""

    key: Any  # as the caller names it
    name: str
    is_shifted: bool
    incentive: int
    gain: int
    chance: float  # that the incentive is paid
    cost: int  # to the budget, on average
    worth: float  # in the user's welfare, before the budget's price
    amounts: Sequence[tuple[int, float]] = ()  # of each charge whose filter it passes, by number
    texts: tuple[str, ...] = ()  # its value in each column that a filter is on
    passes: int = 0  # a hash of those filters
    most: float = math.inf  # that it may cost in the user's money, by their caps


class ArrivalMenu(NamedTuple):
    """All that a decision needs to know of one individual."""

    key: int  # of her draws
    group: str  # as the rule spells it
    options: list[ValuedOption]  # her default, then those that the terms leave open


class _StatedOption(NamedTuple):
    """An option as the caller gave it, with its amounts in units."""

    key: Any
    cost: int
    benefit: int
    chance: float = 1.0


class _Filters(NamedTuple):
    """The charges whose filters an option passes."""

    charges: list[int]
    hashed: int
    most: float


class MenuReader:
    """Checks what a service says of an individual, and values her options by one rule."""

    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self._payment = _Payment.of(rule.terms, rule.money_unit)
        self.fixed_cost = self._payment.fixed_cost
        self._welfare_unit = 10.0**-rule.welfare_decimals
        self._powers = [float(10 ** abs(n)) for n in (rule.money_decimals, rule.welfare_decimals)]
        self._unit_prices = [
            each.price * float(rule.unit_of(each.measure) or 1) for each in rule.charges
        ]
        # The charges' numbers, by their filter's columns and by each value of the first.
        self._by_filter: dict[tuple[str, ...], dict[str | None, list[int]]] = {}
        for at, charge in enumerate(rule.charges):
            values: list[Any] = next(iter(charge.where.values()), [None])
            for value in values:
                self._by_filter.setdefault(tuple(charge.where), {}).setdefault(value, []).append(at)
        self._spelt = lru_cache(REMEMBERED)(self._spelling)
        self._filters = lru_cache(REMEMBERED)(self._passed_filters)

    def __call__(
        self, individual: object, offered: Offered, columns: Mapping[str, Any]
    ) -> ArrivalMenu:
        rule = self._rule
        for name in rule.columns:
            if name not in columns:
                raise InputError(
                    f"this policy needs each individual's {name}: pass it as a keyword"
                    + suggestion(name, list(columns))
                )
        options = self._options(individual, offered, columns)
        group = self._text("group", columns["group"]) if rule.groups else ""
        return ArrivalMenu(hash_id(individual, rule.ids), group, options)

    def _text(self, column: str, value: object) -> str:
        return self._spelt(column, value if isinstance(value, str) else filter_text(value))

    def _spelling(self, column: str, text: str | None) -> str:
        return self._rule.spelt(column, filter_text(text))

    def _options(
        self, who: object, offered: Offered, columns: Mapping[str, Any]
    ) -> list[ValuedOption]:
        rule = self._rule
        control = rule.options.get("control")
        if rule.has_utilities:
            default = columns.get("default", NONE)
        else:
            default = control or NONE
        units = self._on_grids(offered)
        has_default = str(default) in units
        if not has_default and control not in (None, NONE):
            raise InputError(f"customer {who} has no option for the control {control!r}")
        base = units.pop(str(default), None) or _StatedOption(default, 0, 0)
        if control is None and (base.cost or base.benefit):
            raise InputError(f"the default {default!r} has a cost or a benefit other than 0")
        if rule.has_redemption and base.cost:
            raise InputError("the control has a cost, though with redemption it must be free")

        options = [ValuedOption(base.key, str(default), False, 0, 0, 0.0, 0, 0.0)]
        for name, (key, cost, benefit, chance) in units.items():
            incentive = self._payment.incentive(cost - base.cost)
            if incentive is None:
                continue
            gain = benefit - base.benefit
            cost = (
                round(incentive * chance) if rule.has_redemption else incentive
            ) + self.fixed_cost
            worth = gain * self._welfare_unit
            options.append(ValuedOption(key, name, True, incentive, gain, chance, cost, worth))
        if rule.charges:
            known = {**columns, "individual": who}
            shared = {  # the filters' values that are the same on all her options
                name: self._text(name, known[name])
                for name in rule.filtered
                if name != "alternative" and not isinstance(known[name], Mapping)
            }
            is_implied = not has_default and not rule.has_utilities
            for option in options:
                self._charge(option, known, shared, is_implied and not option.is_shifted)
        return options

    def _on_grids(self, offered: Offered) -> dict[str, _StatedOption]:
        """By name. A cost or a benefit that is NaN or None marks what is not available."""
        rule = self._rule
        units = {}
        count = 3 if rule.has_redemption else 2
        of_money, of_welfare = self._powers
        try:
            for key, values in offered.items():
                if len(values) != count:
                    raise ValueError
                cost, benefit = values[0], values[1]
                if cost is None or benefit is None or math.isnan(cost) or math.isnan(benefit):
                    continue
                cost, benefit = float(cost), float(benefit)
                units[str(key)] = _StatedOption(
                    key,
                    round(cost * of_money if rule.money_decimals >= 0 else cost / of_money),
                    round(
                        benefit * of_welfare if rule.welfare_decimals >= 0 else benefit / of_welfare
                    ),
                    float(values[-1]) if count == 3 else 1.0,
                )
        except (AttributeError, TypeError, ValueError, OverflowError):
            what = "two finite numbers, its cost and its benefit"
            if rule.has_redemption:
                what = (
                    "three finite numbers: its face value, its benefit and its chance of being used"
                )
            raise InputError(
                f"options must map each alternative to {what}, not {repr(offered)[:200]}"
            ) from None
        if rule.has_redemption:
            for name, option in units.items():
                if not 0 <= option.chance <= 1:
                    raise InputError(f"the chance of {name} is not from 0 to 1: {option.chance}")
                if option.cost < 0:
                    raise InputError(f"the face value of {name} is negative")
        return units

    def _charge(
        self,
        option: ValuedOption,
        columns: Mapping[str, Any],
        shared: Mapping[str, str],
        is_implied: bool,
    ) -> None:
        """Take off what the limits charge it. `is_implied`: it is no row of the input."""
        rule, key = self._rule, option.key
        texts = tuple(
            [
                shared[name] if name in shared else self._text(name, _value(name, key, columns))
                for name in rule.filtered
            ]
        )
        charges, option.passes, option.most = self._filters(texts, is_implied)
        known = amounts_of(option.cost, option.gain, option.is_shifted)
        for measure in rule.redemption_measures:
            known[measure] = option.chance
        amounts = []
        charged = 0.0
        for at in charges:
            measure = rule.charges[at].measure
            if measure in known:
                amount = known[measure]
            else:
                amount = 0.0 if is_implied else _column_amount(measure, key, columns)
            charged += self._unit_prices[at] * amount
            amounts.append((at, amount))
        option.worth -= charged
        option.amounts, option.texts = amounts, texts

    def _passed_filters(self, values: tuple[str, ...], is_implied: bool) -> _Filters:
        rule = self._rule
        texts = dict(zip(rule.filtered, values, strict=True))
        found = []
        for names, by_value in self._by_filter.items():
            if is_implied and "alternative" not in names:
                continue
            for at in by_value.get(texts[names[0]] if names else None, ()):
                if all(texts[name] in named for name, named in rule.charges[at].where.items()):
                    found.append(at)
        hashed = sum(mix(at + 1) for at in found if rule.charges[at].where)
        caps = [] if rule.most_cost is None else [rule.most_cost.charges[at] for at in found]
        return _Filters(found, hashed, min((c for c in caps if c is not None), default=math.inf))


def _value(column: str, key: Any, columns: Mapping[str, Any]) -> Any:
    """Her value in a column, on the alternative `key`."""
    if column == "alternative":
        return key
    given = columns[column]
    return given.get(key) if isinstance(given, Mapping) else given


def _column_amount(measure: str, key: Any, columns: Mapping[str, Any]) -> float:
    try:
        amount = float(_value(measure, key, columns))
    except (TypeError, ValueError):
        amount = math.nan
    if not math.isfinite(amount):
        raise InputError(f"the measure {measure} must be a finite number for each alternative")
    return amount
