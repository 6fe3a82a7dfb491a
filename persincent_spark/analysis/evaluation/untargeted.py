"""The baseline that needs no model: alternatives given out at random.

Giving one alternative to all who have it has a total cost and a total predicted gain. The
LP-extremes of those totals are the alternatives worth giving, and a budget mixes two of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.analysis.evaluation.survey import Survey
from persincent_spark.engines import arrays
from persincent_spark.kernels.hull import cheapest, lp_extremes
from persincent_spark.kernels.segments import Floats, Ints, Segments


@dataclass(frozen=True)
class Untargeted:
    """The LP-extremes, by rising cost."""

    names: Sequence[str | None]  # None for the default
    costs: Ints

    @classmethod
    def of(cls, found: Survey) -> "Untargeted":
        names = [None, *found.of("cost")]
        cost, gain = (np.array([0, *found.of(n).values()], np.int64) for n in ("cost", "gain"))
        points = Segments.from_sizes(np.array([len(names)])), cost, gain
        rank = np.arange(len(names), dtype=np.int32)
        start = cheapest(*points, rank)
        rows = np.append(start, lp_extremes(*points, rank, start).row)
        return cls([names[row] for row in rows], cost[rows])

    def places(self, names: pa.Array) -> Ints:
        """Each name's place among the extremes, or one past them."""
        found = pc.index_in(names, pa.array(self.names, pa.string())).fill_null(len(self.names))
        return arrays.to_numpy(found).astype(np.int64)

    def mix(self, budget: int) -> Floats:
        """The share of individuals who get each extreme at this budget, in grid units."""
        place = np.interp(budget, self.costs, np.arange(len(self.costs)))
        shares: Floats = np.maximum(1 - np.abs(np.arange(len(self.costs)) - place), 0.0)
        return shares
