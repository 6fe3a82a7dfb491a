"""Durations on Spark, which has only those in microseconds and stores them as plain integers.

Spark holds any other unit as a count, which loses nothing. The files that it writes name the
Arrow type in the column's metadata.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pyarrow as pa

from persincent_spark.engines.arrays import plain_type, retyped

_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_ARROW_TYPE = "persincent.arrow_type"
_MICROSECONDS = pa.duration("us")


def _durations_as(kind: pa.DataType, to: pa.DataType, *kept: pa.DataType) -> pa.DataType:
    """With `to` in place of each duration inside the type, but for those that are `kept`."""
    return retyped(kind, lambda t: to if pa.types.is_duration(t) and t not in kept else t)


def held_type(kind: pa.DataType) -> pa.DataType:
    """The type that stands for `kind` inside Spark."""
    return _durations_as(kind, pa.int64(), _MICROSECONDS)


def interval_type(kind: pa.DataType) -> pa.DataType:
    """The type in which users get `kind` from Spark."""
    return _durations_as(kind, _MICROSECONDS)


def has_duration(kind: pa.DataType) -> bool:
    """Whether the type is a duration or holds one."""
    return bool(_durations_as(kind, pa.int64()) != retyped(kind, lambda leaf: leaf))


def column_metadata(kind: pa.DataType) -> dict[str, str]:
    """What Spark must store with a column, for `restored` to find its type."""
    return {_ARROW_TYPE: pa.schema({"": kind}).serialize().to_pybytes().hex()}


def restored(schema: pa.Schema, metadata: Mapping[bytes, bytes] | None) -> pa.Schema:
    """A Parquet file's schema, with the durations that Spark's note in its footer tells of."""
    # The note may be missing, or be another program's.
    with suppress(ValueError, LookupError, TypeError, AttributeError, OSError):
        for column in json.loads((metadata or {})[_SPARK_SCHEMA])["fields"]:
            if (kind := _noted_type(column)) is None:
                continue
            at = schema.names.index(column["name"])
            if _durations_as(kind, pa.int64()) == plain_type(schema.types[at]):
                schema = schema.set(at, pa.field(column["name"], kind))
    return schema


def _noted_type(column: Mapping[str, Any]) -> pa.DataType | None:
    if noted := column["metadata"].get(_ARROW_TYPE):
        return pa.ipc.read_schema(pa.py_buffer(bytes.fromhex(noted))).types[0]
    units = ("day", "hour", "minute", "second")
    is_interval = str(column["type"]).startswith(tuple(f"interval {unit}" for unit in units))
    return _MICROSECONDS if is_interval else None
