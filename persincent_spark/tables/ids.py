"""Individuals' ids: how they match between tables, what is drawn from them, and slips in them.

One guest among numbered customers turns a whole column into text, and one blank turns it into
floats. Customer 17 must still get the draws that she had. So a result has a kind of ids, which
says how an id of any type is hashed:

    integer   17, 17.0, "17" and "17.0" as the integer 17, and any other id as its text
    mixed     the same, where numbers are held as text or floats; `id_places` gives their order
    text      every id as its text, as with `text_ids`
    float     numbers as floats, in stored results whose ids were floats

A result that names no kind has its column's.
"""

import unicodedata
from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Frame
from persincent_spark.engines.expressions import ascending, col
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.segments import Floats, Hashes
from persincent_spark.kernels.streams import MIXED, PLAIN_INTEGER
from persincent_spark.spelling import spell
from persincent_spark.tables.readers.cells import GAPS

NUMERALS = "numerals"
AFTER_NUMBERS = 1e300  # the place of an id that is no number


def id_kind(held: pa.DataType) -> str:
    """The kind of ids of a result that names none, from the type that it holds them in."""
    if pa.types.is_integer(held):
        return "integer"
    if pa.types.is_floating(held):
        return "float"
    return "text"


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
        if own != "text":
            ids = ids.cast(pa.float64(), safe=False)
        return arrays.hashes(ids)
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
        ids = arrays.only_where(pc.match_substring_regex(ids, r"^-?[0-9]{1,99}(\.0)?$"), ids)
    elif id_kind(ids.type) == "text":
        return np.full(len(ids), AFTER_NUMBERS)
    places = ids.cast(pa.float64(), safe=False).fill_null(AFTER_NUMBERS)
    return np.minimum(arrays.to_numpy(places), AFTER_NUMBERS) + 0.0


def plain_integers(text: pa.Array) -> pa.Array:
    """The 64-bit integers that are written as they print or with .0, and null for other text."""
    text = pc.replace_substring_regex(text, r"\.0$", "")
    plain = arrays.only_where(pc.match_substring_regex(text, f"^({PLAIN_INTEGER})$"), text)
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
    least, beyond = pa.array([str(-half), str(half)]).cast(wide.type)
    fits = pc.and_(pc.greater_equal(wide, least), pc.less(wide, beyond))
    return pc.if_else(fits, wide, None).cast(kind)


def as_ids(text: pa.Array, kind: pa.DataType, table: str) -> pa.Array:
    """Null where the text can be no id of this type. `table` is a plural, for messages."""
    try:
        if kind == pa.binary():
            return _as_bytes(text)
        if not pa.types.is_integer(kind):
            return text.cast(kind)
        # Whole numbers beside blanks come out of pandas as 2.0.
        digits = pc.replace_substring_regex(pc.utf8_trim_whitespace(text), r"\.0*$", "")
        whole = arrays.only_where(pc.match_substring_regex(digits, r"^-?\d{1,19}$"), digits)
        return _fitting(whole, kind)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(f"{table}' ids are not of the input's type: {error}") from None


def _as_bytes(text: pa.Array) -> pa.Array:
    """Hexadecimal, as offers.csv has such ids, is decoded. Other text stands for its own bytes."""
    hexadecimal = arrays.only_where(pc.match_substring_regex(text, r"^([0-9a-f]{2})+$"), text)
    decoded = [bytes.fromhex(cell) if cell else None for cell in hexadecimal.to_pylist()]
    return pc.coalesce(pa.array(decoded, pa.binary()), text.cast(pa.binary()))


# Slips in a table that was typed or edited by hand. Each leaves every row valid.


def find_slips(pairs: pa.Table, *, is_text: bool, alternative_leads: bool) -> list[str]:
    """The doubts that these individuals and alternatives raise. Only text has comments."""
    doubts = []
    if pairs["individual"].type == pa.string():
        ids = _distinct(pairs["individual"])
        doubts += _split_individuals(pairs, ids)
        if is_text:
            doubts += _commented_out("individual", ids)
            doubts += _missing_ids(ids)
    if is_text and alternative_leads and pairs["alternative"].type == pa.string():
        doubts += _commented_out("alternative", _distinct(pairs["alternative"]))
    advice = f"If the ids are right as they stand, {spell('text_ids', True)} says so"
    return [f"{doubt}. {advice}" for doubt in doubts]


def _distinct(column: pa.ChunkedArray) -> list[str]:
    return sorted(column.unique().drop_null().to_pylist())


