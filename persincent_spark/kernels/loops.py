"""The per-individual pass as plain loops, which Numba compiles. Get it from `backend.compiled`.

Each loop stands in for the NumPy code that its docstring names, and must give the same bits. They
release the interpreter lock, so threads run them on all cores. The file is loaded from a copy, and
its machine code is cached by its content, so it may import nothing of this package.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

Array = Any
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
SLOTS = 1 << 12  # of the hash table for names, which is kept half empty
INTS, CODES, FLOATS, HASHES, BYTES = (
    types.Array(kind, 1, "C", readonly=True)
    for kind in (types.int64, types.int32, types.float64, types.uint64, types.uint8)
)
INT = types.int64
FLOAT = types.float64
BOOL = types.boolean


def _loop(*arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function at once, for arguments of these types.

    Indexes are often made unsigned, which spares Numba's test for a negative one.
    """
    cache = globals().get("CACHE", False)  # set by `backend`, where there is a folder for it
    made: Callable[..., Any] = numba.njit([arguments], nogil=True, cache=cache, error_model="numpy")
    return made


_inline: Callable[[Callable[..., Any]], Any] = numba.njit(error_model="numpy", forceinline=True)


@_inline
def _end(starts: Array, person: int, rows: int) -> Any:
    """Where an individual's rows end."""
    return starts[person + 1] if person + 1 < len(starts) else rows


@_inline
def _mix(value: Any) -> Any:
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@_inline
def _combine(first: Any, second: Any) -> Any:
    value = (first ^ second) * GOLDEN
    return value ^ (value >> np.uint64(32))


@_inline
def _bits(value: float) -> Any:
    return np.float64(value + 0.0).view(np.uint64)


