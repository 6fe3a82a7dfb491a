"""MOVED"""

from persincent_spark.tables.writing import without_apostrophe as without_apostrophe
from persincent_spark.tables.writing import write_csv as write_csv
