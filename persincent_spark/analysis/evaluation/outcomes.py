"""The outcomes that followed a run or a campaign, matched with its individuals."""

from functools import partial
from typing import Any

import pyarrow as pa

from persincent_spark.display import listed
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import ascending, col
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import LARGEST_AMOUNT
from persincent_spark.spelling import spell
from persincent_spark.tables.ids import as_ids
from persincent_spark.tables.options import TableOptions, TrialOptions
from persincent_spark.tables.sources import open_source
from persincent_spark.tables.typed import Kind, find_header, missing_column, read_columns

_PERSON = ["individual"]


def _typed(kind: pa.DataType, table: pa.Table) -> pa.Table:
    ids = as_ids(arrays.whole(table["individual"]), kind, "the outcomes")
    return table.set_column(table.column_names.index("individual"), "individual", ids)


def with_outcomes(
    people: Frame, table: Any, options: TableOptions, trial: TrialOptions, own_header: str
) -> tuple[Frame, dict[str, str], str | None]:
    """`people` with `outcome` and maybe `cluster`; the headers; and where the table is.

    Each of them needs one outcome. Other individuals' rows are not used.
    """
    source = open_source(table, options, people.engine)
    asked = {"individual": options.individual, "outcome": trial.outcome, "cluster": trial.cluster}
    found = {role: find_header(source, name or role) for role, name in asked.items()}
    if not asked["individual"]:
        found["individual"] = found["individual"] or find_header(source, own_header)
    for role, header in found.items():
        if header is None and (role != "cluster" or asked[role]):
            raise missing_column(source, asked[role] or role, f"Name it with {spell(role)}")
    headers = {role: header for role, header in found.items() if header}
    kinds: dict[str, Kind] = {"individual": "text", "outcome": "number", "cluster": "id"}
    rows = read_columns(source, {r: (h, kinds[r]) for r, h in headers.items()}, options)
    rows, kind = rows.select(headers.keys()), people.schema.field("individual")
    rows = rows.map(partial(_typed, kind.type), rows.schema.set(0, kind))
    joined = people.join(rows, _PERSON, "left").materialize()
    counts = joined.total(_PERSON, {"rows": ("count", "individual")})
    faults = {
        "have several rows: total each one's outcome": counts.where(col("rows") > 1),
        "have no outcome that is a number: write 0 where nothing happened": joined.where(
            ~(abs(col("outcome")) <= LARGEST_AMOUNT).or_else(False)
        ),
    }
    if "cluster" in headers:
        faults["have no cluster"] = joined.where(col("cluster").is_null())
    for problem, whom in faults.items():
        if count := whom.count():
            first = whom.select(_PERSON).sort(ascending(*_PERSON)).fetch(5)["individual"]
            named = listed(first.to_pylist()) + ", ..." * (count > len(first))
            raise InputError(f"in the outcomes, {count:,} of the individuals ({named}) {problem}")
    return joined, headers, source.location
