"""Arrow columns as the kernels need them."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.kernels import backend
from persincent_spark.kernels.hashing import GOLDEN, ByteStrings, mix
from persincent_spark.kernels.segments import Array, Bools, Hashes, Ints, Segments

Column = Any  # an Arrow array, chunked or not
CODED = pa.dictionary(pa.int32(), pa.string())  # text as numbers into a list of its values

_SMALL_CODES = 1 << 16  # integers below it are ranked in a table, with no hashing

# Types that Spark lacks, and those that stand for them.
_WIDER = {
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.int64(),
    pa.float16(): pa.float32(),
    pa.null(): pa.string(),
    pa.large_string(): pa.string(),
    pa.large_binary(): pa.binary(),
    pa.date64(): pa.date32(),
}


def retyped(kind: pa.DataType, change: Callable[[pa.DataType], pa.DataType]) -> pa.DataType:
    """With `change` made to each type inside it. Parts may be missing, whatever they declare."""
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, retyped(field.type, change)) for field in kind])
    if pa.types.is_map(kind):
        return pa.map_(retyped(kind.key_type, change), retyped(kind.item_type, change))
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return pa.list_(retyped(kind.value_type, change))
    if pa.types.is_fixed_size_list(kind):
        return pa.list_(retyped(kind.value_type, change), kind.list_size)
    return change(kind)


def plain_type(kind: pa.DataType) -> pa.DataType:
    """The type in which both engines hold such a column."""
    return retyped(kind, _plain_leaf)


def _plain_leaf(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        return plain_type(kind.value_type)
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", "UTC" if kind.tz else None)
    if pa.types.is_fixed_size_binary(kind) or str(kind) == "binary_view":
        return pa.binary()
    return pa.string() if str(kind) == "string_view" else _WIDER.get(kind, kind)


def plain_schema(schema: pa.Schema) -> pa.Schema:
    """The schema with each column in its `plain_type`."""
    return pa.schema([(field.name, plain_type(field.type)) for field in schema])


def as_type(column: Column, kind: pa.DataType) -> Column:
    """The column cast to `kind`, with no copy if it has that type."""
    if column.type == kind:
        return column
    if kind == CODED:
        return pc.dictionary_encode(as_type(column, pa.string()))
    if isinstance(column, pa.DictionaryArray):
        return _dictionary_as_type(column, kind)
    if pa.types.is_dictionary(column.type):
        return pa.chunked_array([as_type(chunk, kind) for chunk in column.chunks], kind)
    if "dictionary<" in str(column.type):  # inside a list or a record
        column = column.cast(retyped(column.type, _plain_dictionary), safe=False)
    return column.cast(kind, safe="timestamp" not in str(kind))  # nanoseconds may go


def _dictionary_as_type(column: pa.DictionaryArray, kind: pa.DataType) -> pa.Array:
    to_text = column.type == CODED and kind in (pa.string(), pa.large_string())
    if to_text and not column.null_count:
        with suppress(pa.ArrowInvalid):  # over 2 GB
            return take(column.dictionary, to_numpy(column.indices)).cast(kind)
    # The few distinct values are the cheaper to cast.
    return as_type(column.dictionary, kind).take(column.indices)


def _plain_dictionary(kind: pa.DataType) -> pa.DataType:
    """Arrow cannot decode a dictionary of string views, which is how Polars gives categories."""
    if pa.types.is_dictionary(kind) and str(kind.value_type).endswith("_view"):
        return pa.dictionary(kind.index_type, plain_type(kind.value_type))
    return kind


def conform(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """The columns that `schema` names, in its order and types."""
    columns = [as_type(table.column(field.name), field.type) for field in schema]
    return pa.Table.from_arrays(columns, schema=schema)


def chunks_of(column: Column) -> list[pa.Array]:
    """The pieces of a column, which is one if it is not chunked."""
    return list(column.chunks) if isinstance(column, pa.ChunkedArray) else [column]


def whole(column: Column) -> pa.Array:
    """The column in one piece."""
    if not isinstance(column, pa.ChunkedArray):
        return column
    if column.num_chunks == 1:
        return column.chunk(0)
    is_plain_numbers = column.type in (pa.int64(), pa.float64()) and not column.null_count
    if is_plain_numbers and column.num_chunks:
        # NumPy asks for huge pages, which are faster to fill and to read at random.
        return pa.array(np.concatenate([chunk.to_numpy() for chunk in column.chunks]))
    return column.combine_chunks()


def only_where(keep: Column, text: Column) -> pa.Array:
    """The text where `keep` is true, and null elsewhere."""
    text = whole(text)
    if text.offset:  # older pyarrow's `if_else` garbles a slice of text beside a null
        text = pa.concat_arrays([text])
    return pc.if_else(whole(keep), text, None)


def to_numpy(column: Column) -> Array:
    """A read-only view where possible. Missing numbers become NaN."""
    values: Array = whole(column).to_numpy(zero_copy_only=False)
    return values


def take(column: Column, rows: Ints) -> pa.Array:
    """The column at `rows`, which must be in range."""
    column = whole(column)
    if isinstance(rows, np.ndarray) and (loops := _loops_for_text(column)):
        taken = _take_text(loops, column, rows)
        if taken is not None:
            return taken
    return pc.take(column, rows, boundscheck=False)


def _take_text(loops: Any, text: pa.Array, rows: Ints) -> pa.Array | None:
    """`take` in the compiled kernel. None if the result would pass 2 GB."""
    offsets, data = _offsets_and_bytes(text)
    if len(data) < 64:  # a dictionary: it copies faster with room after the last value
        data = np.append(data, np.zeros(16, np.uint8))
    # Arrow allocates, so that memory which it has freed is used again.
    new_offsets = pa.allocate_buffer(4 * len(rows) + 4)
    ends = np.frombuffer(new_offsets, np.int32)
    begins, size = loops.find_text(offsets, np.ascontiguousarray(rows, np.int32), ends)
    if size >= 2**31:
        return None
    new_data = pa.allocate_buffer(size + 16)
    loops.copy_text(data, begins, ends, np.frombuffer(new_data, np.uint8))
    return pa.StringArray.from_buffers(len(rows), new_offsets, new_data)


def _loops_for_text(column: pa.Array) -> Any:
    """The compiled kernel, if it is in use and this is text that it takes."""
    is_plain = column.type == pa.string() and len(column) and not column.null_count
    return backend.compiled() if is_plain else None


def decoded(values: Array, codes: Array) -> Array:
    """`values` at `codes`, read-only. NumPy would first widen the codes, which takes longer."""
    return to_numpy(take(pa.array(values), codes))


def named(codes: Array, names: pa.Array) -> pa.Array:
    """`names` at `codes`. Text stays coded, which a kernel may return in place of plain text."""
    if names.type != pa.string():
        return take(names, codes)
    return pa.DictionaryArray.from_arrays(codes.astype(np.int32, copy=False), names, safe=False)


def is_text(kind: pa.DataType) -> bool:
    """Whether the type holds strings or bytes."""
    return kind in (pa.string(), pa.binary(), pa.large_string(), pa.large_binary())


def is_list(kind: pa.DataType) -> bool:
    """Whether the type holds lists, of any layout."""
    tests = pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list
    return any(test(kind) for test in tests) and not pa.types.is_map(kind)


def differs(left: Column, right: Column) -> Bools:
    """Where two columns differ; a missing value equals only another."""
    if pa.types.is_integer(left.type) and not (left.null_count or right.null_count):
        return np.not_equal(to_numpy(left), to_numpy(right))  # spares the packing into bits
    changed = pc.not_equal(left, right)
    if changed.null_count:
        changed = pc.coalesce(changed, pc.xor(left.is_null(), right.is_null()))
    return to_numpy(changed)


def unequal(left: Column, right: Column) -> Bools:
    """`differs` for columns of any type. NaN equals NaN."""
    if pa.types.is_nested(left.type):
        return np.array([repr(a) != repr(b) for a, b in zip(left, right, strict=True)], dtype=bool)
    if pa.types.is_floating(left.type):
        a = to_numpy(left)
        b = to_numpy(right)
        return np.asarray((a != b) & ~(np.isnan(a) & np.isnan(b)))
    return differs(left, right)


def runs(keys: Column) -> Segments:
    """The runs of equal keys: in a batch grouped by individual, the individuals."""
    keys = whole(keys)
    if not len(keys):
        return Segments(np.empty(0, dtype=np.int64), 0)
    return Segments.from_changes(differs(keys[1:], keys[:-1]), len(keys))


def ranked(column: Column) -> tuple[Array, pa.Array]:
    """Each row's rank among the distinct values, and those values in order (missing last)."""
    is_whole_numbers = pa.types.is_integer(column.type) and not column.null_count
    if is_whole_numbers and len(column) and (found := _ranked_if_small(to_numpy(column))):
        ranks, distinct = found
        return ranks, pa.array(distinct, column.type)
    codes, values = _encoded(whole(column))
    order = to_numpy(pc.sort_indices(values)).astype(np.int64)
    rank = np.empty(len(order), dtype=np.int32)
    rank[order] = np.arange(len(order))
    return decoded(rank, codes), values.take(order)


