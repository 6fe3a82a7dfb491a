"""MOVED"""

from persincent_spark.tables.mistakes import count_signs as count_signs
from persincent_spark.tables.mistakes import warn_of_emissions as warn_of_emissions
