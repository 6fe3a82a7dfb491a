"""MOVED"""

from persincent_spark.offers.result import checked_summary as checked_summary
