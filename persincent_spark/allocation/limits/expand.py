"""MOVED"""

from persincent_spark.allocation.limits.filters import expand as expand
from persincent_spark.allocation.limits.filters import expand_as_written as expand_as_written
from persincent_spark.allocation.limits.measures import measure_grids as measure_grids
