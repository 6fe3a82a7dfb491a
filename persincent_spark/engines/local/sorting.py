"""Ordering and grouping in process, on all cores.

NumPy sorts plain 64-bit integers several times faster than it finds a sorting permutation. So the
top bits of a key and the row number are packed into one integer, and only the few rows that this
leaves in doubt go to Arrow's general sort.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from os.path import commonprefix

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.engines.arrays import Column
from persincent_spark.engines.expressions import Order, col, comes_before
from persincent_spark.engines.threads import batch_rows, in_parallel, slices, spans
from persincent_spark.kernels.segments import Array, Bools, Hashes, Ints, Segments

_SIGN = np.uint64(1 << 63)
_FEW_RUNS = 8  # of keys that are in order already, which the stable sort just merges


def gatherable(column: Column) -> pa.Array:
    """The column in one piece, with wide offsets if its text passes 2 GB."""
    if arrays.is_text(column.type) and column.nbytes >= 2**31 - 1:
        column = column.cast(pa.large_string() if column.type == pa.string() else pa.large_binary())
    return arrays.whole(column)


def _packed_sort(keys: Hashes) -> tuple[Array, Hashes]:
    """The rows in order of their keys' top bits, and those bits in order. Reuses `keys`."""
    width = len(keys).bit_length()  # of a row's number
    least = keys.min()
    shift = np.uint64(64 - max(int(keys.max() - least).bit_length(), 1))
    low = np.uint64(2**width - 1)
    rows = np.empty(len(keys), np.int32 if width < 32 else np.int64)

    def pack(part: slice) -> int:
        """Returns how often a key is less than the one before it."""
        own = keys[part]
        own -= least
        own <<= shift
        own &= ~low
        own |= np.arange(part.start, part.start + len(own), dtype=np.uint64)
        return int(np.count_nonzero(own[1:] < own[:-1]))

    def unpack(part: slice) -> None:
        rows[part] = keys[part] & low
        keys[part] >>= np.uint64(width)

    falls = sum(in_parallel(pack, spans(len(keys))))
    keys.sort(kind="stable" if falls < _FEW_RUNS else None)
    in_parallel(unpack, spans(len(keys)))
    return rows, keys


def _leading_bits(column: Column) -> Hashes | None:
    """Integers that never contradict the column's order, if its type has them."""
    if arrays.is_text(column.type):
        return _leading_text(column)
    if not (pa.types.is_integer(column.type) or column.type == pa.float64()):
        return None
    keys = np.empty(len(column), np.uint64)

    def fill(part: slice) -> None:
        values = arrays.to_numpy(column[part])
        if column.type == pa.float64():
            # Adding 0 turns -0.0 into 0.0. Then flip the sign, and all bits of a negative number.
            bits = np.add(values, 0.0, out=keys[part].view(np.float64)).view(np.int64)
            bits ^= (bits >> 63) | np.int64(-(2**63))
        else:
            unsigned = values.astype(np.int64, copy=False).view(np.uint64)
            np.bitwise_xor(unsigned, _SIGN, out=keys[part])

    in_parallel(fill, spans(len(column)))
    return keys


def _leading_text(column: Column) -> Hashes:
    """Eight bytes past the common prefix, each cut down to the bits in which strings differ."""
    ends = pc.min_max(column.cast(pa.large_binary())).as_py()
    shared = len(commonprefix([ends["min"], ends["max"]]))  # noqa: RUF071 (these are no paths)
    words = np.concatenate(in_parallel(lambda p: arrays.words(p).at(shared), slices(column)))
    varying = int(np.bitwise_or.reduce(words ^ words[0]))
    keys = np.zeros(len(words), dtype=np.uint64)
    for byte in range(8):
        if bits := ((varying >> (8 * byte)) & 255).bit_length():
            keys <<= np.uint64(bits)
            keys |= words.view(np.uint8)[byte::8] & np.uint8(2**bits - 1)
    return keys


def sort_order(keys: Mapping[str, Column], order: Order) -> Array:
    """The permutation that sorts by `order`. Missing values come last."""
    table = pa.table(dict(keys))
    first, direction = order[0]
    can_pack = table.num_rows > 1 and not any(column.null_count for column in table.columns)
    leading = _leading_bits(table[first]) if can_pack else None
    if leading is None:
        return arrays.to_numpy(pc.sort_indices(table, list(order))).astype(np.int64)
    if direction == "descending":
        np.invert(leading, out=leading)
    rows, top_bits = _packed_sort(leading)
    _mend_ties(table, order, rows, top_bits)
    return rows


