"""MOVED"""

from persincent_spark.allocation.groups.budgets import _LIMITS as _LIMITS
from persincent_spark.allocation.groups.budgets import MOST_GROUPS as MOST_GROUPS
from persincent_spark.allocation.groups.budgets import MOST_SUGGESTED as MOST_SUGGESTED
from persincent_spark.allocation.groups.budgets import GroupLimits as GroupLimits
from persincent_spark.allocation.groups.budgets import _is_blank as _is_blank
from persincent_spark.allocation.groups.budgets import _refuse_repeats as _refuse_repeats
from persincent_spark.allocation.groups.budgets import _total as _total
from persincent_spark.allocation.groups.budgets import as_text as as_text
from persincent_spark.allocation.groups.budgets import group_names as group_names
from persincent_spark.allocation.groups.budgets import in_units as in_units
from persincent_spark.allocation.groups.budgets import read_limits as read_limits
from persincent_spark.allocation.groups.budgets import refuse as refuse
