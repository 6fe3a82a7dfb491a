"""MOVED"""

from persincent_spark.allocation.limits.filters import values_of as values_of
