"""One individual's options, on a rule's grids and with its charges. It imports no library.

This file repeats, for single values, what `allocation/terms.py` and `allocation/limits/measures.py`
do for arrays. A new term belongs in `_Payment`, and a new measure in `amounts_of` of the rule.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

from persincent_spark.errors import InputError, suggestion
from persincent_spark.serving.filters import FilterMatcher, PassedFilters, as_text, value_on
from persincent_spark.serving.rule import NONE, Rule, amounts_of
from persincent_spark.serving.scalars import hash_id, written

# By alternative: its cost and its benefit; with redemption, its face value, benefit and chance.
Offered = Mapping[Any, tuple[float, float] | tuple[float, float, float]]
_NO_FILTERS = PassedFilters([], (), 0, math.inf)


@dataclass(frozen=True)
class _Payment:
    """The terms that say what one person may be paid, in money units."""

    margin: int
    round_to: int
    max_incentive: float
    fixed_cost: int

    @classmethod
    def of(cls, terms: Mapping[str, Any], money_unit: Fraction) -> "_Payment":
        units = {name: written(value) / money_unit for name, value in terms.items()}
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
    filters: PassedFilters = _NO_FILTERS


class ArrivalMenu(NamedTuple):
    """All that a decision needs to know of one individual."""

    key: int  # of her draws
    group: str  # as the rule spells it
    options: list[ValuedOption]  # her default, then those that the terms leave open


# An option as the caller gave it: its key, its cost and its benefit in grid units, and its chance.
_StatedOption = tuple[Any, int, int, float]


class MenuReader:
    """Checks what a service says of an individual, and values her options by one rule."""

    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self._payment = _Payment.of(rule.terms, rule.money_unit)
        self._welfare_unit = 10.0**-rule.welfare_decimals
        self._powers = [float(10 ** abs(n)) for n in (rule.money_decimals, rule.welfare_decimals)]
        self._filters = FilterMatcher(rule)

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
        group = self._filters.group(as_text(columns["group"])) if rule.groups else ""
        return ArrivalMenu(hash_id(individual, rule.ids), group, options)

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
        key, base_cost, base_benefit, _ = units.pop(str(default), (default, 0, 0, 0.0))
        if control is None and (base_cost or base_benefit):
            raise InputError(f"the default {default!r} has a cost or a benefit other than 0")
        if rule.has_redemption and base_cost:
            raise InputError("the control has a cost, though with redemption it must be free")

        options = [ValuedOption(key, str(default), False, 0, 0, 0.0, 0, 0.0)]
        for name, (key, cost, benefit, chance) in units.items():
            incentive = self._payment.incentive(cost - base_cost)
            if incentive is None:
                continue
            gain = benefit - base_benefit
            mean = round(incentive * chance) if rule.has_redemption else incentive
            cost = mean + self._payment.fixed_cost
            worth = gain * self._welfare_unit
            options.append(ValuedOption(key, name, True, incentive, gain, chance, cost, worth))
        if rule.charges:
            is_implied = not has_default and not rule.has_utilities
            self._charge(options, {**columns, "individual": who}, is_implied)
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
                units[str(key)] = (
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
            for name, (_, face, _, chance) in units.items():
                if not 0 <= chance <= 1:
                    raise InputError(f"the chance of {name} is not from 0 to 1: {chance}")
                if face < 0:
                    raise InputError(f"the face value of {name} is negative")
        return units

    def _charge(
        self, options: list[ValuedOption], columns: Mapping[str, Any], is_implied: bool
    ) -> None:
        """Take off what the limits charge each. `is_implied`: the input lacks her default."""
        matcher = self._filters
        values = [columns[name] for name in matcher.columns]
        varies = any(isinstance(each, Mapping) for each in values)
        texts = () if varies else tuple(map(as_text, values))
        for option in options:
            if varies:
                texts = tuple(as_text(value_on(each, option.key)) for each in values)
            is_absent = is_implied and not option.is_shifted
            option.filters = matcher.passed(as_text(option.key), texts, is_absent)
            if option.filters.charges:
                self._add_amounts(option, columns, is_absent)

    def _add_amounts(
        self, option: ValuedOption, columns: Mapping[str, Any], is_absent: bool
    ) -> None:
        known = amounts_of(option.cost, option.gain, option.is_shifted)
        for measure in self._rule.redemption_measures:
            known[measure] = option.chance
        amounts = []
        charged = 0.0
        for at, measure, price in option.filters.charges:
            if measure in known:
                amount = known[measure]
            else:
                amount = 0.0 if is_absent else _column_amount(measure, option.key, columns)
            charged += price * amount
            amounts.append((at, amount))
        option.worth -= charged
        option.amounts = amounts


def _column_amount(measure: str, key: Any, columns: Mapping[str, Any]) -> float:
    try:
        amount = float(value_on(columns[measure], key))
    except (TypeError, ValueError):
        amount = math.nan
    if not math.isfinite(amount):
        raise InputError(f"the measure {measure} must be a finite number for each alternative")
    return amount
