"""MOVED"""

from persincent_spark.allocation.congestion.trips import DELAY_COST as DELAY_COST
from persincent_spark.allocation.congestion.trips import FACILITY as FACILITY
from persincent_spark.allocation.congestion.trips import LOAD as LOAD
from persincent_spark.allocation.congestion.trips import ON as ON
from persincent_spark.allocation.congestion.trips import CongestionColumns as CongestionColumns
from persincent_spark.allocation.congestion.trips import (
    _check_on_facilities as _check_on_facilities,
)
