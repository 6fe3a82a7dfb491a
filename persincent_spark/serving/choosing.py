"""How a rule decides one individual. It imports no library.

She gets the option with the most `benefit − efficiency × cost − the charges of the limits`, where
`efficiency` is the budget's price in welfare per unit of money. docs/serving.md explains ties, and
`allocation/draws.py` the propensities.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from persincent_spark.kernels.streams import ARM_STREAM, EXPLORE_STREAM, HOLDOUT_STREAM, TIE_STREAM
from persincent_spark.serving.menu import ArrivalMenu, ValuedOption
from persincent_spark.serving.rule import TIED, Rule, intervals
from persincent_spark.serving.scalars import MASK, hash_text, mix, uniform


class Decision(NamedTuple):
    """What `decide` gives: the `alternative`, its `propensity`, and whether she is `held_out`.

    The propensity is the chance that the hold-out and the exploration left for that alternative.
    """

    alternative: Any
    propensity: float
    held_out: bool


class ServedOption(NamedTuple):
    """The option that she gets, and how she came to it."""

    option: ValuedOption
    propensity: float
    held_out: bool
    on_plan: bool


def draw(rule: Rule, menu: ArrivalMenu, raised: float = 0.0) -> ServedOption:
    """The plan's option, unless a draw overrules it. A pacer has `raised` the efficiency."""
    key, _, options = menu
    planned = _planned(rule, menu, raised)
    holdout, explore = rule.terms.get("holdout", 0.0), rule.terms.get("explore", 0.0)
    if not holdout and not explore:
        return ServedOption(planned, 1.0, False, True)

    seed = rule.terms.get("seed", 0)
    held_out = bool(holdout) and uniform(key, seed, HOLDOUT_STREAM) < holdout
    if held_out:
        given = options[0]
    elif explore and uniform(key, seed, EXPLORE_STREAM) < explore:
        given = max(options, key=lambda o: uniform(mix(key + hash_text(o.name)), seed, ARM_STREAM))
    else:
        given = planned
    chance = (1 - explore if given is planned else 0.0) + explore / len(options)
    chance = (0.0 if given.is_shifted else holdout) + (1 - holdout) * chance
    return ServedOption(given, round(chance * 1e12) / 1e12, held_out, given is planned)


def _planned(rule: Rule, menu: ArrivalMenu, raised: float) -> ValuedOption:
    """Of two options that are worth the same: the cheaper, then her default, then by name."""
    key, group, options = menu
    price = rule.groups.get(group, rule.price) if rule.groups else rule.price
    if rule.most_cost is not None:
        dearest = rule.most_cost.in_group(group)
        options = [
            each
            for each in options
            if each.cost <= 0
            or float(each.cost * rule.money_unit) <= min(each.filters.most, dearest)
        ]
    seed = rule.terms.get("seed", 0)
    is_served = price.share and (uniform(key, seed, TIE_STREAM) + price.offset) % 1 < price.share
    efficiency = max(price.efficiency + raised, 0.0) * (1 - TIED if is_served else 1 + TIED)
    per_unit = efficiency * 10.0**-rule.money_decimals

    by_loss = sorted(
        [
            (each.cost * per_unit - each.worth, each.cost, each.is_shifted, each.name, each)
            for each in options
            if not each.gain < 0 < each.cost  # nobody is paid to lower welfare
        ]
    )
    most_loss = by_loss[0][0] + rule.tolerance
    if rule.ties and len(by_loss) > 1 and by_loss[1][0] <= most_loss:
        tied = [ranked[-1] for ranked in by_loss if ranked[0] <= most_loss]
        return _of_tied(rule, tied, group, uniform(key, seed, TIE_STREAM))
    return by_loss[0][-1]


def _of_tied(rule: Rule, tied: Sequence[ValuedOption], group: str, tie: float) -> ValuedOption:
    """In a known class of ties, the option that she draws. Or else the first."""
    by_name = {option.name if option.is_shifted else "": option for option in tied}
    hashed = sum(mix(hash_text(name) + option.filters.hashed) for name, option in by_name.items())
    if rule.groups and group in rule.groups:
        hashed += hash_text(group)
    shares = rule.ties.get(f"{hashed & MASK:x}", {})
    for name, (start, end) in intervals(shares).items():
        if start <= tie < end and name in by_name:
            return by_name[name]
    return tied[0]
