"""Group budgets: a floor and a cap on each group's spend.

They are solved as limits. Only more groups than a program of limits takes go to `sorting`.
"""

from persincent_spark.allocation.groups.budgets import group_info as group_info  # MOVED
from persincent_spark.allocation.groups.sorting import ceilings_of as ceilings_of  # MOVED
from persincent_spark.allocation.groups.sorting import greedy_by_group as greedy_by_group  # MOVED
from persincent_spark.allocation.groups.sorting import with_own_hulls as with_own_hulls  # MOVED
