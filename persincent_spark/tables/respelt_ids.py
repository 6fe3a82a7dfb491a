"""MOVED"""

from persincent_spark.tables.ids import refuse_other_spelling as refuse_other_spelling
