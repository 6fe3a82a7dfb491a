"""A pacer's ledger, joined to its outcomes: a log that `evaluate` reads as any other."""

from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.analysis.evaluation.options import ExperimentOptions
from persincent_spark.analysis.evaluation.outcomes import (
    outcome_headers,
    read_outcomes,
    with_outcomes,
)
from persincent_spark.engines.base import Engine
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError
from persincent_spark.serving.pacing.log import LedgerLog
from persincent_spark.serving.rule import Rule
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import REDEMPTION
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import on_engine
from persincent_spark.tables.sources import open_source
from persincent_spark.tables.typed import find_header


def reading_of_ledger(rule: Rule) -> dict[str, Any]:
    """The options that read a ledger's table. Its headers are the same, whatever the run's were."""
    kept = {name: each for name, each in rule.options.items() if name in ("control", "text_ids")}
    return kept | {REDEMPTION: REDEMPTION} if rule.has_redemption else kept


def doubts_of_ledger(log: LedgerLog) -> list[str]:
    """For an evaluation that has measured no spend."""
    unsettled = log.decisions["paid"].null_count
    if not unsettled or not (log.rule.has_redemption or pc.max(log.decisions["paid"]).as_py()):
        return []
    return [
        f"the spend is as predicted, since {unsettled:,} of the ledger's offers are not settled. "
        "To measure it, settle them: with 0 for those that have expired"
    ]


def joined_to_outcomes(
    log: LedgerLog,
    rows: pa.Table,
    outcomes: TableLike,
    options: TableOptions,
    named: ExperimentOptions,
    engine: Engine,
) -> tuple[pa.Table, ExperimentOptions]:
    """The log's `rows` with `outcome`, and the names of the joined table's columns.

    `options` and `named` say how to read `outcomes`. Unless they name its payments, those are the
    ledger's own, once every offer is settled.
    """
    if not len(rows):
        raise InputError("the ledger has no decisions yet")
    if log.rule.has_utilities:
        raise InputError("only the ledger of a policy on costs and benefits can be measured")
    if not (log.rule.terms.get("holdout") or log.rule.terms.get("explore")):
        raise InputError(
            "the ledger's policy left nothing to chance, so its gain cannot be measured. A run "
            f"with {spell('explore')} or {spell('holdout')} gives one that does"
        )
    source = open_source(outcomes, options, engine)
    unsettled = rows["paid"].null_count
    if named.paid == "paid" and not find_header(source, "paid"):
        if unsettled:
            raise InputError(
                f"{unsettled:,} of the ledger's offers are not settled, so what they paid is not "
                "known. Settle them, with 0 for those that have expired"
            )
        named = replace(named, paid=None)
    has_own_payments = named.paid is None and not unsettled and bool(pc.max(rows["paid"]).as_py())
    if not has_own_payments:
        rows = rows.drop_columns("paid")
    header = log.rule.options.get("individual", "individual")
    headers = outcome_headers(source, options, named, header)
    found = read_outcomes(source, headers, options, rows.schema.field("individual"))
    people = engine.from_arrow(rows)
    joined = with_outcomes(people, on_engine(found, engine)).fetch()
    paid = "paid" if "paid" in joined.column_names else None
    return joined, replace(named, outcome=None, cluster=None, paid=paid)
