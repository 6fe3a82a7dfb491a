"""The plain logit: independent Gumbel terms. Its formulas are in `kernels/acceptance.py`."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from persincent_spark.kernels import acceptance, draws
from persincent_spark.kernels.models.base import (
    BEST_ODDS,
    NEWTON_STEPS,
    Choosers,
    RandomUtility,
    Response,
)
from persincent_spark.kernels.segments import Bools, Floats, Hashes, Ints

LOG_SHARE = "_log_share"  # the log of the alternative's probability, before any offer
NEWTON_TOLERANCE = 0.01  # of a step, as a share of the root or of the scale


class PlainLogit(RandomUtility):
    """The multinomial logit."""

    def log_probabilities(self) -> Floats:
        return acceptance.log_shares(self.people, self.systematic)

    def given_choice(self, chosen: Bools, keys: Hashes, seed: int, stream: int) -> Floats:
        noise = draws.gumbel(keys, seed, stream)
        return draws.given_choice(self.systematic, chosen, self.people, noise)

    def afresh(self, keys: Hashes, seed: int, stream: int) -> Floats:
        return self.systematic + draws.gumbel(keys, seed, stream)

    def columns(self, default: Ints) -> Mapping[str, Floats]:
        return {LOG_SHARE: self.log_probabilities()}

    def log_response(self, default: Ints) -> Floats:
        return self.log_probabilities()

    def expected_loss(self, default: Ints) -> Floats:
        return acceptance.expected_gap(self.systematic.take(default) - self.systematic)

    def tilted(self, change: Floats) -> Floats:
        return self.systematic + change


class PlainChoosers(Choosers):
    """Nothing matters but the shares of the alternatives on offer."""

    COLUMNS = (LOG_SHARE,)

    def __init__(self, log_share: Floats) -> None:
        self.log_share = log_share

    def among(self, columns: Ints) -> Self:
        return type(self)(self.log_share[:, columns])

    def shares(self) -> Floats:
        return np.exp(self.log_share)

    def after_refusal(self, added: Floats) -> "PlainChoosers":
        return PlainChoosers(acceptance.after_refusal(self.log_share, added))

    def accepts(self, added: Floats) -> Floats:
        return acceptance.accepts_from_menu(self.log_share, added)

    def moves_for(self, added: Floats) -> Floats:
        return acceptance.accepts_one(self.log_share, added)

    def response(self, added: Floats, places: Ints | slice) -> Response:
        pull = np.exp(self.log_share.ravel()[places] + added)
        odds = pull * -np.expm1(-added)
        hazard = pull / (1 + odds)
        return Response(odds, hazard, 1 - hazard)

    def largest_raise(self, worth: Floats) -> Floats:
        amount: Floats = np.log1p(np.minimum(worth, BEST_ODDS)) - self.log_share
        return amount

    def best_raise(self, worth: Floats, rounds: int, waste: Floats | None = None) -> Floats:
        if waste is not None:
            return super().best_raise(worth, rounds, waste)
        return _best_raise(worth, self.log_share, rounds)


def _best_raise(worth: Floats, log_share: Floats, rounds: int) -> Floats:
    """`Choosers.best_raise` without waste, in fewer operations: here F / F′ has a closed form."""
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