def _commented_out(role: str, names: list[str]) -> list[str]:
    """Ids may begin with #, as order numbers do, so such a row cannot just be skipped."""
    marked = [name for name in names if name.startswith("#") and name not in GAPS]
    if not marked or len(marked) == len(names):
        return []
    return [f"the {role} {marked[0]!r} may be data or a comment: to leave a row out, delete it"]


def _missing_ids(ids: list[str]) -> list[str]:
    """Among names, NA may be one. Among numbers and codes, it is how R writes a missing id."""
    gaps = [name for name in ids if name in GAPS]
    others = [name for name in ids if name not in GAPS]
    if not gaps:
        return []
    others_are_codes = bool(others) and all(_has_digit(name) for name in others)
    if "#N/A" in gaps or others_are_codes:
        return [f"the individual {gaps[0]!r} looks like a missing id: correct or delete its rows"]
    return []


def _has_digit(name: str) -> bool:
    return any(character.isdigit() for character in name)


def _split_individuals(pairs: pa.Table, ids: list[str]) -> list[str]:
    """Ids that are nearly the same and share no alternative look like one individual's halves."""
    spellings: dict[str, list[str]] = {}
    for name in ids:
        plain = unicodedata.normalize("NFKC", name).casefold().strip().rstrip(".,;")
        spellings.setdefault(plain, []).append(name)
    similar = [(names[0], other) for names in spellings.values() for other in names[1:]]
    if not similar:
        return []
    menus: dict[str, set[object]] = {}
    for row in pairs.to_pylist():
        menus.setdefault(row["individual"], set()).add(row["alternative"])
    for first, other in similar:
        if menus[first].isdisjoint(menus[other]):
            return [f"{_alike(first, other)}, and share no alternative: spell them alike"]
    first, other = similar[0]
    warn(f"{_alike(first, other)}, and are taken for two individuals")
    return []


def _alike(first: str, other: str) -> str:
    return (
        f"the ids {first!r} and {other!r} differ only in case, spaces, encoding or final "
        "punctuation"
    )


# Ids that a spreadsheet or pandas has written anew: 007 or 7.0 on one day, and 7 on another.

_PLAIN = "plain"


def refuse_other_spelling(role: str, rows: Frame, earlier: Sequence[Frame], whose: str) -> None:
    """Refuse such an id, since she could be paid twice. The first of `earlier` tells their type."""
    type_now = rows.schema.field(role).type
    types = {type_now, earlier[0].schema.field(role).type}
    is_text_against_numbers = len(types) == 2 and pa.string() in types and pa.binary() not in types
    if not is_text_against_numbers:
        return
    now = _text_ids(rows, role)
    before = _text_ids(earlier[0], role)
    for frame in earlier[1:]:
        before = before.union(_text_ids(frame, role))
    if type_now == pa.string():
        pair = _first_respelt(role, texts=now, numbers=before)
        new_column, old_column = role, _PLAIN
    else:
        pair = _first_respelt(role, texts=before, numbers=now)
        new_column, old_column = _PLAIN, role
    if pair:
        raise InputError(
            f"the {role} {pair[old_column]} of {whose} seems to be {pair[new_column]} in this "
            "input, and would be taken for another. Write the ids as they were written then"
        )


def _text_ids(frame: Frame, role: str) -> Frame:
    schema = pa.schema({role: pa.string()})
    return frame.select([role]).map(partial(with_ids_as, schema), schema)


def _first_respelt(role: str, texts: Frame, numbers: Frame) -> dict[str, str] | None:
    """An id such as 007 among the `texts`, with its `_PLAIN` form 7, which only `numbers` have."""
    written = texts.map(_with_plain, pa.schema({role: pa.string(), _PLAIN: pa.string()}))
    respelt = written.where(~col(role).eq(col(_PLAIN)))
    respelt = respelt.join(texts.select({_PLAIN: role}), [_PLAIN], "anti")
    respelt = respelt.join(numbers.select({_PLAIN: role}), [_PLAIN], "inner")
    found: list[dict[str, str]] = respelt.sort(ascending(role)).fetch(1).to_pylist()
    return found[0] if found else None


def _with_plain(table: pa.Table) -> pa.Table:
    """With each id as the integer that a spreadsheet would make of it, or null."""
    integers = as_ids(arrays.whole(table[0]), pa.int64(), "the results")
    return table.append_column(_PLAIN, pc.cast(integers, pa.string()))