def _mend_ties(table: pa.Table, order: Order, rows: Array, top_bits: Hashes) -> None:
    """Sort in full, within `rows`, each run that shares its top bits and is out of order."""
    tied = np.flatnonzero(top_bits[1:] == top_bits[:-1])
    if not len(tied):
        return
    earlier = _few_rows(table, rows[tied])
    later = _few_rows(table, rows[tied + 1])
    wrong = np.unique(top_bits[tied[is_before(later, earlier, order)]])
    if not len(wrong):
        return
    begins = np.searchsorted(top_bits, wrong)
    runs = Segments.from_sizes(np.searchsorted(top_bits, wrong, side="right") - begins)
    places = np.arange(runs.rows) + runs.spread(begins - runs.starts)
    mended = pc.sort_indices(_few_rows(table, rows[places]), list(order))
    rows[places] = rows[places][arrays.to_numpy(mended)]


def is_before(left: pa.Table, right: pa.Table, order: Order) -> Bools:
    """Where a row of `left` comes strictly before that row of `right`, by the keys `right` has."""
    names = [name for name, _ in order[: right.num_columns]]
    lefts = {f"left {name}": left[name] for name in names}
    rights = {f"right {name}": right[name] for name in names}
    before = comes_before([col(name) for name in lefts], [col(name) for name in rights], order)
    return arrays.to_numpy(before.evaluate((lefts | rights).__getitem__))


def _few_rows(table: pa.Table, rows: Array) -> pa.Table:
    """`table.take`, which would first copy each column into one piece."""
    parts = table.to_batches()
    if len(parts) == 1 or len(rows) > len(table) // 16:
        return table.take(rows)
    order = np.argsort(rows)
    begins = np.cumsum([0] + [len(part) for part in parts[:-1]])
    by_part = np.split(rows[order], np.searchsorted(rows[order], begins[1:]))
    taken = [part.take(at - begin) for part, at, begin in zip(parts, by_part, begins, strict=True)]
    return pa.Table.from_batches(taken).take(np.argsort(order))


def is_sorted(column: Column) -> bool:
    """Whether the column is in ascending order, with no missing value."""
    if column.null_count:
        return False
    if len(column) < 2:
        return True

    def rises(part: slice) -> bool:
        values = column[part.start : part.stop + 1]
        return pc.all(pc.less_equal(values[:-1], values[1:])).as_py() is not False

    # The first rows give most columns away.
    return rises(slice(0, 1024)) and all(in_parallel(rises, spans(len(column))))


def _cuts(keys: Column) -> list[int]:
    """Batch boundaries about a batch apart, each moved on to the next change of key."""
    cuts = [0]
    while cuts[-1] < len(keys):
        cuts.append(_next_change(keys, cuts[-1] + batch_rows(len(keys))))
    return cuts


def _next_change(keys: Column, place: int) -> int:
    """The first row from `place` on whose key differs from the one before, or else the end."""
    window = 64
    while place < len(keys):
        starts = arrays.runs(keys[place - 1 : place + window]).starts
        if len(starts) > 1:
            return place + int(starts[1]) - 1
        place += window
        window *= 2
    return len(keys)


def grouped_batches(table: pa.Table, key: str) -> list[Callable[[], pa.Table]]:
    """Functions that each make a batch, in which all the rows of a key are adjacent."""
    keys = table[key]
    if is_sorted(keys):
        return [table[begin:end].combine_chunks for begin, end in pairwise(_cuts(keys))]

    # Two rounds of small sorts, unlike one large one, run on every core and stay in its cache.
    count = math.ceil(len(keys) / batch_rows(len(keys)))

    def deal(part: pa.Table) -> list[tuple[pa.Table, Hashes]]:
        """The part's rows for each batch, with the hashes of their keys."""
        hashed = arrays.hashes(part[key])
        hands = split(part, hashed % np.uint64(count), count)
        return [(hand, hashed.take(rows)) for hand, rows in hands]

    def group(hands: tuple[tuple[pa.Table, Hashes], ...]) -> pa.Table:
        """One batch, from what every part has dealt it."""
        order, top = _packed_sort(np.concatenate([hashed for _, hashed in hands]))
        batch = _gather(pa.concat_tables(rows for rows, _ in hands), order)
        if len(arrays.runs(batch[key])) > len(Segments.of(top)):  # hashes collided
            return _gather(batch, np.argsort(arrays.ranked(batch[key])[0], kind="stable"))
        return batch

    batches = zip(*in_parallel(deal, slices(table)), strict=True)
    return [partial(group, hands) for hands in batches if any(len(rows) for rows, _ in hands)]


def split(table: pa.Table, parts: Array, count: int) -> list[tuple[pa.Table, Ints]]:
    """The rows of each part, numbered from 0 to `count` - 1, and their places in `table`."""
    parts = parts.astype(np.min_scalar_type(count))
    rows = np.argsort(parts, kind="stable")
    ends = np.cumsum(np.bincount(parts, minlength=count))
    in_order = _gather(table, rows)
    return [(in_order[a:b], rows[a:b]) for a, b in pairwise([0, *ends.tolist()])]


def _gather(table: pa.Table, rows: Ints) -> pa.Table:
    return pa.table([arrays.take(column, rows) for column in table.columns], schema=table.schema)
