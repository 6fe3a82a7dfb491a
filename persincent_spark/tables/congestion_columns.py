"""The columns that congestion adds to the input: each row's facility, cost of delay and load."""

from persincent_spark.errors import InputError
from persincent_spark.spelling import spell
from persincent_spark.tables.limit_columns import FILTER, by_alternative
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import Source
from persincent_spark.tables.roles import ColumnRoles
from persincent_spark.tables.typed import Kind, find_header, missing_column

ON = " facility"  # it is read as a filter is, under a name that no limit can have
FACILITY, DELAY_COST, LOAD = FILTER + ON, "delay_cost", "load"  # in `Rows`


def congestion_columns(
    source: Source, layout: ColumnRoles, options: TableOptions
) -> tuple[dict[str, str], dict[str, tuple[str, Kind]]]:
    """The header of each role, and the columns to read."""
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
            raise missing_column(source, stem, f"Congestion needs it: name it with {spell(role)}")
        kind = "text" if kind == "id" and len(found) > 1 else kind  # their types may differ
        roles[role] = found.get(stem, f"{stem}_*")
        columns |= {name + key.removeprefix(stem): (each, kind) for key, each in found.items()}
    return roles, columns
