"""A campaign's ids, when their type changes between rounds: one guest makes them all text."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from persincent_spark.engines.base import Frame
from persincent_spark.errors import InputError
from persincent_spark.offers.candidates import PAIR
from persincent_spark.tables.ids import id_kind, with_ids_as
from persincent_spark.tables.respelt_ids import refuse_other_spelling
from persincent_spark.tables.rows import Rows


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
    """Refuse an id or an alternative that is 007 in one round and 7 in the next."""
    for role in PAIR:
        others = [t for name, t in earlier.items() if name != "offers" and role in t.schema.names]
        refuse_other_spelling(role, rows.frame, [earlier["offers"], *others], "the last round")
