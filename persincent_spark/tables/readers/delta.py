"""Delta tables without Spark, through the `deltalake` package, which applies the table's log."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.engines.base import Engine
from persincent_spark.errors import InputError, OutageError
from persincent_spark.storage import uris
from persincent_spark.storage.failures import tells_of_outage
from persincent_spark.storage.files import Entry, is_remote
from persincent_spark.tables.readers.base import RawColumns, Source, refuse_too_many
from persincent_spark.tables.readers.files import Files

INSTALL = "install persincent with its extra `delta`, or run pip install -U 'deltalake[pyarrow]'"
_ON_SPARK = "a Spark session that has delta-spark may read it"


def is_installed() -> bool:
    """Whether `deltalake` is there, and recent enough to apply deletion vectors."""
    if find_spec("deltalake") is None:
        return False
    import deltalake

    return hasattr(deltalake.DeltaTable, "scan")


@contextmanager
def _delta_errors(location: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # the package's errors have no common class
        cause = " ".join(re.sub(r"\x1b\[\d*m", "", str(error)).split())
        if tells_of_outage(cause):
            raise OutageError(f"cannot read the Delta table {location}: {cause[:800]}") from None
        raise InputError(
            f"{location} is a Delta table that the deltalake package cannot read ({cause[:800]}); "
            f"unless it is damaged, {_ON_SPARK}"
        ) from None


def _table(location: str) -> Any:
    """The table as it is now. Later commits do not change what this object reads."""
    from deltalake import DeltaTable

    if escape := re.search("%[0-9A-Fa-f]{2}", location):  # it would open another folder
        raise InputError(
            f"{location} is a Delta table, and the deltalake package misreads the {escape[0]} in "
            f"its path: rename the folder, or {_ON_SPARK}"
        )
    storage_options = None
    if uris.scheme_of(location) in uris.S3 and (uris.s3_endpoint() or "").startswith("http:"):
        storage_options = {"allow_http": "true"}
    with _delta_errors(location):
        uri = uris.encoded(location) if is_remote(location) else location
        return DeltaTable(uri, storage_options=storage_options)


def live_files(files: Files) -> Files:
    """The Parquet files that hold the table's rows now. Only for judging its size."""
    table = _table(files.location)
    with _delta_errors(files.location):
        added = pa.table(table.get_add_actions()).select(["path", "size_bytes"]).to_pydict()
    entries = [
        Entry(f"{files.location}/{unquote(path)}", False, size)
        for path, size in sorted(zip(added["path"], added["size_bytes"], strict=True))
    ]
    return replace(files, entries=entries, format="parquet", whole=False)


def open_delta(files: Files, engine: Engine) -> Source:
    """Open a Delta table. This process reads it, whatever the engine."""
    table = _table(files.location)
    with _delta_errors(files.location):
        schema = arrays.plain_schema(pa.schema(table.schema().to_arrow()))
        rows = table.count()
    refuse_too_many(rows, files.location, engine)

    def schema_of(names: Sequence[str]) -> pa.Schema:
        return pa.schema([schema.field(name) for name in names])

    def tables(names: Sequence[str]) -> Iterator[pa.Table]:
        with _delta_errors(files.location):
            # The package's own reader holds the interpreter lock, and so stops a lock's heartbeat.
            for batch in pa.RecordBatchReader.from_stream(table.scan(columns=list(names))):
                yield arrays.conform(pa.table(batch), schema_of(names))

    def raw(names: Sequence[str], _: Collection[str]) -> RawColumns:
        return RawColumns(engine.from_batches(tables(names), schema_of(names)))

    def first(names: Sequence[str]) -> pa.Table:
        found = (part[:1] for part in tables(names) if len(part))
        return next(found, schema_of(names).empty_table())

    return Source(schema.names, engine, raw, first, files.location)
