"""Tables that the caller or the engine already holds: pandas, Polars, Arrow and Spark."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines.arrays import Column, as_type, plain_type
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.errors import InputError
from persincent_spark.tables.readers import base, vectors
from persincent_spark.tables.readers.base import INDEX, RawColumns, Source, cell_text, mixed_text

_SAMPLE_ROWS = 1000  # that show the type of a pandas column of objects


def open_frame(frame: Frame, location: str) -> Source:
    """Open a frame that the engine has read."""
    return Source(
        headers=frame.schema.names,
        engine=frame.engine,
        raw=lambda names, _: RawColumns(frame.select(names)),
        first=lambda names: frame.select(names).fetch(1),
        location=location,
        holds_lists=lambda header: vectors.is_array(frame.schema.field(header).type),
    )


def open_spark(table: Any, engine: Engine) -> Source:
    """Open a Spark DataFrame."""
    if table.isStreaming:
        raise InputError("only `Policy.apply` takes a streaming DataFrame: pass a batch of it")
    headers = list(table.columns)

    def read(names: Sequence[str], limit: int | None = None) -> Frame:
        # By position, since Spark would read dots and backticks in a name as syntax.
        slots = table.toDF(*(f"c{at}" for at in range(len(headers))))
        narrow = slots.select(*(f"c{headers.index(name)}" for name in names)).toDF(*names)
        if limit is not None:
            narrow = narrow.limit(limit)
        if engine.distributed:
            return engine.from_spark(narrow)
        from persincent_spark.engines.spark.engine import SparkEngine

        with SparkEngine(table.sparkSession) as spark:
            return base.on_engine(spark.from_spark(narrow), engine)

    def holds_lists(header: str) -> bool:
        kind = table.schema.fields[headers.index(header)].dataType
        return kind.typeName() in ("array", "vectorudt")

    return Source(
        headers,
        engine,
        raw=lambda names, _: RawColumns(read(names)),
        first=lambda names: read(names, 1).fetch(),
        holds_lists=holds_lists,
    )


def rereadable(table: Any) -> Any:
    """`table`, unless it is a stream that can be read only once: then its rows."""
    return table.read_all() if isinstance(table, pa.RecordBatchReader) else table


def index_ids(index: Any) -> pa.Array:
    """Ids for the rows of a pandas table: its labels if they are fit for that, else positions."""
    if not index.is_unique and any(name is not None for name in index.names):
        label = index[index.duplicated()][0]
        raise InputError(f"the index has the label {label} twice, and each row needs its own")
    if index.is_unique and index.inferred_type in ("integer", "string", "categorical"):
        return holdable(_from_pandas(index.to_series(), numeric=False))
    return pa.array(np.arange(len(index)))


def open_memory(table: Any, engine: Engine) -> Source:
    """Open a pandas table, or one that gives an Arrow stream."""
    if isinstance(table, pa.Table | pa.RecordBatch):
        return _open_arrow(table, engine)
    import pandas as pd

    if isinstance(table, pd.DataFrame):
        return _open_pandas(table, engine)
    if type(table).__name__ == "LazyFrame" and type(table).__module__.startswith("polars."):
        return _open_lazy(table, engine)
    if hasattr(table, "__arrow_c_stream__") and not isinstance(table, pd.Series):
        return _open_arrow(_from_stream(table), engine)
    problem = (
        f"a table is a path or a pandas, Polars, Arrow or Spark table, not a {type(table).__name__}"
    )
    if isinstance(table, np.ndarray):
        problem += ". Matrices go to `solve_matrix`"
    raise InputError(problem)


def _open_arrow(table: pa.Table | pa.RecordBatch, engine: Engine) -> Source:
    def column(at: int, rows: int | None, numeric: bool) -> Column:
        return table.column(at)[:rows]

    return _source(table.schema.names, len(table), column, engine)


def _pandas_header(name: Any) -> str:
    """A pivot's two levels of headers read as a wide table's: utility_car."""
    if isinstance(name, tuple):
        return "_".join(str(part) for part in name if part != "")
    return str(name)


def _open_pandas(table: Any, engine: Engine) -> Source:
    """The named levels of its index count as further columns."""
    import pandas as pd

    headers = [_pandas_header(name) for name in table.columns]
    width = len(headers)
    levels = [
        at
        for at, name in enumerate(table.index.names)
        if name is not None and str(name) not in headers
    ]
    headers += [str(table.index.names[at]) for at in levels]

    def column(at: int, rows: int | None, numeric: bool) -> Column:
        if at < width:
            return _from_pandas(table.iloc[:rows, at], numeric)
        level = table.index[:rows].get_level_values(levels[at - width])
        return _from_pandas(pd.Series(level), numeric)

    return _source(headers, len(table), column, engine, lambda: index_ids(table.index))


def _open_lazy(query: Any, engine: Engine) -> Source:
    """A Polars LazyFrame, of which only the columns that are read are computed."""
    types = query.collect_schema()

    def read(names: Sequence[str], _: Collection[str], limit: int | None) -> pa.Table:
        # By position, since Polars would take some names for patterns.
        slots = query.rename({name: f"#{at}" for at, name in enumerate(types)})
        wanted = slots.select([f"#{types.names().index(name)}" for name in names])
        if limit is not None:
            wanted = wanted.head(limit)
        rows = _from_stream(wanted.collect())
        return pa.table([holdable(column) for column in rows.columns], names)

    return replace(
        base.source_in_process(types.names(), engine, read),
        holds_lists=lambda header: str(types[header]).startswith(("List", "Array")),
        with_index=lambda: _open_lazy(query.with_row_index(INDEX), engine),
    )


def _from_stream(table: Any) -> pa.Table:
    try:
        return pa.table(table)
    except pa.ArrowInvalid as error:
        raise InputError(
            f"Arrow cannot read this {type(table).__name__} as a table ({error}). If it is a "
            "table, cast columns of a type that Arrow lacks, such as Int128, to text"
        ) from None


def _source(
    headers: list[str],
    rows: int,
    column: Callable[[int, int | None, bool], Column],
    engine: Engine,
    index: Callable[[], pa.Array] | None = None,
) -> Source:
    """`column` takes a header's place, a limit on rows, and whether it is to become numbers."""
    base.refuse_too_many(rows, "the table", engine)
    places = base.places_of(headers)

    def held(name: str, limit: int | None, numeric: bool) -> Column:
        if name in places:
            return holdable(column(places[name], limit, numeric))
        ids = index() if index else pa.array(np.arange(rows))  # the name is INDEX
        return ids[:limit]

    def read(names: Sequence[str], numeric: Collection[str], limit: int | None) -> pa.Table:
        return pa.table({name: held(name, limit, name in numeric) for name in names})

    source = replace(
        base.source_in_process(headers, engine, read),
        holds_lists=lambda header: vectors.is_array(held(header, _SAMPLE_ROWS, numeric=True).type),
    )
    return replace(source, with_index=lambda: replace(source, headers=[*headers, INDEX]))


