"""Keeping the hold-out of the previous run: its seed, and the way that it hashed its ids."""

from dataclasses import replace

from persincent_spark.allocation.run import RunData
from persincent_spark.allocation.terms import Terms
from persincent_spark.errors import warn
from persincent_spark.spelling import spell
from persincent_spark.tables.ids import has_numbers
from persincent_spark.tables.readers.base import on_engine
from persincent_spark.tables.respelt_ids import refuse_other_spelling
from persincent_spark.tables.rows import Rows


def continuing(terms: Terms, previous: RunData | None, rows: Rows) -> Terms:
    """`terms`, with what they need of the previous run's so that its hold-out is not lost."""
    if previous is None:
        return terms
    previous.guard()
    starts, before = previous.solution.curve.starts, previous.solution.curve.grids.terms
    if starts.schema.field("individual").type != rows.frame.schema.field("individual").type:
        ids = on_engine(starts.select(["individual"]), rows.frame.engine)
        refuse_other_spelling("individual", rows.frame, [ids], "the previous run")
    if not before.holdout:
        return terms
    if terms.holdout and terms.seed is None:
        terms = replace(terms, seed=before.seed)
    is_same_draw = (terms.seed or 0) == (before.seed or 0)
    if (terms.holdout or 0) < before.holdout or not is_same_draw:
        flags = f"{spell('holdout', before.holdout)} and {spell('seed', before.seed or 0)}"
        warn(f"some whom the previous run held out may now be paid: {flags} keep them out")
    return _with_its_ids(terms, previous, rows) if terms.holdout and is_same_draw else terms


def _with_its_ids(terms: Terms, previous: RunData, rows: Rows) -> Terms:
    text_ids = rows.options.text_ids
    is_alike = previous.ids == "text" if text_ids else previous.ids not in ("text", "float")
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
