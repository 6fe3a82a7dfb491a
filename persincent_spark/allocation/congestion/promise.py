"""What the plain greedy's incentives would keep, once everyone has answered the new delays."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.columns import RANK, TIE
from persincent_spark.allocation.congestion.greedy_planner import last_taken
from persincent_spark.allocation.congestion.trips import Trips
from persincent_spark.allocation.cut import IsTaken
from persincent_spark.allocation.hulls import walk
from persincent_spark.allocation.terms import Terms
from persincent_spark.engines import arrays
from persincent_spark.engines.expressions import col
from persincent_spark.kernels.hull import cheapest
from persincent_spark.kernels.segments import Floats, Ints


@dataclass(frozen=True)
class Promise:
    """The rows to which the plain greedy moves a batch's individuals, and their incentives."""

    rows: Ints
    incentives: Ints
    gain: int  # at today's delays

    @classmethod
    def of(cls, choices: Choices, is_taken: IsTaken) -> "Promise":
        start, _, steps, keys = walk(choices)
        columns = {name: keys[name] for name in ("efficiency", RANK, TIE) if name in keys}
        table = pa.table(columns | {"individual": arrays.take(choices.batch.ids, steps.owner)})
        taken = is_taken(col("efficiency"), col(RANK)).evaluate(partial(_column, table))
        rows = last_taken(start, steps, arrays.to_numpy(taken))
        moved = choices.at(rows[rows != choices.default])
        return cls(moved.rows, moved.incentive(), int(moved.record_gain().sum()))

    def response(self, ratios: Floats, trips: Trips) -> Ints:
        """The loads and then the gain, with everyone on her best row at these delays."""
        choices = trips.from_today(trips.at(ratios, replace(trips.grids, terms=Terms())))
        choices.cost[self.rows] -= self.incentives
        rows = cheapest(choices.people, choices.cost, choices.gain, choices.batch.name)
        gain = choices.at(rows).record_gain().sum()
        return np.append(trips.loads(rows, choices.headcount()), gain)


def _column(table: pa.Table, name: str) -> pa.ChunkedArray:
    return table[name]
