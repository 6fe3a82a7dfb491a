"""MOVED"""

from persincent_spark.allocation.congestion.planners import LimitPlanner as LimitPlanner
