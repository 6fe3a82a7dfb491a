"""MOVED"""

from persincent_spark.tables.mistakes import count_free as count_free
from persincent_spark.tables.mistakes import warn_of_control as warn_of_control
