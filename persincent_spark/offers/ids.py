"""A campaign's ids, when their type changes between rounds: one guest makes them all text."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import ascending, col
from persincent_spark.errors import InputError
from persincent_spark.offers.candidates import PAIR
from persincent_spark.tables.ids import as_ids, id_kind, with_ids_as
from persincent_spark.tables.rows import Rows

_PLAIN = "plain"


def kind_of(settings: Mapping[str, Any], table: Frame) -> str:
    """The kind of ids that a campaign draws from, given its settings and any table of a round."""
    return str(settings.get("ids") or id_kind(table.schema.field("individual").type))


def rows_beside(rows: Rows, offers: Frame) -> Rows:
    """The input, with its ids as text where a round's `offers` have them in another type."""
    frame = _in_common_types(rows.frame, offers.schema)
    return rows if frame is rows.frame else replace(rows, frame=frame)


def with_ids_of(rows: Rows, earlier: Frame) -> Frame:
    """An earlier round's table, with its ids in the types that `rows_beside` gave the input."""
    return _in_common_types(earlier, rows.frame.schema)


def _in_common_types(table: Frame, other: pa.Schema) -> Frame:
    schema = table.schema
    for role in PAIR:
        common = _common_type(role, schema.field(role).type, other.field(role).type)
        schema = schema.set(schema.names.index(role), pa.field(role, common))
    return table if schema == table.schema else table.map(partial(with_ids_as, schema), schema)


def _common_type(role: str, one: pa.DataType, other: pa.DataType) -> pa.DataType:
    if one == other:
        return one
    if pa.types.is_integer(one) and pa.types.is_integer(other):
        return one if one.bit_width > other.bit_width else other
    if all(each == pa.string() or id_kind(each) != "text" for each in (one, other)):
        return pa.string()
    raise InputError(
        f"{role} is of type {one} in this input, and was {other} in the last round: read it as "
        "it was read then"
    )


def refuse_respelt(rows: Rows, earlier: Mapping[str, Frame]) -> None:
    """Refuse an id that is 007 on one side and 7 on the other: she could be paid twice."""
    for role in PAIR:
        given = (rows.frame, *earlier.values())
        now, *tables = (each.select([role]) for each in given if role in each.schema.names)
        is_text = now.schema.field(role).type == pa.string()
        if is_text == (earlier["offers"].schema.field(role).type == pa.string()):
            continue
        schema = pa.schema({role: pa.string()})
        now, before, *more = (
            each.map(partial(with_ids_as, schema), schema) for each in (now, *tables)
        )
        for each in more:
            before = before.union(each)
        texts, numbers = (now, before) if is_text else (before, now)
        written = texts.map(_with_plain, pa.schema({role: pa.string(), _PLAIN: pa.string()}))
        respelt = written.where(~col(role).eq(col(_PLAIN)))
        respelt = respelt.join(texts.select({_PLAIN: role}), [_PLAIN], "anti")
        respelt = respelt.join(numbers.select({_PLAIN: role}), [_PLAIN], "inner")
        for row in respelt.sort(ascending(role)).fetch(1).to_pylist():
            new, old = (row[role], row[_PLAIN]) if is_text else (row[_PLAIN], row[role])
            raise InputError(
                f"the {role} {old} of the last round seems to be {new} in this input, and would "
                "be taken for another. Write the ids as they were written then"
            )


def _with_plain(table: pa.Table) -> pa.Table:
    """With each id as the integer that a spreadsheet would make of it, or null."""
    integers = as_ids(arrays.whole(table[0]), pa.int64(), "the rounds")
    return table.append_column(_PLAIN, pc.cast(integers, pa.string()))
