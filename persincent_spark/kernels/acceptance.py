"""Who accepts what, when the random terms are Gumbel and the default is seen to beat all others.

Amounts are in units of the Gumbel scale. `log_share` is an alternative's log logit probability
before any offer; nothing else about an individual matters, not even her default's own share.
A block holds one individual per column and one offered alternative per row, and is summed row by
row, so that an individual's result does not depend on her neighbours. docs/method.md has the
formulas; they are arranged here so that gaps of any size neither overflow nor cancel.
"""

import numpy as np

from persincent_spark.kernels.segments import Floats, Segments

CERTAIN = 40.0  # log odds beyond which a float cannot tell an event from a certainty


def log_shares(people: Segments, systematic: Floats) -> Floats:
    """Each row's log logit probability. The rows must be in a repeatable order."""
    relative: Floats = systematic - people.spread(people.max(systematic))
    return relative - people.spread(np.log(people.sum(np.exp(relative))))


def expected_gap(gap: Floats) -> Floats:
    """The paper's weight: the mean utility gap, given the systematic one and that it is > 0."""
    gap = np.maximum(gap, -CERTAIN)
    mean: Floats = (1 + np.exp(-gap)) * np.logaddexp(0.0, gap)
    return mean


def running(block: Floats) -> Floats:
    """Running sums down each column."""
    if len(block) > block.shape[1]:
        return np.cumsum(block, axis=0)
    sums = block.copy()  # the same additions, several times faster for a few long rows
    for row in range(1, len(sums)):
        sums[row] += sums[row - 1]
    return sums


def total(block: Floats) -> Floats:
    """Each column's sum. NumPy's own changes its order of addition with the block's shape."""
    sums: Floats = running(block)[-1]
    return sums


def accepts_one(log_share: Floats, offer: Floats) -> Floats:
    """The chance that she takes this offer, if it is her only one."""
    odds: Floats = np.exp(np.minimum(log_share + offer, CERTAIN)) * -np.expm1(-offer)
    return odds / (1 + odds)


def accepts_from_menu(log_share: Floats, offer: Floats) -> Floats:
    """For a block, the chance that she takes each offer. An offer of 0 is no offer."""
    if len(offer) == 1:
        return accepts_one(log_share, offer)
    # Once she is certain to move, lowering all her offers alike changes nothing.
    offer = np.maximum(offer - np.maximum((log_share + offer).max(axis=0) - CERTAIN, 0.0), 0.0)
    columns = offer.shape[1]
    order = np.argsort(-offer, axis=0, kind="stable") * columns + np.arange(columns)
    offer = offer.take(order)
    pull = np.exp(log_share.take(order) + offer)
    below = np.zeros_like(offer)
    below[:-1] = offer[1:]
    # Let all offers grow together, the largest first. Each layer adds to her odds of moving, and
    # those whom it moves are shared among the offers then open, in proportion to their pull.
    layer = np.exp(-below) * -np.expm1(below - offer)
    after = 1 + running(running(pull) * layer)
    layer /= after
    layer[1:] /= after[:-1]
    chance = np.empty(offer.size)
    chance[order] = np.minimum(pull * running(layer[::-1])[::-1], 1.0)
    return chance.reshape(offer.shape)


def after_refusal(log_share: Floats, offer: Floats) -> Floats:
    """The block's log shares once she has refused: her default beat these offers too."""
    lifted = log_share + offer
    top = np.maximum(lifted.max(axis=0), 0.0)
    odds = total(np.exp(lifted - top) * -np.expm1(-offer))
    updated: Floats = np.minimum(lifted - top - np.log(np.exp(-top) + odds), 0.0)
    return updated
