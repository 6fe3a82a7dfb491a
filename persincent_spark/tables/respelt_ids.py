"""Ids that a spreadsheet or pandas has written anew: 007 or 7.0 on one day, and 7 on another."""

from collections.abc import Sequence
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import ascending, col
from persincent_spark.errors import InputError
from persincent_spark.tables.ids import as_ids, with_ids_as

_PLAIN = "plain"


def refuse_other_spelling(role: str, rows: Frame, earlier: Sequence[Frame], whose: str) -> None:
    """Refuse such an id, since she could be paid twice. The first of `earlier` tells their type."""
    is_text = rows.schema.field(role).type == pa.string()
    kinds = {each.schema.field(role).type for each in (rows, earlier[0])}
    if pa.binary() in kinds or len(kinds) == 1 or pa.string() not in kinds:
        return
    schema = pa.schema({role: pa.string()})
    now, before, *more = (
        each.select([role]).map(partial(with_ids_as, schema), schema) for each in (rows, *earlier)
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
            f"the {role} {old} of {whose} seems to be {new} in this input, and would be taken "
            "for another. Write the ids as they were written then"
        )


def _with_plain(table: pa.Table) -> pa.Table:
    """With each id as the integer that a spreadsheet would make of it, or null."""
    integers = as_ids(arrays.whole(table[0]), pa.int64(), "the results")
    return table.append_column(_PLAIN, pc.cast(integers, pa.string()))
