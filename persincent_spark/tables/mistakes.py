"""Refusing a new input whose rows are all valid, but which does not mean what it would be read as.

A stored result's input is never judged by these checks, so the result stays open and verifies.
"""

from collections import Counter

from persincent_spark.errors import InputError
from persincent_spark.tables.rows import Rows
from persincent_spark.tables.social_sign import refuse_emissions
from persincent_spark.tables.totals import Glance, refuse_totals


def refuse_mistakes(rows: Rows, glance: Glance, signs: Counter[str]) -> None:
    """`glance` and `signs` are what the pass that checked the rows saw of their welfare."""
    refuse_totals(glance, rows)
    if rows.doubts:
        raise InputError(rows.doubts[0])
    refuse_emissions(signs, rows.roles, is_named=rows.options.social is not None)
