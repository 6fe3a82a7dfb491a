"""Ragged arrays: consecutive rows that belong to one individual form a segment."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Ints = NDArray[np.int64]
Codes = NDArray[np.int32]  # names, as their ranks
Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
Hashes = NDArray[np.uint64]


@dataclass(frozen=True)
class Segments:
    """A split of `rows` rows into segments, none of them empty."""

    starts: Ints
    rows: int

    @classmethod
    def from_changes(cls, changed: Bools, rows: int) -> "Segments":
        """From `changed[i]`: whether row i + 1 opens a new segment."""
        opens = np.ones(rows, dtype=bool)
        opens[1:] = changed
        return cls(np.flatnonzero(opens), rows)

    @classmethod
    def of(cls, keys: Array) -> "Segments":
        """The runs of equal keys."""
        return cls.from_changes(keys[1:] != keys[:-1], len(keys))

    @classmethod
    def from_sizes(cls, sizes: Ints) -> "Segments":
        return cls(np.cumsum(sizes) - sizes, int(sizes.sum()))

    def __len__(self) -> int:
        return len(self.starts)

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.starts, append=self.rows)

    @cached_property
    def owner(self) -> Ints:
        """Each row's segment number."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def spread(self, values: Array) -> Array:
        """One value per segment, repeated on each of its rows."""
        return np.repeat(values, self.sizes) if self._are_long else values.take(self.owner)

    @property
    def _are_long(self) -> bool:
        """NumPy's per-segment routines win on long segments, and lose by far on short ones."""
        return self.rows > 12 * len(self)

    def _extreme(self, choose: np.ufunc, values: Array) -> Array:
        if self._are_long:
            return choose.reduceat(values, self.starts)
        best = values.take(self.starts)
        choose.at(best, self.owner, values)
        return best

    def max(self, values: Array) -> Array:
        return self._extreme(np.maximum, values)

    def min(self, values: Array) -> Array:
        return self._extreme(np.minimum, values)

    def sum(self, values: Array) -> Array:
        """Sums in row order, so a float sum is repeatable only if that order is."""
        total = np.zeros(len(self), dtype=values.dtype)
        np.add.at(total, self.owner, values)
        return total

    def any(self, flags: Bools) -> Bools:
        found = np.zeros(len(self), dtype=bool)
        found[self.owner[flags]] = True
        return found

    def first(self, flags: Bools, *ties: Array | Callable[[Ints], Array]) -> Ints:
        """Each segment's flagged row (it must have one); of several, the least by `ties`.

        Ties are rare, so a key that is costly to make may be given as a function of the rows.
        """
        rows = np.flatnonzero(flags)
        for key in ties:
            if len(rows) == len(self):
                break
            tied = Segments.of(self.owner.take(rows))
            values = key(rows) if callable(key) else key.take(rows)
            rows = rows[values == tied.spread(tied.min(values))]
        if len(rows) > len(self):
            rows = rows[Segments.of(self.owner.take(rows)).starts]
        return rows
