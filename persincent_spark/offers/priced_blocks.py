"""A block of individuals, and its offers. Money and gains are as in `pricer`."""

from typing import NamedTuple

import numpy as np

from persincent_spark.kernels import pricing
from persincent_spark.kernels.models.all_moves import AllMoves
from persincent_spark.kernels.models.base import Choosers, Outcome, Responders
from persincent_spark.kernels.pricing import Prospects
from persincent_spark.kernels.segments import Bools, Floats, Ints


class CandidateBlock(NamedTuple):
    """Individuals with equally many candidates."""

    rows: Ints
    gain: Floats
    lasting_gain: Floats  # less what others take back, once the delays change
    surveyed: Choosers  # before any refusal
    rules: pricing.OfferRules
    prospects: Prospects  # its weight is that of those who answer as one
    copies: Floats | None  # how many such a record has, where it can have several
    lot: Floats  # each one's factor for ties
    all_moves: AllMoves | None  # where people can be paid to stay, or can move unpaid
    time_saved: Floats | float  # by how much new delays make each row better

    @property
    def responders(self) -> Responders:
        return self.all_moves or self.prospects.choosers

    def added(self, amount: Floats) -> Floats:
        """What `responders` answer to, given these offers. It is in units of the scale."""
        if self.all_moves is None:
            return pricing.added_by(self.rules, self.prospects, amount)
        return (amount + self.time_saved) / self.rules.scale

    def offered(self, amount: Floats) -> "BlockOffers":
        """With these amounts, however they came about."""
        return BlockOffers(self, amount, self.responders.accepts(self.added(amount)), None)

    @property
    def people(self) -> Floats:
        """How many each record stands for."""
        if self.copies is None:
            return self.prospects.weight
        return self.prospects.weight * self.copies


class Quote(NamedTuple):
    """A block's offers at some prices, whether or not each is worth a contact."""

    block: CandidateBlock
    prospects: Prospects  # the block's, with what money costs at these prices
    worth: Floats  # the most that each move is worth paying
    amount: Floats
    chance: Floats

    def gain(self) -> Floats:
        """What each one's offers are expected to gain, per person."""
        added = pricing.added_by(self.block.rules, self.prospects, self.amount)
        return self.prospects.choosers.outcome(added, self.chance, self.block.gain).gain

    def surplus(self) -> Floats:
        """What each one's contact is expected to bring, in welfare per person, after the lot."""
        surplus = pricing.expected_surplus(self.prospects, self.worth, self.amount, self.chance)
        return surplus / self.block.lot


class LaterRounds(NamedTuple):
    """What the rounds to come are expected to add, per person, if the prices stay."""

    chance: Floats
    cost: Floats
    gain: Floats
    contacts: Floats


class BlockOffers(NamedTuple):
    """A block's offers that are worth a contact."""

    block: CandidateBlock
    amount: Floats
    chance: Floats  # with `all_moves`, of the rows without an offer too
    later: LaterRounds | None

    @property
    def cost(self) -> Floats:
        """What each offer costs if one person takes it."""
        if not self.block.rules.fixed:
            return self.amount
        return np.where(self.amount > 0, self.amount + self.block.rules.fixed, self.amount)

    @property
    def added(self) -> Floats:
        return self.block.added(self.amount)

    def outcome(self) -> Outcome:
        """What they are expected to bring about."""
        return self.block.responders.outcome(self.added, self.chance, self.block.gain)

    @property
    def contacted(self) -> Floats:
        """How many people each record's offers go to."""
        return np.where(self.amount.any(axis=0), self.block.people, 0.0)


class OffersByRow(NamedTuple):
    """The figures of `BlockOffers`, with a value for each candidate of a batch."""

    cost: Floats
    chance: Floats
    later_cost: Floats
    later_chance: Floats


def is_counted(cost: Floats, chance: Floats, needs_payment: Bools | bool) -> Bools:
    """Where a candidate can add to a tally: with an offer, or by a move that needs none."""
    return (cost > 0) | ((chance > 0) & np.logical_not(needs_payment))


def expected_later(
    block: CandidateBlock, prospects: Prospects, worth: Floats, amount: Floats, chance: Floats
) -> LaterRounds:
    """After these offers."""
    rules = block.rules
    taken = np.zeros_like(amount)
    cost = np.zeros_like(amount)
    gain = np.zeros(amount.shape[1])
    contacts = np.zeros(amount.shape[1])
    rounds = pricing.later_rounds(rules, prospects, worth, amount, chance)
    for staying, known, offered, accepts in rounds:
        taken += staying * accepts
        cost += staying * accepts * (offered + rules.fixed)
        added = pricing.added_by(rules, known, offered)
        gain += staying * known.choosers.outcome(added, accepts, block.gain).gain
        contacts += np.where(offered.any(axis=0), staying, 0.0)
    return LaterRounds(taken, cost, gain, contacts)
