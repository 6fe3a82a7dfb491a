"""MOVED"""

from persincent_spark.tables.wide import HeaderSet as HeaderSet
from persincent_spark.tables.wide import find_header_set as find_header_set
