"""Stable 64-bit hashes, for fingerprints, grouping and seeded draws. Not cryptographic.

Saved runs hold fingerprints and seeds promise the same draws, so these values never change.
"""

import numpy as np

from persincent_spark.kernels.segments import Array, Hashes, Ints

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_LOW_BYTES = np.array([2 ** (8 * n) - 1 for n in range(9)], dtype=np.uint64)


def mix(values: Hashes) -> Hashes:
    """Scramble every bit into every other (the SplitMix64 finaliser)."""
    mixed = values ^ (values >> np.uint64(30))
    mixed *= np.uint64(0xBF58476D1CE4E5B9)
    mixed ^= mixed >> np.uint64(27)
    mixed *= np.uint64(0x94D049BB133111EB)
    mixed ^= mixed >> np.uint64(31)
    return mixed


def combine(first: Hashes, second: Hashes) -> Hashes:
    """A hash of both. The order of a chain of these matters; `mix` its last result."""
    return _stir(first ^ second)


def absorb(first: Hashes, second: Hashes) -> Hashes:
    """`combine`, in the place of `first`."""
    first ^= second
    return _stir(first)


def _stir(values: Hashes) -> Hashes:
    values *= GOLDEN
    values ^= values >> np.uint64(32)
    return values


class ByteStrings:
    """Byte strings, given as offsets into one buffer, read eight bytes at a time."""

    def __init__(self, offsets: Array, data: Array) -> None:
        first = int(offsets[0])
        last = int(offsets[-1])
        padded = np.zeros(last - first + 8, dtype=np.uint8)
        padded[:-8] = data[first:last]
        self._words: Hashes = np.ndarray((last - first + 1,), "<u8", padded, strides=(1,))
        self._begins: Ints = offsets[:-1].astype(np.int64) - first
        self.lengths: Ints = np.diff(offsets).astype(np.int64)

    def at(self, position: int, rows: Ints | slice = slice(None)) -> Hashes:
        """The bytes from `position` on, little-endian, with zeros past each string's end."""
        places = np.minimum(self._begins[rows] + position, len(self._words) - 1)
        return self._words[places] & _LOW_BYTES.take(self.lengths[rows] - position, mode="clip")

    def hashes(self) -> Hashes:
        """A hash of each string's length and bytes."""
        hashed = combine((self.lengths.view(np.uint64) + np.uint64(1)) * GOLDEN, self.at(0))
        position = 8
        shortest = int(self.lengths.min()) if len(self.lengths) else 0
        while position < shortest:
            hashed = combine(hashed, self.at(position))
            position += 8
        rows = np.flatnonzero(self.lengths > position)
        while len(rows):
            hashed[rows] = combine(hashed[rows], self.at(position, rows))
            position += 8
            rows = rows[self.lengths[rows] > position]
        return mix(hashed)
