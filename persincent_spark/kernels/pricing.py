"""The offers that a price of welfare calls for.

At a price, an alternative is worth price × gain to the regulator, who offers the amount with the
most expected surplus: chance of acceptance × (worth − amount). Individuals do not interact, so
one price sets everybody's offers. Arrays are blocks, as in `acceptance`. Money is in grid units,
and is what she gets in all periods together.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from persincent_spark.kernels.acceptance import total
from persincent_spark.kernels.models.base import Choosers
from persincent_spark.kernels.segments import Bools, Floats

LEAST_CHANCE = 1e-9  # a less likely offer is not made


@dataclass(frozen=True)
class OfferRules:
    """The rules that a round's offers follow, whatever the price."""

    menu: bool
    scale: float | Floats  # for everybody, or one for each column of a block
    multiple: int  # amounts are multiples of this
    least: int  # itself a multiple
    left: int  # the uncommitted budget; no record is offered more
    rounds: int  # this one and those to come
    most: float = np.inf  # the maximum incentive
    fixed: int = 0  # what each acceptance costs beside its incentive
    contact: int = 0  # what it costs to send one person her offers
    periods: int = 1  # so many times she chooses, and is paid


@dataclass(frozen=True)
class Prospects:
    """A block of individuals, as the regulator knows them."""

    choosers: Choosers  # given their refusals
    refused: Floats  # the highest amount refused, or 0
    weight: Floats  # one per column
    ceiling: Floats | float = np.inf  # the most that may be offered for each
    rate: Floats | float = 1.0  # what a unit of money spent on each costs in welfare
    threshold: Floats | float = 0.0  # the expected surplus below which she is not contacted


class LaterRound(NamedTuple):
    """A block in a round to come."""

    staying: Floats  # the chance that she is still in the campaign
    known: Prospects
    amount: Floats
    chance: Floats  # that she takes each offer, if she is


def record_cost(amount: Floats, weight: Floats) -> Floats:
    """What a whole record is paid, rounded up. The nudge keeps 30 × 0.1 from becoming 4."""
    cost = amount * weight
    return np.where(cost == np.floor(cost), cost, np.ceil(cost * (1 - 2.0**-51)))


def added_by(rules: OfferRules, known: Prospects, amount: Floats) -> Floats:
    """What these amounts add to those that she has refused, in units of the scale."""
    return np.maximum(amount - known.refused, 0.0) / rules.scale


def most_for_each(rules: OfferRules, known: Prospects) -> Floats:
    """The largest amount that may be offered for each alternative."""
    affordable = np.minimum(rules.left / known.weight - rules.fixed, min(rules.most, 2.0**52))
    return np.floor(np.minimum(affordable, known.ceiling) / rules.multiple) * rules.multiple


def payable(rules: OfferRules, wanted: Floats, most: Floats | float) -> Floats:
    """Amounts that a tariff names, rounded down to what the terms allow."""
    amount = np.floor(np.minimum(wanted, most) / rules.multiple) * rules.multiple
    return np.where(amount >= rules.least, amount, 0.0)


def _alone(
    rules: OfferRules, rounds: int, known: Prospects, worth: Floats
) -> tuple[Floats, Floats]:
    """Each alternative's best payable amount were it her only offer, and its expected surplus."""
    refused = known.refused
    multiple = rules.multiple
    there = known.choosers.already_there()
    waste = None if there is None else there / (1 - there)
    wanted = known.choosers.best_raise(added_by(rules, known, worth), rounds, waste)
    amount = np.rint((refused + wanted * rules.scale) / multiple) * multiple
    least = np.maximum((np.floor(refused / multiple) + 1) * multiple, rules.least)
    amount = np.minimum(np.maximum(amount, least), most_for_each(rules, known))
    chance = known.choosers.moves_for(added_by(rules, known, amount))
    is_made = (amount >= least) & (amount < worth) & (chance >= LEAST_CHANCE)
    surplus = chance * np.maximum(worth - amount, 0.0)
    if there is not None:
        surplus = (1 - there) * surplus - there * (amount + rules.fixed)
        is_made &= surplus > 0
    return amount * is_made, surplus * is_made  # a mask by product is faster than `np.where`


def _round(
    rules: OfferRules, rounds: int, known: Prospects, worth: Floats
) -> tuple[Floats, Floats]:
    """The offers with that many `rounds` to go, and the chance that each is taken."""
    amount, surplus = _alone(rules, rounds, known, worth)
    if len(amount) > 1:
        is_best, best_surplus = _best_offer(surplus, known.rate)
        others: Floats | float = 0.0
        if rules.menu:
            # Her other offers would draw her from the best one, so they are worth that much less.
            # Without this, a generous menu would gain less than a single offer.
            others, _ = _alone(rules, rounds, known, worth - best_surplus)
        amount = np.where(is_best, amount, others)
    accepts = known.choosers.accepts if rules.menu else known.choosers.accepts_single
    return amount, accepts(added_by(rules, known, amount))


def _best_offer(surplus: Floats, rate: Floats | float) -> tuple[Bools, Floats]:
    """Where each individual's offer of most welfare is; and that welfare, in each row's money."""
    rows = np.arange(len(surplus))[:, None]
    if not isinstance(rate, np.ndarray):
        return surplus.argmax(axis=0) == rows, surplus.max(axis=0)
    welfare = surplus * rate
    return welfare.argmax(axis=0) == rows, welfare.max(axis=0) / rate


def this_round(rules: OfferRules, known: Prospects, worth: Floats) -> tuple[Floats, Floats]:
    """The amounts to offer now (0 for no offer), and the chance that each is taken."""
    return _round(rules, rules.rounds, known, worth)


def expected_surplus(known: Prospects, worth: Floats, amount: Floats, chance: Floats) -> Floats:
    """What contacting each individual is expected to bring, in welfare per person."""
    surplus = chance * (worth - amount)
    there = known.choosers.already_there()
    if there is not None:  # she is paid, and that is worth nothing
        surplus -= np.where(amount > 0, there * worth, 0.0)
    return total(surplus * known.rate)


def if_contacted(
    known: Prospects, worth: Floats, amount: Floats, chance: Floats
) -> tuple[Floats, Floats]:
    """The offers and chances of those whose expected surplus passes the threshold."""
    if not np.any(known.threshold):
        return amount, chance
    is_contacted = expected_surplus(known, worth, amount, chance) > known.threshold
    return amount * is_contacted, chance * is_contacted


def later_rounds(
    rules: OfferRules, known: Prospects, worth: Floats, amount: Floats, chance: Floats
) -> Iterator[LaterRound]:
    """Each round after these offers, if the prices stay."""
    staying = np.ones(amount.shape[1])
    for rounds in range(rules.rounds - 1, 0, -1):
        staying = staying * np.maximum(1 - total(chance), 0.0)
        refused = np.maximum(known.refused, amount)
        choosers = known.choosers.after_refusal(added_by(rules, known, refused))
        known = replace(known, choosers=choosers, refused=refused)
        amount, chance = _round(rules, rounds, known, worth)
        amount, chance = if_contacted(known, worth, amount, chance)
        yield LaterRound(staying, known, amount, chance)