def _ranked_if_small(values: Array) -> tuple[Array, Array] | None:
    if loops := backend.compiled():
        ranks, distinct = loops.rank_small(values.astype(np.int64, copy=False))
        return (ranks, distinct) if len(distinct) else None
    largest = int(values.max())
    if largest >= _SMALL_CODES or values.min() < 0:
        return None
    present = np.zeros(largest + 1, dtype=bool)
    present[values] = True
    rank = np.cumsum(present, dtype=np.int32) - 1
    return rank.take(values), np.flatnonzero(present)


def _encoded(column: pa.Array) -> tuple[Array, pa.Array]:
    """Each row's place among the distinct values, and those values."""
    if loops := _loops_for_text(column):
        codes, firsts = loops.encode_text(*_offsets_and_bytes(column))
        if len(firsts):
            return codes, column.take(firsts)
    encoded = pc.dictionary_encode(column, null_encoding="encode")
    return to_numpy(encoded.indices), encoded.dictionary


def _offsets_and_bytes(text: pa.Array) -> tuple[Array, Array]:
    _, offsets, data = text.buffers()
    width = np.int32 if text.type in (pa.string(), pa.binary()) else np.int64
    bounds = np.frombuffer(offsets, width, text.offset + len(text) + 1)[text.offset :]
    return bounds, np.frombuffer(data or b"", np.uint8)


def words(column: Column) -> ByteStrings:
    """A column of text, as the hash functions read it. A missing value is empty."""
    text = whole(column.fill_null("") if column.null_count else column)
    if not len(text):
        return ByteStrings(np.zeros(1, dtype=np.int64), np.empty(0, dtype=np.uint8))
    return ByteStrings(*_offsets_and_bytes(text))


def hashes(column: Column) -> Hashes:
    """A hash of each value, the same on every engine and for integers of any width."""
    if pa.types.is_integer(column.type):
        filled = column.fill_null(0) if column.null_count else column
        return mix(to_numpy(filled).astype(np.int64, copy=False).view(np.uint64) + GOLDEN)
    if pa.types.is_floating(column.type):
        return mix((to_numpy(column).astype(np.float64) + 0.0).view(np.uint64) + GOLDEN)
    column = whole(column)
    if loops := _loops_for_text(column):
        return np.asarray(loops.hash_text(*_offsets_and_bytes(column)))
    return words(column if is_text(column.type) else column.cast(pa.string())).hashes()
