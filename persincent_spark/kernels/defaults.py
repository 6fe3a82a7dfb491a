"""MOVED"""

from persincent_spark.kernels.hull import from_default as from_default
