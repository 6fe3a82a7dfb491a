"""Keeping the hold-out of the previous run, where that run hashed its ids in another way."""

from dataclasses import replace

from persincent_spark.allocation.run import RunData
from persincent_spark.allocation.terms import Terms
from persincent_spark.errors import warn
from persincent_spark.spelling import spell
from persincent_spark.tables.ids import has_numbers
from persincent_spark.tables.rows import Rows


def continuing(terms: Terms, previous: RunData | None, rows: Rows) -> Terms:
    """`terms`, with the previous run's kind of ids if its hold-out would otherwise be lost."""
    if previous is None:
        return terms
    before, text_ids = previous.solution.curve.grids.terms, rows.options.text_ids
    if not (terms.holdout and before.holdout) or (terms.seed or 0) != (before.seed or 0):
        return terms
    is_alike = previous.ids == "text" if text_ids else previous.ids not in ("text", "float")
    previous.guard()
    if is_alike or not has_numbers(previous.solution.curve.starts):
        return terms
    if text_ids:
        warn(
            f"the previous run drew its hold-out from the ids as numbers, so "
            f"{spell('text_ids', True)} draws another one. Leave it out to keep the hold-out"
        )
        return terms
    remedy = f"{spell('text_ids', True)} or " if previous.ids == "text" else ""
    warn(
        f"the previous run drew its hold-out from the ids as {previous.ids}, and this run keeps "
        f"it. A run without {remedy}{spell('previous')} would draw another one"
    )
    return replace(terms, ids=previous.ids)
