"""MOVED"""

from persincent_spark.allocation.limits.filters import check_filters as check_filters
from persincent_spark.allocation.limits.filters import refuse_empty_ratios as refuse_empty_ratios
