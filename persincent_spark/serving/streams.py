"""The rule on a streaming DataFrame: each worker decides its rows of a micro-batch in process.

The checks of single rows are made. Those that judge a whole table, such as for a row of totals, are
not: a decision must not depend on who else came in the same micro-batch.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from operator import add
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.coupons.columns import read_offers
from persincent_spark.allocation.instance import Instance
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Output
from persincent_spark.engines.choose import is_spark_frame
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.engines.options import EngineOptions
from persincent_spark.errors import InputError, quietly
from persincent_spark.kernels.segments import Segments
from persincent_spark.options import pick
from persincent_spark.serving.batches import (
    OptionRanker,
    decided,
    instance_for,
    limit_columns_of,
    terms_of,
)
from persincent_spark.serving.rule import Rule
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import Findings, refuse_or_warn
from persincent_spark.tables.options import TableOptions, overridden
from persincent_spark.tables.readers.base import INDEX
from persincent_spark.tables.rows import Rows


def is_stream(table: Any) -> bool:
    """Whether this is a streaming Spark DataFrame."""
    return is_spark_frame(table) and bool(table.isStreaming)


def apply_to_stream(rule: Rule, stream: Any, given: Mapping[str, Any]) -> Any:
    """The stream of the allocation. Its columns are read with the options `given`."""
    from persincent_spark.engines.spark.streams import SparkStream

    keywords = overridden(rule.options, given)
    running = pick(EngineOptions, keywords)
    if running.engine == "local":
        raise InputError(f"a stream stays on Spark: leave out {spell('engine', 'local')}")
    source = SparkStream(stream, running.kernel)
    decider = _Decider(rule, pick(TableOptions, keywords))
    rows = decider.read(source.schema.empty_table())
    ids = rows.roles["individual"]
    if ids == INDEX:
        raise InputError(f"a stream has no order of rows: name its ids with {spell('individual')}")
    schema = decider.instance(rows).offer_schema
    if rows.roles["alternative"] in source.schema.names:
        return source.map(partial(decider.allocation, schema), schema, by=ids)
    return source.map(partial(_row_by_row, decider, schema, ids), schema, by=None)


@dataclass(frozen=True)
class _Decider:
    rule: Rule
    options: TableOptions

    def read(self, table: pa.Table) -> Rows:
        return read_offers(table, self.options, LocalEngine(), [limit_columns_of(self.rule)])

    def instance(self, rows: Rows) -> Instance:
        return instance_for(self.rule, rows, terms_of(self.rule).for_allocation())

    def allocation(self, schema: pa.Schema, table: pa.Table) -> pa.Table:
        with quietly():  # the driver has warned of the columns
            rows = self.read(table)
        if not rows.frame.count():
            return schema.empty_table()
        instance = self.instance(rows)
        kernel = partial(_checked_and_decided, instance, OptionRanker.of(self.rule, rows))
        schemas = {"allocation": instance.offer_schema}
        frames, findings = instance.rows.frame.scan(kernel, schemas, add, by="individual")
        if not self.options.drop_invalid:
            refuse_or_warn(findings, drop_invalid=False)
        return arrays.conform(frames["allocation"].fetch(), schema)


def _checked_and_decided(
    instance: Instance, ranker: OptionRanker, table: pa.Table
) -> Output[Findings]:
    checked = instance.row_checks(table)
    if not checked.findings.individuals:
        return {}, checked.findings
    tables, _ = decided(ranker, Choices.of(checked.batch, instance.grids, instance.defaults))
    return tables, checked.findings


def _row_by_row(decider: _Decider, schema: pa.Schema, ids: str, table: pa.Table) -> pa.Table:
    """For a table with a row for each visit. One who comes twice is decided twice."""
    parts = [decider.allocation(schema, each) for each in _without_repeats(table, ids)]
    return pa.concat_tables(parts)


def _without_repeats(table: pa.Table, ids: str) -> Iterator[pa.Table]:
    """Everyone's first row, then the second ones, and so on."""
    hashes = arrays.hashes(arrays.whole(table[ids]).cast(pa.string()).fill_null(""))
    order = np.argsort(hashes, kind="stable")
    own = Segments.of(hashes.take(order))
    visit = np.arange(len(order)) - own.spread(own.starts)
    for number in range(int(visit.max()) + 1):
        yield table.take(order[visit == number])
