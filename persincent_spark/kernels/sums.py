"""MOVED"""

from persincent_spark.kernels.grid import K as K
from persincent_spark.kernels.grid import add_counts as add_counts
from persincent_spark.kernels.grid import exact_sum as exact_sum
from persincent_spark.kernels.grid import exact_sums as exact_sums
