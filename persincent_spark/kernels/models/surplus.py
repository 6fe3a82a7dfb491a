"""By how much people are better off after a change, in units of the scale.

She gains more than s if she still takes an offer once all are lowered by s. So her surplus is the
integral of that chance. It is smooth between neighbouring offers, where Gauss and Legendre's rule
gives about seven digits.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from persincent_spark.kernels.acceptance import total
from persincent_spark.kernels.models.base import THREE_NODES, TINY, Responders
from persincent_spark.kernels.segments import Floats, Ints

_WIDEST_PIECE, _MOST_PIECES = 0.5, 60


class Surplus(NamedTuple):
    """For a block."""

    by_row: Floats  # its mean, given that she ends on the row
    variance: Floats  # by column: what is left of it, given the row


def surplus(responders: Responders, added: Floats, chance: Floats) -> Surplus:
    """Of changes under which she ends on each row with this `chance`."""
    worst = np.minimum(added.min(axis=0), 0.0)  # which she bears on any row
    added = added - worst
    by_row = np.zeros_like(added)
    square = np.zeros(added.shape[1])
    for columns, start, width in _pieces(added):
        some = responders.among(columns)
        for node, weight in THREE_NODES:
            lowered = start + node * width
            left = np.maximum(added[:, columns] - lowered, 0.0)
            takes = np.where(left > 0, some.accepts(left), 0.0) * (weight * width)
            by_row[:, columns] += takes
            square[columns] += 2 * lowered * total(takes)
    given = np.minimum(by_row / np.maximum(chance, TINY), added)
    return Surplus(given + worst, np.maximum(square - total(by_row * given), 0.0))


def _pieces(added: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Some columns, with the start and the width of a stretch in which none has an offer."""
    bottom = np.zeros(added.shape[1])
    for top in np.sort(added, axis=0):
        pieces = np.minimum(np.ceil((top - bottom) / _WIDEST_PIECE), _MOST_PIECES)
        width = (top - bottom) / np.maximum(pieces, 1)
        for piece in range(int(pieces.max())):
            columns = np.flatnonzero(pieces > piece)
            yield columns, bottom[columns] + piece * width[columns], width[columns]
        bottom = top
