"""The offers that a price of welfare calls for.

At a price, an alternative is worth price × gain to the regulator, who offers the amount with the
most expected surplus: chance of acceptance × (worth − amount). Individuals do not interact, so
one price sets everybody's offers. Arrays are blocks, as in `acceptance`; money is in grid units.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from persincent_spark.kernels.acceptance import accepts_from_menu, accepts_one, after_refusal, total
from persincent_spark.kernels.segments import Bools, Floats

BEST_ODDS = 1000.0  # money that would raise the odds of acceptance further is left unspent
LEAST_CHANCE = 1e-9  # a less likely offer is not made
NEWTON_STEPS = 60
NEWTON_TOLERANCE = 0.01  # of a step, as a share of the root or of the scale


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


@dataclass(frozen=True)
class Prospects:
    """A block of individuals, as the regulator knows them."""

    log_share: Floats  # given their refusals
    refused: Floats  # the highest amount refused, or 0
    weight: Floats  # one per column
    ceiling: Floats | float = np.inf  # the most that may be offered for each
    rate: Floats | float = 1.0  # what a unit of money spent on each costs in welfare
    threshold: Floats | float = 0.0  # the expected surplus below which she is not contacted


def record_cost(amount: Floats, weight: Floats) -> Floats:
    """What a whole record is paid, rounded up. The nudge keeps 30 × 0.1 from becoming 4."""
    cost = amount * weight
    return np.where(cost == np.floor(cost), cost, np.ceil(cost * (1 - 2.0**-51)))


def best_raise(worth: Floats, log_share: Floats, rounds: int) -> Floats:
    """In units of the scale, what to add to the last refused amount; `worth` is net of that.

    The root z of z + rounds × F(z) / F′(z) = worth, with F the chance of acceptance. For the last
    round that is the optimum. Before, it leaves room for as many equal raises as there are rounds,
    which is optimal where F is straight, as it is for offers well below the scale.
    """
    share = log_share.ravel()
    worth = np.minimum(worth.ravel(), rounds * BEST_ODDS + np.log(BEST_ODDS) - share)
    above = np.log1p(worth) - share + 1  # the root lies below this

    def improve(z: Floats, worth: Floats, share: Floats, above: Floats) -> Floats:
        """One step of Newton's method."""
        reach = -np.expm1(-z)
        pull = np.exp(share + z)
        odds = pull * reach
        error = z + rounds * reach * (1 + odds) - worth
        slope = 1 + rounds * ((1 - reach) * (1 + odds) + odds)
        better: Floats = np.minimum(np.maximum(z - error / slope, 0.0), above)
        return better

    before = np.minimum(np.maximum(worth / (1 + rounds), worth - rounds), above - 1)
    before = improve(before, worth, share, above)
    z = after = improve(before, worth, share, above)
    rows = np.arange(len(z))
    for _ in range(NEWTON_STEPS):
        # The error is about the square of the last step, and the surplus is flat at its peak.
        moving = np.flatnonzero(np.abs(after - before) > NEWTON_TOLERANCE * np.minimum(after, 1.0))
        if not len(moving):
            break
        rows = rows.take(moving)
        before = after.take(moving)
        z[rows] = after = improve(before, worth.take(rows), share.take(rows), above.take(rows))
    return z.reshape(log_share.shape)


def _most(rules: OfferRules, known: Prospects) -> Floats:
    """The largest amount that may be offered for each alternative."""
    affordable = np.minimum(rules.left / known.weight - rules.fixed, min(rules.most, 2.0**52))
    return np.floor(np.minimum(affordable, known.ceiling) / rules.multiple) * rules.multiple


def posted(rules: OfferRules, known: Prospects, worth: Floats) -> tuple[Floats, Floats]:
    """As `this_round`, if everybody is offered the whole `worth`, rounded down."""
    amount = np.minimum(np.floor(worth / rules.multiple) * rules.multiple, _most(rules, known))
    amount = np.where(amount >= rules.least, amount, 0.0)
    added = np.maximum(amount - known.refused, 0.0) / rules.scale
    return amount, accepts_from_menu(known.log_share, added)


def _alone(
    rules: OfferRules, rounds: int, known: Prospects, worth: Floats
) -> tuple[Floats, Floats]:
    """Each alternative's best payable amount were it her only offer, and its expected surplus."""
    refused = known.refused
    multiple = rules.multiple
    wanted = best_raise(np.maximum(worth - refused, 0.0) / rules.scale, known.log_share, rounds)
    amount = np.rint((refused + wanted * rules.scale) / multiple) * multiple
    least = np.maximum((np.floor(refused / multiple) + 1) * multiple, rules.least)
    amount = np.minimum(np.maximum(amount, least), _most(rules, known))
    chance = accepts_one(known.log_share, np.maximum(amount - refused, 0.0) / rules.scale)
    is_made = (amount >= least) & (amount < worth) & (chance >= LEAST_CHANCE)
    surplus = chance * np.maximum(worth - amount, 0.0)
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
    added = np.maximum(amount - known.refused, 0.0) / rules.scale
    accepts = accepts_from_menu if rules.menu else accepts_one
    return amount, accepts(known.log_share, added)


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
    return total(chance * (worth - amount) * known.rate)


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
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """For each round after these offers, if the prices stay: the chance that she is still in the
    campaign, her offers, and the chance that she then takes each."""
    staying = np.ones(amount.shape[1])
    for rounds in range(rules.rounds - 1, 0, -1):
        staying = staying * np.maximum(1 - total(chance), 0.0)
        refused = np.maximum(known.refused, amount)
        log_share = after_refusal(known.log_share, (refused - known.refused) / rules.scale)
        known = replace(known, log_share=log_share, refused=refused)
        amount, chance = _round(rules, rounds, known, worth)
        amount, chance = if_contacted(known, worth, amount, chance)
        yield staying, amount, chance
