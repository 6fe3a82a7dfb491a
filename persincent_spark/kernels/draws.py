"""Seeded random draws that depend on the seed and on ids alone, never on batches or engines.

A draw is a function of a key: the hash of whatever it belongs to, such as an individual and an
alternative. Seeds promise the same draws in every release, so these values never change.
"""

import math

import numpy as np

from persincent_spark.kernels.hashing import GOLDEN, combine, mix
from persincent_spark.kernels.logit import logsumexp
from persincent_spark.kernels.segments import Bools, Floats, Hashes, Segments

LARGEST_SEED = 2**64 - 1


def uniform(keys: Hashes, seed: int, stream: int = 0) -> Floats:
    """A draw strictly between 0 and 1 for each key. Seeds and streams are all independent."""
    words = np.array([seed, stream], dtype=np.uint64) + GOLDEN
    salt = mix(combine(mix(words[:1]), words[1:]))
    bits = mix(combine(keys, salt)) >> np.uint64(12)  # 52 bits leave room for the half
    return (bits.view(np.int64) + 0.5) * 2.0**-52


def gumbel(keys: Hashes, seed: int, stream: int = 0) -> Floats:
    """A standard Gumbel draw for each key."""
    return -np.log(-np.log(uniform(keys, seed, stream)))


def normal(keys: Hashes, seed: int, streams: tuple[int, int]) -> Floats:
    """A standard normal draw for each key (Box and Muller's method, which takes two streams)."""
    radius = np.sqrt(-2 * np.log(uniform(keys, seed, streams[0])))
    result: Floats = radius * np.cos(2 * np.pi * uniform(keys, seed, streams[1]))
    return result


def given_choice(systematic: Floats, chosen: Bools, people: Segments, noise: Floats) -> Floats:
    """Logit utilities, in units of the scale, given that each segment's chosen row is its best.

    `noise` is a standard Gumbel draw for each row, and each segment has one chosen row. The
    maximum is Gumbel around the log-sum whichever row attains it, and the others are Gumbels
    truncated there, so nothing is rejected. Rows in a fixed order give the same bits.
    """
    top = people.spread(logsumexp(systematic, people) + noise[chosen])
    return np.where(chosen, top, -np.logaddexp(-top, -(systematic + noise)))


def decimals_for(scale: float) -> int:
    """The decimals that drawn utilities keep: their last digit is about a millionth of `scale`."""
    return 6 - math.floor(math.log10(scale))


def rounded(utility: Floats, top: Floats, chosen: Bools, decimals: int) -> Floats:
    """Utilities to `decimals`, the others still strictly below `top`, that of the chosen row.

    A tie, here or on a solver's grid, would let another alternative pass for the default.
    """
    power = 10.0**decimals
    most = np.rint(top * power) - np.where(chosen, 0, 1)
    result: Floats = np.minimum(np.rint(utility * power), most) / power + 0.0  # no -0.0
    return result
