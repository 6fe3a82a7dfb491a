"""A user's table, wherever it is: its headers first, then only the columns that are needed."""

import os
from typing import Any

from persincent_spark.engines.base import Engine
from persincent_spark.engines.choose import is_spark_frame, open_engine
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.spark import connectors
from persincent_spark.errors import InputError, OutageError, RunError
from persincent_spark.progress import log
from persincent_spark.spelling import spell
from persincent_spark.storage.files import CATALOGUE, locate
from persincent_spark.tables.footprint import Workload, too_large
from persincent_spark.tables.options import FileOptions
from persincent_spark.tables.readers import columnar, delta, memory, text, workbook
from persincent_spark.tables.readers.base import Source
from persincent_spark.tables.readers.files import Files, find_files

__all__ = ["CATALOGUE", "Source", "Workload", "engine_for", "open_source"]


def engine_for(
    table: Any, options: EngineOptions, *outputs: Any, work: Workload | None = None
) -> Engine:
    """The engine for reading `table` and writing to `outputs`."""
    table = _path_as_text(table)
    places = [_path_as_text(output) for output in outputs]
    return open_engine(
        options,
        table,
        *places,
        needs_spark=lambda: _needs_spark(table, work or Workload(), options),
    )


def _path_as_text(given: Any) -> Any:
    return os.fspath(given) if isinstance(given, os.PathLike) else given


def _needs_spark(table: Any, work: Workload, options: EngineOptions | None = None) -> str | None:
    """Why the input calls for Spark, or None if it can be read in process."""
    if not isinstance(table, str):
        return None
    store, path = locate(table)
    try:
        is_result = store.exists(f"{path}/summary.json") and not store.exists(f"{path}/rows")
        if not is_result:
            return _files_need_spark(find_files(store, path), work, options or EngineOptions())
        if work.command == "query":
            tables = [find_files(store, f"{path}/{name}") for name in ("curve", "starts")]
            return too_large(tables, work)
        return None
    except OutageError:
        raise
    except (InputError, OSError):  # the reader, which knows the options, will say what is wrong
        return None


def _files_need_spark(files: Files, work: Workload, options: EngineOptions) -> str | None:
    if files.format == "orc":
        return "the input is ORC"
    if files.format == "delta":
        if connectors.may_have(connectors.DELTA, options):
            return "the input is a Delta table"
        if not delta.is_installed():
            return None
        files = delta.live_files(files)
        if not files.entries:
            return None
    return too_large([files], work)


def open_source(table: Any, options: FileOptions, engine: Engine) -> Source:
    """`table` is a path, `table:NAME`, or a pandas, Arrow or Spark table."""
    if is_spark_frame(table):
        return memory.open_spark(table, engine)
    if not isinstance(table, str | os.PathLike):
        return memory.open_memory(table, engine)
    path = os.fspath(table)
    if path.startswith(CATALOGUE):
        _require_spark(engine, f"{path} is a catalogue table")
        return memory.open_frame(engine.read_table(path.removeprefix(CATALOGUE)), path)
    store, located = engine.locate(path)
    files = find_files(store, located, options.input_format)
    if files.format == "orc":
        return _open_orc(files, engine)
    if files.format == "delta":
        return _open_delta(files, engine)
    if files.format == "parquet":
        return columnar.open_parquet(files, engine)
    if files.format == "xlsx":
        return workbook.open_workbook(files, options, engine)
    return text.open_text(files, options, engine)


def _require_spark(engine: Engine, what: str) -> None:
    if not engine.distributed:
        raise InputError(f"{what}, which only Spark reads: use {spell('engine', 'spark')}")


def _open_orc(files: Files, engine: Engine) -> Source:
    what = f"{files.location} is ORC"
    _require_spark(engine, what)
    try:
        return columnar.open_orc(files, engine)
    except OutageError:
        raise
    except RunError as error:
        raise InputError(f"{what} that Spark cannot open. Is it truncated? {error}") from None


def _open_delta(files: Files, engine: Engine) -> Source:
    """By Spark's executors if they can, and else by this process."""
    failure = ""
    if engine.distributed:
        try:
            return memory.open_frame(engine.read_format("delta", files.paths), files.location)
        except OutageError:
            raise
        except RunError as error:
            failure = f" {error}"
    if not delta.is_installed():
        raise InputError(
            f"{files.location} is a Delta table: {delta.INSTALL}; or use a Spark session that "
            f"has the delta-spark package and its settings.{failure}"
        )
    if failure:
        log.info("Spark cannot open the Delta table, so the driver reads it.%s", failure)
    return delta.open_delta(files, engine)
