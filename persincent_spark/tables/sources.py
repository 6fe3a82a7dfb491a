"""A user's table, wherever it is: its headers first, then only the columns that are needed."""

import csv
import gzip
import io
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.csv as pa_csv

from persincent_spark.engines import session, storage
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.choose import is_spark_frame, open_engine
from persincent_spark.engines.options import EngineOptions
from persincent_spark.errors import InputError
from persincent_spark.tables.options import FileOptions


@dataclass(frozen=True)
class Source:
    headers: Sequence[str]
    read: Callable[[Sequence[str]], Frame]  # a frame of just these headers
    location: str | None = None  # None for a table in memory
    is_text: bool = False  # every column arrives as text, to be typed by its content
    metadata: Mapping[str, Any] = field(default_factory=dict)  # what the table says of itself


def engine_for(table: Any, options: EngineOptions, *outputs: Any) -> Engine:
    """The engine for reading `table` and writing to `outputs`."""
    table = os.fspath(table) if isinstance(table, os.PathLike) else table

    def too_large() -> str | None:
        if not isinstance(table, str):
            return None
        store, path = storage.locate(table)
        size = sum(file.size for file in store.data_files(path))
        return "the input is too large for memory" if size * 12 > session.memory_bytes() else None

    return open_engine(options, table, *outputs, needs_spark=too_large)


def open_source(table: Any, options: FileOptions, engine: Engine) -> Source:
    """`table` is a path, or a pandas, Arrow or Spark table."""
    if isinstance(table, str | os.PathLike):
        store, path = engine.locate(os.fspath(table))
        if not store.exists(path):
            raise InputError(f"{path} does not exist")
        if path.endswith((".csv", ".csv.gz")):
            data = store.read(path)
            data = gzip.decompress(data) if path.endswith(".gz") else data
            headers = next(csv.reader(io.StringIO(data[:65536].decode(errors="replace"))))
            types = pa_csv.ConvertOptions(column_types=dict.fromkeys(headers, pa.string()))
            text = pa_csv.read_csv(io.BytesIO(data), convert_options=types)
            return Source(headers, lambda names: engine.from_arrow(text.select(names)), path, True)
        frame = engine.read_parquet([path])
        return Source(frame.schema.names, frame.select, path)
    if is_spark_frame(table):
        return Source(table.columns, lambda names: engine.from_spark(table).select(names))
    if isinstance(table, pa.Table):
        return Source(table.column_names, lambda names: engine.from_arrow(table.select(names)))
    return Source(
        list(table.columns),
        lambda names: engine.from_arrow(pa.Table.from_pandas(table[names], preserve_index=False)),
    )
