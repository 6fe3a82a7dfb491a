"""MOVED"""

from persincent_spark.page_parts import BLANK as BLANK
from persincent_spark.page_parts import ROWS_SHOWN as ROWS_SHOWN
from persincent_spark.page_parts import Column as Column
from persincent_spark.page_parts import PageTable as PageTable
from persincent_spark.page_parts import amounts as amounts
from persincent_spark.page_parts import people as people
