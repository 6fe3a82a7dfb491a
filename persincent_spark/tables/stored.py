"""Opening the tables of a stored result, after checking them against its summary."""

from collections.abc import Mapping

import pyarrow as pa

from persincent_spark.display import listed
from persincent_spark.engines import arrays, parquet
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.errors import InputError

Columns = Mapping[str, pa.DataType | None]  # None for any type


def check_table(
    engine: Engine, folder: str, name: str, *, rows: int | None, columns: Columns
) -> Columns:
    """Refuse a table that lacks `columns`, or has not that many `rows`. Only footers are read.

    Returns all its columns.
    """
    store, path = engine.locate(f"{folder}/{name}")

    def damaged(problem: str) -> InputError:
        return InputError(f"{folder} is damaged: {name}/ {problem}. Restore it, or write it again")

    found, schemas = 0, []
    for entry in store.data_files(path):
        with parquet.parquet_errors(entry.path), store.open(entry.path) as file:
            part = parquet.opened(file)
            found += part.metadata.num_rows
            schemas.append(arrays.plain_schema(parquet.schema_of(part)))
    if not schemas:
        raise damaged("has no Parquet files")
    if any(schema != schemas[0] for schema in schemas):
        raise damaged("has parts with different columns")
    types = {each.name: each.type for each in schemas[0]}
    if absent := [column for column in columns if column not in types]:
        raise damaged(f"lacks the columns {listed(absent)}")
    if wrong := [column for column, kind in columns.items() if kind not in (None, types[column])]:
        raise damaged(f"has the wrong type in the columns {listed(wrong)}")
    if rows is not None and found != rows:
        raise damaged(f"has lost or gained rows: it has {found:,}, and the summary says {rows:,}")
    return types


def open_table(
    engine: Engine, folder: str, name: str, *, rows: int | None, columns: Columns
) -> Frame:
    """The table `name` of a stored result, once `check_table` has passed it."""
    check_table(engine, folder, name, rows=rows, columns=columns)
    return engine.read_parquet([f"{folder}/{name}"])
