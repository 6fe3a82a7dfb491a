"""MOVED"""

from persincent_spark.allocation.congestion.planners import GreedyPlanner as GreedyPlanner