def _from_pandas(series: Any, numeric: bool) -> Column:
    with suppress(pa.ArrowException, OverflowError, TypeError, ValueError):
        column = pa.array(series, from_pandas=True)
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if not isinstance(kind, pa.BaseExtensionType):
            return column
    if hasattr(series, "sparse"):
        return _from_pandas(series.sparse.to_dense(), numeric)
    cells = [None if gap else value for value, gap in zip(series, series.isna(), strict=True)]
    if numeric and vectors.are_objects(cells):
        return vectors.from_objects(cells)
    try:
        return mixed_text(cells, numeric=numeric)
    except UnicodeError:
        raise InputError(f"the column {series.name} holds text that is not Unicode") from None


def holdable(column: Column) -> Column:
    """The column in a type that both engines hold without loss."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        # Arrow cannot decode string views, in which Polars gives text.
        if str(kind.value_type).endswith("_view"):
            return holdable(as_type(column, plain_type(kind.value_type)))
        return holdable(column.cast(kind.value_type))
    if pa.types.is_run_end_encoded(kind):
        return holdable(pc.run_end_decode(column))
    if isinstance(kind, pa.BaseExtensionType) or pa.types.is_time(kind):
        return pa.array([cell_text(value) for value in column.to_pylist()], pa.string())
    if kind == pa.uint64():
        with suppress(pa.ArrowInvalid):
            return column.cast(pa.int64())
        return column.cast(pa.string())
    return column
