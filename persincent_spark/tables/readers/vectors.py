"""Spark ML vectors, dense or sparse, read as arrays without importing Spark."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Ints

# How Spark gives a vector to Arrow and to Parquet. A dense one has only its type and values.
_RECORD = pa.struct(
    {
        "type": pa.int8(),
        "size": pa.int32(),
        "indices": pa.list_(pa.int32()),
        "values": pa.list_(pa.float64()),
    }
)
_SPARSE = 0  # as a record's type


def is_vector(kind: pa.DataType) -> bool:
    """Whether it is the record in which Spark stores a vector."""
    return bool(arrays.plain_type(kind) == _RECORD)


def is_array(kind: pa.DataType) -> bool:
    """Whether the type holds lists or vectors."""
    return arrays.is_list(kind) or is_vector(kind)


def element_type(kind: pa.DataType) -> pa.DataType:
    """The type of what `elements` gives for such lists or vectors."""
    return pa.float64() if is_vector(kind) else kind.value_type


def lengths(column: arrays.Column) -> Ints:
    """The number of elements in each list or vector. A missing one has none."""
    if is_vector(column.type):
        kind, size, _, values = arrays.whole(column).flatten()
        counts = pc.if_else(pc.equal(kind, _SPARSE), size, pc.list_value_length(values))
    else:
        counts = pc.list_value_length(column)
    return arrays.to_numpy(counts.fill_null(0)).astype(np.int64)


def elements(column: pa.Array, header: str) -> pa.Array:
    """Those of all the lists or vectors, end to end. What a sparse vector leaves out is 0."""
    if not is_vector(column.type):
        return pc.list_flatten(column)
    kind, _, indices, values = column.flatten()
    sizes = lengths(column)
    counts = lengths(values)
    is_sparse = arrays.to_numpy(pc.equal(kind, _SPARSE).fill_null(False))
    damaged = InputError(f"the column {header!r} has a sparse vector whose indices do not fit it")
    given = pc.list_flatten(indices.filter(pa.array(is_sparse)))
    if given.null_count or np.any(is_sparse & (lengths(indices) != counts)):
        raise damaged

    position = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    position[np.repeat(is_sparse, counts)] = arrays.to_numpy(given)
    places = position + np.repeat(np.cumsum(sizes) - sizes, counts)
    is_outside = (position < 0) | (position >= np.repeat(sizes, counts))
    if is_outside.any() or np.any(np.diff(places) <= 0):
        raise damaged
    dense = np.zeros(sizes.sum())
    dense[places] = arrays.to_numpy(pc.list_flatten(values))
    return pa.array(dense)


def are_objects(cells: Sequence[Any]) -> bool:
    """Whether the cells are vectors as `toPandas` gives them, with None for missing ones."""
    kinds = {type(cell) for cell in cells if cell is not None}
    return bool(kinds) and all(
        kind.__module__.startswith("pyspark.") and kind.__name__ in ("DenseVector", "SparseVector")
        for kind in kinds
    )


def from_objects(cells: Sequence[Any]) -> pa.Array:
    """Such cells as a column of lists."""
    lists = [None if cell is None else cell.toArray() for cell in cells]
    return pa.array(lists, pa.list_(pa.float64()), from_pandas=True)
