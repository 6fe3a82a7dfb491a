"""Ids whose type differs between tables: how they are matched, and what is drawn from them.

One guest among numbered customers turns a whole column into text, and one blank turns it into
floats. Customer 17 must still get the draws that she had. So a result has a kind of ids, which
says how an id of any type is hashed:

    integer   17, 17.0, "17" and "17.0" as the integer 17, and any other id as its text
    mixed     the same, where numbers are held as text or floats; `id_places` gives their order
    text      every id as its text, as with `text_ids`
    float     numbers as floats, in stored results whose ids were floats

A result that names no kind has its column's.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Frame
from persincent_spark.engines.expressions import col
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Floats, Hashes
from persincent_spark.kernels.streams import MIXED, PLAIN_INTEGER

NUMERALS = "numerals"
AFTER_NUMBERS = 1e300  # the place of an id that is no number


def id_kind(held: pa.DataType) -> str:
    """The kind of ids of a result that names none, from the type that it holds them in."""
    if pa.types.is_integer(held):
        return "integer"
    return "float" if pa.types.is_floating(held) else "text"


def count_numerals(schema: pa.Schema) -> Aggregates:
    """Under NUMERALS, the rows whose id is a text such as 17 or 17.0. Nothing for other types."""
    if schema.field("individual").type != pa.string():
        return {}
    is_numeral = col("individual").is_digits() | col("individual").ends_with(".0")
    return {NUMERALS: ("sum", is_numeral.choose(1, 0))}


def has_numbers(table: Frame) -> bool:
    """Whether any individual's id is a number or a numeral."""
    if counted := count_numerals(table.schema):
        return bool(table.total([], counted).fetch()[NUMERALS][0].as_py())
    return id_kind(table.schema.field("individual").type) != "text"


def kind_for(held: pa.DataType, *, has_numerals: bool, has_draws: bool) -> str | None:
    """The kind that a new result names, unless under `text_ids`. None if its column's will do."""
    if has_numerals or (has_draws and pa.types.is_floating(held)):
        return MIXED
    if has_draws and held == pa.string():
        return "integer"  # it changes nothing for these ids, but a policy may meet numbers later
    return None


def id_hashes(ids: arrays.Column, kind: str | None) -> Hashes:
    """The key of each id's draws, in a result with this kind of ids."""
    ids = arrays.whole(ids)
    own = id_kind(ids.type)
    if kind in (None, own) or ids.type == pa.binary():
        return arrays.hashes(ids)
    if kind == "float":
        return arrays.hashes(ids if own == "text" else ids.cast(pa.float64(), safe=False))
    if kind == "text":
        return arrays.hashes(as_text(ids))
    if own == "integer":
        return arrays.hashes(ids)
    text = as_text(ids)
    integers = plain_integers(text)
    is_integer = arrays.to_numpy(integers.is_valid())
    return np.where(is_integer, arrays.hashes(integers), arrays.hashes(text))


def id_places(ids: pa.Array) -> Floats:
    """Numbers that put 9 before 10 whatever their type, and both before any other id."""
    if ids.type == pa.string():
        ids = pc.if_else(pc.match_substring_regex(ids, r"^-?[0-9]{1,99}(\.0)?$"), ids, None)
    elif id_kind(ids.type) == "text":
        return np.full(len(ids), AFTER_NUMBERS)
    places = ids.cast(pa.float64(), safe=False).fill_null(AFTER_NUMBERS)
    return np.minimum(arrays.to_numpy(places), AFTER_NUMBERS) + 0.0


def plain_integers(text: pa.Array) -> pa.Array:
    """The 64-bit integers that are written as they print or with .0, and null for other text."""
    text = pc.replace_substring_regex(text, r"\.0$", "")
    plain = pc.if_else(pc.match_substring_regex(text, f"^({PLAIN_INTEGER})$"), text, None)
    return _fitting(plain, pa.int64())


def as_text(ids: arrays.Column) -> arrays.Column:
    """Ids as text, with a whole float written as an integer."""
    if not pa.types.is_floating(ids.type):
        return ids.cast(pa.string())
    is_whole = pc.and_(pc.equal(pc.trunc(ids), ids), pc.less(pc.abs(ids), 2.0**63))
    whole = pc.if_else(is_whole, ids, None).cast(pa.int64(), safe=False)
    return pc.coalesce(whole.cast(pa.string()), ids.cast(pa.string()))


def with_ids_as(schema: pa.Schema, table: pa.Table) -> pa.Table:
    """The table in this schema, which may hold as text the ids that the table holds as numbers."""
    columns = {
        field.name: as_text(table[field.name]) if field.type == pa.string() else table[field.name]
        for field in schema
    }
    return arrays.conform(pa.table(columns), schema)


def _fitting(digits: pa.Array, kind: pa.DataType) -> pa.Array:
    """Texts of up to 19 digits as integers of this type, or null where they are too large."""
    wide = digits.cast(pa.decimal128(20, 0))
    half = 2 ** (kind.bit_width - 1)
    ends = pa.array([str(-half), str(half)]).cast(wide.type)
    fits = pc.and_(pc.greater_equal(wide, ends[0]), pc.less(wide, ends[1]))
    return pc.if_else(fits, wide, None).cast(kind)


def as_ids(text: pa.Array, kind: pa.DataType, table: str) -> pa.Array:
    """Null where the text can be no id of this type. `table` is a plural, for messages."""
    try:
        if kind == pa.binary():  # in hexadecimal, as offers.csv has them
            hexadecimal = pc.if_else(
                pc.match_substring_regex(text, r"^([0-9a-f]{2})+$"), text, None
            )
            decoded = [cell and bytes.fromhex(cell) for cell in hexadecimal.to_pylist()]
            return pc.coalesce(pa.array(decoded, kind), text.cast(kind))
        if not pa.types.is_integer(kind):
            return text.cast(kind)
        # Whole numbers beside blanks come out of pandas as 2.0.
        digits = pc.replace_substring_regex(pc.utf8_trim_whitespace(text), r"\.0*$", "")
        whole = pc.if_else(pc.match_substring_regex(digits, r"^-?\d{1,19}$"), digits, None)
        return _fitting(whole, kind)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(f"{table}' ids are not of the input's type: {error}") from None
