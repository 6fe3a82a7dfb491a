"""The columns that congestion adds to the input: each row's facility, cost of delay and load."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.columns import UNPAID
from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import Batch, Flag, label
from persincent_spark.tables.extra_columns import ExtraColumns, FoundColumns
from persincent_spark.tables.limit_columns import FILTER, by_alternative
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import Source
from persincent_spark.tables.roles import ColumnRoles
from persincent_spark.tables.typed import NO_VALUE, Kind, find_header, missing_column

ON = " facility"  # it is read as a filter is, under a name that no limit can have
FACILITY, DELAY_COST, LOAD = FILTER + ON, "delay_cost", "load"  # in `Rows`


class CongestionColumns(ExtraColumns):
    """Each row's facility, what its delay costs, and the load that it adds."""

    hashed_numbers = (DELAY_COST, LOAD)
    written = (UNPAID,)

    def find(self, source: Source, layout: ColumnRoles, options: TableOptions) -> FoundColumns:
        if "utility" not in layout.roles:
            raise InputError(f"{spell('congestion')} needs utilities, which delays can change")
        roles, columns = {}, dict[str, tuple[str, Kind]]()
        wanted: list[tuple[str, str, Kind]] = [
            ("facility", FACILITY, "id"),
            ("delay_cost", DELAY_COST, "number"),
        ]
        if options.load is not None:
            wanted.append(("load", LOAD, "number"))
        for role, name, kind in wanted:
            stem = getattr(options, role) or role
            header = find_header(source, stem)
            found = by_alternative(source, layout, stem) or ({stem: header} if header else {})
            if not found and getattr(options, role):
                raise missing_column(source, stem, option=role)
            if not found:
                raise missing_column(
                    source, stem, f"Congestion needs it: name it with {spell(role)}"
                )
            kind = "text" if kind == "id" and len(found) > 1 else kind  # their types may differ
            roles[role] = found.get(stem, f"{stem}_*")
            columns |= {name + key.removeprefix(stem): (each, kind) for key, each in found.items()}
        return FoundColumns(roles, columns)

    def check(
        self, batch: Batch, roles: Mapping[str, str], control: str | None, flag: Flag
    ) -> None:
        for role in (DELAY_COST, LOAD):
            if role in batch.table.column_names:
                _check_on_facilities(batch, role, label(role, roles), flag)


def _check_on_facilities(batch: Batch, role: str, name: str, flag: Flag) -> None:
    """A number that is never negative, and that only rows with a facility need."""
    values = batch.values(role)
    flag(f"{name} is negative", values < 0, role)
    if (unknown := ~np.isfinite(values)).any():
        codes, texts = batch.filter_values(ON)
        is_none = arrays.to_numpy(pc.is_in(texts, pa.array([None, *NO_VALUE])))
        problem = f"{name} is not a finite number, on a row with a facility"
        flag(problem, unknown & ~arrays.decoded(is_none, codes), role)
