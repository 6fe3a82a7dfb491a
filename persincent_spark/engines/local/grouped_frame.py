"""MOVED"""

from persincent_spark.engines.local.engine import GroupedFrame as GroupedFrame
