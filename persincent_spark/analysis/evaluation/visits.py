"""Customers who come in several periods: each visit is measured, and each customer is a cluster."""

from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.serving.batches import OWN_ID
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import blank
from persincent_spark.tables.readers.base import INDEX
from persincent_spark.tables.rows import Rows


def by_visit(rows: Rows) -> Rows:
    """With an `individual` for each customer and period, if the table has periods."""
    if "period" not in rows.roles:
        return rows
    if rows.roles["individual"] == INDEX:
        raise InputError(
            f"{spell('period')} needs the customers' ids, to tell who came again: name their "
            f"column with {spell('individual')}"
        )
    schema = rows.frame.schema
    ids = schema.field("individual")
    fields = [ids.with_type(pa.string()) if each == ids else each for each in schema]
    fields.append(ids.with_name(OWN_ID))
    if "cluster" not in schema.names:
        fields.append(ids.with_name("cluster"))
    frame = rows.frame.map(_with_visits, pa.schema(fields)).materialize()
    return replace(rows, frame=frame, roles={"cluster": rows.roles["individual"], **rows.roles})


def _with_visits(table: pa.Table) -> pa.Table:
    ids = arrays.whole(table["individual"])
    if ids.type == pa.binary():
        raise InputError(
            f"{spell('period')} cannot be used with ids that are bytes: make them text"
        )
    period = table["period"].cast(pa.string()).fill_null("")
    visits = pc.binary_join_element_wise(ids.cast(pa.string()), " (", period, ")", "")
    visits = pc.if_else(pa.array(blank(ids)), None, visits)
    table = table.set_column(table.column_names.index("individual"), "individual", visits)
    table = table.append_column(OWN_ID, ids)
    return table if "cluster" in table.column_names else table.append_column("cluster", ids)
