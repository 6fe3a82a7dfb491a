"""MOVED"""

from persincent_spark.allocation.curve import PRICE_TOLERANCE as PRICE_TOLERANCE
from persincent_spark.allocation.curve import Cut as Cut
from persincent_spark.allocation.curve import IsTaken as IsTaken
from persincent_spark.allocation.curve import SplitItem as SplitItem
from persincent_spark.allocation.curve import at_price as at_price
from persincent_spark.allocation.curve import at_steps as at_steps
from persincent_spark.allocation.curve import at_target as at_target
from persincent_spark.allocation.curve import last_point_within as last_point_within
from persincent_spark.allocation.curve import least_efficiency as least_efficiency
from persincent_spark.allocation.curve import scale_of_gain as scale_of_gain
from persincent_spark.allocation.curve import split_efficiency as split_efficiency
from persincent_spark.allocation.curve import taken_before as taken_before
from persincent_spark.allocation.curve import totals_in_user_units as totals_in_user_units