def _address(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    begin = context.make_array(signature.args[0])(context, builder, given[0]).data
    wide = context.get_value_type(types.uint64).as_pointer()
    return builder.bitcast(builder.gep(begin, [given[1]]), wide)


def _load(_: Any, data: Any, at: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.load(_address(context, builder, signature, given), align=1)

    return types.uint64(data, at), code


def _store(_: Any, data: Any, at: Any, word: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, given: Any) -> None:
        builder.store(given[2], _address(context, builder, signature, given), align=1)

    return types.none(data, at, word), code


# Eight bytes at any place in an array of bytes. Nothing checks that they lie within it.
_eight_bytes: Any = intrinsic(_load)
_set_eight_bytes: Any = intrinsic(_store)


@_inline
def _word(data: Array, at: int, end: int) -> Any:
    """Up to eight bytes from `at`, with zeros from `end` on."""
    if at + 8 <= len(data):
        kept = np.uint64(min(end - at, 8) * 4)  # in two shifts, since one of 64 is undefined
        return _eight_bytes(data, at) & ~((~np.uint64(0) << kept) << kept)
    word = np.uint64(0)
    for place in range(at, end):
        word |= np.uint64(data[place]) << np.uint64(8 * (place - at))
    return word


@_loop(CODES, BYTES)
def encode_text(offsets: Array, data: Array) -> Any:
    """Arrow's `dictionary_encode`: codes, and each value's first row. No rows if they are many."""
    codes = np.empty(len(offsets) - 1, np.int32)
    firsts = np.empty(SLOTS // 2, np.int64)
    held = np.full(SLOTS, -1, np.int32)
    heads = np.empty(SLOTS, np.uint64)
    sizes = np.empty(SLOTS, np.int64)
    count = 0
    for row in range(len(codes)):
        begin = np.int64(offsets[row])
        end = np.int64(offsets[row + 1])
        head = hashed = _word(data, begin, end)
        at = begin + 8
        while at < end:
            hashed = _combine(hashed * GOLDEN, _word(data, at, end))
            at += 8
        slot = (hashed * GOLDEN) >> np.uint64(52)
        while held[slot] >= 0:
            same = heads[slot] == head and sizes[slot] == end - begin
            at = np.int64(8)
            while same and begin + at < end:
                other = np.int64(offsets[firsts[held[slot]]])
                same = _word(data, begin + at, end) == _word(data, other + at, other + end - begin)
                at += 8
            if same:
                break
            slot = (slot + np.uint64(1)) & np.uint64(SLOTS - 1)
        if held[slot] < 0:
            if count == len(firsts):
                return codes, firsts[:0]
            held[slot] = count
            heads[slot] = head
            sizes[slot] = end - begin
            firsts[count] = row
            count += 1
        codes[row] = held[slot]
    return codes, firsts[:count]


@_loop(CODES, BYTES)
def hash_text(offsets: Array, data: Array) -> Any:
    """`ByteStrings.hashes`."""
    found = np.empty(len(offsets) - 1, np.uint64)
    for row in range(len(found)):
        at = np.int64(offsets[row])
        end = np.int64(offsets[row + 1])
        hashed = _combine(np.uint64(end - at + 1) * GOLDEN, _word(data, at, end))
        while at + 8 < end:
            at += 8
            hashed = _combine(hashed, _word(data, at, end))
        found[row] = _mix(hashed)
    return found


@_loop(CODES, CODES, types.int32[::1])
def find_text(offsets: Array, rows: Array, ends: Array) -> Any:
    """The first half of Arrow's `take`: fills in the new offsets, and gives the old and the size.

    Apart from the copying, many reads can be under way at once.
    """
    begins = np.empty(len(rows), np.int32)
    size = 0
    ends[0] = 0
    for at in range(len(rows)):
        row = np.uint64(np.uint32(rows[at]))
        begins[at] = offsets[row]
        size += offsets[row + np.uint64(1)] - offsets[row]
        ends[at + 1] = size
    return begins, size


@_loop(BYTES, CODES, CODES, types.uint8[::1])
def copy_text(data: Array, begins: Array, ends: Array, taken: Array) -> None:
    """The second half. `taken` has 16 bytes to spare."""
    for at in range(len(begins)):
        source = np.int64(begins[at])
        target = np.int64(ends[at])
        end = source + ends[at + 1] - target
        if end + 16 > len(data):
            for place in range(end - source):
                taken[target + place] = data[source + place]
            continue
        while True:  # it copies too much, which the next row overwrites
            _set_eight_bytes(taken, target, _eight_bytes(data, source))
            _set_eight_bytes(taken, target + 8, _eight_bytes(data, source + 8))
            source = source + 16
            target = target + 16
            if source >= end:
                break


@_loop(INTS)
def rank_small(values: Array) -> Any:
    """`arrays.ranked` for integers from 0 to 65,535: ranks and values. No values for others."""
    rank = np.zeros(1 << 16, np.int32)
    codes = np.empty(len(values), np.int32)
    seen = 0
    for value in values:
        rank[np.uint16(value)] = 1
        seen |= value
    distinct = np.empty(len(rank), np.int64)
    count = 0
    if not 0 <= seen < len(rank):
        return codes, distinct[:0]
    for value in range(seen + 1):
        distinct[count] = value
        present = rank[value]
        rank[value] = count
        count += present
    for row in range(len(values)):
        codes[row] = rank[np.uint16(values[row])]
    return codes, distinct[:count]


@_loop(INTS, CODES, INT)
def has_repeats(starts: Array, name: Array, names: int) -> Any:
    """Whether `checks._check_ids` has an individual's alternative to flag as repeated."""
    last = np.full(names, -1, np.int64)
    found = False
    for person in range(len(starts)):
        for code in name[starts[person] : _end(starts, person, len(name))]:
            found |= last[np.uint32(code)] == person
            last[np.uint32(code)] = person
    return found


@_loop(INTS, HASHES, CODES, HASHES, FLOATS, FLOATS)
def digest(
    starts: Array, ids: Array, name: Array, names: Array, first: Array, second: Array
) -> Any:
    """The sum of the rows' hashes in `checks._count_valid`, for two number columns."""
    hashed = np.empty(len(name), np.uint64)
    total = np.uint64(0)
    for person in range(len(starts)):
        who = _mix(ids[person])
        for row in range(np.uint64(starts[person]), np.uint64(_end(starts, person, len(name)))):
            hashed[row] = who ^ names[np.uint32(name[row])]
    for at in range(len(name)):  # in a loop of its own, which can use vector instructions
        own = _combine(_combine(hashed[at], np.uint64(0)), _bits(first[at]))
        total += _mix(_combine(own, _bits(second[at])))
    return total


@_loop(FLOATS, FLOAT, BOOL)
def units(values: Array, power: float, multiply: bool) -> Any:
    """`Grid.units`."""
    found = np.empty(len(values), np.int64)
    for row in range(len(values)):
        found[row] = np.rint(values[row] * power if multiply else values[row] / power)
    return found


@_inline
def _is_rounded(value: float, power: float, multiply: bool) -> Any:
    if multiply:
        return np.rint(value * power) / power != value
    return np.rint(value / power) * power != value


@_loop(INTS, FLOATS, FLOAT, BOOL)
def any_rounded(starts: Array, values: Array, power: float, multiply: bool) -> Any:
    """`Grid.is_rounded`, for any row of each individual."""
    found = np.zeros(len(starts), np.bool_)
    for person in range(len(starts)):
        for row in range(np.uint64(starts[person]), np.uint64(_end(starts, person, len(values)))):
            if _is_rounded(values[row], power, multiply):
                found[person] = True
                break
    return found


@_loop(INTS, INTS, INTS, INT)
def any_product_rounded(starts: Array, units: Array, weights: Array, divisor: int) -> Any:
    """`grid.any_product_rounded`."""
    found = np.zeros(len(starts), np.bool_)
    for person in range(len(starts)):
        weight = weights[person]
        for amount in units[starts[person] : _end(starts, person, len(units))]:
            quotient = np.int64(amount * (weight / np.float64(divisor)))
            if amount and (amount * weight - quotient * divisor) % divisor:
                found[person] = True
                break
    return found


@_loop(FLOATS, FLOAT)
def count_small(values: Array, limit: float) -> Any:
    """For `count_magnitudes`: how many values are not 0, and how many of those under `limit`."""
    nonzero = small = 0
    for row in range(len(values)):
        nonzero += values[row] != 0
        small += (values[row] != 0) & (abs(values[row]) < limit)
    return nonzero, small


@_inline
def _least(cost: Array, gain: Array, name: Array, begin: int, end: int, sign: int) -> Any:
    """The row of least `sign` × cost, then of most gain, then with the smaller name."""
    best: Any = np.uint64(begin)
    least = sign * cost[begin]
    tied = False
    for row in range(np.uint64(begin + 1), np.uint64(end)):  # with no branch to mispredict
        own = sign * cost[row]
        tied = (own == least) | (tied & (own > least))
        best = row if own < least else best
        least = min(least, own)
    if tied:
        for row in range(np.uint64(begin), np.uint64(end)):
            if sign * cost[row] == least and (-gain[row], name[row]) < (-gain[best], name[best]):
                best = row
    return best


@_loop(INTS, INTS, INTS, CODES)
def cheapest(starts: Array, cost: Array, gain: Array, name: Array) -> Any:
    """`hull.cheapest`."""
    found = np.empty(len(starts), np.int64)
    for person in range(len(starts)):
        found[person] = _least(cost, gain, name, starts[person], _end(starts, person, len(cost)), 1)
    return found


@_loop(INTS, types.int64[::1], types.int64[::1], CODES)
def from_default(starts: Array, utility: Array, social: Array, name: Array) -> Any:
    """`hull.from_default`."""
    default = np.empty(len(starts), np.int64)
    baseline = np.empty(len(starts), np.int64)
    for person in range(len(starts)):
        begin = starts[person]
        end = _end(starts, person, len(name))
        best = _least(utility, social, name, begin, end, -1)
        top = utility[best]
        own = social[best]
        default[person] = best
        baseline[person] = own
        for row in range(np.uint64(begin), np.uint64(end)):
            utility[row] = top - utility[row]
            social[row] -= own
    return default, baseline


@_loop(INTS, INTS, INTS, CODES, INTS, INT)
def wrap(starts: Array, cost: Array, gain: Array, name: Array, start: Array, rounds: int) -> Any:
    """`hull._wrap`: the fields of `Steps`, and the rows that are left."""
    size = len(cost)
    to = np.empty(size, np.int64)
    owner = np.empty(size, np.int64)
    ranks = np.empty(size, np.int64)
    slopes = np.empty(size, np.float64)
    ahead = np.empty(size + 1, np.uint64)
    steps = left = np.uint64(0)  # `ahead` holds the rows left of earlier individuals, then hers
    one = np.uint64(1)
    for person in range(len(starts)):
        at = np.uint64(start[person])
        end = left
        ceiling = np.inf
        for row in range(np.uint64(starts[person]), np.uint64(_end(starts, person, size))):
            ahead[end] = row
            end += np.uint64(gain[row] > gain[at])
        for rank in range(1, rounds + 1):
            if end == left:
                break
            x = cost[at]
            y = gain[at]
            best = at
            steepest = -np.inf
            for place in range(left, end):
                row = ahead[place]
                slope = (gain[row] - y) / (cost[row] - x)
                if slope == steepest and (cost[row], name[row]) < (cost[best], name[best]):
                    best = row
                best = row if slope > steepest else best
                steepest = max(steepest, slope)
            at = best
            ceiling = min(ceiling, steepest)
            to[steps] = at
            owner[steps] = person
            ranks[steps] = rank
            slopes[steps] = ceiling
            steps += one
            kept = left
            for place in range(left, end):
                ahead[kept] = row = ahead[place]
                kept += np.uint64((gain[row] > gain[at]) & (cost[row] > cost[at]))
            end = kept
        left = end
    return (to[:steps], owner[:steps], ranks[:steps], slopes[:steps]), ahead[:left].view(np.int64)
