"""The nested logit's probabilities, and exact draws of its utilities.

A nest's random terms are λ (Gumbel + ln Z), where its alternatives share Z, a positive stable
variable of index λ. Given Z they are independent, so only Z needs rejection. docs/method.md has
the steps.
"""

from collections.abc import Callable, Mapping

import numpy as np

from persincent_spark.kernels import draws
from persincent_spark.kernels.acceptance import expected_gap
from persincent_spark.kernels.hashing import combine, mix
from persincent_spark.kernels.models.base import RandomUtility
from persincent_spark.kernels.models.nested.choosers import OWN_NEST, NestedChoosers
from persincent_spark.kernels.models.nested.groups import NestGroups
from persincent_spark.kernels.segments import Bools, Floats, Hashes, Ints, Segments

_STABLE, _BETA, _EXPONENTIAL = 1, 2, 3  # the uses of a nest's key


class NestedLogit(RandomUtility):
    """`nest` numbers each row's nest from 0, and `coefficient` is that nest's λ."""

    def __init__(
        self, people: Segments, systematic: Floats, nest: Floats, coefficient: Floats
    ) -> None:
        super().__init__(people, systematic)
        self._nest = nest
        self._coefficient = coefficient
        self._groups = NestGroups(people.owner, nest)
        best = self._groups.max(systematic)
        relative = (systematic - best) / coefficient
        log_sum = np.log(self._groups.sum(np.exp(relative)))
        self._log_within = relative - log_sum
        inclusive = best + coefficient * log_sum  # of each row's nest
        top = people.spread(people.max(inclusive))
        log_total = np.log(people.sum(np.exp(inclusive - top + self._log_within)))
        self._log_sum = top + people.spread(log_total)
        self._log_nest = inclusive - top - people.spread(log_total)

    def log_probabilities(self) -> Floats:
        log_probability: Floats = self._log_nest + self._log_within
        return log_probability

    def _is_near(self, default: Ints) -> Bools:
        """Whether each row's random term is correlated with her default's."""
        is_near: Bools = (self._nest == self._nest.take(default)) & (self._coefficient < 1)
        return is_near

    def columns(self, default: Ints) -> Mapping[str, Floats]:
        nest = np.where(self._is_near(default), OWN_NEST, self._nest + 1)
        values = (self._log_nest, self._log_within, self._coefficient, nest)
        return dict(zip(NestedChoosers.COLUMNS, values, strict=True))

    def log_response(self, default: Ints) -> Floats:
        is_near = self._is_near(default)
        log_pull = self._log_nest.copy()
        closeness = 1 / self._coefficient[is_near] - 1
        log_pull[is_near] = np.log(np.exp(log_pull[is_near]) + closeness)
        log_response: Floats = log_pull + self._log_within
        return log_response

    def expected_loss(self, default: Ints) -> Floats:
        spread = np.where(self._is_near(default), self._coefficient, 1.0)
        gap = self.systematic.take(default) - self.systematic
        return spread * expected_gap(gap / spread)

    def tilted(self, change: Floats) -> Floats:
        of_nest = self._groups.sum(np.exp(self._log_within) * change)
        tilted: Floats = self.systematic + of_nest + self._coefficient * (change - of_nest)
        return tilted

    def given_choice(self, chosen: Bools, keys: Hashes, seed: int, stream: int) -> Floats:
        noise = draws.gumbel(keys, seed, stream)
        top_noise = self.people.spread(noise[chosen])
        # The number of alternatives of each nest that would be expected to beat her best.
        log_rate = self._log_nest - top_noise

        first = self._groups.first()
        leads = np.flatnonzero((first == np.arange(len(first))) & (self._coefficient < 1))
        is_hers = self._groups.sum(chosen.astype(np.float64))[leads] > 0
        nests = _NestDraws(keys[leads], seed, stream, self._coefficient[leads])
        log_rate[leads] = nests.log_rates(log_rate[leads], is_hers)

        log_own_rate = log_rate.take(first) + self._log_within
        below = self._coefficient * np.logaddexp(0.0, -noise - log_own_rate)
        utility: Floats = self._log_sum + top_noise - np.where(chosen, 0.0, below)
        return utility


class _NestDraws:
    """Draws for some individuals' nests, in logarithms, since a small λ gives extreme values."""

    def __init__(self, keys: Hashes, seed: int, stream: int, coefficient: Floats) -> None:
        self._keys = keys
        self._seed = seed
        self._stream = stream
        self._coefficient = coefficient

    def _uniform(self, at: Ints, *use: int) -> Floats:
        keys = self._keys[at]
        for each in use:
            keys = mix(combine(keys, np.array([each], dtype=np.uint64)))
        return draws.uniform(keys, self._seed, self._stream)

    def log_rates(self, log_mean: Floats, is_chosen: Bools) -> Floats:
        """Z times the nest's weight at her best utility, given that nothing in it beats that.

        This is a stable variable accepted with the chance e^−x. In ⌈mean⌉ pieces, each piece is
        accepted over a third of the time. The nest of her choice adds a Gamma of shape 1 − λ.
        """
        pieces = np.maximum(np.ceil(np.exp(log_mean)), 1.0)
        log_size = (log_mean - np.log(pieces)) / self._coefficient
        found = np.full(len(pieces), -np.inf)
        for piece in range(int(pieces.max(initial=0))):
            at = np.flatnonzero(pieces > piece)
            found[at] = np.logaddexp(found[at], self._log_piece(at, piece, log_size))
        at = np.flatnonzero(is_chosen)
        found[at] = np.logaddexp(found[at], self._log_gamma(at))
        return found

    def _log_piece(self, nests: Ints, piece: int, log_size: Floats) -> Floats:
        def attempt(at: Ints, number: int) -> tuple[Floats, Bools]:
            angle, waiting, test = (self._uniform(at, _STABLE, piece, number, n) for n in range(3))
            index = self._coefficient[at]
            angle = np.pi * angle
            log_stable = (  # Kanter's formula
                index * np.log(np.sin(index * angle))
                + (1 - index) * np.log(np.sin((1 - index) * angle) / -np.log(waiting))
                - np.log(np.sin(angle))
            ) / index
            value = log_size[at] + log_stable
            return value, value < np.log(-np.log(test))

        return _until_accepted(nests, attempt)

    def _log_gamma(self, nests: Ints) -> Floats:
        """An exponential variable times a Beta(1 − λ, λ), which is drawn by Jöhnk's method."""

        def attempt(at: Ints, number: int) -> tuple[Floats, Bools]:
            index = self._coefficient[at]
            part = np.log(self._uniform(at, _BETA, number, 0)) / (1 - index)
            whole = np.logaddexp(part, np.log(self._uniform(at, _BETA, number, 1)) / index)
            return part - whole, whole <= 0

        log_exponential: Floats = np.log(-np.log(self._uniform(nests, _EXPONENTIAL)))
        return log_exponential + _until_accepted(nests, attempt)


def _until_accepted(nests: Ints, attempt: Callable[[Ints, int], tuple[Floats, Bools]]) -> Floats:
    """For each of `nests`, the value of its first attempt that is accepted."""
    found = np.empty(len(nests))
    waiting = np.arange(len(nests))
    number = 0
    while len(waiting):
        found[waiting], is_accepted = attempt(nests[waiting], number)
        waiting = waiting[~is_accepted]
        number += 1
    return found
