"""What the product needs of a choice model. Utilities and amounts are in units of the scale.

`RandomUtility` knows all the alternatives of some individuals. It draws their utilities, and
reduces each alternative to a few `columns`. From those alone, `Choosers` says who takes what.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self

import numpy as np

from persincent_spark.kernels import draws
from persincent_spark.kernels.acceptance import total
from persincent_spark.kernels.segments import Bools, Floats, Hashes, Ints, Segments

BEST_ODDS = 1000.0  # money that would raise the odds of acceptance further is left unspent
NEWTON_STEPS = 60
TINY = 1e-300
# Gauss and Legendre's nodes from 0 to 1, with their weights.
TWO_NODES = tuple((0.5 + side / math.sqrt(12), 0.5) for side in (-1, 1))
THREE_NODES = ((0.5 - math.sqrt(0.15), 5 / 18), (0.5, 8 / 18), (0.5 + math.sqrt(0.15), 5 / 18))
_LAST_STEP = 0.03  # as a share of the root or of F's bend; the error is about its square


class Response(NamedTuple):
    """How she answers an offer that is her only one."""

    odds: Floats  # of taking it
    hazard: Floats  # the chance that one more unit moves her, if this amount does not
    growth: Floats  # the derivative of the hazard's logarithm


class Outcome(NamedTuple):
    """What a block's offers are expected to bring about, per person."""

    gain: Floats  # by column
    unmoved: Floats | None  # the chance that she takes an offer for what she would do anyway


class Responders(ABC):
    """A block of individuals, who answer to changes in what their alternatives are worth.

    As in `kernels/acceptance.py`, a column is an individual, and a row is one of her alternatives.
    """

    @abstractmethod
    def accepts(self, added: Floats) -> Floats:
        """The chance that she takes each offer of a menu. 0 is no offer."""

    @abstractmethod
    def among(self, columns: Ints) -> Self:
        """Only these individuals."""

    def outcome(self, added: Floats, chance: Floats, gain: Floats) -> Outcome:
        """Of offers that are taken with this `chance`."""
        return Outcome(total(chance * gain), None)


class Choosers(Responders):
    """Individuals whose default was seen to be their best, and all that pricing needs of them.

    `added` is what an offer adds to the most that she has refused for it.
    """

    COLUMNS: ClassVar[tuple[str, ...]]  # of `RandomUtility.columns`: the constructor's arguments

    @abstractmethod
    def shares(self) -> Floats:
        """Each alternative's probability, for someone whose default is not known."""

    @abstractmethod
    def after_refusal(self, added: Floats) -> "Choosers":
        """The same individuals, once their defaults have beaten these offers too."""

    @abstractmethod
    def moves_for(self, added: Floats) -> Floats:
        """The chance that each offer moves her, were it her only one."""

    @abstractmethod
    def response(self, added: Floats, places: Ints | slice) -> Response:
        """To single offers, at these `places` of the flattened block."""

    @abstractmethod
    def largest_raise(self, worth: Floats) -> Floats:
        """A bound on `best_raise`, which leaves out amounts far beyond `BEST_ODDS`."""

    def accepts_single(self, added: Floats) -> Floats:
        """As `accepts`, where nobody has more than one offer."""
        return self.moves_for(added)

    def accepts_in_turn(self, added: Floats) -> Floats:
        """The chance that each offer beats all that she could hold, when they come row by row."""
        chance = np.empty_like(added)
        so_far = np.zeros_like(added)
        for turn in range(len(added)):
            so_far[turn] = added[turn]
            chance[turn] = self.accepts(so_far)[turn]
        return chance

    def already_there(self) -> Floats | None:
        """The chance that she has left her default for each alternative. None if nobody has."""
        return None

    def net_gain(self, gain: Floats) -> Floats:
        """What a move that an offer causes is expected to gain. `gain` counts from her default."""
        return gain

    def staying_on(self, row: int, added: Floats) -> Floats:
        """The share of those who are on this row, and whom no larger offer draws away."""
        share: Floats = self.after_refusal(np.maximum(added - added[row], 0.0)).shares()[row]
        return share

    def best_raise(self, worth: Floats, rounds: int, waste: Floats | None = None) -> Floats:
        """What to add to the last refused amount, for each alternative alone.

        The root z of z + (rounds × F(z) + waste) / F′(z) = worth, with F the chance that she moves
        and `waste` the chance of paying without a move. For the last round that is the optimum.
        Before, it leaves room for as many equal raises as there are rounds.
        """
        most = self.largest_raise(worth).ravel()
        target = worth.ravel()
        wasted = None if waste is None else waste.ravel()
        z = np.minimum(np.maximum(target / (1 + rounds), target - rounds), most)
        places: Ints | slice = slice(None)
        for _ in range(NEWTON_STEPS):
            before = z[places]
            odds, hazard, growth = self.response(before, places)
            lost = rounds * odds
            steepness = rounds * (1 + odds)
            if wasted is not None:
                lost += wasted[places] * (1 + odds)
                steepness += wasted[places] * (1 + odds)
            markup = lost / np.maximum(hazard, TINY)
            slope = np.maximum(1 + steepness - markup * growth, 1.0)
            after = before - (before + markup - target[places]) / slope
            after = np.minimum(np.maximum(after, 0.0), most[places])
            bend = 1 / np.maximum(hazard + growth, 1.0)  # the amount over which F is near straight
            moving = np.flatnonzero(np.abs(after - before) > _LAST_STEP * np.minimum(after, bend))
            z[places] = after
            if not len(moving):
                break
            places = moving if isinstance(places, slice) else places.take(moving)
        return z.reshape(worth.shape)


class RandomUtility(ABC):
    """All the alternatives of some individuals, a row each, in a repeatable order.

    `keys` are the rows' hashes. With a seed and a stream they decide every draw.
    """

    def __init__(self, people: Segments, systematic: Floats) -> None:
        self.people = people
        self.systematic = systematic

    @abstractmethod
    def log_probabilities(self) -> Floats:
        """The log of each row's chance to be its individual's choice."""

    @abstractmethod
    def given_choice(self, chosen: Bools, keys: Hashes, seed: int, stream: int) -> Floats:
        """Draw utilities under which each one's `chosen` row is her best."""

    @abstractmethod
    def columns(self, default: Ints) -> Mapping[str, Floats]:
        """What `Choosers` need of each row. `default` is the row of each row's default."""

    @abstractmethod
    def log_response(self, default: Ints) -> Floats:
        """The log of the chance that a small offer moves her to each row, per unit offered."""

    @abstractmethod
    def expected_loss(self, default: Ints) -> Floats:
        """The paper's offer: the mean utility that she gives up, given only that she loses."""

    @abstractmethod
    def tilted(self, change: Floats) -> Floats:
        """Systematic utilities whose log-probabilities differ by about `change`, less its mean."""

    def drawn_choice(self, keys: Hashes, seed: int, stream: int) -> Bools:
        """Draw each one's choice."""
        people = self.people
        scores = self.log_probabilities() + draws.gumbel(keys, seed, stream)
        chosen = np.zeros(people.rows, dtype=bool)
        chosen[people.first(scores == people.spread(people.max(scores)))] = True
        return chosen

    def afresh(self, keys: Hashes, seed: int, stream: int) -> Floats:
        """Draw utilities that owe nothing to what she was seen to choose."""
        chosen = self.drawn_choice(~keys, seed, stream)  # other keys give independent draws
        return self.given_choice(chosen, keys, seed, stream)
