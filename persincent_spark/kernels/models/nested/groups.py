"""Totals over the alternatives that one individual has in one nest."""

import numpy as np

from persincent_spark.kernels.segments import Array, Floats

_MOST_SLOTS_A_ROW = 8  # up to here, a slot for every nest of everybody is cheaper than a sort


class NestGroups:
    """Each result has the shape of the values: every alternative gets its own group's."""

    def __init__(self, owner: Array, nest: Array) -> None:
        """`owner` numbers the individuals from 0, and `nest` the nests."""
        slots = owner * (int(nest.max()) + 1) + nest.astype(np.int64)
        self._shape = slots.shape
        self._slots = slots.ravel()
        if self._slots.max() > _MOST_SLOTS_A_ROW * slots.size:
            self._slots = np.unique(self._slots, return_inverse=True)[1]
        self._count = int(self._slots.max()) + 1

    def _spread(self, by_slot: Array) -> Array:
        spread: Array = by_slot.take(self._slots).reshape(self._shape)
        return spread

    def sum(self, values: Floats) -> Floats:
        """Added in the order of the rows."""
        return self._spread(np.bincount(self._slots, values.ravel(), self._count))

    def max(self, values: Floats) -> Floats:
        largest = np.full(self._count, -np.inf)
        np.maximum.at(largest, self._slots, values.ravel())
        return self._spread(largest)

    def first(self) -> Array:
        """The place of the group's first alternative, among the flattened ones."""
        first = np.full(self._count, self._slots.size)
        np.minimum.at(first, self._slots, np.arange(self._slots.size))
        return self._spread(first)
