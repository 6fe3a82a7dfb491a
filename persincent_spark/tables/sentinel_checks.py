"""MOVED"""

from persincent_spark.tables.mistakes import HEAVIEST as HEAVIEST
from persincent_spark.tables.mistakes import check_magnitudes as check_magnitudes
from persincent_spark.tables.mistakes import count_magnitudes as count_magnitudes
from persincent_spark.tables.mistakes import refuse_out_of_range as refuse_out_of_range
