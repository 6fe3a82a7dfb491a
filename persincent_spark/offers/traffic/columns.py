"""What candidates carry of the facilities, and what new delays do to their utilities."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.congestion import trips
from persincent_spark.engines import arrays
from persincent_spark.kernels.segments import Array, Floats

# Without a facility, a row has the place past the last, and no delay cost and no load.
FACILITY, DELAY_COST, LOAD = "_facility", "_delay_cost", "_load"
TRAFFIC_COLUMNS = {FACILITY: pa.int32(), DELAY_COST: pa.float64(), LOAD: pa.float64()}


class Delays(NamedTuple):
    """By facility. The two delays are over today's, and agree as far as a plan has settled."""

    planned: Floats  # that personal offers are priced for
    felt: Floats  # that those offers cause
    rebound: Floats  # the gain that is lost again, for each unit of load that offers take off it


def traffic_values(rows: pa.Table, names: Sequence[str]) -> dict[str, Array]:
    """`TRAFFIC_COLUMNS`, for checked rows of the input and the facilities with these `names`."""
    facility = trips.facility_places(rows[trips.FACILITY], names).astype(np.int32)
    load = arrays.to_numpy(rows[trips.LOAD]) if trips.LOAD in rows.column_names else 1.0
    has_one = facility < len(names)
    return {
        FACILITY: facility,
        DELAY_COST: np.where(has_one, arrays.to_numpy(rows[trips.DELAY_COST]), 0.0),
        LOAD: np.where(has_one, load, 0.0),
    }


def of_facility(rows: pa.Table, values: Floats) -> Floats:
    """Each row's facility's value, or 0."""
    return np.append(values, 0.0).take(arrays.to_numpy(rows[FACILITY]))


def rebound_of(rows: pa.Table, delays: Delays) -> Floats:
    """By row: the gain that her being on it keeps others from taking back."""
    rebound: Floats = arrays.to_numpy(rows[LOAD]) * of_facility(rows, delays.rebound)
    return rebound


def time_saved(rows: pa.Table, ratios: Floats) -> Floats:
    """By how much each row is better than today, in money for one period."""
    saved: Floats = arrays.to_numpy(rows[DELAY_COST]) * of_facility(rows, 1 - ratios)
    return saved
