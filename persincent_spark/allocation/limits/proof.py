"""MOVED"""

from persincent_spark.allocation.limits.whole import prove as prove
