"""Reading and checking a table of outcomes and payments."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pyarrow as pa

from persincent_spark.allocation.exact_totals import (
    is_paid,
    paid,
)
from persincent_spark.analysis.evaluation.options import ExperimentOptions
from persincent_spark.analysis.evaluation.spending import paid_without_offer, refuse_flags
from persincent_spark.display import listed
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Frame
from persincent_spark.engines.expressions import ascending, col
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import LARGEST_AMOUNT
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import EXAMPLES
from persincent_spark.tables.ids import as_ids
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import Source
from persincent_spark.tables.typed import Kind, find_header, missing_column, read_columns

_PERSON = ["individual"]
_KINDS: dict[str, Kind] = {
    "individual": "text",
    "outcome": "number",
    "cluster": "id",
    "paid": "number",
}


def outcome_headers(
    source: Source, options: TableOptions, named: ExperimentOptions, ids_in_input: str
) -> dict[str, str]:
    """By role. The ids may also have the header that they had in the run's input."""
    asked = {"individual": options.individual, "outcome": named.outcome, "cluster": named.cluster}
    if named.paid is not None:
        asked["paid"] = named.paid
    headers = {}
    for role, name in asked.items():
        header = find_header(source, name or role)
        if role == "individual" and not name and not header:
            header = find_header(source, ids_in_input)
        is_optional = role == "cluster" and not name
        if header:
            headers[role] = header
        elif not is_optional:
            raise missing_column(source, name or role, f"Name it with {spell(role)}")
    return headers


def _with_ids_of_type(kind: pa.DataType, table: pa.Table) -> pa.Table:
    ids = as_ids(arrays.whole(table["individual"]), kind, "the outcomes")
    return table.set_column(table.column_names.index("individual"), "individual", ids)


def read_outcomes(
    source: Source, headers: Mapping[str, str], options: TableOptions, ids: pa.Field
) -> Frame:
    """The columns by their roles, with the ids in the type that the run has for them."""
    columns = {role: (header, _KINDS[role]) for role, header in headers.items()}
    rows = read_columns(source, columns, options).select(list(headers))
    return rows.map(partial(_with_ids_of_type, ids.type), rows.schema.set(0, ids))


def with_outcomes(people: Frame, outcomes: Frame) -> Frame:
    """Each of `people` needs one outcome. Other individuals' rows are not used."""
    joined = people.join(outcomes, _PERSON, "left").materialize()
    counts = joined.total(_PERSON, {"rows": ("count", "individual")})
    refuse_any(counts.where(col("rows") > 1), "have several rows: total each one's outcome")
    is_blank = not joined.where(~col("outcome").is_null()).count()
    if is_blank and outcomes.where(~col("outcome").is_null()).count():
        raise InputError(
            f"the ids that have outcomes ({listed(_first_ids(outcomes))}, ...) are not those of "
            f"the allocation ({listed(_first_ids(people))}, ...). Write them alike, with any "
            "leading zeros"
        )
    refuse_unusable(joined)
    return joined


def refuse_unusable(people: Frame, table: str = "outcomes") -> None:
    """Refuse anyone who lacks an outcome, or a cluster if there are clusters."""
    is_number = (abs(col("outcome")) <= LARGEST_AMOUNT).or_else(False)
    problem = "have no outcome that is a number: write 0 where nothing happened"
    refuse_any(people.where(~is_number), problem, table)
    if "cluster" in people.schema.names:
        refuse_any(people.where(col("cluster").is_null()), "have no cluster", table)


def _first_ids(faulty: Frame) -> list[Any]:
    first = faulty.select(_PERSON).sort(ascending("individual")).fetch(EXAMPLES)
    ids: list[Any] = first["individual"].to_pylist()
    return ids


def refuse_any(faulty: Frame, problem: str, table: str = "outcomes") -> None:
    """Name a few of the `faulty` rows of that table, if there are any."""
    count = faulty.count()
    if not count:
        return
    named = listed(_first_ids(faulty))
    if count > EXAMPLES:
        named += ", ..."
    raise InputError(f"in the {table}, {count:,} of the ids ({named}) {problem}")


def refuse_unoffered(rows: Frame, header: str) -> None:
    """For rows of those who have no offer."""
    unoffered = rows.where((abs(col("paid")) > 0.0) & (abs(col("paid")) <= LARGEST_AMOUNT))
    if count := unoffered.count():
        raise paid_without_offer(header, count, _first_ids(unoffered))


def refuse_bad_payments(allocation: Frame, header: str, has_faces: bool) -> None:
    """Each offer needs a number in `paid`, and nobody else may have been paid."""
    refuse_unoffered(allocation.where(~is_paid(allocation)), header)
    is_number = (abs(col("paid")) <= LARGEST_AMOUNT).or_else(False)
    problem = f"have an offer, and no number in {header!r}: write the amount paid, or 0"
    refuse_any(paid(allocation).where(~is_number), problem)
    if has_faces:
        most: Aggregates = {name: ("max", name) for name in ("paid", "incentive")}
        (largest,) = paid(allocation).total([], most).fetch().to_pylist()
        refuse_flags(header, largest["paid"], largest["incentive"])
