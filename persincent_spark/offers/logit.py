"""All that a campaign assumes of how people choose: the plain logit.

The random terms of utility are independent Gumbel draws of one scale, and each individual's
default was seen to beat her other alternatives. The formulas are in `kernels/acceptance.py`, and
`kernels/pricing.py` finds the best amounts under them. A block has a column per individual.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.kernels import draws
from persincent_spark.kernels.acceptance import (
    accepts_from_menu,
    accepts_in_turn,
    after_refusal,
    expected_gap,
    log_shares,
    total,
)
from persincent_spark.kernels.segments import Bools, Floats, Hashes, Ints, Segments

LOG_SHARE = "_log_share"  # the log of the alternative's logit probability, before any offer
GAP = "_gap"  # the default's systematic utility less this one's, in units of the scale
COLUMNS = (LOG_SHARE, GAP)  # all that a candidate carries of the model
PRICING_COLUMNS = (LOG_SHARE,)  # those that the chances of acceptance need

# The factors on the scale at which a likelihood is kept: from an eighth to eight times.
LOG_FACTORS = np.log(2) * np.arange(-12, 13) / 4
LEAST_CHANCE = 1e-12  # of an answer, so that one surprise does not rule out a scale


def model_columns(
    people: Segments, systematic: Floats, default: Ints, scale: Floats | float
) -> dict[str, Floats]:
    """`COLUMNS`, for all the rows of some individuals. `default` is each row's default's row."""
    gap = (systematic.take(default) - systematic) / scale
    return {LOG_SHARE: log_shares(people, -gap), GAP: gap}


def expected_loss(candidates: pa.Table, scale: Floats) -> Floats:
    """The mean utility that she would give up for each candidate, in money."""
    return expected_gap(arrays.to_numpy(candidates[GAP])) * scale


class Acceptance:
    """Who takes what, for a table of candidates. Amounts are blocks, in units of the scale."""

    def __init__(self, candidates: pa.Table) -> None:
        self._log_share = arrays.to_numpy(candidates[LOG_SHARE])

    def log_shares(self, rows: Ints, refused: Floats | None) -> Floats:
        """What `kernels.pricing` needs to know of these rows, given the amounts refused so far."""
        shares = self._log_share.take(rows)
        return shares if refused is None else after_refusal(shares, refused)

    def from_menu(self, rows: Ints, offered: Floats) -> Floats:
        """The chance that she takes each offer, if they all come at once."""
        return accepts_from_menu(self._log_share[rows], offered)

    def in_turn(self, rows: Ints, offered: Floats) -> Floats:
        """The chance that she takes each offer when it comes, if they come one by one."""
        return accepts_in_turn(self._log_share[rows], offered)


class RandomUtilities:
    """Draws the true utilities of all the rows of some individuals, in money."""

    def __init__(
        self, people: Segments, systematic: Floats, scale: Floats, keys: Hashes, seed: int
    ) -> None:
        self._people = people
        self._scale = scale
        self._keys = keys
        self._seed = seed
        self._relative = (systematic - people.spread(people.max(systematic))) / scale

    def given_choice(self, chosen: Bools, stream: int) -> Floats:
        """Utilities under which each one's `chosen` row is her best."""
        noise = draws.gumbel(self._keys, self._seed, stream)
        return draws.given_choice(self._relative, chosen, self._people, noise) * self._scale

    def afresh(self, stream: int) -> Floats:
        """Utilities that owe nothing to what she was seen to choose."""
        return (self._relative + draws.gumbel(self._keys, self._seed, stream)) * self._scale


@dataclass(frozen=True)
class Evidence:
    """All the rows of some individuals who answered a round. Each array has a value per row."""

    people: Segments
    blocks: Sequence[Ints]
    systematic: Floats
    scale: Floats
    offered: Floats  # in money; 0 for no offer
    refused: Floats  # the highest amount that she had refused before
    taken: Floats  # how many people took this offer
    sent: Floats  # how many people got her offers
    stands_for: Floats  # one over her chance of being in the sample


def log_likelihood(evidence: Evidence, factor: float) -> float:
    """Of these answers, if the true scale is `factor` times the stated one."""
    scale = evidence.scale * factor
    shares = log_shares(evidence.people, evidence.systematic / scale)
    refused = evidence.refused / scale
    added = np.maximum(evidence.offered - evidence.refused, 0) / scale
    found = 0.0
    for rows in evidence.blocks:
        chance = accepts_from_menu(after_refusal(shares[rows], refused[rows]), added[rows])
        taken = evidence.taken[rows]
        stayed = np.maximum(evidence.sent[rows[0]] - total(taken), 0.0)
        by_person = total(taken * np.log(np.maximum(chance, LEAST_CHANCE)))
        by_person += stayed * np.log(np.maximum(1 - total(chance), LEAST_CHANCE))
        found += float(np.sum(by_person * evidence.stands_for[rows[0]]))
    return found
