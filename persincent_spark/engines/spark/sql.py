"""SQL text for the Spark engine. One string costs one round trip; a tree of Columns, hundreds.

Users' text never appears in it as text: columns go by position, and strings as hexadecimal.
"""

from itertools import chain, count
from typing import Any

import pyarrow as pa
from pyspark.sql.pandas.types import from_arrow_type, to_arrow_type
from pyspark.sql.types import StructField, StructType

from persincent_spark.engines.arrays import plain_type
from persincent_spark.engines.durations import held_type

_WORD = 0xFFFFFFFF


def slots(count: int) -> list[str]:
    """The names that columns go by inside Spark, where case and dots would matter."""
    return [f"c{position}" for position in range(count)]


def spark_type(kind: pa.DataType) -> Any:
    """Spark's type for an Arrow type."""
    return from_arrow_type(held_type(kind), prefer_timestamp_ntz=True)


def struct(schema: pa.Schema, names: list[str] | None = None) -> StructType:
    """Spark's schema for an Arrow schema, with columns named by `names` or else by `slots`."""
    types = zip(names or slots(len(schema)), schema.types, strict=True)
    return StructType([StructField(name, spark_type(kind)) for name, kind in types])


def arrow_type(kind: Any) -> pa.DataType | None:
    """None for a Spark type that Arrow cannot hold."""
    name = kind.typeName()
    if name == "timestamp":
        return pa.timestamp("us", "UTC")
    if kind.simpleString().startswith(("string", "char", "varchar")):
        return pa.string()
    if name == "array":
        parts = _arrow_parts([kind.elementType])
        return None if parts is None else pa.list_(*parts)
    if name == "map":
        parts = _arrow_parts([kind.keyType, kind.valueType])
        return None if parts is None else pa.map_(*parts)
    if name == "struct":
        parts = _arrow_parts([field.dataType for field in kind])
        return None if parts is None else pa.struct(zip(kind.names, parts, strict=True))
    try:
        return plain_type(to_arrow_type(kind))
    except (TypeError, AssertionError):  # the latter: a timestamp inside a user-defined type
        return None


def _arrow_parts(kinds: list[Any]) -> list[pa.DataType] | None:
    """The types inside a nested one, if Arrow can hold them all."""
    parts = [None if kind.typeName() == "void" else arrow_type(kind) for kind in kinds]
    return None if any(part is None for part in parts) else parts


def _type_as_sql(kind: Any) -> str:
    """A Spark type as SQL. Its `simpleString` would leave the names of a record's fields bare."""
    if kind.typeName() == "array":
        return f"array<{_type_as_sql(kind.elementType)}>"
    if kind.typeName() == "map":
        return f"map<{_type_as_sql(kind.keyType)},{_type_as_sql(kind.valueType)}>"
    if kind.typeName() == "struct":
        fields = [f"`{f.name.replace('`', '``')}`:{_type_as_sql(f.dataType)}" for f in kind]
        return f"struct<{','.join(fields)}>"
    return str(kind.simpleString())


def literal(value: pa.Scalar) -> str:
    """A constant as SQL."""
    kind = value.type
    if not value.is_valid:
        text = "NULL"
    elif kind == pa.duration("us"):
        return f"({value.value}L * INTERVAL '0.000001' SECOND)"
    elif pa.types.is_duration(kind):
        return f"({value.value}L)"
    elif pa.types.is_timestamp(kind) and kind.tz:
        return f"timestamp_micros({value.value}L)"
    elif kind == pa.binary():
        return f"X'{value.as_py().hex()}'"
    else:
        text = f"CAST(X'{str(value.as_py()).encode().hex()}' AS STRING)"
    return f"CAST({text} AS {_type_as_sql(spark_type(kind))})"


def array(values: pa.Array) -> str:
    """An array as SQL: one string that Spark splits, since thousands of literals parse slowly."""
    timed = pa.types.is_timestamp(values.type) or pa.types.is_duration(values.type)
    if values.type == pa.binary() or timed or values.null_count:
        return f"array({', '.join(literal(value) for value in values)})"
    texts = [str(value) for value in values.to_pylist()]
    marks = chain([","], (f"<{number}>" for number in count(1)))
    mark = next(mark for mark in marks if not any(mark in text for text in texts))
    joined = f"split({literal(pa.scalar(mark.join(texts)))}, '{mark}')"
    return f"CAST({joined} AS ARRAY<{spark_type(values.type).simpleString()}>)"


def _rotated(word: int, bits: int) -> int:
    word &= _WORD
    return (word << bits) | (word >> (32 - bits))


def _murmur3(value: int) -> int:
    """Spark's hash of an INT, which decides its partition: 32-bit MurmurHash3 with the seed 42."""
    block = _rotated(value * 0xCC9E2D51, 15) * 0x1B873593
    word = _rotated(42 ^ block, 13) * 5 + 0xE6546B64
    word = (word ^ 4) & _WORD  # the length in bytes
    word = ((word ^ (word >> 16)) * 0x85EBCA6B) & _WORD
    word = ((word ^ (word >> 13)) * 0xC2B2AE35) & _WORD
    word ^= word >> 16
    return word if word < 2**31 else word - 2**32


def partition_labels(partitions: int) -> list[int]:
    """A label for each task that Spark hashes to a partition of its own, in order.

    Plain numbers would collide, and give some tasks several shares and others none.
    """
    labels: dict[int, int] = {}
    for label in count():
        labels.setdefault(_murmur3(label) % partitions, label)
        if len(labels) == partitions:
            break
    return [labels[partition] for partition in range(partitions)]
